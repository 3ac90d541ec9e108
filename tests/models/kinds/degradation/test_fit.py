"""These tests fit degradation models to past units, and check the forecasts that they give."""

import dataclasses
import json

import numpy as np
import pytest

from benchmarks.accuracy.scoring import coverage, load_histories, mean_accuracy, score
from tests.models.kinds.degradation.units import SHAPES, fit, fleet, last_rul, unit_rows
from tests.support import data_file, monitor_with, wearcast
from wearcast_models.kind import History, ModelError

pytestmark = pytest.mark.heavy


def weights(model):
    return {prior.family: prior.weight for prior in model.families}


@pytest.mark.parametrize("shape", SHAPES)
def test_fit_finds_the_family_and_the_spread_of_lives(shape):
    histories = fleet(shape, 8)
    best = max(fit(histories).families, key=lambda prior: prior.weight)
    log_lives = np.log([history.failure_time for history in histories])
    assert best.family == shape
    assert best.mean[0] == pytest.approx(log_lives.mean(), abs=0.03)
    assert best.covariance[0][0] ** 0.5 == pytest.approx(log_lives.std(ddof=1), rel=0.3)


def test_a_mixed_fleet_keeps_both_families_and_tells_its_units_apart():
    model = fit(fleet("linear", 6) + fleet("knee", 6))
    assert weights(model) == pytest.approx({"linear": 0.5, "knee": 0.5}, abs=0.1)
    for shape in ("linear", "knee"):
        assert last_rul(unit_rows(shape, until=0.5), model)["p50"] == pytest.approx(100, rel=0.15)


def late_rising_rows(life, start, seed):
    """Return the rows of a unit that starts at `start` and rises as the sixth power of its age."""
    rows = unit_rows("linear", life, seed=seed)
    rows[:, 1] += start + (1 - start) * (rows[:, 0] / life) ** 6 - rows[:, 0] / life
    return rows


@pytest.fixture(scope="module")
def two_duties():
    """Fit a fleet in which units that start a little higher live half as long.

    No curve links a start to a life, so only precedents can learn that.
    """
    factors, duties = np.linspace(0.9, 1.1, 7), ((200, 0), (100, 0.1))
    units = [(life * factor, start) for life, start in duties for factor in factors]
    return fit([History("A", late_rising_rows(*unit, seed)) for seed, unit in enumerate(units)])


@pytest.mark.parametrize(("life", "start"), [(200, 0), (100, 0.1)])
def test_a_unit_is_forecast_as_those_on_its_own_duty_turned_out(two_duties, life, start):
    rows, errors = late_rising_rows(life, start, seed=99), []
    for model in (two_duties, two_duties.model_copy(update={"precedents": None})):
        ruls = [last_rul(rows[: last + 1], model)["p50"] for last in (20, 40)]
        errors.append(np.abs(ruls / (life - rows[[20, 40], 0]) - 1).mean())
    assert errors[0] < 0.2 < 0.3 < errors[1]


def test_the_interval_widens_for_a_unit_unlike_all_past_ones(two_duties):
    def widening(rows):
        pooled = two_duties.model_copy(update={"precedents": None})
        ruls = last_rul(rows, two_duties), last_rul(rows, pooled)
        own, usual = (np.log(rul["p95"] / rul["p05"]) for rul in ruls)
        return own / usual

    assert widening(late_rising_rows(200, 0, seed=99)[:101]) < 1.2
    assert widening(unit_rows("power_law", until=0.5, seed=99)) > 1.5


def test_units_that_never_failed_still_contribute_to_the_curve():
    model = fit(fleet("exponential", 8, until=0.7))
    rul = last_rul(unit_rows("exponential", until=0.4, seed=99), model)
    assert rul["p50"] == pytest.approx(120, rel=0.2)
    assert rul["p05"] < 120 < rul["p95"]


def test_what_follows_a_failure_is_not_learned():
    histories = fleet("linear", 4, until=2)
    for history in histories:
        history.rows[220:, 1] = 1.1
    assert weights(fit(histories))["linear"] > 0.8


def test_fewer_past_units_give_wider_intervals():
    rows = unit_rows("knee", until=0.1, seed=99)
    one, many = (last_rul(rows, fit(fleet("knee", count))) for count in (1, 12))
    assert one["p05"] < many["p05"] < 180 < many["p95"] < one["p95"]


def test_past_units_that_never_wore_give_no_failure_date():
    flat = [History(history.asset, history.rows * [1, 0]) for history in fleet("linear", 3)]
    assert last_rul(flat[0].rows, fit(flat), horizon=2000)["p50"] is None


@pytest.mark.parametrize(
    ("rows", "threshold", "cause"),
    [(unit_rows("linear")[:2], 1, "longer records"), (unit_rows("linear"), -1, "not heading")],
)
def test_unusable_history_is_refused_with_the_cause(rows, threshold, cause):
    with pytest.raises(ModelError, match=cause):
        fit([History("A", rows)], threshold)


@pytest.mark.slow
def test_virkler_from_the_command_line_with_no_time_unit(tmp_path):
    past, new = (data_file(f"degradation/virkler_{part}.csv") for part in ("fit", "test"))
    model = tmp_path / "model.json"
    for call in (
        ("fit", past, "--kind", "degradation", "--set", "threshold=49.8", "--out", model),
        ("run", new, "--model", model, "--set", "forecast_every=50000", "--out", tmp_path),
    ):
        result = wearcast(*call)
        assert result.returncode == 0, result.stderr
    alarms = map(json.loads, (tmp_path / "alarms.jsonl").read_text().splitlines())
    assert sum(alarm["rule"] == "failed" for alarm in alarms) == 20


@pytest.mark.parametrize(
    ("name", "threshold", "accuracy"),
    [("virkler", 49.8, 0.85), pytest.param("severson", 0.88, 0.7, marks=pytest.mark.slow)],
)
def test_real_units_are_forecast_accurately_with_calibrated_intervals(name, threshold, accuracy):
    data_file(f"degradation/{name}_fit.csv")
    monitor = monitor_with("degradation", threshold=threshold, time_unit="cycle")
    past, new = (load_histories(f"degradation/{name}_{p}.csv", monitor) for p in ("fit", "test"))
    points = score(dataclasses.replace(monitor, model=fit(past, threshold)), new)
    assert mean_accuracy(points) >= accuracy
    assert coverage(points) >= 0.8
