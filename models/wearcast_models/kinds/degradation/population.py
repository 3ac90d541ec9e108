"""Learns which families of wear curves past assets follow, and how their parameters vary.

The method is expectation-maximisation on a mixture of families. Each unit gets its most probable
curve in every family, with a Laplace approximation of that curve's uncertainty and evidence. A unit
whose history stopped early has an uncertain curve, and so counts only for what it showed.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import leastsq, minimize
from scipy.special import softmax

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import kernel
from wearcast_models.kinds.degradation.curves import (
    CORRECTION_KNOTS,
    FAMILIES,
    Family,
    make_curve,
)
from wearcast_models.kinds.degradation.likelihood import (
    STUDENT_T_EXPONENT,
    Gains,
    Observations,
    Wander,
    kalman_gains,
    student_t_base,
    update_deviation,
)
from wearcast_models.kinds.degradation.model import (
    DEFAULT_WANDER,
    WIDE_LOG_LIFE_STD,
    WIDE_SHAPE_PRIORS,
    FamilyPrior,
    wide_prior,
)
from wearcast_models.kinds.degradation.past_units import PastFleet

# This many rounds of expectation-maximisation are enough to converge.
_EM_ROUNDS = 5
# A rarer family is not worth one of the few filters.
_MIN_FAMILY_WEIGHT = 0.05
# These spreads between units are assumed when only one unit has been seen. They shrink as the
# number of units grows.
_ONE_UNIT_LOG_LIFE_STD = 0.5
_ONE_UNIT_SHARE_OF_WIDE_STD = 0.5
_WANDER_BOUNDS = ((0.01, 1.0), (0.01, 1.0))
# The first rounds use no correction, because a correction would make any family fit.
_ROUNDS_UNCORRECTED = 2
# These priors, in units of wear, are on the correction's size and on its second difference at a
# knot.
_CORRECTION_STD, _CORRECTION_BEND_STD = 0.1, 0.04
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class UnitCurve:
    """Holds one past asset's most probable wear curve within one family, with its uncertainty."""

    parameters: Floats
    covariance: Floats
    log_evidence: float
    # The filtered wear, curve plus deviation, at the last point.
    last_level: float
    # The normal equations for the correction, from this unit alone.
    correction_matrix: Floats
    correction_vector: Floats


@dataclass(frozen=True)
class Population:
    """Holds each past asset's fitted wear curves, and its probability of each curve family."""

    # Each family's list has a curve for every unit.
    curves: dict[Family, list[UnitCurve]]
    # The probability that each unit follows each family, as [family, unit].
    memberships: Floats
    wander: Wander

    def priors(self, without: int | None = None) -> list[FamilyPrior]:
        """Return a prior for each wear curve family that enough past assets follow.

        The asset at index `without` is left out.
        """
        memberships = self.memberships.copy()
        if without is not None:
            memberships[:, without] = 0
        weights = memberships.sum(axis=1) / memberships.sum()
        return [
            _fit_family_prior(family, self.curves[family], memberships[index], weights[index])
            for index, family in enumerate(FAMILIES)
            if weights[index] >= _MIN_FAMILY_WEIGHT
        ]

    def last_level(self, unit: int) -> float:
        """Return a past asset's final filtered wear, averaged over the curve families."""
        levels = [self.curves[family][unit].last_level for family in FAMILIES]
        return float(self.memberships[:, unit] @ levels)


def fit_population(fleet: PastFleet) -> Population:
    """Fit a mixture of wear curve families to past assets, by expectation-maximisation.

    The size of the assets' random drift off their curves is fitted too.
    """
    guesses = [math.log(unit.age / max(fleet.progress(unit), 0.01)) for unit in fleet.units]
    centre = float(np.median(guesses))
    priors = [wide_prior(family, centre, WIDE_LOG_LIFE_STD) for family in FAMILIES]
    starts = [[np.array([guess, *prior.mean[1:]]) for guess in guesses] for prior in priors]
    wander = DEFAULT_WANDER
    for round_number in range(_EM_ROUNDS):
        observed = [fleet.observations(unit, wander) for unit in fleet.units]
        curves = {
            prior.family: [
                _fit_curve(prior, observations, fleet.start_std, start)
                for observations, start in zip(observed, family_starts, strict=True)
            ]
            for prior, family_starts in zip(priors, starts, strict=True)
        }
        log_odds = [
            [math.log(prior.weight) + curve.log_evidence for curve in curves[prior.family]]
            for prior in priors
        ]
        memberships = softmax(log_odds, axis=0)
        starts = [[curve.parameters for curve in curves[family]] for family in FAMILIES]
        wander = _fit_wander(fleet, priors, starts, memberships.argmax(axis=0), wander)
        weights = (memberships.sum(axis=1) + 0.25) / (len(fleet.units) + 1)
        priors = [
            # The 0.01 keeps a family that no unit chose yet in play, fitted to all units.
            _fit_family_prior(family, curves[family], memberships[index] + 0.01, weights[index])
            for index, family in enumerate(FAMILIES)
        ]
        if round_number < _ROUNDS_UNCORRECTED:
            priors = [
                prior.model_copy(update={"correction": [0.0] * CORRECTION_KNOTS})
                for prior in priors
            ]
    return Population(curves, memberships, wander)


def _fit_family_prior(
    family: Family, curves: list[UnitCurve], memberships: Floats, weight: float
) -> FamilyPrior:
    """Pool the units' curves, weighted by membership, into a family's prior and correction."""
    count, shares = max(memberships.sum(), 1.0), memberships / memberships.sum()
    parameters = np.array([curve.parameters for curve in curves])
    mean = shares @ parameters
    deviations = parameters - mean
    covariance = (shares * deviations.T) @ deviations * (count + 1) / max(count - 1, 1)
    covariance += np.tensordot(shares, [curve.covariance for curve in curves], 1)
    one_unit_stds = [
        _ONE_UNIT_LOG_LIFE_STD,
        *(_ONE_UNIT_SHARE_OF_WIDE_STD * std for std in WIDE_SHAPE_PRIORS[family][1]),
    ]
    covariance += np.diag(np.square(one_unit_stds)) / count**2
    matrix = np.tensordot(memberships, [curve.correction_matrix for curve in curves], 1)
    vector = memberships @ [curve.correction_vector for curve in curves]
    bends = np.diff(np.eye(CORRECTION_KNOTS), 2, axis=0)
    matrix += bends.T @ bends / _CORRECTION_BEND_STD**2
    matrix += np.eye(CORRECTION_KNOTS) / _CORRECTION_STD**2
    correction = np.linalg.solve(matrix, vector)
    return FamilyPrior(
        family=family,
        weight=min(weight, 1.0),
        mean=mean.tolist(),
        covariance=((covariance + covariance.T) / 2).tolist(),
        correction=correction.tolist(),
    )


@kernel
def _robust_residuals(
    family: int, parameters: Floats, correction: Floats, observations: Observations, gains: Gains
) -> tuple[Floats, float]:
    """Return residuals for least squares, and the filtered wear at the last observation.

    The residuals are the innovations, transformed so that half their squares sum to the Student's t
    negative log-likelihood, up to a constant.
    """
    residuals = np.empty(observations.shape[0])
    curve, deviation, innovation = make_curve(family, parameters), 0.0, 0.0
    for row in range(residuals.size):
        deviation, innovation = update_deviation(
            curve, correction, 0.0, deviation, observations[row], gains[row]
        )
        loss = -STUDENT_T_EXPONENT * math.log(student_t_base(innovation))
        residuals[row] = math.copysign(math.sqrt(2 * loss), innovation)
    noise = (1 - gains[-1].gain) * innovation / math.sqrt(gains[-1].precision)
    return residuals, observations[-1].wear - noise


def _fit_curve(
    prior: FamilyPrior, observations: Observations, start_std: float, start: Floats
) -> UnitCurve:
    """Find a unit's most probable curve under one family's prior, starting from `start`."""
    family, correction = FAMILIES.index(prior.family), np.array(prior.correction)
    gains, root = kalman_gains(observations, start_std), np.linalg.cholesky(prior.covariance)
    mean = np.array(prior.mean)
    # MINPACK's differences are relative, and would vanish at the prior's mean without a shift.
    shift = 10.0

    def stacked_residuals(shifted: Floats) -> Floats:
        standard = shifted - shift
        residuals, _ = _robust_residuals(
            family, mean + root @ standard, correction, observations, gains
        )
        return np.concatenate((residuals, standard))

    first = np.linalg.solve(root, start - mean) + shift
    found, inverse, *_ = leastsq(
        stacked_residuals, first, full_output=True, ftol=1e-4, epsfcn=1e-10
    )
    if inverse is None:
        inverse = np.eye(mean.size)
    parameters = mean + root @ (found - shift)
    residuals, last_level = _robust_residuals(family, parameters, correction, observations, gains)
    perturbed = [
        _robust_residuals(family, parameters, perturbed_correction, observations, gains)[0]
        for perturbed_correction in correction + _DIFFERENCE_STEP * np.eye(CORRECTION_KNOTS)
    ]
    jacobian = (residuals - np.array(perturbed)) / _DIFFERENCE_STEP
    matrix = jacobian @ jacobian.T
    return UnitCurve(
        parameters,
        root @ inverse @ root.T,
        float(np.linalg.slogdet(inverse)[1] - np.square(stacked_residuals(found)).sum()) / 2,
        last_level,
        matrix,
        jacobian @ residuals + matrix @ correction,
    )


def _fit_wander(
    fleet: PastFleet,
    priors: list[FamilyPrior],
    parameters: list[list[Floats]],
    families: Ints,
    start: Wander,
) -> Wander:
    """Fit the wander by maximum likelihood, with each unit on its best curve.

    A weak penalty pulls the result towards `DEFAULT_WANDER`.
    """
    corrections = [np.array(prior.correction) for prior in priors]

    def loss(log_wander: Floats) -> float:
        wander = Wander(*np.exp(log_wander))
        total = float(np.square(log_wander - np.log(DEFAULT_WANDER)).sum())
        for index, family in enumerate(families.tolist()):
            observations = fleet.observations(fleet.units[index], wander)
            gains = kalman_gains(observations, fleet.start_std)
            unit_parameters = parameters[family][index]
            residuals, _ = _robust_residuals(
                family, unit_parameters, corrections[family], observations, gains
            )
            total += residuals @ residuals - np.log(gains["precision"]).sum()
        return total / len(families)

    bounds = np.log(_WANDER_BOUNDS)
    found = minimize(loss, np.log(start), bounds=bounds, options={"ftol": 1e-5, "eps": 1e-5})
    return Wander(*np.exp(found.x).tolist())
