"""Formats backtest scores as text tables for the terminal and the report, and as plot data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from wearcast.engine.records import describe_duration
from wearcast.evaluation.backtest import Backtest, false_alarm_rate
from wearcast.evaluation.scores import CALIBRATION_LEVELS, Scores
from wearcast.fleet_status.formatting import TimeAxis
from wearcast_models.metrics import LIFE_SHARES

_NO_VALUE = "-"
_MAX_LIVES_PLOTTED = 60
_MAX_LIVES_LISTED = 2000


class TextTable(NamedTuple):
    """Holds a titled table of formatted cells, with a note to show beneath it."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str
    # Whether its cells are words, and not figures.
    is_text: bool = False


class _Cell(NamedTuple):
    """Holds one formatted score, with its headings in the fleet's table and the per-part table."""

    title: str
    # The heading in the per-life table. It is empty if that table leaves the score out.
    short_title: str
    text: str


def fleet_table(backtests: Sequence[Backtest], alpha: float) -> TextTable:
    """Return the table of fleet-wide scores, with a row per metric and a column per backtest.

    `alpha` is the relative error that the scores allowed, and appears only in a row's title.
    """
    columns = [_cells(backtest.fleet, backtest.axis, alpha) for backtest in backtests]
    rows = [[row[0].title, *(cell.text for cell in row)] for row in zip(*columns, strict=True)]
    note = (
        "Checkpoints lie at 25, 50, 75 and 90% of each life that failed, and there a missing "
        "forecast counts as wrong. Each life weighs the same."
    )
    return TextTable("The fleet", ["", *_column_names(backtests)], rows, note)


def cost_tables(backtests: Sequence[Backtest]) -> list[TextTable]:
    """Return a table that compares the cost of following the repair advice with other policies.

    The list holds that one table, or is empty if no monitor has both repair costs and failures.
    """
    names, columns = [], []
    for name, backtest in zip(_column_names(backtests), backtests, strict=True):
        if costs := backtest.costs:
            rates = (
                costs.advice,
                costs.best_fixed_age,
                costs.run_to_failure,
                costs.perfect_foresight,
            )
            advice, fixed, *others = (_number(rate / costs.perfect_foresight) for rate in rates)
            failed = f"{costs.failures:,} of {backtest.fleet.failures:,}"
            has_fixed_age = math.isfinite(costs.fixed_age)
            age = (
                describe_duration(costs.fixed_age, backtest.axis.unit) if has_fixed_age else "none"
            )
            names.append(name)
            columns.append([advice, failed, fixed, age, *others])
    titles = (
        *("Following the advice", "  lives that failed all the same"),
        *("Repairing at the best fixed age", "  that age"),
        *("Running to failure", "Perfect foresight"),
    )
    rows = [list(row) for row in zip(titles, *columns, strict=True)]
    note = (
        "Cost for each unit of time in service, with perfect foresight as 1, over the lives that "
        "failed. The fixed age is chosen in hindsight on these very lives, which flatters it."
    )
    return [TextTable("The money", ["", *names], rows, note)] if columns else []


def life_tables(backtests: Sequence[Backtest], alpha: float) -> list[TextTable]:
    """Return a text table for each backtest, with a row of scores for each part's life.

    The least accurate lives come first, and those that did not fail come last. A table is cut to
    2,000 rows.
    """
    tables = []
    for name, backtest in zip(_column_names(backtests), backtests, strict=True):
        titles = [cell.short_title for cell in _cells(backtest.fleet, backtest.axis, alpha)]
        ranked = sorted(backtest.lives, key=lambda scored: _accuracy_order(scored.scores))
        rows = [
            [scored.life.asset]
            + [
                cell.text
                for cell in _cells(scored.scores, scored.life.axis, alpha)
                if cell.short_title
            ]
            for scored in ranked[:_MAX_LIVES_LISTED]
        ]
        note = "A row for each life, the least accurate first. evaluation.json holds them all."
        tables.append(TextTable(f"By asset: {name}", ["Asset", *filter(None, titles)], rows, note))
    return tables


def describe_backtests(
    backtests: Sequence[Backtest], alpha: float, logbook: Sequence[TextTable] = ()
) -> dict[str, Any]:
    """Return the JSON from which the report's script draws the backtest's tables and plots."""
    tables = [*logbook, fleet_table(backtests, alpha), *cost_tables(backtests)]
    methods = []
    for name, backtest in zip(_column_names(backtests), backtests, strict=True):
        paths = [scored.median_curve for scored in backtest.lives if scored.scores.forecasts]
        paths = paths[:: len(paths) // _MAX_LIVES_PLOTTED + 1]
        methods.append({"name": name, "calibration": backtest.fleet.calibration, "paths": paths})
    return {
        "alpha": alpha,
        "levels": CALIBRATION_LEVELS.tolist(),
        "tables": [table._asdict() for table in tables],
        "details": [table._asdict() for table in life_tables(backtests, alpha)],
        "methods": methods,
    }


def _column_names(backtests: Sequence[Backtest]) -> list[str]:
    if len({backtest.method for backtest in backtests}) == 1:
        return [backtest.monitor for backtest in backtests]
    if len({backtest.monitor for backtest in backtests}) == 1:
        return [backtest.method for backtest in backtests]
    return [f"{backtest.monitor}, {backtest.method}" for backtest in backtests]


def _accuracy_order(scores: Scores) -> tuple[float, int]:
    accuracy = scores.relative_accuracy
    return math.inf if accuracy is None else accuracy, -scores.false_alarms


def _cells(scores: Scores, axis: TimeAxis, alpha: float) -> list[_Cell]:
    def duration(ticks: float | None) -> str:
        return _NO_VALUE if ticks is None else describe_duration(ticks, axis.unit) if ticks else "0"

    by_share: Sequence[float | None] = scores.accuracy_by_share or [None] * len(LIFE_SHARES)
    return [
        _Cell("Lives that failed", "", f"{scores.failures:,} of {scores.lives:,}"),
        _Cell("Relative accuracy (1 is exact)", "Accuracy", _number(scores.relative_accuracy)),
        *(
            _Cell(f"  at {share:.0%} of life", "", _number(accuracy))
            for share, accuracy in zip(LIFE_SHARES, by_share, strict=True)
        ),
        _Cell("Checkpoints with a median forecast", "", _percent(scores.forecast_share)),
        _Cell(f"  within ±{alpha:.0%} of the truth (α-λ)", "α-λ", _percent(scores.alpha_lambda)),
        _Cell("  with the truth in the 90% interval", "", _percent(scores.checkpoint_coverage)),
        _Cell("Forecasts before failure", "", f"{scores.forecasts:,}"),
        _Cell("  with the truth in the 90% interval", "Coverage", _percent(scores.coverage)),
        _Cell("  interval width / true life left", "Width", _number(scores.relative_width)),
        _Cell("  relative MAD", "MAD", _number(scores.relative_mad)),
        _Cell("  CRPS (0 is exact)", "CRPS", duration(scores.crps)),
        _Cell("Prognostic horizon", "Horizon", duration(scores.prognostic_horizon)),
        _Cell("α-critical", "α-crit.", _percent(scores.alpha_critical)),
        _Cell("Failures warned of", "", f"{scores.failures_warned:,} of {scores.failures:,}"),
        _Cell(
            "  lead time",
            "Lead time",
            "missed"
            if scores.failures and not scores.failures_warned
            else duration(scores.lead_time),
        ),
        _Cell("False alarms", "False alarms", f"{scores.false_alarms:,}"),
        _Cell("  per asset-year", "", _number(false_alarm_rate(scores, axis))),
    ]


def _number(value: float | None) -> str:
    return _NO_VALUE if value is None else "unbounded" if math.isinf(value) else f"{value:,.2f}"


def _percent(share: float | None) -> str:
    return _NO_VALUE if share is None else f"{share:.0%}"
