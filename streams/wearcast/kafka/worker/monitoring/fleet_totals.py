"""Surveys a worker's assets in one pass: totals, every open alarm, and the worst assets in full."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import orjson

from wearcast.engine.monitor import Monitor
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.fleet_status.ranking import AssetStatus, display_order, silence_limit_s
from wearcast.kafka.worker.status import AssetView
from wearcast_models.settings import DAY_S

# One place in this many in the list is reserved for assets whose status cannot be trusted
# ("unwatched"), so that failing ones cannot hide them all.
_SLOTS_PER_UNWATCHED_SLOT = 10

# The windows for failure probabilities, in ticks, by their label in the metrics.
_WINDOWS = {f"{days}d": days * DAY_S for days in (1, 7, 30, 90)}
_CYCLE_WINDOWS = {f"{cycles}cycles": float(cycles) for cycles in (10, 30, 100, 1000)}


class AssessedAsset(NamedTuple):
    """Holds an asset's latest forecast and alarms, with its status and failure probabilities."""

    asset_status: AssetStatus
    view: AssetView
    # The probability of failure within each window after the last forecast, by label, such as "7d".
    failure_probabilities: dict[str, float]


class _TopK:
    """Keeps the `count` assets that sort first by `key`, of any number, in bounded memory."""

    def __init__(self, count: int, key: Callable[[AssessedAsset], Any]) -> None:
        self._count, self._key = count, key
        self._kept: list[AssessedAsset] = []

    def offer(self, assessed: AssessedAsset) -> None:
        self._kept.append(assessed)
        if len(self._kept) > 4 * self._count:
            self._kept = self.in_order()

    def in_order(self) -> list[AssessedAsset]:
        return sorted(self._kept, key=self._key)[: self._count]


@dataclass
class FleetSurvey:
    """Holds a worker's asset counts, open alarms and expected failures, and its worst assets."""

    # The number of assets, by monitor and status.
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    # Each open alarm's monitor, asset, rule, severity and message.
    open_alarms: list[tuple[str, str, str, str, str]] = field(default_factory=list)
    # The number of silent assets, by monitor.
    silent: Counter[str] = field(default_factory=Counter)
    # The number of assets whose status cannot be trusted, by monitor and gravest cause.
    unwatched: Counter[tuple[str, str]] = field(default_factory=Counter)
    # The sum of the failure probabilities of assets yet to fail, by monitor and window.
    expected_failures: dict[tuple[str, str], float] = field(default_factory=dict)
    # The assets that are listed in full, worst first.
    listed: list[AssessedAsset] = field(default_factory=list)

    def count(self, assessed: AssessedAsset) -> None:
        """Add one asset to the fleet's counts by status, expected failures and open alarms."""
        asset_status, monitor = assessed.asset_status, assessed.asset_status.monitor
        self.counts[monitor, asset_status.status] += 1
        self.open_alarms += [
            (
                monitor,
                asset_status.asset,
                alarm["rule"],
                alarm["severity"],
                alarm.get("message", ""),
            )
            for alarm in asset_status.open_alarms
        ]
        self.silent[monitor] += asset_status.silent_since is not None
        if asset_status.unwatched_reasons:
            self.unwatched[monitor, asset_status.unwatched_reasons[0].cause] += 1
        if asset_status.status != "failed":
            for window, probability in assessed.failure_probabilities.items():
                total = self.expected_failures.get((monitor, window), 0.0)
                self.expected_failures[monitor, window] = total + probability


def _by_urgency(assessed: AssessedAsset) -> tuple[Any, ...]:
    return display_order(assessed.asset_status)


_by_last_seen = attrgetter("view.last_seen", "asset_status.sort_key")


def survey_fleet(
    views: Iterable[AssetView], monitors: Iterable[Monitor], limit: int
) -> FleetSurvey:
    """Total the assets' statuses and alarms, and list up to `limit` of each monitor's most urgent.

    `views` has the latest forecast and open alarms of each asset. The limit is per monitor because
    only within one do remaining lives share a unit. Up to a tenth of it goes first to assets whose
    status cannot be trusted, such as silent ones.
    """
    survey, now = FleetSurvey(), time.time()
    by_name = {monitor.name: monitor for monitor in monitors}
    for name, monitor in by_name.items():
        survey.expected_failures |= {
            (name, window): 0.0 for window in _windows(monitor.settings.time_unit)
        }
    reserved = limit // _SLOTS_PER_UNWATCHED_SLOT
    worst: dict[str, _TopK] = defaultdict(lambda: _TopK(limit, _by_urgency))
    unwatched: dict[str, _TopK] = defaultdict(lambda: _TopK(reserved, _by_last_seen))
    for view in views:
        assessed = _assess(view, by_name[view.monitor], now)
        survey.count(assessed)
        worst[view.monitor].offer(assessed)
        if assessed.asset_status.unwatched_reasons:
            unwatched[view.monitor].offer(assessed)
    for name, lowest in worst.items():
        chosen = {
            assessed.view.asset: assessed
            for assessed in unwatched[name].in_order() + lowest.in_order()
        }
        survey.listed += list(chosen.values())[:limit]
    survey.listed.sort(key=_by_urgency)
    return survey


def _assess(view: AssetView, monitor: Monitor, now: float) -> AssessedAsset:
    asset_status = AssetStatus(
        view.monitor,
        view.asset,
        TimeAxis(view.stamped, monitor.time_unit(view.stamped)),
        orjson.loads(view.latest) if view.latest else None,
        [orjson.loads(alarm) for alarm in view.open_alarms.values()],
        silent_since=view.last_seen if now - view.last_seen > silence_limit_s(monitor) else None,
    )
    windows = _windows(asset_status.axis.unit)
    failure_probabilities = asset_status.failure_probabilities(windows.values())
    return AssessedAsset(
        asset_status, view, dict(zip(windows, failure_probabilities, strict=False))
    )


def _windows(time_unit: str) -> dict[str, float]:
    return _CYCLE_WINDOWS if time_unit == "cycle" else _WINDOWS
