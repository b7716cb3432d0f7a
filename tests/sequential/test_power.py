"""Power against reference runs."""

import numpy as np
import pytest

import jaxmono as jm
from jaxmono.studies import paper


@pytest.mark.slow
def test_the_paper_s_changepoint_experiment(key):
    # Mean final log-wealth and median delay, from independent float64 runs of 100 streams.
    reference = {
        "OG": [(19.5, 285), (94, 104), (266, 39)],
        "EA": [(24.3, 183), (92, 78), (257, 40)],
        "step": [(17.5, 163), (42, 85), (77, 53)],
        "mixture-power": [(-465, np.inf), (-351, np.inf), (-191, np.inf)],
    }
    for column, study in enumerate(paper.changepoint_studies(key).values()):
        for name, values in reference.items():
            wealth, delay = values[column]
            mean, stderr = study.log_wealth[name]
            assert mean[-1] == pytest.approx(wealth, abs=3 * np.sqrt(2) * stderr[-1] + 0.5)
            assert study.median_delay[name] == pytest.approx(delay, rel=0.2)


def test_changepoint_is_quicker_than_reference_martingales(key, rng):
    scores = rng.normal(size=(3, 600, 700))
    scores[..., 500:] += np.array([0.5, 1, 2])[:, None, None]
    stops = jm.conformal_test(
        key, jm.calibrators.changepoint(), scores, 0.1, "larger"
    ).stopping_time
    delays = np.where(stops < 0, 10**6, stops) - 500
    # The better of crepes's SimpleJumper and SleeperStayer at each shift.
    assert (np.array([np.median(row[row > 0]) for row in delays]) < [80, 26, 9]).all()


def test_wealth_grows_at_the_integral_of_q_log_q(key):
    truth, n = jm.densities.Quadratic(), 10_000
    calibrators = {"OG": jm.OnlineGrenander(), "oracle": jm.calibrators.fixed(truth)}
    study = jm.simulate_tests(key, truth, calibrators, n, 32)
    best = np.log(3) - 2 / 3
    assert study.log_wealth["oracle"].mean[-1] / n == pytest.approx(best, abs=0.004)
    shortfall = (study.log_wealth["oracle"].mean - study.log_wealth["OG"].mean) / study.times
    assert 0 < shortfall[-1] < 0.01 < shortfall[study.times == 1000]
