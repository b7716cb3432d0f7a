"""The points of a sweep at which its traced design would differ from the study run alone.

Alone, a design gets Python floats, and its arithmetic on them is in float64. Traced, they are
float32 from the start. So this follows that arithmetic through the traced program in both
precisions, for all points at once, as far as where the results meet arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from jaxmono.core.programs import inner_programs

_COMPARISONS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_COMPARISONS |= {"eq": np.equal, "ne": np.not_equal}
_ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
}
_ARITHMETIC |= {"neg": np.negative, "abs": np.abs, "pow": np.power, "log": np.log}
_ROUNDINGS = {"floor", "ceil", "round", "rem", "sign"}
_COPIES = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "stop_gradient"}
_TOLERANCE = 1e-5


class _Number(NamedTuple):
    """One number of a design, at every point."""

    alone: Any  # as Python has it
    traced: Any
    may_tie: bool = True  # with whole or rounded data. A logarithm never does.


def _constant(atom: Any) -> _Number | None:
    if not hasattr(atom, "val") or atom.aval.shape:
        return None
    # The shortest decimal for a float32 is the number that was meant, such as 0.1.
    meant = atom.val if isinstance(atom.val, float) else np.asarray(atom.val)[()]
    is_single = isinstance(meant, np.float32)
    return _Number(
        np.float64(str(meant) if is_single else meant), np.asarray(meant, atom.aval.dtype)
    )


def _passed_on(equation: Any, numbers: list[Any]) -> list[list[Any]]:
    """For each program that an equation calls, what is known of its first inputs."""
    name, settings = equation.primitive.name, equation.params
    if name == "while":
        first, second = settings["cond_nconsts"], settings["body_nconsts"]
        inputs = {id(settings["cond_jaxpr"]): numbers[:first]}
        return [
            inputs.get(id(value), numbers[first : first + second])
            for key, value in settings.items()
            if key.endswith("_jaxpr")
        ]
    return [numbers[1:] if name == "cond" else numbers] * len(inner_programs(equation))


def _differs(program: Any, inputs: list[_Number | None]) -> Any:
    known = {var: number for var, number in zip(program.invars, inputs, strict=False) if number}
    differs = np.False_
    for equation in program.eqns:
        moving = [None if isinstance(a, Literal) else known.get(a) for a in equation.invars]
        if not (any(moving) and equation.outvars):
            continue
        name, result = equation.primitive.name, equation.outvars[0]
        numbers = [n or _constant(a) for n, a in zip(moving, equation.invars, strict=True)]
        if name == "integer_pow":
            name, numbers = "pow", [*numbers, _Number(*[equation.params["y"]] * 2)]
        if all(numbers) and (apply := (_ARITHMETIC | _COMPARISONS).get(name)):
            alone, traced, may_tie = zip(*numbers, strict=True)  # type: ignore[misc]
            known[result] = _Number(apply(*alone), apply(*traced), all(may_tie) and name != "log")
            if name in _COMPARISONS:
                differs |= apply(*alone) != apply(*traced)
            continue
        for inner, given in zip(
            inner_programs(equation), _passed_on(equation, moving), strict=True
        ):
            differs |= _differs(inner, given)
        is_copy = name in _COPIES and result.aval.dtype.kind == "f"
        is_sharp = name in _COMPARISONS or name in _ROUNDINGS or (name in _COPIES and not is_copy)
        for number, atom in zip(moving, equation.invars, strict=True):
            if number and atom.aval.dtype.kind == "f":
                tolerance = 0 if is_sharp and number.may_tie else _TOLERANCE
                alone = number.alone.astype(atom.aval.dtype)
                differs |= ~np.isclose(number.traced, alone, tolerance, 0, equal_nan=True)
        if is_copy and moving[0]:
            known[result] = moving[0]._replace(traced=moving[0].traced.astype(result.aval.dtype))
    return differs


def changed_by_tracing(program: Any, points: np.ndarray) -> np.ndarray:
    """[points]: which of some float64 `points` [points, settings] a program would get wrong.

    The program's first inputs are the settings.
    """
    with np.errstate(all="ignore"):
        columns = zip(points.T, program.invars, strict=False)
        numbers = [_Number(column, column.astype(var.aval.dtype)) for column, var in columns]
        return np.broadcast_to(_differs(program, [*numbers]), len(points))
