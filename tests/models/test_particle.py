"""Tests the generic particle filters against the Kalman filter and plain moments."""

import numba
import numpy as np
import pytest

from wearcast_models.filters.imputation import reduce_pool
from wearcast_models.filters.particle import (
    RESAMPLE_BELOW,
    adapt_evolution,
    evolve,
    resample_regularised,
    update_particles,
)
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.randomness import new_stream

WALK, NOISE = 0.3, 1.0


@numba.njit
def _advance(reading, particles, log_weights, stream):
    evolve(particles[0], WALK, stream)
    for index in range(log_weights.size):
        log_weights[index] -= 0.5 * ((reading - particles[0, index]) / NOISE) ** 2


@numba.njit
def _update(reading, particles, log_weights, weights, below, stream):
    update_particles(
        _advance, reading, ParticleCloud(particles, log_weights, weights), below, stream
    )


@pytest.mark.parametrize(("name", "readings"), [("sis", 6), ("sir", 200)])
def test_follows_the_kalman_filter(name, readings):
    random, stream, count = np.random.default_rng(0), new_stream(0), 5000
    particles, log_weights, weights = random.normal(size=(1, count)), *np.zeros((2, count))
    mean, variance = 0.0, 1.0
    for reading in np.cumsum(random.normal(0, WALK, readings)) + random.normal(0, NOISE, readings):
        _update(reading, particles, log_weights, weights, RESAMPLE_BELOW[name], stream)
        gain = (variance + WALK**2) / (variance + WALK**2 + NOISE**2)
        mean, variance = mean + gain * (reading - mean), gain * NOISE**2
    assert particles[0] @ weights == pytest.approx(mean, abs=0.04)
    assert np.cov(particles[0], aweights=weights) == pytest.approx(variance, rel=0.1)


def cloud(count):
    """Return weighted points with two correlated variables, a multiple of one, and a constant."""
    random = np.random.default_rng(1)
    first, second = random.normal(size=(2, count))
    weights = random.random(count)
    return np.array(
        [first, first + second, 2 * first, np.full(count, 7.0)]
    ), weights / weights.sum()


def moments(points, weights):
    return np.vstack((points @ weights, np.cov(points, aweights=weights, ddof=0)))


def test_resampling_separates_duplicates_and_keeps_the_moments():
    particles, weights = cloud(100)
    before = moments(particles, weights)
    resample_regularised(particles, np.log(weights), weights, new_stream(0))
    assert np.unique(particles[0]).size == 100
    assert weights == pytest.approx(0.01)
    assert moments(particles, weights) == pytest.approx(before, abs=1e-7)


def test_reducing_a_pool_keeps_its_order_and_the_spread_of_every_variable():
    pool, pool_weights = cloud(600)
    particles, (log_weights, weights) = np.empty((4, 60)), np.empty((2, 60))
    reduce_pool(pool, pool_weights, ParticleCloud(particles, log_weights, weights), new_stream(0))
    assert weights == pytest.approx(pool_weights[pool[0].argsort()].reshape(60, 10).sum(axis=1))
    assert moments(particles, weights) == pytest.approx(moments(pool, pool_weights), abs=1e-7)


def test_evolution_has_the_spread_asked_for():
    values = np.zeros(100_000)
    evolve(values, 2.0, new_stream(0))
    assert (values.mean(), values.std()) == pytest.approx((0, 2), abs=0.02)
    assert np.quantile(values, 0.95) == pytest.approx(2 * 1.645, rel=0.02)


def test_the_outer_loop_gain_follows_the_error_and_is_bounded():
    assert adapt_evolution(1.0, 0.1, 0.2) < 1 < adapt_evolution(1.0, 9.0, 0.2)
    wide = narrow = 1.0
    for _ in range(1000):
        wide, narrow = adapt_evolution(wide, 1e9, 1.0), adapt_evolution(narrow, 0.0, 1.0)
    assert 0.1 < narrow < wide < 100
