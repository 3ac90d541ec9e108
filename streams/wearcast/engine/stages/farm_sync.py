"""The track stage as a runner calls it: an asset on a farm takes one day at a time.

Before the first row of a day it reports to its farm, with what it has to tell of its last day, and
waits for the answer. Whatever comes meanwhile queues in its state, so a crash loses none of it.
"""

from typing import Any, TypeAlias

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
    hear,
    new_track,
    quarantine,
    tell,
    track,
)
from wearcast_models.arrays import Chunk
from wearcast_models.settings import DAY_S

# A parcel is loaded once for each day that it holds.
_MAX_PARCEL_ROWS = 1024

_State: TypeAlias = TrackState[Any] | None
_Output: TypeAlias = list[ForecastInput | FarmReport]


def track_in_sync(
    monitor: Monitor, asset: str, state: _State, block: TrackInput | FarmAnswer
) -> tuple[_State, _Output]:
    """As `track`, with reports for farms among the output."""
    if state and state.defect:
        # A farm's answer does not say what form the asset's times have. The rows that wait do.
        waiting = state.sync.waiting if state.sync else []
        dated = next(iter(waiting), None) if isinstance(block, FarmAnswer) else block
        if dated:
            notice = quarantine(monitor, asset, state, ValueError(state.defect), dated.stamped)
            state, output = track_in_sync(monitor, asset, state, block)
            return state, [notice, *output]
    farm, sync = monitor.farm_of(asset), state.sync if state else None
    if isinstance(block, FarmAnswer):
        return _take_answer(monitor, asset, state, block)
    if not (farm or sync) or (farm and sync and _is_of_today(sync, block)):
        state, tracked = track(monitor, asset, state, block)
        return state, [*tracked]
    sync, has_news = sync or SyncState(), False
    if isinstance(block, Notice):
        sync.waiting.append(block)
    else:
        last_day = _day_of(block.rows[-1, 0])
        if has_news := last_day > sync.last_day or not sync.waiting:
            sync.last_day = last_day
        for start in range(0, len(block.rows), _MAX_PARCEL_ROWS):
            chunk = Chunk(np.asarray(block.rows[start : start + _MAX_PARCEL_ROWS], float).tobytes())
            sync.waiting.append(QueuedFeatures(chunk, block.rows.shape[1], block.stamped))
    if sync.asked and sync.asked[0] == farm and not has_news:
        return state, []
    return _go_on(monitor, asset, state, sync)


def _is_of_today(sync: SyncState, block: TrackInput) -> bool:
    if isinstance(block, Notice) or sync.waiting:
        return False
    return _day_of(block.rows[-1, 0]) == sync.day


def _take_answer(
    monitor: Monitor, asset: str, state: _State, answer: FarmAnswer
) -> tuple[_State, _Output]:
    """A farm holds back the others until it has a report in return."""
    sync = state.sync if state else None
    output: _Output = []
    if state and sync and sync.asked == (answer.farm, answer.day):
        head = sync.waiting[0]
        output += hear(monitor, asset, state, answer, head.stamped)
        sync.day, sync.asked = answer.day, None
        state, more = _go_on(monitor, asset, state, sync)
        output += more
    if not (sync and sync.asked and sync.asked[0] == answer.farm):
        output.append(FarmReport(answer.farm, asset))
    return state, output


def _go_on(monitor: Monitor, asset: str, state: _State, sync: SyncState) -> tuple[_State, _Output]:
    """Work off the queue, up to a day that the farm has not answered for."""
    farm = monitor.farm_of(asset)
    output: _Output = []
    sync.asked = None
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
        rows = np.frombuffer(head.chunk.content).reshape(-1, head.width)[head.done :]
        state = state or new_track(monitor, asset, float(rows[0, 0]))
        count, day = len(rows), _day_of(rows[0, 0])
        if farm and not state.is_quarantined:
            if day != sync.day:
                report = FarmReport(farm, asset, day, max(day, sync.last_day))
                if sync.day is not None:
                    told = tell(monitor, asset, state, head.stamped)
                    if isinstance(told, Notice):
                        output.append(told)
                        continue
                    report.told = PeerSummary(sync.day, day, told)
                sync.day, sync.asked = None, (farm, day)
                output.append(report)
                break
            count = max(1, int(rows[:, 0].searchsorted((day + 1) * DAY_S)))
        output += track(monitor, asset, state, Features(rows[:count].copy(), head.stamped))[1]
        head.done += count
        if count == len(rows):
            del sync.waiting[0]
    if state:
        state.sync = sync if farm else None
    return state, output


def _day_of(time: float) -> int:
    # A farm's messages hold 64 bits, and a bare number may be as wild as a float can be.
    return int(min(max(time // DAY_S, -(2.0**52)), 2.0**52))
