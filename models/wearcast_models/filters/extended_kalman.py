"""Implements the extended Kalman filter, for a small state and scalar readings.

The state is a Gaussian. `predict` moves its mean through the model, and its covariance through the
model's Jacobian. `predict_measurement` returns the reading that this Gaussian expects, and
`correct` applies the real one. They are separate so that a caller can reject an outlier in between.

Each takes the state's `size`: given as a constant, it lets the compiler unroll every loop.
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
    """Allocate the zeroed scratch arrays that the filter's functions take as `work`.

    They hold the Jacobian, the process noise, a matrix product, the gradient and the
    cross-covariance.
    """
    square = np.zeros((3, size, size))
    flat = np.zeros((2, size))
    return square[0], square[1], square[2], flat[0], flat[1]


@inlined
def predict(
    transition: Transition, arguments: Any, mean: Floats, covariance: Floats, work: Any, size: int
) -> None:
    """Advance the state's mean and covariance in place by one step of the `transition` model."""
    transition(mean, work[0], work[1], arguments)
    _propagate(covariance, work[0], work[1], work[2], size)


@inlined
def predict_measurement(
    observe: Observation, arguments: Any, mean: Floats, covariance: Floats, work: Any, size: int
) -> tuple[float, float]:
    """Return the expected reading, and its variance due to the state's uncertainty alone.

    The cross-covariance of state and reading is left in `work`, for `correct`.
    """
    expected = observe(mean, work[3], arguments)
    return expected, _project(covariance, work[3], work[4], size)


@helper
def correct(
    innovation: float, variance: float, mean: Floats, covariance: Floats, work: Any, size: int
) -> None:
    """Apply the Kalman update in place, for the reading that `predict_measurement` last predicted.

    `innovation` is the reading minus its expected value. `variance` is the innovation's variance,
    including the sensor's noise.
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

    The state is one number that is measured directly. None of the results depends on the reading,
    so particles that each carry such a filter can share them.
    """
    precision = 1 / (variance + noise_variance)
    return variance * precision, precision, variance * (noise_variance * precision)


def steady_state_covariance(
    jacobian: Floats, process_noise: Floats, gradient: Floats, noise_variance: float
) -> Floats:
    """Return the predicted covariance to which a time-invariant Kalman filter converges.

    This is the solution of the discrete algebraic Riccati equation.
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
