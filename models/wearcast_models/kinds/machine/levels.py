"""Keeps the running means, called levels, that stand in for all of a machine's readings.

They are means of residuals: each sensor's departure from what the speed, load and so on predict.
Each sensor has a starting level and five recent levels. A recent level forgets exponentially, over
a fraction of the usual life (the past machines' median). It is kept with its total weight, so
readings may come at any interval, and any sensor may be missing from any of them.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.compiled import kernel
from wearcast_models.stored_arrays import ArraySpec

# The starting level is the mean over this first fraction of a usual life.
START_SHARE = 0.1
# The recent levels have time constants of these fractions of a usual life. Together they show
# level, slope and curvature.
MEMORY_SHARES = np.array([0.015, 0.04, 0.1, 0.25, 1.0])
# These are rows of `SensorLevels.means`: the starting level, and the two recent levels with the
# shortest memories.
START, FAST, SMOOTH = 0, 1, 2
# A sensor is offline once it has been silent for this fraction of a usual life, while others were
# not.
_OFFLINE_AFTER_SHARE = 0.02
# A residual is clipped to within this many times the noise of the fast level. After a long gap, or
# at the first reading, the limit is wider by up to this many units of a residual.
_MAX_JUMP_IN_NOISES, _EXTRA_JUMP_AFTER_GAP = 6.0, 6.0


@dataclass(slots=True)
class SensorLevels:
    """Holds one machine's running means of each sensor's residual, with their weights."""

    # [level, sensor]: the starting level, then one level for each of `MEMORY_SHARES`.
    means: Annotated[Floats, ArraySpec(1 + MEMORY_SHARES.size, "sensors")]
    weights: Annotated[Floats, ArraySpec(1 + MEMORY_SHARES.size, "sensors")]
    # The time of each sensor's last residual, and the time of the machine's first.
    seen_at: Annotated[Floats, ArraySpec("sensors")]
    born_at: float = math.nan


class LevelSnapshots(NamedTuple):
    """Holds copies of the running means of a machine's sensors, at one or more moments."""

    # [moment]: the age in ticks.
    ages: Floats
    # [moment, level, sensor]
    means: Floats
    # [moment, sensor]: the smooth level's weight. It is about a count of readings, and 0 if the
    # sensor is offline.
    counts: Floats


def new_levels(sensor_count: int) -> SensorLevels:
    """Return empty running means for the sensors of a machine that has no readings yet."""
    shape = (1 + MEMORY_SHARES.size, sensor_count)
    return SensorLevels(np.zeros(shape), np.zeros(shape), np.full(sensor_count, -math.inf))


def update_levels(levels: SensorLevels, residuals: Rows, noises: Floats, usual_life: float) -> None:
    """Update `levels`, the running means of each sensor's residual, in place.

    A row of `residuals` is a time, then each sensor's departure from what the operating conditions
    predict. NaN is skipped.

    `noises` holds each sensor's standard deviation, by which spikes are clipped. `usual_life`, the
    past machines' median life in ticks, sets the time constants of the means.
    """
    if math.isnan(levels.born_at):
        usable = residuals[~np.isnan(residuals[:, 1:]).all(axis=1)]
        levels.born_at = float(usable[0, 0]) if len(usable) else math.nan
    arrays = levels.means, levels.weights, levels.seen_at
    _update_levels(arrays, residuals, noises, levels.born_at, usual_life)


def snapshot(levels: SensorLevels, usual_life: float) -> LevelSnapshots:
    """Return a copy of the running means of a machine's sensors, as of its latest residual.

    A sensor that has been silent for 2% of `usual_life` by then gets a count of 0.
    """
    last = levels.seen_at.max()
    counts = levels.weights[SMOOTH] * (levels.seen_at >= last - _OFFLINE_AFTER_SHARE * usual_life)
    return LevelSnapshots(
        np.array([last - levels.born_at]), levels.means[None].copy(), counts[None]
    )


def snapshots_after(
    residuals: Rows, stops: Ints, noises: Floats, usual_life: float
) -> LevelSnapshots:
    """Replay a machine's residuals, and return their running means after each row in `stops`.

    `stops` holds increasing row indices. Every row must hold the time and at least one residual.
    `noises` and `usual_life` are passed to `update_levels`.
    """
    levels, snapshots = new_levels(noises.size), []
    for start, stop in zip([-1, *stops.tolist()], stops.tolist(), strict=False):
        update_levels(levels, residuals[start + 1 : stop + 1], noises, usual_life)
        snapshots.append(snapshot(levels, usual_life))
    return LevelSnapshots(*map(np.concatenate, zip(*snapshots, strict=True)))


@kernel
def _update_levels(
    arrays: tuple[Floats, Floats, Floats],
    rows: Rows,
    noises: Floats,
    born_at: float,
    usual_life: float,
) -> None:
    means, weights, seen_at = arrays
    decays, decay_step = np.ones(len(means)), math.nan
    for index in range(len(rows)):
        time = rows[index, 0]
        for sensor in range(noises.size):
            value, step = rows[index, 1 + sensor], time - seen_at[sensor]
            if math.isnan(value):
                continue
            if step != decay_step:
                decay_step = step
                for memory in range(MEMORY_SHARES.size):
                    decays[FAST + memory] = math.exp(-step / (MEMORY_SHARES[memory] * usual_life))
            # The longer a sensor was silent, the further it may truly have moved.
            max_jump = _MAX_JUMP_IN_NOISES * noises[sensor] + _EXTRA_JUMP_AFTER_GAP * (
                1 - decays[SMOOTH + 1]
            )
            value = min(max(value, means[FAST, sensor] - max_jump), means[FAST, sensor] + max_jump)
            for row in range(
                START if time - born_at <= START_SHARE * usual_life else FAST, len(means)
            ):
                weights[row, sensor] = decays[row] * weights[row, sensor] + 1
                means[row, sensor] += (value - means[row, sensor]) / weights[row, sensor]
            seen_at[sensor] = time
