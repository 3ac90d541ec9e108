"""Advances a battery's filter over missing readings.

A missing voltage is imputed, unless `imputations` is 0. A missing current, here called an outage,
is replaced by the learned load during a discharge, and otherwise by the last current. The
uncertainty of that guess is added to the charge. After a long outage the filter is initialised
again.
"""

import math

from wearcast_models.compiled import inlined, kernel
from wearcast_models.filters.particle import evolve
from wearcast_models.kinds.battery.cell_tables import CellTables, Record, update_branch_currents
from wearcast_models.kinds.battery.charge_filter import (
    FilterStep,
    impute_voltage,
    predict_without_voltage,
)
from wearcast_models.kinds.battery.state import (
    CHARGE,
    DISCHARGING,
    NOT_ENDED,
    SHARED,
    BatteryArrays,
)
from wearcast_models.prediction.load import summarise_load
from wearcast_models.randomness import Stream

# During an outage, the mean load may be off by this fraction, beyond its standard error.
_OUTAGE_LOAD_ERROR = 0.1
# The filter is initialised again once an outage leaves the charge this uncertain, or lasts long
# enough to hide a recharge.
_MAX_CHARGE_STD, _RECHARGE_S = 0.2, 3600.0


@kernel
def bridge_gap(cell: CellTables, arrays: BatteryArrays, voltage: float, stream: Stream) -> None:
    """Advance a battery's particle filter in place over a gap, or a missing current or voltage.

    Time with no measured current is crossed at the mean past load during a discharge, and otherwise
    at the last current. If the reading has a current but its `voltage` is NaN, the filter is also
    advanced over the time that this current covers.
    """
    constants, curves, shared = cell.constants[0], cell.curves, arrays.shared.view(SHARED)[0]
    particles = arrays.cloud.particles
    if shared.unobserved_s > 0:
        _assume_load(constants, shared, arrays, stream)
        unobserved = FilterStep(constants, curves, shared, shared.unobserved_s, 0.0, 0.0)
        predict_without_voltage(unobserved, particles, stream)
        shared.unobserved_s = 0.0
    if math.isnan(voltage) and not math.isnan(shared.current_a):
        change_a = shared.current_a - shared.branch_currents_a[0]
        update_branch_currents(shared.branch_currents_a, shared.current_a, shared.observed_s)
        step = FilterStep(constants, curves, shared, shared.observed_s, change_a, voltage)
        if constants.imputations and not math.isnan(shared.initialised_at):
            impute_voltage(step, arrays.cloud, stream)
        else:
            predict_without_voltage(step, particles, stream)
    shared.expected_v = math.nan


@inlined
def _assume_load(constants: Record, shared: Record, arrays: BatteryArrays, stream: Stream) -> None:
    """Substitute the learned load for the missing current, and add its error to the charge."""
    span_s, mean_a, error_a = summarise_load(arrays.load_blocks, arrays.load_cursor)
    step_s = shared.unobserved_s
    if shared.outage_s == 0:
        is_in_use = shared.phase == DISCHARGING and shared.end_state == NOT_ENDED and span_s > 0
        shared.outage_current_a = mean_a if is_in_use else shared.branch_currents_a[0]
        shared.outage_variance = (_OUTAGE_LOAD_ERROR * mean_a) ** 2 + error_a**2
        if not is_in_use:
            # The battery may continue as it was, stop, or be put to use.
            shared.outage_variance += shared.branch_currents_a[0] ** 2 + mean_a**2
    previous_s = shared.outage_s
    shared.outage_s += step_s
    # The error from the mean load grows with the time, and that from its fluctuations with the
    # square root of the time.
    drift = shared.outage_variance * (shared.outage_s**2 - previous_s**2)
    added_std = math.sqrt(drift + error_a**2 * span_s * step_s) / constants.capacity_c
    update_branch_currents(shared.branch_currents_a, shared.outage_current_a, step_s)
    evolve(arrays.cloud.particles[CHARGE], min(added_std, _MAX_CHARGE_STD), stream)
    total_std = math.sqrt(shared.outage_variance) * shared.outage_s / constants.capacity_c
    if total_std > _MAX_CHARGE_STD or shared.outage_s > _RECHARGE_S:
        shared.needs_initialising = 1
