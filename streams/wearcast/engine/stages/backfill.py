"""The condition stage as a runner calls it: an asset may learn its past beside its live feed.

A history goes through a second condition and track state, which send nothing on. At its end the
live input that came meanwhile follows it, and both states take the place of the live ones. The
next forecast then fires what is still wrong. A history that never ends changes nothing.
"""

import math
from typing import Any, TypeAlias

import msgspec

from wearcast.engine.codec import freeze, thaw
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, describe_duration, make_rejection
from wearcast.engine.stages import condition as stage
from wearcast.engine.stages import sensors, track
from wearcast.engine.stages.condition import Backfill, Result, State, condition
from wearcast.engine.stages.messages import BackfilledTrack, ConditionInput, Event, Notice, Readings

# Of live input. A history that takes longer to come is given up, which keeps the state small.
_MAX_JOURNAL_ROWS = 4096
# What the live feed has taught and the history does not cover is lost, so it must be little.
_MAX_LOST_SHARE = 0.1

_States: TypeAlias = tuple[State | None, track.TrackState[Any] | None]


def condition_with_backfill(
    monitor: Monitor, asset: str, state: State | None, block: ConditionInput
) -> Result:
    """As `condition`."""
    if not block.history:
        if state and state.past:
            state.past = _with_journal(state.past, block)
        return condition(monitor, asset, state, block)
    past = state.past if state and state.past and state.past.id == block.history else None
    if isinstance(block, Event) and block.name == "history_ends":
        return _adopt(monitor, asset, state, past, block) if state and past else (state, [], [])
    state, past = state or stage.unseen_state(monitor, asset), past or Backfill(block.history)
    states, rejected = _learn(monitor, asset, _states_of(monitor, past), block)
    state.past, past.states = past, freeze(states)
    return state, [], rejected


def _with_journal(past: Backfill, block: ConditionInput) -> Backfill | None:
    if isinstance(block, Readings):
        block = msgspec.structs.replace(block, rows=block.rows.copy())
    past.journal.append(block)
    rows = sum(len(each.rows) if isinstance(each, Readings) else 1 for each in past.journal)
    return past if rows <= _MAX_JOURNAL_ROWS else None


def _states_of(monitor: Monitor, past: Backfill) -> _States:
    if not past.states:
        return None, None
    schema: Any = tuple[stage.state_type(monitor) | None, track.state_type(monitor) | None]  # type: ignore[misc]
    states: _States = thaw(past.states, schema)
    return states


def _learn(
    monitor: Monitor, asset: str, states: _States, block: ConditionInput
) -> tuple[_States, list[Record]]:
    seen, tracked = states
    seen, features, rejected = condition(monitor, asset, seen, block)
    for each in features:
        tracked, _ = track.track(monitor, asset, tracked, each)
    return (seen, tracked), rejected


def _adopt(monitor: Monitor, asset: str, live: State, past: Backfill, end: Event) -> Result:
    live.past, states = None, _states_of(monitor, past)
    reason = _why_not(monitor, live, states[0], past)
    for block in () if reason else past.journal:
        states, _ = _learn(monitor, asset, states, block)
    seen, tracked = states
    frozen = freeze(tracked)
    if reason or not (seen and tracked and frozen) or seen.is_quarantined or tracked.is_quarantined:
        reason = f"the history was not used: {reason or 'nothing could be learned from it'}"
        origin = end.source, end.position, past.id
        refusal = make_rejection("bad_history", reason, *origin, asset=asset, monitor=monitor.name)
        return live, [], [refusal]
    time = max(sensors.last_time(seen.sensors), sensors.last_time(live.sensors))
    chunks = {chunk.digest: chunk.content for chunk in frozen.chunks}
    lesson = BackfilledTrack(frozen.encoded.content, chunks)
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
