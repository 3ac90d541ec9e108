"""Prints the tables of docs/kinds/fuel_cell.md: `python -m benchmarks.accuracy.fuel_cell`."""

import dataclasses

import numpy as np
import pandas as pd

from benchmarks.accuracy import baselines, scoring
from tests.support import DATA, monitor_with
from wearcast_models.arrays import Rows
from wearcast_models.kind import History
from wearcast_models.kinds.fuel_cell import FuelCell, simulator
from wearcast_models.kinds.fuel_cell.settings import FuelCellModel, FuelCellSettings
from wearcast_models.metrics import prognostic_horizon
from wearcast_models.settings import HOUR_S

FC1_SETTINGS = {"time_unit": "h", "end_voltage": 3.22}
FC1_FAILURE_H = 808.5


def score_fleet(count: int) -> None:
    """Print the RUL accuracy on `count` simulated stacks, for each variant and for the baseline."""
    fleet = FuelCell.simulate(count, seed=0)
    histories = list(fleet.histories)
    variants = {
        "curve known": (fleet.model, {}),
        "no model": (None, {}),
        "Riccati start": (fleet.model, {"initial_covariance": "riccati"}),
    }
    scored = {
        name: scoring.score(
            monitor_with("fuel_cell", model, **fleet.settings, **overrides, forecast_every="12h"),
            histories,
        )
        for name, (model, overrides) in variants.items()
    }
    rough = (simulator.stationary_stack(0, index, roughness=3) for index in range(count))
    monitor = monitor_with("fuel_cell", fleet.model, **fleet.settings, forecast_every="12h")
    scored["reversible loss three times as deep and slow"] = scoring.score(monitor, rough)
    training = list(FuelCell.simulate(30, seed=1).histories)
    scored[f"baseline: age alone, from {len(training)} others"] = baselines.score_by_age(
        training, histories
    )
    scoring.print_scores(f"{count} simulated stacks", scored)


def automotive_horizon_h(seed: int) -> float:
    """Return the prognostic horizon of one simulated automotive run, in hours.

    That is how long before the end the median RUL stays within ±15% of the life.
    """
    history = simulator.automotive_stack(seed)
    assert history.failure_time is not None
    life_h = history.failure_time / HOUR_S
    monitor = monitor_with(
        "fuel_cell", simulator.MODEL, time_unit="h", max_ageing=simulator.AUTOMOTIVE_MAX_AGEING
    )
    forecasts = [
        forecast
        for forecast in scoring.replay_forecasts(monitor, history)
        if forecast["time"] < life_h
    ]
    truths = [life_h - forecast["time"] for forecast in forecasts]
    medians = [forecast["rul"] and forecast["rul"]["p50"] for forecast in forecasts]
    return prognostic_horizon(truths, medians, 0.15 * life_h)


def fc1_curve() -> History:
    """Load the polarization curve of FC1, the real stack of the IEEE PHM 2014 challenge."""
    table = pd.read_csv(DATA / "fuel_cell/fc1_polarization.csv")
    columns = table.reindex(columns=["time", "voltage", "current", "temperature"])
    return History("curve", np.array(columns, dtype=float, order="C"))


def fc1_record() -> History:
    """Load the ageing record of the real stack FC1, with its failure time."""
    monitor = monitor_with("fuel_cell", **FC1_SETTINGS)
    (history,) = scoring.load_histories("fuel_cell/fc1.csv", monitor)
    return dataclasses.replace(history, failure_time=FC1_FAILURE_H * HOUR_S)


def fc1_points(model: FuelCellModel | None) -> list[scoring.ScoredForecast]:
    """Replay the real stack FC1 with this model, and return its scored forecasts."""
    return scoring.score(monitor_with("fuel_cell", model, **FC1_SETTINGS), [fc1_record()])


def _by_line(_: History, rows: Rows, now: float) -> float:
    return (
        baselines.linear_crossing_time(rows[:, 0], -rows[:, 1], -FC1_SETTINGS["end_voltage"]) - now
    )


def score_fc1() -> None:
    """Print the accuracy on the real stack FC1, its intervals, and the noise tuned on it."""
    record, curve = fc1_record(), fc1_curve()
    models = {"curve fitted": FuelCell.fit([curve], FuelCellSettings(cells=5)), "no model": None}
    scored = {name: fc1_points(model) for name, model in models.items()}
    scored["baseline: straight line"] = baselines.score_point_forecasts(_by_line, [record])
    scoring.print_scores("FC1", scored)
    rows = (
        [f"{point.life_share:.0%}", *(f"{h:.0f}" for h in dataclasses.astuple(point)[2:6])]
        for point in scored["curve fitted"]
    )
    scoring.print_table(("life used", "true RUL (h)", "p05", "p50", "p95"), rows)
    tuned = (
        (rule, FuelCell.fit([curve, record], FuelCellSettings(cells=5, tuning=rule)).noise)
        for rule in ("likelihood", "tracking_error")
    )
    scoring.print_table(("tuning", "rate_wander"), ((r, f"{n.rate_wander:.2f}") for r, n in tuned))


def main() -> None:
    """Print all the accuracy tables of the `fuel_cell` kind."""
    score_fleet(200)
    horizons_h = np.quantile([automotive_horizon_h(seed) for seed in range(20)], (0, 0.5, 1))
    lives_h = [simulator.automotive_stack(seed).failure_time / HOUR_S for seed in range(20)]
    header = ("20 simulated automotive runs", "least", "median", "most")
    rows = {"life (h)": np.quantile(lives_h, (0, 0.5, 1)), "prognostic horizon (h)": horizons_h}
    scoring.print_table(header, ([name, *(f"{h:.0f}" for h in row)] for name, row in rows.items()))
    score_fc1()


if __name__ == "__main__":
    main()
