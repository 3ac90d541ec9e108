"""Represents the future load as a schedule that a user gives, repeated until the asset fails."""

from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.prediction.load import MarkovLoad


@dataclass(frozen=True)
class LoadPlan:
    """A load plan is a repeating schedule, with each segment's end time, mean and peak load."""

    ends: Floats
    means: Floats
    peaks: Floats

    @property
    def mean(self) -> float:
        """Return the time-weighted mean load over one period of the schedule."""
        return float(np.diff(self.ends, prepend=0) @ self.means / self.ends[-1])

    def loads_after(self, elapsed: float, step_ends: Floats) -> MarkovLoad:
        """Return each future step's load, starting `elapsed` ticks into the repeating schedule.

        `step_ends` counts from that start. The result is a chain with one Markov state, whose mean
        and peak load change from step to step.
        """
        period, count = self.ends[-1], self.ends.size
        times = elapsed % period + np.append(0, step_ends)
        rounds, within = np.divmod(times, period)
        totals = np.append(0, np.cumsum(np.diff(self.ends, prepend=0) * self.means))
        used = rounds * totals[-1] + np.interp(within, np.append(0, self.ends), totals)
        # Each step meets the segments from `first` to `last`, counted over two rounds.
        first = np.searchsorted(self.ends, within[:-1], side="right")
        last = np.searchsorted(self.ends, within[1:]) + count * np.diff(rounds)
        last = np.clip(last, first, first + count - 1).astype(np.int64)
        bounds = np.column_stack((first, last + 1)).ravel()
        peaks = np.maximum.reduceat(np.tile(self.peaks, 3), bounds)[::2]
        means = np.diff(used) / np.diff(times)
        return MarkovLoad(
            means[:, None], peaks[:, None].copy(), np.ones((1, 1)), np.ones(1), step_ends
        )
