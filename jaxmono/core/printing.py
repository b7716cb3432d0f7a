"""Short descriptions of objects that hold large arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmono.core.numerics import is_readable

_MOST_NUMBERS = 8  # of an array that is written out
_LONGEST_PART = 90  # characters of one argument's description


def _brief(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if is_readable(value) and isinstance(value.dtype, np.dtype) and value.size <= _MOST_NUMBERS:
            numbers = {"float_kind": "{:.4g}".format, "int_kind": str, "bool": str}
            text = np.array2string(np.asarray(value), separator=", ", formatter=numbers)  # type: ignore[arg-type]
            return " ".join(text.split())
        return f"{value.dtype}{list(value.shape)}"
    if type(value) in (list, tuple):
        text = f"[{', '.join(map(_brief, value))}]"
        names = f"[{', '.join(type(item).__name__ for item in value)}]"
        return next((t for t in (text, names) if len(t) <= _LONGEST_PART), f"[{len(value)} items]")
    text = getattr(value, "__name__", None) or repr(value)
    return (
        text if len(text) <= _LONGEST_PART and "\n" not in text else f"{type(value).__name__}(...)"
    )


def described(owner: Any, parts: Mapping[str, Any]) -> str:
    """One line with an object's type and its named parts. A long array shows only its shape."""
    return f"{type(owner).__name__}({', '.join(f'{k}={_brief(v)}' for k, v in parts.items())})"
