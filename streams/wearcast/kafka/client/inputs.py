"""Finds and samples input topics: those that other systems write and Wearcast only reads."""

import asyncio
import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, cast

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient

from wearcast.errors import UsageError, WearcastError, did_you_mean
from wearcast.kafka.client.connection import BROKER_TIMEOUT_S, Connection
from wearcast.kafka.client.metadata import TopicMetadata, describe, retry_until_answered
from wearcast.kafka.client.topics import own_topics

# Where to begin reading a topic for which no position is stored.
StartPosition = Literal["earliest", "latest"] | datetime

_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_GLOB = re.compile(r"[A-Za-z0-9._*?\[\]!-]{1,249}")
_MAX_SAMPLE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class InputTopics:
    """Selects input topics by a list of names and globs.

    A glob never matches Wearcast's own topics under this prefix, or a name that starts with "_".
    """

    connection: Connection
    wanted: Sequence[str]

    def __post_init__(self) -> None:
        for pattern in self.wanted:
            if not _GLOB.fullmatch(pattern):
                raise UsageError(
                    f"'{pattern:.80}' cannot name a topic. "
                    "Give a name, or a glob such as 'scada.*'."
                )
            if pattern in own_topics(self.connection) and pattern != self.connection.topic(
                "readings"
            ):
                raise UsageError(f"Workers write topic {pattern}, so it cannot be their input.")

    @property
    def has_globs(self) -> bool:
        """Tells whether any of the wanted topics is given as a glob rather than a plain name."""
        return not all(map(_NAME.fullmatch, self.wanted))

    async def find(self, admin: AIOKafkaAdminClient) -> tuple[dict[str, TopicMetadata], list[str]]:
        """Return the matching topics' metadata by name, and the names or globs that match none."""
        names = None if self.has_globs else self.wanted
        existing = (await retry_until_answered(lambda: describe(admin, names))).topics
        own = own_topics(self.connection)
        others = [name for name in existing if name not in own and not name.startswith("_")]
        matches = {
            pattern: [pattern] if pattern in existing else fnmatch.filter(others, pattern)
            for pattern in self.wanted
        }
        found = {name: existing[name] for names in matches.values() for name in names}
        return found, [pattern for pattern, names in matches.items() if not names]


def parse_start(text: str) -> StartPosition:
    """Parse where to start reading: "earliest", "latest" or an ISO time, by default in UTC."""
    if text in ("earliest", "latest"):
        return cast(StartPosition, text)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"The start is earliest, latest or a time such as 2026-01-05T10:00Z, not '{text:.80}'."
        ) from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def sample_topics(
    connection: Connection, wanted: Sequence[str], max_messages: int = 5000
) -> dict[tuple[str, int], list[ConsumerRecord]]:
    """Read a sample of the topics that match `wanted`, a list of names and globs.

    It holds about `max_messages` of the newest messages in all, and a tenth as many of the oldest.
    Return the Kafka records in offset order, by (topic, partition). No consumer group is joined.
    Raise `UsageError` if a name or glob matches no topic, or if all the topics are empty.
    """
    try:
        return asyncio.run(_sample(InputTopics(connection, wanted), max_messages))
    except errors.TopicAuthorizationFailedError as error:
        raise UsageError(f"This user needs Read on topic {error.args[0]}.") from error
    except (errors.KafkaError, TimeoutError) as error:
        raise WearcastError(f"Cannot read from Kafka at {connection}: {error!r}.") from error


async def _sample(
    topics: InputTopics, max_messages: int
) -> dict[tuple[str, int], list[ConsumerRecord]]:
    connection = topics.connection
    await connection.wait_until_reachable(BROKER_TIMEOUT_S)
    async with asyncio.timeout(BROKER_TIMEOUT_S):
        async with connection.admin() as admin:
            found, missing = await topics.find(admin)
            if missing:
                hint = did_you_mean(missing[0], (await describe(admin, None)).topics)
                raise UsageError(f"This user sees no topic {missing[0]}. {hint}".rstrip())
        tps = [tp for topic in found.values() for tp in topic.partitions]
        sample = await read_sample(connection, tps, max_messages)
        # Sparkplug names its metrics only in a birth message, which may be long past.
        oldest = await read_sample(connection, tps, max_messages // 10, oldest=True)
    for tp, records in oldest.items():
        newest = sample.setdefault(tp, [])
        newest[:0] = [
            record for record in records if not newest or record.offset < newest[0].offset
        ]
    if not sample:
        raise UsageError(f"There is no message in {', '.join(found)} yet, so nothing to go by.")
    return {(tp.topic, tp.partition): records for tp, records in sorted(sample.items())}


async def read_sample(
    connection: Connection, tps: list[TopicPartition], count: int, *, oldest: bool = False
) -> dict[TopicPartition, list[ConsumerRecord]]:
    """Read up to about `count` of the newest messages, or of the oldest, from these partitions.

    `count` is divided equally among the partitions that have messages, so a short one makes the
    sample smaller. Reading stops early at 64 MiB.
    """
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    sample: dict[TopicPartition, list[ConsumerRecord]] = {}
    async with AIOKafkaConsumer(**options, **connection.client_options()) as consumer:
        consumer.assign(tps)
        firsts, ends = await consumer.beginning_offsets(tps), await consumer.end_offsets(tps)
        unread = [tp for tp in tps if ends[tp] > firsts[tp]]
        share = -(-count // max(len(unread), 1))
        for tp in unread:
            if oldest:
                ends[tp] = min(ends[tp], firsts[tp] + share)
            consumer.seek(tp, max(firsts[tp], ends[tp] - share))
        remaining_bytes = _MAX_SAMPLE_BYTES
        while unread and remaining_bytes > 0:
            for tp, records in (await consumer.getmany(*unread, timeout_ms=200)).items():
                sample.setdefault(tp, []).extend(
                    record for record in records if record.offset < ends[tp]
                )
                remaining_bytes -= sum(len(record.value or b"") for record in records)
            unread = [tp for tp in unread if await consumer.position(tp) < ends[tp]]
    return sample
