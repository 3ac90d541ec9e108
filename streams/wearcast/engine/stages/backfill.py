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
from wearcast.engine.stages.condition import Backfill, ConditionState, Result, State, condition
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


class _States(msgspec.Struct, Generic[_Condition, _Track], array_like=True):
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
        if state and state.past:
            state.past = _with_journal(state.past, block)
        return condition(monitor, asset, state, block)
    past = state.past if state and state.past and state.past.id == block.history else None
    if isinstance(block, Event) and block.name == "history_ends":
        return _adopt(monitor, asset, state, past, block) if state and past else (state, [], [])
    state, past = state or stage.unseen_state(monitor, asset), past or Backfill(block.history)
    states = _states_of(monitor, past)
    rejected = _learn(monitor, asset, states, block)
    state.past, past.states = past, _schema(monitor).freeze(states)
    return state, [], rejected


def _with_journal(past: Backfill, block: ConditionInput) -> Backfill | None:
    if isinstance(block, Readings):
        block = msgspec.structs.replace(block, rows=block.rows.copy())
    past.journal.append(block)
    rows = sum(len(each.rows) if isinstance(each, Readings) else 1 for each in past.journal)
    return past if rows <= _MAX_JOURNAL_ROWS else None


def _schema(monitor: Monitor) -> StateSchema:
    kind: Any = monitor.kind_type
    return schema_for(_States[kind.condition_type, kind.track_type], monitor.input_names)


def _states_of(monitor: Monitor, past: Backfill) -> _States[Any, Any]:
    return _schema(monitor).thaw(past.states) if past.states else _States()


def _learn(
    monitor: Monitor, asset: str, states: _States[Any, Any], block: ConditionInput
) -> list[Record]:
    """Take the block through both states, in place, and return its rejected rows."""
    states.condition, features, rejected = condition(monitor, asset, states.condition, block)
    for feature_block in features:
        states.track, _ = track.track(monitor, asset, states.track, feature_block)
    return rejected


def _adopt(monitor: Monitor, asset: str, live: State, past: Backfill, end: Event) -> Result:
    live.past, states = None, _states_of(monitor, past)
    reason = _why_not(monitor, live, states.condition, past)
    for block in () if reason else past.journal:
        _learn(monitor, asset, states, block)
    seen, tracked = states.condition, states.track
    frozen = track.schema(monitor).freeze(tracked)
    if reason or not (seen and tracked and frozen) or seen.is_quarantined or tracked.is_quarantined:
        reason = f"the history was not used: {reason or 'nothing could be learned from it'}"
        origin = end.source, end.position, past.id
        refusal = make_rejection("bad_history", reason, *origin, asset=asset, monitor=monitor.name)
        return live, [], [refusal]
    time = max(sensors.last_time(seen.sensors), sensors.last_time(live.sensors))
    chunks = {chunk.digest: chunk.content for chunk in frozen.chunks}
    lesson = BackfilledTrack(frozen.encoded.content, chunks, frozen.labels)
    seen.order.losses.forgive()
    taught = Notice("taught", time, bool(seen.order.stamped), lesson=lesson)
    return seen, [taught, *stage.findings(monitor, seen, time)], []


def _why_not(monitor: Monitor, live: State, taught: State | None, past: Backfill) -> str | None:
    if not taught:
        return None
    began, live_began = sensors.first_time(taught.sensors), sensors.first_time(live.sensors)
    if began is None or live_began is None:
        return None
    if live.order.stamped != taught.order.stamped:
        return "its times are not in the form of the live readings"
    if began >= live_began:
        return "it begins no earlier than what the asset has learned from already"
    if began < live.order.replaced_at:
        return "it is of a part that has been replaced since; put that event into it"
    kept = (each.rows.item(0) for each in past.journal if isinstance(each, Readings))
    lost = min(next(kept, math.inf), live.order.newest_time) - max(
        taught.order.newest_time, live_began
    )
    if lost > max(_MAX_LOST_SHARE * (live_began - began), monitor.settings.max_gap):
        span = describe_duration(lost, monitor.settings.time_unit)
        return f"{span} of live readings would be forgotten; publish one that reaches up to now"
    return None
