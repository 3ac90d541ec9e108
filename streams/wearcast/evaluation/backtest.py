"""Scores each monitor against known failures, and encodes the results as evaluation.json.

A "method" is one of the configurations that `evaluate` compares: the monitors as given, or with the
changes of one `--compare`. A "life" is one part's time in service.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import orjson

from wearcast.engine.records import SCHEMA, format_time
from wearcast.evaluation.lives import Life
from wearcast.evaluation.scores import CALIBRATION_LEVELS, Scores, score_fleet, score_life
from wearcast.fleet_status.formatting import TimeAxis
from wearcast_models import metrics
from wearcast_models.prediction.repair import RepairTerms

_DURATIONS = ("crps", "prognostic_horizon", "lead_time", "watched", "truth", "p05", "p50", "p95")
_CURVE_POINTS = 60


@dataclass(frozen=True)
class ScoredLife:
    """Holds one part's time in service, its backtest scores, and its median RUL curve to plot."""

    # The life's forecasts are dropped, or memory would grow with each method compared.
    life: Life
    scores: Scores
    # The fractions of life used, and the median RUL at each as a fraction of the whole life.
    median_curve: tuple[list[float], list[float | None]]


@dataclass(frozen=True)
class Backtest:
    """Holds one monitor's scores against known failures, for the fleet and for each part's life.

    `method` names the configuration that was scored: as given, or with one `--compare`.
    """

    method: str
    monitor: str
    axis: TimeAxis
    fleet: Scores
    lives: list[ScoredLife]
    # This is set if the monitor gives repair advice and some lives failed.
    costs: metrics.RepairCosts | None = None


def score_method(
    method: str,
    lives: Sequence[Life],
    alpha: float,
    terms: Mapping[str, RepairTerms | None] | None = None,
) -> list[Backtest]:
    """Score one configuration's replay against the failures, and return a backtest per monitor.

    `method` is the configuration's name. Each of `lives` is one part's time in service, and they
    must be grouped by monitor. Monitors are not pooled, since their units and lifetimes differ.
    `alpha` is the relative error that the α-λ metric and the prognostic horizon allow. `terms`
    gives each monitor's repair costs.
    """
    backtests = []
    for monitor, group in itertools.groupby(lives, attrgetter("monitor")):
        monitor_lives = list(group)
        scored = [
            ScoredLife(
                dataclasses.replace(life, forecasts=[], advice=[]),
                score_life(life, alpha),
                _median_curve(life),
            )
            for life in monitor_lives
        ]
        fleet = score_fleet([scored_life.scores for scored_life in scored])
        costs = _repair_costs(monitor_lives, (terms or {}).get(monitor))
        backtests.append(Backtest(method, monitor, monitor_lives[0].axis, fleet, scored, costs))
    return backtests


def false_alarm_rate(scores: Scores, axis: TimeAxis) -> float | None:
    """Return false alarms per asset-year, or None if time is in cycles or no time was watched."""
    if axis.unit == "cycle":
        return None
    return metrics.per_asset_year(scores.false_alarms, scores.watched)


def encode_backtests(backtests: Sequence[Backtest], alpha: float, **more: Any) -> bytes:
    """Return the backtest scores as the bytes of evaluation.json, with `more` as further keys."""
    document = {
        "schema": SCHEMA,
        "alpha": alpha,
        "life_shares": metrics.LIFE_SHARES,
        "calibration_levels": CALIBRATION_LEVELS.tolist(),
        "results": [
            {
                "method": backtest.method,
                "monitor": backtest.monitor,
                "fleet": _describe_scores(backtest.fleet, backtest.axis),
                "repair_costs": _describe_costs(backtest.costs, backtest.axis),
                "assets": [_describe_life(scored_life) for scored_life in backtest.lives],
            }
            for backtest in backtests
        ],
    }
    return orjson.dumps(document | more, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)


def _repair_costs(lives: Sequence[Life], terms: RepairTerms | None) -> metrics.RepairCosts | None:
    ages = [
        (life.failure - life.start, metrics.order_time(life.advice) - life.start)
        for life in lives
        if life.failure is not None
    ]
    if not (terms and ages):
        return None
    return metrics.repair_costs([life for life, _ in ages], [order for _, order in ages], terms)


def _describe_costs(costs: metrics.RepairCosts | None, axis: TimeAxis) -> dict[str, float] | None:
    if costs is None:
        return None
    rates = ("advice", "run_to_failure", "best_fixed_age", "perfect_foresight")
    in_units = {name: getattr(costs, name) * axis.ticks_per_unit for name in rates}
    return costs._asdict() | in_units | {"fixed_age": costs.fixed_age / axis.ticks_per_unit}


def _median_curve(life: Life) -> tuple[list[float], list[float | None]]:
    if life.failure is None:
        return [], []
    length = life.failure - life.start
    shown = life.forecasts[:: len(life.forecasts) // _CURVE_POINTS + 1] + life.forecasts[-1:]
    medians = (rul.quantile(0.5) if rul else None for _, rul in shown)
    return (
        [round((time - life.start) / length, 4) for time, _ in shown],
        [median and round(median / length, 4) for median in medians],
    )


def _describe_life(scored: ScoredLife) -> dict[str, Any]:
    life, axis = scored.life, scored.life.axis
    times = {
        name: None if ticks is None else format_time(ticks, *axis)
        for name, ticks in (("start", life.start), ("end", life.end), ("failure", life.failure))
    }
    checkpoints = [_in_units(vars(point), axis) for point in scored.scores.checkpoints]
    scores = _describe_scores(scored.scores, axis)
    return {"asset": life.asset, **times, **scores, "checkpoints": checkpoints}


def _describe_scores(scores: Scores, axis: TimeAxis) -> dict[str, Any]:
    values = {name: value for name, value in vars(scores).items() if name != "checkpoints"}
    rate = false_alarm_rate(scores, axis)
    return {"unit": axis.unit, **_in_units(values, axis), "false_alarms_per_asset_year": rate}


def _in_units(values: dict[str, Any], axis: TimeAxis) -> dict[str, Any]:
    return {
        name: float(f"{value / axis.ticks_per_unit:.7g}") if name in _DURATIONS and value else value
        for name, value in values.items()
    }
