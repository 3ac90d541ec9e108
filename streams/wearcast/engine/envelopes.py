"""Adds to the blocks read from a file or topic what the stages must know about how they arrived.

A row that parsing rejected becomes an event among its asset's readings, if the asset is known and
has lost a reading by it. An asset that loses most of its input can then raise an alarm. On Kafka,
each block also gets the day on which it was sent, whether its times are far ahead of its Kafka
timestamps, and the id of its backfill if any.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from wearcast.engine.asset_batch import Arrival, RoutedBatch
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, Source
from wearcast.engine.stages.messages import (
    MAX_AHEAD_S,
    Batch,
    Delivery,
    Event,
    InnerEvent,
    Readings,
)
from wearcast_models.arrays import Floats, Ints
from wearcast_models.settings import DAY_S

# The codes of a reader's rejections that cost an asset a reading.
_LOST_READING_CODES = frozenset({"bad_time", "bad_value", "bad_row", "bad_message", "too_large"})
# The most events that wait for one asset and source. No alarm needs more, and it limits memory.
_MAX_PENDING = 20_000
# Kafka dates from 2011, so an earlier timestamp is wrong.
_EARLIEST_TIMESTAMP_S = 1.3e9


class BackfillTag(NamedTuple):
    """Marks a Kafka message as part of a backfill that `wearcast publish --history` sent.

    The backfill is for the named `monitors`, or for all if none is named. `is_last` marks the last
    message of its asset.
    """

    id: str
    monitors: tuple[str, ...] = ()
    is_last: bool = False


class Envelopes(NamedTuple):
    """Holds the Kafka offset and timestamp of each message in one poll of a partition, in order."""

    offsets: Sequence[int]
    timestamps_ms: Sequence[int]
    # The tags of the messages that belong to a backfill, by offset.
    history: Mapping[int, BackfillTag] = {}


class RejectionMerger:
    """Inserts markers among an asset's readings, to stand for its rows that parsing rejected.

    A marker is an internal `Event`. The condition stage counts them, and raises an alarm if most
    rows are rejected. A rejection gives no marker unless it names an asset and cost it a reading,
    as with a bad time or value.
    """

    def __init__(self, monitors: Iterable[Monitor]) -> None:
        self._monitors = list(monitors)
        self._pending: dict[tuple[Monitor, str], dict[Source, deque[Event]]] = {}
        self._delivered: Counter[tuple[Monitor, str]] = Counter()
        # The assets whose rows had to be sorted, so that line numbers do not give their order.
        self._sorted: set[tuple[Monitor, str]] = set()

    def merge(self, batch: Batch) -> list[Delivery]:
        """Return a batch's blocks, with events inserted where parsing cost an asset a reading.

        An event waits for a later batch, or for `flush`, if it comes after its asset's last row or
        if that asset's rows are not in the order of their lines.
        """
        for record in batch.rejected:
            self._queue_event(record)
        merged: list[Delivery] = []
        for delivery in batch.deliveries:
            key, block = delivery[:2], delivery.block
            self._delivered[key] += len(block.rows) if isinstance(block, Readings) else 1
            pending = self._pending[key].get(block.source) if key in self._pending else None
            merged += self._interleave(delivery, pending) if pending else (delivery,)
        return merged

    def flush(self) -> list[Delivery]:
        """Return and clear the events for rejected rows that `merge` has not inserted yet.

        Call this when the input pauses. If an asset's rows had to be sorted, the places of its
        events are unknown. They are then dropped, unless they outnumber its parsed rows.
        """
        deliveries = []
        for key, by_source in self._pending.items():
            left = [event for events in by_source.values() for event in events]
            if key not in self._sorted or len(left) > self._delivered[key]:
                deliveries += [Delivery(*key, event) for event in left]
        self._pending = {}
        return deliveries

    def _queue_event(self, record: Record) -> None:
        fields, asset = record.fields, record.asset
        if not asset or fields["code"] not in _LOST_READING_CODES:
            return
        affected = [
            monitor
            for monitor in self._monitors
            if fields["monitor"] in (None, monitor.name) and monitor.watches(asset)
        ]
        detail = f"`{fields['code']}`: {fields['reason']:.200}"
        # If several monitors match, only those that have had readings of the asset are known to
        # want it.
        name: InnerEvent = "refused" if len(affected) == 1 else "maybe_refused"
        for monitor in affected:
            event = Event(name, -math.inf, False, *_origin(record), detail)
            by_source = self._pending.setdefault((monitor, asset), {})
            by_source.setdefault(event.source, deque(maxlen=_MAX_PENDING)).append(event)

    def _interleave(self, delivery: Delivery, pending: deque[Event]) -> Iterator[Delivery]:
        """Split a delivery's block around the pending events that lie within or before it."""
        block = delivery.block
        positions, times = _positions_and_times(delivery)
        if (np.diff(positions) < 0).any():
            self._sorted.add(delivery[:2])
        start = 0
        while pending and pending[0].position < positions[-1] and delivery[:2] not in self._sorted:
            event = pending.popleft()
            stop = max(start, int(positions.searchsorted(event.position, "right")))
            if stop > start and isinstance(block, Readings):
                yield delivery._replace(block=block.slice(start, stop))
            event.time, event.stamped, start = times.item(max(stop - 1, 0)), block.stamped, stop
            yield delivery._replace(block=event)
        yield (
            delivery._replace(block=block.slice(start)) if isinstance(block, Readings) else delivery
        )


def with_rejection_events(batch: Batch, monitors: Iterable[Monitor]) -> list[Delivery]:
    """Return a batch's blocks, with events inserted where parsing cost an asset a reading.

    The condition stage counts these events towards the `sensor` alarm. None is kept for a later
    batch.
    """
    if not batch.rejected:
        return batch.deliveries
    merger = RejectionMerger(monitors)
    return merger.merge(batch) + merger.flush()


def annotate_deliveries(
    batch: Batch,
    monitors: Sequence[Monitor],
    envelopes: Envelopes,
    routed_batches: Sequence[RoutedBatch] = (),
) -> list[Arrival]:
    """Return the blocks of one Kafka poll, marked with when they were sent and any backfill's id.

    `batch` holds the poll's single-asset blocks and its rejections, `routed_batches` its batches of
    many assets, and `envelopes` its offsets and timestamps. Events are inserted where parsing cost
    an asset a reading, and a block is split wherever its rows' marks differ. A batch of many assets
    is split by asset if the poll spans several days or has a backfill, or if its times are far
    ahead. The marks of a message never depend on the other messages in the poll.
    """
    deliveries = with_rejection_events(batch, monitors)
    if not (deliveries or routed_batches):
        return []
    offsets = np.array(envelopes.offsets)
    sent_at = np.array(envelopes.timestamps_ms, float) / 1000
    # A producer may send no timestamp, or seconds in place of milliseconds.
    sent_at[~(sent_at > _EARLIEST_TIMESTAMP_S)] = math.nan
    sent_days = np.nan_to_num(sent_at // DAY_S).astype(int)
    usual_day = sent_days.item(0) if (sent_days == sent_days[0]).all() else None
    safe_until = np.nan_to_num(sent_at, nan=math.inf).min() + MAX_AHEAD_S

    def is_usual(block: Readings) -> bool:
        return usual_day is not None and not (block.stamped and _latest_time(block) > safe_until)

    intact_batches, annotated = list[Arrival](), []
    for routed_batch in routed_batches:
        if is_usual(routed_batch.block) and not envelopes.history:
            routed_batch.block.sent_day = usual_day or 0
            intact_batches.append(routed_batch)
        else:
            deliveries = deliveries + routed_batch.deliveries()
    for delivery in deliveries:
        block = delivery.block
        if isinstance(block, Event):
            block.sent_at = sent_at.item(int(offsets.searchsorted(block.position)))
        elif is_usual(block):
            block.sent_day = usual_day or 0
        else:
            indices = offsets.searchsorted(block.positions)
            is_ahead = (block.rows[:, 0] > sent_at[indices] + MAX_AHEAD_S) & block.stamped
            labels = list(zip(is_ahead.tolist(), sent_days[indices].tolist(), strict=True))
            for part, label in _split_by_label(block, labels):
                part.is_ahead, part.sent_day = label
                annotated.append(delivery._replace(block=part))
            continue
        annotated.append(delivery)
    return [
        *intact_batches,
        *(
            _with_history(annotated, monitors, envelopes.history)
            if envelopes.history
            else annotated
        ),
    ]


def _with_history(
    deliveries: list[Delivery], monitors: Sequence[Monitor], history: Mapping[int, BackfillTag]
) -> list[Delivery]:
    """Split the blocks by backfill, and add `history_ends` after each backfill's last message."""
    marked: dict[tuple[Monitor, str], list[Readings | Event]] = defaultdict(list)
    ends: dict[tuple[str, int], Source] = {}
    for delivery in deliveries:
        monitor, asset, block = delivery
        offsets = _positions_and_times(delivery)[0].tolist()
        ends |= {
            (asset, offset): block.source
            for offset in offsets
            if offset in history and history[offset].is_last
        }
        labels = [history.get(offset) for offset in offsets]
        for part, label in _split_by_label(block, labels):
            if not (label and label.monitors) or monitor.name in label.monitors:
                part.history = label.id if label else ""
                marked[monitor, asset].append(part)
    for (asset, offset), source in ends.items():
        for monitor in (monitor for monitor in monitors if monitor.watches(asset)):
            blocks = marked[monitor, asset]
            end = Event(
                "history_ends", -math.inf, False, source, offset, history=history[offset].id
            )
            blocks.insert(sum(_last_position(block) <= offset for block in blocks), end)
    return [Delivery(*key, block) for key, blocks in marked.items() for block in blocks]


def _split_by_label[Label](
    block: Readings | Event, labels: list[Label]
) -> Iterator[tuple[Any, Label]]:
    """Yield each run of rows that share a label, as a block with that label."""
    if not isinstance(block, Readings):
        yield block, labels[0]
        return
    starts = [
        index for index in range(len(labels)) if not index or labels[index] != labels[index - 1]
    ]
    for start, stop in pairwise([*starts, len(labels)]):
        yield block.slice(start, stop), labels[start]


def _latest_time(block: Readings) -> float:
    return block.rows.item(0) if len(block.rows) == 1 else float(block.rows[:, 0].max())


def _last_position(block: Readings | Event) -> int:
    return block.position if isinstance(block, Event) else block.positions.item(-1)


def _positions_and_times(delivery: Delivery) -> tuple[Ints, Floats]:
    block = delivery.block
    if isinstance(block, Event):
        return np.array([block.position]), np.array([block.time])
    return block.positions, block.rows[:, 0]


def _origin(record: Record) -> tuple[Source, int]:
    source = record.fields["source"]
    if "file" in source:
        return source["file"], source["line"]
    partition = source["partition"]
    return (source["topic"], partition) if "topic" in source else partition, source["offset"]
