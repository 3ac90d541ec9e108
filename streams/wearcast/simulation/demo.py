"""The demo's fleet: a few assets of every kind, caught at different points of their lives."""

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
from wearcast.replay.process_pool import Processes, core_count
from wearcast.replay.report import rank_fleet
from wearcast.replay.row_counts import Tally
from wearcast.replay.runner import run_batches
from wearcast.simulation.fleet import SimulatedFleet, simulate_kind
from wearcast_models.settings import DAY_S

# How much of each history has happened so far.
_SHARES_LIVED = (0.93, 0.55, 1.0, 0.2)
_SEED = 0


def run_demo(folder: Path, on_progress: Callable[[int], None]) -> tuple[list[AssetStatus], Tally]:
    """Each kind has a process to itself, so that their first compilations share the cores."""
    fleet: list[AssetStatus] = []
    tally = Tally()
    kinds = kind_names()
    with (
        record_files(folder) as files,
        tempfile.TemporaryDirectory() as scratch,
        Processes(min(core_count(), len(kinds))) as processes,
    ):
        parts = [Path(scratch, kind) for kind in kinds]
        for part, result in zip(parts, processes.map(_run_kind, kinds, parts), strict=True):
            if result is None:
                continue
            fleet += result[0]
            tally.add(result[1])
            for channel, file in files.items():
                with channel_path(part, channel).open("rb") as records:
                    shutil.copyfileobj(records, file)
            on_progress(tally.used)
    return worst_first(fleet), tally


def _run_kind(kind: str, folder: Path) -> tuple[list[AssetStatus], Tally] | None:
    fleet = simulate_kind(kind, len(_SHARES_LIVED), _SEED)
    if fleet is None:
        return None
    replay, tally = run_batches([fleet.monitor], _cut_short(fleet), folder, processes=1)
    return rank_fleet(replay), tally


def _cut_short(fleet: SimulatedFleet) -> Iterator[Batch]:
    histories = list(fleet.histories())
    today = max(history.rows[-1, 0] for history in histories)
    for history, share in zip(histories, itertools.cycle(_SHARES_LIVED)):
        rows = history.rows[: max(1, round(share * len(history.rows)))].copy()
        if fleet.stamped:
            rows[:, 0] += (today - rows[-1, 0]) // DAY_S * DAY_S
        block = Readings(rows, fleet.stamped, "simulation", np.arange(len(rows)) + 1)
        asset = history.asset.removeprefix(fleet.prefix)
        yield Batch([Delivery(fleet.monitor, asset, block)], [])
