"""These tests run single degrading units through the engine, and check forecasts and alarms."""

import numpy as np
import pytest

from benchmarks.accuracy.scoring import coverage, mean_accuracy, score
from tests.models.kinds.degradation.units import fit, fleet, last_rul, run_monitor, unit_rows
from tests.support import monitor_with, on_channel, readings, replay
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery
from wearcast.engine.stored_state import StateCodec
from wearcast.errors import UsageError
from wearcast_models.kinds.degradation import Degradation


@pytest.fixture(scope="module")
def model():
    return fit(fleet("exponential", 8))


@pytest.fixture(params=["no history", "fitted"])
def optional_model(request, model):
    """Run a test once with no model and once with the fitted one."""
    return model if request.param == "fitted" else None


def failures(alarms):
    return [(state, time) for rule, state, time in alarms if rule == "failed"]


@pytest.mark.parametrize("shape", ["linear", "exponential", "power_law", "knee"])
def test_with_no_history_each_family_is_found(shape):
    rul = last_rul(unit_rows(shape, until=0.85))
    assert rul["p50"] == pytest.approx(30, rel=0.2)
    assert rul["p05"] < 30 < rul["p95"]


def test_a_corner_sharper_than_any_usual_knee_stays_inside_the_interval():
    rows = unit_rows("linear", until=0.85)
    rows[:, 1] += 0.8 * (np.maximum(rows[:, 0] - 140, 0) / 60 - rows[:, 0] / 200)
    rul = last_rul(rows)
    assert rul["p05"] < 30 < rul["p95"] < 100


@pytest.mark.parametrize(("time_scale", "value_scale"), [(1e-4, 1e9), (1e6, -1e-9)])
def test_units_of_time_and_value_do_not_matter(time_scale, value_scale):
    rows = unit_rows("exponential", until=0.7)
    scaled = (rows + np.array([0, 7])) * [time_scale, value_scale]
    rul = last_rul(scaled, threshold=8 * value_scale)
    assert rul["p50"] / time_scale == pytest.approx(last_rul(rows)["p50"], rel=0.1)


def test_output_does_not_depend_on_blocks_or_restarts(optional_model):
    rows = unit_rows("knee", until=1.1, readings=60)
    rows[[5, 30, 31], 1], rows[20, 1] = np.nan, 9.0
    monitor = monitor_with("degradation", optional_model, threshold=1)
    assert replay(monitor, rows, cuts=range(len(rows))) == replay(monitor, rows)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_flat_unit_fails_beyond_the_horizon(optional_model, noise):
    values = np.random.default_rng(0).normal(0, noise, 1001)
    forecasts, alarms = run_monitor(
        np.column_stack((np.arange(1001), values)), optional_model, forecast_every=50
    )
    assert (forecasts[-1]["status"], forecasts[-1]["rul"]["p50"], alarms) == ("healthy", None, [])
    assert forecasts[-1]["pmf"]["beyond_horizon"] > 0.8


def test_failed_fires_once_for_a_noisy_unit_that_lingers_at_the_threshold():
    rows = unit_rows("linear", until=2, noise=0.03)
    rows[:, 1] -= np.maximum(rows[:, 0] / 200 - 1, 0)
    [(state, time)] = failures(run_monitor(rows, forecast_every=50)[1])
    assert (state, time) == ("firing", pytest.approx(200, abs=10))


def test_a_jump_past_the_threshold_fails_and_a_repair_resolves_it(optional_model):
    rows = unit_rows("exponential", until=0.6)
    rows[80:100, 1] = 1.2
    (first, fired), (second, resolved) = failures(
        run_monitor(rows, optional_model, forecast_every=50)[1]
    )
    assert (first, second) == ("firing", "resolved")
    assert 80 <= fired <= 82 < 100 <= resolved <= 105


def test_a_last_reading_just_at_the_threshold_fails():
    assert failures(run_monitor(unit_rows("linear", noise=0, readings=20))[1]) == [("firing", 200)]


def test_spikes_and_a_wrong_first_reading_change_nothing(optional_model):
    rows = unit_rows("exponential", until=0.75)
    clean = last_rul(rows, optional_model)["p50"]
    rows[[0, 10, 60, 61, 100, 149], 1] = [5, 3, 1e20, 1e20, -1e300, 1.5]
    forecasts, alarms = run_monitor(rows, optional_model)
    assert alarms == []
    assert forecasts[-1]["rul"]["p50"] == pytest.approx(clean, rel=0.15)


@pytest.mark.parametrize("run_in", [[4, 3, 3], [3, 3], [0.7, 0.6, 0.6]])
def test_a_run_in_sets_neither_the_direction_nor_the_life(optional_model, run_in):
    rows = unit_rows("exponential", until=0.75, noise=0.002)
    clean = last_rul(rows, optional_model)["p50"]
    rows[: len(run_in), 1] = run_in
    forecasts, alarms = run_monitor(rows, optional_model, forecast_every=50)
    assert failures(alarms) == []
    assert forecasts[-1]["rul"]["p50"] == pytest.approx(clean, rel=0.15)


@pytest.mark.parametrize("values", [[0, 0.3, 0.6, 0.9, 1.2, 1.2, 1.2], [0.1, 0.15, 0.2, 2, 9, 40]])
def test_a_quick_failure_is_no_run_in(values):
    assert run_monitor(np.column_stack((range(len(values)), values)))[0][-1]["status"] == "failed"


def test_a_check_up_far_past_the_threshold_is_no_failure_until_it_lasts(optional_model):
    rows = unit_rows("exponential", until=0.75)
    rows[40:43, 1] = rows[100:105, 1] = rows[140:, 1] = 2.5
    assert failures(run_monitor(rows, optional_model, forecast_every=50)[1]) == [("firing", 145)]


def test_replicates_are_all_used(model):
    rows = np.repeat(unit_rows("exponential", until=0.8, readings=20, noise=0), 5, axis=0)
    rows[:, 1] += np.random.default_rng(0).normal(0, 0.02, len(rows))
    records = replay(monitor_with("degradation", model, threshold=1), rows)
    assert on_channel(records, "rejected") == []
    assert on_channel(records, "forecasts")[-1]["rul"]["p50"] == pytest.approx(40, rel=0.2)


def test_frequent_readings_give_neither_a_flood_nor_false_certainty():
    rows = unit_rows("linear", until=0.5, readings=400_000)
    rows[:, 1] += 0.01 * np.sin(rows[:, 0])
    forecasts, _ = run_monitor(rows)
    assert len(forecasts) < 4000
    assert forecasts[-1]["time"] > 0.997 * 100
    assert forecasts[-1]["rul"]["p05"] < 90 < 110 < forecasts[-1]["rul"]["p95"]


def test_a_unit_first_seen_in_mid_life_is_placed_on_the_learned_curve(model):
    rows = unit_rows("exponential", until=0.75)[140:]
    assert last_rul(rows, model)["p50"] == pytest.approx(50, rel=0.25)


@pytest.mark.parametrize(("shape", "life"), [("linear", 200), ("exponential", 1000)])
def test_a_unit_unlike_the_past_ones_is_not_forced_onto_their_curve(model, shape, life):
    rul = last_rul(unit_rows(shape, life, until=0.7), model)
    assert rul["p50"] == pytest.approx(0.3 * life, rel=0.25)


def test_direction_lets_a_unit_that_starts_past_the_threshold_fail():
    rows = unit_rows("linear", until=0.1)
    assert failures(run_monitor(rows, threshold=-0.5, direction="rising")[1]) == [("firing", 2)]


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 0.5]],
        [[0, np.nan], [1, np.nan], [2, 0.1], [3, np.nan]],
        [[5, 0.1]] * 50,
        [[time, 1.0] for time in range(50)],
        [[0, 0], [1e-9, 0.1], [1, 0.1], [1e9, 0.2], [1e9 + 1, 0.2], [1e9 + 2, 0.3]],
        [[time, (-10.0) ** time] for time in range(40)],
        [[time, -time * 100.0] for time in range(100)],
    ],
)
def test_degenerate_records_still_get_forecasts(optional_model, rows):
    forecasts, alarms = run_monitor(np.array(rows, float), optional_model)
    assert forecasts
    assert "sensor" not in [rule for rule, *_ in alarms]


def test_a_missing_value_raises_the_sensor_alarm_on_a_cycle_axis(model):
    rows = unit_rows("exponential", until=0.5)
    rows[50:, 1] = np.nan
    assert ("sensor", "firing", 69) in run_monitor(rows, model, time_unit="cycle")[1]


def test_a_stored_unit_is_small_and_goes_on_under_a_new_model_and_threshold(model):
    rows = unit_rows("exponential", until=0.6)
    before = monitor_with("degradation", threshold=1, forecast_every=120)
    after = monitor_with("degradation", model, threshold=0.5, forecast_every=120)
    pipeline = Pipeline([before])
    pipeline.apply(Delivery(before, "A", readings(rows[:-1])))
    [state] = pipeline.states.values()
    encoded, _ = StateCodec(before, "track").encode(state.track)
    state.track = StateCodec(after, "track").decode(encoded, {}.__getitem__)
    [forecast] = on_channel(pipeline.apply(Delivery(after, "A", readings(rows[-1:]))), "forecasts")
    assert len(encoded) < 18_000
    failure = 50 * np.log1p(0.5 * np.expm1(4))
    assert forecast["rul"]["p50"] == pytest.approx(failure - 120, rel=0.15)


@pytest.mark.parametrize("settings", [{"threshold": -1}, {"threshold": 1, "direction": "falling"}])
def test_settings_that_contradict_the_model_are_refused(model, settings):
    with pytest.raises(UsageError, match="the model's units"):
        _ = monitor_with("degradation", model, **settings).kind


@pytest.mark.slow
def test_a_simulated_fleet_has_calibrated_intervals():
    simulation = Degradation.simulate(200, seed=0)
    monitor = monitor_with("degradation", simulation.model, **simulation.settings)
    points = score(monitor, simulation.histories)
    assert 0.85 <= coverage(points) <= 0.95
    assert mean_accuracy(points) > 0.7


def test_simulated_parts_are_warned_of_and_then_fail():
    simulation = Degradation.simulate(6, seed=0)
    for history in simulation.histories:
        _, alarms = run_monitor(history.rows, simulation.model, **simulation.settings)
        assert [alarm[:2] for alarm in alarms] == [("rul_low", "firing"), ("failed", "firing")]
        assert alarms[-1][2] == pytest.approx(history.failure_time / 3600, rel=0.04)
