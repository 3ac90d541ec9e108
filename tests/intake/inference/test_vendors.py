"""Tests the quirks of real exports, in other vendors' words and layouts."""

import dataclasses
import json
import tomllib

import numpy as np
import pytest

from tests.intake.helpers import flatten, init, poll, read, utc
from tests.intake.inference.test_exports import TURBINE, WEAR, counts, follow_advice, month, table
from wearcast import load_config, make_monitor
from wearcast.cli.evaluate import evaluate
from wearcast.cli.fit import fit
from wearcast.errors import UsageError
from wearcast.intake.reading import read_files
from wearcast_models.kinds.bearing.model import BearingModel


def hour(number):
    return f"2025-01-{13 + number // 24} {number % 24:02}:00"


def test_a_model_keeps_the_whole_name_that_it_was_fitted_under(write):
    paths = [
        write(table(f"time,{TURBINE}", [(f"2025-0{n}-13", 40, 5, 12)]), f"T5_2025-0{n}.csv")
        for n in (1, 2)
    ]
    monitor = make_monitor("bearing")
    assert counts(flatten(read_files(paths, [monitor]))) == {"T5": 2}
    model = BearingModel(
        indicator_modes=monitor.settings.indicator_modes, turbines={"T5_2025-01": []}
    )
    fitted = [dataclasses.replace(monitor, model=model)]
    assert counts(flatten(read_files(paths[:1], fitted))) == {"T5_2025-01": 1}
    assert counts(flatten(read_files(paths, fitted))) == {"T5_2025-01": 2}


def test_failures_may_name_the_whole_file(write, tmp_path, capsys):
    paths = [
        write(
            table(
                "date,value", ((f"2025-01-{d:02}", 1 + d * n / 9 + d % 2 / 9) for d in range(1, 29))
            ),
            f"P{n}_2025-01.csv",
        )
        for n in (2, 3, 4)
    ]
    failures = write("asset,time\nP2_2025-01,2025-01-28\nP3,2025-01-28\n", "failures.csv")
    fit(paths, tmp_path / "m.json", None, WEAR[0], None, None, [WEAR[1]], None, failures)
    assert "to 3 assets" in capsys.readouterr().out
    evaluate(paths, tmp_path / "out", kind=WEAR[0], assignments=[WEAR[1]], failures=failures)
    lines = (tmp_path / "out/forecasts.jsonl").read_text().splitlines()
    assert {json.loads(line)["asset"] for line in lines} == {"P2_2025-01", "P3", "P4"}


def test_what_may_be_merged_or_split_wrongly_is_said(write):
    runs = write(table("time,Pumpe,value", ((hour(n), f"P{n // 20}", n) for n in range(40))))
    assert "--column 'asset=Pumpe'" in read(runs, *WEAR).notes
    assert counts(read(runs, *WEAR, "columns.asset=Pumpe")) == {"P0": 20, "P1": 20}
    assert "Pumpe" not in read(runs, *WEAR, "layout.ignore=Pumpe").notes
    parts = [write(month(1), "pump old.csv"), write(month(2), "pump new.csv")]
    assert "--set asset=NAME" in read(parts, *WEAR).notes
    assert counts(read(parts, *WEAR, "asset=pump")) == {"pump": 40}
    twins = write(table("time,Value,Value.1", ((hour(n), 1, n) for n in range(9))))
    assert "not read from 'Value.1'" in read(twins, *WEAR).notes
    assert len(read(twins, *WEAR, "layout.pattern={asset}").rows) == 2


@pytest.mark.parametrize("names", [("North", "South"), (1, 2)])
def test_series_at_two_levels_are_not_taken_for_one(write, names):
    turns = np.random.default_rng(1).integers(2, size=60)
    rows = [(hour(n), names[turn], 1.5 + turn * n / 4) for n, turn in enumerate(turns)]
    apart, as_one = follow_advice(
        write(table("time,pump,value", rows)), *WEAR, match="between levels"
    )
    assert counts(apart) == {str(names[0]): 60 - turns.sum(), str(names[1]): turns.sum()}
    assert counts(as_one) == {"cell": 60}
    level = [(time, name, 1 + n / 9) for n, (time, name, _) in enumerate(rows)]
    assert counts(read(write(table("time,pump,value", level)), *WEAR)) == {"cell": 60}


def test_numbered_turbines_that_take_turns(write):
    rows = ((hour(n), n % 3, 40, 5, 12) for n in range(30))
    apart, _ = follow_advice(
        write(table(f"time,WEA,{TURBINE}", rows)), "bearing", match="take turns"
    )
    assert counts(apart) == {"0": 10, "1": 10, "2": 10}


def test_a_time_column_for_each_asset(write):
    rows = ((hour(n), 1.5, hour(n + 9), 2.5) for n in range(2))
    found = read(write(table("P1 Time,P1 Value,P2 Time,P2 Value", rows)), *WEAR)
    assert counts(found) == {"P1": 2, "P2": 2}
    assert found.rows["P1"][0] == (utc("2025-01-13T00:00"), {"value": 1.5})
    assert found.rows["P2"][0] == (utc("2025-01-13T09:00"), {"value": 2.5})


def test_per_cent_in_each_cell_is_a_number(write):
    path = write(table("Cycle,SOH", ((n, f"{100 - n}%") for n in range(3))))
    assert read(path, *WEAR).column("value") == [100, 99, 98]


def flagged(write, header, good, bad):
    rows = [(hour(0), 1.5, good), (hour(1), 65, bad), (hour(2), 1.5, good)]
    return write(table(f"time,value,{header}", rows))


@pytest.mark.parametrize(
    ("header", "good", "bad", "middle"),
    [
        ("Qualität", "Gut", "Schlecht", None),
        ("Calidad", "Buena", "Mala", None),
        ("Quality", "OK", "Comm Fail", None),
        ("Questionable", "False", "True", None),
        ("StatusCode", "0x00000000", "0x80310000", None),
        # The machine's own state must not hide its failure.
        ("Status", "OK", "Fault", 65),
    ],
)
def test_quality_in_other_words(write, header, good, bad, middle):
    assert read(flagged(write, header, good, bad), *WEAR).column("value") == [1.5, middle, 1.5]


def test_an_unknown_flag_beside_a_good_one_is_asked_about(write):
    results = follow_advice(flagged(write, "Quality", "Good", "Held"), *WEAR, match="not known")
    assert [result.column("value")[1] for result in results] == [None, 65]


def cycle_file(write, out, back):
    rows = [(n * 60, 3.1 + abs(n - 20) / 20, 2, out if n < 20 else back) for n in range(40)]
    return write(table("time,voltage,current,phase", rows))


@pytest.mark.parametrize("words", [("Décharge", "Charge"), ("Descarga", "Carga"), ("放电", "充电")])
def test_a_charge_that_follows_with_no_rest(write, words):
    assert read(cycle_file(write, *words)).column("current") == [2] * 20 + [-2] * 20


def test_a_mode_in_numbers_stops(write):
    with pytest.raises(UsageError, match="never negative"):
        read(path := cycle_file(write, 0, 1))
    with pytest.raises(UsageError, match="do not say charge or discharge"):
        read(path, "battery", "layout.mode=phase")


@pytest.mark.parametrize("counter", ["Cycle No.", "Cyc#", "Zyklus"])
def test_cycles_under_other_headers(write, counter):
    path = write(table(f"{counter},Total Time,value", ((n, 7000 * n, 1.5) for n in range(3))))
    assert read(path, *WEAR, "time_unit=cycle").times == [0, 1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "Jahr,Monat,Tag,Stunde,Minute,value\n2025,1,13,9,30,1.5\n",
        "YYYY,MM,DD,hh,mm,value\n2025,1,13,9,30,1.5\n",
        "# Zeitzone: Europe/Berlin\ntime,value\n2025-01-13 10:30,1.5\n",
        "# UTC offset: -08:00\ntime,value\n2025-01-13 01:30,1.5\n",
    ],
)
def test_times_in_other_words(write, text):
    assert read(write(text), *WEAR).times == [utc("2025-01-13T09:30")]


def test_a_historians_own_count_gives_way_to_its_date(write):
    rows = [
        (f"E1_{signal}", hour(n), 12, 45_670_000_000 + n * 41_666)
        for n in range(2)
        for signal in ("MainBearingTemp", "AmbientTemp", "RotorSpeed")
    ]
    path = write(table("VarName,TimeString,VarValue,Time_ms", rows))
    assert read(path, "bearing").times == [utc("2025-01-13T00:00"), utc("2025-01-13T01:00")]


def test_a_loss_that_is_written_as_a_negative_change(write):
    path = write(table("hours,Power loss", ((n * 100, -n) for n in range(10))))
    with pytest.raises(UsageError, match=r"scale.power_loss=-1 --set units.power_loss=%"):
        read(path, "pv")
    turned = read(path, "pv", "scale.power_loss=-1", "units.power_loss=%")
    assert turned.column("power_loss")[-1] == 0.09


SIGNALS = {"MainBearingTemp": 41.2, "AmbientTemp": 6.5, "RotorSpeed": 14.8}
ENVELOPES = {
    "units beside values": lambda asset, time: {
        "source": {"id": asset},
        "time": time,
        "m": {k: {"value": v, "unit": "C" if "Temp" in k else "rpm"} for k, v in SIGNALS.items()},
    },
    "cloud event": lambda asset, time: {
        "subject": asset,
        "time": time.replace(":00Z", ":03Z"),
        "data": {"observedAt": time, **SIGNALS},
    },
    "device shadow": lambda asset, time: {
        "thingName": asset,
        "time": time,
        "state": {"desired": {"RotorSpeed": 10}, "reported": SIGNALS},
    },
    "mqtt": lambda asset, time: [
        {"topic": f"site/{asset}/{k}", "payload": v, "tst": time, "qos": 0}
        for k, v in SIGNALS.items()
    ],
}
READING = {"temperature": 41.2, "ambient": 6.5, "rpm": 14.8}
EXPECTED = {a: [(utc(f"2026-01-05T10:0{n}"), READING) for n in range(6)] for a in ("T1", "T2")}


def dump(write, wrap):
    messages = [wrap(a, f"2026-01-05T10:0{n}:00Z") for n in range(6) for a in EXPECTED]
    return write("\n".join(map(json.dumps, messages)), "dump.jsonl"), messages


@pytest.mark.parametrize("name", ENVELOPES)
def test_envelopes_of_no_preset(write, tmp_path, name):
    path, messages = dump(write, ENVELOPES[name])
    init([path], config := tmp_path / "fleet.toml")
    assert flatten(read_files([path], load_config(config))).rows == EXPECTED
    assert poll(load_config(config), *messages).rows == EXPECTED


def test_envelopes_that_are_refused_name_the_true_cause(write):
    keyed, _ = dump(write, lambda asset, time: {asset: [{"ts": time, "values": SIGNALS}]})
    assert follow_advice(keyed, "bearing", match="a key for each asset")[0].rows == EXPECTED
    listed, _ = dump(write, lambda asset, time: {"device": asset, "data": [[time, 41.2]]})
    with pytest.raises(UsageError, match="cannot be read by position"):
        read(listed, "bearing")


def test_a_machine_through_init_and_fit_with_units_in_its_headers(write, tmp_path, capsys):
    sensors, random = ["Oil Temp (°F)", "P [kW]", "U (mV)"], np.random.default_rng(0)
    rows = [
        (f"M{unit}", n, *(100 + 20 * (n / life) ** 2 + random.normal(0, 0.3, 3)).round(2))
        for unit, life in enumerate((30, 36, 42, 48))
        for n in range(life)
    ]
    path = write(table(",".join(["asset", "cycle", *sensors]), rows))
    init([path], config := tmp_path / "fleet.toml")
    (written,) = tomllib.loads(config.read_text("utf-8"))["monitor"]
    assert (written["kind"], written["sensors"]) == ("machine", sensors)
    with pytest.raises(UsageError, match="fail"):
        fit([path], tmp_path / "model.json", config)
    fit([path], tmp_path / "model.json", config, ran_to_failure=True)
    assert "machine model to 4 assets" in capsys.readouterr().out
    monitors, first = load_config(config), dict(zip(sensors, rows[0][2:], strict=True))
    assert flatten(read_files([path], monitors)).rows["M0"][0] == (0, first)
    message = {"asset": "M0", "cycle": 0} | {name: float(v) for name, v in first.items()}
    assert poll(monitors, message).only == [(0, first)]
