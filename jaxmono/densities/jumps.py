"""How fast a formula's jumps move with the values that it closes over.

JAX gives a comparison no derivative, and so misses the mass that a moving jump sweeps up. But a
jump lies where some comparison or rounding changes its answer. There the *gap* between the two
sides keeps its value, so the jump moves by minus the gap's change, over the gap's slope in x.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmono.core.numerics import is_concrete

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round", "sign", "rem"}


def _is_search(equation: Any) -> bool:
    """Some releases of JAX keep `searchsorted` whole, where others make comparisons of it."""
    return type(equation.params.get("_prim")).__name__ == "SearchSorted"


def _is_switch(equation: Any) -> bool:
    name, atoms = equation.primitive.name, (*equation.invars[:1], *equation.outvars[:1])
    real = [jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in atoms]
    is_cast = name == "convert_element_type" and real == [True, False]
    return is_cast or ((name in _COMPARISONS | _ROUNDINGS or _is_search(equation)) and real[0])


def _switches(evaluate: Callable[[], Any], size: int) -> Iterator[tuple[Array, Array]]:
    """The gap and the answer, each [size, k], of every switch that depends on a traced value."""
    with jax.disable_jit():  # so that no switch is hidden in an inner program
        program: Any = jax.make_jaxpr(evaluate)()
    found = [e for e in program.jaxpr.eqns if _is_switch(e) and size in e.outvars[0].aval.shape]
    atoms = [atom for each in found for atom in (each.invars[0], each.invars[-1], *each.outvars)]
    values = (
        jax.core.eval_jaxpr(program.jaxpr.replace(outvars=atoms), program.consts) if atoms else []
    )
    for place, each in enumerate(found):
        gap, other, answer = values[3 * place : 3 * place + 3]
        if _is_search(each):
            gap = other.reshape(size, 1) - gap.reshape(1, -1)
            answer = gap > 0
        elif each.primitive.name == "rem":
            gap, answer = gap / other, jnp.trunc(gap / other)
        elif each.primitive.name in _COMPARISONS:
            gap = gap - other
        if not is_concrete(gap):
            axis = answer.shape.index(size)
            gap, answer = (jnp.moveaxis(a, axis, 0).reshape(size, -1) for a in (gap, answer))
            yield gap.astype(float), answer


def motion(
    evaluate: Callable[[], Any], points: np.ndarray, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """Find the moving jumps of a formula, which `evaluate` applies to rising points [n].

    Returns:
        For each space between two points [n - 1]: whether it holds such a jump, and a 0 whose
        derivative is that of the jump's place. That has the caller's own `dtype`, since JAX cannot
        reverse a slice in a precision that is switched off.
    """
    (count, total), x = jnp.zeros((2, points.size - 5), dtype), points[:, None]
    for gap, answer in _switches(evaluate, points.size):
        fixed = lax.stop_gradient(gap)
        slopes = (fixed[2:] - fixed[:-2]) / (x[2:] - x[:-2])
        slope, width = (
            (slopes[:-3] + slopes[3:]) / 2,
            np.diff(x, axis=0)[2:-2] + 1e-9 * abs(x[2:-3]),
        )
        # If the gap itself leaps, that is the doing of an earlier switch.
        is_root = (answer[2:-3] != answer[3:-2]) & (slope != 0) & jnp.isfinite(slope)
        is_root &= abs(fixed[3:-2] - fixed[2:-3]) <= 2 * abs(slope) * width
        change = jnp.where(is_root, (gap - fixed).astype(dtype)[2:-3], 0)
        change /= jnp.where(is_root, slope, 1).astype(dtype)
        count, total = count + is_root.sum(axis=1, dtype=dtype), total - change.sum(axis=1)
    return jnp.pad(count > 0, 2), jnp.pad(total / jnp.maximum(count, 1), 2)
