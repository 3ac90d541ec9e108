"""Provides a Kafka broker for tests, real if this machine can run one, and reads its topics."""

import asyncio
import contextlib
import os
import time
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from deploy.local_kafka import KAFKA_VERSION, PROPERTIES, LocalKafka, LocalKafkaError, free_port

IN_CI = os.environ.get("CI", "").lower() in ("true", "1")


class Broker(NamedTuple):
    """Describes a running test broker: its address, its origin, and whether it is Apache Kafka."""

    address: str
    description: str
    is_apache_kafka: bool = True


@contextlib.contextmanager
def best_broker(directory):
    """Yield the first Kafka broker that is available. One that is started here is stopped after.

    The order is: the one in WEARCAST_TEST_BROKER, one in Docker, one run with Java in `directory`,
    and librdkafka's mock.
    """
    with contextlib.ExitStack() as stack:
        if address := os.environ.get("WEARCAST_TEST_BROKER"):
            is_apache = asyncio.run(_answers_like_apache_kafka(address))
            yield Broker(address, f"{address}, from WEARCAST_TEST_BROKER", is_apache)
        elif _docker_engine_runs():
            yield _start_container(stack)
        else:
            try:
                broker = _start_with_java(stack, directory)
            except LocalKafkaError as error:
                broker = _start_mock(stack, error)
            yield broker


def read_topic(address, topic, at_least=0, timeout_s=60):
    """Return every record in a topic, after waiting until it holds `at_least` records."""

    async def read():
        records, deadline = [], time.monotonic() + timeout_s
        async with AIOKafkaConsumer(bootstrap_servers=address, fetch_max_wait_ms=100) as consumer:
            partitions = await _partitions(address, topic)
            consumer.assign(partitions)
            await consumer.seek_to_beginning()
            ends = await consumer.end_offsets(partitions)
            while len(records) < at_least or any(
                [await consumer.position(partition) < end for partition, end in ends.items()]
            ):
                assert time.monotonic() < deadline, f"{topic} holds only {len(records)} records"
                for batch in (await consumer.getmany(timeout_ms=100)).values():
                    records += batch
        return records

    return asyncio.run(read())


@contextlib.asynccontextmanager
async def admin_client(address):
    """Yield a connected Kafka admin client, and close it afterwards."""
    admin = AIOKafkaAdminClient(bootstrap_servers=address)
    try:
        await admin.start()
        yield admin
    finally:
        await admin.close()


async def _partitions(address, topic):
    async with admin_client(address) as admin:
        (described,) = await admin.describe_topics([topic])
    assert described["partitions"], f"{topic} does not exist"
    return [TopicPartition(topic, partition["partition"]) for partition in described["partitions"]]


async def _answers_like_apache_kafka(address):
    """Tell Apache Kafka from an imitation, which speaks the protocol but has no KRaft roles."""
    async with admin_client(address) as admin:
        node = (await admin.describe_cluster())["brokers"][0]["node_id"]
        try:
            replies = await admin.describe_configs(
                [ConfigResource(ConfigResourceType.BROKER, str(node))]
            )
        except Exception:
            return False
    return "process.roles" in str(replies)


def _docker_engine_runs():
    import docker

    try:
        with contextlib.closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except docker.errors.DockerException, OSError:
        return False


def _start_container(stack):
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    port = free_port()
    properties = PROPERTIES | {
        "controller.quorum.voters": "1@localhost:9093",
        "listeners": "PLAINTEXT://:9094,HOST://:9092,CONTROLLER://:9093",
        "advertised.listeners": f"PLAINTEXT://localhost:9094,HOST://127.0.0.1:{port}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT",
    }
    container = DockerContainer(f"apache/kafka:{KAFKA_VERSION}")
    for key, value in properties.items():
        container.with_env(f"KAFKA_{key.upper().replace('.', '_')}", str(value))
    container.with_bind_ports(9092, ("127.0.0.1", port))
    stack.enter_context(container.waiting_for(LogMessageWaitStrategy("Kafka Server started")))
    return Broker(f"127.0.0.1:{port}", f"Apache Kafka {KAFKA_VERSION} in Docker")


def _start_with_java(stack, directory):
    kafka = LocalKafka(directory)
    stack.callback(kafka.kill)
    kafka.start()
    return Broker(kafka.address, f"Apache Kafka {KAFKA_VERSION} from its Maven artifacts")


def _start_mock(stack, reason):
    from confluent_kafka import Producer

    # The mock cluster lives as long as the client that made it.
    host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    stack.callback(host.flush, 0)
    (node,) = host.list_topics(timeout=10).brokers.values()
    description = f"librdkafka's MOCK, NOT Apache Kafka, because: {reason}"
    return Broker(f"{node.host}:{node.port}", description, is_apache_kafka=False)
