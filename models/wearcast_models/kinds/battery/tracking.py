"""Takes a battery through its readings, choosing for each the filter that its gaps call for."""

import math

from wearcast_models.arrays import Floats, Floats32, Rows
from wearcast_models.compiled import helper, kernel, vector_kernel
from wearcast_models.filters.particle import evolve
from wearcast_models.kind import UNCHANGED
from wearcast_models.kinds.battery.cell import Record, locate, relax
from wearcast_models.kinds.battery.charge_filter import (
    age_capacity,
    apply_voltage,
    impute_voltage,
    predict_unseen,
    seed,
)
from wearcast_models.kinds.battery.state import CHARGE, CHARGING, DISCHARGING, NOT_ENDED, SHARED
from wearcast_models.kinds.battery.usage import note_ending, note_load
from wearcast_models.prediction.load import summarise_load
from wearcast_models.randomness import Stream
from wearcast_models.settings import HOUR_S

# A step is a gap in the log, not part of it, if it is longer than both of these.
_GAP_S, _GAP_STEPS = 30.0, 10.0
_LONGEST_FIRST_STEP_S = HOUR_S
# Through a gap, the mean load may be off by this share beyond what its history suggests.
_BLIND_LOAD_ERROR = 0.1
# The charge is found afresh once a gap leaves it this uncertain, or wild voltages last this long.
_LOST_CHARGE, _LOST_S, _LOST_READINGS = 0.2, 20.0, 3
# A current is wild if its jump should have moved the voltage by this share, and did not.
_WILD_JUMP = 0.25
# `is_misfit` follows the share of wild voltages over this time, with hysteresis.
_MISFIT_S, _MISFIT_ABOVE, _FIT_BELOW = 300.0, 0.6, 0.1
_AGEING_THROUGHPUT = 0.02


@kernel
def track_rows(
    rows: Rows,
    constants_array: Floats,
    curves: Floats,
    particles: Floats,
    log_weights: Floats,
    weights: Floats,
    shared_array: Floats,
    blocks: Floats32,
    cursor: Floats,
    stream: Stream,
) -> int:
    """As `Kind.track`."""
    constants: Record = constants_array[0]
    shared: Record = shared_array.view(SHARED)[0]
    for index in range(rows.shape[0]):
        before = _reported(shared)
        time, voltage, current_a = rows[index, 0], rows[index, 1], rows[index, 2]
        step_s = 0.0 if math.isnan(shared.time) else time - shared.time
        shared.time = time
        if not math.isnan(rows[index, 3]):
            warming = rows[index, 3] - constants.reference_temperature
            shared.temperature_factor = math.exp(-constants.temperature_coefficient * warming)
        if _is_wild_current(constants, curves, shared, current_a, voltage):
            current_a = math.nan
        seen_s = _seen_part(shared, step_s, current_a)
        if seen_s < step_s:
            unseen_s = step_s - seen_s
            _cross_gap(constants, curves, shared, particles, blocks, cursor, unseen_s, stream)
        if not math.isnan(current_a):
            shared.blind_s = 0.0
            _filter(
                (constants, curves, shared, seen_s, current_a - shared.currents[0], voltage),
                current_a,
                particles,
                log_weights,
                weights,
                stream,
            )
        shared.mean_charge = _mean_charge(particles, weights)
        is_credible = not math.isnan(voltage + current_a) and shared.wild_voltages == 0
        if not math.isnan(current_a):
            credible_v = voltage if is_credible else math.nan
            note_load(constants, curves, shared, blocks, cursor, seen_s, credible_v)
        # A first reading has nothing to be checked against.
        note_ending(constants, shared, voltage, is_credible and shared.seeded_at < time)
        shared.voltage = voltage
        if _reported(shared) != before:
            return index
    return UNCHANGED


@helper
def _reported(shared: Record) -> tuple[bool, bool, bool, float]:
    """All that decides the status and the fault."""
    has_ended = shared.ending != NOT_ENDED
    return math.isnan(shared.seeded_at), shared.phase == DISCHARGING, has_ended, shared.is_misfit


@vector_kernel
def _mean_charge(particles: Floats, weights: Floats) -> float:
    mean = 0.0
    for index in range(weights.size):
        mean += weights[index] * particles[CHARGE, index]
    return mean


@helper
def _is_wild_current(
    constants: Record, curves: Floats, shared: Record, current_a: float, voltage: float
) -> bool:
    row, _ = locate(0.5)
    jump_v = abs(current_a - shared.currents[0]) * curves[row, 1]
    seen_v = abs(voltage - shared.voltage)
    allowed_v = constants.nominal_v if math.isnan(seen_v) else 5 * seen_v
    is_wild = jump_v > max(_WILD_JUMP * constants.nominal_v, allowed_v)
    shared.wild_currents = shared.wild_currents + 1 if is_wild else 0
    return bool(0 < shared.wild_currents < _LOST_READINGS)


@helper
def _seen_part(shared: Record, step_s: float, current_a: float) -> float:
    """How much of the step this reading's current speaks for."""
    usual_s: float = shared.usual_step_s or min(step_s, _LONGEST_FIRST_STEP_S)
    is_gap = step_s > max(_GAP_S, _GAP_STEPS * usual_s)
    # A logger that has slowed down for good is believed after a few steps.
    shared.usual_step_s = usual_s + 0.3 * (min(step_s, _GAP_STEPS * usual_s) - usual_s)
    return 0.0 if math.isnan(current_a) else usual_s if is_gap else step_s


@kernel
def _cross_gap(
    constants: Record,
    curves: Floats,
    shared: Record,
    particles: Floats,
    blocks: Floats32,
    cursor: Floats,
    step_s: float,
    stream: Stream,
) -> None:
    """n-step prediction under the learned load, whose uncertainty goes into the charge."""
    span_s, mean_a, error_a = summarise_load(blocks, cursor)
    is_in_use = shared.phase == DISCHARGING and shared.ending == NOT_ENDED and span_s > 0
    if shared.blind_s == 0:
        # Out of use, the battery may go on as it was, or be put to use.
        shared.blind_current_a = mean_a if is_in_use else shared.currents[0]
        shared.blind_variance = (_BLIND_LOAD_ERROR * mean_a) ** 2 + error_a**2
        if not is_in_use:
            shared.blind_variance += shared.currents[0] ** 2 + mean_a**2
    begun_s, shared.blind_s = shared.blind_s, shared.blind_s + step_s
    # The mean's error adds up with the time, and the load's swings about it with its root.
    drift = shared.blind_variance * (shared.blind_s**2 - begun_s**2)
    added = math.sqrt(drift + error_a**2 * span_s * step_s) / constants.capacity_c
    relax(shared.currents, shared.blind_current_a, step_s)
    evolve(particles[CHARGE], min(added, _LOST_CHARGE), stream)
    predict_unseen((constants, curves, shared, step_s, 0.0, math.nan), particles, stream)
    lost = math.sqrt(shared.blind_variance) * shared.blind_s / constants.capacity_c
    if lost > _LOST_CHARGE or (shared.phase == CHARGING and shared.blind_s > HOUR_S):
        shared.needs_seed = 1


@kernel
def _filter(
    reading: tuple[Record, Floats, Record, float, float, float],
    current_a: float,
    particles: Floats,
    log_weights: Floats,
    weights: Floats,
    stream: Stream,
) -> None:
    constants, _, shared, step_s, _, voltage = reading
    relax(shared.currents, current_a, step_s)
    shared.unaged_throughput += abs(current_a) * step_s / constants.capacity_c
    if shared.unaged_throughput > _AGEING_THROUGHPUT:
        age_capacity(particles, shared.unaged_throughput, stream)
        shared.unaged_throughput = 0.0
    if math.isnan(voltage):
        shared.expected_v = math.nan
        if constants.imputations and not math.isnan(shared.seeded_at):
            impute_voltage(reading, particles, log_weights, weights, stream)
        else:
            predict_unseen(reading, particles, stream)
        return
    if not shared.needs_seed:
        apply_voltage(reading, particles, log_weights, weights, stream)
        _note_misfit(shared, step_s)
        # A filter is not defended for longer than it has been right.
        patience_s = min(_LOST_S, shared.wild_since - shared.seeded_at)
        is_overdue = shared.time - shared.wild_since >= patience_s
        shared.needs_seed = shared.wild_voltages >= _LOST_READINGS and is_overdue
    if shared.needs_seed:
        seed(reading, particles, log_weights, weights, stream)
        shared.needs_seed = shared.wild_voltages = 0


@helper
def _note_misfit(shared: Record, step_s: float) -> None:
    pace = min(step_s / _MISFIT_S, 0.1)
    shared.wild_share += pace * ((shared.wild_voltages > 0) - shared.wild_share)
    shared.is_misfit = shared.wild_share > (_FIT_BELOW if shared.is_misfit else _MISFIT_ABOVE)
