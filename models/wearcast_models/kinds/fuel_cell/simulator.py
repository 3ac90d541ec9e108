"""Simulates ageing fuel cell stacks, with the filter's voltage equation but not its noise model.

Ageing follows a power of time, at a pace that changes from one campaign (the run between two stops)
to the next. A reversible loss builds up between stops and vanishes at each. A daily weather cycle,
sensor noise that grows with age, and glitches are added.
"""

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import History, Simulation
from wearcast_models.kinds.fuel_cell import physics
from wearcast_models.kinds.fuel_cell.settings import Curve, FuelCellModel
from wearcast_models.randomness import generator, new_stream
from wearcast_models.settings import HOUR_S

# The paper's stack: 8 cells of 220 cm², at about 0.45 A/cm² and 0.7 V a cell.
MODEL = FuelCellModel(
    cells=8,
    curve=Curve(
        open_circuit_v=0.98,
        tafel_slope_v=0.028,
        exchange_current_a=0.15,
        resistance_ohm=8e-4,
        transport_slope_v=0.05,
        limiting_current_a=330.0,
        lowest_current_a=0.0,
        highest_current_a=195.0,
    ),
)
AUTOMOTIVE_MAX_AGEING = 0.5

_CURVE = physics.stack_curve(MODEL.curve, MODEL.cells)
_LOAD_A = 100.0
_END_VOLTAGE = 5.25
_STEP_H = 0.5
_MEDIAN_LIFE_H = 900.0


def simulate_fleet(count: int, seed: int) -> Simulation:
    """Simulate `count` stationary stacks to failure, with the settings and model to watch them."""
    histories = (stationary_stack(seed, index) for index in range(count))
    return Simulation(histories, {"time_unit": "h", "end_voltage": _END_VOLTAGE}, MODEL)


def automotive_stack(seed: int) -> History:
    """Simulate one stack under the automotive load profile of Bressel et al.

    The test lasts 175 h at 1 Hz, with 10 s at 0.9 V and 50 s at 0.7 V a cell in turn. Every 35 h
    the currents are set anew to give those voltages, and the pace of ageing changes.
    """
    random = generator(new_stream(seed, "automotive stack"))
    seconds = np.arange(175 * HOUR_S)
    hours, campaign = seconds / HOUR_S, (seconds // (35 * HOUR_S)).astype(int)
    pace = random.lognormal(0, 0.15, 5)[campaign]
    ageing = np.cumsum(pace) * AUTOMOTIVE_MAX_AGEING / (124 * HOUR_S)
    loads_a = np.linspace(0, MODEL.curve.highest_current_a, 2000)
    current_a = np.empty(seconds.size)
    for number in range(5):
        during = campaign == number
        cell_v = physics.voltages(_CURVE, np.full(2000, ageing[during][0]), loads_a) / MODEL.cells
        targets_v = np.where(seconds[during] % 60 < 10, 0.9, 0.7)
        current_a[during] = np.interp(-targets_v, -cell_v, loads_a)
    reversible = 0.02 * (0.5 - np.exp(-(hours % 35) / 20))
    volts = physics.voltages(_CURVE, ageing + reversible, current_a)
    volts += random.normal(0, 0.01, seconds.size)
    rows = np.column_stack((seconds, volts.round(4), current_a.round(2), np.full(volts.size, 80.0)))
    failure_s = float(np.interp(AUTOMOTIVE_MAX_AGEING, ageing, seconds))
    return History(f"automotive-{seed}", rows, failure_s)


def stationary_stack(seed: int, index: int, roughness: float = 1.0) -> History:
    """Simulate one stack at a steady or daily load until it fails, with a reading every 30 min.

    `roughness` multiplies the size of the voltage loss that each stop recovers, and the time over
    which that loss builds up again.
    """
    random = generator(new_stream(seed, "fuel cell", index))
    life_h = _MEDIAN_LIFE_H * random.lognormal(0, 0.35)
    hours = np.arange(0, 4 * life_h, _STEP_H)
    stops_h = np.cumsum([0, *random.uniform(100, 220, int(hours[-1] / 100) + 1)])
    campaign = np.searchsorted(stops_h, hours, side="right") - 1
    steady = np.diff((hours / life_h) ** random.lognormal(0, 0.2), prepend=0)
    end = physics.ageing_at(_CURVE, _END_VOLTAGE, _LOAD_A, 1.0)
    ageing = end * np.cumsum(steady * random.lognormal(0, 0.25, stops_h.size)[campaign])
    depths = roughness * random.uniform(0.02, 0.06) * random.lognormal(0, 0.4, stops_h.size)
    build_h = roughness * random.uniform(15, 60)
    level = ageing - depths[campaign] * np.exp((stops_h[campaign] - hours) / build_h)
    level += random.uniform(0.002, 0.008) * np.sin(2 * np.pi * (hours / 24 + random.random()))
    failure = _first_sustained_crossing(level, end)
    hours, level = hours[: failure + 1], level[: failure + 1]
    # A third run at a steady load; the others follow the day's demand.
    load_amplitude = random.choice([0.0, 0.15, 0.3])
    daily_cycle: Floats = np.sin(2 * np.pi * hours / 24)
    current_a = _LOAD_A * (1 + float(load_amplitude) * daily_cycle)
    current_a += random.normal(0, 0.2, hours.size)
    noise_v = random.uniform(0.002, 0.008) * (1 + hours / life_h)
    volts = physics.voltages(_CURVE, level, current_a) + noise_v * random.standard_t(5, hours.size)
    temperature_c = random.normal(70, 0.2, hours.size)
    columns = (hours * HOUR_S, volts.round(4), current_a.round(2), temperature_c.round(1))
    return History(f"stack-{index + 1:03}", np.column_stack(columns), float(hours[-1] * HOUR_S))


def _first_sustained_crossing(level: Floats, end: float) -> int:
    """Return the index at which the centred 24 h mean first reaches `end`, or else the last."""
    window = int(24 / _STEP_H) + 1
    reached = np.convolve(level, np.full(window, 1 / window), "valid") >= end
    return int(np.argmax(reached)) + window // 2 if reached.any() else level.size - 1
