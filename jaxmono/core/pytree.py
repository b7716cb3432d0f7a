"""Frozen dataclasses that are pytrees, and a carrier for objects that are not."""

import copy
import dataclasses
import inspect
import sys
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from jaxmono.core.printing import described


def static(**options: Any) -> Any:
    """Declare a field that belongs to the structure of a pytree and is never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Module:
    """A subclass becomes a frozen dataclass and a pytree of its fields.

    It inherits a constructor that was written by hand, with any new fields as further arguments.
    Its own constructor may assign each attribute once. Rebuilding one from leaves skips the
    constructor, and so runs no validation.
    """

    _writer: ClassVar[Any] = None  # the nearest class whose `__init__` was written by hand

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._writer = cls if "__init__" in vars(cls) else cls._writer
        # A new field with no default cannot follow inherited defaults, except by keyword.
        inherited: Any = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        by_name = any(hasattr(cls, field.name) and not field.kw_only for field in inherited)
        by_name &= not all(hasattr(cls, name) for name in inspect.get_annotations(cls))
        options = {"init": cls._writer is None, "kw_only": by_name}
        dataclasses.dataclass(frozen=True, eq=False, repr=False, **options)(cls)
        del cls.__setattr__, cls.__delattr__
        if cls._writer not in (None, cls):
            cls.__init__ = _extended_constructor(cls)  # type: ignore[method-assign]
        elif cls._writer and is_ours(cls):
            _declare_arguments(cls)
        _register(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or is_ours(type(self)):
            self.__delattr__(name)
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"{name} cannot change. Make a new object instead.")

    def __repr__(self) -> str:
        try:
            return described(self, self._arguments())
        except (AttributeError, TypeError, ValueError):
            # The constructor's arguments were not kept, or the leaves are no longer arrays.
            return described(self, vars(self))

    def _set(self, **fields: Any) -> None:
        """Fill in fields during construction."""
        vars(self).update(fields)

    @classmethod
    def _unchecked(cls, /, **fields: Any) -> Self:
        """An object with these fields, made without the constructor."""
        module = object.__new__(cls)
        vars(module).update(fields)
        return module

    def _with(self, **fields: Any) -> Self:
        """A copy with some fields replaced, unchecked."""
        return self._unchecked(**(vars(self) | fields))

    def _arguments(self) -> dict[str, Any]:
        """The arguments from which the constructor would make this object again."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}


def _extended_constructor(cls: Any) -> Callable[..., None]:
    """The inherited constructor, which also takes the fields that have been added since."""
    inherited, old = inspect.signature(cls._writer.__init__), dataclasses.fields(cls._writer)
    new = [field for field in dataclasses.fields(cls) if field not in old]
    defaults = {f.name: f.default for f in new if f.name in inherited.parameters}
    added = [(f.name, f.type, copy.copy(f)) for f in new if f.name not in defaults]
    extras = dataclasses.make_dataclass(cls.__name__, added)
    count = len(inherited.parameters) if added else sys.maxsize
    finishes = getattr(cls, "__post_init__", None) is not getattr(
        cls._writer, "__post_init__", None
    )

    def __init__(*values: Any, **named: Any) -> None:
        own = {name: named.pop(name) for name, *_ in added if name in named}
        vars(values[0]).update(vars(extras(*values[count:], **own)))
        given = inherited.bind_partial(*values[:count], **named).arguments
        named |= {name: value for name, value in defaults.items() if name not in given}
        cls._writer.__init__(*values[:count], **named)
        if finishes:
            values[0].__post_init__()

    return __init__ if new or finishes else cls._writer.__init__


def _declare_arguments(cls: Any) -> None:
    """Have `dataclasses.replace` pass a hand-written constructor its own arguments."""
    parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
    names = [one.name for one in parameters if one.kind == one.POSITIONAL_OR_KEYWORD]
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for name in fields.keys() - set(names):
        fields[name] = copy.copy(fields[name])
        fields[name].init = False
    # The other arguments are read from the properties of the same names.
    others: Any = [(name, dataclasses.InitVar, None) for name in names if name not in fields]
    cls.__dataclass_fields__ = (
        fields | vars(dataclasses.make_dataclass("_", others))["__dataclass_fields__"]
    )


def _register(cls: Any) -> None:
    """Make a class a pytree. A user's attributes that are not fields are carried along too."""
    fields, is_open = dataclasses.fields(cls), not is_ours(cls)
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    traced = tuple(field.name for field in fields if field.name not in fixed)
    cached = {name for name in dir(cls) if isinstance(getattr(cls, name, None), cached_property)}
    known = {*fixed, *traced, *cached}

    def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(module, name) for name in traced]
        if is_open and (others := {k: v for k, v in vars(module).items() if k not in known}):
            children.append(Carrier(others))
        return children, tuple(getattr(module, name) for name in fixed)

    def flatten_with_keys(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(module)
        keys = map(jax.tree_util.GetAttrKey, (*traced, "__dict__"))
        return list(zip(keys, children, strict=False)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> Module:
        module, values = object.__new__(cls), (*structure, *children)
        vars(module).update(zip(fixed + traced, values, strict=False))
        if len(values) > len(fields):
            vars(module).update(values[-1].value)
        return module

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxmono.")


_DATA = jax.Array, np.ndarray, np.generic, int, float, str, type(None)
_judged = weakref.WeakKeyDictionary[Module, bool]()


def has_user_code(value: Any) -> bool:
    """Whether a value is or holds anything but data and jaxmono's own classes."""
    if isinstance(value, Module) and is_ours(type(value)):
        if value not in _judged:
            # What would be pickled of an object is all that its methods can call.
            held: Any = {0: value.value} if type(value) is Carrier else value.__getstate__() or {}
            _judged[value] = any(map(has_user_code, held.values()))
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

    @property
    def value(self) -> Any:
        numbers = iter(self.numbers)
        leaves = [next(numbers) if other is None else other.value for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)
