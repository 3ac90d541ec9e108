"""Tests `wearcast worker` as a process, on a broker."""

import os

import orjson
import pytest
from aiokafka import TopicPartition
from aiokafka.admin import NewPartitions, RecordsToDelete
from aiokafka.partitioner import DefaultPartitioner

from tests.broker import read_topic
from tests.kafka.cluster import PATIENCE_S, Cluster, Worker, wait_for
from tests.kafka.fleet import WEAR, by_asset, encoded, event, in_process, wear, write_config
from tests.support import data_file, wearcast
from wearcast.config import load_config
from wearcast.kafka.client.topics import STAGES

INNER = [f"{stage}-{role}" for stage in STAGES for role in ("input", "state")]


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path, WEAR | {"assets": "pump-*"})


def assert_same_as_in_process(cluster, config, messages):
    expected = encoded(in_process(load_config(config), messages))
    assert by_asset(cluster.records()) == by_asset(expected)
    return expected


def refusal(cluster, *arguments):
    """Start a worker that must exit with a usage error, and return its last line of log."""
    worker = cluster.start(*arguments)
    assert worker.process.wait(PATIENCE_S) == 2
    assert "Traceback" not in worker.log
    return worker.log.splitlines()[-1]


def test_untidy_input_a_retirement_and_sigterm(cluster, config):
    bad = [None, b"\xff\xfe", b"[" * 5000, b'{"asset":"pump-1","time":[1,2],"value":[1]}']
    first = [*wear("pump-1", 0, 210), *bad, *wear("fan-1", 0, 1), *wear("pump-2", 0, 100)]
    cluster.publish(first)
    worker = cluster.start("--config", config, "--checkpoint-interval=3600")
    wait_for(lambda: "failed" in str(worker.assets().get("pump-1")), "an alarm")
    wait_for(lambda: worker.assets().get("pump-2", {}).get("forecast"), "a forecast")
    assert worker.terminate() == 0
    assert cluster.read("forecast-state"), "SIGTERM wrote no checkpoint"
    group = cluster.with_admin(
        lambda admin: admin.describe_consumer_groups([cluster.topic("stages")])
    )
    assert group[0].to_object()["groups"][0]["members"] == []

    second = [*wear("pump-2", 95, 120), event("pump-1", 210, "retired")]
    worker = cluster.start("--config", config, data="empty").wait_until_ready()
    assert "failed" in [alarm["rule"] for alarm in worker.assets()["pump-1"]["alarms"]]
    for start, codec in enumerate(("gzip", "snappy", "lz4", "zstd")):
        cluster.publish(second[7 * start : 7 * start + 7], compression_type=codec)
    cluster.settle(worker)
    assert list(worker.assets()) == ["pump-2"]
    assert "pump-1" not in worker.get("/metrics")
    expected = assert_same_as_in_process(cluster, config, first + second)
    assert len(cluster.records()) == len(expected), "an orderly stop repeats nothing"
    assert len(cluster.read("rejected")) == len(bad) + len(["fan-1"]) + len(range(95, 99))
    for record in cluster.read("forecasts"):
        assert record.key.decode() == orjson.loads(record.value)["asset"]
        assert record.partition == DefaultPartitioner()(record.key, [0, 1, 2], [0, 1, 2])


def test_a_kill_changes_nothing_on_any_broker(broker, prefix, config, tmp_path):
    messages = [
        message for at in (0, 105) for n in "123" for message in wear(f"pump-{n}", at, at + 105)
    ]
    with Cluster(broker.address, prefix, tmp_path, ["--session-timeout=6"]) as cluster:
        cluster.publish(messages[:315])
        worker = cluster.start("--config", config, "--checkpoint-interval=1")
        cluster.settle(worker)
        cluster.publish(messages[315:])
        wait_for(lambda: cluster.read("alarms"), "an alarm", pause_s=0)
        worker.kill()
        cluster.settle(cluster.start("--config", config, "--checkpoint-interval=1"))
        assert_same_as_in_process(cluster, config, messages)


def test_a_flood_of_names_stays_within_the_cache(cluster, config):
    names = [f"pump-{number}" for number in range(1500)]
    messages = [
        message for time in range(2) for name in names for message in wear(name, time, time + 1)
    ]
    worker = cluster.start("--config", config, "--cache-mb=2", "--checkpoint-interval=3")
    for half in (messages[:1500], messages[1500:]):
        cluster.publish(half)
        cluster.settle(worker)
    (line,) = (
        line for line in worker.get("/metrics").splitlines() if line.startswith("wearcast_cache")
    )
    assert 0 < float(line.split()[-1]) <= 2 * 2**20
    assert {asset["last_reading"] for asset in worker.assets().values()} == {1}
    assert_same_as_in_process(cluster, config, messages)


def test_changes_are_followed_or_refused_and_never_misread(cluster, config, tmp_path):
    cluster.publish(wear("pump-1", 0, 130))
    worker = cluster.start("--config", config)
    cluster.settle(worker)
    assert worker.terminate() == 0
    stored = len(cluster.read("track-state"))

    assert "in 3 partitions, not 4" in refusal(cluster, "--config", config, "--partitions=4")
    assert "cannot continue" in refusal(cluster, "--kind=bearing", "--set=name=degradation")
    grow(cluster, INNER[:1], 5)
    assert "same number of partitions" in refusal(cluster, "--config", config)
    assert len(cluster.read("track-state")) == stored

    grow(cluster, INNER[1:], 5)
    cluster.delete("readings")
    cluster.publish(wear("pump-1", 130, 150))
    worker = cluster.start("--config", write_config(tmp_path, WEAR | {"threshold": 7}))
    cluster.settle(worker)
    assert "those added stay unused" in worker.log
    assert orjson.loads(cluster.read("forecasts")[-1].value)["status"] == "failed"
    assert "learning" not in str(cluster.read("forecasts")[-2:])


def grow(cluster, names, count):
    grown = {cluster.topic(name): NewPartitions(count) for name in names}
    cluster.with_admin(lambda admin: admin.create_partitions(grown))


@pytest.mark.parametrize(
    ("topic", "policy", "needed"),
    [("track-state", "delete", "compact"), ("readings", "compact", "delete")],
)
def test_a_topic_that_would_drop_what_is_needed_is_refused(cluster, config, topic, policy, needed):
    cluster.create(topic, 3, {"cleanup.policy": policy})
    assert f"Set it to {needed}" in refusal(cluster, "--config", config)


@pytest.mark.slow
def test_deleted_messages_are_reported_and_a_new_topic_is_never_taken_for_the_old(cluster, config):
    def run_worker():
        worker = cluster.start("--config", config)
        cluster.settle(worker)
        assert worker.terminate() == 0
        return worker.log

    def delete_messages(count):
        before = {TopicPartition(readings, 0): RecordsToDelete(count)}
        cluster.with_admin(lambda admin: admin.delete_records(before))

    readings = cluster.topic("readings")
    cluster.publish(wear("pump-1", 0, 60))
    run_worker()
    cluster.publish(wear("pump-1", 60, 80))
    delete_messages(67)
    assert "Kafka deleted 7 messages" in run_worker()

    cluster.delete("readings")
    cluster.publish(wear("pump-1", 80, 110))
    delete_messages(5)
    run_worker()
    assert orjson.loads(cluster.read("forecasts")[-1].value)["time"] == 100


@pytest.mark.slow
def test_topics_that_cannot_be_made_are_explained(cluster, config):
    assert "Lower --replication" in refusal(cluster, "--config", config, "--replication=99")


@pytest.mark.slow
def test_lost_state_is_reported(cluster, config):
    cluster.publish(wear("pump-1", 0, 30))
    worker = cluster.start("--config", config)
    cluster.settle(worker)
    assert worker.terminate() == 0
    cluster.with_admin(lambda admin: admin.delete_topics([cluster.topic("track-state")]))
    assert "Delete that directory" in refusal(cluster, "--config", config)
    assert "track-state has lost records" in refusal(
        cluster, "--config", config, f"--data-dir={cluster.directory / 'empty'}"
    )


@pytest.mark.slow
def test_topics_made_beforehand_and_a_directory_of_another_cluster(cluster, config, start_kafka):
    cluster.publish(wear("pump-1", 0, 150))
    worker = cluster.start("--config", config)
    cluster.settle(worker)
    assert worker.terminate() == 0
    with Cluster(start_kafka().address, cluster.prefix, cluster.directory, ()) as other:
        for name in ("readings", "forecasts", "alarms", "rejected", "layout", *INNER):
            is_compacted = name.endswith(("state", "layout"))
            config_of_topic = {"cleanup.policy": "compact"} if is_compacted else {}
            other.create(name, 1 if name == "layout" else 2, config_of_topic)
        messages = [wear("pump-1", 0, 60), wear("pump-2", 0, 60)]
        for partition, batch in enumerate(messages):
            other.publish(batch, partition)
        worker = other.start("--config", config, "--checkpoint-interval=1")
        other.settle(worker)
        assert "delete.retention.ms" in worker.log
        assert_same_as_in_process(other, config, messages[0] + messages[1])


@pytest.mark.slow
def test_real_turbines_give_what_run_gives_across_a_kill(cluster, tmp_path):
    files = [data_file(f"bearing/{name}.csv") for name in ("wt23", "care_b21", "haute_borne")]
    monitor = "--kind=bearing", "--set=baseline=60d"
    assert wearcast("run", *files, *monitor, "--out", tmp_path / "run").returncode == 0
    published = wearcast("publish", *files, "--broker", cluster.address, "--prefix", cluster.prefix)
    assert published.returncode == 0, published.stderr
    worker = cluster.start(*monitor).wait_until_ready()
    read_topic(cluster.address, cluster.topic("forecasts"), 100, PATIENCE_S)
    worker.kill()
    assert cluster.unstored(), "the kill came too late to show anything"
    cluster.settle(cluster.start(*monitor))
    expected = [
        (channel, line)
        for channel in ("forecasts", "alarms")
        for line in (tmp_path / "run" / f"{channel}.jsonl").read_bytes().splitlines()
    ]
    assert any(b"fault_detected" in line for _, line in expected)
    assert by_asset(record for record in cluster.records() if record[0] != "rejected") == by_asset(
        expected
    )


def test_sigterm_has_a_handler_before_the_slow_part_of_the_start(tmp_path):
    """Process 1 of a container would ignore SIGTERM if it had no handler."""
    os.mkfifo(config := tmp_path / "fleet.toml")
    worker = Worker(["--broker=127.0.0.1:1", "--config", config], tmp_path / "log")
    with config.open("w"):
        assert worker.terminate() == 0
