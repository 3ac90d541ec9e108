"""Reads the input in rounds: gather, decode, reject what is wrong and frame the rest.

Offsets are committed once the broker has the frames. What a crash makes it send twice, the
condition stage knows by its offsets.
"""

import asyncio
import logging
import math
import time
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from msgspec.structs import replace

from wearcast.engine.asset_batch import RoutedBatch
from wearcast.engine.envelopes import Envelopes, deliveries_of
from wearcast.engine.records import Partition, Record
from wearcast.intake.messages import DecoderUnavailableError, MessageReader
from wearcast.kafka.client.history import find_history
from wearcast.kafka.client.inputs import InputTopics, Start
from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.compute_threads import Computer
from wearcast.kafka.worker.faust_internals import bare_records
from wearcast.kafka.worker.framing import make_frames
from wearcast.kafka.worker.ingest.assignor import InputAssignor
from wearcast.kafka.worker.ingest.backlog import horizon_of
from wearcast.kafka.worker.ingest.cursors import Cursor, Cursors
from wearcast.kafka.worker.ingest.ledger import Ledger
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.status import WorkerStatus

_log = logging.getLogger(__name__)

# Every round costs a frame for each partition and stage, however little it carries.
_ROUND_S = 0.4
# An asset's readings in one round make one block, which costs little more than one reading. So
# rounds grow while the stages are busy, and while there is a backlog.
_LONGEST_ROUND_S = 3.0
_MAX_ROUND_MESSAGES = 250_000
_MAX_ROUND_BYTES = 32 * 2**20
# Those limits are for a fleet of up to this size. They grow with a larger one, as its memory does.
_ASSETS_IN_A_FULL_ROUND, _MAX_ROOM = 40_000, 4.0
_MAX_FETCH_BYTES = 16 * 2**20
_IDLE_POLL_S = 1.0
_POLL_PAUSE_S = 0.05
_LAG_INTERVAL_S = 2.0
_LEDGER_INTERVAL_S = 60.0
_DECODER_RETRY_S = 2.0
# A glob needs the list of all topics, which is long on a large cluster. So surveys space out.
_SURVEY_INTERVALS_S = 5.0, 60.0
_MAX_SURVEY_SHARE = 0.01

_as_plain_message = attrgetter("offset", "key", "value")
_as_full_message = attrgetter("offset", "key", "value", "timestamp", "headers")
_offset_of, _timestamp_of, _value_of, _headers_of = map(
    attrgetter, ("offset", "timestamp", "value", "headers")
)


class Input(NamedTuple):
    """What to read beside `readings`, where to begin in it, and how to decode it all."""

    topics: InputTopics
    start: Start
    reader: MessageReader


class Ingest(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self,
        consumer_options: Mapping[str, Any],
        admin: AIOKafkaAdminClient,
        topics: Topics,
        given: Input,
        *,
        outbox: Outbox,
        computer: Computer,
        status: WorkerStatus,
    ) -> None:
        self._admin, self._topics, self._outbox = admin, topics, outbox
        self._computer, self._status = computer, status
        self._reader, self._start = given.reader, given.start
        self._readings = topics.named("readings")
        self._wanted = InputTopics(topics.connection, [self._readings, *given.topics.wanted])
        self._consumer = AIOKafkaConsumer(
            group_id=topics.named("ingest"),
            partition_assignment_strategy=[InputAssignor],
            isolation_level="read_committed",
            max_partition_fetch_bytes=4 * 2**20,
            fetch_max_bytes=_MAX_FETCH_BYTES,
            value_deserializer=bare_records,
            fetch_max_wait_ms=200,
            **consumer_options,
        )
        self._ledger = Ledger(topics, outbox)
        self._cursors = Cursors(self._consumer, admin, topics, self._ledger)
        self._subscribed: set[str] = set()
        self._starts: dict[str, Start] = {}
        self._assigned: set[TopicPartition] | None = None
        self._survey_at = self._ledger_at = self._gathered_at = 0.0
        # The size of a round, in its usual limits.
        self._room = 1.0
        # Held through a round's sending, and while partitions change hands.
        self._lock = asyncio.Lock()
        status.obstacles["ingest"] = "not ready"

    async def run(self) -> None:
        await self._consumer.start()
        await self._survey()
        while not self._subscribed:
            await asyncio.sleep(_IDLE_POLL_S)
            await self._survey()
        # All that a topic holds is new if it appears later on.
        self._starts = dict.fromkeys(self._subscribed - {self._readings}, self._start)
        while True:
            if time.monotonic() > self._survey_at:
                await self._survey()
            await self._place_cursors()
            await self._gather()
            # Shielded, so that a round that has begun is committed even on the way out.
            await asyncio.shield(self._send_gathered())
            if "decoder" in self._status.obstacles:
                await asyncio.sleep(_DECODER_RETRY_S)

    async def measure_lag(self) -> None:
        while True:
            await asyncio.sleep(_LAG_INTERVAL_S)
            await self._cursors.measure_ends()
            self._show_lag()

    async def stop(self) -> None:
        """Call once `run` is cancelled."""
        async with self._lock:
            await self._cursors.note_positions()
        # Outside the lock, since this waits for a rebalance that may be waiting for the lock.
        await self._consumer.stop()

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        async with self._lock:
            self._let_go()

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._assigned = set(assigned)

    def _let_go(self) -> None:
        self._assigned = None
        self._cursors.clear()
        self._status.obstacles.pop("decoder", None)
        self._show_lag()

    async def _survey(self) -> None:
        """Follow topics as they come and go."""
        begun = time.monotonic()
        found, missing = await self._wanted.find(self._admin)
        least_s, most_s = _SURVEY_INTERVALS_S
        pause_s = (time.monotonic() - begun) / _MAX_SURVEY_SHARE if self._wanted.has_globs else 0
        self._survey_at = time.monotonic() + min(max(pause_s, least_s), most_s)
        self._status.sources = tuple(place for each in found.values() for place in each.places)
        self._status.obstacles.pop("topics", None)
        if missing:
            self._status.obstacles["topics"] = (
                f"input topic {', '.join(missing)} does not exist, or this user may not describe it"
            )
        async with self._lock:
            if found and found.keys() != self._subscribed:
                _log.info(f"Reading {', '.join(sorted(found))}.")
                self._subscribed = set(found)
                self._let_go()
                self._consumer.subscribe(list(found), listener=self)
            await self._cursors.drop_replaced(list(self._cursors))

    async def _place_cursors(self) -> None:
        async with self._lock:
            if self._assigned is None:
                return
            if unplaced := self._assigned - self._cursors.keys():
                await self._cursors.place(unplaced, self._starts)
                self._reader.memory = dict(self._ledger.memory)
            self._status.obstacles.pop("ingest", None)

    async def _gather(self) -> None:
        """Return with a round's messages, or after a while without any."""
        await asyncio.sleep(self._gathered_at + _ROUND_S - time.monotonic())
        while self._computer.is_busy and time.monotonic() < self._gathered_at + _LONGEST_ROUND_S:
            await asyncio.sleep(_POLL_PAUSE_S)
        begun, count, size_bytes, polls = time.monotonic(), 0, 0, 0
        wait_s = _POLL_PAUSE_S if self._assigned is None else _IDLE_POLL_S
        while max(count / _MAX_ROUND_MESSAGES, size_bytes / _MAX_ROUND_BYTES) < self._room:
            hungry = self._hungry_cursors()
            if self._cursors and not hungry:
                return
            for records in await self._cursors.poll(hungry, wait_s):
                count += len(records)
                size_bytes += sum(map(len, filter(None, map(_value_of, records))))
            self._show_lag()
            if not (count and hungry):
                return
            self._gathered_at, wait_s, polls = time.monotonic(), _POLL_PAUSE_S, polls + 1
            # The first poll gives what was fetched ahead, a round ago, and knows of nothing newer.
            is_behind = polls == 1 or any(each.is_behind for each in hungry.values())
            if not is_behind or self._gathered_at > begun + _LONGEST_ROUND_S:
                return

    def _hungry_cursors(self) -> dict[TopicPartition, Cursor]:
        """Memory is bounded: a partition is not read while any of its last round is held back."""
        behind = sum(each.is_behind for each in self._cursors.values())
        share = self._room * _MAX_ROUND_MESSAGES / max(behind, 1)
        share = 1 if "decoder" in self._status.obstacles else share
        return {
            place: each
            for place, each in self._cursors.items()
            if not each.backlog.deliveries and len(each.gathered) < share
        }

    def _show_lag(self) -> None:
        lag = {key: count for key, count in self._status.lag.items() if key[0] != "ingest"}
        for (topic, number), cursor in self._cursors.items():
            lag["ingest", number if topic == self._readings else f"{topic}:{number}"] = cursor.lag
        self._status.lag = lag

    async def _send_gathered(self) -> None:
        async with self._lock:
            cursors = self._cursors
            await cursors.drop_replaced([place for place in cursors if cursors[place].gathered])
            if any(each.gathered or each.backlog.deliveries for each in cursors.values()):
                await cursors.note_positions(new_epochs_only=True)
                if not await self._send_frames():
                    return
            for cursor in cursors.values():
                if not cursor.backlog.deliveries:
                    cursor.position = replace(cursor.position, offset=cursor.next_offset)
            await cursors.commit()
            self._show_lag()
            if time.monotonic() > self._ledger_at:
                self._ledger_at = time.monotonic() + _LEDGER_INTERVAL_S
                await cursors.note_positions()

    async def _send_frames(self) -> bool:
        """Return whether the messages could be decoded. If not, they stay gathered."""
        cursors, status = list(self._cursors.values()), self._status
        try:
            rejected = await self._computer.run("ingest", self._read, cursors)
        except DecoderUnavailableError as error:
            status.obstacles["decoder"] = f"reading is paused: {error}"
            return False
        status.obstacles.pop("decoder", None)
        frames = await self._computer.run("ingest", self._frame, cursors)
        self._outbox.put_frames(self._topics.input("condition"), frames)
        self._outbox.put_records(rejected)
        await self._outbox.flush()
        await self._ledger.note_memory(self._reader.memory)
        for cursor in cursors:
            status.messages += len(cursor.gathered)
            cursor.gathered = []
        return True

    def _read(self, cursors: list[Cursor]) -> list[Record]:
        reader, cursors = self._reader, [each for each in cursors if each.gathered]
        polls = {}
        for cursor in cursors:
            convert = _as_plain_message if isinstance(cursor.source, int) else _as_full_message
            polls[cursor.source] = list(map(convert, cursor.gathered))
            reader.learn_births(cursor.source, polls[cursor.source])
        routed_batches: dict[Partition, list[RoutedBatch]] = {source: [] for source in polls}
        batches = [reader.read(source, polls[source], routed_batches[source]) for source in polls]
        for cursor, batch in zip(cursors, batches, strict=True):
            envelopes, gathered = _envelopes(cursor.gathered), routed_batches[cursor.source]
            cursor.backlog.add(deliveries_of(batch, reader.monitors, envelopes, gathered))
        assets = sum(
            max((len(x.asset_batch.assets) for x in each), default=0)
            for each in routed_batches.values()
        )
        self._room = min(max(assets / _ASSETS_IN_A_FULL_ROUND, 1.0), _MAX_ROOM)
        return [record for batch in batches for record in batch.rejected]

    def _frame(self, cursors: list[Cursor]) -> dict[int, list[bytes]]:
        horizon = math.inf
        if len(self._subscribed) > 1:
            horizon = horizon_of(each.backlog for each in cursors if each.is_behind)
        taken = {each.source: each.backlog.take(horizon) for each in cursors}
        epochs = {each.source: each.position.epoch for each in cursors}
        polled = {source: deliveries for source, deliveries in taken.items() if deliveries}
        return make_frames(polled, epochs, self._topics.layout.partitions)


def _envelopes(records: list[Any]) -> Envelopes:
    marks = ((each.offset, find_history(each.headers)) for each in filter(_headers_of, records))
    history = {offset: mark for offset, mark in marks if mark}
    return Envelopes(list(map(_offset_of, records)), list(map(_timestamp_of, records)), history)
