"""Runs a stage on many of a frame's assets in one compiled call, which is called the fast path.

Calling a stage once per asset costs far more than the numerics of a reading or two.
`engine.stages.fast_path` takes a whole batch of assets instead. The worker's bookkeeping is added
here: which assets are eligible, and what input each has applied. Assets that the fast path leaves
untouched go back to `StageHost`, which calls the stage for each.
"""

from collections.abc import Container, Iterator, Mapping

import numpy as np

from wearcast.engine.asset_batch import AssetBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.fast_path import FastPath, fast_path_for
from wearcast.engine.stages.messages import Features
from wearcast.engine.stored_state import StageName
from wearcast.kafka.worker.frames import FrameWriter, Piece, unbatch
from wearcast.kafka.worker.state.asset_table import AssetTable, EntryKey, TableEntry
from wearcast.kafka.worker.status import WorkerStatus
from wearcast_models.arrays import Flags


class FastPathRunner:
    """Runs a stage on a batch of assets in one compiled call, and notes the input each applied.

    It shares three things with the `StageHost` that runs the stage on this partition: the `table`
    of states, the `writer` that takes frames for the next stage, and the (monitor, asset) keys that
    are `waiting` for a model fit.
    """

    def __init__(
        self,
        stage: StageName,
        monitors: Mapping[str, Monitor],
        table: AssetTable,
        writer: FrameWriter,
        waiting: Container[EntryKey],
        status: WorkerStatus,
    ) -> None:
        self._monitors, self._table, self._writer = monitors, table, writer
        self._waiting, self._status = waiting, status
        self._fast_paths = {
            (name, monitor.kind_name): fast_path_for(monitor, stage)
            for name, monitor in monitors.items()
        }

    def run(self, pieces: list[Piece], version: int, now: float) -> Iterator[tuple[int, Piece]]:
        """Apply a frame's blocks in bulk where possible, and yield the rest for one-by-one calls.

        `pieces` are the frame's items: blocks with their monitor and assets. A version is a block's
        sequence number in the stage's input, and `version` is the frame's first. `now` is in
        seconds since 1970. Yield (version, piece) for one asset at a time. Apply each before taking
        the next, to keep their order.
        """
        for piece in pieces:
            asset_batch, is_remaining = piece.block, None
            fast_path = self._fast_paths.get((piece.monitor, piece.kind))
            if fast_path and isinstance(asset_batch, AssetBatch):
                is_remaining = ~self._apply_batch(fast_path, version, piece, asset_batch, now)
            for number, asset_piece in unbatch(piece, is_remaining):
                yield version + number, asset_piece
            version += len(asset_batch.assets) if isinstance(asset_batch, AssetBatch) else 1

    def _apply_batch(
        self, fast_path: FastPath, version: int, piece: Piece, asset_batch: AssetBatch, now: float
    ) -> Flags:
        """Return which of the batch's assets are dealt with. Asset `n` gets `version + n`."""
        entries = self._attach_handles(fast_path, version, piece, asset_batch)
        handles, stamped = [entry.handle for entry in entries], asset_batch.block.stamped
        is_done, features = fast_path.apply(self._monitors[piece.monitor], handles, asset_batch)
        positions, last_times = asset_batch.positions().tolist(), asset_batch.last_times.tolist()
        for number in np.flatnonzero(is_done).tolist():
            entry = entries[number]
            header, entry.version = entry.header, version + number
            header.last_applied[piece.source] = piece.epoch, positions[number], 0
            if features:
                header.last_reading_time, header.last_seen = last_times[number], now
        # Only the condition stage returns features.
        if features:
            self._status.readings[piece.monitor] += int(asset_batch.counts[is_done].sum())
            (rows, bounds), input_versions = features, version + np.arange(len(entries))
            if len(rows):
                feature_batch = AssetBatch.from_bounds(
                    asset_batch.assets, bounds, Features(rows, stamped), input_versions
                )
                self._writer.add(Piece(piece.monitor, piece.kind, "", 0, 0, 0, 0, feature_batch))
        return is_done

    def _attach_handles(
        self, fast_path: FastPath, version: int, piece: Piece, asset_batch: AssetBatch
    ) -> list[TableEntry]:
        """Return the entries of the batch's assets, each with a fast-path handle or with None.

        An asset can have a handle only if all its rows are new and no earlier piece of it waits.
        """
        monitor, stamped, entries = self._monitors[piece.monitor], asset_batch.block.stamped, []
        first_positions = asset_batch.positions(first=True).tolist()
        for asset, first in zip(asset_batch.assets, first_positions, strict=True):
            entries.append(entry := self._table.entry(key := (piece.monitor, asset)))
            applied = entry.header.last_applied.get(piece.source)
            is_new = applied and applied[0] == piece.epoch and applied[1] < first
            if not (is_new and entry.version < version and entry.state) or key in self._waiting:
                entry.handle = None
            elif not entry.handle or entry.handle.stamped is not stamped:
                entry.handle = fast_path.make_handle(monitor, asset, entry.state, stamped)
        return entries
