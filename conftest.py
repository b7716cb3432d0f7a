"""The platform that tests run on, and the names that every docstring example may use."""

import os

# Tests run on the CPU unless JAX_PLATFORMS names a card. Then each worker takes only what it needs.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jm=jm)
