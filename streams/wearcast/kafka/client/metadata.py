"""What a cluster says of its brokers and topics. Asking never creates a topic."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient

from wearcast.kafka.client.aiokafka_internals import fetch_metadata

Answer = TypeVar("Answer")

_ANSWER_TIMEOUT_S = 10.0
_RETRY_PAUSE_S = 0.5


class TopicFacts(NamedTuple):
    name: str
    # Differs between a topic and one made later under its name. Empty if the broker has none.
    identity: str
    # The brokers that hold each partition, running or not.
    replicas: list[list[int]]

    @property
    def places(self) -> list[TopicPartition]:
        return [TopicPartition(self.name, number) for number in range(len(self.replicas))]


class ClusterMetadata(NamedTuple):
    running_brokers: list[int]
    controller: int
    # Without those that are absent, or hidden from this user.
    topics: dict[str, TopicFacts]


async def describe(admin: AIOKafkaAdminClient, names: Collection[str] | None) -> ClusterMetadata:
    """With these topics. None asks for all, which is slow on a large cluster."""
    fields = await fetch_metadata(admin, names)
    topics = {
        topic["topic"]: TopicFacts(
            topic["topic"],
            topic["topic_id"].hex() if any(topic.get("topic_id", b"")) else "",
            [partition["replicas"] for partition in topic["partitions"]],
        )
        for topic in fields["topics"]
        if topic["partitions"]
    }
    brokers = [broker["node_id"] for broker in fields["brokers"]]
    return ClusterMetadata(brokers, fields["controller_id"], topics)


def is_passing(error: BaseException) -> bool:
    """Whether asking again may help, as when a broker has just gone."""
    if isinstance(error, errors.KafkaError):
        return bool(error.retriable) or isinstance(error, errors.KafkaTimeoutError)
    return isinstance(error, OSError)


async def until_answered(ask: Callable[[], Awaitable[Answer]]) -> Answer:
    """An admin client asks one broker, once, and that one may be down."""
    while True:
        try:
            return await asyncio.wait_for(ask(), _ANSWER_TIMEOUT_S)
        except (errors.KafkaError, OSError) as error:
            if not is_passing(error):
                raise
        await asyncio.sleep(_RETRY_PAUSE_S)
