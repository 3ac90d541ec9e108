"""Takes a battery through its readings, choosing for each the filter that it calls for.

One compiled loop handles ordinary readings. It hands back those that need a gap bridged or the
charge found afresh, so that code for them is only compiled where it is needed.
"""

import math

import numpy as np

from wearcast_models import pins
from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.compiled import helper, inlined, kernel
from wearcast_models.filters.moments import weighted_mean
from wearcast_models.filters.weights import Cloud
from wearcast_models.kind import UNCHANGED
from wearcast_models.kinds.battery.cell import Cell, Record, locate, relax
from wearcast_models.kinds.battery.charge_filter import Reading, apply_voltage
from wearcast_models.kinds.battery.gaps import bridge
from wearcast_models.kinds.battery.seeding import seed
from wearcast_models.kinds.battery.state import (
    CHARGE,
    DISCHARGING,
    NOT_ENDED,
    SHARED,
    BatteryArrays,
    BatteryState,
)
from wearcast_models.kinds.battery.usage import note_ending, note_load
from wearcast_models.pins import Pin
from wearcast_models.randomness import Stream
from wearcast_models.settings import HOUR_S

# What a row needs when the loop stops at it, and so where the loop takes it up again.
_NOTHING, _BRIDGE, _SEED = range(3)
_PARTICLES, _LOG_WEIGHTS, _WEIGHTS, _SHARED, _LOAD_BLOCKS, _LOAD_CURSOR, _STREAM = pins.indices(7)

# A step is a gap in the log, not part of it, if it is longer than both of these.
_GAP_S, _GAP_STEPS = 30.0, 10.0
_LONGEST_FIRST_STEP_S = HOUR_S
# A logger that has slowed down for good is believed after a few steps.
_STEP_GAIN = 0.3
# The charge is found afresh once wild voltages have lasted this long, and for so many readings.
_LOST_S, _LOST_READINGS = 20.0, 3
# A current is wild if its jump should have moved the voltage by this share, and did not.
_WILD_JUMP, _JUMP_OVER_SEEN = 0.25, 5
# `is_misfit` follows the share of wild voltages over this time, with hysteresis.
_MISFIT_S, _MISFIT_ABOVE, _FIT_BELOW = 300.0, 0.6, 0.1


def pin_state(state: BatteryState, stream: Stream) -> Pin:
    cloud = state.particles, state.log_weights, state.weights
    pinned = pins.pin(*cloud, state.shared, state.load_blocks, state.load_cursor, stream)
    assert pinned
    return pinned


def track(cell: Cell, state: BatteryState, rows: Rows, stream: Stream) -> int:
    """As `Kind.track`."""
    index, need = 0, _NOTHING
    while True:
        pinned = pin_state(state, stream)
        addresses, bounds = np.array([pinned.address]), np.array([0, len(rows)])
        stops = _track_pinned(cell, addresses, rows, bounds, index, need, False)
        index, need = int(stops.item(0)), int(stops.item(1))
        if need == _NOTHING:
            return index
        voltage = float(rows[index, 1])
        if need == _BRIDGE:
            cloud = Cloud(state.particles, state.log_weights, state.weights)
            arrays = BatteryArrays(cloud, state.shared, state.load_blocks, state.load_cursor)
            bridge(cell, arrays, voltage, stream)
        else:
            shared = state.shared.view(SHARED)[0]
            seed(Reading(cell.constants[0], cell.curves, shared, 0.0, 0.0, voltage), state, stream)


def track_many(cell: Cell, addresses: Ints, rows: Rows, bounds: Ints) -> Flags:
    """As `Kind.track_many`."""
    stops = _track_pinned(cell, addresses, rows, bounds, 0, _NOTHING, True)
    is_done: Flags = stops[:, 0] == UNCHANGED
    return is_done


@kernel
def _track_pinned(
    cell: Cell,
    addresses: Ints,
    rows: Rows,
    bounds: Ints,
    first: int,
    met_need: int,
    undoes: bool,
) -> Ints:
    """What `_track_rows` returns for each. If it `undoes`, those that stop are left as they were.

    One battery and many share this kernel, since a second copy might order its sums otherwise.
    """
    stops = np.zeros((len(addresses), 2), np.int64)
    for member in range(len(addresses)):
        if addresses[member] == pins.NO_PIN:
            continue
        table = pins.table_at(addresses[member])
        cloud = Cloud(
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
        before = pins.copy_of(table if undoes else table[:0])
        stream = pins.vector(table, _STREAM, np.uint64)
        own = rows[bounds[member] : bounds[member + 1]]
        index, need = _track_rows(cell, arrays, own, first, met_need, stream)
        stops[member, 0], stops[member, 1] = index, need
        if undoes and index != UNCHANGED:
            pins.restore(table, before)
    return stops


@helper
def _track_rows(
    cell: Cell, arrays: BatteryArrays, rows: Rows, first: int, met_need: int, stream: Stream
) -> tuple[int, int]:
    """Go on from row `first`, whose `met_need` was seen to. Return a row and what it needs."""
    constants, curves, shared = cell.constants[0], cell.curves, arrays.shared.view(SHARED)[0]
    cloud, _, blocks, cursor = arrays
    particles, _, weights = cloud
    for index in range(first, rows.shape[0]):
        voltage = rows[index, 1]
        if met_need == _NOTHING:
            _take_in(constants, curves, shared, rows, index)
            if shared.unseen_s > 0 or math.isnan(voltage):
                return index, _BRIDGE
        is_whole = not math.isnan(voltage + shared.current_a)
        if is_whole and met_need != _SEED:
            change_a = shared.current_a - shared.currents[0]
            relax(shared.currents, shared.current_a, shared.seen_s)
            if not shared.needs_seed:
                reading = Reading(constants, curves, shared, shared.seen_s, change_a, voltage)
                apply_voltage(reading, cloud, stream)
                _note_wild_voltages(shared)
            if shared.needs_seed:
                return index, _SEED
        met_need = _NOTHING
        shared.mean_charge, shared.voltage = weighted_mean(particles[CHARGE], weights), voltage
        is_credible = is_whole and shared.wild_voltages == 0
        if not math.isnan(shared.current_a):
            shared.blind_s = 0.0
            note_load(
                constants, curves, shared, blocks, cursor, voltage if is_credible else math.nan
            )
        # A voltage that the charge was just taken from has nothing to be checked against.
        note_ending(constants, shared, voltage, is_credible and shared.seeded_at < shared.time)
        if _has_news(shared):
            return index, _NOTHING
    return UNCHANGED, _NOTHING


@inlined
def _take_in(constants: Record, curves: Floats, shared: Record, rows: Rows, index: int) -> None:
    time, current_a, temperature = rows[index, 0], rows[index, 2], rows[index, 3]
    step_s = 0.0 if math.isnan(shared.time) else time - shared.time
    if not math.isnan(temperature):
        warming = temperature - constants.reference_temperature
        shared.temperature_factor = math.exp(-constants.temperature_coefficient * warming)
    is_wild = _is_wild_current(constants, curves, shared, current_a, rows[index, 1])
    shared.time, shared.current_a = time, math.nan if is_wild else current_a
    shared.seen_s = _seen_part(shared, step_s, shared.current_a)
    shared.unseen_s = step_s - shared.seen_s


@helper
def _has_news(shared: Record) -> bool:
    """Whether anything that decides the status or the fault has changed since the last call."""
    summary = (not math.isnan(shared.seeded_at)) + 2 * (shared.phase == DISCHARGING)
    summary += 4 * (shared.ending != NOT_ENDED) + 8 * shared.is_misfit
    has_changed: bool = summary != shared.reported
    shared.reported = summary
    return has_changed


@helper
def _is_wild_current(
    constants: Record, curves: Floats, shared: Record, current_a: float, voltage: float
) -> bool:
    row, _ = locate(0.5)
    jump_v = abs(current_a - shared.currents[0]) * curves[row, 1]
    seen_v = abs(voltage - shared.voltage)
    allowed_v = constants.nominal_v if math.isnan(seen_v) else _JUMP_OVER_SEEN * seen_v
    is_wild = jump_v > max(_WILD_JUMP * constants.nominal_v, allowed_v)
    shared.wild_currents = shared.wild_currents + 1 if is_wild else 0
    return bool(0 < shared.wild_currents < _LOST_READINGS)


@helper
def _seen_part(shared: Record, step_s: float, current_a: float) -> float:
    """How much of the step this reading's current speaks for."""
    usual_s: float = shared.usual_step_s or min(step_s, _LONGEST_FIRST_STEP_S)
    is_gap = step_s > max(_GAP_S, _GAP_STEPS * usual_s)
    shared.usual_step_s = usual_s + _STEP_GAIN * (min(step_s, _GAP_STEPS * usual_s) - usual_s)
    return 0.0 if math.isnan(current_a) else usual_s if is_gap else step_s


@helper
def _note_wild_voltages(shared: Record) -> None:
    pace = min(shared.seen_s / _MISFIT_S, 0.1)
    shared.wild_share += pace * ((shared.wild_voltages > 0) - shared.wild_share)
    shared.is_misfit = shared.wild_share > (_FIT_BELOW if shared.is_misfit else _MISFIT_ABOVE)
    # A filter is not defended for longer than it has been right.
    patience_s = min(_LOST_S, shared.wild_since - shared.seeded_at)
    is_overdue = shared.time - shared.wild_since >= patience_s
    shared.needs_seed = shared.wild_voltages >= _LOST_READINGS and is_overdue
