"""Tests other systems' message formats, from a real topic to readings and alarms."""

import asyncio
import csv
import random
import uuid
from datetime import UTC, datetime, timedelta

import numpy as np
import orjson
import pytest
from aiokafka import AIOKafkaProducer
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from typer.testing import CliRunner

from tests.intake.registry import MockRegistry
from tests.kafka.cluster import Cluster, wait_for
from tests.kafka.fleet import WEAR, by_asset, encoded, in_process, wear, write_config
from tests.support import data_file, monitor_with
from wearcast.cli import make_app
from wearcast.config import load_config
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery
from wearcast.intake.formats.payloads import sparkplug
from wearcast.intake.messages import MessageReader
from wearcast.kafka.client.connection import Connection, RegistryAccess
from wearcast.kafka.client.inputs import InputTopics
from wearcast.kafka.client.topics import prepare_topics
from wearcast.kafka.worker.executor import StageExecutor
from wearcast.kafka.worker.frames import read_frame
from wearcast.kafka.worker.ingest.rounds import Ingest, InputConfig
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.status import WorkerStatus

INPUTS = ("temperature", "ambient", "rpm", "power")
CRACKED = datetime(2021, 4, 26, 5, 40, tzinfo=UTC)


def avro_schema(*values):
    fields = [
        {"name": "turbine", "type": "string"},
        {"name": "ts", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        *({"name": name, "type": ["null", "double"]} for name in values),
    ]
    return orjson.dumps({"type": "record", "name": "Reading", "fields": fields}).decode()


def as_avro(registry, topic, schema, readings, login=None):
    """Encode the readings with Confluent's own serializer."""
    options = {"url": registry.url} | ({"basic.auth.user.info": login} if login else {})
    serialize = AvroSerializer(SchemaRegistryClient(options), schema)
    return [
        serialize(reading, SerializationContext(topic, MessageField.VALUE)) for reading in readings
    ]


def as_sparkplug(verb, asset, time_s, **metric):
    payload = sparkplug._payload_type()(timestamp=1000 * time_s)
    payload.metrics.add(alias=7, **metric)
    return {
        "key": f"spBv1.0/north/{verb}/edge/{asset}".encode(),
        "value": payload.SerializeToString(),
    }


def test_a_registry_that_is_down_pauses_and_aliases_outlast_a_worker(
    cluster, tmp_path, monkeypatch
):
    start_s, hours = 1_700_000_000, range(210)
    values = [orjson.loads(message)["value"] for message in wear("", 0, len(hours))]
    timed = [(start_s + 3600 * hour, value) for hour, value in zip(hours, values, strict=True)]
    framed, bridged = cluster.add_input("avro"), cluster.add_input("mqtt", partitions=2)
    monkeypatch.setenv("WEARCAST_SCHEMA_REGISTRY_PASSWORD", "a secret")
    with MockRegistry(login="key:a secret") as registry:
        readings = [{"turbine": "A", "ts": 1000 * time, "value": value} for time, value in timed]
        avro = as_avro(registry, framed, avro_schema("value"), readings, registry.login)
        data = [as_sparkplug("DDATA", "B", time, double=value) for time, value in timed[1:]]
        birth = as_sparkplug("DBIRTH", "B", start_s, name="value", datatype=10, double=values[0])
        cluster.publish([birth], 1, bridged)
        cluster.publish(data[:100], 0, bridged)
        config = write_config(tmp_path, WEAR | {"topics": [framed, bridged]})
        options = f"--config={config}", f"--schema-registry={registry.url}"
        options += ("--schema-registry-username=key",)
        worker = cluster.start(*options)
        cluster.settle(worker)
        assert worker.terminate() == 0

        registry.failure = 503
        cluster.publish(avro, name=framed)
        cluster.publish(data[100:], 0, bridged)
        worker = cluster.start(*options, data="elsewhere")
        wait_for(lambda: "schema registry" in worker.not_ready_reason(), "the pause to show")
        wait_for(lambda: "Not ready: reading is paused" in worker.log, "its line in the log")
        assert worker.metric("lag_records") >= len(avro)
        registry.failure = None
        cluster.settle(worker.wait_until_ready())
    native = [
        orjson.dumps({"asset": asset, "time": f"{np.datetime64(time, 's')}Z", "value": value})
        for asset in "AB"
        for time, value in timed
    ]
    assert by_asset(cluster.records()) == by_asset(encoded(in_process(load_config(config), native)))
    assert "a secret" not in worker.log


@pytest.mark.slow
def test_the_log_says_what_is_read_and_that_it_is_not_understood(cluster, tmp_path):
    topic = cluster.add_input("scada")
    unknown = [orjson.dumps({"asset": "A", "time": hour, "Wear": 1}) for hour in range(50)]
    cluster.publish([b"\0\0\0\0\1framed"] * 100 + unknown, name=topic)
    worker = cluster.start("--kind=bearing", "--topic", topic)
    wait_for(lambda: "mostly rejected" in worker.log and "Wear" in worker.log, "the warnings")
    assert "temperature" in worker.log.partition(f"Reading {topic}")[0]
    assert b"--schema-registry" in cluster.read("rejected")[0].value


CASES = "../cases/messages"
SHAPES = """
    array_of_readings.jsonl asset_in_key.tsv confluent_avro.hex confluent_json_schema.hex
    confluent_protobuf.hex connect_envelope.jsonl debezium.jsonl debezium_with_schema.jsonl
    flat_own_names.jsonl influx.lp kepware.jsonl native.jsonl nested_values.jsonl
    numbers_as_strings.jsonl one_field_per_message.jsonl one_field_skewed.jsonl opcua_pubsub.jsonl
    opcua_pubsub_raw.jsonl sparkplug_b.hex sparkplug_json.tsv tall.jsonl tall_tag_path.jsonl
    telegraf.jsonl telegraf_batch.jsonl telegraf_opcua.jsonl wrapped_array.jsonl
"""
PROTO = "".join(f"optional double {name} = {n};" for n, name in enumerate(INPUTS, 3))
SCHEMAS = (
    {"schema": avro_schema(*INPUTS)},
    {
        "schemaType": "PROTOBUF",
        "schema": f'syntax = "proto3"; message R {{string turbine = 1; int64 ts = 2; {PROTO}}}',
    },
    {"schemaType": "JSON", "schema": '{"type": "object"}'},
)


@pytest.fixture(scope="module")
def plant(apache_kafka, tmp_path_factory):
    """Provide one prefix and one schema registry for all the shapes."""
    prefix, folder = f"test-{uuid.uuid4().hex[:10]}", tmp_path_factory.mktemp("shapes")
    with MockRegistry() as registry:
        for schema in SCHEMAS:
            registry.add("readings", schema)
        yield Cluster(apache_kafka.address, prefix, folder), registry


async def ingest_until(count, connection, monitors, registry):
    """Run a worker's ingest in this process until it has read `count` messages."""
    status, options = WorkerStatus(()), connection.client_options()
    async with connection.admin() as admin, AIOKafkaProducer(**options) as producer:
        topics = await prepare_topics(connection, admin, producer, 1, 1, None)
        wanted = InputTopics(connection, monitors[0].input_settings.topics)
        given = InputConfig(
            wanted, "earliest", MessageReader(monitors, RegistryAccess(registry.url))
        )
        shared = {"outbox": Outbox(producer, topics, status), "executor": StageExecutor(status)}
        options |= {"enable_auto_commit": False, "auto_offset_reset": "earliest"}
        ingest = Ingest(options, admin, topics, given, status=status, **shared)
        running = asyncio.create_task(ingest.run())
        await asyncio.to_thread(wait_for, lambda: status.messages == count or running.done(), "all")
        running.cancel()
        await ingest.stop()
    return status


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES.split())
def test_init_and_ingest_give_the_expected_readings(plant, shape, tmp_path, monkeypatch):
    cluster, registry = plant
    topic, messages = cluster.add_input(shape), []
    for line in data_file(f"{CASES}/{shape}").read_bytes().splitlines():
        key, _, value = line.rpartition(b"\t")
        is_hex = shape.endswith(".hex")
        messages.append(
            {"key": key or None, "value": bytes.fromhex(value.decode()) if is_hex else value}
        )
    cluster.publish(messages, name=topic)
    places = f"--broker={cluster.address}", f"--topic={topic}", f"--schema-registry={registry.url}"
    arguments = ["init", *places, "--out", str(tmp_path / "fleet.toml")]
    CliRunner().invoke(make_app(), arguments, catch_exceptions=False)
    (monitor,) = monitors = load_config(tmp_path / "fleet.toml")
    connection = Connection((cluster.address,), cluster.prefix)
    assert not asyncio.run(ingest_until(len(messages), connection, monitors, registry)).rejections

    def note(_, rows):
        given.extend(
            rows[:, [0, *(1 + monitor.input_names.index(name) for name in INPUTS)]].tolist()
        )
        return rows[:0]

    monkeypatch.setattr(monitor.kind, "condition", note)
    pieces = [
        piece for frame in cluster.read("condition-input") for piece in read_frame(frame.value)
    ]
    _, *expected = csv.reader(data_file(f"{CASES}/expected.csv").read_text().splitlines())
    pieces = [piece for piece in pieces if piece.source == (topic, 0)]
    assert {piece.asset for piece in pieces} == {"T01", "T02"}
    for asset in ("T01", "T02"):
        pipeline, given = Pipeline(monitors), []
        for piece in (piece for piece in pieces if piece.asset == asset):
            pipeline.apply(Delivery(monitor, asset, piece.block))
        pipeline.finish()
        rows = [
            [datetime.fromisoformat(time).timestamp(), *(float(value or "nan") for value in values)]
            for name, time, *values in expected
            if name == asset
        ]
        np.testing.assert_array_equal(given, rows)


@pytest.mark.slow
def test_wt23_as_telegraf_skewed_tall_records_and_avro_across_kills(cluster):
    with data_file("bearing/wt23.csv").open() as file:
        rows = list(csv.DictReader(file))
    timed = [
        (
            int(datetime.fromisoformat(row["time"]).timestamp()),
            {name: float(row[name]) for name in INPUTS if row[name]},
        )
        for row in rows
    ]
    rng, topics = (
        random.Random(1),
        [cluster.add_input(name, 2) for name in ("telegraf", "tall", "avro")],
    )
    telegraf = [
        orjson.dumps(
            {"name": "scada", "tags": {"turbine": "telegraf"}, "fields": x, "timestamp": t}
        )
        for t, x in timed
    ]
    tall = [
        orjson.dumps({"asset": "tall", "time": 1000 * t + skew, "tag": tag, "value": value})
        for t, values in timed
        for skew, (tag, value) in zip(
            sorted(rng.sample(range(900), 4)), values.items(), strict=False
        )
    ]
    with MockRegistry() as registry:
        readings = [
            {"turbine": "avro", "ts": 1000 * t, **dict.fromkeys(INPUTS), **x} for t, x in timed
        ]
        avro = as_avro(registry, topics[2], avro_schema(*INPUTS), readings)
        options = "--kind=bearing", f"--topic=plant.{cluster.prefix}.*"
        # With no keys, Telegraf's messages go to any partition.
        for partition in (0, 1):
            cluster.publish(telegraf[partition::2], partition, topics[0])
        for third in range(3):
            for topic, messages in ((topics[1], tall), (topics[2], avro)):
                size = -(-len(messages) // 3)
                cluster.publish(messages[third * size :][:size], name=topic)
            worker = cluster.start(*options, f"--schema-registry={registry.url}")
            if third < 2:
                wait_for(lambda w=worker: w.metric("readings_total"), "a start", pause_s=0.05)
                worker.kill()
                assert cluster.unstored(), "the kill came too late to show anything"
        cluster.settle(worker)
    assert not cluster.read("rejected")
    # The file has three real gaps of over a day, and no form may add a `sensor` alarm to those.
    native = [
        orjson.dumps({"asset": "native", "time": row["time"], **x})
        for row, (_, x) in zip(rows, timed, strict=True)
    ]
    records = encoded(in_process([monitor_with("bearing")], native)) + cluster.records()
    alarms = {
        asset: group
        for (channel, asset, _), group in by_asset(records).items()
        if channel == "alarms"
    }
    expected = faults_and_sensors(alarms["native"])
    assert [what for what, _ in expected].count(("sensor", "firing")) == 3
    for asset in ("telegraf", "tall", "avro"):
        found = faults_and_sensors(alarms[asset])
        assert [what for what, _ in found] == [what for what, _ in expected]
        # With skewed stamps, a day's patience may run out a reading later.
        assert all(
            abs(a[1] - b[1]) < timedelta(minutes=11) for a, b in zip(found, expected, strict=True)
        )
        assert found[-1][0] == ("fault_detected", "firing")
        assert timedelta(0) < found[-1][1] - CRACKED < timedelta(days=5)


def faults_and_sensors(alarms):
    fields = (alarm for alarm in map(orjson.loads, alarms) if alarm["rule"] != "rul_low")
    return [
        ((alarm["rule"], alarm["state"]), datetime.fromisoformat(alarm["time"])) for alarm in fields
    ]
