"""Corrects a degradation forecast by the errors that were made on similar past assets (units).

One prior for a whole fleet pulls every unit towards the fleet's middle, though the fleet may be
several groups on different duties. So `fit` keeps precedents. A precedent holds the features of a
past unit's history at one age, and the error of the forecast made then. A Gaussian process over the
precedents gives the error to expect for a new unit, with no need to count or delimit the groups.
The interval is widened for a unit that is far from every precedent.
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

# A unit's wear profile is its wear at these fractions of its current age.
_PROFILE_SHARES = np.array([0, 0.05, 0.25, 0.5, 0.75, 0.9, 1])
_FEATURE_COUNT = 10
# Slopes are in wear per current age. A feature is about linear in a slope below this, and about
# logarithmic above it.
_LINEAR_SLOPE_LIMIT = 0.05
# Errors are measured in the forecast's standard deviations of log RUL. That standard deviation is
# clipped to this range, and the error to this many of them.
_MIN_STD, _MAX_STD, _MAX_ERROR = 0.03, 0.5, 3.0
# A normal distribution's 90% interval is this many standard deviations wide.
_STDS_IN_INTERVAL = 3.3
# The kernel has a joint term over all features, and a single term for each, so that one informative
# feature is not lost among the rest. Errors depend most on the fraction of life used, so that
# feature is in every term, and its distances count double.
_JOINT_VARIANCE, _JOINT_LENGTH_SCALE, _SINGLE_LENGTH_SCALE, _SHARE_USED_WEIGHT = 0.5, 1.0, 0.7, 2.0
# These are the variances of the single terms. The expected life tells groups apart best.
_SINGLE_VARIANCES = np.array([0.3, 0.0, *[0.11] * (_FEATURE_COUNT - 2)])
# Left-out battery cells were forecast about as well with half or twice any of the kernel's
# constants.
_NOISE_VARIANCE = 0.6
# The correction is scaled by whichever of these factors does best on left-out units.
_SHRINKAGE_FACTORS = (0.0, 0.5, 1.0)
# `familiar_distance` is this quantile of the distances from each precedent to the nearest one of
# another unit.
_FAMILIAR_QUANTILE = 0.9
# Beyond `familiar_distance`, the interval widens in proportion to the distance, up to this factor.
_MAX_WIDENING = 2.0


class Precedents(Strict):
    """Stores the Gaussian process that predicts an RUL forecast's error from past assets."""

    # A feature is standardised as (value − centre) / scale.
    centres: list[float] = Field(min_length=_FEATURE_COUNT, max_length=_FEATURE_COUNT)
    scales: list[PositiveFloat] = Field(min_length=_FEATURE_COUNT, max_length=_FEATURE_COUNT)
    # The standardised features, as [feature, precedent].
    traits: list[list[float]] = Field(min_length=_FEATURE_COUNT, max_length=_FEATURE_COUNT)
    # Each precedent's weight in the Gaussian process's mean.
    weights: list[float] = Field(min_length=1)
    # A unit further than this from every precedent gets a wider interval.
    familiar_distance: PositiveFloat

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if set(map(len, self.traits)) != {len(self.weights)}:
            raise ValueError("each trait needs a value for every precedent")
        return self


class PrecedentRegressor:
    """Predicts an RUL forecast's error from the errors made on similar past assets."""

    def __init__(self, stored: Precedents) -> None:
        self._centres, self._scales = np.array(stored.centres), np.array(stored.scales)
        self._features, self._weights = np.array(stored.traits), np.array(stored.weights)
        self._familiar_distance = stored.familiar_distance

    def correction_factors(self, profile: Floats, age: float, rul: Floats) -> tuple[float, float]:
        """Return a factor that corrects the RUL, and one that widens the spread of its logarithm.

        `profile` is the asset's wear at a few earlier ages, from `wear_profile`. `rul` holds the
        forecast's uncorrected 5%, 50% and 95% quantiles.
        """
        query = (precedent_features(profile, age, rul) - self._centres) / self._scales
        covariances, distance = _covariances_and_distances(self._features, query)
        error = min(max(float((covariances * self._weights).sum()), -_MAX_ERROR), _MAX_ERROR)
        widening = min(max(distance.min() / self._familiar_distance, 1.0), _MAX_WIDENING)
        return math.exp(error * _log_std(rul)), float(widening)


def wear_profile(points: Floats, origin: float, span: float) -> Floats:
    """Return an asset's wear at seven fixed fractions of its present age, from 0 to 1.

    It is interpolated from `points`, the means of its readings. Wear is (value − origin) / span.
    """
    ages = points[:, AGE]
    return np.asarray(
        (np.interp(_PROFILE_SHARES * ages[-1], ages, points[:, VALUE]) - origin) / span
    )


def precedent_features(profile: Floats, age: float, rul: Floats) -> Floats:
    """Return the ten numbers by which an asset's wear so far is compared with past assets'.

    They are the log of the expected life, the fraction of it used, the early wear, the drop in wear
    before that, the slope over the third quarter of the age, four changes of slope, and the
    standard deviation of log RUL. `profile` is the wear at a few earlier ages, from `wear_profile`.
    `rul` holds the forecast's 5%, 50% and 95% quantiles.
    """
    slopes = np.arcsinh(np.diff(profile[1:]) / np.diff(_PROFILE_SHARES[1:]) / _LINEAR_SLOPE_LIMIT)
    life = age + rul[1]
    first = math.log(life), age / life, profile[1], profile[0] - profile[1], slopes[2]
    return np.array([*first, *np.diff(slopes), _log_std(rul)])


def _log_std(rul: Floats) -> float:
    return min(max(math.log(rul[2] / rul[0]) / _STDS_IN_INTERVAL, _MIN_STD), _MAX_STD)


def fit_precedents(features: Floats, errors: Floats, units: Ints) -> tuple[Precedents, Floats]:
    """Fit a Gaussian process to the errors of RUL forecasts for past assets.

    A precedent is one such forecast. `features` is [precedent, feature], `errors` is log(true RUL /
    median), and `units` gives each precedent's asset. Returns the stored form, and each precedent's
    correction of log RUL as predicted without its own asset.
    """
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
    """Return the kernel's value and the RMS distance between `query` and each precedent."""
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
    """Return the Matérn 3/2 correlation at a distance in length scales."""
    return (1 + math.sqrt(3) * distance) * fast_exp(-math.sqrt(3) * distance)
