"""Wraps the condition stage, so that a live asset can also learn from old readings, its history.

The history goes through shadow condition and track states, whose output is discarded. Live input is
processed as usual meanwhile, and is also kept in a journal. When the history ends, the journal goes
through the shadow states too, and they replace the live ones. The next forecast then fires the
alarms that still apply. A history that never ends changes nothing.
"""

import math
from typing import Any

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, describe_duration, make_rejection
from wearcast.engine.stages import condition as stage
from wearcast.engine.stages import track
from wearcast.engine.stages.condition import condition
from wearcast.engine.stages.condition_state import (
    Backfill,
    ConditionState,
    Result,
    State,
    blank_state,
)
from wearcast.engine.stages.input_checks import sensors
from wearcast.engine.stages.messages import BackfilledTrack, ConditionInput, Event, Notice, Readings
from wearcast.engine.stages.track import TrackState
from wearcast.engine.state_schema import MalformedStateError, StateSchema, schema_for

# The most live rows that a journal holds. A history that takes longer to arrive is abandoned, which
# keeps the state small.
_MAX_JOURNAL_ROWS = 4096
# Live readings that are in neither the history nor the journal are forgotten. They may span this
# fraction of the time that the history adds, or `max_gap` if that is longer.
_MAX_LOST_SHARE = 0.1


class _ShadowStates[Condition, Track](msgspec.Struct, array_like=True):
    """Holds the condition and track states that a backfill builds, apart from the live ones."""

    condition: ConditionState[Condition] | None = None
    track: TrackState[Track] | None = None


def condition_with_backfill(
    monitor: Monitor, asset: str, state: State | None, block: ConditionInput
) -> Result:
    """Run the condition stage on a live block, or add a block of old readings to a backfill.

    A backfill builds a second state from an asset's old readings, which replaces the live state
    when they end. Return the new state, the input for `track`, and the rejection records. An error
    quarantines the asset, unless it is an infrastructure error such as a full disk.
    """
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
    """Add a live block to the journal. Return None to abandon the backfill if that overflows it."""
    if isinstance(block, Readings):
        block = msgspec.structs.replace(block, rows=block.rows.copy())
    backfill.journal.append(block)
    rows = sum(len(entry.rows) if isinstance(entry, Readings) else 1 for entry in backfill.journal)
    return backfill if rows <= _MAX_JOURNAL_ROWS else None


def _schema(monitor: Monitor) -> StateSchema:
    kind: Any = monitor.kind_type
    return schema_for(_ShadowStates[kind.condition_type, kind.track_type], monitor.input_names)


def _states_of(monitor: Monitor, backfill: Backfill) -> _ShadowStates[Any, Any]:
    try:
        return _schema(monitor).thaw(backfill.states) if backfill.states else _ShadowStates()
    except MalformedStateError as error:
        # Only the shadow state is quarantined, so the history is rejected and the live one goes on.
        return _ShadowStates(msgspec.structs.replace(blank_state(monitor), defect=str(error)))


def _apply_to_states(
    monitor: Monitor, asset: str, states: _ShadowStates[Any, Any], block: ConditionInput
) -> list[Record]:
    """Take the block through both states, in place, and return its rejected rows."""
    states.condition, features, rejected = condition(monitor, asset, states.condition, block)
    for feature_block in features:
        states.track, _ = track.track(monitor, asset, states.track, feature_block)
    return rejected


def _adopt(monitor: Monitor, asset: str, live: State, backfill: Backfill, end: Event) -> Result:
    """Finish a backfill: replace the live state with the shadow state, or reject the history."""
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
    """Return why the backfilled state must not replace the live one, or None if it may."""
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
