"""These tests check that a table reads the same in every file format, encoding and archive."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.intake.helpers import flatten, read, utc
from wearcast.config import make_monitor
from wearcast.errors import UsageError
from wearcast.intake.reading import read_columns

HEADER = "asset,time,voltage,current\n"
BODY = "007,0,4.1,1.5\n007,10.5,4.05,1.5\nZüri,0,3.9,2\n"
CLEAN = HEADER + BODY
EXPECTED = {
    "007": [(0, {"voltage": 4.1, "current": 1.5}), (10.5, {"voltage": 4.05, "current": 1.5})],
    "Züri": [(0, {"voltage": 3.9, "current": 2})],
}
COLUMNS = {
    "asset": ["007", "007", "Züri"],
    "time": [0, 10.5, 0],
    "voltage": [4.1, 4.05, 3.9],
    "current": [1.5, 1.5, 2],
}


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(content)
    return content.getvalue()


def as_parquet(columns):
    content = io.BytesIO()
    parquet.write_table(pa.table(columns), content)
    return content.getvalue()


SHEET = [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]
VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Latin-1": CLEAN.encode("latin-1"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": HEADER + '007,0,"4,1","1,5"\n007,"10,5","4,05","1,5"\nZüri,0,"3,9",2',
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiters": HEADER + BODY.replace("\n", ",\n"),
    "preamble": "Report\nCell,A 12\nCapacity, 3\nFrom,2025-01-05,to,2025-01-06\n\n\0\n" + CLEAN,
    "padded preamble": "Report,,,\nCapacity,3,,\n,,,\n" + CLEAN,
    "comments": "# one, two, three, four\n" + HEADER + "# 007,5,4,1\n" + BODY + "# end\n",
    "header that starts with #": "# Exported\n#\n# " + CLEAN,
    "units row": HEADER + ",[s],[V],[A]\n" + BODY,
    "units row with dashes": HEADER + "-,s,-,-\n" + BODY,
    "units row to convert": HEADER + "-,min,mV,mA\n007,0,4100,1500\n007,0.175,4050,1500\n"
    "Züri,0,3900,2000",
    "case, spaces and units": " Asset ID,TIME (s),Voltage [V],current_A\n" + BODY,
    "repeated header": CLEAN.replace("Züri", HEADER + "Züri"),
    "joined files": "\ufeff" + CLEAN.replace("Züri", "\ufeff" + HEADER + "Züri"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "newest first": HEADER + "".join(BODY.splitlines(True)[::-1]),
    "line break in a cell": 'asset,time,voltage,current,note\n007,0,4.1,1.5,"a\nb"\n'
    '007,10.5,4.05,1.5,5" pipe\nZüri,0,3.9,2,',
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"a/x.csv": CLEAN, "readme.txt": "Hello.", "__MACOSX/._x.csv": "\1\2"}),
    "workbook": workbook(Info=[["Cell", "A"]], Data=[["Title"], [], *SHEET]),
    "zipped workbook": zipped({"x.xlsx": workbook(Data=SHEET)}),
    "Parquet": as_parquet(COLUMNS),
    "Parquet in float32": as_parquet(COLUMNS | {"voltage": np.float32(COLUMNS["voltage"])}),
    "JSON Lines": pd.DataFrame(COLUMNS).to_json(orient="records", lines=True),
    "JSON Lines of blocks": '{"asset":"007","time":[0,10.5],"voltage":[4.1,4.05],"current":1.5}\n'
    '{"current":2,"asset":"Züri","time":0,"voltage":3.9}',
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_reads_as_the_clean_file_whatever_its_extension(write, variant):
    result = read(write(VARIANTS[variant], "export.xlsx"))
    assert result.rows == EXPECTED
    assert not result.rejected


def test_columns_by_position_where_there_is_no_header(write):
    path = write(BODY.replace(",", ";"))
    assert read(path, columns=["asset=1", "time=2", "voltage=3", "current=4"]).rows == EXPECTED
    with pytest.raises(UsageError, match=r"no header.*--column time=1"):
        read(path)


def test_a_code_page_is_guessed_with_a_note_and_can_be_set(write):
    path = write(CLEAN.replace("Züri", "Łódź").encode("cp1250"))
    assert "cp1252; set `encoding`" in read(path).notes
    assert "Łódź" in read(path, "battery", "encoding=cp1250").rows
    assert (
        "Батарея первая"
        in read(write(CLEAN.replace("Züri", "Батарея первая").encode("cp1251"))).rows
    )


def test_a_file_with_no_asset_column_is_named_after_itself(write, tmp_path):
    write(gzip.compress(b"time,voltage,current\n0,4,1\n"), "fleet/007.csv.gz")
    write("time,voltage,current\n0,3,1\n", "fleet/north/B.2.csv")
    write("asset,time\nB.2,5\n", "fleet/failures.csv")
    result = read([tmp_path / "fleet", tmp_path / "fleet/007.csv.gz"])
    assert {asset: len(rows) for asset, rows in result.rows.items()} == {"007": 1, "B.2": 1}
    assert "Passed over" in result.notes
    assert "failures.csv" in result.notes


def test_sheets_are_assets_unless_chosen(write):
    header = ["time", "voltage", "current"]
    path = write(workbook(A1=[header, [0, 4, 1]], A2=[header, [1, 3, 1]]), "book.xlsx")
    assert set(read(path).rows) == {"A1", "A2"}
    assert read(path, "battery", "sheet=A2").column("voltage") == [3]
    assert read(path, "battery", "sheet=A*").column("voltage") == [4, 3]
    with pytest.raises(UsageError, match=r"no sheet 'B'.*A1, A2"):
        read(path, "battery", "sheet=B")


def test_typed_times_and_ids(write):
    stamp, values = datetime(2025, 3, 4, 5, 6, 7), {"voltage": [4.0], "current": [1.0]}
    expected = {"7": [(utc("2025-03-04T05:06:07"), {"voltage": 4, "current": 1})]}
    frame = pd.DataFrame({"asset": [7], "time": [stamp], **values})
    in_paris = frame.assign(time=frame.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"))
    assert read(write(workbook(S=[frame.columns, [7, stamp, 4, 1]]))).rows == expected
    for table in (frame, in_paris):
        assert read(write(table.to_parquet())).rows == expected
        assert flatten([read_columns(table, [make_monitor("battery")])]).rows == expected
    elapsed = {"time": [timedelta(hours=25, milliseconds=500)], **values}
    assert read(write(as_parquet(elapsed))).times == [90000.5]
    assert read(write(workbook(S=[elapsed, [elapsed["time"][0], 4, 1]]))).times == [90000.5]


def test_columns_in_memory_are_left_as_they_were():
    columns = {
        "Time": np.array([1.0, 0.0, np.nan]),
        "Voltage (mV)": [4000, None, 1],
        "I": (1, 2, 3),
    }
    monitor = make_monitor("battery", columns={"current": "I"})
    result = flatten([read_columns(columns, [monitor], name="cell")])
    assert result.rows == {"cell": [(0, {"current": 2}), (1, {"voltage": 4, "current": 1})]}
    assert result.rejections == [("bad_time", 3)]
    assert columns["Time"][0] == 1
    with pytest.raises(UsageError, match="of one length"):
        read_columns({"time": [1], "voltage": [1, 2]}, [monitor])


REFUSED = {
    "is empty": b"",
    "no rows of readings": HEADER,
    "is not CSV": bytes(range(256)) * 4,
    "Cannot unpack": gzip.compress(CLEAN.encode() * 100)[:-20],
    "as Parquet": b"PAR1 and no more",
    "over 1,048,576 bytes long": HEADER + "7" * 3_000_000,
    "limit is 4,096": "a," * 5000 + "\n" + "1," * 5000,
    "one whole message on each line": '{\n"time": 0\n}',
    "line 4: a header that differs": CLEAN.replace("Züri", "asset,time,current,voltage\nZüri"),
    "no row can be read. Line 2": HEADER + "A,soon,4,1\nA,later,4,1\n",
    r"--column current=HEADER.*'Strom'": CLEAN.replace("current", "Strom"),
    r"\(column 3\) and 'voltage' \(column 5\)": "asset,time,voltage,current,voltage\nA,0,4,1,3",
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(write, message):
    with pytest.raises(UsageError, match=message):
        read(write(REFUSED[message]))


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"x.csv": content})])
def test_an_archive_that_unpacks_to_too_much_is_refused(write, monkeypatch, pack):
    monkeypatch.setattr("wearcast.intake.limits.ALWAYS_UNPACKED_BYTES", 1000)
    with pytest.raises(UsageError, match="unpacks to over 200 times"):
        read(write(pack(HEADER.encode() + b"A,0,4,1\n" * 50_000)))


def test_a_sheet_with_a_cell_in_its_far_corner_is_refused(write):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["ZZ900000"] = "time", 1
    book.save(content)
    with pytest.raises(UsageError, match="Save it as CSV"):
        read(write(content.getvalue()))
