"""Spreads a replay's assets over processes, once the work has proved long enough to pay.

A replay begins in this process. After `PATIENCE_S` of work the others are started, and when they
are ready each takes over a share of the assets. An asset's records do not depend on where it is
computed, and outputs are collected in the order of the input, so the files never show the split.
"""

import dataclasses
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeAlias

from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetKey
from wearcast.engine.stages.messages import Delivery, Reply, Report
from wearcast.replay.garbage import spare_the_imports
from wearcast.replay.replay import Holdings, Output, Replay

PATIENCE_S = 1.5
# Each process costs about 200 MB, and one reader cannot feed more.
_MOST_PROCESSES = 16

# Deliveries and replies, without their monitors, which each process has already.
_Share: TypeAlias = list[tuple[type[Delivery] | type[Reply], AssetKey, Any]]


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_PROCESSES)


def start_processes(count: int) -> ProcessPoolExecutor:
    """They are spawned, since a fork would copy the locks of the reader's threads."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare_process)


class Crew:
    def __init__(self, replay: Replay, size: int) -> None:
        self._replay = replay
        self.size = size
        self._patience_s = PATIENCE_S
        self._members: list[ProcessPoolExecutor] = []
        self._starting: list[Future[None]] = []
        self._is_warm = False
        self.is_spread = False
        self._member_of: dict[AssetKey, int] = {}

    def submit(self, deliveries: Sequence[Delivery | Reply]) -> Callable[[], list[Output]]:
        """Start on these. Calling the result waits for their outputs, and gives them in order."""
        outputs: list[Output] = []
        while len(outputs) < len(deliveries) and not self._spread_if_due():
            started = time.perf_counter()
            outputs.append(self._replay.apply(deliveries[len(outputs)]))
            # The first call loads the compiled code, which says nothing of the work ahead.
            if self._is_warm:
                self._patience_s -= time.perf_counter() - started
            self._is_warm = True
        shares: dict[int, _Share] = {}
        order = []
        for each in deliveries[len(outputs) :]:
            key = each.monitor.name, each.asset
            order.append(self._assign(key))
            shares.setdefault(order[-1], []).append((type(each), key, each.block))
        futures = {
            member: self._members[member].submit(_apply, share) for member, share in shares.items()
        }

        def collect() -> list[Output]:
            results = {member: iter(future.result()) for member, future in futures.items()}
            for member in order:
                output, reports = next(results[member])
                outputs.append(output)
                self._replay.pipeline.reports += reports
            return outputs

        return collect

    def gather(self) -> None:
        """Bring every asset back into this process. Any further work spreads them again."""
        if self.is_spread:
            for future in [member.submit(_release) for member in self._members]:
                self._replay.adopt(future.result())
            self.is_spread = False

    def close(self) -> None:
        for member in self._members:
            member.shutdown(cancel_futures=True)

    def _spread_if_due(self) -> bool:
        if self.is_spread or self.size < 2 or self._patience_s > 0:
            return self.is_spread
        pipeline = self._replay.pipeline
        if not self._members and len(pipeline.states) > 1:
            # The copies leave behind each monitor's built kind, which need not be picklable.
            monitors = [dataclasses.replace(monitor) for monitor in pipeline.monitors.values()]
            self._members = [start_processes(1) for _ in range(self.size)]
            options = self._replay.keeps_records, self._replay.spool_folder
            self._starting = [member.submit(_start, monitors, *options) for member in self._members]
        if self._members and self._is_ready():
            shares: list[list[AssetKey]] = [[] for _ in self._members]
            for key in sorted({*pipeline.states, *self._replay.traces}):
                shares[self._assign(key)].append(key)
            for member, keys in zip(self._members, shares, strict=True):
                self._starting.append(member.submit(_adopt, self._replay.release(keys)))
            for future in self._starting:
                future.result()
            self.is_spread = True
        return self.is_spread

    def _is_ready(self) -> bool:
        return all(future.done() for future in self._starting)

    def _assign(self, key: AssetKey) -> int:
        return self._member_of.setdefault(key, len(self._member_of) % self.size)


# The rest runs in the other processes, each of which has one replay.
_replay: Replay


def _prepare_process() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""

    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    spare_the_imports()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _start(monitors: list[Monitor], keeps_records: bool, spool_folder: Path | None) -> None:
    global _replay
    _replay = Replay(monitors, keeps_records, spool_folder)


def _adopt(holdings: Holdings) -> None:
    _replay.adopt(holdings)


def _apply(share: _Share) -> list[tuple[Output, list[tuple[str, Report]]]]:
    """Reports go back with the outputs, since the farms are kept by the parent."""
    pipeline, results = _replay.pipeline, []
    for form, (name, asset), block in share:
        results.append(
            (_replay.apply(form(pipeline.monitors[name], asset, block)), pipeline.reports)
        )
        pipeline.reports = []
    return results


def _release() -> Holdings:
    return _replay.release()
