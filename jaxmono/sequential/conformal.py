"""Conformal p-values, which are independent and uniform while the scores are exchangeable."""

import functools
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmono.core import checks, lengths
from jaxmono.core.containers import along_time
from jaxmono.core.numerics import Values, default_float, is_concrete
from jaxmono.core.pytree import Module, static
from jaxmono.densities.base import open_uniform
from jaxmono.kernels.plain.ranks import count_earlier, order_keys
from jaxmono.runtime.sharding import compiled, over_streams, streams

Side = Literal["larger", "smaller"]


def require_direction(direction: str, allowed: tuple[str, ...]) -> None:
    if direction not in allowed:
        raise ValueError(f"direction is {direction!r}. Choose one of {', '.join(allowed)}.")


def require_scores(scores: Any, name: str = "scores") -> None:
    checks.require_within(name, scores, lambda s: s == s, "Each must be a number: drop the NaN.")


def _precision(scores: Any) -> jnp.dtype:
    floating = jnp.issubdtype(scores.dtype, jnp.floating)
    return jnp.dtype(jnp.float32) if floating and scores.dtype.itemsize <= 4 else default_float()


def tie_draw(key: Array, time: Array, dtype: jnp.dtype) -> Array:
    """The draw that breaks the ties of one step. It depends only on the key and the time."""
    return open_uniform(jax.random.fold_in(key, time), (), dtype)


def from_counts(draw: Any, ranked: Any, above: Any, ties: Any, side: Side) -> Any:
    """The p-values of scores that each have been ranked among so many. NumPy's or JAX's."""
    xp, dtype = np if isinstance(draw, np.ndarray) else jnp, draw.dtype
    beyond, draw = (above, draw) if side == "larger" else (ranked - above - ties, 1 - draw)
    p = (beyond.astype(dtype) + draw * ties.astype(dtype)) / ranked.astype(dtype)
    return xp.maximum(xp.minimum(p, 1), xp.finfo(dtype).tiny)


@compiled(static=(2, 3), batch=lambda key, scores, *_: streams(scores))
def conformal_sides(
    key: Array, scores: Array, sides: tuple[Side, ...], dtype: jnp.dtype
) -> list[Array]:
    """The p-values of `checked_scores` for each side, from one ranking and one set of draws."""
    if scores.size == 0:
        return [jnp.zeros(scores.shape, dtype) for _ in sides]

    def one(stream: Array, key: Array) -> list[Array]:
        times = jnp.arange(1, stream.size + 1, dtype=jnp.int32)
        counts, broken = count_earlier(stream), checks.from_first(stream != stream)
        draws = jax.vmap(partial(tie_draw, key, dtype=dtype))(times)
        return [jnp.where(broken, jnp.nan, from_counts(draws, times, *counts, s)) for s in sides]

    batch = scores.shape[:-1]
    return over_streams(one, scores, jax.random.split(key, batch) if batch else key)


def _is_in_jax(scores: Values) -> bool:
    return isinstance(scores, Array) or not is_concrete(scores)


def checked_scores(scores: Values, name: str = "scores") -> tuple[Any, jnp.dtype]:
    """Scores in a type that JAX holds exactly, and the precision of their p-values."""
    scores = along_time(name, scores)
    require_scores(scores, name)
    checks.require_stream(scores, name)
    array: Any = jnp.asarray(scores) if _is_in_jax(scores) else checks.real_array(name, scores)
    dtype = _precision(array)
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype or array.dtype.itemsize > 8:
        # JAX would narrow these scores, so rank them first.
        array = np.unique(array, return_inverse=True)[1].reshape(array.shape).astype(np.int32)
    return array, dtype


def p_values_by_side(key: Array, scores: Values, sides: tuple[Side, ...]) -> list[Array]:
    array, dtype = checked_scores(scores)
    each = conformal_sides(key, lengths.padded(array, 1)[0], sides, dtype)
    return [lengths.first(p, array.shape[-1]) for p in each]


def conformal_p_values(key: Array, scores: Values, direction: Side = "larger") -> Array:
    """The rank of each score among those so far, as a p-value with randomised ties.

    At time t it is (earlier scores above it + U × scores equal to it, itself included) / t.
    A stream takes O(n log n) time.

    Args:
        key: the source of the draws U.
        scores: [..., n], any real numbers, infinite ones too. NumPy float64 and int64 scores
            are ranked exactly even where JAX is set to 32 bits.
        direction: "larger" if large scores should give small p-values, or "smaller".

    Returns:
        [..., n] p-values, which are independent and uniform if the scores are exchangeable.

    Examples:
        >>> p = jm.conformal_p_values(jax.random.key(0), [1.0, 2.0, 3.0, 4.0])
        >>> bool(p[-1] <= 1 / 4)
        True
    """
    require_direction(direction, ("larger", "smaller"))
    return p_values_by_side(key, scores, (direction,))[0]


class ConformalStream(Module):
    """`conformal_p_values` one score at a time, as a state for `jit` and `lax.scan`.

    Make one with `init`. With the same key the p-values are the same. A step costs O(capacity).

    Examples:
        >>> stream = jm.ConformalStream.init(jax.random.key(0), capacity=100)
        >>> stream, p = jax.lax.scan(jm.ConformalStream.update, stream, jnp.arange(4.0))
        >>> bool(p[-1] <= 1 / 4)
        True
    """

    key: Array
    scores: Array  # [capacity]
    count: Array  # []
    broken: Array  # []: whether a NaN or an overflow has happened
    direction: Side = static()

    @classmethod
    def init(
        cls, key: Array, capacity: int, dtype: DTypeLike | None = None, direction: Side = "larger"
    ) -> "ConformalStream":
        """Make an empty stream.

        Args:
            key: the source of the draws that break ties.
            capacity: the most scores that it can take.
            dtype: the scores' float or integer type. The default is JAX's default float.
            direction: "larger" if large scores should give small p-values, or "smaller".

        Returns:
            The state to pass to `update`.
        """
        require_direction(direction, ("larger", "smaller"))
        dtype = default_float() if dtype is None else jnp.dtype(dtype)
        if jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise ValueError(f"dtype is {dtype}, which is switched off. First {checks.ENABLE_X64}.")
        scores = jnp.zeros(checks.whole_number("capacity", capacity, 1), dtype)
        _introduce_to_flax(cls)  # type: ignore[arg-type]
        # The key is copied, so that donating the stream does not delete the caller's.
        return cls(jnp.copy(key), scores, jnp.int32(0), jnp.array(False), direction)

    def update(self, score: ArrayLike) -> tuple["ConformalStream", Array]:
        """Rank one score among those so far.

        Args:
            score: one real number.

        Returns:
            The stream with one more score, and that score's p-value.
        """
        checks.require_scalar("score", score, lambda s: s == s, "Drop missing values.")
        dtype = self.scores.dtype
        if is_concrete(score):
            given = np.asarray(score)
            with np.errstate(all="ignore"):
                score = given.astype(dtype)
            exact = np.asarray(score).item() == given.item()
        else:
            exact = np.can_cast(jnp.result_type(score), dtype)
        if not exact:
            raise ValueError(
                f"This stream holds {dtype} scores, and casting to that could make ties."
                " Pass a wider dtype to init, or cast the scores yourself."
            )
        if is_concrete(self.count) and int(self.count) >= self.scores.size:
            raise ValueError(
                f"The stream is full at {self.scores.size} scores. Pass a larger capacity to init."
            )
        return _update(self, jnp.asarray(score).astype(dtype))


@functools.cache
def _introduce_to_flax(kind: type) -> None:
    """flax serialises only the classes that it has been told of, and no typed random key."""
    try:
        from flax import serialization
    except Exception:  # It is not installed, or does not suit this JAX.
        return

    def as_dict(stream: ConformalStream) -> dict[str, Any]:
        arrays = {name: getattr(stream, name) for name in ("scores", "count", "broken")}
        return arrays | {"key": jax.random.key_data(stream.key)}

    def from_dict(like: ConformalStream, saved: dict[str, Any]) -> ConformalStream:
        arrays = {name: jnp.asarray(saved[name]) for name in as_dict(like)}
        if jax.dtypes.issubdtype(like.key.dtype, jax.dtypes.prng_key):
            arrays["key"] = jax.random.wrap_key_data(
                arrays["key"], impl=jax.random.key_impl(like.key)
            )
        return like._with(**arrays)

    serialization.register_serialization_state(kind, as_dict, from_dict, override=True)


@compiled()
def _update(stream: ConformalStream, score: Array) -> tuple[ConformalStream, Array]:
    size, time = stream.scores.size, stream.count + 1
    scores = stream.scores.at[stream.count].set(score, mode="drop")
    keys, new, seen = (
        order_keys(scores),
        order_keys(score),
        jnp.arange(size, dtype=jnp.int32) < time,
    )
    above, ties = (jnp.sum(seen & test, dtype=jnp.int32) for test in (keys > new, keys == new))
    draw = tie_draw(stream.key, time, _precision(scores))
    p = from_counts(draw, time, above, ties, stream.direction)
    broken = stream.broken | (score != score) | (time > size)
    return stream._with(scores=scores, count=time, broken=broken), jnp.where(broken, jnp.nan, p)
