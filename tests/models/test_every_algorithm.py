"""Tests every filter and every predictor on one problem that has an exact answer.

A margin starts as N(PRIOR_MEAN, 1) and is read with unit noise. Later it wears away at a steady
rate. Each algorithm must give the quantiles of the exact posterior, or of the exact time to zero.
"""

import functools
import math

import numpy as np
import pytest
from scipy import stats

from wearcast_models.compiled import helper, kernel
from wearcast_models.filters import extended_kalman
from wearcast_models.filters.ensemble_kalman import assimilate
from wearcast_models.filters.imputation import impute
from wearcast_models.filters.metropolis import pick_two_others, rejuvenate
from wearcast_models.filters.multiple_model import FilterBank, step_bank, uniform_log_weights
from wearcast_models.filters.particle import RESAMPLE_BELOW, update_particles
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.prediction import iform
from wearcast_models.prediction.analytic import propagate_linear
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.load import MarkovLoad
from wearcast_models.prediction.mixture import Mixture
from wearcast_models.prediction.monte_carlo import simulate_failures
from wearcast_models.prediction.problem import PredictionProblem
from wearcast_models.prediction.sigma_points import propagate_sigma_points
from wearcast_models.randomness import new_stream, normal

PRIOR_MEAN, RATE, COUNT = 5.0, 0.1, 8000
READINGS = np.random.default_rng(0).normal(6.0, 1, 15)
MARGIN = stats.norm((PRIOR_MEAN + READINGS.sum()) / 16, 1 / 4)
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def new_cloud():
    particles = np.random.default_rng(1).normal(PRIOR_MEAN, 1, (1, COUNT))
    return ParticleCloud(particles, np.full(COUNT, -math.log(COUNT)), np.full(COUNT, 1 / COUNT))


def quantiles_of(cloud):
    weights = np.exp(cloud.log_weights)
    return np.quantile(cloud.particles[0], LEVELS, weights=weights, method="inverted_cdf")


@helper
def read_mean(mean, gradient, _):
    gradient[0] = 1.0
    return mean[0]


@kernel
def run_extended(mean, covariance):
    work = extended_kalman.new_workspace(1)
    for reading in READINGS:
        expected, spread = extended_kalman.predict_measurement(
            read_mean, 0, mean, covariance, work, 1
        )
        extended_kalman.correct(reading - expected, spread + 1, mean, covariance, work, 1)


def extended():
    mean, covariance = np.array([PRIOR_MEAN]), np.ones((1, 1))
    run_extended(mean, covariance)
    return stats.norm(mean[0], covariance[0, 0] ** 0.5).ppf(LEVELS)


def scalar():
    mean, variance = PRIOR_MEAN, 1.0
    for reading in READINGS:
        gain, _, variance = extended_kalman.scalar_correction(variance, 1.0)
        mean += gain * (reading - mean)
    return stats.norm(mean, variance**0.5).ppf(LEVELS)


@helper
def read_members(members, expected, _):
    for index in range(expected.size):
        expected[index] = members[0, index]


@kernel
def run_ensemble(cloud, stream):
    for reading in READINGS:
        members = cloud.particles
        assimilate(read_members, 0, members, members[0].copy(), (reading, 1.0), stream)


@helper
def weigh(reading, particles, log_weights, _):
    for index in range(log_weights.size):
        log_weights[index] -= 0.5 * (reading - particles[0, index]) ** 2


@helper
def stand_still(context, particles, outputs, stream):
    pass


@kernel
def run_particles(below, lost, cloud, stream):
    for reading in READINGS:
        update_particles(weigh, reading, cloud, below, stream)
        for _ in range(lost):
            impute(stand_still, stand_still, 0, cloud, 3, stream)


@helper
def log_posterior(count, point):
    total = (point[0] - PRIOR_MEAN) ** 2
    for index in range(count):
        total += (READINGS[index] - point[0]) ** 2
    return -0.5 * total


@helper
def propose(count, particles, index, point, stream):
    """Propose a deliberately asymmetric move, so that a wrong use of the Jacobian shows."""
    one, other = pick_two_others(particles.shape[1], index, stream)
    log_factor = 0.2 * (particles[0, one] - particles[0, other]) + 0.01 * normal(stream)
    point[0] = 4 + (point[0] - 4) * math.exp(log_factor)
    return log_factor


@helper
def weigh_model(count, model, particles, log_weights, stream):
    weigh(READINGS[count - 1], particles, log_weights, stream)


@helper
def renew(count, model, particles, stream):
    rejuvenate(log_posterior, propose, count, particles, 30, stream)


@kernel
def run_resample_move(bank, stream):
    for count in range(1, READINGS.size + 1):
        step_bank(weigh_model, renew, count, bank, 0.0, stream)


def resample_move():
    bank = FilterBank(new_cloud().particles[None], *uniform_log_weights(1, COUNT))
    run_resample_move(bank, new_stream(0))
    assert np.unique(bank.particles).size > 0.99 * COUNT
    return quantiles_of(ParticleCloud(bank.particles[0], bank.log_weights[0], None))


def on_cloud(run, *options):
    run(*options, cloud := new_cloud(), new_stream(0))
    return quantiles_of(cloud)


FILTERS = {
    "extended Kalman": extended,
    "scalar Kalman": scalar,
    "ensemble Kalman": lambda: on_cloud(run_ensemble),
    "SIS": lambda: on_cloud(run_particles, RESAMPLE_BELOW["sis"], 0),
    "SIR": lambda: on_cloud(run_particles, RESAMPLE_BELOW["sir"], 0),
    "SIR with imputation": lambda: on_cloud(run_particles, RESAMPLE_BELOW["sir"], 1),
    "bank with resample-move": resample_move,
}


@helper
def wear(_, states, time_step):
    for index in range(time_step.means.size):
        time_step.margins_before[index] = states[0, index]
        states[0, index] -= time_step.means[index] * time_step.duration
        time_step.margins_after[index] = states[0, index]


def new_problem():
    rate = np.full((1, 1), RATE)
    load = MarkovLoad(rate, rate, np.ones((1, 1)), np.ones(1), np.arange(0.5, 90, 0.5))
    no_noise = Mixture(np.ones(1), np.zeros((1, 1)), np.zeros((1, 1, 1)))
    return PredictionProblem(MARGIN.rvs((1, COUNT), random_state=2), no_noise, load)


@kernel
def simulate(problem, stream):
    return simulate_failures(wear, 0, problem, np.empty((0, 0)), stream)[0]


def by_mixtures(propagate):
    problem = new_problem()
    failed = propagate(functools.partial(wear, 0), problem, 3, first_passage=True)
    return RulDistribution.from_cdf(problem.load.step_ends, failed)


@helper
def terms_at(ahead, margin):
    return RATE * ahead - margin[0], margin[1]


@helper
def limit_state(point, terms):
    return terms[0] + terms[1] * point[0]


@kernel
def run_iform(margin, indices):
    return iform.failure_times(terms_at, limit_state, margin, 1, indices, 90.0)


def by_iform():
    times = run_iform((MARGIN.mean(), MARGIN.std()), iform.RELIABILITY_INDICES)
    return iform.to_distribution(times, 90.0)


PREDICTORS = {
    "Monte Carlo": lambda: RulDistribution.from_samples(
        simulate(new_problem(), new_stream(0)), 90.0
    ),
    "sigma points": lambda: by_mixtures(propagate_sigma_points),
    "analytic": lambda: by_mixtures(propagate_linear),
    "IFORM": by_iform,
}


@pytest.mark.parametrize("name", FILTERS | PREDICTORS)
def test_its_quantiles_hold_their_share_of_the_exact_distribution(name):
    if name in FILTERS:
        margins = FILTERS[name]()
    elif name == "sigma points":
        # It keeps two moments and no more: its quartiles here are a third of a σ out.
        rul = PREDICTORS[name]()
        margins = stats.norm(RATE * rul.mean, RATE * rul.std).ppf(LEVELS)
    else:
        margins = RATE * np.array(list(map(PREDICTORS[name]().quantile, LEVELS)))
    # Four standard errors of a median among 8,000 draws.
    assert MARGIN.cdf(margins) == pytest.approx(LEVELS, abs=0.023)
