"""Runs one stage for one partition, applying every block of input exactly once.

A frame holds *pieces*: blocks, each with its monitor, asset and origin. Two checks drop duplicates:

1. Kafka may deliver a frame again after a crash. A piece's *version* is its frame's offset and its
   index in that frame. Each asset stores the last version applied, and skips any up to it.
2. The stage before may send a block again in a new frame. So a piece also has a *position* that
   stays the same: its offset in the input topic, or the version of the piece that caused it. Each
   asset stores the last position from each sender, and skips any up to it.

A call that may take long, such as a model fit, is not made in line. Its asset waits, with its later
pieces queued, while other assets go on. `StageHost` does no I/O with Kafka: its caller sends the
output.
"""

import functools
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from wearcast.engine.asset_batch import MAX_BLOCK_ROWS, AssetBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Partition, Record, make_rejection
from wearcast.engine.stages.backfill import condition_with_backfill
from wearcast.engine.stages.condition import may_take_long
from wearcast.engine.stages.farm import KEY_PREFIX, FarmState, farm
from wearcast.engine.stages.farm_sync import track_in_sync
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
from wearcast.kafka.worker.fast_path_runner import FastPathRunner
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
)
from wearcast.kafka.worker.framing import partition_of
from wearcast.kafka.worker.state.asset_table import AssetTable, EntryKey, TableEntry
from wearcast.kafka.worker.state.changelog import LocalStore
from wearcast.kafka.worker.state.checkpoint import Checkpoint
from wearcast.kafka.worker.state.monitor_changes import why_not_configured
from wearcast.kafka.worker.status import WorkerStatus

_MAX_OUTPUT_BYTES = 4 * 2**20
_MAX_OUTPUT_RECORDS = 2000
# An estimate of the memory that a queued piece takes, beside its rows.
_WAITING_PIECE_BYTES = 600

# What a stage call returns: the new state, blocks for the next stage, and public records.
type StageResult = tuple[Any, Sequence[Block], Sequence[Record]]


class StageOutput(NamedTuple):
    """Holds a stage's frames for the next stage, and its forecasts, alarms and rejections.

    The frames go to the partition with the same number.
    """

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
    """Runs one stage on one partition's frames, keeping its assets' states and skipping repeats.

    `store` holds the states saved on disk. `partitions` is the stages' partition count, by which
    messages between assets and their farms are routed. The constructor raises `StateError` if the
    stored states do not fit the monitors.

    The caller must send all output before it commits `checkpoint`. Only one thread at a time may
    change a host.
    """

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
        # The queued versions and pieces of each waiting asset. The first one needs a long call.
        self.waiting: dict[EntryKey, deque[tuple[int, Piece]]] = {}
        self.waiting_bytes = 0
        self._first_waiting_offsets: dict[EntryKey, int] = {}
        self._stage, self._partition = stage, partition
        self._run = _STAGES[stage]
        self._monitors, self._status = monitors, status
        self._writer = FrameWriter()
        self._fast_path = FastPathRunner(
            stage, monitors, self.table, self._writer, self.waiting, status
        )
        self._records: list[Record] = []
        self._now = 0.0
        self._partitions = partitions
        self._loopback_writers: defaultdict[int, FrameWriter] = defaultdict(FrameWriter)
        # The (monitor, farm) keys of this partition's farms on which an asset waits for its peers.
        self.farms_with_waiters = {
            key for key in self.table.stored_farms() if self.farm_state(key).is_waited_for
        }
        self._state_grows_with_input = stage == "condition" or (
            stage == "track" and any(monitor.settings.farm for monitor in monitors.values())
        )

    def apply(self, frame: bytes, offset: int) -> Iterator[StageOutput]:
        """Run the stage on its next frame, and yield the output in portions of bounded size.

        `offset` is the frame's Kafka offset, and must equal `next_offset`. The work happens as the
        iterator is consumed. A block that needs a slow call, such as a model fit, is queued in
        `waiting` with its asset's later blocks. A malformed frame gives a rejection record.
        """
        self._now = time.time()
        try:
            pieces = read_batched_pieces(frame)
        except ValueError as error:
            pieces = []
            reason = f"only workers may write to the input of the {self._stage} stage ({error})"
            text = frame[:200].decode(errors="replace")
            self._records.append(make_rejection("bad_frame", reason, self._partition, offset, text))
        # Estimate that states grow by the size of their input, until a checkpoint measures them.
        self.table.cached_bytes += len(frame) if self._state_grows_with_input else 0
        if frame == CHECKPOINT_REQUEST:
            self.checkpoint.request(offset)
        first_version = offset << INDEX_BITS
        remaining = self._fast_path.run(pieces, first_version, self._now)
        for version, piece in remaining:
            key = piece.monitor, piece.asset
            if key in self.waiting or not self._try_apply(key, version, piece):
                self.waiting.setdefault(key, deque()).append((version, piece))
                self._first_waiting_offsets.setdefault(key, offset)
                self.waiting_bytes += _size_bytes(piece)
            if self._is_full():
                yield self._take_output()
        self.next_offset = offset + 1
        yield self._take_output()

    def prepare_long_call(self, key: EntryKey) -> Callable[[], StageResult]:
        """Return a function that does the slow work an asset waits for, such as a model fit.

        `key` is a (monitor, asset) in `waiting`. The function works on a copy of the state, so any
        thread may call it. Pass its result to `finish_long_call`.
        """
        entry, piece = self.table.entry(key), self.waiting[key][0][1]
        state = entry.state and self.table.copy_state(key, entry.state)
        block = _unapplied(entry, piece)
        return functools.partial(self._run, self._monitors[key[0]], key[1], state, block)

    def finish_long_call(self, key: EntryKey, result: StageResult) -> Iterator[StageOutput]:
        """Store the result of an asset's slow call, such as a fit, then apply its queued input.

        `key` is the (monitor, asset), and `result` is from the function that `prepare_long_call`
        gave. Yield the stage's output. If a queued block needs another slow call, the asset waits
        again from there.
        """
        self._now = time.time()
        queue, entry = self.waiting.pop(key), self.table.entry(key)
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
        """The offset of the first frame not fully applied, which a pending model fit holds back."""
        return min(self._first_waiting_offsets.copy().values(), default=self.next_offset)

    def take_loopback_frames(self) -> dict[int, list[bytes]]:
        """Remove and return the frames that the track stage sends to its own input, by partition.

        They carry each asset's reports to its farm, and the farm's answers with the peers' medians.
        Send them with the output just yielded.
        """
        writers, self._loopback_writers = self._loopback_writers, defaultdict(FrameWriter)
        return {partition: writer.take() for partition, writer in writers.items()}

    def farm_state(self, key: EntryKey) -> FarmState:
        """Return the state with which the track stage compares a farm's assets with each other.

        `key` is the monitor's name, and the farm's name with `KEY_PREFIX` before it.
        """
        state: FarmState = self.table.entry(key).state
        return state

    def _try_apply(self, key: EntryKey, version: int, piece: Piece) -> bool:
        """Apply, skip or reject the piece. Return False, with nothing done, if it may take long."""
        monitor = self._monitors.get(piece.monitor)
        if self._stage == "forecast" and self._unwatch(key, version, piece):
            return True
        if monitor is None or monitor.kind_name != piece.kind:
            if not isinstance(piece.block, FarmBlock):
                self._records.append(self._reject_unwatched(version, piece))
            return True
        entry = self.table.entry(key)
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

    def _unwatch(self, key: EntryKey, version: int, piece: Piece) -> bool:
        """Resolve the alarms of an asset that left the config. Return whether the piece is done."""
        is_request = isinstance(piece.block, Notice) and piece.block.name == "unwatched"
        why = why_not_configured(self._monitors, key)
        if why and version > (entry := self.table.entry(key)).version and entry.state:
            self._records += unwatch(entry.state, why)
            entry.version = version
        return is_request or (bool(why) and key[0] in self._monitors)

    def _record_result(
        self, entry: TableEntry, version: int, piece: Piece, block: object, result: StageResult
    ) -> None:
        """Put a stage call's new state into the entry, mark the piece applied, and queue output."""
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
                self.farms_with_waiters.add
                if state.is_waited_for
                else self.farms_with_waiters.discard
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


def _unapplied(entry: TableEntry, piece: Piece) -> Block | Fragment | AssetBatch | None:
    """Return the part of the piece's block that the entry has not applied, or None.

    After a restart, ingest may cut its blocks elsewhere, so a block can be partly new.
    """
    block = piece.block
    applied = entry.header.last_applied.get(piece.source)
    # A watermark has no position, since no piece caused it. Applying it twice does no harm.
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
