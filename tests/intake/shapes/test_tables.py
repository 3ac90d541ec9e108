"""These tests check that a fleet gives the same rows and records in any table shape and dialect."""

import csv
import io
import random
from datetime import UTC, datetime

import pandas as pd
import pytest

from tests.intake.helpers import flatten, init, monitors_for, poll, read
from wearcast import Fleet, load_config, make_monitor
from wearcast.intake.as_messages import file_messages
from wearcast.intake.reading import read_columns, read_files
from wearcast.replay.replay import Replay

START = int(datetime(2025, 1, 13, tzinfo=UTC).timestamp())
SIGNALS = [
    {"temperature": "MainBearingTemp", "ambient": "AmbientTemp", "rpm": "RotorSpeed"},
    {"temperature": "Main bearing temp (°C)", "ambient": "Ambient temp (°C)", "rpm": "Rotor speed"},
    {"temperature": "main_brg_tmp_avg", "ambient": "amb_tmp_avg", "rpm": "rtr_spd_avg"},
]
ASSETS = [["T01", "T02", "T10"], ["WTG 1", "WTG 2"], ["WT-07", "WT-08"], ["Alpha", "Bravo"]]
TAG_FORMATS = [
    "{a}.{s}",
    "{a} {s}",
    "{a}_{s}",
    "North/{a}/{s}",
    "{a} - {s}",
    "{s} | {a}",
    "\\\\pi\\{a}:{s}",
]
TIME_FORMATS = ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%y %H:%M:%S"]


def flat(fleet, names, tag_format):
    return {
        "all": [
            ["Turbine", "Timestamp", *names.values()],
            *([a, t, *v.values()] for a, t, v in fleet),
        ]
    }


def unnamed_column(fleet, names, tag_format):
    header, *rows = flat(sorted(fleet, key=lambda reading: reading[0]), names, tag_format)["all"]
    return {"all": [["Anlage", *header[1:]], *rows]}


def tall(fleet, names, tag_format):
    rows = [
        [tag_format.format(a=a, s=names[n]), t, value, "Good"]
        for a, t, v in fleet
        for n, value in v.items()
    ]
    others = [[tag_format.format(a=a, s="WindDirection"), t, 5.5, "Good"] for a, t, _ in fleet]
    return {"all": [["Tag", "Timestamp", "Value", "Quality"], *rows, *others]}


def tall_by_tag(fleet, names, tag_format):
    header, *rows = tall(fleet, names, tag_format)["all"]
    return {"all": [header, *sorted(rows, key=lambda row: row[0])]}


def tall_beside(fleet, names, tag_format):
    """Lay the fleet out as a tall table with the asset in a column beside the signal's name."""
    rows = ([t, a, names[n], value] for a, t, v in fleet for n, value in v.items())
    return {"all": [["Timestamp", "Anlage", "Messgröße", "Messwert"], *rows]}


def wide_rows(fleet):
    times = {}
    for _, time, values in fleet:
        times.setdefault(time, [time]).extend(values.values())
    return list(times.values())


def wide(fleet, names, tag_format):
    assets = dict.fromkeys(a for a, _, _ in fleet)
    header = ["Timestamp", *(tag_format.format(a=a, s=s) for a in assets for s in names.values())]
    return {"all": [header, *wide_rows(fleet)]}


def two_headers(fleet, names, tag_format):
    assets = dict.fromkeys(a for a, _, _ in fleet)
    upper = ["", *(a if n == 0 or "." in tag_format else "" for a in assets for n in range(3))]
    return {"all": [upper, ["Timestamp", *[*names.values()] * len(assets)], *wide_rows(fleet)]}


def split(fleet, names, tag_format):
    """Lay the fleet out as two files that each hold some of the signals."""
    rows = flat(fleet, names, tag_format)["all"]
    return {"heat": [row[:4] for row in rows], "speed": [row[:2] + row[4:] for row in rows]}


def by_asset(fleet, names, path):
    files = {}
    for asset, time, values in fleet:
        rows = files.setdefault(path.format(a=asset, t=time), [["Timestamp", *names.values()]])
        rows.append([time, *values.values()])
    return files


def dated_files(fleet, names, tag_format):
    return by_asset(fleet, names, "{a}_{t:%Y-%m-%d}")


def folders(fleet, names, tag_format):
    return by_asset(
        fleet, names, "{a}/{t:%Y%m%d}" if "." in tag_format else "{t:%Y-%m-%d}/{a}/data"
    )


SHAPES = [flat, unnamed_column, tall, tall_by_tag, tall_beside, wide, two_headers, split]
SHAPES += [dated_files, folders]


def random_fleet(generator, steps):
    assets = generator.choice(ASSETS)
    ranges = {"temperature": (300, 340), "ambient": (20, 60), "rpm": (80, 150)}
    return [
        (
            asset,
            datetime.fromtimestamp(START + 3600 * step, UTC),
            {name: generator.randrange(*bounds) / 10 for name, bounds in ranges.items()},
        )
        for step in range(steps)
        for asset in assets
    ]


def write_in_random_dialect(generator, shape, fleet, write):
    delimiter, mark = generator.choice([",.", ";,", "\t.", "\t,"])
    time_format, encoding = (
        generator.choice(TIME_FORMATS),
        generator.choice(["utf-8", "utf-16", "cp1252"]),
    )
    paths = []
    for name, rows in shape(
        fleet, generator.choice(SIGNALS), generator.choice(TAG_FORMATS)
    ).items():
        text = io.StringIO()
        for row in rows:
            cells = (c.strftime(time_format) if isinstance(c, datetime) else c for c in row)
            cells = (str(c).replace(".", mark) if isinstance(c, float) else c for c in cells)
            csv.writer(text, delimiter=delimiter).writerow(cells)
        paths.append(write(text.getvalue().encode(encoding), f"export/{name}.csv"))
    return paths


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", SHAPES)
def test_any_shape_gives_the_same_rows(write, tmp_path, monkeypatch, shape, seed):
    monkeypatch.setattr("wearcast.intake.formats.encodings._BLOCK_BYTES", 2000)
    monkeypatch.setattr("wearcast.intake.time_order.BATCH_ROWS", 50)
    generator = random.Random(f"{shape.__name__}{seed}")
    fleet = random_fleet(generator, 40)
    paths = write_in_random_dialect(generator, shape, fleet, write)
    expected = {a: [(t.timestamp(), v) for b, t, v in fleet if b == a] for a, _, _ in fleet}
    result = read(paths, None)
    assert (result.rows, result.rejected) == (expected, [])
    if seed < 2:
        init(paths, tmp_path / "fleet.toml")
        monitors = load_config(tmp_path / "fleet.toml")
        assert flatten(read_files(paths, monitors)).rows == expected
        sent = file_messages(paths, monitors * seed)
        assert poll(monitors, *(message for _, message in sent)).rows == expected


def test_any_shape_gives_the_same_records(write):
    fleet, records = random_fleet(random.Random(1), 40), set()
    for shape in SHAPES:
        paths = write_in_random_dialect(random.Random(2), shape, fleet, write)
        replay = Replay(monitors := monitors_for(paths, "bearing", "forecast_every=6h"))
        outputs = [output for batch in read_files(paths, monitors) for output in replay.feed(batch)]
        records.add(
            b"".join(output.forecasts + output.alarms for output in [*outputs, replay.finish()])
        )
    (distinct,) = records
    assert distinct.count(b"\n") >= 12


def test_a_column_with_no_asset_is_shared_by_all_assets(write):
    text = (
        "time,T1 bearing temp,T1 rpm,T2 bearing temp,T2 rpm,Ambient temp\n0,40,9,,,5\n1,41,9,42,8,6"
    )
    result = read(write(text), "bearing")
    assert result.rows["T1"][0] == (0, {"temperature": 40, "ambient": 5, "rpm": 9})
    assert result.rows["T2"][-1] == (1, {"temperature": 42, "ambient": 6, "rpm": 8})


@pytest.mark.parametrize(
    ("header", "settings"),
    [
        ("cell_A,cell_C", []),
        ("B0005 (Ah),B0018 (Ah)", []),
        ("left,right", ["layout.pattern={asset}"]),
    ],
)
def test_a_column_for_each_cell(write, header, settings):
    path = write(f"cycle,{header}\n1,1.1,1.2\n2,1.0,\n")
    first, second = (name.split()[0] for name in header.split(","))
    assert read(path, "degradation", "threshold=0.8", *settings).rows == {
        first: [(1, {"value": 1.1}), (2, {"value": 1.0})],
        second: [(1, {"value": 1.2})],
    }


def test_a_table_with_no_asset_is_shared_by_all_assets(write):
    turbines = write("turbine,time,bearing temp,rpm\nT1,0,40,9\nT2,0,41,8\n", "turbines.csv")
    result = read([turbines, write("time,ambient\n0,5\n", "mast.csv")], "bearing")
    assert result.rows["T2"] == [(0, {"temperature": 41, "ambient": 5, "rpm": 8})]
    assert set(result.rows) == {"T1", "T2"}


def test_a_file_for_each_tag(write):
    tags = [f"{asset}.{signal}" for asset in ("T1", "T2") for signal in SIGNALS[0].values()]
    paths = [write(f"time,Value\n0,{n}\n1,9\n", f"{tag}.csv") for n, tag in enumerate(tags)]
    assert read(paths, "bearing").rows["T2"][0] == (0, {"temperature": 3, "ambient": 4, "rpm": 5})


def test_tags_of_two_sites_keep_their_sites(write):
    tags = (f"{site}.T01.{signal}" for site in ("North", "South") for signal in SIGNALS[0].values())
    path = write("tag,time,value\n" + "".join(f"{tag},0,9\n" for tag in tags))
    assert set(read(path, "bearing").rows) == {"North.T01", "South.T01"}


def test_a_historians_words_and_units_in_a_tall_table(write):
    rows = ["MainBearingTemp,0,104,°F", "AmbientTemp,0,I/O Timeout,°C", "RotorSpeed,0,9,rpm"]
    path = write("\n".join(["Tag,time,Value,Unit", *rows, "RotorSpeed,0,8,rpm"]), "T9.csv")
    assert read(path, None).rows == {"T9": [(0, {"temperature": 40, "rpm": 9}), (0, {"rpm": 8})]}


def test_frames_may_be_tall_or_wide_and_an_asset_a_number():
    fleet, monitors = random_fleet(random.Random(0), 3), [make_monitor("bearing")]
    frames = (shape(fleet, SIGNALS[0], "{a}.{s}")["all"] for shape in (flat, tall, wide))
    results = [
        flatten([read_columns(pd.DataFrame(r, columns=h), monitors)]).rows for h, *r in frames
    ]
    assert results[0] == results[1] == results[2] != {}
    watched = Fleet(make_monitor("degradation", threshold=10))
    watched.feed({"time": [1, 2], "value": [0.1, 0.2]}, asset=7)
    watched.feed({"time": 3, "value": 0.3}, asset=0)
    assert sorted(forecast["asset"] for forecast in watched.latest()) == ["0", "7"]
