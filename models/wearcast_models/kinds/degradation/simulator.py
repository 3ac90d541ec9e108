"""Simulates wearing parts, by rules that differ from the wear curves that the filter assumes.

A part wears at a steady rate plus one that grows with the wear it already has, as a crack does. Its
rate also swings with a slowly changing load. It is read at irregular times, with noise and an
occasional spike.
"""

import math

import numpy as np

from wearcast_models.kind import History, Simulation
from wearcast_models.kinds.degradation.simulated_model import SIMULATED_MODEL
from wearcast_models.randomness import generator, new_stream
from wearcast_models.settings import HOUR_S

THRESHOLD = 5.0
SETTINGS = {"time_unit": "h", "threshold": THRESHOLD}

_STEP_S = 5 * HOUR_S
_USUAL_LIFE_S = 3000 * HOUR_S
_STEPS_PER_READING = 5
_LOAD_STD, _LOAD_MEMORY_S = 0.25, 100 * HOUR_S
_NOISE_STD = 0.03
_SPIKE_PROBABILITY, _SPIKE_STD = 0.01, 1.0
# The history continues to this wear, past the failure at 1, so that noise cannot hide the failure.
_FINAL_WEAR = 1.08


def simulate_fleet(count: int, seed: int) -> Simulation:
    """Return `count` simulated wearing parts, with the settings and model to monitor them."""
    histories = (simulate_unit(index, seed) for index in range(count))
    return Simulation(histories, dict(SETTINGS), SIMULATED_MODEL)


def simulate_unit(index: int, seed: int) -> History:
    """Simulate one part's readings, as rows of (seconds, value), until just after it fails."""
    random = generator(new_stream(seed, "degradation", index))
    start = random.normal(1.0, 0.05)
    base_rate = math.exp(random.normal(0, 0.3)) / _USUAL_LIFE_S
    steady, growing = 0.5 * math.exp(random.normal(0, 0.25)), 4 * math.exp(random.normal(0, 0.3))
    load_correlation = math.exp(-_STEP_S / _LOAD_MEMORY_S)
    load, wear = random.normal(0, _LOAD_STD), [0.0]
    while wear[-1] < _FINAL_WEAR:
        load = load_correlation * load + random.normal(
            0, _LOAD_STD * math.sqrt(1 - load_correlation**2)
        )
        rate = base_rate * math.exp(load) * (steady + growing * wear[-1] ** 2)
        wear.append(wear[-1] + rate * _STEP_S)
    steps = np.arange(len(wear))
    failure_time = float(np.interp(1.0, wear, steps)) * _STEP_S
    is_read = random.random(steps.size) < 1 / _STEPS_PER_READING
    is_read[[0, -1]] = True
    values = start + (THRESHOLD - start) * np.array(wear)[is_read]
    values += random.normal(0, _NOISE_STD, values.size)
    values += (random.random(values.size) < _SPIKE_PROBABILITY) * random.normal(
        0, _SPIKE_STD, values.size
    )
    rows = np.column_stack((steps[is_read] * _STEP_S, values.round(4))).astype(float)
    return History(f"part-{index + 1:03}", rows, failure_time)
