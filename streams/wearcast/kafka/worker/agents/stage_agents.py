"""Runs the three stages as Faust agents, and follows the consumer group's rebalances.

Each stage has an input topic, a table with a changelog, and an agent. The agent gives each frame to
the `StageHost` that runs the stage for its partition, on another thread, and queues the output for
Kafka. Hosts are opened when partitions are assigned, and save their states and are dropped when the
partitions are revoked.
"""

import asyncio
import functools
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from itertools import repeat
from pathlib import Path
from typing import Any

import faust
from faust.types import TP

from wearcast.engine.monitor import Monitor
from wearcast.engine.stored_state import StageName
from wearcast.errors import StateError
from wearcast.kafka.client.topics import STAGES, Topics
from wearcast.kafka.worker.agents.checkpoint_scheduler import CheckpointScheduler
from wearcast.kafka.worker.agents.owned_hosts import OwnedHosts
from wearcast.kafka.worker.executor import StageExecutor
from wearcast.kafka.worker.farm_watermarks import (
    FarmWatermarks,
    WatermarkDraft,
    draft_farm_watermarks,
)
from wearcast.kafka.worker.faust_internals import App
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.owned_assets import OwnedAssets
from wearcast.kafka.worker.stage_host import StageHost, StageOutput
from wearcast.kafka.worker.state.asset_table import EntryKey
from wearcast.kafka.worker.state.monitor_changes import review_monitors
from wearcast.kafka.worker.status import WorkerStatus

_log = logging.getLogger(__name__)

_QUEUED_FRAMES = 32
_MAX_WAITING_BYTES = 64 * 2**20
_TICK_S = 0.25
# After this long a stage sends its output, and lets the other stages and the checkpoints run.
_TIME_SLICE_S = 0.05
_REVOKE_TIMEOUT_S = 15.0
# The buffers are small: each stage and partition has a database, and `AssetTable` has the cache.
_ROCKSDB_OPTIONS = {"write_buffer_size": 2**21, "block_cache_size": 2**20, "max_open_files": 32}

# Each output comes with its partition.
type _Outputs = Iterator[tuple[int, StageOutput]]


class InputSkippedError(Exception):
    """Signals that the consumer skipped frames. A restart from the last checkpoint fetches them."""


def make_app(topics: Topics, consumer_options: Mapping[str, Any], directory: Path) -> App:
    """Create the stages' Faust app, not yet started, with its tables in `directory`."""
    return App(
        topics.named("stages"),
        consumer_options,
        datadir=directory,
        tabledir=directory,
        store="rocksdb://",
        key_serializer="raw",
        value_serializer="raw",
        stream_buffer_maxsize=_QUEUED_FRAMES,
        stream_recovery_delay=0,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_disable_leader=True,
        web_enabled=False,
        loop=asyncio.get_running_loop(),
    )


class StageAgents:
    """Consumes each stage's frames from Kafka with a Faust agent, and runs the stage on them.

    The constructor registers the tables and agents with `app`. Beside the app, the caller must run
    `supervise`, `run_long_calls` and `checkpoints.run`. `cache_bytes` limits the states in memory.
    """

    def __init__(
        self,
        app: App,
        topics: Topics,
        monitors: Mapping[str, Monitor],
        outbox: Outbox,
        executor: StageExecutor,
        status: WorkerStatus,
        assets: OwnedAssets,
        cache_bytes: int,
    ) -> None:
        self._app, self._topics, self._monitors = app, topics, monitors
        self._outbox, self._executor, self._status = outbox, executor, status
        self._hosts = OwnedHosts(assets.hosts)
        self._cache_bytes = cache_bytes
        # The group generation in which the hosts were opened, or None during a rebalance.
        self._generation: int | None = None
        self._failure: Exception | None = None
        self._is_stopping = False
        self._has_waiting = asyncio.Event()
        self._tables: dict[StageName, Any] = {}
        self.checkpoints = CheckpointScheduler(
            self._hosts, app, self._tables, topics, outbox, executor, status
        )
        app.partition_listener = self
        for stage in STAGES:
            self._tables[stage] = app.Table(
                stage,
                key_type=bytes,
                value_type=bytes,
                changelog_topic=app.topic(topics.state(stage), acks=False, allow_empty=True),
                options=dict(_ROCKSDB_OPTIONS),
            )
            source = app.topic(topics.input(stage), acks=False)
            app.agent(source, name=stage)(functools.partial(self._agent, stage))

    async def supervise(self) -> None:
        """Wait until a stage's agent or Faust itself fails, and raise that error.

        Meanwhile, update the lag and memory gauges. Also run `FarmWatermarks`, which lets a farm's
        turbines go on without peers that have sent no readings.
        """
        farms = FarmWatermarks(self._topics, self._outbox, self._status, self._draft_watermarks)
        watermark_task = asyncio.create_task(farms.run())
        while not (failure := self._failure or self._app.failure()):
            self._update_gauges()
            if (await asyncio.wait([watermark_task], timeout=_TICK_S))[0]:
                watermark_task.result()
        raise failure

    async def run_long_calls(self) -> None:
        """Run the condition stage's slow calls, such as model fits, one at a time and for ever.

        After each, apply the input that its asset had queued meanwhile, and send the output.
        """
        while await self._has_waiting.wait():
            self._has_waiting.clear()
            for partition in list(self._hosts["condition"]):
                await self._run_long_call(partition)

    async def _draft_watermarks(self) -> dict[EntryKey, WatermarkDraft]:
        hosts = self._hosts["track"]
        if not any(host.farms_with_waiters for host in hosts.values()):
            return {}
        async with self._hosts.locks["track"]:
            owned = hosts.copy()
            try:
                return await self._executor.run(
                    "track", draft_farm_watermarks, owned, self._monitors
                )
            except Exception:
                # A host that was revoked meanwhile may fail on its closed table.
                if owned == hosts:
                    raise
                return {}

    async def _run_long_call(self, partition: int) -> None:
        lock, host = self._hosts.locks["condition"], self._hosts["condition"].get(partition)
        if not (host and host.waiting):
            return
        with self._hosts.dropping_on_failure("condition", {partition: host}) as is_owned:
            async with lock:
                key = next(iter(host.waiting))
                call = await self._executor.run("condition", host.prepare_long_call, key)
            result = await self._executor.run_long_call("condition", call)
            async with lock:
                if is_owned():
                    outputs = zip(repeat(partition), host.finish_long_call(key, result))
                    await self._send("condition", {partition: host}, outputs)
        self._has_waiting.set()

    async def on_assigned(self, is_current: Callable[[], bool]) -> None:
        """Set up each stage on the newly assigned partitions, and mark the worker as ready.

        All that is discarded if `is_current` says that another rebalance has begun meanwhile.
        """
        try:
            assigned = self._app.consumer.assignment()
            partitions = self._topics.owned_partitions(assigned)
            opened = {
                (stage, partition): await self._open(stage, partition)
                for stage in STAGES
                for partition in partitions
            }
            reviews = {
                partition: await self._executor.run(
                    "checkpoint",
                    review_monitors,
                    opened["forecast", partition].table,
                    self._monitors,
                )
                for partition in partitions
            }
        except StateError as error:
            # If another rebalance has begun, the error may come from a table that was closed.
            self._failure = error if is_current() else self._failure
            return
        if is_current() and not self._is_stopping:
            for (stage, partition), host in opened.items():
                self._hosts[stage][partition] = host
            for change in sorted({change for _, changes in reviews.values() for change in changes}):
                _log.warning(change)
            requests = {partition: frames for partition, (frames, _) in reviews.items()}
            self._outbox.put_frames(self._topics.input("forecast"), requests)
            self._generation = self._app.consumer_generation_id
            self._status.partitions, self._status.is_ready = tuple(partitions), True
            self._status.rebalances += 1
            _log.info("Ready, with partitions: %s", ", ".join(map(str, partitions)) or "none")

    async def on_revoked(self) -> None:
        """Save states and offsets before a rebalance, if time allows, and drop all partitions."""
        self._generation, self._status.is_ready = None, False
        try:
            await asyncio.wait_for(self.checkpoints.commit_all(), _REVOKE_TIMEOUT_S)
        except TimeoutError:
            # This happens while numba compiles. The group must not wait, and repeats are harmless.
            _log.warning("No checkpoint in time. The work since the last one will be repeated.")
        except Exception as error:  # aiokafka would only log it, and join again.
            self._failure = self._failure or error
        for hosts in self._hosts.by_stage.values():
            hosts.clear()
        self._status.partitions = ()

    async def stop(self) -> None:
        """Save the states and offsets, and stop the stages for good. Raise any agent's failure."""
        self._is_stopping = True
        await self.on_revoked()
        if self._failure:
            raise self._failure

    async def _agent(self, stage: StageName, stream: faust.Stream[bytes]) -> None:
        """Consume a stage's input. Frames that arrive together are applied and sent together."""
        messages: deque[Any] = deque()
        try:
            async for event in stream.events():
                messages.append(event.message)
                if stream.channel.empty() or len(messages) >= _QUEUED_FRAMES:  # type: ignore[attr-defined]
                    while messages:
                        await self._apply_queued(stage, messages)
                        await self._wait_for_memory(stage)
        except Exception as error:  # Faust would drop the frame and carry on.
            self._failure = self._failure or error

    async def _apply_queued(self, stage: StageName, messages: deque[Any]) -> None:
        async with self._hosts.locks[stage]:
            hosts, generation = self._hosts[stage].copy(), self._generation
            await self._send(stage, hosts, _apply_time_slice(hosts, generation, messages))
            if any(host.waiting for host in hosts.values()):
                self._has_waiting.set()

    async def _send(
        self, stage: StageName, hosts: Mapping[int, StageHost], outputs: _Outputs
    ) -> None:
        """Compute the lazy `outputs` on the executor, and put them in the outbox as they come."""
        with self._hosts.dropping_on_failure(stage, hosts) as is_owned:
            has_more = True
            while has_more:
                taken, has_more = await self._executor.run(stage, _take_outputs, outputs)
                # A host revoked in mid-frame may have read a closed table, so drop its output.
                if not is_owned():
                    return
                for partition, output in taken:
                    if output.frames:
                        topic = self._topics.input(STAGES[STAGES.index(stage) + 1])
                        self._outbox.put_frames(topic, {partition: output.frames})
                    loopback = hosts[partition].take_loopback_frames()
                    self._outbox.put_frames(self._topics.input(stage), loopback)
                    self._outbox.put_records(output.records)
                await self._outbox.wait_for_room()

    async def _wait_for_memory(self, stage: StageName) -> None:
        """Hold the stage back while too much input waits for long calls or the cache is full."""
        hosts = self._hosts[stage].values()
        while sum(host.waiting_bytes for host in hosts) > _MAX_WAITING_BYTES:
            await asyncio.sleep(_TICK_S)
        await self.checkpoints.shrink_cache(self._cache_bytes)

    async def _open(self, stage: StageName, partition: int) -> StageHost:
        """Create a partition's `StageHost`, and check that Kafka has what its state depends on."""
        store = self._tables[stage].partition_store(partition)
        arguments = stage, partition, self._monitors, store, self._status
        count = self._topics.layout.partitions
        host = await self._executor.run("checkpoint", StageHost, *arguments, count)
        tp, consumer = TP(self._topics.input(stage), partition), self._app.consumer
        host.checkpoint.committed_offset = await self._app.committed_offset(tp) or 0
        if host.checkpoint.committed_offset > host.next_offset:
            raise _lost_records_error(self._topics.state(stage))
        if (await consumer.highwaters(tp))[tp] < host.next_offset:
            raise _lost_records_error(tp.topic)
        earliest = (await consumer.earliest_offsets(tp))[tp]
        if earliest > host.next_offset:
            _log.error(
                "Kafka deleted %d frames of %s, partition %d, before they were applied. "
                "Their readings are lost. Raise the topic's retention.",
                *(earliest - host.next_offset, tp.topic, partition),
            )
            host.next_offset = earliest
        return host

    def _update_gauges(self) -> None:
        lag = {key: count for key, count in self._status.lag.items() if key[0] not in STAGES}
        assigned = self._app.consumer.assignment() if self._status.is_ready else set()
        for stage, hosts in self._hosts.by_stage.items():
            for partition, host in hosts.items():
                tp = TP(self._topics.input(stage), partition)
                end = self._app.consumer.highwater(tp) if tp in assigned else None
                lag[stage, partition] = max(0, (end or 0) - host.applied_offset)
        self._status.lag, self._status.cached_bytes = lag, self._hosts.cached_bytes


def _apply_time_slice(
    hosts: Mapping[int, StageHost], generation: int | None, messages: deque[Any]
) -> _Outputs:
    """Take whole frames out of `messages` and yield their output, until the time slice ends.

    Frames from before the last rebalance, and those already applied, are dropped.
    """
    deadline = time.monotonic() + _TIME_SLICE_S
    while messages and time.monotonic() < deadline:
        message = messages.popleft()
        host = hosts.get(message.partition)
        if not host or message.generation_id != generation:
            continue
        if message.offset > host.next_offset:
            raise InputSkippedError(f"{message.tp} went on at {message.offset}")
        if message.offset == host.next_offset:
            outputs = host.apply(message.value or b"", message.offset)
            yield from zip(repeat(message.partition), outputs)


def _take_outputs(outputs: _Outputs) -> tuple[list[tuple[int, StageOutput]], bool]:
    """Take outputs until the time slice ends. Return them, and whether any may remain."""
    taken, deadline = [], time.monotonic() + _TIME_SLICE_S
    for output in outputs:
        taken.append(output)
        if time.monotonic() > deadline:
            return taken, True
    return taken, False


def _lost_records_error(topic: str) -> StateError:
    return StateError(
        f"Topic {topic} has lost records that the stored state depends on. Restore it, or start "
        "afresh under another --prefix."
    )
