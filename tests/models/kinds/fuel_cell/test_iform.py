"""Tests the fuel cell's IFORM forecast against the exact formula and against Monte Carlo."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from wearcast_models.kinds.fuel_cell import predictor
from wearcast_models.prediction import iform

MEAN = np.array([0.3, 2e-3, 0.0])
COVARIANCE = np.array([[4e-4, 4e-6, 0], [4e-6, 9e-8, 0], [0, 0, 0]])
END, WATCHED, REVERSIBLE_TIME, HORIZON = 0.6, 150.0, 24.0, 1e5
LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])


def quantiles(rate_wander=0.0, reversible_std=0.0, covariance=COVARIANCE, mean=MEAN, levels=LEVELS):
    inputs = predictor.StackForecastInputs(
        END, rate_wander, WATCHED, float(reversible_std), REVERSIBLE_TIME
    )
    return predictor.failure_times(mean, covariance, inputs, norm.ppf(levels), HORIZON)


def exact_probability(ahead, mean=MEAN):
    (level, cross), rate = COVARIANCE[0, :2], COVARIANCE[1, 1]
    spread = np.sqrt(level + 2 * ahead * cross + ahead**2 * rate)
    return norm.cdf((mean[0] + mean[1] * ahead - END) / spread)


def draw_states(count):
    random = np.random.default_rng(0)
    return random, *random.multivariate_normal(MEAN[:2], COVARIANCE[:2, :2], count).T


def test_agrees_with_the_exact_formula():
    exact = [brentq(lambda y, p=p: exact_probability(y) - p, 0, 1e4) for p in LEVELS]
    np.testing.assert_allclose(quantiles(), exact, rtol=2e-4)


def test_agrees_with_monte_carlo():
    _, ageing, rate = draw_states(400_000)
    np.testing.assert_allclose(quantiles(), np.quantile((END - ageing) / rate, LEVELS), rtol=0.005)


def test_agrees_with_monte_carlo_when_the_rate_is_yet_to_wander():
    random, ageing, rate = draw_states(400_000)
    normals = random.standard_normal(rate.size)

    def excess(ahead, level):
        spread = 0.3 * np.sqrt(predictor.wander_variance(ahead, WATCHED))
        return np.mean(ageing + rate * ahead * np.exp(spread * normals) >= END) - level

    sampled = [brentq(excess, 10, 1000, args=(level,), xtol=0.05) for level in LEVELS]
    np.testing.assert_allclose(quantiles(rate_wander=0.3), sampled, rtol=0.01)


@pytest.mark.parametrize("ahead", [0.1, 30.0, 1500.0])
def test_wander_variance_is_that_of_a_random_walk_in_log_time(ahead):
    times = (np.arange(10_000) + 0.5) * ahead / 10_000
    integral = np.mean((1 - times / ahead) ** 2 / (WATCHED + times)) * ahead
    assert predictor.wander_variance(ahead, WATCHED) == pytest.approx(integral, rel=1e-3)


@pytest.mark.parametrize("rate", [2e-3, 2e-4])
def test_reversible_loss_brings_the_first_crossing_forward_as_in_simulated_paths(rate):
    random, reversible_std, steady = np.random.default_rng(0), 0.02, (END - MEAN[0]) / rate
    decay, smoothing = np.exp(-1 / REVERSIBLE_TIME), 1 / 7
    reversible, sustained, crossed = np.zeros(2000), np.zeros(2000), np.full(2000, np.inf)
    for hour in range(1, int(2 * steady)):
        reversible = decay * reversible + reversible_std * np.sqrt(1 - decay**2) * random.normal(
            size=2000
        )
        sustained += smoothing * (reversible - sustained)
        crossed[(MEAN[0] + rate * hour + sustained >= END) & (crossed > hour)] = hour
    low, median, high = quantiles(
        reversible_std=reversible_std * np.sqrt(0.8),
        covariance=np.zeros((3, 3)),
        mean=np.array([MEAN[0], rate, 0.0]),
        levels=[0.05, 0.5, 0.95],
    )
    assert median == pytest.approx(np.median(crossed), rel=0.03)
    assert np.mean((low <= crossed) & (crossed <= high)) > 0.85


def test_the_distribution_is_conditioned_on_survival():
    mean = np.array([END - 0.01, MEAN[1], 0.0])
    times = quantiles(mean=mean, levels=norm.cdf(iform.RELIABILITY_INDICES))
    failed = exact_probability(0, mean)
    expected = (exact_probability(10, mean) - failed) / (1 - failed)
    rul = iform.to_distribution(times, HORIZON)
    assert rul.probability_within(10) == pytest.approx(expected, abs=0.02)


def test_a_rate_that_may_be_zero_leaves_mass_beyond_the_horizon():
    mean = np.array([0.3, 1e-4, 0.0])
    times = quantiles(mean=mean, levels=norm.cdf(iform.RELIABILITY_INDICES))
    rul = iform.to_distribution(times, HORIZON)
    assert rul.beyond_horizon == pytest.approx(1 - exact_probability(HORIZON, mean), abs=0.05)
    assert rul.quantile(0.95) is None
