"""Tests the reading of Kafka messages, and of files that are sent as messages."""

import random

import orjson
import pytest

from tests.intake.helpers import flatten, monitors_for, poll, utc
from wearcast.config import make_monitor
from wearcast.intake.as_messages import file_messages
from wearcast.intake.limits import MAX_MESSAGE_BYTES
from wearcast.intake.meaning.cells import read_times
from wearcast.intake.meaning.times import TICKS, UNREADABLE, TimeError, TimeParser, likely_epochs
from wearcast.intake.messages import MessageReader
from wearcast.intake.reading import read_files

GOOD = {"asset": "B1", "time": 5, "voltage": 4.0, "current": 1}
BAD = {
    "tombstone": (None, "bad_message"),
    "not JSON": (b"voltage is 4", "bad_message"),
    "not UTF-8": (b'{"asset": "\xff"}', "bad_message"),
    "NaN": (b'{"asset": "B1", "time": 5, "voltage": NaN}', "bad_message"),
    "overflow": (b'{"asset": "B1", "time": 5, "voltage": 1e999}', "bad_message"),
    "a list of numbers": ([1], "bad_message"),
    "oversized": (GOOD | {"note": "x" * MAX_MESSAGE_BYTES}, "too_large"),
    "many keys": (GOOD | {str(n): 0 for n in range(5000)}, "too_large"),
    "nested": (orjson.dumps(GOOD)[:-1] + b',"x":' + b"[" * 20 + b"]" * 20 + b"}", "too_large"),
    "nested past the parser": (b"[" * 100_000, "bad_message"),
    "a word for a number": (GOOD | {"voltage": "four"}, "bad_value"),
    "true for a number": (GOOD | {"voltage": True}, "bad_value"),
    "list for a number": (GOOD | {"voltage": [4]}, "bad_value"),
    "true for a time": (GOOD | {"time": True}, "bad_time"),
    "null for a time": (GOOD | {"time": None}, "bad_time"),
    "huge time": (GOOD | {"time": 1e300}, "bad_time"),
    "no such day": (GOOD | {"time": "2025-02-30T00:00:00Z"}, "bad_time"),
    "ambiguous day": (GOOD | {"time": "03/04/2025 10:00"}, "bad_time"),
    "no time": ({"asset": "B1", "voltage": 4}, "bad_time"),
    "no asset": ({"time": 5, "voltage": 4}, "bad_asset"),
    "list for an asset": (GOOD | {"asset": ["B1"]}, "bad_asset"),
    "empty asset": (GOOD | {"asset": " "}, "bad_asset"),
    "long asset": (GOOD | {"asset": "B" * 201}, "bad_asset"),
    "unknown asset": (GOOD | {"asset": "T1"}, "unknown_asset"),
    "no values": ({"asset": "B1", "time": 5, "humidity": 3}, "bad_message"),
    "ragged block": (GOOD | {"time": [1, 2], "voltage": [4], "current": [1, 1]}, "bad_message"),
    "empty block": (GOOD | {"time": [], "voltage": [], "current": []}, "bad_message"),
    "unknown event": ({"asset": "B1", "time": 5, "event": "washed"}, "bad_event"),
    "list for an event": ({"asset": "B1", "time": 5, "event": ["retired"]}, "bad_event"),
    "unknown sign": (GOOD | {"current_sign": [1]}, "bad_message"),
}


@pytest.fixture(scope="module")
def battery():
    return [make_monitor("battery", assets="B*")]


def test_the_three_forms_come_in_order_with_one_block_between_events(battery):
    messages = [
        GOOD | {"time": 0},
        GOOD | {"asset": "B2"},
        {"asset": "B1", "time": [1, 2], "voltage": [4.1, None], "current": [1.0, 3.0]},
        {"asset": "B1", "time": 3, "event": "replaced"},
        GOOD,
    ]
    result = poll(battery, *messages)
    assert result.rows["B1"] == [
        (0, {"voltage": 4, "current": 1}),
        (1, {"voltage": 4.1, "current": 1}),
        (2, {"current": 3}),
        (3, "replaced"),
        (5, {"voltage": 4, "current": 1}),
    ]
    assert result.positions == {"B1": [0, 2, 2, 3, 4], "B2": [1]}
    encoded = [(n, None, orjson.dumps(message)) for n, message in enumerate(messages)]
    assert len(MessageReader(battery).read(0, encoded).deliveries) == 4


@pytest.mark.parametrize("followers", [1, 40])
@pytest.mark.parametrize("fault", BAD)
def test_a_bad_message_is_rejected_and_its_neighbours_are_not(battery, fault, followers):
    message, code = BAD[fault]
    result = poll(battery, GOOD, message, *[GOOD] * followers)
    assert result.rejections == [(code, 1)]
    assert result.positions == {"B1": [0, *range(2, 2 + followers)]}


def test_a_block_loses_only_its_bad_rows(battery):
    block = {"asset": "B1", "time": [0, "x", 2, 3], "voltage": [4, 4, False, 3]}
    result = poll(battery, block)
    assert result.times == [0, 3]
    assert "2 of 4 readings, first at index 1" in result.rejected[0]["reason"]


def test_keys_units_and_times_are_mapped_as_in_files():
    monitor = make_monitor(
        "battery",
        columns={"asset": "pack", "time": "at", "voltage": "U"},
        units={"voltage": "mV"},
        current_sign="discharge_negative",
        time_format="day_first",
        timezone="Europe/Paris",
        missing=[-999],
    )
    message = {"pack": 7, "at": "03/04/2025 12:00", "U": 4100, "Current (mA)": -1500, "temp": -999}
    assert poll([monitor], message).rows == {
        "7": [(utc("2025-04-03T10:00"), {"voltage": 4.1, "current": 1.5})]
    }


def test_a_monitor_still_hears_of_a_reading_that_lacks_its_own_sensor():
    gear = make_monitor("bearing", name="gear", columns={"temperature": "gear"})
    monitors = [make_monitor("bearing"), gear, make_monitor("battery")]
    message = {"asset": "T", "time": 0, "temperature": 40, "ambient": 5, "rpm": 9}
    rows = poll(monitors, message, by_monitor=True).rows
    assert set(rows) == {("bearing", "T"), ("gear", "T")}
    assert rows["gear", "T"] == [(0, {"ambient": 5, "rpm": 9})]


def test_no_split_into_polls_changes_anything_and_nothing_raises():
    generator = random.Random(7)
    monitors = [make_monitor("battery", assets="B*", timezone="Europe/Paris"), make_monitor("pv")]
    odd = [None, True, "", " B1", "B2", "retired", 3, -1e308, 1.7e12, 2**63, [], [1, 2], [[3]], {}]
    odd += ["2025-10-26 02:30", "2025-03-30 02:30", "1:02:03", "0001-01-01T00:00:00+23:00", "²"]
    keys = [*GOOD, "event", "date", "pmax", "Voltage (mV)", "VOLTAGE", "current_sign", "Asset", ""]
    messages = []
    for offset in range(1500):
        message = GOOD | {generator.choice(keys): generator.choice(odd) for _ in range(offset % 4)}
        message.pop(generator.choice(keys) if offset % 3 == 0 else None, None)
        messages.append((offset, None, orjson.dumps(message)))
    reader = MessageReader(monitors)
    whole = flatten([reader.read(0, messages)], by_monitor=True)
    assert whole == flatten([reader.read(0, [message]) for message in messages], by_monitor=True)
    used = {offset for offsets in whole.positions.values() for offset in offsets}
    assert used | {offset for _, offset in whole.rejections} == set(range(len(messages)))
    assert 300 < len(used) < 1400


@pytest.mark.heavy
@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize(
    ("key", "start", "settings"),
    [
        ("time", 5, {"time_unit": "h"}),
        ("time", 1.7e9, {}),
        ("timestamp", 1_700_000_000, {}),
        ("time", 1_700_000_000_123, {}),
        ("time", 1_700_000_000_123_456_789, {"time_format": "epoch_ns"}),
        ("time", 45_000.25, {"time_format": "serial"}),
        ("time", 599_999_999_900, {}),
    ],
)
@pytest.mark.parametrize("odd_share", [0, 0.05])
def test_messages_read_together_give_what_each_gives_alone(key, start, settings, size, odd_share):
    generator = random.Random(3)
    monitors = [
        make_monitor("battery", assets="[B7]*", **settings),
        make_monitor("pv", assets="P*"),
    ]
    odd = [b"null", b"true", b'"n/a"', b'" B1"', b"7", b"1e999", b"9" * 30, b"9" * 400, b"[]"]
    odd += [b'"\\ud800"', b'"\xff"', b'"P1"', b'"2025-01-01T00:00:00Z"', b'"retired"', b"[1,2]"]

    def written(usual):
        return generator.choice(odd) if generator.random() < odd_share else orjson.dumps(usual)

    def column(usual):
        return b"[%b]" % b",".join(map(written, [usual] * size)) if size else written(usual)

    messages = []
    for offset in range(400):
        fields = [
            b'"asset":' + written(f"B{offset % 7}"),
            b'"%b":%b' % (key.encode(), column(start + offset)),
            b'"voltage":' + column(generator.uniform(3, 4)),
            b'"Temp (\\u00b0F)":' + column(offset % 90),
            b'"event":' + written(None),
            b'"note":' + written("x"),
        ]
        generator.shuffle(fields)
        messages.append((offset, None, b"{%b}" % b",".join(fields)))
    reader = MessageReader(monitors)
    whole = flatten([reader.read(0, messages)], by_monitor=True)
    assert whole == flatten([reader.read(0, [message]) for message in messages], by_monitor=True)
    assert bool(whole.rejected) == bool(odd_share)


@pytest.mark.parametrize("number", [0.1, 1.7e9 + 0.25, 1_700_000_000_123, 1.7e15 + 1, -3])
@pytest.mark.parametrize("time_format", [None, "epoch_s", "epoch_ms", "epoch_us", "epoch_ns"])
def test_a_column_of_numbers_gives_the_times_that_each_gives(number, time_format):
    clock = TimeParser(time_format, ticks_per_unit=60.0, epochs=likely_epochs(False))
    forms, ticks, microseconds = read_times([[0.0, number]], clock, None)
    try:
        expected = clock.read(number)
    except TimeError:
        assert forms[1] == UNREADABLE
    else:
        assert (forms[1], ticks[1] if forms[1] == TICKS else microseconds[1]) == expected


def test_numbers_as_text_and_a_unit_in_the_time_key_read_as_in_a_file(write):
    message = {"asset": "B1", "Time (h)": "1.5", "voltage": " 4.1", "current": "", "temp": "n/a"}
    monitors = [make_monitor("battery")]
    path = write(",".join(message) + "\n" + ",".join(message.values()))
    assert poll(monitors, message).rows == {"B1": [(5400, {"voltage": 4.1})]}
    assert flatten(read_files([path], monitors)).rows == poll(monitors, message).rows


PUBLISHED = {
    "vendor's headers": (
        "Prog Time;Voltage;Current;Status\n;[mV];[A];\n"
        "0:00:02.1;3900;-3;DCH\n0:00:00.1;4100;0;PAU\n0:00:01.1;4000,5;-1,5;DCH\n",
        ["battery", "time_unit=h"],
    ),
    "hours": ("Time (h),voltage,current\n0.1,4,1\n1046.908406,3,1\n", ["fuel_cell", "cells=5"]),
    "kelvin": ("time,voltage,current,temp\n0,4,1,300\n1,4,1,301.1\n2,4,1,302\n", ["battery"]),
    "the worker's settings": (
        "Datum,Zeit,U,Strom\n25.10.2025,12:00,4100,-1\n25.10.2025,12:01,-999,-1\n",
        [
            *["battery", "columns.voltage=U", "columns.current=Strom", "units.voltage=mV"],
            *["timezone=Europe/Paris", "missing=-999", "current_sign=discharge_negative"],
        ],
    ),
    "a lone column": ("cycle,Crack (mm)\n1,9\n2,9.2\n", ["degradation", "threshold=50"]),
    "events and bad rows": (
        "asset,time,voltage,current,event,other\nA,0,4,1,,x\nA,1,x,1,,1\nA,2,,,replaced,\n"
        "A,x,4,1,,\nA,3,4,1,,2\n",
        ["battery"],
    ),
}


@pytest.mark.parametrize("with_monitors", [False, True])
@pytest.mark.parametrize("case", PUBLISHED)
def test_a_worker_gets_the_rows_that_run_reads(write, case, with_monitors):
    text, arguments = PUBLISHED[case]
    paths = [write(text)]
    monitors = monitors_for(paths, *arguments)
    run = flatten(read_files(paths, monitors))
    unsent = []
    sent = file_messages(paths, monitors * with_monitors, on_rejected=unsent.append)
    worker = poll(monitors, *(message for _, message in sent))
    assert worker.rows == run.rows
    assert len(run.only) >= 2
    assert len(worker.rejected) + len(unsent) == len(run.rejected)


def test_a_long_file_is_sent_in_messages_under_the_limit(write, battery):
    rows = "".join(f"{n / 3},{-1 / 7e200},{1 / 3}\n" for n in range(40_000))
    sent = list(file_messages([write("time,voltage,current\n" + rows, "B1.csv")]))
    assert max(len(message) for _, message in sent) < MAX_MESSAGE_BYTES / 2
    assert poll(battery, *(message for _, message in sent)).times == [n / 3 for n in range(40_000)]
