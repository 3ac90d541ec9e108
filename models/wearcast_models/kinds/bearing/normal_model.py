"""A turbine's normal temperature, and the indicator that measures how far it is above it.

The model predicts each sample's change of temperature from the previous temperature, less the
ambient line, and from linear and radial basis functions of the operating point. The previous
temperature enters linearly alone. Each kelvin of excess then adds the same `decay` to the
residual, however hot the bearing is, and dividing by `decay` gives kelvin back.
"""

import math
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.settings import AMBIENT, COLUMNS, TEMPERATURE, TIME
from wearcast_models.settings import HOUR_S

SMOOTHING_S = 33 * HOUR_S
LONGEST_STEP_S = 6 * HOUR_S

# Rows of `Regression.inputs`, which has a column per input. An input is a column of the sample,
# or of the sample before where LAGGED is 1, clamped, shifted and scaled.
COLUMN, LAGGED, LOW, HIGH, SHIFT, SCALE = range(6)

# Fields of `Regression.constants`. The loads are in the column LOAD_COLUMN.
STEP_S, AMBIENT_SLOPE, DECAY, NOISE_K, INDICATOR_STD_K, LOAD_COLUMN, LOAD_LOW, LOAD_HIGH = range(8)

# Columns of features.
EXCESS, EXCESS_STD, MEASURED, EXPECTED, OPERATING_S, LAG_S = range(1, 7)
FEATURES = 7

# A feature row an hour is plenty for an indicator this slow.
_FEATURE_EVERY_S = HOUR_S
_OUTLIER_SIGMAS = 6.0
# Sensors that log whole degrees move in steps that are no outliers.
_LEAST_OUTLIER_K = 1.5

# An indicator is the previous sample, followed by these.
_LIVE, _SETTLED, _STD, _FREE_RUN, _OPERATING, _SETTLED_OPERATING, _LAG, _NEXT_FEATURE = range(
    COLUMNS, COLUMNS + 8
)
_SPACING_S = _NEXT_FEATURE + 1


@dataclass(slots=True)
class Regression:
    """The basis is 1, the compensated temperature, each input, then a Gaussian per centre.

    The Gaussians span the first `centres.shape[1]` inputs.
    """

    constants: Floats
    inputs: Floats
    centres: Floats
    weights: Floats
    covariance: Floats


def new_indicator() -> Floats:
    indicator = np.zeros(_SPACING_S + 1)
    indicator[:COLUMNS] = indicator[_STD] = indicator[_SPACING_S] = math.nan
    indicator[_NEXT_FEATURE] = -math.inf
    return indicator


@kernel
def outlier_limit_k(noise_k: float) -> float:
    return max(_OUTLIER_SIGMAS * noise_k, _LEAST_OUTLIER_K)


@helper
def _is_one_step(spacing_s: float, constants: Floats) -> bool:
    return bool(abs(spacing_s - constants[STEP_S]) < 0.5 * constants[STEP_S])


@helper
def _fill_basis(
    before: Floats,
    sample: Floats,
    constants: Floats,
    inputs: Floats,
    centres: Floats,
    basis: Floats,
) -> bool:
    """Return whether the two samples hold every value that is needed."""
    basis[0] = 1.0
    basis[1] = before[TEMPERATURE] - constants[AMBIENT_SLOPE] * sample[AMBIENT]
    if math.isnan(basis[1] + sample[TEMPERATURE]):
        return False
    for index in range(inputs.shape[1]):
        column = int(inputs[COLUMN, index])
        value = before[column] if inputs[LAGGED, index] else sample[column]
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
def design_matrix(samples: Rows, constants: Floats, inputs: Floats, centres: Floats) -> Floats:
    """A row of basis values for each sample after the first; NaN where there is none."""
    design = np.empty((samples.shape[0] - 1, 2 + inputs.shape[1] + centres.shape[0]))
    for row in range(design.shape[0]):
        before, sample = samples[row], samples[row + 1]
        follows = _is_one_step(sample[TIME] - before[TIME], constants)
        if not (follows and _fill_basis(before, sample, constants, inputs, centres, design[row])):
            design[row, 0] = math.nan
    return design


@kernel
def add_residuals(
    samples: Rows,
    before: Floats,
    residuals: Floats,
    constants: Floats,
    inputs: Floats,
    centres: Floats,
    weights: Floats,
    covariance: Floats,
) -> bool:
    """Fill the rows of `residuals` that are still NaN, where this regression has its inputs.

    A row holds the residual, how much it counts (0 to 1), and the regression's step, decay, noise
    and indicator deviation. Return whether every row is now filled.
    """
    basis = np.empty(weights.size)
    is_complete, spacing_s = True, before[_SPACING_S]
    for row in range(samples.shape[0]):
        sample, previous = samples[row], samples[row - 1] if row else before
        former_spacing_s, spacing_s = spacing_s, sample[TIME] - previous[TIME]
        if not math.isnan(residuals[row, 0]):
            continue
        step_s, decay = constants[STEP_S], constants[DECAY]
        is_usable = _is_one_step(spacing_s, constants)
        # One odd spacing is a gap, in which anything may have happened. More are a new interval.
        if not (is_usable or _is_one_step(former_spacing_s, constants)):
            is_usable = spacing_s <= LONGEST_STEP_S
            step_s, decay = spacing_s, 1 - (1 - decay) ** (spacing_s / step_s)
        if not (is_usable and _fill_basis(previous, sample, constants, inputs, centres, basis)):
            is_complete = False
            continue
        change_k = model_variance = 0.0
        for first in range(weights.size):
            change_k += weights[first] * basis[first]
            spread = 0.5 * covariance[first, first] * basis[first]
            for second in range(first):
                spread += covariance[first, second] * basis[second]
            model_variance += 2 * spread * basis[first]
        load = sample[int(constants[LOAD_COLUMN])]
        noise_variance = constants[NOISE_K] ** 2
        in_mode = constants[LOAD_LOW] <= load <= constants[LOAD_HIGH]
        steps = decay / constants[DECAY]
        residuals[row, 0] = sample[TEMPERATURE] - previous[TEMPERATURE] - steps * change_k
        # Where the predictive variance is mostly the model's own, the sample says little.
        residuals[row, 1] = in_mode * noise_variance / (noise_variance + model_variance)
        residuals[row, 2], residuals[row, 3] = step_s, decay
        residuals[row, 4] = constants[NOISE_K] * max(steps, 1.0)
        residuals[row, 5] = constants[INDICATOR_STD_K]
    return is_complete


def watch(samples: Rows, regressions: list[Regression], indicator: Floats) -> Rows:
    """Features, with each sample's residual taken from the first regression that has its inputs."""
    residuals = np.empty((len(samples), 6))
    residuals.fill(math.nan)
    for fit in regressions:
        arrays = fit.constants, fit.inputs, fit.centres, fit.weights, fit.covariance
        if add_residuals(samples, indicator, residuals, *arrays):
            break
    return indicate(samples, residuals, indicator)


@kernel
def indicate(samples: Rows, residuals: Floats, indicator: Floats) -> Rows:
    """Low-pass filter the residuals, and return hourly features. Excess is NaN until one counts."""
    features = np.empty((samples.shape[0], FEATURES))
    count = 0
    for row in range(samples.shape[0]):
        temperature = samples[row, TEMPERATURE]
        if not math.isnan(residuals[row, 0]):
            _filter_residual(residuals[row], indicator)
        # While the value repeats, the sensor may be stuck. The screen then blanks it in the end,
        # and all that was gathered since it last moved is taken back.
        if math.isnan(temperature):
            indicator[_LIVE] = indicator[_SETTLED]
            indicator[_OPERATING] = indicator[_SETTLED_OPERATING]
        elif temperature != indicator[TEMPERATURE]:
            indicator[_SETTLED] = indicator[_LIVE]
            indicator[_SETTLED_OPERATING] = indicator[_OPERATING]
        indicator[_SPACING_S] = samples[row, TIME] - indicator[TIME]
        for column in range(COLUMNS):
            indicator[column] = samples[row, column]
        if samples[row, TIME] < indicator[_NEXT_FEATURE]:
            continue
        indicator[_NEXT_FEATURE] = (samples[row, TIME] // _FEATURE_EVERY_S + 1) * _FEATURE_EVERY_S
        is_known = not math.isnan(indicator[_STD])
        features[count, TIME] = samples[row, TIME]
        features[count, EXCESS] = indicator[_SETTLED] if is_known else math.nan
        features[count, EXCESS_STD] = indicator[_STD]
        features[count, MEASURED] = temperature
        features[count, EXPECTED] = temperature - indicator[_FREE_RUN] if is_known else math.nan
        features[count, OPERATING_S] = indicator[_SETTLED_OPERATING]
        features[count, LAG_S] = indicator[_LAG]
        count += 1
    return features[:count]


@helper
def _filter_residual(residual: Floats, indicator: Floats) -> None:
    weight, step_s, decay = residual[1], residual[2], residual[3]
    limit_k = outlier_limit_k(residual[4])
    usual_k = decay * indicator[_LIVE]
    surprise_k = min(max(residual[0] - usual_k, -limit_k), limit_k)
    gain = weight * step_s / (SMOOTHING_S + 0.5 * step_s)
    indicator[_LIVE] += gain * surprise_k / decay
    indicator[_FREE_RUN] += usual_k + surprise_k - decay * indicator[_FREE_RUN]
    indicator[_OPERATING] += weight * step_s
    # The filter lags, and the residual leads the temperature by the bearing's own time constant.
    indicator[_LAG] = max(SMOOTHING_S - step_s / decay, 0.0)
    if math.isnan(indicator[_STD]):
        indicator[_STD] = residual[5]
    indicator[_STD] += gain * (residual[5] - indicator[_STD])
