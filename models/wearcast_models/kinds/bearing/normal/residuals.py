"""Defines the fields of a temperature model's residuals, and the measure of a model's fit.

Models are compared by their scatter, which is the root mean square of their low-pass filtered
residuals on held-out healthy data.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats, float_record, width
from wearcast_models.compiled import kernel
from wearcast_models.settings import HOUR_S

# The paper's time constant for the fault indicator.
SMOOTHING_S = 33 * HOUR_S
# Samples that are further apart than this are separated by a gap.
MAX_STEP_S = 6 * HOUR_S
# The threshold must hold in weather that a fit has not seen. So the baseline is cut into this many
# contiguous folds, and each is predicted from the others.
FOLDS = 6
_MIN_SCATTER_K = 0.1

RESIDUAL = float_record(
    # The excess from the best model that has its inputs, the sample's weight from 0 to 1, and the
    # duration that the sample covers.
    "excess_k",
    "weight",
    "step_s",
    # A one-step residual shows a change this long before the temperature does. It is 0 for a static
    # model.
    "lead_s",
    # That model's scatter, and its change of temperature per kelvin of ambient.
    "scatter_k",
    "ambient_gain",
    # The measured minus the expected temperature at this sample, and its weight. It shows a step or
    # a fast rise at once.
    "instant_excess_k",
    "instant_weight",
    # The excess and scatter of the best model that uses no sensor which a fault could heat too.
    "no_neighbour_excess_k",
    "no_neighbour_scatter_k",
)


def new_residuals(count: int) -> Floats:
    """Return an array of NaN with `count` rows and a column for each field of `RESIDUAL`."""
    residuals = np.empty((count, width(RESIDUAL)))
    residuals.fill(math.nan)
    return residuals


@kernel
def indicator_scatter_k(excess_k: Floats, operating_s: Floats) -> float:
    """Low-pass filter residuals as the fault detector does, and return their root mean square.

    `operating_s` is the time that each residual covers, weighted by its reliability. The result is
    in kelvin, and is at least `_MIN_SCATTER_K`.
    """
    indicator_k = squares = 0.0
    for index in range(excess_k.size):
        gain = operating_s[index] / (SMOOTHING_S + 0.5 * operating_s[index])
        indicator_k += gain * (excess_k[index] - indicator_k)
        squares += operating_s[index] * indicator_k**2
    return max(math.sqrt(squares / operating_s.sum()), _MIN_SCATTER_K)
