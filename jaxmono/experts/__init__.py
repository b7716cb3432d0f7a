"""Expert classes: histograms with a leading axis, one row an expert."""

from jaxmono.experts.classes import (
    concatenate,
    from_density,
    geometric,
    log_grid,
    log_spaced,
    uniforms,
)

__all__ = ["concatenate", "from_density", "geometric", "log_grid", "log_spaced", "uniforms"]
