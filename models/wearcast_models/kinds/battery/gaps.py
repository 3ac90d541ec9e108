"""Carries a battery over lost readings: by imputation, or by n-step prediction."""

import math

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import inlined, kernel
from wearcast_models.filters.particle import evolve
from wearcast_models.kinds.battery.cell import Record, relax
from wearcast_models.kinds.battery.charge_filter import impute_voltage, predict_unseen
from wearcast_models.kinds.battery.state import CHARGE, DISCHARGING, NOT_ENDED, SHARED
from wearcast_models.prediction.load import summarise_load
from wearcast_models.randomness import Stream

# Through a gap, the mean load may be off by this share beyond what its history suggests.
_BLIND_LOAD_ERROR = 0.1
# The charge is found afresh once a gap leaves it this uncertain, or could hide a recharge.
_LOST_CHARGE, _RECHARGE_S = 0.2, 3600.0


@kernel
def bridge(
    constants_array: Floats,
    curves: Floats,
    particles: Floats,
    log_weights: Floats,
    weights: Floats,
    shared_array: Floats,
    blocks: Floats32,
    cursor: Floats,
    stream: Stream,
    voltage: float,
) -> None:
    """Cross the part of the step that has no current, and the rest too if it has no voltage."""
    constants: Record = constants_array[0]
    shared: Record = shared_array.view(SHARED)[0]
    if shared.unseen_s > 0:
        _assume_load(constants, shared, particles, blocks, cursor, stream)
        predict_unseen((constants, curves, shared, shared.unseen_s, 0.0, 0.0), particles, stream)
        shared.unseen_s = 0.0
    if math.isnan(voltage) and not math.isnan(shared.current_a):
        change_a = shared.current_a - shared.currents[0]
        relax(shared.currents, shared.current_a, shared.seen_s)
        reading = (constants, curves, shared, shared.seen_s, change_a, voltage)
        if constants.imputations and not math.isnan(shared.seeded_at):
            impute_voltage(reading, particles, log_weights, weights, stream)
        else:
            predict_unseen(reading, particles, stream)
    shared.expected_v = math.nan


@inlined
def _assume_load(
    constants: Record,
    shared: Record,
    particles: Floats,
    blocks: Floats32,
    cursor: Floats,
    stream: Stream,
) -> None:
    """Take the learned load for the lost current, and put its uncertainty into the charge."""
    span_s, mean_a, error_a = summarise_load(blocks, cursor)
    step_s = shared.unseen_s
    if shared.blind_s == 0:
        is_in_use = shared.phase == DISCHARGING and shared.ending == NOT_ENDED and span_s > 0
        shared.blind_current_a = mean_a if is_in_use else shared.currents[0]
        shared.blind_variance = (_BLIND_LOAD_ERROR * mean_a) ** 2 + error_a**2
        if not is_in_use:
            # It may go on as it was, stop, or be put to use.
            shared.blind_variance += shared.currents[0] ** 2 + mean_a**2
    begun_s = shared.blind_s
    shared.blind_s += step_s
    # The mean's error adds up with the time, and the load's swings about it with its root.
    drift = shared.blind_variance * (shared.blind_s**2 - begun_s**2)
    added = math.sqrt(drift + error_a**2 * span_s * step_s) / constants.capacity_c
    relax(shared.currents, shared.blind_current_a, step_s)
    evolve(particles[CHARGE], min(added, _LOST_CHARGE), stream)
    lost = math.sqrt(shared.blind_variance) * shared.blind_s / constants.capacity_c
    if lost > _LOST_CHARGE or shared.blind_s > _RECHARGE_S:
        shared.needs_seed = 1
