"""Formats times, forecasts and counts as plain text, alike for the terminal and the pages."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from wearcast.engine.records import describe_duration
from wearcast.fleet_status.trace import axis_position
from wearcast_models.settings import DAY_S, TICKS_PER_UNIT, YEAR_S

_BEYOND_HORIZON = "beyond the horizon"

# The display name of each alarm rule, the most severe first.
RULE_NAMES = {
    "failed": "Failed",
    "rul_low": "Little life left",
    "fault_detected": "Fault detected",
    "sensor": "Sensor problem",
}

# A shorter RUL would be displayed as 0.
_MIN_RUL_TICKS = 0.05
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class TimeAxis(NamedTuple):
    """Describes how an asset's time is counted, and converts and formats its times.

    `stamped` is true if times are dates, and false if they are plain numbers. `unit` is the unit of
    numeric times and of the RUL. The engine itself counts in ticks: seconds, or cycles.
    """

    stamped: bool
    unit: str

    @property
    def ticks_per_unit(self) -> float:
        return TICKS_PER_UNIT[self.unit]

    def ticks(self, time: str | float) -> float:
        """Convert a record's `time` field to ticks."""
        return axis_position(time) * self.ticks_per_unit

    def format_ticks(self, ticks: float, scale_ticks: float = 0.0) -> str:
        """Format a time in ticks as a UTC date, a cycle number, or a number with its unit.

        `scale_ticks` is how far ahead the time was forecast. A date loses its time of day from two
        days ahead, and its day beyond two years.
        """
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
    """Holds a forecast's median and 90% interval as text, as life left and as a failure time.

    A field that does not apply is empty. The page's script reads these field names.
    """

    life: str = ""
    life_interval: str = ""
    failure: str = ""
    failure_interval: str = ""


def describe_rul(forecast: dict[str, Any], axis: TimeAxis) -> RulText:
    """Format a forecast's remaining useful life, and the time of failure that it implies."""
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
            else (describe_duration(ahead, axis.unit), axis.format_ticks(now + ahead, scale))
            for ahead in (low, median, high)
        ),
        strict=True,
    )
    last = _format_range(times[0], times[2]) if times[2] else f"{times[0]} or later"
    failure = times[1] if axis.stamped or not times[1] else f"at {times[1]}"
    return RulText(durations[1], _format_range(durations[0], durations[2]), failure, last)


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun in the right number, such as `1 row` or `1,200 rows`."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def describe_files(paths: Sequence[Path]) -> str:
    """Return a phrase that names the input files. It omits folders, since reports get shared."""
    names = ["standard input" if str(path) == "-" else path.resolve().name for path in paths[:3]]
    return "From " + ", ".join(names) + (f" and {len(paths) - 3:,} more" if paths[3:] else "")


def _format_range(first: str, last: str) -> str:
    """Join two values, and say a shared unit once: `21 to 52 days`, `cycle 80 to 95`."""
    if first == last:
        return first
    start, _, ending = first.rpartition(" ")
    if last.endswith(f" {ending}") and ":" not in ending:
        first = start
    return f"{first} to {last.removeprefix('cycle ')}"
