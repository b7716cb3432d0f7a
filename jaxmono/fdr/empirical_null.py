"""The null distribution of z-scores, fitted to those in the middle, which are nearly all null."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtr

from jaxmono.core import checks, lengths, plots
from jaxmono.core.containers import along_time, warn_if_blurred
from jaxmono.core.extras import WithExtras
from jaxmono.core.numerics import (
    Values,
    as_float,
    at_least_tiny,
    is_concrete,
    is_readable,
    within_reach,
)
from jaxmono.core.printing import described
from jaxmono.data_checks import nulls
from jaxmono.kernels.plain.running import running_sum
from jaxmono.kernels.plain.sorting import sort_signed
from jaxmono.runtime.sharding import compiled, over_streams, repeat, streams

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_NEWTON_STEPS = 10
_NORMAL_QUARTILES = 1.3489795  # the distance between them, in standard deviations
_FEWEST = 10
_HEAP = 3  # equal scores, which show that the scores were rounded


class _Fit(NamedTuple):
    centre: Array  # [...]: the null scores' mean
    scale: Array  # [...]: their standard deviation
    share: Array  # [...]: their share of all the scores, at most 1
    p_values: Array  # [..., n]: two-sided, under that null


class EmpiricalNull(WithExtras, _Fit):
    """A normal null that was fitted to a table of z-scores, or one for each of a batch."""

    _z: Array  # [..., n]
    _arrays = ("_z",)

    def __repr__(self) -> str:
        return described(self, self._asdict())

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the null over a histogram of the scores. This needs the `plot` extra.

        Args:
            ax: the matplotlib axes to draw on. The default is those of a new figure.
            **style: options for the fitted null's line, such as `label` or `color`.

        Returns:
            The axes.
        """
        ax, tables = plots.axes(ax), np.asarray(self._z, float).reshape(-1, self._z.shape[-1])
        for z, centre, scale, share in zip(tables, *map(np.ravel, self[:3]), strict=True):
            low, high = max(z.min(), centre - 8 * scale), min(z.max(), centre + 8 * scale)
            edges = np.linspace(low, high, min(4 + int(z.size**0.5), 100))
            x = np.linspace(low, high, 400)
            heights = np.histogram(z, edges)[0] / z.size / np.diff(edges)
            ax.stairs(heights, edges, fill=True, color="grey", alpha=0.3)
            curve = share * _normal_density((x - centre) / scale) / scale
            ax.plot(x, curve, **{"label": "fitted null"} | style)
        ax.plot(x, _normal_density(x), ":", color="black", label="standard normal")
        return plots.labelled(ax, "z-score", "density")


def _normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _cut_normal(moments: Array, reach: Array) -> tuple[Array, Array]:
    """The normal that has these first two moments [2] once it is cut to [-1, 1], or NaN.

    It is the likeliest one. Its log-density is a x + b x², in which the likelihood is concave.
    """
    powers = jnp.asarray(np.stack([_NODES, _NODES**2]), moments.dtype)

    def excess_and_spread(terms: Array) -> tuple[Array, Array]:
        logs = (terms[:, None] * powers).sum(axis=0) + np.log(_WEIGHTS).astype(terms.dtype)
        means = (powers * (chances := jax.nn.softmax(logs))[None]).sum(axis=1)
        centred = powers - means[:, None]
        return moments - means, (centred[None] * centred[:, None] * chances[None, None]).sum(axis=2)

    def newton_step(terms: Array) -> Array:
        (first, second), ((p, q), (_, r)) = excess_and_spread(terms)
        return terms + jnp.stack([r * first - q * second, p * second - q * first]) / (p * r - q * q)

    a, b = terms = repeat(_NEWTON_STEPS, newton_step, jnp.stack([0 * reach, -(reach**2) / 2]))
    is_found = (b < 0) & (abs(excess_and_spread(terms)[0]) < 1e-4).all()
    variance = jnp.where(is_found, -0.5 / b, jnp.nan)
    return a * variance, jnp.sqrt(variance)


def _upper_edge(z: Array, edge: Array) -> tuple[Array, Array]:
    """A window's edge, and the step to which the scores there were rounded, or 0.

    Beside a heap of rounded scores, the edge moves to where their step ends.
    """
    last, beyond = z.max(where=z <= edge, initial=-jnp.inf), z.min(where=z > edge, initial=jnp.inf)
    are_heaps = ((z == last).sum() >= _HEAP) & ((z == beyond).sum() >= _HEAP)
    last, beyond = jnp.where(
        are_heaps & jnp.isfinite(beyond - last), jnp.stack([last, beyond]), edge
    )
    return (last + beyond) / 2, beyond - last


def _spare_zeros(z: Array, n: Array) -> Array:
    """[n]: the zeros beyond the count of their commoner neighbour, if clearly too many."""
    neighbours = z.max(where=z < 0, initial=-jnp.inf), z.min(where=z > 0, initial=jnp.inf)
    usual = jnp.maximum(*(((z == one) & jnp.isfinite(z)).sum() for one in neighbours)).astype(
        z.dtype
    )
    zeros = running_sum((z == 0).astype(z.dtype))
    are_too_many = zeros[-1] - usual > jnp.maximum(3 * jnp.sqrt(zeros[-1] + usual), usual / 10)
    # Scores that were rounded coarsely have a peak at 0 of their own.
    return (z == 0) & (zeros > usual) & are_too_many & (usual < nulls.MOST_TIED * n)


def _one_table(scores: Array, length: Array | None) -> tuple[_Fit, nulls.Window]:
    """Padding is infinite, and so lies outside every window. Spare zeros become padding."""
    is_spare = _spare_zeros(scores, n := lengths.size(scores, length))
    z, n = jnp.where(is_spare, jnp.inf, scores), n - (spare := is_spare.sum().astype(n.dtype))
    places = (n - 1) * jnp.array([0.25, 0.5, 0.75], z.dtype)
    ordered, index = sort_signed(jnp.nan_to_num(z)), places.astype(jnp.int32)
    low, centre, high = ordered[index] + places % 1 * (ordered[index + 1] - ordered[index])
    scale = (high - low) / _NORMAL_QUARTILES
    # A window reaches so many scales from the centre. This is Efron's rule.
    reach = jnp.maximum(4.3 * jnp.exp(-0.26 * jnp.log10(n)), 1)
    for _ in range(2):
        (low, below), (high, above) = (
            _upper_edge(s * z, s * centre + reach * scale) for s in (-1, 1)
        )
        low, step = -low, jnp.minimum(below, above)
        inside, middle, half = (z >= low) & (z <= high), (low + high) / 2, (high - low) / 2
        x, count = (jnp.where(inside, z, middle) - middle) / half, inside.sum().astype(z.dtype)
        first, second = x.sum() / count, (x * x).sum() / count
        # Before rounding, a step's scores were spread over it, and leaned towards the centre.
        lean, offset = (step / scale) ** 2 / 12, (centre - middle) / half
        second += (step / half) ** 2 / 12 - 2 * lean * (second - offset * first)
        mean, spread = _cut_normal(jnp.stack([first - lean * (first - offset), second]), reach)
        centre, scale = middle + half * mean, half * spread
    share = count / n / (ndtr((1 - mean) / spread) - ndtr((-1 - mean) / spread))
    distances = abs(jnp.where(is_finite := jnp.isfinite(scores), scores, 0) - centre) / scale
    p = at_least_tiny(erfc(distances / math.sqrt(2)) * is_finite.astype(z.dtype))
    fit = _Fit(centre, scale, jnp.minimum(share, 1), p)
    fit = jax.tree.map(lambda part: jnp.where(jnp.isnan(z).any(), jnp.nan, part), fit)
    return fit, nulls.Window(low, high, spare)


@compiled(batch=lambda z, _: streams(z))
def _fit_tables(z: Array, length: Any) -> tuple[_Fit, nulls.Window]:
    return over_streams(lambda table: _one_table(table, length), z)


def empirical_null(z: Values) -> EmpiricalNull:
    """Fit the null's centre, scale and share to z-scores, and give their p-values under it.

    Real null scores are often too wide or off centre, which makes false discoveries of them. This
    fits a normal by maximum likelihood to the scores near the middle. It needs a thousand or so, of
    which about nine in ten or more are null. Scores of exactly 0 that no null would give are left
    out of the fit, and any other narrow heap is warned of. A broad heap cannot be told from a null.

    Reference: Efron, "Size, power and false discovery rates".

    Args:
        z: [..., n] signed z-scores, in any order. Some may be infinite.

    Returns:
        The null's `centre`, `scale` and `share`, each [...], and two-sided `p_values` [..., n] for
        `local_fdr` or `support_line`, with a `plot` method.

    Examples:
        >>> z = np.random.default_rng(0).normal(np.repeat([0, 5], [9500, 500]), 1.2)
        >>> null = jm.empirical_null(z)
        >>> print(f"{null.scale:.1f}", (jm.local_fdr(null.p_values).q_values < 0.1).sum())
        1.2 511
    """
    z = along_time("z", z)
    checks.require_stream(z, "z")
    checks.require_within("z", z, lambda z: z == z, "Drop missing scores.")
    if is_concrete(z) and not isinstance(z, Array):
        z = checks.real_array("z", z)
        warn_if_blurred("z", z[np.isfinite(z)])
    scores = as_float(z)
    if (n := scores.shape[-1]) < _FEWEST:
        raise ValueError(f"z has {n} scores, too few to fit a null to. Pass a thousand or so.")
    checks.require_exact_counts(n, scores.dtype)
    fit, window = _fit_tables(*lengths.padded(scores, np.inf))
    if is_readable(fit.scale) and scores.size:
        remedy = (
            "The middle of z is not shaped like a bell, so no normal null fits it. Pass signed"
            " z-scores, of which most are null and not tied."
        )
        checks.require("The null's scale", fit.scale, np.isfinite, remedy)
        nulls.warn_of_null(within_reach(scores), *fit[:3], window)
    return EmpiricalNull.of(*fit[:3], lengths.first(fit.p_values, n), scores)
