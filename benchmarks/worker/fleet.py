"""Sets up a large simulated fleet on Kafka: its stored states, and its next messages."""

import asyncio
import contextlib
import itertools
import uuid
from datetime import datetime

import numpy as np
import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from tests.broker import admin_client
from tests.kafka.cluster import Cluster
from tests.kafka.fleet import write_config
from tests.kafka.rig import MemoryStore
from wearcast.engine.records import format_time
from wearcast.kafka.client.connection import Connection
from wearcast.kafka.client.topics import (
    DEFAULT_PARTITIONS,
    MAX_BATCH_BYTES,
    STAGES,
    prepare_topics,
)
from wearcast.kafka.worker.farm_watermarks import wait_until_committed
from wearcast.kafka.worker.frames import CHECKPOINT_REQUEST
from wearcast.kafka.worker.framing import partition_of
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.state.asset_table import AssetTable, EntryHeader, TableEntry
from wearcast.kafka.worker.status import WorkerStatus
from wearcast.model_file import MODEL_FORMAT, ModelFile, write_model_file


class Fleet:
    """Stores `count` copies of a template's assets in a cluster, and publishes their readings."""

    def __init__(self, cluster, template, count):
        self.cluster, self.topic = cluster, cluster.topic("readings")
        self.monitor, self._stamped, self._template_assets = template
        self.names = [f"asset-{number}" for number in range(count)]
        self._next = 0
        self.stored_bytes = asyncio.run(self._store_copies()) / count

    def start_worker(self, *options):
        """Write the fleet's config and model, and start a worker with them."""
        monitor, directory = self.monitor, self.cluster.directory
        table = {"kind": monitor.kind_name, **monitor.given}
        if monitor.model:
            stored = ModelFile(
                MODEL_FORMAT, monitor.kind_name, {}, monitor.model.model_dump(mode="json")
            )
            write_model_file(directory / table.setdefault("model", "model.json"), stored)
        given = "--config", write_config(directory, table), "--topic", self.topic
        return self.cluster.start(*given, *options)

    def next_times(self, rounds):
        """Return the formatted times of the next rounds, without using them up."""
        rows = self._template_assets[0].rows[self._next : self._next + rounds]
        return [format_time(time, self._stamped, "s") for time in rows[:, 0].tolist()]

    def next_messages(self, rounds):
        """Yield `rounds` rounds of messages. A round has the next message of every asset."""
        names = [name.encode() for name in self.names]
        for _ in range(rounds):
            made = {id(asset): asset.rows[self._next] for asset in self._template_assets}
            made = {key: self._message(row).split(b"NAME") for key, row in made.items()}
            self._next += 1
            halves = itertools.cycle([made[id(asset)] for asset in self._template_assets])
            yield from map(bytes.join, names, halves, strict=False)

    def _message(self, row):
        time, *values = row.tolist()
        named = zip(self.monitor.input_names, values, strict=True)
        fields = {name: value for name, value in named if not np.isnan(value)}
        return orjson.dumps(
            {"asset": "NAME", "time": format_time(time, self._stamped, "s")} | fields
        )

    def publish(self, messages):
        """Send all messages of an iterator as fast as Kafka takes them."""

        async def send():
            async with self.producer() as producer:
                while some := list(itertools.islice(messages, len(self.names))):
                    await self.send(producer, some)

        asyncio.run(send())

    def settle(self):
        """Wait until all input is applied and stored, requesting checkpoints to save time."""
        cluster = self.cluster

        async def wait_for_end(admin, group, topic, count):
            tps = [TopicPartition(topic, number) for number in range(count)]
            async with AIOKafkaConsumer(bootstrap_servers=cluster.address) as consumer:
                ends = await consumer.end_offsets(tps)
            await wait_until_committed(admin, cluster.topic(group), ends)

        async def settle(admin):
            await wait_for_end(admin, "ingest", self.topic, 1)
            async with self.producer() as producer:
                for topic in (cluster.topic(f"{stage}-input") for stage in STAGES):
                    for partition in range(DEFAULT_PARTITIONS):
                        await producer.send_and_wait(topic, CHECKPOINT_REQUEST, partition=partition)
                    await wait_for_end(admin, "stages", topic, DEFAULT_PARTITIONS)

        cluster.with_admin(settle)

    def producer(self):
        address = self.cluster.address
        return AIOKafkaProducer(bootstrap_servers=address, max_batch_size=MAX_BATCH_BYTES)

    async def send(self, producer, messages):
        """Send a list of messages in full batches, and wait until the broker has them."""
        topic, at = self.topic, 0
        while at < len(messages):
            batch = producer.create_batch()
            while at < len(messages) and batch.append(key=None, value=messages[at], timestamp=None):
                at += 1
            await (await producer.send_batch(batch, topic, partition=0))

    async def _store_copies(self):
        """Write states straight into the changelogs, which saves the fits. Return their bytes."""
        connection = Connection((self.cluster.address,), self.cluster.prefix)
        monitors, status = {self.monitor.name: self.monitor}, WorkerStatus(())
        async with admin_client(self.cluster.address) as admin, self.producer() as producer:
            topics = await prepare_topics(connection, admin, producer, None, 1, None)
            outbox, count = Outbox(producer, topics, status), topics.layout.partitions
            for stage, partition in itertools.product(STAGES, range(count)):
                table = AssetTable(stage, monitors, MemoryStore())
                for name, template_asset in zip(self.names, itertools.cycle(self._template_assets)):
                    if partition_of(name, count) == partition:
                        key = self.monitor.name, name
                        copy = table.copy_state(key, getattr(template_asset.state, stage))
                        table.entries[key] = TableEntry(
                            EntryHeader(has_state=True), copy, version=0
                        )
                await outbox.send_and_confirm(topics.state(stage), partition, table.take_changes())
                # No piece may have the version of these states.
                outbox.put_frames(topics.input(stage), {partition: [CHECKPOINT_REQUEST]})
            await outbox.flush()
        return status.changelog_bytes


class TelegrafFleet(Fleet):
    """Sends the same readings as Telegraf would write them, on a topic of its own."""

    def __init__(self, cluster, *arguments):
        super().__init__(cluster, *arguments)
        self.topic = cluster.add_input("telegraf")

    def _message(self, row):
        fields = orjson.loads(super()._message(row))
        tags = {"farm": "north", "host": "edge-1", "turbine": fields.pop("asset")}
        time = round(datetime.fromisoformat(fields.pop("time")).timestamp())
        return orjson.dumps({"fields": fields, "name": "scada", "tags": tags, "timestamp": time})


@contextlib.contextmanager
def fresh_cluster(address, directory):
    """Yield a `Cluster` with a new prefix, and delete its topics afterwards."""
    prefix = f"bench-{uuid.uuid4().hex[:8]}"
    (directory / prefix).mkdir()

    async def delete_topics(admin):
        await admin.delete_topics([topic for topic in await admin.list_topics() if prefix in topic])

    with contextlib.ExitStack() as stack:
        cluster = Cluster(address, prefix, directory / prefix, options=())
        stack.callback(cluster.with_admin, delete_topics)
        yield stack.enter_context(cluster)
