"""Data as users hold it: data frames, masked arrays, and numbers wider than JAX's."""

import re
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

ENABLE_X64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'
# Rounding that moves a value by this share of the data's range is worth a word.
_BLUR = 1e-3
# Control characters, line breaks, overrides of the direction of writing, and undecodable bytes.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_NOT_THE_USER = ("jaxmono.", "jax.", "contextlib")


def printable(text: str) -> str:
    """A user's text on one line, with whatever would steer a terminal written as an escape."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code that called the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    text = printable(message)
    # Text that needs no escape is passed as it is, so that a `DataIssue` keeps its reason.
    warnings.warn(message if text == message else text, category, stacklevel=level)


def _masked(values: Any) -> int:
    if isinstance(values, list | tuple) and values:
        # A long list of Python numbers is passed over quickly.
        nested = {*map(type, values)} - {float, int}
        return sum(map(_masked, values)) if nested else 0
    return int(np.ma.count_masked(values)) if isinstance(values, np.ma.MaskedArray) else 0


def require_unmasked(name: str, values: Any) -> None:
    if count := _masked(values):
        raise ValueError(
            f"{name} has {count:,} masked entries, whose fill values would count as data."
            " Drop them with .compressed(), or fill them yourself."
        )


def _is_frame(values: Any) -> bool:
    """A table of pandas, Polars or Arrow."""
    return hasattr(values, "columns") and len(getattr(values, "shape", ())) == 2


def along_time(name: str, values: Any) -> Any:
    """Streams whose last axis is time. A table of one column is one stream."""
    require_unmasked(name, values)
    if _is_frame(values):
        rows, columns = values.shape
        if columns == 1:
            return np.asarray(values.iloc[:, 0] if hasattr(values, "iloc") else values).reshape(-1)
        warn(
            f"{name} is a table, and the last axis is time, so it is read as {rows:,} streams of"
            f" length {columns:,}. If each column is a stream, pass one column or the transpose."
        )
        return np.asarray(values)
    shape = _shape(values)
    if len(shape) > 1 and shape[-1] == 1 and isinstance(shape[-2], int) and shape[-2] > 1:
        warn(
            f"{name} has shape {shape}, and the last axis is time, so each stream has length 1."
            f" For streams of length {shape[-2]:,}, pass {name}[..., 0]."
        )
    return values


def _shape(values: Any) -> tuple[Any, ...]:
    if isinstance(values, list | tuple):
        return (len(values), *_shape(values[0])) if values else (0,)
    return tuple(getattr(values, "shape", ()))


def as_computed(array: np.ndarray) -> np.ndarray:
    """Real numbers as JAX will compute with them: in its precision, with subnormals as 0."""
    single = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 8
    dtype = np.dtype(np.float32 if single else jax.dtypes.canonicalize_dtype(np.float64))
    with np.errstate(over="ignore"):
        narrow = array.astype(dtype, copy=False)
    return np.where(abs(narrow) < np.finfo(dtype).tiny, dtype.type(0), narrow)


def warn_if_blurred(name: str, array: Any) -> None:
    """Say so if JAX's precision cannot tell these finite values apart."""
    widest = jax.dtypes.canonicalize_dtype(np.float64).itemsize
    if array.size < 2 or (array.dtype.kind == "f" and array.dtype.itemsize <= widest):
        return
    if array.dtype.kind in "iub" and max(-int(array.min()), int(array.max())) <= 2**24:
        return
    array = np.asarray(array)
    narrow = as_computed(array)
    exact = array.astype(np.longdouble) if array.dtype.kind in "iub" else array
    error, spread = abs(narrow - exact).max(), exact.max() - exact.min()
    merged = (
        array.dtype.kind in "iu" and error > 0 and len(np.unique(narrow)) < len(np.unique(array))
    )
    if merged or error > _BLUR * spread > 0:
        remedy = f", or {ENABLE_X64}" if narrow.dtype == np.float32 else ""
        warn(
            f"{name} spans {float(spread):g}, and rounding it to {narrow.dtype} moves values by up"
            f" to {float(error):g}, so that some collapse into one. Shift or rescale it{remedy}."
        )
