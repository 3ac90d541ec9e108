"""Tests fitting a circuit to logs such as battery testers write."""

import math

import numpy as np
import pytest

from benchmarks.accuracy.scoring import coverage, mean_accuracy, score
from tests.models.kinds.battery.bench import CUTOFF_V, PULSES, Bench, fit
from tests.support import monitor_with
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.battery import Battery
from wearcast_models.kinds.battery.simulator import THESIS_MODEL, simulate_discharge


def scored(model, rows, **settings):
    return score(monitor_with("battery", model, **settings), [History("A", rows, rows[-1, 0])])


def test_finds_the_discharge_among_a_charge_rests_and_glitches():
    bench = Bench(0.2)
    bench.apply(0, 300)
    bench.apply(-1)
    bench.apply(0, 3600)
    bench.drain(*PULSES).apply(0, 600)
    bench.apply(-1, 1500)
    rows = bench.rows
    rows[11_000, 1], rows[12_000:12_100, 1] = 0.3, math.nan
    model = fit(rows)
    assert model.circuit.capacity_ah == pytest.approx(2 * (1 - min(bench.charges)), rel=0.01)
    assert model.cutoff_v == pytest.approx(CUTOFF_V, abs=0.02)
    assert model.circuit.resistances(np.array([0.5]))[:2].sum() == pytest.approx(0.04, rel=0.1)
    assert model.noise_v == pytest.approx(0.002, rel=0.3)


def test_one_constant_current_serves_for_pulses():
    model = fit(Bench(step_s=10).drain((60, 2.0)).rows)
    points = scored(model, Bench(0.9).drain(*PULSES).rows)
    assert mean_accuracy(points) > 0.82
    assert coverage(points) == 1


def test_temperature_and_a_partial_start():
    warm, cold = Bench(temperature=30), Bench(0.6, temperature=5)
    model = fit(warm.drain(*PULSES).rows, cold.drain(*PULSES).rows)
    assert model.circuit.temperature_coefficient == pytest.approx(0.03, abs=0.005)
    assert model.circuit.capacity_ah == pytest.approx(2 * (1 - warm.charge), rel=0.02)
    assert mean_accuracy(scored(model, Bench(temperature=10).drain(*PULSES).rows)) > 0.85


def test_a_pack_is_fitted_like_a_cell():
    pack = (1, 100, 50, 1)
    model = fit(Bench().drain(*PULSES).rows * pack)
    assert mean_accuracy(scored(model, Bench(0.8).drain((60, 2.5)).rows * pack)) > 0.85


def test_the_published_circuit_is_recovered():
    discharge = simulate_discharge(seed=0)
    model = fit(discharge.rows, circuit="thesis")
    assert model.circuit.beta == pytest.approx(THESIS_MODEL.circuit.beta, rel=0.15)
    assert model.circuit.resistance_ohm == pytest.approx(0.12, rel=0.25)
    assert model.bias_v < 0.015
    assert mean_accuracy(scored(model, simulate_discharge(seed=1).rows)) > 0.8


def test_the_linear_circuit_ends_at_a_charge_level():
    rows, settings = Bench().drain((60, 2.0)).rows, {"circuit": "linear", "end_charge": 0.3}
    model = fit(Bench().drain(*PULSES).rows, **settings)
    energies = np.cumsum(rows[:, 1] * rows[:, 2])
    until_level = rows[energies < 0.7 * energies[-1]]
    assert mean_accuracy(scored(model, until_level, **settings)) > 0.8


@pytest.mark.parametrize(
    ("change", "settings", "advice"),
    [
        (lambda rows: rows * (1, 1, -1, 1), {}, "current positive"),
        (lambda rows: rows * (1, math.nan, 1, 1), {}, "no discharge"),
        (lambda rows: rows[:5], {}, "no discharge"),
        (lambda rows: rows[:2000], {"cutoff_voltage": 2.8}, "reaches the cutoff"),
        (lambda rows: rows, {"cutoff_voltage": 28}, "same cell or pack"),
    ],
)
def test_unusable_logs_are_refused_with_advice(change, settings, advice):
    with pytest.raises(ModelError, match=advice):
        fit(change(Bench().drain((60, 2.0)).rows), **settings)


def test_resembles_a_battery_under_either_sign_and_not_a_steady_source():
    rows = Bench().drain((60, 2.0)).rows
    assert Battery.resembles(rows)
    assert Battery.resembles(rows * (1, 1, -1, 1))
    assert Battery.resembles(Bench().drain(*PULSES).rows[:200])
    rows[:, 1] = 3.3
    assert not Battery.resembles(rows)
