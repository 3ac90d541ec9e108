"""Provides simple RUL baselines that the kinds must beat, scored at the same points of life."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.accuracy.scoring import ScoredForecast, lifetime
from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History
from wearcast_models.metrics import LIFE_SHARES


def rul_quantiles_at_age(training: Sequence[History], age: float) -> Sequence[float]:
    """Return the 5, 50 and 95% quantiles of the RUL of the training assets that outlived `age`.

    All three are infinite if no asset did.
    """
    lives = np.array([lifetime(history) for history in training])
    rul = lives[lives > age] - age
    return np.quantile(rul, (0.05, 0.5, 0.95)) if rul.size else [math.inf] * 3


def score_by_age(training: Sequence[History], histories: Iterable[History]) -> list[ScoredForecast]:
    """Score the baseline that predicts RUL only from age and the training assets' lifetimes."""
    return [
        ScoredForecast(
            history.asset,
            share,
            (1 - share) * lifetime(history),
            *rul_quantiles_at_age(training, share * lifetime(history)),
        )
        for history in histories
        for share in LIFE_SHARES
    ]


def score_point_forecasts(
    predict_rul: Callable[[History, Rows, float], float], histories: Iterable[History]
) -> list[ScoredForecast]:
    """Score a method that predicts a single RUL with no interval, on the assets that failed.

    The method is called as `predict_rul(history, rows so far, now)`.
    """
    points = []
    for history in histories:
        for share in LIFE_SHARES if history.failure_time else ():
            now = history.rows[0, 0] + share * lifetime(history)
            rul = predict_rul(history, history.rows[history.rows[:, 0] <= now], now)
            truth = history.failure_time - now
            points.append(ScoredForecast(history.asset, share, truth, math.nan, rul, math.nan))
    return points


def linear_crossing_time(times: Floats, values: Floats, level: float) -> float:
    """Return when the least-squares line rises through `level`, or inf if it does not rise."""
    times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    if np.unique(times).size < 2:
        return math.inf
    slope, at_last = np.polyfit(times - times[-1], values, 1)
    return float(times[-1] + (level - at_last) / slope) if slope > 0 else math.inf
