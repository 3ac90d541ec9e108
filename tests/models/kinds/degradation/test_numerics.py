"""These tests compare the degradation filter and forecast with exact answers."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests.models.kinds.degradation.units import unit_rows
from wearcast_models.kinds.degradation import bank, condenser, forecast, likelihood
from wearcast_models.kinds.degradation.curves import (
    CORRECTION_KNOTS,
    FAMILIES,
    make_curve,
    wear_at,
)
from wearcast_models.kinds.degradation.model import scale_lives, wide_candidates
from wearcast_models.randomness import new_stream

CANDIDATES = scale_lives(wide_candidates(), np.log(100))
START_STD = CANDIDATES.start_stds[0]


def observations_of(rows, noise=0.02):
    table = np.column_stack((rows, np.ones(len(rows))))
    return likelihood.make_observations(table, np.full(len(rows), noise**2), 0.0, 1.0, 0.05, 0.1)


def covariance_of(observations):
    walk = START_STD**2 + np.cumsum(observations["wander_variance"])
    return np.minimum.outer(walk, walk) + np.diag(observations["noise_variance"])


@pytest.mark.parametrize("family", range(len(FAMILIES)))
def test_every_curve_rises_from_zero_to_one(family):
    for shape in np.random.default_rng(0).normal(0, 2, (20, 3)):
        curve = make_curve(family, np.array([0.0, *shape]))
        wear = [wear_at(curve, np.zeros(CORRECTION_KNOTS), u) for u in np.linspace(0, 1, 9)]
        assert (wear[0], wear[-1]) == pytest.approx((0, 1), abs=1e-9)
        assert np.all(np.diff(wear) >= 0)


def test_the_recursion_is_the_cholesky_factor_of_the_whole_covariance():
    observations = observations_of(unit_rows("linear", readings=15, noise=0.02))
    gains = likelihood.kalman_gains(observations, START_STD)
    root = np.linalg.cholesky(covariance_of(observations))
    assert gains["precision"] ** -0.5 == pytest.approx(np.diag(root))


def test_the_bank_agrees_with_integration_on_a_grid():
    observations = observations_of(unit_rows("linear", until=0.5, readings=24, noise=0.02))
    ages, wear = observations["age"], observations["wear"]
    root = np.linalg.cholesky(covariance_of(observations))

    def log_likelihood(curves):
        innovations = (wear - curves) @ np.linalg.inv(root).T
        return stats.t.logpdf(innovations, likelihood.INNOVATION_DOF).sum(axis=-1)

    life, shape = np.meshgrid(np.linspace(-0.75, 2.25, 400), np.linspace(-4, 4, 200), indexing="ij")
    phases = ages / (100 * np.exp(2 * life[..., None]))
    linear = log_likelihood(phases[:, 0]) + stats.t.logpdf(life[:, 0], 4) + np.log(3 / 399)
    power = log_likelihood(phases ** np.exp(0.3 + 0.5 * shape[..., None]))
    power += stats.multivariate_t([0, 0], df=4).logpdf(np.dstack((life, shape)))
    exact_log_odds = logsumexp(linear) - logsumexp(power) - np.log(3 / 399 * 8 / 199)
    shares = np.exp(linear - logsumexp(linear))
    exact_mean = shares @ life[:, 0]
    exact_std = np.sqrt(shares @ (life[:, 0] - exact_mean) ** 2)

    log_odds, lives, weights = [], [], []
    for seed in range(12):
        stream = new_stream(seed)
        filters = bank.new_bank(CANDIDATES, stream)
        bank.update_bank(filters, CANDIDATES, observations, 0, stream)
        log_odds.append(filters.model_log_weights[1] - filters.model_log_weights[3])
        lives += list(filters.particles[1, 0])
        weights += list(np.exp(filters.log_weights[1]))
    mean = np.average(lives, weights=weights)
    std = np.sqrt(np.average((np.array(lives) - mean) ** 2, weights=weights))

    assert np.mean(log_odds) == pytest.approx(exact_log_odds, abs=0.3)
    assert mean == pytest.approx(exact_mean, abs=0.2 * exact_std)
    assert std == pytest.approx(exact_std, rel=0.2)


def one_curve_belief(family, parameters, **overrides):
    """Return a belief at age 40 in which every particle is the same curve, failing at wear 0.8."""
    candidates = CANDIDATES._replace(
        families=np.full(8, FAMILIES.index(family)),
        means=np.tile(parameters, (8, 1)),
        roots=np.zeros((8, 4, 4)),
        rate_change_probabilities=np.zeros(8),
    )
    filters = bank.new_bank(candidates, new_stream(0))
    noiseless = forecast.CurveForecastInputs(40.0, 0.0, 0.0, 0.0, 0.8, 0.0, 0.1, 1e6)
    return forecast.make_belief(filters, candidates, noiseless._replace(**overrides))


@pytest.mark.parametrize(
    ("family", "shape", "phase"),
    [
        ("linear", 0.0, 0.8),
        ("exponential", 6.0, np.log1p(0.8 * np.expm1(6)) / 6),
        ("power_law", np.log(3), 0.8 ** (1 / 3)),
    ],
)
def test_a_known_curve_fails_when_its_formula_says(family, shape, phase):
    belief = one_curve_belief(family, [np.log(100), shape, 0, 0])
    assert forecast.predict(belief, new_stream(0)).mean == pytest.approx(100 * phase - 40, rel=2e-3)


def test_the_spread_to_come_is_that_of_simulated_wander():
    ages = np.linspace(40, 120, 801)
    steps = 0.1 * (0.1 + ages / 100) * np.sqrt(0.1 / ages)
    walks = np.cumsum(steps * np.random.default_rng(0).normal(size=(4000, ages.size)), axis=1)
    remaining = ages[(ages / 100 + walks >= 0.8).argmax(axis=1)] - 40
    belief = one_curve_belief("linear", [np.log(100), 0, 0, 0], wander_share=0.1)
    assert forecast.predict(belief, new_stream(0)).std == pytest.approx(remaining.std(), rel=0.15)


def test_the_fan_crosses_the_threshold_at_the_quantiles_of_the_rul():
    belief = one_curve_belief("exponential", [np.log(100), 3, 0, 0], wander_share=0.1, late_long=2)
    rul = forecast.predict(belief, new_stream(0))
    ahead = np.array([rul.quantile(level) for level in (0.95, 0.5, 0.05)])
    assert np.diag(forecast.project(belief, ahead, new_stream(0))) == pytest.approx(0.8, abs=0.01)


def test_points_keep_every_reading_and_measure_the_noise():
    rows = unit_rows("exponential", readings=100_000, noise=0.02)
    stats, table, index = condenser.READING_STATS_FIELDS.new(), condenser.new_points(), -1
    while (
        index := condenser.add_readings(
            rows, index + 1, stats, table, condenser.CondenserOptions(2.0)
        )
    ) >= 0:
        pass
    stats = stats.view(condenser.READING_STATS)[0]
    condenser.close_point(stats, table)
    counts = table[:, condenser.COUNT]
    assert counts.sum() == pytest.approx(len(rows), rel=1e-3)
    assert np.average(table[:, :2], 0, counts) == pytest.approx(rows.mean(axis=0), rel=1e-3)
    assert np.diff(table[:, condenser.AGE]).max() < 0.08 * rows[-1, 0]
    assert condenser.noise_variance(stats, 1.0, 1e-9) ** 0.5 == pytest.approx(0.02, rel=0.2)
