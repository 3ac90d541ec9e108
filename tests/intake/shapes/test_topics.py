"""These tests read other producers' topics: in a worker, with `init`'s config, and as a dump."""

import json
import random
from collections import defaultdict

import pytest

from tests.intake.helpers import flatten, poll, read
from tests.intake.producers import SHAPES, encoded, iso, sparkplug, telegraf
from wearcast.config import load_config, make_monitor
from wearcast.errors import UsageError
from wearcast.intake import limits
from wearcast.intake.inference.config_draft import draft_config, try_on_samples
from wearcast.intake.inference.kind_guess import input_settings_in
from wearcast.intake.messages import MessageReader
from wearcast.intake.opening import open_topics

START = 1_767_607_200
READINGS = [
    (
        asset,
        START + 600 * step,
        {
            "temperature": None if (asset, step) == ("T02", 2) else 40.5 + step + n,
            "ambient": 1.5 - step,
            "rpm": 7.0 * step,
            "power": 100.25 * step + n,
        },
    )
    for step in range(4)
    for n, asset in enumerate(("T01", "T02"))
]
EXPECTED = {
    (a, t): {n: value for n, value in v.items() if value is not None} for a, t, v in READINGS
}


def merge_readings(result):
    assert result.rejected == []
    readings = defaultdict(dict)
    for asset, rows in result.rows.items():
        for time, values in rows:
            assert not values.keys() & readings[asset, time].keys()
            readings[asset, time] |= values
    return readings


def draft_monitors(tmp_path, samples, **keys):
    tables = open_topics(samples, [input_settings_in(keys)])
    draft = draft_config(tables, keys, tmp_path, lambda note: None)
    try_on_samples(draft, samples, lambda note: None)
    (tmp_path / "fleet.toml").write_text(draft.text, encoding="utf-8")
    return load_config(tmp_path / "fleet.toml"), draft


def from_topic(monitors, messages, topic="scada"):
    return flatten([MessageReader(monitors).read((topic, 0), messages)])


@pytest.mark.heavy
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_gives_the_readings_after_init_and_as_a_dump(shape, tmp_path, write):
    messages = encoded(SHAPES[shape](READINGS))
    monitors, draft = draft_monitors(tmp_path, {"scada": messages})
    assert draft.readings[1] == ("T01", "2026-01-05T10:00:00Z", "40.5", "1.5", "0", "0")
    together = from_topic(monitors, messages)
    assert merge_readings(together) == EXPECTED
    reader = MessageReader(monitors)
    assert flatten([reader.read(("scada", 0), [message]) for message in messages]) == together
    values = (v.hex().encode() if v[0] < 32 else v for _, _, v, _, _ in messages)
    lines = (
        message[1] + b"\t" + v if message[1] else v
        for message, v in zip(messages, values, strict=True)
    )
    assert merge_readings(read(write(b"\n".join(lines)), None)) == EXPECTED
    event = {"asset": "T01", "time": iso(START), "event": "replaced"}
    assert poll(monitors, event).rows == {"T01": [(START, "replaced")]}


@pytest.mark.parametrize(
    "shape", sorted(SHAPES.keys() - {"an envelope of nobody's", "wide", "JSON as text"})
)
def test_a_common_shape_needs_no_config(shape):
    messages = encoded(SHAPES[shape](READINGS))
    assert merge_readings(from_topic([make_monitor("bearing")], messages)) == EXPECTED


def test_topics_of_two_shapes_carry_one_assets_inputs(tmp_path):
    def only(*names):
        return [(a, t, {name: v[name] for name in names}) for a, t, v in READINGS]

    samples = {
        "heat": encoded(SHAPES["an envelope of nobody's"](only("temperature", "ambient"))),
        "load": encoded(SHAPES["Telegraf"](only("rpm", "power"))),
    }
    reader = MessageReader(draft_monitors(tmp_path, samples)[0])
    batches = [reader.read((topic, 0), messages) for topic, messages in samples.items()]
    assert merge_readings(flatten(batches)) == EXPECTED


def test_other_traffic_is_filtered_and_tombstones_are_skipped():
    other = {"name": "cpu", "tags": {}, "fields": {"idle": 1, "user": 2}, "timestamp": START}
    messages = encoded(
        [*SHAPES["Telegraf"](READINGS), other, {"log": "x", "level": 3}, ("T01", None)]
    )
    assert from_topic([make_monitor("bearing")], messages).rejections == [
        ("bad_asset", 8),
        ("bad_asset", 9),
    ]
    filtered = make_monitor("bearing", layout={"where": {"name": "sca*"}})
    assert merge_readings(from_topic([filtered], messages)) == EXPECTED


def test_the_asset_may_be_a_header_and_the_time_the_records(tmp_path):
    messages = [
        (n, None, json.dumps(v).encode(), t * 1000, [("trace", b"%d" % n), ("src", a.encode())])
        for n, (a, t, v) in enumerate(READINGS)
    ]
    monitors, _ = draft_monitors(tmp_path, {"scada": messages})
    assert merge_readings(from_topic(monitors, messages)) == EXPECTED


def test_init_asks_for_what_it_cannot_tell_and_the_answer_works(tmp_path):
    payloads = [
        {"wtg": a, "ts": t, "k1": v["temperature"], "k2": 5, "rpm": 9} for a, t, v in READINGS
    ]
    samples = {"scada": encoded(payloads)}
    with pytest.raises(UsageError, match=r"--column temperature=HEADER.*'k1', 'k2'"):
        draft_monitors(tmp_path, samples, kind="bearing")
    monitors, _ = draft_monitors(tmp_path, samples, columns={"temperature": "k1", "ambient": "k2"})
    first = from_topic(monitors, samples["scada"]).rows["T01"][0]
    assert first == (START, {"temperature": 40.5, "ambient": 5, "rpm": 9})


def test_init_writes_no_config_under_which_nothing_is_read(tmp_path):
    payloads = [{"site": "N", "ref": "T01", "ts": t, **v} for a, t, v in READINGS if a == "T01"]
    with pytest.raises(UsageError, match=r"would reject 4 of the 4.*--column asset=KEY"):
        draft_monitors(tmp_path, {"scada": encoded(payloads)})
    monitors, _ = draft_monitors(tmp_path, {"scada": encoded(payloads)}, columns={"asset": "ref"})
    assert set(from_topic(monitors, encoded(payloads)).rows) == {"T01"}


def test_bare_numbers_under_their_mqtt_topics(tmp_path):
    values = [
        (f"plant/{a}/{n}", value, t) for (a, t), v in EXPECTED.items() for n, value in v.items()
    ]
    messages = [
        (n, key.encode(), b"%r" % value, t * 1000, []) for n, (key, value, t) in enumerate(values)
    ]
    assert (
        merge_readings(from_topic(draft_monitors(tmp_path, {"scada": messages})[0], messages))
        == EXPECTED
    )


def test_a_path_is_matched_by_as_much_of_it_as_is_known():
    message = {"asset": "T", "time": 1, "ambient": {"temperature": 5}}
    assert poll([make_monitor("bearing")], message).only == [(1, {"ambient": 5})]


def test_unknown_keys_are_named_in_rejections_and_in_warnings():
    reader = MessageReader([make_monitor("bearing")])
    unknown = {"asset": "T", "time": 1, "k1": 40, "BearingHeat": 5}
    batch = reader.read(("scada", 3), encoded([unknown, unknown | {"power": 9}]))
    (rejection,) = (record.fields for record in batch.rejected)
    assert "'BearingHeat', 'asset', 'k1'" in rejection["reason"]
    assert "--column temperature=KEY" in rejection["reason"]
    assert rejection["source"] == {"topic": "scada", "partition": 3, "offset": 0}
    first, *_, last = reader.take_warnings()
    assert "`temperature`, and monitor 'bearing' cannot do without it" in first
    assert "Unused keys: 'BearingHeat'" in first
    assert "'BearingHeat', 'k1'" in last
    assert reader.take_warnings() == []


def test_a_native_message_is_read_once_whatever_else_it_holds():
    extras = {"alarms": [{"time": 7, "code": 1}, {"time": 8, "code": 2}], "limits": {"rpm": 20}}
    message = {"asset": "T", "time": 1, "temperature": 40, "ambient": 5, "power": 9} | extras
    result = poll([make_monitor("bearing")], message)
    assert result.rows == {"T": [(1, {"temperature": 40, "ambient": 5, "power": 9})]}


def test_sparkplug_aliases_outlast_a_restart_and_a_rebirth():
    def message(verb, step, aliases):
        return sparkplug(verb, "T01", START + step, {"rpm": 9, "power": 100}, aliases)

    old, new = {"rpm": 1, "power": 2}, {"rpm": 2, "power": 1}
    monitors, source = [make_monitor("bearing")], ("mqtt", 0)
    first, second = MessageReader(monitors), MessageReader(monitors)
    first.learn_births(source, encoded([message("DBIRTH", 0, old), message("DBIRTH", 5, new)]))
    data = encoded([message("DDATA", 1, old), message("DDATA", 6, new), message("DCMD", 7, new)])
    assert "rebirth" in second.read(source, data).rejected[0].fields["reason"]
    second.sparkplug_births = dict(first.sparkplug_births)
    values = {"rpm": 9, "power": 100}
    result = flatten([second.read(source, data)])
    assert (result.only, result.rejected) == ([(START + 1, values), (START + 6, values)], [])


OVERSIZED = {
    "records": {"asset": "T", "readings": [{"time": 1}] * (limits.MAX_RECORDS + 1)},
    "inherited keys": {**{f"k{n}": 0 for n in range(4000)}, "readings": [{"a": 1}] * 19_000},
    "inherited blocks": {"time": [0] * 100_000, "readings": [{"a": 1}] * 19_000},
    "lines": "m a=1\n" * (limits.MAX_RECORDS + 1),
    "metrics": b"\x12\x00" * (limits.MAX_RECORDS + 1),
}


@pytest.mark.parametrize("excess", OVERSIZED)
def test_a_message_that_unrolls_into_too_much_is_refused(excess):
    result = from_topic([make_monitor("bearing")], encoded([OVERSIZED[excess]]))
    assert (result.rows, result.rejections) == ({}, [("too_large", 0)])


@pytest.mark.heavy
def test_damaged_messages_never_raise_and_never_disturb_their_neighbours():
    generator = random.Random(5)
    intact = [message for make in SHAPES.values() for message in encoded(make(READINGS[:2]))]
    pieces = [
        b"",
        b"[",
        b"]",
        b"{}",
        b"null",
        b'"',
        b"\\",
        b",",
        b" ",
        b"=",
        b"\n",
        b"\xff",
        b"1e999",
    ]
    odd = [None, True, [], [1], [{}], {}, {"value": []}, "", -1, 1e300, "kafka:key", [[1]]]

    def swapped(content):
        if isinstance(content, list):
            return list(map(swapped, content))
        if isinstance(content, dict) and generator.random() > 0.05:
            return {k: swapped(v) for k, v in content.items() if generator.random() > 0.05}
        return generator.choice(odd) if generator.random() < 0.15 else content

    messages = []
    for offset in range(1200):
        _, key, value, *rest = generator.choice(intact)
        if offset % 2 and value[0] in b"{[":
            value = json.dumps(swapped(json.loads(value))).encode()
        else:
            cut = generator.randrange(len(value))
            value = value[:cut] + generator.choice(pieces) + value[cut + generator.randrange(3) :]
        messages.append((offset, key, value, *rest))
    whole = from_topic([make_monitor("bearing")], messages)
    reader = MessageReader([make_monitor("bearing")])
    assert whole == flatten([reader.read(("scada", 0), [message]) for message in messages])
    assert len(whole.rejected) > 200
    assert len(whole.rows["T01"]) > 200


def test_a_dump_by_kcat_is_read(write):
    lines = (
        json.dumps({"topic": "t", "offset": 0, "ts": 5, "key": a, "payload": json.dumps(m)})
        for a, m in ((reading[0], telegraf(*reading)) for reading in READINGS)
    )
    assert merge_readings(read(write("\n".join(lines)), None)) == EXPECTED
