"""What was stored by, or written against, any release still works."""

import json

import pytest

import wearcast
from tests.compatibility.freeze import RELEASES, public_surface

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
    latest = {forecast["asset"]: forecast for forecast in fleet.latest()}
    # A method may improve, so the numbers need only show that what was learned is still in use.
    for then in expected["latest_after"]:
        now = latest[then["asset"]]
        assert (now["time"], now["status"]) == (then["time"], then["status"])
        assert now["health"]["value"] == pytest.approx(
            then["health"]["value"], abs=then["health"]["std"]
        )
        if then["rul"] and then["rul"]["p95"]:
            assert then["rul"]["p05"] <= now["rul"]["p50"] <= then["rul"]["p95"]
