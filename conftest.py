"""Names that every docstring example may use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jm=jm)
