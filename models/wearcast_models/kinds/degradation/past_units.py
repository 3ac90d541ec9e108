"""Condenses past units as the filter would, and finds the scale that they share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.degradation import points as condensed
from wearcast_models.kinds.degradation.likelihood import (
    Observations,
    Wander,
    observe,
    point_variances,
)
from wearcast_models.kinds.degradation.points import AGE, VALUE
from wearcast_models.kinds.degradation.settings import DegradationSettings

# Steps between readings: a bend needs three.
_MIN_INSTANTS = 3
# Units that all start alike, as cracks that are timed from one length, must not bar another start.
_MIN_START_STD = 0.01


@dataclass(frozen=True)
class PastUnit:
    points: Floats
    reading_variance: float
    # The readings from its birth on, and what they were condensed under.
    rows: Rows
    aim: condensed.Aim

    @property
    def age(self) -> float:
        return float(self.points[-1, AGE])

    def at_age(self, age: float) -> "PastUnit | None":
        """The unit as the filter had it then, with finer points than it has of that time later."""
        return _condense(self.rows[self.rows[:, 0] <= self.rows[0, 0] + age], self.aim)


@dataclass(frozen=True)
class PastFleet:
    """Wear is (value − origin) / span, and `start_std` its spread at the first reading."""

    units: list[PastUnit]
    origin: float
    span: float
    start_std: float

    def observations(self, unit: PastUnit, wander: Wander) -> Observations:
        variances = point_variances(unit.points, unit.reading_variance)
        return observe(unit.points, variances, self.origin, self.span, *wander)

    def progress(self, unit: PastUnit) -> float:
        """The wear that the unit was seen to take on."""
        return float(unit.points[-1, VALUE] - unit.points[0, VALUE]) / self.span


def gather(histories: Sequence[History], settings: DegradationSettings) -> PastFleet:
    threshold, aim = settings.threshold, condensed.Aim(settings.threshold, settings.sign or 0.0)
    units = [unit for history in histories if (unit := _condense(history.rows, aim))]
    if not units:
        raise ModelError(
            f"no unit has a value at {_MIN_INSTANTS + 1} or more times before it reaches "
            f"threshold={threshold:g}. Check the threshold, or give longer records."
        )
    starts = np.array([unit.points[0, VALUE] for unit in units])
    origin = float(np.median(starts))
    span = threshold - origin
    moved = float(np.median([unit.points[-1, VALUE] for unit in units] - starts))
    noise = math.sqrt(np.median([unit.reading_variance for unit in units]))
    is_receding = moved * span < 0 and abs(moved) > 0.2 * abs(span) + 4 * noise
    if span == 0 or is_receding or (settings.sign or span) * span < 0:
        raise ModelError(
            f"the units start at about {origin:.4g} and end at about {origin + moved:.4g}, so they "
            f"are not {settings.direction or 'heading'} towards threshold={threshold:g}. "
            "Set it to the value at which a unit has failed."
        )
    # A unit that starts past the threshold says nothing about the way there.
    is_usable = (threshold - starts) * span > 0
    units = [unit for unit, usable in zip(units, is_usable, strict=True) if usable]
    spread = float(np.std(starts[is_usable] / span))
    return PastFleet(units, origin, span, math.hypot(spread, _MIN_START_STD, 0.1 / len(units)))


def _condense(rows: Rows, aim: condensed.Aim) -> PastUnit | None:
    """Stops where the unit is clearly past the threshold: what follows is not its life."""
    stored, points = condensed.new_gauge(), condensed.new_points()
    gauge = stored.view(condensed.GAUGE)[0]
    rows, index = np.ascontiguousarray(rows, dtype=float), -1
    while (index := condensed.absorb(rows, index + 1, stored, points, aim)) >= 0:
        _, value, count = points[int(gauge["points"]) - 1]
        beyond = (value - aim.threshold) * np.sign(aim.threshold - points[0, VALUE])
        noise_std = math.sqrt(condensed.noise_variance(gauge, 0.0, 1e-9) / count)
        if gauge["readings"] >= 3 and beyond > 3 * noise_std:
            break
    condensed.close_point(gauge, points)
    if gauge["instants"] < _MIN_INSTANTS:
        return None
    count = int(gauge["points"])
    variance = condensed.noise_variance(gauge, 0.0, 1e-9)
    return PastUnit(points[:count], variance, rows[rows[:, 0] >= gauge["birth_time"]], aim)
