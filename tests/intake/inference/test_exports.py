"""Tests how the asset, the clock, and the signs and scales of values are inferred from exports."""

import gzip
import re
import shlex
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest

from tests.intake.helpers import flatten, init, monitors_for, poll, read, utc
from wearcast import load_config, make_monitor
from wearcast.errors import UsageError
from wearcast.intake.as_messages import file_messages
from wearcast.intake.reading import read_files

WEAR = "degradation", "threshold=10"
TURBINE = "main bearing temp,ambient temp,rotor speed"


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def month(number, preamble=""):
    days = (f"2025-{number:02}-{day:02}" for day in range(1, 21))
    return preamble + table("timestamp,value", ((day, 1.5) for day in days))


def counts(result):
    assert result.rejected == []
    return {asset: len(rows) for asset, rows in result.rows.items()}


def follow_advice(paths, *arguments, match):
    """Expect reading to fail, and return the result of each setting that the error suggests."""
    with pytest.raises(UsageError, match=match) as refusal:
        read(paths, *arguments)
    found = re.findall(r"--(set|column) ('[^']+'|\S+?(?=[.,]?(?: |$)))", str(refusal.value))
    settings = [
        ("columns." if flag == "column" else "") + shlex.split(text)[0] for flag, text in found
    ]
    return [read(paths, *arguments, setting) for setting in settings if "HEADER" not in setting]


def read_by_every_route(paths, tmp_path, *arguments):
    """Read files directly, and check that a config from `init` and a worker give the same rows."""
    paths = paths if isinstance(paths, list) else [paths]
    result = read(paths, *arguments)
    init(paths, tmp_path / "fleet.toml", arguments[0], None, list(arguments[1:]))
    monitors = load_config_without_model(tmp_path / "fleet.toml")
    assert flatten(read_files(paths, monitors)).rows == result.rows
    for known in ([], monitors):
        assert poll(monitors, *(m for _, m in file_messages(paths, known))).rows == result.rows
    return result


def load_config_without_model(path):
    path.write_text(path.read_text("utf-8").replace('model = "model.json"', ""), "utf-8")
    return load_config(path)


@pytest.mark.parametrize(
    ("first", "second", "assets"),
    [
        ("WTG03_2025-01", "WTG03_2025-02", ["WTG03"]),
        ("WTG_03_202501", "WTG_03_202502", ["WTG_03"]),
        ("WTG_03_2025-01", "WTG_04_2025-02", ["WTG_03", "WTG_04"]),
        ("2025_01_01 pump 7", "2025_02_01 pump 7", ["pump 7"]),
        ("pump January 2025", "pump February 2025", ["pump"]),
        ("pump_jan", "pump_feb", ["pump"]),
        ("T1_20250101_to_20250131", "T1_20250201_to_20250228", ["T1"]),
        ("cell1_part1", "cell1_part2", ["cell1"]),
        ("cell1_001", "cell1_002", ["cell1"]),
        ("cell1", "cell1 (2)", ["cell1"]),
        ("cell1", "cell2", ["cell1", "cell2"]),
        ("cell_1", "cell_2", ["cell_1", "cell_2"]),
        ("2025-01/T1", "2025-02/T1", ["T1"]),
        ("T1/2025-01", "T1/2025-02", ["T1"]),
        ("T1/data", "T2/data", ["T1", "T2"]),
        ("P1/vibration", "P2/vibration", ["P1", "P2"]),
        ("batch1/T1", "batch2/T1", ["T1"]),
        ("unit=A/month=01/part-0", "unit=A/month=02/part-0", ["A"]),
        ("E3 janvier 2025", "E3 février 2025", ["E3"]),
        ("E3 Teil 1", "E3 Teil 2", ["E3"]),
        ("E3-Jan25", "E3-Feb25", ["E3"]),
        ("E3 01Jan2025", "E3 01Feb2025", ["E3"]),
        ("E3_01_01_2025", "E3_01_02_2025", ["E3"]),
        ("E3_01012025-31012025", "E3_01022025-28022025", ["E3"]),
        ("E3_1735689600", "E3_1738368000", ["E3"]),
        ("E3_2501", "E3_2502", ["E3"]),
        ("E3_2507", "E3_2508", ["E3_2507", "E3_2508"]),
    ],
)
def test_files_whose_times_follow_on(write, first, second, assets):
    paths = [write(month(1), f"{first}.csv"), write(month(2), f"{second}.csv")]
    assert counts(read(paths, *WEAR)) == dict.fromkeys(assets, 40 // len(assets))


@pytest.mark.parametrize(
    ("first", "second", "assets"),
    [
        ("cell_2001", "cell_2002", ["cell_2001", "cell_2002"]),
        ("WTG01/2025-01", "WTG02/2025-01", ["WTG01", "WTG02"]),
        ("A/vibration", "B/vibration", ["A", "B"]),
        ("rack1_1_2025-01", "rack1_2_2025-01", ["rack1_1", "rack1_2"]),
    ],
)
def test_files_whose_times_overlap(write, first, second, assets):
    paths = [write(month(1), f"{name}.csv") for name in (first, second)]
    assert counts(read(paths, *WEAR)) == dict.fromkeys(assets, 20)


def test_the_asset_from_a_preamble_a_setting_or_a_saved_state(write):
    path = write(month(1, "# Turbine: Hill 1\n# Site: Moor\n"), "farm/T5_2025-01.csv")
    for setting, asset in {
        "seed=0": "Hill 1",
        "asset=007": "007",
        "layout.asset=file:folder": "farm",
        "layout.asset=file:Site": "Moor",
        "layout.asset_pattern={asset}_*": "T5",
        "assets=T5_*": "T5_2025-01",
    }.items():
        assert set(read(path, *WEAR, setting).rows) == {asset}
    lone, monitors = write(month(1), "T5_2025-01.csv"), [make_monitor("degradation", threshold=10)]
    assert set(flatten(read_files([lone], monitors)).rows) == {"T5"}
    kept = read_files([lone], monitors, names_in_use=lambda: ["T5_2025-01"])
    assert set(flatten(kept).rows) == {"T5_2025-01"}


def fleet(header, names):
    return table(f"{header},time,value", ((n, t, t / 7) for n in names for t in range(30)))


@pytest.mark.parametrize(
    ("header", "names", "assets"),
    [
        ("Tag", ["P1.Vib", "P2.Vib"], ["P1.Vib", "P2.Vib"]),
        ("system_id", [4, 10], ["4", "10"]),
        ("device,Pumpe", ["gw,a", "gw,b"], ["a", "b"]),
        ("site,line", ["N,a", "N,b", "S,a", "S,b"], ["N/a", "N/b", "S/a", "S/b"]),
    ],
)
def test_a_column_that_tells_equal_times_apart_is_the_asset(write, header, names, assets):
    assert counts(read(write(fleet(header, names)), *WEAR)) == dict.fromkeys(assets, 30)


def test_assets_whose_times_never_meet(write):
    def pumps(*names, order=1):
        rows = [(n, dated(3600 * t + 7 * k), k) for t in range(9) for k, n in enumerate(names)]
        return write(table("Pumpe,time,value", sorted(rows, key=lambda row: row[order])))

    assert counts(read(pumps("P1", "P2"), *WEAR)) == {"P1": 9, "P2": 9}
    assert counts(read(pumps("P1", "P2", order=0), *WEAR)) == {"P1": 9, "P2": 9}
    apart, together = follow_advice(pumps("east", "west"), *WEAR, match="take turns")
    assert (counts(apart), counts(together)) == ({"east": 9, "west": 9}, {"cell": 18})
    assert counts(read(pumps("AM", "PM"), *WEAR)) == {"cell": 18}


def test_a_column_that_may_be_the_asset_stops_the_run(write):
    apart, together = follow_advice(
        write(fleet("pos", [1, 2])), *WEAR, match="'pos' tells them apart"
    )
    assert (counts(apart), counts(together)) == ({"1": 30, "2": 30}, {"cell": 60})
    path = write(fleet("asset,side", ["A,left", "A,right"]))
    assert set(follow_advice(path, *WEAR, match="asset.side")[0].rows) == {"A/left", "A/right"}
    assert counts(read(write(fleet("replicate", [1, 2])), *WEAR)) == {"cell": 60}


@pytest.mark.parametrize(("header", "cell"), [("Unit", "mm/s"), ("Unit", "g"), ("Cell ID", "")])
def test_units_and_empty_columns_are_no_assets(write, header, cell):
    assert counts(read(write(fleet(header, [cell])), *WEAR)) == {"cell": 30}


def test_a_side_file_does_not_decide_the_kind(write, tmp_path):
    write(table("timestamp,Code", ((n, 20) for n in range(99))), "export/Status.csv")
    write(table(f"timestamp,{TURBINE}", [(0, 40, 5, 9)]), "export/T1.csv")
    assert read(tmp_path / "export", None).rows == {
        "T1": [(0, {"temperature": 40, "ambient": 5, "rpm": 9})]
    }


def test_an_input_does_not_change_its_sensor_between_files(write):
    both = table(
        "turbine,time,Front bearing temp,Rotor bearing temp,ambient,rpm", [("T", 0, 47, 40, 5, 9)]
    )
    one = table("turbine,time,Front bearing temp,ambient,rpm", [("T", 1, 48, 5, 9)])
    paths = [write(both, "a.csv"), write(one, "b.csv")]
    assert follow_advice(paths, "bearing", match="two sensors")[0].column("temperature") == [47, 48]


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("Status", "Good", "Uncertain"),
        ("Value_Quality", "OK", "Bad_NoComm"),
        ("Quality", 192, 24),
        ("Quality", 0, 0x80000000),
        ("valid", "TRUE", "FALSE"),
        ("is_valid", 1, 0),
    ],
)
def test_a_flagged_value_is_missing(write, tmp_path, header, good, bad):
    path = write(table(f"time,value,{header}", [(0, 1.5, good), (1, 99, bad), (2, 2.5, good)]))
    assert read_by_every_route(path, tmp_path, *WEAR).column("value") == [
        1.5,
        None,
        2.5,
    ]


def test_one_inputs_flag_says_nothing_of_the_others(write, tmp_path):
    rows = [(0, 40, 5, 9, 192), (1, 41, 6, 8, 0)]
    path = write(table("time,temperature,ambient,rpm,ambient quality", rows))
    result = read_by_every_route(path, tmp_path, "bearing")
    assert result.only[1] == (1, {"temperature": 41, "rpm": 8})


def test_flags_that_say_nothing_by_themselves_are_asked_about(write):
    path = write(table("time,value,QC", [(0, 1.5, 0), (1, 99, 1), (2, 2.5, 0)]))
    flagged, ignored = follow_advice(path, *WEAR, match="marks a good")
    assert (flagged.column("value"), ignored.column("value")) == ([1.5, None, 2.5], [1.5, 99, 2.5])


def test_units_inside_cells(write, tmp_path):
    rows = [(0, "29.4 °C", "41°F", "13 rpm", "950 kW"), (1, "30 °C", "5 °C", 13, "1.2 MW")]
    path = write(table(f"time,{TURBINE},power", rows))
    result = read_by_every_route(path, tmp_path, "bearing")
    assert result.only[0][1] == {"temperature": 29.4, "ambient": 5, "rpm": 13, "power": 950}
    assert result.column("power") == [950, 1200]
    wrong = read(write(table(f"time,{TURBINE}", [(0, 30, 5, 9), (1, "30 V", 5, 9)])), "bearing")
    assert wrong.rejections == [("bad_value", 3)]


def test_wholly_quoted_lines(write):
    path = write('[Data]\n"time,voltage,""current"""\n"0,4.1,1"\n"1,4,1"\n')
    assert read(path).column("voltage") == [4.1, 4]


def cycling(count=40):
    """Return (seconds, volts, amps) rows of a discharge and then a charge."""
    falling = np.linspace(4.2, 3.0, count).round(3).tolist()
    return [(30 * n, v, 2 if n < count else -1) for n, v in enumerate(falling + falling[::-1])]


def dated(seconds):
    return datetime(2025, 3, 17) + timedelta(seconds=seconds)


@pytest.mark.parametrize(
    ("header", "words"),
    [("State", "DC"), ("Step Type", ("CC_DChg", "CCCV_Chg")), ("x", ("Discharge", "Charge"))],
)
def test_a_mode_gives_the_current_its_sign(write, tmp_path, header, words):
    rows = [(t, v, abs(i), words[i < 0]) for t, v, i in cycling()]
    path = write(table(f"time,Volts,Amps,{header}", rows))
    result = read_by_every_route(path, tmp_path, "battery")
    assert result.column("current") == [i for _, _, i in cycling()]


def test_an_unsigned_current_with_no_mode_stops_the_run(write):
    path = write(table("time,Volts,Amps", [(t, v, abs(i)) for t, v, i in cycling()]))
    assert min(follow_advice(path, "battery", match="never negative")[0].column("current")) == 1


@pytest.mark.parametrize("size_s", [1e-3, 1, 60, 3600])
def test_the_date_shows_the_unit_of_an_elapsed_time(write, tmp_path, size_s):
    rows = [(t / size_s, v, i, f"{dated(t):%m/%d/%Y %H:%M:%S}") for t, v, i in cycling()]
    path = write(table("TestTime,Volts,Amps,DPT Time", rows))
    result = read_by_every_route(path, tmp_path, "battery")
    assert result.times == pytest.approx([t for t, _, _ in cycling()])


def test_an_elapsed_time_in_the_wrong_unit_gives_way_to_the_date(write):
    rows = [(t / 60, dated(t), v, i) for t, v, i in cycling()]
    assert np.diff(read(write(table("Test Time (s),Date,Volts,Amps", rows))).times).max() == 30


def test_minutes_can_be_stated(write):
    assert read(write("time,voltage,current\n1.5,4,1\n"), "battery", "units.time=min").times == [90]
    with pytest.raises(UsageError, match=r"set units\.time=min"):
        make_monitor("battery", time_unit="min")


@pytest.mark.parametrize("in_two_files", [False, True])
def test_a_clock_that_restarts_gives_way_to_the_date(write, in_two_files):
    tests = [[("A", t, dated(t + day), v, i) for t, v, i in cycling()] for day in (0, 86400)]
    parts = tests if in_two_files else [tests[0] + tests[1]]
    header = "asset,Test_Time(s),Date_Time,Volts,Amps"
    result = read([write(table(header, rows), f"{n}.csv") for n, rows in enumerate(parts)])
    assert result.times == [utc(str(row[2])) for test in tests for row in test]


def test_a_clock_that_restarts_alone_stops_the_run(write):
    path = write(table("time,Volts,Amps", cycling() * 3))
    counted_on, as_written = follow_advice(path, "battery", match="starts again")
    assert counted_on.times == list(range(0, 30 * 240, 30))
    assert as_written.times[:4] == [0, 0, 0, 30]


def test_a_battery_takes_no_counter_or_step_time_for_its_clock(write):
    rows = [(1, timedelta(seconds=t % 600), timedelta(seconds=t), v, i) for t, v, i in cycling()]
    path = write(table("Cycle Index,Time,Cumulative Time,Volts,Amps", rows))
    assert read(path).times == [t for t, _, _ in cycling()]


def test_seconds_are_never_cycles(write):
    path = write(table("Test_Time (s),Cycle_Index,capacity", [(9000, 1, 1.1), (18000, 2, 1.0)]))
    assert read(path, *WEAR, "time_unit=cycle").times == [1, 2]
    with pytest.raises(UsageError, match="is a time"):
        read(write("Test_Time (s),capacity\n9000,1.1\n"), *WEAR, "time_unit=cycle")


@pytest.mark.parametrize(
    ("header", "cells", "settings"),
    [
        ("Year,Month,Day,Hour,Minute", "2025,3,14,15,0", []),
        ("Day,Month,Year,Time", "14,3,2025,15:00", []),
        ("YEAR,DOY,HR", "2025,73,15", []),
        ("Date,Hour", "14/03/2025,15", []),
        ("a,b,c,d", "2025,3,14,15", ["columns.time=a+b+c+d"]),
        ("timestamp", "2025-03-14 08:00:00 PDT", []),
        ("timestamp", "3/14/2025 10:00:00 AM EST", []),
        ("timestamp", "Fri Mar 14 07:00:00 PST 2025", []),
        ("timestamp", "14 03 2025 07h PST", ["time_format=%d %m %Y %Hh %Z"]),
        ("# Time zone: Europe/Stockholm\ntimestamp", "2025-03-14 16:00", []),
        ("Timezone,UTC-05:00\n\ntimestamp", "2025-03-14 10:00", []),
    ],
)
def test_more_spellings_of_one_instant(write, header, cells, settings):
    path = write(f"{header},voltage,current\n{cells},4.1,1.5\n")
    assert read(path, "battery", *settings).times == [utc("2025-03-14T15:00")]


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("time,value\n2025-01-14 09:00 CST,1\n", "15:00"),
        ("# Time zone: Plant time\ntime,value\n2025-01-14 09:00,1\n", "08:00"),
    ],
)
def test_a_zone_that_is_in_doubt_is_asked_for(write, text, time):
    assert follow_advice(write(text), *WEAR, match="zone")[0].times == [utc(f"2025-01-14T{time}")]


def test_a_year_and_a_month_do_not_displace_the_time(write):
    assert read(write("time,year,month,value\n5,2025,1,2\n"), *WEAR).times == [5]


def test_assets_may_be_named_like_inputs(write):
    path = write(fleet("id", ["pump temp", "fan power"]))
    assert counts(read(path, None, "threshold=9")) == {"pump temp": 30, "fan power": 30}


def test_years_are_dates_or_a_count(write):
    dates = read(write("year,pmax\n2008,300\n2009.5,297\n"), "pv").times
    assert dates == [utc("2008-01-01T00:00"), utc("2009-07-02T12:00")]
    assert read(write("Years,pmax\n0,300\n2,297\n"), "pv").times == [0, 2 * 365.25 * 86400]


def pv_table(header="time,poa,module temp,ac power", sun=1.0, power=1.0, start=0):
    return table(
        header, ((start + n, w * sun, 25, 5 * w * power) for n, w in enumerate((0, 250, 500, 750)))
    )


@pytest.mark.parametrize(
    "text",
    [
        pv_table(sun=1e-3),
        pv_table(power=-1),
        pv_table("time,poa_irradiance__1,module_temp_1__2,ac_power__3"),
    ],
)
def test_a_pv_log_in_other_signs_scales_and_headers(write, tmp_path, text):
    result = read_by_every_route(write(text), tmp_path, "pv")
    assert result.only[2] == (2, {"power": 2500, "irradiance": 500, "module_temperature": 25})


def test_power_keeps_one_unit_across_files(write, tmp_path):
    header = "asset,time,poa,module temp,ac power ({})"
    texts = (
        table(header.format(u), [("roof", n, 500, 25, p)])
        for n, (u, p) in enumerate((("W", 2500), ("kW", 2.5)))
    )
    paths = [write(text, f"{n}.csv") for n, text in enumerate(texts)]
    assert read_by_every_route(paths, tmp_path, "pv").column("power") == [2500, 2500]


def test_a_share_in_per_cent(write):
    path = write("hours,degradation\n0,0\n1,0.3\n2,1.2\n")
    assert read(path, "pv").column("power_loss") == [0, 0.003, 0.012]
    per_cent, share = follow_advice(
        write("hours,degradation\n0,0.8\n"), "pv", match="per cent or a share"
    )
    assert (per_cent.column("power_loss"), share.column("power_loss")) == ([0.008], [0.8])


def test_a_refusal_asks_for_the_nearest_form(write):
    with pytest.raises(UsageError, match=r"no column is known as power\. "):
        read(write(pv_table("time,poa,module temp,Leistung")), "pv")


def test_optional_inputs_are_named_with_the_columns_like_them(write):
    path = write(table("time,temperature,ambient,power,GenRotorRate", [(0, 40, 5, 900, 9)]))
    notes = read(path, "bearing").notes
    assert "not found: rpm" in notes
    assert "--column 'rpm=GenRotorRate'" in notes
    assert read(path, "bearing", "columns.rpm=GenRotorRate").column("rpm") == [9]


def test_a_bomb_is_refused_from_its_first_bytes(write, monkeypatch):
    monkeypatch.setattr("wearcast.intake.limits.ALWAYS_UNPACKED_BYTES", 1 << 20)
    bomb = gzip.compress(b"time,value\n" + b"0,0\n" * (1 << 20)) * 40
    # Only a reader that went on to the end would meet the damage there.
    with pytest.raises(UsageError, match="unpacks to over 200 times"):
        read(write(bomb + np.random.default_rng(0).bytes(1 << 20)), *WEAR)


SCADA = "Turbine_ID,Timestamp,Amb_Temp_Avg,Rtr_RPM_Avg,Gear_Bear_Temp_Avg,Gen_Phase1_Temp_Avg"


def test_init_watches_each_hot_part_and_proposes_a_farm(write, tmp_path):
    rows = [
        (f"T{n}", f"2025-01-01T0{hour}:00Z", 5, 9, 50, "x" if hour else 70)
        for n in range(3)
        for hour in range(2)
    ]
    path, config = write(table(SCADA, rows)), tmp_path / "fleet.toml"
    init([path], config)
    tables = tomllib.loads(config.read_text("utf-8"))["monitor"]
    assert [(t["name"], t["part"], t.get("farm")) for t in tables] == [
        ("gearbox_bearing", "gearbox_bearing", "all"),
        ("winding", "winding", "all"),
    ]
    result = flatten(read_files([path], load_config(config)), by_monitor=True)
    assert [values["temperature"] for _, values in result.rows["gearbox_bearing", "T0"]] == [50, 50]
    assert [values["temperature"] for _, values in result.rows["winding", "T0"]] == [70]
    by_hand = ["temperature=Gen_Phase1_Temp_Avg"]
    assert monitors_for([path], "bearing", columns=by_hand)[0].settings.part == "winding"
    assert "farm=all" in read(path, "bearing", columns=by_hand).notes


def test_an_event_goes_to_its_monitor_alone(write):
    monitors = [make_monitor("degradation", name=name, threshold=1) for name in ("a", "b")]
    rows = [(0, "", "recalibrated", "a"), (1, "", "replaced", "other"), (2, "", "retired", "")]
    path = write(table("time,value,event,monitor", rows))
    sent = (message for _, message in file_messages([path]))
    for result in (
        flatten(read_files([path], monitors), by_monitor=True),
        poll(monitors, *sent, by_monitor=True),
    ):
        assert result.rows == {
            ("a", "cell"): [(0, "recalibrated"), (2, "retired")],
            ("b", "cell"): [(2, "retired")],
        }
        assert {fields["code"] for fields in result.rejected} == {"bad_event"}
        assert "no monitor 'other'" in result.rejected[0]["reason"]
    mistyped = poll(monitors, {"asset": "A", "time": 0, "event": "replaced", "montior": "a"})
    assert mistyped.rows == {}
    assert "unknown key 'montior'" in mistyped.rejected[0]["reason"]
