"""Simulates a turbine's weather, its controller and a bearing with thermal inertia.

The simulation is seeded. It shares no equation with the models of healthy temperature or of fault
growth, so it can test them.
"""

import math
from collections.abc import Callable

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import kernel
from wearcast_models.kind import History
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    COLUMNS,
    PITCH,
    POWER,
    RPM,
    TEMPERATURE,
    TIME,
)
from wearcast_models.randomness import generator, new_stream
from wearcast_models.settings import DAY_S, HOUR_S, YEAR_S

START_TIME = 1735689600.0  # 2025-01-01T00:00Z
STEP_S = 600.0

# Each shape rises from 0 at the onset (age 0) to 1 at the end of the fault's nominal life (age 1).
FAULT_SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "linear": lambda age: age,
    "exponential": lambda age: np.expm1(3.5 * age) / math.expm1(3.5),
    "plateau": lambda age: (
        0.4 * np.tanh(age / 0.15) + 0.6 * (np.maximum(age - 0.6, 0) / 0.4) ** 1.5
    ),
}


def simulate_turbine(index: int, seed: int) -> History:
    """Simulate the history of one turbine, which depends only on its index and the seed.

    Every third turbine stays healthy. The others fail at an excess between 10 and 14 K.
    """
    random = generator(new_stream(seed, "bearing", index))
    asset = f"turbine-{index + 1:03}"
    if index % 3 == 1:
        return History(asset, simulate_scada(240, random))
    onset_s, life_s = random.uniform(100, 140) * DAY_S, random.uniform(45, 150) * DAY_S
    shape = list(FAULT_SHAPES.values())[random.integers(len(FAULT_SHAPES))]
    elapsed_s = np.arange(0, onset_s + 1.2 * life_s, STEP_S)
    excess_k = 12 * shape(np.maximum(elapsed_s - onset_s, 0) / life_s)
    count = int(np.searchsorted(excess_k, random.uniform(10, 14))) + 1
    rows = simulate_scada(count * STEP_S / DAY_S, random)
    rows[:, TEMPERATURE] = (rows[:, TEMPERATURE] + excess_k[:count]).round(2)
    return History(asset, rows, float(rows[-1, TIME]))


def simulate_scada(days: float, random: np.random.Generator) -> Rows:
    """Simulate a healthy turbine's ten-minute readings, with a few missing values and spikes."""
    count = round(days * DAY_S / STEP_S)
    elapsed_s = np.arange(count) * STEP_S

    def red_noise(time_constant_s: float) -> Floats:
        """Draw a first-order autoregressive series whose variance settles at 1."""
        gain = STEP_S / time_constant_s
        return _low_pass(random.normal(0, math.sqrt(2 / gain - 1), count), gain, 0.0)

    season = -np.cos(2 * np.pi * (elapsed_s / YEAR_S - 0.05))
    ambient = 10 + 8 * season - 3 * np.cos(2 * np.pi * elapsed_s / DAY_S) + 3 * red_noise(4 * DAY_S)
    wind_m_s = 6.2 * np.hypot(red_noise(1.5 * DAY_S), red_noise(1.5 * DAY_S)) + 0.6 * red_noise(
        HOUR_S
    )
    is_running = (wind_m_s > 3) & (red_noise(2 * DAY_S) < 2.1)
    load = np.where(is_running, np.clip((wind_m_s**3 - 27) / (12**3 - 27), 0, 1), 0)
    rpm = np.where(is_running, np.clip(1.55 * wind_m_s, 8, 16), np.clip(0.2 * wind_m_s, 0, 1))
    heating_k = random.uniform(14, 22) * (rpm / 16) ** 1.3 + random.uniform(3, 7) * load
    # No input explains this heat, which stands for such things as the state of the grease.
    unexplained_k = 0.7 * red_noise(10 * DAY_S)
    steady_state = 12 + random.uniform(0.5, 0.9) * ambient + heating_k + unexplained_k
    temperature = _low_pass(
        steady_state, STEP_S / (random.uniform(4, 12) * HOUR_S), steady_state[0]
    )

    rows = np.full((count, COLUMNS), np.nan)
    rows[:, TIME] = START_TIME + elapsed_s
    rows[:, TEMPERATURE] = temperature + random.normal(0, 0.05, count)
    rows[:, AMBIENT] = ambient + random.normal(0, 0.1, count)
    rows[:, RPM] = np.abs(rpm + random.normal(0, 0.05, count))
    rows[:, POWER] = 2000 * load
    rows[:, PITCH] = np.where(is_running, np.clip(2.2 * (wind_m_s - 12), 0, 25), 88)
    rows[random.random(count) < 2e-4, TEMPERATURE] += 40
    rows[random.random(count) < 2e-3, TEMPERATURE] = np.nan
    return rows.round(2)


@kernel
def _low_pass(values: Floats, gain: float, start: float) -> Floats:
    filtered = np.empty(values.size)
    for index in range(values.size):
        start += gain * (values[index] - start)
        filtered[index] = start
    return filtered
