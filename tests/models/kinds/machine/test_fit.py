"""These tests fit machine models, and check the likelihood, the conditions and the accuracy."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy import machine as benchmark
from benchmarks.accuracy.scoring import coverage, score
from tests.support import data_file
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.machine import Machine, network, operating_point, simulator

PUMPS = [simulator.simulate_pump(index, seed=3) for index in range(60)]


def fitted(past, **settings):
    return benchmark.fitted(past, **simulator.SETTINGS | settings)


def test_the_gradients_are_those_of_the_truncated_and_censored_likelihood():
    rul, has_failed = np.array([0.0, 0.3, 0.3, 2.0]), np.array([True, True, False, False])

    def loss(outputs):
        distribution = stats.logistic(outputs[:, 0], 0.01 + np.exp(outputs[:, 1]))
        logs = np.log(rul + network.RUL_OFFSET)
        seen = np.where(has_failed, distribution.logpdf(logs), distribution.logsf(logs))
        return distribution.logsf(np.log(network.RUL_OFFSET)) - seen

    outputs = np.random.default_rng(0).normal(-1, 0.5, (4, 2))
    gradients = [(loss(outputs + step) - loss(outputs - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert pytest.approx(np.array(gradients)) == network.loss_gradients(outputs, rul, has_failed).T


@pytest.mark.heavy
def test_survivors_count_as_right_censored_lives():
    """The sensor is pure noise, so the fit must recover the lives' distribution alone."""
    random, lives = np.random.default_rng(0), stats.lognorm(0.3, scale=100)
    past = []
    for life in lives.ppf((np.arange(150) + 0.5) / 150):
        end = min(life, random.uniform(60, 130))
        times = np.arange(0, end, 4.0)
        rows = np.column_stack((times, random.normal(size=times.size)))
        past.append(History("A", rows, life if life == end else None))
    monitor = benchmark.fitted(past, time_unit="cycle", sensors=["noise"])
    ruls = [benchmark.replay_forecasts(monitor, unit)[5]["rul"]["p50"] for unit in past[20::9]]
    # The failures alone have a median life of 80.
    assert np.mean(ruls) + 20 == pytest.approx(100, abs=8)


@pytest.mark.heavy
def test_three_failures_are_said_to_be_too_few_and_the_interval_still_holds():
    monitor = fitted(PUMPS[:3], forecast_every=96)
    assert [condition.name for condition in monitor.model.conditions] == ["speed_rpm", "ambient_c"]
    assert "too few failures" in Machine.describe_fit(monitor.model)[-1]
    assert coverage(score(monitor, PUMPS[20:])) >= 0.85


def test_glitches_are_no_noise_and_an_empty_column_is_named():
    past = [History(pump.asset, pump.rows.copy(), pump.failure_time) for pump in PUMPS[:6]]
    for pump in past:
        pump.rows[::150, 3], pump.rows[:, -1] = -9999, np.nan
    model = fitted(past).model
    assert model.sensors[0].noise < 1
    assert model.unused == ["seal_bar"]
    assert "seal_bar" in " ".join(Machine.describe_fit(model))


def test_what_cannot_be_learned_from_is_refused_with_advice():
    with pytest.raises(ModelError, match="--ran-to-failure"):
        fitted([History(pump.asset, pump.rows) for pump in PUMPS[:3]])
    constant = np.column_stack((np.arange(50.0), np.ones((50, 9))))
    with pytest.raises(ModelError, match="no sensor varies"):
        fitted([History("A", constant, 49.0)])


def test_a_sensor_that_wears_is_never_proposed_as_a_condition_even_if_it_comes_first():
    random, shares = np.random.default_rng(0), np.tile(np.linspace(0, 1, 100), 20)
    load = random.choice([0.0, 1.0, 3.0], shares.size)
    sensors = np.outer(load, [9, -7, 5]) + 0.3 * shares[:, None] ** 3
    sensors += random.normal(0, 0.03, sensors.shape)
    table = np.column_stack((sensors, random.normal(size=load.size), load))
    machines = np.repeat(np.arange(20), 100)
    assert operating_point.propose_conditions(table, machines, shares, shares < 0.4) == [4]
    assert (
        operating_point.propose_conditions(
            table[load == 1, :4], machines[load == 1], shares[load == 1], shares[load == 1] < 0.4
        )
        == []
    )


def test_a_sensor_with_slight_wear_under_a_smooth_load_is_not_proposed_as_a_condition():
    random, shares = np.random.default_rng(0), np.tile(np.linspace(0, 1, 500), 20)
    load = random.normal(size=shares.size)
    sensors = load[:, None] + random.normal(0, 0.15, (load.size, 3))
    sensors[:, 0] += 0.6 * np.exp(6 * (shares - 1))
    table, machines = np.insert(sensors, 1, load, axis=1), np.repeat(np.arange(20), 500)
    assert operating_point.propose_conditions(table, machines, shares, shares < 0.4) == [1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fd001", "fd002"])
def test_turbofan_error_and_coverage(name):
    data_file(f"machine/{name}_fit.csv.gz")
    settings, past, new = benchmark.load(name)
    rmse, covered = benchmark.at_last_reading(benchmark.fitted(past, **settings), new)
    assert rmse <= 11.5
    assert 0.85 <= covered <= 0.95
