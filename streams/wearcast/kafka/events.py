"""Publishes a maintenance event, such as `replaced`, and reports what the workers did with it.

It finds the asset and the answers by reading the workers' own topics. So it needs no worker's
address, and works with any number of them.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors

from wearcast.engine.records import format_time
from wearcast.engine.stages.messages import Notice, Readings
from wearcast.errors import UsageError, WearcastError, did_you_mean, suggest
from wearcast.kafka.client.connection import BROKER_TIMEOUT_S, Connection
from wearcast.kafka.client.metadata import describe, retry_until_answered
from wearcast.kafka.client.topics import read_layout
from wearcast.kafka.worker.frames import Piece, read_frame
from wearcast.kafka.worker.framing import partition_of
from wearcast.kafka.worker.state import changelog
from wearcast.kafka.worker.state.asset_table import AssetTable, EntryKey

ANSWER_TIMEOUT_S = 30.0
# How long to wait for the last stage's alarms once the first stage has answered. This is enough
# for workers that have no backlog.
_ALARM_WAIT_S = 2.0


class EventOutcome(NamedTuple):
    """Reports which monitors applied or refused a maintenance event, and the alarms that followed.

    `time` is the event's time as it was sent, and `monitors` names those that it was meant for.
    `refused` maps a monitor to its reason. A monitor in neither `applied` nor `refused` did not
    answer in time. `alarms` has the asset's alarm records that were written during the wait.
    """

    time: str
    monitors: list[str]
    applied: set[str]
    refused: dict[str, str]
    alarms: list[dict[str, Any]]


class _KnownAsset(NamedTuple):
    """Holds the time of an asset's last known reading, and whether its times are dates."""

    is_stamped: bool
    last_reading_time: float | None


async def send_event(
    connection: Connection, asset: str, event: str, monitor: str | None, when: str | None
) -> EventOutcome:
    """Publish a maintenance event for an asset, wait for the workers, and return what they did.

    `event` is a name such as "replaced". With no `monitor`, it is for all that watch the asset.
    With no `when`, its time is the present, or the last reading's if that is later. The wait ends 2
    s after the first monitor answers, or after 30 s.

    Raise `UsageError`, and send nothing, if the workers do not know the asset or the monitor, or if
    `when` is None and the asset's times are not dates.
    """
    await connection.wait_until_reachable(BROKER_TIMEOUT_S)
    try:
        async with asyncio.timeout(BROKER_TIMEOUT_S):
            tps = await _find_answer_partitions(connection)
            layout = await read_layout(connection)
        known = await _find_asset(connection, asset, layout.partitions)
        if monitor is not None:
            if monitor not in known:
                raise UsageError(f"No monitor '{monitor}' has {asset}. {suggest(monitor, known)}")
            known = {monitor: known[monitor]}
        outcome = EventOutcome(
            when or _default_event_time(asset, known), sorted(known), set(), {}, []
        )
        content = {"asset": asset, "time": outcome.time, "event": event}
        async with _consumer(connection, tps) as answers:
            for tp, end in (await answers.end_offsets(tps)).items():
                answers.seek(tp, end)
            source = await _send(connection, content | ({"monitor": monitor} if monitor else {}))
            await _collect_answers(answers, content, source, outcome)
    except (errors.KafkaError, TimeoutError) as error:
        raise WearcastError(f"Kafka at {connection} failed: {error!r}.") from error
    return outcome


async def _find_answer_partitions(connection: Connection) -> list[TopicPartition]:
    """Return the partitions on which an answer to an event can come."""
    names = [connection.topic(name) for name in ("track-input", "rejected", "alarms")]
    async with connection.admin() as admin:
        topics = (await retry_until_answered(lambda: describe(admin, names))).topics
    if len(topics) < len(names):
        raise UsageError(f"No worker has run with --prefix {connection.prefix}. Check the prefix.")
    return [tp for topic in topics.values() for tp in topic.partitions]


async def _find_asset(
    connection: Connection, asset: str, partitions: int
) -> dict[str, _KnownAsset]:
    """Return what each monitor knows of the asset, or raise `UsageError` if none knows it.

    The asset's own partition is read first. The others are read only to suggest a similar name.
    """
    own, names = partition_of(asset, partitions), set[str]()
    for partition in sorted(range(partitions), key=lambda number: number != own):
        assets = await _read_assets(connection, partition)
        if found := {monitor: known for (monitor, name), known in assets.items() if name == asset}:
            return found
        names.update(name for _, name in assets)
    folded = {name.casefold(): name for name in sorted(names)}
    hint = did_you_mean(folded.get(asset.casefold(), asset), names)
    raise UsageError(f"The workers watch no asset '{asset}', so nothing was sent. {hint}".rstrip())


class _MemoryStore(dict[bytes, bytes]):
    """Stands in for a worker's on-disk store, so that states from a changelog can be looked up."""

    def keys_from(self, prefix: bytes) -> Iterator[bytes]:
        return (key for key in self if key.startswith(prefix))


async def _read_assets(connection: Connection, partition: int) -> dict[EntryKey, _KnownAsset]:
    """Return the assets in the condition stage's last checkpoint, and those that came since."""
    store, assets = _MemoryStore(), {}
    async for record in _read(connection, "condition-state", partition, 0):
        if not record.key.startswith(changelog.CHUNK):
            folded = changelog.fold([(record.key, record.value)], store.get)
            store.update((key, value) for key, value in folded.items() if value)
    table = AssetTable("condition", {}, store)
    for stored in store.keys_from(changelog.STATE):
        monitor, _, asset = stored[len(changelog.STATE) :].partition(b"\xff")
        key = monitor.decode(), asset.decode()
        if (header := table.peek_header(key)).last_reading_time is not None and header.has_state:
            assets[key] = _KnownAsset(header.stamped, header.last_reading_time)
    async for record in _read(connection, "condition-input", partition, table.progress):
        for piece in _pieces(record):
            if isinstance(block := piece.block, Readings) and len(block.rows):
                known = _KnownAsset(block.stamped, block.rows.item(-1, 0))
                assets.setdefault((piece.monitor, piece.asset), known)
    return assets


def _default_event_time(asset: str, known: Mapping[str, _KnownAsset]) -> str:
    """Return the present time, or the last reading's if a simulated feed has run ahead of it."""
    if not all(seen.is_stamped for seen in known.values()):
        raise UsageError(f"The times of {asset} are numbers, not dates. Give one with --time.")
    latest = max(seen.last_reading_time or 0 for seen in known.values())
    return str(format_time(max(round(time.time(), 3), latest), True, "s"))


async def _send(connection: Connection, content: dict[str, str]) -> dict[str, int]:
    """Publish the event. Return its partition and offset, which a rejection would name."""
    producer = AIOKafkaProducer(enable_idempotence=True, **connection.client_options())
    try:
        async with asyncio.timeout(BROKER_TIMEOUT_S):
            await producer.start()
            stored = await producer.send_and_wait(
                connection.topic("readings"), orjson.dumps(content), content["asset"].encode()
            )
    finally:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(producer.stop(), 1)
    return {"partition": stored.partition, "offset": stored.offset}


async def _collect_answers(
    answers: AIOKafkaConsumer, sent: dict[str, str], source: dict[str, int], outcome: EventOutcome
) -> None:
    """Fill in `outcome` from the workers' topics. Stop soon after the first answer, or time out."""
    deadline = time.monotonic() + ANSWER_TIMEOUT_S
    while time.monotonic() < deadline:
        for tp, records in (await answers.getmany(timeout_ms=200)).items():
            for record in records:
                if tp.topic.endswith("-input"):
                    outcome.applied.update(_monitors_that_applied(record, sent))
                else:
                    _note_record(record, sent, source, outcome)
        # An asset's monitors answer together, except one that is fitting or has been removed.
        if outcome.applied or outcome.refused:
            deadline = min(deadline, time.monotonic() + _ALARM_WAIT_S)


def _monitors_that_applied(record: Any, sent: dict[str, str]) -> list[str]:
    notices = (piece for piece in _pieces(record) if piece.asset == sent["asset"])
    return [
        piece.monitor
        for piece in notices
        if isinstance(piece.block, Notice) and piece.block.name == sent["event"]
    ]


def _note_record(
    record: Any, sent: dict[str, str], source: dict[str, int], outcome: EventOutcome
) -> None:
    """Add a record to `outcome` if it is an alarm of the asset or the rejection of the event."""
    with contextlib.suppress(ValueError, KeyError, TypeError):  # Not written by a worker.
        fields = orjson.loads(record.value)
        if "rule" in fields:
            if fields["asset"] == sent["asset"] and fields not in outcome.alarms:
                outcome.alarms.append(fields)
        elif fields["source"] == source:
            monitors = [fields["monitor"]] if fields["monitor"] else outcome.monitors
            outcome.refused.update(dict.fromkeys(monitors, fields["reason"]))


def _pieces(record: Any) -> list[Piece]:
    with contextlib.suppress(ValueError):
        return read_frame(record.value or b"")
    return []


async def _read(
    connection: Connection, name: str, partition: int, start: int
) -> AsyncIterator[Any]:
    """Yield a partition's records from offset `start` to its present end."""
    tp = TopicPartition(connection.topic(name), partition)
    async with _consumer(connection, [tp]) as consumer:
        consumer.seek(tp, start)
        end = (await consumer.end_offsets([tp]))[tp]
        while True:
            async with asyncio.timeout(BROKER_TIMEOUT_S):
                polled: dict[TopicPartition, list[Any]] = {}
                while not polled:
                    if await consumer.position(tp) >= end:
                        return
                    polled = await consumer.getmany(timeout_ms=200)
            for record in polled[tp]:
                yield record


@contextlib.asynccontextmanager
async def _consumer(
    connection: Connection, tps: Collection[TopicPartition]
) -> AsyncIterator[AIOKafkaConsumer]:
    options = connection.client_options() | {"fetch_max_wait_ms": 50}
    async with AIOKafkaConsumer(auto_offset_reset="earliest", **options) as consumer:
        consumer.assign(tps)
        yield consumer
