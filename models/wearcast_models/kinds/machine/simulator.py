"""Simulates wearing pumps, by rules independent of those that the `machine` model assumes.

Each pump follows a varying demand through the seasons, and has its own sensor offsets. Its bearing
and its impeller both wear, faster at high speed. The first to give out ends its life, at a level of
damage that differs from pump to pump. Some values are missing, and a few are outliers.
"""

import functools
from pathlib import Path

import numpy as np

from wearcast_models.kind import History, Simulation
from wearcast_models.kinds.machine.settings import MachineModel
from wearcast_models.randomness import generator, new_stream
from wearcast_models.settings import HOUR_S

# This model was fitted on 80 other pumps. `python -m benchmarks.accuracy.machine --refit` rewrites
# it.
MODEL_FILE = Path(__file__).with_name("simulated_model.json")

# Each sensor has its noise, then what a worn-out bearing and a worn-out impeller add to it.
_SENSORS = {
    "flow_m3h": (1.5, 0.0, -9.0),
    "head_m": (0.5, 0.0, -3.5),
    "motor_kw": (0.3, 0.9, 0.8),
    "vibration_mms": (0.25, 2.2, 0.9),
    "bearing_c": (1.0, 8.0, 0.0),
    "winding_c": (1.2, 2.0, 2.0),
    "seal_bar": (0.1, 0.0, 0.0),
}
SETTINGS = {"time_unit": "h", "sensors": ["speed_rpm", "ambient_c", *_SENSORS]}

_STEP_H, _MAX_LIFE_H, _MEDIAN_LIFE_H = 12.0, 12_000, 3000
_LOST_SHARE, _OUTLIER_SHARE = 0.02, 0.001


def simulate_fleet(count: int, seed: int) -> Simulation:
    """Return `count` simulated pumps, with the settings and model to monitor them."""
    histories = (simulate_pump(index, seed) for index in range(count))
    return Simulation(histories, dict(SETTINGS), _stored_model())


@functools.cache
def _stored_model() -> MachineModel:
    return MachineModel.model_validate_json(MODEL_FILE.read_bytes())


def simulate_pump(index: int, seed: int) -> History:
    """Simulate one pump's readings, every 12 hours until it fails.

    The columns are the time in seconds and then `SETTINGS["sensors"]`.
    """
    random = generator(new_stream(seed, "machine", index))
    hours = np.arange(0, _MAX_LIFE_H, _STEP_H)
    speed = np.clip(random.uniform(0.75, 0.9) + random.normal(0, 0.1, hours.size), 0.5, 1.1)
    ambient_c = 12 + 9 * np.sin(2 * np.pi * (hours / 8766 + random.random()))
    ambient_c += random.normal(0, 4, hours.size)
    wear_rates = random.lognormal(0, 0.3, (2, 1)) * random.gamma(2, 0.5, (2, hours.size))
    used = np.cumsum(wear_rates * (speed / 0.83) ** 2, axis=1) * _STEP_H / _MEDIAN_LIFE_H
    steepness = random.uniform(3, 6, (2, 1))
    damage = np.expm1(steepness * np.minimum(used, 2)) / np.expm1(steepness)
    has_failed = (damage > random.lognormal(0, 0.12, (2, 1))).any(axis=0)
    last = int(has_failed.argmax()) if has_failed.any() else hours.size - 1
    power_kw = 3 + 42 * speed**3
    healthy = np.array(
        [
            220 * speed,
            60 * speed**2,
            power_kw,
            0.8 + 1.5 * speed**2,
            ambient_c + 15 + 25 * speed,
            ambient_c + 20 + 0.9 * power_kw,
            1 + 3 * speed**2,
        ]
    )
    noise, *effects = np.array(list(_SENSORS.values())).T[:, :, None]
    values = healthy + effects[0] * damage[0] + effects[1] * damage[1]
    values += noise * (random.normal(size=values.shape) + random.normal(size=noise.shape))
    values += (random.random(values.shape) < _OUTLIER_SHARE) * 30 * noise
    values[random.random(values.shape) < _LOST_SHARE] = np.nan
    rows = np.column_stack(
        (hours * HOUR_S, np.vstack((1480 * speed, ambient_c, values)).T.round(2))
    )
    return History(f"pump-{index + 1:03}", rows[: last + 1].copy(), float(rows[last, 0]))
