"""Holds all of the worker's code that depends on private names of Faust, mode or aiokafka.

Faust keeps the group, assigns the partitions, recovers the tables and feeds the agents. These
subclasses mend the ways in which it can lose input, and let checkpoints decide what is committed.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, cast

import aiokafka
import faust
import mode.threads
import rocksdict
from aiokafka.consumer import fetcher
from aiokafka.errors import KafkaError
from faust.app import base
from faust.assignor import partition_assignor
from faust.exceptions import ConsistencyError
from faust.stores import rocksdb
from faust.tables import manager
from faust.tables.recovery import RebalanceAgain, Recovery
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, EventT

from wearcast.kafka.client.metadata import is_transient
from wearcast.kafka.worker.releases import GROUP_PROTOCOL
from wearcast.kafka.worker.state import changelog
from wearcast.kafka.worker.state.changelog import Change

# A fetch that finds nothing holds up the partitions that it left out. Faust waits 1.5 s.
_FETCH_WAIT_MS = 200
_PAUSE_S = 0.05
_KEYS_PER_PAGE = 1000

# Faust's services log their every step under the name of the module that defines them.
_log = logging.getLogger(__name__)
_log.setLevel(logging.WARNING)
# The worker explains a `ConsistencyError` itself, without a traceback.
_log.addFilter(lambda record: not (record.exc_info and record.exc_info[0] is ConsistencyError))


def bare_records(value: bytes | None) -> bytes | None:
    """Return the value unchanged. As a `value_deserializer`, this turns off record wrapping.

    The consumer then returns records as aiokafka's parser makes them, with an offset, a timestamp,
    a key and a value. Wrapping each in a `ConsumerRecord` costs more than parsing its JSON.
    """
    return value


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    """Leaves fetched records unwrapped for a consumer that uses `bare_records`."""

    def _consumer_record(self, tp: TP, record: Any) -> Any:
        if self._value_deserializer is bare_records:
            return record
        return super()._consumer_record(tp, record)


fetcher.PartitionRecords = _PartitionRecords


class PartitionListener(Protocol):
    """Receives the Faust app's callbacks when this worker gains and loses its partitions."""

    async def on_assigned(self, is_current: Callable[[], bool]) -> None:
        """Start work on the assigned partitions, once Faust has restored their tables of states.

        No input is fetched until this has returned. `is_current` returns False once another
        rebalance has begun.
        """

    async def on_revoked(self) -> None:
        """Finish work on all partitions, because the group is about to rebalance."""


class PartitionStore:
    """Reads and writes the local RocksDB that holds one partition of a stage's stored states."""

    def __init__(self, store: _Store, partition: int) -> None:
        self._dbs, self._partition = store._dbs, partition

    def get(self, key: bytes) -> bytes | None:
        """Return the key's value, or None. A partition that has just been lost reads as empty."""
        db = self._dbs.get(self._partition)
        return None if db is None else cast(bytes | None, db.get(key))

    def keys_from(self, prefix: bytes) -> Iterator[bytes]:
        """Yield the keys that begin with `prefix`, in order."""
        # Read in pages, since an open iterator would keep the database from closing.
        page = self._page(prefix, prefix)
        while page:
            yield from page
            page = self._page(prefix, page[-1] + b"\0")

    def apply_own_changes(self, changes: Sequence[Change], last_offset: int) -> None:
        """Copy to the local RocksDB the records that this worker has just sent to the changelog.

        `last_offset` is the changelog offset of the last of them.
        """
        db = self._dbs[self._partition]
        folded = changelog.fold(changes, None)
        # If another worker wrote in between, keep the old offset, so that recovery reads that too.
        if int(db.get(_Store.offset_key) or -1) + len(changes) == last_offset:
            folded[_Store.offset_key] = b"%d" % last_offset
        _write(db, folded)

    def _page(self, prefix: bytes, start: bytes) -> list[bytes]:
        db, page = self._dbs.get(self._partition), list[bytes]()
        for key in () if db is None else db.keys(from_key=start):
            if not key.startswith(prefix) or len(page) == _KEYS_PER_PAGE:
                break
            page.append(key)
        return page


class _Store(rocksdb.Store):
    """Restores RocksDB from a changelog topic, keeping the highest version of each state."""

    def apply_changelog_batch(self, batch: Iterable[EventT[Any]], *_: Any, **__: Any) -> None:
        """Record only how far recovery has come. `restore` applied the records when fetched."""
        for message in (event.message for event in batch):
            self.set_persisted_offset(message.tp, message.offset)

    def restore(self, partition: int, changes: list[Change]) -> None:
        """Write changelog records to a partition's database, keeping the highest versions."""
        db = self._db_for_partition(partition)
        _write(db, changelog.fold(changes, db.get))


def _write(db: Any, folded: Mapping[bytes, bytes | None]) -> None:
    batch = rocksdict.WriteBatch(raw_mode=True)
    for key, value in folded.items():
        if value is None:
            batch.delete(key)
        else:
            batch.put(key, value)
    db.write(batch)


class Table(faust.Table[bytes, bytes]):
    """Holds a stage's saved states as a Faust table, with one RocksDB for each partition.

    Its changelog's keys end in a version number, and recovery keeps each state's highest version.
    """

    def partition_store(self, partition: int) -> PartitionStore:
        """Return a handle on the local database of one partition."""
        return PartitionStore(cast(_Store, self.data), partition)

    def _new_store(self) -> _Store:
        return _Store("rocksdb://", self.app, self, table_name=self.name, options=self.options)


class _Daemon(mode.threads.WorkerThread):
    """Makes the consumer's thread a daemon, so that waiting for a lost broker cannot block exit."""

    def __init__(self, service: Any) -> None:
        super().__init__(service)
        self.daemon = True


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    """Runs Faust's consumer with the worker's options, and loses no fetch to a rebalance."""

    Worker = _Daemon

    def _create_worker_consumer(self, transport: Any) -> aiokafka.AIOKafkaConsumer:
        return aiokafka.AIOKafkaConsumer(
            group_id=self.app.conf.id,
            partition_assignment_strategy=[self.app.assignor],
            fetch_max_wait_ms=_FETCH_WAIT_MS,
            **cast(App, self.app).consumer_options,
        )

    async def _fetch_records(
        self, consumer: Any, active_partitions: set[TP], *arguments: Any, **options: Any
    ) -> Any:
        """Fetch records. If a rebalance came meanwhile, seek back, since Faust would drop them."""
        rebalances = self.app.rebalancing_count
        # Faust only leaves paused partitions unread, and aiokafka would still fetch them.
        assigned = consumer.assignment()
        consumer.pause(*(tp for tp in assigned if tp not in active_partitions))
        consumer.resume(*(tp for tp in assigned if tp in active_partitions))
        fetched = await super()._fetch_records(consumer, active_partitions, *arguments, **options)
        if self.app.rebalancing_count == rebalances:
            return fetched
        for tp, records in fetched.items():
            consumer.seek(tp, records[0].offset)
        return {}

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Skip Faust's warnings about slow commits, which know nothing of checkpoints."""


class _Consumer(driver.Consumer):
    """Restores changelogs in bulk, and fetches input only once the stages are ready for it."""

    # The app's count of rebalances at the last assignment, and when `on_assigned` last returned.
    assigned_in_rebalance = ready_in_rebalance = -1

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self.assigned_in_rebalance = self.app.rebalancing_count
        self.pause_partitions(assigned)
        await super().on_partitions_assigned(assigned, generation_id)

    def on_buffer_full(self, tp: TP) -> None:
        """Do nothing. A full queue blocks the fetcher, which is all the back-pressure needed."""

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        # Copy the set. Faust may empty its own during the fetch, and an empty set means "all".
        wanted = set(active_partitions or ())
        # Recovery resumes the input before it has moved to the committed offsets.
        if self.ready_in_rebalance != self.app.rebalancing_count:
            wanted = set(filter(self._is_changelog_tp, wanted))
        if not wanted:
            await asyncio.sleep(_PAUSE_S)
            return None
        fetched = dict(await super()._getmany(wanted, timeout))
        if not self.flow_active:
            # The rebalance sets all positions anew. Given a result, Faust would seek in its midst.
            return None
        for table in self.app.tables.values():
            for tp in [tp for tp in fetched if tp.topic == table.changelog_topic_name]:
                # Faust would spend as long on each record as this takes for fifty. It needs only
                # the last, to see how far recovery has come.
                changes = [(record.key, record.value) for record in fetched[tp]]
                cast(_Store, table.data).restore(tp.partition, changes)
                fetched[tp] = fetched[tp][-1:]
        return fetched or await self._placeholder_last_records(wanted)

    async def _placeholder_last_records(self, wanted: set[TP]) -> dict[TP, list[Any]] | None:
        """Make up a changelog's last record if it is gone, since Faust would wait for ever."""
        recovery, ends = cast(_TableManager, self.app.tables).recovery, {}
        for tp, remaining in recovery.active_remaining().items():
            last = recovery.active_highwaters[tp]
            if remaining > 0 and tp in wanted and await self._is_past(tp, last):
                record = *tp, last, 0, 0, b"", b"", None, 0, 0, ()
                ends[tp] = [aiokafka.ConsumerRecord(*record)]
        return ends if self.flow_active else None

    async def _is_past(self, tp: TP, offset: int) -> bool:
        with contextlib.suppress(aiokafka.errors.IllegalStateError):
            return bool((await self.position(tp) or 0) > offset)
        return False


class _Assignor(partition_assignor.PartitionAssignor):
    """Names Faust's group protocol after the data format, to keep incompatible workers out."""

    @property
    def name(self) -> str:
        return GROUP_PROTOCOL


class _Topic(faust.Topic):
    """Stops Faust from creating topics, which the worker has already made."""

    async def declare(self) -> None:
        """Do nothing. Faust would start a producer of its own to declare the topic."""


class _Transport(driver.Transport):
    """Makes Faust use Wearcast's subclass of its Kafka consumer."""

    Consumer = _Consumer


class _Recovery(Recovery):
    """Restores Faust's tables, retries after transient errors, and then lets the stages start."""

    async def on_recovery_completed(self, generation_id: int = 0) -> None:
        app = cast(App, self.app)
        consumer = cast(_Consumer, app.consumer)
        assigned_in_rebalance = consumer.assigned_in_rebalance

        def is_current() -> bool:
            same_generation = app.consumer_generation_id == generation_id
            return same_generation and app.rebalancing_count == assigned_in_rebalance

        if not is_current():
            return
        if self.need_recovery():
            self._retry_recovery()
        await super().on_recovery_completed(generation_id)
        await app.partition_listener.on_assigned(is_current)
        consumer.ready_in_rebalance = assigned_in_rebalance

    async def _wait(self, coro: Any, timeout: Any = None) -> None:
        """Retry if the broker is away. Faust takes a timeout for a shutdown, and never recovers."""
        try:
            await super()._wait(coro)
        except (KafkaError, TimeoutError) as error:
            if not is_transient(error):
                raise
            await asyncio.sleep(1)
            self._retry_recovery()

    def _retry_recovery(self) -> None:
        self.signal_recovery_start.set()
        raise RebalanceAgain


class _TableManager(manager.TableManager):
    """Makes Faust use Wearcast's subclass of its table recovery, which retries after errors."""

    @property
    def recovery(self) -> Recovery:
        if self._recovery is None:
            self._recovery = _Recovery(self.app, self, beacon=self.beacon, loop=self.loop)
        return self._recovery


class App(faust.App):
    """Adapts the Faust app so that it commits an offset only when told to, and loses no input.

    Its topics must have `acks=False`, so that nothing but `commit_offset` commits. Set
    `partition_listener` before starting it.
    """

    partition_listener: PartitionListener

    class BootStrategy(base.BootStrategy):
        """Starts Faust without its producer, since the worker writes with a producer of its own."""

        enable_kafka_producer = False

    def __init__(self, group: str, consumer_options: Mapping[str, Any], **settings: Any) -> None:
        self.consumer_options = consumer_options
        brokers = [f"kafka://{address}" for address in consumer_options["bootstrap_servers"]]
        settings |= {"Table": Table, "TableManager": _TableManager, "Topic": _Topic}
        settings["PartitionAssignor"] = _Assignor
        # Faust would obey variables such as APP_VERSION, which renames the group.
        super().__init__(group, broker=brokers, env={}, **settings)

    async def commit_offset(self, tp: TP, offset: int) -> None:
        """Commit the group's offset. If the partition is lost, the broker harmlessly refuses."""
        await cast(_Consumer, self.consumer)._commit({tp: offset})

    async def committed_offset(self, tp: TP) -> int | None:
        """Return the group's committed offset in a partition, or None if it has none."""
        thread = cast(_Consumer, self.consumer)._thread
        return cast(int | None, await thread.call_thread(thread._ensure_consumer().committed, tp))

    async def leave_group(self) -> None:
        """Leave the consumer group, so that the other workers take over at once.

        Faust's own shutdown has nothing else to add.
        """
        thread = cast(_Consumer, self.consumer)._thread
        if thread._consumer and thread._consumer._coordinator:
            leaving = thread._consumer._coordinator.close()
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(leaving, thread.thread_loop))

    def failure(self) -> BaseException | None:
        """Return the error that has stopped Faust, or None. Faust does not always notice one."""
        thread = cast(_Consumer, self.consumer)._thread
        services = self, self.tables.recovery, self._fetcher, thread  # type: ignore[attr-defined]
        crash = next((service.crash_reason for service in services if service.crash_reason), None)
        coordinator = thread._consumer and thread._consumer._coordinator
        if crash or not coordinator:
            return crash
        if not (task := coordinator._coordination_task).done():
            return cast(BaseException | None, coordinator._pending_exception)
        ended = ConnectionError("Faust's consumer has left its group")
        return ended if task.cancelled() else task.exception() or ended

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        await self.partition_listener.on_revoked()
        await super()._on_partitions_revoked(revoked)

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)
