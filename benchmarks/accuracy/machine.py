"""This benchmark prints the accuracy tables of docs/kinds/machine.md.

Run it with `python -m benchmarks.accuracy.machine`. With `--refit` it only rewrites the simulator's
stored model.
"""

import csv
import dataclasses
import gzip
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd

from benchmarks.accuracy.baselines import rul_quantiles_at_age, score_by_age
from benchmarks.accuracy.scoring import (
    load_histories,
    print_repairs,
    print_scores,
    print_table,
    replay_forecasts,
    score,
)
from tests.support import DATA, monitor_with
from wearcast.engine.monitor import Monitor
from wearcast_models.kind import History
from wearcast_models.kinds.machine import Machine, simulator

RUL_CAP_CYCLES = 125
COSTS = {"repair_cost": 1, "failure_cost": 10, "repair_lead": 10}


def fitted(past: Sequence[History], **settings: object) -> Monitor:
    """Return a `machine` monitor with these settings and a model fitted on `past`."""
    model = Machine.fit(past, monitor_with("machine", **settings).settings)
    return monitor_with("machine", model, **settings)


def load(name: str) -> tuple[dict[str, object], list[History], list[History]]:
    """Return a C-MAPSS set's settings, fitting units, and test units with their failure times."""
    with gzip.open(DATA / f"machine/{name}_fit.csv.gz", "rt") as file:
        settings = {"time_unit": "cycle", "sensors": file.readline().strip().split(",")[2:]}
    with (DATA / f"machine/{name}_test_failures.csv").open() as file:
        failures = {row["asset"]: float(row["time"]) for row in csv.DictReader(file)}
    monitor = monitor_with("machine", **settings)
    past, new = (
        load_histories(f"machine/{name}_{part}.csv.gz", monitor) for part in ("fit", "test")
    )
    new = [dataclasses.replace(unit, failure_time=failures[unit.asset]) for unit in new]
    return settings, past, new


def rmse_and_coverage(
    units: Sequence[History], quantiles: Sequence[Sequence[float]]
) -> tuple[float, float]:
    """Score each unit's 5%, 50% and 95% RUL quantiles at its last reading.

    Returns the RMSE with median and truth both capped, and the interval's coverage of the uncapped
    truth.
    """
    truths = np.array([unit.failure_time - unit.rows[-1, 0] for unit in units])
    low, median, high = np.transpose(quantiles)
    errors = np.minimum(median, RUL_CAP_CYCLES) - np.minimum(truths, RUL_CAP_CYCLES)
    rmse = np.sqrt(np.mean(errors**2))
    return float(rmse), float(np.mean((low <= truths) & (truths <= high)))


def at_last_reading(monitor: Monitor, units: Sequence[History]) -> tuple[float, float]:
    """Run the monitor on each unit, and return the RMSE and coverage of the last forecasts."""
    lasts = (replay_forecasts(monitor, unit)[-1]["rul"] for unit in units)
    return rmse_and_coverage(
        units, [[rul[key] or np.inf for key in ("p05", "p50", "p95")] for rul in lasts]
    )


def by_regression(past: Sequence[History], new: Sequence[History]) -> list[float]:
    """Return a baseline RUL for each new unit at its last reading, by linear regression.

    The capped RUL is regressed on the age and on each sensor's mean over about 15 cycles. Sensors
    are standardised at each altitude, which tells the operating points apart.
    """
    tables = [pd.DataFrame(unit.rows).assign(unit=n) for n, unit in enumerate([*past, *new])]
    table = pd.concat(tables, ignore_index=True)
    is_past, sensors = table["unit"] < len(past), table.iloc[:, 4:-1]
    regimes = table[1].round()
    by_regime = sensors[is_past].groupby(regimes[is_past])
    means, stds = (
        statistic.loc[regimes].to_numpy() for statistic in (by_regime.mean(), by_regime.std())
    )
    smoothed = ((sensors - means) / (stds + 1e-6)).groupby(table["unit"]).ewm(span=15).mean()
    features = np.column_stack((smoothed, table[0], np.ones(len(table))))
    ruls = np.concatenate([unit.failure_time - unit.rows[:, 0] for unit in past])
    slopes = np.linalg.lstsq(features[is_past], np.minimum(ruls, RUL_CAP_CYCLES))[0]
    lasts = table[~is_past].groupby("unit").tail(1).index
    return np.maximum(features[lasts] @ slopes, 0).tolist()


def censored_at(unit: History, age: float) -> History:
    """Return the unit as known at `age`: cut off with no failure time, unless it had failed."""
    return (
        unit if unit.failure_time <= age else History(unit.asset, unit.rows[unit.rows[:, 0] <= age])
    )


def without_columns(unit: History, columns: Sequence[int]) -> History:
    """Return a copy of a unit's history with these columns set to NaN."""
    rows = unit.rows.copy()
    rows[:, columns] = np.nan
    return dataclasses.replace(unit, rows=rows)


def print_turbofans() -> None:
    """Print the scores on the C-MAPSS turbofans beside the baselines, and the repair costs."""
    rows = []
    for name in ("fd002", "fd001"):
        settings, past, new = load(name)
        cases = {"": (fitted(past, **settings), new)}
        if name == "fd001":
            survivors = [censored_at(unit, 180) for unit in past]
            cases |= {
                ", every other sensor lost": (
                    cases[""][0],
                    [without_columns(unit, range(5, 25, 2)) for unit in new],
                ),
                ", records cut at 180 cycles": (fitted(survivors, **settings), new),
                **{
                    f", fitted on {n} units": (fitted(past[:n], **settings), new)
                    for n in (10, 3, 1)
                },
            }
        for label, (monitor, units) in cases.items():
            rmse, covered = at_last_reading(monitor, units)
            rows.append((name.upper() + label, f"{rmse:.1f}", f"{covered:.0%}"))
        rmse, _ = rmse_and_coverage(new, [[guess] * 3 for guess in by_regression(past, new)])
        rows.append((f"{name.upper()}, baseline: linear regression", f"{rmse:.1f}", "none"))
        rmse, covered = rmse_and_coverage(
            new, [rul_quantiles_at_age(past, np.ptp(unit.rows[:, 0])) for unit in new]
        )
        rows.append((f"{name.upper()}, baseline: age alone", f"{rmse:.1f}", f"{covered:.0%}"))
    print_table(("set", "RMSE (cycles)", "90% interval holds"), rows)
    halves = [(fitted(past[k::2], **settings, **COSTS), past[1 - k :: 2]) for k in (0, 1)]
    print_repairs({"FD001, each half left out in turn": halves})


def print_simulated(count: int = 100) -> None:
    """Print the scores on simulated pumps for models fitted on 80, 20 and 5 others."""
    simulation = Machine.simulate(count, seed=1)
    new, past = list(simulation.histories), list(Machine.simulate(80, seed=0).histories)
    scored = {
        f"fitted on {n} pumps": score(fitted(past[:n], **simulation.settings), new)
        for n in (80, 20, 5)
    }
    print_scores(
        f"simulated, {count} pumps", scored | {"baseline: age alone": score_by_age(past, new)}
    )


if __name__ == "__main__":
    if "--refit" in sys.argv:
        pumps = [simulator.simulate_pump(index, seed=0) for index in range(80)]
        model = fitted(pumps, **simulator.SETTINGS).model
        simulator.MODEL_FILE.write_text(model.model_dump_json() + "\n")
    else:
        print_turbofans()
        print_simulated()
