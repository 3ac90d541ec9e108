"""Formats times, forecasts and counts as plain text, alike for the terminal and the pages."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from wearcast.engine.records import duration_in_words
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


class _Phrase(NamedTuple):
    """Holds a formatted time or duration with its unit or year kept apart.

    A range can then say a shared unit once, as in `21 to 52 days`.
    """

    value: str
    # A unit or a year that follows the value, and a unit that precedes it.
    suffix: str = ""
    prefix: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, (self.prefix, self.value, self.suffix)))


class TimeAxis(NamedTuple):
    """Describes how an asset's time is counted, and converts and formats its times.

    `stamped` is true if times are dates, and false if they are plain numbers. `unit` is the unit of
    numeric times and of the RUL. The engine itself counts in ticks: seconds, or cycles.
    """

    stamped: bool
    unit: str

    @property
    def ticks_per_unit(self) -> float:
        """Return the number of ticks in the asset's time unit, such as 3600 for hours."""
        return TICKS_PER_UNIT[self.unit]

    def ticks(self, time: str | float) -> float:
        """Convert a record's `time` field to ticks."""
        return axis_position(time) * self.ticks_per_unit

    def format_ticks(self, ticks: float, scale_ticks: float = 0.0) -> str:
        """Format a time in ticks as a UTC date, a cycle number, or a number with its unit.

        `scale_ticks` is how far ahead the time was forecast. From two days ahead, a date is shown
        without the time of day. Beyond two years, only its month and year are shown.
        """
        return str(self._phrase(ticks, scale_ticks))

    def _phrase(self, ticks: float, scale_ticks: float) -> _Phrase:
        if not self.stamped:
            value = ticks / self.ticks_per_unit
            number = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
            if self.unit == "cycle":
                return _Phrase(number, prefix="cycle")
            return _Phrase(number, self.unit)
        try:
            when = _EPOCH + timedelta(seconds=ticks)
        except OverflowError:
            return _Phrase("after", "9999")
        if scale_ticks < 2 * DAY_S:
            return _Phrase(f"{when.day} {when:%b %Y, %H:%M}")
        month = f"{when:%b}"
        return _Phrase(month if scale_ticks > 2 * YEAR_S else f"{when.day} {month}", f"{when:%Y}")


class RulText(NamedTuple):
    """Holds display text for a forecast's RUL and failure time: each a median and 90% interval.

    A field that does not apply is empty. The page's script reads these field names.
    """

    life: str = ""
    life_interval: str = ""
    failure: str = ""
    failure_interval: str = ""
    # This is true if the asset has not failed, but its whole interval is too short to display.
    is_failure_due: bool = False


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
        return RulText("none", failure="now", is_failure_due=True)
    scale = low if median is None else median

    def life(ahead: float | None) -> _Phrase:
        return (
            _Phrase(_BEYOND_HORIZON)
            if ahead is None
            else _Phrase(*duration_in_words(ahead, axis.unit))
        )

    def time(ahead: float) -> _Phrase:
        return axis._phrase(now + ahead, scale)

    failure = "" if median is None else f"{'' if axis.stamped else 'at '}{time(median)}"
    interval = f"{time(low)} or later" if high is None else _format_range(time(low), time(high))
    return RulText(str(life(median)), _format_range(life(low), life(high)), failure, interval)


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun in the right number, such as `1 row` or `1,200 rows`."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def describe_files(paths: Sequence[Path]) -> str:
    """Return a phrase that names the input files. It omits folders, since reports get shared."""
    names = ["standard input" if str(path) == "-" else path.resolve().name for path in paths[:3]]
    return "From " + ", ".join(names) + (f" and {len(paths) - 3:,} more" if paths[3:] else "")


def _format_range(first: _Phrase, last: _Phrase) -> str:
    """Join two values, and say a shared unit once: `21 to 52 days`, `cycle 80 to 95`."""
    if first == last:
        return str(first)
    if first.suffix == last.suffix:
        first = first._replace(suffix="")
    if first.prefix == last.prefix:
        last = last._replace(prefix="")
    return f"{first} to {last}"
