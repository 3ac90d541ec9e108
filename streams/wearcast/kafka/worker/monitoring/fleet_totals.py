"""One pass over a worker's assets: totals, every open alarm, and the worst assets in full."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import orjson

from wearcast.engine.monitor import Monitor
from wearcast.fleet_status.ranking import AssetStatus, list_position, silence_limit_s
from wearcast.fleet_status.wording import Axis
from wearcast.kafka.worker.status import AssetView
from wearcast_models.settings import DAY_S

# However many assets are failing, those that are not watched must not vanish behind them.
_ONE_PLACE_FOR_THE_UNWATCHED_IN = 10

# In ticks, by the label of their metric.
_WINDOWS = {f"{days}d": days * DAY_S for days in (1, 7, 30, 90)}
_CYCLE_WINDOWS = {f"{cycles}cycles": float(cycles) for cycles in (10, 30, 100, 1000)}


class Listed(NamedTuple):
    asset_status: AssetStatus
    view: AssetView
    # The probability of failure, by window.
    chances: dict[str, float]


class _Lowest:
    """Keeps the lowest `count` of any number of assets, in bounded memory."""

    def __init__(self, count: int, key: Callable[[Listed], Any]) -> None:
        self._count, self._key = count, key
        self._kept: list[Listed] = []

    def offer(self, listed: Listed) -> None:
        self._kept.append(listed)
        if len(self._kept) > 4 * self._count:
            self._kept = self.in_order()

    def in_order(self) -> list[Listed]:
        return sorted(self._kept, key=self._key)[: self._count]


@dataclass
class Survey:
    # By monitor and status.
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    # Monitor, asset, rule, severity and message.
    open_alarms: list[tuple[str, str, str, str, str]] = field(default_factory=list)
    # By monitor.
    silent: Counter[str] = field(default_factory=Counter)
    # By monitor and gravest cause.
    unwatched: Counter[tuple[str, str]] = field(default_factory=Counter)
    # By monitor and window.
    expected_failures: dict[tuple[str, str], float] = field(default_factory=dict)
    # Worst first.
    listed: list[Listed] = field(default_factory=list)

    def count(self, listed: Listed) -> None:
        asset_status, monitor = listed.asset_status, listed.asset_status.monitor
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
        if asset_status.doubts:
            self.unwatched[monitor, asset_status.doubts[0].cause] += 1
        if asset_status.status != "failed":
            for window, chance in listed.chances.items():
                total = self.expected_failures.get((monitor, window), 0.0)
                self.expected_failures[monitor, window] = total + chance


def _by_urgency(listed: Listed) -> tuple[Any, ...]:
    return list_position(listed.asset_status)


_longest_unheard = attrgetter("view.last_seen", "asset_status.urgency")


def survey_fleet(views: Iterable[AssetView], monitors: Iterable[Monitor], limit: int) -> Survey:
    """List up to `limit` assets of each monitor, since only there are lives in one unit."""
    survey, now = Survey(), time.time()
    by_name = {monitor.name: monitor for monitor in monitors}
    for name, monitor in by_name.items():
        survey.expected_failures |= {(name, w): 0.0 for w in _windows(monitor.settings.time_unit)}
    reserved = limit // _ONE_PLACE_FOR_THE_UNWATCHED_IN
    worst: dict[str, _Lowest] = defaultdict(lambda: _Lowest(limit, _by_urgency))
    unwatched: dict[str, _Lowest] = defaultdict(lambda: _Lowest(reserved, _longest_unheard))
    for view in views:
        listed = _assess(view, by_name[view.monitor], now)
        survey.count(listed)
        worst[view.monitor].offer(listed)
        if listed.asset_status.doubts:
            unwatched[view.monitor].offer(listed)
    for name, lowest in worst.items():
        chosen = {each.view.asset: each for each in unwatched[name].in_order() + lowest.in_order()}
        survey.listed += list(chosen.values())[:limit]
    survey.listed.sort(key=_by_urgency)
    return survey


def _assess(view: AssetView, monitor: Monitor, now: float) -> Listed:
    asset_status = AssetStatus(
        view.monitor,
        view.asset,
        Axis(view.stamped, monitor.time_unit(view.stamped)),
        orjson.loads(view.latest) if view.latest else None,
        [orjson.loads(alarm) for alarm in view.open_alarms.values()],
        silent_since=view.last_seen if now - view.last_seen > silence_limit_s(monitor) else None,
    )
    windows = _windows(asset_status.axis.unit)
    chances = asset_status.failure_probabilities(windows.values())
    return Listed(asset_status, view, dict(zip(windows, chances, strict=False)))


def _windows(time_unit: str) -> dict[str, float]:
    return _CYCLE_WINDOWS if time_unit == "cycle" else _WINDOWS
