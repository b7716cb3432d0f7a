"""Modules that have moved since a release. Its pickles still name them as they were."""

import sys

_NEW_NAMES = {
    "kernels.spline": "kernels.plain.spline",
    "live.history": "live.sorted_scores",
    "studies.statistics": "studies.results.monte_carlo",
    "studies.study": "studies.results.base",
    "studies.swept": "studies.results.sweep",
}


def keep_old_names() -> None:
    """Call this once the library has been imported."""
    for old, new in _NEW_NAMES.items():
        sys.modules[f"jaxmono.{old}"] = sys.modules[f"jaxmono.{new}"]
