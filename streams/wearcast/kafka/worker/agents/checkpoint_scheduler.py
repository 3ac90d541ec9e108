"""Decides when each stage saves its states and input offset to Kafka, and does the I/O for that.

Such a checkpoint is committed on a timer, when a `CHECKPOINT_REQUEST` frame asks for one, when the
cache of states is full, and before partitions are revoked. `state.checkpoint` has the protocol.
"""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from faust.types import TP

from wearcast.engine.stored_state import StageName
from wearcast.kafka.client.topics import STAGES, Topics
from wearcast.kafka.worker.agents.owned_hosts import OwnedHosts
from wearcast.kafka.worker.executor import StageExecutor
from wearcast.kafka.worker.faust_internals import App, Table
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.state.changelog import Change
from wearcast.kafka.worker.status import WorkerStatus

# The fraction of a core for encoding states. Sending and storing them raises that to about 0.1.
_MAX_ENCODING_SHARE = 0.04
_SHARE_KEPT_OF_FULL_CACHE = 0.75
_REQUEST_POLL_S = 0.25


class CheckpointScheduler:
    """Saves the stages' states and offsets to Kafka: on a timer, on request or to free memory."""

    def __init__(
        self,
        hosts: OwnedHosts,
        app: App,
        tables: Mapping[StageName, Table],
        topics: Topics,
        outbox: Outbox,
        executor: StageExecutor,
        status: WorkerStatus,
    ) -> None:
        self._hosts, self._app, self._tables, self._topics = hosts, app, tables, topics
        self._outbox, self._executor, self._status = outbox, executor, status
        self._shrinking = asyncio.Lock()

    async def run(self, interval_s: float) -> None:
        """Save each partition's states and offset once per interval, or on request, for ever.

        The commits are spread over the interval, so that no reading waits for them all. The
        interval grows if encoding would take too much CPU time, as with a large and busy fleet.
        """
        seconds, cost_s = self._status.stage_seconds, 0.0
        while True:
            before_s, due = seconds["checkpoint"], time.monotonic()
            slots = [(stage, n) for stage in STAGES for n in range(self._topics.layout.partitions)]
            for stage, partition in slots:
                due += max(interval_s, cost_s / _MAX_ENCODING_SHARE) / len(slots)
                while (left_s := due - time.monotonic()) > 0:
                    await asyncio.sleep(min(left_s, _REQUEST_POLL_S))
                    await self.commit_all(only_requested=True)
                await self._commit(stage, partition)
            await self.commit_all(only_requested=True)
            cost_s = seconds["checkpoint"] - before_s

    async def commit_all(self, fraction_kept: float = 1.0, *, only_requested: bool = False) -> None:
        """Save the states and input offset of every stage, in each partition that this worker owns.

        `fraction_kept` is roughly the fraction of the states that stays in memory afterwards. With
        `only_requested`, save only where a `CHECKPOINT_REQUEST` frame has asked for it, and all
        input before that frame is applied.
        """
        for stage, hosts in self._hosts.by_stage.items():
            partitions = [
                partition
                for partition, host in hosts.items()
                if not only_requested or host.checkpoint.is_due(host)
            ]
            for partition in partitions:
                await self._commit(stage, partition, fraction_kept)

    async def shrink_cache(self, max_bytes: int) -> None:
        """Save and evict states if those in memory exceed `max_bytes`, leaving room to grow."""
        if self._hosts.cached_bytes <= max_bytes:
            return
        async with self._shrinking:
            target_bytes = _SHARE_KEPT_OF_FULL_CACHE * max_bytes
            if self._hosts.cached_bytes > target_bytes:
                # The first pass measures the states, which may turn out to fit.
                await self.commit_all()
            if self._hosts.cached_bytes > target_bytes:
                await self.commit_all(target_bytes / self._hosts.cached_bytes)

    async def _commit(self, stage: StageName, partition: int, fraction_kept: float = 1.0) -> None:
        async with self._hosts.locks[stage]:
            if not (host := self._hosts[stage].get(partition)):
                return
            with self._hosts.dropping_on_failure(stage, {partition: host}) as is_owned:
                backend = _KafkaBackend(
                    input_partition=TP(self._topics.input(stage), partition),
                    changelog_topic=self._topics.state(stage),
                    table=self._tables[stage],
                    app=self._app,
                    outbox=self._outbox,
                    executor=self._executor,
                    is_owned=is_owned,
                )
                await host.checkpoint.commit(host, backend)
            if fraction_kept < 1:
                await self._executor.run("checkpoint", host.table.shrink, fraction_kept)


@dataclass
class _KafkaBackend:
    """Writes one partition's checkpoint: states to Kafka and RocksDB, and the consumer's offset."""

    input_partition: TP
    changelog_topic: str
    table: Table
    app: App
    outbox: Outbox
    executor: StageExecutor
    is_owned: Callable[[], bool]

    async def run_encoder(self, encode: Callable[[], list[Change]]) -> list[Change]:
        return await self.executor.run("checkpoint", encode)

    async def flush_outputs(self) -> None:
        await self.outbox.flush()

    async def write_changelog(self, changes: Sequence[Change]) -> int:
        partition = self.input_partition.partition
        return await self.outbox.send_and_confirm(self.changelog_topic, partition, changes)

    def write_local_store(self, changes: Sequence[Change], last_offset: int) -> None:
        store = self.table.partition_store(self.input_partition.partition)
        store.apply_own_changes(changes, last_offset)

    async def commit_offset(self, offset: int) -> None:
        await self.app.commit_offset(self.input_partition, offset)
