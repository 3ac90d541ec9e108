"""Tests a battery under the engine, with the charges, gaps and outliers that real logs hold."""

import math

import numpy as np
import pytest

from tests.models.kinds.battery.bench import CUTOFF_V, PULSES, Bench, fit, forecast_at
from tests.support import monitor_with, on_channel, replay
from wearcast.engine.stored_state import StateCodec
from wearcast.errors import UsageError
from wearcast_models.kinds.battery import Battery
from wearcast_models.randomness import new_stream

MODEL = fit(Bench().drain(*PULSES).rows, Bench().drain((60, 1.0)).rows, cutoff_voltage=CUTOFF_V)


def watch(rows, cuts=(), **settings):
    records = replay(monitor_with("battery", MODEL, **settings), rows, cuts=cuts)
    alarms = [(a["rule"], a["state"], a["time"]) for a in on_channel(records, "alarms")]
    return on_channel(records, "forecasts"), alarms


def typical_std(rows, time):
    """Return the charge's std averaged over six random streams, among which it varies by 15%."""
    monitor = monitor_with("battery", MODEL)
    runs = (on_channel(replay(monitor, rows[: time + 1], name), "forecasts") for name in "ABCDEF")
    return np.mean([forecast_at(forecasts, time)["health"]["std"] for forecasts in runs])


def changes(alarms, rule):
    return [(state, time) for name, state, time in alarms if name == rule]


def assert_on_target(forecast, end, within=0.12):
    rul, truth = forecast["rul"], end - forecast["time"]
    assert rul["p05"] < truth < rul["p95"]
    assert rul["p50"] == pytest.approx(truth, rel=within)


@pytest.mark.parametrize(("charge", "step_s"), [(1, 1), (0.55, 1), (0.8, 0.1), (0.9, 10)])
def test_unknown_starting_charge_at_any_rate_of_logging(charge, step_s):
    bench = Bench(charge, step_s, seed=1).drain(*PULSES)
    forecasts, alarms = watch(bench.rows)
    middle = forecast_at(forecasts, bench.time / 2)
    truth = np.interp(middle["time"], bench.rows[:, 0], bench.charges)
    assert middle["health"]["value"] == pytest.approx(truth, abs=0.04)
    assert_on_target(middle, bench.time, within=0.15)
    assert [alarm[:2] for alarm in alarms] == [("rul_low", "firing"), ("failed", "firing")]
    assert alarms[1][2] == pytest.approx(bench.time, abs=125)


def test_irregular_steps():
    bench = Bench().drain(*PULSES)
    is_kept = np.random.default_rng(0).random(len(bench.log)) < 0.3
    assert_on_target(forecast_at(watch(bench.rows[is_kept])[0], bench.time / 2), bench.time)


def test_a_charge_resolves_the_alarms_and_the_next_discharge_is_forecast():
    bench = Bench().drain(*PULSES)
    first_end = bench.time
    bench.apply(0, 3000)
    charge_start = bench.time
    bench.apply(-2)
    bench.apply(0, 7200)
    second_start = bench.time
    forecasts, alarms = watch(bench.drain(*PULSES).rows)
    for rule in ("rul_low", "failed"):
        assert [state for state, _ in changes(alarms, rule)] == ["firing", "resolved", "firing"]
        assert charge_start < changes(alarms, rule)[1][1] < charge_start + 300
    assert forecast_at(forecasts, first_end + 2900)["status"] == "failed"
    assert forecast_at(forecasts, charge_start + 1000)["rul"] is None
    # Neither the charge nor the rests were taken for load.
    assert_on_target(forecast_at(forecasts, second_start + 100), bench.time)


def test_a_charge_before_the_end_is_not_taken_for_load():
    bench = Bench()
    bench.apply(2, 2000)
    bench.apply(-2)
    second_start = bench.time
    forecasts, _ = watch(bench.drain((60, 2.0)).rows)
    assert_on_target(forecast_at(forecasts, second_start + 60), bench.time)


def test_a_recharge_that_was_not_logged():
    first, second = Bench().drain(*PULSES), Bench(0.9)
    second.time = first.time + 5 * 3600
    start = second.time
    forecasts, alarms = watch(np.vstack((first.rows, second.drain(*PULSES).rows)))
    assert changes(alarms, "failed")[1] == ("resolved", start + 1)
    assert_on_target(forecast_at(forecasts, start + 1000), second.time)


def test_parking_counts_for_half_an_hour_at_most():
    bench = Bench(step_s=5)
    bench.apply(1, 3600)
    bench.apply(0, 36_000)
    rul = watch(bench.rows)[0][-1]["rul"]
    assert 3300 < rul["p50"] < 3 * 3600


@pytest.fixture(scope="module")
def clean_std():
    return typical_std(Bench(0.9).drain(*PULSES).rows, 1560)


@pytest.mark.heavy
@pytest.mark.parametrize("row", [0, 1, 1500])
@pytest.mark.parametrize(("column", "value"), [(1, 0.5), (1, 2.7), (1, 900.0), (2, 3000.0)])
def test_one_outlier_changes_little(row, column, value, clean_std):
    bench = Bench(0.9).drain(*PULSES)
    rows = bench.rows
    rows[row, column] = value
    (clean, _), (spoiled, alarms) = watch(bench.rows), watch(rows)
    clean, spoiled = forecast_at(clean, 1560), forecast_at(spoiled, 1560)
    assert spoiled["health"]["value"] == pytest.approx(clean["health"]["value"], abs=0.015)
    assert typical_std(rows, 1560) == pytest.approx(clean_std, rel=0.4)
    assert_on_target(spoiled, bench.time)
    assert min(time for _, _, time in alarms) > bench.time - 900


def test_the_cutoff_is_noticed_without_a_current():
    rows = Bench().drain((60, 2.0)).rows
    rows[-500:, 2] = math.nan
    assert len(changes(watch(rows, cutoff_voltage=3.0)[1], "failed")) == 1


def test_a_tester_that_stops_just_above_the_cutoff():
    rows = Bench().drain((60, 2.0)).rows
    assert watch(rows[rows[:, 1] > CUTOFF_V + 0.003])[0][-1]["status"] == "failed"


def test_end_at_a_charge_level():
    bench = Bench().drain((60, 2.0))
    forecasts, alarms = watch(bench.rows, end_charge=0.4)
    [(_, end)] = changes(alarms, "failed")
    assert end == pytest.approx(0.6 * 3600, rel=0.05)
    assert_on_target(forecast_at(forecasts, 1000), end)
    assert forecast_at(forecasts, 1000)["health"]["failure_level"] == pytest.approx(0.4)


def test_a_first_voltage_that_reads_low_does_not_end_the_discharge():
    rows = Bench(0.5).drain((60, 2.0)).rows[:200]
    rows[0, 1] -= 0.3
    forecasts, alarms = watch(rows, end_charge=0.3)
    assert forecasts[0]["health"]["value"] < 0.3
    assert not changes(alarms, "failed")


def test_a_planned_load_foresees_what_the_history_cannot():
    plan = [(1500, 0.5), (10_000, 4.0)]
    bench = Bench().drain(*plan)
    assert_on_target(forecast_at(watch(bench.rows, planned_load=plan)[0], 1000), bench.time)
    assert forecast_at(watch(bench.rows)[0], 1000)["rul"]["p05"] > 2 * (bench.time - 1000)


def test_a_planned_current():
    bench = Bench()
    bench.apply(0, 100)
    forecast = watch(bench.rows, planned_load=2)[0][-1]
    assert_on_target(forecast, forecast["time"] + Bench().drain((60, 2.0)).time)


def test_constant_power_is_distinguished_from_constant_current():
    bench = Bench()
    bench.apply(2, 1)
    while bench.apply(8 / bench.log[-1][1], 1):
        pass
    assert_on_target(forecast_at(watch(bench.rows)[0], 700), bench.time, within=0.05)
    bench = Bench().drain((60, 2.0))
    assert_on_target(forecast_at(watch(bench.rows)[0], 700), bench.time, within=0.05)


@pytest.mark.parametrize("predictor", ["sigma_points", "analytic"])
def test_the_predictors_agree_under_a_learned_load(predictor):
    rows = Bench().drain(*PULSES).rows[:2002]
    settings = {"forecast_every": 2000, "trajectories": 2000, "components": 3}
    simulated, mixture = (
        watch(rows, predictor=name, **settings)[0][-1]["rul"] for name in ("monte_carlo", predictor)
    )
    for name in ("p05", "p50", "p95"):
        assert mixture[name] == pytest.approx(simulated[name], rel=0.08)


def test_sis_degenerates_where_sir_does_not():
    def effective_size(name):
        battery, stream = monitor_with("battery", MODEL, filter=name).kind, new_stream(0)
        state = battery.start_track(stream)
        for row in Bench().drain(*PULSES).rows:
            battery.track(state, row[None], stream)
        return 1 / (state.weights @ state.weights)

    assert effective_size("sis") < 10 < 49 < effective_size("sir")


def test_another_battery_than_the_model_is_a_fault_and_not_a_forecast():
    rows = Bench().drain(*PULSES).rows[:1500] * (1, 3, 1, 1)
    forecasts, alarms = watch(rows)
    assert [alarm[:2] for alarm in alarms] == [("fault_detected", "firing")]
    assert forecasts[-1]["rul"] is None


def test_cuts_and_restarts_change_nothing():
    bench = Bench(0.4).drain(*PULSES)
    bench.apply(-3, 600)
    rows = np.delete(bench.drain(*PULSES).rows, slice(700, 800), axis=0)
    rows[:3, 1] = rows[200:260, 1] = rows[400:450, 1:] = math.nan
    assert watch(rows, cuts=range(1, len(rows), 7)) == watch(rows)


@pytest.mark.parametrize("seed", range(10))
def test_nonsense_never_breaks_the_filter(seed):
    random = np.random.default_rng(seed)
    rows = np.column_stack(
        (
            np.cumsum(10 ** random.uniform(-3, 4.5, 300)),
            10 ** random.uniform(-1, 2, 300),
            random.choice([-1, 0, 1, 1], 300) * 10 ** random.uniform(-6, 4, 300),
            random.uniform(-60, 150, 300),
        )
    )
    rows[:, 1:][random.random((300, 3)) < 0.2] = math.nan
    records = replay(monitor_with("battery", MODEL), rows)
    assert not [a for a in on_channel(records, "alarms") if "set aside" in a["message"]]
    assert on_channel(records, "forecasts")[-1]["time"] > rows[-30, 0]


def test_state_stays_small_and_the_fan_meets_the_forecast():
    bench, monitor = Bench().drain(*PULSES), monitor_with("battery", MODEL)
    battery, stream = monitor.kind, new_stream(0)
    state = battery.start_track(stream)
    for row in bench.rows[:2000]:
        battery.track(state, row[None], stream)
    assert len(StateCodec(monitor, "track").encode(state)[0]) < 10_000
    low, middle, high = battery.project(battery.estimate(state).belief, np.array([1e3]), stream)
    assert low < bench.charges[3000] < high
    assert middle == pytest.approx(bench.charges[3000], abs=0.04)


def test_forecast_intervals_cover_the_simulated_ends():
    simulation = Battery.simulate(20, seed=3)
    monitor, covered = monitor_with("battery", simulation.model, forecast_every=300), []
    for history in simulation.histories:
        forecasts = on_channel(replay(monitor, history.rows, history.asset), "forecasts")
        assert forecasts[-1]["status"] == "failed"
        covered += [
            forecast["rul"]["p05"]
            <= history.failure_time - forecast["time"]
            <= forecast["rul"]["p95"]
            for forecast in forecasts
            if forecast["status"] == "degrading"
        ]
    assert np.mean(covered) > 0.8


@pytest.mark.parametrize(
    ("model", "settings", "advice"),
    [
        (None, {}, "wearcast fit"),
        (MODEL, {"circuit": "thesis"}, "make another"),
        (MODEL, {"cutoff_voltage": 10}, "same cell or pack"),
        (MODEL, {"planned_load": -1}, "discharge is positive"),
        (MODEL, {"circuit": "linear"}, "end_charge"),
    ],
)
def test_wrong_settings_are_refused_with_advice(model, settings, advice):
    with pytest.raises(UsageError, match=advice):
        _ = monitor_with("battery", model, **settings).kind
