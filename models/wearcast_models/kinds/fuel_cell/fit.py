"""Fits a fuel cell model to polarization curves, ageing logs, or both.

A polarization curve is a short sweep of the current, and gives the voltage equation's parameters.
An ageing log is a long run, and gives the filter's process noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.fuel_cell import polarization, tuning
from wearcast_models.kinds.fuel_cell.physics import stack_curve
from wearcast_models.kinds.fuel_cell.settings import Curve, FuelCellModel, FuelCellSettings
from wearcast_models.settings import DAY_S, HOUR_S

# A history that lasts no longer than this, or has no times, is taken for a polarization curve.
_MAX_SWEEP_S = 6 * HOUR_S
_MIN_READINGS = 5
_DRIFT_PARAMETERS = ("open_circuit_v", "exchange_current_a", "resistance_ohm", "limiting_current_a")


def fit_model(histories: Sequence[History], settings: FuelCellSettings) -> FuelCellModel:
    """Fit a stack's voltage curve and process noise to histories, or raise `ModelError`.

    A history of up to six hours, or with no times, counts as a sweep of the current. The first
    sweep gives the fresh stack's curve, and later ones give the model's `drift`: the change of each
    parameter since. With no sweep, the curve comes from the first day of the first longer history,
    or its first 5% if that is shorter. The longer histories give the process noise.
    """
    curves: list[tuple[str, Rows]] = []
    records: list[Rows] = []
    for history in histories:
        rows = history.rows[(history.rows[:, 1] > 0) & (history.rows[:, 2] >= 0)]
        if len(rows) < _MIN_READINGS or not rows[:, 2].any():
            continue
        if rows[-1, 0] - rows[0, 0] > _MAX_SWEEP_S:
            records.append(history.rows)
        else:
            curves.append((history.asset, rows))
    if not curves and not records:
        raise ModelError(
            f"fitting needs {_MIN_READINGS} or more readings of `voltage` and `current`, with "
            "current positive under load. Give a polarization curve or an ageing record."
        )
    first = curves[0][1] if curves else _first_day(records[0])
    cells = settings.cells or polarization.guess_cell_count(first[:, 2], first[:, 1])
    polarization.check_cells(cells, first[:, 1])
    curve = _fit_rows(first, cells)
    drift = {name: _drift(curve, _fit_rows(rows, cells, curve)) for name, rows in curves[1:]}
    noise = tuning.tune_noise(records, stack_curve(curve, cells), settings)
    return FuelCellModel(cells=cells, curve=curve, noise=noise, drift=drift)


def _first_day(rows: Rows) -> Rows:
    """Return the loaded rows of the first day, or of the history's first 5% if that is shorter."""
    rows = rows[(rows[:, 1] > 0) & (rows[:, 2] > 0)]
    span_s = min(DAY_S, 0.05 * (rows[-1, 0] - rows[0, 0]))
    return rows[: max(int(np.searchsorted(rows[:, 0], rows[0, 0] + span_s)), _MIN_READINGS)]


def _fit_rows(rows: Rows, cells: int, reference: Curve | None = None) -> Curve:
    current_a, volts = rows[:, 2], rows[:, 1]
    if polarization.is_sweep(current_a) and np.cov(current_a, volts)[0, 1] >= 0:
        raise ModelError(
            "the voltage does not fall as the current rises, so this is no polarization curve. "
            "Check that `voltage` and `current` name the right columns."
        )
    return polarization.fit_curve(current_a, volts / cells, _median(rows[:, 3]), reference)


def _median(values: Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else None


def _drift(first: Curve, later: Curve) -> dict[str, float]:
    """Return the relative change of each drifting parameter from one curve to a later one."""
    changes = {name: getattr(later, name) / getattr(first, name) - 1 for name in _DRIFT_PARAMETERS}
    return {name: round(change, 4) for name, change in changes.items() if math.isfinite(change)}
