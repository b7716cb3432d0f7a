"""Ending a study on SIGTERM, which schedulers and `timeout` send, with time to save it."""

import contextlib
import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, Self

import jax

from jaxmono.runtime.devices import Devices


class _Terminated(BaseException):
    """Unwinds a study that no other process waits for."""


@contextlib.contextmanager
def _handling(handler: Any) -> Iterator[None]:
    before = signal.getsignal(signal.SIGTERM)
    # Python cannot see, and so cannot put back, the handler that JAX installs for a cluster.
    library, action = ctypes.CDLL(None) if os.name == "posix" else None, (ctypes.c_long * 64)()
    known = library is not None and library.sigaction(int(signal.SIGTERM), None, action) == 0
    signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
        if library is not None and known:
            library.sigaction(int(signal.SIGTERM), action, None)


class Stopping:
    """A context that a SIGTERM ends with `SystemExit`, after the program's own handler if any.

    One process stops at once. Several must stop before the same chunk, or some would wait for
    the others for ever, so they vote before each one.
    """

    def __init__(self, devices: Devices, worth_catching: bool) -> None:
        self._devices, self._stack = devices, contextlib.ExitStack()
        # Once processes have joined, JAX swallows the signal unless it is caught.
        self._catches = worth_catching or jax.distributed.is_initialized()
        self._signalled = self._agreed = False

    def __enter__(self) -> Self:
        ignored = signal.getsignal(signal.SIGTERM) == signal.SIG_IGN
        if self._catches and not ignored and threading.current_thread() is threading.main_thread():
            self._stack.enter_context(_handling(self._on_signal))
        return self

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        again, self._signalled = self._signalled, True
        if not (again or self._devices.spans_processes):
            raise _Terminated

    def is_agreed(self) -> bool:
        """Whether to stop. Every process must ask at the same points among its other calls."""
        if self._devices.spans_processes and not self._agreed:
            self._agreed = bool(self._devices.from_each_process([self._signalled]).any())
        return self._agreed

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._stack.close()
        if kind in (None, _Terminated) and (self._signalled or self._agreed):
            own = signal.getsignal(signal.SIGTERM)
            if self._signalled and callable(own):
                own(signal.SIGTERM, None)
            raise SystemExit(128 + signal.SIGTERM) from None
