"""Keeps a downsampled history of one asset's records, for the plots of the report and live page.

A history takes some tens of kilobytes, however long the run. Its times are as on the plots' axis: a
record's numeric time as it is, or its date in seconds since 1970.

These structs are stored in `--state` files and in the live page's database, so their encoded field
names must not change.
"""

from array import array
from datetime import datetime

import msgspec
import numpy as np

from wearcast.engine.records import Record
from wearcast_models.arrays import Floats

MAX_POINTS = 400
MAX_ALARMS = 200

# A point is a time followed by its values.
type Point = list[float | None]


class DownsampledSeries(msgspec.Struct):
    """Stores a time series in bounded space, by keeping every `stride`-th point and the newest.

    The stride doubles whenever `MAX_POINTS` points are kept.
    """

    # The kept points, as rows of float64.
    packed: bytearray = msgspec.field(default_factory=bytearray)
    newest: Point = []
    stride: int = 1
    # The number of points added, kept or not.
    count: int = 0

    def add(self, point: Point) -> None:
        """Add a point (a time, then its values), and thin out the series if it is full."""
        if self.count == MAX_POINTS * self.stride:
            self.packed = bytearray(self._unpack()[::2].tobytes())
            self.stride *= 2
        if self.count % self.stride == 0:
            self.packed += array("d", [np.nan if value is None else value for value in point])
        self.newest = point
        self.count += 1

    def truncate_after(self, time: float) -> None:
        """Drop the points that are later than `time`."""
        if self.count and time < (self.newest[0] or 0.0):
            kept = self._unpack()
            kept = kept[kept[:, 0] <= time]
            self.packed, self.count = bytearray(kept.tobytes()), 0
            if len(kept):
                self.newest, self.count = kept[-1].tolist(), (len(kept) - 1) * self.stride + 1
            else:
                self.newest, self.stride = [], 1

    def sample(self, max_points: int = MAX_POINTS) -> Floats:
        """Return up to `max_points` evenly strided points, plus the newest.

        The array has one row per point, with NaN for a missing value.
        """
        if not self.count:
            return np.empty((0, 0))
        kept = self._unpack()
        step = -(-len(kept) // max_points)
        if (self.count - 1) % (step * self.stride) == 0:
            return kept[::step]
        return np.vstack([kept[::step], np.array(self.newest, float)])

    def _unpack(self) -> Floats:
        return np.frombuffer(bytes(self.packed)).reshape(-1, len(self.newest))


class AlarmEntry(msgspec.Struct):
    """Describes one firing or resolving of an alarm, for an asset's alarm log and plots."""

    time: float
    rule: str
    severity: str
    state: str
    message: str
    # The last point of `Trace.condition` before the alarm. Plots show it despite downsampling.
    last_point: Point = msgspec.field(name="cause")


class Trace(msgspec.Struct):
    """Holds the downsampled history of one asset's forecasts and alarms, for plotting."""

    # Whether the records' times are dates.
    stamped: bool = False
    # The values are health, its standard deviation, the measured and expected signal, the fault
    # level and the failure level.
    condition: DownsampledSeries = msgspec.field(default_factory=DownsampledSeries)
    # The values are the segment number, then the RUL at 5, 50 and 95%. A segment is an unbroken run
    # of forecasts that have an RUL.
    rul: DownsampledSeries = msgspec.field(default_factory=DownsampledSeries)
    rul_segment: int = msgspec.field(default=0, name="spell")
    alarms: list[AlarmEntry] = []
    alarm_count: int = 0
    # The first and last reading, in ticks, of each part that has been replaced or retired.
    past_lives: list[tuple[float, float]] = []
    # Rejected rows by code.
    rejected: dict[str, int] = {}
    # The fan chart from the last forecast on: the time, and the health at 5, 50 and 95%.
    fan: list[Point] = []
    # For an asset on a farm: its own health, and the part of it that its peers show too.
    farm_health: DownsampledSeries = msgspec.field(
        default_factory=DownsampledSeries, name="on_farm"
    )

    def add(self, record: Record) -> None:
        """Append a forecast or an alarm record to the history."""
        fields = record.fields
        self.stamped = isinstance(fields["time"], str)
        time = axis_position(fields["time"])
        if record.channel == "alarms":
            alarm_fields = fields["rule"], fields["severity"], fields["state"], fields["message"]
            self.alarms.append(AlarmEntry(time, *alarm_fields, self.condition.newest))
            self.alarm_count += 1
            del self.alarms[:-MAX_ALARMS]
            return
        health, signal, rul = fields["health"], fields["signal"], fields["rul"]
        values = health["value"], health["std"], signal["measured"], signal["expected"]
        self.condition.add([time, *values, health["fault_level"], health["failure_level"]])
        if health.get("own") is not None:
            self.farm_health.add([time, health["own"], health.get("sisters")])
        if rul:
            self.rul.add([time, float(self.rul_segment), rul["p05"], rul["p50"], rul["p95"]])
        else:
            self.rul_segment += 1

    def truncate_after(self, time: float) -> None:
        """Drop the plotted points that are later than `time`, but keep the alarm log.

        A feed goes back in time when a wrong clock is corrected or history is backfilled.
        """
        for series in (self.condition, self.rul, self.farm_health):
            series.truncate_after(time)

    def end_life(self, first: float, last: float) -> None:
        """Note that the physical part was replaced or retired, and break the plotted RUL line.

        `first` and `last` are the times of that part's first and last reading, in ticks.
        """
        self.past_lives.append((first, last))
        self.rul_segment += 1


def axis_position(time: str | float) -> float:
    """Return a record's `time` as a number. An ISO date becomes seconds since 1970."""
    return datetime.fromisoformat(time).timestamp() if isinstance(time, str) else time
