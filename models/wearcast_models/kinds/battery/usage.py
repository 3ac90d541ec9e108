"""Tracks how a battery is used: whether it discharges, its load and the end of a discharge.

Its phase is idle, discharging or charging. Only load while discharging enters the load history. The
history holds demand, the current that the load would draw at the nominal voltage, because a
constant-power load draws more current as the voltage falls.
"""

import math

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import helper
from wearcast_models.kinds.battery.cell_tables import (
    OPEN_CIRCUIT,
    Record,
    interpolate_curve,
    locate_charge,
)
from wearcast_models.kinds.battery.model import BRANCHES
from wearcast_models.kinds.battery.state import (
    CHARGING,
    DISCHARGING,
    ENDED,
    IDLE,
    NEARLY_ENDED,
    NOT_ENDED,
    PRIOR_CONSTANT_POWER_SHARE,
)
from wearcast_models.prediction.load import drop_latest, record_load
from wearcast_models.settings import HOUR_S

# A current that would take longer than this to empty the battery is a rest.
_REST_S = 5000 * HOUR_S
# Inflow is a charge, not regeneration, once it has lasted this long and brought this much.
_CHARGE_S, _CHARGE_SHARE = 120.0, 0.01
# Charging is over when this much has been drawn again.
_RESUMED_SHARE = 0.0005
# A rest counts as zero load for this long, or for twice the longest earlier rest if that is more.
# Beyond that the battery is taken to be parked, and nothing is recorded.
_MIN_COUNTED_REST_S = 1800.0
_HISTORY_DISCHARGES = 2.0

# Testers stop a few millivolts above the cutoff, or between two logged readings.
_CUTOFF_TOLERANCE = 0.004
_LOW_READINGS_TO_CONFIRM = 3
# For this long after initialisation, the estimated charge is too rough to declare an end by.
_SETTLING_S = 60.0
# An end is cleared after this much recharge. `NEARLY_ENDED` is also cleared after this much further
# discharge.
_RECHARGED_SHARE, _FALSE_END_SHARE = 0.05, 0.01
# A recharge that was not logged shows as a rise of the estimate by this much.
_UNLOGGED_RECHARGE_SHARE = 0.15

# A vote on the type of load needs the voltage to move by the first fraction. A current that moves
# by the second fraction is a new load level, and restarts the comparison.
_MIN_VOLTAGE_CHANGE, _MAX_CURRENT_CHANGE = 0.003, 0.02
_MAX_VOTES = 1000.0


@helper
def demand_per_ampere(nominal_v: float, share: float, voltage: float) -> float:
    """Return the factor from a load's current at this voltage to its current at nominal voltage.

    The latter, called demand, stays constant as the voltage falls. `share` runs from 0 for a
    constant-current load to 1 for a constant-power load.
    """
    return 1 - share + share / nominal_v * voltage


@helper
def present_stress(constants: Record, shared: Record) -> float:
    """Return the steady current, in amperes, that drops as much voltage as the recent load does.

    The drops are compared with the cell near empty. The recent load is that in
    `shared.branch_currents_a`.
    """
    stress_a = 0.0
    for branch in range(BRANCHES):
        stress_a += constants.stress_shares[branch] * shared.branch_currents_a[branch]
    return stress_a


@helper
def update_usage(
    constants: Record,
    curves: Floats,
    shared: Record,
    blocks: Floats32,
    cursor: Floats,
    voltage: float,
) -> None:
    """Update whether the battery is idle, charging or discharging, and record a discharge's load.

    `shared`, the battery's scalars, holds the latest current and is updated in place. So is the
    load history: `blocks` holds its intervals, and `cursor` their count and length. `voltage` is
    NaN if it was missing or an outlier.
    """
    current_a, step_s = shared.current_a, shared.observed_s
    is_resting = abs(current_a) * _REST_S < constants.capacity_c
    _update_phase(constants, shared, cursor, step_s, is_resting)
    if shared.phase != DISCHARGING or shared.end_state == ENDED:
        shared.rest_s = 0.0
        return
    if is_resting:
        allowed_s = max(_MIN_COUNTED_REST_S, 2 * shared.longest_rest_s) - shared.rest_s
        shared.rest_s += step_s
        step_s = min(step_s, allowed_s)
    else:
        shared.longest_rest_s, shared.rest_s = max(shared.longest_rest_s, shared.rest_s), 0.0
    row, within = locate_charge(shared.mean_charge)
    open_circuit = interpolate_curve(curves, row, within, OPEN_CIRCUIT)
    if math.isnan(voltage):
        voltage = open_circuit
    elif not is_resting:
        _vote_on_load_type(shared, current_a, voltage)
    share = shared.constant_power_share
    mean = current_a * demand_per_ampere(constants.nominal_v, share, open_circuit)
    peak = present_stress(constants, shared) * demand_per_ampere(
        constants.nominal_v, share, voltage
    )
    record_load(blocks, cursor, step_s, mean, peak, _HISTORY_DISCHARGES * constants.capacity_c)


@helper
def _update_phase(
    constants: Record, shared: Record, cursor: Floats, step_s: float, is_resting: bool
) -> None:
    """Switch between idle, discharging and charging, ignoring noise and brief regeneration."""
    drawn = shared.branch_currents_a[0] * step_s / constants.capacity_c
    if shared.end_state != NOT_ENDED:
        shared.drawn_since_end += drawn
    if is_resting:
        if shared.phase == CHARGING:
            shared.phase, shared.inflow, shared.inflow_s = IDLE, 0.0, 0.0
    elif shared.phase == DISCHARGING:
        is_inflow = drawn < 0
        shared.inflow = shared.inflow - drawn if is_inflow else 0.0
        shared.inflow_s = shared.inflow_s + step_s if is_inflow else 0.0
        if shared.inflow_s >= _CHARGE_S and shared.inflow >= _CHARGE_SHARE:
            if shared.end_state != ENDED:
                drop_latest(cursor, shared.inflow_s - step_s)
            shared.phase, shared.inflow, shared.inflow_s = CHARGING, 0.0, 0.0
    else:
        # Here `inflow` is the net flow so far, so that noise around zero does not change the phase.
        shared.inflow = min(shared.inflow - drawn, _RESUMED_SHARE)
        shared.inflow_s = shared.inflow_s + step_s if shared.inflow < 0 else 0.0
        if shared.inflow <= -_RESUMED_SHARE:
            shared.phase, shared.discharge_start = DISCHARGING, shared.time - shared.inflow_s
            shared.inflow = shared.inflow_s = 0.0
        elif shared.inflow >= _RESUMED_SHARE:
            shared.phase = CHARGING


@helper
def _vote_on_load_type(shared: Record, current_a: float, voltage: float) -> None:
    """Vote for constant current or constant power when the voltage moves under a steady load."""
    voltage_change = voltage / shared.anchor_voltage - 1
    current_change = current_a / shared.anchor_current_a - 1
    if abs(current_change) < _MAX_CURRENT_CHANGE:
        if abs(voltage_change) < _MIN_VOLTAGE_CHANGE:
            return
        shared.constant_current_votes += abs(current_change) < abs(voltage_change) / 3
        shared.constant_power_votes += (
            abs(current_change + voltage_change) < abs(voltage_change) / 3
        )
        if shared.constant_current_votes + shared.constant_power_votes > _MAX_VOTES:
            shared.constant_current_votes /= 2
            shared.constant_power_votes /= 2
        lead = shared.constant_power_votes - shared.constant_current_votes
        lead /= shared.constant_current_votes + shared.constant_power_votes + 2
        shared.constant_power_share = PRIOR_CONSTANT_POWER_SHARE * (1 - abs(lead)) + max(lead, 0.0)
    shared.anchor_current_a, shared.anchor_voltage = current_a, voltage


@helper
def update_end_state(constants: Record, shared: Record, voltage: float, is_credible: bool) -> None:
    """Set `shared.end_state` at the end of a discharge, and clear it after a recharge.

    Unless the battery is charging, a discharge ends at the charge `end_charge` or at the cutoff
    voltage. One voltage there is enough if it `is_credible`, meaning that the filter accepted it.
    Otherwise three in a row are needed. A voltage just above the cutoff gives `NEARLY_ENDED`, which
    is also cleared if the discharge goes on.
    """
    if not math.isnan(voltage):
        is_low = voltage <= constants.cutoff_v * (1 + _CUTOFF_TOLERANCE)
        shared.low_readings = shared.low_readings + 1 if is_low else 0
    reached = NOT_ENDED
    if shared.phase != CHARGING:
        if shared.low_readings >= (1 if is_credible else _LOW_READINGS_TO_CONFIRM):
            reached = ENDED if voltage <= constants.cutoff_v else NEARLY_ENDED
        is_settled = shared.time - shared.initialised_at >= _SETTLING_S
        if is_settled and shared.mean_charge <= constants.end_charge:
            reached = ENDED
    if reached != NOT_ENDED:
        shared.end_state, shared.drawn_since_end = max(shared.end_state, reached), 0.0
        shared.lowest_charge = shared.mean_charge
    elif shared.end_state != NOT_ENDED:
        shared.lowest_charge = min(shared.lowest_charge, shared.mean_charge)
        is_recharged = shared.drawn_since_end < -_RECHARGED_SHARE
        is_fuller = shared.mean_charge > shared.lowest_charge + _UNLOGGED_RECHARGE_SHARE
        is_false_end = (
            shared.end_state == NEARLY_ENDED and shared.drawn_since_end > _FALSE_END_SHARE
        )
        if is_recharged or is_fuller or is_false_end:
            shared.end_state = NOT_ENDED
        elif shared.end_state == ENDED:
            shared.drawn_since_end = min(shared.drawn_since_end, 0.0)
