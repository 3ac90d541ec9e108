"""Tests topic creation under a cluster's restrictions, faked in front of a real broker."""

import asyncio
import time
import types

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, conn
from aiokafka.protocol.produce import ProduceRequest

from tests.kafka.cluster import wait_for
from wearcast.errors import UsageError
from wearcast.kafka.client import aiokafka_internals, connection, creation
from wearcast.kafka.client.connection import Connection
from wearcast.kafka.client.creation import TopicSpec, check_durability, create_topics
from wearcast.kafka.client.metadata import ClusterMetadata, TopicMetadata, describe
from wearcast.kafka.client.topics import MAX_BATCH_BYTES, prepare_topics


@pytest.mark.parametrize(
    ("setting", "code"),
    [("segment.ms", 44), ("segment.bytes", 40), ("delete.retention.ms", 40)],
    ids=["a policy", "a protected setting", "tiered storage"],
)
def test_refused_settings_give_way_to_the_cleanup_policy(cluster, caplog, setting, code):
    async def start(admin):
        create = admin.create_topics

        async def with_rule(topics):
            refused = [topic for topic in topics if setting in topic.topic_configs]
            reply = await create([topic for topic in topics if topic not in refused])
            errors = [*reply.topic_errors, *((topic.name, code, "Not here.") for topic in refused)]
            return types.SimpleNamespace(topic_errors=errors)

        admin.create_topics = with_rule
        async with AIOKafkaProducer(bootstrap_servers=cluster.address) as producer:
            target = Connection((cluster.address,), cluster.prefix)
            return await prepare_topics(target, admin, producer, 1, 1, None)

    # It would have raised for a changelog that is not compacted.
    assert len(cluster.with_admin(start).counts) == 11
    assert caplog.text.count("(Not here). Creating") == 1


def test_a_real_refusal_of_a_setting_and_then_of_the_policy(cluster):
    cluster.create("a", config={"cleanup.policy": "compact", "segment.bytes": "1"})
    assert cluster.exists("a")
    with pytest.raises(UsageError, match=r"would not create topic .*administrator"):
        cluster.create("b", config={"cleanup.policy": "never"})


def test_no_fewer_replicas_are_taken_while_a_broker_is_known_to_be_down(cluster, monkeypatch):
    async def with_a_stopped_broker(admin, names):
        facts = await describe(admin, names if names is not None else [])
        other = {"other": TopicMetadata("other", "", [[*facts.running_brokers, 8, 9]])}
        return facts if names is not None else facts._replace(topics=other)

    monkeypatch.setattr(creation, "describe", with_a_stopped_broker)
    with pytest.raises(UsageError, match="Wait until all brokers are back"):
        cluster.with_admin(
            lambda admin: create_topics(admin, {cluster.topic("a"): TopicSpec(1, {})})
        )


@pytest.mark.parametrize(
    ("brokers", "replicas", "in_sync", "message"),
    [
        (3, 1, 1, "fewer than 3 replicas"),
        (3, 3, 1, "replicas=2 on t"),
        (3, 3, 2, ""),
        (1, 1, 1, ""),
    ],
)
def test_a_topic_less_durable_than_it_could_be_is_named(
    caplog, brokers, replicas, in_sync, message
):
    topics = {"t": TopicMetadata("t", "", [list(range(replicas))])}
    configs = {"t": {"min.insync.replicas": str(in_sync)}}
    check_durability(ClusterMetadata(list(range(brokers)), 0, topics), configs)
    assert message in caplog.text
    assert len(caplog.records) == bool(message)


def test_a_topic_that_is_made_again_has_another_identity(cluster):
    def identity():
        cluster.create("a")
        facts = cluster.with_admin(lambda admin: describe(admin, [cluster.topic("a")]))
        return facts.topics[cluster.topic("a")].identity

    first = identity()
    assert identity() == first
    cluster.delete("a")
    assert identity() not in (first, "")


@pytest.fixture
def requests(monkeypatch):
    """Record each request that any client sends, with its encoded form."""
    sent, send = [], conn.AIOKafkaConnection.send

    def recording(link, request, **options):
        sent.append((request, request.prepare(link._versions)))
        return send(link, request, **options)

    monkeypatch.setattr(conn.AIOKafkaConnection, "send", recording)
    return sent


def test_no_request_is_larger_than_event_hubs_takes(cluster, requests):
    async def send():
        options = {"bootstrap_servers": cluster.address, "max_batch_size": MAX_BATCH_BYTES}
        async with AIOKafkaProducer(enable_idempotence=True, **options) as producer:
            sent = [await producer.send(topic, bytes(2**18), partition=n) for n in range(8)]
            await asyncio.gather(*sent)

    topic = cluster.add_input("frames", partitions=8)
    asyncio.run(send())
    sizes = [
        len(struct.encode()) for request, struct in requests if isinstance(request, ProduceRequest)
    ]
    assert 2**19 < max(sizes) <= aiokafka_internals.MAX_REQUEST_BYTES
    assert len(cluster.read(topic)) == 8


def test_the_probe_asks_for_no_topic_and_no_client_has_one_made(cluster, requests, monkeypatch):
    def asked():
        return [struct for _, struct in requests if struct.API_KEY == 3]

    async def probe_and_ask():
        watching = asyncio.create_task(Connection((cluster.address,)).watch())
        await asyncio.to_thread(wait_for, lambda: len(asked()) > 3, "some probes")
        watching.cancel()
        assert all(request.topics == [] for request in asked())
        async with AIOKafkaConsumer(bootstrap_servers=cluster.address) as consumer:
            consumer.assign([TopicPartition(f"absent-{time.time_ns()}", 0)])
            await asyncio.to_thread(
                wait_for, lambda: any(request.topics for request in asked()), "a question"
            )

    monkeypatch.setattr(connection, "_WATCH_INTERVAL_S", 0.01)
    asyncio.run(probe_and_ask())
    assert not any(request.allow_auto_topic_creation for request in asked() if request.topics)
