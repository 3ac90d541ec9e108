"""Reads the forecasts, alarms or rejections that workers write, for `wearcast tail`."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import AsyncIterator, Iterable
from typing import cast

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from wearcast.engine.records import Channel, Record
from wearcast.errors import UsageError, WearcastError
from wearcast.kafka.client.connection import BROKER_TIMEOUT_S, Connection
from wearcast.kafka.client.topics import (
    partition_counts,
)

_MAX_REMEMBERED_IDS = 200_000

_log = logging.getLogger(__name__)


async def follow(
    connection: Connection, channel: Channel, *, from_start: bool, stop: bool
) -> AsyncIterator[list[Record]]:
    """Yield batches of forecasts, alarms or rejections from their topic as they arrive.

    `channel` says which. A record is dropped if its ID is among the last 200,000, so a batch may be
    empty. `from_start` includes the records already there. With `stop`, reading ends once it
    reaches the end that the topic had at the start. No consumer group is joined.
    """
    topic = connection.topic(channel)
    await connection.wait_until_reachable(BROKER_TIMEOUT_S if stop else None)
    try:
        partitions, was_absent = await _find_partitions(connection, topic, wait=not stop)
        async with AIOKafkaConsumer(
            auto_offset_reset="earliest", **connection.client_options()
        ) as consumer:
            consumer.assign(partitions)
            ends = await consumer.end_offsets(partitions)
            if not (from_start or was_absent):
                for partition, end in ends.items():
                    consumer.seek(partition, end)
                _log.info(f"Following {topic}. --from-start also shows what it holds already.")
            seen: OrderedDict[str, None] = OrderedDict()
            watching = asyncio.create_task(connection.watch())
            try:
                while not (stop and await _has_reached(consumer, ends)):
                    if watching.done():
                        watching.result()
                    for messages in (await consumer.getmany(timeout_ms=500)).values():
                        yield _new_records(channel, (message.value for message in messages), seen)
            finally:
                watching.cancel()
    except errors.KafkaError as error:
        raise WearcastError(f"Cannot read {topic} at {connection}: {error}.") from error


async def _has_reached(consumer: AIOKafkaConsumer, ends: dict[TopicPartition, int]) -> bool:
    return all([await consumer.position(partition) >= end for partition, end in ends.items()])


async def _find_partitions(
    connection: Connection, topic: str, *, wait: bool
) -> tuple[list[TopicPartition], bool]:
    """Return the topic's partitions, and whether it had to be waited for."""
    was_absent = False
    async with connection.admin() as admin:
        while not (count := (await partition_counts(admin, [topic])).get(topic)):
            problem = f"There is no topic {topic} yet. Check --prefix, or start a worker."
            if not wait:
                raise UsageError(problem)
            if not was_absent:
                _log.warning(f"{problem} Waiting.")
            was_absent = True
            await asyncio.sleep(1)
    return [TopicPartition(topic, number) for number in range(count)], was_absent


def _new_records(
    channel: Channel, values: Iterable[bytes | None], seen: OrderedDict[str, None]
) -> list[Record]:
    records = []
    for value in values:
        try:
            fields = orjson.loads(value or b"")
            identity, asset = str(fields["id"]), fields["asset"]
        except orjson.JSONDecodeError, KeyError, TypeError:
            _log.warning(f"Skipped a record that no worker wrote: {value!r:.80}")
            continue
        if identity not in seen:
            seen[identity] = None
            records.append(Record(channel, asset and str(asset), fields, cast(bytes, value)))
        if len(seen) > _MAX_REMEMBERED_IDS:
            seen.popitem(last=False)
    return records
