"""From a live stream's values to their bets, the state of the test, and its changes."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmono.estimators.interface import as_estimator
from jaxmono.monitor.bettor import Bettor
from jaxmono.monitor.settings import Settings
from jaxmono.runtime.host import moved_to_host
from jaxmono.sequential.changes import ChangeFinder
from jaxmono.sequential.conformal import from_counts
from jaxmono.sequential.directions import calibrators_of, streams_of
from jaxmono.sequential.draws import Draws, Past
from jaxmono.sequential.pit import p_values_by_fault
from jaxmono.sequential.sorted_scores import History, Ranks, exact
from jaxmono.sequential.testing import lagged_bets
from jaxmono.sequential.wealth import TestState

# Values go through in pieces of these lengths, so that few shapes are ever compiled.
_PIECES = (262_144, 4096, 64, 1)


def _pieces(values: np.ndarray, strands: int) -> Iterator[np.ndarray]:
    """Runs of whole rounds, in which each strand has a piece's length, and then the rest."""
    for length in (piece * strands for piece in _PIECES):
        while len(values) >= length:
            yield values[:length]
            values = values[length:]
    if len(values):
        yield values


class Engine:
    """The working parts of a `Monitor`. Only `take_one` may be called outside `on_host`."""

    def __init__(
        self, calibrator: Any, settings: Settings, kind_of_key: str, capacity: int | None = None
    ) -> None:
        self.kind_of_key = kind_of_key
        self.settings, self._goal, self._capacity = settings, -math.log(settings.alpha), capacity
        given = moved_to_host(as_estimator(calibrator))
        self._calibrators = calibrators_of(given, settings.test_direction)
        self._bettors: list[Bettor] = []  # made when they are first needed
        self._sides = settings.sides_by_calibrator
        peaks = [0.0] * sum(self._sides) * (len(self._sides) > 1)
        self.test_state = TestState(0, [0.0] * sum(self._sides) * settings.lag, side_peaks=peaks)
        self.history, self.past, self.finder = History.of(), Past(), None
        self._ranks = settings.kind == "scores" or settings.run_length is not None
        if self._ranks:
            key = jax.random.key(settings.seed or 0, impl=kind_of_key)
            self._draws = Draws(key, settings.seed is not None)
        if settings.run_length is not None:
            self.finder = ChangeFinder(settings.run_length, settings.direction, self._draws.seeded)
        self._is_simple = settings.kind == "p-values" and settings.lag == 1 and not self._ranks

    @property
    def bettors(self) -> list[Bettor]:
        if not self._bettors:
            pairs, lag = zip(self._calibrators, self._sides, strict=True), self.settings.lag
            self._bettors = [Bettor(*pair, lag, self._capacity) for pair in pairs]
        return self._bettors

    def take_one(self, p: float) -> bool:
        """Take one p-value by Python's arithmetic, which beats NumPy's, or return False."""
        now = self.test_state
        if not (self._is_simple and self._bettors and now.n < (bettor := self._bettors[0]).room):
            return False
        state, log_bet = bettor.stepper.one(bettor.states[0], min(p + self.settings.resolution, 1))
        total = now.log_wealths[0] + log_bet
        self.test_state = now.moved(1, [total], total, int(total >= self._goal))
        bettor.states = [state]
        return True

    def _rounded_up(self, values: np.ndarray) -> np.ndarray:
        adds = self.settings.kind == "p-values" and self.settings.resolution
        return np.minimum(values + self.settings.resolution, 1) if adds else values

    def _streams(self, values: np.ndarray, *ranked: Any) -> list[list[np.ndarray]]:
        """For each calibrator, the p-values of its sides. Scores come with ranks and draws."""
        settings = self.settings
        if settings.kind != "scores":
            of_pit = settings.kind == "pit"
            return [p_values_by_fault(values, settings.resolution) if of_pit else [values]]
        (times, above, ties), draws = ranked
        p = [from_counts(draws, times, above, ties, side) for side in settings.sides]
        return streams_of(p, settings.direction)

    def _joined(self, bets: list[Any], betting: Any) -> np.ndarray:
        """[sides, n]: the logs of all bets, but none on a score whose draw cannot be trusted."""
        every = np.concatenate(bets)
        return np.where(betting, every, 0) if self.settings.kind == "scores" else every

    def take(self, values: np.ndarray) -> np.ndarray:
        """Take all of some values [n] or none of them, and return the log-wealth after each."""
        lag, test_state, history, past = self.settings.lag, self.test_state, self.history, self.past
        for bettor in self.bettors:
            bettor.make_room(test_state.n + len(values))
        betting: Any = True
        states, paths, searched = [b.states for b in self.bettors], [np.zeros(0)], []
        for piece in _pieces(self._rounded_up(values), lag):
            ranked, bets = tuple[Any, ...](), []
            if self._ranks:
                history, ranks = history.rank(keys := exact(piece))
                draws, betting, past = self._draws(ranks, past)
                ranked = ranks, draws
                searched += [(keys, *ranked)] if self.finder else []
            for at, sides in enumerate(self._streams(piece, *ranked)):
                states[at], logs = self.bettors[at].bet(states[at], sides, test_state.n)
                bets.append(logs)
            test_state, path = test_state.after(self._joined(bets, betting), self._goal, lag)
            paths.append(path)
        for bettor, after in zip(self.bettors, states, strict=True):
            bettor.states = after
        self.test_state, self.history, self.past = test_state, history, past
        for arguments in searched:
            self.finder.update(*arguments)  # type: ignore[union-attr]
        return np.concatenate(paths)

    def take_whole(self, values: np.ndarray) -> np.ndarray:
        """`take` for a whole stream. It is quicker, but leaves no state from which to go on."""
        values, lag, ranked = self._rounded_up(values), self.settings.lag, tuple[Any, ...]()
        betting: Any = True
        if self._ranks:
            draws, betting, _ = self._draws(ranks := Ranks.of_whole(values), Past())
            ranked = ranks, draws
        pairs = zip(self._calibrators, self._streams(values, *ranked), strict=True)
        bets = [lagged_bets(bettor, jax.device_put(np.stack(p)), lag) for bettor, p in pairs]
        self.test_state, path = self.test_state.after(self._joined(bets, betting), self._goal, lag)
        if self.finder:
            self.finder.update(exact(values), *ranked)
        return path
