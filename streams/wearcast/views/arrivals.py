"""When something that comes regularly has stopped, judged by its own past and by no config."""

import msgspec

from wearcast_models.settings import DAY_S

# Silence is this many of the longest recent pause.
_TIMEOUT_FACTOR = 3.0
# So that last night's pause is still allowed for tonight, and last month's outage is not.
_HALF_LIFE_S = 7 * DAY_S
# The same for the step between the records' own times, at each record.
_STEP_DECAY = 0.9


class ArrivalStats(msgspec.Struct):
    """In seconds. Times of arrival are Kafka's, so a store that is rebuilt judges alike."""

    heard_at: float = msgspec.field(default=0.0, name="heard_at")
    # The longest recent pause between arrivals. None until there have been two.
    max_gap_s: float | None = msgspec.field(default=None, name="pause")
    # The longest recent step between the records' own times, and the last of those times.
    max_step_s: float = msgspec.field(default=0.0, name="step")
    event_time_s: float | None = msgspec.field(default=None, name="own_time")

    def hear(self, arrived_at: float, event_time_s: float | None) -> None:
        """`event_time_s` is the forecast's, unless it is counted in cycles."""
        if self.heard_at:
            gap_s = max(arrived_at - self.heard_at, 0.0)
            self.max_gap_s = max(gap_s, (self.max_gap_s or 0.0) * 0.5 ** (gap_s / _HALF_LIFE_S))
        self.heard_at = max(arrived_at, self.heard_at)
        if event_time_s is not None:
            if self.event_time_s is not None:
                self.max_step_s = max(
                    event_time_s - self.event_time_s, _STEP_DECAY * self.max_step_s
                )
            self.event_time_s = event_time_s

    def silence_timeout_s(self, min_s: float) -> float:
        """At most a day, unless forecasts are made more seldom than that."""
        max_s = max(DAY_S, _TIMEOUT_FACTOR * self.max_step_s)
        # A feed that has caught up with the clock will go on at its own step, not at the rush's.
        is_in_real_time = (
            self.event_time_s is not None and abs(self.heard_at - self.event_time_s) < max_s
        )
        if self.max_gap_s is None or (is_in_real_time and not self.max_step_s):
            return max_s
        gap_s = max(self.max_gap_s, self.max_step_s) if is_in_real_time else self.max_gap_s
        return min(max(_TIMEOUT_FACTOR * gap_s, min_s), max_s)
