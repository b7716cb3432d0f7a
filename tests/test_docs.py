"""The manual's code runs, its reference is whole, and the layout is as it says."""

import ast
import inspect
import re
import shlex
import sys
import tomllib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pytest

import jaxmono as jm
from jaxmono.cli import main
from marks import Optional, slow_but_for

pyplot = Optional("matplotlib.pyplot")

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jm, jm.calibrators, jm.densities, jm.experts, jm.theory)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.M | re.S)


# For each page with Python: something that its text says of the names that its code leaves.
CLAIMS = {
    "README": "test.rejected and study.risk['EA'].final.mean < study.risk['OG'].final.mean",
    "estimators": "informed.log_wealth[-1] > without.log_wealth[-1] + 5",
    "tutorial": "test.rejected and gap.mean[0, -1] > 0 > gap.mean[-1, -1]",
    "fitting": "test.rejected and test.where[0] < 0.05",
    "your-code": "jnp.allclose(scores, og.log_likelihoods(x), atol=1e-5)",
    "sequential": "monitor.n == 600 and found.kinds[0] == test.kind == 'spread'",
    "experiments": "test.rejected and paired.rejected and test.win_interval[0] < 0.53",
    "discoveries": "found[900:].sum() > 9 * found[:900].sum() and abs(null.scale - 1.2) < 0.05",
    "studies": "swept.risk['OG'].mean.shape[:2] == (3, 2)",
    "theory": "net.size == 3_078_761_062_409",
}


@pytest.mark.parametrize(
    "page", slow_but_for(["README"], sorted(page for page in PAGES if blocks(page, "python")))
)
def test_python(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    pyplot.close("all")
    assert eval(CLAIMS[page], names)


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(p for p in PAGES if "jaxmono " in "".join(blocks(p, "sh"))))
def test_commands(page, tmp_path, monkeypatch, rng):
    """Those on a file are run. Studies, pipes and clusters only have their flags checked."""
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    p, days = rng.random(99), rng.geometric(0.02, 99)
    for name, header in [("p_values", "p"), ("today", "p"), ("readings", "response")]:
        np.savetxt(f"{name}.csv", p, header=header, comments="")
    np.savetxt("waits.csv", days, header="days", comments="")
    rows = "".join(
        f"{'old' if a < 0.5 else 'new'},{b},{a},{b / 99}\n" for a, b in zip(p, days, strict=True)
    )
    for name in ("trial.csv", "scores.csv"):
        Path(name).write_text(f"arm,spend,old,new\n{rows}")
    text = "".join(blocks(page, "sh")).replace("$id", "0")
    for line in re.findall(r"(?:^|\| |  )jaxmono ([^#&\n]*)", text, re.M):
        words = shlex.split(line)
        if words[0] in ("fit", "compare", "monitor") and words[1] != "-":
            assert main.main(words) == 0
        elif words != ["--version"]:
            assert main._parser().parse_args(words).run


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_arguments_results_and_an_example(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    assert ">>>" in text
    assert inspect.isclass(thing) or "Returns:" in text
    never_called = jm.ConformalStream, jm.DataWarning, jm.theory.Certificate
    if thing not in never_called:
        for parameter in inspect.signature(thing).parameters:
            assert re.search(rf"^    \**{parameter}: ", text, re.M), parameter


def test_the_reference_has_every_public_name():
    text = "".join(path.read_text() for path in ROOT.glob("docs/reference/*.md"))
    listed = set(re.findall(r"^::: (\S+)", text, re.M))
    assert set(PUBLIC) - listed == {"jaxmono.densities.Histogram"}  # which is jaxmono.Histogram


def test_objects_print_in_a_line(key):
    universal, x = jm.calibrators.universal(), np.linspace(0.01, 1, 500)
    assert repr(jm.OnlineGrenander(0.5)) == "OnlineGrenander(lower=0.5, upper=inf)"
    assert repr(jm.experts.geometric()).endswith("log_heights=float32[1230, 5])")
    things = [universal, universal.init(500), jm.calibrators.adaptive(), jm.OnlineGradient()]
    things += [
        jm.LatticeAggregation(),
        jm.calibrators.changepoint(),
        jm.ConformalStream.init(key, 99),
    ]
    things += [jm.sequential_test(jm.calibrators.power(), np.cos(99 * x) ** 2), jm.local_fdr(x)]
    things += [jm.densities.from_function(lambda x: 2 - x), jax.tree.map(np.shape, universal)]
    for text in map(repr, things):
        assert len(text) < 250
        assert "\n" not in text


def imports():
    """Each file of the library with each name that it imports, split at the dots."""
    for path in (ROOT / "jaxmono").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0)
                for alias in node.names:
                    dotted = f"{getattr(node, 'module', '')}.{alias.name}."
                    yield path, dotted.lstrip(".").split(".")


def test_imports_go_down_the_diagram():
    rows = re.findall(r"^│(.*)│", (ROOT / "CONTRIBUTING.md").read_text(), re.M)
    depths = {part: depth for depth, row in enumerate(rows, 1) for part in row.split()}
    depths["__main__"] = 0
    for path, names in imports():
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if names[0] == "jaxmono" and names[1] != own:
            assert depths.get(names[1], depths["__init__"]) > depths[own], (path, names)


def test_every_imported_package_is_declared():
    """One that came only with JAX would vanish when a release of JAX stopped needing it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *extras["plot"], *extras["files"], *extras["xarray"]]
    declared = {re.match(r"[\w-]+", need)[0].replace("-", "_") for need in needs}
    imported = {names[0] for _, names in imports()}
    # flax is told of a class if it is installed, and nothing needs it.
    assert imported - declared - sys.stdlib_module_names == {"jaxmono", "flax"}


def test_the_citation_has_this_version():
    assert f"\nversion: {jm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("name", PUBLIC)
def test_no_public_function_returns_any(name):
    thing = PUBLIC[name]
    members = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
    for function in [thing, *(method for own, method in members if not own.startswith("_"))]:
        assert getattr(function, "__annotations__", {}).get("return") is not Any, function
