"""Takes a kind's simulated assets through what users do with it, which compiles it all ahead."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args, get_origin

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import Batch, Delivery, Event, Readings
from wearcast.errors import UsageError
from wearcast.evaluation.methods import vary
from wearcast.replay.fitting import fit_batches
from wearcast.replay.replay import Replay
from wearcast.simulation.fleet import simulate_kind
from wearcast_models.arrays import Rows
from wearcast_models.kind import History
from wearcast_models.settings import TICKS_PER_UNIT

# A fit to fewer leaves out some of its methods.
_ASSETS = 14
_ON_A_FARM = 4
_FORECASTS_A_LIFE = 10
_SOURCE = "simulation"
_ADVICE = {"percentiles": [10], "repair_cost": 1, "failure_cost": 10}


def rehearse(kind: str) -> bool:
    """Return whether the kind has a simulator, without which nothing is done."""
    fleet = simulate_kind(kind, _ASSETS, seed=0)
    if fleet is None:
        return False
    histories = list(fleet.histories())
    failures = {x.asset: [x.failure_time] for x in histories if x.failure_time is not None}
    _watch(fleet.monitor, [*histories[:3], _with_outages(histories[3])], fleet.stamped)
    life = np.ptp(histories[0].rows[:, 0]) / TICKS_PER_UNIT[fleet.monitor.settings.time_unit]
    seldom = {"forecast_every": float(life / _FORECASTS_A_LIFE)}
    for changes in _variations(fleet.monitor):
        # Not every kind can be fitted or do without a model, and not all choices go together.
        with contextlib.suppress(UsageError):
            (monitor,) = vary([fleet.monitor], changes | seldom)
            _watch(monitor, histories[: _ON_A_FARM if "farm" in changes else 1], fleet.stamped)
    with contextlib.suppress(UsageError):
        whole = [_readings(fleet.monitor, x.asset, x.rows, fleet.stamped) for x in histories]
        fitted = fit_batches(fleet.monitor, [Batch(whole, [])], failures)
        (monitor,) = vary([fleet.monitor], {"model": fitted.model_file})
        _watch(monitor, histories[:1], fleet.stamped)
    return True


def _variations(monitor: Monitor) -> Iterator[dict[str, Any]]:
    """Each choice of a method, one at a time."""
    yield from (_ADVICE, {"model": None}, {"farm": "all"})
    for name, field in monitor.kind_type.settings_type.model_fields.items():
        if name != "time_unit" and get_origin(field.annotation) is Literal:
            chosen = getattr(monitor.settings, name)
            yield from ({name: each} for each in get_args(field.annotation) if each != chosen)


def _with_outages(history: History) -> History:
    """Each input is missing for a while in turn, and later the whole feed."""
    stretches = np.array_split(history.rows.copy(), 4 * history.rows.shape[1])
    for column in range(1, history.rows.shape[1]):
        stretches[2 * column][:, column] = np.nan
    del stretches[2 * history.rows.shape[1]]
    return History(history.asset, np.concatenate(stretches))


def _watch(monitor: Monitor, histories: Sequence[History], stamped: bool) -> None:
    """The first asset is recalibrated on the way, and each is stopped once for its fan."""
    replay = Replay([monitor])
    for history in histories:
        early, late = np.split(history.rows, [len(history.rows) * 9 // 10])
        deliveries = [_readings(monitor, history.asset, early, stamped)]
        replay.feed(Batch(deliveries, []))
        replay.draw_fans()
        event = Event("recalibrated", late.item(0, 0), stamped, _SOURCE, 0)
        deliveries = [Delivery(monitor, history.asset, event)] * (history is histories[0])
        replay.feed(Batch([*deliveries, _readings(monitor, history.asset, late, stamped)], []))
    replay.finish()


def _readings(monitor: Monitor, asset: str, rows: Rows, stamped: bool) -> Delivery:
    return Delivery(monitor, asset, Readings(rows.copy(), stamped, _SOURCE, np.arange(len(rows))))
