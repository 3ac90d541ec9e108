"""Tests that a worker finds WT23's crack within five days, after each error of an operator.

Every error hits its own copy of the turbine, so that the cases can share their workers.
"""

import csv
import uuid
from datetime import UTC, datetime, timedelta

import orjson
import pytest

from tests.kafka.cluster import Cluster
from tests.kafka.fleet import event, message, write_config
from tests.support import data_file

CRACKED = datetime(2021, 4, 26, 5, 40, tzinfo=UTC)
# Days of readings: the errors come after the baseline, and the monitors change after the alarm.
ERROR_DAY, CHANGE_DAY, LAST_DAY = 100, 125, 135
ROWS_PER_DAY = 144
FOUND = ("future", "jump", "event", "narrowed", "removed", "retuned")


def wt23():
    with data_file("bearing/wt23.csv").open() as file:
        _, times, *inputs = zip(*csv.reader(file), strict=True)
    return {"time": times[1:]} | {
        column[0]: [float(v) if v else None for v in column[1:]] for column in inputs
    }


def days(columns, start, stop):
    rows = range(start * ROWS_PER_DAY, stop * ROWS_PER_DAY, 5 * ROWS_PER_DAY)
    return [message(asset, columns, row, 5 * ROWS_PER_DAY) for row in rows for asset in FOUND]


def stamped_in(year, asset, columns, count):
    times = [f"{year}-01-01T0{hour}:00:00Z" for hour in range(count)]
    return [message(asset, columns | {"time": times}, row) for row in range(count)]


@pytest.fixture(scope="module")
def outcome(apache_kafka, tmp_path_factory):
    """Return the records with their channels, and the worker that ran under changed monitors."""
    columns, folder = wt23(), tmp_path_factory.mktemp("operator_errors")
    main = {"kind": "bearing", "rul_window": "1y"}
    tables = {
        name: main | {"name": name, "assets": assets}
        for name, assets in (("main", "[efjnt]*"), ("removed", "removed"), ("retuned", "retuned"))
    }
    with Cluster(apache_kafka.address, f"test-{uuid.uuid4().hex[:10]}", folder) as cluster:
        cluster.publish(days(columns, 0, ERROR_DAY))
        cluster.publish(
            [
                *stamped_in(2099, "future", columns, 2),
                # In the past by Kafka's clock, so only the readings that follow can show it.
                *stamped_in(2024, "jump", columns, 4),
                event("event", "2099-01-01T00:00:00Z", "replaced"),
                event("typo", "2021-04-11T00:00:00Z", "replaced"),
                *days(columns, ERROR_DAY, CHANGE_DAY),
            ]
        )
        worker = cluster.start(f"--config={write_config(folder, *tables.values())}")
        cluster.settle(worker)
        worker.terminate()
        changed = tables["main"] | {"assets": "[efjt]*"}, tables["retuned"] | {"rul_window": "1min"}
        worker = cluster.start(f"--config={write_config(folder, *changed)}").wait_until_ready()
        cluster.publish(days(columns, CHANGE_DAY, LAST_DAY))
        cluster.settle(worker)
        records = [(channel, orjson.loads(value)) for channel, value in cluster.records()]
        yield records, worker


def of(outcome, channel, asset):
    return [x for name, x in outcome[0] if name == channel and x["asset"] == asset]


def faults(outcome, asset):
    return [alarm for alarm in of(outcome, "alarms", asset) if alarm["rule"] == "fault_detected"]


@pytest.mark.parametrize("asset", FOUND)
def test_the_crack_is_found_on_time(outcome, asset):
    first = faults(outcome, asset)[0]
    assert first["state"] == "firing"
    assert timedelta(0) < datetime.fromisoformat(first["time"]) - CRACKED < timedelta(days=5)


def test_wrong_stamps_cost_no_true_reading(outcome):
    codes = {
        asset: [rejection["code"] for rejection in of(outcome, "rejected", asset)]
        for asset in FOUND[:3]
    }
    assert codes == {"future": ["time_jump"] * 2, "jump": [], "event": ["time_jump"]}
    assert len({faults(outcome, asset)[0]["time"] for asset in FOUND}) == 1


def test_a_mistyped_asset_is_rejected_and_not_created(outcome):
    assert [rejection["code"] for rejection in of(outcome, "rejected", "typo")] == ["unknown_asset"]
    assert set(outcome[1].assets()) == {"future", "jump", "event", "retuned"}


@pytest.mark.parametrize(
    ("asset", "why"),
    [
        ("removed", "No longer watched: its monitor was removed"),
        ("narrowed", "No longer watched: its monitor's `assets` no longer match"),
        ("retuned", "Ended after a change of rul_window from 1y to 1min"),
    ],
)
def test_an_alarm_that_a_change_ends_says_why(outcome, asset, why):
    ended = [alarm for alarm in of(outcome, "alarms", asset) if alarm["rule"] == "rul_low"][-1]
    assert ended["message"].startswith(why)
    assert "'retuned' goes on after a change of rul_window" in outcome[1].log
