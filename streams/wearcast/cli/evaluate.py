"""`wearcast evaluate`: replays history, and scores the forecasts against what happened."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wearcast.cli.common import options
from wearcast.cli.common.replaying import OutOption, replay_files
from wearcast.errors import UsageError, suggest

if TYPE_CHECKING:
    from wearcast.engine.monitor import Monitor
    from wearcast.evaluation.backtest import Backtest
    from wearcast.evaluation.tables import TextTable

_BASELINE = "as given"
_SCORES_NAME = "evaluation.json"
_MAX_LIVES_LISTED = 10
_MAX_ROWS = 30


def evaluate(
    files: options.FilesArgument,
    out: OutOption,
    config: options.ConfigOption = None,
    kind: options.KindOption = None,
    model: options.ModelOption = None,
    column: options.ColumnOption = None,
    assignments: options.SetOption = None,
    failures: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Asset and time of each failure, or a whole logbook."),
    ] = None,
    ran_to_failure: Annotated[
        bool, typer.Option("--ran-to-failure", help="Every asset failed at its last reading.")
    ] = False,
    compare: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CHANGE",
            help="Also score this: KEY=VALUE (several with ; between) or a config. Repeatable.",
        ),
    ] = None,
    alpha: Annotated[
        float,
        typer.Option(metavar="SHARE", help="Error allowed by α-λ and the prognostic horizon."),
    ] = 0.2,
    match: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COMPONENT=MONITORS",
            help="Give a logbook's component to these monitors, or to none. Repeatable.",
        ),
    ] = None,
    incident_window: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help="Entries this close are one incident, and explain an alarm; 60d, or 20 cycles.",
        ),
    ] = None,
) -> None:
    """Replay history, and score the forecasts and alarms against known failures."""
    from wearcast.cli.common import terminal
    from wearcast.evaluation.backtest import encode_backtests, score_method
    from wearcast.evaluation.incidents import describe_logbook, logbook_tables
    from wearcast.evaluation.lives import RecordCollector, describe_unmatched
    from wearcast.evaluation.tables import describe_backtests
    from wearcast.evaluation.truth import read_ground_truth
    from wearcast.fleet_status.formatting import describe_files
    from wearcast.replay.outputs import atomic_write
    from wearcast.replay.report import rank_fleet, write_report
    from wearcast_models.prediction.repair import RepairTerms

    if failures and ran_to_failure:
        raise UsageError("--failures and --ran-to-failure both say what failed. Give one of them.")
    if not 0 < alpha < 1:
        raise UsageError(f"--alpha is a share between 0 and 1, such as 0.2, not {alpha:g}.")
    note_once = functools.cache(terminal.print_note)
    given = options.monitors_for_files(
        files, config, kind, model, column, assignments, on_note=note_once
    )
    methods = {_BASELINE: given} | {
        change: _monitors_to_compare(given, change) for change in compare or ()
    }
    overrides = _read_matches(
        match or [], [monitor for group in methods.values() for monitor in group]
    )
    truths = {
        method: read_ground_truth(failures, monitors, overrides, incident_window, note_once)
        for method, monitors in methods.items()
    }
    backtests: list[Backtest] = []
    for number, (method, monitors) in enumerate(methods.items()):
        folder, truth = out / f"compare-{number}" if number else out, truths[method]
        collector = RecordCollector(None if ran_to_failure else truth.failures)
        failed = {asset for _, asset in truth.failures}
        result = replay_files(
            files, monitors, folder, note_once, on_record=collector.add, known_assets=failed
        )
        with terminal.progress("Scoring"):
            ranked = rank_fleet(result.replay)
            if truth.logbook is None:
                lives = collector.split_lives(ranked, None if ran_to_failure else truth.failures)
            else:
                lives = collector.split_lives_at_incidents(
                    ranked, truth.incidents, truth.windows_ticks
                )
            terms = {
                monitor.name: RepairTerms.from_settings(monitor.settings) for monitor in monitors
            }
            backtests += score_method(method, lives, alpha, terms)
        if not number:
            fleet, row_counts, failure_times = ranked, result.row_counts, defaultdict(list)
            for life in lives:
                if life.failure is not None:
                    failure_times[life.monitor, life.asset].append(life.failure)
            if warning := describe_unmatched(lives, truth.failures):
                terminal.print_note(f"{failures}: {warning}")
    logbook = truths[_BASELINE].logbook
    more = {"logbook": describe_logbook(logbook, backtests)} if logbook else {}
    with atomic_write(out / _SCORES_NAME) as file:
        file.write(encode_backtests(backtests, alpha, **more))
    tables = logbook_tables(logbook, backtests) if logbook else []
    described = describe_backtests(backtests, alpha, tables)
    write_report(
        out, fleet, row_counts, describe_files(files), failures=failure_times, backtest=described
    )
    _show_scores(backtests, alpha, tables)
    # A low alarm count means nothing for an asset that was not watched, so name those assets.
    terminal.show_unwatched(
        [
            asset_status
            for asset_status in fleet
            if asset_status.unwatched_reasons
            and asset_status.unwatched_reasons[0].cause != "silent"
        ]
    )
    if not (failures or ran_to_failure):
        terminal.print_line(
            "Every asset counted as healthy: see --failures and --ran-to-failure.", "yellow"
        )
    terminal.show_outputs(out, row_counts, _SCORES_NAME)


def _monitors_to_compare(monitors: Sequence[Monitor], change: str) -> list[Monitor]:
    """Return the monitors of one `--compare` value, which is settings or a config's path."""
    from wearcast.config import load_config
    from wearcast.evaluation.methods import override_settings

    try:
        if "=" in change:
            varied = override_settings(
                monitors, options.parse_settings(None, change.strip("; ").split(";"))
            )
        else:
            varied = load_config(change)
        for monitor in varied:
            _ = monitor.kind  # A method that cannot run is reported before the first replay.
    except UsageError as error:
        raise UsageError(f"--compare {change}: {error}") from error
    return varied


def _read_matches(texts: Sequence[str], monitors: Sequence[Monitor]) -> dict[str, list[str]]:
    """Parse the `--match` values into monitor names by component."""
    overrides, known = {}, {monitor.name for monitor in monitors}
    for text in texts:
        component, equals, names = text.rpartition("=")
        if not equals:
            raise UsageError(
                f"--match takes COMPONENT=MONITOR,MONITOR or COMPONENT=, not '{text}'."
            )
        overrides[component] = [name.strip() for name in names.split(",") if name.strip()]
        if wrong := set(overrides[component]) - known:
            raise UsageError(
                f"--match: there is no monitor '{min(wrong)}'. {suggest(min(wrong), known)}"
            )
    return overrides


def _show_scores(backtests: Sequence[Backtest], alpha: float, logbook: Sequence[TextTable]) -> None:
    """Print the score tables. A logbook's tables replace the per-life ones, with totals last."""
    from wearcast.cli.common import terminal
    from wearcast.evaluation.tables import cost_tables, fleet_table, life_tables

    baseline = [backtest for backtest in backtests if backtest.method == _BASELINE]
    for table in [] if logbook else life_tables(baseline, alpha):
        terminal.print_line(table.title, "bold")
        terminal.show_table(table.header, table.rows[:_MAX_LIVES_LISTED])
        if len(table.rows) > _MAX_LIVES_LISTED:
            terminal.print_line(f"These are the least accurate. {_SCORES_NAME} holds them all.")
        terminal.print_line()
    for number, table in enumerate(
        [fleet_table(backtests, alpha), *cost_tables(backtests), *logbook[1:], *logbook[:1]]
    ):
        if number:
            terminal.print_line()
        if table.header[0]:
            terminal.print_line(table.title, "bold")
        terminal.show_table(
            [table.header[0] or table.title, *table.header[1:]], table.rows[:_MAX_ROWS]
        )
        if len(table.rows) > _MAX_ROWS:
            terminal.print_line(f"and {len(table.rows) - _MAX_ROWS:,} more in the report")
        terminal.print_line(table.note)
