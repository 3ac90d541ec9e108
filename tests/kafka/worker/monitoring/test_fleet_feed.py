"""Tests the live page's server on real Kafka, against what real workers say of themselves."""

import functools

import msgspec
import pytest

from tests.compatibility.freeze import RELEASES
from tests.engine.toy import toy_monitor
from tests.kafka import fleet
from tests.kafka.cluster import wait_for
from tests.kafka.rig import Rig
from tests.views.live import ServerThread
from tests.views.records import forecast
from wearcast.kafka.client.connection import Connection
from wearcast.kafka.worker.monitoring.fleet_feed import feed_fleet, read_forecast_state
from wearcast.kafka.worker.state.changelog import STATE


def serve(cluster, store="store"):
    connection = Connection((cluster.address,), cluster.prefix)
    return ServerThread(functools.partial(feed_fleet, connection), cluster.directory / store)


def forecasts_and_alarms(assets):
    return {
        asset["asset"]: (asset["forecast"], sorted(map(str, asset["alarms"]))) for asset in assets
    }


def wait_until_alike(served, expected):
    def is_alike():
        page = served.get("/assets")
        return page != 503 and forecasts_and_alarms(page["assets"]) == expected

    wait_for(is_alike, "the page to agree")


def delete(cluster, *names):
    cluster.with_admin(lambda admin: admin.delete_topics([*map(cluster.topic, names)]))


def test_it_agrees_with_the_worker_after_a_restart_a_retirement_and_lost_topics(cluster):
    with serve(cluster) as served:
        wait_for(lambda: "There is no topic" in served.fleet.feed_error, "the complaint")
        worker = cluster.start(f"--config={fleet.write_config(cluster.directory, fleet.WEAR)}")
        lasts = {"young": 20, "gone": 20, "dead": 220}
        cluster.publish(
            [message for asset, last in lasts.items() for message in fleet.wear(asset, 0, last)]
        )
        cluster.settle(worker)
        wait_until_alike(served, forecasts_and_alarms(worker.assets().values()))
        steps = iter(range(20, 60))

        def has_activity():
            step = next(steps)
            cluster.publish(fleet.wear("young", step, step + 1))
            return served.fleet.ingest_arrivals.last_seen_at

        wait_for(has_activity, "a sign of life", pause_s=2)
    cluster.publish([fleet.event("gone", 20, "retired"), *fleet.wear("young", 60, 70)])
    cluster.settle(worker)
    expected = forecasts_and_alarms(worker.assets().values())
    assert (sorted(expected), bool(expected["dead"][1])) == (["dead", "young"], True)
    with serve(cluster) as served:
        wait_until_alike(served, expected)
    worker.kill()
    # As if their records had all expired.
    delete(cluster, "forecasts", "alarms")
    with serve(cluster, "another") as served:
        wait_until_alike(served, expected)


@pytest.mark.slow
def test_an_asset_that_a_narrowed_monitor_has_left_is_not_reported_as_quiet(cluster):
    worker = cluster.start(f"--config={fleet.write_config(cluster.directory, fleet.WEAR)}")
    cluster.publish([*fleet.wear("kept", 0, 20), *fleet.wear("left", 0, 220)])
    cluster.settle(worker)
    expected = forecasts_and_alarms([worker.assets()["kept"]])
    assert worker.terminate() == 0
    cluster.start(
        f"--config={fleet.write_config(cluster.directory, fleet.WEAR | {'assets': 'k*'})}"
    )
    with serve(cluster) as served:
        wait_until_alike(served, expected)


def test_a_forecast_state_is_read_in_this_format_and_the_last():
    rig = Rig([toy_monitor()])
    rig.ingest([b'{"asset": "A", "time": 0, "wear": 100}'])
    rig.finish()
    stored, _ = msgspec.msgpack.decode((RELEASES / "0.2.0/worker.msgpack").read_bytes())
    released = [change for (stage, _), *_, log in stored if stage == "forecast" for change in log]
    for changes in rig.changelogs["forecast"], released:
        states = [(key, value) for key, value in changes if value and key.startswith(STATE)]
        assert states
        assert all(read_forecast_state(key, value).forecast for key, value in states)


def test_a_store_is_not_taken_for_that_of_other_topics(cluster):
    cluster.publish([forecast("old").encoded], name="forecasts")
    with serve(cluster) as served:
        wait_until_alike(served, {"old": (forecast("old").fields, [])})
    delete(cluster, "forecasts")
    cluster.publish([forecast(name).encoded for name in "AB"], name="forecasts")
    with serve(cluster) as served:
        wait_until_alike(served, {name: (forecast(name).fields, []) for name in "AB"})
