"""Prints the tables of docs/kinds/battery.md: python -m benchmarks.accuracy.battery"""

import math
import re

import numpy as np

from benchmarks.accuracy.baselines import score_point_forecasts
from benchmarks.accuracy.battery_simulated import (
    GAP_METHODS,
    GAPS,
    RECOVERY_READINGS,
    reference_forecast,
    run_gap_experiment,
)
from benchmarks.accuracy.scoring import (
    ScoredForecast,
    load_histories,
    mean_accuracy,
    print_scores,
    print_table,
    score,
)
from tests.support import monitor_with
from wearcast_models.arrays import Rows
from wearcast_models.kind import History
from wearcast_models.kinds.battery import Battery
from wearcast_models.kinds.battery.model import BatteryModel

SETS = {
    "Panasonic": "battery/panasonic_{}.csv.gz",
    "CALCE": "battery/calce_{}.csv",
    "Bessa": "battery/bessa_{}.csv",
}
# The published figures: sigma points against the analytic solution, by the number of components.
_THESIS_SIZES = {5: (-21.0, -6.3, 0.11), 10: (-30.9, -18.3, 0.35), 15: (-61.7, -51.2, 0.61)}
_RUNS, _SEEDS = 200, 8
_CUTOFF = {"cutoff_voltage": 2.5}
_LEVELS = (0.05, 0.1, 0.15, 0.5, 0.95)


def histories_of(name: str, part: str) -> list[History]:
    """Load the "fit" or "test" part of one of the real data `SETS`."""
    return load_histories(SETS[name].format(part), monitor_with("battery"))


def fit(fitted: list[History], **settings: object) -> BatteryModel:
    """Fit a battery model to the histories, with the cutoff voltage of the real cells."""
    return Battery.fit(fitted, monitor_with("battery", **_CUTOFF, **settings).settings)


def fit_and_score(
    fitted: list[History], scored: list[History], **settings: object
) -> list[ScoredForecast]:
    """Fit a model to the `fitted` histories, and score its forecasts on the `scored` ones."""
    return score(monitor_with("battery", fit(fitted, **settings), **_CUTOFF, **settings), scored)


def _energy_j(rows: Rows) -> float:
    return float(np.nansum(rows[1:, 1] * rows[1:, 2] * np.diff(rows[:, 0])))


def _starting_charge(history: History) -> float:
    """Read the starting charge from a CALCE test name, such as US06_50. All others start full."""
    stated = re.fullmatch(r"[A-Z\d]+_(\d\d)", history.asset)
    return int(stated[1]) / 100 if stated else 1.0


def score_baseline(fitted: list[History], scored: list[History]) -> list[ScoredForecast]:
    """Score the baseline forecast, which is the energy left divided by the mean power so far.

    Unlike Wearcast, the baseline is given the starting charge.
    """
    full_j = np.mean([_energy_j(history.rows) for history in fitted])

    def guess(history: History, rows: Rows, now: float) -> float:
        used_j = _energy_j(rows)
        left_j = max(_starting_charge(history) * full_j - used_j, 0.0)
        return left_j * (now - rows[0, 0]) / used_j if used_j > 0 else math.inf

    return score_point_forecasts(guess, scored)


def print_reference_case() -> None:
    """Print each predictor's forecast of the thesis's reference case, under both failure rules."""
    truth = reference_forecast(200_000)
    rows = []
    for rule in ("first_passage", "printed"):
        for predictor in ("monte_carlo", "sigma_points", "analytic"):
            forecast = reference_forecast(predictor=predictor, failure_rule=rule)
            times = [forecast.mean, forecast.std, *map(forecast.quantile, _LEVELS)]
            coverage = truth.probability_within(times[-1]) - truth.probability_within(times[2])
            rows.append(
                [f"`{rule}`", f"`{predictor}`", *(f"{t:.1f}" for t in times), f"{coverage:.2f}"]
            )
    levels = (f"{level:.0%}" for level in _LEVELS)
    print_table(("rule", "predictor", "mean", "std", *levels, "true mass in its 90%"), rows)


def print_mixture_sizes() -> None:
    """Print how sigma points differ from the analytic solution, for each size of mixture.

    The thesis's figures are from its tables 4.1, 4.3 and 4.5.
    """
    rows = []
    for components, published in _THESIS_SIZES.items():
        sigma, exact = (
            reference_forecast(predictor=predictor, components=components)
            for predictor in ("sigma_points", "analytic")
        )
        differences = sigma.mean - exact.mean, sigma.quantile(0.05) - exact.quantile(0.05)
        for source, (mean, early, share) in (
            ("thesis", published),
            ("here", (*differences, (sigma.std / exact.std) ** 2)),
        ):
            size = f"{9 * components}/{components}"
            rows.append([size, source, f"{mean:z.1f}", f"{early:z.1f}", f"{share:.0%}"])
    print_table(
        ("points/components", "source", "mean (s)", "5% point (s)", "share of variance"), rows
    )


def print_gaps() -> None:
    """Print the accuracy and coverage of each method of handling missing readings."""
    rows = []
    for lost, end_share in GAPS:
        for method in GAP_METHODS:
            outcome = run_gap_experiment(method, lost, end_share, _RUNS)
            charges = zip(outcome.charge_coverage, outcome.charge_widths, strict=True)
            cells = [f"{coverage:.1%}, {width:.3f}" for coverage, width in charges]
            rul = f"{outcome.rul_accuracy:.2f}", f"{outcome.rul_coverage:.1%}"
            rows.append([f"{lost:,}, up to {end_share:.0%} of life", method, *cells, *rul])
    charge = "95% charge interval at the gap's end: holds, width"
    later = f"{RECOVERY_READINGS} readings later"
    print_table(("lost", "method", charge, later, "RUL accuracy", "90% RUL interval holds"), rows)


def print_real_cells() -> None:
    """Print the scores on real cells: on the test files, over seeds, and leaving one out."""
    data = {name: (histories_of(name, "fit"), histories_of(name, "test")) for name in SETS}
    scored, all_points, all_baseline_points = {}, [], []
    for name, (fitted, tested) in data.items():
        all_points += scored.setdefault(f"{name} ({len(tested)})", fit_and_score(fitted, tested))
        all_baseline_points += scored.setdefault(
            f"{name}, baseline", score_baseline(fitted, tested)
        )
    scored[f"all ({sum(len(tested) for _, tested in data.values())})"] = all_points
    scored["all, baseline"] = all_baseline_points
    scored["all, `circuit = thesis`"] = [
        point for parts in data.values() for point in fit_and_score(*parts, circuit="thesis")
    ]
    print_scores("test files (discharges)", scored)
    models = [(fit(fitted), tested) for fitted, tested in data.values()]
    by_seed = [
        mean_accuracy(
            [
                point
                for model, tested in models
                for point in score(monitor_with("battery", model, **_CUTOFF, seed=seed), tested)
            ]
        )
        for seed in range(_SEEDS)
    ]
    print(f"All test files, over {_SEEDS} seeds: {min(by_seed):.2f} to {max(by_seed):.2f}\n")
    folds = [
        ([history for history in fitted if history is not left_out], [left_out])
        for fitted, _ in data.values()
        for left_out in (fitted if len(fitted) > 1 else [])
    ]
    methods = {f"Wearcast ({len(folds)})": fit_and_score, "baseline": score_baseline}
    print_scores(
        "fit files, leaving one out",
        {
            name: [point for fold in folds for point in method(*fold)]
            for name, method in methods.items()
        },
    )


if __name__ == "__main__":
    print_reference_case()
    print_mixture_sizes()
    print_gaps()
    print_real_cells()
