"""Ranks the assets at the end of a replay, and writes report.html."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import orjson

from wearcast.engine.pipeline import AssetKey, AssetState
from wearcast.engine.stages.input_checks import sensors
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.fleet_status.ranking import AssetStatus, silence_limit_s, worst_first
from wearcast.replay.outputs import REPORT_NAME, atomic_write
from wearcast.replay.replay import Replay
from wearcast.replay.row_counts import RowCounts
from wearcast.views.page import render_report

# An asset with infrequent readings is not silent until it has missed this many.
_MISSED_READINGS_FOR_SILENCE = 3


def rank_fleet(replay: Replay) -> list[AssetStatus]:
    """Return the status of each (monitor, asset) pair in a replay, worst first.

    Files have no clock, so an asset's silence is measured against its monitor's newest reading.
    """
    unseen = {
        key
        for key, state in replay.pipeline.states.items()
        if state.condition and state.condition.is_unseen
    }
    keys = {*replay.pipeline.states.keys() - unseen, *replay.traces}
    # Files have no wall clock, so each monitor's newest reading serves as the present.
    newest: dict[str, float] = {}
    for key, state in replay.pipeline.states.items():
        if (
            state.condition
            and state.condition.order.stamped
            and (life := replay.current_life_span(key))
        ):
            newest[key[0]] = max(life[1], newest.get(key[0], life[1]))
    return worst_first(_asset_status(replay, key, newest.get(key[0])) for key in keys)


def write_report(
    folder: Path,
    fleet: Sequence[AssetStatus],
    row_counts: RowCounts,
    source: str,
    *,
    is_simulated: bool = False,
    failures: Mapping[AssetKey, Sequence[float]] | None = None,
    backtest: dict[str, Any] | None = None,
) -> None:
    """Write the fleet's HTML report into `folder`.

    `source` is a phrase that says what was read. `failures` gives the true failure times in ticks
    by (monitor, asset), where known. `backtest` holds the scores of `wearcast evaluate`, as
    `describe_backtests` returns them.
    """
    totals, *rejections = row_counts.describe()
    about = {
        "source": f"{source.encode(errors='replace').decode()}. {totals}",
        "rejections": rejections,
        "is_simulated": is_simulated,
        "backtest": backtest,
    }
    with atomic_write(folder / REPORT_NAME) as file:
        file.write(render_report(fleet, about, failures or {}))


def _asset_status(replay: Replay, key: AssetKey, now: float | None) -> AssetStatus:
    monitor, trace = replay.pipeline.monitors[key[0]], replay.traces[key]
    state = replay.pipeline.states.get(key, AssetState())
    condition, forecast_state, life = state.condition, state.forecast, replay.current_life_span(key)
    condition = None if condition and condition.is_unseen else condition
    stamped = bool(condition.order.stamped) if condition else trace.stamped
    count = sensors.reading_count(condition.sensors) if condition else 0
    silent_since = None
    if life and stamped and now is not None:
        step = (life[1] - life[0]) / max(count - 1, 1)
        if now - life[1] > max(silence_limit_s(monitor), _MISSED_READINGS_FOR_SILENCE * step):
            silent_since = life[1]
    return AssetStatus(
        *key,
        axis=TimeAxis(stamped, monitor.time_unit(stamped)),
        forecast=orjson.loads(forecast_state.latest)
        if forecast_state and forecast_state.latest
        else None,
        open_alarms=[orjson.loads(alarm) for alarm in forecast_state.open_alarms.values()]
        if forecast_state
        else [],
        # An asset whose rows were all rejected has no state either, but is not retired.
        is_retired=not condition and bool(trace.past_lives or not trace.rejected),
        silent_since=silent_since,
        trace=trace,
        lives=[*trace.past_lives, life] if life else trace.past_lives,
        reading_count=count,
        sensor_faults=sensors.fault_counts(monitor, condition.sensors) if condition else {},
    )
