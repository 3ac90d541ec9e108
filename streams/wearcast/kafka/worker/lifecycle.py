"""Puts a worker together, runs it until it is told to stop, and shuts it down in good order.

A worker does not try to repair itself after a transient Kafka error. It replaces its own process,
and recovers from the last checkpoint as it would after a crash.
"""

import asyncio
import contextlib
import functools
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from aiokafka import AIOKafkaProducer, errors
from faust.exceptions import ConsistencyError

from wearcast.engine.monitor import Monitor
from wearcast.errors import StateError, UsageError, WearcastError
from wearcast.intake.messages import MessageReader
from wearcast.kafka.client.connection import Connection, RegistryAccess
from wearcast.kafka.client.inputs import InputTopics, parse_start
from wearcast.kafka.client.topics import MAX_BATCH_BYTES, prepare_topics
from wearcast.kafka.worker.agents.stage_agents import InputSkippedError, StageAgents, make_app
from wearcast.kafka.worker.executor import StageExecutor
from wearcast.kafka.worker.faust_internals import App
from wearcast.kafka.worker.ingest.rounds import Ingest, InputConfig
from wearcast.kafka.worker.monitoring.http import serve
from wearcast.kafka.worker.monitoring.status_logger import StatusLogger
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.owned_assets import OwnedAssets
from wearcast.kafka.worker.releases import wait_for_other_releases
from wearcast.kafka.worker.state.data_directory import claim_directory
from wearcast.kafka.worker.status import WorkerStatus

_log = logging.getLogger(__name__)

# Kubernetes kills a process 30 s after SIGTERM by default.
_STOP_TIMEOUT_S = 25.0
_RESTART_PAUSE_S = 1.0
_REBALANCE_TIMEOUT_MS = 60_000
# Collecting after every 700 new objects, as Python does, would walk the fleet's states too often.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_TRANSIENT_ERRORS = (errors.KafkaError, InputSkippedError, TimeoutError, ConnectionError)
_AUTHORIZATION_ERRORS = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
)


@dataclass(frozen=True)
class WorkerOptions:
    """Holds the command-line options of `wearcast worker`, whose `--help` explains each."""

    data_dir: Path
    listen: str
    partitions: int | None
    readings_partitions: int
    replication: int | None
    cache_bytes: int
    checkpoint_interval_s: float
    session_timeout_s: float
    metrics_assets: int
    topics: Sequence[str] = ()
    start_from: str | None = None
    registry: RegistryAccess | None = None


def run_worker(monitors: Sequence[Monitor], connection: Connection, options: WorkerOptions) -> None:
    """Run a worker for these monitors until SIGTERM or SIGINT.

    A transient Kafka error restarts the process. An error that the operator must mend is raised as
    a `WearcastError` that says how.
    """
    for monitor in monitors:
        _ = monitor.kind  # A missing model is reported before anything is joined.
    on_sigterm = signal.getsignal(signal.SIGTERM)
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # `asyncio.run` will not do: at its end it would wait for clients that wait for a broker.
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    try:
        loop.run_until_complete(_Worker(monitors, connection, options).run())
    except _AUTHORIZATION_ERRORS as error:
        raise UsageError(
            f"Kafka denies this user access ({error}). It needs to read, write and describe the "
            f"topics, and to read the groups, whose names begin with '{connection.prefix}.', "
            "and to read and describe each --topic."
        ) from error
    except errors.InvalidSessionTimeoutError as error:
        raise UsageError(
            "--session-timeout is outside the range that the broker allows."
        ) from error
    except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError) as error:
        raise UsageError(
            f"Kafka refuses a batch as too large. Raise max.message.bytes to {MAX_BATCH_BYTES} or "
            f"more on the topics whose names begin with '{connection.prefix}.'."
        ) from error
    except ConsistencyError as error:
        raise StateError(
            f"{options.data_dir} holds newer state than Kafka does, as after Kafka was restored "
            "from a backup. Delete that directory."
        ) from error
    except _TRANSIENT_ERRORS as error:
        signal.signal(signal.SIGTERM, on_sigterm)
        _restart_process(error)
    finally:
        # The abandoned clients log errors as they are collected, which would bury the cause.
        logging.disable(logging.CRITICAL)


def _restart_process(cause: Exception) -> NoReturn:
    """Run the same command again under the same process id, so that no supervisor is needed."""
    _log.error("Lost its place in Kafka (%r). Starting again from the last checkpoint.", cause)
    time.sleep(_RESTART_PAUSE_S)
    # Keep SIGTERM pending until the new program has a handler. Process 1 would ignore it otherwise.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def _choose_input(
    monitors: Sequence[Monitor], connection: Connection, options: WorkerOptions
) -> InputConfig:
    """Combine the input topics of the options and all monitors. The options' start wins."""
    settings = [monitor.input_settings for monitor in monitors]
    wanted = [*options.topics, *(topic for given in settings for topic in given.topics)]
    starts = (
        {options.start_from} if options.start_from else {given.start_from for given in settings}
    )
    start, *others = {parse_start(text) for text in starts if text} or {parse_start("earliest")}
    if others:
        raise UsageError("The monitors differ in `start_from`. They share one reader, so give one.")
    reader = MessageReader(monitors, options.registry)
    return InputConfig(InputTopics(connection, list(dict.fromkeys(wanted))), start, reader)


class _Worker:
    """Owns the tasks of one worker process: the input reader, the stages and the HTTP server."""

    def __init__(
        self, monitors: Sequence[Monitor], connection: Connection, options: WorkerOptions
    ) -> None:
        self._monitors = {monitor.name: monitor for monitor in monitors}
        self._connection, self._options = connection, options
        self._input = _choose_input(monitors, connection, options)
        self._assets = OwnedAssets(self._monitors)
        self._status = WorkerStatus(self._assets)
        self._stop_requested = asyncio.Event()
        self._has_joined = False
        self._tasks: list[asyncio.Task[Any]] = []

    async def run(self) -> None:
        """Serve HTTP and work until a signal or a failure, then wait for a last checkpoint."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stop_requested.set)
        options = self._options
        http_server = serve(
            self._status, self._monitors.values(), options.listen, options.metrics_assets
        )
        async with http_server:
            working = asyncio.create_task(self._work())
            stop_requested = asyncio.create_task(self._stop_requested.wait())
            await asyncio.wait([working, stop_requested], return_when=asyncio.FIRST_COMPLETED)
            if not (self._has_joined or working.done()):
                return
            await asyncio.wait([working], timeout=_STOP_TIMEOUT_S)
            failure = working.exception() if working.done() else TimeoutError()
            if stop_requested.done() and isinstance(failure, _TRANSIENT_ERRORS):
                raise WearcastError(
                    "Stopped without a last checkpoint, since Kafka does not answer. Nothing is "
                    "lost: the next worker repeats the work since the one before."
                )
            working.result()

    async def _work(self) -> None:
        connection, options, status = self._connection, self._options, self._status
        for line in self._input.reader.describe():
            _log.info(line)
        await connection.wait_until_reachable()
        producer = AIOKafkaProducer(
            enable_idempotence=True, max_batch_size=MAX_BATCH_BYTES, **connection.client_options()
        )
        async with connection.admin() as admin:
            groups = connection.topic("stages"), connection.topic("ingest")
            await wait_for_other_releases(admin, groups, status)
            await producer.start()
            sizes = options.partitions, options.readings_partitions, options.replication
            topics = await prepare_topics(connection, admin, producer, *sizes)
            # The name has the layout's id, so tables of another cluster or prefix are never opened.
            root = options.data_dir / f"{connection.prefix}-{topics.layout.id}"
            with claim_directory(root) as directory:
                consumer_options = self._consumer_options()
                outbox, executor = Outbox(producer, topics, status), StageExecutor(status)
                app = make_app(topics, consumer_options, directory)
                shared = topics, self._monitors, outbox, executor, status
                agents = StageAgents(app, *shared, self._assets, options.cache_bytes)
                ingest = Ingest(
                    consumer_options,
                    admin,
                    topics,
                    self._input,
                    outbox=outbox,
                    executor=executor,
                    status=status,
                )
                self._has_joined = True
                await self._work_until_stopped(app, agents, ingest, executor)
                await producer.stop()

    async def _work_until_stopped(
        self, app: App, agents: StageAgents, ingest: Ingest, executor: StageExecutor
    ) -> None:
        take_warnings = functools.partial(executor.run, "ingest", self._input.reader.take_warnings)
        starting = asyncio.create_task(app.start())
        reading = asyncio.create_task(ingest.run())
        await self._until_one_ends(
            self._stop_requested.wait(),
            _propagate_failure(starting),
            _propagate_failure(reading),
            self._connection.watch(functools.partial(setattr, self._status, "has_broker")),
            ingest.measure_lag(),
            StatusLogger(self._status).run(take_warnings),
            agents.supervise(),
            agents.run_long_calls(),
            agents.checkpoints.run(self._options.checkpoint_interval_s),
        )
        _log.info("Stopping: writing a checkpoint and leaving the group.")
        reading.cancel()
        await asyncio.gather(ingest.stop(), agents.stop())
        await app.leave_group()
        _log.info("Stopped.")

    def _consumer_options(self) -> dict[str, Any]:
        session_timeout_ms = round(1000 * self._options.session_timeout_s)
        return self._connection.client_options() | {
            "client_id": "wearcast",
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "session_timeout_ms": session_timeout_ms,
            # Heartbeats are also how a worker learns that another has come or gone.
            "heartbeat_interval_ms": min(1000, session_timeout_ms // 4),
            "rebalance_timeout_ms": _REBALANCE_TIMEOUT_MS,
            "request_timeout_ms": max(_REBALANCE_TIMEOUT_MS, session_timeout_ms) + 5000,
            # Back-pressure and waiting for a broker are no reasons to leave the group.
            "max_poll_interval_ms": 3_600_000,
            "metadata_max_age_ms": 30_000,
        }

    async def _until_one_ends(self, *coroutines: Coroutine[Any, Any, Any]) -> None:
        """Run the coroutines until one ends, and raise its error if it has one.

        The others are left to run, since cancelling one could leave a checkpoint half written.
        """
        self._tasks += map(asyncio.create_task, coroutines)
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()


async def _propagate_failure(task: asyncio.Task[Any]) -> None:
    """Raise the task's error if it fails. Otherwise wait for ever."""
    with contextlib.suppress(asyncio.CancelledError):
        await task
    await asyncio.Event().wait()
