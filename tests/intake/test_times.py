"""These tests cover time notations, daylight-saving changes, and rows that are out of order."""

import random
import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.intake.helpers import read, utc
from wearcast.config import make_monitor
from wearcast.errors import UsageError
from wearcast.intake.reading import read_files


def with_times(*times, header="time"):
    rows = (f"{time};{4 - row / 1e5};1" for row, time in enumerate(times))
    return "\n".join([f"{header};voltage;current", *rows])


@pytest.mark.parametrize(
    ("header", "text", "settings"),
    [
        ("time", "2025-03-14T15:10:00Z", []),
        ("time", "2025-03-14 15:10", []),
        ("time", "2025-03-14T17:10:00.000+02:00", []),
        ("time", "2025-03-14 10:10:00 -0500", []),
        ("time", "2025-03-14 16:10:00 CET", []),
        ("time", "20250314T151000Z", []),
        ("time", "2025/03/14 15:10:00", []),
        ("time", "14/03/2025 15:10", []),
        ("time", "14.03.25 15:10:00", []),
        ("time", "3/14/2025 3:10:00 PM", []),
        ("time", "14-Mar-2025 15:10:00", []),
        ("time", "March 14, 2025 3:10 pm", []),
        ("Date;Time", "14/03/2025;15:10:00", []),
        ("Tag;Uhr", "14.03.2025;15:10", []),
        ("timestamp", "1741965000", []),
        ("time", "1741965000", ["time_format=epoch_s"]),
        ("time", "1741965000000", []),
        ("timestamp", "20250314151000", []),
        ("Date", "45730.631944444445", []),
        ("Date", "45730,63194", []),
        ("time", "45730.631944", ["time_format=serial"]),
        ("time", "2025 073 15h10", ["time_format=%Y %j %Hh%M"]),
        ("time", "2025-03-14 16:10", ["timezone=Europe/Paris"]),
        ("time", "2025-03-14 20:40", ["timezone=+05:30"]),
        ("time", "2025-03-14T15:10Z", ["timezone=Europe/Paris"]),
        ("Timestamp (UTC)", "2025-03-14 15:10", ["timezone=Europe/Paris"]),
        ("Timestamp (UTC+1)", "2025-03-14 16:10", []),
    ],
)
def test_one_instant_in_many_spellings(write, header, text, settings):
    path = write(with_times(text, header=header))
    assert read(path, "battery", *settings).times == [utc("2025-03-14T15:10:00")]


def test_noon_and_midnight_on_a_twelve_hour_clock(write):
    path = write(with_times("3/14/2025 12:05 AM", "3/14/2025 12:05 PM"))
    assert read(path).times == [utc("2025-03-14T00:05"), utc("2025-03-14T12:05")]


def test_serial_dates_are_detected_by_falling_on_whole_minutes(write):
    serials = [45730 + n / 144 for n in range(5)]
    assert read(write(with_times(*serials))).times[1] == utc("2025-03-14T00:10")
    assert read(write(with_times(45730.0123, 45731.0456))).times == [45730.0123, 45731.0456]


def test_numbers_stay_numbers(write):
    assert read(write(with_times(1741965000))).times == [1741965000]
    assert read(write(with_times(1.5)), "battery", "time_unit=h").times == [5400]
    assert read(write(with_times(1.5, header="Time (min)"))).times == [90]
    assert read(write(with_times(1.5, header="Time (h)")), "battery", "time_unit=s").times == [5400]
    elapsed = write(with_times("0:00:01.5", "25:00:00", "2 days 00:00:01"))
    assert read(elapsed, "battery", "time_unit=h").times == [1.5, 90000, 172801]


def test_ambiguous_dates_are_refused_until_something_settles_them(write):
    path = write(with_times("03/04/2025 10:00", "03/04/2025 10:10"))
    with pytest.raises(UsageError, match=r"03/04/2025.*time_format=day_first"):
        read(path)
    assert read(path, "battery", "time_format=day_first").times[0] == utc("2025-04-03T10:00")
    assert read(path, "battery", "time_format=month_first").times[0] == utc("2025-03-04T10:00")
    later = write(with_times("13/04/2025 10:00"), "more/cell.csv")
    assert read([path, later]).times[0] == utc("2025-04-03T10:00")


def test_a_day_above_twelve_far_into_the_file_settles_the_order(write, monkeypatch):
    monkeypatch.setattr("wearcast.intake.formats.encodings._BLOCK_BYTES", 500)
    stamps = [datetime(2025, 4, 1, tzinfo=UTC) + timedelta(hours=n) for n in range(13 * 24)]
    result = read(write(with_times(*(f"{stamp:%m/%d/%Y %H:%M}" for stamp in stamps))))
    assert result.times == [stamp.timestamp() for stamp in stamps]
    assert "month first" in result.notes


def test_dates_in_both_orders_are_refused(write):
    with pytest.raises(UsageError, match="day first and others the month"):
        read(write(with_times("13/04/2025", "04/14/2025")))


def test_a_time_of_day_that_passes_midnight_needs_its_date(write):
    times = [f"23:{n:02}:00" for n in range(40, 60)] + [f"00:{n:02}:00" for n in range(20)]
    with pytest.raises(UsageError, match="start again at midnight"):
        read(write(with_times(*times)))


@pytest.mark.parametrize("step_min", [10, 60])
@pytest.mark.parametrize("order", ["as logged", "newest first", "by local time"])
def test_the_doubled_autumn_hour(write, step_min, order):
    start = datetime(2025, 10, 25, 20, tzinfo=UTC)
    stamps = [start + timedelta(minutes=n) for n in range(0, 600, step_min)]
    rows = [
        f"{stamp.astimezone(ZoneInfo('Europe/Paris')):%Y-%m-%d %H:%M},{asset},4,{n}"
        for n, stamp in enumerate(stamps)
        for asset in "AB"
    ]
    if order != "as logged":
        rows = rows[::-1] if order == "newest first" else sorted(rows, key=lambda row: row[:16])
    path = write("\n".join(["time,asset,voltage,current", *rows]))
    expected = [(s.timestamp(), {"voltage": 4, "current": n}) for n, s in enumerate(stamps)]
    assert read(path, "battery", "timezone=Europe/Paris").rows == {"A": expected, "B": expected}


def test_the_missing_spring_hour_is_rejected(write):
    path = write(with_times("2025-03-30 01:50", "2025-03-30 02:30", "2025-03-30 03:00"))
    result = read(path, "battery", "timezone=Europe/Paris")
    assert result.times == [utc("2025-03-30T00:50"), utc("2025-03-30T01:00")]
    assert result.rejections == [("bad_time", 3)]
    assert "clocks went forward" in result.rejected[0]["reason"]


@pytest.mark.parametrize(
    "setting", ["timezone=Paris", "time_format=dmy", "encoding=x", "decimal=;"]
)
def test_a_wrong_setting_is_refused_by_name(write, setting):
    with pytest.raises(UsageError, match=f"Wrong setting '{setting.partition('=')[0]}'"):
        read(write(with_times(0)), "battery", setting)


@pytest.mark.parametrize("arrangement", ["shuffled", "reversed files", "overlapping files"])
def test_any_order_reads_as_the_sorted_file(write, monkeypatch, arrangement):
    monkeypatch.setattr("wearcast.intake.formats.encodings._BLOCK_BYTES", 700)
    monkeypatch.setattr("wearcast.intake.time_order.BATCH_ROWS", 64)
    rows = [f"{asset},{n},4,{n}" for n in range(200) for asset in "AB"]
    parts = {
        "shuffled": [random.Random(1).sample(rows, len(rows))],
        "reversed files": [rows[300:], rows[100:300], rows[:100]],
        "overlapping files": [rows[0::3], rows[1::3], rows[2::3]],
    }[arrangement]
    header = "asset,time,voltage,current"
    paths = [write("\n".join([header, *part]), f"{n}.csv") for n, part in enumerate(parts)]
    result = read(paths)
    expected = [(n, {"voltage": 4, "current": n}) for n in range(200)]
    assert result.rows == {"A": expected, "B": expected}
    assert ("are sorted" in result.notes) == (arrangement != "reversed files")


def test_equal_times_in_a_newest_first_file_are_reversed_too(write):
    rows = ["0,4,0", "1,4,1", "1,4,2", "2,4,3"]
    result = read(write("\n".join(["time,voltage,current", *rows[::-1]])))
    assert result.column("current") == [0, 1, 2, 3]


def test_an_ordered_file_is_not_held_in_memory(write, monkeypatch):
    monkeypatch.setattr("wearcast.intake.formats.encodings._BLOCK_BYTES", 1 << 14)
    monkeypatch.setattr("wearcast.intake.time_order.BATCH_ROWS", 2000)
    monitors = [make_monitor("battery")]

    def peak_bytes(count):
        path = write("time,voltage,current\n" + "".join(f"{n},4,1\n" for n in range(count)))
        tracemalloc.start()
        try:
            batches = read_files([path], monitors)
            assert sum(len(d.block.rows) for b in batches for d in b.deliveries) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(10_000) * 2 > peak_bytes(100_000)
