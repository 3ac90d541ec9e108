"""Defines the fitted degradation model, and the priors that the particle filters start from.

Each of an asset's filters has one candidate model: a wear curve family with a parameter prior. With
a fitted model, most candidates are learned from past units. Without one, all have wide priors.
"""

import math
from collections import Counter
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from wearcast_models.arrays import Floats, Ints
from wearcast_models.kinds.degradation.curves import (
    CORRECTION_KNOTS,
    FAMILIES,
    MAX_PARAMETERS,
    PARAMETER_COUNTS,
    Family,
)
from wearcast_models.kinds.degradation.likelihood import Wander
from wearcast_models.kinds.degradation.precedents import Precedents
from wearcast_models.settings import Strict

DEFAULT_WANDER = Wander(share=0.04, floor=0.1)

_ShapePriors = dict[Family, tuple[tuple[float, ...], tuple[float, ...]]]
# These are the centres and scales of each family's shape parameters when nothing is known.
WIDE_SHAPE_PRIORS: _ShapePriors = {
    "linear": ((), ()),
    "exponential": ((2.0,), (2.0,)),
    "power_law": ((0.3,), (0.5,)),
    "knee": ((-1.0, 0.8, -2.3), (1.0, 0.25, 0.7)),
}
WIDE_START_STD = 0.5
WIDE_LOG_LIFE_STD = 3.0

# These priors apply when there is no model. Most monitored wear speeds up before failure, and a
# late median costs more than an early one. The values were chosen on the fitting units of all data
# sets together.
NO_HISTORY_WANDER = Wander(share=0.03, floor=0.1)
_NO_HISTORY_LOG_LIFE_STD = 2.0
_NO_HISTORY_SHAPE_PRIORS: _ShapePriors = WIDE_SHAPE_PRIORS | {
    "exponential": ((4.0,), (1.5,)),
    "knee": ((-1.0, 0.85, -1.8), (1.0, 0.2, 0.4)),
}
# These filters have equal prior weight. The knee gets four, because it has the most parameters to
# cover and is the costliest to overlook.
_WIDE_FILTER_FAMILIES: tuple[Family, ...] = ("linear", "exponential", "power_law", *("knee",) * 4)
# An atypical unit, one unlike all past ones, still lives within a factor of about five of them.
_ATYPICAL_LOG_LIFE_STD = 1.0
# Under a wide prior, a change of wear rate that no curve foresees is more likely than not.
_WIDE_RATE_CHANGE_PROBABILITY = 0.6
# Together with the four filters for unusual units, this many keep a unit's state under 20 KB.
_LEARNED_FILTER_COUNT = 4
# This is the prior weight of a unit that was already part worn at its first reading.
_PART_WORN_WEIGHT = 0.02
# A unit that does not wear is modelled as one with e^30 times the usual life.
_NO_WEAR_LOG_LIFE_FACTOR = 30.0


class FamilyPrior(Strict):
    """Describes how the parameters of one family of wear curves vary between assets.

    The first parameter is the log of the life in ticks. `weight` is the fraction of assets that
    follow this family, such as the linear or the exponential.
    """

    family: Family
    weight: float = Field(gt=0, le=1)
    mean: list[float]
    covariance: list[list[float]]
    # Wear that is added to the family's curve, at evenly spaced phases from 0 to 1.
    correction: list[float] = Field(min_length=CORRECTION_KNOTS, max_length=CORRECTION_KNOTS)

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        size = PARAMETER_COUNTS[FAMILIES.index(self.family)]
        if {len(self.mean), len(self.covariance), *map(len, self.covariance)} != {size}:
            raise ValueError(f"the {self.family} family has {size} parameters")
        if np.linalg.eigvalsh(self.covariance)[0] <= 0:
            raise ValueError("the covariance must be positive definite")
        return self


class Widening(Strict):
    """Holds the factors that calibrate a forecast by stretching log RUL about its median.

    The short side is below the median, and the long side above. Each has a factor for early in a
    life and one for late.
    """

    early_short: float = Field(default=1.0, gt=0)
    early_long: float = Field(default=1.0, gt=0)
    late_short: float = Field(default=1.0, gt=0)
    late_long: float = Field(default=1.0, gt=0)


class DegradationModel(Strict):
    """Holds the scale of wear, wear curve priors and calibration learned from past assets."""

    # Wear is (value − origin) / span. `origin` is the median first value, and `span` is the signed
    # distance from there to the threshold.
    origin: float
    span: float
    # The spread of first values between units, and one reading's noise, as fractions of the span.
    start_std: float = Field(gt=0)
    noise_std: float = Field(ge=0)
    # These two are the fields of `Wander`.
    wander_share: float = Field(gt=0)
    wander_floor: float = Field(gt=0)
    families: list[FamilyPrior] = Field(min_length=1, max_length=len(FAMILIES))
    # The probability that a unit is atypical: like none of the past ones.
    stranger_weight: float = Field(gt=0, lt=1)
    widening: Widening = Field(default_factory=Widening)
    # This is None unless enough past units were seen nearly to their end.
    precedents: Precedents | None = None

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if self.span == 0:
            raise ValueError("the span must not be 0")
        return self

    @property
    def wander(self) -> Wander:
        """Return the fitted size of the random walk by which assets drift off a wear curve."""
        return Wander(self.wander_share, self.wander_floor)

    @property
    def mean_log_life(self) -> float:
        """Return the log of the life in ticks, as a weighted mean over wear curve families."""
        total = sum(prior.weight for prior in self.families)
        return sum(prior.weight * prior.mean[0] for prior in self.families) / total


class CandidateModels(NamedTuple):
    """Holds the priors of the candidate wear models as arrays, with a row for each.

    Each candidate has its own particle filter, and several may share a family of curves. Its
    parameters are `means[i] + roots[i] @ z`, where `roots[i]` is a Cholesky factor and z follows a
    multivariate Student's t.
    """

    families: Ints
    means: Floats
    # The lower Cholesky factors of the covariances.
    roots: Floats
    corrections: Floats
    # The standard deviation of a unit's deviation from the curve at its first reading.
    start_stds: Floats
    # The phase at the first reading is uniform from 0 up to this.
    max_first_phases: Floats
    # The probability that the wear rate will yet change in a way that the curve does not foresee.
    rate_change_probabilities: Floats
    log_weights: Floats


class CurvePrior(NamedTuple):
    """Holds the part of one wear model's prior that turns a particle into a wear curve."""

    family: int
    mean: Floats
    root: Floats
    correction: Floats


class _Candidate(NamedTuple):
    """Describes one candidate model of an asset's wear: a curve family's prior and its weight."""

    prior: FamilyPrior
    weight: float
    start_std: float = WIDE_START_STD
    rate_change_probability: float = _WIDE_RATE_CHANGE_PROBABILITY
    max_first_phase: float = 0.0


def wide_prior(
    family: Family, log_life: float, log_life_std: float, shapes: _ShapePriors = WIDE_SHAPE_PRIORS
) -> FamilyPrior:
    """Return a vague prior for one family of wear curves, centred on the log life `log_life`.

    `shapes` gives each family's means and standard deviations of its shape parameters. The prior
    adds no correction to the family's curve.
    """
    centres, scales = shapes[family]
    return FamilyPrior(
        family=family,
        weight=1.0,
        mean=[log_life, *centres],
        covariance=np.diag(np.square([log_life_std, *scales])).tolist(),
        correction=[0.0] * CORRECTION_KNOTS,
    )


def wide_candidates() -> CandidateModels:
    """Return vague priors on wear, one per particle filter, for a monitor with no fitted model.

    The first is for an asset that does not wear. The others' lives are centred on one tick, so pass
    the result through `scale_lives`.
    """
    chosen = [_Candidate(wide_prior("linear", _NO_WEAR_LOG_LIFE_FACTOR, 1.0), 1.0)]
    for family in _WIDE_FILTER_FAMILIES:
        prior = wide_prior(family, 0.0, _NO_HISTORY_LOG_LIFE_STD, _NO_HISTORY_SHAPE_PRIORS)
        chosen.append(_Candidate(prior, 1.0))
    return _to_arrays(chosen)


def scale_lives(candidates: CandidateModels, log_factor: float) -> CandidateModels:
    """Return a copy of the wear models' priors with `log_factor` added to each mean log life."""
    means = candidates.means.copy()
    means[:, 0] += log_factor
    return candidates._replace(means=means)


def learned_candidates(model: DegradationModel) -> CandidateModels:
    """Return priors on wear, one per particle filter, for a monitor that has a fitted model.

    The learned curve families share four filters. Four more cover a part-worn asset, an atypical
    exponential, an atypical knee (a late bend), and an asset that does not wear.
    """
    priors = sorted(model.families, key=lambda prior: -prior.weight)
    filters = Counter(range(len(priors)))
    while filters.total() < _LEARNED_FILTER_COUNT:
        filters[max(filters, key=lambda index: priors[index].weight / filters[index])] += 1
    log_life, atypical = model.mean_log_life, model.stranger_weight
    learned = model.start_std, atypical
    typical = (1 - atypical) / sum(prior.weight for prior in priors)
    chosen = [
        _Candidate(priors[index], typical * priors[index].weight / filters[index], *learned)
        for index in filters.elements()
    ]
    chosen.append(_Candidate(priors[0], _PART_WORN_WEIGHT, *learned, 1.0))
    chosen += [
        _Candidate(wide_prior("exponential", log_life, _ATYPICAL_LOG_LIFE_STD), 0.48 * atypical),
        _Candidate(wide_prior("knee", log_life, _ATYPICAL_LOG_LIFE_STD), 0.48 * atypical),
        _Candidate(wide_prior("linear", log_life + _NO_WEAR_LOG_LIFE_FACTOR, 1.0), 0.04 * atypical),
    ]
    return _to_arrays(chosen)


def _to_arrays(chosen: list[_Candidate]) -> CandidateModels:
    means = np.zeros((len(chosen), MAX_PARAMETERS))
    roots = np.zeros((len(chosen), MAX_PARAMETERS, MAX_PARAMETERS))
    for index, (prior, *_) in enumerate(chosen):
        size = len(prior.mean)
        means[index, :size] = prior.mean
        roots[index, :size, :size] = np.linalg.cholesky(prior.covariance)
    total = sum(candidate.weight for candidate in chosen)
    return CandidateModels(
        np.array([FAMILIES.index(candidate.prior.family) for candidate in chosen], np.int64),
        means,
        roots,
        np.array([candidate.prior.correction for candidate in chosen]),
        np.array([candidate.start_std for candidate in chosen]),
        np.array([candidate.max_first_phase for candidate in chosen]),
        np.array([candidate.rate_change_probability for candidate in chosen]),
        np.array([math.log(candidate.weight / total) for candidate in chosen]),
    )
