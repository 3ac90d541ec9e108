"""Tests finding and sampling input topics."""

from datetime import UTC, datetime

import pytest

from wearcast.errors import UsageError
from wearcast.kafka.client.connection import Connection
from wearcast.kafka.client.inputs import InputTopics, parse_start, sample_topics


def test_a_sample_is_the_newest_and_a_few_oldest_and_joins_no_group(cluster):
    topic, empty = cluster.add_input("scada", partitions=3), cluster.add_input("empty")
    for partition, count in ((0, 500), (2, 4)):
        cluster.publish([b"%d" % number for number in range(count)], partition, topic)
    connection = Connection((cluster.address,), cluster.prefix)
    sample = sample_topics(connection, [f"plant.{cluster.prefix}.*"], max_messages=100)
    offsets = {tp: [record.offset for record in records] for tp, records in sample.items()}
    assert offsets == {(topic, 0): [*range(5), *range(450, 500)], (topic, 2): [0, 1, 2, 3]}
    assert cluster.prefix not in str(cluster.with_admin(lambda admin: admin.list_consumer_groups()))
    with pytest.raises(UsageError, match="no message"):
        sample_topics(connection, [empty])
    with pytest.raises(UsageError, match=f"Did you mean '{topic}'"):
        sample_topics(connection, [f"{topic}s"])


def test_a_glob_never_feeds_a_worker_its_own_output(cluster):
    for name in ("alarms", "raw"):
        cluster.create(name)
    wanted = InputTopics(Connection((cluster.address,), cluster.prefix), ["*", "absent.*"])
    found, missing = cluster.with_admin(wanted.find)
    assert [name for name in found if name.startswith((cluster.prefix, "_"))] == [
        cluster.topic("raw")
    ]
    assert missing == ["absent.*"]


@pytest.mark.parametrize(
    ("name", "message"), [(r"^scada\..*", "a glob such as"), ("wearcast.alarms", "Workers write")]
)
def test_what_cannot_be_input_is_refused(name, message):
    with pytest.raises(UsageError, match=message):
        InputTopics(Connection(("127.0.0.1:1",)), [name])


def test_a_start_with_no_zone_is_in_utc():
    assert parse_start("2026-01-05") == datetime(2026, 1, 5, tzinfo=UTC)
    with pytest.raises(UsageError, match="earliest, latest or a time"):
        parse_start("yesterday")
