"""Fits models of a part's healthy temperature to its first readings, leaving out overheating.

Provisional models are fitted within days, and again as data accumulates. They use the other sensors
only. The final fit also tries a model that predicts each temperature from the one before.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.kinds.bearing.normal import one_step, static_fit
from wearcast_models.kinds.bearing.normal.models import (
    NormalModels,
    compute_residuals,
    new_model_state,
)
from wearcast_models.kinds.bearing.normal.one_step_fit import fit_one_step
from wearcast_models.kinds.bearing.normal.residuals import RESIDUAL
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    COLUMNS,
    NACELLE,
    TEMPERATURE,
    TIME,
    IndicatorModes,
)
from wearcast_models.settings import DAY_S, HOUR_S

# Provisional models are fitted at these lengths of baseline. Each length is at most twice the last,
# so a model is never used far outside the weather of its data.
_PROVISIONAL_FITS_S = tuple(days * DAY_S for days in (5, 10, 20, 40, 60))
_MIN_PRESENT_SHARE = 0.6
# Overheating is removed from the baseline in spans of this length, with the span on either side.
_SPAN_S = 6 * HOUR_S
# The previous models have not seen the latest weather, so they remove only clear overheating.
_HOT_K, _HOT_SIGMAS = 8.0, 5.0
_OUTLIER_K, _OUTLIER_SIGMAS = 4.0, 5.0
_IQR_PER_STD = 1.349
# The one-step model's scatter is optimistic: it is measured on inliers only, and the centres are
# chosen using every fold.
_ONE_STEP_PENALTY = 1.2


def next_fit_due_s(fits: int, baseline_s: float) -> float:
    """Return the seconds of training data at which the temperature models are next fitted.

    `fits` counts the earlier fits, and `baseline_s` is the whole learning period.
    """
    return (
        min(_PROVISIONAL_FITS_S[fits], baseline_s)
        if fits < len(_PROVISIONAL_FITS_S)
        else baseline_s
    )


def fit_normal_models(
    samples: Rows, previous: NormalModels | None, modes: IndicatorModes, *, is_final: bool
) -> NormalModels | None:
    """Fit models of a part's healthy temperature, or return None if the samples do not suffice.

    Periods are left out if the `previous` models find them overheated, or if they are hot outliers
    of a first fit. `modes` chooses the rotor speeds or powers at which samples count. A final fit
    also tries a model that predicts each temperature from the one before.
    """
    if previous:
        limit_k = max(_HOT_K, _HOT_SIGMAS * previous.scatter_k)
        samples = _blank_hot_spans(samples, _span_excess_k(samples, previous) > limit_k)
    normal = _fit_static_only(samples, modes)
    if not normal:
        return None
    excess_k = _span_excess_k(samples, normal)
    median_k, robust_std_k = _median_and_robust_std_k(excess_k)
    is_outlier = excess_k - median_k > max(_OUTLIER_K, _OUTLIER_SIGMAS * robust_std_k)
    if is_outlier.any():
        samples = _blank_hot_spans(samples, is_outlier)
        normal = _fit_static_only(samples, modes) or normal
    if is_final:
        _add_one_step(normal, samples, modes)
    return normal


def _median_and_robust_std_k(values_k: Floats) -> tuple[float, float]:
    """Return the median of the finite values, and a standard deviation from their quartiles."""
    known_k = values_k[np.isfinite(values_k)]
    low_k, median_k, high_k = np.quantile(known_k, (0.25, 0.5, 0.75)) if known_k.size else (0, 0, 0)
    return float(median_k), float(high_k - low_k) / _IQR_PER_STD


def _usable_columns(samples: Rows) -> list[int]:
    """Return the input columns, from ambient on, that have a value in enough of the samples."""
    measured = samples[np.isfinite(samples[:, TEMPERATURE] + samples[:, AMBIENT])]
    counts = np.isfinite(measured).sum(axis=0)
    return [
        column
        for column in range(AMBIENT, COLUMNS)
        if counts[column] > _MIN_PRESENT_SHARE * len(measured)
    ]


def _fit_static_only(samples: Rows, modes: IndicatorModes) -> NormalModels | None:
    statics = static_fit.fit_static_models(samples, _usable_columns(samples), modes)
    if not statics:
        return None
    ambient = samples[np.isfinite(samples[:, TEMPERATURE]), AMBIENT]
    swing_k = _median_and_robust_std_k(samples[:, TEMPERATURE] - samples[:, AMBIENT])[1]
    return NormalModels(
        [], statics, float(statics.models[0, 1]), float(np.nanmedian(ambient)), swing_k
    )


def _add_one_step(normal: NormalModels, samples: Rows, modes: IndicatorModes) -> None:
    """Fit the paper's one-step model, and add it to `normal` if it beats the best static model."""
    columns = [column for column in _usable_columns(samples) if column not in (AMBIENT, NACELLE)]
    if fit := fit_one_step(samples, columns, modes):
        scatter_k = float(fit.constants.view(one_step.CONSTANTS)["scatter_k"][0])
        input_mask = sum(1 << column for column in columns)
        penalised_scatter_k = _ONE_STEP_PENALTY * scatter_k * static_fit.ranking_penalty(input_mask)
        if penalised_scatter_k < normal.scatter_k * static_fit.ranking_penalty(
            int(normal.statics.models[0, 0])
        ):
            normal.regressions, normal.scatter_k = [fit], scatter_k


def _span_indices(samples: Rows) -> Ints:
    return np.unique(samples[:, TIME] // _SPAN_S, return_inverse=True)[1]


def _span_excess_k(samples: Rows, normal: NormalModels) -> Floats:
    """Return the weighted mean excess of each span, or NaN where its samples weigh too little."""
    residuals = compute_residuals(samples, normal, new_model_state(normal))[0].view(RESIDUAL)[:, 0]
    spans, weights = _span_indices(samples), np.nan_to_num(residuals["weight"])
    sums = np.bincount(spans, weights * np.nan_to_num(residuals["excess_k"]))
    totals = np.bincount(spans, weights)
    excess_k: Floats = np.divide(sums, totals, out=np.full(sums.size, math.nan), where=totals > 0.5)
    return excess_k


def _blank_hot_spans(samples: Rows, is_hot: np.ndarray[tuple[int], np.dtype[np.bool_]]) -> Rows:
    """Return a copy of the samples without the temperatures of hot spans and the adjacent spans.

    The loads are kept, because they affect the temperature of later samples.
    """
    is_near = np.convolve(is_hot, np.ones(3))[1:-1] > 0
    samples = samples.copy()
    samples[is_near[_span_indices(samples)], TEMPERATURE] = math.nan
    return samples
