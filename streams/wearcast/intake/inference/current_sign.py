"""Tells from the readings which way a file counts its current.

Drawing more current lowers the voltage at once, and drawing any lowers it over time. So where the
voltage moves with the current as written, discharge is negative.
"""

from dataclasses import dataclass

import numpy as np

from wearcast.intake.settings import CurrentSign
from wearcast_models.arrays import Flags, Floats

# Shares of the largest current: a step in it, and the least that is no offset of the sensor.
_STEP, _FLOWING = 0.2, 0.05
# No one glitch may outweigh the rest, so a change counts for at most this share of the voltage.
_MAX_CHANGE = 0.05
_CLEAR_MAJORITY = 0.6
_CLEAR_DRIFT = 0.03
# Recovery under a lighter load does not raise the voltage by this share.
_A_WHOLE_CHARGE = 0.15
# A fall in the logarithm of the voltage that no stretch makes up.
_A_BREAK = 100.0


def _largest_gain(change: Floats, is_steady: Flags) -> float:
    """Within any part of a steady stretch, since a charge may follow a discharge with no rest."""
    level = np.cumsum(np.append(0, np.where(is_steady, change, -_A_BREAK)))
    return float(np.max(level - np.minimum.accumulate(level)))


@dataclass
class SignEvidence:
    """The sums are positive where discharge is negative."""

    steps: float = 0.0
    all_steps: float = 0.0
    drift: float = 0.0
    lowest_a: float = 0.0
    highest_a: float = 0.0
    # The most that the voltage rose, and fell, while a steady current flowed.
    most_rise: float = 0.0
    most_fall: float = 0.0

    def add(self, voltage: Floats, current: Floats, follows: Flags) -> None:
        """`follows` says of each row but the first whether it is of the same asset as the last."""
        if len(current) < 2:
            return
        low, high = np.quantile(current, (0.002, 0.998), method="nearest").tolist()
        self.lowest_a, self.highest_a = min(self.lowest_a, low), max(self.highest_a, high)
        largest = max(-self.lowest_a, self.highest_a)
        change = np.clip(np.diff(np.log(voltage)), -_MAX_CHANGE, _MAX_CHANGE) * follows
        step = np.diff(current)
        is_step = np.abs(step) > _STEP * largest
        self.steps += float(np.sum((change * step)[is_step]))
        self.all_steps += float(np.sum(np.abs(change * step)[is_step]))
        is_steady = ~is_step & (np.abs(current[1:]) > _FLOWING * largest)
        self.drift += float(np.sum((change * np.sign(current[1:]))[is_steady]))
        self.most_rise = max(self.most_rise, _largest_gain(change, is_steady))
        self.most_fall = max(self.most_fall, _largest_gain(-change, is_steady))

    @property
    def is_unsigned(self) -> bool:
        return -self.lowest_a < _FLOWING * self.highest_a

    @property
    def goes_both_ways(self) -> bool:
        return min(self.most_rise, self.most_fall) > _A_WHOLE_CHARGE

    @property
    def is_mostly_negative(self) -> bool:
        return self.highest_a < -_FLOWING * self.lowest_a

    def verdict(self) -> CurrentSign | None:
        if abs(self.steps) > _CLEAR_MAJORITY * self.all_steps:
            is_negative = self.steps > 0
        elif abs(self.drift) > _CLEAR_DRIFT:
            is_negative = self.drift > 0
        else:
            return None
        if not is_negative:
            return "discharge_positive"
        # With no negative current at all, the file would hold no discharge.
        return "discharge_negative" if -self.lowest_a > _FLOWING * self.highest_a else None
