"""Modules that have moved since a release. Its pickles and its manual name them as they were."""

import sys
import types

_NEW_NAMES = {
    "estimators.guarded": "estimators.builtin",
    "isotonic.empirical_null": "fdr.empirical_null",
    "isotonic.local_fdr": "fdr.local_fdr",
    "isotonic.support_line": "fdr.support_line",
    "kernels.spline": "kernels.plain.spline",
    "live.changes": "sequential.changes",
    "live.history": "sequential.sorted_scores",
    "live.monitor": "monitor.monitor",
    "safeguards.doubt": "data_checks.issues",
    "sequential.fixed": "calibrators.fixed_bets",
    "sequential.power_martingale": "calibrators.power_mixture",
    "shape.band": "offline.band",
    "shape.monotonicity": "offline.monotonicity",
    "studies.statistics": "studies.results.monte_carlo",
    "studies.study": "studies.results.base",
    "studies.swept": "studies.results.sweep",
}


def keep_old_names() -> None:
    """Call this once the library has been imported."""
    for old, new in _NEW_NAMES.items():
        folder, name = old.split(".")
        package = sys.modules.setdefault(f"jaxmono.{folder}", types.ModuleType(f"jaxmono.{folder}"))
        sys.modules[f"jaxmono.{old}"] = sys.modules[f"jaxmono.{new}"]
        setattr(package, name, sys.modules[f"jaxmono.{new}"])
        setattr(sys.modules["jaxmono"], folder, package)
