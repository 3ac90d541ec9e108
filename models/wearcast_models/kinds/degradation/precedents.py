"""Corrects a forecast by how it turned out for like units, and widens it where there were none.

One prior for a whole fleet pulls every unit towards the fleet's middle, though the fleet may be
several groups on different duties. So `fit` keeps precedents: what each past unit's record looked
like at some ages, and how far off the forecast then was. A Gaussian process over these gives the
error to expect of a new unit. Groups need no number and no borders: like units are those near it.
"""

import math
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import helper, vector_kernel
from wearcast_models.filters.weights import fast_exp
from wearcast_models.kinds.degradation.condenser import AGE, VALUE
from wearcast_models.settings import Strict

# A record is described by its wear at these shares of its age.
_PROFILE_SHARES = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.9, 1])
_FEATURE_COUNT = 10
# A slope under this much wear in the age so far is taken as it is, and a steeper one by its log.
_LINEAR_SLOPE_LIMIT = 0.05
# An error counts in forecast standard deviations, kept within these, and up to so many of them.
_MIN_STD, _MAX_STD, _MAX_ERROR = 0.03, 0.5, 3.0
_STDS_IN_INTERVAL = 3.3
# The kernel has a part on all traits together, and one for each trait alone, so that a single
# telling trait is not lost among the rest. Errors change with the share of life used more than
# with anything else, so that is in every part, and counts double.
_JOINT_VARIANCE, _JOINT_LENGTH_SCALE, _SINGLE_LENGTH_SCALE, _SHARE_USED_WEIGHT = 0.5, 1.0, 0.7, 2.0
# For each trait. The expected life tells groups apart best.
_SINGLE_VARIANCES = np.array([0.3, 0.0, *[0.11] * (_FEATURE_COUNT - 2)])
# Left-out cells did about as well with half or twice any of these.
_NOISE_VARIANCE = 0.6
_SHRINKAGE_FACTORS = (0.0, 0.5, 1.0)
# A unit is familiar while it is as near to a precedent as this share of left-out ones were.
_FAMILIAR_QUANTILE = 0.9
# The interval widens in proportion to the distance beyond that, up to this factor.
_MAX_WIDENING = 2.0


class Precedents(Strict):
    # Traits are (value − centre) / scale.
    centres: list[float] = Field(min_length=_FEATURE_COUNT, max_length=_FEATURE_COUNT)
    scales: list[PositiveFloat] = Field(min_length=_FEATURE_COUNT, max_length=_FEATURE_COUNT)
    # [trait, precedent], and each precedent's weight in the correction.
    traits: list[list[float]] = Field(min_length=_FEATURE_COUNT, max_length=_FEATURE_COUNT)
    weights: list[float] = Field(min_length=1)
    familiar_distance: PositiveFloat

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if set(map(len, self.traits)) != {len(self.weights)}:
            raise ValueError("each trait needs a value for every precedent")
        return self


class PrecedentRegressor:
    """`Precedents`, ready for use."""

    def __init__(self, stored: Precedents) -> None:
        self._centres, self._scales = np.array(stored.centres), np.array(stored.scales)
        self._features, self._weights = np.array(stored.traits), np.array(stored.weights)
        self._familiar_distance = stored.familiar_distance

    def correction_factors(self, profile: Floats, age: float, rul: Floats) -> tuple[float, float]:
        """Factors on the RUL and on its spread, from its 5%, 50% and 95% quantiles."""
        query = (precedent_features(profile, age, rul) - self._centres) / self._scales
        covariances, distance = _covariances_and_distances(self._features, query)
        error = min(max(float((covariances * self._weights).sum()), -_MAX_ERROR), _MAX_ERROR)
        widening = min(max(distance.min() / self._familiar_distance, 1.0), _MAX_WIDENING)
        return math.exp(error * _log_std(rul)), float(widening)


def wear_profile(points: Floats, origin: float, span: float) -> Floats:
    ages = points[:, AGE]
    return np.asarray(
        (np.interp(_PROFILE_SHARES * ages[-1], ages, points[:, VALUE]) - origin) / span
    )


def precedent_features(profile: Floats, age: float, rul: Floats) -> Floats:
    """The life expected and its share used, the start, the slope, its changes, and the doubt."""
    slopes = np.arcsinh(np.diff(profile[1:]) / np.diff(_PROFILE_SHARES[1:]) / _LINEAR_SLOPE_LIMIT)
    life = age + rul[1]
    first = math.log(life), age / life, profile[1], profile[0] - profile[1], slopes[2]
    return np.array([*first, *np.diff(slopes), _log_std(rul)])


def _log_std(rul: Floats) -> float:
    return min(max(math.log(rul[2] / rul[0]) / _STDS_IN_INTERVAL, _MIN_STD), _MAX_STD)


def fit_precedents(features: Floats, errors: Floats, units: Ints) -> tuple[Precedents, Floats]:
    """From [precedent, trait] and log(true RUL / median). Also each log correction, left out."""
    centres, scales = features.mean(axis=0), np.maximum(features.std(axis=0), 0.01)
    scales[1] /= _SHARE_USED_WEIGHT
    table = np.ascontiguousarray(((features - centres) / scales).round(3).T)
    rows = [_covariances_and_distances(table, query.copy()) for query in table.T]
    covariances, distances = np.array(rows).swapaxes(0, 1)
    stds = features[:, -1]
    targets = np.clip(errors / stds, -_MAX_ERROR, _MAX_ERROR)
    precision = np.linalg.inv(covariances + _NOISE_VARIANCE * np.eye(units.size))
    weights, expected = precision @ targets, targets.copy()
    for is_unit in (units == unit for unit in np.unique(units)):
        expected[is_unit] -= np.linalg.solve(precision[np.ix_(is_unit, is_unit)], weights[is_unit])
    shrinkage = min(
        _SHRINKAGE_FACTORS, key=lambda factor: np.abs(targets - factor * expected) @ stds
    )
    nearest = np.where(units == units[:, None], math.inf, distances).min(axis=1)
    stored = Precedents(
        centres=centres.tolist(),
        scales=scales.tolist(),
        traits=table.tolist(),
        weights=(shrinkage * weights).round(4).tolist(),
        familiar_distance=max(float(np.quantile(nearest, _FAMILIAR_QUANTILE)), 0.1),
    )
    return stored, shrinkage * expected * stds


@vector_kernel
def _covariances_and_distances(table: Floats, query: Floats) -> tuple[Floats, Floats]:
    """The kernel and the root mean square distance to each precedent."""
    covariances, distances = np.zeros(table.shape[1]), np.zeros(table.shape[1])
    for feature in range(query.size):
        for index in range(table.shape[1]):
            square = (table[feature, index] - query[feature]) ** 2
            distances[index] += square / query.size
            pair = math.sqrt((square + (table[1, index] - query[1]) ** 2) / 2)
            covariances[index] += _SINGLE_VARIANCES[feature] * _matern(pair / _SINGLE_LENGTH_SCALE)
    for index in range(table.shape[1]):
        distances[index] = math.sqrt(distances[index])
        covariances[index] += _JOINT_VARIANCE * _matern(distances[index] / _JOINT_LENGTH_SCALE)
    return covariances, distances


@helper
def _matern(distance: float) -> float:
    return (1 + math.sqrt(3) * distance) * fast_exp(-math.sqrt(3) * distance)
