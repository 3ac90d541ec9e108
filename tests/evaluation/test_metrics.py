import math

import numpy as np
import pytest

from wearcast_models import metrics
from wearcast_models.metrics import Episode
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.settings import YEAR_S


def distribution(edges, cumulative):
    return RulDistribution(np.array(edges, float), np.array(cumulative, float), 0.0, 0.0)


def uniform(low, high):
    return distribution([low, high], [0, 1])


@pytest.mark.parametrize(
    ("predicted", "expected"),
    [
        (80, 0.8),  # 1 − 20/100
        (125, 0.75),  # 1 − 25/100
        (350, 0.0),  # 1 − 250/100 is negative
        (None, 0.0),
    ],
)
def test_relative_accuracy(predicted, expected):
    assert metrics.relative_accuracy(100, predicted) == pytest.approx(expected)


def test_alpha_lambda_is_a_cone_around_the_truth():
    # ±20% of 50 is 40 to 60.
    verdicts = [metrics.meets_alpha_lambda(50, rul, 0.2) for rul in (39, 40, 60, 61, None)]
    assert verdicts == [False, True, True, False, False]


def test_prognostic_horizon_starts_after_the_last_miss():
    truths = [100, 80, 60, 40, 20]
    # Errors of 5, 30, 10, 2 and 1 against a tolerance of 10: the last miss is at 80.
    assert metrics.prognostic_horizon(truths, [105, 110, 70, 38, 21], 10) == 60
    assert metrics.prognostic_horizon(truths, [100, 80, None, 40, 20], 10) == 40
    assert metrics.prognostic_horizon(truths, [100, 80, 60, 40, 31], 10) == 0
    assert metrics.prognostic_horizon([], [], 10) == 0


def test_alpha_critical_is_set_by_the_most_optimistic_forecast():
    # P(failure by the truth) is (60 − 40)/40 = 0.5, then (30 − 28)/20 = 0.1.
    forecasts, truths = [uniform(40, 80), uniform(28, 48)], [60, 30]
    assert metrics.alpha_critical(forecasts, truths) == pytest.approx(0.1)
    assert forecasts[1].quantile(0.099) < 30 < forecasts[1].quantile(0.101)
    assert metrics.alpha_critical([RulDistribution.beyond(500)], [60]) == 0


def test_coverage_and_width():
    intervals = [(40, 70), (51, 70), (20, 49), (40, None), (60, None), (None, None)]
    assert [metrics.covers(50, *ends) for ends in intervals] == [1, 0, 0, 1, 0, 0]
    assert metrics.relative_width(50, 40, 70) == pytest.approx(0.6)  # 30/50
    assert metrics.relative_width(50, 40, None) == math.inf


def test_calibration_counts_failures_by_each_quantile():
    # The truths lie at the forecasts' 10, 30, 60 and 100% points.
    observed = metrics.calibration([uniform(0, 10)] * 4, [1, 3, 6, 12], np.array([0.2, 0.5, 0.9]))
    assert observed.tolist() == [0.25, 0.5, 0.75]


def test_relative_mad():
    # Half of a uniform 80 to 120 lies within 10 of its median, 100.
    assert metrics.relative_mad(uniform(80, 120)) == pytest.approx(0.1)
    # Densities 0.05 below the median of 10 and 0.0125 above it: 0.0625·d = 0.5 at d = 8.
    assert metrics.relative_mad(distribution([0, 10, 50], [0, 0.5, 1])) == pytest.approx(0.8)
    # Density 0.01 up to a horizon of 80: the median is 50, and 25 to 75 is still in view.
    assert metrics.relative_mad(distribution([0, 80], [0, 0.8])) == pytest.approx(0.5)
    assert metrics.relative_mad(distribution([0, 60], [0, 0.6])) == math.inf
    assert metrics.relative_mad(RulDistribution.beyond(60)) == math.inf


def test_crps():
    # Uniform on 0 to 12, truth 6: twice ∫₀⁶ (t/12)² dt = 2 · 216/432.
    assert metrics.crps(uniform(0, 12), 6, 100) == pytest.approx(1)
    # Truth 20: ∫₀¹² (t/12)² dt = 4, and then 8 at full height.
    assert metrics.crps(uniform(0, 12), 20, 100) == pytest.approx(12)
    # Truth 5, forecast 10 to 22: 5 at full height, and then 4.
    assert metrics.crps(uniform(10, 22), 5, 100) == pytest.approx(9)
    assert metrics.crps(uniform(30, 30.000001), 23, 100) == pytest.approx(7)


def test_crps_charges_mass_past_the_horizon_up_to_the_limit():
    assert metrics.crps(RulDistribution.beyond(50), 20, 100) == pytest.approx(80)
    # Half within 0 to 12, truth 12: ∫₀¹² (t/24)² dt = 1, and then 0.5² · 88 = 22.
    assert metrics.crps(distribution([0, 12], [0, 0.5]), 12, 100) == pytest.approx(23)


def test_only_an_alarm_that_stays_open_gives_lead_time():
    episodes = [Episode(10, 20), Episode(60), Episode(85, 100), Episode(130)]
    assert metrics.lead_time(episodes, 100) == 40  # 100 − 60
    assert metrics.lead_time([Episode(10, 20), Episode(100)], 100) is None
    assert metrics.count_false_alarms(episodes, 100) == 1
    assert metrics.count_false_alarms(episodes, None) == 4


def test_false_alarms_per_asset_year():
    # Three alarms on four assets watched for half a year each.
    assert metrics.per_asset_year(3, 4 * YEAR_S / 2) == pytest.approx(1.5)
    assert metrics.per_asset_year(0, 0) is None
