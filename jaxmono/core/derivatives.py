"""A derivative is either right, or warned of."""

from functools import partial
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

from jaxmono.core.containers import warn

T = TypeVar("T")


def is_moving(tangents: Any) -> bool:
    """In a rule with `symbolic_zeros`, whether a derivative reaches any of some values."""
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(what: str, values: Any) -> Any:
    return values


@partial(_watched.defjvp, symbolic_zeros=True)
def _warn_if_moving(what: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    if is_moving(tangents):
        warn(
            f"A derivative has reached {what}, which jaxmono holds constant, so that part of the"
            " derivative is missing. If that is what you want, pass those values through"
            " jax.lax.stop_gradient, which silences this."
        )
    return primals[0], tangents[0]


def held_constant(what: str, values: T) -> T:
    """`stop_gradient`, with a warning while tracing if there was a derivative to stop."""
    return jax.lax.stop_gradient(_watched(what, values))
