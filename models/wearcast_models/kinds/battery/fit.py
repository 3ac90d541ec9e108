"""Fits an equivalent circuit to full discharges, and estimates the uncertainty of that fit."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from wearcast_models.arrays import Floats
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.battery.discharges import Discharge, find_discharges
from wearcast_models.kinds.battery.fit_extended import fit_extended
from wearcast_models.kinds.battery.model import BatteryModel, Circuit, LinearCircuit, ThesisCircuit
from wearcast_models.kinds.battery.settings import BatterySettings

# In-sample errors are optimistic, so these spreads are added for other cells and other loads.
_EXTRA_BIAS_SHARE = 0.003
_EXTRA_CAPACITY_SPREAD, _EXTRA_RESISTANCE_SPREAD, _END_SPREAD = 0.03, 0.2, 0.02
_MIN_NOISE_SHARE = 0.0005
_UNKNOWN_RESISTANCE_SPREAD = 0.6

# Both are fractions of the cutoff voltage. A discharge that ends within the first has reached the
# cutoff. The lowest voltage seen may lie above the cutoff by the second at most.
_CUTOFF_TOLERANCE, _MAX_EXTRAPOLATION = 0.05, 0.1
# A steady current does not reveal the resistance, so its drop is guessed as this fraction of the
# voltage. The filter corrects the guess.
_GUESSED_DROP = 0.04
_LINEAR_ZONE = (0.25, 0.7)


def fit_model(histories: Sequence[History], settings: BatterySettings) -> BatteryModel:
    """Fit a cell's equivalent circuit, cutoff voltage and uncertainties to past discharges.

    `settings.circuit` chooses the circuit. Raise `ModelError` if there is no usable discharge.
    """
    discharges = find_discharges(histories)
    ends_v = np.array([discharge.voltages[-1] for discharge in discharges])
    if settings.cutoff_voltage:
        _check_cutoff(settings.cutoff_voltage, discharges)
    is_full = ends_v <= (1 + _CUTOFF_TOLERANCE) * max(ends_v.min(), settings.cutoff_voltage or 0)
    nominal_v = float(np.mean(discharges[0].voltages))
    currents_a = np.concatenate([discharge.currents[:, 0] for discharge in discharges])
    is_steady = bool(np.ptp(np.quantile(currents_a, [0.02, 0.98])) < 0.2 * currents_a.mean())
    guessed_ohm = _GUESSED_DROP * nominal_v / float(np.abs(currents_a).mean())
    circuit: Circuit
    if settings.circuit == "extended":
        steady_a = float(np.median(currents_a)) if is_steady else 0.0
        circuit, errors_v, log_scales = fit_extended(discharges, guessed_ohm, steady_a)
    else:
        full = [discharge for discharge, kept in zip(discharges, is_full, strict=True) if kept]
        circuit, errors_v, log_scales = _fit_published(
            full, guessed_ohm, settings.circuit == "linear"
        )
    capacity_spread, resistance_spread = log_scales.std(axis=0, ddof=int(len(log_scales) > 1))
    # The median is used because the errors under peaks and in the knee are modelled elsewhere.
    bias_v = float(np.median(np.abs(errors_v))) / 0.6745
    noise_v = float(np.median([discharge.noise_v for discharge in discharges]))
    return BatteryModel(
        circuit=circuit,
        cutoff_v=settings.cutoff_voltage or float(np.median(ends_v[is_full])),
        noise_v=min(max(noise_v, _MIN_NOISE_SHARE * nominal_v), bias_v + 0.002 * nominal_v),
        bias_v=math.hypot(bias_v, _EXTRA_BIAS_SHARE * nominal_v),
        capacity_spread=math.hypot(capacity_spread, _EXTRA_CAPACITY_SPREAD),
        resistance_spread=math.hypot(
            resistance_spread, _UNKNOWN_RESISTANCE_SPREAD if is_steady else _EXTRA_RESISTANCE_SPREAD
        ),
        end_spread=_END_SPREAD * (1.5 if is_steady else 1),
    )


def _check_cutoff(cutoff_v: float, discharges: list[Discharge]) -> None:
    lowest_v = min(discharge.voltages[-1] for discharge in discharges)
    highest_v = max(discharge.voltages.max() for discharge in discharges)
    if lowest_v > (1 + _MAX_EXTRAPOLATION) * cutoff_v:
        raise ModelError(
            f"the discharges stop at {lowest_v:.3g} V, far above cutoff_voltage = {cutoff_v:g}. "
            "Give a discharge that reaches the cutoff, or raise it"
        )
    if cutoff_v >= highest_v:
        raise ModelError(
            f"cutoff_voltage = {cutoff_v:g} is above every voltage read ({highest_v:.3g} V at "
            "most). Give it for the same cell or pack as the readings"
        )


def _fit_published(
    discharges: list[Discharge], guessed_ohm: float, is_linear: bool
) -> tuple[Circuit, Floats, Floats]:
    """Fit the thesis's circuit or its linear part, and return the same values as `fit_extended`.

    The discharges are aligned so that each ends where the deepest does.
    """
    depths_j = np.array([discharge.drawn_j[-1] for discharge in discharges])
    left_j = np.concatenate([discharge.drawn_j[-1] - discharge.drawn_j for discharge in discharges])
    currents_a = np.concatenate([discharge.currents[:, 0] for discharge in discharges])
    voltages = np.concatenate([discharge.voltages for discharge in discharges])
    deepest_j, top_v = depths_j.max(), voltages.max()
    start = {"resistance_ohm": guessed_ohm, "v_l": 0.97 * top_v, "alpha": 0.15}
    used = np.ones(voltages.size, bool)
    form: type[LinearCircuit] = ThesisCircuit
    if is_linear:
        form = LinearCircuit
        used = (left_j > _LINEAR_ZONE[0] * deepest_j) & (left_j < _LINEAR_ZONE[1] * deepest_j)
    else:
        start |= {"v_0": top_v, "beta": 16.0, "gamma": 10.0, "energy_j": 1.01 * deepest_j}

    def circuit_at(log_factors: Floats) -> LinearCircuit:
        values = np.array(list(start.values())) * np.exp(log_factors)
        return form(**{"energy_j": deepest_j} | dict(zip(start, values, strict=True)))

    def errors_v(log_factors: Floats) -> Floats:
        circuit = circuit_at(log_factors)
        charges = 1 - (deepest_j - left_j[used]) / circuit.energy_j
        drops = currents_a[used] * circuit.resistance_ohm
        return voltages[used] - circuit.open_circuit(charges) + drops

    # A weak penalty towards the initial values fixes what a constant current leaves undetermined.
    solution = least_squares(
        lambda log_factors: np.append(errors_v(log_factors) / top_v, 0.01 * log_factors),
        np.zeros(len(start)),
        bounds=(-5, 5),
    )
    from_full = depths_j[depths_j > 0.75 * deepest_j]
    log_scales = np.column_stack((np.log(from_full), np.zeros(from_full.size)))
    return circuit_at(solution.x), errors_v(solution.x), log_scales
