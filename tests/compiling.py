"""Compiling is most of the tests' time, so most of them compile in XLA's quickest way."""

import os

import jax
from jax._src import compiler

from jaxmono.runtime.host import known_options

# Where XLA still has its older code generator, that takes half as long. JAX has no setting for it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_usual_options = compiler.get_compile_options


def _quick_options(*arguments, env_options_overrides=None, **others):
    overrides = _OLDER_GENERATOR | (env_options_overrides or {})
    return _usual_options(*arguments, env_options_overrides=overrides, **others)


def compile_quickly(quick):
    """Say whether programs skip LLVM's optimisation, in this process and in those it starts."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)
    jax.config.update("jax_disable_most_optimizations", quick)
    has_both = quick and known_options(**_OLDER_GENERATOR)
    compiler.get_compile_options = _quick_options if has_both else _usual_options
