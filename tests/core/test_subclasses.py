"""Every public class is subclassed as any other Python class is."""

import dataclasses
import functools
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmono as jm
from cases import EDGES, SGD, experts
from marks import Optional, slow_but_for

serialization = Optional("flax.serialization")

c, d = jm.calibrators, jm.densities
X = np.array([0.5, 0.25, 0.7])
# Each with arguments that it accepts, and some that it refuses.
CLASSES = {
    jm.OnlineGrenander: ((0.5, 2.0), (2.0, 0.5)),
    jm.ExpertAggregation: ((experts(),), (experts(-1.0),)),
    jm.LatticeAggregation: ((6, 4, 0.25, 2.0), (0,)),
    jm.OnlineGradient: ((SGD, jm.experts.uniforms(EDGES)), (SGD, experts(-1.0))),
    jm.OnlineSpline: ((), None),
    jm.PredictiveRecursion: ((0.5,), (-1.0,)),
    jm.Mixture: (([c.power()],), ([],)),
    jm.FixedShare: ((experts(), 0.1), (experts(), 2.0)),
    jm.SleepingStart: ((experts(),), (experts(), -1.0)),
    jm.Rescaled: ((c.power(), -1.0, 1.0), (c.power(), 1.0, 0.0)),
    jm.Conditional: ((c.power(), 2), (c.power(), -1)),
    jm.Histogram: (([0, 0.5, 1], np.log([1.5, 0.5])), ([0, 0.9], [0])),
    jm.ChangePoint: ((d.Uniform(), d.Linear(), 1), (d.Uniform(), d.Linear(), -1)),
    d.Uniform: ((), None),
    d.Quadratic: ((), None),
    d.Linear: ((1.5,), (3.0,)),
    d.Beta: ((0.5,), (3.0,)),
    d.GaussianShift: ((1.0,), (-1.0,)),
    d.Mixture: (([d.Uniform(), d.Beta(0.5)],), ([],)),
    d.Rescaled: ((d.Linear(), 0.0, 2.0), (d.Linear(), 2.0, 0.0)),
}
ESTIMATORS = [kind for kind in CLASSES if issubclass(kind, jm.Estimator)]


def test_no_public_class_is_left_out():
    public = [getattr(home, name) for home in (jm, d, jm.theory) for name in home.__all__]
    apart = {jm.Estimator, d.Density, jm.Monitor, jm.ConformalStream, jm.DataWarning}
    apart |= {jm.theory.ExpertClass, jm.theory.Certificate}  # Python's own dataclass and tuple
    assert set(filter(inspect.isclass, public)) == set(CLASSES) | apart


def assert_holds_the_same(child, parent):
    ours = {name: vars(child)[name] for name in vars(parent)}
    jax.tree.map(np.testing.assert_array_equal, ours, vars(parent))


@pytest.mark.parametrize("kind", CLASSES)
def test_replace_calls_the_constructor(kind):
    good, bad = CLASSES[kind]
    made = kind(*good)
    jax.tree.map(np.testing.assert_allclose, dataclasses.replace(made), made)
    if bad is not None:
        with pytest.raises(ValueError, match=r"\w"):
            dataclasses.replace(
                made, **dict(zip(inspect.signature(kind).parameters, bad, strict=False))
            )


def test_replace_changes_one_setting_of_a_subclass():
    class Named(jm.PredictiveRecursion):
        tag: float = 0.0

    changed = dataclasses.replace(Named(0.5, tag=2.0), offset=3.0)
    assert (type(changed), changed.rate, changed.offset, changed.tag) == (Named, 0.5, 3.0, 2.0)


@pytest.mark.parametrize("base", CLASSES)
def test_a_subclass_is_made_and_checked_as_its_parent_is(base):
    class Plain(base):
        pass

    class Optional(base):
        extra: float = 1.0

    class Required(base):
        extra: float

    class Grandchild(Required):
        more: float = 3.0

        def __post_init__(self):
            getattr(super(), "__post_init__", lambda: None)()
            self.twice = 2 * self.extra

    @dataclasses.dataclass(frozen=True)
    class Decorated(base):
        extra: float = 1.0

    class Written(base):
        def __init__(self, *arguments, extra):
            super().__init__(*arguments)
            self.extra, self.label = extra, "kept"

    good, bad = CLASSES[base]
    assert_holds_the_same(Plain(*good), base(*good))
    assert Optional(*good).extra == 1
    for kind in (Optional, Required, Grandchild, Decorated, Written):
        child = kind(*good, extra=2.0)
        assert_holds_the_same(child, base(*good))
        assert jax.jit(lambda child: child.extra)(child) == 2
        assert kind.__name__ in repr(child)
        with pytest.raises(dataclasses.FrozenInstanceError):
            child.extra = 3.0
    assert jax.tree.map(lambda leaf: leaf, Written(*good, extra=2.0)).label == "kept"
    assert jax.jit(lambda child: child.twice + child.more)(Grandchild(*good, extra=2.0)) == 7
    with pytest.raises(TypeError, match="extra"):
        Required(*good)
    for make in (Plain, Optional, functools.partial(Written, extra=2.0)) if bad else ():
        with pytest.raises(ValueError, match=r"\w"):
            make(*bad)


def test_a_subclass_changes_a_default_and_takes_its_field_by_position():
    class Quick(jm.FixedShare):
        rate: float = 0.25

    class Named(jm.Histogram):
        weight: float

    assert (Quick(experts()).rate, Quick(experts(), 0.5).rate) == (0.25, 0.5)
    assert Named([0, 1], [0], 4.0).weight == 4


def wary(update):
    @functools.wraps(update)
    def wrapped(self, state, x):
        state, log_f = update(self, state, x)
        return state, log_f - 2

    return wrapped


@pytest.mark.parametrize("base", slow_but_for([jm.Mixture, jm.Rescaled], ESTIMATORS))
def test_overriding_update_alone_changes_every_way_of_scoring(base):
    class Wrapped(base):
        update = wary(base.update)

    class Patched(base):
        pass

    class Grandchild(Wrapped):
        def log_likelihoods(self, x):
            return super().log_likelihoods(x)

    Patched.update = wary(base.update)
    good, x = CLASSES[base][0], X - (base is jm.Rescaled) / 2
    expected = base(*good).log_likelihoods(x) - 2
    for child in (Wrapped(*good), Patched(*good), Grandchild(*good)):
        np.testing.assert_allclose(child.log_likelihoods(x), expected, 0, 1e-5)
    np.testing.assert_allclose(child.extend(child.init(3), x)[1], expected, 0, 1e-5)
    if base is not jm.Rescaled:
        np.testing.assert_allclose(jm.Mixture([child]).log_likelihoods(x), expected, 0, 1e-5)


def test_overriding_init_alone_gives_a_warm_start():
    class Warm(jm.OnlineGrenander):
        def init(self, capacity=None, dtype=None):
            return self.update(super().init(capacity + 1, dtype), 0.1)[0]

    expected = jm.OnlineGrenander().log_likelihoods([0.1, 0.6, 0.2])[1:]
    np.testing.assert_allclose(Warm().log_likelihoods([0.6, 0.2]), expected, 0, 1e-6)
    heights = [
        jnp.exp(jm.grenander(x, extend_tail=True).log_prob(0.05)) for x in ([0.1], [0.1, 0.6])
    ]
    found = jm.average_density(Warm(), [0.6, 0.2]).log_prob(0.05)
    assert np.exp(found) == pytest.approx(np.mean(heights), 1e-5)


def test_a_density_takes_its_formulas_from_a_mixin_and_calls_its_base():
    class Formulas:
        def log_prob(self, x):
            return jnp.log(2 - 2 * x)

        def cdf(self, x):
            return x * (2 - x)

    class Triangle(Formulas, d.Density):
        def quantile(self, u):
            return super().quantile(u)

    np.testing.assert_allclose(Triangle().log_prob([-1, 0.5]), [-np.inf, 0])
    np.testing.assert_allclose(Triangle().quantile([0.75, 2]), [0.5, np.nan], 1e-6)


class Loud(jm.Monitor):
    def __init__(self, *arguments, name="loud", **settings):
        super().__init__(*arguments, **settings)
        self.name = name


def test_a_monitor_s_subclass_is_saved_and_pickled(tmp_path):
    monitor = Loud(c.power(), name="first")
    monitor.update(0.01)
    monitor.save(tmp_path / "state")
    loaded, copied = Loud.load(tmp_path / "state"), pickle.loads(pickle.dumps(monitor))
    assert (type(loaded), type(copied), copied.name) == (Loud, Loud, "first")
    assert loaded.log_wealth == copied.log_wealth == pytest.approx(np.log(5), 1e-6)


@pytest.mark.slow
def test_a_conformal_stream_s_subclass_stays_one(key):
    class Stream(jm.ConformalStream):
        pass

    stream = Stream.init(key, 3).update(2.0)[0]
    restored = serialization.from_bytes(Stream.init(key, 3), serialization.to_bytes(stream))
    assert type(restored) is Stream
    assert restored.update(1.0)[1] == jm.conformal_p_values(key, [2.0, 1.0])[1]
