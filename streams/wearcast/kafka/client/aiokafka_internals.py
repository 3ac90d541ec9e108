"""What aiokafka's clients lack, added through its private names. No other client module uses those.

Importing this also keeps every consumer and producer from creating a topic by asking about it.
"""

from collections import Counter
from collections.abc import Collection
from io import BytesIO
from typing import Any

from aiokafka import client, conn, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.producer import message_accumulator, producer
from aiokafka.protocol import api, metadata, types

# Event Hubs hangs up on a request above 1,046,528 bytes.
MAX_REQUEST_BYTES = 1_000_000
# A batch's header in a request, with the longest name that a topic can have.
_BATCH_OVERHEAD_BYTES = 300


class _TopicId:
    @staticmethod
    def encode(value: bytes) -> bytes:
        return value

    @staticmethod
    def decode(data: BytesIO) -> bytes:
        return data.read(16)


def _structs(**fields: Any) -> Any:
    return types.CompactArray(*fields.items(), ("tags", types.TaggedFields))


_TEXT = types.CompactString("utf-8")
_NODES = types.CompactArray(types.Int32)


class _MetadataResponse(api.Response):  # type: ignore[misc]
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
    """Version 10, of Kafka 2.8, is the first whose answer tells a topic from its namesakes."""

    API_KEY, API_VERSION, FLEXIBLE_VERSION = 3, 10, True
    RESPONSE_TYPE = _MetadataResponse
    SCHEMA = types.Schema(
        ("topics", _structs(topic_id=_TopicId, name=_TEXT)),
        ("allow_auto_topic_creation", types.Boolean),
        ("include_cluster_authorized_operations", types.Boolean),
        ("include_topic_authorized_operations", types.Boolean),
        ("tags", types.TaggedFields),
    )


class _NonCreatingMetadataRequest:
    def __init__(self, topics: list[str] | None) -> None:
        self._topics = topics

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        request = metadata.MetadataRequest(self._topics, allow_auto_topic_creation=False)
        return request.prepare(versions)


class _TopicIdMetadataRequest(_NonCreatingMetadataRequest):
    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        oldest, newest = versions.get(_MetadataResponse.API_KEY, (0, 0))
        if not oldest <= _MetadataResponse.API_VERSION <= newest:
            return super().prepare(versions)
        named: list[Any] = [(bytes(16), name, {}) for name in self._topics or ()]
        topics = None if self._topics is None else named
        return _MetadataRequestWithIds(topics, False, False, False, {})


async def fetch_metadata(
    admin: AIOKafkaAdminClient, topics: Collection[str] | None
) -> dict[str, Any]:
    """Of these topics, or of all. Each has a `topic_id` if the broker knows of such."""
    request = _TopicIdMetadataRequest(None if topics is None else list(topics))
    fields: dict[str, Any] = (await admin._send_request(request)).to_object()
    return fields


class _SizeLimitedAccumulator(message_accumulator.MessageAccumulator):  # type: ignore[misc]
    """aiokafka puts a batch of every partition in one request, however large that becomes."""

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
    """A broker refuses a token with a challenge, which aiokafka would take for a welcome."""

    async def step(self, payload: bytes | None) -> Any:
        if payload:
            raise errors.SaslAuthenticationFailed(payload[:200].decode(errors="replace"))
        return await super().step(payload)


client.MetadataRequest = _NonCreatingMetadataRequest
conn.OAuthAuthenticator = _TokenAuthenticator
producer.MessageAccumulator = _SizeLimitedAccumulator
