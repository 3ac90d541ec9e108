"""Follows the alarms for one destination, at a pace of its own, so that none holds up another.

All its state is in Kafka: a group's offset says how far it has come, and the note beside that
lists the earlier alarms that are still owed. The topic is small, so each start reads it whole, and
so knows the id of every alarm that it has dealt with.
"""

import asyncio
import contextlib
import fnmatch
import hashlib
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition, errors

from wearcast.errors import UsageError, WearcastError
from wearcast.fleet_status.checking import checked
from wearcast.kafka.client.connection import PATIENCE_S, Connection
from wearcast.kafka.client.topics import partition_counts
from wearcast.kafka.notifying.destinations import Destination
from wearcast.kafka.notifying.outbox import Letter, Outbox

# Their offsets must fit the 4,096 bytes that Kafka allows for the note.
_MAX_OWED = 250
_MAX_REMEMBERED_IDS = 200_000
# Kafka forgets an offset that is not renewed for a week.
_RENEW_EVERY_S = 3600.0
_COMMIT_PATIENCE_S = 10.0
_RETRY_PAUSE_S = 3.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Orders:
    # Patterns of the assets' names, and the least severity.
    assets: tuple[str, ...] = ("*",)
    severity: str = "warning"
    # Where there is no position yet.
    from_start: bool = False
    # Whether to end with what the topic holds at the start.
    stops: bool = False
    # Names the position, in place of the URL and the filters.
    name: str | None = None


async def notify_all(
    connection: Connection, destinations: Sequence[Destination], orders: Orders
) -> None:
    await connection.wait_until_reachable(PATIENCE_S if orders.stops else None)
    partitions, is_new = await _find_partitions(connection, orders)
    notifiers = [_Notifier(connection, each, orders, is_new) for each in destinations]
    watching = asyncio.create_task(connection.watch())
    working = asyncio.gather(*(notifier.run(partitions) for notifier in notifiers))
    try:
        owed = sum(await next(asyncio.as_completed([working, watching])))
    finally:
        watching.cancel()
        working.cancel()
        await asyncio.gather(working, watching, return_exceptions=True)
    if owed:
        raise WearcastError(f"Alarms that could not be sent: {owed:,}. The next run tries again.")


async def _find_partitions(
    connection: Connection, orders: Orders
) -> tuple[list[TopicPartition], bool]:
    """And whether the topic had to be waited for, which makes all that it holds news."""
    topic, is_new = connection.topic("alarms"), False
    while True:
        with contextlib.suppress(errors.KafkaError):
            async with connection.admin() as admin:
                if count := (await partition_counts(admin, [topic])).get(topic):
                    return [TopicPartition(topic, number) for number in range(count)], is_new
            problem = f"There is no topic {topic} yet. Check --prefix, or start a worker."
            if orders.stops:
                raise UsageError(problem)
            if not is_new:
                _log.warning(f"{problem} Waiting.")
            is_new = True
        await asyncio.sleep(1)


class _Notifier:
    def __init__(
        self, connection: Connection, destination: Destination, orders: Orders, is_new: bool
    ) -> None:
        self._connection, self._name, self._orders = connection, destination.name, orders
        self._from_start = orders.from_start or is_new
        identity = orjson.dumps([destination.url, sorted(orders.assets), orders.severity])
        digest = hashlib.scrypt(identity, salt=b"wearcast", n=2**14, r=8, p=1, dklen=8).hex()
        place = destination.name.split()[:2]
        suffix = f"{orders.name}{place[0][1:]}-{place[1]}" if orders.name else digest
        self._group = connection.topic(f"notify-{suffix}")
        self._outbox = Outbox(destination, self._commit)
        self._seen: dict[str, None] = {}
        self._open_and_critical: set[tuple[str, str, str]] = set()
        # By partition: the first offset not yet dealt with, and earlier ones owed but not yet met.
        self._next: dict[TopicPartition, int] = {}
        self._owed: dict[TopicPartition, set[int]] = {}
        self._committed_at = 0.0

    async def run(self, partitions: list[TopicPartition]) -> int:
        """Return how many alarms are still owed, if it stops."""
        while True:
            self._consumer = AIOKafkaConsumer(
                group_id=self._group,
                enable_auto_commit=False,
                auto_offset_reset="earliest",
                **self._connection.client_options(),
            )
            try:
                await self._consumer.start()
                self._consumer.assign(partitions)
                return await self._follow(partitions)
            except (errors.GroupAuthorizationFailedError, errors.TopicAuthorizationFailedError):
                raise UsageError(
                    f"This user needs the right to read {partitions[0].topic} and the groups "
                    f"{self._connection.topic('notify-*')}."
                ) from None
            except errors.KafkaError as error:
                if self._orders.stops:
                    raise WearcastError(f"Cannot read the alarms: {error!r}.") from error
                _log.warning(f"Cannot read the alarms: {error!r}. Retrying.")
                await asyncio.sleep(_RETRY_PAUSE_S)
            finally:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._consumer.stop(), 2)

    async def _follow(self, partitions: list[TopicPartition]) -> int:
        consumer, letters = self._consumer, self._outbox.letters
        ends = await consumer.end_offsets(partitions)
        if not self._next:
            await self._find_position(ends)
        await consumer.seek_to_beginning()
        last_read: dict[TopicPartition, int] = {}
        started = time.monotonic()
        while True:
            room = _MAX_OWED - len(letters)
            if room > 0:
                batches = await consumer.getmany(timeout_ms=200, max_records=room)
            else:
                batches = await asyncio.sleep(0.2, {})
            for partition, records in batches.items():
                if records[0].offset <= last_read.get(partition, -1):
                    self._next[partition] = 0  # The topic has been made anew.
                last_read[partition] = records[-1].offset
                for record in records:
                    self._take(partition, record)
            await self._outbox.deliver()
            if time.monotonic() - self._committed_at > _RENEW_EVERY_S:
                await self._commit()
            if self._orders.stops:
                is_read = all([await consumer.position(x) >= end for x, end in ends.items()])
                is_stuck = time.monotonic() - max(started, self._committed_at) > PATIENCE_S
                if (is_read and all(each.may_be_passed for each in letters)) or (
                    letters and is_stuck
                ):
                    await self._commit()
                    return len(letters)

    async def _find_position(self, ends: dict[TopicPartition, int]) -> None:
        async with self._connection.admin() as admin:
            stored = await admin.list_consumer_group_offsets(self._group, None, list(ends))
        starts = await self._consumer.beginning_offsets(list(ends))
        known = {partition: place for partition, place in stored.items() if place.offset >= 0}
        for partition, end in ends.items():
            offset, note = known.get(partition, (0 if known or self._from_start else end, ""))
            owed = {int(each) for each in note.split() if each.isdecimal()}
            self._next[partition] = offset if offset <= end else 0
            self._owed[partition] = {each for each in owed if starts[partition] <= each < end}
            if partition in known and min([offset, *owed]) < starts[partition]:
                _log.error(f"Kafka has deleted alarms before they were sent to {self._name}.")
        await self._commit()
        if known:
            how = "from where it left off. For the past again, give a new --name and --from-start"
        elif self._from_start:
            how = "from the start"
        else:
            how = "from now on. --from-start would have sent the past too"
        _log.info(f"Sending alarms to {self._name} {how}.")

    def _take(self, partition: TopicPartition, record: ConsumerRecord) -> None:
        is_due = record.offset >= self._next[partition] or record.offset in self._owed[partition]
        self._next[partition] = max(self._next[partition], record.offset + 1)
        self._owed[partition].discard(record.offset)
        alarm = checked("alarms", record.value or b"")
        if alarm is None or alarm["id"] in self._seen:
            return
        self._seen[alarm["id"]] = None
        if len(self._seen) > _MAX_REMEMBERED_IDS:
            del self._seen[next(iter(self._seen))]
        if self._is_wanted(alarm) and is_due:
            self._outbox.letters.append(Letter(partition.partition, record.offset, alarm))

    def _is_wanted(self, alarm: dict[str, Any]) -> bool:
        """Whoever heard of an alarm hears of its end, though that may be of a lower severity."""
        subject = alarm["monitor"], alarm["asset"], alarm["rule"]
        is_grave = alarm["severity"] == "critical" or subject in self._open_and_critical
        if alarm["state"] == "resolved":
            self._open_and_critical.discard(subject)
        elif is_grave:
            self._open_and_critical.add(subject)
        is_chosen = any(fnmatch.fnmatchcase(alarm["asset"], x) for x in self._orders.assets)
        return is_chosen and (is_grave or self._orders.severity == "warning")

    async def _commit(self) -> None:
        """A commit that fails costs at worst a repeat, so delivery goes on without it."""
        offsets = {}
        for partition, offset in self._next.items():
            waiting = (x.offset for x in self._outbox.letters if x.partition == partition.partition)
            offsets[partition] = (
                offset,
                " ".join(map(str, sorted({*waiting, *self._owed[partition]}))),
            )
        self._committed_at = time.monotonic()
        try:
            await asyncio.wait_for(self._consumer.commit(offsets), _COMMIT_PATIENCE_S)
        except errors.GroupAuthorizationFailedError:
            raise
        except (errors.KafkaError, TimeoutError) as error:
            self._committed_at -= _RENEW_EVERY_S - _RETRY_PAUSE_S
            _log.warning(f"Could not store how far {self._name} has come: {error!r}.")
