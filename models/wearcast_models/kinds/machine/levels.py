"""All that is kept of a machine's readings: each sensor's starting level, and its recent ones.

A level is a mean of residuals, weighted by how recent they are. It is kept with its total weight,
so readings may come at any pace, and any sensor may be missing from any of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.compiled import kernel

# The starting level is the mean over this first share of a usual life.
START_SHARE = 0.1
# The recent levels forget over these shares of it. Together they show level, slope and bend.
MEMORY_SHARES = np.array([0.015, 0.04, 0.1, 0.25, 1.0])
# Rows of `Levels.means`: the start, then the recent levels from the quickest.
START, FAST, SMOOTH = 0, 1, 2
# A sensor is out once it has been silent for this share of a usual life, while others were not.
_OFFLINE_AFTER_SHARE = 0.02
# A spike counts as no more than this many times the noise; after a silence, this many spreads more.
_MAX_JUMP_IN_NOISES, _EXTRA_JUMP_AFTER_GAP = 6.0, 6.0


@dataclass(slots=True)
class SensorLevels:
    # [start or memory, sensor]
    means: Floats
    weights: Floats
    # The time of each sensor's last residual, and of the first of all.
    seen_at: Floats
    born_at: float = math.nan


class LevelSnapshots(NamedTuple):
    """`Levels` at some moments, each with a first axis for the moment."""

    ages: Floats
    means: Floats
    # The weight of each sensor's steady level: about a count of readings, and 0 if it is out.
    counts: Floats


def new_levels(sensor_count: int) -> SensorLevels:
    shape = (1 + MEMORY_SHARES.size, sensor_count)
    return SensorLevels(np.zeros(shape), np.zeros(shape), np.full(sensor_count, -math.inf))


def update_levels(levels: SensorLevels, residuals: Rows, noises: Floats, usual_life: float) -> None:
    if math.isnan(levels.born_at):
        usable = residuals[~np.isnan(residuals[:, 1:]).all(axis=1)]
        levels.born_at = float(usable[0, 0]) if len(usable) else math.nan
    arrays = levels.means, levels.weights, levels.seen_at
    _update_levels(arrays, residuals, noises, levels.born_at, usual_life)


def snapshot(levels: SensorLevels, usual_life: float) -> LevelSnapshots:
    """At the last residual."""
    last = levels.seen_at.max()
    counts = levels.weights[SMOOTH] * (levels.seen_at >= last - _OFFLINE_AFTER_SHARE * usual_life)
    return LevelSnapshots(
        np.array([last - levels.born_at]), levels.means[None].copy(), counts[None]
    )


def snapshots_after(
    residuals: Rows, stops: Ints, noises: Floats, usual_life: float
) -> LevelSnapshots:
    """After each of the rows `stops`. Every row must hold some residual."""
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
