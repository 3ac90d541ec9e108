"""Tests that workers give the records of a single process when `farm` is set."""

import csv
import math
import os
import random
from itertools import islice

import orjson
import pytest

from tests.engine.test_farm import FARMS, fleet
from tests.engine.toy import ToyWithPeers, digest_medians, toy_monitor
from tests.kafka.cluster import wait_for
from tests.kafka.fleet import by_asset, encoded, simulate, write_config
from tests.kafka.rig import PARTITIONS, PartitionedRig
from tests.support import ROOT
from wearcast.config import load_config
from wearcast.engine.pipeline import Pipeline
from wearcast.intake.as_messages import file_messages
from wearcast.intake.messages import MessageReader
from wearcast.intake.reading import read_files
from wearcast.kafka.worker.framing import make_frames
from wearcast.replay.runner import run_batches


def messages():
    """Return the messages of one asset after another, in blocks that span days."""
    return [
        orjson.dumps({"asset": asset, "time": block[:, 0].tolist(), "wear": block[:, 1].tolist()})
        for asset, rows in fleet().items()
        for block in (rows[start : start + 7] for start in range(0, len(rows), 7))
    ]


def read(monitor, start=0, stop=None):
    numbered = [(offset, None, value) for offset, value in enumerate(messages())]
    return MessageReader([monitor]).read(0, numbered[start:stop]).deliveries


def in_one_process(monitor):
    pipeline = Pipeline([monitor])
    records = [record for delivery in read(monitor) for record in pipeline.apply(delivery)]
    return by_asset(encoded(records + pipeline.settle()))


@pytest.mark.parametrize("seed", range(4))
def test_no_order_of_partitions_and_crashes_changes_the_output(seed):
    monitor, rng = toy_monitor(ToyWithPeers, **FARMS), random.Random(seed)
    rig = PartitionedRig(monitor)
    for start in range(0, len(messages()), 9):
        again = rng.randint(0, start)
        rig.put("condition", make_frames({0: read(monitor, again, start + 9)}, {0: 1}, PARTITIONS))
    while rig.behind():
        while behind := rig.behind():
            place, fault = rng.choice(behind), rng.random()
            rig.step(place)
            if fault < 0.2:
                rig.checkpoint(place)
                rig.hosts[place].table.shrink(0.5)
            elif fault < 0.3:
                rig.checkpoint(place, rng.random())
                rig.recover(place)
        for draft in rig.drafts():
            rig.put("track", {draft.partition: 2 * draft.frames})
    assert by_asset(encoded(rig.records)) == in_one_process(monitor)


@pytest.fixture
def toy_installed(tmp_path, monkeypatch):
    metadata = tmp_path / "site/toy-1.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[wearcast.kinds]\ntoy = tests.engine.toy:ToyWithPeers"
    )
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, (metadata.parent, ROOT))))


def test_a_backlog_on_two_workers_of_which_one_is_killed(cluster, toy_installed, tmp_path):
    config = f"--config={write_config(tmp_path, {'kind': 'toy', **FARMS})}"
    cluster.publish(messages())
    first, second = (cluster.start(config, data=tmp_path / name) for name in "ab")
    first.wait_until_ready()
    wait_for(
        lambda: any(b'"N-1"' in record.value for record in cluster.read("forecasts")), "the farm"
    )
    first.kill()
    cluster.settle(second)
    assert by_asset(cluster.records()) == in_one_process(toy_monitor(ToyWithPeers, **FARMS))


def test_a_live_farm_goes_on_without_a_silent_peer_once_farm_is_set(
    cluster, toy_installed, tmp_path
):
    def start(**settings):
        return cluster.start(f"--config={write_config(tmp_path, {'kind': 'toy', **settings})}")

    def send(worker, days, assets):
        readings = [
            {"asset": asset, "time": day * 86400, "wear": 1} for day in days for asset in assets
        ]
        cluster.publish(map(orjson.dumps, readings))
        cluster.settle(worker)

    send(alone := start(), range(2), "ABCD")
    alone.terminate()
    send(worker := start(farm="all"), range(2, 5), "ABCD")
    send(worker, [5], "ABC")
    forecasts = (orjson.loads(record.value) for record in cluster.read("forecasts"))
    last = {forecast["asset"]: forecast for forecast in forecasts}
    assert [last[asset]["signal"]["measured"] for asset in "ABCD"] == [6, 6, 6, 5]
    assert last["A"]["health"]["sisters"] == digest_medians([math.nan] * 4 + [1, 1])


def test_bearings_published_from_a_file_each_give_what_run_gives(cluster, tmp_path):
    """Each turbine waits for its own fits while the others go on."""
    table, turbines = simulate(tmp_path, "bearing", 4, farm="all", baseline="10d")
    config, paths = f"--config={write_config(tmp_path, table)}", []
    for asset, columns in turbines.items():
        rows = ([asset, *row] for row in islice(zip(*columns.values(), strict=True), 30 * 144))
        paths.append(tmp_path / f"{asset}.csv")
        with paths[-1].open("w") as file:
            csv.writer(file).writerows([["asset", *columns], *rows])
    monitors = load_config(tmp_path / "fleet.toml")
    records = []
    run_batches(
        monitors, read_files(paths, monitors), tmp_path, processes=1, on_record=records.append
    )
    assert any(record.fields.get("health", {}).get("sisters") for record in records)

    messages = file_messages(paths, monitors, on_note=print, on_rejected=print)
    cluster.publish([value for _, value in messages])
    cluster.settle(cluster.start(config))
    streamed = [record for record in cluster.records() if record[0] != "rejected"]
    assert by_asset(streamed) == by_asset(encoded(records))
