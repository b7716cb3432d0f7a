"""The estimators within an estimator, and whether a derivative reaches one that has none."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax

from jaxmono.core.derivatives import held_constant
from jaxmono.core.numerics import is_concrete
from jaxmono.core.pytree import Module
from jaxmono.estimators.interface import Estimator


class HeldConstant:
    """Marks an estimator that has no derivative in its data or its settings."""

    def _constant(self, values: Any) -> Any:
        return held_constant(f"{type(self).__name__}'s data or settings", values)


def parts(estimator: Estimator) -> Iterator[Estimator]:
    """An estimator and all those within it, which are its fields or are listed in them."""
    yield estimator
    for field in jax.tree.leaves(list(vars(estimator).values()), lambda x: isinstance(x, Module)):
        yield from parts(field) if isinstance(field, Estimator) else ()


def warn_of_constants(estimator: Estimator, x: Any) -> None:
    """Warn if a derivative reaches the data or settings of a part that holds them constant.

    That part warns too, but only when it is traced, and `jit` may have a trace of it already.
    """
    if is_concrete(estimator, x):
        return
    # A user's own estimator may stop the derivative itself, so no part after one is looked at.
    for part in itertools.takewhile(lambda part: not part._own_methods, parts(estimator)):
        if isinstance(part, HeldConstant):
            part._constant((part, x))
