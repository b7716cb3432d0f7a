"""Slow float64 references, written from the definitions with NumPy and SciPy alone."""

import numpy as np
from scipy.optimize import brentq, isotonic_regression
from scipy.special import log_softmax, logsumexp, softmax


def widen(x):
    """The rounded input in float64, with values below its dtype's normal range raised."""
    x = np.asarray(x)
    return np.maximum(x.astype(np.float64), float(np.finfo(x.dtype).tiny))


def grenander(x, lower=0.0, upper=np.inf, extend_tail=False):
    """Right edges and heights of the bounded MLE. The last bin is the tail, maybe empty."""
    if len(x) == 0 or lower == 1 or upper == 1:
        return np.ones(1), np.ones(1)
    points, counts = np.unique(x, return_counts=True)
    widths = np.diff(points, prepend=0.0)
    # Regressing widths per point, not points per width, cannot overflow.
    slopes = 1 / (len(x) * isotonic_regression(widths / counts, weights=counts).x)
    beyond = 1 - points[-1]
    tail = lower
    if upper * points[-1] + lower * beyond <= 1:
        heights, tail = np.full(len(points), float(upper)), (1 - upper * points[-1]) / beyond
    elif lower == 0 and upper == np.inf:
        heights = slopes
    else:

        def clipped(log_scale):
            with np.errstate(over="ignore"):
                return np.clip(np.exp(log_scale) * slopes, lower, upper)

        def surplus(log_scale):
            return clipped(log_scale) @ widths + lower * beyond - 1

        heights = clipped(brentq(surplus, -50, 50, xtol=1e-15, rtol=1e-15))
    edges, heights = np.append(points, 1.0), np.append(heights, tail)
    if extend_tail and tail == 0:
        heights[-1] = heights[-2]
        heights /= 1 + heights[-1] * beyond
    return edges, heights


def height_at(fit, x):
    edges, heights = fit
    return heights[np.searchsorted(edges, x)]


def online_grenander(x, lower=0.0, upper=np.inf, steps=None):
    """log f_t(x_t) by a fresh fit at every step."""
    x = widen(x)
    steps = range(len(x)) if steps is None else steps
    return np.log([height_at(grenander(x[:t], lower, upper, True), x[t]) for t in steps])


def expert_log_heights(experts, x):
    """[n, m]: each expert's log-height at each observation."""
    edges = np.asarray(experts.breakpoints, np.float64)
    log_heights = np.asarray(experts.log_heights, np.float64)
    x = widen(x)
    columns = [h[np.searchsorted(e[1:], x)] for e, h in zip(edges, log_heights, strict=True)]
    return np.stack(columns, axis=1)


def mixture(scores, log_prior=None):
    """Log predictive densities of the Bayes mixture, as ratios of successive evidences."""
    log_prior = np.zeros(scores.shape[1]) if log_prior is None else np.asarray(log_prior, float)
    totals = np.vstack([np.zeros(scores.shape[1]), np.cumsum(scores, axis=0)]) + log_prior
    return np.diff(logsumexp(totals, axis=1))


def aggregation(experts, x, log_prior=None):
    return mixture(expert_log_heights(experts, x), log_prior)


def fixed_share(log_prior, scores, shares, first_donor=0, first=None):
    """The last log-weights and the log-scores of a mixture whose donors give to the prior."""
    log_prior = log_softmax(np.asarray(log_prior, float))
    logs = log_prior if first is None else first
    log_f, gives = [], np.arange(len(log_prior)) >= first_donor
    with np.errstate(divide="ignore"):
        for row, share in zip(scores, np.asarray(shares, float), strict=True):
            log_f.append(np.logaddexp.reduce(logs + row))
            logs = logs if log_f[-1] == -np.inf else logs + row - log_f[-1]
            gift = np.log(share) + np.logaddexp.reduce(logs[gives])
            logs = np.logaddexp(logs + np.log1p(-share * gives), gift + log_prior)
    return logs, np.array(log_f)


def recursion(weights, scores, parts):
    """The last weights and the log-scores of predictive recursion."""
    weights, heights = np.asarray(weights, float), []
    for row, part in zip(np.exp(np.asarray(scores, float)), parts, strict=True):
        heights.append(weights @ row)
        if heights[-1] > 0:
            weights = weights + part * (weights * row / heights[-1] - weights)
    with np.errstate(divide="ignore"):
        return weights, np.log(heights)


def earlier_ranks(scores):
    """Earlier scores above each one, and scores up to and including it that equal it."""
    above = np.array([np.sum(scores[:t] > s) for t, s in enumerate(scores)])
    return above, np.array([np.sum(scores[: t + 1] == s) for t, s in enumerate(scores)])


def spline_design(model):
    """[members, cells, rank]: each term's effect on each cell's log-mass."""
    _, blend, axes, _ = (np.asarray(array, float) for array in model)
    spans = len(axes) - 3
    basis = np.concatenate([np.pad(blend, ((0, 0), (k, spans - 1 - k))) for k in range(spans)])
    return np.einsum("ck,krm->mcr", basis, axes)


def spline_refits(model, batches):
    """The mixture's masses after each batch of counts, by damped Newton steps from 0."""
    base, design, share = np.asarray(model[0], float).T, spline_design(model), float(model[3])
    terms, weights = np.zeros(design[:, 0].shape), np.full(len(base), 1 / len(base))

    def log_masses():
        return log_softmax(base + np.einsum("mcr,mr->mc", design, terms), axis=1)

    for batch, counts in zip(batches, np.cumsum(batches, axis=0), strict=True):
        logs, n = log_masses(), counts.sum()
        weights = (1 - share) * softmax(np.log(weights) + logs @ batch) + share / len(base)
        for rows, log_p, own in zip(design, logs, terms, strict=True):
            rows = rows - np.exp(log_p) @ rows
            curvature = np.eye(len(own)) + n * (rows.T * np.exp(log_p)) @ rows
            step = np.linalg.solve(curvature, counts @ rows - own)
            own += step / max(1, np.max(rows @ step / (np.log((counts + 1) / n) - log_p).clip(1)))
        yield weights @ np.exp(log_masses())


def online_spline(model, edges, x):
    """log f_t(x_t), from a whole histogram on `edges` for each refit."""
    x, cells = widen(x), len(model[0])
    ends, bins = (
        edges[:: (len(edges) - 1) // cells],
        (edges[1:] + edges[:-1]).reshape(cells, -1) / 2,
    )
    times = [0, 1]
    while times[-1] < len(x):
        times.append(times[-1] + 2 + times[-1] // 6)
    parts, widths = np.split(x, times[1:-1]), np.diff(ends)
    batches = [np.bincount(np.searchsorted(ends[1:], part), minlength=cells) for part in parts[:-1]]
    log_f = [np.zeros(1)]
    for masses, part, seen in zip(
        spline_refits(model, batches), parts[1:], times[1:], strict=False
    ):
        masses = (seen * masses + 0.05 / cells) / (seen + 0.05)
        heights = isotonic_regression(masses / widths, weights=widths, increasing=False).x
        steps = np.r_[0, -np.diff(heights), 0]
        slopes = np.minimum(steps[1:], steps[:-1]) / widths
        fine = heights[:, None] + slopes[:, None] * ((ends[1:] - widths / 2)[:, None] - bins)
        log_f.append(np.log(height_at((edges[1:], fine.ravel()), part)))
    return np.concatenate(log_f)


def lagged_log_wealth(sides, lag):
    """The best strand's average wealth over lag, from the logs of the bets [sides, n]."""
    wealths, path = np.zeros((lag, len(sides))), []
    for t, bets in enumerate(np.transpose(sides)):
        wealths[t % lag] += bets
        path.append(logsumexp(wealths, axis=1).max() - np.log(len(sides) * lag))
    return np.array(path)


def weighted_grenander(x, weights, low=0):
    """The distinct points that have weight, and the fit's height at each."""
    points, groups = np.unique(x[weights > 0].astype(float), return_inverse=True)
    mass, gaps = np.bincount(groups, weights[weights > 0]), np.diff(points, prepend=low)
    slopes = mass / mass.sum() / gaps
    return points, isotonic_regression(slopes, weights=gaps, increasing=False).x


def censored_shortfall(edges, heights, x, ended, weights):
    """At least the log-likelihood, for each unit of weight, that a censored fit leaves ungained.

    A decreasing density is a mixture of uniform ones and of a wait that never ends. The
    log-likelihood is concave in that mixture, so its greatest slope towards one of them bounds it.
    """
    edges, x = edges - edges[0], x - edges[0]
    below = np.r_[0, np.cumsum(heights * np.diff(edges))]
    assert (np.diff(heights) <= 1e-5 * heights[:-1]).all()
    assert below[-1] <= 1 + 1e-5
    x, ended, shares = x[weights > 0], ended[weights > 0], weights[weights > 0] / weights.sum()
    lasting = 1 - np.interp(x, edges, below)
    fitted = np.where(ended, heights[edges[1:-1].searchsorted(x)], lasting)
    ends = np.r_[x[x > 0], np.inf][:, None]
    likelihoods = np.where(ended, (x <= ends) / ends, np.maximum(1 - x / ends, 0))
    return (likelihoods @ (shares / fitted)).max() - 1


def context_tree(scores_of, x, covariate, depth):
    """The log-scores of a context tree, by its recursion for the wealth of each cell."""

    def log_wealth(low, high, depth):
        inside, own = (covariate >= low) & ((covariate < high) | (high == 1)), np.zeros(len(x))
        own[inside] = scores_of(x[inside]) if inside.any() else []
        if not depth:
            return own.cumsum()
        middle = (low + high) / 2
        halves = log_wealth(low, middle, depth - 1) + log_wealth(middle, high, depth - 1)
        return np.logaddexp(own.cumsum(), halves) - np.log(2)

    return np.diff(log_wealth(0, 1, depth), prepend=0)


def mid_ranks(values):
    return np.array(
        [
            ((values[:t] < v).sum() + (values[:t] <= v).sum() + 1) / (2 * t + 2)
            for t, v in enumerate(values)
        ]
    )
