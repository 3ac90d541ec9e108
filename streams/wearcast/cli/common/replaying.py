"""Replays input files with a progress display, for the `run` and `evaluate` commands."""

import contextlib
import functools
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from wearcast.engine.monitor import Monitor
    from wearcast.engine.records import Record
    from wearcast.replay.runner import RunResult

OutOption = Annotated[Path, typer.Option(metavar="DIR", help="Folder for the records and report.")]


def replay_files(
    files: Sequence[Path],
    monitors: Sequence[Monitor],
    out: Path,
    on_note: Callable[[str], None],
    state: Path | None = None,
    on_record: Callable[[Record], None] | None = None,
    *,
    known_assets: Collection[str] = (),
) -> RunResult:
    """Read and replay files while showing progress, and write the records into `out`.

    The run continues from the `state` file if that exists, and saves to it. `on_note` receives
    remarks for the user, and `on_record` each forecast and alarm. `known_assets` and the assets in
    `state` are names already in use, which help the reader to decide how the files name their
    assets.
    """
    from wearcast.cli.common import terminal
    from wearcast.engine.pipeline import Pipeline
    from wearcast.intake.reading import read_files
    from wearcast.replay.process_pool import ReplayPool
    from wearcast.replay.runner import run_batches
    from wearcast.replay.saved_state import load_state

    fraction_read = 0.0

    def on_read_progress(done: int, size: int) -> None:
        nonlocal fraction_read
        fraction_read = done / max(size, 1)

    @functools.cache
    def saved_assets() -> set[str]:
        saved = load_state(state, Pipeline([]), {}) if state and state.exists() else []
        return {*known_assets, *(saved_asset.asset for saved_asset in saved)}

    with terminal.progress("Replaying") as show, contextlib.closing(ReplayPool(monitors)) as pool:
        batches = read_files(
            files,
            monitors,
            on_note=on_note,
            on_progress=on_read_progress,
            names_in_use=saved_assets,
            on_large_fleet=pool.start,
        )
        return run_batches(
            monitors,
            batches,
            out,
            state_path=state,
            processes=pool,
            on_record=on_record,
            on_progress=lambda rows: show(rows, fraction_read),
        )
