"""The standing of a replay's assets, and its report."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import orjson

from wearcast.engine.pipeline import AssetKey, AssetState
from wearcast.engine.stages import sensors
from wearcast.fleet_status.ranking import AssetStatus, silence_limit_s, worst_first
from wearcast.fleet_status.wording import Axis
from wearcast.replay.outputs import REPORT_NAME, replacing
from wearcast.replay.replay import Replay
from wearcast.replay.row_counts import Tally
from wearcast.views.page import render_report

# An asset that is read seldom has not gone quiet until it has missed this many readings.
_STEPS_TO_BE_SILENT = 3


def rank_fleet(replay: Replay) -> list[AssetStatus]:
    unseen = {k for k, x in replay.pipeline.states.items() if x.condition and x.condition.is_unseen}
    keys = {*replay.pipeline.states.keys() - unseen, *replay.traces}
    # A file has no present but the newest reading of each monitor.
    newest: dict[str, float] = {}
    for key, state in replay.pipeline.states.items():
        if state.condition and state.condition.order.stamped and (life := replay.life_so_far(key)):
            newest[key[0]] = max(life[1], newest.get(key[0], life[1]))
    return worst_first(_standing(replay, key, newest.get(key[0])) for key in keys)


def write_report(
    folder: Path,
    fleet: Sequence[AssetStatus],
    tally: Tally,
    source: str,
    *,
    is_simulated: bool = False,
    failures: Mapping[AssetKey, Sequence[float]] | None = None,
    backtest: dict[str, Any] | None = None,
) -> None:
    """`source` says what was read. `failures` are the true times in ticks, where known."""
    totals, *rejections = tally.describe()
    about = {
        "source": f"{source.encode(errors='replace').decode()}. {totals}",
        "rejections": rejections,
        "is_simulated": is_simulated,
        "backtest": backtest,
    }
    with replacing(folder / REPORT_NAME) as file:
        file.write(render_report(fleet, about, failures or {}))


def _standing(replay: Replay, key: AssetKey, now: float | None) -> AssetStatus:
    monitor, trace = replay.pipeline.monitors[key[0]], replay.traces[key]
    state = replay.pipeline.states.get(key, AssetState())
    seen, sent, life = state.condition, state.forecast, replay.life_so_far(key)
    seen = None if seen and seen.is_unseen else seen
    stamped = bool(seen.order.stamped) if seen else trace.stamped
    count = sensors.reading_count(seen.sensors) if seen else 0
    silent_since = None
    if life and stamped and now is not None:
        step = (life[1] - life[0]) / max(count - 1, 1)
        if now - life[1] > max(silence_limit_s(monitor), _STEPS_TO_BE_SILENT * step):
            silent_since = life[1]
    return AssetStatus(
        *key,
        axis=Axis(stamped, monitor.time_unit(stamped)),
        forecast=orjson.loads(sent.latest) if sent and sent.latest else None,
        open_alarms=[orjson.loads(alarm) for alarm in sent.open_alarms.values()] if sent else [],
        # One whose rows were all rejected has no state either.
        is_retired=not seen and bool(trace.past_lives or not trace.rejected),
        silent_since=silent_since,
        trace=trace,
        lives=[*trace.past_lives, life] if life else trace.past_lives,
        reading_count=count,
        sensor_faults=sensors.fault_counts(monitor, seen.sensors) if seen else {},
    )
