"""Reads the `alarms` topic, and sends the alarms that pass the filters to every destination.

Delivery is at least once, unless a later change of the same alarm gets through first.

Each destination has a consumer group of its own, so that a slow one holds up no other. All state is
in Kafka. The group's committed offset says how far it has read, and the commit's metadata lists the
earlier alarms that are still unsent. The topic is small, so each start reads all of it. That gives
the IDs of the alarms already handled, by which duplicates are dropped.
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
from wearcast.fleet_status.validation import parse_record
from wearcast.kafka.client.connection import BROKER_TIMEOUT_S, Connection
from wearcast.kafka.client.topics import partition_counts
from wearcast.kafka.notifying.destinations import Destination
from wearcast.kafka.notifying.outbox import AlarmOutbox, PendingAlarm

# The offsets of the pending alarms must fit Kafka's limit of 4,096 bytes of commit metadata.
_MAX_PENDING = 250
_MAX_REMEMBERED_IDS = 200_000
# Kafka forgets an offset that is not renewed for a week.
_RENEW_EVERY_S = 3600.0
_COMMIT_TIMEOUT_S = 10.0
_RETRY_PAUSE_S = 3.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NotifyOptions:
    """Holds the options of `wearcast notify`: which alarms to send, and where to start and stop."""

    # Globs of the assets' names, and the minimum severity.
    assets: tuple[str, ...] = ("*",)
    severity: str = "warning"
    # Whether to send past alarms too, if no position is stored yet.
    from_start: bool = False
    # Whether to stop after the alarms that the topic held at the start.
    stop_at_end: bool = False
    # A name for the stored position. Without one, it is named by a hash of the URL and filters.
    name: str | None = None


async def notify_all(
    connection: Connection, destinations: Sequence[Destination], options: NotifyOptions
) -> None:
    """Deliver the alarms that `options` selects from Kafka to every destination, until cancelled.

    With `options.stop_at_end`, return after the alarms that the topic held at the start. Raise
    `WearcastError` if some of those could not be sent.
    """
    await connection.wait_until_reachable(BROKER_TIMEOUT_S if options.stop_at_end else None)
    partitions, is_new = await _find_partitions(connection, options)
    notifiers = [
        _Notifier(connection, destination, options, is_new) for destination in destinations
    ]
    watching = asyncio.create_task(connection.watch())
    working = asyncio.gather(*(notifier.run(partitions) for notifier in notifiers))
    try:
        unsent = sum(await next(asyncio.as_completed([working, watching])))
    finally:
        watching.cancel()
        working.cancel()
        await asyncio.gather(working, watching, return_exceptions=True)
    if unsent:
        raise WearcastError(f"Alarms that could not be sent: {unsent:,}. The next run tries again.")


async def _find_partitions(
    connection: Connection, options: NotifyOptions
) -> tuple[list[TopicPartition], bool]:
    """Return the partitions of `alarms`, and whether the topic had to be waited for.

    If it did, every alarm in it is new and must be sent.
    """
    topic, is_new = connection.topic("alarms"), False
    while True:
        with contextlib.suppress(errors.KafkaError):
            async with connection.admin() as admin:
                if count := (await partition_counts(admin, [topic])).get(topic):
                    return [TopicPartition(topic, number) for number in range(count)], is_new
            problem = f"There is no topic {topic} yet. Check --prefix, or start a worker."
            if options.stop_at_end:
                raise UsageError(problem)
            if not is_new:
                _log.warning(f"{problem} Waiting.")
            is_new = True
        await asyncio.sleep(1)


class _Notifier:
    """Consumes the alarms for one destination, and stores its progress in a consumer group."""

    def __init__(
        self, connection: Connection, destination: Destination, options: NotifyOptions, is_new: bool
    ) -> None:
        self._connection, self._name, self._options = connection, destination.name, options
        self._from_start = options.from_start or is_new
        identity = orjson.dumps([destination.url, sorted(options.assets), options.severity])
        digest = hashlib.scrypt(identity, salt=b"wearcast", n=2**14, r=8, p=1, dklen=8).hex()
        flag_and_number = destination.name.split()[:2]
        suffix = (
            f"{options.name}{flag_and_number[0][1:]}-{flag_and_number[1]}"
            if options.name
            else digest
        )
        self._group = connection.topic(f"notify-{suffix}")
        self._outbox = AlarmOutbox(destination, self._commit)
        self._seen: dict[str, None] = {}
        self._open_and_critical: set[tuple[str, str, str]] = set()
        # By partition: the first offset not yet handled, and the earlier offsets that the last run
        # left unsent and this run has not read again yet.
        self._next_offsets: dict[TopicPartition, int] = {}
        self._unsent_offsets: dict[TopicPartition, set[int]] = {}
        self._committed_at = 0.0

    async def run(self, partitions: list[TopicPartition]) -> int:
        """Deliver alarms, reconnecting after Kafka errors. On stopping, return the unsent count."""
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
            except errors.GroupAuthorizationFailedError, errors.TopicAuthorizationFailedError:
                raise UsageError(
                    f"This user needs the right to read {partitions[0].topic} and the groups "
                    f"{self._connection.topic('notify-*')}."
                ) from None
            except errors.KafkaError as error:
                if self._options.stop_at_end:
                    raise WearcastError(f"Cannot read the alarms: {error!r}.") from error
                _log.warning(f"Cannot read the alarms: {error!r}. Retrying.")
                await asyncio.sleep(_RETRY_PAUSE_S)
            finally:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._consumer.stop(), 2)

    async def _follow(self, partitions: list[TopicPartition]) -> int:
        consumer, pending = self._consumer, self._outbox.pending
        ends = await consumer.end_offsets(partitions)
        if not self._next_offsets:
            await self._find_position(ends)
        await consumer.seek_to_beginning()
        last_read: dict[TopicPartition, int] = {}
        started = time.monotonic()
        while True:
            room = _MAX_PENDING - len(pending)
            if room > 0:
                batches = await consumer.getmany(timeout_ms=200, max_records=room)
            else:
                batches = await asyncio.sleep(0.2, {})
            for partition, records in batches.items():
                if records[0].offset <= last_read.get(partition, -1):
                    self._next_offsets[partition] = 0  # The topic has been recreated.
                last_read[partition] = records[-1].offset
                for record in records:
                    self._handle_record(partition, record)
            await self._outbox.deliver()
            if time.monotonic() - self._committed_at > _RENEW_EVERY_S:
                await self._commit()
            if self._options.stop_at_end:
                is_read = all([await consumer.position(tp) >= end for tp, end in ends.items()])
                is_stuck = time.monotonic() - max(started, self._committed_at) > BROKER_TIMEOUT_S
                if (is_read and all(entry.may_be_skipped for entry in pending)) or (
                    pending and is_stuck
                ):
                    await self._commit()
                    return len(pending)

    async def _find_position(self, ends: dict[TopicPartition, int]) -> None:
        """Load the committed offsets and the unsent alarms, or choose where a new group starts."""
        async with self._connection.admin() as admin:
            stored = await admin.list_consumer_group_offsets(self._group, None, list(ends))
        starts = await self._consumer.beginning_offsets(list(ends))
        known = {
            partition: position for partition, position in stored.items() if position.offset >= 0
        }
        for partition, end in ends.items():
            offset, metadata = known.get(partition, (0 if known or self._from_start else end, ""))
            unsent = {int(number) for number in metadata.split() if number.isdecimal()}
            self._next_offsets[partition] = offset if offset <= end else 0
            self._unsent_offsets[partition] = {
                number for number in unsent if starts[partition] <= number < end
            }
            if partition in known and min([offset, *unsent]) < starts[partition]:
                _log.error(f"Kafka has deleted alarms before they were sent to {self._name}.")
        await self._commit()
        if known:
            how = "from where it left off. For the past again, give a new --name and --from-start"
        elif self._from_start:
            how = "from the start"
        else:
            how = "from now on. --from-start would have sent the past too"
        _log.info(f"Sending alarms to {self._name} {how}.")

    def _handle_record(self, partition: TopicPartition, record: ConsumerRecord) -> None:
        """Queue an alarm if it is still to be sent, passes the filters and is not a duplicate."""
        is_due = (
            record.offset >= self._next_offsets[partition]
            or record.offset in self._unsent_offsets[partition]
        )
        self._next_offsets[partition] = max(self._next_offsets[partition], record.offset + 1)
        self._unsent_offsets[partition].discard(record.offset)
        alarm = parse_record("alarms", record.value or b"")
        if alarm is None or alarm["id"] in self._seen:
            return
        self._seen[alarm["id"]] = None
        if len(self._seen) > _MAX_REMEMBERED_IDS:
            del self._seen[next(iter(self._seen))]
        if self._is_wanted(alarm) and is_due:
            self._outbox.pending.append(PendingAlarm(partition.partition, record.offset, alarm))

    def _is_wanted(self, alarm: dict[str, Any]) -> bool:
        """Return whether an alarm passes the asset and severity filters.

        Once an alarm has been critical, all its changes count as critical, including its
        resolution.
        """
        subject = alarm["monitor"], alarm["asset"], alarm["rule"]
        is_critical = alarm["severity"] == "critical" or subject in self._open_and_critical
        if alarm["state"] == "resolved":
            self._open_and_critical.discard(subject)
        elif is_critical:
            self._open_and_critical.add(subject)
        is_chosen = any(
            fnmatch.fnmatchcase(alarm["asset"], pattern) for pattern in self._options.assets
        )
        return is_chosen and (is_critical or self._options.severity == "warning")

    async def _commit(self) -> None:
        """Commit the offsets, with those of the unsent alarms as metadata.

        A failed commit costs at worst a duplicate, so delivery goes on without it.
        """
        offsets = {}
        for partition, offset in self._next_offsets.items():
            waiting = (
                entry.offset
                for entry in self._outbox.pending
                if entry.partition == partition.partition
            )
            offsets[partition] = (
                offset,
                " ".join(map(str, sorted({*waiting, *self._unsent_offsets[partition]}))),
            )
        self._committed_at = time.monotonic()
        try:
            await asyncio.wait_for(self._consumer.commit(offsets), _COMMIT_TIMEOUT_S)
        except errors.GroupAuthorizationFailedError:
            raise
        except (errors.KafkaError, TimeoutError) as error:
            self._committed_at -= _RENEW_EVERY_S - _RETRY_PAUSE_S
            _log.warning(f"Could not store how far {self._name} has come: {error!r}.")
