"""Small programs that belong on the host's processor, and for which waiting is the cost."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax


@functools.cache
def host_device() -> Any:
    """The CPU, unless JAX was told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute in float64 on the CPU. An accelerator is slow at that, or cannot do it."""
    in_mesh = jax.sharding.get_abstract_mesh().axis_names
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.default_device(host_device()),
        jax.set_mesh(None) if in_mesh else contextlib.nullcontext(),
    ):
        yield


def moved_to_host(tree: Any) -> Any:
    """Within `on_host`, a pytree whose JAX arrays are there too."""

    def move(leaf: Any) -> Any:
        return jax.device_put(leaf, host_device()) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(move, tree)


@functools.cache
def known_options(**options: Any) -> dict[str, Any]:
    """Options for XLA's CPU compiler, or none if this release does not know them all."""
    try:
        with on_host(), jax.disable_jit(False):
            jax.jit(lambda: ()).lower().compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return options


@contextlib.contextmanager
def compiling_quickly() -> Iterator[None]:
    """Skip LLVM's optimisation, for programs that run once and take less time than that does."""
    setting = "jax_disable_most_optimizations"
    if (before := jax.config.values.get(setting)) is None:  # this JAX has dropped the setting
        yield
        return
    jax.config.update(setting, True)
    try:
        yield
    finally:
        jax.config.update(setting, before)
