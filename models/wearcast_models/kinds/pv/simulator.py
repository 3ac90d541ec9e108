"""Simulates PV modules in damp-heat tests, in the field, and as in Ouladsine et al."""

import math

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import History, Simulation
from wearcast_models.randomness import generator, new_stream
from wearcast_models.settings import DAY_S, HOUR_S, YEAR_S

THRESHOLD = 0.2
PAPER_THRESHOLD = 0.7

_PAPER_SHAPE, _PAPER_RATE = 3.0, 8.09e-12
_TEST_EVERY_H = 100.0


def simulate_fleet(count: int, seed: int) -> Simulation:
    """Simulate flash tests of `count` modules under damp heat, each until just after it fails."""
    histories = (_damp_heat_module(seed, index) for index in range(count))
    return Simulation(histories, {"time_unit": "h", "threshold": THRESHOLD})


def paper_module(seed: int, noise: float) -> History:
    """Simulate the PV module of Ouladsine et al.: ten readings of power loss, 250 h apart.

    The readings' error has the standard deviation `noise`, with the paper's 0.01 added in
    quadrature.
    """
    random = generator(new_stream(seed, "paper module"))
    hours = 250.0 * np.arange(1, 11)
    losses = -np.expm1(-_PAPER_RATE * hours**_PAPER_SHAPE)
    losses += random.normal(0, math.hypot(noise, 0.01), hours.size)
    life_h = (-math.log1p(-PAPER_THRESHOLD) / _PAPER_RATE) ** (1 / _PAPER_SHAPE)
    return History(f"paper-{seed}", _rows(hours * HOUR_S, {0: losses}), life_h * HOUR_S)


def field_system(seed: int, yearly_loss: float, years: float, shape: float = 1.0) -> History:
    """Simulate the telemetry of a PV system in the field, with five readings a day.

    The loss grows as age to the power `shape`, and `yearly_loss` is its mean rate over the whole
    life. Seasons, cloud, soiling that rain washes off, and days of snow are added.
    """
    random = generator(new_stream(seed, "field system"))
    days = np.arange(int(years * 365.25))
    summer = np.cos(2 * np.pi * (days / 365.25 + random.random()))
    rains = random.random(days.size) < 1 / random.uniform(10, 50)
    dry_days = days - np.maximum.accumulate(np.where(rains, days, 0))
    lasting = THRESHOLD * (yearly_loss / THRESHOLD * days / 365.25) ** shape
    kept = (1 - lasting) * (1 + random.normal(0, 0.015) * summer)
    kept *= 1 - random.uniform(1e-4, 6e-4) * dry_days + random.normal(0, 0.006, days.size)
    kept[(summer < -0.8) & (random.random(days.size) < 0.1)] *= 0.05
    hours = np.array([8.0, 10.0, 12.0, 14.0, 16.0])
    sun = (850 + 150 * summer) * np.minimum(random.uniform(0.2, 1.5, days.size), 1)
    irradiance = np.outer(sun, np.sin(np.pi * (hours - 6) / 12))
    temperature = (12 + 12 * summer)[:, None] + 0.03 * irradiance
    power = 3 * irradiance * (1 + random.uniform(-0.0045, -0.0035) * (temperature - 25))
    power *= kept[:, None] * random.normal(1, 0.01, power.shape)
    times = (days[:, None] * DAY_S + hours * HOUR_S).ravel()
    rows = _rows(times, {2: power.ravel(), 3: irradiance.ravel(), 4: temperature.ravel()})
    life_s = THRESHOLD / yearly_loss * YEAR_S if yearly_loss else math.inf
    return History(f"field-{seed}", rows, life_s if life_s <= times[-1] else None)


def _damp_heat_module(seed: int, index: int) -> History:
    """Simulate settling, slow browning and delayed corrosion. This is not the filter's curve."""
    random = generator(new_stream(seed, "pv module", index))
    life_h = 3000 * random.lognormal(0, 0.3)
    hours = np.arange(0, 3 * life_h, 5.0)
    settling = random.normal(0, 0.012) * -np.expm1(-hours / 40)
    browning = random.uniform(0, 0.1) * (hours / life_h) ** random.uniform(0.6, 1.1)
    onset = random.uniform(0, 0.4)
    corroded = np.maximum(hours / life_h - onset, 0) / (1 - onset)
    losses = settling - np.expm1(-browning - 0.17 * corroded ** random.uniform(1, 2.5))
    failure_h = float(hours[np.argmax(losses >= THRESHOLD)])
    tests_h = np.arange(0, failure_h + 2 * _TEST_EVERY_H, _TEST_EVERY_H)
    pmax = random.normal(400, 4) * (1 - np.interp(tests_h, hours, losses))
    pmax *= random.normal(1, random.uniform(0.002, 0.006), tests_h.size)
    rows = _rows(tests_h * HOUR_S, {1: pmax.round(2)})
    return History(f"module-{index + 1:03}", rows, failure_h * HOUR_S)


def _rows(times: Floats, columns: dict[int, Floats]) -> Floats:
    """Build reading rows from columns keyed by their index in `Pv.inputs`. The rest are NaN."""
    rows = np.full((times.size, 6), np.nan)
    rows[:, 0] = times
    for input_index, values in columns.items():
        rows[:, input_index + 1] = values
    return rows
