"""Tests the fit of fuel cell models to polarization curves and ageing records."""

import numpy as np
import pytest

from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.fuel_cell import FuelCell, physics
from wearcast_models.kinds.fuel_cell.settings import FuelCellSettings
from wearcast_models.kinds.fuel_cell.simulator import MODEL

CURVE = physics.stack_curve(MODEL.curve, MODEL.cells)


def sweep(name="fresh", ageing=0.0, noise=1e-3):
    """Return a polarization curve from the paper's equation, written independently of `physics`."""
    current = np.linspace(0, 220, 400)
    losses = 0.028 * np.log1p(current / 0.15) + 8e-4 * (1 + ageing) * current
    losses -= 0.05 * np.log(1 - current / (330 * (1 - ageing)))
    volts = 8 * (0.98 - losses) + np.random.default_rng(0).normal(0, noise, 400)
    return History(name, np.column_stack((current * np.nan, volts, current, current * np.nan)))


def test_recovers_the_curve_and_the_cell_count():
    model = FuelCell.fit([sweep(noise=0)], FuelCellSettings())
    assert model.cells == 8
    np.testing.assert_allclose(physics.stack_curve(model.curve, 8)[:6], CURVE[:6], rtol=0.03)
    assert model.curve.rms_error_v < 3e-4


def test_further_curves_show_which_parameters_drift():
    drift = FuelCell.fit([sweep(), sweep("aged", 0.2)], FuelCellSettings(cells=8)).drift["aged"]
    assert drift["resistance_ohm"] == pytest.approx(0.2, abs=0.03)
    assert drift["limiting_current_a"] == pytest.approx(-0.2, abs=0.03)
    assert abs(drift["open_circuit_v"]) < 0.005


@pytest.mark.parametrize("tuning", ["likelihood", "tracking_error"])
def test_an_erratic_record_is_given_more_process_noise_than_a_steady_one(tuning):
    hours = np.arange(0, 3000.0)

    def tuned_rate_wander(rate):
        current = np.full(hours.size, 100.0)
        volts = physics.voltages(CURVE, np.cumsum(rate) * 1.5e-4, current)
        volts += np.random.default_rng(0).normal(0, 0.003, hours.size)
        record = History("record", np.column_stack((hours * 3600, volts, current, hours * np.nan)))
        return FuelCell.fit([sweep(), record], FuelCellSettings(tuning=tuning)).noise.rate_wander

    erratic = np.where(hours % 1200 < 600, 0.1, 2.0)
    assert tuned_rate_wander(erratic) > 2 * tuned_rate_wander(np.ones(hours.size))


def test_a_record_alone_gives_a_curve_through_its_first_day():
    history = next(iter(FuelCell.simulate(1, 0).histories))
    model = FuelCell.fit([history], FuelCellSettings(cells=8))
    first = history.rows[:48]
    fitted = physics.voltages(physics.stack_curve(model.curve, 8), np.zeros(48), first[:, 2].copy())
    assert np.abs(fitted - first[:, 1]).mean() < 0.015


@pytest.mark.parametrize(
    ("change", "cells", "message"),
    [
        (lambda rows: rows[:3], 8, "5 or more readings"),
        (lambda rows: rows * [1, 1, -1, 1], 8, "current positive"),
        (lambda rows: rows, 80, "V a cell"),
        (lambda rows: rows * [1, -1, 1, 1] + [0, 12, 0, 0], 8, "does not fall"),
    ],
)
def test_says_what_is_wrong_with_a_curve(change, cells, message):
    with pytest.raises(ModelError, match=message):
        FuelCell.fit([History("curve", change(sweep().rows))], FuelCellSettings(cells=cells))


@pytest.mark.parametrize("current", [0.5, 100.0, 330.0, 900.0])
@pytest.mark.parametrize("ageing", [-0.5, 0.3, 0.99, 4.0])
def test_voltage_can_be_inverted_at_any_load_and_age(current, ageing):
    volts = physics.voltages(CURVE, np.array([ageing]), np.array([current]))[0]
    assert physics.ageing_at(CURVE, volts, current, 1.0) == pytest.approx(ageing, abs=1e-6)
