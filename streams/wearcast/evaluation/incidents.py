"""Reports how a backtest's alarms compare with the incidents in a maintenance logbook.

An incident is a run of logbook entries on one part that lie close together in time. An alarm is
"unexplained" if no incident accounts for it, and it then counts as a false alarm.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from wearcast.engine.records import describe_duration, format_time
from wearcast.evaluation.backtest import Backtest
from wearcast.evaluation.lives import Life
from wearcast.evaluation.logbook import MatchedEntry
from wearcast.evaluation.tables import TextTable
from wearcast_models.metrics import Episode, per_asset_year
from wearcast_models.settings import YEAR_S


def logbook_tables(
    logbook: Sequence[MatchedEntry], backtests: Sequence[Backtest]
) -> list[TextTable]:
    """Return text tables that compare a backtest's alarms with a maintenance logbook.

    They show totals, each component's monitors, the incidents (runs of entries on one part that are
    close in time), and the alarms that no incident explains. The totals cover every compared
    configuration, and the lists only the first. Empty tables are left out.
    """
    lives = [
        scored.life
        for backtest in backtests
        if backtest.method == backtests[0].method
        for scored in backtest.lives
    ]
    entry_counts = Counter(
        (item.component or "-", ", ".join(item.monitors) or "no monitor") for item in logbook
    )
    entries = TextTable(
        "Where the logbook's entries went",
        ["Component", "Entries", "Went to"],
        [
            [name, f"{count:,}", monitors]
            for (name, monitors), count in sorted(entry_counts.items())
        ],
        "Change this with --match COMPONENT=MONITOR.",
        is_text=True,
    )
    incidents = TextTable(
        "Incidents",
        ["Asset", "Monitor", "First entry", "Last entry", "Entries", "Alarm"],
        [_incident_row(life) for life in lives if life.incident],
        "An entry may tell of a fault that the monitor's sensors cannot show.",
        is_text=True,
    )
    alarms = TextTable(
        "Alarms that no incident explains",
        ["Asset", "Monitor", "Fired", "Open for"],
        [_alarm_row(life, episode) for life in lives for episode in _unexplained(life)],
        "These are the false alarms of the fleet's table. Alarms open together count as one.",
        is_text=True,
    )
    totals = [
        _totals(method, backtests)
        for method in dict.fromkeys(backtest.method for backtest in backtests)
    ]
    overall = TextTable(
        "Against the logbook",
        ["", *(total["method"] for total in totals)],
        [
            [title, *("-" if total[key] is None else f"{total[key]:{style}}" for total in totals)]
            for title, key, style in (
                ("Incidents, for each monitor", "incidents", ","),
                ("  with an alarm before the first entry", "incidents_warned", ","),
                ("  open since before the window, and so not counted below", "early_alarms", ","),
                ("Component-years watched", "component_years", ",.1f"),
                ("Unexplained alarms", "unexplained_alarms", ","),
                ("  per component-year", "unexplained_alarms_per_component_year", ",.2f"),
            )
        ],
        "A component-year is a year of one monitor on one asset, less learning and incidents.",
    )
    return [table for table in (overall, entries, incidents, alarms) if table.rows]


def describe_logbook(
    logbook: Sequence[MatchedEntry], backtests: Sequence[Backtest]
) -> dict[str, Any]:
    """Return the section of evaluation.json that compares alarms with a maintenance logbook.

    It holds the entries, and the totals and unexplained alarms of each compared configuration.
    """
    return {
        "entries": [
            {
                "line": item.entry.line,
                "asset": item.entry.asset,
                "component": item.component,
                "monitors": item.monitors,
            }
            for item in sorted(logbook, key=lambda item: item.entry.line)
        ],
        "results": [
            _totals(method, backtests) | {"unexplained": _list_unexplained(method, backtests)}
            for method in dict.fromkeys(backtest.method for backtest in backtests)
        ],
    }


def _totals(method: str, backtests: Sequence[Backtest]) -> dict[str, Any]:
    """Sum one method's results over its monitors. Yearly figures omit those that count cycles."""
    method_backtests = [backtest for backtest in backtests if backtest.method == method]
    timed = [backtest.fleet for backtest in method_backtests if backtest.axis.unit != "cycle"]
    watched_s = sum(scores.watched for scores in timed)
    return {
        "method": method,
        "incidents": sum(backtest.fleet.failures for backtest in method_backtests),
        "incidents_warned": sum(backtest.fleet.failures_warned for backtest in method_backtests),
        "early_alarms": sum(
            scored.life.early_alarms for backtest in method_backtests for scored in backtest.lives
        ),
        "component_years": watched_s / YEAR_S if timed else None,
        "unexplained_alarms": sum(backtest.fleet.false_alarms for backtest in method_backtests),
        "unexplained_alarms_per_component_year": per_asset_year(
            sum(scores.false_alarms for scores in timed), watched_s
        ),
    }


def _list_unexplained(method: str, backtests: Sequence[Backtest]) -> list[dict[str, Any]]:
    return [
        {
            "asset": life.asset,
            "monitor": life.monitor,
            "time": format_time(episode.fired, *life.axis),
        }
        for life in (
            scored.life
            for backtest in backtests
            if backtest.method == method
            for scored in backtest.lives
        )
        for episode in _unexplained(life)
    ]


def _unexplained(life: Life) -> list[Episode]:
    return [
        episode
        for episode in life.episodes
        if life.failure is None or episode.resolved < life.failure
    ]


def _incident_row(life: Life) -> list[str]:
    assert life.incident
    first, last, count = life.incident
    alarm = "none" if life.watched_from < last else "none: still learning"
    if fired := [episode.fired for episode in life.episodes if episode.resolved >= first]:
        span = describe_duration(abs(first - min(fired)), life.axis.unit)
        alarm = f"{span} {'before' if min(fired) < first else 'after'} the first entry"
    moments = [life.axis.format_ticks(first), life.axis.format_ticks(last) if last > first else "-"]
    return [life.asset, life.monitor, *moments, f"{count:,}", alarm]


def _alarm_row(life: Life, episode: Episode) -> list[str]:
    span = describe_duration(min(episode.resolved, life.end) - episode.fired, life.axis.unit)
    is_open = episode.resolved > life.end
    return [
        life.asset,
        life.monitor,
        life.axis.format_ticks(episode.fired),
        span + ", to the end" * is_open,
    ]
