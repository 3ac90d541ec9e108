"""Where this worker stands in each partition of the input that is its to read."""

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
from wearcast.kafka.client.inputs import Start
from wearcast.kafka.client.metadata import TopicFacts, describe, until_answered
from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.ingest.backlog import Backlog
from wearcast.kafka.worker.ingest.ledger import BEGINNING, Ledger, Position, resume

_log = logging.getLogger(__name__)

# The others wait no longer for a partition that gives nothing, as when it has no leader.
_MAX_STARVED_S = 30.0
_COMMIT_TIMEOUT_S = 10.0
_MESSAGES_A_POLL = 10_000


@dataclass
class Cursor:
    """What lies between `position.offset` and `next_offset` is in `gathered` or in `backlog`."""

    source: Partition
    position: Position
    next_offset: int
    end_offset: int | None = None
    committed: Position | None = None
    gathered: list[Any] = field(default_factory=list)
    backlog: Backlog = field(default_factory=Backlog)
    # How long it has been polled in vain, though Kafka holds more.
    starved_s: float = 0.0

    @property
    def has_more(self) -> bool:
        return self.end_offset is None or self.next_offset < self.end_offset

    @property
    def is_behind(self) -> bool:
        """Whether more is there to be read, and worth waiting for."""
        return self.has_more and self.starved_s < _MAX_STARVED_S

    @property
    def lag(self) -> int:
        return max(self.end_offset or 0, self.next_offset) - self.position.offset


class Cursors(dict[TopicPartition, Cursor]):
    """An assigned partition has none until it is placed. What is fetched before that is void."""

    def __init__(
        self, consumer: AIOKafkaConsumer, admin: AIOKafkaAdminClient, topics: Topics, ledger: Ledger
    ) -> None:
        self._consumer, self._admin, self._ledger = consumer, admin, ledger
        self._group, self._readings = topics.named("ingest"), topics.named("readings")

    async def place(self, places: Collection[TopicPartition], starts: Mapping[str, Start]) -> None:
        """`starts` says where to begin in a topic never read before, if not at its beginning."""
        existing = await self._describe(places)
        if not (places := [place for place in places if place.topic in existing]):
            return
        await until_answered(self._ledger.catch_up)
        committed = await until_answered(lambda: self._read_commits(places))
        known = {place.topic for place in self._ledger.positions}
        positions = {}
        for place in places:
            identity, noted = existing[place.topic].identity, self._ledger.positions.get(place)
            position = resume(identity, noted, committed[place])
            if position is None:
                start = "earliest" if place.topic in known else starts.get(place.topic, "earliest")
                position = Position(identity, 1, await self._find(place, start))
            elif position.offset == BEGINNING:
                _log.warning(f"{_name(place)} was deleted and made again. Reading all of it.")
                position = replace(position, offset=await self._find(place, "earliest"))
            positions[place] = position
        await self._ledger.note_positions(positions)
        for place, position in positions.items():
            self._consumer.seek(place, position.offset)
            source = place.partition if place.topic == self._readings else tuple(place)
            self[place] = Cursor(source, position, position.offset)

    async def drop_replaced(self, places: Collection[TopicPartition]) -> None:
        """A consumer knows topics by name, and would go on in a new one from the old offset."""
        existing = await self._describe(places)
        for place in places:
            facts, cursor = existing.get(place.topic), self.get(place)
            if cursor and (facts is None or facts.identity != cursor.position.identity):
                del self[place]

    async def poll(self, places: Collection[TopicPartition], wait_s: float) -> list[list[Any]]:
        """Gather what has come for these partitions, and return it too."""
        begun = time.monotonic()
        polled = await self._consumer.getmany(
            *places, timeout_ms=1000 * wait_s, max_records=_MESSAGES_A_POLL
        )
        waited_s, holes = time.monotonic() - begun, {}
        for place, records in polled.items():
            if (cursor := self.get(place)) is None:
                continue
            if (first := records[0].offset) < cursor.next_offset:
                _log.warning(f"The offsets of {_name(place)} have gone back. Reading it anew.")
                position = replace(cursor.position, epoch=cursor.position.epoch + 1, offset=first)
                cursor = self[place] = Cursor(cursor.source, position, first)
            elif first > cursor.next_offset:
                holes[place] = cursor.next_offset
            cursor.gathered += records
            cursor.next_offset = records[-1].offset + 1
        for place in places:
            if cursor := self.get(place):
                holes = await self._follow_consumer(place, cursor) | holes
                is_starved = cursor.has_more and place not in polled
                cursor.starved_s = cursor.starved_s + waited_s if is_starved else 0
        if holes:
            await self._report_losses(holes)
        return list(polled.values())

    async def measure_ends(self) -> None:
        """Fetches tell them too, but none is made while the worker cannot write."""
        if cursors := dict(self):
            with contextlib.suppress(errors.KafkaError):
                for place, end in (await self._consumer.end_offsets(list(cursors))).items():
                    cursors[place].end_offset = end

    async def note_positions(self, *, new_epochs_only: bool = False) -> None:
        noted = self._ledger.positions
        await self._ledger.note_positions(
            {
                place: cursor.position
                for place, cursor in self.items()
                if not new_epochs_only or cursor.position.epoch != noted[place].epoch
            }
        )

    async def commit(self) -> None:
        """Call once Kafka has the frames. Without a commit, messages are merely read again."""
        moved = {place: each for place, each in self.items() if each.position != each.committed}
        offsets = {
            at: (each.position.offset, str(each.position.epoch)) for at, each in moved.items()
        }
        if offsets:
            with contextlib.suppress(
                errors.CommitFailedError, errors.IllegalStateError, TimeoutError
            ):
                await asyncio.wait_for(self._consumer.commit(offsets), _COMMIT_TIMEOUT_S)
                for cursor in moved.values():
                    cursor.committed = cursor.position

    async def _follow_consumer(
        self, place: TopicPartition, cursor: Cursor
    ) -> dict[TopicPartition, int]:
        """Return any hole at the end, as transactions leave with offsets that hold no message."""
        expected = cursor.next_offset
        with contextlib.suppress(AssertionError, errors.IllegalStateError):
            if (end := self._consumer.last_stable_offset(place)) is not None:
                cursor.end_offset = end
                cursor.next_offset = max(expected, await self._consumer.position(place))
        return {place: expected} if cursor.next_offset > expected else {}

    async def _report_losses(self, expected: Mapping[TopicPartition, int]) -> None:
        """aiokafka skips deleted messages in silence. Other holes are harmless."""
        with contextlib.suppress(errors.KafkaError):
            for place, earliest in (await self._consumer.beginning_offsets([*expected])).items():
                if earliest > expected[place]:
                    _log.error(
                        f"Kafka deleted {earliest - expected[place]} messages of {_name(place)} "
                        "before they were read. Raise the topic's retention."
                    )

    async def _describe(self, places: Collection[TopicPartition]) -> dict[str, TopicFacts]:
        names = {place.topic for place in places}
        return (await until_answered(lambda: describe(self._admin, names))).topics if names else {}

    async def _read_commits(self, places: list[TopicPartition]) -> Any:
        commits = await self._admin.list_consumer_group_offsets(self._group, None, places)
        if len(commits) < len(places):  # aiokafka passes over an error for the whole group.
            raise errors.GroupLoadInProgressError
        return commits

    async def _find(self, place: TopicPartition, start: Start) -> int:
        consumer = self._consumer
        if start == "earliest":
            return int((await consumer.beginning_offsets([place]))[place])
        end = int((await consumer.end_offsets([place]))[place])
        if isinstance(start, datetime):
            times = {place: max(0, round(1000 * start.timestamp()))}
            if found := (await consumer.offsets_for_times(times))[place]:
                return int(found.offset)
        return end


def _name(place: TopicPartition) -> str:
    return f"{place.topic} (partition {place.partition})"
