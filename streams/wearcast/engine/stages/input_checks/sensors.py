"""Replaces a faulty sensor's values with NaN, and notices a sensor that stays faulty.

Each input has a leaky bucket. It fills with the time for which the input is bad, and drains four
times as fast while the input is good. The `sensor` alarm fires when a bucket reaches
`sensor_patience`, and resolves when all are empty. So neither one good reading among bad ones nor a
nightly pause changes the alarm. These checks of single values are called the screen.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import describe_duration, join_words
from wearcast.engine.stages.messages import Finding
from wearcast_models.arrays import Floats, Rows, float_record, width
from wearcast_models.compiled import helper, kernel
from wearcast_models.stored_arrays import INPUTS, ArraySpec, Fields, StackedSpec

FAULTS = ("missing", "implausible", "stuck", "spiking")
_MISSING, _IMPLAUSIBLE, _STUCK, _SPIKING = range(4)
_GOOD = -1
# This fault is the asset's, not an input's: the reading came too long after the previous one.
_SPARSE = 4

_SENSOR_FIELDS = Fields(
    "sensors.input",
    # How often the input had each of the `FAULTS`. They come first, so a fault is its own index.
    **dict.fromkeys(FAULTS, 0.0),
    # The last value, the time at which it first appeared, and how often it has repeated since.
    last_seen=math.nan,
    changed_at=0.0,
    repeats=0.0,
    # The last good value, and how many values in a row have agreed on a level far from it.
    last_good=math.nan,
    agreeing=0.0,
    # The level of the leaky bucket, in ticks.
    bad_time=0.0,
    last_fault=_MISSING,
)
_ASSET_FIELDS = Fields(
    "sensors.asset",
    readings=0.0,
    first_time=0.0,
    last_time=0.0,
    is_firing=0.0,
    # The asset's own bucket fills while its readings are unusable as a whole.
    bad_time=0.0,
    last_fault=0.0,
)
_SENSOR, _ASSET = _SENSOR_FIELDS.dtype, _ASSET_FIELDS.dtype
_ASSET_WIDTH = width(_ASSET)
# A row for each input, then one for the asset as a whole.
_SENSORS = StackedSpec(ArraySpec(INPUTS, _SENSOR_FIELDS), ArraySpec(1, _ASSET_FIELDS))
_LIMITS = float_record("low", "high", "max_step", "stuck_after", "watched")

_DRAIN_RATE = 4.0
# One reading after a long gap says little, so it counts for at most this fraction of the patience.
_MAX_PATIENCE_SHARE_PER_READING = 0.25
# A jump is a spike until this many values in a row agree on the new level.
_AGREEING_TO_CONFIRM = 3
# A value is stuck only if it has repeated this often, however much time has passed.
_MIN_REPEATS = 6

# Among the names of faulty inputs, this stands for readings that are unusable as a whole.
_UNUSABLE = ""

type Sensors = Annotated[Floats, _SENSORS]
type _Record = Any


def new_sensors(monitor: Monitor) -> Sensors:
    """Return the initial state of the sensor checks, for an asset that has had no readings."""
    return _SENSORS.new(monitor.input_names)


def reset_spike_check(sensors: Sensors) -> None:
    """Make the spike check accept each input's next value as its level, after a recalibration."""
    _inputs(sensors)["last_good"] = math.nan


def screen(monitor: Monitor, sensors: Sensors, rows: Rows) -> int:
    """Replace implausible, stuck and spiking values with NaN in place, and update `sensors`.

    `sensors` is the asset's state for these checks. Stop after a row at which the `sensor` alarm
    may change, and return its index: later rows are not checked. Return -1 if there is no such row.
    """
    return screen_rows(rows, sensors, *kernel_arguments(monitor))


def is_firing(sensors: Sensors) -> bool:
    """Return whether a faulty sensor, or unusable readings, keep the `sensor` alarm open."""
    return bool(_asset_record(sensors)["is_firing"])


def first_time(sensors: Sensors) -> float | None:
    """Return the time of the first reading that the sensor checks saw, or None if there is none."""
    asset = _asset_record(sensors)
    return float(asset["first_time"]) if asset["readings"] else None


def last_time(sensors: Sensors) -> float:
    """Return the time of the last reading that the sensor checks saw, or -inf if there is none."""
    asset = _asset_record(sensors)
    return float(asset["last_time"]) if asset["readings"] else -math.inf


def reading_count(sensors: Sensors) -> int:
    """Return the number of an asset's readings that the sensor checks have seen."""
    return int(_asset_record(sensors)["readings"])


def fault_counts(monitor: Monitor, sensors: Sensors) -> dict[str, dict[str, int]]:
    """Return how often each input was missing, implausible, stuck or spiking.

    Inputs that never had a value are left out.
    """
    return {
        name: {fault: int(sensor[fault]) for fault in FAULTS}
        for name, sensor in _by_name(monitor, sensors).items()
        if not math.isnan(sensor["last_seen"])
    }


def faulty_inputs(monitor: Monitor, sensors: Sensors, before: Sequence[str]) -> list[str]:
    """Return the names of the inputs that have been bad for `sensor_patience`.

    `before` is the previous result. An input named there stays faulty until good values have
    drained its count of bad time. An empty name stands for readings that are unusable as a whole.
    """
    patience = monitor.settings.sensor_patience
    by_name = _by_name(monitor, sensors) | {_UNUSABLE: _asset_record(sensors)}
    return [
        name
        for name, sensor in by_name.items()
        if sensor["bad_time"] >= patience or (sensor["bad_time"] > 0 and name in before)
    ]


def describe_faults(monitor: Monitor, sensors: Sensors, names: Sequence[str]) -> Finding | None:
    """Return the `sensor` alarm's cause codes and message for the faulty inputs in `names`.

    `names` comes from `faulty_inputs`, and an empty name stands for the inputs that readings lack
    to be usable. An input whose latest value was good is left out. Readings that are too far apart
    are reported if no input is named. Return None if there is nothing to report.
    """
    unit, by_name = monitor.settings.time_unit, _by_name(monitor, sensors)
    bad = [name for name, sensor in by_name.items() if sensor["last_fault"] != _GOOD]
    named = [name for name in bad if name in names]
    if not named and _asset_record(sensors)["last_fault"] == _SPARSE:
        step = describe_duration(monitor.kind_type.longest_step, unit)
        message = f"Not watched: readings have been over {step} apart. Send them more often."
        return Finding(("sparse",), message)
    if _UNUSABLE in names:
        lacking = [
            [name for name in need if name in bad and name not in named] for need in monitor.needs
        ]
        fewest_lacking = min(lacking, key=len)
        named += fewest_lacking
    if not named:
        return None
    causes, clauses = [], []
    for name in named:
        fault, value = int(by_name[name]["last_fault"]), by_name[name]["last_seen"]
        at_value = f" at {value:g}" if fault in (_STUCK, _IMPLAUSIBLE) else ""
        causes.append(FAULTS[fault])
        clauses.append(f"{name} has been {FAULTS[fault]}{at_value}")
    span = describe_duration(monitor.settings.sensor_patience, unit)
    message = f"Sensor fault: {' and '.join(clauses)} for {span} or more. Check sensor and wiring."
    return Finding(tuple(causes), message)


def describe_coverage(monitor: Monitor, sensors: Sensors) -> tuple[str, str]:
    """Return two versions of a sentence on whether the good inputs suffice to watch the asset.

    The first is for an asset that has learned, and the second for one that is still learning. Both
    are empty if the kind has no fallback inputs (`gets_by_on`), or if the readings are too sparse.
    """
    if not monitor.kind_type.gets_by_on or _asset_record(sensors)["last_fault"] == _SPARSE:
        return "", ""
    good = {
        name for name, sensor in _by_name(monitor, sensors).items() if sensor["last_fault"] == _GOOD
    }

    def describe(sets: Iterable[tuple[str, ...]]) -> str:
        working = next((names for names in sets if good.issuperset(names)), None)
        return (
            f" Still watched, on {join_words(working)}." if working else " Not watched until then."
        )

    return describe((*monitor.needs, *monitor.kind_type.gets_by_on)), describe(monitor.needs)


def _inputs(sensors: Sensors) -> _Record:
    return sensors[:-1].view(_SENSOR)[:, 0]


def _asset_record(sensors: Sensors) -> _Record:
    return sensors[-1, :_ASSET_WIDTH].view(_ASSET)[0]


def _by_name(monitor: Monitor, sensors: Sensors) -> dict[str, _Record]:
    return dict(zip(monitor.input_names, _inputs(sensors), strict=True))


@functools.lru_cache(maxsize=256)
def kernel_arguments(monitor: Monitor) -> tuple[Floats, Floats, float, float]:
    """Return a monitor's `(limit_table, needs, patience, max_interval)`, for `screen_rows`.

    `limit_table` has a row of limits for each input, such as its valid range. `needs` has a row of
    0s and 1s for each set of inputs that makes a reading usable. `patience` is how long a sensor
    may be bad, and `max_interval` how far apart readings may be, both in ticks.
    """
    limits = [[getattr(column, name) for name in _LIMITS.names or ()] for column in monitor.inputs]
    needs = [[name in need for name in monitor.input_names] for need in monitor.needs]
    spans = monitor.settings.sensor_patience, float(monitor.kind_type.longest_step)
    return np.array(limits, float), np.array(needs, float), *spans


@helper
def _classify_value(value: float, time: float, sensor: _Record, limits: _Record) -> int:
    """Return a value's fault or `_GOOD`, and update its sensor's numpy record."""
    if math.isnan(value):
        return _MISSING
    previous, sensor.last_seen = sensor.last_seen, value
    if value < limits.low or value > limits.high:
        return _IMPLAUSIBLE
    if value == previous:
        sensor.repeats += 1
    else:
        sensor.repeats, sensor.changed_at = 0, time
    if time - sensor.changed_at >= limits.stuck_after and sensor.repeats >= _MIN_REPEATS:
        return _STUCK
    if abs(value - sensor.last_good) > limits.max_step:
        sensor.agreeing = sensor.agreeing + 1 if abs(value - previous) <= limits.max_step else 1
        if sensor.agreeing < _AGREEING_TO_CONFIRM:
            return _SPIKING
    sensor.agreeing, sensor.last_good = 0, value
    return _GOOD


@helper
def _update_bucket(record: _Record, is_bad: bool, elapsed: float, patience: float) -> bool:
    """Fill or drain a leaky bucket. Return whether it has just become full or empty."""
    before = record.bad_time
    level = min(before + elapsed, patience) if is_bad else max(before - _DRAIN_RATE * elapsed, 0.0)
    record.bad_time = level
    return bool(level != before and (level == patience or level == 0))


@helper
def _meets_a_need(needs: Floats, inputs: _Record) -> bool:
    for need in range(needs.shape[0]):
        is_met = True
        for column in range(needs.shape[1]):
            is_met &= needs[need, column] == 0 or inputs[column].last_fault == _GOOD
        if is_met:
            return True
    return False


@kernel
def screen_rows(
    rows: Rows,
    sensors: Sensors,
    limit_table: Floats,
    needs: Floats,
    patience: float,
    max_interval: float,
) -> int:
    """Set bad values to NaN in place. Return the row where the `sensor` alarm may change, or -1.

    This is the compiled code behind `screen`, and it checks no row after the one returned.
    `limit_table` has a row of `_LIMITS` for each input. `needs` has a row for each set of inputs
    that makes a reading usable, with 1 for its members. A sensor may be bad for `patience` ticks.
    Readings more than `max_interval` ticks apart are too sparse.
    """
    count = limit_table.shape[0]
    inputs: _Record = sensors.reshape(-1).view(_SENSOR)
    asset: _Record = sensors[count, :_ASSET_WIDTH].view(_ASSET)[0]
    limits: _Record = limit_table.reshape(-1).view(_LIMITS)
    for index in range(rows.shape[0]):
        time = rows[index, 0]
        if asset.readings == 0:
            asset.first_time = asset.last_time = time
        elapsed = min(time - asset.last_time, _MAX_PATIENCE_SHARE_PER_READING * patience)
        is_sparse = time - asset.last_time > max_interval
        asset.last_fault = _SPARSE if is_sparse else _GOOD
        asset.readings += 1
        asset.last_time = time
        max_level, has_bucket_changed = 0.0, False
        for column in range(count):
            sensor = inputs[column]
            fault = _classify_value(rows[index, column + 1], time, sensor, limits[column])
            sensor.last_fault = fault
            if fault != _GOOD:
                sensors[column, fault] += 1
                rows[index, column + 1] = math.nan
            if limits[column].watched and not math.isnan(sensor.last_seen):
                has_bucket_changed |= _update_bucket(sensor, fault != _GOOD, elapsed, patience)
                max_level = max(max_level, sensor.bad_time)
        is_unusable = is_sparse or not _meets_a_need(needs, inputs)
        has_bucket_changed |= _update_bucket(asset, is_unusable, elapsed, patience)
        max_level = max(max_level, asset.bad_time)
        if max_level == 0 if asset.is_firing else max_level >= patience:
            asset.is_firing = 1 - asset.is_firing
            return index
        if has_bucket_changed and asset.is_firing:
            return index
    return -1
