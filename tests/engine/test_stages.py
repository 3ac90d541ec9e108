"""Tests the three stages together, on the toy kind."""

import math

import numpy as np
import orjson
import pytest

from tests.engine.toy import BREAKS, Toy, ToyWithReplicates, toy_monitor
from tests.support import on_channel, readings, replay
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.input_checks import reorder_buffer
from wearcast.engine.stages.messages import Delivery, Event
from wearcast_models.kind import Estimate
from wearcast_models.settings import DAY_S, YEAR_S


def rows(times, wear=1.0, spare=math.nan):
    return np.column_stack(np.broadcast_arrays(np.array(times, float), wear, spare))


def times(records):
    return [forecast["time"] for forecast in on_channel(records, "forecasts")]


def rejected(records):
    return [
        (rejection["code"], rejection["source"]["line"])
        for rejection in on_channel(records, "rejected")
    ]


def alarms(records):
    return [
        (alarm["rule"], alarm["state"], alarm["time"]) for alarm in on_channel(records, "alarms")
    ]


def feed(monitor, *blocks):
    pipeline = Pipeline([monitor])
    records = [
        record for block in blocks for record in pipeline.apply(Delivery(monitor, "A", block))
    ]
    return pipeline, records


def event(name, time):
    return Event(name, time, False, "test.csv", 99)


def test_a_forecast_has_the_contracts_shape():
    (record,) = replay(toy_monitor(), rows([1767225600.25], 40), stamped=True)
    forecast = orjson.loads(record.encoded)
    assert forecast == record.fields
    assert (forecast["schema"], forecast["time"]) == (1, "2026-01-01T00:00:00.250000Z")
    assert forecast["rul"]["unit"] == "s"
    assert forecast["rul"]["p05"] == pytest.approx(60 - 1.645, abs=0.4)
    pmf = forecast["pmf"]
    assert len(pmf["edges"]) == len(pmf["mass"]) + 1
    assert sum(pmf["mass"]) + pmf["beyond_horizon"] == pytest.approx(1, abs=1e-9)


def test_a_numeric_time_and_its_rul_come_back_in_the_users_unit():
    hours = [0.1, 1046.908406]
    forecasts = on_channel(
        replay(toy_monitor(time_unit="h"), rows(np.multiply(hours, 3600), 28)), "forecasts"
    )
    assert [forecast["time"] for forecast in forecasts] == hours
    assert forecasts[0]["rul"]["unit"] == "h"
    assert forecasts[0]["rul"]["p50"] == pytest.approx(72 / 3600, rel=0.01)


def test_forecasts_keep_to_a_grid_and_report_a_change_of_status_at_once():
    records = replay(
        toy_monitor(forecast_every=10),
        rows([3, 9, 11, 12, 13, 35, 39], [1, 2, 3, 4, 100, 101, 102]),
    )
    assert times(records) == [3, 11, 13, 35]
    assert ("failed", "firing", 13) in alarms(records)


def test_rul_low_does_not_flap():
    wear = [50, 91, 89.9, 91, 80, 80, 91, 80, 80, 80]
    records = replay(toy_monitor(rul_window=10), rows(range(10), wear))
    assert alarms(records) == [("rul_low", "firing", 1), ("rul_low", "resolved", 9)]


def test_late_repeated_and_implausible_readings_are_rejected_with_their_line():
    records = replay(toy_monitor(), rows([0, 1, 1, 2, 0.5, 3, 4], [1, 1, 1, 1, 1, 900, 1]))
    assert rejected(records) == [("duplicate", 4), ("late", 6), ("out_of_range", 7)]
    assert on_channel(records, "forecasts")[-1]["signal"]["measured"] == 4


def test_lateness_puts_readings_in_order():
    records = replay(toy_monitor(lateness=3), rows([1, 0, 3, 2, 2, 6, 4, 2.5, 5]))
    assert times(records) == [0, 1, 2, 3, 4, 5, 6]
    assert rejected(records) == [("duplicate", 6), ("late", 9)]


def test_held_readings_are_bounded():
    pipeline, _ = feed(toy_monitor(lateness="1y", forecast_every="1y"), readings(rows(range(5000))))
    assert len(pipeline.states["toy", "A"].condition.order.held) == reorder_buffer.MAX_HELD_READINGS


@pytest.mark.parametrize("lateness", [0, 2])
@pytest.mark.parametrize("place", range(6))
def test_one_reading_years_ahead_does_not_block_its_asset(place, lateness):
    stamps = [0, 1, 2, 3, 4]
    stamps.insert(place, 9 * YEAR_S)
    records = replay(toy_monitor(lateness=lateness), rows(stamps))
    assert times(records)[-5:] == [0, 1, 2, 3, 4]
    assert rejected(records) == [("time_jump", place + 2)]


@pytest.mark.parametrize("place", range(4))
def test_one_stamp_from_an_unset_clock_does_not_begin_the_life(place):
    stamps = [1.7e9, 1.7e9 + 60, 1.7e9 + 120]
    stamps.insert(place, 0)
    pipeline, records = feed(toy_monitor(), readings(rows(stamps), stamped=True))
    assert [line for _, line in rejected(records)] == [place + 2]
    assert pipeline.states["toy", "A"].track.first_time == 1.7e9


def test_a_wrong_first_reading_takes_its_suspect_follower_along_and_says_so():
    records = replay(toy_monitor(), rows(np.multiply([100, 107, 3, 4], DAY_S)))
    assert rejected(records) == [("time_jump", 2), ("time_jump", 3)]
    assert times(records)[-2:] == [3 * DAY_S, 4 * DAY_S]


def test_a_mistyped_cycle_does_not_block_its_asset():
    records = replay(toy_monitor(time_unit="cycle"), rows([48, 49, 5000, 51, 52]))
    assert (times(records), rejected(records)) == ([48, 49, 51, 52], [("time_jump", 4)])


def test_one_gap_does_not_make_a_jump_credible():
    hours = [0, 1, 2, 720, 721, 1500, 1501, 9000, 1502]
    assert rejected(replay(toy_monitor(), rows(np.multiply(hours, 3600)))) == [("time_jump", 9)]
    hours = [0, 1, 2, 720, 9000, 721]
    assert rejected(replay(toy_monitor(), rows(np.multiply(hours, 3600)))) == [("time_jump", 6)]


def test_a_real_gap_loses_nothing():
    stamps = [0, 1, 2, 2 * YEAR_S, 2 * YEAR_S + 1, 2 * YEAR_S + 2, 2 * YEAR_S + 9 * DAY_S]
    records = replay(toy_monitor(), rows(stamps))
    assert (times(records), rejected(records)) == (stamps, [])


def test_dates_and_numbers_are_not_mixed():
    _, records = feed(toy_monitor(), readings(rows([0, 1])), readings(rows([2]), stamped=True))
    assert rejected(records) == [("bad_time", 2)]


def test_replicates_are_all_applied_and_their_records_differ():
    records = replay(toy_monitor(ToyWithReplicates), rows([0, 0, 9e6, 9e6, 9e6], 100))
    assert times(records) == [0, 0, 9e6, 9e6, 9e6]
    assert len({record.fields["id"] for record in records}) == len(records)


def test_a_spike_is_blanked_but_a_lasting_step_is_believed():
    block = readings(rows(range(9), 1, [0, 1, 20, 2, 30, 31, 32, 33, 34]))
    feed(toy_monitor(), readings(rows([-2, -1])), block)
    assert np.isnan(block.rows[:, 2]).nonzero()[0].tolist() == [2, 4, 5]


def test_the_sensor_alarm_survives_single_good_readings_and_ignores_a_gap():
    wear = np.full(70, math.nan)
    wear[[0, 1, 20, 30]] = wear[50:] = 1
    monitor = toy_monitor(sensor_patience=12)
    assert alarms(replay(monitor, rows(range(70), wear))) == [
        ("sensor", "firing", 13),
        ("sensor", "resolved", 52),
    ]
    assert alarms(replay(monitor, rows([0, 1, 500, 501], [1, 1, math.nan, 1]))) == []


def test_an_input_that_never_came_is_named():
    (alarm,) = on_channel(
        replay(toy_monitor(sensor_patience=4), rows(range(9), math.nan)), "alarms"
    )
    assert "wear has been missing" in alarm["message"]


def test_a_replacement_logged_late_applies_once():
    blocks = (
        readings(rows([0, 5], 100)),
        event("replaced", 3),
        readings(rows([6])),
        event("replaced", 3),
    )
    _, records = feed(toy_monitor(), *blocks)
    assert alarms(records)[2:] == [("failed", "resolved", 5), ("rul_low", "resolved", 5)]
    assert on_channel(records, "forecasts")[-1]["signal"]["measured"] == 1
    assert rejected(records) == [("duplicate", 99)]


@pytest.mark.parametrize("old_time", [7, 9 * DAY_S], ids=["straggler", "suspect"])
def test_no_reading_of_the_old_part_goes_to_the_new_one(old_time):
    old, replaced = readings(rows([old_time], 100)), event("replaced", old_time + 1)
    middle = (replaced, old) if old_time < DAY_S else (old, replaced)
    new = readings(rows([old_time + 1, old_time + 2]))
    _, records = feed(toy_monitor(), readings(rows([0, 5])), *middle, new)
    assert on_channel(records, "forecasts")[-1]["signal"]["measured"] == 2
    assert rejected(records) == [("late", 2)] * (old_time < DAY_S)


def test_a_replacement_stamped_years_ahead_blocks_nothing():
    blocks = readings(rows([0, 5])), event("replaced", 9 * YEAR_S), readings(rows([6, 7]))
    _, records = feed(toy_monitor(), *blocks, event("replaced", 8))
    assert (times(records), rejected(records)) == ([0, 5, 6, 7], [])


def test_an_old_retirement_sent_again_leaves_the_next_life_alone():
    blocks = readings(rows([0, 5])), event("retired", 10), readings(rows([20, 21], 100))
    _, records = feed(toy_monitor(), *blocks, event("retired", 10))
    assert {state for _, state, _ in alarms(records)} == {"firing"}
    assert rejected(records) == [("late", 99)]


def test_readings_too_far_apart_for_the_kind_raise_the_sensor_alarm():
    class Hasty(Toy):
        longest_step = 10

    stamps = [0, 1, 50, 51, 52, 53, 70, 90, 110, 130, 131, 132]
    records = replay(toy_monitor(Hasty, sensor_patience=8), rows(stamps))
    assert alarms(records) == [("sensor", "firing", 130), ("sensor", "resolved", 132)]
    assert "over 10 seconds apart" in on_channel(records, "alarms")[0]["message"]


@pytest.mark.parametrize(
    ("method", "result"),
    [
        ("start_condition", None),
        ("start_track", None),
        ("estimate", Estimate("worn", 1.0, 0.1)),
        ("estimate", Estimate("healthy", 1.0, 0.1, {"level": [1.0]})),
    ],
)
def test_a_kind_that_breaks_its_contract_quarantines_only_the_asset(method, result):
    broken = type("Broken", (Toy,), {method: lambda *_, **__: result or 1 / 0})
    records = replay(toy_monitor(broken), rows([0, 1, 2]), cuts=[1])
    assert alarms(records) == [("sensor", "firing", 0)]


def test_retiring_resolves_alarms_and_deletes_the_state():
    pipeline, records = feed(toy_monitor(lateness=9), readings(rows([0], 100)), event("retired", 1))
    assert [state for _, state, _ in alarms(records)] == ["firing"] * 2 + ["resolved"] * 2
    assert pipeline.states == {}


@pytest.mark.parametrize("stage", BREAKS)
def test_a_failed_computation_quarantines_the_asset_until_it_is_replaced(stage):
    blocks = [readings(rows([time], wear)) for time, wear in enumerate([1, BREAKS[stage], 1])]
    _, records = feed(toy_monitor(), *blocks, event("replaced", 3), readings(rows([4])))
    fired, resolved = on_channel(records, "alarms")
    assert (fired["rule"], fired["severity"], resolved["state"]) == (
        "sensor",
        "critical",
        "resolved",
    )
    assert f"the {stage} computation failed" in fired["message"]
    assert 2 not in times(records)
    assert times(records)[-1] == 4


def test_random_numbers_belong_to_seed_monitor_and_asset():
    def median(asset="A", **keys):
        return replay(toy_monitor(**keys), rows([0]), asset)[0].fields["rul"]["p50"]

    assert median() == median()
    assert len({median(), median("B"), median(seed=1), median(name="other")}) == 4
