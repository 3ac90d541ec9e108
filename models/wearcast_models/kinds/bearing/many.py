"""The routine readings of many parts in one compiled call."""

import numpy as np

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.bearing.normal import conditioning, features, models
from wearcast_models.kinds.bearing.normal.one_step import Regression
from wearcast_models.kinds.bearing.normal.sampling import take_samples
from wearcast_models.kinds.bearing.normal.static import Smoothed, Statics
from wearcast_models.kinds.bearing.watch.rules import detect
from wearcast_models.kinds.bearing.watch.state import Watch
from wearcast_models.kinds.bearing.watch.weather import Weather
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
# Places in a condition's pin. Each regression's arrays follow the others.
_SAMPLER, _HOUR, _ABOUT, _BEFORE, _CARRIED, _SMOOTHED = indices(6)
_STATICS = _SMOOTHED + len(Smoothed._fields)
_REGRESSIONS, _REGRESSION_ARRAYS = _STATICS + len(Statics._fields), len(Regression._fields)
# Places in a watch's pin.
_MARKS, _MEAN, _COVARIANCE, _NOISE, _INSTANTS, _AMBIENT_DAYS = indices(6)
(_FIRST_ROW,) = indices(1)


def pin_condition(state: conditioning.BearingCondition) -> Pin | None:
    """None until the normal is final."""
    normal, running = state.normal, state.running
    if state.baseline or not (normal and running):
        return None
    own = state.sampler, state.hour, conditioning.about(normal), running.before, running.carried
    regressions = (array for each in normal.regressions for array in each)
    return pin(*own, *running.smoothed, *normal.statics, *regressions)


@kernel
def condition_many(pins: Ints, readings: Rows, bounds: Ints) -> tuple[Rows, Ints]:
    rows = np.empty((len(readings), features.FEATURE_COLUMNS))
    row_bounds, progress = np.zeros(len(bounds), np.int64), np.ones(len(readings))
    for member in range(len(pins)):
        count = row_bounds[member]
        if pins[member] != NO_PIN:
            own = readings[bounds[member] : bounds[member + 1]]
            found = _condition(table_at(pins[member]), own, progress)
            for index in range(found.size):
                rows.flat[count * rows.shape[1] + index] = found.flat[index]
            count += len(found)
        row_bounds[member + 1] = count
    return rows[: row_bounds[-1]], row_bounds


@helper
def _condition(table: Ints, readings: Rows, progress: Floats) -> Rows:
    samples = take_samples(readings, matrix(table, _SAMPLER, _DOUBLE))
    if not len(samples):
        return samples
    statics = Statics(
        matrix(table, _STATICS, _DOUBLE),
        cube(table, _STATICS + 1, _DOUBLE),
        matrix(table, _STATICS + 2, _DOUBLE),
        cube(table, _STATICS + 3, _DOUBLE),
    )
    fits = [_regression(table, at) for at in range(_REGRESSIONS, len(table), _REGRESSION_ARRAYS)]
    state = Smoothed(matrix(table, _SMOOTHED, _DOUBLE), vector(table, _SMOOTHED + 1, _DOUBLE))
    before, carried = vector(table, _BEFORE, _DOUBLE), matrix(table, _CARRIED, _DOUBLE)
    residuals, smoothed = models.run_models(samples, statics, fits, state, before, carried)
    about, hour = vector(table, _ABOUT, _DOUBLE), matrix(table, _HOUR, _DOUBLE)
    return features.gather(samples, residuals, smoothed, about, progress, hour)


@helper
def _regression(table: Ints, first: int) -> Regression:
    return Regression(
        vector(table, first, _DOUBLE),
        matrix(table, first + 1, _DOUBLE),
        matrix(table, first + 2, _DOUBLE),
        vector(table, first + 3, _DOUBLE),
        matrix(table, first + 4, _DOUBLE),
    )


def pin_watch(watch: Watch) -> Pin | None:
    return pin(watch.marks, *watch.weather, watch.instants, watch.ambient_days)


@kernel
def track_many(pins: Ints, rows: Rows, bounds: Ints, rules: Floats) -> Flags:
    """Leaves out the parts whose history gains a row, as it does about once a day."""
    is_done = np.zeros(len(pins), np.bool_)
    for member in range(len(pins)):
        if pins[member] == NO_PIN:
            continue
        table = table_at(pins[member])
        weather = Weather(
            vector(table, _MEAN, _DOUBLE),
            matrix(table, _COVARIANCE, _SINGLE),
            vector(table, _NOISE, _DOUBLE),
        )
        watch = Watch(
            vector(table, _MARKS, _DOUBLE),
            weather,
            vector(table, _INSTANTS, _SINGLE),
            matrix(table, _AMBIENT_DAYS, _DOUBLE),
        )
        before = copy_of(table)
        row, _ = detect(rows[bounds[member] : bounds[member + 1]], _FIRST_ROW, watch, rules)
        is_done[member] = row < 0
        if not is_done[member]:
            restore(table, before)
    return is_done
