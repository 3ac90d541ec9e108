"""This benchmark prints the accuracy tables of docs/kinds/degradation.md.

Run it with `python -m benchmarks.accuracy.degradation`.
"""

import dataclasses
import math
from collections.abc import Sequence

from benchmarks.accuracy.baselines import score_by_age
from benchmarks.accuracy.scoring import (
    lifetime,
    load_histories,
    print_repairs,
    print_scores,
    score,
)
from tests.support import monitor_with
from wearcast.engine.monitor import Monitor
from wearcast_models.kind import History
from wearcast_models.kinds.degradation import Degradation

THRESHOLDS = {"virkler": 49.8, "severson": 0.88, "hust": 0.89}
COSTS = {"repair_cost": 1, "failure_cost": 10, "repair_lead": 10}
FEW_UNITS = 3
CUT_AT_SHARE_OF_LIFE = 0.7


def with_fitted_model(monitor: Monitor, histories: Sequence[History]) -> Monitor:
    """Return a copy of the monitor with a model fitted on these histories."""
    return dataclasses.replace(monitor, model=Degradation.fit(histories, monitor.settings))


def truncated(history: History) -> History:
    """Return a history cut off at `CUT_AT_SHARE_OF_LIFE`, with no failure time."""
    ages = history.rows[:, 0] - history.rows[0, 0]
    return History(history.asset, history.rows[ages <= CUT_AT_SHARE_OF_LIFE * lifetime(history)])


def data_path(name: str, part: str) -> str:
    """Return the path in the data folder of a data set's "fit" or "test" part."""
    return f"degradation/{name}_{part}.csv" + (".gz" if name == "hust" else "")


def print_real(name: str) -> None:
    """Print one real data set's scores under several amounts of history, and its repair costs."""
    monitor = monitor_with("degradation", time_unit="cycle", threshold=THRESHOLDS[name])
    past, new = (load_histories(data_path(name, part), monitor) for part in ("fit", "test"))
    learned = with_fitted_model(monitor, past)
    stopped = [truncated(history) for history in past]
    few = past[:: math.ceil(len(past) / FEW_UNITS)]
    scored = {
        f"fitted on {len(past)} units": score(learned, new),
        f"the same, cut at {CUT_AT_SHARE_OF_LIFE:.0%} of life": score(
            with_fitted_model(monitor, stopped), new
        ),
        f"fitted on {len(few)} units": score(with_fitted_model(monitor, few), new),
        "no history": score(monitor, new),
        "baseline: age alone": score_by_age(past, new),
    }
    print_scores(f"{name}, {len(new)} units", scored)
    advising = monitor_with("degradation", learned.model, **monitor.given, **COSTS)
    print_repairs({name: [(advising, new)]})


def print_wind_bearing() -> None:
    """Print the scores for one wind turbine bearing's life, forecast with no model.

    Each vibration feature's threshold is its value on the last day.
    """
    scored = {}
    for feature in ("kurtosis", "shapefactor", "rms"):
        reader = monitor_with("degradation", threshold=1, columns={"value": feature})
        (history,) = load_histories("degradation/wind_high_speed_bearing.csv", reader)
        monitor = monitor_with("degradation", threshold=history.rows[-1, 1], direction="rising")
        scored[feature] = score(monitor, [history])
    print_scores("high-speed bearing", scored)


def print_simulated(count: int = 200) -> None:
    """Print the scores on simulated parts for the stored model, a fresh fit, and no model."""
    simulation = Degradation.simulate(count, seed=1)
    new, past = list(simulation.histories), list(Degradation.simulate(30, seed=2).histories)
    monitor = monitor_with("degradation", **simulation.settings)
    scored = {
        "the simulator's model": score(dataclasses.replace(monitor, model=simulation.model), new),
        f"fitted on {len(past)} units": score(with_fitted_model(monitor, past), new),
        "no history": score(monitor, new),
        "baseline: age alone": score_by_age(past, new),
    }
    print_scores(f"simulated, {count} units", scored)


if __name__ == "__main__":
    for data_set in THRESHOLDS:
        print_real(data_set)
    print_wind_bearing()
    print_simulated()
