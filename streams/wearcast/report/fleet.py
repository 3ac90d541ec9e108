"""Where every asset stands at the end of a run, worst first."""

import math
from dataclasses import dataclass
from typing import Any

import orjson

from wearcast.files.replay import Replay
from wearcast.monitor import Monitor
from wearcast.pipeline import AssetState
from wearcast.report.trace import Trace
from wearcast.report.wording import RULE_NAMES, Axis, Outlook, describe_outlook
from wearcast.stages import sensors

_STATUS_ORDER = ("failed", "degrading", "learning", "healthy", "retired")


@dataclass(frozen=True)
class Standing:
    monitor: Monitor
    asset: str
    axis: Axis
    # A forecast's status, or `retired`.
    status: str
    # The last forecast of the part now in place, and the records that fired the open alarms.
    forecast: dict[str, Any] | None
    open_alarms: list[dict[str, Any]]
    # In ticks.
    last_reading: float | None
    reading_count: int
    # By input and fault.
    sensor_faults: dict[str, dict[str, int]]
    trace: Trace

    @property
    def outlook(self) -> Outlook:
        return describe_outlook(self.forecast, self.axis) if self.forecast else Outlook()


def rank_fleet(replay: Replay) -> list[Standing]:
    pipeline = replay.pipeline
    fleet = [
        _standing(pipeline.monitors[key[0]], key[1], pipeline.states.get(key), replay.traces[key])
        for key in sorted({*pipeline.states, *replay.traces})
    ]
    return sorted(fleet, key=_urgency)


def _standing(monitor: Monitor, asset: str, state: AssetState | None, trace: Trace) -> Standing:
    if state is None or state.condition is None:
        times = [point[0] for point in trace.condition.points] + [a.time for a in trace.alarms]
        stamped = any(isinstance(time, str) for time in times)
        axis = Axis(stamped, monitor.time_unit(stamped))
        return Standing(monitor, asset, axis, "retired", None, [], None, 0, {}, trace)
    stamped, seen, sent = (
        bool(state.condition.order.stamped),
        state.condition.sensors,
        state.forecast,
    )
    forecast = orjson.loads(sent.latest) if sent and sent.latest else None
    firing = sent.open_alarms if sent else {}
    return Standing(
        monitor=monitor,
        asset=asset,
        axis=Axis(stamped, monitor.time_unit(stamped)),
        status=forecast["status"] if forecast else "learning",
        forecast=forecast,
        open_alarms=[orjson.loads(firing[rule]) for rule in RULE_NAMES if rule in firing],
        last_reading=sensors.last_time(seen) if sensors.reading_count(seen) else None,
        reading_count=sensors.reading_count(seen),
        sensor_faults=sensors.fault_counts(monitor, seen),
        trace=trace,
    )


def _urgency(standing: Standing) -> tuple[int, int, float]:
    """By the gravest open alarm, then the status, then how soon failure is plausible."""
    rules = list(RULE_NAMES)
    gravest = rules.index(standing.open_alarms[0]["rule"]) if standing.open_alarms else len(rules)
    rul = standing.forecast and standing.forecast["rul"]
    soonest = math.inf if not rul or rul["p05"] is None else rul["p05"]
    return gravest, _STATUS_ORDER.index(standing.status), soonest * standing.axis.ticks_per_unit
