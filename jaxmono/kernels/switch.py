"""What the user has asked of the kernels, and how they are told when none can run."""

import contextvars
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax

# The values of JAXMONO_KERNELS for no kernels at all.
OFF = "0", "false", "no", "off"

_plain_only = contextvars.ContextVar("plain_only", default=False)


def setting() -> str:
    return os.environ.get("JAXMONO_KERNELS", "").strip().lower()


def emulates_cuda() -> bool:
    """Whether a CPU is to run the CUDA kernels. Earlier releases called them "warp"."""
    return setting() in ("cuda", "warp")


def allows_kernels() -> bool:
    """Whether the program that is being lowered may call any kernel."""
    return setting() not in OFF and not _plain_only.get()


def lowered_without_kernels(function: Callable[..., Any], *arguments: Any) -> jax.stages.Lowered:
    """A function's program with every operation as its plain version, to compare a kernel with."""
    token = _plain_only.set(True)
    try:
        # A new function keeps this program apart from the usual one in JAX's caches.
        return jax.jit(lambda *arguments: function(*arguments)).lower(*arguments)
    finally:
        _plain_only.reset(token)


def warn_of_fallback(reason: str, remedy: str) -> None:
    warnings.warn(
        f"jaxmono is running its slower plain JAX code, because {reason}. {remedy};"
        " or set JAXMONO_KERNELS=0 to silence this.",
        RuntimeWarning,
        stacklevel=1,
    )
