"""The one-step model of Butler et al. (2012) predicts each temperature from the sample before.

It regresses the change of temperature on the previous temperature, compensated for ambient, and on
linear and radial basis functions of the operating point. The previous temperature has only a linear
term. Each kelvin of excess therefore adds the same amount, `decay`, to the residual however hot the
bearing is. Dividing the residual by `decay` converts it to kelvin of excess.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal.residuals import MAX_STEP_S, RESIDUAL
from wearcast_models.kinds.bearing.settings import AMBIENT, COLUMNS, TEMPERATURE, TIME
from wearcast_models.stored_arrays import ArraySpec, Fields

# The rows of `OneStepRegression.inputs`, which has a column per input. An input is one column of
# the sample, or of the previous sample if LAGGED is 1. It is clamped, shifted and scaled.
COLUMN, LAGGED, LOW, HIGH, SHIFT, SCALE = range(6)

# Model files store these by position, so a new one goes at the end.
# - step_s: the spacing of the baseline's samples.
# - ambient_slope: the compensation of the previous temperature, in kelvin per kelvin of ambient.
# - decay: the fraction of a temperature difference that decays in one step.
# - noise_k, scatter_k: the standard deviation of a one-step residual, and the model's scatter.
# - load_column, low, high: a sample counts only if that column is within this range.
CONSTANTS_FIELDS = Fields(
    "bearing.one_step_constants",
    step_s=0.0,
    ambient_slope=0.0,
    decay=0.0,
    noise_k=0.0,
    scatter_k=0.0,
    load_column=0.0,
    low=-math.inf,
    high=math.inf,
)
CONSTANTS = CONSTANTS_FIELDS.dtype
# The state between samples: the last spacing, and the measured temperature minus that of the model
# running freely on its own predictions.
ONE_STEP_STATE_FIELDS = Fields(
    "bearing.one_step_state",
    spacing_s=0.0,
    free_run_error_k=0.0,
)
ONE_STEP_STATE = ONE_STEP_STATE_FIELDS.dtype

_STEP_TOLERANCE = 0.5
_OUTLIER_SIGMAS = 6.0
# Some sensors log whole degrees, and their steps are not outliers.
_MIN_OUTLIER_K = 1.5

type Constants = Annotated[Floats, ArraySpec(CONSTANTS_FIELDS)]
type InputTable = Annotated[Floats, ArraySpec(SCALE + 1, "regression inputs")]
type Centres = Annotated[Floats, ArraySpec("centres", "radial inputs")]
type Weights = Annotated[Floats, ArraySpec("basis")]
type Covariance = Annotated[Floats, ArraySpec("basis", "basis")]


class OneStepRegression(NamedTuple):
    """This fitted regression predicts the change of temperature from one sample to the next.

    Its basis is 1, the previous temperature compensated for ambient, each input, and then a
    Gaussian per centre. The Gaussians span the first `centres.shape[1]` inputs. `weights` and
    `covariance` are the posterior over that basis. `constants` has the fields of `CONSTANTS`.
    """

    constants: Constants
    inputs: InputTable
    centres: Centres
    weights: Weights
    covariance: Covariance

    def check_shapes(self) -> None:
        """Raise `ValueError` unless the sizes and column indices are safe for compiled code."""
        size = 2 + self.inputs.shape[1] + len(self.centres)
        columns = np.append(self.inputs[COLUMN], self.constants.view(CONSTANTS)["load_column"])
        if not (
            self.weights.shape == (size,)
            and self.covariance.shape == (size, size)
            and self.centres.shape[1] <= self.inputs.shape[1]
            and ((columns >= 0) & (columns < COLUMNS) & (columns % 1 == 0)).all()
        ):
            raise ValueError("the arrays of a normal model do not fit together")


@kernel
def outlier_limit_k(noise_k: float) -> float:
    """Return the kelvin above which an error in predicting the next temperature is an outlier.

    `noise_k` is the usual standard deviation of that error.
    """
    return max(_OUTLIER_SIGMAS * noise_k, _MIN_OUTLIER_K)


@helper
def _is_one_step(spacing_s: float, step_s: float) -> bool:
    return abs(spacing_s - step_s) < _STEP_TOLERANCE * step_s


@helper
def _fill_basis(previous: Floats, sample: Floats, fit: OneStepRegression, basis: Floats) -> bool:
    """Fill `basis` from two consecutive samples. Return False if a required value is missing."""
    inputs, centres = fit.inputs, fit.centres
    basis[0] = 1.0
    slope = fit.constants.view(CONSTANTS)[0].ambient_slope
    basis[1] = previous[TEMPERATURE] - slope * sample[AMBIENT]
    if math.isnan(basis[1] + sample[TEMPERATURE]):
        return False
    for index in range(inputs.shape[1]):
        column = int(inputs[COLUMN, index])
        value = previous[column] if inputs[LAGGED, index] else sample[column]
        if math.isnan(value):
            return False
        value = min(max(value, inputs[LOW, index]), inputs[HIGH, index])
        basis[2 + index] = (value - inputs[SHIFT, index]) / inputs[SCALE, index]
    for centre in range(centres.shape[0]):
        squares = 0.0
        for index in range(centres.shape[1]):
            squares += (basis[2 + index] - centres[centre, index]) ** 2
        basis[2 + inputs.shape[1] + centre] = math.exp(-0.5 * squares)
    return True


@kernel
def design_matrix(samples: Rows, fit: OneStepRegression) -> Floats:
    """Return the regressors that predict each change of temperature, a row per pair of samples.

    A row is unusable, and has NaN in column 0, if a value is missing or the spacing is irregular.
    """
    design = np.empty((samples.shape[0] - 1, 2 + fit.inputs.shape[1] + fit.centres.shape[0]))
    for row in range(design.shape[0]):
        previous, sample = samples[row], samples[row + 1]
        is_consecutive = _is_one_step(
            sample[TIME] - previous[TIME], fit.constants.view(CONSTANTS)[0].step_s
        )
        if not (is_consecutive and _fill_basis(previous, sample, fit, design[row])):
            design[row, 0] = math.nan
    return design


@helper
def _ambient_gain(fit: OneStepRegression) -> float:
    """Return the steady-state change of the predicted temperature per kelvin of ambient."""
    constants = fit.constants.view(CONSTANTS)[0]
    gain: float = constants.ambient_slope
    for index in range(fit.inputs.shape[1]):
        if fit.inputs[COLUMN, index] == AMBIENT:
            gain += fit.weights[2 + index] / fit.inputs[SCALE, index] / constants.decay
    return gain


@helper
def _predict(fit: OneStepRegression, basis: Floats) -> tuple[float, float]:
    """Return the predicted change of temperature, and its variance from the uncertain weights."""
    change_k = variance = 0.0
    for first in range(basis.size):
        change_k += fit.weights[first] * basis[first]
        half_row_sum = 0.5 * fit.covariance[first, first] * basis[first]
        for second in range(first):
            half_row_sum += fit.covariance[first, second] * basis[second]
        variance += 2 * half_row_sum * basis[first]
    return change_k, variance


@kernel
def add_residuals(
    samples: Rows,
    last_sample: Floats,
    fit: OneStepRegression,
    state_array: Floats,
    residuals: Floats,
) -> None:
    """Predict each temperature from the one before, and write the implied excess into `residuals`.

    `residuals` has a `RESIDUAL` row per sample. Samples that already have an excess, lack an input
    or follow a gap are skipped. `last_sample` is the one before `samples[0]`. `state_array` carries
    the last sample spacing and the model's accumulated error, and is updated in place.
    """
    constants, state = fit.constants.view(CONSTANTS)[0], state_array.view(ONE_STEP_STATE)[0]
    basis, table = np.empty(fit.weights.size), residuals.view(RESIDUAL)
    for row in range(samples.shape[0]):
        sample, previous = samples[row], samples[row - 1] if row else last_sample
        previous_spacing_s, spacing_s = state.spacing_s, sample[TIME] - previous[TIME]
        state.spacing_s, residual = spacing_s, table[row, 0]
        if not math.isnan(residual.excess_k):
            continue
        step_s, decay = constants.step_s, constants.decay
        is_usable = _is_one_step(spacing_s, step_s)
        # One unusual spacing is a gap, in which anything may have happened. The same spacing twice
        # is a new logging interval, to which the model is scaled.
        if not is_usable and _is_one_step(spacing_s, previous_spacing_s):
            is_usable = spacing_s <= MAX_STEP_S
            step_s, decay = spacing_s, 1 - (1 - decay) ** (spacing_s / step_s)
        if not (is_usable and _fill_basis(previous, sample, fit, basis)):
            continue
        change_k, model_variance = _predict(fit, basis)
        steps, carried_error_k = decay / constants.decay, decay * state.free_run_error_k
        innovation_k = (
            sample[TEMPERATURE] - previous[TEMPERATURE] - steps * change_k - carried_error_k
        )
        state.free_run_error_k += innovation_k
        limit_k = outlier_limit_k(constants.noise_k * max(steps, 1.0))
        residual.excess_k = (carried_error_k + min(max(innovation_k, -limit_k), limit_k)) / decay
        in_mode = constants.low <= sample[int(constants.load_column)] <= constants.high
        # A sample counts for little if the model's uncertainty is large compared with the noise.
        residual.weight = in_mode / (1 + model_variance / constants.noise_k**2)
        residual.step_s, residual.lead_s = step_s, step_s / decay
        residual.scatter_k, residual.ambient_gain = constants.scatter_k, _ambient_gain(fit)
        residual.instant_excess_k, residual.instant_weight = state.free_run_error_k, residual.weight
