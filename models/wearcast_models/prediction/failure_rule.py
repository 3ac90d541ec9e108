"""Implements the time-of-failure rule as printed in Acuña (2016), for comparison only.

The default rule is first passage. This one gives forecasts that are too early and too narrow.
"""

import numpy as np

from wearcast_models.arrays import Floats


def acuna_failure_cdf(step_ends: Floats, failing_shares: Floats) -> Floats:
    """Return the probability of having failed by each step's end, by eq. 3.6 of Acuña (2016).

    `failing_shares` holds the fraction of all simulated trajectories that lie in the failure region
    after each step. The rule takes that as the hazard rate of the survivors, and so counts the
    failed ones again at every step. That makes the answer depend on the step, so each tick counts
    as one step, as in the thesis.
    """
    survival = (1 - np.clip(failing_shares, 0, 1)) ** np.diff(step_ends, prepend=0)
    failed: Floats = 1 - np.cumprod(survival)
    return failed
