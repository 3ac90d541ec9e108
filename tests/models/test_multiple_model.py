"""Tests the bank of particle filters against a bank of exact Kalman filters."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp

from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import (
    FilterBank,
    joint_weights,
    sample_bank,
    step_bank,
    uniform_log_weights,
)
from wearcast_models.randomness import new_stream, normal

DRIFTS = np.array([0.0, 0.15, 0.3])
STEP_STD, NOISE_STD = 0.3, 0.5


@helper
def advance(reading, model, particles, log_weights, stream):
    for index in range(log_weights.size):
        particles[0, index] += DRIFTS[model] + STEP_STD * normal(stream)
        error = (reading - particles[0, index]) / NOISE_STD
        log_weights[index] += -0.5 * error**2 - math.log(NOISE_STD * math.sqrt(2 * math.pi))


@helper
def renew(reading, model, particles, stream):
    pass


@kernel
def run_bank(readings, bank, min_weight, stream):
    log_evidence = 0.0
    for reading in readings:
        log_evidence += step_bank(advance, renew, reading, bank, min_weight, stream)
    return log_evidence


def kalman(readings, drift):
    mean = variance = log_evidence = 0.0
    for reading in readings:
        mean, variance = mean + drift, variance + STEP_STD**2
        total = variance + NOISE_STD**2
        log_evidence -= 0.5 * ((reading - mean) ** 2 / total + math.log(2 * math.pi * total))
        mean, variance = mean + variance / total * (reading - mean), variance * NOISE_STD**2 / total
    return mean, log_evidence


def filtered(readings, min_weight=0.0):
    bank = FilterBank(np.zeros((3, 1, 20_000)), *uniform_log_weights(3, 20_000))
    return *bank, run_bank(readings, bank, min_weight, new_stream(1))


def test_the_bank_agrees_with_a_bank_of_exact_kalman_filters():
    readings = 0.2 * np.arange(1, 21) + np.random.default_rng(0).normal(0, NOISE_STD, 20)
    means, log_evidences = np.transpose([kalman(readings, drift) for drift in DRIFTS])
    exact = np.exp(log_evidences - logsumexp(log_evidences))

    particles, log_weights, model_log_weights, log_evidence = filtered(readings)

    assert np.exp(model_log_weights) == pytest.approx(exact, abs=0.02)
    assert log_evidence == pytest.approx(logsumexp(log_evidences) - math.log(3), abs=0.1)
    weights = joint_weights(log_weights, model_log_weights)
    models, drawn = sample_bank(particles, weights, 5000, new_stream(2))
    assert np.bincount(models) / 5000 == pytest.approx(exact, abs=0.02)
    assert drawn.mean() == pytest.approx(exact @ means, abs=0.03)


def test_a_refuted_model_keeps_the_minimum_weight():
    *_, model_log_weights, _ = filtered(0.3 * np.arange(1, 41), min_weight=0.01)
    assert math.exp(model_log_weights[0]) == pytest.approx(0.01, rel=0.05)
