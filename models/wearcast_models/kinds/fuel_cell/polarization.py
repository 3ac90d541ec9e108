"""Fits a cell's polarization curve, its voltage against current, by Levenberg-Marquardt.

Few sweeps determine all six parameters, and a history at one load determines only one. So each has
a weak prior at the value typical of a PEM cell, which matters only where the readings do not
determine it.
"""

import math

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import ModelError
from wearcast_models.kinds.fuel_cell.settings import Curve

_WORKING_CELL_V = 0.68
_IDLE_CELL_V = 0.95
_PLAUSIBLE_CELL_V = (0.3, 1.3)
# A few points can be fitted exactly, which proves little. So the assumed misfit is at least this,
# divided by the number of points.
_MIN_MISFIT_V = 1e-3
# The equation misses a real curve in a few long waves, so its errors count as only this many.
_INDEPENDENT_ERRORS = 6
_CURRENT_BANDS = 60
# The curve is trusted for this fraction beyond the lowest and the highest current fitted.
_RANGE_MARGIN = 0.15
_SWEEP_RATIO = 0.3

# The parameters are E₀, then the logarithms of A·T, i₀/i, R·i, B·T and iL/i − 1, where i is the
# highest current.
_PRIOR_MEAN = np.array([0.98, *np.log([0.03, 1e-3, 0.1, 0.05, 1.5])])
_PRIOR_STD = np.array([0.1, 0.4, 2.0, 0.7, 0.7, 0.7])


def is_sweep(current_a: Floats) -> bool:
    """Return whether the current ranges widely enough to show how the voltage depends on it."""
    return bool(current_a.min() < _SWEEP_RATIO * current_a.max())


def guess_cell_count(current_a: Floats, volts: Floats) -> int:
    """Guess the number of cells in a stack from its voltage.

    A wrong guess barely changes the fitted curve of the whole stack. But a model file holds the
    curve of one cell, so fit again if `cells` is later corrected for the same stack.
    """
    is_idle = current_a.min() < 0.01 * current_a.max()
    per_cell = volts.max() / _IDLE_CELL_V if is_idle else np.median(volts) / _WORKING_CELL_V
    return max(round(float(per_cell)), 1)


def check_cells(cells: int, volts: Floats) -> None:
    """Raise `ModelError` if this cell count gives a voltage per cell that no PEM cell has."""
    cell_v = float(np.median(volts)) / cells
    if not _PLAUSIBLE_CELL_V[0] < cell_v < _PLAUSIBLE_CELL_V[1]:
        raise ModelError(
            f"cells={cells} gives {cell_v:.3g} V a cell, which no PEM cell has. "
            "Check `cells`, and that `voltage` is the whole stack's, in volts."
        )


def fit_curve(
    current_a: Floats, cell_v: Floats, temperature_c: float | None, reference: Curve | None = None
) -> Curve:
    """Fit one cell's polarization curve to readings of current and voltage per cell.

    A `reference` curve becomes the prior, and the Tafel and transport slopes are held at its
    values, as Bressel et al. hold A and B.
    """
    from scipy.optimize import least_squares

    highest_a, lowest_a = float(current_a.max()), float(current_a.min())
    load, measured = _band_medians(current_a / highest_a, cell_v)
    prior_mean, prior_std = _PRIOR_MEAN, _PRIOR_STD
    if reference is not None:
        prior_mean, prior_std = (
            _to_parameters(reference, highest_a),
            _PRIOR_STD * [1, 1e-4, 1, 1, 1e-4, 1],
        )

    def errors_v(parameters: Floats) -> Floats:
        tafel, exchange, ohmic, transport, headroom = np.exp(np.clip(parameters[1:], -25, 10))
        losses = tafel * np.log1p(load / exchange) - transport * np.log1p(-load / (1 + headroom))
        return np.asarray(parameters[0] - losses - ohmic * load - measured)

    def residuals(parameters: Floats, misfit_v: float) -> Floats:
        return np.concatenate(
            (errors_v(parameters) / misfit_v, (parameters - prior_mean) / prior_std)
        )

    # The first pass finds how well the equation can fit, and so how much the readings weigh.
    parameters, misfit_v = prior_mean, 0.0
    for _ in range(2):
        misfit_v = max(misfit_v, _MIN_MISFIT_V / load.size)
        parameters = least_squares(
            residuals, parameters, method="lm", x_scale=prior_std, args=(misfit_v,)
        ).x
        misfit_v = math.sqrt(float(np.sum(errors_v(parameters) ** 2)) / _INDEPENDENT_ERRORS)
    tafel, exchange, ohmic, transport, headroom = np.exp(np.clip(parameters[1:], -25, 10)).tolist()
    return Curve(
        open_circuit_v=float(parameters[0]),
        tafel_slope_v=tafel,
        exchange_current_a=exchange * highest_a,
        resistance_ohm=ohmic / highest_a,
        transport_slope_v=transport,
        limiting_current_a=(1 + headroom) * highest_a,
        temperature_c=temperature_c,
        lowest_current_a=(1 - _RANGE_MARGIN) * lowest_a,
        highest_current_a=(1 + _RANGE_MARGIN) * highest_a,
        rms_error_v=math.sqrt(float(np.mean(errors_v(parameters) ** 2))),
    )


def _to_parameters(curve: Curve, highest_a: float) -> Floats:
    """Convert a curve to the parameter vector of the fit, laid out as `_PRIOR_MEAN` is."""
    positive = (
        curve.tafel_slope_v,
        curve.exchange_current_a / highest_a,
        curve.resistance_ohm * highest_a,
        curve.transport_slope_v,
        max(curve.limiting_current_a / highest_a - 1, 0.05),
    )
    return np.array([curve.open_circuit_v, *np.log(positive)])


def _band_medians(load: Floats, cell_v: Floats) -> tuple[Floats, Floats]:
    """Return the median load and voltage in each band of load.

    A long stay at one load then has no extra weight, and a glitch has none at all.
    """
    bands = np.rint(np.sqrt(load) * _CURRENT_BANDS)
    band_masks = [bands == band for band in np.unique(bands)]
    loads, volts = (np.array([np.median(v[m]) for m in band_masks]) for v in (load, cell_v))
    return loads, volts
