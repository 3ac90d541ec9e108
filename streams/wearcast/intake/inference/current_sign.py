"""Infers from the readings whether a file writes discharge current as positive or negative.

Drawing more current lowers the voltage at once, and drawing any lowers it over time. So if the
voltage moves in the same direction as the written current, discharge is negative.
"""

from dataclasses import dataclass

import numpy as np

from wearcast.intake.settings import CurrentSign
from wearcast_models.arrays import Flags, Floats

# These are fractions of the largest current: the minimum step, and the minimum current that is more
# than sensor offset.
_MIN_STEP_SHARE, _MIN_FLOW_SHARE = 0.2, 0.05
# No one glitch may outweigh the rest, so a change counts for at most this fraction of the voltage.
_MAX_CHANGE = 0.05
_MIN_STEP_AGREEMENT = 0.6
_MIN_DRIFT = 0.03
# Recovery under a lighter load does not raise the voltage by this fraction.
_FULL_CHARGE_RISE = 0.15
# This drop in log voltage resets a running sum, because no real rise can make up for it.
_RESET_DROP = 100.0


def _largest_rise(change: Floats, is_steady: Flags) -> float:
    """Return the largest rise within any part of a stretch of steady current.

    Parts count because a charge may follow a discharge with no rest between them.
    """
    level = np.cumsum(np.append(0, np.where(is_steady, change, -_RESET_DROP)))
    return float(np.max(level - np.minimum.accumulate(level)))


@dataclass
class SignEvidence:
    """Sums the evidence, from how voltage responds to current, on which sign means discharge.

    `steps` sums the response to steps in the current, and `drift` the response to a steady current.
    Both are positive if discharge is negative. `all_steps` sums the magnitudes in `steps`.
    """

    steps: float = 0.0
    all_steps: float = 0.0
    drift: float = 0.0
    min_current_a: float = 0.0
    max_current_a: float = 0.0
    # The largest rise and fall of the log voltage while a steady current flowed.
    max_rise: float = 0.0
    max_fall: float = 0.0

    def add(self, voltage: Floats, current: Floats, follows: Flags) -> None:
        """Add what consecutive voltages and currents show about which sign means discharge.

        Voltages must be positive. `follows` says, for each row but the first, whether it has the
        same asset as the row before.
        """
        if len(current) < 2:
            return
        low, high = np.quantile(current, (0.002, 0.998), method="nearest").tolist()
        self.min_current_a, self.max_current_a = (
            min(self.min_current_a, low),
            max(self.max_current_a, high),
        )
        largest = max(-self.min_current_a, self.max_current_a)
        change = np.clip(np.diff(np.log(voltage)), -_MAX_CHANGE, _MAX_CHANGE) * follows
        step = np.diff(current)
        is_step = np.abs(step) > _MIN_STEP_SHARE * largest
        self.steps += float(np.sum((change * step)[is_step]))
        self.all_steps += float(np.sum(np.abs(change * step)[is_step]))
        is_steady = ~is_step & (np.abs(current[1:]) > _MIN_FLOW_SHARE * largest)
        self.drift += float(np.sum((change * np.sign(current[1:]))[is_steady]))
        self.max_rise = max(self.max_rise, _largest_rise(change, is_steady))
        self.max_fall = max(self.max_fall, _largest_rise(-change, is_steady))

    @property
    def is_unsigned(self) -> bool:
        """This is true if current flows, and is never more negative than a sensor's offset."""
        return -self.min_current_a < _MIN_FLOW_SHARE * self.max_current_a

    @property
    def shows_charge_and_discharge(self) -> bool:
        """This is true if the voltage both rose and fell by over about 15% under steady current."""
        return min(self.max_rise, self.max_fall) > _FULL_CHARGE_RISE

    @property
    def is_mostly_negative(self) -> bool:
        """This is true if current flows, and is never more positive than a sensor's offset."""
        return self.max_current_a < -_MIN_FLOW_SHARE * self.min_current_a

    def infer_sign(self) -> CurrentSign | None:
        """Return which sign of current the voltage shows to be discharge, or None if unclear."""
        if abs(self.steps) > _MIN_STEP_AGREEMENT * self.all_steps:
            is_negative = self.steps > 0
        elif abs(self.drift) > _MIN_DRIFT:
            is_negative = self.drift > 0
        else:
            return None
        if not is_negative:
            return "discharge_positive"
        # With no negative current at all, the file would hold no discharge.
        return (
            "discharge_negative"
            if -self.min_current_a > _MIN_FLOW_SHARE * self.max_current_a
            else None
        )
