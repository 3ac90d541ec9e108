"""Fits a battery's most detailed equivalent circuit to discharges, by separable least squares.

Given the charge at each reading, the voltage is linear in the increments of the open-circuit curve
and in the weights of a few basis functions of resistance. All of these are positive, so
non-negative least squares finds them, and the curves stay sensible beyond the data. An outer search
finds the rest: the temperature coefficient, and each discharge's starting charge, capacity and
resistance.
"""

import numpy as np
from scipy.optimize import least_squares, nnls

from wearcast_models.arrays import Floats
from wearcast_models.kinds.battery.cell_tables import MAX_CHARGE, MIN_CHARGE
from wearcast_models.kinds.battery.discharges import Discharge
from wearcast_models.kinds.battery.model import BRANCHES, ExtendedCircuit
from wearcast_models.settings import HOUR_S

_KNOTS = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.13, 0.16, *np.arange(4, 21) / 20])
_OUTPUT_KNOTS = np.unique(
    np.concatenate(([MIN_CHARGE, MAX_CHARGE], _KNOTS, np.arange(-20, 40) / 200)).round(6)
)
_KNEE_WIDTHS = np.array([0.15, 0.07, 0.03])
_SHAPES = 3 + _KNEE_WIDTHS.size
# How a guessed resistance is shared among the branches.
_GUESSED_SHARES = np.array([0.55, 0.1, 0.15, 0.2])

# A typical error as a fraction of the voltage, and the number of independent errors in a discharge.
_TYPICAL_ERROR_SHARE, _INDEPENDENT_ERRORS = 0.003, 30
# The priors: a typical cell's temperature coefficient per kelvin, and standard deviations.
_TEMPERATURE_COEFFICIENT, _TEMPERATURE_COEFFICIENT_STD = 0.025, 0.01
_FULL_START_STD, _PARTIAL_START_STD, _CAPACITY_STD, _RESISTANCE_STD = 0.01, 0.1, 0.03, 0.15
_FULL_ABOVE = 0.92
_WEAK_PENALTY, _SLOWEST_BRANCH_PENALTY = 1e-5, 3e-3
# The voltage is assumed to reach zero within this much charge past the deepest reading.
_ZERO_VOLTAGE_DEPTH = 0.18


def fit_extended(
    discharges: list[Discharge], guessed_ohm: float, steady_a: float
) -> tuple[ExtendedCircuit, Floats, Floats]:
    """Fit a cell's `ExtendedCircuit`, its voltage and resistances by charge, to past discharges.

    The deepest discharge must come first. `guessed_ohm` is the total resistance to assume where the
    data does not determine it. `steady_a` is the current if it was the same throughout, and
    otherwise zero. Return the circuit, the voltage residual at each reading, and the logs of each
    discharge's factors on capacity and resistance, as [discharge, 2].
    """
    problem = _SeparableLeastSquares(discharges, guessed_ohm, steady_a)
    unknowns = least_squares(
        problem.residuals, np.zeros(3 * len(discharges) + 1), ftol=1e-3, max_nfev=15
    ).x
    starts, log_scales, coefficient = problem.unpack(unknowns)
    weights, errors_v = problem.solve(starts, log_scales, coefficient)
    open_circuit = _open_circuit_basis(_OUTPUT_KNOTS) @ weights[: _KNOTS.size]
    # A lighter load than any fitted gets a little further, but no cell has much left down there.
    ceiling = weights[0] * (1 - (_OUTPUT_KNOTS / _ZERO_VOLTAGE_DEPTH) ** 2)
    open_circuit = np.where(_OUTPUT_KNOTS < 0, np.minimum(open_circuit, ceiling), open_circuit)
    shapes = _resistance_basis(_OUTPUT_KNOTS)
    resistances = weights[_KNOTS.size :].reshape(BRANCHES, _SHAPES) @ shapes.T
    resistances[0] += 1e-3 * guessed_ohm
    circuit = ExtendedCircuit(
        capacity_ah=problem.capacity_c(starts, log_scales) / HOUR_S,
        charges=_OUTPUT_KNOTS.tolist(),
        open_circuit_v=open_circuit.round(6).tolist(),
        resistances_ohm=[[float(f"{ohm:.5g}") for ohm in row] for row in resistances],
        temperature_coefficient=coefficient if problem.has_temperature else 0.0,
        reference_temperature=problem.reference_temperature,
        reference_current_a=steady_a,
    )
    return circuit, errors_v, log_scales


def _open_circuit_basis(charges: Floats) -> Floats:
    """Return a constant and a ramp from 0 to 1 between each pair of knots, as [charge, basis].

    The first and the last ramp extend beyond the knots.
    """
    rises = (charges[:, None] - _KNOTS[:-1]) / np.diff(_KNOTS)
    rises[:, 1:] = np.maximum(rises[:, 1:], 0)
    rises[:, :-1] = np.minimum(rises[:, :-1], 1)
    return np.column_stack((np.ones(charges.size), rises))


def _resistance_basis(charges: Floats) -> Floats:
    """Return the shapes of resistance: flat, higher when full, higher when low, and three knees."""
    charges = np.clip(charges, -0.02, 1)
    knees = np.exp(-charges[:, None] / _KNEE_WIDTHS)
    return np.column_stack((np.ones(charges.size), charges**4, (1 - charges) ** 2, knees))


class _SeparableLeastSquares:
    """Fits a cell's voltages, solving for the linear weights in each step of a nonlinear search."""

    def __init__(self, discharges: list[Discharge], guessed_ohm: float, steady_a: float) -> None:
        self._discharges, self._steady_a = discharges, steady_a
        self._voltages = np.concatenate([discharge.voltages for discharge in discharges])
        temperatures = np.concatenate([discharge.temperatures for discharge in discharges])
        self.has_temperature = not np.isnan(temperatures).all()
        self.reference_temperature = float(np.nanmean(temperatures)) if self.has_temperature else 25
        # A ridge penalty keeps a resistance at its guess where the data does not determine it, as
        # under a single current.
        guess = np.outer(_GUESSED_SHARES * guessed_ohm, np.eye(_SHAPES)[0]).ravel()
        self._guess = np.append(np.zeros(_KNOTS.size), guess)
        self._penalty = np.full(self._guess.size, 1e-10)
        mean_square_a = np.mean(
            [np.mean(discharge.currents[:, 0] ** 2) for discharge in discharges]
        )
        self._penalty[_KNOTS.size :] = mean_square_a * (1e3 if steady_a else _WEAK_PENALTY)
        # Under a load that repeats, the slowest current hardly changes, so its resistance could
        # stand in for the open-circuit curve. That would be wrong under any other load.
        self._penalty[-_SHAPES:] += mean_square_a * _SLOWEST_BRANCH_PENALTY
        self._starts = self._guess_starts()

    def _guess_starts(self) -> Floats:
        """Estimate each discharge's starting charge by sliding its curve along the deepest one.

        The comparison allows for an unknown difference in resistance.
        """
        deepest = self._discharges[0]
        weights, _ = self._solve(
            [self._design(deepest, 1, deepest.depth_c, 1, 0)], deepest.voltages
        )
        starts = np.ones(len(self._discharges))
        for index, discharge in enumerate(self._discharges[1:], start=1):
            candidates = np.arange(min(discharge.depth_c / deepest.depth_c, 1) - 0.02, 1.02, 0.02)
            mean_errors_v = []
            for start in candidates:
                design = self._design(discharge, start, deepest.depth_c, 1, 0)
                errors_v = discharge.voltages - design @ weights
                currents_a = discharge.currents[:, 0] - self._steady_a
                slope = currents_a @ errors_v / (currents_a @ currents_a + 1e-9)
                mean_errors_v.append(
                    np.abs(errors_v - (not self._steady_a) * slope * currents_a).mean()
                )
            starts[index] = candidates[np.argmin(mean_errors_v)]
        return np.where(starts > _FULL_ABOVE, 1.0, starts)

    def unpack(self, unknowns: Floats) -> tuple[Floats, Floats, float]:
        """Convert the search's `unknowns` from standard scores of their priors to physical values.

        Return each discharge's starting charge, the logs of its factors on capacity and resistance
        as [discharge, 2], and the temperature coefficient.
        """
        per_discharge = unknowns[1:].reshape(-1, 3)
        start_std = np.where(self._starts == 1, _FULL_START_STD, _PARTIAL_START_STD)
        starts = self._starts + start_std * per_discharge[:, 0]
        log_scales = per_discharge[:, 1:] * (_CAPACITY_STD, _RESISTANCE_STD)
        coefficient = _TEMPERATURE_COEFFICIENT + _TEMPERATURE_COEFFICIENT_STD * unknowns[0]
        return starts / starts.max(), log_scales - log_scales.mean(axis=0), float(coefficient)

    def capacity_c(self, starts: Floats, log_scales: Floats) -> float:
        """Return the capacity, in coulombs, that puts the deepest reading at a charge of zero.

        `starts` and `log_scales` come from `unpack`.
        """
        depths_c = np.array([discharge.depth_c for discharge in self._discharges])
        return float((depths_c / (starts * np.exp(log_scales[:, 0]))).max())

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
        drops = currents[:, :, None] * _resistance_basis(charges)[:, None, :]
        return np.hstack((_open_circuit_basis(charges), -drops.reshape(charges.size, -1)))

    def _solve(self, designs: list[Floats], voltages: Floats) -> tuple[Floats, Floats]:
        design = np.vstack(designs)
        gram = design.T @ design / voltages.size + np.diag(self._penalty)
        moment = design.T @ voltages / voltages.size + self._penalty * self._guess
        root = np.linalg.cholesky(gram)
        weights, _ = nnls(root.T, np.linalg.solve(root, moment), maxiter=100 * moment.size)
        return weights, voltages - design @ weights

    def solve(
        self, starts: Floats, log_scales: Floats, coefficient: float
    ) -> tuple[Floats, Floats]:
        """Return the best weights of the voltage and resistance curves, and the voltage residuals.

        The arguments come from `unpack`.
        """
        capacity_c = self.capacity_c(starts, log_scales)
        designs = [
            self._design(discharge, start, capacity_c * capacity, resistance, coefficient)
            for discharge, start, (capacity, resistance) in zip(
                self._discharges, starts, np.exp(log_scales), strict=True
            )
        ]
        return self._solve(designs, self._voltages)

    def residuals(self, unknowns: Floats) -> Floats:
        """Return the nonlinear search's residuals: scaled voltage errors, then the prior terms."""
        _, errors_v = self.solve(*self.unpack(unknowns))
        weight = np.sqrt(_INDEPENDENT_ERRORS * len(self._discharges) / errors_v.size)
        return np.append(
            errors_v * weight / (_TYPICAL_ERROR_SHARE * self._voltages.mean()), unknowns
        )
