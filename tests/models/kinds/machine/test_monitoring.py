"""These tests run simulated pumps through the engine, under the simulator's stored model."""

import pickle

import numpy as np
import pytest

from tests.support import monitor_with, on_channel, replay
from wearcast.errors import UsageError
from wearcast_models.kinds.machine import Machine, simulator

MODEL = Machine.simulate(0, seed=0).model
MONITOR = monitor_with("machine", MODEL, **simulator.SETTINGS)
PUMPS = [simulator.simulate_pump(index, seed=7) for index in range(40)]


def column(name):
    return 1 + MONITOR.input_names.index(name)


def forecasts(rows, monitor=MONITOR):
    return on_channel(replay(monitor, rows), "forecasts")


def alarms(rows):
    return [
        (alarm["rule"], alarm["message"]) for alarm in on_channel(replay(MONITOR, rows), "alarms")
    ]


@pytest.mark.heavy
@pytest.mark.parametrize("lost", [[], ["vibration_mms", "flow_m3h", "motor_kw"]])
def test_the_interval_holds_and_the_median_beats_the_age_alone(lost):
    monitor = monitor_with("machine", MODEL, **simulator.SETTINGS, forecast_every=240)
    lives_h, is_covered, errors = np.array([pump.failure_time / 3600 for pump in PUMPS]), [], []
    for pump, life_h in zip(PUMPS, lives_h, strict=True):
        rows = pump.rows.copy()
        rows[:, [column(name) for name in lost]] = np.nan
        for forecast in forecasts(rows, monitor)[2:]:
            rul, truth = forecast["rul"], life_h - forecast["time"]
            is_covered.append(rul["p05"] <= truth <= rul["p95"])
            by_age = np.median(lives_h[lives_h >= forecast["time"]]) - forecast["time"]
            errors += [(rul["p50"] - truth, by_age - truth)] if truth < 0.3 * life_h else []
    own, baseline = np.abs(errors).mean(axis=0)
    assert 0.83 < np.mean(is_covered) < 0.97
    assert own < 0.6 * baseline


def test_it_learns_is_healthy_degrades_and_warns_in_time():
    records = replay(MONITOR, PUMPS[0].rows)
    results = on_channel(records, "forecasts")
    assert results[0]["learning"]["progress"] == pytest.approx(1 / 3, abs=1e-3)
    assert [results[index]["status"] for index in (0, 5, -1)] == [
        "learning",
        "healthy",
        "degrading",
    ]
    assert results[5]["health"]["value"] > 0.9 > 0.3 > results[-1]["health"]["value"]
    assert {alarm["rule"] for alarm in on_channel(records, "alarms")} == {"rul_low"}


@pytest.mark.heavy
def test_each_way_of_failing_is_driven_by_its_own_sensors():
    leaders = [next(iter(forecasts(pump.rows)[-1]["drivers"])) for pump in PUMPS[:12]]
    bearing, impeller = {"vibration_mms", "bearing_c"}, {"flow_m3h", "head_m"}
    assert set(leaders) <= bearing | impeller
    assert min(sum(name in group for name in leaders) for group in (bearing, impeller)) >= 3


def test_the_result_does_not_depend_on_blocks_or_restarts():
    rows = PUMPS[1].rows.copy()
    rows[60:, column("seal_bar")] += 3
    rows[:2, 1:] = rows[90:99, 3:] = np.nan
    whole = [record.encoded for record in replay(MONITOR, rows)]
    assert [record.encoded for record in replay(MONITOR, rows, cuts=range(1, 300, 7))] == whole


def test_a_change_never_seen_before_is_a_fault_that_widens_the_forecast_without_moving_it():
    rows = PUMPS[2].rows[:140].copy()
    usual = forecasts(rows)[-1]["rul"]
    rows[90:, column("bearing_c")] -= 60
    ((rule, message),), anomalous = alarms(rows), forecasts(rows)[-1]["rul"]
    assert (rule, "bearing_c changed" in message) == ("fault_detected", True)
    assert anomalous["p50"] == pytest.approx(usual["p50"], rel=0.25)
    assert anomalous["p05"] < 0.75 * usual["p05"]


def test_one_outlier_changes_little():
    rows = PUMPS[2].rows[:140].copy()
    usual = forecasts(rows)[-1]["rul"]["p50"]
    rows[130, 3:] = 1e9
    assert forecasts(rows)[-1]["rul"]["p50"] == pytest.approx(usual, rel=0.25)
    assert alarms(rows) == []


@pytest.mark.parametrize("first", [0, 50])
def test_an_unknown_operating_point_is_no_all_clear(first):
    rows = PUMPS[2].rows[:70].copy()
    rows[first:, column("speed_rpm")] /= 60
    assert any(rule == "sensor" and "speed_rpm" in message for rule, message in alarms(rows))


def test_the_model_alone_names_the_inputs_and_its_monitor_reaches_other_processes():
    monitor = pickle.loads(pickle.dumps(monitor_with("machine", MODEL, time_unit="h")))
    assert monitor.input_names == MONITOR.input_names
    assert forecasts(PUMPS[0].rows[:9], monitor) == forecasts(PUMPS[0].rows[:9])


def test_no_model_and_a_damaged_one_are_refused():
    with pytest.raises(UsageError, match="wearcast fit"):
        _ = monitor_with("machine").kind
    damaged = MODEL.model_copy(update={"networks": [MODEL.networks[0][1:]]})
    with pytest.raises(UsageError, match="do not fit together"):
        _ = monitor_with("machine", damaged).kind


def test_cycles_that_were_taken_for_seconds_still_get_a_forecast_each():
    model = MODEL.model_copy(update={"usual_life": MODEL.usual_life / 43200})
    rows = PUMPS[0].rows[:40] / [43200, *[1] * 9]
    assert [forecast["time"] for forecast in forecasts(rows, monitor_with("machine", model))] == [
        *range(40)
    ]
