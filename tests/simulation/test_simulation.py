import itertools
from types import SimpleNamespace

import orjson
import pytest

import wearcast
from tests.replay.helpers import contents, records_in
from wearcast.intake.reading import read_files
from wearcast.replay.runner import run_batches
from wearcast.simulation import live
from wearcast.simulation.files import write_fleets
from wearcast.simulation.fleet import simulate_kinds


def fleets(seed=0, kinds=("degradation",)):
    return simulate_kinds(list(kinds), 3, seed)


def played(life_s=60.0, speed=None, loops=False):
    """Return each message, with the time of a clock that only sleeping moves."""
    now = SimpleNamespace(s=0.0)
    players = live.make_players(fleets(), life_s, speed)
    messages = live.play(
        players, loops=loops, clock=lambda: now.s, sleep=lambda s: setattr(now, "s", now.s + s)
    )
    return ((now.s, orjson.loads(message)) for _, message in messages)


def test_the_seed_alone_decides_the_files(tmp_path):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        write_fleets(tmp_path / folder, fleets(seed))
    a, b, c = (contents(tmp_path / folder / "readings") for folder in "abc")
    assert a == b != c


def test_only_an_earlier_simulation_is_written_over(tmp_path):
    write_fleets(tmp_path, fleets(kinds=["pv"]))
    write_fleets(tmp_path, fleets())
    assert list(contents(tmp_path / "readings")) == ["degradation.csv"]
    (tmp_path / "fleet.toml").write_text("# My own\n")
    with pytest.raises(wearcast.UsageError, match="not from a simulation"):
        write_fleets(tmp_path, fleets())
    assert (tmp_path / "fleet.toml").read_text() == "# My own\n"


def test_the_live_fleet_is_the_one_in_the_files(tmp_path):
    write_fleets(tmp_path, fleets())
    monitors = wearcast.load_config(tmp_path / "fleet.toml")
    run_batches(monitors, read_files([tmp_path / "readings"], monitors), tmp_path, processes=1)
    fed = wearcast.Fleet(monitors).feed([message for _, message in played()])
    assert fed.forecasts == records_in(tmp_path, "forecasts")
    assert not fed.rejected


def test_life_and_speed_set_the_playback_rate():
    def ends(**pace):
        return sorted({message["asset"]: at for at, message in played(**pace)}.values())

    spans = sorted(h.rows[-1, 0] - h.rows[0, 0] for h in fleets()[0].histories())
    assert ends(life_s=60)[1] == pytest.approx(60, abs=0.3)
    assert ends(speed=1e6) == pytest.approx([span / 1e6 for span in spans], abs=0.3)
    assert ends(life_s=0) == [0, 0, 0]


def test_a_loop_replaces_each_asset_and_nothing_is_rejected():
    messages = [
        m for _, m in itertools.takewhile(lambda timed: timed[0] < 10, played(2, loops=True))
    ]
    assert len({message["asset"] for message in messages if "event" in message}) == 3
    fed = wearcast.Fleet(fleets()[0].monitor).feed(messages)
    assert not fed.rejected
    assert any(alarm["message"] == "The asset was replaced." for alarm in fed.alarms)
