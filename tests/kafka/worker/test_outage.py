"""Tests what an operator sees while Kafka is down."""

import orjson
import pytest

from tests.kafka import fleet
from tests.kafka.cluster import Cluster, wait_for
from tests.support import monitor_with


@pytest.mark.slow
def test_an_outage_is_logged_once_and_shows_in_the_metrics(start_kafka, prefix, tmp_path):
    kafka = start_kafka()
    with Cluster(kafka.address, prefix, tmp_path) as cluster:
        worker = cluster.start(f"--config={fleet.write_config(tmp_path, fleet.WEAR)}")
        worker.wait_until_ready()
        messages = fleet.wear("pump", 0, 220)
        cluster.publish(messages[:120])
        kafka.kill()
        wait_for(lambda: "wearcast_ready 0.0" in worker.get("/metrics"), "the outage to show")
        assert worker.get("/healthz")
        kafka.start()
        worker.wait_until_ready()
        cluster.publish(messages[120:])
        cluster.settle(worker)
        expected = fleet.in_process([monitor_with(**fleet.WEAR)], messages)
        assert fleet.by_asset(cluster.records()) == fleet.by_asset(fleet.encoded(expected))
    complaints = [
        entry for entry in map(orjson.loads, worker.log.splitlines()) if "outage" in entry
    ]
    assert [complaint["outage"] for complaint in complaints] == [True, False]
