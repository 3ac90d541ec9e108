"""Feeds the live page from the topics of all workers. It joins no group, and writes nothing.

The forecasts and alarms give most of the picture. They do not show that an asset was retired, and
Kafka deletes them in time. So the forecast stage's changelog is read too, if this user is allowed
to. The condition stage's changelog is not read, but its growth shows that workers are taking in
readings.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable
from typing import Any, NoReturn

import msgspec
from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient

from wearcast.engine.stored_state import peek_fields
from wearcast.errors import StateError
from wearcast.kafka.client.connection import Connection
from wearcast.kafka.client.metadata import TopicMetadata, describe, retry_until_answered
from wearcast.kafka.worker.state import changelog
from wearcast.kafka.worker.state.asset_table import decode_body, decode_entry
from wearcast.views.live_fleet import AssetCheckpoint, LiveFleet

_STATE_TOPIC = "forecast-state"
# Polls are small, so that an HTTP request waits only some tens of milliseconds behind one.
_MAX_POLL_RECORDS = 500
_SAVE_EVERY_S = 5.0
_TOPIC_CHECK_INTERVAL_S = 3.0

_log = logging.getLogger(__name__)


class _ForecastStateFields(msgspec.Struct):
    """Decodes only those fields of the forecast stage's stored state that the live page shows."""

    latest: bytes | None = None
    open_alarms: dict[str, bytes] = {}
    # The asset's monitor was removed, or no longer matches it.
    is_unwatched: bool = False


async def feed_fleet(connection: Connection, fleet: LiveFleet) -> NoReturn:
    """Keep the live page's `fleet` up to date from the workers' topics, until cancelled.

    Kafka errors are shown in `fleet.feed_error` and retried. A refused login or certificate raises
    `UsageError`.
    """
    out_of_reach = f"Kafka at {connection} is out of reach. What is shown may be out of date."
    names = {connection.topic(name): name for name in ("forecasts", "alarms", _STATE_TOPIC)}

    def report(is_reached: bool) -> None:
        fleet.feed_error = "" if is_reached else out_of_reach

    while True:
        report(False)
        await connection.wait_until_reachable()
        report(True)
        try:
            await _race(_TopicReader(connection, fleet, names).read(), connection.watch(report))
        except (errors.KafkaError, OSError) as error:
            is_refused = isinstance(error, errors.TopicAuthorizationFailedError)
            if is_refused and (topic := connection.topic(_STATE_TOPIC)) in names:
                del names[topic]
                _log.warning(f"Going on without {topic}, so retired assets will show as quiet.")
                continue
            fleet.feed_error = f"Cannot read the records from Kafka: {error!r}. Retrying."
            _log.warning(fleet.feed_error)
            await asyncio.sleep(_TOPIC_CHECK_INTERVAL_S)


async def _race(*coroutines: Any) -> None:
    """Run the coroutines until one ends, cancel the others, and raise its error if it has one."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        await next(asyncio.as_completed(tasks))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


class _TopicReader:
    """Reads the workers' forecasts, alarms and forecast states from Kafka, for the live page.

    `names` maps each topic to its name without the prefix.
    """

    def __init__(self, connection: Connection, fleet: LiveFleet, names: dict[str, str]) -> None:
        self._connection, self._fleet, self._names = connection, fleet, names
        self._partition_names: dict[TopicPartition, str] = {}

    async def read(self) -> None:
        """Read until one of the topics is made, deleted or given more partitions."""
        async with self._connection.admin() as admin:

            async def find() -> dict[TopicPartition, str]:
                cluster = await retry_until_answered(lambda: describe(admin, list(self._names)))
                return _name_partitions(cluster.topics.values())

            async def wait_for_change() -> None:
                while await find() == self._partition_names:
                    await asyncio.sleep(_TOPIC_CHECK_INTERVAL_S)

            self._partition_names = await find()
            if self._partition_names:
                return await _race(self._consume(), wait_for_change(), self._watch_activity(admin))
            topic = self._connection.topic("forecasts")
            self._fleet.feed_error = (
                f"There is no topic {topic}. Check --prefix, or start a worker."
            )
            _log.warning(self._fleet.feed_error)
            return await wait_for_change()

    async def _watch_activity(self, admin: AIOKafkaAdminClient) -> None:
        """Tell the fleet whenever the condition stage's changelog grows, as a sign of input."""
        topic, last_ends = self._connection.topic("condition-state"), None
        async with AIOKafkaConsumer(**self._connection.client_options()) as consumer:
            while True:
                if facts := (
                    await retry_until_answered(lambda: describe(admin, [topic]))
                ).topics.get(topic):
                    ends = await consumer.end_offsets(facts.partitions)
                    if last_ends not in (None, ends):
                        self._fleet.ingest_arrivals.record_arrival(time.time(), None)
                    last_ends = ends
                await asyncio.sleep(_TOPIC_CHECK_INTERVAL_S)

    async def _consume(self) -> None:
        fleet, options = self._fleet, self._connection.client_options()
        consumer = AIOKafkaConsumer(auto_offset_reset="earliest", **options)
        try:
            await consumer.start()
            consumer.assign(list(self._partition_names))
            ends = await consumer.end_offsets(list(self._partition_names))
            named_ends = {self._partition_names[partition]: end for partition, end in ends.items()}
            if any(offset > named_ends.get(name, 0) for name, offset in fleet.offsets.items()):
                _log.warning("These are not the topics that the store was made from. Rebuilding.")
                fleet.reset()
            for partition, name in self._partition_names.items():
                if name in fleet.offsets:
                    consumer.seek(partition, fleet.offsets[name])
            saved_at = time.monotonic()
            while True:
                batches = await consumer.getmany(timeout_ms=300, max_records=_MAX_POLL_RECORDS)
                for partition, records in batches.items():
                    for record in records:
                        self._apply_record(record)
                    fleet.offsets[self._partition_names[partition]] = records[-1].offset + 1
                if fleet.needs_save or time.monotonic() - saved_at > _SAVE_EVERY_S:
                    fleet.save()
                    saved_at = time.monotonic()
                if not fleet.is_caught_up and all(
                    [await consumer.position(tp) >= end for tp, end in ends.items()]
                ):
                    fleet.is_caught_up = True
                    _log.info("Every record has been read.")
                await asyncio.sleep(0)
        finally:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(consumer.stop(), 2)

    def _apply_record(self, record: ConsumerRecord) -> None:
        fleet = self._fleet
        # A worker's clock may be ahead, which must not delay noticing that an asset is silent.
        arrived_at = min(record.timestamp / 1000, time.time())
        role = self._names[record.topic]
        if role == "forecasts" and record.value:
            fleet.apply_record("forecasts", record.value, arrived_at, record.partition)
        elif role == "alarms" and record.value:
            fleet.apply_record("alarms", record.value, arrived_at)
        elif record.value and (statement := read_forecast_state(record.key or b"", record.value)):
            fleet.apply_checkpoint(statement, arrived_at)


def read_forecast_state(key: bytes, value: bytes) -> AssetCheckpoint | None:
    """Decode an asset's last forecast and open alarms from the forecast stage's changelog.

    `key` and `value` are those of one Kafka record. Return None if it does not hold an asset's
    whole state, or cannot be read.
    """
    if not key.startswith(changelog.STATE):
        return None
    try:
        monitor, asset = (name.decode() for name in key[1:-8].split(b"\xff"))
        version, stored = decode_entry((monitor, asset), value)
        if stored.body is None:
            return None
        encoded, _ = decode_body(stored.body)
        state = peek_fields(encoded, _ForecastStateFields) if encoded else _ForecastStateFields()
    except ValueError, StateError, msgspec.DecodeError:
        return None
    is_retired = encoded is None or state.is_unwatched
    return AssetCheckpoint((monitor, asset), version, state.latest, state.open_alarms, is_retired)


def _name_partitions(topics: Iterable[TopicMetadata]) -> dict[TopicPartition, str]:
    """Return the name under which each partition's offset is saved.

    A name includes the topic's id, so that a topic that is made again never inherits an old offset.
    """
    return {
        tp: f"{tp.topic} {topic.identity} {tp.partition}"
        for topic in topics
        for tp in topic.partitions
    }
