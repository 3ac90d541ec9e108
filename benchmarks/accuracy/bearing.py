"""This benchmark scores the bearing kind on real main bearings and on simulated faults.

`python -m benchmarks.accuracy.bearing` prints those tables of docs/kinds/bearing.md.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.baselines import linear_crossing_time
from benchmarks.accuracy.bearing_farm import part_logs
from benchmarks.accuracy.scoring import (
    ScoredForecast,
    coverage,
    load_histories,
    mean_accuracy,
    print_table,
)
from tests.support import monitor_with, on_channel, replay
from wearcast.engine.monitor import Monitor
from wearcast_models.arrays import Floats
from wearcast_models.kind import History
from wearcast_models.kinds.bearing import Bearing
from wearcast_models.kinds.bearing.settings import REFERENCE
from wearcast_models.settings import DAY_S

WT23_FAULT_TIME = datetime(2021, 4, 26, 5, 40, tzinfo=UTC).timestamp()
# Only the first three are in the filter's families.
SHAPES = (
    "linear",
    "exponential",
    "plateau, then rise",
    "crack law",
    "S-curve",
    "two slopes",
    "stairs",
    "random jumps",
)
MIN_LIFE_S, MAX_LIFE_S = 30 * DAY_S, 270 * DAY_S
FAILURE_K = 12
_LINE_DAYS = 30


def draw_shape(name: str, random: np.random.Generator) -> Callable[[Floats], Floats]:
    """Draw a fault curve of the named shape, which rises from 0 at age 0 to 1 at age 1."""
    curvature, level, rise, knee, power = random.uniform(
        [2, 0.2, 0.02, 0.5, 1], [5, 0.5, 0.15, 0.75, 2]
    )
    stairs, jumps = 2 * np.pi * random.integers(3, 7), np.r_[0, random.gamma(0.6, 1, 30).cumsum()]
    curve = {
        "linear": lambda age: age,
        "exponential": lambda age: np.expm1(curvature * age),
        "plateau, then rise": lambda age: (
            -level * np.expm1(-age / rise)
            + (1 - level) * (np.maximum(age - knee, 0) / (1 - knee)) ** power
        ),
        "crack law": lambda age: 1 / (1 - (knee + 0.15) * age),
        "S-curve": lambda age: np.tanh((2 + curvature / 2) * (age - knee)),
        "two slopes": lambda age: np.interp(age, [0, knee, 1], [0, level, 1]),
        "stairs": lambda age: age - np.sin(stairs * age) / stairs,
        "random jumps": lambda age: np.interp(age, np.linspace(0, 1, jumps.size), jumps),
    }[name]
    return lambda age: (curve(age) - curve(0.0)) / (curve(1.0) - curve(0.0))


def with_faults(logs: Sequence[History], shape: str, count: int, seed: int) -> Iterator[History]:
    """Yield copies of the healthy logs in turn, each ending when an added fault reaches 12 K."""
    random = np.random.default_rng([seed, SHAPES.index(shape)])
    for number in range(count):
        rows = logs[number % len(logs)].rows
        life_s = MIN_LIFE_S * (MAX_LIFE_S / MIN_LIFE_S) ** random.random()
        onset = random.uniform(rows[0, 0] + 95 * DAY_S, rows[-1, 0] - life_s)
        rows = rows[rows[:, 0] <= onset + life_s]
        rows[:, 1] += FAILURE_K * draw_shape(shape, random)(
            np.maximum(rows[:, 0] - onset, 0) / life_s
        )
        yield History(f"{shape} {number}", rows, onset + life_s)


def replay_history(
    monitor: Monitor, history: History
) -> tuple[list[float], list[ScoredForecast], list[ScoredForecast]]:
    """Replay a history, and return its fault alarm times, its RUL forecasts and the baseline's.

    Each forecast is paired with the true RUL. The baseline extends a straight line through the last
    month of the indicator to `FAILURE_K`.
    """
    records = replay(monitor, history.rows, history.asset)
    fired = [
        alarm["time"]
        for alarm in on_channel(records, "alarms")
        if (alarm["rule"], alarm["state"]) == ("fault_detected", "firing")
    ]
    points = [
        ScoredForecast(
            history.asset,
            math.nan,
            history.failure_time - forecast["time"],
            *(math.inf if rul[name] is None else rul[name] for name in ("p05", "p50", "p95")),
        )
        for forecast in on_channel(records, "forecasts")
        if (rul := forecast["rul"]) and forecast["time"] < (history.failure_time or -math.inf)
    ]
    indicator = [
        (forecast["time"], forecast["health"]["value"])
        for forecast in on_channel(records, "forecasts")
    ]
    times, excesses = np.array(indicator, float).T
    lines = []
    for point in points:
        now = history.failure_time - point.truth
        recent = (now - _LINE_DAYS * DAY_S < times) & (times <= now)
        left = max(linear_crossing_time(times[recent], excesses[recent], FAILURE_K) - now, 0.0)
        lines.append(ScoredForecast(history.asset, math.nan, point.truth, math.nan, left, math.nan))
    return fired, points, lines


class FaultScores(NamedTuple):
    """These are the warning times and the RUL forecasts of histories that end in failure."""

    # A fault that raised no alarm has a lead of 0 days.
    leads_days: list[float]
    points: list[ScoredForecast]
    baseline: list[ScoredForecast]


def score_faults(monitor: Monitor, histories: list[History]) -> FaultScores:
    """Replay histories that end in failure, and collect their warning times and forecasts."""
    scores = FaultScores([], [], [])
    for history in histories:
        fired, points, lines = replay_history(monitor, history)
        scores.leads_days.append((history.failure_time - fired[0]) / DAY_S if fired else 0.0)
        scores.points.extend(points)
        scores.baseline.extend(lines)
    return scores


def _fault_table_row(name: str, scores: FaultScores) -> list[str]:
    leads_days, points, baseline = scores
    return [
        f"{name} ({len(leads_days)})",
        f"{np.median(leads_days):.0f} d",
        f"{min(leads_days):.0f} d",
        f"{coverage(points):.0%}",
        f"{np.median([point.relative_width for point in points]):.1f}",
        f"{np.median([point.p50 / point.truth for point in points]):.2f}",
        f"{mean_accuracy(points):.2f}",
        f"{mean_accuracy(baseline):.2f}",
    ]


def without_reference(history: History) -> History:
    """Return a copy of a history without the neighbouring bearing's temperature."""
    rows = history.rows.copy()
    rows[:, REFERENCE] = math.nan
    return History(f"{history.asset} without its reference", rows)


def _real_rows() -> Iterator[list[str]]:
    monitor = monitor_with("bearing")
    for name in ("wt23", "care_b21", "haute_borne"):
        histories = load_histories(f"bearing/{name}.csv", monitor)
        if name == "wt23":
            histories.append(without_reference(histories[0]))
        for history in histories:
            onset = WT23_FAULT_TIME if name == "wt23" else math.inf
            fired, _, _ = replay_history(monitor, history)
            healthy = [
                forecast["health"]
                for forecast in on_channel(replay(monitor, history.rows), "forecasts")
                if forecast["status"] != "learning" and forecast["time"] < onset
            ]
            delays = [f"{(time - onset) / DAY_S:.1f} d" for time in fired if time >= onset]
            yield [
                history.asset,
                str(len(healthy)),
                f"{max(health['value'] for health in healthy):.1f} K",
                f"{np.median([health['fault_level'] for health in healthy]):.1f} K",
                str(sum(time < onset for time in fired)),
                ", ".join(delays) or "no fault",
            ]


def _seed_rows() -> Iterator[list[str]]:
    """Yield table rows that show how the forecasts of the one real fault vary with the seed."""
    runs, (history,) = [], load_histories("bearing/wt23.csv", monitor_with("bearing"))
    for seed in range(8):
        monitor = monitor_with("bearing", seed=seed)
        forecasts = on_channel(replay(monitor, history.rows), "forecasts")
        runs.append([forecast["rul"] for forecast in forecasts if forecast["rul"]])
    for title, index in (("first", 0), ("last", -1)):
        ends = [[run[index][name] or math.inf for run in runs] for name in ("p05", "p50", "p95")]
        spans = (f"{min(values) / DAY_S:.0f} to {max(values) / DAY_S:.0f} d" for values in ends)
        yield [title, *(span.replace("inf", "over 730") for span in spans)]


def main() -> None:
    """Print the tables for the real turbines, the seeds and the simulated faults."""
    header = "turbine", "healthy days watched", "highest daily excess", "median threshold"
    print_table((*header, "false alarms", "alarm after the fault"), _real_rows())

    print_table(("WT23's forecast, over 8 seeds", "p05", "p50", "p95"), _seed_rows())

    monitor = monitor_with("bearing")
    (healthy,) = load_histories("bearing/care_b21.csv", monitor)
    gearboxes = [History(*log) for log in part_logs("gearbox_bearing").items()]
    logs = [log for gearbox in gearboxes for log in (healthy, gearbox)]
    fleets = {shape: list(with_faults(logs, shape, 16, seed=2)) for shape in SHAPES}
    results = {shape: score_faults(monitor, fleet) for shape, fleet in fleets.items()}
    for name, shapes in (("the last five", SHAPES[3:]), ("all added faults", SHAPES)):
        results[name] = FaultScores(
            *([item for shape in shapes for item in results[shape][column]] for column in range(3))
        )
    simulated = list(Bearing.simulate(90, seed=2).histories)
    failing = [history for history in simulated if history.failure_time]
    results["simulated turbines"] = score_faults(monitor, failing)
    header = "faults", "median lead", "least lead", "90% interval holds", "median width / RUL"
    rows = (_fault_table_row(name, result) for name, result in results.items())
    print_table((*header, "median forecast / RUL", "accuracy", "baseline's accuracy"), rows)
    alarms = [
        len(replay_history(monitor, history)[0])
        for history in simulated
        if not history.failure_time
    ]
    print(f"False alarms on {len(alarms)} healthy simulated turbines: {sum(alarms)}")


if __name__ == "__main__":
    main()
