"""The condition stage as a runner calls it: an asset may learn its past beside its live feed.

A history goes through a second condition and track state, which send nothing on. At its end the
live input that came meanwhile follows it, and both states take the place of the live ones. The
next forecast then fires what is still wrong. A history that never ends changes nothing.
"""

import math
from typing import Any, Generic, TypeVar

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, describe_duration, make_rejection
from wearcast.engine.stages import condition as stage
from wearcast.engine.stages import track
from wearcast.engine.stages.condition import condition
from wearcast.engine.stages.condition_state import Backfill, ConditionState, Result, State
from wearcast.engine.stages.input_checks import sensors
from wearcast.engine.stages.messages import BackfilledTrack, ConditionInput, Event, Notice, Readings
from wearcast.engine.stages.track import TrackState
from wearcast.engine.state_schema import StateSchema, schema_for

# Of live input. A history that takes longer to come is given up, which keeps the state small.
_MAX_JOURNAL_ROWS = 4096
# What the live feed has taught and the history does not cover is lost, so it must be little.
_MAX_LOST_SHARE = 0.1

_Condition = TypeVar("_Condition")
_Track = TypeVar("_Track")


class _ShadowStates(msgspec.Struct, Generic[_Condition, _Track], array_like=True):
    """The second pair of states, which a history goes through."""

    condition: ConditionState[_Condition] | None = None
    track: TrackState[_Track] | None = None


def condition_with_backfill(
    monitor: Monitor, asset: str, state: State | None, block: ConditionInput
) -> Result:
    """As `condition`."""
    try:
        return _apply(monitor, asset, state, block)
    except Exception as error:
        return stage.quarantine(monitor, asset, block, error)


def _apply(monitor: Monitor, asset: str, state: State | None, block: ConditionInput) -> Result:
    if not block.history:
        if state and state.backfill:
            state.backfill = _with_journal(state.backfill, block)
        return condition(monitor, asset, state, block)
    backfill = (
        state.backfill if state and state.backfill and state.backfill.id == block.history else None
    )
    if isinstance(block, Event) and block.name == "history_ends":
        return (
            _adopt(monitor, asset, state, backfill, block)
            if state and backfill
            else (state, [], [])
        )
    state, backfill = (
        state or stage.unseen_state(monitor, asset),
        backfill or Backfill(block.history),
    )
    states = _states_of(monitor, backfill)
    rejected = _apply_to_states(monitor, asset, states, block)
    state.backfill, backfill.states = backfill, _schema(monitor).freeze(states)
    return state, [], rejected


def _with_journal(backfill: Backfill, block: ConditionInput) -> Backfill | None:
    if isinstance(block, Readings):
        block = msgspec.structs.replace(block, rows=block.rows.copy())
    backfill.journal.append(block)
    rows = sum(len(entry.rows) if isinstance(entry, Readings) else 1 for entry in backfill.journal)
    return backfill if rows <= _MAX_JOURNAL_ROWS else None


def _schema(monitor: Monitor) -> StateSchema:
    kind: Any = monitor.kind_type
    return schema_for(_ShadowStates[kind.condition_type, kind.track_type], monitor.input_names)


def _states_of(monitor: Monitor, backfill: Backfill) -> _ShadowStates[Any, Any]:
    return _schema(monitor).thaw(backfill.states) if backfill.states else _ShadowStates()


def _apply_to_states(
    monitor: Monitor, asset: str, states: _ShadowStates[Any, Any], block: ConditionInput
) -> list[Record]:
    """Take the block through both states, in place, and return its rejected rows."""
    states.condition, features, rejected = condition(monitor, asset, states.condition, block)
    for feature_block in features:
        states.track, _ = track.track(monitor, asset, states.track, feature_block)
    return rejected


def _adopt(monitor: Monitor, asset: str, live: State, backfill: Backfill, end: Event) -> Result:
    live.backfill, states = None, _states_of(monitor, backfill)
    reason = _rejection_reason(monitor, live, states.condition, backfill)
    for block in () if reason else backfill.journal:
        _apply_to_states(monitor, asset, states, block)
    conditioned, tracked = states.condition, states.track
    frozen = track.schema(monitor).freeze(tracked)
    if (
        reason
        or not (conditioned and tracked and frozen)
        or conditioned.is_quarantined
        or tracked.is_quarantined
    ):
        reason = f"the history was not used: {reason or 'nothing could be learned from it'}"
        origin = end.source, end.position, backfill.id
        rejection = make_rejection(
            "bad_history", reason, *origin, asset=asset, monitor=monitor.name
        )
        return live, [], [rejection]
    time = max(sensors.last_time(conditioned.sensors), sensors.last_time(live.sensors))
    chunks = {chunk.digest: chunk.content for chunk in frozen.chunks}
    backfilled_track = BackfilledTrack(frozen.encoded.content, chunks, frozen.labels)
    conditioned.order.rejections.reset()
    notice = Notice(
        "taught", time, bool(conditioned.order.stamped), backfilled_track=backfilled_track
    )
    return conditioned, [notice, *stage.finding_notices(monitor, conditioned, time)], []


def _rejection_reason(
    monitor: Monitor, live: State, backfilled: State | None, backfill: Backfill
) -> str | None:
    if not backfilled:
        return None
    began, live_began = sensors.first_time(backfilled.sensors), sensors.first_time(live.sensors)
    if began is None or live_began is None:
        return None
    if live.order.stamped != backfilled.order.stamped:
        return "its times are not in the form of the live readings"
    if began >= live_began:
        return "it begins no earlier than what the asset has learned from already"
    if began < live.order.replaced_at:
        return "it is of a part that has been replaced since; put that event into it"
    journal_times = (
        entry.rows.item(0) for entry in backfill.journal if isinstance(entry, Readings)
    )
    lost = min(next(journal_times, math.inf), live.order.newest_time) - max(
        backfilled.order.newest_time, live_began
    )
    if lost > max(_MAX_LOST_SHARE * (live_began - began), monitor.settings.max_gap):
        span = describe_duration(lost, monitor.settings.time_unit)
        return f"{span} of live readings would be forgotten; publish one that reaches up to now"
    return None
