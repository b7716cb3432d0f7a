"""Other libraries' parsers, which may be missing and which fail in ways of their own."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any


def library(name: str, what: str, need: str = "") -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        need = need or f"the 'files' extra (or pip install {name.replace('_', '-')})"
        raise ValueError(f"The input is {what}, which needs {need}.") from None


@contextlib.contextmanager
def or_damaged(what: str) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # Any of several parsers can fail, and one in Rust can panic.
        raise ValueError(f"The {what} ({error!s:.200}).") from None
