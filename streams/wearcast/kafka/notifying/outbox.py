"""The alarms that one destination is yet to get, and the order in which to try them.

They are always tried oldest first, and nothing passes an alarm while the destination is down. An
alarm that is refused, or keeps failing, is passed but kept, and is tried again until it arrives or
a later change of the same alarm has.
"""

import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from wearcast.kafka.notifying.destinations import Destination

# With the pauses below, a quarter of a minute.
FAILURES_BEFORE_SKIPPING = 6
_FIRST_PAUSE_S = 0.5
_MAX_PAUSE_S = 60.0
# For an alarm that fails while others arrive.
_MAX_OVERTAKEN_PAUSE_S = 600.0

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class PendingAlarm:
    partition: int
    offset: int
    alarm: dict[str, Any]
    tries: int = 0
    # Tries that failed while the destination was not plainly down.
    failures: int = 0
    # Whether a later alarm has arrived in its place.
    is_overtaken: bool = False
    due_at: float = 0.0

    @property
    def subject(self) -> tuple[str, str, str]:
        return self.alarm["monitor"], self.alarm["asset"], self.alarm["rule"]

    @property
    def may_be_skipped(self) -> bool:
        return self.failures >= FAILURES_BEFORE_SKIPPING

    def __str__(self) -> str:
        alarm = self.alarm
        return f"alarm {alarm['id']!r} ({alarm['asset']!r}, {alarm['rule']} {alarm['state']})"


class AlarmOutbox:
    """`on_sent` is awaited after each delivery, before the next is tried."""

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
        """Go through the letters once, if any is due."""
        now = self._clock()
        if now < self._blocked_until or not any(entry.due_at <= now for entry in self.pending):
            return
        for entry in list(self.pending):
            # Until another has arrived, the fault may be the destination's, and order is kept.
            if entry.is_overtaken and now < entry.due_at:
                continue
            if not await self._try(entry):
                return

    async def _try(self, entry: PendingAlarm) -> bool:
        """Whether the next may be tried."""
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
        for entry in earlier:
            entry.is_overtaken = True
            if entry.subject == sent.subject:
                self.pending.remove(entry)
                _log.error(f"Gave up on {entry}: {self._destination.name} has had its next change.")
