"""Tests the forecasts, alarms and fit of the `pv` kind, on simulated and real modules."""

import numpy as np
import pytest

from benchmarks.accuracy import pv as accuracy
from benchmarks.accuracy import scoring
from tests.support import data_file, monitor_with, on_channel, readings, replay
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery, Event
from wearcast.errors import UsageError
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.pv import Pv
from wearcast_models.kinds.pv.corrosion import LOG_HAZARD, observe
from wearcast_models.kinds.pv.settings import PvSettings
from wearcast_models.kinds.pv.simulator import field_system
from wearcast_models.settings import DAY_S, YEAR_S

POWER_LOSS, PMAX, POWER = 1, 2, 3
HOURS = np.arange(0, 2001.0, 100)


def corrosion(hours, life=3000.0, shape=2.0):
    """Return the power loss of a module that has lost 20% after `life` hours."""
    return 1 - 0.8 ** ((hours / life) ** shape)


def lab_rows(values, column=POWER_LOSS, hours=HOURS, noise=0.002, seed=0):
    rows = np.full((hours.size, 6), np.nan)
    losses = values + np.random.default_rng(seed).normal(0, noise, hours.size)
    rows[:, 0], rows[:, column] = (
        hours * 3600,
        losses if column == POWER_LOSS else 300 * (1 - losses),
    )
    return rows


def watch(rows, model=None, cuts=(), stamped=False, **settings):
    monitor = monitor_with("pv", model, **{"time_unit": "h"} | settings)
    records = replay(monitor, rows, cuts=cuts, stamped=stamped)
    alarms = [(a["rule"], a["state"], a["time"]) for a in on_channel(records, "alarms")]
    return on_channel(records, "forecasts"), alarms


@pytest.mark.parametrize("name", ["enkf", "sis", "sir"])
@pytest.mark.parametrize("column", [POWER_LOSS, PMAX])
def test_each_filter_finds_the_life(name, column):
    members = 5000 if name == "sis" else 200
    rul = watch(lab_rows(corrosion(HOURS), column), filter=name, members=members)[0][-1]["rul"]
    assert rul["p05"] < 1000 < rul["p95"]
    assert rul["p50"] == pytest.approx(1000, rel=0.2)


def test_members_expect_the_papers_loss():
    hazards = np.geomspace(1e-30, 7, 200)
    members, expected = np.zeros((3, 200)), np.empty(200)
    members[LOG_HAZARD] = np.log(hazards)
    observe(members, expected, (0.0, 0.0))
    np.testing.assert_allclose(expected, -np.expm1(-hazards), atol=1e-10)


def test_the_unit_of_time_does_not_matter():
    rows = lab_rows(corrosion(HOURS))
    in_hours = watch(rows)[0][-1]["rul"]["p50"]
    rows[:, 0] /= 360_000
    assert watch(rows, time_unit="cycle")[0][-1]["rul"]["p50"] == pytest.approx(
        in_hours / 100, 0.01
    )


def test_a_numeric_time_is_the_age_and_a_date_needs_initial_age():
    rows = lab_rows(corrosion(HOURS))[10:]
    numeric = watch(rows)[0][-1]["rul"]["p50"]
    rows[:, 0] += 1.7e9
    dated = watch(rows, stamped=True, initial_age="1000h")[0][-1]["rul"]["p50"]
    assert numeric == pytest.approx(1000, rel=0.2)
    assert dated / 3600 == pytest.approx(numeric, rel=0.01)


def test_a_replacement_starts_at_age_zero_with_its_own_power():
    monitor = monitor_with("pv", time_unit="h")
    pipeline, rows = Pipeline([monitor]), lab_rows(corrosion(HOURS), PMAX)
    pipeline.apply(Delivery(monitor, "A", readings(rows)))
    pipeline.apply(Delivery(monitor, "A", Event("replaced", 2050 * 3600.0, False, "test", 0)))
    rows[:, 0] += 2100 * 3600
    rows[:, PMAX] *= 1.5
    last = on_channel(pipeline.apply(Delivery(monitor, "A", readings(rows))), "forecasts")[-1]
    assert last["rul"]["p50"] == pytest.approx(1000, rel=0.2)


def test_replicates_narrow_the_estimate():
    def std(copies):
        hours = np.repeat(HOURS[::4], copies)
        return watch(lab_rows(corrosion(hours), hours=hours, noise=0.01))[0][-1]["health"]["std"]

    assert std(16) < 0.5 * std(1)


def test_a_first_gain_in_power_does_not_hide_the_decline():
    rul = watch(lab_rows(corrosion(HOURS) - 0.025 * (HOURS > 0), PMAX))[0][-1]["rul"]
    life = 3000 * np.sqrt(np.log(0.775) / np.log(0.8))
    assert rul["p50"] == pytest.approx(life - 2000, rel=0.25)


@pytest.mark.parametrize("noise", [0.0, 0.003, 0.02])
def test_a_module_that_barely_degrades_gets_no_date(noise):
    forecasts, alarms = watch(lab_rows(5e-7 * HOURS, noise=noise))
    assert all(forecast["rul"]["p50"] is None for forecast in forecasts[3:])
    assert forecasts[-1]["pmf"]["beyond_horizon"] > 0.9
    assert not alarms


def test_sudden_damage_fails_at_once_and_a_wrong_reading_is_taken_back():
    losses = corrosion(HOURS)
    losses[12] = 0.5
    forecasts, alarms = watch(lab_rows(losses))
    failures = [alarm[1:] for alarm in alarms if alarm[0] == "failed"]
    assert failures == [("firing", 1200), ("resolved", 1300)]
    assert forecasts[-1]["rul"]["p05"] < 1000 < forecasts[-1]["rul"]["p95"]


@pytest.mark.parametrize("name", ["enkf", "sir"])
@pytest.mark.parametrize("column", [POWER_LOSS, PMAX])
def test_wild_readings_never_stop_the_watch(name, column):
    random = np.random.default_rng(0)
    for _ in range(4):
        hours = np.cumsum(random.choice([0, 0.001, 1, 20], 25)) + random.choice([0, 5000])
        rows = lab_rows(random.choice([-1, 0, 0.01, 1, np.nan], 25), column, hours, noise=0)
        assert "sensor" not in [alarm[0] for alarm in watch(rows, filter=name)[1]]


def test_field_loss_is_seen_through_seasons_soiling_and_snow():
    rows = field_system(0, yearly_loss=0.02, years=5).rows
    forecasts, alarms = watch(rows, time_unit="d", forecast_every="60d")
    last = forecasts[-1]
    assert last["health"]["value"] == pytest.approx(0.02 * last["time"] / 365.25, abs=0.015)
    assert last["rul"]["p05"] < 3652 - last["time"] < last["rul"]["p95"]
    assert not alarms


def test_field_results_do_not_depend_on_blocks_or_restarts():
    rows = field_system(1, yearly_loss=0.02, years=0.3).rows
    assert watch(rows, cuts=range(0, len(rows), 13)) == watch(rows)


def test_an_outage_is_a_fault_but_not_ageing():
    rows = field_system(2, yearly_loss=0.005, years=1.5).rows
    rows[abs(rows[:, 0] - YEAR_S) < 20 * DAY_S, POWER] = 0
    forecasts, alarms = watch(rows, time_unit="d", forecast_every="30d")
    assert [alarm[:2] for alarm in alarms] == [
        ("fault_detected", "firing"),
        ("fault_detected", "resolved"),
    ]
    assert forecasts[-1]["health"]["value"] < 0.03


def test_a_lasting_loss_in_the_field_fails_within_weeks_and_stays_failed():
    rows = field_system(2, yearly_loss=0.005, years=3).rows
    rows[rows[:, 0] > 700 * DAY_S, POWER] *= 0.74
    alarms = watch(rows, time_unit="d", forecast_every="30d")[1]
    ((_, state, day),) = [alarm for alarm in alarms if alarm[0] == "failed"]
    assert state == "firing"
    assert 700 < day < 730


def test_fit_pools_a_first_gain_that_seven_tests_of_one_module_would_leave_in_doubt():
    hours = np.arange(0, 3001.0, 500)
    training = []
    for seed, life in enumerate(np.linspace(3000, 4000, 8)):
        losses = corrosion(hours, life, 4.0) - 0.03 * (hours > 0)
        training.append(History(str(seed), lab_rows(losses, column=2, hours=hours, seed=seed)))
    model = Pv.fit(training, PvSettings())
    assert model.settling == pytest.approx(-0.03, abs=0.004)
    assert model.median_shape == pytest.approx(4, rel=0.15)


def test_fit_learns_the_population_and_sharpens_early_forecasts():
    lives = 3000 * np.exp(np.linspace(-0.2, 0.2, 15))
    hours = np.arange(0, 3001.0, 100)
    training = [
        History(str(seed), lab_rows(corrosion(hours, life, 3.0), hours=hours, seed=seed))
        for seed, life in enumerate(lives)
    ]
    model = Pv.fit(training, PvSettings())
    assert model.median_shape == pytest.approx(3, rel=0.05)
    assert model.median_life / 3600 == pytest.approx(3000, rel=0.05)
    early = lab_rows(corrosion(HOURS, shape=3.0))[:5]
    assert watch(early)[0][-1]["rul"]["p50"] is None
    assert watch(early, model)[0][-1]["rul"]["p50"] == pytest.approx(2600, rel=0.25)
    with pytest.raises(UsageError, match="both cycles"):
        watch(early, model, time_unit="cycle")


@pytest.mark.parametrize(("count", "message"), [(3, "4 or more times"), (21, "no curve to learn")])
def test_fit_says_when_there_is_nothing_to_learn(count, message):
    with pytest.raises(ModelError, match=message):
        Pv.fit([History("A", lab_rows(0 * HOURS)[:count])], PvSettings())


@pytest.mark.heavy
@pytest.mark.parametrize("count", [50, pytest.param(200, marks=pytest.mark.slow)])
def test_intervals_are_calibrated_on_a_simulated_fleet(count):
    fleet = Pv.simulate(count, seed=0)
    points = scoring.score(monitor_with("pv", **fleet.settings), fleet.histories)
    assert 0.85 <= accuracy.open_ended_coverage(points) <= 0.95


@pytest.mark.parametrize(
    ("name", "settings", "failures"),
    [
        ("damp_heat.csv", {"threshold": 0.05}, {"SDLE": 3000}),
        (
            "climate_chamber.csv",
            {"time_unit": "cycle", "threshold": 0.1},
            {"INFS003_031": 6, "INFS003_033": 6},
        ),
    ],
)
def test_real_modules_fail_when_they_did(name, settings, failures):
    data_file(f"pv/{name}")
    monitor = monitor_with("pv", **{"time_unit": "h"} | settings)
    found = {
        history.asset: time
        for history in scoring.load_histories(f"pv/{name}", monitor)
        for rule, _, time in watch(history.rows, **settings)[1]
        if rule == "failed"
    }
    assert found == failures


def test_the_real_field_system_raises_no_alarm():
    data_file("pv/field.csv.gz")
    (history,) = scoring.load_histories("pv/field.csv.gz", monitor_with("pv"))
    forecasts, alarms = watch(history.rows, stamped=True)
    assert not alarms
    assert forecasts[-1]["health"]["value"] == pytest.approx(2.5 * 0.006, abs=0.01)
