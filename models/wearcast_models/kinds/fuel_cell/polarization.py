"""Fits the polarization curve by Levenberg-Marquardt.

Few sweeps determine all six parameters, and a record at one load determines only one. So each is
tied loosely to what is usual for a PEM cell, which matters only where the readings are silent.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import ModelError
from wearcast_models.kinds.fuel_cell.settings import Curve

_WORKING_CELL_V = 0.68
_IDLE_CELL_V = 0.95
_PLAUSIBLE_CELL_V = (0.3, 1.3)
# A few points can be met exactly, which proves little. This floor falls as they grow in number.
_MIN_MISFIT_V = 1e-3
# The equation misses a real curve in a few long waves, so its errors are far from independent.
_INDEPENDENT_ERRORS = 6
_CURRENT_BANDS = 60
# Beyond the currents seen, the curve is trusted this far.
_RANGE_MARGIN = 0.15
_SWEEP_RATIO = 0.3

# E₀, then logarithms of: A·T, i₀/i, R·i, B·T and iL/i − 1, where i is the highest current.
_USUAL = np.array([0.98, *np.log([0.03, 1e-3, 0.1, 0.05, 1.5])])
_SPREAD = np.array([0.1, 0.4, 2.0, 0.7, 0.7, 0.7])


def is_sweep(current_a: Floats) -> bool:
    """Whether the load ranges widely enough to show the curve's shape."""
    return bool(current_a.min() < _SWEEP_RATIO * current_a.max())


def count_cells(current_a: Floats, volts: Floats) -> int:
    """A guess. It only scales the usual values to which the fit is tied."""
    is_idle = current_a.min() < 0.01 * current_a.max()
    per_cell = volts.max() / _IDLE_CELL_V if is_idle else np.median(volts) / _WORKING_CELL_V
    return max(round(float(per_cell)), 1)


def check_cells(cells: int, volts: Floats) -> None:
    cell_v = float(np.median(volts)) / cells
    if not _PLAUSIBLE_CELL_V[0] < cell_v < _PLAUSIBLE_CELL_V[1]:
        raise ModelError(
            f"cells={cells} gives {cell_v:.3g} V a cell, which no PEM cell has. "
            "Check `cells`, and that `voltage` is the whole stack's, in volts."
        )


def fit_curve(
    current_a: Floats, cell_v: Floats, temperature_c: float | None, like: Curve | None = None
) -> Curve:
    """With `like`, the two slopes are held at that curve's, as the paper holds A and B."""
    from scipy.optimize import least_squares

    highest, lowest = float(current_a.max()), float(current_a.min())
    load, measured = _band_medians(current_a / highest, cell_v)
    usual, spread = _USUAL, _SPREAD
    if like is not None:
        usual, spread = _coordinates(like, highest), _SPREAD * [1, 1e-4, 1, 1, 1e-4, 1]

    def errors_v(point: Floats) -> Floats:
        tafel, exchange, ohmic, transport, headroom = np.exp(np.clip(point[1:], -25, 10))
        losses = tafel * np.log1p(load / exchange) - transport * np.log1p(-load / (1 + headroom))
        return np.asarray(point[0] - losses - ohmic * load - measured)

    def residuals(point: Floats, misfit_v: float) -> Floats:
        return np.concatenate((errors_v(point) / misfit_v, (point - usual) / spread))

    # The first pass finds how well the equation can fit, and so how much the readings weigh.
    point, misfit_v = usual, 0.0
    for _ in range(2):
        misfit_v = max(misfit_v, _MIN_MISFIT_V / load.size)
        point = least_squares(residuals, point, method="lm", x_scale=spread, args=(misfit_v,)).x
        misfit_v = math.sqrt(float(np.sum(errors_v(point) ** 2)) / _INDEPENDENT_ERRORS)
    tafel, exchange, ohmic, transport, headroom = np.exp(np.clip(point[1:], -25, 10)).tolist()
    return Curve(
        open_circuit_v=float(point[0]),
        tafel_slope_v=tafel,
        exchange_current_a=exchange * highest,
        resistance_ohm=ohmic / highest,
        transport_slope_v=transport,
        limiting_current_a=(1 + headroom) * highest,
        temperature_c=temperature_c,
        lowest_current_a=(1 - _RANGE_MARGIN) * lowest,
        highest_current_a=(1 + _RANGE_MARGIN) * highest,
        rms_error_v=math.sqrt(float(np.mean(errors_v(point) ** 2))),
    )


def _coordinates(curve: Curve, highest_a: float) -> Floats:
    positive = (
        curve.tafel_slope_v,
        curve.exchange_current_a / highest_a,
        curve.resistance_ohm * highest_a,
        curve.transport_slope_v,
        max(curve.limiting_current_a / highest_a - 1, 0.05),
    )
    return np.array([curve.open_circuit_v, *np.log(positive)])


def _band_medians(load: Floats, cell_v: Floats) -> tuple[Floats, Floats]:
    """Dwelling at one load then gives it no more weight, and a glitch none at all."""
    bands = np.rint(np.sqrt(load) * _CURRENT_BANDS)
    members = [bands == band for band in np.unique(bands)]
    loads, volts = (np.array([np.median(v[m]) for m in members]) for v in (load, cell_v))
    return loads, volts
