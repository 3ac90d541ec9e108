"""Tests the learned and the planned load."""

import numpy as np
import pytest

from wearcast_models.prediction.load import (
    learn_markov_chain,
    new_history,
    record_load,
    summarise_load,
)
from wearcast_models.prediction.load_plan import LoadPlan


def history_of(loads, duration=1.0, memory=np.inf):
    blocks, cursor = new_history(1.0)
    for load in loads:
        record_load(blocks, cursor, duration, float(load), float(load), memory)
    return blocks, cursor


def switching(count, seed):
    """Simulate a load that leaves 1 A with probability 0.2, and 3 A with probability 0.4."""
    stays = np.random.default_rng(seed).geometric([0.2, 0.4], (count, 2))
    return np.repeat(np.tile([1, 3], count), stays.ravel())[:count]


def test_learns_the_levels_and_transitions():
    chains = [
        learn_markov_chain(*history_of(np.append(1, switching(250, s))), 8, 1.0) for s in range(20)
    ]
    assert all(np.allclose(states, [[1, 3], [1, 3]]) for states, *_ in chains)
    transition = np.mean([chain[1] for chain in chains], axis=0)
    assert transition == pytest.approx(np.array([[0.8, 0.2], [0.4, 0.6]]), abs=0.03)


def test_the_chain_keeps_the_mean_and_a_rare_peak():
    loads = np.random.default_rng(0).exponential(1, 8192)
    loads[1234] = 40
    (means, peaks), transition, start, _ = learn_markov_chain(*history_of(loads), 8, 1.0)
    assert start @ np.linalg.matrix_power(transition, 5000) @ means == pytest.approx(loads.mean())
    assert peaks.max() == 40


def test_the_standard_error_is_calibrated_under_autocorrelation():
    summaries = [summarise_load(*history_of(switching(200, seed), 30.0)) for seed in range(200)]
    _, means, errors = np.array(summaries).T
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(means.std(), rel=0.15)


def test_an_old_load_is_forgotten():
    _, mean, _ = summarise_load(*history_of([1] * 100 + [5] * 100, duration=100.0, memory=3000.0))
    assert mean == 5


def test_a_plan_matches_sampling_it_finely():
    plan = LoadPlan(np.array([10.0, 12, 30]), np.array([1.0, 8, -1]), np.array([1.0, 7, 0]))
    step_ends = np.array([1.0, 5, 6, 8, 20, 27, 100, 103])
    load = plan.loads_after(65, step_ends)
    segments = np.searchsorted(plan.ends, (65.5 + np.arange(103)) % 30)
    steps = np.split(segments, step_ends[:-1].astype(int))
    assert load.means[:, 0] == pytest.approx([plan.means[step].mean() for step in steps])
    assert load.peaks[:, 0].tolist() == [plan.peaks[step].max() for step in steps]
