"""What ingest must remember for good, kept in the compacted `layout` topic after its first record.

Kafka forgets an idle group's offsets after a week, and they say nothing of which topic of a name
they belong to. The positions here last, and do. They are written seldom, so the group's offsets
come first wherever they fit.
"""

from collections.abc import Mapping

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.structs import OffsetAndMetadata

from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.outbox import Outbox

# As an offset: wherever the partition begins.
BEGINNING = -1

_POSITION, _MEMORY = "position", "memory"


class InputPosition(msgspec.Struct, frozen=True):
    """All messages before `offset` have become frames, in the topic of this `identity`.

    Offsets start over in a topic that is made again. Its higher `epoch` keeps the stages from
    taking its messages for redelivery.
    """

    identity: str
    epoch: int
    offset: int


def resume(
    identity: str, stored: InputPosition | None, committed: OffsetAndMetadata
) -> InputPosition | None:
    """Where to go on in a partition, or None if it was never read. A commit carries its epoch."""
    has_commit = committed.offset >= 0
    # An operator's reset of the group leaves none.
    epoch = int(committed.metadata) if (committed.metadata or "").isdecimal() else None
    if has_commit and (stored is None or (epoch or 0) > stored.epoch):
        return InputPosition(identity, epoch or 0, committed.offset)
    if stored is None:
        return None
    if identity and stored.identity and identity != stored.identity:
        return InputPosition(identity, stored.epoch + 1, BEGINNING)
    fits = has_commit and epoch in (None, stored.epoch)
    return InputPosition(identity, stored.epoch, committed.offset if fits else stored.offset)


class PositionStore:
    """`memory` is the decoders' own, such as Sparkplug's aliases."""

    def __init__(self, topics: Topics, outbox: Outbox) -> None:
        self.positions: dict[TopicPartition, InputPosition] = {}
        self.memory: dict[str, bytes] = {}
        self._connection, self._outbox = topics.connection, outbox
        self._tp = TopicPartition(topics.named("layout"), 0)
        self._next_offset = 0

    async def catch_up(self) -> None:
        options = self._connection.client_options() | {"fetch_max_wait_ms": 50}
        async with AIOKafkaConsumer(auto_offset_reset="earliest", **options) as consumer:
            consumer.assign([self._tp])
            consumer.seek(self._tp, self._next_offset)
            end = (await consumer.end_offsets([self._tp]))[self._tp]
            while await consumer.position(self._tp) < end:
                for record in (await consumer.getmany(timeout_ms=200)).get(self._tp, ()):
                    self._apply((record.key or b"").decode(errors="replace"), record.value)
                    self._next_offset = record.offset + 1

    async def store_positions(self, positions: Mapping[TopicPartition, InputPosition]) -> None:
        await self._write(
            {
                f"{_POSITION}/{tp.topic}/{tp.partition}": msgspec.json.encode(position)
                for tp, position in positions.items()
                if position != self.positions.get(tp)
            }
        )

    async def store_decoder_memory(self, memory: Mapping[str, bytes]) -> None:
        if memory != self.memory:
            changed = memory.items() - self.memory.items()
            await self._write({f"{_MEMORY}/{key}": value for key, value in changed})

    async def _write(self, entries: Mapping[str, bytes]) -> None:
        if entries:
            changes = [(key.encode(), value) for key, value in entries.items()]
            await self._outbox.write_changes(self._tp.topic, 0, changes)
            for key, value in entries.items():
                self._apply(key, value)

    def _apply(self, key: str, value: bytes | None) -> None:
        kind, _, name = key.partition("/")
        if value and kind == _MEMORY:
            self.memory[name] = value
        elif value and kind == _POSITION:
            topic, _, partition = name.partition("/")
            position = msgspec.json.decode(value, type=InputPosition)
            self.positions[TopicPartition(topic, int(partition))] = position
