"""Prepares the histories of past assets (units) for fitting a degradation model.

Each history is averaged into a few dozen points, as in live tracking. The fleet's median first
value and the threshold then give one scale of wear for all units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.degradation import condenser
from wearcast_models.kinds.degradation.condenser import AGE, VALUE
from wearcast_models.kinds.degradation.likelihood import (
    Observations,
    Wander,
    make_observations,
    point_variances,
)
from wearcast_models.kinds.degradation.settings import DegradationSettings

# A unit needs this many steps in time between its readings to show a bend.
_MIN_TIME_STEPS = 3
# Past units may all start alike, as do cracks that are timed from one length. This floor keeps
# other starting values possible.
_MIN_START_STD = 0.01


@dataclass(frozen=True)
class PastUnit:
    """Holds one past asset's training history, averaged into a few dozen (age, value) points."""

    points: Floats
    reading_variance: float
    # The readings from the start of its life, after any run-in, and the options that condensed
    # them.
    rows: Rows
    options: condenser.CondenserOptions

    @property
    def age(self) -> float:
        """Return the past asset's age in ticks at the last of its averaged readings."""
        return float(self.points[-1, AGE])

    def at_age(self, age: float) -> PastUnit | None:
        """Return this history as live tracking had it at `age`, or None if too few readings remain.

        The readings are averaged again, since later merging coarsens the early means.
        """
        return _condense(self.rows[self.rows[:, 0] <= self.rows[0, 0] + age], self.options)


@dataclass(frozen=True)
class PastFleet:
    """Holds the past assets used for fitting, and the scale of wear that they share.

    Wear is (value − origin) / span. `start_std` is its spread between assets at the first reading.
    """

    units: list[PastUnit]
    origin: float
    span: float
    start_std: float

    def observations(self, unit: PastUnit, wander: Wander) -> Observations:
        """Return a past asset's averaged readings as numpy records of age, wear and variances.

        `wander` sets the size of the asset's random drift off its wear curve.
        """
        variances = point_variances(unit.points, unit.reading_variance)
        return make_observations(unit.points, variances, self.origin, self.span, *wander)

    def progress(self, unit: PastUnit) -> float:
        """Return the wear that a past asset gained over its history. A whole life is 1."""
        return float(unit.points[-1, VALUE] - unit.points[0, VALUE]) / self.span


def condense_histories(histories: Sequence[History], settings: DegradationSettings) -> PastFleet:
    """Average each training history into a few dozen points, and find a shared scale of wear.

    Raises `ModelError` if none is long enough, or if the values do not head towards the threshold.
    """
    threshold, options = (
        settings.threshold,
        condenser.CondenserOptions(settings.threshold, settings.sign or 0.0),
    )
    units = [unit for history in histories if (unit := _condense(history.rows, options))]
    if not units:
        raise ModelError(
            f"no unit has a value at {_MIN_TIME_STEPS + 1} or more times before it "
            f"reaches threshold={threshold:g}. Check the threshold, or give longer records."
        )
    starts = np.array([unit.points[0, VALUE] for unit in units])
    origin = float(np.median(starts))
    span = threshold - origin
    moved = float(np.median([unit.points[-1, VALUE] for unit in units] - starts))
    noise = math.sqrt(np.median([unit.reading_variance for unit in units]))
    is_moving_away = moved * span < 0 and abs(moved) > 0.2 * abs(span) + 4 * noise
    if span == 0 or is_moving_away or (settings.sign or span) * span < 0:
        raise ModelError(
            f"the units start at about {origin:.4g} and end at about {origin + moved:.4g}, so they "
            f"are not {settings.direction or 'heading'} towards threshold={threshold:g}. "
            "Set it to the value at which a unit has failed."
        )
    # A unit that starts past the threshold says nothing about the approach to it.
    is_usable = (threshold - starts) * span > 0
    units = [unit for unit, usable in zip(units, is_usable, strict=True) if usable]
    spread = float(np.std(starts[is_usable] / span))
    return PastFleet(units, origin, span, math.hypot(spread, _MIN_START_STD, 0.1 / len(units)))


def _condense(rows: Rows, options: condenser.CondenserOptions) -> PastUnit | None:
    """Condense one history, or return None if it is too short.

    Readings after the unit is clearly past the threshold are no part of its life, and are ignored.
    """
    stats_array, points = condenser.READING_STATS_FIELDS.new(), condenser.new_points()
    stats = stats_array.view(condenser.READING_STATS)[0]
    rows, index = np.ascontiguousarray(rows, dtype=float), -1
    while (index := condenser.add_readings(rows, index + 1, stats_array, points, options)) >= 0:
        _, value, count = points[int(stats["point_count"]) - 1]
        overshoot = (value - options.threshold) * np.sign(options.threshold - points[0, VALUE])
        noise_std = math.sqrt(condenser.noise_variance(stats, 0.0, 1e-9) / count)
        if stats["reading_count"] >= 3 and overshoot > 3 * noise_std:
            break
    condenser.close_point(stats, points)
    if stats["step_count"] < _MIN_TIME_STEPS:
        return None
    count = int(stats["point_count"])
    variance = condenser.noise_variance(stats, 0.0, 1e-9)
    return PastUnit(points[:count], variance, rows[rows[:, 0] >= stats["first_time"]], options)
