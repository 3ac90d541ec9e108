"""Runs the third stage, which predicts remaining useful life and writes forecasts and alarms."""

import math
from collections.abc import Mapping
from typing import Any

import msgspec
import orjson

from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import quarantine_notice
from wearcast.engine.record_types import Rule
from wearcast.engine.records import Channel, Record, describe_duration, format_time, make_record
from wearcast.engine.stages import alarms, forecast_content
from wearcast.engine.stages.messages import (
    CheckName,
    Finding,
    ForecastInput,
    Notice,
    Snapshot,
    StoredStream,
)
from wearcast_models.prediction.distribution import RulDistribution

# A smaller advance in learning counts as none.
_MIN_PROGRESS = 0.005
# A stall is reported only after this many forecasts without an advance.
_MIN_STALLED_FORECASTS = 5


class StallDetector(msgspec.Struct, array_like=True):
    """Notices when an asset's learning has stopped making progress.

    It holds the time of the last advance, the progress to beat, and the number of forecasts since.
    """

    time: float
    progress: float
    forecasts: int = 0


class ForecastState(msgspec.Struct):
    """Holds what the forecast stage remembers about one asset, above all its open alarms."""

    stream: StoredStream
    # The JSON of the last forecast, and of the record that fired each open alarm, by rule.
    latest: bytes | None = None
    open_alarms: dict[Rule, bytes] = {}
    # The number of forecasts in a row whose risk was low enough to resolve `rul_low`.
    low_risk_forecasts: int = msgspec.field(default=0, name="calm_forecasts")
    # The time of the last record, and how many were sent with that time.
    last_time: float = -math.inf
    repeat: int = 0
    is_quarantined: bool = msgspec.field(default=False, name="is_set_aside")
    # The findings that keep the `sensor` alarm open, the newest last.
    findings: dict[CheckName, Finding] = msgspec.field(default_factory=dict, name="coded_findings")
    # For each open alarm, what has been done to the asset since it fired, such as a recalibration.
    interventions: dict[Rule, str] = {}
    # The value of `Monitor.terms` at the last forecast.
    alarm_settings: dict[str, str] | None = msgspec.field(default=None, name="terms")
    stall_detector: StallDetector | None = msgspec.field(default=None, name="headway")
    # Whether no monitor watches the asset any more, and the `sensor` alarm that was open when that
    # began. The alarm fires again if the asset is watched again.
    is_unwatched: bool = False
    suspended: alarms.AlarmChange | None = None
    # The time of the last forecast, and the ticks between the last two such times.
    forecast_time: float = -math.inf
    forecast_step: float = math.inf
    # What was wrong with the stored state, until the quarantine for it has been reported.
    defect: str | None = None
    # This is filled only by states of formats 1 and 2, whose findings had no codes.
    uncoded_findings: dict[CheckName, str] = msgspec.field(default_factory=dict, name="findings")

    def __post_init__(self) -> None:
        # In format 1 the screen was the only check, and its message was stored only in the alarm.
        is_explained = self.findings or self.uncoded_findings or self.is_quarantined
        if "sensor" in self.open_alarms and not is_explained:
            self.uncoded_findings["screen"] = orjson.loads(self.open_alarms["sensor"])["message"]
        for check, message in self.uncoded_findings.items():
            self.findings[check] = Finding((), message)
        self.uncoded_findings = {}


def forecast(
    monitor: Monitor, asset: str, state: ForecastState | None, block: ForecastInput
) -> tuple[ForecastState | None, list[Record]]:
    """Run the forecast stage on one asset's estimate, or on a notice of an event or a fault.

    Return the new state, which is None once the asset is retired, and the forecast and alarm
    records.
    """
    state = state or ForecastState(monitor.new_stream(asset, "forecast"))
    resumed = _send(monitor, asset, state, block, [state.suspended]) if state.suspended else []
    state.is_unwatched, state.suspended = False, None
    if state.defect:
        resumed += _quarantine(monitor, asset, state, block, ValueError(state.defect))
        state.defect = None
    if isinstance(block, Notice):
        records = _apply_notice(monitor, asset, state, block)
        return None if block.name == "retired" else state, resumed + records
    return state, resumed + _apply_snapshot(monitor, asset, state, block)


def unwatch(state: ForecastState, why: str) -> list[Record]:
    """Resolve all the alarms of an asset that no monitor watches any more, and return the records.

    `why` goes into their messages. If the asset is watched again later, the alarms that still apply
    fire again.
    """
    records = []
    for rule, encoded in state.open_alarms.items():
        fired = orjson.loads(encoded)
        if rule == "sensor":
            fired["cause"] = alarms.cause_of(fired)
            state.suspended = alarms.AlarmChange(
                *(fired[name] for name in alarms.AlarmChange._fields)
            )
        del fired["schema"], fired["id"]
        ended = {"state": "resolved", "message": f"No longer watched: {why}."}
        # An alarm must not resolve before it fired, and `sensor` may have fired after the last
        # forecast.
        if state.latest and (rule != "sensor" or state.last_time == state.forecast_time):
            ended["time"] = orjson.loads(state.latest)["time"]
        state.repeat += 1
        records.append(make_record("alarms", fired | ended, state.repeat, state.last_time))
    state.open_alarms, state.latest, state.interventions, state.low_risk_forecasts = {}, None, {}, 0
    state.is_unwatched = True
    return records


def _apply_snapshot(
    monitor: Monitor, asset: str, state: ForecastState, block: Snapshot
) -> list[Record]:
    if state.is_quarantined:
        return []
    estimate = block.estimate
    if block.time != state.forecast_time:
        state.forecast_step, state.forecast_time = block.time - state.forecast_time, block.time
    rul, records = None, []
    try:
        if estimate.status == "failed":
            rul = RulDistribution.already_failed()
        elif estimate.belief:
            rul = monitor.kind.predict(estimate.belief, state.stream)
        content = forecast_content.describe(monitor, asset, block, rul, state.forecast_step)
    except Exception as error:  # The estimate is still sent, without a RUL.
        records = _quarantine(monitor, asset, state, block, error)
        content = forecast_content.describe(monitor, asset, block, None, state.forecast_step)
    record = _record(monitor, asset, state, block, "forecasts", content)
    state.latest = record.encoded
    changes = alarms.evaluate_estimate(monitor, estimate, state.open_alarms)
    if not state.is_quarantined:
        state.low_risk_forecasts, rul_changes = alarms.evaluate_rul(
            monitor, block, rul, "rul_low" in state.open_alarms, state.low_risk_forecasts
        )
        changes += rul_changes
        fault = estimate.sensor_fault
        finding = Finding(estimate.sensor_causes, fault) if fault else None
        changes += alarms.update_sensor_alarm(state.findings, "kind", finding)
        changes += _detect_stall(monitor, state, block)
    if state.alarm_settings != monitor.terms:
        if state.alarm_settings is not None:
            _note_intervention(state, alarms.describe_changes(state.alarm_settings, monitor.terms))
        state.alarm_settings = monitor.terms
    for index, change in enumerate(changes):
        if change.state == "resolved" and (why := state.interventions.pop(change.rule, None)):
            changes[index] = alarms.with_intervention(monitor, estimate, change, why)
    return [record, *records, *_send(monitor, asset, state, block, changes)]


def _quarantine(
    monitor: Monitor, asset: str, state: ForecastState, block: ForecastInput, error: Exception
) -> list[Record]:
    notice = quarantine_notice(monitor, asset, "forecast", error, block.time, block.stamped)
    return _apply_notice(monitor, asset, state, notice)


def _detect_stall(
    monitor: Monitor, state: ForecastState, snapshot: Snapshot
) -> list[alarms.AlarmChange]:
    """Update the stall detector, and return any change that it makes to the `sensor` alarm."""
    estimate, stall_detector = snapshot.estimate, state.stall_detector
    progress = estimate.progress
    if estimate.status != "learning" or progress is None:
        state.stall_detector = None
    elif not stall_detector or progress >= stall_detector.progress + _MIN_PROGRESS:
        state.stall_detector = StallDetector(snapshot.time, progress)
    else:
        stall_detector.forecasts += 1
        stall_detector.progress = min(stall_detector.progress, progress)
        is_long = snapshot.time - stall_detector.time >= monitor.longest_standstill
        # Any other finding is the more likely cause, and has already been reported.
        if not is_long or stall_detector.forecasts < _MIN_STALLED_FORECASTS or state.findings:
            return []
        span = describe_duration(monitor.longest_standstill, monitor.settings.time_unit)
        awaited = forecast_content.waiting_for(monitor, estimate)
        message = f"Not watched: learning has made no progress for {span}. It waits for {awaited}."
        return alarms.update_sensor_alarm(
            state.findings, "progress", Finding(("no_progress",), message)
        )
    return alarms.update_sensor_alarm(state.findings, "progress", None)


def _note_intervention(state: ForecastState, what: str) -> None:
    """Remember what was done to the asset, to mention it when an open alarm resolves."""
    state.interventions |= {rule: what for rule in state.open_alarms if rule != "sensor"}


def _apply_notice(
    monitor: Monitor, asset: str, state: ForecastState, notice: Notice
) -> list[Record]:
    changes = []
    if notice.name in ("replaced", "retired"):
        state.latest, state.low_risk_forecasts, state.is_quarantined = None, 0, False
        state.findings, state.interventions = {}, {}
        state.stall_detector, state.forecast_time = None, -math.inf
        changes = alarms.resolve_all(state.open_alarms, f"The asset was {notice.name}.")
    elif notice.name in ("wound_back", "taught"):
        is_backfilled = notice.name == "taught"
        why = (
            "its history was learned" if is_backfilled else "readings with a wrong time were undone"
        )
        _note_intervention(state, why)
        state.stall_detector, state.forecast_time = None, -math.inf
        if state.is_quarantined:
            state.is_quarantined, state.findings = False, {}
            changes = alarms.resolve_all(["sensor"], f"Watched again, after {why}.")
        elif is_backfilled:
            changes = alarms.update_sensor_alarm(state.findings, "rejections", None)
    elif state.is_quarantined:
        pass
    elif notice.name == "set_aside":
        state.is_quarantined, changes = True, [alarms.quarantine(notice.message)]
    elif notice.name == "recalibrated":
        _note_intervention(state, "the asset was recalibrated")
    elif notice.name == "sensor_good":
        changes = alarms.update_sensor_alarm(state.findings, notice.check, None)
    elif notice.name == "sensor_bad":
        is_learning = not state.latest or orjson.loads(state.latest)["status"] == "learning"
        message = (is_learning and notice.message_if_learning) or notice.message
        changes = alarms.update_sensor_alarm(
            state.findings, notice.check, Finding(notice.causes, message)
        )
    return _send(monitor, asset, state, notice, changes)


def _send(
    monitor: Monitor,
    asset: str,
    state: ForecastState,
    block: ForecastInput,
    changes: list[alarms.AlarmChange],
) -> list[Record]:
    """Return a record for each change, and update the open alarms."""
    records = []
    for change in changes:
        content = change._asdict()
        if change.rule != "sensor":
            del content["cause"]
        elif change.state == "resolved":
            content["cause"] = alarms.cause_of(orjson.loads(state.open_alarms["sensor"]))
        elif not change.cause:  # It was suspended by a release that had no causes.
            content["cause"] = alarms.cause_of(content)
        record = _record(monitor, asset, state, block, "alarms", content)
        records.append(record)
        if change.state == "firing":
            state.open_alarms[change.rule] = record.encoded
        else:
            del state.open_alarms[change.rule]
    return records


def _record(
    monitor: Monitor,
    asset: str,
    state: ForecastState,
    block: ForecastInput,
    channel: Channel,
    content: Mapping[str, Any],
) -> Record:
    state.repeat = state.repeat + 1 if block.time == state.last_time else 0
    state.last_time = block.time
    time = format_time(block.time, block.stamped, monitor.settings.time_unit)
    head = {"asset": asset, "monitor": monitor.name, "kind": monitor.kind_name, "time": time}
    return make_record(channel, {**head, **content}, state.repeat, block.time)
