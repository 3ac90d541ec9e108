"""Times and forecasts as a planner would say them, alike in the terminal and on the page."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from wearcast.engine.records import describe_duration
from wearcast.fleet_status.trace import axis_position
from wearcast_models.settings import DAY_S, TICKS_PER_UNIT, YEAR_S

_BEYOND_HORIZON = "beyond the horizon"

# The gravest first.
RULE_NAMES = {
    "failed": "Failed",
    "rul_low": "Little life left",
    "fault_detected": "Fault detected",
    "sensor": "Sensor problem",
}

# Less than this would be said as 0.
_MIN_RUL_TICKS = 0.05
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Axis(NamedTuple):
    """An asset's time axis. `unit` is that of its numeric times and of its RUL."""

    stamped: bool
    unit: str

    @property
    def ticks_per_unit(self) -> float:
        return TICKS_PER_UNIT[self.unit]

    def ticks(self, time: str | float) -> float:
        """A record's `time` as the engine counts it."""
        return axis_position(time) * self.ticks_per_unit

    def moment(self, ticks: float, scale_ticks: float = 0.0) -> str:
        """A point in time, no finer than suits a forecast that looks `scale_ticks` ahead."""
        if not self.stamped:
            value = ticks / self.ticks_per_unit
            number = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
            return f"cycle {number}" if self.unit == "cycle" else f"{number} {self.unit}"
        try:
            when = _EPOCH + timedelta(seconds=ticks)
        except OverflowError:
            return "after 9999"
        if scale_ticks > 2 * YEAR_S:
            return f"{when:%b %Y}"
        return f"{when.day} {when:%b %Y}" + (f", {when:%H:%M}" if scale_ticks < 2 * DAY_S else "")


class RulText(NamedTuple):
    """The median and the 90% interval, first as life left and then as a time of failure."""

    life: str = ""
    life_interval: str = ""
    failure: str = ""
    failure_interval: str = ""


def describe_rul(forecast: dict[str, Any], axis: Axis) -> RulText:
    if forecast["status"] == "failed":
        return RulText("none")
    if not forecast["rul"]:
        return RulText()
    now = axis.ticks(forecast["time"])
    quantiles = [forecast["rul"][name] for name in ("p05", "p50", "p95")]
    low, median, high = (None if q is None else q * axis.ticks_per_unit for q in quantiles)
    if low is None:
        return RulText(_BEYOND_HORIZON)
    if high is not None and high < _MIN_RUL_TICKS:
        return RulText("none", failure="now")
    scale = low if median is None else median
    durations, times = zip(
        *(
            (_BEYOND_HORIZON, "")
            if ahead is None
            else (describe_duration(ahead, axis.unit), axis.moment(now + ahead, scale))
            for ahead in (low, median, high)
        ),
        strict=True,
    )
    last = _format_range(times[0], times[2]) if times[2] else f"{times[0]} or later"
    failure = times[1] if axis.stamped or not times[1] else f"at {times[1]}"
    return RulText(durations[1], _format_range(durations[0], durations[2]), failure, last)


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def describe_files(paths: Sequence[Path]) -> str:
    """Names only, since a report is passed around."""
    names = ["standard input" if str(path) == "-" else path.resolve().name for path in paths[:3]]
    return "From " + ", ".join(names) + (f" and {len(paths) - 3:,} more" if paths[3:] else "")


def _format_range(first: str, last: str) -> str:
    """What both ends share is said once: `21 to 52 days`, `cycle 80 to 95`."""
    if first == last:
        return first
    start, _, ending = first.rpartition(" ")
    if last.endswith(f" {ending}") and ":" not in ending:
        first = start
    return f"{first} to {last.removeprefix('cycle ')}"
