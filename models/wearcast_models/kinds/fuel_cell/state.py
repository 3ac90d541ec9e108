"""Defines what the Kalman filter stores for one fuel cell stack.

The state vector is the ageing α, its rate β per second, and a reversible loss r in the units of α.
Beside it, the filter keeps a record of scalars: clocks, running averages and flags.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, float_record

# Indices of α, β and r in the state vector.
AGEING, RATE, REVERSIBLE = range(3)
SIZE = 3

# The fields of `StackTracker.memory`. Their order is part of the stored format.
SCALARS = float_record(
    "time",  # Of the last row. NaN before the first.
    "watched_s",  # Time since the first applied reading, less long gaps and time out of service.
    "since_applied_s",  # Time since the last applied reading.
    "readings",  # How many readings were applied.
    "running_s",  # Time under load. Idling counts with a small weight.
    "recent_load_a",  # Moving average of the current.
    "usual_load_a",  # Moving average of `recent_load_a`.
    "temperature_ratio",  # Moving average of `physics.relative_temperature`.
    "end_ageing",  # The α that ends life at the usual load and temperature.
    "end_refresh_time",  # When to compute `end_ageing` again.
    "initial_ageing",  # α at the end of the learning period.
    "noise_variance",  # Of the voltage sensor, in V².
    "slope",  # ∂V/∂α at the usual load.
    "reversible_variance",  # Of r, in V².
    "sustained_loss",  # r, averaged over hours.
    "outlier_streak",  # Consecutive outliers on one side, with the sign of that side.
    "off_curve_s",  # A leaky bucket of the time run at loads that the curve does not cover.
    "is_off_curve",
    "has_failed",
    "measured_v",
    "expected_v",
    # The variance in V² that `sustained_loss` would have if it varied both ways as it does towards
    # failure. Forecasts use this, because much of r is recoveries, which never fail a stack.
    "downside_variance",
)


@dataclass(slots=True)
class StackTracker:
    """Holds one stack's Kalman filter: the mean and covariance of (α, β, r), and its scalars.

    `memory` is a flat array with the fields of `SCALARS`.
    """

    mean: Floats
    covariance: Floats
    memory: Floats

    def __post_init__(self) -> None:
        if self.memory.nbytes < SCALARS.itemsize:
            # The first release stored no `downside_variance`.
            self.memory = np.append(self.memory, 0.0)
            self.scalars["downside_variance"] = self.scalars["reversible_variance"]

    @property
    def scalars(self) -> Any:
        """Gives a writable view of `memory` as a record with the fields of `SCALARS`."""
        return self.memory.view(SCALARS)[0]


def new_tracker() -> StackTracker:
    """Return the filter state of a stack that has had no readings."""
    tracker = StackTracker(np.zeros(SIZE), np.zeros((SIZE, SIZE)), np.zeros(1, SCALARS).view(float))
    tracker.scalars["time"] = math.nan
    return tracker


def release_ageing(tracker: StackTracker) -> None:
    """Widen the variance of the ageing α in place, so that the next readings set it anew.

    The ageing rate and the learned noise are kept.
    """
    tracker.covariance[AGEING, :] = tracker.covariance[:, AGEING] = 0.0
    tracker.covariance[AGEING, AGEING] = 1.0
