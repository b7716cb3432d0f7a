"""Change after change in one stream of scores.

A Shiryaev–Roberts detector bets on changes in the scores' ranks within the present *segment*. At
an alarm the segment is cut at its best split, and the scores after the cut begin the next one.
Ranks among a few scores say little about the size of a shift, so early in a segment it also bets
on a *leap*: that every score from now on lies beyond all that came before.

The kept scores were chosen by the data, so ranks among them are no longer valid p-values, and by
itself that detector would promise nothing. A second one ranks each score among all before it,
which is valid for as long as nothing has changed. Each of its alarms earns a *permit*, and each
alarm that is reported spends one. So false alarms are no more frequent than the second's.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxmono.core import checks, containers
from jaxmono.core.extras import WithExtras
from jaxmono.core.numerics import Values, is_concrete
from jaxmono.core.ranks import best_split, mid_ranks, normal_quantiles
from jaxmono.data_checks import batches, diagnostics
from jaxmono.data_checks.issues import DataWarning
from jaxmono.runtime.host import on_host
from jaxmono.sequential.change_bets import Alternatives, alternatives
from jaxmono.sequential.conformal import from_counts, require_scores
from jaxmono.sequential.detectors import require_run_length
from jaxmono.sequential.directions import Change, Direction, sides_of
from jaxmono.sequential.draws import Draws, Past
from jaxmono.sequential.sorted_scores import History, Ranks, exact

# Scores go through in pieces of these lengths, or of the first with padding. A piece is never
# much longer than the wait so far, since an alarm wastes the rest of it.
_PIECES = (64, 512, 4096)
_SHORT = 32
_CEILING = 1e250  # on a statistic that waits for a permit


class _Times(NamedTuple):
    alarm_times: np.ndarray  # [changes]: observations seen at each alarm
    change_times: np.ndarray  # [changes]: an estimate of how many came before each change


class Changes(WithExtras, _Times):
    """The changes that were found in a stream. As a tuple it is the two arrays of times."""

    kinds: np.ndarray  # [changes]: "level", "spread" or "rare events"
    directions: np.ndarray  # [changes]: "larger" or "smaller"
    _texts = "kinds", "directions"


class _Detectors(NamedTuple):
    statistics: Any  # [2, bets]: among all scores, and within the segment
    leaps: Any  # [sides, _SHORT]: the evidence that all but the segment's first m lie beyond those
    permits: Any  # []


class _Piece(NamedTuple):
    """Some scores as the detectors see them, with padding after the first `length`."""

    p: Any  # [piece, 2]: among all scores, and within the segment
    ranked: Any  # [piece]: scores so far in the segment
    armed: Any  # [piece]: whether a permit may be earned
    length: Any


def _evidence(now: _Detectors, bets: Alternatives) -> tuple[Any, Any]:
    """The weighted statistics within the segment: of each bet [bets], and of each side's leaps."""
    of_shifts = (bets.weight * (bets.side < 2)).sum()
    return now.statistics[1] * bets.weight, now.leaps.sum(axis=1) * of_shifts / len(now.leaps)


@partial(jax.jit, static_argnums=3)
def _detect(
    now: _Detectors, piece: _Piece, run_length: Array, direction: Direction
) -> tuple[_Detectors, Array, Array]:
    """Take scores as far as an alarm: the state then, the number taken, and whether it came."""
    p, table = jnp.minimum(piece.p, 1 - 2**-53), alternatives(direction)
    bets = jnp.exp(jax.vmap(jax.vmap(table.log_bets))(p, -ndtri(p)))
    # A stream's first score bets even if it is not armed, since the next may differ from it.
    awake = piece.armed | (piece.ranked == 1)
    upward = np.array([side == "larger" for side in sides_of(direction)])

    def step(state: tuple[_Detectors, Array, Array]) -> tuple[_Detectors, Array, Array]:
        (statistics, leaps, permits), taken, _ = state
        statistics = jnp.minimum(
            (statistics + 1) * jnp.where(awake[taken], bets[taken], 0), _CEILING
        )
        ranked = piece.ranked[taken]
        since = ranked - jnp.arange(1.0, _SHORT + 1)[None]
        beyond = jnp.where(upward, p[taken, 1], 1 - p[taken, 1])[:, None] * ranked <= since
        leaps = jnp.where(
            beyond & awake[taken], jnp.where(since == 1, 1, leaps) * ranked / since, 0
        )
        earned = piece.armed[taken] & ((statistics[0] * table.weight).sum() >= run_length)
        statistics = jnp.where(jnp.stack([earned, False])[:, None], 0, statistics)
        after = _Detectors(statistics, leaps, permits + earned.astype(permits.dtype))
        total = sum(part.sum() for part in _evidence(after, table))
        return after, taken + 1, (total >= run_length) & (after.permits > 0)

    first = now, jnp.zeros_like(piece.length), jnp.array(False)
    return jax.lax.while_loop(lambda state: (state[1] < piece.length) & ~state[2], step, first)


class ChangeFinder:
    """`changes` on a live stream. How the scores are cut into calls makes no difference."""

    def __init__(self, run_length: float, direction: Direction, seeded: bool = True) -> None:
        require_run_length(run_length)
        self._run_length, self._seeded = np.float64(run_length), seeded
        self._direction, sides = direction, len(sides_of(direction))
        bets = len(alternatives(direction).weight)
        self._now = _Detectors(np.zeros((2, bets)), np.zeros((sides, _SHORT)), np.int64(0))
        self._segment = [np.zeros(0, np.complex128)]  # its scores in order of arrival, in parts
        self._within = History.of()
        # Of each change: the alarm time, the change time, 1 or -1, and the index of its kind.
        self._found: list[tuple[int, ...]] = []

    def _since(self, place: int) -> int:
        """The last alarm time (0) or change time (1)."""
        return self._found[-1][place] if self._found else 0

    def changes(self) -> Changes:
        alarm_times, change_times, signs, kinds = np.array(self._found, np.int64).reshape(-1, 4).T
        return Changes.of(alarm_times, change_times, *Change.of(2 * kinds + (signs < 0)))

    def update(self, keys: np.ndarray, ranks: Ranks, draws: np.ndarray) -> None:
        """Within `on_host`, take some `exact` scores [n] with their ranks in the whole stream."""
        done = 0
        while done < len(keys):
            useful = min(8 * (len(keys) - done) - 1, 2 * (ranks.times[done] - self._since(0)))
            size = max(size for size in _PIECES if size <= max(useful, _PIECES[0]))
            rows, length = slice(done, done + size), min(size, len(keys) - done)
            within, local = self._within.rank(keys[rows])
            overall = Ranks(*(counts[rows] for counts in ranks))
            piece = _Piece(np.ones((size, 2)), np.ones(size), np.ones(size, bool), np.int64(length))
            piece.p[:length].T[:] = [
                from_counts(draws[rows], *r, "larger") for r in (overall, local)
            ]
            piece.ranked[:length] = local.times
            # With no seed, the detectors wait for as long as the stream has been constant.
            piece.armed[:length] = self._seeded | (overall.ties < overall.times)
            after = _detect(self._now, piece, self._run_length, self._direction)
            self._now, taken, alarm = jax.device_get(after)
            self._segment.append(keys[done : done + taken])
            self._within, done = within, done + int(taken)
            if alarm:
                self._cut()

    def _split(self, segment: np.ndarray, earliest: int) -> tuple[int, int, int]:
        """Where in the segment the change was, 1 or -1, and the index of its kind."""
        table = alternatives(self._direction)
        evidence, leaps = _evidence(self._now, table)
        by_kind = np.bincount(table.side.astype(int) // 2, evidence)
        by_kind[0] += leaps.sum()
        kind, sign = int(by_kind.argmax()), {"larger": 1, "smaller": -1}.get(self._direction, 0)
        if len(segment) < 2:
            return 0, sign or 1, kind
        if kind == 0:
            place, shift = best_split(segment, earliest, sign)
            return place, sign or (1 if shift > 0 else -1), kind
        # The change is put where, in hindsight, a bet on the winning side would best have begun.
        side = int(table.side[np.argmax(evidence * (table.side // 2 == kind))])
        shares = mid_ranks(segment)[earliest:][::-1, None]
        logs = table.part(table.side == side).log_bets(1 - shares, normal_quantiles(shares))
        return (
            len(segment) - 1 - int(logs.cumsum(axis=0).max(axis=1).argmax()),
            1 - 2 * (side % 2),
            kind,
        )

    def _cut(self) -> None:
        segment, begun = np.concatenate(self._segment), self._since(1)
        # No cut goes back past the alarm before last, so a score is ranked at most thrice.
        earliest = max(1, (self._found[-2][0] if len(self._found) > 1 else 0) - begun)
        place, sign, kind = self._split(segment, earliest)
        self._found.append((begun + len(segment), begun + place, sign, kind))
        self._segment, self._within = [segment[place:]], History.of(np.sort(segment[place:]))
        statistics, leaps, permits = self._now
        self._now = _Detectors(statistics * [[1], [0]], 0 * leaps, permits - 1)

    def arrays(self) -> dict[str, np.ndarray]:
        """The state, for a file."""
        found = np.array(self._found, np.int64).reshape(-1, 4)
        return self._now._asdict() | {"segment": np.concatenate(self._segment), "found": found}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from a saved state. In format version 1, every change was one of level."""
        fields = self._now._asdict().items()
        self._now = _Detectors(*(arrays[name].reshape(np.shape(like)) for name, like in fields))
        self._segment, self._within = [arrays["segment"]], History.of(np.sort(arrays["segment"]))
        self._found = [(*change, 0)[:4] for change in arrays["found"].tolist()]


def changes(
    key: Array, scores: Values, run_length: float = 10_000, direction: Direction = "either"
) -> Changes:
    """Find every change in one stream of scores, as it would have been found live.

    If the scores are exchangeable, the mean number of alarms among the first n is at most
    n / `run_length`, for every n. Scores that trend or are autocorrelated are not, and get a
    warning. The number of changes depends on the data, so this cannot run under `jit`.

    Args:
        key: breaks ties.
        scores: [n], any real numbers.
        run_length: the least mean number of observations for each false alarm.
        direction: look for a level that becomes "larger", "smaller" or "either". "any" also
            looks for changes of spread and of rare events.

    Returns:
        Arrays with an entry for each change. `alarm_times` has the observations seen at each
        alarm, and `change_times` an estimate of how many came before each change. `kinds` has
        "level", "spread" or "rare events", and `directions` has "larger" or "smaller".

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=300)
        >>> found = jm.changes(jax.random.key(0), noise + np.repeat([0, 5, 0], 100))
        >>> print(found.change_times)
        [100 200]
    """
    if not is_concrete(key, scores, run_length):
        raise ValueError(
            "changes gives arrays whose length depends on the data. Call it outside jit and vmap,"
            " or use shiryaev_roberts for the first change of each stream."
        )
    array = checks.real_array("scores", containers.along_time("scores", scores))
    if array.ndim != 1:
        raise ValueError(f"scores has shape {array.shape}. Pass one stream [n], in time order.")
    require_scores(array)
    batches.warn_of_times(scores)
    with on_host():
        finder, history, draws = ChangeFinder(run_length, direction), History.of(), Draws(key)
        for first in range(0, len(array), _PIECES[-1]):
            history, ranks = history.rank(keys := exact(array[first : first + _PIECES[-1]]))
            finder.update(keys, ranks, draws(ranks, Past())[0])
    found = finder.changes()
    if issue := diagnostics.dependence(array, found.change_times):
        containers.warn(str(issue), DataWarning)
    return found
