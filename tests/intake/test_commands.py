"""Tests `init` and `fit`, and what a model remembers of how its files were written."""

import json
import tomllib

import numpy as np
import pytest

from tests.intake.helpers import flatten, init, monitors_for, poll, read, utc
from tests.support import wearcast
from wearcast.cli.fit import fit
from wearcast.config import load_config, make_monitor
from wearcast.errors import UsageError
from wearcast.intake.failures import read_failures
from wearcast.intake.reading import read_files
from wearcast.replay.fitting import collect_histories
from wearcast.replay.row_counts import RowCounts

TURBINE = (
    "Turbine;Zeitstempel;Main bearing temp;Ambient temp (°F);Rotor speed\n"
    "007;13.04.2025 10:00;313,15;50;12\n"
    "007;13.04.2025 10:10;314,15;59;12\n"
    "007;13.04.2025 10:20;315,15;68;12\n"
)


def cracks(header):
    rows = (
        f"U{unit},{time},{1 + (1 + unit / 10) * time + time % 2 / 10:g}"
        for unit in range(4)
        for time in range(12)
    )
    return "\n".join([header, *rows])


def test_init_writes_its_guesses_into_a_config_that_reads_the_file(write, tmp_path, capsys):
    path, config = write(TURBINE), tmp_path / "fleet.toml"
    init([path], config)
    (table,) = tomllib.loads(config.read_text())["monitor"]
    assert (table["kind"], table["time_format"]) == ("bearing", "day_first")
    assert table["units"] == {"temperature": "K"}
    assert table["columns"]["ambient"] == "Ambient temp (°F)"
    assert "Main bearing temp" in capsys.readouterr().out
    first = (utc("2025-04-13T10:00"), {"temperature": 40, "ambient": 10, "rpm": 12})
    assert flatten(read_files([path], load_config(config))).rows["007"][0] == first
    with pytest.raises(UsageError, match="exists already"):
        init([path], config)


def test_init_leaves_a_line_for_what_no_file_can_show(write, tmp_path, capsys):
    config = tmp_path / "fleet.toml"
    init([write(cracks("specimen,cycles,length (mm)"))], config)
    assert "threshold" in capsys.readouterr().out
    config.write_text(config.read_text().replace("# threshold =", "threshold = 12"))
    (monitor,) = load_config(config)
    assert (monitor.kind_name, monitor.settings.time_unit) == ("degradation", "cycle")


def test_init_says_what_it_needs_where_it_cannot_tell(write, tmp_path):
    with pytest.raises(UsageError, match=r"Cannot tell the kind.*'a', 'b'.*--kind"):
        init([write("time,a,b\n0,1,2\n")], tmp_path / "fleet.toml")


def test_fit_reads_standard_input_and_accounts_for_every_row(tmp_path):
    text = cracks("asset,time,value") + "\nU0,x,1\n"
    out = tmp_path / "model.json"
    done = wearcast("fit", "-", "--set", "threshold=12", "--out", out, input=text)
    assert done.returncode == 0, done.stderr
    assert "kind degradation" in done.stderr
    assert "48 rows used, 1 rejected" in done.stdout
    assert "stdin, line 50" in done.stdout
    assert json.loads(out.read_text())["settings"] == {"threshold": 12}


def test_a_model_applies_its_files_spelling_to_the_same_headers_alone(write, tmp_path):
    model = tmp_path / "model.json"
    path = write(cracks("asset,at,wear"))
    given = ["threshold=12", "time_format=epoch_s"]
    fit([path], model, kind="degradation", column=["time=at", "value=wear"], assignments=given)
    monitors = [make_monitor(model=model)]
    alike = next(read_files([write("at,wear,other\n5,2,9\n")], monitors)).deliveries[0].block
    clean = next(read_files([write("time,value\n5,2\n")], monitors)).deliveries[0].block
    assert (alike.rows.tolist(), alike.stamped) == ([[5, 2]], True)
    assert (clean.rows.tolist(), clean.stamped) == ([[5, 2]], False)
    assert poll(monitors, {"asset": "A", "at": 5, "wear": 2}).only == [(5, {"value": 2})]


def test_a_stored_unit_and_sign_stay_with_their_headers(write):
    stored = 'fitted_on={headers={voltage="U", current="I"}, units={voltage="mV"}, '
    stored += 'current_sign="discharge_negative"}'
    alike = read(write("time,U,I\n0,4100,-1\n"), "battery", stored)
    assert alike.only == [(0, {"voltage": 4.1, "current": 1})]
    assert "voltage is read as mV" in alike.notes
    assert "as in the files the model was fitted on" in alike.notes
    assert read(write("time,voltage,current\n0,4.1,1\n"), "battery", stored).only == alike.only


@pytest.mark.parametrize(("lateness", "time_unit"), [("5s", "h"), ("5", "s")])
def test_a_header_sets_the_axis_unless_a_stored_duration_would_change(write, lateness, time_unit):
    path = write(cracks("asset,time,value"))
    model = path.with_name("model.json")
    fit([path], model, assignments=["threshold=12", f"lateness={lateness}"])
    (monitor,) = monitors_for([write("Time (h),value\n1,2\n")], None, model=model)
    assert (monitor.settings.time_unit, monitor.settings.lateness) == (time_unit, 5)


def test_fit_picks_one_monitor_of_a_config(write, tmp_path):
    table = '[[monitor]]\nkind = "degradation"\nmodel = "absent.json"\n'
    config = write(f'{table}name = "a"\nthreshold = 11\n{table}name = "b"\nthreshold = 12\n', "c")
    paths, out = [write(cracks("asset,time,value"))], tmp_path / "model.json"
    with pytest.raises(UsageError, match="--monitor: a, b"):
        fit(paths, out, config)
    fit(paths, out, config, monitor="b")
    assert make_monitor(model=out).settings.threshold == 12
    with pytest.raises(UsageError, match="would overwrite"):
        fit(paths, paths[0], config, monitor="b")


def test_histories_are_screened_and_split_at_replacements(write):
    rows = ["0,4,1,", "1,4,1,", "1,3,1,", "2,-7,1,", "3,,,replaced", "4,4,1,", "5,4,1,"]
    path, monitor = write("\n".join(["time,voltage,current,event", *rows])), make_monitor("battery")

    def histories(failures, tally=None):
        return collect_histories(monitor, read_files([path], [monitor]), failures, tally)

    old, new = histories({"cell": [2.5]}, tally := RowCounts())
    np.testing.assert_array_equal(old.rows[:, :2], [[0, 4], [1, 4], [2, np.nan]])
    assert (new.rows[:, 0].tolist(), old.failure_time, new.failure_time) == ([4, 5], 2.5, None)
    assert (tally.used, tally.rejected) == (6, {"duplicate": 1, "out_of_range": 1})
    for failures, message in (
        ({"cel": [1]}, "Did you mean 'cell'"),
        ({"cell": [-1]}, "before its first reading"),
        ({"cell": [1, 2]}, "twice in one life"),
    ):
        with pytest.raises(UsageError, match=message):
            histories(failures)


def test_failures_are_read_like_any_other_file(write):
    hourly = make_monitor("pv", time_unit="h", columns={"time": "hours"})
    for header in ("asset,time\n", "Module,failed_at\n", ""):
        path = write(header + "007,2\nB,3\n007,1\n")
        assert read_failures(path, hourly) == {"007": [3600, 7200], "B": [10800]}
    dated = write("Turbine;Failure date;Cause\nT1;14.03.2025;spall\n")
    assert read_failures(dated, hourly) == {"T1": [utc("2025-03-14T00:00")]}
    with pytest.raises(UsageError, match="line 3: the time 'soon'"):
        read_failures(write("asset,time\nA,1\nB,soon\n"), hourly)
