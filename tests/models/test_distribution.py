"""Tests the RUL distribution against a gamma distribution and on degenerate samples."""

import numpy as np
import pytest
from scipy import stats

from wearcast_models.prediction.distribution import RulDistribution

TRUTH = stats.gamma(9, scale=10)
GRID = np.linspace(0, 400, 4001)


def from_samples(horizon):
    return RulDistribution.from_samples(TRUTH.ppf((np.arange(20_000) + 0.5) / 20_000), horizon)


def from_weighted(horizon):
    return RulDistribution.from_samples(GRID, horizon, TRUTH.pdf(GRID))


def from_cdf(horizon):
    return RulDistribution.from_cdf(GRID[horizon >= GRID], TRUTH.cdf(GRID[horizon >= GRID]))


builders = pytest.mark.parametrize("build", [from_samples, from_weighted, from_cdf])


@builders
def test_summaries_agree_with_the_closed_form(build):
    rul = build(400)
    assert (rul.mean, rul.std) == pytest.approx((90, 30), rel=2e-3)
    for level in (0.01, 0.05, 0.5, 0.95):
        assert rul.quantile(level) == pytest.approx(TRUTH.ppf(level), rel=2e-3)
    assert rul.probability_within(77) == pytest.approx(TRUTH.cdf(77), abs=2e-3)
    assert rul.safe_horizon(0.75) == pytest.approx(90 - 2 * 30, abs=0.2)
    assert rul.safe_horizon(0.95) == 0


@builders
def test_what_lies_past_the_horizon_is_not_invented(build):
    rul = build(100)
    assert rul.beyond_horizon == pytest.approx(TRUTH.sf(100), abs=2e-3)
    assert rul.mass.sum() + rul.beyond_horizon == pytest.approx(1)
    assert rul.quantile(0.5) == pytest.approx(TRUTH.median(), rel=2e-3)
    assert (rul.quantile(0.95), rul.mean, rul.std, rul.safe_horizon()) == (None,) * 4


@pytest.mark.parametrize("times", [[5.0], [0.0] * 9, [3e7] * 50, [np.inf] * 3, [-1, 2, np.inf]])
def test_degenerate_samples_still_give_a_proper_pmf(times):
    rul = RulDistribution.from_samples(np.array(times, float), 1e8)
    assert rul.edges[0] >= 0
    assert np.all(np.diff([float(f"{edge:.7g}") for edge in rul.edges]) > 0)
    assert rul.mass.sum() == pytest.approx(np.isfinite(times).mean())


def test_nan_is_an_error_and_not_a_long_life():
    with pytest.raises(FloatingPointError):
        RulDistribution.from_samples(np.array([1.0, np.nan]), 10)


def test_it_interpolates_as_numpy_does():
    times = np.random.default_rng(0).lognormal(3, 1, 50)
    for rul in (RulDistribution.from_samples(times, 60), RulDistribution.beyond(60)):
        for window in (-1, *rul.edges, 17.3, 1e9):
            expected = np.interp(window, rul.edges, rul.cumulative)
            assert rul.probability_within(window) == pytest.approx(expected, rel=1e-12)
        for level in np.linspace(0, rul.cumulative[-1], 30):
            expected = np.interp(level, rul.cumulative, rul.edges)
            assert rul.quantile(level) == pytest.approx(expected, rel=1e-12)
