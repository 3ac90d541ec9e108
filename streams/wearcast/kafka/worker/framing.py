"""Packs decoded input into frames for the condition stage, partitioned by asset.

After a restart, the same messages may be read in different polls. Readings are therefore cut into
blocks only at points that let the stage tell which of them it has already applied.
"""

import heapq
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise

import numpy as np

from wearcast.engine.asset_batch import MAX_BLOCK_ROWS, Arrival, AssetBatch, RoutedBatch
from wearcast.engine.records import Partition
from wearcast.engine.stages.messages import ConditionInput, Delivery, Event, Readings
from wearcast.kafka.worker.frames import FrameWriter, Piece


def partition_of(asset: str, partitions: int) -> int:
    """Return the partition of the stages' internal topics that holds an asset's input and state.

    This is part of the stored format, and must never change. `partitions` is those topics'
    partition count.
    """
    return zlib.crc32(asset.encode()) % partitions


def make_frames[PartitionT: Partition](
    polled: Mapping[PartitionT, Sequence[Arrival]],
    epochs: Mapping[PartitionT, int],
    partitions: int,
) -> dict[int, list[bytes]]:
    """Pack decoded readings and events into frames, by partition of the condition stage's topic.

    `polled` holds the decoded input, and `epochs` a number that rises when a topic is recreated.
    Both are keyed by input partition. `partitions` is the partition count of the condition stage's
    topic. An asset that came on several input partitions has its messages merged by time.
    """
    writers: defaultdict[int, FrameWriter] = defaultdict(FrameWriter)
    shared, sources = _assets_with_several_sources(polled.values()), []
    for source, arrivals in polled.items():
        deliveries = [arrival for arrival in arrivals if isinstance(arrival, Delivery)]
        for routed_batch in (arrival for arrival in arrivals if isinstance(arrival, RoutedBatch)):
            monitor, asset_batch = routed_batch
            if not shared.isdisjoint(asset_batch.assets):
                is_shared = np.array([asset in shared for asset in asset_batch.assets])
                deliveries += routed_batch.deliveries(is_shared)
                asset_batch = asset_batch.select_assets(~is_shared)
            for partition, sub_batch in _by_partition(asset_batch, partitions):
                piece = Piece(
                    monitor.name, monitor.kind_name, "", source, epochs[source], 0, 0, sub_batch
                )
                writers[partition].add(piece)
        sources.append(_pieces(deliveries, source, epochs[source]))
    for piece in sources[0] if len(sources) == 1 else _merged(sources):
        writers[partition_of(piece.asset, partitions)].add(piece)
    return {partition: writer.take() for partition, writer in writers.items()}


def _assets_with_several_sources(sources: Collection[Sequence[Arrival]]) -> set[str]:
    counts: Counter[str] = Counter()
    for arrivals in sources if len(sources) > 1 else ():
        named = (
            arrival.asset_batch.assets if isinstance(arrival, RoutedBatch) else [arrival.asset]
            for arrival in arrivals
        )
        counts.update(set().union(*named))
    return {asset for asset, count in counts.items() if count > 1}


def _by_partition(asset_batch: AssetBatch, partitions: int) -> Iterator[tuple[int, AssetBatch]]:
    numbers = np.array([partition_of(asset, partitions) for asset in asset_batch.assets], np.int64)
    for partition in np.unique(numbers).tolist():
        yield partition, asset_batch.select_assets(numbers == partition)


def _pieces(deliveries: list[Delivery], source: Partition, epoch: int) -> Iterator[Piece]:
    """Yield the pieces for one source's deliveries.

    A piece holds either whole messages, or one part of one message that is cut alike in every poll.
    """
    latest: dict[tuple[str, str], Piece] = {}
    for monitor, asset, whole in deliveries:
        key = monitor.name, asset
        previous = latest.get(key)
        blocks: Iterable[ConditionInput] = (whole,)
        if isinstance(whole, Readings) and (previous or len(whole.rows) > MAX_BLOCK_ROWS):
            blocks = _cut_at_messages(whole, previous.position if previous else -1)
        for block in blocks:
            position = block.position if isinstance(block, Event) else block.positions.item(-1)
            part = previous.part + 1 if previous and previous.position == position else 0
            previous = latest[key] = Piece(
                monitor.name, monitor.kind_name, asset, source, epoch, position, part, block
            )
            yield previous


def _cut_at_messages(block: Readings, begun_offset: int) -> Iterator[Readings]:
    """Cut a block into bounded ones, between messages wherever possible.

    `begun_offset` is the offset of a message whose first rows are already in an earlier piece.
    """
    offsets, start = block.positions, 0
    while start < len(offsets):
        stop = min(start + MAX_BLOCK_ROWS, len(offsets))
        if offsets[start] == begun_offset:
            stop = min(stop, int(offsets.searchsorted(begun_offset, "right")))
        elif stop < len(offsets) and offsets[stop] != offsets[start]:
            stop = int(offsets.searchsorted(offsets[stop]))
        yield block.slice(start, stop)
        start, begun_offset = stop, int(offsets[stop - 1])


def _merged(sources: list[Iterator[Piece]]) -> Iterator[Piece]:
    """Yield all sources' pieces, interleaving an asset's messages from several sources by time."""
    by_asset: dict[tuple[str, str], dict[Partition, list[Piece]]] = {}
    for pieces in sources:
        for piece in pieces:
            by_source = by_asset.setdefault((piece.monitor, piece.asset), {})
            by_source.setdefault(piece.source, []).append(piece)
    for by_source in by_asset.values():
        if len(by_source) == 1:
            yield from by_source.popitem()[1]
            continue
        messages = heapq.merge(*map(_messages, by_source.values()), key=lambda message: message[0])
        for _, run in groupby(messages, key=lambda message: id(message[1])):
            first, *rest = run
            yield _part_of(first[1], first[2], (rest[-1] if rest else first)[3])


def _messages(pieces: list[Piece]) -> Iterator[tuple[float, Piece, int, int]]:
    """Yield each message's first time, its piece, and the start and stop of its rows there."""
    for piece in pieces:
        block = piece.block
        if isinstance(block, Event):
            yield block.time, piece, 0, 0
        elif isinstance(block, Readings):
            starts = (np.flatnonzero(np.diff(block.positions)) + 1).tolist()
            for start, stop in pairwise([0, *starts, len(block.rows)]):
                yield block.rows.item(start, 0), piece, start, stop


def _part_of(piece: Piece, start: int, stop: int) -> Piece:
    if not isinstance(piece.block, Readings):
        return piece
    block, position = piece.block.slice(start, stop), piece.block.positions.item(stop - 1)
    return Piece(
        piece.monitor,
        piece.kind,
        piece.asset,
        piece.source,
        piece.epoch,
        position,
        piece.part,
        block,
    )
