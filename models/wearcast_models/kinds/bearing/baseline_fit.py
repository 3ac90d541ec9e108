"""Fits a turbine's normal model to its baseline."""

import math

import numpy as np

from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.kinds.bearing import normal_model as normal
from wearcast_models.kinds.bearing.modes import indicator_range
from wearcast_models.kinds.bearing.normal_model import Regression
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    BRAKE_PRESSURE,
    BRAKE_TEMPERATURE,
    PITCH,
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
_LEAST_IDLING_SAMPLES = 100
_LEAST_PRESENT_SHARE = 0.6
_LEAST_PAIRS = 40
_CANDIDATE_CENTRES = 48
_CENTRE_SPACING = 0.6
_MOST_CENTRES = 14
_MOST_FALLBACK_CENTRES = 4
_FOLDS = 6
# Residuals are correlated and sensors round. Fitting means over this span copes with both.
_AVERAGE_OVER_S = HOUR_S
# With a time constant near the smoothing's, the indicator would overshoot on a sudden rise.
_LONGEST_TIME_CONSTANT_S = 24 * HOUR_S
_LEAST_NOISE_K = 1e-3
_LEAST_INDICATOR_STD_K = 0.1

_THERMAL = (AMBIENT, BRAKE_TEMPERATURE, REFERENCE)


def fit_baseline(samples: Rows, modes: IndicatorModes) -> list[Regression]:
    """The regression on every input at hand, then lean ones for when a sensor drops out.

    The list is empty where the samples do not suffice.
    """
    measured = samples[np.isfinite(samples[:, TEMPERATURE] + samples[:, AMBIENT])]
    if len(measured) < _LEAST_PAIRS:
        return []
    present = [
        column
        for column in (RPM, POWER, PITCH, BRAKE_PRESSURE, BRAKE_TEMPERATURE, REFERENCE)
        if np.isfinite(measured[:, column]).mean() >= _LEAST_PRESENT_SHARE
    ]
    loads = [column for column in present if column in (RPM, POWER)]
    if not loads:
        return []
    plans = [(present, _MOST_CENTRES)]
    plans += [([load], _MOST_FALLBACK_CENTRES) for load in loads if [load] != present]
    slope = ambient_slope(measured)
    fits = (_fit(samples, columns, slope, most, modes) for columns, most in plans)
    return [fit for fit in fits if fit]


def ambient_slope(samples: Rows) -> float:
    """Kelvin of bearing temperature per kelvin of ambient, taken while idling where possible."""
    idling = samples[(samples[:, RPM] >= _IDLING_RPM[0]) & (samples[:, RPM] <= _IDLING_RPM[1])]
    chosen = idling if len(idling) >= _LEAST_IDLING_SAMPLES else samples
    covariance = np.cov(chosen[:, AMBIENT], chosen[:, TEMPERATURE])
    return float(np.clip(covariance[0, 1] / covariance[0, 0], 0, 1)) if covariance[0, 0] else 1.0


def _fit(
    samples: Rows, columns: list[int], slope: float, most_centres: int, modes: IndicatorModes
) -> Regression | None:
    step_s = float(np.median(np.diff(samples[:, TIME])))
    constants = np.array([step_s, slope, 0, 0, 0, columns[0], -math.inf, math.inf])
    inputs, radial_count = _choose_inputs(samples, columns)
    linear = normal.design_matrix(samples, constants, inputs, np.empty((0, radial_count)))
    usable = np.flatnonzero(np.isfinite(linear[:, 0]))
    if usable.size < _LEAST_PAIRS:
        return None
    changes_k = np.diff(samples[:, TEMPERATURE])
    usable = usable[_inliers(linear[usable], changes_k[usable])]
    centres = _candidate_centres(linear[usable, 2 : 2 + radial_count])
    design = normal.design_matrix(samples, constants, inputs, centres)[usable]
    changes_k, used = changes_k[usable], samples[usable + 1]

    span = min(max(round(_AVERAGE_OVER_S / step_s), 1), usable.size // _LEAST_PAIRS or 1)
    block_count = usable.size // span
    block_design = design[: block_count * span].reshape(block_count, span, -1).mean(axis=1)
    block_changes_k = changes_k[: block_count * span].reshape(block_count, span).mean(axis=1)
    decay_limits = step_s / _LONGEST_TIME_CONSTANT_S, 1.0
    linear_count = linear.shape[1]
    noise_variance = _residuals(block_design, block_changes_k).var() + _LEAST_NOISE_K**2
    gram, projection = block_design.T @ block_design, block_design.T @ block_changes_k
    sparse = fit_sparse(gram, projection, noise_variance, linear_count, linear_count + most_centres)
    kept, ridge = sparse.kept, noise_variance * sparse.precisions
    design, block_design = design[:, kept], block_design[:, kept]
    weights = _solve(block_design, block_changes_k, ridge, decay_limits)

    load = np.clip(used[:, columns[0]], inputs[normal.LOW, 0], inputs[normal.HIGH, 0])
    low, high = indicator_range(load, used[:, TEMPERATURE] - slope * used[:, AMBIENT], modes)
    constants[normal.LOAD_LOW], constants[normal.LOAD_HIGH] = low, high
    constants[normal.DECAY] = -weights[1]
    constants[normal.NOISE_K] = max((changes_k - design @ weights).std(), _LEAST_NOISE_K)

    # The threshold must hold in weather that the fit has not seen, so each stretch of the
    # baseline is predicted from the others.
    held_out_k = np.zeros(usable.size)
    for blocks in np.array_split(np.arange(block_count), _FOLDS):
        rest = np.delete(np.arange(block_count), blocks)
        fold_weights = _solve(block_design[rest], block_changes_k[rest], ridge, decay_limits)
        rows = slice(blocks[0] * span, (blocks[-1] + 1) * span)
        held_out_k[rows] = changes_k[rows] - design[rows] @ fold_weights
    in_mode = ((load >= low) & (load <= high)).astype(float)
    constants[normal.INDICATOR_STD_K] = _indicator_std_k(used, held_out_k, in_mode, constants)
    centres = centres[kept[linear_count:] - linear_count]
    return Regression(constants, inputs, centres, weights, sparse.covariance)


def _choose_inputs(samples: Rows, columns: list[int]) -> tuple[Floats, int]:
    """The table of inputs, and how many at its start the radial functions span."""
    operating = [(column, 0) for column in columns if column not in _THERMAL]
    operating.insert(1, (columns[0], 1))
    # Winter lies outside a summer baseline, where radial functions vanish: temperatures are linear.
    thermal = [(AMBIENT, 0)]
    thermal += [(column, lagged) for column in columns if column in _THERMAL for lagged in (0, 1)]
    table = []
    for column, lagged in operating + thermal:
        low, middle, high = np.nanquantile(samples[:, column], [0.002, 0.5, 0.998])
        reach = math.inf if column in _THERMAL else 0.2 * (high - low)
        table.append((column, lagged, low - reach, high + reach, middle, (high - low) / 3 or 1.0))
    return np.ascontiguousarray(np.transpose(table)), len(operating)


def _residuals(design: Floats, changes_k: Floats) -> Floats:
    gram = design.T @ design
    ridge = 1e-8 * np.diag(gram.diagonal() + 1)
    residuals: Floats = changes_k - design @ np.linalg.solve(gram + ridge, design.T @ changes_k)
    return residuals


def _inliers(design: Floats, changes_k: Floats) -> Ints:
    kept = np.arange(changes_k.size)
    for _ in range(3):
        residuals_k = _residuals(design[kept], changes_k[kept])
        kept = kept[np.abs(residuals_k) <= normal.outlier_limit_k(residuals_k.std())]
    return kept


def _candidate_centres(points: Floats) -> Floats:
    """Operating points from all over the baseline, none close to another."""
    golden_steps = np.arange(1000) * 0.6180339887498949 % 1
    waiting = points[(golden_steps * len(points)).astype(int)]
    centres: list[Floats] = []
    while len(waiting) and len(centres) < _CANDIDATE_CENTRES:
        centres.append(waiting[0])
        waiting = waiting[((waiting - waiting[0]) ** 2).sum(axis=1) > _CENTRE_SPACING**2]
    return np.array(centres)


def _solve(
    design: Floats, changes_k: Floats, ridge: Floats, decay_limits: tuple[float, float]
) -> Floats:
    """The posterior mean of the weights, given that the decay lies within its limits."""
    covariance = np.linalg.inv(design.T @ design + np.diag(ridge))
    weights = covariance @ (design.T @ changes_k)
    correction = -np.clip(-weights[1], *decay_limits) - weights[1]
    limited: Floats = weights + covariance[1] / covariance[1, 1] * correction
    return limited


def _indicator_std_k(
    samples: Rows, residuals_k: Floats, in_mode: Floats, constants: Floats
) -> float:
    fixed = constants[[normal.STEP_S, normal.DECAY, normal.NOISE_K, normal.INDICATOR_STD_K]]
    table = np.column_stack((residuals_k, in_mode, np.tile(fixed, (len(samples), 1))))
    excess_k = normal.indicate(samples, table, normal.new_indicator())[:, normal.EXCESS]
    return max(math.sqrt((excess_k**2).mean()), _LEAST_INDICATOR_STD_K)
