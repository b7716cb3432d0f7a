"""Other libraries' parsers, which may be missing and which fail in ways of their own."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any


def library(name: str, package: str, what: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(
            f"The input is {what}, which needs the 'files' extra (or pip install {package})."
        ) from None


@contextlib.contextmanager
def or_damaged(what: str) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Any of several parsers can fail, and one in Rust can panic.
        raise ValueError(f"The {what} ({error!s:.200}).") from None
