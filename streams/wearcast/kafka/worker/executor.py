"""Runs the stages' computations on threads, away from the event loop.

The loop therefore keeps up its heartbeats to Kafka, even while numba compiles.
"""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from wearcast.kafka.worker.status import WorkerStatus

_BUSY_GRACE_S = 0.02


class StageExecutor:
    """Runs the stages' work in order on one thread, and slow calls such as model fits on another.

    Each call's CPU time is added to `WorkerStatus.stage_seconds`, under the label given.
    """

    def __init__(self, status: WorkerStatus) -> None:
        self._cpu_seconds = status.stage_seconds
        self._stage_thread = ThreadPoolExecutor(1, "wearcast-stages")
        self._long_call_thread = ThreadPoolExecutor(1, "wearcast-fits")
        self._active_calls = 0
        self._last_returned_at = 0.0

    @property
    def is_busy(self) -> bool:
        """Tells whether the stages' thread is working, or just was. Model fits do not count."""
        return self._active_calls > 0 or time.monotonic() - self._last_returned_at < _BUSY_GRACE_S

    async def run[Returned](
        self, label: str, call: Callable[..., Returned], *arguments: Any
    ) -> Returned:
        """Call `call(*arguments)` on the stages' thread, and return its result.

        Its CPU time is added to the worker's metrics under `label`, such as a stage's name.
        """
        self._active_calls += 1
        try:
            return await self._run_in(self._stage_thread, label, lambda: call(*arguments))
        finally:
            self._active_calls, self._last_returned_at = self._active_calls - 1, time.monotonic()

    async def run_long_call[Returned](self, label: str, call: Callable[[], Returned]) -> Returned:
        """Make a slow call, such as a model fit, off the stages' thread, and return its result.

        Such calls run one at a time. Their CPU time is added to the worker's metrics under `label`.
        """
        return await self._run_in(self._long_call_thread, label, call)

    async def _run_in[Returned](
        self, thread: ThreadPoolExecutor, label: str, call: Callable[[], Returned]
    ) -> Returned:
        def timed() -> tuple[Returned, float]:
            start = time.thread_time()
            return call(), time.thread_time() - start

        returned, seconds = await asyncio.get_running_loop().run_in_executor(thread, timed)
        self._cpu_seconds[label] += seconds
        return returned
