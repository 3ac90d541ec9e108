"""Fits the extended circuit.

Given the charge at each reading, the voltage is linear in the rises of the open-circuit curve and
in the weights of a few shapes of resistance. All of these are positive, so non-negative least
squares finds them, and the curves stay sensible beyond the data. An outer search finds the rest:
the temperature coefficient, and each discharge's starting charge, capacity and resistance.
"""

import numpy as np
from scipy.optimize import least_squares, nnls

from wearcast_models.arrays import Floats
from wearcast_models.kinds.battery.cell import HIGHEST_CHARGE, LOWEST_CHARGE
from wearcast_models.kinds.battery.discharges import Discharge
from wearcast_models.kinds.battery.model import BRANCHES, ExtendedCircuit
from wearcast_models.settings import HOUR_S

_KNOTS = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.13, 0.16, *np.arange(4, 21) / 20])
_OUTPUT_KNOTS = np.unique(
    np.concatenate(([LOWEST_CHARGE, HIGHEST_CHARGE], _KNOTS, np.arange(-20, 40) / 200)).round(6)
)
_KNEE_WIDTHS = np.array([0.15, 0.07, 0.03])
_SHAPES = 3 + _KNEE_WIDTHS.size
# How a guessed resistance is shared among the branches.
_GUESSED_SHARES = np.array([0.55, 0.1, 0.15, 0.2])

# Errors of this share of the voltage are usual, and a discharge has about this many independent.
_USUAL_ERROR, _INDEPENDENT_ERRORS = 0.003, 30
# What is believed before the data: a usual cell's coefficient per kelvin, and standard deviations.
_TEMPERATURE_COEFFICIENT, _TEMPERATURE_COEFFICIENT_STD = 0.025, 0.01
_FULL_START_STD, _PARTIAL_START_STD, _CAPACITY_STD, _RESISTANCE_STD = 0.01, 0.1, 0.03, 0.15
_FULL_ABOVE = 0.92
_WEAK_PULL, _SLOWEST_PULL = 1e-5, 3e-3
# The voltage is taken to be gone this far past the deepest reading, at the latest.
_GONE_PAST_EMPTY = 0.18


def fit_extended(
    discharges: list[Discharge], guessed_ohm: float, steady_a: float
) -> tuple[ExtendedCircuit, Floats, Floats]:
    """The circuit, its errors, and the logs of each discharge's capacity and resistance.

    `steady_a` is the current if there was only one, and otherwise zero.
    """
    problem = _Problem(discharges, guessed_ohm, steady_a)
    unknowns = least_squares(
        problem.residuals, np.zeros(3 * len(discharges) + 1), ftol=1e-3, max_nfev=15
    ).x
    starts, scales, coefficient = problem.unpack(unknowns)
    weights, errors_v = problem.solve(starts, scales, coefficient)
    open_circuit = _ramps(_OUTPUT_KNOTS) @ weights[: _KNOTS.size]
    # A lighter load than any fitted gets a little further, but no cell has much left down there.
    ceiling = weights[0] * (1 - (_OUTPUT_KNOTS / _GONE_PAST_EMPTY) ** 2)
    open_circuit = np.where(_OUTPUT_KNOTS < 0, np.minimum(open_circuit, ceiling), open_circuit)
    shapes = _shapes(_OUTPUT_KNOTS)
    resistances = weights[_KNOTS.size :].reshape(BRANCHES, _SHAPES) @ shapes.T
    resistances[0] += 1e-3 * guessed_ohm
    circuit = ExtendedCircuit(
        capacity_ah=problem.capacity_c(starts, scales) / HOUR_S,
        charges=_OUTPUT_KNOTS.tolist(),
        open_circuit_v=open_circuit.round(6).tolist(),
        resistances_ohm=[[float(f"{ohm:.5g}") for ohm in row] for row in resistances],
        temperature_coefficient=coefficient if problem.has_temperature else 0.0,
        reference_temperature=problem.reference_temperature,
        reference_current_a=steady_a,
    )
    return circuit, errors_v, scales


def _ramps(charges: Floats) -> Floats:
    """A constant, and a rise from 0 to 1 between each pair of knots. The outer two go on."""
    rises = (charges[:, None] - _KNOTS[:-1]) / np.diff(_KNOTS)
    rises[:, 1:] = np.maximum(rises[:, 1:], 0)
    rises[:, :-1] = np.minimum(rises[:, :-1], 1)
    return np.column_stack((np.ones(charges.size), rises))


def _shapes(charges: Floats) -> Floats:
    """Resistance is level, higher when full, higher when low, or rises sharply near empty."""
    charges = np.clip(charges, -0.02, 1)
    knees = np.exp(-charges[:, None] / _KNEE_WIDTHS)
    return np.column_stack((np.ones(charges.size), charges**4, (1 - charges) ** 2, knees))


class _Problem:
    def __init__(self, discharges: list[Discharge], guessed_ohm: float, steady_a: float) -> None:
        self._discharges, self._steady_a = discharges, steady_a
        self._voltages = np.concatenate([discharge.voltages for discharge in discharges])
        temperatures = np.concatenate([discharge.temperatures for discharge in discharges])
        self.has_temperature = not np.isnan(temperatures).all()
        self.reference_temperature = float(np.nanmean(temperatures)) if self.has_temperature else 25
        # A resistance is the guess where the data says nothing of it, as under one current.
        guess = np.outer(_GUESSED_SHARES * guessed_ohm, np.eye(_SHAPES)[0]).ravel()
        self._guess = np.append(np.zeros(_KNOTS.size), guess)
        self._pull = np.full(self._guess.size, 1e-10)
        mean_square_a = np.mean([np.mean(each.currents[:, 0] ** 2) for each in discharges])
        self._pull[_KNOTS.size :] = mean_square_a * (1e3 if steady_a else _WEAK_PULL)
        # Under a load that repeats, the slowest current hardly changes, so its resistance could
        # stand in for the open-circuit curve. That would be wrong under any other load.
        self._pull[-_SHAPES:] += mean_square_a * _SLOWEST_PULL
        self._starts = self._guess_starts()

    def _guess_starts(self) -> Floats:
        """Slide each discharge along the deepest, allowing for an unknown resistance."""
        deepest = self._discharges[0]
        weights, _ = self._solve(
            [self._design(deepest, 1, deepest.depth_c, 1, 0)], deepest.voltages
        )
        starts = np.ones(len(self._discharges))
        for index, discharge in enumerate(self._discharges[1:], start=1):
            candidates = np.arange(min(discharge.depth_c / deepest.depth_c, 1) - 0.02, 1.02, 0.02)
            misses = []
            for start in candidates:
                design = self._design(discharge, start, deepest.depth_c, 1, 0)
                errors_v = discharge.voltages - design @ weights
                currents_a = discharge.currents[:, 0] - self._steady_a
                slope = currents_a @ errors_v / (currents_a @ currents_a + 1e-9)
                misses.append(np.abs(errors_v - (not self._steady_a) * slope * currents_a).mean())
            starts[index] = candidates[np.argmin(misses)]
        return np.where(starts > _FULL_ABOVE, 1.0, starts)

    def unpack(self, unknowns: Floats) -> tuple[Floats, Floats, float]:
        """Unknowns are in standard deviations from what was believed."""
        own = unknowns[1:].reshape(-1, 3)
        start_std = np.where(self._starts == 1, _FULL_START_STD, _PARTIAL_START_STD)
        starts = self._starts + start_std * own[:, 0]
        scales = own[:, 1:] * (_CAPACITY_STD, _RESISTANCE_STD)
        coefficient = _TEMPERATURE_COEFFICIENT + _TEMPERATURE_COEFFICIENT_STD * unknowns[0]
        return starts / starts.max(), scales - scales.mean(axis=0), float(coefficient)

    def capacity_c(self, starts: Floats, scales: Floats) -> float:
        """Such that the deepest reading of all lies at zero."""
        depths_c = np.array([discharge.depth_c for discharge in self._discharges])
        return float((depths_c / (starts * np.exp(scales[:, 0]))).max())

    def _design(
        self,
        discharge: Discharge,
        start: float,
        capacity_c: float,
        scale: float,
        coefficient: float,
    ) -> Floats:
        charges = start - discharge.drawn_c / capacity_c
        warming = np.nan_to_num(discharge.temperatures - self.reference_temperature)
        factors = scale * np.exp(-coefficient * warming)
        currents = (discharge.currents - self._steady_a) * factors[:, None]
        drops = currents[:, :, None] * _shapes(charges)[:, None, :]
        return np.hstack((_ramps(charges), -drops.reshape(charges.size, -1)))

    def _solve(self, designs: list[Floats], voltages: Floats) -> tuple[Floats, Floats]:
        design = np.vstack(designs)
        gram = design.T @ design / voltages.size + np.diag(self._pull)
        moment = design.T @ voltages / voltages.size + self._pull * self._guess
        root = np.linalg.cholesky(gram)
        weights, _ = nnls(root.T, np.linalg.solve(root, moment), maxiter=100 * moment.size)
        return weights, voltages - design @ weights

    def solve(self, starts: Floats, scales: Floats, coefficient: float) -> tuple[Floats, Floats]:
        """The linear weights, and the error at each reading."""
        capacity_c = self.capacity_c(starts, scales)
        designs = [
            self._design(discharge, start, capacity_c * capacity, resistance, coefficient)
            for discharge, start, (capacity, resistance) in zip(
                self._discharges, starts, np.exp(scales), strict=True
            )
        ]
        return self._solve(designs, self._voltages)

    def residuals(self, unknowns: Floats) -> Floats:
        _, errors_v = self.solve(*self.unpack(unknowns))
        weight = np.sqrt(_INDEPENDENT_ERRORS * len(self._discharges) / errors_v.size)
        return np.append(errors_v * weight / (_USUAL_ERROR * self._voltages.mean()), unknowns)
