"""Holds the compiled code that advances an asset's clock, and accepts readings that are in order.

The clock is an array of `order_state.CLOCK_FIELDS`: the newest time accepted, the usual step
between readings, and the time up to which they were passed on. It follows the readings, not the
wall clock.
"""

import functools
import math
from typing import Any

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.input_checks.order_state import (
    CLOCK,
)
from wearcast_models.arrays import Floats, Rows
from wearcast_models.compiled import kernel

# A gap is a time jump if it is longer than both `max_gap` and this many usual steps.
_STEPS_IN_A_JUMP = 20.0
# The usual step grows by at most this factor per reading, so one long gap does not become usual.
_MAX_STEP_GROWTH = 2.0


@functools.lru_cache(maxsize=256)
def kernel_arguments(monitor: Monitor) -> tuple[Floats, float, bool]:
    """Return a monitor's `(limits, max_gap, reorders)`, for putting readings in time order.

    `limits` has a row of (low, high) for each input, and `max_gap` is that setting in ticks. Both
    are arguments of `accept_in_order`. `reorders` says whether `lateness` is above 0.
    """
    limits = np.array([(column.low, column.high) for column in monitor.inputs], float)
    return limits, monitor.settings.max_gap, monitor.settings.lateness > 0


@kernel
def jump_threshold(clock: Floats, max_gap: float) -> float:
    """Return the longest gap between two readings, in ticks, that casts no doubt on the clock.

    That is `max_gap`, or 20 of the asset's usual steps if longer. `clock` holds the usual step.
    """
    times: Any = clock.view(CLOCK)[0]
    return max(max_gap, _STEPS_IN_A_JUMP * float(times.step))


@kernel
def advance_clock(clock: Floats, time: float) -> None:
    """Store an asset's newest time in `clock`, and update the usual step between its readings."""
    times: Any = clock.view(CLOCK)[0]
    step = time - times.newest
    if step < math.inf:
        times.step = min(step, _MAX_STEP_GROWTH * times.step) if times.step else step
    times.newest = time


@kernel
def accept_in_order(rows: Rows, start: int, clock: Floats, limits: Floats, max_gap: float) -> int:
    """Accept rows from `start` while they are in order, and return the index at which it stopped.

    It stops at a row that is late, a duplicate or suspiciously far ahead, or has a value outside
    `limits`, which holds (low, high) for each input. If it accepts all rows, it returns
    `len(rows)`. `clock`, which holds the asset's newest time, is advanced in place.
    """
    times: Any = clock.view(CLOCK)[0]
    for index in range(start, rows.shape[0]):
        time = rows[index, 0]
        if time <= times.released or time - times.newest > jump_threshold(clock, max_gap):
            return index
        for column in range(limits.shape[0]):
            value = rows[index, column + 1]
            if value < limits[column, 0] or value > limits[column, 1]:
                return index
        advance_clock(clock, time)
        times.released = time
    return int(rows.shape[0])
