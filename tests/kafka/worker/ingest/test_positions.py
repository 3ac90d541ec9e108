"""Tests where a worker resumes when topics, offsets and changelogs change under it."""

import asyncio

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import RecordsToDelete
from aiokafka.structs import OffsetAndMetadata
from confluent_kafka.admin import AdminClient

from tests.kafka.cluster import wait_for
from tests.kafka.fleet import WEAR, by_asset, encoded, event, in_process, wear, write_config
from wearcast.config import load_config
from wearcast.kafka.worker.ingest.position_store import BEGINNING, InputPosition, resume

STORED = InputPosition("old", 5, 100)


@pytest.mark.parametrize(
    ("identity", "stored", "committed", "expected"),
    [
        ("old", None, (-1, ""), None),
        ("old", STORED, (120, "5"), (5, 120)),
        ("old", STORED, (-1, ""), (5, 100)),
        ("old", STORED, (7, ""), (5, 7)),
        ("old", STORED, (900, "4"), (5, 100)),
        ("old", None, (120, "1767607200000"), (1767607200000, 120)),
        ("new", STORED, (120, "5"), (6, BEGINNING)),
        ("new", STORED, (20, "6"), (6, 20)),
        ("", STORED, (120, "5"), (5, 120)),
    ],
    ids=[
        "never read",
        "as usual",
        "offsets expired",
        "reset by an operator",
        "a commit for the topic before",
        "from the first release",
        "made again",
        "a frozen worker wrote the stored position last",
        "a broker without ids",
    ],
)
def test_where_to_resume(identity, stored, committed, expected):
    position = resume(identity, stored, OffsetAndMetadata(*committed))
    assert position == (expected and InputPosition(identity, *expected))


def test_a_new_topic_expired_offsets_and_a_changelog_with_no_last_record(cluster, tmp_path):
    async def end_changelog_on_a_marker(last):
        """Leave no record at the last offset, as when the last records were compacted away."""
        options = {"bootstrap_servers": cluster.address, "transactional_id": cluster.prefix}
        async with AIOKafkaProducer(**options) as producer, producer.transaction():
            await producer.send(last.topic, last.value, last.key, last.partition)

    config = write_config(tmp_path, WEAR)
    before = [*wear("old", 0, 10), event("old", 10, "retired"), *wear("pump", 0, 30)]
    after = [*wear("pump", 30, 130), *wear("other", 0, 20), event("other", 20, "retired")]
    cluster.publish(before)
    worker = cluster.start("--config", config)
    cluster.settle(worker)
    worker.freeze()
    cluster.delete("readings")
    cluster.publish(after)
    worker.thaw()
    wait_for(lambda: worker.metric("messages_total") == len(before + after), "every message")
    cluster.settle(worker)
    assert "was deleted and made again" in worker.log
    assert worker.terminate() == 0

    admin = AdminClient({"bootstrap.servers": cluster.address})
    for done in admin.delete_consumer_groups([*map(cluster.topic, ("ingest", "stages"))]).values():
        done.result()
    first_gone = {TopicPartition(cluster.topic("readings"), 0): RecordsToDelete(21)}
    cluster.with_admin(lambda admin: admin.delete_records(first_gone))
    asyncio.run(end_changelog_on_a_marker(cluster.read("track-state")[-1]))
    cluster.publish(last := wear("pump", 130, 210))
    worker = cluster.start("--config", config, data="empty")
    wait_for(lambda: "failed" in str(worker.assets().get("pump")), "the alarm")
    assert list(worker.assets()) == ["pump"]
    assert worker.metric("messages_total") == len(last)
    assert worker.terminate() == 0
    expected = encoded(in_process(load_config(config), before + after + last))
    assert by_asset(cluster.records()) == by_asset(expected)
