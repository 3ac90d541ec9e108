"""Runs the fleet of `wearcast demo`: a few assets of every kind, at different stages of life."""

import itertools
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from wearcast.engine.stages.messages import Batch, Delivery, Readings
from wearcast.fleet_status.ranking import AssetStatus, worst_first
from wearcast.kinds import kind_names
from wearcast.replay.outputs import channel_path, record_files
from wearcast.replay.process_pool import LoggingProcessPool, core_count
from wearcast.replay.report import rank_fleet
from wearcast.replay.row_counts import RowCounts
from wearcast.replay.runner import run_batches
from wearcast.simulation.fleet import SimulatedFleet, simulate_kind
from wearcast_models.settings import DAY_S

# The fraction of each history that has happened so far.
_FRACTIONS_LIVED = (0.93, 0.55, 1.0, 0.2)
_SEED = 0


def run_demo(
    folder: Path, on_progress: Callable[[int], None]
) -> tuple[list[AssetStatus], RowCounts]:
    """Simulate and replay a few assets of each kind that has a simulator, writing into `folder`.

    Return the assets' statuses, worst first, and the counts of used and rejected rows.
    `on_progress` receives the number of rows used so far. The kinds run in parallel processes, so
    that their first JIT compilation uses several cores.
    """
    fleet: list[AssetStatus] = []
    row_counts = RowCounts()
    kinds = kind_names()
    with (
        record_files(folder) as files,
        tempfile.TemporaryDirectory() as scratch,
        LoggingProcessPool(min(core_count(), len(kinds))) as processes,
    ):
        subfolders = [Path(scratch, kind) for kind in kinds]
        for subfolder, result in zip(
            subfolders, processes.map(_run_kind, kinds, subfolders), strict=True
        ):
            if result is None:
                continue
            fleet += result[0]
            row_counts.add(result[1])
            for channel, file in files.items():
                with channel_path(subfolder, channel).open("rb") as records:
                    shutil.copyfileobj(records, file)
            on_progress(row_counts.used)
    return worst_first(fleet), row_counts


def _run_kind(kind: str, folder: Path) -> tuple[list[AssetStatus], RowCounts] | None:
    fleet = simulate_kind(kind, len(_FRACTIONS_LIVED), _SEED)
    if fleet is None:
        return None
    replay, row_counts = run_batches(
        [fleet.monitor], _truncated_batches(fleet), folder, processes=1
    )
    return rank_fleet(replay), row_counts


def _truncated_batches(fleet: SimulatedFleet) -> Iterator[Batch]:
    """Yield the start of each history, with dates shifted to end within a day of each other."""
    histories = list(fleet.histories())
    today = max(history.rows[-1, 0] for history in histories)
    for history, fraction in zip(histories, itertools.cycle(_FRACTIONS_LIVED)):
        rows = history.rows[: max(1, round(fraction * len(history.rows)))].copy()
        if fleet.stamped:
            rows[:, 0] += (today - rows[-1, 0]) // DAY_S * DAY_S
        block = Readings(rows, fleet.stamped, "simulation", np.arange(len(rows)) + 1)
        asset = history.asset.removeprefix(fleet.prefix)
        yield Batch([Delivery(fleet.monitor, asset, block)], [])
