import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import wearcast
from tests.engine.toy import toy_monitor
from tests.replay.helpers import as_columns, records_in, run_rows, wearing

ROWS = wearing("A", range(102))

FEEDS = {
    "frame": lambda fleet: [fleet.feed(pd.DataFrame(ROWS))],
    "indexed": lambda fleet: [fleet.feed(pd.DataFrame(ROWS).set_index("time"))],
    "arrow": lambda fleet: [fleet.feed(pa.Table.from_pylist(ROWS))],
    "lists": lambda fleet: [fleet.feed(as_columns(ROWS) | {"asset": "A"})],
    "arrays": lambda fleet: [fleet.feed({"time": np.arange(102), "wear": range(102)}, asset="A")],
    "dicts": lambda fleet: [fleet.feed(ROWS)],
    "singly": lambda fleet: [
        fleet.feed({"time": n, "wear": np.float32(n)}, asset="A") for n in np.arange(102)
    ],
}


@pytest.mark.parametrize("form", FEEDS)
def test_every_form_gives_the_records_of_run(tmp_path, form):
    run_rows(tmp_path, ROWS)
    fed = FEEDS[form](wearcast.Fleet(toy_monitor()))
    assert [record for records in fed for record in records.forecasts] == records_in(
        tmp_path, "forecasts"
    )
    assert [record for records in fed for record in records.alarms] == records_in(
        tmp_path, "alarms"
    )


def test_dates_may_be_an_index_or_objects():
    times = [datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=n) for n in range(3)]
    frame = pd.DataFrame({"wear": [1.0, 2.0, 3.0]}, index=times)
    whole = wearcast.Fleet(toy_monitor()).feed(frame, asset="A")
    singles = [{"time": time, "wear": wear} for time, wear in frame["wear"].items()]
    assert wearcast.Fleet(toy_monitor()).feed(singles, asset="A") == whole
    assert whole.forecasts[-1]["time"] == "2026-01-01T02:00:00Z"


def test_a_saved_fleet_continues_with_its_alarms_open(tmp_path):
    fleet = wearcast.Fleet(toy_monitor())
    first = fleet.feed(ROWS[:97])
    fleet.save(tmp_path / "state")
    restored = wearcast.Fleet(toy_monitor(), state=tmp_path / "state")
    assert restored.latest() == first.forecasts[-1:]
    assert [alarm["rule"] for alarm in restored.open_alarms()] == ["rul_low"]
    assert restored.feed(ROWS[97:]) == fleet.feed(ROWS[97:])


def test_finish_applies_held_readings():
    fleet = wearcast.Fleet(toy_monitor(lateness=10))
    assert not fleet.feed(ROWS[:5]).forecasts
    assert len(fleet.finish().forecasts) == 5


def test_the_callers_arrays_are_left_alone():
    wear = np.array([1.0, 900.0, 3.0])
    fed = wearcast.Fleet(toy_monitor()).feed({"time": np.arange(3.0), "wear": wear})
    assert [record["code"] for record in fed.rejected] == ["out_of_range"]
    assert wear.tolist() == [1, 900, 3]


def test_no_rows_give_no_records():
    fleet = wearcast.Fleet(toy_monitor())
    assert fleet.feed([]) == fleet.feed(pd.DataFrame(ROWS)[:0]) == ([], [], [])


def test_wrong_calls_say_what_is_wanted(tmp_path):
    with pytest.raises(wearcast.UsageError, match="load_config"):
        wearcast.Fleet("fleet.toml")
    with pytest.raises(wearcast.UsageError, match="same name"):
        wearcast.Fleet([toy_monitor(), toy_monitor()])
    with pytest.raises(wearcast.UsageError, match="Cannot read the state"):
        wearcast.Fleet(toy_monitor(), state=tmp_path / "absent")
    with pytest.raises(wearcast.UsageError, match="named columns"):
        wearcast.Fleet(toy_monitor()).feed(np.zeros((3, 2)))


def test_names_are_exported_without_loading_numpy():
    assert all(hasattr(wearcast, name) for name in wearcast.__all__)
    code = "import sys, wearcast.cli; wearcast.cli.make_app(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_an_asset_whose_values_are_all_missing_is_named_as_unwatched():
    fleet = wearcast.Fleet(wearcast.make_monitor("degradation", threshold=10))
    days = np.datetime64("2025-01-01") + np.arange(30)
    fleet.feed({"time": days, "value": 1 + np.sin(np.arange(30)) / 50}, asset="well")
    assert fleet.unwatched() == []
    fleet.feed({"time": days, "value": np.full(30, np.nan)}, asset="dead")
    fleet.finish()
    assert {(reason["asset"], reason["monitor"]) for reason in fleet.unwatched()} == {
        ("dead", "degradation")
    }
    assert any("missing" in reason["text"] for reason in fleet.unwatched())
