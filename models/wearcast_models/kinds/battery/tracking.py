"""Runs a battery's readings through its filter, one row at a time.

One compiled loop handles ordinary readings. It returns to Python at a row that needs a gap bridged
or the filter initialised, so that the code for those is compiled only if it is needed.
"""

import math

import numpy as np

from wearcast_models import pins
from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.compiled import helper, inlined, kernel
from wearcast_models.filters.moments import weighted_mean
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.kind import UNCHANGED
from wearcast_models.kinds.battery.cell_tables import (
    CellTables,
    Record,
    locate_charge,
    update_branch_currents,
)
from wearcast_models.kinds.battery.charge_filter import FilterStep, apply_voltage
from wearcast_models.kinds.battery.gaps import bridge_gap
from wearcast_models.kinds.battery.initialisation import initialise_particles
from wearcast_models.kinds.battery.state import (
    CHARGE,
    DISCHARGING,
    NOT_ENDED,
    SHARED,
    BatteryArrays,
    BatteryState,
)
from wearcast_models.kinds.battery.usage import update_end_state, update_usage
from wearcast_models.pins import Pin
from wearcast_models.randomness import Stream
from wearcast_models.settings import HOUR_S

# The action that a row needs from Python when the compiled loop stops at it.
_NOTHING, _BRIDGE, _INITIALISE = range(3)
_PARTICLES, _LOG_WEIGHTS, _WEIGHTS, _SHARED, _LOAD_BLOCKS, _LOAD_CURSOR, _STREAM = pins.indices(7)

# A step is a gap in the log if it is longer than this time and than this many usual steps.
_GAP_S, _GAP_STEPS = 30.0, 10.0
_MAX_FIRST_STEP_S = HOUR_S
# The usual step is a moving average with this gain, so it follows a slower logger in a few steps.
_STEP_GAIN = 0.3
# The filter is initialised again after voltage outliers for this long and for this many readings.
_OUTLIER_RUN_S, _OUTLIER_RUN_READINGS = 20.0, 3
# A current is an outlier if its jump should have moved the voltage by this fraction of nominal, and
# by this many times as much as the voltage did move.
_OUTLIER_JUMP_SHARE, _MAX_JUMP_RATIO = 0.25, 5
# `is_mismatched` follows the fraction of voltage outliers over this time, with hysteresis.
_MISMATCH_WINDOW_S, _MISMATCH_ABOVE, _MATCH_BELOW = 300.0, 0.6, 0.1


def pin_state(state: BatteryState, stream: Stream) -> Pin:
    """Return the addresses of a battery's state arrays and random generator, for compiled code."""
    cloud = state.particles, state.log_weights, state.weights
    pinned = pins.pin(*cloud, state.shared, state.load_blocks, state.load_cursor, stream)
    assert pinned
    return pinned


def track(cell: CellTables, state: BatteryState, rows: Rows, stream: Stream) -> int:
    """Filter one battery's rows in place, stopping after a row that changes its status or fault.

    Return the index of that row, or `UNCHANGED` if all rows were applied without a change.
    """
    index, action = 0, _NOTHING
    while True:
        pinned = pin_state(state, stream)
        addresses, bounds = np.array([pinned.address]), np.array([0, len(rows)])
        stops = _track_pinned(cell, addresses, rows, bounds, index, action, False)
        index, action = int(stops.item(0)), int(stops.item(1))
        if action == _NOTHING:
            return index
        voltage = float(rows[index, 1])
        if action == _BRIDGE:
            cloud = ParticleCloud(state.particles, state.log_weights, state.weights)
            arrays = BatteryArrays(cloud, state.shared, state.load_blocks, state.load_cursor)
            bridge_gap(cell, arrays, voltage, stream)
        else:
            shared = state.shared.view(SHARED)[0]
            initialise_particles(
                FilterStep(cell.constants[0], cell.curves, shared, 0.0, 0.0, voltage), state, stream
            )


def track_many(cell: CellTables, addresses: Ints, rows: Rows, bounds: Ints) -> Flags:
    """Filter many batteries in one compiled call, and flag those that are done.

    Battery `n` has its pointer table, from `pin_state`, at `addresses[n]`, and its rows from
    `bounds[n]` up to `bounds[n + 1]`. A battery with a gap, a missing value, a change of status or
    fault, or a filter to initialise is left unchanged and not flagged.
    """
    stops = _track_pinned(cell, addresses, rows, bounds, 0, _NOTHING, True)
    is_done: Flags = stops[:, 0] == UNCHANGED
    return is_done


@kernel
def _track_pinned(
    cell: CellTables,
    addresses: Ints,
    rows: Rows,
    bounds: Ints,
    first: int,
    done_action: int,
    rolls_back: bool,
) -> Ints:
    """Run `_track_rows` on each pinned battery, and return its results as [asset, 2].

    With `rolls_back`, a battery that stops early is restored to its earlier state. `track` and
    `track_many` share this kernel, since a second copy might order its sums differently.
    """
    stops = np.zeros((len(addresses), 2), np.int64)
    for asset in range(len(addresses)):
        if addresses[asset] == pins.NO_PIN:
            continue
        table = pins.table_at(addresses[asset])
        cloud = ParticleCloud(
            pins.matrix(table, _PARTICLES, np.float64),
            pins.vector(table, _LOG_WEIGHTS, np.float64),
            pins.vector(table, _WEIGHTS, np.float64),
        )
        arrays = BatteryArrays(
            cloud,
            pins.vector(table, _SHARED, np.float64),
            pins.matrix(table, _LOAD_BLOCKS, np.float32),
            pins.vector(table, _LOAD_CURSOR, np.float64),
        )
        snapshot = pins.copy_of(table if rolls_back else table[:0])
        stream = pins.vector(table, _STREAM, np.uint64)
        asset_rows = rows[bounds[asset] : bounds[asset + 1]]
        index, action = _track_rows(cell, arrays, asset_rows, first, done_action, stream)
        stops[asset, 0], stops[asset, 1] = index, action
        if rolls_back and index != UNCHANGED:
            pins.restore(table, snapshot)
    return stops


@helper
def _track_rows(
    cell: CellTables,
    arrays: BatteryArrays,
    rows: Rows,
    first: int,
    done_action: int,
    stream: Stream,
) -> tuple[int, int]:
    """Filter from row `first`, for which the caller has just carried out `done_action`.

    Return the row at which the loop stopped, or `UNCHANGED`, and the action that the row needs.
    """
    constants, curves, shared = cell.constants[0], cell.curves, arrays.shared.view(SHARED)[0]
    cloud, _, blocks, cursor = arrays
    particles, _, weights = cloud
    for index in range(first, rows.shape[0]):
        voltage = rows[index, 1]
        if done_action == _NOTHING:
            _begin_step(constants, curves, shared, rows, index)
            if shared.unobserved_s > 0 or math.isnan(voltage):
                return index, _BRIDGE
        is_complete = not math.isnan(voltage + shared.current_a)
        if is_complete and done_action != _INITIALISE:
            change_a = shared.current_a - shared.branch_currents_a[0]
            update_branch_currents(shared.branch_currents_a, shared.current_a, shared.observed_s)
            if not shared.needs_initialising:
                step = FilterStep(constants, curves, shared, shared.observed_s, change_a, voltage)
                apply_voltage(step, cloud, stream)
                _update_outlier_state(shared)
            if shared.needs_initialising:
                return index, _INITIALISE
        done_action = _NOTHING
        shared.mean_charge, shared.voltage = weighted_mean(particles[CHARGE], weights), voltage
        is_credible = is_complete and shared.voltage_outliers == 0
        if not math.isnan(shared.current_a):
            shared.outage_s = 0.0
            update_usage(
                constants, curves, shared, blocks, cursor, voltage if is_credible else math.nan
            )
        # The voltage that initialised the filter has nothing to be checked against.
        update_end_state(
            constants, shared, voltage, is_credible and shared.initialised_at < shared.time
        )
        if _status_changed(shared):
            return index, _NOTHING
    return UNCHANGED, _NOTHING


@inlined
def _begin_step(constants: Record, curves: Floats, shared: Record, rows: Rows, index: int) -> None:
    """Store a row's time, current and temperature factor, and split its step at any gap."""
    time, current_a, temperature = rows[index, 0], rows[index, 2], rows[index, 3]
    step_s = 0.0 if math.isnan(shared.time) else time - shared.time
    if not math.isnan(temperature):
        warming = temperature - constants.reference_temperature
        shared.temperature_factor = math.exp(-constants.temperature_coefficient * warming)
    is_outlier = _is_current_outlier(constants, curves, shared, current_a, rows[index, 1])
    shared.time, shared.current_a = time, math.nan if is_outlier else current_a
    shared.observed_s = _observed_duration_s(shared, step_s, shared.current_a)
    shared.unobserved_s = step_s - shared.observed_s


@helper
def _status_changed(shared: Record) -> bool:
    """Return whether anything that decides the status or the fault changed since the last call."""
    code = (not math.isnan(shared.initialised_at)) + 2 * (shared.phase == DISCHARGING)
    code += 4 * (shared.end_state != NOT_ENDED) + 8 * shared.is_mismatched
    has_changed: bool = code != shared.last_status_code
    shared.last_status_code = code
    return has_changed


@helper
def _is_current_outlier(
    constants: Record, curves: Floats, shared: Record, current_a: float, voltage: float
) -> bool:
    """Return whether to discard a jump in current that the voltage does not confirm.

    The jump is accepted once it has lasted for `_OUTLIER_RUN_READINGS` readings.
    """
    row, _ = locate_charge(0.5)
    expected_jump_v = abs(current_a - shared.branch_currents_a[0]) * curves[row, 1]
    measured_jump_v = abs(voltage - shared.voltage)
    allowed_v = (
        constants.nominal_v if math.isnan(measured_jump_v) else _MAX_JUMP_RATIO * measured_jump_v
    )
    is_outlier = expected_jump_v > max(_OUTLIER_JUMP_SHARE * constants.nominal_v, allowed_v)
    shared.current_outliers = shared.current_outliers + 1 if is_outlier else 0
    return bool(0 < shared.current_outliers < _OUTLIER_RUN_READINGS)


@helper
def _observed_duration_s(shared: Record, step_s: float, current_a: float) -> float:
    """Return how much of the step this reading's current covers, and update the usual step."""
    usual_s: float = shared.usual_step_s or min(step_s, _MAX_FIRST_STEP_S)
    is_gap = step_s > max(_GAP_S, _GAP_STEPS * usual_s)
    shared.usual_step_s = usual_s + _STEP_GAIN * (min(step_s, _GAP_STEPS * usual_s) - usual_s)
    return 0.0 if math.isnan(current_a) else usual_s if is_gap else step_s


@helper
def _update_outlier_state(shared: Record) -> None:
    """Update the model mismatch flag, and request initialisation after a run of outliers."""
    gain = min(shared.observed_s / _MISMATCH_WINDOW_S, 0.1)
    shared.outlier_share += gain * ((shared.voltage_outliers > 0) - shared.outlier_share)
    shared.is_mismatched = shared.outlier_share > (
        _MATCH_BELOW if shared.is_mismatched else _MISMATCH_ABOVE
    )
    # Outliers are tolerated for no longer than the filter has matched the voltage.
    patience_s = min(_OUTLIER_RUN_S, shared.last_inlier_at - shared.initialised_at)
    is_overdue = shared.time - shared.last_inlier_at >= patience_s
    shared.needs_initialising = shared.voltage_outliers >= _OUTLIER_RUN_READINGS and is_overdue
