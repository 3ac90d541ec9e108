"""Computes away from the event loop, which so keeps up heartbeats even while numba compiles."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from wearcast.kafka.status import WorkerStatus

Returned = TypeVar("Returned")


class Computer:
    """One thread takes all ordinary work in turn, and another the calls that take long."""

    def __init__(self, status: WorkerStatus) -> None:
        self._seconds = status.stage_seconds
        self._ordinary = ThreadPoolExecutor(1, "wearcast-stages")
        self._aside = ThreadPoolExecutor(1, "wearcast-fits")

    async def run(self, label: str, call: Callable[..., Returned], *arguments: Any) -> Returned:
        return await self._run_in(self._ordinary, label, lambda: call(*arguments))

    async def run_aside(self, label: str, call: Callable[[], Returned]) -> Returned:
        return await self._run_in(self._aside, label, call)

    async def _run_in(
        self, executor: ThreadPoolExecutor, label: str, call: Callable[[], Returned]
    ) -> Returned:
        def timed() -> tuple[Returned, float]:
            start = time.thread_time()
            return call(), time.thread_time() - start

        returned, seconds = await asyncio.get_running_loop().run_in_executor(executor, timed)
        self._seconds[label] += seconds
        return returned
