"""Names, creates and checks the Kafka topics of one Wearcast deployment.

All of them share a prefix. Users see `readings`, `forecasts`, `alarms` and `rejected`. Each stage
has an internal input topic and a state changelog, and these six must have the same number of
partitions. The topic `layout` records that number.
"""

import logging
import uuid
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Final

import msgspec
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from wearcast.errors import StateError, UsageError
from wearcast.kafka.client.connection import Connection
from wearcast.kafka.client.creation import TopicSpec, check_durability, create_topics
from wearcast.kafka.client.metadata import describe, retry_until_answered

if TYPE_CHECKING:  # `publish` and `tail` need this module, and not the engine.
    from wearcast.engine.stored_state import StageName

STAGES: Final[tuple[StageName, ...]] = ("condition", "track", "forecast")
DEFAULT_PARTITIONS: Final = 8
MAX_BATCH_BYTES: Final = 512 * 1024
UNCOMPACTED: Final = {"cleanup.policy": "delete"}

_MAX_TOMBSTONE_LIFE_MS = 3_600_000
# Recovery reads everything that is not compacted yet, and needs no tombstones. So segments are
# small and tombstones are short-lived.
_CHANGELOG_CONFIG = {
    "cleanup.policy": "compact",
    "delete.retention.ms": "60000",
    "segment.bytes": str(50 * 2**20),
    "segment.ms": "600000",
}

_log = logging.getLogger(__name__)


class DeploymentLayout(msgspec.Struct, frozen=True):
    """Records a deployment's random ID and its internal topics' partition count. Neither changes.

    The first worker to use a topic prefix writes it, as the first record of the topic `layout`.
    """

    id: str
    partitions: int


@dataclass(frozen=True)
class Topics:
    """Gives a running worker the names and partition counts of its deployment's topics."""

    connection: Connection
    layout: DeploymentLayout
    # The number of partitions of each topic when the worker started.
    counts: Mapping[str, int]

    def named(self, name: str) -> str:
        """Return the full name of one of the deployment's topics, with its prefix."""
        return self.connection.topic(name)

    def input(self, stage: str) -> str:
        """Return the name of the topic from which a stage reads its input."""
        return self.named(f"{stage}-input")

    def state(self, stage: str) -> str:
        """Return the name of the changelog topic in which a stage stores its state."""
        return self.named(f"{stage}-state")

    def owned_partitions(self, assigned: Collection[tuple[str, int]]) -> list[int]:
        """Return the partition numbers that a worker owns, given its (topic, partition) assignment.

        Partitions added since the deployment first started are ignored. Raise `StateError` unless
        the numbers are the same for all the stages' input and changelog topics.
        """
        owned = [
            sorted(n for name, n in assigned if name == topic and n < self.layout.partitions)
            for topic in _internal_topics(self.connection)
        ]
        if any(numbers != owned[0] for numbers in owned):
            raise _unequal_partitions_error(self.connection)
        return owned[0]


async def prepare_topics(
    connection: Connection,
    admin: AIOKafkaAdminClient,
    producer: AIOKafkaProducer,
    partitions: int | None,
    readings_partitions: int,
    replication: int | None,
) -> Topics:
    """Create a worker's missing topics, check the existing ones, and return them all.

    `partitions` is the partition count of the stages' topics; None means the existing count, or 8.
    `readings_partitions` and `replication` apply only to topics that are created now. On a
    deployment's first start, `producer` writes its ID and partition count to the topic `layout`.

    Raise `UsageError` or `StateError` for topics on which stored state would be lost or misread.
    """
    internal, readings = _internal_topics(connection), connection.topic("readings")
    found = await retry_until_answered(lambda: partition_counts(admin, internal))
    count = next(iter(found.values()), partitions or DEFAULT_PARTITIONS)
    changelogs = internal[len(STAGES) :]
    wanted = {name: TopicSpec(count, UNCOMPACTED) for name in internal}
    wanted |= {name: TopicSpec(count, _CHANGELOG_CONFIG) for name in changelogs}
    wanted |= {
        readings: TopicSpec(readings_partitions, UNCOMPACTED),
        # Any cleanup policy will do: a user may want compaction, to keep each last forecast.
        connection.topic("forecasts"): TopicSpec(count, {}),
        # Alarms never expire. The topic is small, and is the only record of a long-open alarm.
        connection.topic("alarms"): TopicSpec(1, UNCOMPACTED | {"retention.ms": "-1"}),
        connection.topic("rejected"): TopicSpec(1, UNCOMPACTED),
        connection.topic("layout"): TopicSpec(1, _CHANGELOG_CONFIG),
    }
    cluster = await create_topics(admin, wanted, replication)
    counts = {name: len(topic.replicas) for name, topic in cluster.topics.items()}
    configs = await retry_until_answered(lambda: _read_configs(admin, wanted))
    _check_configs(configs, wanted, readings, changelogs)
    check_durability(cluster, configs)
    if counts[readings] < readings_partitions:
        _log.warning(
            "Topic %s exists with %d partitions, so --readings-partitions has no effect.",
            *(readings, counts[readings]),
        )
    if len({counts[name] for name in internal}) > 1:
        raise _unequal_partitions_error(connection)
    layout = await _agree_on_layout(connection, producer, counts[internal[0]])
    _check_partitions(connection, layout, counts[internal[0]], partitions)
    return Topics(connection, layout, counts)


def own_topics(connection: Connection) -> list[str]:
    """Return the names of all the topics that Wearcast creates under this connection's prefix."""
    public = "readings", "forecasts", "alarms", "rejected", "layout"
    return [*map(connection.topic, public), *_internal_topics(connection)]


def _internal_topics(connection: Connection) -> list[str]:
    """Return the names of the stages' input topics, and then of their changelogs."""
    return [connection.topic(f"{stage}-{role}") for role in ("input", "state") for stage in STAGES]


async def partition_counts(
    admin: AIOKafkaAdminClient, names: Collection[str] | None = None
) -> dict[str, int]:
    """Return the number of partitions of each named topic that exists, or of all topics."""
    topics = (await describe(admin, names)).topics
    return {name: len(topic.replicas) for name, topic in topics.items()}


async def _read_configs(
    admin: AIOKafkaAdminClient, names: Iterable[str]
) -> dict[str, dict[str, str]]:
    resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
    try:
        replies = await admin.describe_configs(resources)
    except errors.IncompatibleBrokerVersion:
        return {}
    configs, hidden = {}, []
    for code, _, _, name, entries in (
        resource for reply in replies for resource in reply.resources
    ):
        if not code:
            configs[name] = {entry[0]: entry[1] for entry in entries if entry[1] is not None}
        elif not errors.for_code(code).retriable:
            hidden.append(name)
    if hidden:
        _log.warning("May not read the settings of %s, so they go unchecked.", ", ".join(hidden))
    return configs


def _check_configs(
    configs: Mapping[str, Mapping[str, str]],
    wanted: Mapping[str, TopicSpec],
    readings: str,
    changelogs: list[str],
) -> None:
    for name, config in configs.items():
        policy = wanted[name].config.get("cleanup.policy")
        if policy and config.get("cleanup.policy", policy) != policy:
            raise UsageError(
                f"Topic {name} has cleanup.policy={config['cleanup.policy']}, under which Kafka "
                f"would drop records that are still needed. Set it to {policy}."
            )
        max_bytes = int(config.get("max.message.bytes", MAX_BATCH_BYTES))
        if name != readings and max_bytes < MAX_BATCH_BYTES:
            raise UsageError(
                f"Topic {name} has max.message.bytes={config['max.message.bytes']}. "
                f"Raise it to {MAX_BATCH_BYTES} or more."
            )
        tombstone_life_ms = int(config.get("delete.retention.ms", 0))
        if name in changelogs and tombstone_life_ms > _MAX_TOMBSTONE_LIFE_MS:
            _log.warning("Recovery is quicker with delete.retention.ms=60000 on topic %s.", name)


async def _agree_on_layout(
    connection: Connection, producer: AIOKafkaProducer, partitions: int
) -> DeploymentLayout:
    """Propose a layout if the topic has none, and return the first one in the topic.

    Workers that start together may each propose one, and all then take the same.
    """
    tp = TopicPartition(connection.topic("layout"), 0)
    options = connection.client_options()
    async with AIOKafkaConsumer(**options) as consumer:
        if (await consumer.end_offsets([tp])) == (await consumer.beginning_offsets([tp])):
            proposed = DeploymentLayout(uuid.uuid4().hex[:12], partitions)
            content = msgspec.json.encode(proposed)
            await producer.send_and_wait(tp.topic, content, proposed.id.encode(), partition=0)
    return await read_layout(connection)


async def read_layout(connection: Connection) -> DeploymentLayout:
    """Read the deployment's ID and partition count from Kafka, waiting until they are written."""
    tp = TopicPartition(connection.topic("layout"), 0)
    options = connection.client_options() | {"fetch_max_wait_ms": 50}
    async with AIOKafkaConsumer(auto_offset_reset="earliest", **options) as consumer:
        consumer.assign([tp])
        record = await consumer.getone()
    try:
        layout = msgspec.json.decode(record.value or b"", type=DeploymentLayout)
    except msgspec.DecodeError:
        layout = None
    if layout is None or not layout.id.isalnum():
        raise StateError(f"Topic {tp.topic} holds foreign records. Choose another --prefix.")
    return layout


def _check_partitions(
    connection: Connection, layout: DeploymentLayout, found: int, asked: int | None
) -> None:
    fact = (
        f"Prefix '{connection.prefix}' keeps its assets' states in {layout.partitions} partitions"
    )
    remedy = "To change the count, start afresh under another --prefix."
    if asked not in (None, layout.partitions):
        raise StateError(f"{fact}, not {asked}. Leave out --partitions. {remedy}")
    if found < layout.partitions:
        raise StateError(f"{fact}, but its topics now have {found}. {remedy}")
    if found > layout.partitions:
        _log.warning(f"{fact}. Its topics now have {found}, and those added stay unused. {remedy}")


def _unequal_partitions_error(connection: Connection) -> StateError:
    return StateError(
        f"These topics must have the same number of partitions, and do not: "
        f"{', '.join(_internal_topics(connection))}. Raise them all to the highest among them."
    )
