"""Tracks this worker's position in each input partition that is assigned to it.

The consumer's own position is not enough. Messages may be fetched but not yet packed into frames,
and a topic may be deleted and made again under the same name.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient
from msgspec.structs import replace

from wearcast.engine.records import Partition
from wearcast.kafka.client.inputs import StartPosition
from wearcast.kafka.client.metadata import TopicMetadata, describe, retry_until_answered
from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.ingest.backlog import Backlog
from wearcast.kafka.worker.ingest.position_store import (
    BEGINNING,
    InputPosition,
    PositionStore,
    resume,
)

_log = logging.getLogger(__name__)

# Other partitions wait at most this long for one that gives nothing, as when it has no leader.
_MAX_STARVED_S = 30.0
_COMMIT_TIMEOUT_S = 10.0
_MAX_POLL_MESSAGES = 10_000


@dataclass
class Cursor:
    """Tracks how far one input partition has been fetched, packed into frames and committed.

    The messages from `position.offset` up to `next_offset` are in `fetched`, as Kafka records, or
    decoded in `backlog`. `source` names the partition in frames: by its number in the topic
    `readings`, and otherwise by (topic, number).
    """

    source: Partition
    position: InputPosition
    next_offset: int
    end_offset: int | None = None
    committed: InputPosition | None = None
    fetched: list[Any] = field(default_factory=list)
    backlog: Backlog = field(default_factory=Backlog)
    # How long polls have returned nothing for it, though Kafka holds more.
    starved_s: float = 0.0

    @property
    def has_more(self) -> bool:
        """Tells whether the partition may hold messages that have not been fetched yet."""
        return self.end_offset is None or self.next_offset < self.end_offset

    @property
    def is_behind(self) -> bool:
        """Tells whether other input partitions should wait for this one to catch up.

        They should if it has more to read, unless polls have returned nothing for it for 30 s.
        """
        return self.has_more and self.starved_s < _MAX_STARVED_S

    @property
    def lag(self) -> int:
        """Counts the messages in the input partition that have yet to be packed into frames."""
        return max(self.end_offset or 0, self.next_offset) - self.position.offset


class Cursors(dict[TopicPartition, Cursor]):
    """Tracks the read position of each assigned input partition, and polls and commits them.

    It maps a partition to its `Cursor`, once `open` is called for it. Messages fetched before that
    are dropped.
    """

    def __init__(
        self,
        consumer: AIOKafkaConsumer,
        admin: AIOKafkaAdminClient,
        topics: Topics,
        position_store: PositionStore,
    ) -> None:
        self._consumer, self._admin, self._position_store = consumer, admin, position_store
        self._group, self._readings = topics.named("ingest"), topics.named("readings")

    async def open(
        self, tps: Collection[TopicPartition], starts: Mapping[str, StartPosition]
    ) -> None:
        """Start tracking these input partitions, and seek in each to where reading left off.

        `starts` says where to begin in a topic that was never read, if not at its beginning.
        Partitions of a topic that does not exist are left out.
        """
        existing = await self._describe(tps)
        if not (tps := [tp for tp in tps if tp.topic in existing]):
            return
        await retry_until_answered(self._position_store.catch_up)
        committed = await retry_until_answered(lambda: self._read_commits(tps))
        known = {tp.topic for tp in self._position_store.positions}
        positions = {}
        for tp in tps:
            identity, stored = existing[tp.topic].identity, self._position_store.positions.get(tp)
            position = resume(identity, stored, committed[tp])
            if position is None:
                start = "earliest" if tp.topic in known else starts.get(tp.topic, "earliest")
                position = InputPosition(identity, 1, await self._find_offset(tp, start))
            elif position.offset == BEGINNING:
                _log.warning(f"{_name(tp)} was deleted and made again. Reading all of it.")
                position = replace(position, offset=await self._find_offset(tp, "earliest"))
            positions[tp] = position
        await self._position_store.store_positions(positions)
        for tp, position in positions.items():
            self._consumer.seek(tp, position.offset)
            source = tp.partition if tp.topic == self._readings else tuple(tp)
            self[tp] = Cursor(source, position, position.offset)

    async def drop_replaced(self, tps: Collection[TopicPartition]) -> None:
        """Forget the read positions of these partitions if their topic was deleted or recreated.

        A consumer knows topics by name, and would go on in a new one from the old offset.
        """
        existing = await self._describe(tps)
        for tp in tps:
            facts, cursor = existing.get(tp.topic), self.get(tp)
            if cursor and (facts is None or facts.identity != cursor.position.identity):
                del self[tp]

    async def poll(self, tps: Collection[TopicPartition], wait_s: float) -> list[list[Any]]:
        """Fetch messages from these partitions, waiting up to `wait_s`, and buffer them.

        They are added to each partition's `Cursor.fetched`. Also return them, as one list of Kafka
        records for each partition that gave any.
        """
        begun = time.monotonic()
        polled = await self._consumer.getmany(
            *tps, timeout_ms=1000 * wait_s, max_records=_MAX_POLL_MESSAGES
        )
        waited_s, gaps = time.monotonic() - begun, {}
        for tp, records in polled.items():
            if (cursor := self.get(tp)) is None:
                continue
            if (first := records[0].offset) < cursor.next_offset:
                _log.warning(f"The offsets of {_name(tp)} have gone back. Reading it anew.")
                position = replace(cursor.position, epoch=cursor.position.epoch + 1, offset=first)
                cursor = self[tp] = Cursor(cursor.source, position, first)
            elif first > cursor.next_offset:
                gaps[tp] = cursor.next_offset
            cursor.fetched += records
            cursor.next_offset = records[-1].offset + 1
        for tp in tps:
            if cursor := self.get(tp):
                gaps = await self._follow_consumer(tp, cursor) | gaps
                is_starved = cursor.has_more and tp not in polled
                cursor.starved_s = cursor.starved_s + waited_s if is_starved else 0
        if gaps:
            await self._report_losses(gaps)
        return list(polled.values())

    async def measure_ends(self) -> None:
        """Ask Kafka for each partition's end offset, to keep the lag up to date.

        Fetches also give the ends, but none is made while the worker cannot write.
        """
        if cursors := dict(self):
            with contextlib.suppress(errors.KafkaError):
                for tp, end in (await self._consumer.end_offsets(list(cursors))).items():
                    cursors[tp].end_offset = end

    async def store_positions(self, *, new_epochs_only: bool = False) -> None:
        """Save the input offsets to a compacted topic, where they outlast the consumer group's.

        `new_epochs_only` saves only those of partitions whose offsets have started over.
        """
        stored = self._position_store.positions
        await self._position_store.store_positions(
            {
                tp: cursor.position
                for tp, cursor in self.items()
                if not new_epochs_only or cursor.position.epoch != stored[tp].epoch
            }
        )

    async def commit(self) -> None:
        """Commit the input offsets that have moved. Call this only once Kafka has their frames.

        A commit that is refused or times out is ignored, since the messages are merely read again.
        """
        moved = {tp: cursor for tp, cursor in self.items() if cursor.position != cursor.committed}
        offsets = {
            tp: (cursor.position.offset, str(cursor.position.epoch)) for tp, cursor in moved.items()
        }
        if offsets:
            with contextlib.suppress(
                errors.CommitFailedError, errors.IllegalStateError, TimeoutError
            ):
                await asyncio.wait_for(self._consumer.commit(offsets), _COMMIT_TIMEOUT_S)
                for cursor in moved.values():
                    cursor.committed = cursor.position

    async def _follow_consumer(
        self, tp: TopicPartition, cursor: Cursor
    ) -> dict[TopicPartition, int]:
        """Move the cursor up to the consumer's position. If that skips offsets, return the first.

        Transactions leave such gaps at a partition's end, with offsets that hold no message.
        """
        expected = cursor.next_offset
        with contextlib.suppress(AssertionError, errors.IllegalStateError):
            if (end := self._consumer.last_stable_offset(tp)) is not None:
                cursor.end_offset = end
                cursor.next_offset = max(expected, await self._consumer.position(tp))
        return {tp: expected} if cursor.next_offset > expected else {}

    async def _report_losses(self, expected: Mapping[TopicPartition, int]) -> None:
        """Log the gaps that are deleted messages, which aiokafka skips in silence."""
        with contextlib.suppress(errors.KafkaError):
            for tp, earliest in (await self._consumer.beginning_offsets([*expected])).items():
                if earliest > expected[tp]:
                    _log.error(
                        f"Kafka deleted {earliest - expected[tp]} messages of {_name(tp)} "
                        "before they were read. Raise the topic's retention."
                    )

    async def _describe(self, tps: Collection[TopicPartition]) -> dict[str, TopicMetadata]:
        names = {tp.topic for tp in tps}
        return (
            (await retry_until_answered(lambda: describe(self._admin, names))).topics
            if names
            else {}
        )

    async def _read_commits(self, tps: list[TopicPartition]) -> Any:
        commits = await self._admin.list_consumer_group_offsets(self._group, None, tps)
        if len(commits) < len(tps):  # aiokafka hides an error for the whole group.
            raise errors.GroupLoadInProgressError
        return commits

    async def _find_offset(self, tp: TopicPartition, start: StartPosition) -> int:
        consumer = self._consumer
        if start == "earliest":
            return int((await consumer.beginning_offsets([tp]))[tp])
        end = int((await consumer.end_offsets([tp]))[tp])
        if isinstance(start, datetime):
            times = {tp: max(0, round(1000 * start.timestamp()))}
            if found := (await consumer.offsets_for_times(times))[tp]:
                return int(found.offset)
        return end


def _name(tp: TopicPartition) -> str:
    return f"{tp.topic} (partition {tp.partition})"
