"""Results that unpack as a short tuple, and have further attributes."""

from typing import Any, ClassVar, Self

import jax
import numpy as np


class WithExtras:
    """For a subclass of a named tuple, whose other attributes then survive `_replace` and JAX."""

    _arrays: ClassVar[tuple[str, ...]] = ()  # the attributes that are leaves of the pytree
    _texts: ClassVar[tuple[str, ...]] = ()  # those that are arrays of text, which JAX cannot hold

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    @classmethod
    def of(cls, *values: Any) -> Self:
        """Make one from the items of the tuple, then the arrays, and then the texts."""
        names = cls._arrays + cls._texts
        result = cls(*values[: -len(names)])
        vars(result).update(zip(names, values[-len(names) :], strict=True))
        return result

    def _replace(self: Any, **changes: Any) -> Any:
        extras = [changes.pop(name, getattr(self, name)) for name in self._arrays + self._texts]
        return self.of(*super()._replace(**changes), *extras)  # type: ignore[misc]

    def tree_flatten(self: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        texts = tuple(tuple(getattr(self, name).tolist()) for name in self._texts)
        return (*self, *(getattr(self, name) for name in self._arrays)), texts

    @classmethod
    def tree_unflatten(cls, texts: tuple[Any, ...], leaves: Any) -> Self:
        return cls.of(*leaves, *(np.array(text, str) for text in texts))
