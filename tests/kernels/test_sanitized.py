"""The C++ by itself, under AddressSanitizer and UBSan, at each vector width, against NumPy."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import oracles
import streams
from driver import built
from jaxmono.kernels.cpu import build

pytestmark = pytest.mark.slow

# Every length near a multiple of a vector, a bucket or a tile.
LENGTHS = [*range(19), *(size + i for size in (32, 64, 128, 256) for i in (-2, -1, 0, 1))]
MEMBERS = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 129]
ODD = [np.nan, np.inf, -np.inf, 0.0, -0.0, -1.0, 1.0, 0.5, 1e-42, 3e38, -3e38]
BOUNDS = [(0.0, np.inf), (0.5, 2.0), (0.0, 4.0), (0.125, np.inf), (0.875, 1.25), (1.0, 2.0)]
SANITIZERS = ["-DJAXMONO_EXACT_MEMORY", "-fsanitize=address,undefined,float-cast-overflow"]


@pytest.fixture(scope="module", params=build.VARIANTS, ids=lambda variant: variant.name)
def kernel(request, tmp_path_factory):
    with built(request.param, SANITIZERS, tmp_path_factory.mktemp("driver")) as driver:
        yield driver


def close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)


def online(kernel, x, bounds, start=0, stop=None):
    stop = len(x) if stop is None else stop
    return kernel("online_grenander", [x, start, stop, *bounds], (len(x), x.dtype))[0]


def test_online_grenander(kernel, dtype, tolerance, rng):
    for n in LENGTHS:
        x, bounds = streams.hostile(n + 1, dtype)[rng.integers(20), :n], BOUNDS[n % len(BOUNDS)]
        start, stop = sorted(rng.integers(0, n + 1, 2).tolist())
        expected = oracles.online_grenander(x, *bounds)
        close(online(kernel, x, bounds), expected, tolerance)
        steps = np.arange(n)
        part = np.where((steps >= start) & (steps < stop), expected, 0)
        close(online(kernel, x, bounds, start, stop), part, tolerance)


def test_online_grenander_through_shortlists_and_the_tree(kernel, dtype, tolerance, rng):
    # The last two keep every point near the hull, and so run out of their allowance.
    for row, n in ((0, 5000), (1, 2500), (8, 2500), (15, 2500), (10, 7000), (11, 7000)):
        x, bounds = streams.hostile(n, dtype)[row], BOUNDS[rng.integers(5)]
        steps = rng.integers(0, n, 20)
        expected = oracles.online_grenander(x, *bounds, steps)
        close(online(kernel, x, bounds)[steps], expected, tolerance)


def fit(kernel, ordered, counted, bounds, extend):
    results = [(len(ordered) + 1, ordered.dtype)] * 3
    return kernel("grenander", [ordered, counted, *bounds, np.bool_(extend)], *results)


def test_grenander(kernel, dtype, tolerance, rng):
    for n in [*LENGTHS, 1500]:
        x = np.sort(streams.hostile(n + 1, dtype)[rng.integers(20), :n])
        counted, bounds, extend = rng.random(n) < 0.8, BOUNDS[n % len(BOUNDS)], n % 4 < 2
        ends, heights, counts = fit(kernel, x, counted, bounds, extend)
        held = oracles.widen(x)[counted]
        probes = np.append(held, 1)
        expected = oracles.height_at(oracles.grenander(held, *bounds, extend), probes)
        np.testing.assert_allclose(oracles.height_at((ends, heights), probes), expected, tolerance)
        assert counts.sum() == len(held)


def fit_sample(kernel, x, shares, bounds, extend, bins):
    name = "sample_fit" if shares.dtype == bool else "weighted_fit"
    placing = 0.0, 1.0, 0.0, float(np.finfo(x.dtype).tiny), 0.0
    results = (bins + 1, x.dtype), (bins, x.dtype)
    return kernel(name, [x, shares, *bounds, *placing, np.bool_(extend)], *results)


def test_the_fit_to_a_sample_in_any_order(kernel, dtype, tolerance, rng):
    for n in [*LENGTHS[1:], 511, 512, 513, 5000]:
        x, counts = streams.hostile(n, dtype)[rng.integers(20)], rng.integers(0, 3, n)
        counts[0], bounds, extend = 1, BOUNDS[n % len(BOUNDS)], n % 4 < 2
        for shares in (counts > 0, (counts / counts.sum()).astype(dtype)):
            edges, logs = fit_sample(kernel, x, shares, bounds, extend, n + 1)
            held = np.repeat(oracles.widen(x), shares * 1 if shares.dtype == bool else counts)
            probes, found = np.append(held, 1), (edges[1:], np.exp(logs.astype(float)))
            expected = oracles.height_at(oracles.grenander(held, *bounds, extend), probes)
            np.testing.assert_allclose(oracles.height_at(found, probes), expected, tolerance)
            first = fit_sample(kernel, x, shares, bounds, extend, 2)
            np.testing.assert_equal(first, [edges[:3], logs[:2]])
        odd = rng.choice([*ODD, *rng.random(30)], (2, n)).astype(dtype)
        for shares in (odd[1], odd[1] > 0, np.zeros(n, bool)):
            fit_sample(kernel, odd[0], shares, bounds, extend, n + 1)


def test_censored_pieces(kernel, dtype, tolerance, rng):
    for n in LENGTHS[1:]:
        x = np.maximum(streams.hostile(n, dtype)[rng.integers(20)], 1e-35)
        ended, results = (rng.random(n) < 0.5) | (np.arange(n) == 0), [(n, dtype)] * 3
        rows = x, ended.astype(dtype), (~ended).astype(dtype)
        ends, odds, events = (a.astype(float) for a in kernel("censored", [*rows, 0.0], *results))
        assert events.sum() == ended.sum()
        edges, odds = np.r_[0, ends[events > 0], 2], odds[events > 0]
        masses = np.r_[1, np.cumprod(odds / (1 + odds))] * np.r_[1 / (1 + odds), 0]
        fit = edges, masses / np.diff(edges)
        assert oracles.censored_shortfall(*fit, x.astype(float), ended, np.ones(n)) < tolerance
        odd = rng.choice([*ODD, *rng.random(30)], (3, n)).astype(dtype)
        kernel("censored", [*odd, odd[0, 0]], *results)


def step(kernel, ordered, held, x, bounds):
    results = (len(ordered), ordered.dtype), (1, ordered.dtype)
    return kernel("grenander_step", [ordered, held, x, *bounds], *results)


def test_a_step_of_online_grenander(kernel, dtype, tolerance, rng):
    for n in [*LENGTHS, 97, 98, 600, 3000]:
        for row, x in enumerate(streams.hostile(n + 1, dtype)):
            x, bounds = oracles.widen(x).astype(dtype), BOUNDS[(n + row) % 6 * (row % 2)]
            ordered = np.pad(np.sort(x[:n]), (0, 1 + n % 3), constant_values=1)
            inserted, log_f = step(kernel, ordered, n, x[n], bounds)
            close(log_f, oracles.online_grenander(x, *bounds, [n]), tolerance)
            np.testing.assert_array_equal(inserted, np.sort(np.append(ordered[:-1], x[n])))
        step(
            kernel,
            rng.choice(ODD, n + 1).astype(dtype),
            int(rng.integers(-2, 2 * n + 1)),
            x[0],
            bounds,
        )
        step(kernel, rng.random(n + 1).astype(dtype), n, dtype(np.nan), BOUNDS[n % 6])


def pool(kernel, y, weights):
    return kernel("pooling", [y, weights], (len(y), y.dtype), (len(y), bool))


def test_a_weighted_sort(kernel, dtype, tolerance, rng):
    for n in [*LENGTHS[1:], 70_000]:
        x, shares = rng.random((2, n)).round(1 + n % 5).astype(dtype)
        ordered, sums = kernel("sort_weighted", [x, shares], (n, dtype), (n, dtype))
        np.testing.assert_array_equal(ordered, np.sort(x))
        np.testing.assert_allclose(sums, np.bincount(ordered.searchsorted(x), shares, n), 1e-6)


def test_pooling(kernel, dtype, tolerance, rng):
    for n in [*LENGTHS[1:], 1023, 1024, 1025, 3000]:
        y = (rng.normal(size=n) + np.linspace(0, n % 5, n)).astype(dtype)
        weights = rng.lognormal(0, n % 3, n).astype(dtype)
        expected = optimize.isotonic_regression(y, weights=weights)
        # Products of values and weights at these scales are beyond the dtype.
        for scale in (1, np.finfo(dtype).max ** 0.6, np.finfo(dtype).tiny ** 0.6):
            found, starts = pool(kernel, dtype(scale) * y, dtype(scale) * weights)
            close(found / scale, expected.x, tolerance / 10)
            assert np.flatnonzero(starts).tolist() == expected.blocks[:-1].tolist()


@pytest.mark.parametrize("kind", [np.uint32, np.uint64])
def test_ranks(kind, kernel, rng):
    for n in [*LENGTHS, 1000]:
        # Far keys leave the near ones to the comparison sort.
        keys = rng.integers(0, [3, n + 1, np.iinfo(kind).max][n % 3], n, kind)
        keys[: n % 2] = np.iinfo(kind).max
        found = kernel("ranks", [keys], (n, np.int32), (n, np.int32))
        np.testing.assert_array_equal(found, oracles.earlier_ranks(keys))


def tables(rng, dtype):
    """Log-scores [rows, members], mild and wild and with zeros, and a stream of their rows."""
    for members, n in zip(MEMBERS, rng.choice([*LENGTHS, 600], len(MEMBERS)), strict=True):
        rows = rng.normal(0, [0.3, 3, 40][members % 3], (6, members))
        rows[rng.random(rows.shape) < 0.2 * (members % 4 == 1)] = -np.inf
        log_prior = np.log(rng.dirichlet(np.ones(members)))
        yield log_prior.astype(dtype), rows.astype(dtype), rng.integers(0, 6, n, np.int32)


def scan(kernel, name, log_prior, rows, index, *more):
    results = (len(log_prior), rows.dtype), (len(log_prior), rows.dtype), (len(index), rows.dtype)
    return kernel(name, [log_prior, np.zeros_like(log_prior), rows, index, *more], *results)


@pytest.mark.parametrize("donors", ["none", "all", "last"])
def test_bayes_and_fixed_share(donors, kernel, dtype, tolerance, rng):
    for log_prior, rows, index in tables(rng, dtype):
        shares = rng.choice([0, 1e-30, 0.01, 1], len(index), p=[0.3, 0.3, 0.39, 0.01]).astype(dtype)
        first = len(log_prior) - 1 if donors == "last" else 0
        if donors == "none":
            head, rest, log_f = scan(kernel, "bayes", log_prior, rows, index)
        else:
            head, rest, log_f = scan(
                kernel, "fixed_share", log_prior, rows, index, shares, log_prior, first
            )
        logs, expected = oracles.fixed_share(
            log_prior, rows[index], shares * (donors != "none"), first
        )
        close(log_f, expected, tolerance)
        close(special.log_softmax(head.astype(float) + rest), logs, tolerance)


def test_single_bayes_steps_and_derivatives(kernel, dtype, tolerance, rng):
    for log_prior, rows, index in tables(rng, dtype):
        head, rest, logs = (
            log_prior,
            np.zeros_like(log_prior),
            [special.log_softmax(log_prior.astype(float))],
        )
        for row in index[:40]:
            results = (len(head), dtype), (len(head), dtype), (1, dtype)
            head, rest, log_f = kernel("bayes", [head, rest, rows, row], *results)
            after, expected = oracles.fixed_share(logs[-1], rows[[row]], [0])
            close(log_f, expected, tolerance)
            logs.append(after)
        close(special.log_softmax(head.astype(float) + rest), logs[-1], tolerance)
        derivatives, given = np.diff(np.exp(logs), axis=0), [log_prior, 0 * rest, rows, index[:40]]
        direction, coefficients = (
            rng.normal(size=size).astype(dtype) for size in derivatives.shape[::-1]
        )
        pushed = kernel("bayes_push", [*given, direction], (len(derivatives), dtype))[0]
        close(pushed, derivatives @ direction, tolerance)
        pulled = kernel("bayes_pull", [*given, coefficients], (len(head), dtype))[0]
        close(pulled, coefficients @ derivatives, tolerance)


def test_members_that_come_back_from_any_distance(kernel, dtype, tolerance):
    """Each of three kinds of member leads in turn, while the others sink by a depth a step."""
    for depth, members in ((0.7, 3), (9, 200), (60, 70), (100, 5), (800, 200)):
        kinds = 3 * np.arange(members) // members
        rows = np.where(kinds == np.arange(3)[:, None], 0, -depth).astype(dtype)
        index = np.repeat([0, 1, 2, 0], [150, 151, 160, 30]).astype(np.int32)
        log_prior = np.zeros(members, dtype)
        expected = oracles.mixture(rows[index].astype(float))
        close(scan(kernel, "bayes", log_prior, rows, index)[2], expected, tolerance)


def recur(kernel, weights, rows, index, parts):
    results = (len(weights), rows.dtype), (len(index), rows.dtype)
    return kernel("recursion", [weights, rows, index, parts, 1e-35], *results)


def test_recursion(kernel, dtype, tolerance, rng):
    for log_prior, rows, index in tables(rng, dtype):
        rows, parts = rows / 8, (0.5 / np.arange(1, len(index) + 1)).astype(dtype)
        found, log_f = recur(kernel, np.exp(log_prior), rows, index, parts)
        weights, expected = oracles.recursion(np.exp(log_prior), rows[index], parts)
        close(log_f, expected, tolerance)
        close(found, weights, tolerance)


def refit(kernel, model, batches, due, terms):
    cells, dtype = batches.shape[1], terms.dtype
    fit = [
        terms,
        np.full(terms.shape[1], -np.log(terms.shape[1]), dtype),
        np.zeros(cells, np.int32),
    ]
    results = [(part.size, part.dtype) for part in fit] + [(batches.size, dtype)]
    return kernel("spline", [*fit, batches, due, *model], *results)[3].reshape(batches.shape)


def test_spline(kernel, dtype, tolerance, rng):
    for spans, span, rank, members in ((1, 1, 1, 8), (2, 3, 4, 8), (7, 2, 5, 16), (9, 5, 11, 8)):
        shapes = (spans * span, members), (span, 4), (spans + 3, rank, members)
        model = [*(rng.normal(0, 0.5, shape).astype(dtype) for shape in shapes), dtype(0.02)]
        batches = (rng.poisson(3, (5, spans * span)) ** 2 + 1).astype(np.int32)
        start = np.zeros((rank, members), dtype)
        expected = [*oracles.spline_refits(model, batches[:4]), np.zeros(spans * span)]
        close(refit(kernel, model, batches, 4, start), expected, tolerance / 10)
        nonsense = [rng.choice(ODD, np.shape(part)).astype(dtype) for part in model]
        assert not refit(kernel, nonsense, batches, -1, start).any()
        refit(kernel, nonsense, batches * 2**29, 99, start)
        assert np.isnan(refit(kernel, model, batches, 5, start + dtype(np.nan))).all()


def test_small_kernels(kernel, dtype, tolerance, rng):
    for n in [*LENGTHS, 2100]:
        x, like = rng.normal(size=n).astype(dtype), (n, dtype)
        cuts = np.sort(rng.choice(np.append(x, dtype(0)), rng.integers(40))).astype(dtype)
        assert (kernel("search", [cuts, x], (n, np.int32))[0] == cuts.searchsorted(x)).all()
        assert (kernel("running_max", [x], like)[0] == np.maximum.accumulate(x)).all()
        assert (kernel("sort", [abs(x)], like)[0] == np.sort(abs(x))).all()
        close(kernel("running_sum", [x], like)[0], x.cumsum(dtype=float), tolerance)
        if n:
            close(kernel("normalised", [x], like)[0], special.log_softmax(x), tolerance / 10)
            edges = np.linspace(0, 1, n + 1, dtype=dtype)
            logs = (special.log_softmax(-np.sort(x)) + np.log(n)).astype(dtype)
            for given, sound in ((logs, True), (logs + dtype(0.01), False), (logs[::-1], n == 1)):
                assert kernel("is_calibrator", [edges, given, 4e-5, 2e-6], (1, bool))[0] == sound


def test_a_sort_too_long_for_the_cache(kernel, dtype, rng):
    n = 2**16 + 1
    for x in (rng.beta(0.1, 1, n), rng.integers(1, 3, n), np.ones(n), rng.choice(ODD, n)):
        x = abs(x).astype(dtype)
        np.testing.assert_array_equal(kernel("sort", [x], (n, dtype))[0], np.sort(x))


def test_draws(kernel, key):
    expected = np.asarray(jax.random.bits(key := jax.random.fold_in(key, 3), (300,)))
    for n in LENGTHS:
        found = kernel("draws", [np.asarray(jax.random.key_data(key))], (n, np.uint32))[0]
        np.testing.assert_array_equal(found, expected[:n])


def test_nonsense_is_safe_and_never_looks_like_an_answer(kernel, dtype, rng):
    def odd(*shape):
        values = np.where(rng.random(shape) < 0.3, rng.choice(ODD, shape), rng.random(shape))
        return values.astype(dtype)

    for n in LENGTHS:
        members, bounds = int(rng.choice(MEMBERS)), [*BOUNDS, odd(2).tolist()][n % 7]
        sound = 0 <= bounds[0] <= 1 <= bounds[1]
        assert sound or np.isnan(online(kernel, odd(n), bounds)).all()
        online(kernel, odd(n), bounds, *rng.integers(-5, 300, 2).tolist())
        assert np.isnan(fit(kernel, odd(n), odd(n) > 0.2, bounds, True)[1]).all() or sound
        y, weights = odd(n), odd(n)
        good = np.isfinite(y).all() and np.isfinite(weights).all() and (weights > 0).all()
        assert good or np.isnan(pool(kernel, y, weights)[0]).all()
        index, rows = rng.integers(-1, 9, n, np.int32), odd(8, members)
        spoilt = np.maximum.accumulate(np.isnan(rows[index.clip(0, 7)]).any(axis=1))
        for log_prior in (odd(members), np.zeros(members, dtype)):
            assert np.isnan(scan(kernel, "bayes", log_prior, rows, index)[2][spoilt]).all()
            for shares in (odd(n), np.full(n, 0.1, dtype)):
                more = shares, log_prior, n - 3
                assert np.isnan(
                    scan(kernel, "fixed_share", log_prior, rows, index, *more)[2][spoilt]
                ).all()
            recur(kernel, log_prior, rows, index, odd(n))
            given = [log_prior, odd(members), rows, index]
            kernel("bayes_push", [*given, odd(members)], (n, dtype))
            kernel("bayes_pull", [*given, odd(n)], (members, dtype))
        kernel("search", [odd(members), y], (n, np.int32))
        assert not kernel("is_calibrator", [odd(n + 1), y, 4e-5, 2e-6], (1, bool))[0]
        for name in ("running_sum", "running_max", "normalised"):
            found = kernel(name, [y], (n, dtype))[0]
            assert np.isnan(found[np.maximum.accumulate(np.isnan(y))]).all()


def test_a_call_that_does_not_fit_is_refused(kernel, rng):
    x, like = np.ones(5, np.float32), (5, np.float32)
    for call, words in (
        (("absent", [x], like), "'absent' does not exist"),
        (("sort", [x, x], like), "takes 1 operands and 1 results, not 2 and 1"),
        (("sort", [x], like, like), "not 1 and 2"),
        (("sort", [x], (5, np.float64)), "takes f4 as array 1, not f8"),
        (("sort", [x.astype(np.int32)], like), "takes f4 as array 0, not i4"),
        (("sort", [x], (4, np.float32)), "these sizes: 5 4"),
        (("bayes", [x, x, x[:4], 0], like, like, (1, np.float32)), "these sizes"),
        (("bayes", [x[:0], x[:0], x, 0], *[(0, np.float32)] * 2, (1, np.float32)), "these sizes"),
    ):
        with pytest.raises(ValueError, match=words):
            kernel(*call)
    nine = [np.ones(shape, np.float32) for shape in ((2, 9), (2, 4), (4, 3, 9), ())]
    with pytest.raises(ValueError, match="'spline' cannot take"):
        refit(kernel, nine, np.ones((1, 2), np.int32), 1, np.zeros((3, 9), np.float32))


def test_threads_share_a_batch_without_a_race(tmp_path, rng):
    with built(build.PORTABLE, ["-fsanitize=thread"], tmp_path) as driver:
        for count in (1, 28, 33, 200):
            x, like = rng.random((count, 150), np.float32), (150, np.float32)
            rows, prior = rng.normal(size=(1, 6 * 40)).astype("f"), np.zeros((1, 40), "f")
            whole = [np.full((1, 1), value) for value in (*np.int32([0, 150]), *np.float32([0, 4]))]
            index = rng.integers(0, 6, x.shape, np.int32)
            for call in (
                ("online_grenander", [x, *whole], like),
                ("bayes", [prior, prior, rows, index], *[(40, np.float32)] * 2, like),
            ):
                alone, shared = (driver.batch(count, threads, *call) for threads in (1, 4))
                np.testing.assert_array_equal(np.hstack(shared), np.hstack(alone))
