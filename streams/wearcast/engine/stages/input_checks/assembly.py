"""Makes whole readings of signals that come apart.

Signals that are stamped alike or moments apart are joined into one reading, which waits until it
has every input that the asset is known to send. A signal that is habitually absent, because it is
slower or is sent only when it changes, keeps its last value. An asset whose readings come whole
meets neither.
"""

import functools
import math
from typing import Annotated, Any, TypeAlias

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import kernel
from wearcast_models.stored_arrays import INPUTS, ArraySpec, Fields

# A poll of one machine's signals takes seconds.
_MAX_SKEW_S = 60.0
_SKEW_DECAY = 0.8
# For how many readings more pieces are expected: after a join, and on the mere look of one.
_READINGS_AFTER_A_JOIN = 100
_TENTATIVE_READINGS = 3
# The first reading may have begun in the middle, so it takes two to know what an asset sends.
_READINGS_TO_KNOW_THE_INPUTS = 2

_SIGNAL_FIELDS = Fields(
    "assembly.signal",
    # The input's last value, and its time.
    value=math.nan,
    time=0.0,
    was_absent=0.0,
    arrivals=0.0,
    # The recent share of its arrivals that came after an absence. A sensor that dies has no
    # arrivals, so it is not mistaken for a slow one.
    absence_share=0.0,
    is_carried=0.0,
)
_SIGNAL = _SIGNAL_FIELDS.dtype
Signals: TypeAlias = Annotated[Floats, ArraySpec(INPUTS, _SIGNAL_FIELDS)]
# A flaky spell of a real sensor reaches the bar at 1/8. The first arrivals weigh more.
_MIN_ARRIVAL_WEIGHT = 1 / 32
# Far apart, so that chance dropouts are not carried over and a slow signal does not flicker.
_SHARE_TO_START_CARRYING, _SHARE_TO_STOP_CARRYING = 0.5, 0.1
_MIN_ABSENCE_SHARE = 1e-6


class JoinState(msgspec.Struct):
    """The state of an asset whose readings come in pieces."""

    readings_left: int = _TENTATIVE_READINGS
    # The columns that it has sent, and from how many readings that is known.
    columns: list[int] = []
    readings_released: int = msgspec.field(default=0, name="readings_seen")
    # How far apart the pieces of one reading may be.
    skew: float = _MAX_SKEW_S

    def note_reading(self, step: float) -> None:
        """The skew is half of a long recent step, so that one short step does not split all."""
        self.readings_left -= 1
        recent = _SKEW_DECAY * self.skew if self.readings_released else 0.0
        self.skew = min(max(step / 2, recent), _MAX_SKEW_S)

    def note_join(self) -> None:
        self.readings_left = _READINGS_AFTER_A_JOIN

    @property
    def is_tentative(self) -> bool:
        return self.readings_left <= _TENTATIVE_READINGS

    def note_columns(self, row: list[float]) -> None:
        self.columns = sorted({*self.columns, *filled_columns(row)})

    def is_complete(self, row: list[float]) -> bool:
        is_known = self.readings_released >= _READINGS_TO_KNOW_THE_INPUTS
        return is_known and not any(math.isnan(row[column]) for column in self.columns)


def filled_columns(row: list[float]) -> list[int]:
    return [column for column in range(1, len(row)) if not math.isnan(row[column])]


def is_usable(monitor: Monitor, row: list[float]) -> bool:
    present = {monitor.input_names[column - 1] for column in filled_columns(row)}
    return any(map(present.issuperset, monitor.needs))


def is_partial_row(monitor: Monitor, row: list[float]) -> bool:
    return bool(filled_columns(row)) and not is_usable(monitor, row)


def join(reading: list[float], partial: list[float]) -> bool:
    """Put the piece's values into the reading, unless it has any of those inputs already."""
    columns = filled_columns(partial)
    if not all(math.isnan(reading[column]) for column in columns):
        return False
    for column in columns:
        reading[column] = partial[column]
    return True


def carry_forward(monitor: Monitor, signals: Floats | None, rows: Rows) -> Floats | None:
    """Fill gaps in place, and return the state. It is None where nothing is carried."""
    max_hold, is_adaptive = kernel_arguments(monitor)
    if not max_hold:
        return None
    if signals is None:
        signals = _SIGNAL_FIELDS.new(len(monitor.inputs))
    carry_rows(rows, signals, max_hold, is_adaptive)
    return signals


@functools.lru_cache(maxsize=256)
def kernel_arguments(monitor: Monitor) -> tuple[float, bool]:
    if monitor.settings.hold is not None:
        return monitor.settings.hold, False
    # Where a row is a measurement of its own, a carried value would pass for a replicate.
    is_sampled = len(monitor.inputs) > 1 and not monitor.kind_type.takes_replicates
    return monitor.settings.sensor_patience if is_sampled else 0.0, True


@kernel
def carry_rows(rows: Rows, states: Floats, max_hold: float, is_adaptive: bool) -> None:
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
                # Left to decay, it would end among the subnormal numbers, which are slow.
                signal.absence_share = (
                    signal.absence_share if signal.absence_share > _MIN_ABSENCE_SHARE else 0.0
                )
                threshold = (
                    _SHARE_TO_STOP_CARRYING if signal.is_carried else _SHARE_TO_START_CARRYING
                )
                signal.is_carried = signal.absence_share > threshold
            signal.value, signal.time, signal.was_absent = value, time, 0
