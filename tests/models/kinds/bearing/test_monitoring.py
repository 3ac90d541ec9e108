"""These tests check the bearing kind's statuses, alarms and fitting on simulated logs."""

import dataclasses

import numpy as np
import pytest

from tests.models.kinds.bearing.logs import (
    MONITOR,
    alarms,
    day_of,
    healthy_log,
    rows_in_days,
    with_fault,
)
from tests.support import monitor_with, on_channel, readings, replay
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.condition import may_take_long
from wearcast.engine.stages.messages import Delivery, Event
from wearcast.engine.stored_state import StateCodec
from wearcast.errors import UsageError
from wearcast_models.kind import UNCHANGED, History, ModelError
from wearcast_models.kinds.bearing import Bearing
from wearcast_models.kinds.bearing.settings import AMBIENT, PITCH, POWER, RPM, TEMPERATURE
from wearcast_models.kinds.bearing.simulator import START_TIME
from wearcast_models.settings import DAY_S


def last_excesses_k(rows, monitor=MONITOR):
    forecasts = on_channel(replay(monitor, rows), "forecasts")
    return np.array([forecast["health"]["value"] for forecast in forecasts[-5:]])


def test_a_new_turbine_learns_for_its_baseline_and_is_then_monitored():
    forecasts = on_channel(replay(MONITOR, healthy_log()), "forecasts")
    first_watched = next(forecast for forecast in forecasts if forecast["status"] != "learning")
    assert 40 <= day_of(first_watched) < 40.1
    assert forecasts[0]["health"]["value"] is None
    assert {(forecast["status"], forecast["rul"]) for forecast in forecasts[42:]} == {
        ("healthy", None)
    }


def test_standstill_does_not_complete_the_baseline():
    rows = healthy_log()
    rows[: rows_in_days(60), [RPM, POWER]] = 0
    forecasts = on_channel(replay(MONITOR, rows), "forecasts")
    assert (
        day_of(next(forecast for forecast in forecasts if forecast["status"] == "healthy"))
        > 60 + 40 / 3
    )


@pytest.mark.parametrize("blanked", [[], [POWER, PITCH], [RPM, PITCH]])
def test_the_indicator_reads_an_added_excess_in_kelvin(blanked):
    healthy = healthy_log()
    healthy[:, blanked] = np.nan
    hot = healthy.copy()
    hot[rows_in_days(55) :, TEMPERATURE] += 7
    assert last_excesses_k(hot) - last_excesses_k(healthy) == pytest.approx(7, abs=0.2)


@pytest.mark.parametrize("lost", [RPM, POWER, PITCH])
def test_losing_one_input_raises_a_sensor_alarm_and_does_not_blind_the_monitor(lost):
    rows = with_fault(healthy_log(), 55, 40)
    rows[rows_in_days(50) :, lost] = np.nan
    assert alarms(replay(MONITOR, rows))[:2] == [("sensor", "firing"), ("fault_detected", "firing")]


def test_a_growing_fault_raises_each_alarm_once_and_in_order():
    records = replay(MONITOR, with_fault(healthy_log(130), 50, 60))
    assert alarms(records) == [(rule, "firing") for rule in ("fault_detected", "rul_low", "failed")]
    last = on_channel(records, "forecasts")[-1]
    assert (last["status"], last["rul"]["p95"]) == ("failed", 0)


def test_a_fault_that_goes_away_resolves():
    rows = healthy_log(100)
    rows[rows_in_days(50) : rows_in_days(65), TEMPERATURE] += 6
    changes = [alarm for alarm in alarms(replay(MONITOR, rows)) if alarm[0] == "fault_detected"]
    assert changes == [("fault_detected", "firing"), ("fault_detected", "resolved")]


def stuck_while_hot(rows):
    hottest = rows_in_days(45) + np.nanargmax(
        np.minimum(rows[rows_in_days(45) : rows_in_days(70), TEMPERATURE], 45)
    )
    rows[hottest : hottest + rows_in_days(5), TEMPERATURE] = 45.0
    return rows


def stuck_ambient(rows):
    rows[rows_in_days(50) : rows_in_days(60), AMBIENT] = rows[rows_in_days(50), AMBIENT]
    return rows


def open_circuit(rows):
    rows[rows_in_days(50) : rows_in_days(55), TEMPERATURE] = 850
    return rows


def blank(rows):
    rows[rows_in_days(50) : rows_in_days(55), TEMPERATURE] = np.nan
    return rows


@pytest.mark.parametrize(
    ("corrupt", "words"),
    [
        (stuck_while_hot, "temperature has been stuck at 45"),
        (stuck_ambient, "ambient has been stuck"),
        (open_circuit, "temperature has been implausible at 850"),
        (blank, "temperature has been missing"),
    ],
)
def test_a_sensor_that_stays_bad_raises_only_a_sensor_alarm(corrupt, words):
    records = replay(MONITOR, corrupt(healthy_log()))
    assert alarms(records) == [("sensor", "firing"), ("sensor", "resolved")]
    assert words in on_channel(records, "alarms")[0]["message"]


def spikes(rows):
    rows[::37, TEMPERATURE] += 30
    rows[::53, TEMPERATURE] += 6
    return rows


def gaps(rows):
    return np.delete(
        rows,
        np.r_[rows_in_days(10) : rows_in_days(13), rows_in_days(50) : rows_in_days(70)],
        axis=0,
    )


def standstill(rows):
    stop = slice(rows_in_days(50), rows_in_days(62))
    rows[stop, RPM] = rows[stop, POWER] = 0
    cooling = np.exp(-np.arange(rows_in_days(12)) / 60)
    rows[stop, TEMPERATURE] = cooling * 30 + (1 - cooling) * (rows[stop, AMBIENT] + 25)
    return rows


@pytest.mark.parametrize("corrupt", [spikes, gaps, standstill, np.round, lambda rows: rows[::6]])
def test_noisy_or_incomplete_logs_raise_nothing_and_still_show_a_fault(corrupt):
    assert alarms(replay(MONITOR, corrupt(healthy_log()))) == []
    assert alarms(replay(MONITOR, corrupt(with_fault(healthy_log(), 45, 40))))[0] == (
        "fault_detected",
        "firing",
    )


def test_a_log_by_the_minute_reads_like_one_of_ten_minutes():
    rows = with_fault(healthy_log(60), 45, 30)
    rows = rows[np.isfinite(rows[:, TEMPERATURE])]
    times = np.arange(rows[0, 0], rows[-1, 0], 60)
    fine = np.column_stack([np.interp(times, rows[:, 0], column) for column in rows.T])
    assert last_excesses_k(fine) == pytest.approx(last_excesses_k(rows), abs=0.5)


def test_a_replacement_resolves_the_alarms_and_learns_anew_despite_a_model():
    rows = with_fault(healthy_log(100), 45, 40)
    model = Bearing.fit([History("T", healthy_log(100))], MONITOR.settings)
    monitor = monitor_with("bearing", model, baseline="40d")
    pipeline = Pipeline([monitor])
    pipeline.apply(Delivery(monitor, "T", readings(rows[: rows_in_days(85)])))

    event = Event("replaced", rows[rows_in_days(85), 0], False, "test.csv", 0)
    resolved = pipeline.apply(Delivery(monitor, "T", event))
    after = pipeline.apply(Delivery(monitor, "T", readings(healthy_log(100)[rows_in_days(85) :])))

    assert alarms(resolved) == [("fault_detected", "resolved"), ("rul_low", "resolved")]
    assert {forecast["status"] for forecast in on_channel(after, "forecasts")} == {"learning"}


@pytest.mark.parametrize("kept_one_in", [2, 6])
def test_a_fault_is_still_found_after_the_logger_slows_down(kept_one_in):
    rows = with_fault(healthy_log(90), 50, 60)
    thinned = np.vstack((rows[: rows_in_days(45)], rows[rows_in_days(45) :: kept_one_in]))
    assert last_excesses_k(thinned) == pytest.approx(last_excesses_k(rows), abs=0.8)
    assert ("fault_detected", "firing") in alarms(replay(MONITOR, thinned))


def test_daily_readings_raise_a_sensor_alarm():
    assert alarms(replay(MONITOR, healthy_log()[::144])) == [("sensor", "firing")]


def test_fit_learns_what_a_turbine_learns_by_itself():
    rows = healthy_log()
    rows = rows[~(np.abs(np.diff(rows[:, TEMPERATURE], prepend=0)) > 10)]  # `fit` gets no spikes.
    monitor = monitor_with("bearing", Bearing.fit([History("A", rows)], MONITOR.settings))
    assert on_channel(replay(monitor, rows), "forecasts")[1]["status"] == "healthy"
    fitted, by_itself = Pipeline([monitor]), Pipeline([MONITOR])
    for pipeline, its_monitor in ((fitted, monitor), (by_itself, MONITOR)):
        pipeline.apply(Delivery(its_monitor, "A", readings(rows)))
    ours, theirs = (
        p.states["bearing", "A"].condition.kind_state.normal for p in (fitted, by_itself)
    )
    np.testing.assert_equal(dataclasses.astuple(ours), dataclasses.astuple(theirs))
    assert on_channel(replay(monitor, rows, "other"), "forecasts")[-1]["status"] == "learning"


def test_fit_learns_growth_from_a_past_failure():
    past = with_fault(healthy_log(170, seed=2), 50, 120, "plateau")
    (failure,) = Bearing.fit([History("past", past, past[-1, 0])], MONITOR.settings).failures
    assert failure.life_days == pytest.approx(120, rel=0.2)
    assert failure.excess_at_failure_k == pytest.approx(12, abs=2.5)


@pytest.mark.heavy
@pytest.mark.parametrize("life_days", [30, pytest.param(300, marks=pytest.mark.slow)])
def test_a_past_failure_of_unusual_length_brings_its_twins_forecasts_closer(life_days):
    def error(monitor, twin):
        forecasts = [
            forecast
            for forecast in on_channel(replay(monitor, twin), "forecasts")
            if forecast["rul"]
        ]
        ratios = [
            forecast["rul"]["p50"] / (twin[-1, 0] - forecast["time"]) for forecast in forecasts[:-2]
        ]
        return np.abs(np.log(ratios)).mean()

    # One pair says little, since each turbine wanders by a kelvin or two of its own.
    fitted_error = default_error = 0
    for seeds in ((2, 3), (4, 5), (6, 7)):
        past, twin = (
            with_fault(healthy_log(50 + life_days, s), 50, life_days, "plateau") for s in seeds
        )
        model = Bearing.fit([History("past", past, past[-1, 0])], MONITOR.settings)
        fitted_error += error(monitor_with("bearing", model, baseline="40d"), twin)
        default_error += error(MONITOR, twin)
    assert fitted_error < 0.9 * default_error


def test_fit_on_too_short_a_history_says_what_to_do():
    with pytest.raises(ModelError, match="shorter baseline"):
        Bearing.fit([History("A", healthy_log(5))], MONITOR.settings)


def test_a_model_whose_arrays_do_not_fit_is_refused():
    model = Bearing.fit([History("A", healthy_log(45))], MONITOR.settings)
    model.statics["A"].weights[0].pop()
    model.statics["A"].weights[1:] = []
    with pytest.raises(UsageError, match="do not fit together"):
        monitor_with("bearing", model)


def test_only_the_block_that_completes_the_baseline_may_take_long():
    pipeline, rows, slow_days = Pipeline([MONITOR]), healthy_log(45), []
    for number in range(45):
        block = readings(rows[rows_in_days(number) : rows_in_days(number + 1)])
        state = pipeline.states[MONITOR.name, "A"].condition if number else None
        if may_take_long(MONITOR, "A", state, block):
            slow_days.append(number)
        pipeline.apply(Delivery(MONITOR, "A", block))
    assert slow_days == [40]


@pytest.mark.parametrize(("days", "max_bytes"), [(39, 10_000), (50, 12_000), (200, 30_000)])
def test_stored_state_is_bounded_apart_from_the_baselines_chunks(days, max_bytes):
    pipeline = Pipeline([MONITOR])
    pipeline.apply(Delivery(MONITOR, "A", readings(with_fault(healthy_log(days), 50, 250))))
    state = pipeline.states[MONITOR.name, "A"]
    stored = [StateCodec(MONITOR, s).encode(getattr(state, s)) for s in ("condition", "track")]
    assert sum(len(encoded) for encoded, _ in stored) < max_bytes
    assert bool(stored[0][1]) == (days < 40)


def test_a_fault_of_format_1_stays_open_and_accepts_in_flight_features():
    kind, stream = MONITOR.kind, MONITOR.new_stream("A", "track")
    # Time, excess, its deviation, measured, expected, operating time and lag.
    last = [START_TIME, 6.0, 0.8, 50.0, 44.0, 9e6, 0.0]
    days = np.arange(-20.0, 1)
    history = np.column_stack((START_TIME + days * DAY_S, 6 + 0.3 * days, np.full(21, 0.8)))
    state = kind.track_type(history=history, format_1_detector=np.array([*last, 2, 3.2, 0, 0, 9e6]))
    features = np.tile(last, (30, 1))
    features[:, 0] += 3600 * np.arange(1, 31)

    assert kind.track(state, features, stream) == UNCHANGED
    estimate = kind.estimate(state)
    assert (estimate.status, estimate.health) == ("degrading", pytest.approx(6))
    assert 10 < kind.predict(estimate.belief, stream).quantile(0.5) / DAY_S < 40
