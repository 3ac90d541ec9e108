"""Derives each asset's status from its records, and ranks a fleet worst first.

The absence of an alarm is good news only if the asset is really being monitored. So a status also
lists the reasons why the asset is "unwatched", such as silence or a broken sensor.
"""

import bisect
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Literal, NamedTuple

from wearcast.engine.monitor import Monitor
from wearcast.fleet_status.formatting import (
    RULE_NAMES,
    RulText,
    TimeAxis,
    describe_rul,
    format_count,
)
from wearcast.fleet_status.trace import Trace
from wearcast_models.settings import DAY_S, HOUR_S, TICKS_PER_UNIT

# Worst first. A healthy asset may have an RUL to rank by, and one that is learning has none.
STATUSES = ("failed", "degrading", "healthy", "learning")

# Why an asset is not fully watched. `set_aside` means quarantined after a failed computation.
UnwatchedCause = Literal["set_aside", "silent", "rejected", "sensor", "no_forecast"]

_RULE_RANK = {rule: rank for rank, rule in enumerate(RULE_NAMES)}
_STATUS_RANK = {status: rank for rank, status in enumerate((*STATUSES, "retired"))}
_EMPTY_TRACE = Trace()
# These lose no data: overlapping exports repeat rows, and a row with one bad value is still used.
_HARMLESS_REJECTIONS = ("late", "duplicate", "out_of_range")


class UnwatchedReason(NamedTuple):
    """Gives one reason why an asset's status cannot be trusted, as a code and a sentence."""

    cause: UnwatchedCause
    text: str


@dataclass(slots=True)
class AssetStatus:
    """Holds one monitor's current view of one asset: its forecast, open alarms and data quality.

    An instance is not changed after it is built.
    """

    monitor: str
    asset: str
    axis: TimeAxis
    # The last forecast of the part now in place, and the records that fired the open alarms.
    forecast: dict[str, Any] | None
    open_alarms: list[dict[str, Any]]
    is_retired: bool = False
    # When a silent asset last reported, in seconds since 1970. None if it is not silent.
    silent_since: float | None = None
    trace: Trace = field(default_factory=lambda: _EMPTY_TRACE)
    # The next three fields are known only in a replay, which sees the readings themselves.
    # The first and last reading, in ticks, of each part that has been in place.
    lives: list[tuple[float, float]] = field(default_factory=list)
    reading_count: int | None = None
    # Counts of bad values, by input and then by type of fault.
    sensor_faults: dict[str, dict[str, int]] = field(default_factory=dict)
    # The most serious reason comes first. The list is empty for an asset that is fully watched.
    unwatched_reasons: list[UnwatchedReason] = field(init=False)
    # The key that ranks assets. The worst asset has the lowest key.
    sort_key: tuple[int, int, float, float, str, str] = field(init=False)

    def __post_init__(self) -> None:
        self.open_alarms.sort(key=lambda alarm: _RULE_RANK[alarm["rule"]])
        self.unwatched_reasons = [] if self.is_retired else self._find_unwatched_reasons()
        self.sort_key = self._make_sort_key()

    @property
    def status(self) -> str:
        """Return the last forecast's status, `learning` if there is no forecast, or `retired`."""
        if self.is_retired:
            return "retired"
        return self.forecast["status"] if self.forecast else "learning"

    @property
    def is_unknown(self) -> bool:
        """Return whether a healthy or learning status is in doubt, as when the asset is silent.

        This is never true of a degrading or failed asset, whose status is shown even if its data
        are poor.
        """
        return bool(self.unwatched_reasons) and self.status in ("healthy", "learning")

    @property
    def label(self) -> str:
        """Return the status as shown to people, in the kind's own word if it has one.

        A healthy or learning status that cannot be trusted reads "not watched" or "not fully
        watched".
        """
        if self.is_unknown:
            return (
                "not fully watched"
                if self.unwatched_reasons[0].cause == "sensor"
                else "not watched"
            )
        return (self.forecast or {}).get("status_text") or self.status

    @property
    def needs_attention(self) -> bool:
        """Return whether an alarm is open or the status cannot be trusted, as after a silence."""
        return bool(self.open_alarms or self.unwatched_reasons)

    @property
    def last_reading(self) -> float | None:
        """Return the time of the last reading in ticks, or None. Only a replay knows it."""
        return self.lives[-1][1] if self.lives else None

    @property
    def rul_text(self) -> RulText:
        """Return the last forecast's remaining life and failure time, formatted for display."""
        return describe_rul(self.forecast, self.axis) if self.forecast else RulText()

    def rule_title(self, rule: str) -> str:
        """Return the display name of an alarm rule.

        While the asset is failed, the `failed` rule takes the kind's word for that, such as
        "Empty".
        """
        return self.label.capitalize() if rule == self.status == "failed" else RULE_NAMES[rule]

    def failure_probabilities(self, windows_ticks: Iterable[float]) -> list[float]:
        """Return the probability of failing within each given duration after the last forecast.

        The durations are in ticks. The list is empty if that forecast has no RUL histogram (`pmf`).
        """
        pmf = self.forecast and self.forecast.get("pmf")
        if not pmf:
            return []
        edges, cumulative = pmf["edges"], [0.0, *itertools.accumulate(pmf["mass"])]
        probabilities, ticks_per_unit = [], self.axis.ticks_per_unit
        for ticks in windows_ticks:
            window = ticks / ticks_per_unit
            index = bisect.bisect_right(edges, window)
            probability = cumulative[index - 1] if index else 0.0
            if 0 < index < len(edges):
                fraction = (window - edges[index - 1]) / (edges[index] - edges[index - 1])
                probability += fraction * pmf["mass"][index - 1]
            probabilities.append(min(probability, 1.0))
        return probabilities

    def _find_unwatched_reasons(self) -> list[UnwatchedReason]:
        sensor = next((alarm for alarm in self.open_alarms if alarm["rule"] == "sensor"), None)
        reasons = []
        if sensor and sensor["severity"] == "critical":
            reasons.append(UnwatchedReason("set_aside", sensor["message"]))
        if self.silent_since is not None and self.status != "failed":
            since = TimeAxis(True, "s").format_ticks(self.silent_since)
            reasons.append(
                UnwatchedReason("silent", f"Gone quiet: nothing has come since {since} UTC.")
            )
        if rejections := self._describe_rejections():
            reasons.append(UnwatchedReason("rejected", rejections))
        if sensor and sensor["severity"] != "critical":
            reasons.append(UnwatchedReason("sensor", sensor["message"]))
        if not (reasons or self.forecast):
            readings = (
                self.reading_count and f" from its {format_count(self.reading_count, 'reading')}"
            )
            reasons.append(
                UnwatchedReason("no_forecast", f"No forecast has been made{readings or ' yet'}.")
            )
        return reasons

    def _make_sort_key(self) -> tuple[int, int, float, float, str, str]:
        """Rank by the most severe open alarm, then by status, then by remaining life."""
        rule_rank = _RULE_RANK[self.open_alarms[0]["rule"]] if self.open_alarms else len(_RULE_RANK)
        median = soonest = math.inf
        if rul := self.forecast and self.forecast["rul"]:
            ticks = TICKS_PER_UNIT[rul["unit"]]
            median = math.inf if rul["p50"] is None else rul["p50"] * ticks
            soonest = math.inf if rul["p05"] is None else rul["p05"] * ticks
        return rule_rank, _STATUS_RANK[self.status], median, soonest, self.asset, self.monitor

    def _describe_rejections(self) -> str:
        """Return a warning if more rows were lost to rejection than were used, or else ""."""
        # After a replacement the counts cannot be compared: readings cover one life, rejections
        # all.
        if self.reading_count is None or self.trace.past_lives:
            return ""
        lost = {c: n for c, n in self.trace.rejected.items() if c not in _HARMLESS_REJECTIONS}
        count = sum(lost.values())
        if count <= self.reading_count:
            return ""
        code = max(lost, key=lost.__getitem__).replace("_", " ")
        rows = format_count(count + self.reading_count, "row")
        return f"Rejected: {count:,} of its {rows}, most often as '{code}'. See rejected.jsonl."


def worst_first(fleet: Iterable[AssetStatus]) -> list[AssetStatus]:
    """Sort assets by their most severe open alarm, then status, then remaining life."""
    return sorted(fleet, key=attrgetter("sort_key"))


def display_order(asset_status: AssetStatus) -> tuple[Any, ...]:
    """Return a sort key: assets with alarms, then those not fully monitored, then the rest.

    Use it for lists that may be truncated, so that a silent or quarantined asset is not cut off.
    """
    return not asset_status.needs_attention, asset_status.sort_key


def silence_limit_s(monitor: Monitor) -> float:
    """Return how many seconds an asset may send nothing before it counts as silent.

    Silence is like every sensor missing at once, so the limit is the `sensor_patience` setting, and
    at least an hour. If time is counted in cycles, that setting is no duration, so the limit is a
    day.
    """
    settings = monitor.settings
    return DAY_S if settings.time_unit == "cycle" else max(HOUR_S, settings.sensor_patience)
