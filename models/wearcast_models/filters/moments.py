"""Computes and matches the means and covariances of weighted `points[variable, point]`."""

import math

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import inlined, kernel, vector_kernel

# A variable that the others explain to within this fraction of its variance adds no direction.
_MIN_UNEXPLAINED_SHARE = 1e-10
# A variable whose spread is only the rounding error of its mean adds no direction either.
_ROUNDING = 1e-13


@vector_kernel
def weighted_mean(values: Floats, weights: Floats) -> float:
    """Return the weighted mean of the values, for weights that sum to one."""
    total = 0.0
    for index in range(weights.size):
        total += weights[index] * values[index]
    return total


@vector_kernel
def mean_and_covariance(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean and covariance of `points[variable, point]`.

    The weights need not sum to one.
    """
    size = points.shape[0]
    mean, covariance = np.empty(size), np.empty((size, size))
    total = 0.0
    for index in range(weights.size):
        total += weights[index]
    for row in range(size):
        first = 0.0
        for index in range(weights.size):
            first += weights[index] * points[row, index]
        mean[row] = first / total
        for column in range(row + 1):
            second, row_mean, column_mean = 0.0, mean[row], mean[column]
            for index in range(weights.size):
                deviation = points[row, index] - row_mean
                second += weights[index] * deviation * (points[column, index] - column_mean)
            covariance[row, column] = covariance[column, row] = second / total
    return mean, covariance


@kernel
def covariance_root(covariance: Floats, mean: Floats) -> Floats:
    """Return the lower Cholesky factor of a covariance matrix that may be singular.

    A direction with no spread gets a column of zeros. The variables' `mean` is used only to judge
    whether a tiny spread is rounding error.
    """
    size = mean.size
    root = np.zeros((size, size))
    for column in range(size):
        min_variance = (
            _MIN_UNEXPLAINED_SHARE * covariance[column, column] + (_ROUNDING * mean[column]) ** 2
        )
        for row in range(column, size):
            remainder = covariance[row, column]
            for earlier in range(column):
                remainder -= root[row, earlier] * root[column, earlier]
            if row == column and not remainder > min_variance:
                break
            root[row, column] = (
                math.sqrt(remainder) if row == column else remainder / root[column, column]
            )
    return root


@inlined
def weighted_moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean and the covariance's Cholesky factor of `points[variable, n]`."""
    mean, covariance = mean_and_covariance(points, weights)
    return mean, covariance_root(covariance, mean)


@kernel
def match_moments(points: Floats, weights: Floats, mean: Floats, root: Floats) -> None:
    """Shift and stretch weighted `points[variable, point]` in place to a mean and covariance.

    `root` is the lower Cholesky factor of that covariance. A direction in which the points have no
    spread cannot be stretched.
    """
    current_mean, current_root = weighted_moments(points, weights)
    standard = np.empty(mean.size)
    for index in range(weights.size):
        for row in range(mean.size):
            remainder, value = points[row, index] - current_mean[row], mean[row]
            for earlier in range(row):
                remainder -= current_root[row, earlier] * standard[earlier]
                value += root[row, earlier] * standard[earlier]
            standard[row] = (
                remainder / current_root[row, row] if current_root[row, row] > 0 else 0.0
            )
            points[row, index] = value + root[row, row] * standard[row]
