"""Runs one stage for one partition, applying every piece exactly once. It knows no broker."""

import functools
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wearcast.engine.asset_batch import MAX_BLOCK_ROWS, AssetBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Partition, Record, make_rejection
from wearcast.engine.stages.alarms import describe_changes
from wearcast.engine.stages.backfill import condition_with_backfill
from wearcast.engine.stages.condition import may_take_long
from wearcast.engine.stages.farm import KEY_PREFIX, FarmState, farm
from wearcast.engine.stages.farm_sync import track_in_sync
from wearcast.engine.stages.fast_path import FastPath, fast_path_for
from wearcast.engine.stages.forecast import forecast, unwatch
from wearcast.engine.stages.messages import (
    Event,
    FarmAnswer,
    FarmReport,
    Features,
    Notice,
    Readings,
    Watermark,
)
from wearcast.engine.stored_state import StageName
from wearcast.kafka.worker.asset_table import AssetTable, Key, TableEntry
from wearcast.kafka.worker.changelog import LocalStore
from wearcast.kafka.worker.frames import (
    CHECKPOINT_REQUEST,
    INDEX_BITS,
    Block,
    FarmBlock,
    Fragment,
    FrameWriter,
    Piece,
    join_fragments,
    read_batched_pieces,
    unbatch,
)
from wearcast.kafka.worker.framing import partition_of
from wearcast.kafka.worker.state.checkpoint import Checkpoint
from wearcast.kafka.worker.status import WorkerStatus
from wearcast_models.arrays import Flags

_MAX_OUTPUT_BYTES = 4 * 2**20
_MAX_OUTPUT_RECORDS = 2000
_WAITING_PIECE_BYTES = 600

# The new state, the next stage's input, and records.
StageResult: TypeAlias = tuple[Any, Sequence[Block], Sequence[Record]]


class StageOutput(NamedTuple):
    """Frames for the same partition of the next stage, and records for the public topics."""

    frames: list[bytes]
    records: list[Record]


def _track(monitor: Monitor, asset: str, state: Any, block: Any) -> StageResult:
    if isinstance(block, FarmReport | Watermark):
        return (*farm(monitor, state, block), ())
    return (*track_in_sync(monitor, asset, state, block), ())


def _forecast(monitor: Monitor, asset: str, state: Any, block: Any) -> StageResult:
    state, records = forecast(monitor, asset, state, block)
    return state, (), records


_STAGES: dict[StageName, Callable[[Monitor, str, Any, Any], StageResult]] = {
    "condition": condition_with_backfill,
    "track": _track,
    "forecast": _forecast,
}


class StageHost:
    """Output must have reached the broker before the next checkpoint is stored."""

    def __init__(
        self,
        stage: StageName,
        partition: int,
        monitors: Mapping[str, Monitor],
        store: LocalStore,
        status: WorkerStatus,
        partitions: int = 1,
    ) -> None:
        self.table = AssetTable(stage, monitors, store)
        self.table.check_compatible()
        self.checkpoint = Checkpoint(self.table, store)
        self.next_offset = self.checkpoint.stored_offset
        # Assets whose first piece here takes long, with the later ones queued behind it.
        self.waiting: dict[Key, deque[tuple[int, Piece]]] = {}
        self.waiting_bytes = 0
        self._first_waiting_offsets: dict[Key, int] = {}
        self._stage, self._partition = stage, partition
        self._run = _STAGES[stage]
        self._monitors, self._status = monitors, status
        self._fast_paths = {
            (name, monitor.kind_name): fast_path_for(monitor, stage)
            for name, monitor in monitors.items()
        }
        self._writer = FrameWriter()
        self._records: list[Record] = []
        self._now = 0.0
        # What goes back into the track stage, by partition; and the farms that assets wait for.
        self._partitions = partitions
        self._loopback_writers: defaultdict[int, FrameWriter] = defaultdict(FrameWriter)
        self.awaited_farms = {
            key for key in self.table.stored_farms() if self.farm_state(key).is_waited_for
        }
        self._state_grows_with_input = stage == "condition" or (
            stage == "track" and any(monitor.settings.farm for monitor in monitors.values())
        )

    def apply(self, frame: bytes, offset: int) -> Iterator[StageOutput]:
        """Work through the frame at `next_offset`, pausing whenever much output has built up."""
        self._now = time.time()
        try:
            pieces = read_batched_pieces(frame)
        except ValueError as error:
            pieces = []
            reason = f"only workers may write to the input of the {self._stage} stage ({error})"
            text = frame[:200].decode(errors="replace")
            self._records.append(make_rejection("bad_frame", reason, self._partition, offset, text))
        # States grow by about as much as they are given, which only a checkpoint measures.
        self.table.cached_bytes += len(frame) if self._state_grows_with_input else 0
        if frame == CHECKPOINT_REQUEST:
            self.checkpoint.request(offset)
        for version, piece in self._run_fast_path(pieces, offset << INDEX_BITS):
            key = piece.monitor, piece.asset
            if key in self.waiting or not self._try_apply(key, version, piece):
                self.waiting.setdefault(key, deque()).append((version, piece))
                self._first_waiting_offsets.setdefault(key, offset)
                self.waiting_bytes += _size_bytes(piece)
            if self._is_full():
                yield self._take_output()
        self.next_offset = offset + 1
        yield self._take_output()

    def prepare_long_call(self, key: Key) -> Callable[[], StageResult]:
        """The call that a waiting asset needs. It works on a copy, so any thread may make it."""
        entry, piece = self._entry(key), self.waiting[key][0][1]
        state = entry.state and self.table.copy_state(key, entry.state)
        block = _unapplied(entry, piece)
        return functools.partial(self._run, self._monitors[key[0]], key[1], state, block)

    def finish_long_call(self, key: Key, result: StageResult) -> Iterator[StageOutput]:
        """Take that call's result, and go on with the pieces that waited for it."""
        self._now = time.time()
        queue, entry = self.waiting.pop(key), self._entry(key)
        version, piece = queue[0]
        self._record_result(entry, version, piece, _unapplied(entry, piece), result)
        self.waiting_bytes -= _size_bytes(queue.popleft()[1])
        while queue and self._try_apply(key, *queue[0]):
            self.waiting_bytes -= _size_bytes(queue.popleft()[1])
            if self._is_full():
                yield self._take_output()
        if queue:
            self.waiting[key], self._first_waiting_offsets[key] = queue, queue[0][0] >> INDEX_BITS
        else:
            del self._first_waiting_offsets[key]
        yield self._take_output()

    @property
    def applied_offset(self) -> int:
        """Stops short of any frame that a waiting asset still needs."""
        return min(self._first_waiting_offsets.copy().values(), default=self.next_offset)

    def take_loopback_frames(self) -> dict[int, list[bytes]]:
        """Frames for this stage itself, by partition. They belong to the output just yielded."""
        writers, self._loopback_writers = self._loopback_writers, defaultdict(FrameWriter)
        return {partition: writer.take() for partition, writer in writers.items()}

    def review_monitors(self) -> tuple[list[bytes], set[str]]:
        """For the forecast stage, whose stored states show how the monitors have changed.

        Return frames for this partition, which end the watch on assets that no monitor has any
        more, and a sentence on each change.
        """
        writer, changes, compared = FrameWriter(), set(), set()
        for key in self.table.stored_keys():
            why = _why_unwatched(self._monitors, key)
            state = self.table.peek_state(key) if why or key[0] not in compared else None
            if not (state and (state.latest or state.open_alarms)):
                continue
            if why:
                writer.add(Piece(key[0], "", key[1], 0, 0, 0, 0, Notice("unwatched", 0.0, False)))
                changes.add(f"Resolving the alarms of assets that monitor '{key[0]}' has let go.")
                continue
            compared.add(key[0])
            if state.terms not in (None, terms := self._monitors[key[0]].terms):
                changed = describe_changes(state.terms, terms)
                changes.add(f"Monitor '{key[0]}' goes on after {changed}.")
        return writer.take(), changes

    def farm_state(self, key: Key) -> FarmState:
        state: FarmState = self._entry(key).state
        return state

    def _entry(self, key: Key) -> TableEntry:
        return self.table.entries.get(key) or self.table.load(key)

    def _run_fast_path(self, pieces: list[Piece], version: int) -> Iterator[tuple[int, Piece]]:
        """Apply what is routine in the crowds, and give all else in turn, with its version."""
        for piece in pieces:
            asset_batch, is_remaining = piece.block, None
            fast_path = self._fast_paths.get((piece.monitor, piece.kind))
            if fast_path and isinstance(asset_batch, AssetBatch):
                is_remaining = ~self._apply_batch(fast_path, version, piece, asset_batch)
            for number, asset_piece in unbatch(piece, is_remaining):
                yield version + number, asset_piece
            version += len(asset_batch.assets) if isinstance(asset_batch, AssetBatch) else 1

    def _apply_batch(
        self, fast_path: FastPath, version: int, piece: Piece, asset_batch: AssetBatch
    ) -> Flags:
        """Return which members that has dealt with. The first has this version."""
        entries = self._attach_handles(fast_path, version, piece, asset_batch)
        handles, stamped = [entry.handle for entry in entries], asset_batch.block.stamped
        try:
            is_done, features = fast_path.apply(self._monitors[piece.monitor], handles, asset_batch)
        except Exception as error:  # A kind's own fault. The other monitors go on.
            has_handle = np.array(list(map(bool, handles)))
            for number, asset_piece in unbatch(piece, has_handle):
                entry = entries[number]
                result = entry.state, [fast_path.quarantine(entry.state, error, stamped)], ()
                self._record_result(entry, version + number, asset_piece, None, result)
            return has_handle
        positions, last_times = asset_batch.positions().tolist(), asset_batch.last_times.tolist()
        for number in np.flatnonzero(is_done).tolist():
            entry = entries[number]
            header, entry.version = entry.header, version + number
            header.last_applied[piece.source] = piece.epoch, positions[number], 0
            if features:
                header.last_reading_time, header.last_seen = last_times[number], self._now
        if features:
            self._status.readings[piece.monitor] += int(asset_batch.counts[is_done].sum())
            (rows, bounds), causes = features, version + np.arange(len(entries))
            if len(rows):
                feature_batch = AssetBatch.from_bounds(
                    asset_batch.assets, bounds, Features(rows, stamped), causes
                )
                self._writer.add(Piece(piece.monitor, piece.kind, "", 0, 0, 0, 0, feature_batch))
        return is_done

    def _attach_handles(
        self, fast_path: FastPath, version: int, piece: Piece, asset_batch: AssetBatch
    ) -> list[TableEntry]:
        """Their entries. Only those whose rows are all new, and next in turn, can have a hold."""
        monitor, stamped, entries = self._monitors[piece.monitor], asset_batch.block.stamped, []
        for asset, first in zip(
            asset_batch.assets, asset_batch.positions(first=True).tolist(), strict=True
        ):
            entries.append(entry := self._entry(key := (piece.monitor, asset)))
            applied = entry.header.last_applied.get(piece.source)
            is_new = (
                applied
                and applied[0] == piece.epoch
                and applied[1] < first
                and entry.version < version
            )
            if not (is_new and entry.state) or key in self.waiting:
                entry.handle = None
            elif not entry.handle or entry.handle.stamped is not stamped:
                entry.handle = fast_path.hold(monitor, asset, entry.state, stamped)
        return entries

    def _try_apply(self, key: Key, version: int, piece: Piece) -> bool:
        """Deal with the piece, unless that may take long."""
        monitor = self._monitors.get(piece.monitor)
        if self._stage == "forecast" and self._unwatch(key, version, piece):
            return True
        if monitor is None or monitor.kind_name != piece.kind:
            if not isinstance(piece.block, FarmBlock):
                self._records.append(self._reject_unwatched(version, piece))
            return True
        entry = self._entry(key)
        block = _unapplied(entry, piece) if version > entry.version else None
        if block is None:
            self._status.redelivered += 1
            return True
        if isinstance(block, Fragment):
            entry.fragments.append(block.content)
            if not block.is_last:
                self._record_result(entry, version, piece, None, (entry.state, (), ()))
                return True
            block, entry.fragments = join_fragments(entry.fragments), []
        elif isinstance(block, Readings) and may_take_long(monitor, key[1], entry.state, block):
            return False
        self._record_result(
            entry, version, piece, block, self._run(monitor, key[1], entry.state, block)
        )
        return True

    def _unwatch(self, key: Key, version: int, piece: Piece) -> bool:
        """Resolve the alarms of an asset that is no longer watched. Return whether that is all."""
        is_request = isinstance(piece.block, Notice) and piece.block.name == "unwatched"
        why = _why_unwatched(self._monitors, key)
        if why and version > (entry := self._entry(key)).version and entry.state:
            self._records += unwatch(entry.state, why)
            entry.version = version
        return is_request or (bool(why) and key[0] in self._monitors)

    def _record_result(
        self, entry: TableEntry, version: int, piece: Piece, block: object, result: StageResult
    ) -> None:
        state, blocks, records = result
        entry.state, entry.version, entry.handle = state, version, None
        header = entry.header
        applied = header.last_applied.get(piece.source)
        epoch = piece.epoch or (applied[0] if applied else 0)
        header.last_applied[piece.source] = epoch, piece.position, piece.part
        header.has_state, header.last_seen = state is not None, header.last_seen or self._now
        if isinstance(block, Readings):
            self._status.readings[piece.monitor] += len(block.rows)
        if state and self._stage == "condition":
            header.has_state = not state.is_unseen
            newest = state.order.newest_time
            # An asset whose readings are all rejected is as good as silent.
            if newest not in (header.last_reading_time, float("-inf")):
                header.last_reading_time, header.last_seen = newest, self._now
            header.stamped = bool(state.order.stamped)
        elif isinstance(state, FarmState):
            update_awaited = (
                self.awaited_farms.add if state.is_waited_for else self.awaited_farms.discard
            )
            update_awaited((piece.monitor, piece.asset))
        self._records += records
        part = 0
        for produced in blocks:
            asset, source, writer = piece.asset, 0, self._writer
            if isinstance(produced, FarmReport | FarmAnswer):
                asset = (
                    produced.asset
                    if isinstance(produced, FarmAnswer)
                    else KEY_PREFIX + produced.farm
                )
                source = -1 - self._partition
                writer = self._loopback_writers[partition_of(asset, self._partitions)]
            for out_block in _cut_rows(produced) if isinstance(produced, Features) else (produced,):
                caused = Piece(
                    piece.monitor, piece.kind, asset, source, 0, version, part, out_block
                )
                part += writer.add(caused)

    def _is_full(self) -> bool:
        return (
            self._writer.size_bytes > _MAX_OUTPUT_BYTES or len(self._records) > _MAX_OUTPUT_RECORDS
        )

    def _take_output(self) -> StageOutput:
        records, self._records = self._records, []
        return StageOutput(self._writer.take(), records)

    def _reject_unwatched(self, version: int, piece: Piece) -> Record:
        reason = (
            f"it was on its way to a monitor of kind '{piece.kind}' that the worker of its "
            f"{self._stage} stage lacks; give all workers the same monitors"
        )
        origin: tuple[Partition, int] = self._partition, version >> INDEX_BITS
        if isinstance(piece.block, Readings | Event):
            origin = piece.source, piece.position
        return make_rejection(
            "unknown_monitor",
            reason,
            *origin,
            repr(piece.block),
            asset=piece.asset,
            monitor=piece.monitor,
        )


def _why_unwatched(monitors: Mapping[str, Monitor], key: Key) -> str | None:
    if (monitor := monitors.get(key[0])) is None:
        return "its monitor was removed"
    return None if monitor.watches(key[1]) else "its monitor's `assets` no longer match it"


def _unapplied(entry: TableEntry, piece: Piece) -> Block | Fragment | AssetBatch | None:
    """What is new in the piece. After a restart, ingest may have cut its blocks elsewhere."""
    block = piece.block
    applied = entry.header.last_applied.get(piece.source)
    # A clearance comes from no piece, and does no harm twice.
    if applied is None or isinstance(block, Watermark):
        return block
    epoch, position, part = applied
    if piece.epoch and piece.epoch != epoch:
        return block
    if piece.position < position or (piece.position == position and piece.part <= part):
        return None
    if isinstance(block, Readings) and not piece.part and block.positions.item(0) <= position:
        return block.slice(int(block.positions.searchsorted(position, "right")))
    return block


def _cut_rows(block: Features) -> Sequence[Features]:
    if len(block.rows) <= MAX_BLOCK_ROWS:
        return (block,)
    starts = range(0, len(block.rows), MAX_BLOCK_ROWS)
    return [block.slice(at, at + MAX_BLOCK_ROWS) for at in starts]


def _size_bytes(piece: Piece) -> int:
    block = piece.block
    return _WAITING_PIECE_BYTES + (block.rows.nbytes if isinstance(block, Readings) else 0)
