"""These tests cover numbers, units, the sign of the current, events, and rejected rows."""

import pytest

from tests.intake.helpers import flatten, read
from wearcast.config import make_monitor
from wearcast.errors import UsageError
from wearcast.intake.reading import read_files

HEADER = "time,voltage,current\n"


def table(header, *rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in (header, *rows))


def test_missing_values_are_no_rejections(write):
    cells = ["", "NaN", "n/a", "#N/A", "NULL", "-999", "-999.0", "Bad", "4"]
    path = write(HEADER + "".join(f"{n},{cell},1\n" for n, cell in enumerate(cells)))
    result = read(path, "battery", 'missing=[-999, "bad"]')
    assert result.column("voltage") == [None] * 8 + [4]
    assert not result.rejected


def test_a_missing_marker_is_matched_before_unit_conversion(write):
    path = write("time,voltage (mV),current\n0,-999,1\n1,4000,1\n")
    assert read(path, "battery", "missing=-999").column("voltage") == [None, 4]


def test_bad_rows_are_rejected_with_their_true_lines(write):
    path = write(
        "Title\n\nasset,time,voltage,current,event\n"
        "A,0,4,1,\n"
        "\n"
        "# a comment\n"
        "A,1,four,1,\n"
        "A,noon,4,1,\n"
        ",3,4,1,\n"
        "A,4,4\n"
        "A,5,4,1,,9\n"
        "A,6,inf,1,\n"
        "A,7,,,painted\n"
        "A,2025-01-01,4,1,\n"
        "B,8,4,1,\n"
        "A,9,4,1,\n"
    )
    result = read(path, "battery", "assets=A")
    assert result.positions == {"A": [4, 16]}
    assert sorted(result.rejections, key=lambda rejection: rejection[1]) == [
        *[("bad_value", 7), ("bad_time", 8), ("bad_asset", 9), ("bad_row", 10), ("bad_row", 11)],
        *[("bad_value", 12), ("bad_event", 13), ("bad_time", 14), ("unknown_asset", 15)],
    ]
    assert result.rejected[0]["input"] == "A,1,four,1,"
    assert result.rejected[0]["source"]["file"] == str(path)


def test_lines_stay_true_across_blocks(write, monkeypatch):
    monkeypatch.setattr("wearcast.intake.formats.encodings._BLOCK_BYTES", 257)
    rows = [f'{n},{"x" if n % 97 == 96 else 4},1,"a\r\nb"' for n in range(500)]
    result = read(write("\r\n".join(["time,voltage,current,note", *rows])))
    assert result.rejections == [("bad_value", 2 * n + 2) for n in range(96, 500, 97)]
    assert result.positions["cell"] == [2 * n + 2 for n in range(500) if n % 97 != 96]


def test_assets_may_begin_with_a_hash(write):
    assert set(read(write("asset," + HEADER + "#1,0,4,1\n#2,0,4,1\n")).rows) == {"#1", "#2"}
    assert "taken for comments" in read(write("asset," + HEADER + "#1,0,4,1\nA,0,4,1\n")).notes


@pytest.mark.parametrize(
    ("header", "written", "settings"),
    [
        ("Temperature (°F)", 80.6, []),
        ("temp_degF", 80.6, []),
        ("Temperature [K]", 300.15, []),
        ("Temperature (Â°C)", 27, []),
        ("temperature", 80.6, ["units.temperature=F"]),
        ("Temperature (°F)", 27, ["units.temperature=degC"]),
    ],
)
def test_temperatures_come_out_as_the_very_same_celsius(write, header, written, settings):
    path = write(f"time,voltage,current,{header}\n0,4,1,{written}\n")
    assert read(path, "battery", *settings).column("temperature") == [27]


def test_kelvin_is_detected_and_fahrenheit_is_suspected(write):
    def turbine(*ambient):
        rows = [(n, 40, value, 10) for n, value in enumerate(ambient)]
        return write(table(("time", "temperature", "ambient", "rpm"), *rows))

    kelvin = read(turbine(283.15, 284.15, 285.15), "bearing")
    assert kelvin.column("ambient") == [10, 11, 12]
    assert "ambient is read as K" in kelvin.notes
    fahrenheit = read(turbine(86, 90, 95), "bearing")
    assert fahrenheit.column("ambient") == [86, 90, 95]
    assert "set units.ambient=°F" in fahrenheit.notes


def test_a_wrong_unit_is_refused(write):
    path = write(HEADER + "0,4,1\n")
    with pytest.raises(UsageError, match="voltage cannot be converted from 'mA'"):
        read(path, "battery", "units.voltage=mA")
    with pytest.raises(UsageError, match="`units` names 'volts'"):
        read(path, "battery", "units.volts=mV")


def test_a_header_in_another_quantity_is_not_taken(write):
    path = write("time,voltage,Current (A/cm²),Current (A)\n0,4,0.7,70\n")
    assert read(path).column("current") == [70]


def test_thousands_separators(write):
    def values(*cells, delimiter, settings=()):
        path = write(table(("time", "value"), *enumerate(cells), delimiter=delimiter))
        return read(path, "degradation", "threshold=1", *settings).column("value")

    assert values("1.234,5", "2.000", "7,25", delimiter=";") == [1234.5, 2000, 7.25]
    assert values('"1,234.5"', '"2,000"', 7.25, delimiter=",") == [1234.5, 2000, 7.25]
    assert values("4,170", "4,160", delimiter=";") == [4.17, 4.16]
    with pytest.raises(UsageError, match=r"'4,170'.*decimals or thousands.*decimal="):
        values("4,170", "4,160", delimiter="\t")
    assert values("4,170", delimiter="\t", settings=["decimal=."]) == [4170]


def pulses(sign):
    currents = [1, 3, 0, 2, -1, 3] * 3
    rows = [(n, round(4.1 - 0.05 * i - 0.001 * n, 3), sign * i) for n, i in enumerate(currents)]
    return table(("time", "voltage", "current"), *rows), currents


@pytest.mark.parametrize("sign", [1, -1])
def test_the_voltage_shows_the_sign_of_the_current(write, sign):
    text, currents = pulses(sign)
    result = read(write(text))
    assert result.column("current") == currents
    assert ("discharge is negative" in result.notes) == (sign < 0)


def test_the_sign_of_a_steady_current(write):
    def steady(start_v, end_v, current):
        rows = [(n, start_v + (end_v - start_v) * n / 20, current) for n in range(21)]
        return read(write(table(("time", "voltage", "current"), *rows)))

    assert steady(4.1, 3.0, -2).column("current")[0] == 2
    assert steady(4.1, 3.0, 2).column("current")[0] == 2
    assert steady(3.0, 4.1, -2).column("current")[0] == -2
    assert "set current_sign=discharge_negative" in steady(4, 4, -2).notes


def test_a_configured_sign_is_used_but_a_conflict_is_noted(write):
    text, currents = pulses(1)
    result = read(write(text), "battery", "current_sign=discharge_negative")
    assert result.column("current") == [-i for i in currents]
    assert "but the voltage says discharge_positive" in result.notes


def test_events_take_their_place_among_the_readings(write):
    path = write("time,voltage,current,event\n2,4,1,Replaced\n0,3,1,\n3,,,retired\n")
    assert read(path).only == [
        (0, {"voltage": 3, "current": 1}),
        (2, "replaced"),
        (2, {"voltage": 4, "current": 1}),
        (3, "retired"),
    ]
    vendors = read(write("time,voltage,current,Event\n0,4,1,E17\n"))
    assert (vendors.times, vendors.rejected) == ([0], [])


def test_each_monitor_takes_its_own_columns(write):
    path = write("asset,time,main,gear,ambient,rpm\nT1,0,40,60,5,10\nT2,0,41,61,5,10\n")
    main = make_monitor("bearing", name="main", columns={"temperature": "MAIN"})
    gear = make_monitor("bearing", name="gear", assets="T2", columns={"temperature": "gear"})
    rows = flatten(read_files([path], [main, gear, make_monitor("battery")]), by_monitor=True).rows
    assert {key: readings[0][1]["temperature"] for key, readings in rows.items()} == {
        ("main", "T1"): 40,
        ("main", "T2"): 41,
        ("gear", "T2"): 61,
    }
    typo = make_monitor("bearing", name="gear", columns={"temperature": "gaer"})
    with pytest.raises(UsageError, match=r"monitor 'gear'.*no column 'gaer'.*Did you mean 'gear'"):
        read_files([path], [main, typo])


def test_a_monitor_that_watches_none_of_a_file_says_nothing_of_it(write):
    monitors = [
        make_monitor("pv", time_unit="h"),
        make_monitor("degradation", assets="D*", threshold=1),
    ]
    notes = []
    read_files([write("asset,time,pmax\nP1,0,250\n")], monitors, on_note=notes.append)
    assert notes == []


def test_a_greenbyte_export(write):
    path = write(
        "# This file was exported by Greenbyte.\n#\n# Turbine: Hill 1\n# Time zone: UTC\n#\n"
        '# Date and time,"Power, Minimum (kW)",Power (kW),Front bearing temperature (°C),'
        '"Front bearing temperature, Max (°C)",Nacelle ambient temperature (°C),Rotor speed (RPM)\n'
        "2020-01-01 00:00:00,1,900.5,31.5,33,6.25,14\n"
        "2020-01-01 00:10:00,NaN,NaN,NaN,NaN,NaN,NaN\n"
    )
    values = {"temperature": 31.5, "ambient": 6.25, "rpm": 14, "power": 900.5}
    assert read(path, None).only == [(1577836800, values), (1577837400, {})]
