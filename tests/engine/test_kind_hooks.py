"""Tests the optional methods and fields that a kind has beyond its three steps."""

import dataclasses
import math

import numpy as np
import pytest

from tests.engine.test_stages import alarms, event, feed, rejected, rows
from tests.engine.toy import Toy, toy_monitor
from tests.support import on_channel, readings, replay
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.input_checks import sensors
from wearcast.engine.stages.messages import Delivery
from wearcast.engine.stored_state import StateCodec
from wearcast.errors import StateError
from wearcast_models.kind import Input


def toy_reporting(**fields):
    """Return a toy kind whose estimates have these fields, each a function of the level."""

    class Reporting(Toy):
        def estimate(self, state):
            values = {name: function(state.level) for name, function in fields.items()}
            return dataclasses.replace(super().estimate(state), **values)

    return Reporting


def messages(records, rule="sensor"):
    return [alarm["message"] for alarm in on_channel(records, "alarms") if alarm["rule"] == rule]


def test_states_and_blocks_from_before_a_kind_gained_an_input_go_on():
    class Wider(Toy):
        inputs = (*Toy.inputs, Input("nacelle"))

    old, new = toy_monitor(lateness=2), toy_monitor(Wider, lateness=2)
    history = rows([0, 1, 2, 3, 9e6, 9e6 + 1, 9e6 + 2], range(7))
    before, records = feed(old, readings(history[:5]))
    state = before.states["toy", "A"]
    assert state.condition.order.held
    assert state.condition.order.suspect
    stored = StateCodec(old, "condition").encode(state.condition)[0]
    state.condition = StateCodec(new, "condition").decode(stored, None)
    after = Pipeline([new])
    after.states = before.states
    records += after.apply(Delivery(new, "A", readings(history[5:]))) + after.finish()

    assert records == replay(new, np.column_stack((history, np.full(7, math.nan))))
    assert list(sensors.fault_counts(new, state.condition.sensors)) == ["wear"]
    with pytest.raises(StateError, match="cannot continue"):
        StateCodec(old, "condition").decode(
            StateCodec(new, "condition").encode(state.condition)[0], None
        )


def test_recalibration_restarts_the_filter_keeps_the_age_and_applies_once():
    blocks = (
        readings(rows([0, 5], 100)),
        *(event("recalibrated", time) for time in (3, 3, 2, -1)),
        readings(rows([6])),
    )
    pipeline, records = feed(toy_monitor(forecast_every=100), *blocks)
    assert on_channel(records, "forecasts")[-1]["signal"]["measured"] == 1
    assert pipeline.states["toy", "A"].track.first_time == 0
    assert messages(records, "failed")[-1].startswith("Ended after the asset was recalibrated:")
    assert [code for code, _ in rejected(records)] == ["duplicate", "late", "late"]


def test_recalibration_reaches_both_steps_after_the_readings_held_before_it():
    calls = []

    class Adjustable(Toy):
        def recalibrate_condition(self, state):
            calls.append("condition")

        def recalibrate_track(self, state):
            calls.append(state.count)
            return state

    last = readings(rows([3, 20], 1, [50, 51]))
    blocks = readings(rows([0, 1, 2], 1, 0)), event("recalibrated", 2.5), last
    pipeline, records = feed(toy_monitor(Adjustable, lateness=9), *blocks)
    assert calls == ["condition", 3]
    assert on_channel(records, "forecasts")[-1]["signal"]["measured"] == 4
    sensor_state = pipeline.states["toy", "A"].condition.sensors
    assert sensors.fault_counts(toy_monitor(), sensor_state)["spare"]["spiking"] == 0


def test_a_forecast_reports_learning_and_peers_only_where_they_apply():
    def last(**fields):
        return replay(toy_monitor(toy_reporting(**fields)), rows([0], 3))[0].fields

    assert {"learning", "own", "sisters"}.isdisjoint({*last(), *last()["health"]})
    learning = {"status": lambda _: "learning"}
    assert last(**learning)["learning"] == {
        "progress": None,
        "waiting_for": "more readings with wear",
    }
    forecast = last(
        **learning, progress=lambda level: np.float32(level / 12), waiting_for=lambda _: "sun"
    )
    assert forecast["learning"] == {"progress": 0.25, "waiting_for": "sun"}
    health = last(own_health=lambda level: level + 1, sisters_share=lambda _: 1)["health"]
    assert (health["value"], health["own"], health["sisters"]) == (3, 4, 1)


def test_the_screen_and_the_kind_each_hold_the_sensor_alarm():
    kind = toy_reporting(sensor_fault=lambda level: f"A step of {level} K." if level > 10 else None)
    wear = [1] * 2 + [11, 12] * 5 + [1] * 8
    spare = [1] * 4 + [math.nan] * 12 + [1, 2, 1, 2]
    monitor = toy_monitor(kind, sensor_patience=4)
    records = replay(monitor, rows(range(20), wear, spare), cuts=range(20))
    lost = "Sensor fault: spare has been missing for 4 seconds or more. Check sensor and wiring."
    assert messages(records)[:3] == ["A step of 11.0 K.", f"{lost} A step of 11.0 K.", lost]
    assert alarms(records) == [
        *(("sensor", "firing", time) for time in (2, 7, 12)),
        ("sensor", "resolved", 16),
    ]


def test_a_second_dead_sensor_is_reported_with_whether_the_asset_is_still_watched():
    class Frugal(Toy):
        needs = (("wear", "spare"),)
        gets_by_on = (("wear",),)

    dying = rows(range(16), [1] * 10 + [math.nan] * 6, [1] * 2 + [math.nan] * 14)
    first, second = messages(replay(toy_monitor(Frugal, sensor_patience=4), dying))
    assert first.endswith("Still watched, on wear.")
    assert "wear has been missing and spare has been missing" in second
    assert second.endswith("Not watched until then.")

    novice = type("Novice", (toy_reporting(status=lambda _: "learning"), Frugal), {})
    first, _ = messages(replay(toy_monitor(novice, sensor_patience=4), dying))
    assert first.endswith("Not watched until then.")


def test_alarms_use_the_kinds_words_and_call_only_a_healthy_asset_normal():
    kind = toy_reporting(fault=lambda level: "Hot." if level == 50 else None)
    kind.status_words = {"failed": "empty"}
    records = replay(toy_monitor(kind, rul_window=10), rows(range(4), [50, 95, 100, 5]))
    assert "no longer seen, and it is degrading" in messages(records, "fault_detected")[1]
    assert "chance of being empty within 10 seconds. Time left" in messages(records, "rul_low")[0]
    fired, resolved = messages(records, "failed")
    assert (fired[:12], resolved[:16]) == ("It is empty:", "No longer empty:")


def test_percentiles_repair_advice_and_drivers_reach_the_forecast():
    kind = toy_reporting(drivers=lambda _: {"spare": np.float32(0.75)})
    costs = {"repair_cost": 1, "failure_cost": 10, "repair_lead": 5}
    monitor = toy_monitor(kind, percentiles=[2.5, 50], **costs)
    _, working, failed = on_channel(replay(monitor, rows([0, 40, 41], [1, 40, 100])), "forecasts")
    assert working["drivers"] == {"spare": 0.75}
    assert working["rul"]["percentiles"] == {
        "2.5": pytest.approx(60 - 1.96, abs=0.5),
        "50": working["rul"]["p50"],
    }
    assert 50 < working["repair"]["order_in"] < 60 - working["repair"]["lead"]
    assert failed["repair"]["order_in"] == 0
