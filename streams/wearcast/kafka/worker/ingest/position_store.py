"""Saves how far each input partition has been read, in a Kafka topic where that never expires.

Kafka forgets an idle consumer group's offsets after a week, and they do not show whether a topic
was since deleted and recreated. So each offset is also saved with its topic's ID, in Wearcast's
compacted topic `layout`, after that topic's first record. These copies are written seldom, so the
group's offsets are preferred as long as the topic is the same one.
"""

from collections.abc import Mapping

import msgspec
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.structs import OffsetAndMetadata

from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.outbox import Outbox

# This offset stands for the partition's earliest one.
BEGINNING = -1

_POSITION, _MEMORY = "position", "memory"


class InputPosition(msgspec.Struct, frozen=True):
    """Says how far an input partition has been read: all before `offset` is packed into frames.

    `identity` is the topic's ID, or empty if the broker gives none. Offsets start over in a topic
    that is recreated. It gets a higher `epoch`, which keeps the stages from taking its messages for
    redelivery. The field names are stored in Kafka.
    """

    identity: str
    epoch: int
    offset: int


def resume(
    identity: str, stored: InputPosition | None, committed: OffsetAndMetadata
) -> InputPosition | None:
    """Return where to resume reading an input partition, or None if it was never read.

    `identity` is the ID that the topic has now. `stored` is the position that Wearcast saved
    itself. `committed` is the consumer group's offset, whose metadata is the epoch: a number that
    rises when the topic is recreated. If the ID shows that this has happened, the result has the
    next epoch and the offset `BEGINNING`.
    """
    has_commit = committed.offset >= 0
    # A commit has no epoch after an operator has reset the group's offsets.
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
    """Saves and loads, in a compacted Kafka topic, how far each input partition has been read.

    It also keeps `memory`: what decoders must not forget in a restart, such as Sparkplug's aliases.
    """

    def __init__(self, topics: Topics, outbox: Outbox) -> None:
        self.positions: dict[TopicPartition, InputPosition] = {}
        self.memory: dict[str, bytes] = {}
        self._connection, self._outbox = topics.connection, outbox
        self._tp = TopicPartition(topics.named("layout"), 0)
        self._next_offset = 0

    async def catch_up(self) -> None:
        """Load from Kafka the input offsets and decoder state saved since the last call."""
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
        """Save the input partitions' changed read offsets, and wait until the broker has them."""
        await self._write(
            {
                f"{_POSITION}/{tp.topic}/{tp.partition}": msgspec.json.encode(position)
                for tp, position in positions.items()
                if position != self.positions.get(tp)
            }
        )

    async def store_decoder_memory(self, memory: Mapping[str, bytes]) -> None:
        """Save what decoders need after a restart, such as Sparkplug aliases, and wait for Kafka.

        Only the entries that have changed are written.
        """
        if memory != self.memory:
            changed = memory.items() - self.memory.items()
            await self._write({f"{_MEMORY}/{key}": value for key, value in changed})

    async def _write(self, entries: Mapping[str, bytes]) -> None:
        if entries:
            changes = [(key.encode(), value) for key, value in entries.items()]
            await self._outbox.send_and_confirm(self._tp.topic, 0, changes)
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
