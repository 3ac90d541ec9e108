"""Creates missing Kafka topics, and warns of existing ones that have too little replication.

By default it asks for three replicas, and falls back to fewer if the cluster has fewer brokers.
With `--replication` it asks for exactly that number, and never falls back. If the cluster refuses a
topic's settings, as managed services may, it asks again with the cleanup policy alone.
"""

import asyncio
import logging
from collections.abc import Mapping
from typing import NamedTuple

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from wearcast.errors import UsageError
from wearcast.kafka.client.metadata import ClusterMetadata, describe, retry_until_answered

# With these, acknowledged records survive the loss of any one broker, and writes continue.
_REPLICAS = 3
_IN_SYNC_REPLICAS = 2
_POLICY = "cleanup.policy"
_SETTINGS_REFUSED = (errors.InvalidConfigurationError, errors.PolicyViolationError)
_MAX_VISIBILITY_POLLS = 300

_log = logging.getLogger(__name__)


class TopicSpec(NamedTuple):
    """Specifies a topic to create: its number of partitions and its Kafka settings.

    If the cluster refuses `config`, the topic is created with only its `cleanup.policy`, if any.
    """

    partitions: int
    config: Mapping[str, str]


async def create_topics(
    admin: AIOKafkaAdminClient, wanted: Mapping[str, TopicSpec], replication: int | None = None
) -> ClusterMetadata:
    """Create the `wanted` topics that do not exist yet, and return metadata that covers them all.

    `replication` is the exact number of replicas. None means three, or fewer if the cluster has
    fewer brokers. Raise `UsageError` if Kafka refuses a topic, or if one does not become visible.
    """
    cluster = await retry_until_answered(lambda: describe(admin, wanted))
    if absent := {name: spec for name, spec in wanted.items() if name not in cluster.topics}:
        if cluster.controller < 0 or cluster.controller in cluster.running_brokers:
            await _create(admin, absent, replication)
        else:
            # The broker is a mock of Kafka, which creates a topic when first asked about it.
            await admin.describe_topics(list(absent))
        for _ in range(_MAX_VISIBILITY_POLLS):
            cluster = await retry_until_answered(lambda: describe(admin, wanted))
            if wanted.keys() <= cluster.topics.keys():
                break
            await asyncio.sleep(0.1)
    if unseen := wanted.keys() - cluster.topics.keys():
        raise UsageError(
            f"Kafka does not show topic {min(unseen)}. Check this user's rights to it."
        )
    return cluster


async def _create(
    admin: AIOKafkaAdminClient, absent: dict[str, TopicSpec], replication: int | None
) -> None:
    """Create the topics, falling back to fewer settings or fewer replicas when refused.

    A given `replication` is never lowered. Without one, three replicas are tried first even with
    fewer brokers running, because Kafka counts stopped ones too.
    """
    replicas, policy_only = replication or _REPLICAS, False
    while refusals := await _try_creating(admin, absent, replicas, policy_only):
        absent = {name: absent[name] for name in refusals}
        name, (error, reason) = next(iter(refusals.items()))
        remedy = "Have an administrator create the topics that docs/kafka.md lists."
        if error in _SETTINGS_REFUSED and not policy_only:
            _log.warning(
                f"Kafka refuses the settings of topic {name} ({reason}). Creating "
                f"{', '.join(absent)} with {_POLICY} alone."
            )
            policy_only = True
            continue
        if error is errors.InvalidReplicationFactorError:
            if not replication and replicas > await _count_brokers(admin):
                replicas -= 1
                continue
            remedy = "Lower --replication." if replication else "Wait until all brokers are back."
        raise UsageError(f"Kafka would not create topic {name}: {reason}. {remedy}")


async def _try_creating(
    admin: AIOKafkaAdminClient, absent: Mapping[str, TopicSpec], replicas: int, policy_only: bool
) -> dict[str, tuple[type[errors.KafkaError], str]]:
    """Return the error and reason for each topic that was refused."""
    durable = {"min.insync.replicas": str(_IN_SYNC_REPLICAS)} if replicas >= _REPLICAS else {}
    topics = []
    for name, (partitions, config) in absent.items():
        kept = {k: v for k, v in {**config, **durable}.items() if k == _POLICY or not policy_only}
        topics.append(NewTopic(name, partitions, replicas, topic_configs=kept))

    async def ask() -> dict[str, tuple[type[errors.KafkaError], str]]:
        refusals = {}
        for name, code, *details in (await admin.create_topics(topics)).topic_errors:
            error = errors.for_code(code)
            if error.retriable:
                raise error(name)
            if error not in (errors.NoError, errors.TopicAlreadyExistsError):
                refusals[name] = (
                    error,
                    (details[0] if details and details[0] else error.__name__).strip("."),
                )
        return refusals

    return await retry_until_answered(ask)


async def _count_brokers(admin: AIOKafkaAdminClient) -> int:
    """Count the brokers, including stopped ones that still hold replicas of some topic."""
    cluster = await retry_until_answered(lambda: describe(admin, None))
    replica_nodes = (
        node for topic in cluster.topics.values() for nodes in topic.replicas for node in nodes
    )
    return len({*cluster.running_brokers, *replica_nodes})


def check_durability(cluster: ClusterMetadata, configs: Mapping[str, Mapping[str, str]]) -> None:
    """Log a warning for topics that could lose acknowledged records when one broker fails.

    These have fewer replicas than the running brokers allow (up to three), or have three or more
    but a `min.insync.replicas` below two. `configs` holds the Kafka settings by topic.
    """
    possible = min(_REPLICAS, len(cluster.running_brokers))
    replicas = {name: min(map(len, topic.replicas)) for name, topic in cluster.topics.items()}
    if under_replicated := sorted(name for name, count in replicas.items() if count < possible):
        _log.warning(
            f"Readings and alarms can be lost with a broker: {', '.join(under_replicated)} have "
            f"fewer than {possible} replicas. Add some with kafka-reassign-partitions."
        )
    low_min_isr = sorted(
        name
        for name, config in configs.items()
        if replicas[name] >= _REPLICAS
        and int(config.get("min.insync.replicas", _IN_SYNC_REPLICAS)) < _IN_SYNC_REPLICAS
    )
    if low_min_isr:
        _log.warning(
            f"Readings and alarms can be lost with a broker: set min.insync.replicas="
            f"{_IN_SYNC_REPLICAS} on {', '.join(low_min_isr)}."
        )
