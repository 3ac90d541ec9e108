"""Takes a batch of assets through the condition or track stage in a few compiled calls.

This serves the usual case, in which an asset's rows are in order and cause no alarm, forecast or
other decision. For each asset it is all or nothing. An asset that needs a decision is left
unchanged, and the runner passes it to the ordinary stage. The results are therefore those of the
ordinary stages, bit for bit.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wearcast.engine.asset_batch import AssetBatch
from wearcast.engine.fast_path_fields import blocks_fast_path
from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import log, raise_if_infrastructure
from wearcast.engine.stages import condition_state, track
from wearcast.engine.stages.condition_processor import overrides_condition
from wearcast.engine.stages.input_checks import assembly, clock, sensors
from wearcast.engine.stages.input_checks.assembly import carry_rows
from wearcast.engine.stages.input_checks.clock import accept_in_order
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
    """Holds pointers into one asset's state, so that compiled code can update it in a batch.

    It is invalid once the ordinary stage, which takes one asset at a time, has run on that state.
    """

    # From this time on, rows need the ordinary stage, as when a forecast is due.
    due_time: float
    # The addresses of the kind's pin and of the engine's pin. `keep_alive` holds both pins.
    kind_address: int
    engine_address: int
    stamped: bool
    state: Any
    keep_alive: tuple[Pin | None, ...]


class BatchResult(NamedTuple):
    """Says which assets of a batch the compiled fast path has processed, and holds any features.

    An asset whose `is_done` is false is unchanged, and must go through the ordinary stage.
    """

    is_done: Flags
    # Only from the condition stage: the feature rows, and each asset's bounds within them.
    features: tuple[Rows, Ints] | None = None


class FastPath(NamedTuple):
    """Holds the two functions that take many assets through one stage in a few compiled calls.

    `make_handle(monitor, asset, state, stamped)` returns pointers into an asset's state, or None if
    it is not eligible. `stamped` says whether its times are dates. `apply(monitor, handles,
    asset_batch)` runs a batch, given a handle or None for each of its assets. It raises only
    infrastructure errors, such as a full disk.
    """

    make_handle: Callable[[Monitor, str, Any, bool], FastPathHandle | None]
    apply: Callable[[Monitor, Sequence[FastPathHandle | None], AssetBatch], BatchResult]


def fast_path_for(monitor: Monitor, stage: str) -> FastPath | None:
    """Return the functions that run this stage on many assets at once, if it has any, or None."""
    if stage == "condition" and (
        _has_batched_method(monitor, stage) or not overrides_condition(monitor)
    ):
        return FastPath(_condition_handle, _condition_many)
    if stage == "track" and _has_batched_method(monitor, stage):
        return FastPath(_track_handle, _track_many)
    return None


def _has_batched_method(monitor: Monitor, method: str) -> bool:
    """Return whether the kind has `<method>_many`, and no subclass overrides `method` alone."""
    owners = (
        cls for cls in monitor.kind_type.mro() if {method, f"{method}_many"} & vars(cls).keys()
    )
    return (owner := next(owners)) is not Kind and f"{method}_many" in vars(owner)


def _condition_handle(
    monitor: Monitor, _: str, state: condition_state.State, stamped: bool
) -> FastPathHandle | None:
    order, feature_watchdog = state.order, state.feature_watchdog
    if any(map(blocks_fast_path, (state, order, order.rejections, feature_watchdog))):
        return None
    if monitor.settings.lateness or math.isnan(feature_watchdog.since_time):
        return None
    signals = (
        state.signals
        if assembly.kernel_arguments(monitor)[0]
        else np.zeros((len(monitor.inputs), 0))
    )
    if order.stamped is not stamped or signals is None:
        return None
    due_time, kind_pin = math.inf, None
    if overrides_condition(monitor):
        due_time = feature_watchdog.since_time + monitor.longest_standstill
        if not (kind_pin := _try_pin(monitor.kind.pin_condition, state.kind_state)):
            return None
    if not (engine_pin := pins.pin(order.clock, signals, state.sensors)):
        return None
    kind_address = kind_pin.address if kind_pin else NO_PIN
    return FastPathHandle(
        due_time, kind_address, engine_pin.address, stamped, state, (engine_pin, kind_pin)
    )


def _condition_many(
    monitor: Monitor, handles: Sequence[FastPathHandle | None], asset_batch: AssetBatch
) -> BatchResult:
    block = asset_batch.block
    assert isinstance(block, Readings)
    engine_addresses, kind_addresses = _addresses(handles, asset_batch)
    if (
        block.is_ahead
        or block.rows.shape[1] != 1 + len(monitor.inputs)
        or not engine_addresses.any()
    ):
        return BatchResult(np.zeros(len(handles), bool))
    arguments = (
        clock.kernel_arguments(monitor)[:2],
        assembly.kernel_arguments(monitor),
        sensors.kernel_arguments(monitor),
    )
    pinned = np.concatenate((engine_addresses, kind_addresses))
    backup, original_rows = pins.back_up(pinned), block.rows.copy()
    try:
        is_done = _check_input_many(engine_addresses, block.rows, asset_batch.bounds, *arguments)
        if overrides_condition(monitor):
            rows, bounds = monitor.kind.condition_many(
                kind_addresses * is_done, block.rows, asset_batch.bounds
            )
        else:
            rows = block.rows[is_done.repeat(asset_batch.counts)]
            bounds = np.append(0, np.cumsum(asset_batch.counts * is_done))
        if len(bounds) != len(asset_batch.bounds):
            raise ValueError("`condition_many` must return bounds for every asset")
    except Exception as error:
        block.rows[:] = original_rows
        return _fall_back(monitor, error, pinned, backup, len(handles))
    counts = (asset_batch.counts * is_done).tolist()
    for handle, count, has_features in zip(handles, counts, np.diff(bounds).tolist(), strict=True):
        if handle and count:
            handle.state.order.rejections.accepted += count
            if has_features:
                handle.state.feature_watchdog.has_features = True
    return BatchResult(is_done, (rows, bounds))


def _track_handle(
    monitor: Monitor, asset: str, state: track.TrackState[Any], stamped: bool
) -> FastPathHandle | None:
    due_time = track.next_due(state.last_snapshot_time, monitor.settings.forecast_every)
    sync, farm = state.sync, monitor.farm_of(asset)
    if farm and sync and sync.day is not None and not blocks_fast_path(sync):
        due_time = min(due_time, (sync.day + 1) * DAY_S)
    elif farm or sync:
        return None
    if blocks_fast_path(state) or state.kind_state is None:
        return None
    pin = _try_pin(monitor.kind.pin_track, state.kind_state, state.stream)
    return pin and FastPathHandle(due_time, pin.address, NO_PIN, stamped, state, (pin,))


def _track_many(
    monitor: Monitor, handles: Sequence[FastPathHandle | None], asset_batch: AssetBatch
) -> BatchResult:
    assert isinstance(asset_batch.block, Features)
    _, addresses = _addresses(handles, asset_batch)
    # Readings that were passed on before the kind gained an input need padding.
    is_narrow = not overrides_condition(monitor) and (
        asset_batch.block.rows.shape[1] < 1 + len(monitor.inputs)
    )
    if is_narrow or not addresses.any():
        return BatchResult(np.zeros(len(handles), bool))
    backup = pins.back_up(addresses)
    try:
        return BatchResult(
            monitor.kind.track_many(addresses, asset_batch.block.rows, asset_batch.bounds)
        )
    except Exception as error:
        return _fall_back(monitor, error, addresses, backup, len(handles))


def _fall_back(
    monitor: Monitor, error: Exception, addresses: Ints, backup: Any, asset_count: int
) -> BatchResult:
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
    return BatchResult(np.zeros(asset_count, bool))


def _addresses(
    handles: Sequence[FastPathHandle | None], asset_batch: AssetBatch
) -> tuple[Ints, Ints]:
    """Return the addresses of the engine's pins and of the kind's, one for each asset.

    An asset gets `NO_PIN` if it has no handle, or if its rows reach the handle's due time.
    """
    due_times, kind_addresses, engine_addresses = zip(
        *[handle[:3] if handle else (0.0, NO_PIN, NO_PIN) for handle in handles], strict=True
    )
    is_before_due = asset_batch.last_times < np.array(due_times)
    return np.array(engine_addresses) * is_before_due, np.array(kind_addresses) * is_before_due


def _try_pin(pin: Callable[..., Pin | None], *state: Any) -> Pin | None:
    try:
        return pin(*state)
    except Exception as error:  # The ordinary path reports what is wrong with a state.
        raise_if_infrastructure(error)
        return None


@kernel
def _check_input_many(
    addresses: Ints,
    rows: Rows,
    bounds: Ints,
    order_arguments: Any,
    carry_arguments: Any,
    screen_arguments: Any,
) -> Flags:
    """Order, fill and screen each asset's rows in place, and flag the assets that passed.

    The rows and the state of every other asset are left unchanged.
    """
    is_done = np.zeros(len(addresses), np.bool_)
    for asset in range(len(addresses)):
        if addresses[asset] == NO_PIN:
            continue
        table, original = pins.table_at(addresses[asset]), rows[bounds[asset] : bounds[asset + 1]]
        before, block = pins.copy_of(table), original.copy()
        asset_clock = pins.vector(table, _CLOCK, np.float64)
        if accept_in_order(block, _FIRST_ROW, asset_clock, *order_arguments) == len(block):
            if carry_arguments[0]:
                carry_rows(block, pins.matrix(table, _SIGNALS, np.float64), *carry_arguments)
            is_done[asset] = (
                screen_rows(block, pins.matrix(table, _SENSORS, np.float64), *screen_arguments) < 0
            )
        if is_done[asset]:
            for index in range(block.size):
                original.flat[index] = block.flat[index]
        else:
            pins.restore(table, before)
    return is_done
