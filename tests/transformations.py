"""Each case under each transformation. This runs in a process of its own, with four devices."""

import functools
import os
import re
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmono as jm
from cases import CASES
from compiling import compile_quickly
from jaxmono.core.pytree import Carrier
from jaxmono.kernels import switch
from jaxmono.kernels.dispatch import runs_cpu_kernels
from jaxmono.runtime.devices import Devices
from jaxmono.studies import chunks
from jaxmono.studies.risk import RiskJob

SETTING = np.float32(0.4)
OBLONG = np.random.default_rng(0).beta(0.6, 1, (6, 4)).astype(np.float32)
SQUARE = OBLONG[:4]

# Compiling derivatives is most of the cost. So one case for each kind of loop gets every check,
# those that share a loop with one of them get one gradient, and mere combinations get none.
LOOPS = {
    "ea",
    "many experts",
    "grenander",
    "fixed share",
    "recursion",
    "gradient",
    "own",
    "isotonic",
    "cusum",
}
WHOLES = {"nested", "rescaled", "fit", "shiryaev-roberts", "mixture in steps"}
WHOLES |= {"weights", "average", "batch of densities", "shape", "support line"}


def start(kernels):
    os.environ["JAXMONO_KERNELS"] = kernels
    warnings.filterwarnings("error", "jaxmono is running its slower plain JAX code, .*CUDA")
    warnings.filterwarnings("ignore", "A derivative has reached OnlineGrenander")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    compile_quickly(True)


def mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))


def with_gradients(name, function):
    """The value by a call of its own, since a differentiated call takes the plain JAX version."""

    def loss(s, x):
        value = function(s, x)
        return jnp.sum(value * jnp.arange(1.0, 1 + value.shape[-1]))

    return lambda s, x: (function(s, x), None if name in WHOLES else jax.grad(loss, (0, 1))(s, x))


@functools.cache
def alone(name):
    """Values, and gradients in the setting and the data, from one stream at a time."""
    run = jax.jit(with_gradients(name, CASES[name].function))
    return jax.tree.map(lambda *rows: np.stack(rows), *(run(SETTING, row) for row in OBLONG))


def batched(name):
    function, takes_batch = CASES[name]
    return function if takes_batch else jax.vmap(function, (None, 0))


def on_a_mesh(name, function, x):
    """A derivative that a mesh cannot take fails as it is traced, so only a few are run."""
    if name in ("recursion", "isotonic", "own", "many experts"):
        return jax.jit(with_gradients(name, function))(SETTING, x)
    if name in LOOPS:
        jax.eval_shape(with_gradients(name, function), SETTING, x)
    return jax.jit(function)(SETTING, x), None


def assert_close(found, expected):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-5)


def assert_as_alone(name, values, gradients=None):
    expected, derivatives = jax.tree.map(lambda a: a[: len(values)], alone(name))
    assert_close(values, expected)
    if gradients is not None:
        assert_close(gradients[0], derivatives[0].sum())
        assert_close(gradients[1], derivatives[1])


def on_one_device(name):
    """The derivative of an oblong batch, and a batch of derivatives with settings of their own."""
    assert_as_alone(name, *jax.jit(with_gradients(name, batched(name)))(SETTING, OBLONG))

    def derivative(s, x):
        derivatives = jax.jvp(CASES[name].function, (s, x), (jnp.ones_like(s), x))[1]
        return derivatives @ jnp.arange(1.0, 1 + derivatives.size)

    if name in LOOPS:
        by_setting, by_data = alone(name)[1]
        derivatives = jax.jit(jax.vmap(derivative))(np.full(len(OBLONG), SETTING), OBLONG)
        assert_close(derivatives, by_setting + (by_data * OBLONG).sum(axis=1))


def on_an_explicit_mesh(name):
    with jax.set_mesh(mesh()):
        x = jax.device_put(SQUARE, P("a"))
        values, gradients = on_a_mesh(name, batched(name), x)
    assert jax.typeof(values).sharding.spec[0] == "a"
    assert_as_alone(name, values, gradients)


def under_shard_map(name):
    with jax.set_mesh(mesh()):
        sharded = jax.shard_map(batched(name), in_specs=(P(), P("a")), out_specs=P("a"))
        x = jax.device_put(SQUARE, P("a"))
        assert_as_alone(name, *on_a_mesh(name, sharded, x))


def on_an_automatic_mesh(name):
    x = jax.device_put(SQUARE, NamedSharding(mesh(AxisType.Auto), P(("a", "b"))))
    compiled = jax.jit(batched(name)).lower(SETTING, x).compile()
    assert "all-gather" not in compiled.as_text()
    assert_as_alone(name, compiled(SETTING, x))


def exported(name):
    platforms = ["cpu", "cuda"] if name in ("ea", "isotonic", "cusum") else ["cpu"]
    program = jax.export.export(jax.jit(batched(name)), platforms=platforms)(SETTING, SQUARE)
    assert not any(word in program.mlir_module() for word in ("callback", "@jaxmono"))
    assert_as_alone(name, jax.export.deserialize(program.serialize()).call(SETTING, SQUARE))


def outside_jit(name):
    """With the mesh set and with only the data on it, and with time split too."""
    x = jax.device_put(SQUARE, NamedSharding(mesh(), P("a", "b")))
    assert_as_alone(name, batched(name)(SETTING, x))
    with jax.set_mesh(mesh()):
        assert_as_alone(name, batched(name)(SETTING, x))


def settings_by_streams(name):
    """A sweep on one axis of the mesh and streams on the other, with no operand on both."""
    function = jax.jit(jax.vmap(batched(name), (0, None)))
    settings = np.float32([SETTING, 0.2, 0.7, SETTING])
    pairs = (settings, P("b")), (SQUARE, P("a"))
    placed = [jax.device_put(array, NamedSharding(mesh(), spec)) for array, spec in pairs]
    text = function.lower(*placed).compile().as_text()
    assert "all-gather" not in text
    assert ('"jaxmono"' in text) == runs_cpu_kernels()
    assert ("jaxmono_cuda" in text) == switch.emulates_cuda()
    assert_as_alone(name, np.asarray(function(*placed))[3])
    assert_close(function(*placed), function(settings, SQUARE))


def in_cuda(name):
    """Values alone, since a derivative runs no kernel. They are held to those of plain JAX."""
    function = batched(name)
    expected = switch.lowered_without_kernels(function, SETTING, SQUARE).compile()(SETTING, SQUARE)
    in_scan = jax.jit(lambda s, x: jax.lax.map(lambda row: CASES[name].function(s, row), x))
    assert_close(in_scan(SETTING, SQUARE), expected)
    with jax.set_mesh(mesh()):
        sharded = jax.shard_map(function, in_specs=(P(), P("a")), out_specs=P("a"))
        for each in (function, sharded):
            assert_close(jax.jit(each)(SETTING, jax.device_put(SQUARE, P("a"))), expected)
    x = jax.device_put(SQUARE, NamedSharding(mesh(AxisType.Auto), P(("a", "b"))))
    compiled = jax.jit(function).lower(SETTING, x).compile()
    assert "jaxmono_cuda" in compiled.as_text()
    assert "all-gather" not in compiled.as_text()
    assert_close(compiled(SETTING, x), expected)


def studies_on_meshes():
    def run(**options):
        fixed = {"power": jm.calibrators.power(0.8)}
        truth = jm.densities.four_steps()
        return jm.simulate(jax.random.key(0), truth, fixed, 40, 3, **options).risk["power"]

    expected = run(mesh=jax.sharding.Mesh(np.array(jax.devices()[2:3]), ("a",)))
    np.testing.assert_allclose(run(mesh=mesh()), expected, atol=1e-6)
    with jax.set_mesh(mesh()):
        np.testing.assert_allclose(run(), expected, atol=1e-6)


def traffic_of_a_chunk():
    """What the devices exchange is the same for a chunk of any size."""
    job = RiskJob((5, 40), Carrier(jm.densities.Linear()), (jm.calibrators.power(),), None, False)
    arguments, exchanged = (job, jax.random.key(0), np.uint32([0, 9])), []
    for size in (2, 4096):
        text = chunks.step.lower(*arguments, size, Devices.of(None)).compile().as_text()
        exchanged.append(sorted(re.findall(r"= (.*) (all-\w+|collective-\w+)\(", text)))
    assert exchanged[0] == exchanged[1]
    assert {kind for _, kind in exchanged[0]} == {"all-reduce"}


def monitor_beside_other_devices():
    """The last device stands for an accelerator: it is the default, and holds the calibrator."""
    host, *_, other = jax.devices()
    with jax.default_device(other), jax.set_mesh(mesh()):
        calibrator = jax.device_put(jm.calibrators.power(np.float32(0.5)), other)
        for kind, values in (("p-values", 0.01), ("scores", np.arange(65))):
            monitor = jm.Monitor(calibrator, kind=kind)
            monitor.update(values)
            (bettor,) = monitor._engine.bettors
            states = jax.tree.leaves((bettor.states, bettor._calibrator))
            assert {device for leaf in states for device in leaf.devices()} == {host}
            assert monitor.log_wealth > 1.6


def checks_where_the_data_lie():
    """A batch on several devices stands for one on a card: NumPy must copy either to read it."""
    rng, shape, power = np.random.default_rng(0), (256, 1100), jm.calibrators.power()
    place = functools.partial(jax.device_put, device=NamedSharding(mesh(AxisType.Auto), P("a")))
    p, z = place(rng.random(shape, np.float32)), place(rng.normal(size=shape).astype(np.float32))
    coins, copied, kind = place(rng.integers(0, 2, shape, np.int32)), [], type(p)
    calls = [
        lambda p: jm.sequential_test(power, p),
        lambda p: jm.pit_test(power, p),
        lambda p: jm.cusum(power, p),
        lambda p: jm.Rescaled(power, 0.0, 2.0).log_likelihoods(p),
        lambda p: jm.conformal_p_values(jax.random.key(0), p),
        lambda p: jm.grenander(p, weights=1 - p),
        lambda p: jm.grenander(jnp.floor(9 * p), support=(0, np.inf), resolution=1),
        lambda p: jm.grenander(p, observed=coins),
        lambda p: jm.isotonic_regression(z, 1 - p, x=p),
        lambda p: jm.two_sample_test(p, coins),
        lambda p: jm.paired_test(p - 0.5),
        lambda p: jm.empirical_null(z + p),
        lambda p: jm.confidence_band(p, [0.5]),
        jm.local_fdr,
    ]
    value = kind._value
    with (
        mock.patch.object(kind, "_value", property(lambda a: copied.append(a) or value.fget(a))),
        mock.patch("jaxmono.data_checks.coins._MOST_VALUES", 2**14),
    ):
        for call in calls:
            call(p)
            assert max(array.size for array in copied) < p.size / 4, calls.index(call)
            copied.clear()
            # A failure of pytest's own kind would end this process with no word to the test.
            spoilt = p.at[200, 7].set(np.nan)
            np.testing.assert_raises_regex(ValueError, r"\[200, 7\] is nan", call, spoilt)
            assert max(array.size for array in copied) == p.size  # to name the bad value
            copied.clear()
    with warnings.catch_warnings(action="error", category=jm.DataWarning):
        zero = p.at[200, 7].set(0)
        np.testing.assert_raises_regex(jm.DataWarning, r"In stream \[200\]", calls[0], zero)
