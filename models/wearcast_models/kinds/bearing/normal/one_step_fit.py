"""Fits the model that predicts each temperature from the last, by sparse Bayesian regression."""

import math

import numpy as np

from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.kinds.bearing.normal import one_step
from wearcast_models.kinds.bearing.normal.modes import indicator_range
from wearcast_models.kinds.bearing.normal.one_step import OneStepRegression
from wearcast_models.kinds.bearing.normal.residuals import FOLDS, indicator_scatter_k
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    BRAKE_TEMPERATURE,
    POWER,
    REFERENCE,
    RPM,
    TEMPERATURE,
    TIME,
    IndicatorModes,
)
from wearcast_models.settings import HOUR_S
from wearcast_models.sparse_bayes import fit_sparse

_IDLING_RPM = (0.1, 1.0)
_MIN_IDLING_SAMPLES = 100
_MIN_PAIRS = 40
_CANDIDATE_CENTRES = 48
_CENTRE_SPACING = 0.6
_MAX_CENTRES = 14
# Residuals are autocorrelated, and sensors round. Fitting to means over this span handles both.
_AVERAGE_OVER_S = HOUR_S
# If the model's time constant were near the indicator's, a sudden rise would cause an overshoot.
_MAX_TIME_CONSTANT_S = 24 * HOUR_S
_MIN_NOISE_K = 1e-3

_THERMAL_COLUMNS = (AMBIENT, BRAKE_TEMPERATURE, REFERENCE)


def ambient_slope(samples: Rows) -> float:
    """Estimate how many kelvin the bearing warms per kelvin of ambient, between 0 and 1.

    Only samples taken while idling are used, if there are enough of them.
    """
    idling = samples[(samples[:, RPM] >= _IDLING_RPM[0]) & (samples[:, RPM] <= _IDLING_RPM[1])]
    chosen = idling if len(idling) >= _MIN_IDLING_SAMPLES else samples
    covariance = np.cov(chosen[:, AMBIENT], chosen[:, TEMPERATURE])
    return float(np.clip(covariance[0, 1] / covariance[0, 0], 0, 1)) if covariance[0, 0] else 1.0


def fit_one_step(
    samples: Rows, columns: list[int], modes: IndicatorModes
) -> OneStepRegression | None:
    """Fit a regression for the change of temperature between samples, and cross-validate it.

    The inputs are ambient and the samples' `columns`, whose first must be rpm or power. `modes`
    chooses the range of that first input in which residuals count. Return None if the columns
    include neither, or if the samples are too few.
    """
    measured = samples[np.isfinite(samples[:, TEMPERATURE] + samples[:, AMBIENT])]
    if len(measured) < _MIN_PAIRS or not {RPM, POWER} & set(columns):
        return None
    slope = ambient_slope(measured)
    step_s = float(np.median(np.diff(samples[:, TIME])))
    constants = one_step.CONSTANTS_FIELDS.new()
    record = constants.view(one_step.CONSTANTS)[0]
    record["step_s"], record["ambient_slope"], record["load_column"] = step_s, slope, columns[0]
    inputs, radial_count = _choose_inputs(samples, columns)
    fit = OneStepRegression(
        constants, inputs, np.empty((0, radial_count)), np.empty(0), np.empty((0, 0))
    )
    linear = one_step.design_matrix(samples, fit)
    usable = np.flatnonzero(np.isfinite(linear[:, 0]))
    if usable.size < _MIN_PAIRS:
        return None
    changes_k = np.diff(samples[:, TEMPERATURE])
    usable = usable[_inliers(linear[usable], changes_k[usable])]
    centres = _candidate_centres(linear[usable, 2 : 2 + radial_count])
    design = one_step.design_matrix(samples, fit._replace(centres=centres))[usable]
    changes_k, used = changes_k[usable], samples[usable + 1]

    span = min(max(round(_AVERAGE_OVER_S / step_s), 1), usable.size // _MIN_PAIRS or 1)
    block_count = usable.size // span
    block_design = design[: block_count * span].reshape(block_count, span, -1).mean(axis=1)
    block_changes_k = changes_k[: block_count * span].reshape(block_count, span).mean(axis=1)
    decay_limits = step_s / _MAX_TIME_CONSTANT_S, 1.0
    linear_count = linear.shape[1]
    noise_variance = _least_squares_residuals(block_design, block_changes_k).var() + _MIN_NOISE_K**2
    gram, projection = block_design.T @ block_design, block_design.T @ block_changes_k
    sparse = fit_sparse(gram, projection, noise_variance, linear_count, linear_count + _MAX_CENTRES)
    kept, ridge = sparse.kept, noise_variance * sparse.precisions
    design, block_design = design[:, kept], block_design[:, kept]
    weights = _solve_with_decay_limits(block_design, block_changes_k, ridge, decay_limits)

    load = np.clip(used[:, columns[0]], inputs[one_step.LOW, 0], inputs[one_step.HIGH, 0])
    low, high = indicator_range(load, used[:, TEMPERATURE] - slope * used[:, AMBIENT], modes)
    record["low"], record["high"], record["decay"] = low, high, -weights[1]
    record["noise_k"] = max((changes_k - design @ weights).std(), _MIN_NOISE_K)

    held_out_k = np.zeros(usable.size)
    for blocks in np.array_split(np.arange(block_count), FOLDS):
        rest = np.delete(np.arange(block_count), blocks)
        fold_weights = _solve_with_decay_limits(
            block_design[rest], block_changes_k[rest], ridge, decay_limits
        )
        rows = slice(blocks[0] * span, (blocks[-1] + 1) * span)
        held_out_k[rows] = changes_k[rows] - design[rows] @ fold_weights
    operating_s = np.float64(step_s) * ((load >= low) & (load <= high))
    record["scatter_k"] = indicator_scatter_k(held_out_k / record["decay"], operating_s)
    centres = centres[kept[linear_count:] - linear_count]
    return OneStepRegression(constants, inputs, centres, weights, sparse.covariance)


def _choose_inputs(samples: Rows, columns: list[int]) -> tuple[Floats, int]:
    """Return the table of inputs, and how many of the first ones the radial functions span."""
    operating = [(column, 0) for column in columns if column not in _THERMAL_COLUMNS]
    operating.insert(1, (columns[0], 1))
    # Temperatures get only linear terms. Radial functions would vanish in a winter that lies
    # outside a summer baseline.
    thermal = [(AMBIENT, 0)]
    thermal += [
        (column, lagged) for column in columns if column in _THERMAL_COLUMNS for lagged in (0, 1)
    ]
    table = []
    for column, lagged in operating + thermal:
        low, middle, high = np.nanquantile(samples[:, column], [0.002, 0.5, 0.998])
        margin = math.inf if column in _THERMAL_COLUMNS else 0.2 * (high - low)
        table.append((column, lagged, low - margin, high + margin, middle, (high - low) / 3 or 1.0))
    return np.ascontiguousarray(np.transpose(table)), len(operating)


def _least_squares_residuals(design: Floats, changes_k: Floats) -> Floats:
    gram = design.T @ design
    ridge = 1e-8 * np.diag(gram.diagonal() + 1)
    residuals: Floats = changes_k - design @ np.linalg.solve(gram + ridge, design.T @ changes_k)
    return residuals


def _inliers(design: Floats, changes_k: Floats) -> Ints:
    kept = np.arange(changes_k.size)
    for _ in range(3):
        residuals_k = _least_squares_residuals(design[kept], changes_k[kept])
        kept = kept[np.abs(residuals_k) <= one_step.outlier_limit_k(residuals_k.std())]
    return kept


def _candidate_centres(points: Floats) -> Floats:
    """Pick well-separated operating points from all over the baseline, as radial centres."""
    golden_steps = np.arange(1000) * 0.6180339887498949 % 1
    remaining = points[(golden_steps * len(points)).astype(int)]
    centres: list[Floats] = []
    while len(remaining) and len(centres) < _CANDIDATE_CENTRES:
        centres.append(remaining[0])
        remaining = remaining[((remaining - remaining[0]) ** 2).sum(axis=1) > _CENTRE_SPACING**2]
    return np.array(centres)


def _solve_with_decay_limits(
    design: Floats, changes_k: Floats, ridge: Floats, decay_limits: tuple[float, float]
) -> Floats:
    """Return the posterior mean of the weights, with the decay constrained to its limits."""
    covariance = np.linalg.inv(design.T @ design + np.diag(ridge))
    weights = covariance @ (design.T @ changes_k)
    correction = -np.clip(-weights[1], *decay_limits) - weights[1]
    limited: Floats = weights + covariance[1] / covariance[1, 1] * correction
    return limited
