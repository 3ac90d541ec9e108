"""Asks a Kafka cluster about its brokers and topics. Asking never creates a topic."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient

from wearcast.kafka.client.aiokafka_internals import fetch_metadata

_ANSWER_TIMEOUT_S = 10.0
_RETRY_PAUSE_S = 0.5


class TopicMetadata(NamedTuple):
    """Describes one Kafka topic: its name, its ID and the replicas of each partition."""

    name: str
    # Kafka's topic ID, which changes if the topic is recreated. Empty if the broker has no IDs.
    identity: str
    # For each partition, the IDs of the brokers that hold it, running or not.
    replicas: list[list[int]]

    @property
    def partitions(self) -> list[TopicPartition]:
        """Lists every partition of the topic as a `TopicPartition`."""
        return [TopicPartition(self.name, number) for number in range(len(self.replicas))]


class ClusterMetadata(NamedTuple):
    """Describes a Kafka cluster: the IDs of its running brokers and controller, and its topics."""

    running_brokers: list[int]
    controller: int
    # Topics that do not exist, or are hidden from this user, are left out.
    topics: dict[str, TopicMetadata]


async def describe(admin: AIOKafkaAdminClient, names: Collection[str] | None) -> ClusterMetadata:
    """Fetch the metadata of the cluster and of those of the named topics that exist.

    If `names` is None it asks for all topics, which is slow on a large cluster.
    """
    fields = await fetch_metadata(admin, names)
    topics = {
        topic["topic"]: TopicMetadata(
            topic["topic"],
            topic["topic_id"].hex() if any(topic.get("topic_id", b"")) else "",
            [partition["replicas"] for partition in topic["partitions"]],
        )
        for topic in fields["topics"]
        if topic["partitions"]
    }
    brokers = [broker["node_id"] for broker in fields["brokers"]]
    return ClusterMetadata(brokers, fields["controller_id"], topics)


def is_transient(error: BaseException) -> bool:
    """Return whether a Kafka or network error is transient, so that a retry may succeed."""
    if isinstance(error, errors.KafkaError):
        return bool(error.retriable) or isinstance(error, errors.KafkaTimeoutError)
    return isinstance(error, OSError)


async def retry_until_answered[Answer](ask: Callable[[], Awaitable[Answer]]) -> Answer:
    """Await `ask()` again and again until it succeeds, or fails with an error that is permanent.

    An admin client needs this because it asks one broker, once, and that broker may be down. Each
    try may take 10 s, and there is no limit on the total.
    """
    while True:
        try:
            return await asyncio.wait_for(ask(), _ANSWER_TIMEOUT_S)
        except (errors.KafkaError, OSError) as error:
            if not is_transient(error):
                raise
        await asyncio.sleep(_RETRY_PAUSE_S)
