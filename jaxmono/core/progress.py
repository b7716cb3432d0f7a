"""A progress bar on standard error, or in a notebook."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(
    total: int | None, unit: str, shown: bool, done: int = 0, **options: Any
) -> Iterator[Callable[[int], Any]]:
    """Gives a function that moves the bar on by so many units."""
    if not shown:
        yield lambda _: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a notebook lacks widgets, and so gets text
        from tqdm.auto import tqdm
    # A log file gets few lines.
    seconds = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    with tqdm(total=total, initial=done, unit=unit, mininterval=seconds, **options) as bar:
        yield bar.update
