"""Implements the extended Kalman filter, for a small state vector and scalar readings.

The estimate of the state vector is a Gaussian. `predict` moves its mean through the model, and its
covariance through the model's Jacobian. `predict_measurement` returns the reading that this
Gaussian expects, and `correct` applies the real one. They are separate so that a caller can reject
an outlier in between.

Each takes the state vector's `size`: given as a constant, it lets the compiler unroll every loop.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, inlined

# (mean, jacobian, noise, arguments): advances the mean, and fills both matrices, in place.
Transition = Callable[[Floats, Floats, Floats, Any], None]
# (mean, gradient, arguments): returns the expected reading, and fills its gradient.
Observation = Callable[[Floats, Floats, Any], float]


@helper
def new_workspace(size: int) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Allocate the zeroed scratch arrays that the Kalman filter's functions take as `work`.

    They hold the Jacobian, the process noise, a matrix product, the gradient and the
    cross-covariance, for a state vector of length `size`.
    """
    square = np.zeros((3, size, size))
    flat = np.zeros((2, size))
    return square[0], square[1], square[2], flat[0], flat[1]


@inlined
def predict(
    transition: Transition, arguments: Any, mean: Floats, covariance: Floats, work: Any, size: int
) -> None:
    """Advance a Kalman filter's mean and covariance in place by one step of its model.

    `transition(mean, jacobian, noise, arguments)` advances the mean, and fills in the Jacobian and
    the process noise. `work` comes from `new_workspace`, and `size` is the length of `mean`.
    """
    transition(mean, work[0], work[1], arguments)
    _propagate(covariance, work[0], work[1], work[2], size)


@inlined
def predict_measurement(
    observe: Observation, arguments: Any, mean: Floats, covariance: Floats, work: Any, size: int
) -> tuple[float, float]:
    """Return the reading that a Kalman filter expects, and its variance without sensor noise.

    `observe(mean, gradient, arguments)` returns that reading and fills in its gradient. The
    cross-covariance of state vector and reading is left in the scratch arrays `work`, for
    `correct`. `size` is the length of `mean`.
    """
    expected = observe(mean, work[3], arguments)
    return expected, _project(covariance, work[3], work[4], size)


@helper
def correct(
    innovation: float, variance: float, mean: Floats, covariance: Floats, work: Any, size: int
) -> None:
    """Apply the Kalman update in place, for the reading that `predict_measurement` last predicted.

    `innovation` is the reading minus its expected value. `variance` is the innovation's variance,
    including the sensor's noise. `work` must be as `predict_measurement` left it.
    """
    cross = work[4]
    for row in range(size):
        gain = cross[row] / variance
        mean[row] += gain * innovation
        for column in range(row + 1):
            covariance[row, column] -= gain * cross[column]
            covariance[column, row] = covariance[row, column]


@helper
def scalar_correction(variance: float, noise_variance: float) -> tuple[float, float, float]:
    """Return the gain, innovation precision and posterior variance of a scalar Kalman update.

    The filter estimates one number, which is measured directly and has the prior `variance`. None
    of the results depends on the reading, so particles that each carry such a filter can share
    them.
    """
    precision = 1 / (variance + noise_variance)
    return variance * precision, precision, variance * (noise_variance * precision)


def steady_state_covariance(
    jacobian: Floats, process_noise: Floats, gradient: Floats, noise_variance: float
) -> Floats:
    """Return the predicted covariance to which a time-invariant Kalman filter converges.

    This is the solution of the discrete algebraic Riccati equation. `jacobian` is the transition
    matrix. `gradient` maps the state vector to one reading, whose noise has `noise_variance`.
    """
    from scipy.linalg import solve_discrete_are

    noise = np.array([[noise_variance]])
    covariance: Floats = solve_discrete_are(jacobian.T, gradient[:, None], process_noise, noise)
    return np.ascontiguousarray(covariance)


@helper
def _propagate(
    covariance: Floats, jacobian: Floats, noise: Floats, product: Floats, size: int
) -> None:
    for row in range(size):
        for column in range(size):
            total = 0.0
            for inner in range(size):
                total += jacobian[row, inner] * covariance[inner, column]
            product[row, column] = total
    for row in range(size):
        for column in range(row + 1):
            total = noise[row, column]
            for inner in range(size):
                total += product[row, inner] * jacobian[column, inner]
            covariance[row, column] = covariance[column, row] = total


@helper
def _project(covariance: Floats, gradient: Floats, cross: Floats, size: int) -> float:
    variance = 0.0
    for row in range(size):
        total = 0.0
        for column in range(size):
            total += covariance[row, column] * gradient[column]
        cross[row] = total
        variance += gradient[row] * total
    return variance
