"""Runs the bearing's condition and track stages for many assets in one compiled call.

Calling compiled code once per asset costs more than the arithmetic. So the arrays of each asset's
state are listed once in a pointer table, a `Pin`, and the kernels here rebuild the state from that
table. They run the same functions as the ordinary path, and give the same bits.
"""

import numpy as np

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal import conditioning, features, models
from wearcast_models.kinds.bearing.normal.one_step import OneStepRegression
from wearcast_models.kinds.bearing.normal.sampling import downsample
from wearcast_models.kinds.bearing.normal.static import SmoothedInputs, StaticModels
from wearcast_models.kinds.bearing.watch.detector import Detector
from wearcast_models.kinds.bearing.watch.rules import detect
from wearcast_models.kinds.bearing.watch.weather import WeatherFilter
from wearcast_models.pins import (
    NO_PIN,
    Pin,
    copy_of,
    cube,
    indices,
    matrix,
    pin,
    restore,
    table_at,
    vector,
)

_DOUBLE, _SINGLE = np.float64, np.float32
# Indices into the pointer table of `pin_condition`. The arrays of each regression come last.
_SAMPLER, _HOURLY_SUMS, _MODEL_SUMMARY, _PREVIOUS_SAMPLE, _ONE_STEP_STATES, _SMOOTHED = indices(6)
_STATICS = _SMOOTHED + len(SmoothedInputs._fields)
_REGRESSIONS = _STATICS + len(StaticModels._fields)
_REGRESSION_ARRAYS = len(OneStepRegression._fields)
# Indices into the pointer table of `pin_detector`.
_DETECTOR_STATE, _MEAN, _COVARIANCE, _NOISE, _RECENT_EXCESS, _AMBIENT_DAYS = indices(6)
(_FIRST_ROW,) = indices(1)


def pin_condition(state: conditioning.BearingCondition) -> Pin | None:
    """Return pointers to a turbine part's condition state, for the compiled `condition_many`.

    Return None while the part is still learning its healthy temperature.
    """
    normal, model_state = state.normal, state.model_state
    if state.baseline or not (normal and model_state):
        return None
    arrays = (
        state.sampler,
        state.hourly_sums,
        conditioning.model_summary(normal),
        model_state.previous_sample,
        model_state.one_step_states,
    )
    regressions = (array for regression in normal.regressions for array in regression)
    return pin(*arrays, *model_state.smoothed, read_only=(*normal.statics, *regressions))


@kernel
def condition_many(pins: Ints, readings: Rows, bounds: Ints) -> tuple[Rows, Ints]:
    """Turn the readings of many assets into hourly feature rows, and update their states.

    Asset `n` has its pointer table at address `pins[n]`, and its readings from `bounds[n]` up to
    `bounds[n + 1]`. Assets with `NO_PIN` are skipped. Return the feature rows, and their bounds in
    the same form.
    """
    rows = np.empty((len(readings), features.FEATURE_COLUMNS))
    row_bounds, progress = np.zeros(len(bounds), np.int64), np.ones(len(readings))
    for asset in range(len(pins)):
        count = row_bounds[asset]
        if pins[asset] != NO_PIN:
            asset_readings = readings[bounds[asset] : bounds[asset + 1]]
            asset_rows = _condition_one(table_at(pins[asset]), asset_readings, progress)
            for index in range(asset_rows.size):
                rows.flat[count * rows.shape[1] + index] = asset_rows.flat[index]
            count += len(asset_rows)
        row_bounds[asset + 1] = count
    return rows[: row_bounds[-1]], row_bounds


@helper
def _condition_one(table: Ints, readings: Rows, progress: Floats) -> Rows:
    samples = downsample(readings, matrix(table, _SAMPLER, _DOUBLE))
    if not len(samples):
        return samples
    statics = StaticModels(
        matrix(table, _STATICS, _DOUBLE),
        cube(table, _STATICS + 1, _DOUBLE),
        matrix(table, _STATICS + 2, _DOUBLE),
        cube(table, _STATICS + 3, _DOUBLE),
    )
    regressions = [
        _regression_at(table, first)
        for first in range(_REGRESSIONS, len(table), _REGRESSION_ARRAYS)
    ]
    smoothed_inputs = SmoothedInputs(
        matrix(table, _SMOOTHED, _DOUBLE), vector(table, _SMOOTHED + 1, _DOUBLE)
    )
    previous_sample = vector(table, _PREVIOUS_SAMPLE, _DOUBLE)
    one_step_states = matrix(table, _ONE_STEP_STATES, _DOUBLE)
    residuals, smoothed = models.run_models(
        samples, statics, regressions, smoothed_inputs, previous_sample, one_step_states
    )
    model_summary = vector(table, _MODEL_SUMMARY, _DOUBLE)
    hourly_sums = matrix(table, _HOURLY_SUMS, _DOUBLE)
    return features.aggregate_hourly(
        samples, residuals, smoothed, model_summary, progress, hourly_sums
    )


@helper
def _regression_at(table: Ints, first: int) -> OneStepRegression:
    return OneStepRegression(
        vector(table, first, _DOUBLE),
        matrix(table, first + 1, _DOUBLE),
        matrix(table, first + 2, _DOUBLE),
        vector(table, first + 3, _DOUBLE),
        matrix(table, first + 4, _DOUBLE),
    )


def pin_detector(detector: Detector) -> Pin | None:
    """Return pointers to a fault detector's arrays, for `track_many`."""
    return pin(detector.state, *detector.weather, detector.recent_excess_k, detector.ambient_days)


@kernel
def track_many(pins: Ints, rows: Rows, bounds: Ints, rules: Floats) -> Flags:
    """Run the fault detectors of many assets on their feature rows, and flag those that are done.

    Asset `n` has its pointer table at address `pins[n]`, and its rows from `bounds[n]` up to
    `bounds[n + 1]`. `rules` comes from `make_rules`. An asset with `NO_PIN` is skipped. One that
    must add to its history of excess, about once a day or at a change of status, is rolled back.
    Neither is flagged, so `Bearing.track` must process their rows.
    """
    is_done = np.zeros(len(pins), np.bool_)
    for asset in range(len(pins)):
        if pins[asset] == NO_PIN:
            continue
        table = table_at(pins[asset])
        weather = WeatherFilter(
            vector(table, _MEAN, _DOUBLE),
            matrix(table, _COVARIANCE, _SINGLE),
            vector(table, _NOISE, _DOUBLE),
        )
        detector = Detector(
            vector(table, _DETECTOR_STATE, _DOUBLE),
            weather,
            vector(table, _RECENT_EXCESS, _SINGLE),
            matrix(table, _AMBIENT_DAYS, _DOUBLE),
        )
        snapshot = copy_of(table)
        row, _ = detect(rows[bounds[asset] : bounds[asset + 1]], _FIRST_ROW, detector, rules)
        is_done[asset] = row < 0
        if not is_done[asset]:
            restore(table, snapshot)
    return is_done
