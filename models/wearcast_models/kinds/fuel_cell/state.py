"""Defines what the Kalman filter stores for one fuel cell stack.

The state vector is the ageing α, its rate β per second, and a reversible loss r in the units of α.
Beside it, the filter keeps a numpy record of scalars: clocks, running averages and flags.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.stored_arrays import ArraySpec, CopyOf, Fields

# Indices of α, β and r in the state vector.
AGEING, RATE, REVERSIBLE = range(3)
SIZE = 3

# The fields of `StackTracker.memory`.
SCALARS_FIELDS = Fields(
    "fuel_cell.scalars",
    time=math.nan,  # Of the last row. NaN before the first.
    watched_s=0.0,  # Time since the first applied reading, less long gaps and time out of service.
    since_applied_s=0.0,  # Time since the last applied reading.
    readings=0.0,  # How many readings were applied.
    running_s=0.0,  # Time under load. Idling counts with a small weight.
    recent_load_a=0.0,  # Moving average of the current.
    usual_load_a=0.0,  # Moving average of `recent_load_a`.
    temperature_ratio=0.0,  # Moving average of `physics.relative_temperature`.
    end_ageing=0.0,  # The α that ends life at the usual load and temperature.
    end_refresh_time=0.0,  # When to compute `end_ageing` again.
    initial_ageing=0.0,  # α at the end of the learning period.
    noise_variance=0.0,  # Of the voltage sensor, in V².
    slope=0.0,  # ∂V/∂α at the usual load.
    reversible_variance=0.0,  # Of r, in V².
    sustained_loss=0.0,  # r, averaged over hours.
    outlier_streak=0.0,  # Consecutive outliers on one side, with the sign of that side.
    off_curve_s=0.0,  # A leaky bucket of the time run at loads that the curve does not cover.
    is_off_curve=0.0,
    has_failed=0.0,
    measured_v=0.0,
    expected_v=0.0,
    # The variance in V² that `sustained_loss` would have if it varied both ways as it does towards
    # failure. Forecasts use this, because much of r is recoveries, which never fail a stack.
    downside_variance=CopyOf("reversible_variance", default=0.0),
)
SCALARS = SCALARS_FIELDS.dtype


@dataclass(slots=True)
class StackTracker:
    """Holds a fuel cell stack's Kalman filter of ageing, ageing rate and reversible loss.

    Beside the mean and covariance, `memory` holds clocks, running averages and flags.
    """

    mean: Annotated[Floats, ArraySpec(SIZE)]
    covariance: Annotated[Floats, ArraySpec(SIZE, SIZE)]
    memory: Annotated[Floats, ArraySpec(SCALARS_FIELDS)]

    @property
    def scalars(self) -> Any:
        """Return the filter's clocks, averages and flags, as a numpy record viewing `memory`."""
        return self.memory.view(SCALARS)[0]


def new_tracker() -> StackTracker:
    """Return the filter state of a stack that has had no readings."""
    return StackTracker(np.zeros(SIZE), np.zeros((SIZE, SIZE)), SCALARS_FIELDS.new())


def reset_ageing_variance(tracker: StackTracker) -> None:
    """Widen the variance of the ageing α in place, so that the next readings set it anew.

    The ageing rate and the learned noise are kept.
    """
    tracker.covariance[AGEING, :] = tracker.covariance[:, AGEING] = 0.0
    tracker.covariance[AGEING, AGEING] = 1.0
