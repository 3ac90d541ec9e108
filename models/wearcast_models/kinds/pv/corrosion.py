"""Models a PV module's power loss as an ensemble of corrosion curves.

The loss is d = 1 − exp(−c − H), with the cumulative hazard H = b·tᵃ (Ouladsine et al., eq. 2). A
member of the ensemble holds the log of the shape a, and log H at the present age, which is
a·log(age / characteristic life). Both take a random walk in log age, so no time scale is built in.
A change of shape bends the curve from the present on, without moving the loss already seen.

The offset c takes what is not corrosion: the gain or loss of the first exposure to light, and any
sudden damage. In the field, a member also holds a yearly wave, and the error in the output that is
taken to mean no loss. Those two show in the readings but are not loss.
"""

import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, vector_kernel
from wearcast_models.filters.particle import evolve
from wearcast_models.filters.weights import fast_exp
from wearcast_models.randomness import Stream

# Rows of an ensemble, which has shape (variables, members). Laboratory modules use the first three.
LOG_HAZARD, LOG_SHAPE, OFFSET, REFERENCE_ERROR, COSINE, SINE = range(6)
LAB_VARIABLES, FIELD_VARIABLES = 3, 6

# Standard deviations of the random walks of log H and log a, while the age grows by a factor of e.
HAZARD_WALK_STD = 0.1
SHAPE_WALK_STD = 0.3

MIN_LOG_SHAPE, MAX_LOG_SHAPE = math.log(0.2), math.log(8.0)
_MIN_LOG_HAZARD, _MAX_LOG_HAZARD = -60.0, 2.0


@vector_kernel
def advance(members: Floats, log_age_step: float, walk_scale: float, stream: Stream) -> None:
    """Age each sampled curve of PV power loss in place by a step in log age, with random walks.

    `members` has shape (variables, members). `walk_scale` multiplies the standard deviations of the
    walks of each curve's log cumulative hazard and log shape.
    """
    if not log_age_step > 0:
        return
    evolve(members[LOG_SHAPE], walk_scale * SHAPE_WALK_STD * math.sqrt(log_age_step), stream)
    evolve(members[LOG_HAZARD], walk_scale * HAZARD_WALK_STD * math.sqrt(log_age_step), stream)
    for index in range(members.shape[1]):
        log_shape = min(max(members[LOG_SHAPE, index], MIN_LOG_SHAPE), MAX_LOG_SHAPE)
        log_hazard = members[LOG_HAZARD, index] + fast_exp(log_shape) * log_age_step
        members[LOG_SHAPE, index] = log_shape
        members[LOG_HAZARD, index] = min(max(log_hazard, _MIN_LOG_HAZARD), _MAX_LOG_HAZARD)


@vector_kernel
def observe(members: Floats, expected: Floats, season: Any) -> None:
    """Fill `expected` with the reading of power loss that each ensemble member predicts.

    `season` is the cosine and sine of the time of year. Only ensembles for outdoor data use it.
    """
    for index in range(expected.size):
        hazard = fast_exp(min(members[LOG_HAZARD, index], _MAX_LOG_HAZARD))
        expected[index] = members[OFFSET, index] + hazard
    if members.shape[0] == FIELD_VARIABLES:
        for index in range(expected.size):
            wave = members[COSINE, index] * season[0] + members[SINE, index] * season[1]
            expected[index] += members[REFERENCE_ERROR, index] + wave
    for index in range(expected.size):
        expected[index] = 1 - fast_exp(-max(expected[index], -1.0))


@helper
def cumulative_hazard(loss: float) -> float:
    """Return −log(1 − loss), capped so that a reading of total loss stays finite."""
    return -math.log(max(1 - loss, 0.01))


@vector_kernel
def loss_moments(members: Floats, log_weights: Floats) -> tuple[float, float]:
    """Return the ensemble's mean and standard deviation of a PV module's permanent power loss.

    The seasonal swing and the error in the module's reference power are left out.
    """
    losses = np.empty(log_weights.size)
    observe(members[:LAB_VARIABLES], losses, (0.0, 0.0))
    mean = squares = 0.0
    for index in range(losses.size):
        weight = fast_exp(log_weights[index])
        mean += weight * losses[index]
        squares += weight * losses[index] ** 2
    return mean, math.sqrt(max(squares - mean**2, 0.0))
