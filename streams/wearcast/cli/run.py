"""`wearcast run`: replays files, and writes the records and the report."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wearcast.cli.common import options
from wearcast.cli.common.connection import with_registry
from wearcast.cli.common.replaying import OutOption, replay_files

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import RegistryAccess


@with_registry
def run(
    files: options.FilesArgument,
    out: OutOption,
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
    registry: RegistryAccess | None = None,
) -> None:
    """Replay readings from files into forecasts, alarms and a report."""
    from wearcast.cli.common import terminal
    from wearcast.fleet_status.formatting import describe_files
    from wearcast.intake.opening import schema_registry
    from wearcast.replay.report import rank_fleet, write_report

    schema_registry.set(registry)
    note_once = functools.cache(terminal.print_note)
    monitors = options.monitors_for_files(
        files, config, kind, model, column, assignments, on_note=note_once
    )
    result = replay_files(files, monitors, out, note_once, state)
    fleet = rank_fleet(result.replay)
    write_report(out, fleet, result.row_counts, describe_files(files))
    terminal.show_fleet(fleet)
    terminal.show_outputs(out, result.row_counts)
