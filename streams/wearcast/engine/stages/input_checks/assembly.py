"""Assembles complete readings from signals that arrive separately.

Partial rows with the same time, or moments apart, are joined into one reading. That reading waits
until it has every input that the asset is known to send. A signal that is usually absent, because
it is slower or is sent only when it changes, has its last value carried forward. Neither applies to
an asset whose readings arrive complete.
"""

import functools
import math
from typing import Annotated, Any

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import kernel
from wearcast_models.stored_arrays import INPUTS, ArraySpec, Fields

# The skew is how far apart in time the partial rows of one reading may be. Polling one machine's
# signals takes seconds.
_MAX_SKEW_S = 60.0
_SKEW_DECAY = 0.8
# Partial rows are expected for this many further readings: after a join, and after a first row that
# only looks partial.
_READINGS_AFTER_A_JOIN = 100
_TENTATIVE_READINGS = 3
# The feed may have begun in the middle of a reading, so it takes two to know what an asset sends.
_READINGS_TO_KNOW_THE_INPUTS = 2

_SIGNAL_FIELDS = Fields(
    "assembly.signal",
    # The input's last value, and its time.
    value=math.nan,
    time=0.0,
    was_absent=0.0,
    arrivals=0.0,
    # The recent fraction of its arrivals that came after an absence. A sensor that dies has no
    # arrivals, so it is not mistaken for a slow one.
    absence_share=0.0,
    is_carried=0.0,
)
_SIGNAL = _SIGNAL_FIELDS.dtype
# Release 0.2.0 added a new input's row only at the asset's next reading.
type Signals = Annotated[Floats, ArraySpec(INPUTS, _SIGNAL_FIELDS, may_lack_inputs=True)]
# The weight of one arrival in `absence_share`. At 1/8, a real sensor's run of dropouts would reach
# the threshold. The first arrivals weigh more.
_MIN_ARRIVAL_WEIGHT = 1 / 32
# The thresholds are far apart, so that chance dropouts are not filled and a slow signal is filled
# steadily.
_SHARE_TO_START_CARRYING, _SHARE_TO_STOP_CARRYING = 0.5, 0.1
_MIN_ABSENCE_SHARE = 1e-6


class JoinState(msgspec.Struct):
    """Holds what is known of an asset that sends each reading as several rows, to be joined."""

    # Joining stops after this many more readings with no join.
    readings_left: int = _TENTATIVE_READINGS
    # The columns that the asset has sent, and the number of readings that this is known from.
    columns: list[int] = []
    readings_released: int = msgspec.field(default=0, name="readings_seen")
    # How far apart in time the partial rows of one reading may be.
    skew: float = _MAX_SKEW_S

    def note_reading(self, step: float) -> None:
        """Count a new reading, and update how far apart in time one reading's rows may be.

        `step` is the ticks since the previous reading. The limit is half of it, and at most a
        minute. It shrinks only gradually, so that one short step does not split later readings.
        """
        self.readings_left -= 1
        recent = _SKEW_DECAY * self.skew if self.readings_released else 0.0
        self.skew = min(max(step / 2, recent), _MAX_SKEW_S)

    def note_join(self) -> None:
        """Note that two rows were merged into one reading, so that more such rows are expected."""
        self.readings_left = _READINGS_AFTER_A_JOIN

    @property
    def is_tentative(self) -> bool:
        """Return whether it is uncertain that the asset sends its readings as several rows.

        That is so if no rows have been joined yet, or none for about 100 readings.
        """
        return self.readings_left <= _TENTATIVE_READINGS

    def note_columns(self, row: list[float]) -> None:
        """Add the columns that have values in this row to those that the asset is known to send."""
        self.columns = sorted({*self.columns, *filled_columns(row)})

    def is_complete(self, row: list[float]) -> bool:
        """Return whether the row has a value in every column that the asset is known to send.

        It is false until two readings have shown which columns those are.
        """
        is_known = self.readings_released >= _READINGS_TO_KNOW_THE_INPUTS
        return is_known and not any(math.isnan(row[column]) for column in self.columns)


def filled_columns(row: list[float]) -> list[int]:
    """Return the indices of the row's columns that have a value, other than the time."""
    return [column for column in range(1, len(row)) if not math.isnan(row[column])]


def is_usable(monitor: Monitor, row: list[float]) -> bool:
    """Return whether the row has all of at least one set of inputs that the kind can work with."""
    present = {monitor.input_names[column - 1] for column in filled_columns(row)}
    return any(map(present.issuperset, monitor.needs))


def is_partial_row(monitor: Monitor, row: list[float]) -> bool:
    """Return whether the row has some values, but too few to be usable alone."""
    return bool(filled_columns(row)) and not is_usable(monitor, row)


def join(reading: list[float], partial: list[float]) -> bool:
    """Copy a partial row's values into a reading in place, and return whether that was done.

    If both have a value for the same input, the reading is left unchanged.
    """
    columns = filled_columns(partial)
    if not all(math.isnan(reading[column]) for column in columns):
        return False
    for column in columns:
        reading[column] = partial[column]
    return True


def carry_forward(monitor: Monitor, signals: Floats | None, rows: Rows) -> Floats | None:
    """Fill NaNs in the rows in place with the last values of signals that are sent less often.

    `signals` holds each input's last value and how often it is absent, and is None at first. Return
    it updated, or None if the monitor never carries values forward.
    """
    max_hold, is_adaptive = kernel_arguments(monitor)
    if not max_hold:
        return None
    if signals is None:
        signals = _SIGNAL_FIELDS.new(len(monitor.inputs))
    carry_rows(rows, signals, max_hold, is_adaptive)
    return signals


@functools.lru_cache(maxsize=256)
def kernel_arguments(monitor: Monitor) -> tuple[float, bool]:
    """Return a monitor's `(max_hold, is_adaptive)`, which govern how missing values are filled.

    `carry_rows` replaces a missing value with its signal's last one, if that is at most `max_hold`
    ticks old. With 0, nothing is filled. If `is_adaptive`, which is so unless the `hold` setting is
    given, only signals that are usually absent are filled.
    """
    if monitor.settings.hold is not None:
        return monitor.settings.hold, False
    # If each row is a measurement of its own, a carried value would be mistaken for a replicate.
    is_sampled = len(monitor.inputs) > 1 and not monitor.kind_type.takes_replicates
    return monitor.settings.sensor_patience if is_sampled else 0.0, True


@kernel
def carry_rows(rows: Rows, states: Floats, max_hold: float, is_adaptive: bool) -> None:
    """Replace each NaN with its signal's last value, if that is at most `max_hold` ticks old.

    If `is_adaptive`, do so only for signals that are usually absent. A row with no values at all is
    skipped. `states` has a row of `_SIGNAL_FIELDS` for each input, with its last value. `rows` and
    `states` are updated in place.
    """
    signals: Any = states.reshape(-1).view(_SIGNAL)
    for index in range(rows.shape[0]):
        time, is_empty = rows[index, 0], True
        for column in range(len(signals)):
            is_empty &= math.isnan(rows[index, column + 1])
        if is_empty:
            continue
        for column in range(len(signals)):
            signal, value = signals[column], rows[index, column + 1]
            if math.isnan(value):
                signal.was_absent = 1
                if (signal.is_carried or not is_adaptive) and time - signal.time <= max_hold:
                    rows[index, column + 1] = signal.value
                continue
            signal.arrivals += 1
            if signal.arrivals > 1:
                weight = max(_MIN_ARRIVAL_WEIGHT, 1 / signal.arrivals)
                signal.absence_share += weight * (signal.was_absent - signal.absence_share)
                # Left to decay, it would become a subnormal number, and those are slow.
                signal.absence_share = (
                    signal.absence_share if signal.absence_share > _MIN_ABSENCE_SHARE else 0.0
                )
                threshold = (
                    _SHARE_TO_STOP_CARRYING if signal.is_carried else _SHARE_TO_START_CARRYING
                )
                signal.is_carried = signal.absence_share > threshold
            signal.value, signal.time, signal.was_absent = value, time, 0
