"""Patches aiokafka through its private names. No other module in `kafka.client` uses those.

It adds topic IDs to metadata. Importing it also changes every aiokafka client in three ways: asking
about a topic never creates it, produce requests stay under a size limit, and a refused OAuth token
raises an error.
"""

from collections import Counter
from collections.abc import Collection
from io import BytesIO
from typing import Any

from aiokafka import client, conn, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.producer import message_accumulator, producer
from aiokafka.protocol import api, metadata, types

# Azure Event Hubs closes the connection on a request above 1,046,528 bytes.
MAX_REQUEST_BYTES = 1_000_000
# The size of a batch's header in a request, for the longest name that a topic can have.
_BATCH_OVERHEAD_BYTES = 300


class _TopicId:
    """Encodes and decodes a 16-byte topic ID as a field of the Kafka protocol."""

    @staticmethod
    def encode(value: bytes) -> bytes:
        return value

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(16)


def _structs(**fields: Any) -> Any:
    return types.CompactArray(*fields.items(), tagged_fields=())


_TEXT = types.CompactString("utf-8")
_NODES = types.CompactArray(types.Int32)


class _MetadataResponse(api.Response):  # type: ignore[misc]
    """Describes version 10 of Kafka's metadata response, the first that has topic IDs."""

    API_KEY, API_VERSION = 3, 10
    SCHEMA = types.Schema(
        ("throttle_time_ms", types.Int32),
        ("brokers", _structs(node_id=types.Int32, host=_TEXT, port=types.Int32, rack=_TEXT)),
        ("cluster_id", _TEXT),
        ("controller_id", types.Int32),
        (
            "topics",
            _structs(
                error_code=types.Int16,
                topic=_TEXT,
                topic_id=_TopicId,
                is_internal=types.Boolean,
                partitions=_structs(
                    error_code=types.Int16,
                    partition=types.Int32,
                    leader=types.Int32,
                    leader_epoch=types.Int32,
                    replicas=_NODES,
                    isr=_NODES,
                    offline_replicas=_NODES,
                ),
                authorized_operations=types.Int32,
            ),
        ),
    )


class _MetadataRequestWithIds(api.RequestStruct):  # type: ignore[misc]
    """Asks for metadata in version 10 (Kafka 2.8), the first whose response has topic IDs."""

    API_KEY, API_VERSION = 3, 10
    RESPONSE_TYPE = _MetadataResponse
    SCHEMA = types.Schema(
        ("topics", _structs(topic_id=_TopicId, name=_TEXT)),
        ("allow_auto_topic_creation", types.Boolean),
        ("include_cluster_authorized_operations", types.Boolean),
        ("include_topic_authorized_operations", types.Boolean),
        tagged_fields=(),
    )


class _NonCreatingMetadataRequest:
    """Builds a metadata request that never makes the broker create a topic."""

    def __init__(self, topics: list[str] | None) -> None:
        self._topics = topics

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        request = metadata.MetadataRequest(self._topics, allow_auto_topic_creation=False)
        return request.prepare(versions)


class _TopicIdMetadataRequest(_NonCreatingMetadataRequest):
    """Builds a metadata request that also asks for topic IDs, if the broker supports them."""

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        oldest, newest = versions.get(_MetadataResponse.API_KEY, (0, 0))
        if not oldest <= _MetadataResponse.API_VERSION <= newest:
            return super().prepare(versions)
        named: list[Any] = [(bytes(16), name) for name in self._topics or ()]
        topics = None if self._topics is None else named
        return _MetadataRequestWithIds(topics, False, False, False)


async def fetch_metadata(
    admin: AIOKafkaAdminClient, topics: Collection[str] | None
) -> dict[str, Any]:
    """Return the raw metadata response for these topics, or for all if `topics` is None.

    Each topic has a `topic_id` if the broker supports topic IDs.
    """
    request = _TopicIdMetadataRequest(None if topics is None else list(topics))
    fields: dict[str, Any] = (await admin._send_request(request)).to_object()
    return fields


class _SizeLimitedAccumulator(message_accumulator.MessageAccumulator):  # type: ignore[misc]
    """Postpones batches that would take a produce request over `MAX_REQUEST_BYTES`.

    aiokafka would put a batch of every partition in one request, however large that became.
    """

    def drain_by_nodes(self, ignore_nodes: Any, muted_partitions: Any = frozenset()) -> Any:
        sizes: Counter[int] = Counter()
        postponed = set(muted_partitions)
        for tp, batches in self._batches.items():
            if tp not in postponed:
                leader = self._cluster.leader_for_partition(tp)
                size_bytes = batches[0]._builder.size() + _BATCH_OVERHEAD_BYTES
                if sizes[leader] and sizes[leader] + size_bytes > MAX_REQUEST_BYTES:
                    postponed.add(tp)
                else:
                    sizes[leader] += size_bytes
        return super().drain_by_nodes(ignore_nodes, postponed)


class _TokenAuthenticator(conn.OAuthAuthenticator):  # type: ignore[misc]
    """Raises when a broker refuses an OAuth token.

    The broker refuses by sending a challenge, which aiokafka would mistake for success.
    """

    async def step(self, payload: bytes | None) -> Any:
        if payload:
            raise errors.SaslAuthenticationFailed(payload[:200].decode(errors="replace"))
        return await super().step(payload)


client.MetadataRequest = _NonCreatingMetadataRequest
conn.OAuthAuthenticator = _TokenAuthenticator
producer.MessageAccumulator = _SizeLimitedAccumulator
