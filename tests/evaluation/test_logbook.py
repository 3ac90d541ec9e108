import pytest

from tests.engine.toy import toy_monitor
from tests.replay.helpers import run_rows
from tests.support import monitor_with
from wearcast.errors import UsageError
from wearcast.evaluation.backtest import score_method
from wearcast.evaluation.incidents import describe_logbook, logbook_tables
from wearcast.evaluation.lives import RecordCollector
from wearcast.evaluation.truth import read_ground_truth
from wearcast.replay.report import rank_fleet

COMPONENTS = ("GEARBOX", "Gearbox pump", "GENERATOR", "GENERATOR_BEARINGS", "TRANSFORMER", "HUB")


def truth_of(folder, rows, monitors, overrides=None, notes=None):
    path = folder / "logbook.csv"
    path.write_text("\n".join(["Turbine_ID,Component,Timestamp,Remarks", *rows]) + "\n")
    return read_ground_truth(
        path, monitors, overrides or {}, None, [].append if notes is None else notes.append
    )


def components_of(folder, monitor, overrides=None):
    rows = [f"T1,{name},2016-03-03T19:00:00+00:00,Damaged" for name in COMPONENTS]
    return {
        item.component
        for item in truth_of(folder, rows, [monitor], overrides).logbook
        if item.monitors
    }


@pytest.mark.parametrize(
    ("name", "header", "expected"),
    [
        ("gearbox", None, {"GEARBOX", "Gearbox pump"}),
        ("gearbox_oil", None, {"GEARBOX"}),
        ("generator_bearing", None, {"GENERATOR", "GENERATOR_BEARINGS"}),
        ("winding", "Gen_Phase1_Temp_Avg", {"GENERATOR"}),
        ("bearing", "Gear_Bear_Temp_Avg", {"GEARBOX"}),
        ("bearing", "GenBrgTemp", {"GENERATOR", "GENERATOR_BEARINGS"}),
        ("bearing", "HVTrafo_Phase2_Temp_Avg", {"TRANSFORMER"}),
    ],
)
def test_entries_go_by_the_words_of_a_monitor_and_its_column(tmp_path, name, header, expected):
    columns = {"temperature": header} if header else {}
    assert components_of(tmp_path, monitor_with("bearing", name=name, columns=columns)) == expected


def test_match_overrides_the_automatic_matching(tmp_path):
    monitor = monitor_with("bearing", name="gearbox")
    overrides = {"hub": ["gearbox"], "gearbox_pump": []}
    assert components_of(tmp_path, monitor, overrides) == {"GEARBOX", "HUB"}
    with pytest.raises(UsageError, match="no 'HUBB'"):
        components_of(tmp_path, monitor, {"HUBB": []})


def test_a_list_of_failures_with_a_column_of_parts_still_counts_every_row(tmp_path):
    notes = []
    truth = truth_of(tmp_path, ["T1,SN-17,2016-03-03,"], [toy_monitor()], notes=notes)
    assert (truth.logbook, list(truth.failures)) == (None, [("toy", "T1")])
    assert "--match 'SN-17=toy'" in notes[0]
    assert truth_of(tmp_path, ["T1,SN-17,2016-03-03,"], [toy_monitor()], {"SN-17": ["toy"]}).logbook


def test_repeated_entries_are_one_incident_that_explains_the_alarms_near_it(tmp_path):
    monitor = toy_monitor(name="gearbox", time_unit="d", rul_window="1s")
    hot_days = {*range(50, 55), *range(170, 175), *range(260, 265), *range(400, 405)}
    rows = [{"asset": "T1", "time": d, "wear": 101.0 if d in hot_days else 1.0} for d in range(731)]
    entries = [f"T1,GEARBOX,{day}," for day in (200, 250, 300, 600, 5000)] + ["T1,HUB,410,"]
    truth = truth_of(tmp_path, entries, [monitor])
    collector = RecordCollector(truth.failures)
    result = run_rows(tmp_path, rows, monitor=monitor, on_record=collector.add)
    lives = collector.split_lives_at_incidents(
        rank_fleet(result.replay), truth.incidents, truth.windows_ticks
    )
    backtests = score_method("as given", lives, 0.2)
    (totals,) = describe_logbook(truth.logbook, backtests)["results"]
    # Each hot period opens two rules. The 100 days of the first incident are not watched.
    assert [alarm["time"] for alarm in totals["unexplained"]] == [50, 400]
    assert (totals["incidents"], totals["incidents_warned"]) == (2, 1)
    assert totals["unexplained_alarms_per_component_year"] == pytest.approx(2 / 630 * 365.25)
    _, matches, incidents, _ = logbook_tables(truth.logbook, backtests)
    assert matches.rows == [["GEARBOX", "5", "gearbox"], ["HUB", "1", "no monitor"]]
    assert [row[4:] for row in incidents.rows] == [
        ["3", "30 days before the first entry"],
        ["1", "none"],
    ]
