"""Scores forecasts, alarms and repair advice against the true time of failure.

`truth` is the true remaining life, above zero. A quantile of None is missing or lies past the
horizon, and never earns credit for that.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.repair import RepairTerms
from wearcast_models.settings import YEAR_S

# The fractions of life at which forecasts are scored.
LIFE_SHARES = (0.25, 0.5, 0.75, 0.9)


class Episode(NamedTuple):
    """An episode is the interval during which one alarm was open, from firing to resolution."""

    fired: float
    resolved: float = math.inf


def relative_accuracy(truth: float, predicted: float | None) -> float:
    """Return a forecast's relative accuracy: 1 − |error| / true remaining life, floored at 0.

    A `predicted` of None (missing, or past the horizon) scores 0. See Ouladsine (2017), eq. 15,
    which prints the error rather than the accuracy.
    """
    return 0.0 if predicted is None else max(0.0, 1 - abs(predicted - truth) / truth)


def meets_alpha_lambda(truth: float, predicted: float | None, alpha: float) -> bool:
    """Return whether a forecast's error is at most `alpha` times the true remaining life."""
    return predicted is not None and abs(predicted - truth) <= alpha * truth


def prognostic_horizon(
    truths: Sequence[float], predicted: Sequence[float | None], tolerance: float
) -> float:
    """Return how long before failure the forecasts came within `tolerance` and then stayed there.

    `truths` and `predicted` hold the true and the forecast remaining life at each forecast, in time
    order. The result is 0 if the last forecast is off or None. The tolerance is a duration, usually
    a fraction of the whole life.
    """
    horizon = 0.0
    for truth, forecast in zip(reversed(truths), reversed(predicted), strict=True):
        if forecast is None or abs(forecast - truth) > tolerance:
            break
        horizon = truth
    return horizon


def alpha_critical(forecasts: Sequence[RulDistribution], truths: Sequence[float]) -> float:
    """Return the largest quantile level at which no forecast came later than the true failure.

    `truths` holds the true remaining life at each forecast. This is α-critical (Acuña 2016, eq.
    4.34). A quantile precedes the failure exactly when its level is at most the probability that
    the forecast gave to failing by then.
    """
    return min(rul.probability_within(truth) for rul, truth in zip(forecasts, truths, strict=True))


def covers(truth: float, low: float | None, high: float | None) -> bool:
    """Return whether a forecast interval contains the true remaining life.

    A bound of None is missing or past the horizon. With no `high` the interval is open at that end,
    and with no `low` it contains nothing.
    """
    return low is not None and low <= truth and (high is None or truth <= high)


def relative_width(truth: float, low: float | None, high: float | None) -> float:
    """Return a forecast interval's width over the true remaining life; infinite if it is open."""
    return math.inf if low is None or high is None else (high - low) / truth


def calibration(
    forecasts: Sequence[RulDistribution], truths: Sequence[float], levels: Floats
) -> Floats:
    """Return, for each probability in `levels`, the fraction of failures by that quantile.

    `truths` holds the true remaining life at each forecast. For calibrated forecasts, a fraction p
    of the true lives are at most their forecast's p-quantile, so the result equals `levels`.
    """
    pairs = zip(forecasts, truths, strict=True)
    reached = np.array([rul.probability_within(truth) for rul, truth in pairs])
    return np.array([np.mean(reached <= level) for level in levels])


def relative_mad(forecast: RulDistribution) -> float:
    """Return a forecast's median absolute deviation divided by its median (Ouladsine 2017, eq. 15).

    The result is infinite if the median is 0, or if too much of the distribution lies past the
    horizon to compute it.
    """
    median = forecast.quantile(0.5)
    if not median:
        return math.inf
    edges, cumulative = forecast.edges, forecast.cumulative
    # The mass within a distance of the median is linear between the distances of the edges.
    distances = np.sort(np.append(np.abs(edges - median), 0.0))
    if forecast.beyond_horizon > 0:
        distances = distances[distances <= edges[-1] - median]
    within = np.interp(median + distances, edges, cumulative)
    within -= np.interp(median - distances, edges, cumulative)
    return math.inf if within[-1] < 0.5 else float(np.interp(0.5, within, distances)) / median


def crps(forecast: RulDistribution, truth: float, limit: float) -> float:
    """Return a forecast's continuous ranked probability score, which is better when lower.

    The score is ∫ (F(t) − [t ≥ truth])² dt, from 0 to `limit`, where F is the forecast's CDF and
    `truth` is the true remaining life. For a forecast of one certain time it is the absolute error.
    Mass past the horizon would make the whole integral infinite, so it is charged as if it lay at
    `limit`.
    """
    times = np.unique(np.clip(np.append(forecast.edges, (0.0, truth, limit)), 0.0, limit))
    cumulative = np.interp(times, forecast.edges, forecast.cumulative)
    has_failed = times[:-1] >= truth
    left, right = cumulative[:-1] - has_failed, cumulative[1:] - has_failed
    return float(np.sum(np.diff(times) * (left**2 + left * right + right**2)) / 3)


def lead_time(episodes: Iterable[Episode], failure: float) -> float | None:
    """Return the time to the failure from the first alarm that stayed open until it.

    Return None if no alarm was open at the failure.
    """
    fired = [episode.fired for episode in episodes if episode.fired < failure <= episode.resolved]
    return failure - min(fired) if fired else None


def count_false_alarms(episodes: Iterable[Episode], failure: float | None) -> int:
    """Count the alarms that resolved before the failure, or all alarms if there was no failure."""
    return sum(failure is None or episode.resolved < failure for episode in episodes)


def per_asset_year(count: int, watched_s: float) -> float | None:
    """Return a count as a rate per year of watched time, or None if no time was watched."""
    return count * YEAR_S / watched_s if watched_s > 0 else None


class RepairCosts(NamedTuple):
    """Compares repair policies by their cost per tick (second or cycle) of service."""

    advice: float
    run_to_failure: float
    best_fixed_age: float
    # The best fixed age for these lives, in hindsight. It is infinite if running to failure is
    # cheaper.
    fixed_age: float
    perfect_foresight: float
    # Lives that ended in failure though the advice was followed.
    failures: int


def order_time(advice: Iterable[tuple[float, float | None]]) -> float:
    """Return when someone who follows the forecasts' advice orders a repair, or infinity if never.

    `advice` holds a pair for each forecast, in time order: its time, and how long it says to wait
    before ordering, or None for no order. Each date stands until the next forecast.
    """
    due = math.inf
    for time, order_in in advice:
        if due <= time:
            break
        due = math.inf if order_in is None else time + order_in
    return due


def repair_costs(
    lives: Sequence[float], order_ages: Sequence[float], terms: RepairTerms
) -> RepairCosts:
    """Cost the repair advice against running to failure, a fixed repair age and perfect foresight.

    `lives` holds each part's age at failure, and `order_ages` its age when the advice had a repair
    ordered, or infinity if it never did. A repair that is done at the very time of the failure is
    too late. Perfect foresight and the best fixed age are costed in the limit of a repair just
    before a failure.
    """
    ends, count = np.sort(lives), len(lives)
    done = np.array(order_ages) + terms.lead
    failures = int(np.sum(done >= lives))
    extra, total = terms.failure_cost - terms.repair_cost, float(ends.sum())
    advice = (count * terms.repair_cost + extra * failures) / float(np.minimum(done, lives).sum())
    shorter = ends.searchsorted(ends)
    served = np.append(0.0, ends.cumsum())[shorter] + (count - shorter) * ends
    fixed = np.append(count * terms.repair_cost + extra * shorter, count * terms.failure_cost)
    fixed = fixed / np.append(served, total)
    best = int(fixed.argmin())
    return RepairCosts(
        advice,
        float(fixed[-1]),
        float(fixed[best]),
        float(np.append(ends, math.inf)[best]),
        count * min(terms.repair_cost, terms.failure_cost) / total,
        failures,
    )
