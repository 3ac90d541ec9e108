"""Compiles a battery model and its settings into lookup tables for numba code.

The tables hold the circuit's curves against state of charge, and the charge at which a discharge
ends against stress. A stress is the steady current that would pull the model's own cell down as far
as the real load does, minus the model's reference current, so it may be negative. It folds a load's
peaks, the temperature and a cell's resistance into one number.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.particle import RESAMPLE_BELOW
from wearcast_models.kinds.battery.model import BRANCHES, LAG_TIMES_S, BatteryModel, ExtendedCircuit
from wearcast_models.kinds.battery.settings import BatterySettings
from wearcast_models.settings import HOUR_S

# A numpy record: one element of a structured array, whose fields compiled code reads as attributes.
type Record = Any

MIN_CHARGE, MAX_CHARGE = -0.1, 1.1
# Columns of `CellTables.curves`. The resistance of each branch lies between these two.
OPEN_CIRCUIT, TOTAL_RESISTANCE = 0, BRANCHES + 1

_CURVE_STEPS = 1200
_LIMIT_STEPS = 1000
# Stress is computed from the resistances at this charge, since discharges end near empty.
_NEAR_EMPTY_CHARGE = 0.08

_CONSTANTS = np.dtype(
    [
        (name, float)
        for name in (
            # Joules if `counts_energy`, or else coulombs.
            "capacity",
            "counts_energy",
            "capacity_c",
            "nominal_v",
            "cutoff_v",
            "end_charge",
            "temperature_coefficient",
            "reference_temperature",
            "reference_current_a",
            "noise_v",
            "bias_v",
            "capacity_spread",
            "resistance_spread",
            "min_stress_a",
            "limit_steps_per_a",
            "resample_below",
            "imputations",
        )
    ]
    + [("stress_shares", float, BRANCHES)]
)


class CellTables(NamedTuple):
    """Holds numba's lookup tables of a cell's voltage, resistances and end of discharge."""

    # This array holds a single `Record` of `_CONSTANTS`.
    constants: Any
    # [charge, column], for evenly spaced charges from `MIN_CHARGE` to `MAX_CHARGE`.
    curves: Floats
    # The charge at which a discharge ends, for evenly spaced stresses.
    limits: Floats


def build_cell_tables(model: BatteryModel, settings: BatterySettings) -> CellTables:
    """Build lookup tables and constants from a cell's equivalent circuit and the settings."""
    circuit = model.circuit
    charges = np.linspace(MIN_CHARGE, MAX_CHARGE, _CURVE_STEPS + 1)
    open_circuit, resistances = circuit.open_circuit(charges), circuit.resistances(charges)
    total = resistances.sum(axis=0)
    constants = np.zeros(1, _CONSTANTS)
    constants["nominal_v"] = nominal_v = open_circuit[(charges > 0) & (charges < 1)].mean()
    if isinstance(circuit, ExtendedCircuit):
        constants["capacity"] = constants["capacity_c"] = circuit.capacity_ah * HOUR_S
        for name in ("temperature_coefficient", "reference_temperature", "reference_current_a"):
            constants[name] = getattr(circuit, name)
    else:
        constants["counts_energy"], constants["capacity"] = 1, circuit.energy_j
        constants["capacity_c"] = circuit.energy_j / nominal_v
    for name in ("noise_v", "bias_v", "capacity_spread", "resistance_spread"):
        constants[name] = getattr(model, name)
    constants["cutoff_v"] = cutoff_v = settings.cutoff_voltage or model.cutoff_v
    constants["end_charge"] = -math.inf if settings.end_charge is None else settings.end_charge
    constants["resample_below"] = RESAMPLE_BELOW[settings.filter]
    constants["imputations"] = settings.imputations
    near_empty = circuit.resistances(np.array([_NEAR_EMPTY_CHARGE]))[:, 0]
    constants["stress_shares"] = near_empty / near_empty.sum()
    max_stresses_a = np.maximum.accumulate((open_circuit - cutoff_v) / total)
    min_stress_a = -2 * constants["reference_current_a"][0]
    stresses = np.linspace(min_stress_a, max(max_stresses_a[-1], 1e-6), _LIMIT_STEPS + 1)
    constants["min_stress_a"] = min_stress_a
    constants["limit_steps_per_a"] = _LIMIT_STEPS / (stresses[-1] - min_stress_a)
    limits = np.maximum(np.interp(stresses, max_stresses_a, charges), constants["end_charge"])
    return CellTables(constants, np.column_stack((open_circuit, *resistances, total)), limits)


@helper
def locate_charge(charge: float) -> tuple[np.uint64, float]:
    """Return the lookup table's row just below a state of charge, and the fraction to the next."""
    position = (charge - MIN_CHARGE) * (_CURVE_STEPS / (MAX_CHARGE - MIN_CHARGE))
    return _split_position(position, _CURVE_STEPS)


@helper
def _split_position(position: float, steps: int) -> tuple[np.uint64, float]:
    """Clip a fractional row number to the table, and split it into a row and a fraction."""
    position = position if position > 0 else 0.0
    position = position if position < steps - 1e-6 else steps - 1e-6
    row = np.int64(position)
    # Unsigned, so that indexing needs no check for a negative index.
    return np.uint64(row), position - row


@helper
def interpolate_curve(curves: Floats, row: np.uint64, share: float, column: int) -> float:
    """Interpolate a column of a cell's lookup table linearly, at one state of charge.

    `curves` is `CellTables.curves`, whose columns are the open-circuit voltage and the resistances.
    `row` and `share` come from `locate_charge`: the row below, and the fraction of the way to the
    next.
    """
    low: float = curves[row, column]
    return low + share * float(curves[row + np.uint64(1), column] - low)


@helper
def locate_stress(
    min_stress_a: float, steps_per_a: float, stress_a: float
) -> tuple[np.uint64, float]:
    """Return the end-of-discharge table's row below a current, and the fraction to the next row.

    The table, `CellTables.limits`, starts at `min_stress_a` and has `steps_per_a` rows per ampere.
    `stress_a` is the load's equivalent steady current minus the model's reference current, scaled
    for temperature and resistance. Values outside the table are clipped.
    """
    return _split_position((stress_a - min_stress_a) * steps_per_a, _LIMIT_STEPS)


@helper
def end_of_discharge_charge(constants: Record, limits: Floats, stress_a: float) -> float:
    """Return the state of charge at which a discharge ends under a load, by table look-up.

    `constants` and `limits` come from `CellTables`. `stress_a` is the load's equivalent steady
    current minus the model's reference current, scaled for temperature and resistance.
    """
    row, share = locate_stress(constants.min_stress_a, constants.limit_steps_per_a, stress_a)
    low: float = limits[row]
    return low + share * float(limits[row + np.uint64(1)] - low)


@helper
def update_branch_currents(currents: Floats, current_a: float, duration_s: float) -> None:
    """Advance the currents in the branches of a cell's equivalent circuit by one time step.

    `currents` changes in place, after `current_a` flowed for `duration_s`. Branch 0 carries the
    current itself. The others follow it with the lags of `LAG_TIMES_S`.
    """
    currents[0] = current_a
    for lag, time_s in enumerate(LAG_TIMES_S):
        currents[lag + 1] += (currents[lag + 1] - current_a) * math.expm1(-duration_s / time_s)


@kernel
def branch_currents(durations_s: Floats, currents_a: Floats) -> Floats:
    """Return the current in each branch of a cell's equivalent circuit, as [reading, branch].

    The cell starts at rest. Each current flows for its duration, up to the time of its reading.
    """
    branches, currents = np.empty((currents_a.size, BRANCHES)), np.zeros(BRANCHES)
    for index in range(currents_a.size):
        update_branch_currents(currents, currents_a[index], durations_s[index])
        for branch in range(BRANCHES):
            branches[index, branch] = currents[branch]
    return branches
