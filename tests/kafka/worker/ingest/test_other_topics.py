"""Tests a worker on input topics outside its prefix."""

import asyncio
import time
import types
from datetime import UTC, datetime

import orjson
import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.admin import NewPartitions

from tests.kafka.cluster import wait_for
from tests.kafka.fleet import WEAR, by_asset, encoded, in_process, wear, write_config
from wearcast.config import load_config
from wearcast.kafka.worker.ingest.assignor import InputAssignor


def test_one_asset_on_several_topics_with_a_backlog_and_a_kill(cluster, tmp_path):
    config, glob = write_config(tmp_path, WEAR), f"--topic=plant.{cluster.prefix}.*"
    messages = wear("pump", 0, 210)
    even, odd = cluster.add_input("even"), cluster.add_input("odd", partitions=2)
    # This is more than a round takes, so that the other topic would run far ahead.
    cluster.publish([message + b" " * 800_000 for message in messages[:120:2]], name=even)
    cluster.publish(messages[1:120:4], 0, odd)
    cluster.publish(messages[3:120:4], 1, odd)
    absent = f"other.{cluster.prefix}"
    worker = cluster.start("--config", config, glob, "--topic", absent)
    wait_for(
        lambda: f"{absent} does not exist" in worker.not_ready_reason(), "a missing topic to show"
    )
    wait_for(lambda: cluster.read("forecasts"), "a forecast", pause_s=0)
    worker.kill()
    assert absent not in cluster.with_admin(lambda admin: admin.list_topics())

    worker = cluster.start("--config", config, glob, "--start-from=latest")
    cluster.settle(worker.wait_until_ready())
    # What appears later is read from its beginning, and a transaction leaves no lag behind.
    late = cluster.add_input("late")

    async def send_in_a_transaction():
        options = {"bootstrap_servers": cluster.address, "transactional_id": cluster.prefix}
        async with AIOKafkaProducer(**options) as producer, producer.transaction():
            for message in messages[120:]:
                await producer.send(late, message)

    asyncio.run(send_in_a_transaction())
    cluster.settle(worker)
    assert by_asset(cluster.records()) == by_asset(
        encoded(in_process(load_config(config), messages))
    )
    wait_for(lambda: not worker.metric("lag_records"), "the lag to end")

    cluster.publish([b"junk"], 1, odd)
    cluster.settle(worker)
    (rejection,) = cluster.read("rejected")
    assert orjson.loads(rejection.value)["source"] == {"topic": odd, "partition": 1, "offset": 30}


@pytest.mark.slow
@pytest.mark.parametrize("start", ["latest", "a time"])
def test_a_start_holds_for_the_first_run_only(cluster, tmp_path, start):
    topic, messages = cluster.add_input("scada"), wear("pump", 0, 100)
    now_ms = int(time.time()) * 1000
    stamped = [{"value": x, "timestamp_ms": now_ms + n} for n, x in enumerate(messages)]
    first = 50 if start == "latest" else 30
    if start != "latest":
        start = datetime.fromtimestamp((now_ms + 30) / 1000, UTC).isoformat()
    options = "--config", write_config(tmp_path, WEAR), "--topic", topic, "--start-from", start
    cluster.publish(messages[:50] if start == "latest" else stamped[:50], name=topic)
    cluster.start(*options).wait_until_ready().kill()
    cluster.publish(messages[50:], name=topic)
    cluster.with_admin(lambda admin: admin.create_partitions({topic: NewPartitions(2)}))
    cluster.publish(wear("fan", 0, 60), 1, topic)
    cluster.settle(cluster.start(*options))
    expected = in_process(load_config(options[1]), messages[first:] + wear("fan", 0, 60))
    assert by_asset(cluster.records()) == by_asset(encoded(expected))


@pytest.mark.parametrize(
    ("topics", "shares"),
    [((["own"], ["own"]), [2, 2]), ((["own"], ["own", "other"]), [0, 8])],
    ids=["readings alone", "other topics"],
)
def test_who_reads_what(topics, shares):
    members = {
        f"worker-{n}": InputAssignor.metadata(subscribed) for n, subscribed in enumerate(topics)
    }
    cluster = types.SimpleNamespace(partitions_for_topic=lambda _: range(4))
    assigned = InputAssignor.assign(cluster, members)
    assert [len(assigned[name].partitions()) for name in members] == shares
