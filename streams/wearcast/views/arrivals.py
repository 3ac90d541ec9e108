"""Estimates how long a stream of records may pause before it counts as having stopped.

The timeout is learned from the feed's own recent gaps, so it needs no configuration.
"""

import msgspec

from wearcast_models.settings import DAY_S

# A feed is silent after this multiple of its longest recent gap.
_TIMEOUT_FACTOR = 3.0
# The longest gap decays, so last night's gap still counts tonight but last month's outage does not.
_HALF_LIFE_S = 7 * DAY_S
# The longest event-time step decays by this factor with each record.
_STEP_DECAY = 0.9


class ArrivalStats(msgspec.Struct):
    """Tracks the recent gaps between records' arrivals, to learn how long a silence is normal.

    All times are in seconds. Records arrive at their Kafka timestamps, so reading the topics again
    gives the same timeouts. The encoded field names are stored, and must not change.
    """

    # The latest arrival, in seconds since 1970. It is 0 before the first.
    last_seen_at: float = msgspec.field(default=0.0, name="heard_at")
    # The longest recent gap between arrivals. It is None until there have been two.
    max_gap_s: float | None = msgspec.field(default=None, name="pause")
    # The longest recent step between the records' own times, and the last of those times.
    max_step_s: float = msgspec.field(default=0.0, name="step")
    event_time_s: float | None = msgspec.field(default=None, name="own_time")

    def record_arrival(self, arrived_at: float, event_time_s: float | None) -> None:
        """Note that a record arrived, and update the longest recent gap between records.

        `arrived_at` is in seconds since 1970. `event_time_s` is the time that the record itself
        carries. It is None if there is no such time, or if it is counted in cycles.
        """
        if self.last_seen_at:
            gap_s = max(arrived_at - self.last_seen_at, 0.0)
            self.max_gap_s = max(gap_s, (self.max_gap_s or 0.0) * 0.5 ** (gap_s / _HALF_LIFE_S))
        self.last_seen_at = max(arrived_at, self.last_seen_at)
        if event_time_s is not None:
            if self.event_time_s is not None:
                self.max_step_s = max(
                    event_time_s - self.event_time_s, _STEP_DECAY * self.max_step_s
                )
            self.event_time_s = event_time_s

    def silence_timeout_s(self, min_s: float) -> float:
        """Return how many seconds without a record mean that their source has gone silent.

        The timeout is three times the longest recent gap, and at least `min_s`. It is capped at a
        day, or at three times the longest recent step between the records' own times if that is
        longer. Until a gap is known, the timeout is that cap.
        """
        max_s = max(DAY_S, _TIMEOUT_FACTOR * self.max_step_s)
        # Once a backlog is cleared, records arrive at their event-time step, not in a burst.
        is_in_real_time = (
            self.event_time_s is not None and abs(self.last_seen_at - self.event_time_s) < max_s
        )
        if self.max_gap_s is None or (is_in_real_time and not self.max_step_s):
            return max_s
        gap_s = max(self.max_gap_s, self.max_step_s) if is_in_real_time else self.max_gap_s
        return min(max(_TIMEOUT_FACTOR * gap_s, min_s), max_s)
