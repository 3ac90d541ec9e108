"""Chooses when to order a repair, so as to minimise the long-run cost per unit of time.

A life ends in a planned repair or in a failure, and the next begins. By the renewal-reward theorem
the long-run cost is the expected cost of one life over its expected length:

    (repair cost + (failure cost − repair cost) × P(it fails before the repair is done))
    / (age + expected further service)

Waiting brings better forecasts, after which the date can be moved. To allow for that, wear is
modelled as a random walk with drift, whose remaining life has a variance in proportion to its
length. After a wait w, the spread about the median m is today's spread times √(1 − w/m). Only the
forecasts that come before the order count, so with rare forecasts this reduces to the classical
fixed date.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.settings import Settings

# The decision depends on risks too small for a few hundred trajectories to show. So the early tail
# is made at least as heavy as a power law, like Weibull's, through the quantiles at these two
# levels.
_TAIL_ANCHORS = np.array([0.025, 0.1])
_TAIL_LEVELS = np.array([1e-7, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 0.002, 0.005, 0.01])
# Dates tried within each bin of the distribution.
_DATES_PER_BIN = 4
# Among dates whose costs differ only by rounding, the first is taken.
_TIE = 1e-9


class RepairTerms(NamedTuple):
    """Holds the costs of a repair and of a failure, and the repair's lead time.

    Costs are in any one currency. Durations are in ticks: seconds, or cycles on a cycle axis.
    """

    repair_cost: float
    failure_cost: float
    # The time from ordering a repair to its completion.
    lead: float = 0.0
    # A part's typical whole life. It sets a minimum on the age of a part that was watched only
    # late.
    usual_life: float | None = None

    @classmethod
    def from_settings(cls, settings: Settings) -> RepairTerms | None:
        """Return the repair terms from a monitor's settings, or None unless both costs are set."""
        if settings.repair_cost is None or settings.failure_cost is None:
            return None
        costs = settings.repair_cost, settings.failure_cost
        return cls(*costs, settings.repair_lead, settings.usual_life)


class RepairAdvice(NamedTuple):
    """Repair advice says when to order a repair, the risk of failing first, and the saving."""

    # The time until the order; 0 is now. None means no order within the horizon, or none ever if a
    # failure costs no more than a repair.
    order_in: float | None
    # The probability of failing before the repair is done: if this date is kept whatever happens,
    # and if it is revised with later forecasts. With no date, both are the risk within the horizon.
    risk: float
    risk_if_revised: float
    # The expected saving against running to failure, over this part's expected time in service.
    saving: float


def advise(
    rul: RulDistribution, age: float, terms: RepairTerms, forecast_step: float
) -> RepairAdvice:
    """Return the time to order a repair that minimises the long-run cost, with its risk and saving.

    `age` is the part's time in service so far. `forecast_step` is the time between forecasts, or
    infinity if no more can be counted on.
    """
    within, lead = float(rul.cumulative[-1]), terms.lead
    no_date = RepairAdvice(None, within, within, 0.0)
    if within == 0 or terms.failure_cost <= terms.repair_cost:
        return no_date
    knots, levels = _with_tails(rul)
    median = float(np.interp(0.5, levels, knots))
    age = max(age, (terms.usual_life or 0.0) - median)
    # Each candidate is a time on today's forecast: the lives shorter than it end in failure.
    positions = np.arange((knots.size - 1) * _DATES_PER_BIN + 1) / _DATES_PER_BIN
    thresholds = np.maximum(np.interp(positions, np.arange(knots.size), knots), lead)
    risks = np.interp(thresholds, knots, levels)
    lost = np.cumsum(np.append(0.0, np.diff(thresholds) * (risks[1:] + risks[:-1]) / 2))
    lost += _area_under(knots, levels, lead)
    spreads = _spreads_left(thresholds, median, lead + forecast_step if median > lead else math.inf)
    waits = np.maximum(thresholds - lead + (1 - spreads) * (median - thresholds), 0.0)
    served = np.maximum(age + waits + lead - spreads * lost, _TIE * knots[-1])
    costs = terms.repair_cost + (terms.failure_cost - terms.repair_cost) * risks
    rates = costs / served
    # Unconstrained, the optimum may accept near failures and plan for the survivors. So any date
    # later than now is ruled out if its expected failure cost exceeds the cost of a repair.
    rates[1:][risks[1:] * terms.failure_cost > terms.repair_cost] = math.inf
    best = int(np.argmax(rates <= rates.min() * (1 + _TIE)))
    if best and within < 1 and thresholds[best] > rul.edges[-1]:
        return no_date
    whole_life = age + knots[-1] - _area_under(knots, levels, knots[-1])
    saving = terms.failure_cost * min(served[best] / whole_life, 1.0) - costs[best]
    wait, revised = float(waits[best]) if best else 0.0, float(risks[best])
    risk = max(float(np.interp(wait + lead, knots, levels)), revised)
    return RepairAdvice(wait, risk, revised, max(float(saving), 0.0))


def _with_tails(rul: RulDistribution) -> tuple[Floats, Floats]:
    """Return the CDF as times from 0 and probabilities from 0 to 1, extending both of its tails."""
    knots, levels = rul.edges, rul.cumulative
    if levels[-1] < 1:
        # Past the horizon, failures go on at their mean rate so far.
        knots, levels = np.append(knots, knots[-1] / levels[-1]), np.append(levels, 1.0)
    near, far = np.interp(_TAIL_ANCHORS, levels, knots)
    power = math.log(far / near) / math.log(_TAIL_ANCHORS[1] / _TAIL_ANCHORS[0])
    tail = near * (_TAIL_LEVELS / _TAIL_ANCHORS[0]) ** power
    tail = np.minimum(tail, np.interp(_TAIL_LEVELS, levels, knots))
    rest = levels > _TAIL_LEVELS[-1]
    return (
        np.concatenate(([0.0], tail, knots[rest])),
        np.concatenate(([0.0], _TAIL_LEVELS, levels[rest])),
    )


def _area_under(knots: Floats, levels: Floats, end: float) -> float:
    """Return the area under the CDF up to `end`: the expected service lost to earlier failures."""
    times = np.append(np.minimum(knots, end), end)
    return float(np.trapezoid(np.interp(times, knots, levels), times))


def _spreads_left(thresholds: Floats, median: float, blind_time: float) -> Floats:
    """Return the fraction k of today's spread that remains at the last forecast before each order.

    That forecast comes `blind_time` before the repair is done, and its median is m·k². It puts the
    threshold at m·k² + k·(threshold − m), which must therefore equal `blind_time`.
    """
    early = median - thresholds
    return np.minimum((early + np.sqrt(early**2 + 4 * median * blind_time)) / (2 * median), 1.0)
