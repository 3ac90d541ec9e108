"""Computes every backtest metric, for one part's life and for a fleet. Times are in ticks.

Point accuracy is scored at checkpoints, fixed fractions of each life, where a missing forecast
counts as wrong. The distributions are scored only over the forecasts that were made, so read those
scores together with `forecast_share`.
"""

import bisect
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from wearcast.evaluation.lives import Life
from wearcast_models import metrics
from wearcast_models.prediction.distribution import RulDistribution

CALIBRATION_LEVELS = np.arange(1, 20) / 20

# A checkpoint's time may fall this far short of the forecast that it means, through rounding.
_TIME_TOLERANCE_TICKS = 1e-5
# CRPS charges mass past the horizon as if it lay this many whole lives ahead.
_CRPS_LIMIT_LIVES = 2.0


@dataclass(frozen=True)
class Checkpoint:
    """Holds the true and forecast RUL, with scores, at one fraction (`share`) of a part's life."""

    share: float
    truth: float
    p05: float | None
    p50: float | None
    p95: float | None
    relative_accuracy: float
    alpha_lambda: bool
    covered: bool


@dataclass
class Scores:
    """Holds the backtest metrics of one part's life or of a fleet. A metric without data is None.

    The field names are the keys of evaluation.json, which docs/evaluating.md defines.
    """

    lives: int = 1
    failures: int = 0
    # Over the checkpoints.
    forecast_share: float | None = None
    relative_accuracy: float | None = None
    alpha_lambda: float | None = None
    checkpoint_coverage: float | None = None
    # At each of `metrics.LIFE_SHARES`.
    accuracy_by_share: list[float] | None = None
    # Over all forecasts before the failure.
    forecasts: int = 0
    coverage: float | None = None
    relative_width: float | None = None
    relative_mad: float | None = None
    crps: float | None = None
    prognostic_horizon: float | None = None
    alpha_critical: float | None = None
    # At each of `CALIBRATION_LEVELS`.
    calibration: list[float] | None = None
    # Over the alarms.
    failures_warned: int = 0
    lead_time: float | None = None
    false_alarms: int = 0
    # The time after learning in which an alarm could have fired.
    watched: float = 0.0
    checkpoints: list[Checkpoint] = field(default_factory=list)


def score_life(life: Life, alpha: float) -> Scores:
    """Score the forecasts and alarms of one part's time in service against its failure.

    A part that did not fail gets only its false alarms and its time monitored. `alpha` is the
    relative error that the α-λ metric and the prognostic horizon allow.
    """
    failure = life.failure
    scores = Scores(
        false_alarms=metrics.count_false_alarms(life.episodes, failure),
        watched=max(
            0.0, min(life.end, life.end if failure is None else failure) - life.watched_from
        ),
    )
    if failure is None:
        return scores
    scores.failures = 1
    scores.lead_time = metrics.lead_time(life.episodes, failure)
    scores.failures_warned = int(scores.lead_time is not None)
    points = scores.checkpoints = [
        score_checkpoint(life, failure, share, alpha) for share in metrics.LIFE_SHARES
    ]
    scores.accuracy_by_share = [point.relative_accuracy for point in points]
    scores.relative_accuracy = statistics.fmean(scores.accuracy_by_share)
    scores.forecast_share = statistics.fmean(point.p50 is not None for point in points)
    scores.alpha_lambda = statistics.fmean(point.alpha_lambda for point in points)
    scores.checkpoint_coverage = statistics.fmean(point.covered for point in points)
    scores.prognostic_horizon = metrics.prognostic_horizon(
        [failure - time for time, _ in life.forecasts],
        [rul.quantile(0.5) if rul else None for _, rul in life.forecasts],
        alpha * (failure - life.start),
    )
    if made := [(rul, failure - time) for time, rul in life.forecasts if rul]:
        _score_distributions(scores, made, _CRPS_LIMIT_LIVES * (failure - life.start))
    return scores


def score_fleet(lives: Sequence[Scores]) -> Scores:
    """Combine the backtest scores of individual parts into the fleet's, with equal weights.

    Counts are summed. Metrics that one part could swamp take the median, and the rest the mean.
    """

    def over_lives(summarise: Callable[[list[float]], float], name: str) -> float | None:
        values = [value for value in map(attrgetter(name), lives) if value is not None]
        return summarise(values) if values else None

    fleet = Scores(
        accuracy_by_share=_mean_curve(life.accuracy_by_share for life in lives),
        calibration=_mean_curve(life.calibration for life in lives),
    )
    for name in ("lives", "failures", "forecasts", "failures_warned", "false_alarms", "watched"):
        setattr(fleet, name, sum(map(attrgetter(name), lives)))
    for name in _MEANS:
        setattr(fleet, name, over_lives(statistics.fmean, name))
    for name in _MEDIANS:
        setattr(fleet, name, over_lives(statistics.median, name))
    return fleet


_MEANS = (
    "forecast_share",
    "relative_accuracy",
    "alpha_lambda",
    "checkpoint_coverage",
    "coverage",
    "crps",
)
_MEDIANS = ("relative_width", "relative_mad", "prognostic_horizon", "alpha_critical", "lead_time")


def score_checkpoint(life: Life, failure: float, share: float, alpha: float) -> Checkpoint:
    """Score the RUL forecast that was current at the fraction `share` of the time to failure.

    That is the last forecast made by then, less the time that has passed since it was made.
    `failure` is the true time of failure in ticks, and `alpha` the relative error that the α-λ
    metric allows.
    """
    time = life.start + share * (failure - life.start)
    made = bisect.bisect_right(life.forecasts, time + _TIME_TOLERANCE_TICKS, key=attrgetter("time"))
    made_at, rul = life.forecasts[made - 1] if made else (time, None)
    low, median, high = (
        None if ahead is None else max(0.0, ahead - (time - made_at))
        for ahead in (rul.quantile(level) if rul else None for level in (0.05, 0.5, 0.95))
    )
    truth = failure - time
    return Checkpoint(
        share,
        truth,
        low,
        median,
        high,
        metrics.relative_accuracy(truth, median),
        metrics.meets_alpha_lambda(truth, median, alpha),
        metrics.covers(truth, low, high),
    )


def _score_distributions(
    scores: Scores, made: list[tuple[RulDistribution, float]], limit: float
) -> None:
    """Fill in the metrics of whole distributions, from pairs of a forecast and the true RUL."""
    ruls, truths = zip(*made, strict=True)
    intervals = [(truth, rul.quantile(0.05), rul.quantile(0.95)) for rul, truth in made]
    scores.forecasts = len(made)
    scores.coverage = statistics.fmean(metrics.covers(*interval) for interval in intervals)
    scores.relative_width = statistics.median(
        metrics.relative_width(*interval) for interval in intervals
    )
    scores.relative_mad = statistics.median(map(metrics.relative_mad, ruls))
    scores.crps = statistics.fmean(metrics.crps(rul, truth, limit) for rul, truth in made)
    scores.alpha_critical = metrics.alpha_critical(ruls, truths)
    scores.calibration = metrics.calibration(ruls, truths, CALIBRATION_LEVELS).tolist()


def _mean_curve(curves: Iterable[list[float] | None]) -> list[float] | None:
    known = [curve for curve in curves if curve]
    return [statistics.fmean(column) for column in zip(*known, strict=True)] or None
