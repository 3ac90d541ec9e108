"""These tests check the bearing's numerics against independently known results."""

import numpy as np
import pytest
from scipy import stats

from wearcast_models.filters.multiple_model import FilterBank, joint_weights, uniform_log_weights
from wearcast_models.kinds.bearing.life import fault_filter, growth, hazard
from wearcast_models.kinds.bearing.normal import learning, models, one_step
from wearcast_models.kinds.bearing.normal.features import FEATURE
from wearcast_models.kinds.bearing.normal.modes import find_modes, indicator_range
from wearcast_models.kinds.bearing.normal.one_step_fit import ambient_slope, fit_one_step
from wearcast_models.kinds.bearing.normal.residuals import RESIDUAL
from wearcast_models.kinds.bearing.settings import (
    AMBIENT,
    COLUMNS,
    RPM,
    TEMPERATURE,
    BearingSettings,
)
from wearcast_models.kinds.bearing.watch.tracking import indicator_history
from wearcast_models.randomness import new_stream
from wearcast_models.settings import DAY_S


def three_modes(idle_count):
    random = np.random.default_rng(0)
    rpm = random.normal(np.repeat([0.8, 8, 15.5], [idle_count, 5000, 4000]), 0.25).clip(0.1)
    return rpm, 20 + rpm + random.normal(0, 2, rpm.size)


def test_modes_are_found_where_the_turbine_dwells():
    peaks, borders = find_modes(*three_modes(3000))
    assert peaks == pytest.approx([0.8, 8, 15.5], abs=0.3)
    assert 2 < borders[0] < 7 < 9 < borders[1] < 14.5


def test_a_rare_low_load_mode_falls_back_to_all_modes():
    assert 2 < indicator_range(*three_modes(3000), "low_load")[1] < 7
    assert indicator_range(*three_modes(300), "low_load") == (-np.inf, np.inf)
    assert 2 < indicator_range(*three_modes(3000), "loaded")[0] < 7


def test_the_ambient_slope_comes_from_idling_alone():
    samples = np.zeros((2000, COLUMNS))
    samples[:, AMBIENT] = np.linspace(0, 20, 2000)
    samples[:, RPM] = np.tile([0.5, 12], 1000)
    samples[:, TEMPERATURE] = np.tile([0.7, 0.2], 1000) * samples[:, AMBIENT] + samples[:, RPM]
    assert ambient_slope(samples) == pytest.approx(0.7)


def first_order_bearing():
    random = np.random.default_rng(1)
    samples = np.full((8000, COLUMNS), np.nan)
    samples[:, 0] = 600 * np.arange(8000)
    samples[:, AMBIENT] = 10 + 6 * np.sin(np.arange(8000) / 300)
    samples[:, RPM] = np.repeat(random.uniform(0, 16, 200), 40)
    temperature = 30.0
    for sample in samples:
        settled = 5 + 0.8 * sample[AMBIENT] + 0.1 * sample[RPM] ** 2
        sample[TEMPERATURE] = temperature = temperature + 0.02 * (settled - temperature)
    samples[:, TEMPERATURE] += random.normal(0, 0.02, 8000)
    return samples


def test_the_fit_recovers_a_known_thermal_decay():
    constants = fit_one_step(first_order_bearing(), [RPM], "all").constants
    assert constants.view(one_step.CONSTANTS)["decay"][0] == pytest.approx(0.02, rel=0.03)


def test_a_static_model_predicts_a_known_bearing_on_days_that_it_has_not_seen():
    samples = first_order_bearing()
    normal = learning.fit_normal_models(samples[300:5000], None, "all", is_final=False)
    residuals = models.compute_residuals(samples, normal, models.new_model_state(normal))[0].view(
        RESIDUAL
    )
    assert residuals["excess_k"][5000:].std() < 0.3 < samples[:, TEMPERATURE].std() / 15
    assert residuals["ambient_gain"][-1, 0] == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("fault_k", [0.0, 2.5])
def test_the_weather_filter_removes_the_season_but_not_a_fault_that_grows_with_it(fault_k):
    random, days = np.random.default_rng(0), np.arange(150 * 24) / 24
    season = np.minimum(days / 120, 1)
    features = np.zeros(days.size, FEATURE)
    features["time"], features["operating_s"], features["baseline_progress"] = days * DAY_S, 3600, 1
    features["best_model_scatter_k"] = features["scatter_k"] = 0.5
    features["load"], features["instant_excess_k"] = random.random(days.size), np.nan
    features["ambient"] = 12 * season + 4 * np.sin(2 * np.pi * days) + 2 * np.sin(days)
    thermostat_k = 0.4 * np.maximum(features["ambient"] - 3, 0)
    features["excess_k"] = thermostat_k + fault_k * season + random.normal(0, 0.5, days.size)
    history = indicator_history(features.view(float).reshape(days.size, -1), BearingSettings())
    assert thermostat_k[-480:].mean() > 3.5
    assert history[-20:, 1].mean() == pytest.approx(fault_k, abs=0.7)


@pytest.mark.parametrize("family", range(len(growth.FAMILIES)))
def test_every_curve_rises_from_zero_to_the_reference_over_its_life(family):
    for parameters in np.random.default_rng(family).random((20, growth.PARAMETERS)):
        curve = growth.unpack(family, parameters)
        onset_s, life_s = curve[:2]
        values = [
            growth.excess_k(family, curve, onset_s + age * life_s) for age in np.arange(31) / 20
        ]
        assert values[0] == 0
        assert values[20] == pytest.approx(growth.REFERENCE_K)
        assert np.all(np.diff(values) >= 0)


@pytest.mark.parametrize("family", range(len(growth.FAMILIES)))
def test_stretching_a_life_keeps_its_onset(family):
    parameters = np.full(growth.PARAMETERS, 0.4)
    onset_s, life_s = growth.unpack(family, parameters)[:2]
    log_factor = growth.stretch_life(family, parameters, 0.1)
    assert growth.unpack(family, parameters)[0] == pytest.approx(onset_s)
    assert growth.unpack(family, parameters)[1] > 2 * life_s
    assert parameters[growth.AGE] == pytest.approx(0.4 * np.exp(log_factor))


def test_the_likelihood_is_that_of_an_autoregression_with_student_innovations():
    history = np.array([[0, 0.3, 1], [DAY_S, 0.9, 1], [2 * DAY_S, -0.4, 1]], float) - (9e9, 0, 0)
    other = history * (1, 2, 1)

    def exact(errors):
        correlation, unit = 8 / 9, 1.25 * np.sqrt(3 / 5)
        later = stats.t.logpdf(
            errors[1:], 5, correlation * errors[:-1], unit * np.sqrt(1 - correlation**2)
        )
        return stats.t.logpdf(errors[0], 5, 0, unit) + later.sum()

    ours = [
        fault_filter.log_likelihood(rows, 0, 2, 0, np.full(7, 0.5)) for rows in (history, other)
    ]
    assert ours[0] - ours[1] == pytest.approx(exact(history[:, 1]) - exact(other[:, 1]))


def belief(particles, weights, families):
    return {"particles": particles, "weights": weights, "families": families, "now_s": np.zeros(1)}


def test_the_bank_forecasts_like_brute_force_importance_sampling():
    days = np.arange(-59.0, 1)
    excess_k = np.maximum(6 + 0.15 * days, 0) + 0.4 * np.sin(days / 3)
    history = np.column_stack((days * DAY_S, excess_k, np.ones(60)))
    candidates, stream = growth.default_candidates(), new_stream(0)
    families = candidates[:, growth.FAMILY].copy()

    def quantiles(particles, weights):
        growth.discount_stalls(families, particles, 0.0, weights)
        rul = hazard.predict(belief(particles, weights, families), (10, 14), 1e9, stream)
        return np.log([rul.quantile(level) for level in (0.1, 0.5, 0.9)])

    prior = np.concatenate(
        [fault_filter.draw_prior(candidates, stream) for _ in range(250)], axis=2
    )
    log_likelihoods = [
        [
            fault_filter.log_likelihood(history, 0, 59, family, drawn)
            for drawn in prior[model].T.copy()
        ]
        for model, family in enumerate(families.astype(int))
    ]
    weights = np.exp(log_likelihoods) * candidates[:, [growth.WEIGHT]]
    exact = np.mean([quantiles(prior, weights.copy()) for _ in range(6)], axis=0)

    ours = []
    for _ in range(6):
        particles = fault_filter.draw_prior(candidates, stream)
        log_weights, _ = uniform_log_weights(len(candidates), particles.shape[2])
        bank = log_weights, np.log(candidates[:, growth.WEIGHT])
        fault_filter.apply_history(history, True, candidates, FilterBank(particles, *bank), stream)
        ours.append(quantiles(particles, joint_weights(*bank)))
    assert np.mean(ours, axis=0) == pytest.approx(exact, abs=0.2)


def test_a_known_line_fails_as_the_hazard_zone_and_the_growth_speed_imply():
    parameters = np.array([0.5, 0.4, 0, np.sqrt(0.4 / 2.4), 0, 0, 0])  # Straight, now at 6 K.
    life_s = growth.life_s(0.5)
    known = belief(parameters.reshape(1, 7, 1), np.ones((1, 1)), np.zeros(1))
    rul = hazard.predict(known, (10, 14), 1e8, new_stream(0))
    random = np.random.default_rng(0)
    speeds = random.lognormal(0.1, 0.12, 10**5)
    exact_s = (random.uniform(10, 14, 10**5) - 6) / 12 * life_s / speeds
    for level in (0.05, 0.5, 0.95):
        assert rul.quantile(level) == pytest.approx(np.quantile(exact_s, level), rel=0.06)
