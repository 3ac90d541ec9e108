"""Keeps several input topics in step by the times of their readings, while a worker catches up.

If each partition were passed on as it is read, one would run days ahead of another, whose readings
would then all be late. So each is held back to a horizon: the time that the slowest has reached.
"""

import math
from collections.abc import Iterable

import numpy as np

from wearcast.engine.asset_batch import Arrival, RoutedBatch
from wearcast.engine.stages.messages import Event
from wearcast_models.arrays import Floats, Ints


class Backlog:
    """Buffers one input partition's decoded readings until slower partitions catch up in time."""

    def __init__(self) -> None:
        self.deliveries: list[Arrival] = []
        # The time of the last message so far, in ticks.
        self.last_time = -math.inf

    def add(self, deliveries: list[Arrival]) -> None:
        """Buffer newly decoded input, and note the time of its last message, ignoring backfill."""
        self.deliveries += deliveries
        offsets, times = _live_rows(deliveries)
        if len(offsets):
            self.last_time = times.item(len(offsets) - 1 - offsets[::-1].argmax())

    def take(self, horizon: float) -> list[Arrival]:
        """Remove and return the first buffered messages, up to about the time `horizon` in ticks.

        The horizon is the time that the slowest input partition has reached. Everything is taken if
        the last message is no later than that. A message is never split.
        """
        offsets, times = _live_rows(self.deliveries if self.last_time > horizon else [])
        # Count the rows up to the horizon. Stopping at the first beyond it would let one wrong
        # timestamp hold back all the rest.
        if (count := np.count_nonzero(times <= horizon)) == len(times):
            taken, self.deliveries = self.deliveries, []
            return taken
        offsets.sort()
        last_offset = max(offsets[count] - 1, offsets[count - 1] if count else -1)
        taken, kept = list[Arrival](), list[Arrival]()
        for delivery in self.deliveries:
            if isinstance(delivery, RoutedBatch):
                is_taken = delivery.block.positions <= last_offset
                for side, rows in ((taken, is_taken), (kept, ~is_taken)):
                    if rows.any():
                        side.append(
                            RoutedBatch(delivery.monitor, delivery.asset_batch.select_rows(rows))
                        )
                continue
            block = delivery.block
            if isinstance(block, Event):
                (taken if block.position <= last_offset else kept).append(delivery)
                continue
            cut, length = int(block.positions.searchsorted(last_offset, "right")), len(block.rows)
            if cut:
                taken.append(delivery._replace(block=block.slice(0, cut)))
            if cut < length:
                kept.append(delivery._replace(block=block.slice(cut)))
        self.deliveries = kept
        return taken


def alignment_horizon(unfinished: Iterable[Backlog]) -> float:
    """Return the time, in ticks, up to which the slowest unfinished input partition has been read.

    `unfinished` holds the buffers of the partitions that have more to read. If there are none,
    return infinity. Callers hold back later readings, so that all partitions stay in step.
    """
    return min((backlog.last_time for backlog in unfinished), default=math.inf)


def _live_rows(deliveries: list[Arrival]) -> tuple[Ints, Floats]:
    """Return the offsets and times that show how far a feed has come. Backfill is left out."""
    offsets, times = [np.empty(0, np.int64)], [np.empty(0)]
    for block in (delivery.block for delivery in deliveries if not delivery.block.history):
        if not isinstance(block, Event):
            offsets.append(block.positions)
            times.append(block.rows[:, 0])
        elif math.isfinite(block.time):
            offsets.append(np.array([block.position]))
            times.append(np.array([block.time]))
    return np.concatenate(offsets), np.concatenate(times)
