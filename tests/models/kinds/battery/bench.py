"""Simulates a cell with diffusion, relaxation and temperature, independently of the package."""

import math

import numpy as np

from tests.support import monitor_with
from wearcast_models.kind import History
from wearcast_models.kinds.battery import Battery

CAPACITY_C = 2 * 3600
CUTOFF_V = 2.8


class Bench:
    """A bench holds one simulated cell, and logs a reading at each step of the applied current."""

    def __init__(self, charge=1.0, step_s=1.0, temperature=math.nan, seed=0):
        self.charge, self.step_s, self.temperature = charge, step_s, temperature
        self.time = self.smoothed_a = 0.0
        self.random = np.random.default_rng(seed)
        self.log, self.charges = [], []

    def apply(self, current_a, duration_s=math.inf):
        """Apply a current until the time is up, or the cell is empty or full.

        Return whether the time was up.
        """
        end = self.time + duration_s - 1e-6
        temperature_factor = (
            1 if math.isnan(self.temperature) else math.exp(0.03 * (25 - self.temperature))
        )
        while self.time < end:
            self.time += self.step_s
            self.charge -= current_a * self.step_s / CAPACITY_C
            self.smoothed_a += (current_a - self.smoothed_a) * (1 - math.exp(-self.step_s / 30))
            surface = self.charge - 0.005 * temperature_factor * self.smoothed_a
            voltage = 3.45 + 0.5 * surface + 0.25 * surface**2 - 0.9 * math.exp(-25 * surface)
            voltage -= temperature_factor * (0.04 * current_a + 0.02 * self.smoothed_a)
            voltage += self.random.normal(0, 0.002)
            self.log.append((self.time, voltage, current_a, self.temperature))
            self.charges.append(self.charge)
            if (current_a > 0 and voltage <= CUTOFF_V) or (current_a < 0 and self.charge >= 1):
                return False
        return True

    def drain(self, *segments):
        """Repeat (duration, current) segments down to the cutoff."""
        while all(self.apply(amperes, span) or amperes < 0 for span, amperes in segments):
            pass
        return self

    @property
    def rows(self):
        return np.array(self.log)


PULSES = ((40, 4.0), (10, -1.5), (50, 1.0), (20, 0.0))


def fit(*logs, **settings):
    """Fit a battery model to arrays of logged rows."""
    histories = [History(str(number), rows) for number, rows in enumerate(logs)]
    return Battery.fit(histories, monitor_with("battery", **settings).settings)


def forecast_at(forecasts, time):
    """Return the last forecast made at or before `time`."""
    return [forecast for forecast in forecasts if forecast["time"] <= time][-1]
