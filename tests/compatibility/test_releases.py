"""What was stored by, or written against, any release still works."""

import json

import msgspec
import pytest

import wearcast
from tests.compatibility.freeze import RELEASES, latest_of, public_surface
from tests.kafka.rig import PartitionedRig

releases = pytest.mark.parametrize("folder", sorted(RELEASES.iterdir()), ids=lambda path: path.name)


@releases
def test_every_public_name_is_still_there(folder):
    assert set((folder / "surface.txt").read_text().splitlines()) - set(public_surface()) == set()


@releases
def test_config_models_and_state_open_whole_and_go_on(folder):
    expected = json.loads((folder / "expected.json").read_text())
    monitors = wearcast.load_config(folder / "fleet.toml")

    fleet = wearcast.Fleet(monitors, state=folder / "fleet.state")

    assert fleet.latest() == expected["latest"]
    assert fleet.open_alarms() == expected["open_alarms"] != []
    assert fleet.feed(expected["following"]).rejected == []
    assert_alike(fleet.latest(), expected["latest_after"])


# Release 0.1.0 has its frames and changelogs in `tests/kafka/stored`.
@pytest.mark.parametrize(
    "path", sorted(RELEASES.glob("*/worker.msgpack")), ids=lambda path: path.parent.name
)
def test_changelogs_and_waiting_frames_open_whole_and_go_on(path):
    stored, expected = msgspec.msgpack.decode(path.read_bytes())
    rig = PartitionedRig(*wearcast.load_config(path.with_name("fleet.toml")))
    for place, applied, frames, changes in stored:
        place = tuple(place)
        rig.inputs[place], rig.changelogs[place] = [None] * applied + frames, changes
        rig.recover(place)

    rig.settle()

    assert {record.channel for record in rig.records} <= {"forecasts", "alarms"}
    assert_alike(latest_of(rig), expected)


def assert_alike(forecasts, expected):
    """A method may improve, so the numbers need only show that what was learned is still in use."""
    latest = {(forecast["monitor"], forecast["asset"]): forecast for forecast in forecasts}
    assert len(latest) == len(expected) > 0
    for then in expected:
        now = latest[then["monitor"], then["asset"]]
        assert (now["time"], now["status"]) == (then["time"], then["status"])
        assert now["health"]["value"] == pytest.approx(
            then["health"]["value"], abs=then["health"]["std"]
        )
        if then["rul"] and then["rul"]["p95"]:
            assert then["rul"]["p05"] <= now["rul"]["p50"] <= then["rul"]["p95"]
