"""Sends a worker's output to Kafka in order, and says when the broker has it.

Putting output in never blocks. Each partition has a queue, which a background task sends.
"""

import asyncio
import functools
from collections import deque
from collections.abc import Iterable, Mapping, Sequence

from aiokafka import AIOKafkaProducer
from aiokafka.partitioner import murmur2

from wearcast.engine.records import Record
from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.status import WorkerStatus

_MAX_QUEUED_BYTES = 16 * 2**20

_KeyValue = tuple[bytes | None, bytes | None]


class Outbox:
    """Queues a worker's frames, outputs and states for Kafka, and sends each partition's in order.

    A partition has at most one batch in flight, so a failure never leaves a gap in it. A failure is
    final: every later `flush` raises it.
    """

    def __init__(self, producer: AIOKafkaProducer, topics: Topics, status: WorkerStatus) -> None:
        self._producer, self._topics, self._status = producer, topics, status
        self._queues: dict[tuple[str, int], deque[_KeyValue]] = {}
        self._senders: dict[tuple[str, int], asyncio.Task[int]] = {}
        self._queued_bytes = 0

    def put_frames(self, topic: str, frames: Mapping[int, list[bytes]]) -> None:
        """Queue frames, given by partition, for a stage's input topic."""
        for partition, partition_frames in frames.items():
            self._put(topic, partition, [(None, frame) for frame in partition_frames])

    def put_records(self, records: Iterable[Record]) -> None:
        """Queue forecasts, alarms and rejections for their topics, and count them for the metrics.

        A record is keyed by its asset, and goes to the partition that Kafka's own producer would
        choose.
        """
        status = self._status
        for record in records:
            topic = self._topics.named(record.channel)
            key, digest = _key_and_digest(record.asset) if record.asset else (None, 0)
            self._put(topic, digest % self._topics.counts[topic], [(key, record.encoded)])
            status.records[record.channel] += 1
            if record.channel == "rejected":
                status.rejections[record.fields["code"]] += 1
                status.last_rejection = record.fields["reason"]
            elif record.channel == "alarms":
                status.alarms[record.fields["rule"], record.fields["state"]] += 1

    async def send_and_confirm(
        self, topic: str, partition: int, changes: Sequence[_KeyValue]
    ) -> int:
        """Send (key, value) pairs to a partition. Return the last offset once the broker has them.

        `changes` must not be empty, or the call may raise `KeyError` or return an earlier write's
        offset. A value of None is a tombstone.
        """
        self._status.changelog_bytes += self._put(topic, partition, changes)
        return await asyncio.shield(self._senders[topic, partition])

    async def wait_for_room(self) -> None:
        """Apply back-pressure: if over 16 MiB is queued, wait until the broker has all of it."""
        if self._queued_bytes > _MAX_QUEUED_BYTES:
            await self.flush()

    async def flush(self) -> None:
        """Wait until the broker has all that was queued before this call."""
        await asyncio.shield(asyncio.gather(*self._senders.values()))

    def _put(self, topic: str, partition: int, records: Sequence[_KeyValue]) -> int:
        if not records:
            return 0
        tp = topic, partition
        queue = self._queues.get(tp)
        if queue is None:
            queue = self._queues[tp] = deque()
            sender = self._send(topic, partition, self._senders.get(tp))
            self._senders[tp] = asyncio.create_task(sender)
        queue += records
        size_bytes = sum(len(key or b"") + len(value or b"") for key, value in records)
        self._queued_bytes += size_bytes
        return size_bytes

    async def _send(
        self, topic: str, partition: int, previous_sender: asyncio.Task[int] | None
    ) -> int:
        """Wait for the previous sender, then send the partition's queue. Return the last offset."""
        if previous_sender:
            await previous_sender
        queue = self._queues.pop((topic, partition))
        while queue:
            batch, size_bytes = self._producer.create_batch(), 0
            while queue and batch.append(key=queue[0][0], value=queue[0][1], timestamp=None):
                key, value = queue.popleft()
                size_bytes += len(key or b"") + len(value or b"")
            with self._status.waiting_to(f"store records in {topic}, partition {partition}"):
                stored = await (await self._producer.send_batch(batch, topic, partition=partition))
            self._queued_bytes -= size_bytes
        return int(stored.offset + batch.record_count() - 1)


@functools.lru_cache(maxsize=2**16)
def _key_and_digest(asset: str) -> tuple[bytes, int]:
    key = asset.encode()
    return key, murmur2(key) & 0x7FFFFFFF
