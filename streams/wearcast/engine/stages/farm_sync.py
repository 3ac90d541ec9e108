"""Wraps the track stage, so that an asset on a farm advances one day at a time with its peers.

Before the first row of a day, the asset sends its farm a report with the summary of its previous
day. It then waits for the answer, which holds its peers' medians. Input that arrives meanwhile is
queued in the asset's state, so a crash loses none of it.
"""

from typing import Any

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import (
    FarmAnswer,
    FarmReport,
    Features,
    ForecastInput,
    Notice,
    PeerSummary,
    TrackInput,
)
from wearcast.engine.stages.track import (
    QueuedFeatures,
    SyncState,
    TrackState,
    apply_peer_medians,
    get_peer_values,
    new_track,
    quarantine,
    track,
)
from wearcast_models.arrays import Chunk
from wearcast_models.settings import DAY_S

# A queued chunk is loaded once for each day that it holds, so it is kept small.
_MAX_CHUNK_ROWS = 1024

type _State = TrackState[Any] | None
type _Output = list[ForecastInput | FarmReport]


def track_in_sync(
    monitor: Monitor, asset: str, state: _State, block: TrackInput | FarmAnswer
) -> tuple[_State, _Output]:
    """Run the track stage on a block, queueing a new day's rows until the peers' medians arrive.

    Only an asset on a farm waits. The block may also be the farm's answer, which holds those
    medians. Return the state and the output of `track`, with any reports of progress for the farm
    among that output.
    """
    if state and state.defect:
        # The notice needs `stamped`. A farm's answer lacks it, but the queued rows have it.
        waiting = state.sync.waiting if state.sync else []
        dated = next(iter(waiting), None) if isinstance(block, FarmAnswer) else block
        if dated:
            notice = quarantine(monitor, asset, state, ValueError(state.defect), dated.stamped)
            state, output = track_in_sync(monitor, asset, state, block)
            return state, [notice, *output]
    farm, sync = monitor.farm_of(asset), state.sync if state else None
    if isinstance(block, FarmAnswer):
        return _apply_answer(monitor, asset, state, block)
    if not (farm or sync) or (farm and sync and _is_in_current_day(sync, block)):
        state, tracked = track(monitor, asset, state, block)
        return state, [*tracked]
    sync, needs_report = sync or SyncState(), False
    if isinstance(block, Notice):
        # A quarantined asset repeats its notice with every block, and one in a row is enough.
        if not (block.name == "set_aside" and sync.waiting[-1:] == [block]):
            sync.waiting.append(block)
    else:
        last_day = _day_of(block.rows[-1, 0])
        if needs_report := last_day > sync.last_day or not sync.waiting:
            sync.last_day = last_day
        for start in range(0, len(block.rows), _MAX_CHUNK_ROWS):
            chunk = Chunk(np.asarray(block.rows[start : start + _MAX_CHUNK_ROWS], float).tobytes())
            sync.waiting.append(QueuedFeatures(chunk, block.rows.shape[1], block.stamped))
    if sync.requested and sync.requested[0] == farm and not needs_report:
        return state, []
    return _drain_queue(monitor, asset, state, sync)


def _is_in_current_day(sync: SyncState, block: TrackInput) -> bool:
    if isinstance(block, Notice) or sync.waiting:
        return False
    return _day_of(block.rows[-1, 0]) == sync.day


def _apply_answer(
    monitor: Monitor, asset: str, state: _State, answer: FarmAnswer
) -> tuple[_State, _Output]:
    """Apply the answer that the asset waits for, and ignore any other.

    The farm gets a report in return, because it holds back the peers until it has one.
    """
    sync = state.sync if state else None
    output: _Output = []
    if state and sync and sync.requested == (answer.farm, answer.day):
        head = sync.waiting[0]
        output += apply_peer_medians(monitor, asset, state, answer, head.stamped)
        sync.day, sync.requested = answer.day, None
        state, more = _drain_queue(monitor, asset, state, sync)
        output += more
    if not (sync and sync.requested and sync.requested[0] == answer.farm):
        output.append(FarmReport(answer.farm, asset))
    return state, output


def _drain_queue(
    monitor: Monitor, asset: str, state: _State, sync: SyncState
) -> tuple[_State, _Output]:
    """Track the queued input, up to the first day for which the farm has not answered."""
    farm = monitor.farm_of(asset)
    output: _Output = []
    sync.requested = None
    while sync.waiting:
        head = sync.waiting[0]
        if isinstance(head, Notice):
            before = state
            state, tracked = track(monitor, asset, state, head)
            output += tracked
            del sync.waiting[0]
            if not state or state is not before or state.kind_state is None:
                sync.day = None
            continue
        rows = np.frombuffer(head.chunk.content).reshape(-1, head.width)[head.tracked_rows :]
        state = state or new_track(monitor, asset, float(rows[0, 0]))
        count, day = len(rows), _day_of(rows[0, 0])
        if farm and not state.is_quarantined:
            if day != sync.day:
                report = FarmReport(farm, asset, day, max(day, sync.last_day))
                if sync.day is not None:
                    values = get_peer_values(monitor, asset, state, head.stamped)
                    if isinstance(values, Notice):
                        output.append(values)
                        continue
                    report.summary = PeerSummary(sync.day, day, values)
                sync.day, sync.requested = None, (farm, day)
                output.append(report)
                break
            count = max(1, int(rows[:, 0].searchsorted((day + 1) * DAY_S)))
        output += track(monitor, asset, state, Features(rows[:count].copy(), head.stamped))[1]
        head.tracked_rows += count
        if count == len(rows):
            del sync.waiting[0]
    if state:
        state.sync = sync if farm else None
    return state, output


def _day_of(time: float) -> int:
    # Clip the day to fit the 64-bit integers of a farm's messages, since a time may be any float.
    return int(min(max(time // DAY_S, -(2.0**52)), 2.0**52))
