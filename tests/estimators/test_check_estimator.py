"""`check_estimator` passes what is right, and names what is wrong."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
from cases import OTHERS, TUNABLE, Shrinking
from marks import slow_but_for

c, d = jm.calibrators, jm.densities
RIGHT = {name: lambda make=make: make(0.5) for name, make in TUNABLE.items()} | OTHERS
RIGHT |= {
    "moved": lambda: jm.Rescaled(jm.OnlineGrenander(), 5.0, 50.0),
    "duck": lambda: Duck(),
    "half-line": lambda: Waits(),
}


class Duck:
    def init(self):
        return 0.5

    def density(self, state):
        return d.Beta(jnp.clip(state, 0.1, 1))

    def update(self, state, x):
        return (state + x) / 2, self.density(state).log_prob(x)


class Waits(Duck):
    def density(self, state):
        return d.from_function(lambda x: jnp.exp(-x / state), support=(0, math.inf))

    def update(self, state, x):
        return (state + x) / 2, -x / state - jnp.log(state)


@pytest.mark.parametrize("name", slow_but_for(["own"], RIGHT))
def test_a_right_estimator_passes_in_silence(name):
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert jm.check_estimator(RIGHT[name]()) is None


class Cheat(jm.OnlineGrenander):
    def update(self, state, x):
        state = super().update(state, x)[0]
        return state, self.density(state).log_prob(x)


class Timid(Shrinking):
    def update(self, state, x):
        state, log_f = super().update(state, x)
        return state, log_f - 0.1


class TwoFaced(Shrinking):
    def update(self, state, x):
        return state, d.Uniform().log_prob(x)


class Forgetful(Shrinking):
    def extend(self, state, xs):
        return super().extend(self.init(), xs)


class Prescient(Shrinking):
    def log_likelihoods(self, x):
        return self.density(jnp.mean(x)).log_prob(x)


class Branching(Shrinking):
    def update(self, state, x):
        return super().update(state if x > 0.5 else 0.5, x)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (Cheat, r"integrates to .*before it learns"),
        (lambda: Timid(0.5), r"Timid.update gives make a density that integrates to 0\.9048"),
        (lambda: TwoFaced(0.5), r"density is 0\.125 in L1 distance"),
        (lambda: Forgetful(0.5), "extend, in two pieces, scores observation 8"),
        (lambda: Prescient(0.5), "log_likelihoods scores observation 1"),
        (lambda: Branching(0.5), "cannot run under jit"),
        (lambda: Shrinking(np.nan), "none may be NaN"),
    ],
)
@pytest.mark.slow
def test_a_wrong_one_is_told_why(make, words):
    with pytest.raises(ValueError, match=words):
        jm.check_estimator(make())


@pytest.mark.slow
def test_a_density_that_rises_is_warned_of():
    class Rising(Shrinking):
        def density(self, state):
            return jm.Histogram([0, 0.5, 1], np.log([0.9, 1.1]))

    for rising in (Rising(0.5), jm.Rescaled(c.power(), 0.0, 2.0, reflect=True)):
        with pytest.warns(UserWarning, match="rises"):
            jm.check_estimator(rising)


P, KEY = np.array([0.4, 0.1, 0.8]), jax.random.key(0)
USES = {
    "test": lambda e: jm.sequential_test(e, P),
    "in a mixture": lambda e: jm.sequential_test(jm.Mixture([c.power(), e]), P),
    "forecasts": lambda e: jm.pit_test(e, P),
    "scores": lambda e: jm.conformal_test(KEY, e, P),
    "detector": lambda e: jm.cusum(e, P),
    "monitor": jm.Monitor,
    "risk": lambda e: jm.simulate(KEY, d.Uniform(), {"own": e}, 3, 2),
    "power": lambda e: jm.simulate_tests(KEY, d.Uniform(), {"own": e}, 3, 2),
}


@pytest.mark.parametrize("use", slow_but_for(["test"], USES))
def test_every_test_and_study_warns_of_a_cheat(use):
    class Greedy(Shrinking):
        def update(self, state, x):
            return x, self.density(x).log_prob(x) + 0.1

    with pytest.warns(UserWarning, match="Greedy.update gives make a density that integrates"):
        USES[use](Greedy(0.5))


@pytest.mark.slow
def test_too_little_mass_spoils_a_risk_but_no_test():
    with warnings.catch_warnings(action="error", category=UserWarning):
        USES["test"](Timid(0.5))
    with pytest.warns(UserWarning, match="Normalise it"):
        USES["risk"](Timid(0.5))


class Tempted(Duck):
    """It overpays itself from step `first` to step `last`."""

    def __init__(self, first, last):
        self.first, self.last = first, last

    def init(self):
        return 0

    def density(self, state):
        return d.Uniform()

    def update(self, state, x):
        return state + 1, jnp.where((state >= self.first) & (state <= self.last), 0.1, 0 * x)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [(31, 5000), (990, 5000), (500, 500)])
def test_a_late_cheat_is_caught(steps):
    with pytest.raises(ValueError, match="before it learns"):
        jm.check_estimator(Tempted(*steps))


@pytest.mark.slow
def test_an_honest_setting_does_not_vouch_for_its_class():
    with warnings.catch_warnings(action="error", category=UserWarning):
        USES["test"](estimator := Tempted(-2, -1))
    estimator.last = 9
    with pytest.warns(UserWarning, match="Tempted.update gives"):
        USES["test"](estimator)
