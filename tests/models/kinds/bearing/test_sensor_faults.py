"""These tests check that sensor faults are not taken for wear, and that they hide no wear.

They also check that overheating is found during the baseline.
"""

import re

import numpy as np
import pytest

from tests.models.kinds.bearing.logs import (
    MONITOR,
    alarms,
    day_of,
    fired,
    healthy_log,
    ramp,
    rows_in_days,
    with_fault,
)
from tests.support import monitor_with, on_channel, readings, replay
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery, Event
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    NACELLE,
    POWER,
    REFERENCE,
    RPM,
    TEMPERATURE,
)
from wearcast_models.settings import DAY_S


def with_neighbour(rows, column=REFERENCE):
    noise = np.random.default_rng(0).normal(0, 0.1, len(rows))
    rows[:, column] = (rows[:, TEMPERATURE] - 3 + noise).round(2)
    return rows


@pytest.mark.parametrize("has_nacelle", [False, True])
def test_a_fault_is_found_while_the_ambient_sensor_is_dead(has_nacelle):
    rows = healthy_log(100)
    if has_nacelle:
        rows[:, NACELLE] = rows[:, AMBIENT] + 10
    rows[rows_in_days(50) :, AMBIENT] = np.nan
    rows[:, TEMPERATURE] += 20 * ramp(rows, 75, 25)
    records = replay(MONITOR, rows)
    assert alarms(records)[:2] == [("sensor", "firing"), ("fault_detected", "firing")]
    assert 75 < day_of(fired(records)[0]) < 92
    assert "without the ambient sensor" in fired(records)[0]["message"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_step_up_is_reported_as_a_step_and_has_a_long_life(seed):
    rows = healthy_log(110, seed)
    rows[rows_in_days(60) :, TEMPERATURE] += 5
    records = replay(MONITOR, rows)
    assert "step of +" in fired(records, "sensor")[0]["message"]
    assert all("step of" in record["message"] for record in fired(records))
    assert not fired(records, "rul_low")
    # Until the step has held, it may be a crack.
    forecasts = on_channel(records, "forecasts")
    assert all(record["rul"]["p05"] < 90 * DAY_S for record in forecasts[:65] if record["rul"])
    rul = forecasts[-1]["rul"]
    assert rul is None or (rul["p50"] or np.inf) > 365 * DAY_S


def test_an_excess_that_stops_growing_gains_a_long_life():
    rows = healthy_log(190)
    rows[:, TEMPERATURE] += 6 * np.minimum(ramp(rows, 50, 25), 1)
    records = replay(MONITOR, rows)
    assert (on_channel(records, "forecasts")[-1]["rul"]["p50"] or np.inf) > 120 * DAY_S
    assert alarms(records).count(("rul_low", "firing")) == alarms(records).count(
        ("rul_low", "resolved")
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_step_down_is_reported_and_hides_no_fault(seed):
    rows = with_fault(healthy_log(125, seed), 75, 50)
    on_time = day_of(fired(replay(MONITOR, rows))[0])
    rows[rows_in_days(55) :, TEMPERATURE] -= 5
    records = replay(MONITOR, rows)
    raised, ended = (
        record for record in on_channel(records, "alarms") if record["rule"] == "sensor"
    )
    assert "step of -" in raised["message"]
    assert day_of(ended) - day_of(raised) == pytest.approx(14, abs=1)
    assert day_of(fired(records)[0]) == pytest.approx(on_time, abs=5)


def test_a_step_down_that_is_undone_is_no_fault():
    rows = healthy_log(110)
    rows[rows_in_days(55) : rows_in_days(80), TEMPERATURE] -= 6
    assert not fired(replay(MONITOR, rows))


@pytest.mark.parametrize("step_k", [7, 12])
def test_a_recalibration_ends_the_alarms_keeps_the_model_and_hides_no_later_fault(step_k):
    rows = with_fault(healthy_log(125), 85, 50)
    rows[rows_in_days(50) :, TEMPERATURE] += step_k
    pipeline = Pipeline([MONITOR])
    before = pipeline.apply(Delivery(MONITOR, "T", readings(rows[: rows_in_days(60)])))
    event = Event("recalibrated", rows[rows_in_days(60), 0], False, "test.csv", 0)
    after = pipeline.apply(Delivery(MONITOR, "T", event))
    after += pipeline.apply(Delivery(MONITOR, "T", readings(rows[rows_in_days(60) :])))

    assert set(alarms(before)) == {("fault_detected", "firing"), ("sensor", "firing")}
    assert set(alarms(after)[:2]) == {("fault_detected", "resolved"), ("sensor", "resolved")}
    before_fault = [record for record in on_channel(after, "forecasts") if day_of(record) < 85]
    assert {record["status"] for record in before_fault} == {"healthy"}
    assert abs(np.mean([record["health"]["value"] for record in before_fault])) < 1.5
    assert 85 < day_of(fired(after)[0]) < 110


@pytest.mark.parametrize(("onset_day", "days"), [(8, 3), (30, 0.01), (50, 10)])
def test_overheating_while_learning_is_found_and_kept_out_of_the_normal_models(onset_day, days):
    monitor, healthy = monitor_with("bearing"), healthy_log(110)
    hot = healthy.copy()
    hot[: rows_in_days(onset_day + 25), TEMPERATURE] += (
        30 * np.minimum(ramp(hot, onset_day, days), 1)[: rows_in_days(onset_day + 25)]
    )
    records = replay(monitor, hot)
    assert 0 < day_of(fired(records)[0]) - onset_day < 1 + days
    ours, reference = (
        on_channel(run, "forecasts")[-1] for run in (records, replay(monitor, healthy))
    )
    assert ours["status"] == "healthy"
    assert ours["health"]["value"] == pytest.approx(reference["health"]["value"], abs=1.5)
    assert ours["health"]["fault_level"] < 1.5 * reference["health"]["fault_level"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_rise_of_40_kelvin_a_day_alarms_within_8_hours_of_running(seed):
    rows = healthy_log(70, seed)
    is_running = np.convolve(
        rows[rows_in_days(55) :, RPM] > 5, np.ones(rows_in_days(1)), "valid"
    ) == rows_in_days(1)
    onset_day = 55.5 + is_running.argmax() / rows_in_days(1)
    rows[:, TEMPERATURE] += 40 * np.minimum(ramp(rows, onset_day, 1), 1)
    (alarm,) = fired(replay(MONITOR, rows))
    assert 0 < 24 * (day_of(alarm) - onset_day) <= 8
    assert "heating fast" in alarm["message"]
    growth = float(re.search(r"grows by (\S+) K an hour", alarm["message"])[1])
    assert growth == pytest.approx(40 / 24, abs=0.4)


@pytest.mark.parametrize("factor", [100, 0.2])
def test_loads_that_the_baseline_never_had_raise_an_alarm(factor):
    rows = healthy_log(90)
    rows[rows_in_days(50) : rows_in_days(70), RPM] *= factor
    rows[rows_in_days(50) : rows_in_days(70), POWER] *= factor**3
    records = replay(MONITOR, rows)
    assert day_of(on_channel(records, "alarms")[0]) < 60
    assert on_channel(records, "alarms")[-1]["state"] == "resolved"
    assert factor < 1 or "not being watched" in fired(records, "sensor")[0]["message"]


def test_the_cusum_rule_finds_a_small_persistent_excess_over_a_neighbour():
    rows = with_neighbour(healthy_log(100))
    rows[:, TEMPERATURE] += 2.7 * np.minimum(ramp(rows, 55, 3), 1)
    (alarm,) = fired(replay(MONITOR, rows))
    assert 60 < day_of(alarm) < 75
    assert "too long to be chance" in alarm["message"]


def test_a_neighbour_that_heats_up_too_cannot_hide_a_large_fault():
    rows = with_neighbour(with_fault(healthy_log(90), 50, 30))
    assert 50 < day_of(fired(replay(MONITOR, rows))[0]) < 82


def test_the_alarm_is_written_for_the_part_and_says_why():
    rows = healthy_log(110)
    rows[:, TEMPERATURE] += 2 * ramp(rows, 50, 7) * rows[:, POWER] / 2000 + ramp(rows, 50, 14)
    message = fired(replay(monitor_with("bearing", baseline="40d", part="winding"), rows))[0][
        "message"
    ]
    for words in ("generator winding", "The rise began about", "K a week", "most at high load"):
        assert words in message
    assert "cooling" in message
    assert "lubrication" not in message
