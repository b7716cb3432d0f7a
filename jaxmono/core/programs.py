"""What can be read off a traced program: its equations, its width, and whether it has changed."""

import hashlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# A custom derivative is a new Python object at each trace, and does not affect a program's values.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def _inner(equation: Any) -> list[Any]:
    """The programs that an equation calls."""
    values = jax.tree.leaves(list(equation.params.values()))
    programs = [value for value in values if isinstance(value, ClosedJaxpr | Jaxpr)]
    return [getattr(program, "jaxpr", program) for program in programs]


def equations(program: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, and of the programs that it calls."""
    for equation in program.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations(inner)


def width(program: Any, varying: list[Any]) -> int:
    """The size of the largest array or the longest scan that depends on some of its inputs."""
    known, widest = set(varying), 1
    for equation in program.eqns:
        flags = [not isinstance(atom, Literal) and atom in known for atom in equation.invars]
        if not any(flags):
            continue
        known.update(equation.outvars)
        sizes = [math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars]
        widest = max(widest, equation.params.get("length") or 1, *sizes)
        if equation.primitive.name == "jit":
            (inner,) = _inner(equation)
            inputs = [var for var, flag in zip(inner.invars, flags, strict=True) if flag]
            widest = max(widest, width(inner, inputs))
    return widest


def _digest(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _identity(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return identity(value)
    return tuple(map(_identity, value)) if type(value) in (tuple, list) else value


def identity(traced: Any) -> Any:
    """A value that two traces of concrete constants share only if they compute the same thing."""
    program = getattr(traced, "jaxpr", traced)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return _digest(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def names(atoms: list[Any]) -> tuple[Any, ...]:
        return tuple((name(atom), atom.aval) for atom in atoms)

    def step(equation: Any) -> tuple[Any, ...]:
        settings = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        settings = tuple((key, _identity(value)) for key, value in settings.items())
        return equation.primitive, names(equation.invars), names(equation.outvars), settings

    return (
        tuple(map(_digest, getattr(traced, "consts", ()))),
        names([*program.constvars, *program.invars]),
        tuple(map(step, program.eqns)),
        names(program.outvars),
    )


def checksum(traced: ClosedJaxpr) -> str:
    """A text to save in a file, from the steps and the constants of a program's outermost level."""
    atoms = (atom for equation in traced.jaxpr.eqns for atom in equation.invars)
    constants = [atom.val for atom in atoms if isinstance(atom, Literal)] + list(traced.consts)
    steps = [
        (equation.primitive.name, [getattr(var.aval, "shape", ()) for var in equation.outvars])
        for equation in traced.jaxpr.eqns
    ]
    return hashlib.sha256(repr((steps, [*map(_digest, constants)])).encode()).hexdigest()
