"""How good forecasts and alarms were, once the true time of failure is known.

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

# The shares of life at which forecasts are scored.
LIFE_SHARES = (0.25, 0.5, 0.75, 0.9)


class Episode(NamedTuple):
    """The time for which one alarm was open."""

    fired: float
    resolved: float = math.inf


def relative_accuracy(truth: float, predicted: float | None) -> float:
    """1 − |error| / truth, floored at 0 (Ouladsine 2017, eq. 15, which prints the error)."""
    return 0.0 if predicted is None else max(0.0, 1 - abs(predicted - truth) / truth)


def meets_alpha_lambda(truth: float, predicted: float | None, alpha: float) -> bool:
    """Whether the forecast lies in the cone of ±alpha times the true remaining life."""
    return predicted is not None and abs(predicted - truth) <= alpha * truth


def prognostic_horizon(
    truths: Sequence[float], predicted: Sequence[float | None], tolerance: float
) -> float:
    """How long before failure the forecasts came within `tolerance` of the truth, to stay there.

    The forecasts are in time order. The tolerance is usually a share of the whole life.
    """
    horizon = 0.0
    for truth, forecast in zip(reversed(truths), reversed(predicted), strict=True):
        if forecast is None or abs(forecast - truth) > tolerance:
            break
        horizon = truth
    return horizon


def alpha_critical(forecasts: Sequence[RulDistribution], truths: Sequence[float]) -> float:
    """The largest risk whose just-in-time point never came after the failure (Acuña eq. 4.34).

    That point precedes the failure exactly when the risk is at most the probability that the
    forecast gave to failing by then.
    """
    return min(rul.probability_within(truth) for rul, truth in zip(forecasts, truths, strict=True))


def covers(truth: float, low: float | None, high: float | None) -> bool:
    """Whether the interval holds the truth. One that ends past the horizon is open at that end."""
    return low is not None and low <= truth and (high is None or truth <= high)


def relative_width(truth: float, low: float | None, high: float | None) -> float:
    """The interval's width over the truth: infinite if it is open."""
    return math.inf if low is None or high is None else (high - low) / truth


def calibration(
    forecasts: Sequence[RulDistribution], truths: Sequence[float], levels: Floats
) -> Floats:
    """How often failure came by the forecast quantile of each level. Ideally, that level."""
    pairs = zip(forecasts, truths, strict=True)
    reached = np.array([rul.probability_within(truth) for rul, truth in pairs])
    return np.array([np.mean(reached <= level) for level in levels])


def relative_mad(forecast: RulDistribution) -> float:
    """The median absolute deviation from the median, over the median (Ouladsine eq. 15).

    It is infinite where the horizon hides it.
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
    """The continuous ranked probability score: ∫ (F(t) − [t ≥ truth])² dt, from 0 to `limit`.

    For a forecast of one certain time it is the absolute error. Mass past the horizon would make
    the whole integral infinite, so it is charged as if it lay at `limit`.
    """
    times = np.unique(np.clip(np.append(forecast.edges, (0.0, truth, limit)), 0.0, limit))
    cumulative = np.interp(times, forecast.edges, forecast.cumulative)
    has_failed = times[:-1] >= truth
    left, right = cumulative[:-1] - has_failed, cumulative[1:] - has_failed
    return float(np.sum(np.diff(times) * (left**2 + left * right + right**2)) / 3)


def lead_time(episodes: Iterable[Episode], failure: float) -> float | None:
    """From the first alarm that stayed open until the failure. None if the failure was missed."""
    fired = [episode.fired for episode in episodes if episode.fired < failure <= episode.resolved]
    return failure - min(fired) if fired else None


def count_false_alarms(episodes: Iterable[Episode], failure: float | None) -> int:
    """Alarms that resolved before the failure, or all of them where there was none."""
    return sum(failure is None or episode.resolved < failure for episode in episodes)


def per_asset_year(count: int, watched_s: float) -> float | None:
    return count * YEAR_S / watched_s if watched_s > 0 else None


class RepairCosts(NamedTuple):
    """The cost per tick of service under each way of choosing when to repair."""

    advice: float
    run_to_failure: float
    best_fixed_age: float
    # That age: the best for these very lives, in hindsight. Infinite if none beats failing.
    fixed_age: float
    perfect_foresight: float
    # Lives that ended in failure though the advice was followed.
    failures: int


def order_time(advice: Iterable[tuple[float, float | None]]) -> float:
    """When a repair is ordered, from each forecast's time and `order_in`. Infinite if never.

    The forecasts are in time order, and each date stands until the next forecast.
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
    """From each part's age at failure, and its age at `order_time`.

    A repair that is done at the very time of the failure is too late. Perfect foresight, and the
    best fixed age, are the limits of being just in time.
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
