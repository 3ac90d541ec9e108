"""Tests repair advice against brute force: simulated lives, and a search over similar rules."""

import math

import numpy as np
import pytest
from scipy import stats

from wearcast_models.metrics import order_time, repair_costs
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.repair import RepairTerms, advise


def forecast_of(law, horizon=None):
    times = np.linspace(0, horizon or law.ppf(1 - 1e-7), 2000)
    return RulDistribution.from_cdf(times, law.cdf(times))


@pytest.mark.parametrize("failure_cost", [2, 10, 100])
@pytest.mark.parametrize(("age", "lead"), [(0, 0), (200, 15)])
def test_with_no_further_forecast_it_is_the_best_fixed_date(failure_cost, age, lead):
    law, terms = stats.weibull_min(4, scale=100), RepairTerms(1, failure_cost, lead)
    left = law.ppf((np.arange(20_000) + 0.5) / 20_000)

    def rate(wait):
        return repair_costs(age + left, np.full(left.size, age + wait), terms).advice

    advice = advise(forecast_of(law), age, terms, math.inf)

    # At 100 to 1 the date lies in the PMF's first bin, which is flat and so overstates the risk.
    excess = 1.04 if failure_cost == 100 else 1.01
    assert rate(advice.order_in) <= excess * min(map(rate, np.arange(0.5, 120, 1.0)))
    assert 0 <= advice.risk - law.cdf(advice.order_in + lead) + 1e-4 < 0.003
    served = age + np.minimum(left, advice.order_in + lead).mean()
    saved = (failure_cost / (age + left.mean()) - rate(advice.order_in)) * served
    assert advice.saving == pytest.approx(saved, rel=0.03)


@pytest.mark.parametrize(("failure_cost", "lead", "step"), [(10, 10, 1), (3, 20, 1), (50, 5, 8)])
def test_on_a_random_walk_it_is_nearly_the_best_rule_and_beats_a_fixed_age(
    failure_cost, lead, step
):
    """Wear moves by 1 ± 1.5 a tick, to 200. The best rule is to order at some level of it."""
    terms, random = RepairTerms(1, failure_cost, lead), np.random.default_rng(1)
    margins = 200 - np.cumsum(random.normal(1, 1.5, (8000, 330)), axis=1)
    lives = (margins <= 0).argmax(axis=1) + 0.5
    seen, ages = margins[:, step - 1 :: step], np.arange(step, 331, step)
    grid = np.arange(1.0, 260, 2.0)
    forecasts = [forecast_of(stats.invgauss(2.25 / m, scale=m * m / 2.25)) for m in grid]
    table = [
        advise(rul, max(200 - m, 0), terms, step).order_in
        for m, rul in zip(grid, forecasts, strict=True)
    ]

    def costs(waits):
        first = (waits < step).argmax(axis=1)
        return repair_costs(lives, ages[first] + waits[np.arange(len(lives)), first], terms)

    followed = costs(np.interp(seen, grid, table))
    best = min(costs(np.maximum(seen - level, 0)).advice for level in range(10, 60, 2))

    assert followed.advice <= 1.025 * best
    assert followed.advice < 0.95 * followed.best_fixed_age


def test_the_promise_of_better_forecasts_puts_the_date_later():
    rul, terms = forecast_of(stats.norm(200, 30)), RepairTerms(1, 10, 10)
    fixed, revised = advise(rul, 100, terms, math.inf), advise(rul, 100, terms, 1)
    assert fixed.order_in + 20 < revised.order_in < 190
    assert revised.risk_if_revised < 0.01 < revised.risk
    assert fixed.risk == pytest.approx(fixed.risk_if_revised)
    # A part that was in service long before it was watched has less to gain by waiting.
    assert advise(rul, 100, terms._replace(usual_life=9000), 1).order_in < revised.order_in


@pytest.mark.parametrize("step", [0, 1, math.inf])
@pytest.mark.parametrize("age", [0, 50])
def test_the_plain_cases(step, age):
    terms = RepairTerms(1, 10, 10)

    def order_in(rul, terms=terms):
        return advise(rul, age, terms, step).order_in

    assert advise(RulDistribution.already_failed(), age, terms, step) == (0, 1, 1, 0)
    assert order_in(RulDistribution.already_failed(), RepairTerms(1, 10)) == pytest.approx(
        0, abs=1e-5
    )
    assert order_in(forecast_of(stats.norm(5, 1))) == 0
    assert order_in(RulDistribution.from_samples(np.full(9, 70.0), 99)) == pytest.approx(60, 1e-3)
    assert order_in(RulDistribution.beyond(100)) is None
    assert order_in(forecast_of(stats.expon(scale=1e6), horizon=100)) is None
    assert order_in(forecast_of(stats.norm(50, 5)), RepairTerms(1, 1)) is None


@pytest.mark.parametrize("soon", [0.3, 0.5, 0.95])
@pytest.mark.parametrize("horizon", [730, 5000])
@pytest.mark.parametrize("within_days", [8, 30])
def test_a_part_that_may_well_fail_soon_is_ordered_now(soon, horizon, within_days):
    """It fails within days, or else its fault has stalled and it lasts for years."""
    count = int(1000 * soon)
    times = np.append(np.linspace(1, within_days, count), np.linspace(700, 3000, 1000 - count))
    rul = RulDistribution.from_samples(times, horizon)

    advice = advise(rul, 200, RepairTerms(1, 4, 14), 1)

    assert advice.order_in == 0
    assert advice.risk == pytest.approx(rul.probability_within(14))


def test_a_date_stands_until_the_next_forecast():
    assert order_time([(0, 50), (10, 3), (20, 90)]) == 13
    assert order_time([(0, 50), (10, None)]) == math.inf


def test_costs_by_hand():
    costs = repair_costs([100, 200, 300], [90, 150, math.inf], RepairTerms(1, 4, 10))
    assert costs == pytest.approx((9 / 560, 12 / 600, 3 / 300, 100, 3 / 600, 2))
