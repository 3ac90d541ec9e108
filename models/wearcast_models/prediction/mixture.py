"""Fits Gaussian mixtures by weighted EM, replaces them by sigma points, and merges components.

Every operation here keeps the overall mean and covariance, so repeating them over a long horizon
neither shifts a forecast nor narrows it.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import kernel, vector_kernel
from wearcast_models.filters.moments import covariance_root, mean_and_covariance

KAPPA = 0.1

# In the E step a component is widened by this fraction of each variable's variance. A flat
# component would otherwise claim or refuse points by rounding error.
_RIDGE = 1e-3
_NEGLIGIBLE = 1e-200


class Mixture(NamedTuple):
    """A Gaussian mixture has a weight, a mean and a covariance for each component.

    The weights may sum to less than one, as for the part of a mixture in one Markov state of the
    load.
    """

    weights: Floats
    # [component, variable] and [component, variable, variable]
    means: Floats
    covariances: Floats

    def probability_below_zero(self, variable: int) -> float:
        """Return the probability that the variable with this index is negative."""
        std = np.sqrt(np.maximum(self.covariances[:, variable, variable], _NEGLIGIBLE))
        return float(self.weights @ normal_cdf(-self.means[:, variable] / std))


def normal_cdf(values: Floats) -> Floats:
    """Return the standard normal CDF of a few values, without the cost of importing scipy."""
    return np.array([0.5 * math.erfc(-value / math.sqrt(2)) for value in values.tolist()])


def concatenate(mixtures: list[Mixture]) -> Mixture:
    """Join the components of several mixtures into one mixture, leaving their weights unchanged."""
    return Mixture(*map(np.concatenate, zip(*mixtures, strict=True)))


def standard_sigma_points(size: int) -> tuple[Floats, Floats]:
    """Return sigma points [variable, point] and weights with a standard normal's mean and variance.

    There are 4n + 1 for n = `size`: the origin, a pair on each axis and a pair on each rotated
    axis.
    """
    rotation = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    rotation /= np.linalg.norm(rotation, axis=1, keepdims=True)
    arms = math.sqrt(size + KAPPA) * np.hstack((np.eye(size), rotation))
    weights = np.append(KAPPA, np.full(4 * size, 0.25)) / (size + KAPPA)
    return np.hstack((np.zeros((size, 1)), arms, -arms)), weights


@kernel
def place_points(mixture: Mixture, standard: Floats) -> Floats:
    """Return sigma points for every component of a Gaussian mixture.

    `standard[variable, point]` holds points for a standard normal, which are shifted and stretched
    to each component's mean and covariance. The result is [variable, point], with the points of one
    component after those of another.
    """
    size, count = standard.shape
    points = np.empty((size, mixture.weights.size * count))
    for component in range(mixture.weights.size):
        root = covariance_root(mixture.covariances[component], mixture.means[component])
        for row in range(size):
            for index in range(count):
                value = mixture.means[component, row]
                for column in range(row + 1):
                    value += root[row, column] * standard[column, index]
                points[row, component * count + index] = value
    return points


def fit_mixture(points: Floats, weights: Floats, labels: Ints, size: int, rounds: int) -> Mixture:
    """Fit a Gaussian mixture of `size` components to weighted `points[variable, point]` by EM.

    `labels` gives each point's initial component, and `rounds` is the number of EM iterations. The
    weights multiply the responsibilities in the M step. In the E step, where section 1.6 of Acuña
    (2016) has them, they would cancel.
    """
    responsibilities = (labels == np.arange(size)[:, None]).astype(float)
    mixture = _m_step(points, weights, responsibilities)
    for _ in range(rounds):
        _e_step(points, weights, mixture, responsibilities)
        mixture = _m_step(points, weights, responsibilities)
    return mixture


@kernel
def _m_step(points: Floats, weights: Floats, responsibilities: Floats) -> Mixture:
    count, size = responsibilities.shape[0], points.shape[0]
    totals, means = np.zeros(count), np.empty((count, size))
    covariances, point_weights = np.empty((count, size, size)), np.empty(weights.size)
    for component in range(count):
        for index in range(weights.size):
            point_weights[index] = weights[index] * responsibilities[component, index] + _NEGLIGIBLE
            totals[component] += point_weights[index]
        mean, covariance = mean_and_covariance(points, point_weights)
        for row in range(size):
            means[component, row] = mean[row]
            for column in range(size):
                covariances[component, row, column] = covariance[row, column]
    return Mixture(totals, means, covariances)


@vector_kernel
def _whiten(points: Floats, mean: Floats, root: Floats) -> Floats:
    """Return the points in coordinates where distances are Mahalanobis distances."""
    standard = np.zeros(points.shape)
    for row in range(mean.size):
        if root[row, row] > 0:
            for index in range(points.shape[1]):
                standard[row, index] = (points[row, index] - mean[row]) / root[row, row]
            for earlier in range(row):
                slope = root[row, earlier] / root[row, row]
                for index in range(points.shape[1]):
                    standard[row, index] -= slope * standard[earlier, index]
    return standard


@kernel
def _e_step(points: Floats, weights: Floats, mixture: Mixture, responsibilities: Floats) -> None:
    _, overall = mean_and_covariance(points, weights + _NEGLIGIBLE)
    for component in range(responsibilities.shape[0]):
        covariance = mixture.covariances[component].copy()
        for row in range(points.shape[0]):
            covariance[row, row] += _RIDGE * overall[row, row]
        root = covariance_root(covariance, mixture.means[component])
        standard = _whiten(points, mixture.means[component], root)
        responsibilities[component, :] = math.log(mixture.weights[component])
        for row in range(points.shape[0]):
            log_scale = math.log(root[row, row]) if root[row, row] > 0 else 0.0
            for index in range(weights.size):
                responsibilities[component, index] -= 0.5 * standard[row, index] ** 2 + log_scale
    for index in range(weights.size):
        largest, total = -math.inf, 0.0
        for component in range(responsibilities.shape[0]):
            largest = max(largest, responsibilities[component, index])
        for component in range(responsibilities.shape[0]):
            responsibilities[component, index] = math.exp(
                responsibilities[component, index] - largest
            )
            total += responsibilities[component, index]
        for component in range(responsibilities.shape[0]):
            responsibilities[component, index] /= total


def merge_nearest(mixture: Mixture, size: int) -> Mixture:
    """Reduce a Gaussian mixture to `size` components by merging the nearest pairs.

    See Acuña (2016), eqs. 4.30 to 4.32.
    """
    weights = mixture.weights + _NEGLIGIBLE
    centres = np.ascontiguousarray(mixture.means.T)
    mean, between = mean_and_covariance(centres, weights)
    within = np.einsum("c,cij->ij", weights / weights.sum(), mixture.covariances)
    standard = _whiten(centres, mean, covariance_root(between + within, mean))
    groups = _group_nearest(standard, weights.copy(), size)
    shares = (groups == np.unique(groups)[:, None]) * weights
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    means = shares @ mixture.means
    offsets = mixture.means - means[:, None]
    spread = np.einsum("gc,gci,gcj->gij", shares, offsets, offsets)
    return Mixture(totals, means, spread + np.einsum("gc,cij->gij", shares, mixture.covariances))


@kernel
def _group_nearest(centres: Floats, weights: Floats, size: int) -> Ints:
    """Return a group for each column of `centres`. Components of low weight are merged sooner."""
    groups = np.arange(weights.size)
    for _ in range(weights.size - size):
        kept, absorbed, min_cost = 0, 0, math.inf
        for first in range(weights.size):
            for second in range(first if groups[first] == first else 0):
                cost = 0.0
                for row in range(centres.shape[0]):
                    cost += (centres[row, first] - centres[row, second]) ** 2
                cost /= 1 / weights[first] + 1 / weights[second]
                if groups[second] == second and cost < min_cost:
                    kept, absorbed, min_cost = second, first, cost
        weights[kept] += weights[absorbed]
        for row in range(centres.shape[0]):
            pull = weights[absorbed] / weights[kept]
            centres[row, kept] += pull * (centres[row, absorbed] - centres[row, kept])
        for index in range(weights.size):
            groups[index] = kept if groups[index] == absorbed else groups[index]
    return groups
