"""Simulates discharges of the cell in Acuña (2016), under a load that switches at random."""

from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History, Simulation
from wearcast_models.kinds.battery.model import BatteryModel, ThesisCircuit
from wearcast_models.randomness import generator, new_stream

# The curve and energy are those of Acuña (2016), section 2.2.
THESIS_MODEL = BatteryModel(
    circuit=ThesisCircuit(
        energy_j=19865,
        resistance_ohm=0.12,
        v_l=3.9773,
        alpha=0.0776,
        v_0=4.12,
        beta=16,
        gamma=19.6445,
    ),
    cutoff_v=2.8,
    noise_v=0.005,
    bias_v=0.003,
    capacity_spread=0.03,
    resistance_spread=0.1,
    end_spread=0.002,
)

_CURRENTS_A = np.array([1.0, 3.0])
_MEAN_DWELL_TIMES_S = np.array([40.0, 20.0])
_MAX_DURATION_S = 8000


@dataclass(frozen=True)
class SimulatedDischarge:
    """Holds a simulated discharge: a reading a second, and the true state of charge at each."""

    rows: Rows
    charges: Floats


def simulate_discharge(seed: int, index: int = 0) -> SimulatedDischarge:
    """Simulate one discharge of a cell with a random capacity, resistance and starting charge."""
    random = generator(new_stream(seed, "battery", index))
    model, circuit = THESIS_MODEL, THESIS_MODEL.circuit
    assert isinstance(circuit, ThesisCircuit)
    energy_j = circuit.energy_j * random.lognormal(0, model.capacity_spread)
    resistance_ohm = circuit.resistance_ohm * random.lognormal(0, model.resistance_spread)
    start = random.uniform(0.85, 1)
    dwell_times_s = random.geometric(1 / _MEAN_DWELL_TIMES_S, (_MAX_DURATION_S // 20, 2))
    currents_a = np.resize(
        np.repeat(np.tile(_CURRENTS_A, len(dwell_times_s)), dwell_times_s.ravel()), _MAX_DURATION_S
    )
    # The charge depends so weakly on the voltage that a few passes settle the whole discharge.
    charges = np.full(_MAX_DURATION_S, start)
    for _ in range(12):
        voltages = circuit.open_circuit(charges) - resistance_ohm * currents_a
        powers_w = np.maximum(voltages, model.cutoff_v) * currents_a
        charges = start - (np.cumsum(powers_w) - powers_w[0]) / energy_j
    measured = (voltages + random.normal(0, model.noise_v, _MAX_DURATION_S)).round(4)
    count = int(np.argmax(measured <= model.cutoff_v)) + 1
    rows = np.column_stack(
        (np.arange(_MAX_DURATION_S), measured, currents_a, np.full(_MAX_DURATION_S, np.nan))
    )
    return SimulatedDischarge(rows[:count].copy(), charges[:count])


def simulate_fleet(count: int, seed: int) -> Simulation:
    """Simulate `count` batteries, each through one discharge that ends at its cutoff voltage."""
    discharges = (simulate_discharge(seed, index).rows for index in range(count))
    histories = (
        History(f"B{number:02d}", rows, float(rows[-1, 0]))
        for number, rows in enumerate(discharges, start=1)
    )
    return Simulation(histories, model=THESIS_MODEL)
