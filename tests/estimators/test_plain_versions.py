"""The plain JAX versions of OG and EA, which define them. The slow tests run many more cases."""

import numpy as np
import pytest

import jaxmono as jm
import oracles
import streams
from jaxmono.kernels import switch


def without_kernels(function, x):
    lowered = switch.lowered_without_kernels(function, x)
    assert "jaxmono_" not in "".join(
        line for line in lowered.as_text().splitlines() if "custom_call" in line
    )
    return lowered.compile()(x)


@pytest.mark.parametrize("bounds", [(0.0, np.inf), (0.5, 2.0)])
def test_og(bounds):
    x = streams.hostile(40, np.float32)
    expected = [oracles.online_grenander(stream, *bounds) for stream in x]
    found = without_kernels(jm.OnlineGrenander(*bounds).log_likelihoods, x)
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


def test_ea():
    x, experts = streams.hostile(100, np.float32), jm.experts.geometric()
    expected = [oracles.aggregation(experts, oracles.widen(stream)) for stream in x]
    found = without_kernels(jm.ExpertAggregation(experts).log_likelihoods, x)
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)
