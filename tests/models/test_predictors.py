"""Tests the generic predictors against brute force, on a model other than a battery."""

import functools

import numba
import numpy as np
import pytest

from wearcast_models.prediction.analytic import propagate_linear
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.load import MarkovLoad
from wearcast_models.prediction.mixture import (
    Mixture,
    fit_mixture,
    merge_nearest,
    standard_sigma_points,
)
from wearcast_models.prediction.monte_carlo import simulate_failures
from wearcast_models.prediction.problem import PredictionProblem
from wearcast_models.prediction.sigma_points import propagate_sigma_points
from wearcast_models.randomness import new_stream

LEVELS = np.array([[0.2, 1.0, 2.0]])
TRANSITION = np.array([[0.9, 0.1, 0.0], [0.1, 0.7, 0.2], [0.3, 0.0, 0.7]])
LOAD = MarkovLoad(LEVELS, LEVELS, TRANSITION, np.array([0.0, 0.0, 1.0]), np.arange(1.0, 301))
# The noise is mostly small, with an occasional large jump.
NOISE = Mixture(np.array([0.9, 0.1]), np.array([[0.1], [-0.9]]), np.full((2, 1, 1), 0.01))
START = np.random.default_rng(0).normal(60, 3, (1, 20_000))


@numba.njit
def _wear(weight, states, time_step):
    """Strength wears away with the load, and fails once it cannot bear it."""
    duration, means, peaks, before, after = time_step
    for index in range(means.size):
        before[index] = states[0, index] - weight * peaks[index]
        states[0, index] -= means[index] * duration
        after[index] = states[0, index] - weight * peaks[index]


@numba.njit
def _simulate(problem, stream):
    return simulate_failures(_wear, 5.0, problem, np.empty((0, 0)), stream)[0]


def brute_force():
    random, strengths = np.random.default_rng(1), START[0].copy()
    states, times = np.full(strengths.size, 2), np.full(strengths.size, np.inf)
    for end in LOAD.step_ends:
        noise_means = np.where(random.random(strengths.size) < 0.9, 0.1, -0.9)
        strengths += random.normal(noise_means, 0.1) - LEVELS[0, states]
        times[(strengths <= 5 * LEVELS[0, states]) & (times == np.inf)] = end - 0.5
        states = (random.random((states.size, 1)) > TRANSITION.cumsum(axis=1)[states]).sum(axis=1)
    return times


@pytest.mark.heavy
@pytest.mark.parametrize("components", [1, 2])
def test_monte_carlo(components):
    times = _simulate(
        PredictionProblem(START.copy(), merge_nearest(NOISE, components), LOAD), new_stream(0)
    )
    levels = [0.05, 0.5, 0.95]
    assert np.quantile(times, levels) == pytest.approx(np.quantile(brute_force(), levels), abs=1.5)


def test_dropping_the_failed_loses_and_repeats_no_trajectory():
    """With a steady load and no noise, each start has its own time, whenever it is dropped."""
    starts, level = np.random.default_rng(0).uniform(6, 320, (1, 203)), np.ones((1, 1))
    load = MarkovLoad(level, level, np.ones((1, 1)), np.ones(1), LOAD.step_ends)
    no_noise = Mixture(np.ones(1), np.zeros((1, 1)), np.zeros((1, 1, 1)))

    times = _simulate(PredictionProblem(starts.copy(), no_noise, load), new_stream(0))

    expected = np.where(starts[0] <= 305, starts[0] - 5, np.inf)
    assert np.sort(times) == pytest.approx(np.sort(expected))


@pytest.mark.parametrize("propagate", [propagate_sigma_points, propagate_linear])
def test_mixtures(propagate):
    problem = PredictionProblem(START, NOISE, LOAD)
    failed = propagate(functools.partial(_wear, 5.0), problem, 8, first_passage=True)
    forecast, truth = RulDistribution.from_cdf(LOAD.step_ends, failed), brute_force()
    assert forecast.mean == pytest.approx(truth.mean(), rel=0.03)
    assert forecast.std == pytest.approx(truth.std(), rel=0.1)


def test_sigma_points_have_standard_moments():
    points, weights = standard_sigma_points(3)
    assert np.unique(points.round(9), axis=1).shape == (3, 13)
    assert (weights.sum(), *(points @ weights)) == pytest.approx((1, 0, 0, 0))
    assert (points * weights) @ points.T == pytest.approx(np.eye(3))


def test_em_finds_a_mixture_that_only_the_weights_describe():
    points = np.linspace(-8, 10, 2000)
    weights = 0.7 * np.exp(-0.5 * (points + 2) ** 2) + 0.6 * np.exp(-2 * (points - 3) ** 2)
    mixture = fit_mixture(points[None], weights / weights.sum(), (points > -2).astype(int), 2, 100)
    assert mixture.weights == pytest.approx([0.7, 0.3], abs=0.01)
    assert mixture.means.ravel() == pytest.approx([-2, 3], abs=0.02)
    assert mixture.covariances.ravel() == pytest.approx([1, 0.25], rel=0.03)


def test_merging_joins_the_nearest_and_keeps_their_moments():
    mixture = Mixture(np.array([0.25, 0.5, 0.25]), np.array([[0.0], [9], [2]]), np.ones((3, 1, 1)))
    merged = np.concatenate([part.ravel() for part in merge_nearest(mixture, 2)])
    assert merged == pytest.approx([0.5, 0.5, 1, 9, 2, 1])
