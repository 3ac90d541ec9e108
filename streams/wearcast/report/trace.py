"""What the report keeps of one asset's records. Its size is bounded, however long the run."""

from typing import Any, TypeAlias

import msgspec

from wearcast.records import Record

MOST_POINTS = 400
MOST_ALARMS = 200

# A record's own `time`, then values.
Point: TypeAlias = list[Any]


class Series(msgspec.Struct):
    """Every `stride`-th point and the newest. The stride doubles whenever the list is full."""

    points: list[Point] = []
    newest: Point | None = None
    stride: int = 1
    count: int = 0

    def add(self, point: Point) -> None:
        if len(self.points) == MOST_POINTS:
            del self.points[1::2]
            self.stride *= 2
        if self.count % self.stride == 0:
            self.points.append(point)
        self.newest = point
        self.count += 1

    def spread(self, most: int) -> list[Point]:
        """At most `most` points at an even stride, and then the newest."""
        chosen = self.points[:: max(1, -(-len(self.points) // most))]
        return (
            chosen if self.newest is None or chosen[-1] == self.newest else [*chosen, self.newest]
        )


class Alarm(msgspec.Struct):
    time: str | float
    rule: str
    severity: str
    state: str
    message: str
    # The point of `Trace.condition` that caused it, which thinning must not hide.
    cause: Point | None


class Trace(msgspec.Struct):
    # Health, its standard deviation, measured, expected, fault level and failure level.
    condition: Series = msgspec.field(default_factory=Series)
    # The spell, then RUL at 5, 50 and 95%. A spell is an unbroken row of forecasts with an RUL.
    rul: Series = msgspec.field(default_factory=Series)
    spell: int = 0
    alarms: list[Alarm] = []
    alarm_count: int = 0
    # Rejected rows by code.
    rejected: dict[str, int] = {}
    # From the last forecast on: times in ticks, then the health at 5, 50 and 95%.
    fan: list[list[float | None]] = []

    def add(self, record: Record) -> None:
        """Take a forecast or an alarm."""
        fields = record.fields
        time = fields["time"]
        if record.channel == "alarms":
            newest = self.condition.newest
            cause = newest if newest and newest[0] == time else None
            told = (fields[name] for name in ("rule", "severity", "state", "message"))
            self.alarms.append(Alarm(time, *told, cause))  # type: ignore[call-arg]
            self.alarm_count += 1
            del self.alarms[:-MOST_ALARMS]
            return
        health, signal, rul = fields["health"], fields["signal"], fields["rul"]
        seen = health["value"], health["std"], signal["measured"], signal["expected"]
        self.condition.add([time, *seen, health["fault_level"], health["failure_level"]])
        if rul:
            self.rul.add([time, self.spell, rul["p05"], rul["p50"], rul["p95"]])
        else:
            self.spell += 1
