"""Logs changes in a worker's status, so that an operator need not find them in the metrics."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import NoReturn

from wearcast.kafka.worker.status import WorkerStatus

_log = logging.getLogger(__name__)

_TICK_S = 1.0
# The first check of the input comes this long after the first message. By then each tag of a
# reading has arrived, and someone trying the worker out is still watching.
_FIRST_CHECK_S = 5.0
_CHECK_INTERVAL_S = 60.0


class StatusLogger:
    """Logs moved partitions, reasons for not being ready, and input that is mostly rejected."""

    def __init__(self, status: WorkerStatus) -> None:
        self._status = status
        self._partitions: set[int] = set()
        self._not_ready_reasons: dict[str, str] = {}
        # The counts of messages, readings and rejections at the last check.
        self._counts = 0, 0, 0

    async def run(self, take_warnings: Callable[[], Awaitable[list[str]]]) -> NoReturn:
        """Log a worker's status changes each second, and input problems each minute, for ever.

        `take_warnings` returns new warnings about the input, such as missing fields, to log too.
        """
        check_at = None
        while True:
            await asyncio.sleep(_TICK_S)
            self.report_partitions()
            self.report_readiness()
            if check_at is None and self._status.messages:
                check_at = time.monotonic() + _FIRST_CHECK_S
            if check_at is not None and time.monotonic() > check_at:
                check_at = time.monotonic() + _CHECK_INTERVAL_S
                self.report_rejections()
                for warning in await take_warnings():
                    _log.warning(warning)

    def report_partitions(self) -> None:
        """Log the partitions that were gained or lost since the last call."""
        if self._status.is_ready:
            before, self._partitions = self._partitions, set(self._status.partitions)
            if lost := before - self._partitions:
                _log.info(f"Lost partitions {_format_partitions(lost)} to other workers.")
            if gained := self._partitions - before:
                _log.info(f"Took over partitions {_format_partitions(gained)}.")

    def report_readiness(self) -> None:
        """Log when a missing topic, an unavailable decoder or a stalled write begins and ends.

        An outage, a worker of another release and a normal start are logged elsewhere.
        """
        status, before = self._status, self._not_ready_reasons
        now = {key: status.not_ready_reasons.get(key) for key in ("topics", "decoder")}
        now["stall"] = status.stall_reason() if status.has_broker else None
        self._not_ready_reasons = {key: reason for key, reason in now.items() if reason}
        for key in self._not_ready_reasons.keys() - before.keys():
            advice = ". Check that enough of its replicas are in sync" * (key == "stall")
            _log.error(f"Not ready: {self._not_ready_reasons[key].rstrip('.')}{advice}.")
        for key in before.keys() - self._not_ready_reasons.keys():
            _log.warning(f"No longer so: {before[key].rstrip('.')}.")

    def report_rejections(self) -> None:
        """Log a warning if most of the input since the last call was rejected.

        That means more rejections than half the messages, and than half the readings.
        """
        status, before = self._status, self._counts
        self._counts = status.messages, status.readings.copy().total(), status.rejections.total()
        messages, readings, rejected = (a - b for a, b in zip(self._counts, before, strict=True))
        if messages and 2 * rejected > max(messages, readings):
            _log.warning(
                f"Input is mostly rejected: {rejected:,} rejections for the last {messages:,} "
                f"messages. The latest: {status.last_rejection.rstrip('.')}. "
                "`wearcast tail rejected --from-start` shows them all."
            )


def _format_partitions(partitions: set[int]) -> str:
    return ", ".join(map(str, sorted(partitions)))
