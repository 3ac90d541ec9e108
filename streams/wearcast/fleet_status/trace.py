"""What the report keeps of one asset's records: some tens of kilobytes, however long the run.

Times are positions on the asset's axis: a record's number, or its date in seconds since 1970.
"""

from array import array
from datetime import datetime
from typing import TypeAlias

import msgspec
import numpy as np

from wearcast.engine.records import Record
from wearcast_models.arrays import Floats

MAX_POINTS = 400
MAX_ALARMS = 200

# A time, then values.
Point: TypeAlias = list[float | None]


class DownsampledSeries(msgspec.Struct):
    """Every `stride`-th point and the newest. The stride doubles whenever the series is full."""

    packed: bytearray = msgspec.field(default_factory=bytearray)
    newest: Point = []
    stride: int = 1
    count: int = 0

    def add(self, point: Point) -> None:
        if self.count == MAX_POINTS * self.stride:
            self.packed = bytearray(self._unpack()[::2].tobytes())
            self.stride *= 2
        if self.count % self.stride == 0:
            self.packed += array("d", [np.nan if value is None else value for value in point])
        self.newest = point
        self.count += 1

    def truncate_after(self, time: float) -> None:
        """Forget the points after this time."""
        if self.count and time < (self.newest[0] or 0.0):
            kept = self._unpack()
            kept = kept[kept[:, 0] <= time]
            self.packed, self.count = bytearray(kept.tobytes()), 0
            if len(kept):
                self.newest, self.count = kept[-1].tolist(), (len(kept) - 1) * self.stride + 1
            else:
                self.newest, self.stride = [], 1

    def sample(self, max_points: int = MAX_POINTS) -> Floats:
        """Up to `most` points at an even stride, and the newest. A row each, with NaN for null."""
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
    time: float
    rule: str
    severity: str
    state: str
    message: str
    # The last point of `Trace.condition` before it, which thinning must not hide.
    last_point: Point = msgspec.field(name="cause")


class Trace(msgspec.Struct):
    stamped: bool = False
    # Health, its standard deviation, measured, expected, fault level and failure level.
    condition: DownsampledSeries = msgspec.field(default_factory=DownsampledSeries)
    # The spell, then RUL at 5, 50 and 95%. A spell is an unbroken row of forecasts with an RUL.
    rul: DownsampledSeries = msgspec.field(default_factory=DownsampledSeries)
    rul_segment: int = msgspec.field(default=0, name="spell")
    alarms: list[AlarmEntry] = []
    alarm_count: int = 0
    # The first and last reading, in ticks, of each part that has been replaced or retired.
    past_lives: list[tuple[float, float]] = []
    # Rejected rows by code.
    rejected: dict[str, int] = {}
    # From the last forecast on: the time, and the health at 5, 50 and 95%.
    fan: list[Point] = []
    # On a farm: the asset's own health, and the share of it that its sisters show too.
    farm_health: DownsampledSeries = msgspec.field(
        default_factory=DownsampledSeries, name="on_farm"
    )

    def add(self, record: Record) -> None:
        """Take a forecast or an alarm."""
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
        """For a feed that goes back: a wrong clock was put right, or history is filled in."""
        for series in (self.condition, self.rul, self.farm_health):
            series.truncate_after(time)

    def end_life(self, first: float, last: float) -> None:
        self.past_lives.append((first, last))
        self.rul_segment += 1


def axis_position(time: str | float) -> float:
    return datetime.fromisoformat(time).timestamp() if isinstance(time, str) else time
