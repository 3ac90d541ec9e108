"""`wearcast publish`: sends files of readings to Kafka."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wearcast.cli.common import options
from wearcast.cli.common.connection import with_connection
from wearcast.errors import UsageError

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection


@with_connection
def publish(
    files: options.FilesArgument,
    connection: Connection,
    config: options.ConfigOption = None,
    kind: options.KindOption = None,
    model: options.ModelOption = None,
    column: options.ColumnOption = None,
    setting: options.SetOption = None,
    history: Annotated[
        bool,
        typer.Option(
            "--history",
            help="These are the assets' past, for workers that already have later readings. "
            "Monitors' names may follow, with commas between; otherwise all monitors learn it.",
        ),
    ] = False,
) -> None:
    """Send files of readings to PREFIX.readings, and wait until Kafka has them all.

    Monitors are needed only where a file's own headers, units or times must be explained.
    """
    from wearcast.cli.common import terminal
    from wearcast.fleet_status.formatting import format_count
    from wearcast.intake.as_messages import file_messages
    from wearcast.kafka.client.history import mark_as_history
    from wearcast.kafka.client.logs import configure_logging
    from wearcast.kafka.client.publish import send
    from wearcast.replay.row_counts import RowCounts

    configure_logging(as_json=False)
    learners = files.pop().name.split(",") if history and _ends_in_names(files) else []
    chosen = (config, kind, model, column, setting)
    monitors = []
    if any(chosen):
        monitors = options.monitors_for_files(
            files, *chosen, with_models=False, on_note=terminal.print_note
        )
    unsent, assets = RowCounts(), set()
    messages = file_messages(
        files, monitors, on_note=terminal.print_note, on_rejected=unsent.reject
    )

    def noting_assets() -> Iterator[tuple[str, bytes]]:
        for asset, message in messages:
            assets.add(asset)
            yield asset, message

    with terminal.progress("Publishing"):
        sent = mark_as_history(noting_assets(), learners) if history else noting_assets()
        count = send(connection, sent)
    if unsent.rejected:
        terminal.print_note(f"Not sent: {format_count(unsent.rejected.total(), 'row')}.")
        for reason in unsent.describe()[1:]:
            terminal.print_note(f"  {reason}")
    if not count:
        raise UsageError("The files hold no reading that could be sent.")
    terminal.print_line(
        f"Sent the readings of {format_count(len(assets), 'asset')} to "
        f"{connection.topic('readings')}, in {format_count(count, 'message')}."
    )
    if history:
        who = f"Monitor {', '.join(learners)}" if learners else "Every monitor"
        terminal.print_line(f"{who} now learns from them, and then goes on with the live readings.")


def _ends_in_names(files: list[Path]) -> bool:
    """Return whether the last argument lists the monitors for `--history`, and is not a file.

    A mistyped file must not pass for a monitor, so a name may have no suffix and no folder.
    """
    last = files[-1]
    is_bare = str(last) == last.stem != "-"
    return len(files) > 1 and is_bare and not last.exists()
