"""Predicts the time to failure of a linear model under a Markov load, as a Gaussian mixture.

Under a known load a linear model takes a Gaussian to a Gaussian. Each step branches every component
into the load's next Markov states, and merges the nearest ones again (Acuña 2016, eqs. 4.24 to
4.32). The model's matrices come from finite differences about each component, which is exact for a
linear model and linearises any other. The margin is the distance left to failure. Its minimum so
far is an extra variable, as in `sigma_points`. It is updated with Clark's moments of the minimum of
two normal variables.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.prediction.mixture import (
    Mixture,
    concatenate,
    merge_nearest,
    normal_cdf,
    place_points,
)
from wearcast_models.prediction.problem import PredictionProblem, StepFunction
from wearcast_models.prediction.sigma_points import (
    NEARLY_CERTAIN,
    initial_mixtures,
    step_duration,
    step_points,
)


def propagate_linear(
    step: StepFunction, problem: PredictionProblem, components: int, *, first_passage: bool
) -> Floats:
    """Return the probability of failure by each future step's end, from a linearised model.

    `step(states, time_step)` is the asset's model. The state vector is a mixture of `components`
    Gaussians for each Markov state of the load, and the process noise is treated as one Gaussian.
    Without `first_passage`, return the probability of being in the failure region at each step's
    end.
    """
    states, noise, load = problem
    mixtures = initial_mixtures(states, load, components)
    size = len(states) + 1
    offsets = np.hstack((np.zeros((size, 1)), np.eye(size), -np.eye(size)))
    noise_covariance = np.pad(merge_nearest(noise, 1).covariances[0], (0, 1))
    probabilities = np.ones(load.step_ends.size)
    for index in range(probabilities.size):
        weights, means, covariances = concatenate(mixtures)
        covariances += noise_covariance * step_duration(load, index)
        points = place_points(Mixture(weights, means, covariances), offsets)
        margins = step_points(step, points, load, index)
        if not (first_passage and index):
            points[-1] = margins
        moved = np.vstack((points, margins)).reshape(size + 1, weights.size, -1).swapaxes(0, 1)
        roots = (moved[:, :, 1 : size + 1] - moved[:, :, size + 1 :]) / 2
        combined = Mixture(
            weights, *_minimum_of_last_two(moved[:, :, 0], roots @ roots.swapaxes(1, 2))
        )
        probabilities[index] = combined.probability_below_zero(-1)
        if probabilities[index] > NEARLY_CERTAIN:
            break
        mixtures = [
            merge_nearest(
                combined._replace(weights=weights * inflow.repeat(components)), components
            )
            for inflow in load.transition.T
        ]
    return probabilities


def _minimum_of_last_two(means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Replace the last two variables of each component by a Gaussian matched to their minimum."""
    difference = means[:, -2] - means[:, -1]
    first, second = covariances[:, -2, -2], covariances[:, -1, -1]
    spread = np.sqrt(np.maximum(first + second - 2 * covariances[:, -1, -2], 1e-30))
    probability = normal_cdf(-difference / spread)
    overlap = spread * np.exp(-0.5 * (difference / spread) ** 2) / math.sqrt(2 * math.pi)
    shift = probability * difference - overlap
    cross = probability[:, None] * covariances[:, -2, :-1]
    cross += (1 - probability[:, None]) * covariances[:, -1, :-1]
    cross[:, -1] = (
        probability * (first + difference**2)
        + (1 - probability) * second
        - difference * overlap
        - shift**2
    )
    kept_means, kept = means[:, :-1].copy(), covariances[:, :-1, :-1].copy()
    kept_means[:, -1] = means[:, -1] + shift
    kept[:, -1, :] = kept[:, :, -1] = cross
    return kept_means, kept
