"""Prints the tables of docs/kinds/pv.md: `python -m benchmarks.accuracy.pv`."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from benchmarks.accuracy import baselines, scoring
from tests.support import monitor_with
from wearcast.engine.monitor import Monitor
from wearcast_models import metrics
from wearcast_models.arrays import Rows
from wearcast_models.kind import History
from wearcast_models.kinds.pv import Pv, simulator
from wearcast_models.kinds.pv.settings import PvModel, PvSettings
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.settings import HOUR_S

# The paper starts its filters close to the truth, without saying where. This prior is a little
# off: the truth is a shape of 3 and a life of 5,300 h.
PAPER_PRIOR = PvModel(
    modules=1,
    reference_loss=simulator.PAPER_THRESHOLD,
    median_life=4500 * HOUR_S,
    log_life_std=0.25,
    median_shape=2.5,
    log_shape_std=0.25,
)
_PAPER_RUNS = 50
_FLEET_HEADER = (
    *scoring.SUMMARY_HEADER[:5],
    "90% interval holds",
    "and has both ends",
)


def open_ended_coverage(points: Sequence[scoring.ScoredForecast]) -> float:
    """Return the share of 90% intervals that hold the true RUL.

    An interval that runs past the horizon counts as open at that end.
    """
    return float(np.mean([point.p05 <= point.truth <= point.p95 for point in points]))


def _summarise(name: str, points: Sequence[scoring.ScoredForecast]) -> list[str]:
    closed = np.mean([point.p05 <= point.truth <= point.p95 < math.inf for point in points])
    return [
        name,
        *scoring.summarise(points)[:5],
        f"{open_ended_coverage(points):.0%}",
        f"{closed:.0%}",
    ]


def _baseline_row(monitor: Monitor, histories: Iterable[History]) -> list[str]:
    """Score a straight line through the same losses that the filter is given."""

    def guess(history: History, rows: Rows, now: float) -> float:
        state = monitor.kind.start_condition(history.asset, replaced=False)
        times, _, losses = monitor.kind.condition(state, rows)[:, :3].T
        return baselines.linear_crossing_time(times, losses, monitor.settings.threshold) - now

    return [
        "baseline: straight line",
        *scoring.summarise(baselines.score_point_forecasts(guess, histories)),
    ]


def score_fleets() -> None:
    """Print the RUL accuracy on simulated damp-heat modules and field systems."""
    fleet = Pv.simulate(200, seed=0)
    histories = list(fleet.histories)
    model = Pv.fit(list(Pv.simulate(20, seed=1).histories), PvSettings())
    rows = [
        _summarise(name, scoring.score(monitor_with("pv", fitted, **fleet.settings), histories))
        for name, fitted in (
            ("200 under damp heat, no model", None),
            ("fitted to 20 others", model),
        )
    ]
    rows.append(_baseline_row(monitor_with("pv", **fleet.settings), histories))
    random = np.random.default_rng(0)
    paces, shapes = random.lognormal(math.log(0.012), 0.4, 40), random.lognormal(0, 0.25, 40)
    systems = [
        simulator.field_system(seed, pace, simulator.THRESHOLD / pace + 0.01, shape)
        for seed, (pace, shape) in enumerate(zip(paces.tolist(), shapes.tolist(), strict=True))
    ]
    monitor = monitor_with("pv", time_unit="d", forecast_every="90d")
    rows.append(_summarise("40 in the field, no model", scoring.score(monitor, systems)))
    rows.append(_baseline_row(monitor, systems))
    scoring.print_table(("simulated modules", *_FLEET_HEADER), rows)


def _paper_cells(model: PvModel | None, noise: float, **settings: Any) -> list[str]:
    """Return the mean relative accuracy, median dispersion and coverage at the tenth reading."""
    monitor = monitor_with(
        "pv", model, time_unit="h", threshold=simulator.PAPER_THRESHOLD, **settings
    )
    results = []
    for seed in range(_PAPER_RUNS):
        history = simulator.paper_module(seed, noise)
        assert history.failure_time is not None
        forecast = scoring.replay_forecasts(monitor, history)[-1]
        truth = history.failure_time / HOUR_S - forecast["time"]
        rul, pmf = forecast["rul"], forecast["pmf"]
        distribution = RulDistribution(np.array(pmf["edges"]), np.cumsum([0, *pmf["mass"]]), 0, 0)
        accuracy = metrics.relative_accuracy(truth, rul["p50"])
        is_covered = metrics.covers(truth, rul["p05"], rul["p95"])
        results.append((accuracy, metrics.relative_mad(distribution), is_covered))
    accuracies, dispersions, covered = np.array(results).T
    dispersion = np.median(dispersions)
    spread = f"{dispersion:.0%}" if math.isfinite(dispersion) else "open"
    return [f"{accuracies.mean():.0%}", spread, f"{covered.mean():.0%}"]


def repeat_paper_comparison() -> None:
    """Print the comparison of filters, ensemble sizes and noise levels of Ouladsine et al."""
    cases = [(name, 100, 0.05) for name in ("enkf", "sis", "sir")]
    cases += [("enkf", members, 0.05) for members in (10, 50, 200)]
    cases += [("enkf", 100, noise) for noise in (0.01, 0.8)]
    rows = (
        [
            *(name, members, noise),
            *_paper_cells(PAPER_PRIOR, noise, filter=name, members=members),
            *_paper_cells(None, noise, filter=name, members=members)[::2],
        ]
        for name, members, noise in cases
    )
    header = ("filter", "members", "σy", "accuracy", "dispersion", "90% interval holds")
    scoring.print_table((*header, "no model: accuracy", "no model: holds"), rows)


def _with_failure_time(history: History, threshold: float) -> History:
    """Return the history with the time at which its mean loss crosses the threshold, if it does.

    The time is interpolated linearly between two tests.
    """
    times = np.unique(history.rows[:, 0])
    powers = np.array([history.rows[history.rows[:, 0] == time, 2].mean() for time in times])
    losses = 1 - powers / powers[0]
    after = int(np.argmax(losses >= threshold))
    span = slice(after - 1, after + 1)
    failure = float(np.interp(threshold, losses[span], times[span])) if after else None
    return dataclasses.replace(history, failure_time=failure)


def score_real_modules() -> None:
    """Print the RUL accuracy on real laboratory modules, with no model and leaving one out."""
    rows = []
    for name, unit, threshold in (
        ("damp_heat", "h", 0.05),
        ("climate_chamber", "cycle", 0.1),
        ("climate_chamber", "cycle", 0.05),
    ):
        settings = {"time_unit": unit, "threshold": threshold}
        monitor = monitor_with("pv", **settings)
        histories = scoring.load_histories(f"pv/{name}.csv", monitor)
        failing = [_with_failure_time(history, threshold) for history in histories]
        count = f"{sum(bool(history.failure_time) for history in failing)} of {len(failing)}"
        title = f"{name.replace('_', ' ')}, {threshold:.0%} lost ({count}), no model"
        rows.append(_summarise(title, scoring.score(monitor, failing)))
        if len(histories) > 1:
            points = []
            for own, scored in zip(histories, failing, strict=True):
                model = Pv.fit(
                    [history for history in histories if history is not own], monitor.settings
                )
                points += scoring.score(monitor_with("pv", model, **settings), [scored])
            rows.append(_summarise("fitted to the others", points))
        rows.append(_baseline_row(monitor, failing))
    scoring.print_table(("real modules (those that fail)", *_FLEET_HEADER), rows)


def main() -> None:
    """Print all the accuracy tables of the `pv` kind."""
    score_fleets()
    repeat_paper_comparison()
    score_real_modules()


if __name__ == "__main__":
    main()
