"""Loops over the input topics: fetches, decodes, rejects bad messages and sends the rest as frames.

One pass is a round. Offsets are committed once the broker has its frames. After a crash some
messages are sent twice, and the condition stage recognises them by their offsets.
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
from wearcast.engine.envelopes import Envelopes, annotate_deliveries
from wearcast.engine.records import Partition, Record
from wearcast.intake.messages import DecoderUnavailableError, MessageReader
from wearcast.kafka.client.history import find_history
from wearcast.kafka.client.inputs import InputTopics, StartPosition
from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.executor import StageExecutor
from wearcast.kafka.worker.faust_internals import bare_records
from wearcast.kafka.worker.framing import make_frames
from wearcast.kafka.worker.ingest.assignor import InputAssignor
from wearcast.kafka.worker.ingest.backlog import alignment_horizon
from wearcast.kafka.worker.ingest.cursors import Cursor, Cursors
from wearcast.kafka.worker.ingest.position_store import PositionStore
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.status import WorkerStatus

_log = logging.getLogger(__name__)

# Every round costs a frame for each partition and stage, however little it carries.
_MIN_ROUND_S = 0.4
# An asset's readings in one round make one block, which costs little more than one reading. So
# rounds grow while the stages are busy, and while there is a backlog.
_MAX_ROUND_S = 3.0
_MAX_ROUND_MESSAGES = 250_000
_MAX_ROUND_BYTES = 32 * 2**20
# The two limits above suit a fleet of up to this size. For a larger one, which needs more memory
# anyway, they grow in proportion, up to this factor.
_ASSETS_PER_FULL_ROUND, _MAX_ROUND_SCALE = 40_000, 4.0
_MAX_FETCH_BYTES = 16 * 2**20
_IDLE_POLL_S = 1.0
_POLL_PAUSE_S = 0.05
_LAG_INTERVAL_S = 2.0
_STORE_POSITIONS_INTERVAL_S = 60.0
_DECODER_RETRY_S = 2.0
# A glob needs the list of all topics, which is slow on a large cluster. The interval between
# refreshes therefore grows, within these bounds, so that they take only this fraction of the time.
_TOPIC_REFRESH_INTERVALS_S = 5.0, 60.0
_MAX_TOPIC_REFRESH_SHARE = 0.01

_as_plain_message = attrgetter("offset", "key", "value")
_as_full_message = attrgetter("offset", "key", "value", "timestamp", "headers")
_offset_of, _timestamp_of, _value_of, _headers_of = map(
    attrgetter, ("offset", "timestamp", "value", "headers")
)


class InputConfig(NamedTuple):
    """Says which of the user's topics a worker reads, where to begin, and how to decode messages.

    Wearcast's own topic `readings` is always read as well.
    """

    topics: InputTopics
    start: StartPosition
    reader: MessageReader


class Ingest(ConsumerRebalanceListener):  # type: ignore[misc]
    """Consumes the input topics, and writes their readings as frames for the condition stage.

    It has a consumer group of its own, apart from that of the stages.
    """

    def __init__(
        self,
        consumer_options: Mapping[str, Any],
        admin: AIOKafkaAdminClient,
        topics: Topics,
        input_config: InputConfig,
        *,
        outbox: Outbox,
        executor: StageExecutor,
        status: WorkerStatus,
    ) -> None:
        self._admin, self._topics, self._outbox = admin, topics, outbox
        self._executor, self._status = executor, status
        self._reader, self._start = input_config.reader, input_config.start
        self._readings = topics.named("readings")
        self._wanted = InputTopics(topics.connection, [self._readings, *input_config.topics.wanted])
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
        self._position_store = PositionStore(topics, outbox)
        self._cursors = Cursors(self._consumer, admin, topics, self._position_store)
        self._subscribed: set[str] = set()
        self._starts: dict[str, StartPosition] = {}
        self._assigned: set[TopicPartition] | None = None
        self._refresh_topics_at = self._store_positions_at = self._polled_at = 0.0
        # The factor on a round's limits of messages and bytes.
        self._round_scale = 1.0
        # This is held while a round is sent, and while cursors are opened or dropped.
        self._lock = asyncio.Lock()
        status.not_ready_reasons["ingest"] = "not ready"

    async def run(self) -> None:
        """Join the consumer group, then keep turning input messages into frames until cancelled."""
        await self._consumer.start()
        await self._refresh_topics()
        while not self._subscribed:
            await asyncio.sleep(_IDLE_POLL_S)
            await self._refresh_topics()
        # The start applies only to the topics that exist now. One that appears later is read whole.
        self._starts = dict.fromkeys(self._subscribed - {self._readings}, self._start)
        while True:
            if time.monotonic() > self._refresh_topics_at:
                await self._refresh_topics()
            await self._open_cursors()
            await self._poll_round()
            # The shield lets a round that has begun be committed even if this task is cancelled.
            await asyncio.shield(self._send_round())
            if "decoder" in self._status.not_ready_reasons:
                await asyncio.sleep(_DECODER_RETRY_S)

    async def measure_lag(self) -> None:
        """Refresh the input topics' consumer lag for the metrics every few seconds, for ever."""
        while True:
            await asyncio.sleep(_LAG_INTERVAL_S)
            await self._cursors.measure_ends()
            self._update_lag()

    async def stop(self) -> None:
        """Save the input offsets and leave the consumer group. Call it once `run` is cancelled."""
        async with self._lock:
            await self._cursors.store_positions()
        # Stop outside the lock: this waits for a rebalance, which may be waiting for the lock.
        await self._consumer.stop()

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        """Finish sending any frames under way, then drop all read positions and unsent messages."""
        async with self._lock:
            self._drop_partitions()

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        """Note the assigned input partitions, so that the read loop starts on them next."""
        self._assigned = set(assigned)

    def _drop_partitions(self) -> None:
        self._assigned = None
        self._cursors.clear()
        self._status.not_ready_reasons.pop("decoder", None)
        self._update_lag()

    async def _refresh_topics(self) -> None:
        """Look up which of the wanted topics exist, and subscribe again if that has changed."""
        begun = time.monotonic()
        found, missing = await self._wanted.find(self._admin)
        min_s, max_s = _TOPIC_REFRESH_INTERVALS_S
        pause_s = (
            (time.monotonic() - begun) / _MAX_TOPIC_REFRESH_SHARE if self._wanted.has_globs else 0
        )
        self._refresh_topics_at = time.monotonic() + min(max(pause_s, min_s), max_s)
        self._status.sources = tuple(tp for topic in found.values() for tp in topic.partitions)
        self._status.not_ready_reasons.pop("topics", None)
        if missing:
            self._status.not_ready_reasons["topics"] = (
                f"input topic {', '.join(missing)} does not exist, or this user may not describe it"
            )
        async with self._lock:
            if found and found.keys() != self._subscribed:
                _log.info(f"Reading {', '.join(sorted(found))}.")
                self._subscribed = set(found)
                self._drop_partitions()
                self._consumer.subscribe(list(found), listener=self)
            await self._cursors.drop_replaced(list(self._cursors))

    async def _open_cursors(self) -> None:
        async with self._lock:
            if self._assigned is None:
                return
            if unopened := self._assigned - self._cursors.keys():
                await self._cursors.open(unopened, self._starts)
                self._reader.sparkplug_births = dict(self._position_store.memory)
            self._status.not_ready_reasons.pop("ingest", None)

    async def _poll_round(self) -> None:
        """Fetch and buffer the messages for one round. Return after a while if there are none."""
        await asyncio.sleep(self._polled_at + _MIN_ROUND_S - time.monotonic())
        while self._executor.is_busy and time.monotonic() < self._polled_at + _MAX_ROUND_S:
            await asyncio.sleep(_POLL_PAUSE_S)
        begun, count, size_bytes, polls = time.monotonic(), 0, 0, 0
        wait_s = _POLL_PAUSE_S if self._assigned is None else _IDLE_POLL_S
        while max(count / _MAX_ROUND_MESSAGES, size_bytes / _MAX_ROUND_BYTES) < self._round_scale:
            to_poll = self._cursors_to_poll()
            if self._cursors and not to_poll:
                return
            for records in await self._cursors.poll(to_poll, wait_s):
                count += len(records)
                size_bytes += sum(map(len, filter(None, map(_value_of, records))))
            self._update_lag()
            if not (count and to_poll):
                return
            self._polled_at, wait_s, polls = time.monotonic(), _POLL_PAUSE_S, polls + 1
            # The first poll gives what was fetched ahead, a round ago, and knows of nothing newer.
            is_behind = polls == 1 or any(cursor.is_behind for cursor in to_poll.values())
            if not is_behind or self._polled_at > begun + _MAX_ROUND_S:
                return

    def _cursors_to_poll(self) -> dict[TopicPartition, Cursor]:
        """Return the cursors that may fetch more.

        To bound memory, a partition is not read while any of its last round is held back, or once
        it has fetched its part of this round's message limit.
        """
        behind = sum(cursor.is_behind for cursor in self._cursors.values())
        share = self._round_scale * _MAX_ROUND_MESSAGES / max(behind, 1)
        share = 1 if "decoder" in self._status.not_ready_reasons else share
        return {
            tp: cursor
            for tp, cursor in self._cursors.items()
            if not cursor.backlog.deliveries and len(cursor.fetched) < share
        }

    def _update_lag(self) -> None:
        lag = {key: count for key, count in self._status.lag.items() if key[0] != "ingest"}
        for (topic, number), cursor in self._cursors.items():
            lag["ingest", number if topic == self._readings else f"{topic}:{number}"] = cursor.lag
        self._status.lag = lag

    async def _send_round(self) -> None:
        """Send what was fetched as frames, and then commit the offsets."""
        async with self._lock:
            cursors = self._cursors
            await cursors.drop_replaced([tp for tp in cursors if cursors[tp].fetched])
            if any(cursor.fetched or cursor.backlog.deliveries for cursor in cursors.values()):
                await cursors.store_positions(new_epochs_only=True)
                if not await self._send_frames():
                    return
            for cursor in cursors.values():
                if not cursor.backlog.deliveries:
                    cursor.position = replace(cursor.position, offset=cursor.next_offset)
            await cursors.commit()
            self._update_lag()
            if time.monotonic() > self._store_positions_at:
                self._store_positions_at = time.monotonic() + _STORE_POSITIONS_INTERVAL_S
                await cursors.store_positions()

    async def _send_frames(self) -> bool:
        """Decode, frame and flush. Return False, keeping the messages, if a decoder is down."""
        cursors, status = list(self._cursors.values()), self._status
        try:
            rejected = await self._executor.run("ingest", self._decode, cursors)
        except DecoderUnavailableError as error:
            status.not_ready_reasons["decoder"] = f"reading is paused: {error}"
            return False
        status.not_ready_reasons.pop("decoder", None)
        frames = await self._executor.run("ingest", self._make_frames, cursors)
        self._outbox.put_frames(self._topics.input("condition"), frames)
        self._outbox.put_records(rejected)
        await self._outbox.flush()
        await self._position_store.store_decoder_memory(self._reader.sparkplug_births)
        for cursor in cursors:
            status.messages += len(cursor.fetched)
            cursor.fetched = []
        return True

    def _decode(self, cursors: list[Cursor]) -> list[Record]:
        """Decode the fetched messages into each cursor's backlog, and return the rejections."""
        reader, cursors = self._reader, [cursor for cursor in cursors if cursor.fetched]
        polls = {}
        for cursor in cursors:
            convert = _as_plain_message if isinstance(cursor.source, int) else _as_full_message
            polls[cursor.source] = list(map(convert, cursor.fetched))
            reader.learn_births(cursor.source, polls[cursor.source])
        routed_batches: dict[Partition, list[RoutedBatch]] = {source: [] for source in polls}
        batches = [reader.read(source, polls[source], routed_batches[source]) for source in polls]
        for cursor, batch in zip(cursors, batches, strict=True):
            envelopes, routed = _envelopes(cursor.fetched), routed_batches[cursor.source]
            cursor.backlog.add(annotate_deliveries(batch, reader.monitors, envelopes, routed))
        assets = sum(
            max((len(routed.asset_batch.assets) for routed in source_batches), default=0)
            for source_batches in routed_batches.values()
        )
        self._round_scale = min(max(assets / _ASSETS_PER_FULL_ROUND, 1.0), _MAX_ROUND_SCALE)
        return [record for batch in batches for record in batch.rejected]

    def _make_frames(self, cursors: list[Cursor]) -> dict[int, list[bytes]]:
        horizon = math.inf
        if len(self._subscribed) > 1:
            horizon = alignment_horizon(cursor.backlog for cursor in cursors if cursor.is_behind)
        taken = {cursor.source: cursor.backlog.take(horizon) for cursor in cursors}
        epochs = {cursor.source: cursor.position.epoch for cursor in cursors}
        polled = {source: deliveries for source, deliveries in taken.items() if deliveries}
        return make_frames(polled, epochs, self._topics.layout.partitions)


def _envelopes(records: list[Any]) -> Envelopes:
    tags = (
        (record.offset, find_history(record.headers)) for record in filter(_headers_of, records)
    )
    history = {offset: tag for offset, tag in tags if tag}
    return Envelopes(list(map(_offset_of, records)), list(map(_timestamp_of, records)), history)
