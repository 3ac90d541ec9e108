"""Tests the battery's accuracy on the reference case, through gaps and on real cells."""

import numpy as np
import pytest

from benchmarks.accuracy.battery import SETS, fit_and_score, histories_of, score_baseline
from benchmarks.accuracy.battery_simulated import GAPS, reference_forecast, run_gap_experiment
from benchmarks.accuracy.scoring import coverage, mean_accuracy
from tests.support import data_file

pytestmark = pytest.mark.heavy

# Mean, standard deviation and 5% point of 200,000 trajectories simulated apart from this package.
REFERENCE = {"first_passage": (976.7, 22.7, 939), "printed": (941.4, 11.6, 921)}


@pytest.mark.parametrize("rule", REFERENCE)
@pytest.mark.parametrize("predictor", ["monte_carlo", "sigma_points", "analytic"])
def test_reference_case(predictor, rule):
    mean, std, early = REFERENCE[rule]
    forecast = reference_forecast(predictor=predictor, failure_rule=rule)
    assert forecast.mean == pytest.approx(mean, abs=3)
    assert forecast.std == pytest.approx(std, rel=0.1)
    assert forecast.quantile(0.05) == pytest.approx(early, abs=5)


@pytest.mark.parametrize("predictor", ["monte_carlo", "sigma_points", "analytic"])
def test_a_mixture_of_process_noise_adds_its_variance(predictor):
    """Rare losses of charge give a variance of 0.1 × 90² + 0.9 × 10² + 1 times the usual."""
    forecast = reference_forecast(predictor=predictor, noise_mixture=[[9, 0, 1], [1, -100, 1]])
    mean, std, _ = REFERENCE["first_passage"]
    added = (901 - 1) * 1e-5**2 * mean / (0.3 / mean) ** 2
    assert forecast.std == pytest.approx((std**2 + added) ** 0.5, rel=0.06)


@pytest.mark.parametrize(("lost", "end_share"), GAPS)
@pytest.mark.parametrize(
    "method", [pytest.param("imputation", marks=pytest.mark.slow), "n-step, all lost"]
)
def test_charge_interval_holds_through_a_gap_and_narrows_after(method, lost, end_share):
    outcome = run_gap_experiment(method, lost, end_share, runs=200)
    assert outcome.charge_coverage.min() >= 0.9
    assert outcome.charge_widths[1] < 0.9 * outcome.charge_widths[0]


def test_imputations_are_no_evidence():
    full, imputed, predicted = (
        run_gap_experiment(method, *GAPS[0], runs=6)
        for method in ("full data", "imputation", "n-step, current known")
    )
    assert imputed.charge_stds[:, 0] == pytest.approx(predicted.charge_stds[:, 0], rel=0.15)
    assert imputed.charge_errors[:, 0] == pytest.approx(predicted.charge_errors[:, 0], abs=0.002)
    assert full.charge_widths[0] < 0.9 * imputed.charge_widths[0]


def test_real_cells():
    everything = []
    for name, pattern in SETS.items():
        data_file(pattern.format("test"))
        parts = histories_of(name, "fit"), histories_of(name, "test")
        points = fit_and_score(*parts)
        assert mean_accuracy(points) > mean_accuracy(score_baseline(*parts))
        assert np.median([point.relative_width for point in points]) < 1
        everything += points
    assert mean_accuracy(everything) >= 0.82
    assert coverage(everything) >= 0.8
