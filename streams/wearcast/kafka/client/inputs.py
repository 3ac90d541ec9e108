"""Other people's topics, which are only ever read: which ones, from where, and a sample of them."""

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
from wearcast.kafka.client.connection import PATIENCE_S, Connection
from wearcast.kafka.client.metadata import TopicFacts, describe, until_answered
from wearcast.kafka.client.topics import own_topics

Start = Literal["earliest", "latest"] | datetime

_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_GLOB = re.compile(r"[A-Za-z0-9._*?\[\]!-]{1,249}")
_MAX_SAMPLE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class InputTopics:
    """`wanted` holds names and globs. A glob never matches Kafka's topics or the prefix's own."""

    connection: Connection
    wanted: Sequence[str]

    def __post_init__(self) -> None:
        for each in self.wanted:
            if not _GLOB.fullmatch(each):
                raise UsageError(
                    f"'{each:.80}' cannot name a topic. Give a name, or a glob such as 'scada.*'."
                )
            if each in own_topics(self.connection) and each != self.connection.topic("readings"):
                raise UsageError(f"Workers write topic {each}, so it cannot be their input.")

    @property
    def has_globs(self) -> bool:
        return not all(map(_NAME.fullmatch, self.wanted))

    async def find(self, admin: AIOKafkaAdminClient) -> tuple[dict[str, TopicFacts], list[str]]:
        """The topics, and whatever is wanted and matches none."""
        names = None if self.has_globs else self.wanted
        existing = (await until_answered(lambda: describe(admin, names))).topics
        own = own_topics(self.connection)
        others = [name for name in existing if name not in own and not name.startswith("_")]
        matches = {
            each: [each] if each in existing else fnmatch.filter(others, each)
            for each in self.wanted
        }
        found = {name: existing[name] for names in matches.values() for name in names}
        return found, [each for each, names in matches.items() if not names]


def parse_start(text: str) -> Start:
    if text in ("earliest", "latest"):
        return cast(Start, text)
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"The start is earliest, latest or a time such as 2026-01-05T10:00Z, not '{text:.80}'."
        ) from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def sample_topics(
    connection: Connection, wanted: Sequence[str], most_messages: int = 5000
) -> dict[tuple[str, int], list[ConsumerRecord]]:
    """The newest messages and a few of the oldest, by topic and partition. Joins no group."""
    try:
        return asyncio.run(_sample(InputTopics(connection, wanted), most_messages))
    except errors.TopicAuthorizationFailedError as error:
        raise UsageError(f"This user needs Read on topic {error.args[0]}.") from error
    except (errors.KafkaError, TimeoutError) as error:
        raise WearcastError(f"Cannot read from Kafka at {connection}: {error!r}.") from error


async def _sample(
    topics: InputTopics, most_messages: int
) -> dict[tuple[str, int], list[ConsumerRecord]]:
    connection = topics.connection
    await connection.wait_until_reachable(PATIENCE_S)
    async with asyncio.timeout(PATIENCE_S):
        async with connection.admin() as admin:
            found, missing = await topics.find(admin)
            if missing:
                hint = did_you_mean(missing[0], (await describe(admin, None)).topics)
                raise UsageError(f"This user sees no topic {missing[0]}. {hint}".rstrip())
        places = [place for facts in found.values() for place in facts.places]
        sample = await read_ends(connection, places, most_messages)
        # Sparkplug names its metrics only in a birth message, which may be long past.
        oldest = await read_ends(connection, places, most_messages // 10, oldest=True)
    for place, records in oldest.items():
        newest = sample.setdefault(place, [])
        newest[:0] = [each for each in records if not newest or each.offset < newest[0].offset]
    if not sample:
        raise UsageError(f"There is no message in {', '.join(found)} yet, so nothing to go by.")
    return {(place.topic, place.partition): records for place, records in sorted(sample.items())}


async def read_ends(
    connection: Connection, places: list[TopicPartition], count: int, *, oldest: bool = False
) -> dict[TopicPartition, list[ConsumerRecord]]:
    """About `count` of the newest messages, an equal share from each partition that holds any."""
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    sample: dict[TopicPartition, list[ConsumerRecord]] = {}
    async with AIOKafkaConsumer(**options, **connection.client_options()) as consumer:
        consumer.assign(places)
        firsts, ends = await consumer.beginning_offsets(places), await consumer.end_offsets(places)
        unread = [place for place in places if ends[place] > firsts[place]]
        share = -(-count // max(len(unread), 1))
        for place in unread:
            if oldest:
                ends[place] = min(ends[place], firsts[place] + share)
            consumer.seek(place, max(firsts[place], ends[place] - share))
        room_bytes = _MAX_SAMPLE_BYTES
        while unread and room_bytes > 0:
            for place, records in (await consumer.getmany(*unread, timeout_ms=200)).items():
                sample.setdefault(place, []).extend(x for x in records if x.offset < ends[place])
                room_bytes -= sum(len(record.value or b"") for record in records)
            unread = [place for place in unread if await consumer.position(place) < ends[place]]
    return sample
