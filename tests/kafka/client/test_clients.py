"""Tests `publish.send`, `wearcast tail`, and the alarm consumer shown in docs/operations.md."""

import contextlib
import os
import re
import subprocess
import sys

import orjson
import pytest

from tests.kafka import fleet
from tests.kafka.cluster import wait_for
from tests.support import ROOT, monitor_with, wearcast
from wearcast.errors import WearcastError
from wearcast.kafka.client import publish
from wearcast.kafka.client.connection import Connection


def connect(cluster):
    return Connection((cluster.address,), cluster.prefix)


def variables(cluster):
    return os.environ | {"WEARCAST_BROKER": cluster.address, "WEARCAST_PREFIX": cluster.prefix}


@contextlib.contextmanager
def background(cluster, *arguments):
    """Run Python, and yield a function that gives the lines that it has printed."""
    output = cluster.directory / "output"
    with output.open("wb") as file:
        options = {"env": variables(cluster), "cwd": cluster.directory}
        process = subprocess.Popen(
            [sys.executable, *arguments], stdout=file, stderr=file, **options
        )

    def lines():
        assert process.poll() is None, output.read_text()
        return output.read_text().splitlines()

    try:
        yield lines
    finally:
        process.kill()
        process.wait()


def alarm(number, asset="T1"):
    fields = {"id": str(number), "asset": asset, "monitor": "main", "time": number}
    details = {"rule": "failed", "severity": "critical", "state": "firing", "message": f"#{number}"}
    return orjson.dumps(fields | details)


def test_send_keeps_each_assets_order_in_one_partition(cluster):
    cluster.create("readings", partitions=3)
    messages = [(f"asset-{number % 7}", b"%d" % number) for number in range(5000)]
    assert publish.send(connect(cluster), messages) == len(messages)
    records = cluster.read("readings")
    assert len({record.partition for record in records}) > 1
    assert len({(record.key, record.partition) for record in records}) == 7
    arrived = sorted(
        ((record.key.decode(), record.value) for record in records), key=lambda m: m[0]
    )
    assert arrived == sorted(messages, key=lambda message: message[0])


def test_what_is_yielded_goes_out_while_the_source_waits_and_before_it_fails(cluster):
    def source():
        yield "A", b"1"
        wait_for(lambda: cluster.read("readings"), "the first message")
        yield "A", b"2"
        raise ValueError("the source broke")

    with pytest.raises(ValueError, match="the source broke"):
        publish.send(connect(cluster), source())
    assert [record.value for record in cluster.read("readings")] == [b"1", b"2"]


def test_a_message_that_kafka_refuses_is_an_error(cluster):
    cluster.create("readings", config={"max.message.bytes": "1000"})
    with pytest.raises(WearcastError, match="too large"):
        publish.send(connect(cluster), [("A", bytes(2000))])


@pytest.mark.slow
def test_send_gives_up_on_a_broker_that_dies(start_kafka, monkeypatch):
    kafka = start_kafka()

    def source():
        yield "A", b"1"
        monkeypatch.setattr(publish, "BROKER_TIMEOUT_S", 2)
        kafka.kill()
        while True:
            yield "A", b"2"

    with pytest.raises(WearcastError, match="stopped answering"):
        publish.send(Connection((kafka.address,)), source())


def test_tail_waits_for_its_topic_and_drops_repeats_foreign_records_and_escapes(cluster):
    with background(cluster, "-m", "wearcast", "tail", "--assets=T*") as lines:
        assert "There is no topic" in wait_for(lines, "a notice")[0]
        sent = [alarm(1), alarm(2, "other"), alarm(1), b"[]", alarm(3, "T\x1b[2J")]
        cluster.publish(sent, name="alarms")
        wait_for(lambda: "#3" in lines()[-1], "the last alarm")
        assert [line for line in lines() if "warning: " not in line] == [
            "1  T1  main  CRITICAL  failed  #1",
            "3  T\\x1b[2J  main  CRITICAL  failed  #3",
        ]


def test_tail_begins_at_the_end(cluster):
    cluster.publish([alarm(1)], name="alarms")
    with background(cluster, "-m", "wearcast", "tail", "--json") as lines:
        wait_for(lines, "a notice")
        cluster.publish([alarm(2)], name="alarms")
        assert wait_for(lambda: lines()[1:], "an alarm") == [alarm(2).decode()]


@pytest.mark.parametrize(
    ("topic", "line"),
    [
        ("forecasts", r"150\.0  pump  degradation  degrading  .* left: \S+ (hours|days) \(.+\)"),
        ("rejected", r"partition 0 offset 151  \w+: .*  not JSON"),
    ],
    ids=["forecasts", "rejected"],
)
def test_tail_puts_the_engines_records_into_words(cluster, topic, line):
    messages = [*fleet.wear("pump", 0, 151), b"not JSON"]
    records = fleet.in_process([monitor_with(**fleet.WEAR)], messages)
    cluster.publish([record.encoded for record in records if record.channel == topic], name=topic)
    result = wearcast("tail", topic, "--no-follow", env=variables(cluster), timeout=120)
    assert re.fullmatch(line, result.stdout.splitlines()[-1])


def test_the_manuals_consumer_acts_on_each_alarm_once_across_a_restart(cluster):
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.S)
    # A group for each run: the second need not wait for the first, and is sent everything again.
    for group, sent, expected in (("a", [1, 2, 1, 3], [1, 2, 3]), ("b", [2, 3, 4], [4])):
        cluster.publish(map(alarm, sent), name="alarms")
        with background(cluster, "-c", program.replace("pager", cluster.topic(group))) as lines:
            last = f"T1 failed firing #{expected[-1]}"
            wait_for(lambda last=last: last in lines(), "the last alarm")
            acted_on = [line for line in lines() if line.startswith("T1")]
            wait_for(lambda group=group: is_committed(cluster, group), "the commit")
        assert acted_on == [f"T1 failed firing #{number}" for number in expected]


def is_committed(cluster, group):
    done = cluster.with_admin(lambda admin: admin.list_consumer_group_offsets(cluster.topic(group)))
    return sum(position.offset for position in done.values()) == len(cluster.read("alarms"))
