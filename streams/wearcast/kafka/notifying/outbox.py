"""Queues the alarms that one destination has yet to get, and retries them with backoff.

Alarms are always tried oldest first, and none overtakes another while the destination is down. An
alarm that is refused, or keeps failing, is skipped but kept. It is tried again until it arrives, or
until a later change of the same alarm does.
"""

import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from wearcast.kafka.notifying.destinations import Destination

# With the pauses below, this many failures take about 15 seconds.
FAILURES_BEFORE_SKIPPING = 6
_FIRST_PAUSE_S = 0.5
_MAX_PAUSE_S = 60.0
# This longer limit is for an alarm that keeps failing while later ones arrive.
_MAX_OVERTAKEN_PAUSE_S = 600.0

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class PendingAlarm:
    """Holds an alarm that awaits delivery, with its position in Kafka and its retry state."""

    partition: int
    offset: int
    alarm: dict[str, Any]
    tries: int = 0
    # Tries that failed while the destination was not plainly down. A refusal counts as
    # `FAILURES_BEFORE_SKIPPING` of them.
    failures: int = 0
    # Whether a later alarm has been delivered ahead of this one.
    is_overtaken: bool = False
    due_at: float = 0.0

    @property
    def subject(self) -> tuple[str, str, str]:
        """Identifies an alarm across its changes of state, by monitor, asset and rule."""
        return self.alarm["monitor"], self.alarm["asset"], self.alarm["rule"]

    @property
    def may_be_skipped(self) -> bool:
        """Tells whether this alarm has failed so often that later ones may go ahead of it."""
        return self.failures >= FAILURES_BEFORE_SKIPPING

    def __str__(self) -> str:
        alarm = self.alarm
        return f"alarm {alarm['id']!r} ({alarm['asset']!r}, {alarm['rule']} {alarm['state']})"


class AlarmOutbox:
    """Delivers a queue of alarms to one destination, oldest first, and retries those that fail.

    Later alarms go ahead of one that is refused or keeps failing. If a later change of the same
    alarm is delivered, the earlier one is dropped. Callers append to `pending`, and call `deliver`
    repeatedly. `on_sent` is awaited after each delivery, before the next is tried.
    """

    def __init__(
        self,
        destination: Destination,
        on_sent: Callable[[], Awaitable[None]],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.pending: list[PendingAlarm] = []
        self._destination, self._on_sent, self._clock = destination, on_sent, clock
        self._blocked_until = 0.0

    async def deliver(self) -> None:
        """Send as many queued alarms as possible, oldest first, if any is due for an attempt."""
        now = self._clock()
        if now < self._blocked_until or not any(entry.due_at <= now for entry in self.pending):
            return
        for entry in list(self.pending):
            # An alarm not yet overtaken is tried first even before it is due. The fault may be the
            # destination's, and then order must be kept.
            if entry.is_overtaken and now < entry.due_at:
                continue
            if not await self._try(entry):
                return

    async def _try(self, entry: PendingAlarm) -> bool:
        """Try to send one alarm, and return whether the next may be tried."""
        failure, name = await self._destination.send(entry.alarm), self._destination.name
        if failure is None:
            _log.info(f"Sent {entry} to {name}.")
            self._mark_overtaken(self.pending[: self.pending.index(entry)], entry)
            self.pending.remove(entry)
            await self._on_sent()
            return True
        entry.tries += 1
        entry.failures += {"down": 0, "unclear": 1, "refused": FAILURES_BEFORE_SKIPPING}[
            failure.kind
        ]
        max_pause_s = _MAX_OVERTAKEN_PAUSE_S if entry.is_overtaken else _MAX_PAUSE_S
        pause_s = min(_FIRST_PAUSE_S * 2 ** min(entry.tries - 1, 20), max_pause_s)
        pause_s = max(pause_s, failure.retry_after_s)
        entry.due_at = self._clock() + pause_s
        is_skipped = failure.kind != "down" and entry.may_be_skipped
        if not is_skipped:
            self._blocked_until = min(
                entry.due_at, self._clock() + _MAX_PAUSE_S + failure.retry_after_s
            )
        _log.log(
            logging.ERROR if is_skipped else logging.WARNING,
            f"Could not send {entry} to {name}: {failure.reason}. It is tried again within "
            f"{pause_s:g} s, and later alarms {'go ahead' if is_skipped else 'wait'}.",
        )
        return is_skipped

    def _mark_overtaken(self, earlier: list[PendingAlarm], sent: PendingAlarm) -> None:
        """Mark the alarms that `sent` overtook, and drop those that it supersedes."""
        for entry in earlier:
            entry.is_overtaken = True
            if entry.subject == sent.subject:
                self.pending.remove(entry)
                _log.error(f"Gave up on {entry}: {self._destination.name} has had its next change.")
