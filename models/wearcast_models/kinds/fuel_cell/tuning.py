"""Tunes the process noise of the fuel cell filter on long histories of ageing.

Each history is replayed through the filter for each `rate_wander`, the drift of the ageing rate, on
a grid. The value with the lowest cost wins. The cost is the negative log-likelihood of long
forecasts, or the tracking error of Bressel et al.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from wearcast_models.arrays import Rows, float_record
from wearcast_models.kinds.fuel_cell import filter as tracking
from wearcast_models.kinds.fuel_cell import physics
from wearcast_models.kinds.fuel_cell.physics import StackCurve
from wearcast_models.kinds.fuel_cell.settings import FuelCellSettings, Noise
from wearcast_models.kinds.fuel_cell.state import StackTracker, new_tracker
from wearcast_models.settings import DAY_S

_RATE_WANDER_GRID = np.geomspace(0.075, 2.4, 11)
# One history shows only a few changes of rate, so a log-normal prior pulls towards the default. A
# factor of 2 is one standard deviation.
_WANDER_LOG_STD = 0.7
# Finer grids would only cost time.
_CHECKPOINTS, _STEPS_AHEAD = 200, 50
# A history with only a few excursions of the reversible loss shows no ageing rate at all.
_MIN_RECORD_S, _MIN_CHECKPOINTS = 3 * DAY_S, 20

# One checkpoint of a replay: the filter's α and α + r (`level`), and its forecast of α + r for
# `lead_s` later.
_CHECKPOINT = float_record(
    "time", "ageing", "level", "lead_s", "ahead_mean", "ahead_variance", "reversible_share"
)


def tune_noise(records: Sequence[Rows], curve: StackCurve, settings: FuelCellSettings) -> Noise:
    """Return the filter's process noise that best fits some stacks' histories.

    Each of `records` is one stack's rows of (time, voltage, current, temperature). Those under
    three days long, or with few usable readings, are ignored. If none is left, return the default.
    """
    default = Noise()
    records = [rows for rows in records if rows[-1, 0] - rows[0, 0] >= _MIN_RECORD_S]
    by_likelihood = settings.tuning == "likelihood"
    costs, shares = [], []
    for rate_wander in _RATE_WANDER_GRID.tolist():
        constants = tracking.filter_constants(settings, Noise(rate_wander=rate_wander))
        replays = [_replay(rows, curve, constants) for rows in records]
        replays = [replay for replay in replays if len(replay) >= _MIN_CHECKPOINTS]
        if not replays:
            return default
        cost = _negative_log_likelihood if by_likelihood else _tracking_error
        costs.append(sum(map(cost, replays)))
        shares.append(np.mean([replay["reversible_share"][-1] for replay in replays]))
    if by_likelihood:
        costs += 0.5 * (np.log(_RATE_WANDER_GRID / default.rate_wander) / _WANDER_LOG_STD) ** 2
    best = int(np.argmin(costs))
    return Noise(rate_wander=float(_RATE_WANDER_GRID[best]), reversible_share=float(shares[best]))


def _replay(rows: Rows, curve: StackCurve, constants: tracking.StackFilterConstants) -> Any:
    """Run the filter over a history, and return an array of `_CHECKPOINT` numpy records."""
    tracker = new_tracker()
    mean, covariance, scalars = tracker.mean, tracker.covariance, tracker.scalars
    reversible_time_s = constants.reversible_time_s
    step_s = max((rows[-1, 0] - rows[0, 0]) / _CHECKPOINTS, reversible_time_s / 8)
    stops = np.unique(np.searchsorted(rows[:, 0], np.arange(rows[0, 0], rows[-1, 0], step_s)))
    table, start = [], 0
    for stop in stops[1:]:
        readings = scalars["readings"]
        while start < stop:
            last = tracking.track_rows(
                mean, covariance, tracker.memory, curve, constants, rows[start:stop]
            )
            start = stop if last < 0 else start + last + 1
        if scalars["readings"] > max(readings, 1):
            table.append(tuple(_checkpoint(tracker, curve, constants)))
    return np.array(table, _CHECKPOINT)


def _checkpoint(
    tracker: StackTracker, curve: StackCurve, constants: tracking.StackFilterConstants
) -> list[float]:
    """Return the fields of one `_CHECKPOINT`, by running a copy of the filter ahead."""
    tracker = copy.deepcopy(tracker)
    mean, covariance, scalars = tracker.mean, tracker.covariance, tracker.scalars
    time, (ageing, _, reversible) = scalars["time"], mean
    usual_v = physics.voltages(curve, np.zeros(1), np.array([scalars["usual_load_a"]]))[0]
    reversible_share = np.sqrt(scalars["reversible_variance"]) / abs(usual_v)
    lead_s = 0.5 * scalars["watched_s"] + DAY_S
    empty_rows = np.full((_STEPS_AHEAD, 4), np.nan)
    empty_rows[:, 0] = time + np.linspace(0, lead_s, _STEPS_AHEAD)
    # These rows make a forecast. They must not add the uncertainty of a real gap in the readings.
    scalars["since_applied_s"] = -np.inf
    tracking.track_rows(mean, covariance, tracker.memory, curve, constants, empty_rows)
    level = np.array([1.0, 0.0, 1.0])
    ahead = [level @ mean, level @ covariance @ level]
    return [time, ageing, ageing + reversible, lead_s, *ahead, reversible_share]


def _negative_log_likelihood(replay: Any) -> float:
    """Score a replay's forecasts, which reach far enough ahead to depend on the ageing rate."""
    times = replay["time"]
    leads_s = replay["lead_s"]
    observed = np.interp(times + leads_s, times, replay["level"], right=np.nan)
    variances = replay["ahead_variance"]
    costs = 0.5 * (np.log(variances) + (observed - replay["ahead_mean"]) ** 2 / variances)
    # Overlapping forecasts are not independent, so each is weighted by its spacing over its lead.
    return float(np.nansum(costs * np.minimum(np.gradient(times) / leads_s, 1)))


def _tracking_error(replay: Any) -> float:
    """Score a replay by Bressel's eq. 13, with a centred weekly median for the unknown true α."""
    times, levels = replay["time"], replay["level"]
    reach_s = np.minimum(3.5 * DAY_S, np.minimum(times - times[0], times[-1] - times))
    truth = [np.median(levels[abs(times - t) <= s]) for t, s in zip(times, reach_s, strict=True)]
    return float(np.mean((replay["ageing"] - truth) ** 2 * np.arange(len(times))))
