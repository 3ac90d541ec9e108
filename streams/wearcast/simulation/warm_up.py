"""Warms up the JIT compiler's cache for `wearcast compile`.

Numba compiles a function when it is first called. So this module runs a kind's simulated assets
through what users do with it: replays, a worker's stages, each choice of method, and a fit.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args, get_origin

import numpy as np

from wearcast.engine.asset_batch import RoutedBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import Batch, Delivery, Event, Readings
from wearcast.errors import UsageError
from wearcast.evaluation.methods import override_settings
from wearcast.intake.messages import MessageReader
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker.framing import make_frames
from wearcast.kafka.worker.owned_assets import OwnedAssets
from wearcast.kafka.worker.stage_host import StageHost
from wearcast.kafka.worker.status import WorkerStatus
from wearcast.replay.fitting import fit_batches
from wearcast.replay.replay import Replay
from wearcast.simulation.fleet import SimulatedFleet, simulate_kind
from wearcast.simulation.live import HistoryPlayer
from wearcast_models.arrays import Rows
from wearcast_models.kind import History
from wearcast_models.settings import TICKS_PER_UNIT

# A fit to fewer assets would skip some of its methods, and leave them uncompiled.
_ASSET_COUNT = 14
_FARM_SIZE = 4
_FORECASTS_PER_LIFE = 10
_LIVE_ROUNDS = 20
_SOURCE = "simulation"
_REPAIR_SETTINGS = {"percentiles": [10], "repair_cost": 1, "failure_cost": 10}


def warm_up_kind(kind: str) -> bool:
    """JIT-compile a kind's code by running it on simulated assets, and return True.

    Return False, and do nothing, if the kind has no simulator.
    """
    fleet = simulate_kind(kind, _ASSET_COUNT, seed=0)
    if fleet is None:
        return False
    histories = list(fleet.histories())
    failures = {
        history.asset: [history.failure_time]
        for history in histories
        if history.failure_time is not None
    }
    _replay_histories(fleet.monitor, [*histories[:3], _with_outages(histories[3])], fleet.stamped)
    _run_worker_stages(fleet, histories[0])
    life = np.ptp(histories[0].rows[:, 0]) / TICKS_PER_UNIT[fleet.monitor.settings.time_unit]
    few_forecasts = {"forecast_every": float(life / _FORECASTS_PER_LIFE)}
    for changes in _variations(fleet.monitor):
        # Not every kind can be fitted or do without a model, and not all choices go together.
        with contextlib.suppress(UsageError):
            (monitor,) = override_settings([fleet.monitor], changes | few_forecasts)
            _replay_histories(
                monitor, histories[: _FARM_SIZE if "farm" in changes else 1], fleet.stamped
            )
    with contextlib.suppress(UsageError):
        whole = [
            _readings(fleet.monitor, history.asset, history.rows, fleet.stamped)
            for history in histories
        ]
        fitted = fit_batches(fleet.monitor, [Batch(whole, [])], failures)
        (monitor,) = override_settings([fleet.monitor], {"model": fitted.model_file})
        _replay_histories(monitor, histories[:1], fleet.stamped)
    return True


def _variations(monitor: Monitor) -> Iterator[dict[str, Any]]:
    """Yield changes to the settings that each run other code, such as another choice of method."""
    yield from (_REPAIR_SETTINGS, {"model": None}, {"farm": "all"})
    for name, field in monitor.kind_type.settings_type.model_fields.items():
        if name != "time_unit" and get_origin(field.annotation) is Literal:
            chosen = getattr(monitor.settings, name)
            yield from ({name: choice} for choice in get_args(field.annotation) if choice != chosen)


def _with_outages(history: History) -> History:
    """Return a copy in which each input is missing for a while in turn, and later all rows are."""
    stretches = np.array_split(history.rows.copy(), 4 * history.rows.shape[1])
    for column in range(1, history.rows.shape[1]):
        stretches[2 * column][:, column] = np.nan
    del stretches[2 * history.rows.shape[1]]
    return History(history.asset, np.concatenate(stretches))


def _replay_histories(monitor: Monitor, histories: Sequence[History], stamped: bool) -> None:
    """Replay histories, with a fan chart for each and a recalibration of the first."""
    replay = Replay([monitor])
    for history in histories:
        early, late = np.split(history.rows, [len(history.rows) * 9 // 10])
        deliveries = [_readings(monitor, history.asset, early, stamped)]
        replay.feed(Batch(deliveries, []))
        replay.compute_fan_charts()
        event = Event("recalibrated", late.item(0, 0), stamped, _SOURCE, 0)
        deliveries = [Delivery(monitor, history.asset, event)] * (history is histories[0])
        replay.feed(Batch([*deliveries, _readings(monitor, history.asset, late, stamped)], []))
    replay.finish()


class _NoStore(dict[bytes, bytes]):
    """Stands in for a worker's state store, in memory."""

    def keys_from(self, prefix: bytes) -> Iterator[bytes]:
        """Yield no keys, as there is no earlier state to find."""
        return iter(())


def _run_worker_stages(fleet: SimulatedFleet, history: History) -> None:
    """Run a worker's stages, which process single readings of several assets in one call."""
    monitors = {fleet.monitor.name: fleet.monitor}
    hosts = [
        StageHost(stage, 0, monitors, _NoStore(), WorkerStatus(OwnedAssets(monitors)))
        for stage in STAGES
    ]
    reader, offsets = MessageReader([fleet.monitor]), itertools.count()
    players = [
        HistoryPlayer(fleet, History(fleet.prefix + name, history.rows), 1.0) for name in "AB"
    ]
    ages = history.rows[:, 0] - history.rows[0, 0]
    for age in ages[len(ages) * 2 // 3 :][:_LIVE_ROUNDS].tolist():
        due = (
            message
            for player in players
            for message in iter(functools.partial(player.next_message, age), None)
        )
        routed_batches: list[RoutedBatch] = []
        batch = reader.read(0, [(next(offsets), None, message) for message in due], routed_batches)
        frames = make_frames({0: [*routed_batches, *batch.deliveries]}, {0: 1}, 1).get(0, [])
        for host in hosts:
            outputs = [output for frame in frames for output in host.apply(frame, host.next_offset)]
            while key := next(iter(host.waiting), None):
                outputs += host.finish_long_call(key, host.prepare_long_call(key)())
            frames = [frame for output in outputs for frame in output.frames]


def _readings(monitor: Monitor, asset: str, rows: Rows, stamped: bool) -> Delivery:
    return Delivery(monitor, asset, Readings(rows.copy(), stamped, _SOURCE, np.arange(len(rows))))
