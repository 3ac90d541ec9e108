"""Distributes a replay's assets over several processes, once the run is long enough to gain.

A replay begins in this process. The pool is started after `START_POOL_AFTER_S` of work, or at once
if the input is large. When its processes are ready, each takes over some of the assets. An asset's
records do not depend on where it is computed, and outputs are collected in input order. The files
are therefore the same for any number of processes.
"""

import atexit
import contextlib
import dataclasses
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetKey
from wearcast.engine.stages.messages import Delivery, FarmReport, RoutedAnswer
from wearcast.replay.gc_tuning import tune_gc
from wearcast.replay.replay import Replay, ReplayOutput, StatesAndTraces
from wearcast_models import compiled

START_POOL_AFTER_S = 1.5
# Multiples of this assign assets evenly but with no period. With round-robin assignment, one
# process would get every turbine's gearbox.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# Each process costs about 200 MB, and one reader cannot feed more.
_MAX_PROCESSES = 16

# One process's deliveries and farm answers, without the monitors, which it has already.
type _Shard = list[tuple[type[Delivery] | type[RoutedAnswer], AssetKey, Any]]


def core_count() -> int:
    """Return how many processes to use: the cores available to this one, up to 16."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_PROCESSES)


class LoggingProcessPool(ProcessPoolExecutor):
    """Runs tasks in spawned processes, and forwards their JIT compilation logs to this process.

    This process needs those logs to show the progress of compiling.
    """

    def __init__(self, count: int) -> None:
        # A fork would copy the locks of the reader's threads.
        context = multiprocessing.get_context("spawn")
        self._log_receiver, self._log_sender = context.Pipe(duplex=False)
        super().__init__(count, context, _prepare_process, (self._log_sender,))
        threading.Thread(target=_forward_logs, args=[self._log_receiver], daemon=True).start()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Shut the pool down, and close this process's sending end of the log pipe."""
        super().shutdown(wait, cancel_futures=cancel_futures)
        self._log_sender.close()


def _forward_logs(receiver: Connection) -> None:
    with receiver, contextlib.suppress(EOFError, OSError):
        while record := receiver.recv():
            if compiled.log.isEnabledFor(record.levelno):
                compiled.log.handle(record)


class ReplayPool:
    """Starts and stops the child processes of a replay.

    Each process has an executor of its own, because it keeps the state of its assets and must get
    all their work. `size` is the number of processes, by default one per core, up to 16.
    """

    def __init__(self, monitors: Iterable[Monitor], size: int | None = None) -> None:
        self.size = size or core_count()
        self.executors: list[LoggingProcessPool] = []
        self._monitors = list(monitors)
        self._starting: list[Future[bool]] = []

    def start(self) -> None:
        """Start the processes without waiting, unless they are running or the size is 1."""
        if self.size > 1 and not self.executors:
            # The copies leave behind each monitor's built kind, which need not be picklable.
            monitors = [dataclasses.replace(monitor) for monitor in self._monitors]
            self.executors = [LoggingProcessPool(1) for _ in range(self.size)]
            self._starting = [executor.submit(_start, monitors) for executor in self.executors]

    def is_ready(self) -> bool:
        """Return whether every process has started. Raise the error of one that failed to."""
        return bool(self.executors) and all(
            future.done() and future.result() for future in self._starting
        )

    def close(self) -> None:
        """Cancel the queued work, and wait for the processes to exit."""
        for executor in self.executors:
            executor.shutdown(cancel_futures=True)


class Dispatcher:
    """Routes a replay's readings to the process that owns each asset, and keeps outputs in order.

    Work runs in this process until the pool is ready.
    """

    def __init__(self, replay: Replay, pool: ReplayPool) -> None:
        self._replay = replay
        self._pool = pool
        self.size = pool.size
        self._work_before_pool_s = START_POOL_AFTER_S
        self._is_warm = False
        self.is_distributed = False
        self._process_of: dict[AssetKey, int] = {}

    def submit(
        self, deliveries: Sequence[Delivery | RoutedAnswer]
    ) -> Callable[[], list[ReplayOutput]]:
        """Start processing assets' readings, events or peer medians, each in its asset's process.

        Return a function that waits for the outputs, and returns them in input order.
        """
        outputs: list[ReplayOutput] = []
        while len(outputs) < len(deliveries) and not self._distribute_if_due():
            started = time.perf_counter()
            outputs.append(self._replay.apply(deliveries[len(outputs)]))
            # The first call loads the compiled code, so its time does not predict the work ahead.
            if self._is_warm:
                self._work_before_pool_s -= time.perf_counter() - started
            self._is_warm = True
        shards: dict[int, _Shard] = {}
        order = []
        for delivery in deliveries[len(outputs) :]:
            key = delivery.monitor.name, delivery.asset
            order.append(self._assign(key))
            shards.setdefault(order[-1], []).append((type(delivery), key, delivery.block))
        executors = self._pool.executors
        futures = {index: executors[index].submit(_apply, shard) for index, shard in shards.items()}

        def collect() -> list[ReplayOutput]:
            results = {index: iter(future.result()) for index, future in futures.items()}
            for index in order:
                output, reports = next(results[index])
                outputs.append(output)
                self._replay.pipeline.reports += reports
            return outputs

        return collect

    def gather(self) -> None:
        """Move every asset's state and plot history from the child processes back into this one.

        The next `submit` distributes them again.
        """
        if self.is_distributed:
            for future in [executor.submit(_pop_assets) for executor in self._pool.executors]:
                self._replay.add_assets(future.result())
            self.is_distributed = False

    def _distribute_if_due(self) -> bool:
        """Start the pool when due, and move assets once it is ready. Return `is_distributed`."""
        pipeline, pool = self._replay.pipeline, self._pool
        if self.is_distributed or len(pipeline.states) < 2:
            return self.is_distributed
        if self._work_before_pool_s <= 0:
            pool.start()
        if pool.is_ready():
            shards: list[list[AssetKey]] = [[] for _ in pool.executors]
            for key in sorted({*pipeline.states, *self._replay.traces}):
                shards[self._assign(key)].append(key)
            options = self._replay.keeps_records, self._replay.spool_folder
            transfers = [
                executor.submit(_add_assets, self._replay.pop_assets(keys), *options)
                for executor, keys in zip(pool.executors, shards, strict=True)
            ]
            for future in transfers:
                future.result()
            self.is_distributed = True
        return self.is_distributed

    def _assign(self, key: AssetKey) -> int:
        """Return the index of the process that owns an asset, choosing one on first sight."""
        fraction = len(self._process_of) * _GOLDEN_RATIO % 1
        return self._process_of.setdefault(key, int(fraction * self.size))


# The rest runs in the other processes, each of which has one replay.
_replay: Replay


class _LogSender(logging.Handler):
    """Sends a child process's log records to the parent through a pipe.

    The records are short enough that those of several processes do not interleave.
    """

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._pipe.send(record)


def _prepare_process(log_pipe: Connection) -> None:
    """Set up a child process to forward its logs, ignore Ctrl-C, and exit if its parent dies."""

    def exit_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    tune_gc()
    # Skip module teardown: it takes a tenth of a second, and the parent waits for the exit.
    atexit.register(os._exit, 0)
    compiled.log.addHandler(_LogSender(log_pipe))
    compiled.log.setLevel(logging.DEBUG)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _start(monitors: list[Monitor]) -> bool:
    global _replay
    _replay = Replay(monitors)
    return True


def _add_assets(assets: StatesAndTraces, keeps_records: bool, spool_folder: Path | None) -> None:
    _replay.keeps_records, _replay.spool_folder = keeps_records, spool_folder
    _replay.add_assets(assets)


def _apply(shard: _Shard) -> list[tuple[ReplayOutput, list[tuple[str, FarmReport]]]]:
    """Apply a shard. Return each output with its farm reports, since the parent keeps the farms."""
    pipeline, results = _replay.pipeline, []
    for delivery_type, (name, asset), block in shard:
        results.append(
            (_replay.apply(delivery_type(pipeline.monitors[name], asset, block)), pipeline.reports)
        )
        pipeline.reports = []
    return results


def _pop_assets() -> StatesAndTraces:
    return _replay.pop_assets()
