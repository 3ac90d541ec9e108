"""Takes a crowd through `condition` or `track` in one compiled call, where nothing is the matter.

For each member it is all or nothing. One whose rows need any decision is left as it was, and a
runner gives it to the stage itself. So the results are those of the stages, to the bit.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wearcast.engine.asset_batch import AssetBatch
from wearcast.engine.fast_path_fields import is_barred
from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import log, raise_if_infrastructure
from wearcast.engine.stages import condition, track
from wearcast.engine.stages.input_checks import assembly, ordering, sensors
from wearcast.engine.stages.input_checks.assembly import carry_rows
from wearcast.engine.stages.input_checks.ordering import skip_orderly
from wearcast.engine.stages.input_checks.sensors import screen_rows
from wearcast.engine.stages.messages import Features, Readings
from wearcast_models import pins
from wearcast_models.arrays import Flags, Ints, Rows
from wearcast_models.compiled import kernel
from wearcast_models.kind import Kind
from wearcast_models.pins import NO_PIN, Pin
from wearcast_models.settings import DAY_S

_CLOCK, _SIGNALS, _SENSORS = pins.indices(3)
(_FIRST_ROW,) = pins.indices(1)

_logged_failures: set[tuple[str, type]] = set()


class FastPathHandle(NamedTuple):
    """On a calm state. It is void once the stage itself has been given that state."""

    # The time from which the stage has something to do.
    until: float
    # Of the kind's pin and the engine's, which `pinned` keeps alive.
    kind_address: int
    address: int
    stamped: bool
    state: Any
    pinned: tuple[Pin | None, ...]


class Outcome(NamedTuple):
    is_done: Flags
    # Rows for the next stage, and where each member's begin.
    features: tuple[Rows, Ints] | None = None


class FastPath(NamedTuple):
    """One stage's fast path: `hold` makes an asset's handle, and `apply` runs a batch.

    `hold` gives None for an asset that is not eligible. `apply` takes a handle or None for each
    asset of the batch, and raises only errors of the infrastructure.
    """

    hold: Callable[[Monitor, str, Any, bool], FastPathHandle | None]
    apply: Callable[[Monitor, Sequence[FastPathHandle | None], AssetBatch], Outcome]


def fast_path_for(monitor: Monitor, stage: str) -> FastPath | None:
    if stage == "condition" and (_has_many(monitor, stage) or not condition.conditions(monitor)):
        return FastPath(_hold_condition, _condition_many)
    if stage == "track" and _has_many(monitor, stage):
        return FastPath(_hold_track, _track_many)
    return None


def _has_many(monitor: Monitor, method: str) -> bool:
    """Not if a subclass has changed the method for one asset, and left that for many."""
    owners = (x for x in monitor.kind_type.mro() if {method, f"{method}_many"} & vars(x).keys())
    return (owner := next(owners)) is not Kind and f"{method}_many" in vars(owner)


def _hold_condition(
    monitor: Monitor, _: str, state: condition.State, stamped: bool
) -> FastPathHandle | None:
    order, yields = state.order, state.yields
    if any(map(is_barred, (state, order, order.losses, yields))):
        return None
    if monitor.settings.lateness or math.isnan(yields.since_time):
        return None
    signals = state.signals if assembly.rules(monitor)[0] else np.zeros((len(monitor.inputs), 0))
    if order.stamped is not stamped or signals is None:
        return None
    until, kinds = math.inf, None
    if condition.conditions(monitor):
        until = yields.since_time + monitor.longest_standstill
        if not (kinds := _pin_quietly(monitor.kind.pin_condition, state.kind_state)):
            return None
    if not (own := pins.pin(order.clock, signals, state.sensors)):
        return None
    kind_address = kinds.address if kinds else NO_PIN
    return FastPathHandle(until, kind_address, own.address, stamped, state, (own, kinds))


def _condition_many(
    monitor: Monitor, holds: Sequence[FastPathHandle | None], asset_batch: AssetBatch
) -> Outcome:
    block = asset_batch.block
    assert isinstance(block, Readings)
    own, kinds = _addresses(holds, asset_batch)
    if block.is_ahead or block.rows.shape[1] != 1 + len(monitor.inputs) or not own.any():
        return Outcome(np.zeros(len(holds), bool))
    rules = ordering.rules(monitor)[:2], assembly.rules(monitor), sensors.rules(monitor)
    pinned = np.concatenate((own, kinds))
    backup, given = pins.back_up(pinned), block.rows.copy()
    try:
        is_done = _admit_many(own, block.rows, asset_batch.bounds, *rules)
        if condition.conditions(monitor):
            rows, bounds = monitor.kind.condition_many(
                kinds * is_done, block.rows, asset_batch.bounds
            )
        else:
            rows = block.rows[is_done.repeat(asset_batch.counts)]
            bounds = np.append(0, np.cumsum(asset_batch.counts * is_done))
    except Exception as error:
        block.rows[:] = given
        return _fall_back(monitor, error, pinned, backup, len(holds))
    counts = (asset_batch.counts * is_done).tolist()
    for hold, count, has_features in zip(holds, counts, np.diff(bounds).tolist(), strict=True):
        if hold and count:
            hold.state.order.losses.accepted += count
            if has_features:
                hold.state.yields.has_features = True
    return Outcome(is_done, (rows, bounds))


def _hold_track(
    monitor: Monitor, asset: str, state: track.TrackState[Any], stamped: bool
) -> FastPathHandle | None:
    until = track.next_due(state.last_snapshot_time, monitor.settings.forecast_every)
    sync, farm = state.sync, monitor.farm_of(asset)
    if farm and sync and sync.day is not None and not is_barred(sync):
        until = min(until, (sync.day + 1) * DAY_S)
    elif farm or sync:
        return None
    if is_barred(state) or state.kind_state is None:
        return None
    pin = _pin_quietly(monitor.kind.pin_track, state.kind_state, state.stream)
    return pin and FastPathHandle(until, pin.address, NO_PIN, stamped, state, (pin,))


def _track_many(
    monitor: Monitor, holds: Sequence[FastPathHandle | None], asset_batch: AssetBatch
) -> Outcome:
    assert isinstance(asset_batch.block, Features)
    _, addresses = _addresses(holds, asset_batch)
    if not addresses.any():
        return Outcome(np.zeros(len(holds), bool))
    backup = pins.back_up(addresses)
    try:
        return Outcome(
            monitor.kind.track_many(addresses, asset_batch.block.rows, asset_batch.bounds)
        )
    except Exception as error:
        return _fall_back(monitor, error, addresses, backup, len(holds))


def _fall_back(
    monitor: Monitor, error: Exception, addresses: Ints, backup: Any, asset_count: int
) -> Outcome:
    """Undo a batch that failed, and leave all its assets to the ordinary path.

    That path takes them one at a time, so it quarantines only the asset that is to blame, if any.
    """
    raise_if_infrastructure(error)
    pins.roll_back(addresses, backup)
    # The fault may be in the batched code itself, and then it recurs with every batch.
    if (key := (monitor.name, type(error))) not in _logged_failures:
        _logged_failures.add(key)
        message = "A batch of monitor %r failed, so its assets are taken one at a time."
        log.warning(message, monitor.name, exc_info=error)
    return Outcome(np.zeros(asset_count, bool))


def _addresses(
    holds: Sequence[FastPathHandle | None], asset_batch: AssetBatch
) -> tuple[Ints, Ints]:
    """The engine's and the kind's, of the members for which nothing falls due."""
    untils, kinds, own = zip(*[x[:3] if x else (0.0, NO_PIN, NO_PIN) for x in holds], strict=True)
    is_quiet = asset_batch.last_times < np.array(untils)
    return np.array(own) * is_quiet, np.array(kinds) * is_quiet


def _pin_quietly(pin: Callable[..., Pin | None], *state: Any) -> Pin | None:
    try:
        return pin(*state)
    except Exception as error:  # The ordinary path reports what is wrong with a state.
        raise_if_infrastructure(error)
        return None


@kernel
def _admit_many(
    addresses: Ints, rows: Rows, bounds: Ints, order: Any, carry: Any, screen: Any
) -> Flags:
    """Order, fill and screen each member's rows, or else change neither them nor its state."""
    is_done = np.zeros(len(addresses), np.bool_)
    for member in range(len(addresses)):
        if addresses[member] == NO_PIN:
            continue
        table, given = pins.table_at(addresses[member]), rows[bounds[member] : bounds[member + 1]]
        before, block = pins.copy_of(table), given.copy()
        clock = pins.vector(table, _CLOCK, np.float64)
        if skip_orderly(block, _FIRST_ROW, clock, *order) == len(block):
            if carry[0]:
                carry_rows(block, pins.matrix(table, _SIGNALS, np.float64), *carry)
            is_done[member] = (
                screen_rows(block, pins.matrix(table, _SENSORS, np.float64), *screen) < 0
            )
        if is_done[member]:
            for index in range(block.size):
                given.flat[index] = block.flat[index]
        else:
            pins.restore(table, before)
    return is_done
