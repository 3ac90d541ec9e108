"""Tests that the extended and ensemble filters match the exact Kalman filter on a linear model."""

import numba
import numpy as np
import pytest

from wearcast_models.compiled import helper
from wearcast_models.filters import extended_kalman
from wearcast_models.filters.ensemble_kalman import assimilate
from wearcast_models.randomness import new_stream

MOVE = np.array([[1.0, 0.5], [0.0, 0.9]])
PROCESS_NOISE = np.array([[0.02, 0.01], [0.01, 0.05]])
GRADIENT = np.array([1.0, -0.3])
NOISE_VARIANCE = 0.04
# Far wider than the noise, so that the ensemble takes the first reading in parts.
FIRST_MEAN, FIRST_COVARIANCE = np.array([1.0, 0.0]), np.diag([4.0, 1.0])
READINGS = np.random.default_rng(0).normal(np.linspace(0, 3, 30), 0.3)


def exact_filter(readings):
    """Run the Kalman filter in information form, which shares no formula with the code tested."""
    mean, covariance = FIRST_MEAN, FIRST_COVARIANCE
    for reading in readings:
        precision = np.linalg.inv(MOVE @ covariance @ MOVE.T + PROCESS_NOISE)
        covariance = np.linalg.inv(precision + np.outer(GRADIENT, GRADIENT) / NOISE_VARIANCE)
        mean = covariance @ (precision @ MOVE @ mean + GRADIENT * reading / NOISE_VARIANCE)
    return mean, covariance


@helper
def move(mean, jacobian, noise, _):
    mean[0], mean[1] = mean[0] + MOVE[0, 1] * mean[1], MOVE[1, 1] * mean[1]
    for row in range(2):
        for column in range(2):
            jacobian[row, column], noise[row, column] = (
                MOVE[row, column],
                PROCESS_NOISE[row, column],
            )


@helper
def read(mean, gradient, _):
    gradient[0], gradient[1] = GRADIENT[0], GRADIENT[1]
    return GRADIENT[0] * mean[0] + GRADIENT[1] * mean[1]


@numba.njit
def run_extended(mean, covariance, readings):
    work = extended_kalman.new_workspace(2)
    for reading in readings:
        extended_kalman.predict(move, 0, mean, covariance, work, 2)
        expected, spread = extended_kalman.predict_measurement(read, 0, mean, covariance, work, 2)
        variance = spread + NOISE_VARIANCE
        extended_kalman.correct(reading - expected, variance, mean, covariance, work, 2)


@helper
def read_members(members, expected, _):
    for index in range(expected.size):
        expected[index] = GRADIENT[0] * members[0, index] + GRADIENT[1] * members[1, index]


@numba.njit
def update_ensemble(members, expected, reading, stream):
    assimilate(read_members, 0, members, expected, (reading, NOISE_VARIANCE), stream)


def test_the_extended_filter_is_exact_on_a_linear_model():
    mean, covariance = FIRST_MEAN.copy(), FIRST_COVARIANCE.copy()
    run_extended(mean, covariance, READINGS)
    exact_mean, exact_covariance = exact_filter(READINGS)
    np.testing.assert_allclose(mean, exact_mean, rtol=1e-10)
    np.testing.assert_allclose(covariance, exact_covariance, rtol=1e-10)


def test_the_riccati_solution_is_where_the_filter_settles():
    settled = exact_filter(np.zeros(200))[1]
    solved = extended_kalman.steady_state_covariance(MOVE, PROCESS_NOISE, GRADIENT, NOISE_VARIANCE)
    np.testing.assert_allclose(solved, MOVE @ settled @ MOVE.T + PROCESS_NOISE, rtol=1e-8)


@pytest.mark.parametrize("count", [1, 30])
def test_a_large_ensemble_agrees_with_the_exact_filter(count):
    random, stream, size = np.random.default_rng(1), new_stream("ensemble"), 100_000
    members = random.multivariate_normal(FIRST_MEAN, FIRST_COVARIANCE, size).T
    for reading in READINGS[:count]:
        members = MOVE @ members + random.multivariate_normal([0, 0], PROCESS_NOISE, size).T
        members = np.ascontiguousarray(members)
        update_ensemble(members, GRADIENT @ members, reading, stream)
    mean, covariance = exact_filter(READINGS[:count])
    stds = np.sqrt(np.diag(covariance))
    assert np.abs((members.mean(axis=1) - mean) / stds).max() < 0.02
    assert np.abs((np.cov(members) - covariance) / np.outer(stds, stds)).max() < 0.02
