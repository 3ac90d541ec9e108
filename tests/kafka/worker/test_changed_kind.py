"""A kind's code changes while work is under way between the stages."""

import math

import orjson
import pytest

from tests.engine.toy import Toy, toy_monitor
from tests.kafka.rig import Rig, Runner
from tests.kafka.worker.test_fast_path import in_rounds, live_fleet
from tests.support import on_channel
from wearcast.kafka.client.topics import STAGES
from wearcast_models.kind import Input, Kind


def wear(times):
    return [orjson.dumps({"asset": "A", "time": time, "wear": 1}) for time in times]


def change_kind(rig, **attributes):
    rig.monitors["toy"] = toy_monitor(type("Changed", (Toy,), attributes))


@pytest.mark.parametrize("stage", ["condition", "track"])
def test_an_error_that_first_appears_in_a_replay_raises_the_alarm(stage):
    def fail(*_):
        raise RuntimeError("a new bug")

    rig, messages = Rig([toy_monitor()]), wear(range(10))
    rig.ingest(messages, 0, 5)
    for name in STAGES:
        runner = Runner(rig, name)
        runner.catch_up()
        if name != stage:  # That stage crashes first.
            runner.checkpoint()
    change_kind(rig, **{stage: fail})
    rig.finish()

    rig.ingest(messages, 5, 8)
    rig.finish()
    rig.ingest(messages, 8)

    (alarm,) = on_channel(rig.finish(), "alarms")
    assert (alarm["severity"], alarm["cause"]) == ("critical", "set_aside")
    assert "a new bug" in alarm["message"]


def test_readings_that_wait_for_the_track_stage_gain_a_new_input():
    def track(self, state, features, stream):
        assert all(math.isnan(nacelle) for _, _, _, nacelle in features)
        return Toy.track(self, state, features, stream)

    rig = Rig([toy_monitor()])
    change_kind(rig, condition=Kind.condition)
    rig.ingest(wear(range(5)))
    runner = Runner(rig, "condition")
    runner.catch_up()
    runner.checkpoint()
    change_kind(rig, inputs=(*Toy.inputs, Input("nacelle")), condition=Kind.condition, track=track)

    records = rig.finish()

    assert on_channel(records, "alarms") == []
    assert on_channel(records, "forecasts")[-1]["time"] == 4


def test_the_fast_path_is_not_given_readings_that_lack_a_new_input(tmp_path, monkeypatch):
    (monitor,), messages = live_fleet(tmp_path, "battery", seed=1)
    rig, calls, work = Rig([monitor]), [], monitor.kind.track_many
    monkeypatch.setattr(monitor.kind, "track_many", lambda *given: calls.append(1) or work(*given))
    runners = in_rounds(rig, messages[:40], lambda: 4)
    assert calls
    for start in range(40, 80, 4):
        rig.ingest(messages, start, start + 4)
    runners["condition"].catch_up()
    calls.clear()
    monkeypatch.setitem(vars(monitor), "inputs", (*monitor.inputs, Input("swelling")))

    runners["track"].catch_up()

    assert calls == []
