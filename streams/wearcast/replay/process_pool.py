"""Spreads a replay's assets over processes, once the work has proved long enough to pay.

A replay begins in this process. The others are started after `PATIENCE_S` of work, or ahead if
the input is large, and when they are ready each takes over a share of the assets. An asset's
records do not depend on where it is computed, and outputs are collected in the order of the
input, so the files never show the split.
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
from typing import Any, TypeAlias

from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetKey
from wearcast.engine.stages.messages import Delivery, FarmReport, RoutedAnswer
from wearcast.replay.garbage import spare_the_imports
from wearcast.replay.replay import Holdings, Output, Replay
from wearcast_models import compiled

PATIENCE_S = 1.5
# Deals assets evenly but in no cycle. In turn, one process would get every turbine's gearbox.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# Each process costs about 200 MB, and one reader cannot feed more.
_MAX_PROCESSES = 16

# Deliveries and replies, without their monitors, which each process has already.
_Share: TypeAlias = list[tuple[type[Delivery] | type[RoutedAnswer], AssetKey, Any]]


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_PROCESSES)


class Processes(ProcessPoolExecutor):
    """What they compile is logged in this process, which shows the progress."""

    def __init__(self, count: int) -> None:
        # A fork would copy the locks of the reader's threads.
        context = multiprocessing.get_context("spawn")
        self._heard, self._told = context.Pipe(duplex=False)
        super().__init__(count, context, _prepare_process, (self._told,))
        threading.Thread(target=_pass_on_logs, args=[self._heard], daemon=True).start()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        super().shutdown(wait, cancel_futures=cancel_futures)
        self._told.close()


def _pass_on_logs(heard: Connection) -> None:
    with heard, contextlib.suppress(EOFError, OSError):
        while record := heard.recv():
            if compiled.log.isEnabledFor(record.levelno):
                compiled.log.handle(record)


class Helpers:
    """The other processes of a replay. Each has a queue of its own, since it keeps its assets."""

    def __init__(self, monitors: Iterable[Monitor], size: int | None = None) -> None:
        self.size = size or core_count()
        self.members: list[Processes] = []
        self._monitors = list(monitors)
        self._starting: list[Future[bool]] = []

    def start(self) -> None:
        if self.size > 1 and not self.members:
            # The copies leave behind each monitor's built kind, which need not be picklable.
            monitors = [dataclasses.replace(monitor) for monitor in self._monitors]
            self.members = [Processes(1) for _ in range(self.size)]
            self._starting = [member.submit(_start, monitors) for member in self.members]

    def are_ready(self) -> bool:
        """Raise what kept one from starting."""
        return bool(self.members) and all(x.done() and x.result() for x in self._starting)

    def close(self) -> None:
        for member in self.members:
            member.shutdown(cancel_futures=True)


class Crew:
    def __init__(self, replay: Replay, helpers: Helpers) -> None:
        self._replay = replay
        self._helpers = helpers
        self.size = helpers.size
        self._patience_s = PATIENCE_S
        self._is_warm = False
        self.is_spread = False
        self._member_of: dict[AssetKey, int] = {}

    def submit(self, deliveries: Sequence[Delivery | RoutedAnswer]) -> Callable[[], list[Output]]:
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
        members = self._helpers.members
        futures = {place: members[place].submit(_apply, share) for place, share in shares.items()}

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
            for future in [member.submit(_release) for member in self._helpers.members]:
                self._replay.adopt(future.result())
            self.is_spread = False

    def _spread_if_due(self) -> bool:
        pipeline, helpers = self._replay.pipeline, self._helpers
        if self.is_spread or len(pipeline.states) < 2:
            return self.is_spread
        if self._patience_s <= 0:
            helpers.start()
        if helpers.are_ready():
            shares: list[list[AssetKey]] = [[] for _ in helpers.members]
            for key in sorted({*pipeline.states, *self._replay.traces}):
                shares[self._assign(key)].append(key)
            options = self._replay.keeps_records, self._replay.spool_folder
            adoptions = [
                member.submit(_adopt, self._replay.release(keys), *options)
                for member, keys in zip(helpers.members, shares, strict=True)
            ]
            for future in adoptions:
                future.result()
            self.is_spread = True
        return self.is_spread

    def _assign(self, key: AssetKey) -> int:
        place = len(self._member_of) * _GOLDEN_RATIO % 1
        return self._member_of.setdefault(key, int(place * self.size))


# The rest runs in the other processes, each of which has one replay.
_replay: Replay


class _LogSender(logging.Handler):
    """A record is so short that those of several processes do not mix in the pipe."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        self._pipe.send(record)


def _prepare_process(log_pipe: Connection) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it even if it is killed."""

    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    spare_the_imports()
    # The parent waits for the end, and tearing down every module takes a tenth of a second.
    atexit.register(os._exit, 0)
    compiled.log.addHandler(_LogSender(log_pipe))
    compiled.log.setLevel(logging.DEBUG)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _start(monitors: list[Monitor]) -> bool:
    global _replay
    _replay = Replay(monitors)
    return True


def _adopt(holdings: Holdings, keeps_records: bool, spool_folder: Path | None) -> None:
    _replay.keeps_records, _replay.spool_folder = keeps_records, spool_folder
    _replay.adopt(holdings)


def _apply(share: _Share) -> list[tuple[Output, list[tuple[str, FarmReport]]]]:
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
