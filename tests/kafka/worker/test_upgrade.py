"""Tests the upgrade from each earlier release to this one, with an alarm open."""

import os
import subprocess
import sys

import orjson
import pytest

from tests.kafka.cluster import wait_for
from tests.kafka.fleet import WEAR, event, wear, write_config
from tests.support import ROOT
from wearcast.engine.stored_state import STATE_FORMAT
from wearcast.kafka.worker.frames import FRAME_FORMAT
from wearcast.kafka.worker.releases import GROUP_PROTOCOL

RELEASE_COMMITS = {"0.1.0": "d465e54", "0.2.0": "c678871"}


def test_the_group_protocol_changes_with_the_stored_formats():
    """A worker of an earlier release would otherwise be given states that it cannot read."""
    assert (GROUP_PROTOCOL, STATE_FORMAT, FRAME_FORMAT) == ("wearcast-3", 3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASE_COMMITS)
def test_a_new_worker_waits_for_old_ones_and_goes_on_from_their_state(release, cluster, tmp_path):
    command = ["git", "archive", RELEASE_COMMITS[release]]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    subprocess.run(["tar", "--extract"], input=archive.stdout, cwd=tmp_path, check=True)
    # A release patches its Kafka libraries, so it runs with the versions that it was tested with.
    install = [
        "pip",
        "install",
        "--quiet",
        "--target=installed",
        "--constraint=constraints.txt",
        ".",
    ]
    subprocess.run([sys.executable, "-m", *install], cwd=tmp_path, check=True)
    released = os.environ | {"PYTHONPATH": str(tmp_path / "installed")}
    config = f"--config={write_config(tmp_path, WEAR)}"

    cluster.publish([*wear("worn", 0, 210), *wear("sound", 0, 50)])
    old = cluster.start(config, env=released)
    cluster.settle(old)
    new = cluster.start(config)
    wait_for(lambda: "another release" in new.not_ready_reason(), "the new worker to wait")
    assert "Stop them all with SIGTERM" in new.log
    cluster.publish(wear("sound", 50, 60))
    cluster.settle(old, new)
    open_alarms = old.assets()["worn"]["alarms"]
    # Killed, it leaves frames of its own for the new worker to apply.
    cluster.publish(wear("sound", 60, 70))
    wait_for(lambda: old.assets()["sound"]["last_reading"] == 69, "the last readings")
    old.kill()

    assert new.wait_until_ready().assets()["worn"]["alarms"] == open_alarms != []
    cluster.publish([*wear("sound", 70, 210), event("worn", 210, "replaced")])
    cluster.settle(new)
    alarms = {
        record.value: orjson.loads(record.value) for record in cluster.read("alarms")
    }.values()
    failed = [(alarm["asset"], alarm["state"]) for alarm in alarms if alarm["rule"] == "failed"]
    assert sorted(failed) == [("sound", "firing"), ("worn", "firing"), ("worn", "resolved")]
    assert not cluster.read("rejected")
