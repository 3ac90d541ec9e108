"""Finds the discharges in logs that may also hold charges, rests and gaps.

A log is split at its gaps and then at its recharges. Each piece in which the voltage falls is
subsampled to a fixed size for the fit. Rows hold time, voltage, current and temperature.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.signal import find_peaks

from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.battery.cell_tables import branch_currents

_MIN_READINGS = 20
# Both are fractions of the deepest discharge. An inflow under the first is regeneration, and a
# discharge under the second is not used.
_MIN_RECHARGE, _MIN_DEPTH = 0.1, 0.3
_MIN_VOLTAGE_FALL = 0.05
_GAP_S, _GAP_STEPS = 300.0, 20.0
_MAX_DISCHARGES = 12
_SAMPLES = 1200
# The last part of a discharge decides when it ends, so it gets this extra fraction of the samples.
_LAST_PART, _LAST_PART_SAMPLES = 0.1, 0.3


@dataclass(frozen=True)
class Discharge:
    """Holds a subsample of one discharge's readings, up to the lowest voltage at its end."""

    # The cumulative charge and energy drawn at each reading.
    drawn_c: Floats
    drawn_j: Floats
    # [reading, branch]
    currents: Floats
    voltages: Floats
    temperatures: Floats
    noise_v: float

    @property
    def depth_c(self) -> float:
        """Return the total charge drawn during the discharge, in coulombs."""
        return float(self.drawn_c[-1])


def find_discharges(histories: Sequence[History]) -> list[Discharge]:
    """Return the discharges found in batteries' past readings, the deepest first.

    Shallow discharges are dropped. Of more than `_MAX_DISCHARGES`, an even selection is kept. Raise
    `ModelError` if there are none.
    """
    found = [
        discharge
        for history in histories
        for segment in _split_at_gaps(history.rows)
        for rows in _split_at_recharges(segment)
        if (discharge := _subsample_discharge(rows))
    ]
    if not found:
        raise ModelError(
            f"the readings hold no discharge: {_MIN_READINGS} or more with voltage and current, "
            "over which the voltage falls. Give a full discharge, with the current positive while "
            "discharging"
        )
    found.sort(key=lambda discharge: -discharge.depth_c)
    found = [discharge for discharge in found if discharge.depth_c >= _MIN_DEPTH * found[0].depth_c]
    count = min(len(found), _MAX_DISCHARGES)
    return [found[index * len(found) // count] for index in range(count)]


def _split_at_gaps(rows: Rows) -> Iterator[Rows]:
    """Split the rows wherever the charge may have changed unlogged: at any gap outside a rest."""
    rows = rows[~np.isnan(rows[:, 2])]
    if len(rows) < _MIN_READINGS:
        return
    steps_s, currents_a = np.diff(rows[:, 0]), np.abs(rows[:, 2])
    is_gap = steps_s > max(_GAP_S, _GAP_STEPS * float(np.median(steps_s)))
    is_rest = np.maximum(currents_a[1:], currents_a[:-1]) < 0.01 * currents_a.max()
    is_rest &= np.abs(np.diff(rows[:, 1])) < 0.03 * rows[1:, 1]
    yield from np.split(rows, np.flatnonzero(is_gap & ~is_rest) + 1)


def _steps_s(rows: Rows) -> Floats:
    return np.diff(rows[:, 0], prepend=rows[0, 0])


def _split_at_recharges(rows: Rows) -> Iterator[Rows]:
    """Yield each run of rows from a local maximum of the stored charge to the next minimum."""
    drawn_c = np.cumsum(rows[:, 2] * _steps_s(rows))
    prominence = _MIN_RECHARGE * np.ptp(drawn_c)
    turning_points = [find_peaks(sign * drawn_c, prominence=prominence)[0] for sign in (1, -1)]
    for first, last in pairwise(
        np.unique([0, *turning_points[0], *turning_points[1], len(rows) - 1])
    ):
        part = drawn_c[first : last + 1]
        if part[-1] > part[0]:
            yield rows[first + part.argmin() : first + part.argmax() + 1]


def _subsample_discharge(rows: Rows) -> Discharge | None:
    """Return the rows as a `Discharge`, or None if they are too few or the voltage hardly falls."""
    is_good = _has_valid_voltage(rows)
    if is_good.sum() < _MIN_READINGS:
        return None
    times, currents_a, steps_s = rows[:, 0], rows[:, 2].copy(), _steps_s(rows)
    voltages = np.interp(times, times[is_good], rows[is_good, 1])
    drawn_c = np.cumsum(currents_a * steps_s)
    # A tester may log the current's fall or a moment of rest after the cutoff.
    end = int(np.where(drawn_c >= 0.98 * drawn_c[-1], voltages, np.inf).argmin())
    good = np.flatnonzero(is_good[: end + 1])
    if good.size < _MIN_READINGS or voltages[end] > (1 - _MIN_VOLTAGE_FALL) * voltages[0]:
        return None
    kept = good[_sample_indices(times[good], drawn_c[good])]
    # Second differences cancel the trend, and their median ignores the load's steps.
    noise_v = float(np.median(np.abs(np.diff(voltages[good], 2)))) / (0.6745 * np.sqrt(6))
    return Discharge(
        drawn_c[kept],
        np.cumsum(voltages * currents_a * steps_s)[kept],
        branch_currents(steps_s, currents_a)[kept],
        voltages[kept],
        rows[kept, 3],
        noise_v,
    )


def _has_valid_voltage(rows: Rows) -> NDArray[np.bool_]:
    """Flag the rows whose voltage is neither missing nor an outlier.

    A voltage is an outlier if it is far from its neighbours while the current is not.
    """
    is_good = ~np.isnan(rows[:, 1])
    if is_good.sum() < _MIN_READINGS:
        return is_good
    voltages, currents_a = rows[is_good, 1], rows[is_good, 2]
    jumps = np.abs(voltages / median_filter(voltages, 5, mode="nearest") - 1)
    swings_a = np.abs(currents_a - median_filter(currents_a, 5, mode="nearest"))
    is_good[is_good] = jumps < 0.1 + 0.4 * swings_a / max(np.abs(currents_a).max(), 1e-12)
    return is_good


def _sample_indices(times: Floats, drawn_c: Floats) -> Ints:
    """Pick rows evenly over charge and time, so that no fast logger or long rest dominates."""
    depth = np.maximum.accumulate(drawn_c) / drawn_c.max()
    progress = depth + 0.3 * (times - times[0]) / (times[-1] - times[0])
    progress += _LAST_PART_SAMPLES * np.clip((depth - 1) / _LAST_PART + 1, 0, 1)
    targets = np.linspace(progress[0], progress[-1], _SAMPLES)
    return np.searchsorted(progress, targets).clip(max=times.size - 1)
