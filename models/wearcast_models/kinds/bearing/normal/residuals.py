"""What every normal model says of a sample, and how the models' scatter is compared."""

import math

import numpy as np

from wearcast_models.arrays import Floats, float_record, width
from wearcast_models.compiled import kernel
from wearcast_models.settings import HOUR_S

# The paper's time constant for the fault indicator.
SMOOTHING_S = 33 * HOUR_S
MAX_STEP_S = 6 * HOUR_S
# The threshold must hold in weather that a fit has not seen, so each of this many stretches of
# the baseline is predicted from the others.
FOLDS = 6
_MIN_SCATTER_K = 0.1

RESIDUAL = float_record(
    # By the first model that has its inputs, and how much the sample counts, from 0 to 1.
    "excess_k",
    "weight",
    "step_s",
    # A one-step residual shows a change this long before the temperature has made it.
    "lead_s",
    # That model's scatter, and its kelvin per kelvin of ambient.
    "scatter_k",
    "ambient_gain",
    # Measured less expected at this very sample, which shows a step or a fast rise at once.
    "instant_excess_k",
    "instant_weight",
    # The excess by the best model that heeds no sensor which a fault could heat as well.
    "no_neighbour_excess_k",
    "no_neighbour_scatter_k",
)


def new_residuals(count: int) -> Floats:
    residuals = np.empty((count, width(RESIDUAL)))
    residuals.fill(math.nan)
    return residuals


@kernel
def indicator_scatter_k(excess_k: Floats, operating_s: Floats) -> float:
    """The root mean square of the indicator that these residuals would give."""
    indicator_k = squares = 0.0
    for index in range(excess_k.size):
        gain = operating_s[index] / (SMOOTHING_S + 0.5 * operating_s[index])
        indicator_k += gain * (excess_k[index] - indicator_k)
        squares += operating_s[index] * indicator_k**2
    return max(math.sqrt(squares / operating_s.sum()), _MIN_SCATTER_K)
