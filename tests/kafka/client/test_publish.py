"""Tests `wearcast publish` as a user runs it."""

import orjson
import pytest

from tests.broker import read_topic
from tests.kafka import fleet
from tests.kafka.cluster import PATIENCE_S
from tests.support import data_file, wearcast
from wearcast.config import load_config


def publish(cluster, *arguments):
    flags = (f"--broker={cluster.address}", f"--prefix={cluster.prefix}")
    return wearcast("publish", *arguments, *flags, timeout=240)


def test_a_worker_makes_of_a_published_file_what_run_does(cluster, tmp_path):
    rows = [f"{asset},{time},{time / 20}" for time in range(220) for asset in ("A", "B")]
    rows.insert(100, "A,yesterday,3")
    (tmp_path / "pumps.csv").write_text("\n".join(["asset,time,value", *rows]))
    config = f"--config={fleet.write_config(tmp_path, fleet.WEAR)}"

    published = publish(cluster, tmp_path / "pumps.csv")
    assert published.returncode == 0, published.stderr
    assert f"2 assets to {cluster.prefix}.readings" in published.stdout
    assert "Not sent: 1 row" in published.stderr
    assert "pumps.csv, line 102" in published.stderr
    readings = cluster.read("readings")
    assert all(record.key.decode() == orjson.loads(record.value)["asset"] for record in readings)

    cluster.settle(cluster.start(config))
    assert wearcast("run", tmp_path / "pumps.csv", config, "--out", tmp_path).returncode == 0
    for name in ("forecasts", "alarms"):
        expected = (tmp_path / f"{name}.jsonl").read_bytes().splitlines()
        assert sorted(record.value for record in cluster.read(name)) == sorted(expected) != []


def test_a_file_that_cannot_be_read_sends_nothing(cluster, tmp_path):
    (tmp_path / "good.csv").write_text("time,value\n1,2\n")
    result = publish(cluster, tmp_path / "good.csv", tmp_path / "absent.csv")
    assert result.returncode == 2
    assert "absent.csv" in result.stderr
    assert cluster.topic("readings") not in cluster.with_admin(lambda admin: admin.list_topics())


def test_a_history_pages_only_for_what_is_still_wrong(cluster, tmp_path):
    def lives(asset, hours, since=0):
        return [f"{asset},{hour},{(hour - since) / 20}," for hour in hours]

    rows = [*lives("worn", range(300)), *lives("mended", range(220)), "mended,220,,replaced"]
    rows += lives("mended", range(221, 300), 220)
    (tmp_path / "past.csv").write_text("\n".join(["asset,time,value,event", *rows]))
    live = [
        orjson.dumps({"asset": asset, "time": hour, "value": (hour - since) / 20})
        for hour in range(300, 310)
        for asset, since in (("worn", 0), ("mended", 220))
    ]
    cluster.publish(live[:4])
    tables = (fleet.WEAR | {"name": name} for name in ("seal", "shaft"))
    worker = cluster.start(f"--config={fleet.write_config(tmp_path, *tables)}")
    assert "seal.csv" in publish(cluster, tmp_path / "past.csv", "--history", "seal.csv").stderr
    assert "Monitor seal" in publish(cluster, tmp_path / "past.csv", "--history", "seal").stdout
    cluster.publish(live[4:])
    cluster.settle(worker)
    assert not cluster.read("rejected")
    alarms = [orjson.loads(record.value) for record in cluster.read("alarms")]
    assert {(record["asset"], record["state"]) for record in alarms} == {("worn", "firing")}
    without_backfill = fleet.in_process(load_config(tmp_path / "fleet.toml"), live)
    found, without_backfill = (
        fleet.by_asset(cluster.records()),
        fleet.by_asset(fleet.encoded(without_backfill)),
    )
    keys = [("forecasts", "mended", name) for name in ("seal", "shaft")]
    assert [found[key] == without_backfill[key] for key in keys] == [False, True]


@pytest.mark.slow
def test_wt23s_past_under_its_live_feed_finds_the_crack_across_a_kill(cluster, tmp_path):
    header, *lines = data_file("bearing/wt23.csv").read_text().splitlines()
    live_from, live_to = 110 * 144, 125 * 144
    (tmp_path / "past.csv").write_text("\n".join([header, *lines[:live_from]]))
    names = header.split(",")
    live = [
        orjson.dumps(dict(zip(names, line.split(","), strict=True)))
        for line in lines[live_from:live_to]
    ]
    cluster.publish(live[:10])
    worker = cluster.start("--kind=bearing", "--checkpoint-interval=0.1")
    cluster.settle(worker)
    worker.freeze()
    published = publish(cluster, tmp_path / "past.csv", "--history", "--kind=bearing")
    assert published.returncode == 0, published.stderr
    cluster.publish(live[10:200])
    stored = len(cluster.read("condition-input"))
    worker.thaw()
    read_topic(cluster.address, cluster.topic("condition-input"), stored + 1, PATIENCE_S)
    worker.kill()
    assert cluster.unstored(), "the kill came too late to show anything"
    cluster.publish(live[200:])
    cluster.settle(cluster.start("--kind=bearing"))
    assert not cluster.read("rejected")
    first = orjson.loads(cluster.read("alarms")[0].value)
    assert first["rule"] == "fault_detected"
    assert "2021-04-26T05:40" < first["time"] < "2021-05-01T05:40"
