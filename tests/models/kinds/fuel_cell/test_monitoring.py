"""Tests the forecasts and alarms of the `fuel_cell` kind, on simulated and real stacks."""

import numpy as np
import pytest

from benchmarks.accuracy import fuel_cell as accuracy
from benchmarks.accuracy import scoring
from tests.support import data_file, monitor_with, on_channel, replay
from wearcast_models.kinds.fuel_cell import FuelCell, physics
from wearcast_models.kinds.fuel_cell.settings import FuelCellSettings
from wearcast_models.kinds.fuel_cell.simulator import MODEL, stationary_stack
from wearcast_models.randomness import new_stream

CURVE = physics.stack_curve(MODEL.curve, MODEL.cells)
HOURS = np.arange(0, 600, 0.25)
# Reaches the limit of 0.4 at 1,000 h.
STEADY = 4e-4 * HOURS


def record(ageing=STEADY, current=100.0, noise=0.003):
    current = np.full(HOURS.size, current)
    volts = physics.voltages(CURVE, ageing, current)
    volts += np.random.default_rng(0).normal(0, 1, HOURS.size) * noise
    return np.column_stack((HOURS * 3600, volts, current, HOURS * np.nan))


def watch(rows, model=MODEL, cuts=(), **settings):
    settings = {"time_unit": "h", "forecast_every": 20} | (settings or {"max_ageing": 0.4})
    records = replay(monitor_with("fuel_cell", model, **settings), rows, cuts=cuts)
    alarms = [(a["rule"], a["state"], a["time"]) for a in on_channel(records, "alarms")]
    return on_channel(records, "forecasts"), alarms


def end_of_life(forecast):
    return forecast["time"] + forecast["rul"]["p50"]


@pytest.mark.parametrize(
    "current",
    [
        100.0,
        np.random.default_rng(1).uniform(0, 150, HOURS.size),
        np.where(HOURS % 24 < 8, 0.0, 100.0),
        np.where(HOURS < 3, 5.0, 100.0),
        np.where(HOURS < 300, 140.0, 30.0),
    ],
    ids=["steady", "random", "off at night", "idle at first", "turned down"],
)
def test_tracks_ageing_under_any_load(current):
    forecasts, alarms = watch(record(current=current))
    assert forecasts[-1]["health"]["value"] == pytest.approx(4e-4 * 580, abs=0.015)
    assert end_of_life(forecasts[-1]) == pytest.approx(1000, rel=0.15)
    assert not alarms


def test_end_voltage_is_taken_at_the_usual_load_whatever_the_idling():
    end_v = physics.voltages(CURVE, np.array([0.4]), np.array([100.0]))[0]
    current = np.where(HOURS % 1.5 < 0.25, 6.0, 100.0)
    forecasts, _ = watch(record(current=current), end_voltage=end_v)
    assert forecasts[-1]["health"]["failure_level"] == pytest.approx(0.4, abs=0.01)


def test_with_no_limit_set_a_tenth_of_the_voltage_ends_life():
    end = watch(record(), seed=0)[0][-1]["health"]["failure_level"]
    fresh_v, end_v = physics.voltages(CURVE, np.array([0, end]), np.full(2, 100.0))
    assert end_v / fresh_v == pytest.approx(0.9, abs=0.002)


def test_a_recovery_step_is_not_negative_ageing():
    recovery = np.where(HOURS >= 495, 0.08 * np.exp((495 - HOURS) / 24), 0)
    by_time = {forecast["time"]: forecast for forecast in watch(record(STEADY - recovery))[0]}
    assert by_time[500]["signal"]["expected"] > by_time[480]["signal"]["expected"] + 0.04
    assert by_time[500]["health"]["value"] > by_time[480]["health"]["value"]
    for time in (500, 520, 580):
        assert end_of_life(by_time[time]) == pytest.approx(1000, rel=0.1)


def test_deep_recoveries_do_not_bring_the_end_forward():
    stacks = [stationary_stack(seed=2, index=index, roughness=3) for index in range(30)]
    monitor = monitor_with("fuel_cell", MODEL, end_voltage=5.25, forecast_every="12h")
    points = scoring.score(monitor, stacks)
    assert np.median([point.p50 / point.truth for point in points]) == pytest.approx(1, abs=0.12)


def test_learns_the_sensor_noise_as_it_changes():
    kind, stream = FuelCell(FuelCellSettings(), MODEL), new_stream()
    state, rows = kind.start_track(stream), record(noise=np.where(HOURS < 300, 0.004, 0.03))
    for part, noise in ((rows[:1200], 0.004), (rows[1200:], 0.03)):
        for row in part:
            kind.track(state, row[None], stream)
        learned = np.sqrt(state.tracker.scalars["noise_variance"])
        assert learned == pytest.approx(noise, rel=0.3)


def test_a_collapse_fails_the_stack_within_hours_and_a_brief_recovery_does_not_revive_it():
    level = np.where(HOURS < 300, STEADY, 0.6) - np.where(abs(HOURS - 500) < 2, 0.3, 0)
    failures = [alarm for alarm in watch(record(level))[1] if alarm[0] == "failed"]
    assert [state for _, state, _ in failures] == ["firing"]
    assert 300 < failures[0][2] < 308


@pytest.mark.parametrize("model", [MODEL, None], ids=["model", "no model"])
def test_glitches_and_gaps_change_little(model):
    end_v = physics.voltages(CURVE, np.array([0.4]), np.array([100.0]))[0]
    rows = record()
    rows[[0, 30, 700, 1500, 1501], 1] = [150.0, 900.0, 0.01, 40.0, 0.0]
    rows[900:940, 1:] = np.nan
    rows = np.delete(rows, np.s_[1700:2100], axis=0)
    forecasts, alarms = watch(rows, model, end_voltage=end_v)
    assert end_of_life(forecasts[-1]) == pytest.approx(1000, rel=0.15)
    assert not alarms
    assert watch(rows, model, range(0, len(rows), 37), end_voltage=end_v)[0] == forecasts


def test_years_of_silence_leave_a_working_stack_unfailed():
    rows = record()
    rows[1200:, 0] += 3e8
    forecasts, alarms = watch(rows)
    assert forecasts[-1]["health"]["value"] == pytest.approx(4e-4 * 580, abs=0.03)
    assert not [alarm for alarm in alarms if alarm[0] in ("failed", "sensor")]


def test_a_stack_that_is_laid_up_does_not_age():
    rows = record()
    idle = np.column_stack([HOURS * 36_000, 0 * HOURS, 0 * HOURS, HOURS * np.nan])
    idle[:, 0] += rows[-1, 0] + 1
    forecasts, alarms = watch(np.vstack((rows, idle)), max_ageing=0.4, rul_window=100)
    assert forecasts[-1]["rul"]["p50"] > 250
    assert not alarms


def test_a_stack_that_does_not_age_gets_no_date():
    forecasts, alarms = watch(record(0 * HOURS))
    assert forecasts[-1]["rul"]["p50"] is None
    assert not alarms


def test_with_no_model_an_unknown_load_is_reported_rather_than_misread():
    current = np.where(abs(HOURS - 300) < 50, 150.0, 100.0)
    _, alarms = watch(record(current=current), None, seed=0)
    assert [alarm[:2] for alarm in alarms] == [
        ("fault_detected", "firing"),
        ("fault_detected", "resolved"),
    ]
    assert alarms[0][2] == pytest.approx(274, abs=1)


def test_the_riccati_start_reaches_the_same_forecast():
    settled = watch(record(), max_ageing=0.4, initial_covariance="riccati")[0]
    wide = watch(record())[0]
    assert settled[1]["health"]["std"] != wide[1]["health"]["std"]
    assert end_of_life(settled[-1]) == pytest.approx(end_of_life(wide[-1]), rel=0.05)


def test_is_distinguished_from_a_battery():
    discharge = record()
    discharge[:, 1] = np.linspace(4.2, 3.0, HOURS.size)
    assert FuelCell.resembles(record())
    assert not FuelCell.resembles(discharge)


@pytest.mark.heavy
def test_intervals_are_calibrated_on_a_simulated_fleet():
    fleet = FuelCell.simulate(200, seed=0)
    monitor = monitor_with("fuel_cell", fleet.model, **fleet.settings, forecast_every="24h")
    assert 0.85 <= scoring.coverage(scoring.score(monitor, fleet.histories)) <= 0.95


def test_the_automotive_profile_has_the_papers_prognostic_horizon():
    assert accuracy.automotive_horizon_h(seed=0) >= 30


def test_the_interval_holds_the_end_of_fc1():
    data_file("fuel_cell/fc1.csv")
    model = FuelCell.fit([accuracy.fc1_curve()], FuelCellSettings(cells=5))
    assert sum(point.is_covered for point in accuracy.fc1_points(model)) >= 3
