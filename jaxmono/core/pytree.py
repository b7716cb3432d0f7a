"""Frozen dataclasses that are pytrees, and a carrier for objects that are not."""

import dataclasses
import inspect
import weakref
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jaxmono.core.printing import described


def static(**options: Any) -> Any:
    """Declare a field that belongs to the structure of a pytree and is never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Module:
    """A subclass becomes a frozen dataclass and a pytree of its fields.

    Rebuilding one from leaves skips `__init__`, and so runs no validation.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init="__init__" not in vars(cls))(
            cls
        )
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if field.name not in fixed)
        keys = tuple(map(jax.tree_util.GetAttrKey, traced))

        def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(module)
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def flatten_with_keys(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(module)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Module:
            module = object.__new__(cls)
            vars(module).update(zip(fixed + traced, (*structure, *children), strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        try:
            return described(self, self._arguments())
        except (AttributeError, TypeError, ValueError):
            # The constructor's arguments were not kept, or the leaves are no longer arrays.
            return described(self, vars(self))

    def _set(self, **fields: Any) -> None:
        """Fill in fields during construction."""
        vars(self).update(fields)

    def _with(self, **fields: Any) -> Self:
        """A copy with some fields replaced, unchecked."""
        copy = object.__new__(type(self))
        copy._set(**(vars(self) | fields))
        return copy

    def _contents(self) -> list[Any]:
        """All that its methods may call."""
        return [*vars(self).values()]

    def _arguments(self) -> dict[str, Any]:
        """The arguments from which the constructor would make this object again."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxmono.")


_DATA = jax.Array, np.ndarray, np.generic, int, float, str, type(None)
_judged = weakref.WeakKeyDictionary[Module, bool]()


def has_user_code(value: Any) -> bool:
    """Whether a value is or holds anything but data and jaxmono's own classes."""
    if isinstance(value, Module) and is_ours(type(value)):
        if value not in _judged:
            _judged[value] = has_user_code(value._contents())
        return _judged[value]
    if type(value) in (tuple, list) or (isinstance(value, tuple) and is_ours(type(value))):
        return any(map(has_user_code, value))
    return not isinstance(value, _DATA)


class _ByIdentity:
    """Makes any object hashable, so that it can be part of a pytree's structure."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _name(self) -> Any:
        return repr(self.value) if type(self.value) in (bool, int, str) else id(self.value)

    def __hash__(self) -> int:
        return hash(self._name())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other._name() == self._name()


class Carrier(Module):
    """Takes any object through `jit`: its numeric leaves are traced, the rest is constant."""

    numbers: list[Any]
    others: tuple[_ByIdentity | None, ...] = static()
    structure: Any = static()

    def __init__(self, value: Any) -> None:
        leaves, structure = jax.tree.flatten(value)
        numeric = [isinstance(leaf, jax.Array | np.ndarray | np.number | float) for leaf in leaves]
        pairs = list(zip(leaves, numeric, strict=True))
        self._set(
            numbers=[leaf for leaf, is_number in pairs if is_number],
            others=tuple(None if is_number else _ByIdentity(leaf) for leaf, is_number in pairs),
            structure=structure,
        )

    def __repr__(self) -> str:
        return repr(self.value)

    def _contents(self) -> list[Any]:
        return [self.value]

    @property
    def value(self) -> Any:
        numbers = iter(self.numbers)
        leaves = [next(numbers) if other is None else other.value for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)
