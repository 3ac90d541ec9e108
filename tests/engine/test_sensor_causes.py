"""A `sensor` alarm has a `cause`, and codes decide when it fires anew. Its wording never does."""

import math

import msgspec
import numpy as np
import pytest

from tests.engine.test_kind_hooks import toy_reporting
from tests.engine.test_stages import event, feed, rows
from tests.engine.toy import Toy, toy_monitor
from tests.support import on_channel, readings, replay
from wearcast.engine.stages.forecast import unwatch
from wearcast.engine.stages.messages import Delivery
from wearcast.engine.stored_state import StateCodec


def causes(records):
    return [(alarm["state"], alarm.get("cause")) for alarm in on_channel(records, "alarms")]


def variant(**attributes):
    return type("Variant", (Toy,), attributes)


@pytest.mark.parametrize(
    ("cause", "kind", "history"),
    [
        ("missing", Toy, rows(range(20), 1, [1] + [math.nan] * 19)),
        ("implausible", Toy, rows(range(20), [1] + [900] * 19)),
        ("stuck", Toy, rows(range(40), 1, 3)),
        ("spiking", Toy, rows(range(20), 1, [0] + [20, 40] * 9 + [20])),
        ("sparse", variant(longest_step=1), rows(range(0, 40, 2))),
        ("rejected", Toy, rows([0] * 30)),
        ("unusable", variant(condition=lambda _, __, readings: readings[:0]), rows(range(90))),
        (
            "no_progress",
            toy_reporting(status=lambda _: "learning", progress=lambda _: 0.1),
            rows(range(90)),
        ),
        ("other", toy_reporting(sensor_fault=lambda _: "It drifts."), rows(range(3))),
    ],
)
def test_each_cause_has_its_code_until_the_alarm_resolves(cause, kind, history):
    _, records = feed(toy_monitor(kind, sensor_patience=4), readings(history), event("retired", 99))
    assert causes(records) == [("firing", cause), ("resolved", cause)]


def test_other_alarms_have_no_cause():
    alarms = on_channel(replay(toy_monitor(), rows([0], 100)), "alarms")
    assert [("cause" in alarm) for alarm in alarms] == [False, False]


def test_a_kinds_finding_fires_anew_when_its_codes_change_and_not_when_its_words_do():
    words = {1: "It reads 3 K low.", 2: "Quite other words.", 3: "Quite other words."}
    codes = {1: ("drift",), 2: ("drift",), 3: ("step", "drift")}
    kind = toy_reporting(sensor_fault=words.get, sensor_causes=lambda level: codes.get(level, ()))
    records = replay(toy_monitor(kind), rows(range(4), [1, 2, 3, 4]), cuts=range(4))
    assert causes(records) == [("firing", "drift"), ("firing", "step"), ("resolved", "step")]


def test_a_kind_without_codes_fires_anew_for_other_words_but_not_for_other_figures():
    words = {1: "It drifts by 3 K.", 2: "It drifts by 4.5 K.", 3: "It is dead."}
    records = replay(toy_monitor(toy_reporting(sensor_fault=words.get)), rows(range(3), [1, 2, 3]))
    assert [alarm["message"] for alarm in on_channel(records, "alarms")] == [words[1], words[3]]


def test_the_cause_is_a_kinds_newest_code_in_whatever_order_it_lists_them():
    codes = {1: ("step",), 2: ("step", "ambient"), 3: ("step", "ambient"), 4: ("step",)}
    codes |= {5: ("step", "ambient"), 6: ("step", "ambient", "step")}
    kind = toy_reporting(sensor_fault=lambda _: "Something.", sensor_causes=codes.get)
    records = replay(toy_monitor(kind), rows(range(6), [*codes]), cuts=range(6))
    expected = "step", "ambient", "step", "ambient", "step"
    assert causes(records) == [("firing", cause) for cause in expected]


def test_the_cause_is_that_of_the_newest_finding_that_is_left():
    kind = toy_reporting(
        sensor_fault=lambda level: "A step." if level > 10 else None,
        sensor_causes=lambda _: ("step",),
    )
    history = rows(range(20), [1] * 2 + [11] * 10 + [1] * 8, [1] * 4 + [math.nan] * 12 + [1, 2] * 2)
    assert causes(replay(toy_monitor(kind, sensor_patience=4), history)) == [
        *(("firing", cause) for cause in ("step", "missing", "missing")),
        ("resolved", "missing"),
    ]


@pytest.mark.parametrize(
    ("message", "fired"), [("It drifts.", []), ("It is dead.", [("firing", "a")])]
)
def test_an_alarm_stored_without_codes_fires_again_only_for_another_problem(message, fired):
    before = toy_monitor(toy_reporting(sensor_fault=lambda _: "It drifts."))
    after = toy_monitor(
        toy_reporting(sensor_fault=lambda _: message, sensor_causes=lambda _: ("a",))
    )
    pipeline, _ = feed(before, readings(rows([0])))
    state, codec = pipeline.states["toy", "A"], StateCodec(after, "forecast")
    _, layout, fields, _ = msgspec.msgpack.decode(codec.encode(state.forecast)[0])
    fields["findings"] = {name: text for name, (_, text) in fields.pop("coded_findings").items()}
    state.forecast = codec.decode(msgspec.msgpack.encode([2, layout, fields]), None)

    assert causes(pipeline.apply(Delivery(after, "A", readings(rows([1]))))) == fired
    assert state.forecast.findings == {"kind": (("a",), message)}


def test_an_alarm_keeps_its_cause_while_its_monitor_is_away():
    monitor = toy_monitor(sensor_patience=4)
    pipeline, _ = feed(monitor, readings(rows(range(20), 1, [1] + [np.nan] * 19)))
    records = unwatch(pipeline.states["toy", "A"].forecast, "its monitor was removed")
    records += pipeline.apply(Delivery(monitor, "A", readings(rows([20]))))
    assert causes(records) == [("resolved", "missing"), ("firing", "missing")]
