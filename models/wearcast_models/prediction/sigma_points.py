"""Predicts the time to failure with sigma points and Gaussian mixtures (Acuña 2016, chapter 4).

Each step replaces every component by sigma points, pushes them through the sigma points of the
process noise and through the model, and fits a mixture to the outcome by weighted EM.

Two things are added to preserve the moments. There is a mixture for each Markov state of the load,
since pooling them would forget that a heavy load tends to last. The margin is the distance left to
failure, and its minimum so far is kept as a last variable. The probability of first passage is then
the probability that this variable is negative, and no Gaussian is ever truncated.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.prediction.load import MarkovLoad
from wearcast_models.prediction.mixture import (
    Mixture,
    concatenate,
    fit_mixture,
    place_points,
    standard_sigma_points,
)
from wearcast_models.prediction.problem import PredictionProblem, StepFunction, TimeStep

NEARLY_CERTAIN = 1 - 1e-6

# The rounds of EM on the starting states, and the total over all later steps. Sigma points match
# only two moments, so each round on them distorts the tails a little. Between rounds, points keep
# their component.
_FIRST_ROUNDS, _LATER_ROUNDS = 5, 12


def initial_mixtures(states: Floats, load: MarkovLoad, components: int) -> list[Mixture]:
    """Return the Gaussian mixtures that start a forecast, one for each Markov state of the load.

    One mixture of `components` Gaussians is fitted to the equally likely samples
    `states[variable, sample]`. Each result is that mixture, with its weights multiplied by the
    probability that the load starts in that Markov state. An extra last variable, at 0 for now,
    will hold the least distance to failure so far.
    """
    count = states.shape[1]
    # Slices across the direction of greatest relative spread give EM a place to start.
    relative_spread = states.std(axis=1) / (np.abs(states.mean(axis=1)) + 1e-12)
    labels = states[relative_spread.argmax()].argsort().argsort() * components // count
    points = np.vstack((states, np.zeros(count)))
    mixture = fit_mixture(points, np.full(count, 1 / count), labels, components, _FIRST_ROUNDS)
    return [mixture._replace(weights=mixture.weights * probability) for probability in load.start]


def step_points(step: StepFunction, points: Floats, load: MarkovLoad, index: int) -> Floats:
    """Advance sigma points in place by one time step, and return their distances to failure.

    `step` is the asset's model, and `index` is the step's number in `load`. `points` is
    [variable, point], with an equal run of columns for each Markov state of the load. Its last row,
    the least distance to failure so far, is left alone.
    """
    count, phase = points.shape[1], index % len(load.means)
    means, peaks = (np.repeat(row[phase], count // load.start.size) for row in load[:2])
    time_step = TimeStep(step_duration(load, index), means, peaks, np.empty(count), np.empty(count))
    step(points[:-1], time_step)
    return time_step.margins_after


def step_duration(load: MarkovLoad, index: int) -> float:
    """Return the length of time step number `index` in a forecast of the future load."""
    return float(load.step_ends[index] - (load.step_ends[index - 1] if index else 0))


def propagate_sigma_points(
    step: StepFunction, problem: PredictionProblem, components: int, *, first_passage: bool
) -> Floats:
    """Return the probability of failure by the end of each step, by propagating sigma points.

    `step(states, time_step)` is the asset's model. `components` is the number of Gaussians for each
    Markov state of the load. Without `first_passage`, return the probability of being in the
    failure region at each step's end.
    """
    states, noise, load = problem
    mixtures = initial_mixtures(states, load, components)
    standard, standard_weights = standard_sigma_points(len(states) + 1)
    noise_points, noise_weights = _noise_points(noise)
    point_weights = np.outer(standard_weights, noise_weights).ravel()
    labels = np.tile(np.repeat(np.arange(components), point_weights.size), len(mixtures))
    probabilities = np.ones(load.step_ends.size)
    steps_per_round = math.ceil(probabilities.size / _LATER_ROUNDS)
    for index in range(probabilities.size):
        combined = concatenate(mixtures)
        offsets = math.sqrt(step_duration(load, index)) * noise_points[:, None, :]
        points = (place_points(combined, standard)[:, :, None] + offsets).reshape(
            len(noise_points), -1
        )
        margins = step_points(step, points, load, index)
        points[-1] = np.minimum(points[-1], margins) if first_passage and index else margins
        weights = np.outer(combined.weights, point_weights).reshape(len(mixtures), -1)
        rounds = int((index + 1) % steps_per_round == 0)
        mixtures = [
            fit_mixture(points, (weights * inflow[:, None]).ravel(), labels, components, rounds)
            for inflow in load.transition.T
        ]
        probabilities[index] = concatenate(mixtures).probability_below_zero(-1)
        if probabilities[index] > NEARLY_CERTAIN:
            break
    return probabilities


def _noise_points(noise: Mixture) -> tuple[Floats, Floats]:
    """Return sigma points and weights for the noisy variables, with a zero row for the margin."""
    has_noise = noise.covariances.any(axis=(0, 1))
    noisy = np.flatnonzero(has_noise) if has_noise.any() else np.zeros(1, np.int64)
    on_noisy, weights = standard_sigma_points(noisy.size)
    standard = np.zeros((has_noise.size, weights.size))
    standard[noisy] = on_noisy
    points = place_points(noise, standard)
    return np.vstack((points, np.zeros(points.shape[1]))), np.outer(noise.weights, weights).ravel()
