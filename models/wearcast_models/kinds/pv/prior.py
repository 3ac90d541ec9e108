"""Draws the curves of power loss against age with which a PV module's filter starts.

The prior comes from a model fitted to past modules, if there is one. Otherwise it uses typical
laboratory or field values, with the size of the loss guided by the module's own readings so far.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.pv import corrosion
from wearcast_models.kinds.pv.binning import AGE, COUNT, LOSS
from wearcast_models.kinds.pv.corrosion import LOG_HAZARD, LOG_SHAPE, OFFSET
from wearcast_models.kinds.pv.performance import FIELD, GIVEN_LOSS
from wearcast_models.kinds.pv.settings import SETTLING_STD, PvModel
from wearcast_models.settings import YEAR_S

# Corrosion under test speeds up and other losses level off. 90% of shapes lie from 0.6 to 3.7.
LAB_SHAPE, LAB_LOG_SHAPE_STD = 1.5, 0.55
_LAB_LOG_HAZARD_STD = 1.5
# In the field, loss is near linear, at 0.15% to 3% a year for 90% of systems.
_FIELD_LOG_SHAPE_STD = 0.3
_FIELD_YEARLY_HAZARD, _FIELD_LOG_HAZARD_STD = 0.007, 0.9
_REFERENCE_STD, _SEASON_STD = 0.025, 0.015
_ALREADY_WORN_ODDS = 0.1


class FirstReading(NamedTuple):
    """Describes a PV module's readings at its first time: their age, mean power loss and count.

    `source` says what was measured: `GIVEN_LOSS`, `FLASH_TEST` or `FIELD`, from `performance`.
    """

    source: int
    age: float
    loss: float
    replicates: int


def draw_members(
    start: FirstReading,
    bins: Floats,
    noise: float,
    model: PvModel | None,
    normals: Floats,
) -> tuple[Floats, float]:
    """Turn standard normals of shape (variables, members) into prior samples of PV loss curves.

    `start` describes the module's first readings, and `bins` holds its losses averaged by age.
    `noise` is the standard deviation of one reading. Return the samples, at the age of the first
    bin, and the log evidence of a loss that was given at age zero, or 0 if none was.
    """
    is_field = start.source == FIELD
    members = normals.copy()
    offset, offset_std, log_evidence = _offset(start, noise, model)
    if model:
        shape, shape_std = model.median_shape, model.log_shape_std
    else:
        shape, shape_std = (1, _FIELD_LOG_SHAPE_STD) if is_field else (LAB_SHAPE, LAB_LOG_SHAPE_STD)
    members[LOG_SHAPE] = math.log(shape) + shape_std * members[LOG_SHAPE]
    shapes = np.exp(members[LOG_SHAPE])
    last_age = bins[-1, AGE]
    # A loss measured against the first reading leaves out what was lost before it.
    unseen_age = 0.0 if start.source == GIVEN_LOSS else start.age
    hazards = -np.log(np.maximum(1 - bins[:, LOSS], 0.01))
    if model:
        log_life = math.log(model.median_life) + model.log_life_std * members[LOG_HAZARD]
        log_reference = math.log(-math.log1p(-model.reference_loss))
        log_hazards = log_reference + shapes * (math.log(last_age) - log_life)
    elif is_field:
        rise = max(_FIELD_YEARLY_HAZARD * last_age / YEAR_S, hazards[-1] - 2 * _REFERENCE_STD)
        log_hazards = math.log(rise) + _FIELD_LOG_HAZARD_STD * members[LOG_HAZARD]
    else:
        # The prior on life is flat on a log scale. Members are concentrated around the observed
        # rise, or below the smallest rise that could have shown through the noise.
        error = noise / math.sqrt(bins[-1, COUNT])
        rise = max(hazards[-1] - min(offset, hazards.min() + 2 * error), 0.3 * error)
        log_hazards = math.log(rise) + _LAB_LOG_HAZARD_STD * members[LOG_HAZARD]
        log_hazards -= np.log1p(-((unseen_age / last_age) ** shapes))
    unseen = np.exp(np.minimum(log_hazards, 1)) * (unseen_age / last_age) ** shapes
    members[LOG_HAZARD] = log_hazards + shapes * math.log(bins[0, AGE] / last_age)
    members[OFFSET] = offset + offset_std * members[OFFSET] - unseen
    if is_field:
        members[corrosion.REFERENCE_ERROR] *= _REFERENCE_STD
        members[corrosion.COSINE :] *= _SEASON_STD
    return members, log_evidence


def _offset(start: FirstReading, noise: float, model: PvModel | None) -> tuple[float, float, float]:
    """Return the offset's prior mean and standard deviation, and the first reading's evidence."""
    if start.source == FIELD:
        return 0.0, 0.0, 0.0
    error = noise / math.sqrt(max(start.replicates, 1))
    settling, std = (model.settling, model.settling_std) if model else (0.0, SETTLING_STD)
    if start.source != GIVEN_LOSS:
        return settling, math.hypot(std, error), 0.0
    if start.age > 0:
        return settling, std, 0.0
    as_new = math.exp(-0.5 * (start.loss / error) ** 2) / error
    log_evidence = math.log(as_new + _ALREADY_WORN_ODDS)
    if as_new > _ALREADY_WORN_ODDS:
        return settling, std, log_evidence
    return -math.log(max(1 - start.loss, 0.01)), math.hypot(SETTLING_STD, error), log_evidence


def whitened_normals(size: int, count: int, random: np.random.Generator) -> Floats:
    """Draw normals of shape (size, count) with exactly zero mean and unit covariance.

    A small plain sample would have those moments only by luck.
    """
    normals = random.standard_normal((size, count))
    normals -= normals.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(np.linalg.solve(np.linalg.cholesky(np.cov(normals)), normals))
