"""What a release is held to. Run under that release, this writes its fixtures to a folder.

python tests/pinned.py tests/releases/2

Entries are only ever added here, and each release is held to those that it wrote.
"""

import argparse
import contextlib
import gzip
import inspect
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax

import jaxmono as jm
from jaxmono.cli import main

c, d = jm.calibrators, jm.densities
P_VALUES = np.round(np.random.default_rng(1).beta(0.6, 1, 48), 3)
SCORES = np.round(np.random.default_rng(2).normal(np.arange(48) > 20), 1)
Z_SCORES = np.random.default_rng(3).normal(0.1, 1.2, 400)
COINS = np.random.default_rng(4).random(48) < 0.5
SAVED_AFTER = 30  # values that each saved monitor had seen
_ADAM = optax.adam(0.1)


def _experts():
    return jm.experts.geometric(cuts=[0.2, 0.5], cut_counts=[1, 2], ratios=[0.8, 0.4])


# One calibrator for each kind of state.
STATES = {
    "grenander": lambda: jm.OnlineGrenander(0.1, 6.0),
    "aggregation": lambda: jm.ExpertAggregation(_experts()),
    "lattice": lambda: jm.LatticeAggregation(4, 3, 0.0, 3.0),
    "recursion": lambda: jm.PredictiveRecursion(components=_experts()),
    "gradient": lambda: jm.OnlineGradient(_ADAM, _experts()),
    "mixture": lambda: jm.Mixture([c.power(0.4), c.mixture_power(), c.fixed(d.Linear())]),
    "mixture_of_experts": lambda: jm.Mixture(_experts()),
    "fixed_share": lambda: jm.FixedShare([c.step(), jm.OnlineGrenander()], 0.05),
    "fixed_share_of_experts": lambda: jm.FixedShare(_experts(), 0.05),
    "sleeping": lambda: jm.SleepingStart([c.power(0.5), c.step()], 1.0, 4.0),
    "power_martingale": c.power_martingale,
    "rescaled": lambda: jm.Rescaled(jm.ExpertAggregation(_experts()), 0.0, 1.0),
    "spline": jm.OnlineSpline,
    "universal": c.universal,
    "tabulated": lambda: c.fixed(d.from_function(lambda x: 2 - x)),
    "moved": lambda: c.fixed(d.Rescaled(d.Linear(1.5), 0.0, 1.0)),
    "fit": lambda: c.fixed(jm.grenander([0.1, 0.3, 1.0], support=(0, np.inf))),
}
# Settings of monitors other than a calibrator.
KINDS = {
    "scores": {"kind": "scores", "seed": 5},
    "scores_by_default": {"kind": "scores", "direction": "larger"},
    "pit": {"calibrator": c.power(0.6), "kind": "pit", "lag": 2},
    "lagged": {"calibrator": jm.OnlineGrenander(), "alpha": 0.3, "lag": 3},
    "scores_any": {"kind": "scores", "direction": "any", "run_length": 20},
}
MONITORS = [*STATES, *KINDS]
# An optax optimiser holds closures, which cannot be pickled.
PICKLED = [name for name in MONITORS if name != "gradient"]
# The flags with which the command began each `--state` file.
COMMANDS = {
    "plain": "--column p",
    "rounded": "--column p --resolution 0.001 --calibrator og --alpha 0.2",
    "logs": "--column log --kind neglog10 --calibrator gradient",
    "pit": "--column p --kind pit --lag 2 --resolution 0.001 --calibrator power",
    "changes": "--column score --run-length 20",
    "seeded": "--column score --run-length 20 --direction larger --seed 3",
}
NAMED = {
    "universal": c.universal,
    "adaptive": c.adaptive,
    "adaptive_fixed": lambda: c.adaptive(fixed_size=True),
    "changepoint": c.changepoint,
    "power": c.power,
    "mixture_power": c.mixture_power,
    "power_martingale": c.power_martingale,
    "step": c.step,
}
TRUTHS = {
    "uniform": d.Uniform,
    "linear": d.Linear,
    "quadratic": d.Quadratic,
    "steps": d.four_steps,
    "beta": lambda: d.Beta(0.3),
    "shift": d.GaussianShift,
    "mixture": lambda: d.Mixture([d.Uniform(), d.GaussianShift(3.0)], [0.9, 0.1]),
    "change": lambda: jm.ChangePoint(d.Linear(1.5), d.Linear(1.25), 4),
    "rescaled": lambda: d.Rescaled(d.Beta(0.5), -1.0, 0.5, reflect=True),
    "fit": lambda: jm.grenander([0.1, 0.3, 1.5], support=(0, np.inf)),
    "formula": lambda: d.from_function(lambda x: 2 - x),
}


def monitor(name):
    with jax.enable_x64(True):
        return jm.Monitor(**KINDS[name]) if name in KINDS else jm.Monitor(STATES[name]())


def stream(name):
    """The values that a monitor is to see."""
    return SCORES if name.startswith("scores") else P_VALUES


def command(flags, rows, state):
    """What `jaxmono monitor` prints as JSON for some rows of a dated table."""
    days = np.datetime64("2024-01-01") + np.arange(len(SCORES)).astype("m8[D]")
    logs, scores = np.round(-np.log10(P_VALUES + 1e-4), 4), SCORES + 2 * (days > days[36])
    columns = days, P_VALUES, logs, np.round(scores, 1)
    lines = [",".join(map(str, row)) for row in zip(*columns, strict=True)][rows]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        table = Path(folder) / "table.csv"
        table.write_text("\n".join(["day,p,log,score", *lines, ""]))
        assert main.main(["monitor", str(table), "--json", "--state", str(state), *flags]) == 0
    return json.loads(out.getvalue())


def resumed_command(name, state):
    """The rest of the table and ten rows that it has seen, with the settings left to the state."""
    report = command(COMMANDS[name].split()[:2], slice(SAVED_AFTER - 10, None), state)
    return {key: value for key, value in report.items() if key != "warnings"}


def risk_study(replications, checkpoint=None):
    estimators = {"OG": jm.OnlineGrenander(0.5, 2.0), "EA": jm.ExpertAggregation(_experts())}
    options = {"regret": True, "chunk_size": 8, "checkpoint": checkpoint, "times": [1, 5, 20]}
    return jm.simulate(jax.random.key(3), d.Quadratic(), estimators, 40, replications, **options)


def power_study(replications, checkpoint=None):
    source = jm.ChangePoint(d.Uniform(), d.Beta(0.2), 15)
    options = {"scores": "either", "chunk_size": 8, "checkpoint": checkpoint, "times": [10, 30]}
    calibrators = {"default": c.changepoint()}
    return jm.simulate_tests(jax.random.key(4), source, calibrators, 60, replications, **options)


def _statistics(shift):
    def replicate(key):
        x = shift + jax.random.normal(key, (3,))
        return {"mean": x.mean(), "first": x[0], "x": x}

    return replicate


def statistics_study(replications, checkpoint=None):
    options = {"keep": True, "chunk_size": 8, "checkpoint": checkpoint}
    return jm.monte_carlo(jax.random.key(5), _statistics(1.0), replications, **options)


def _own_source(key, shape):
    return jax.random.uniform(key, shape) ** 2


def own_study(replications, checkpoint=None):
    options = {"chunk_size": 8, "checkpoint": checkpoint, "times": [5]}
    calibrators = {"bold": c.power(0.5), "wary": c.power(0.8)}
    return jm.simulate_tests(
        jax.random.key(6), _own_source, calibrators, 9, replications, **options
    )


def swept_study(replications, checkpoint=None):
    def design(shift):
        return d.Rescaled(d.GaussianShift(shift), 0.0, 1.0), {"power": c.power(0.5)}

    options = {"n": 9, "replications": replications, "chunk_size": 8, "checkpoint": checkpoint}
    return jm.sweep(jm.simulate, jax.random.key(7), design, {"shift": [0.5, 1.5]}, **options)


def comparisons():
    return {
        "two arms": jm.two_sample_test(SCORES, COINS),
        "uneven arms": jm.two_sample_test(SCORES, COINS, share=0.4, direction="larger"),
        "pairs": jm.paired_test(SCORES),
    }


def answers():
    """Numbers that must not move, in the precision that JAX is set to."""
    key, p = jax.random.key(7), P_VALUES.astype(jax.numpy.result_type(float))
    found = {name: make().log_likelihoods(p) for name, make in NAMED.items()}
    found |= {f"draws {name}": make().sample(key, (9,)) for name, make in TRUTHS.items()}
    found["conformal"] = jm.conformal_p_values(key, SCORES)
    found["conformal batch"] = jm.conformal_p_values(key, SCORES.reshape(2, 3, 8), "smaller")
    found["isotonic"] = jm.isotonic_regression(SCORES, p + 0.1)
    found["grenander"] = jm.grenander(p, 0.5, 3.0).log_prob(p)
    found["cusum"] = jm.cusum(c.power(0.5), p).log_statistic
    found["shiryaev_roberts"] = jm.shiryaev_roberts(c.power(0.5), p).log_statistic
    found["lagged"] = jm.sequential_test(c.power(0.5), p, lag=3).log_wealth
    found["pit"] = jm.pit_test(c.power(0.5), p).log_wealth
    found["diagnosis"] = jm.pit_diagnosis(c.power(0.5), p, lag=2)
    found["discoveries"] = jm.discoveries(jm.sequential_test(c.power(0.5), p.reshape(8, 6)), 0.9)
    found["local_fdr"] = jm.local_fdr(p)[:2]
    found["changes"] = jm.changes(key, SCORES, 20)
    found["band"] = jm.confidence_band(p, [0.3, 0.6], 0.5)
    found["shape"] = jm.monotonicity_test(1 - p).p_value
    found["support_line"] = jm.support_line(p, 0.3)
    found["any"] = jm.conformal_test(key, c.power(0.5), SCORES, direction="any").log_wealth
    for name, test in comparisons().items():
        found[name] = [*test.log_wealth, test.win_share, *test.win_interval]
    found["smoothed"] = jm.grenander(p).smoothed().log_prob(p)
    found["null"] = jm.empirical_null(Z_SCORES)[:3]
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


def _parameters(function):
    def default(value):
        plain = value is None or isinstance(value, int | float | str | tuple)
        return repr(value) if plain else "required" if value is inspect.Parameter.empty else "any"

    listed = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, default(one.default)] for one in listed]


def _members(owner):
    """Public methods with their parameters, and public attributes with None."""
    fields = [name for kind in owner.__mro__ for name in inspect.get_annotations(kind)]
    names = [name for name in {*dir(owner), *fields} if not name.startswith("_")]
    values = {name: getattr(owner, name, None) for name in sorted(names)}
    ours = (inspect.isfunction, inspect.ismethod)
    return {k: _parameters(v) if any(test(v) for test in ours) else None for k, v in values.items()}


def interface():
    """Every public name with its parameters, and every command with its flags."""
    names = {}
    for module in (jm, jm.calibrators, jm.densities, jm.experts, jm.theory):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_warning = inspect.isclass(value) and issubclass(value, Warning)
            names[path] = _parameters(value) if callable(value) and not is_warning else None
            if inspect.isclass(value):
                names |= {f"{path}.{member}": kind for member, kind in _members(value).items()}
    one = jm.sequential_test(c.power(), [0.5]), jm.cusum(c.power(), [0.5]), jm.local_fdr([0.5])
    tiny = jax.random.key(0), d.Uniform(), {"power": c.power()}, 1, 1
    fits = jm.grenander([2.0], support=(0, 3)), jm.confidence_band([0.5], [0.5])
    studies = jm.simulate(*tiny), jm.simulate_tests(*tiny), statistics_study(1), swept_study(1)
    fits += fits[0].smoothed(), jm.grenander([0.2, 0.5], observed=[True, False])
    one += jm.paired_test([1.0]), jm.empirical_null(Z_SCORES)
    for result in (*one, *fits, jm.monotonicity_test([0.5]), *studies):
        members = _members(type(result)).items()
        names |= {f"{type(result).__name__}.{member}": kind for member, kind in members}
    commands = next(a for a in main._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        flags = (flag for action in parser._actions for flag in action.option_strings)
        names |= dict.fromkeys(f"jaxmono {command} {flag}" for flag in flags)
    return names


def _write_json(path, entries):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write(folder):
    numbers = {}
    for name in MONITORS:
        watcher, values = monitor(name), stream(name)
        watcher.update(values[:SAVED_AFTER])
        watcher.save(folder / f"monitor_{name}.npz")
        if name in PICKLED:
            (folder / f"monitor_{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(watcher)))
        watcher.update(values[SAVED_AFTER:])
        numbers[f"monitor {name}"] = [watcher.log_wealth, watcher.p_value, watcher.stopping_time]
    for name, flags in COMMANDS.items():
        state = folder / f"command_{name}.npz"
        command(flags.split(), slice(SAVED_AFTER), state)
        begun = state.read_bytes()
        numbers[f"command {name}"] = resumed_command(name, state)
        state.write_bytes(begun)
    for study in (risk_study, power_study, statistics_study, own_study, swept_study):
        saved = study(12, folder / f"{study.__name__}.npz")
        (folder / f"{study.__name__}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(saved)))
        numbers[study.__name__] = study(20).table()["mean"].tolist()
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            numbers |= {f"{precision} {name}": values for name, values in answers().items()}
    _write_json(folder / "answers.json", numbers)
    _write_json(folder / "interface.json", interface())


if __name__ == "__main__":
    write(Path(sys.argv[1]))
