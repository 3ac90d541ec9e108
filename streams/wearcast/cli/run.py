"""`wearcast run`: replays files, and writes the records and the report."""

from pathlib import Path
from typing import Annotated

import typer

from wearcast.cli import options


def run(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Files or folders; - is standard input.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the records and report.")],
    config: options.ConfigOption = None,
    kind: options.KindOption = None,
    model: options.ModelOption = None,
    column: options.ColumnOption = None,
    assignments: options.SetOption = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save every asset's state here. If it exists, continue from it and add to DIR.",
        ),
    ] = None,
) -> None:
    """Replay readings from files into forecasts, alarms and a report."""
    from wearcast.cli import terminal
    from wearcast.files.reading import read_files
    from wearcast.files.runner import run_batches
    from wearcast.report.fleet import rank_fleet
    from wearcast.report.page import write_report
    from wearcast.report.wording import describe_files

    monitors = options.choose_monitors(config, kind, model, column, assignments)
    with terminal.working("Replaying") as show_progress:
        batches = read_files(files, monitors)
        result = run_batches(monitors, batches, out, state_path=state, on_progress=show_progress)
        fleet = rank_fleet(result.replay)
        write_report(out, fleet, result.tally, describe_files(files))
    terminal.show_fleet(fleet)
    terminal.show_ending(out, result.tally)
    result.require_readings()
