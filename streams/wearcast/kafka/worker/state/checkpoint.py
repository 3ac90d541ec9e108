"""Saves a stage's output, states and input offset in an order that counts each reading once.

A stage keeps its states in memory and sends its output as it goes. A checkpoint makes that work
durable for one partition, without Kafka transactions. Outputs reach the broker first, then the
states that produced them, and the input offset is committed last. A crash between any two steps
therefore repeats work and never loses any. Repeating is harmless: the stages are deterministic, and
each one skips the blocks that it has already applied.

No I/O is done here, so the order of the steps can be tested without a broker.
`agents.checkpoint_scheduler` decides when to commit, and supplies the backend for Kafka.
"""

from collections.abc import Callable, Sequence, Set
from typing import Protocol

from wearcast.kafka.worker.state import changelog
from wearcast.kafka.worker.state.asset_table import AssetTable, EntryKey
from wearcast.kafka.worker.state.changelog import Change, LocalStore


class StageProgress(Protocol):
    """Tells a checkpoint how far a stage has come in one partition, and which farms still wait.

    `applied_offset` is saved with the states. While `farms_with_waiters` is not empty, some asset
    awaits its comparison with its peers, so the consumer's committed offset is kept one short.
    `StageHost` implements this protocol.
    """

    @property
    def applied_offset(self) -> int:
        """The offset of the first input frame that is not yet fully applied."""

    @property
    def farms_with_waiters(self) -> Set[EntryKey]:
        """The farms in this partition that still owe an asset its comparison with its peers."""


class CheckpointBackend(Protocol):
    """Does the I/O that saves one stage's output, states and input offset for one partition."""

    def is_owned(self) -> bool:
        """Return whether this worker still owns the partition."""

    async def run_encoder(self, encode: Callable[[], list[Change]]) -> list[Change]:
        """Call `encode`, which serialises changed states, off the event loop. Return its result."""

    async def flush_outputs(self) -> None:
        """Wait until the broker has all the frames and records that were sent so far."""

    async def write_changelog(self, changes: Sequence[Change]) -> int:
        """Append state records to the changelog in order. Return the last offset once acked."""

    def write_local_store(self, changes: Sequence[Change], last_offset: int) -> None:
        """Copy state records, which end at `last_offset` in the changelog, to the local disk."""

    async def commit_offset(self, offset: int) -> None:
        """Commit the consumer group's offset in the stage's input."""


class Checkpoint:
    """Saves one stage's output, states and offset for a partition, in an order safe from crashes.

    It lasts as long as the worker owns the partition, and is committed many times.
    """

    def __init__(self, table: AssetTable, store: LocalStore) -> None:
        # The consumer group's offset in the input. Whoever opens the partition sets it from Kafka.
        self.committed_offset = 0
        self._table = table
        # The version of the last progress record, or `NEVER_STORED`.
        self._progress_version = changelog.read_progress(store)
        # The offsets of the `CHECKPOINT_REQUEST` frames that no commit has covered yet.
        self._requested_offsets: list[int] = []

    @property
    def stored_offset(self) -> int:
        """The offset of the first frame that the saved states may lack, where recovery resumes."""
        return max(self._progress_version, 0)

    def request(self, offset: int) -> None:
        """Ask for the states to be saved once all input through this offset is applied."""
        self._requested_offsets.append(offset)

    def is_due(self, stage: StageProgress) -> bool:
        """Return whether a save of the states was requested, and all input before it is applied."""
        return any(offset < stage.applied_offset for offset in self._requested_offsets)

    async def commit(self, stage: StageProgress, backend: CheckpointBackend) -> None:
        """Store all that the stage has applied: first its outputs, then states, then the offset.

        `backend` does the I/O, and the stage must apply nothing meanwhile. If this raises or is
        cancelled, some states count as stored although Kafka may lack them. The caller must then
        discard the `StageHost`, and recover from the changelog. If the partition is lost on the
        way, later steps are skipped, except that flushed outputs are always followed by their
        states.
        """
        # 1. Encode the states that have changed, and a progress record with the applied offset.
        #    A crash here leaves the previous checkpoint, and some of the output since. Recovery
        #    applies the input again from that checkpoint.
        changes = await backend.run_encoder(lambda: self._encode(stage.applied_offset))

        if changes and backend.is_owned():
            # 2. Wait until the broker has the output that these states produced.
            #    A crash here leaves all the output, but the old states. Recovery sends the output
            #    again: the next stage skips it, and public records repeat with the same ids.
            await backend.flush_outputs()

            # 3. Write the states to the changelog, and then the progress record.
            #    A crash here leaves a whole checkpoint in Kafka, which recovery copies to the local
            #    store. A crash part-way leaves some new states under the old progress record.
            #    Recovery then reads the input again, and each state skips what its version covers.
            last_offset = await backend.write_changelog(changes)

            # 4. Copy the changes to the local store, which must never be ahead of the changelog.
            #    A crash here leaves only the group's offset behind. Recovery fetches some frames
            #    again, and drops those before the progress record.
            if backend.is_owned():
                backend.write_local_store(changes, last_offset)

        # 5. Commit the input offset. Other workers take it as proof that steps 2 and 3 are done.
        #    It stays one short while assets wait for a farm, so that nobody takes all for done.
        #    A crash here leaves the whole checkpoint, and recovery resumes at the progress record.
        offset = self.stored_offset - bool(stage.farms_with_waiters)
        if offset != self.committed_offset and backend.is_owned():
            await backend.commit_offset(offset)
            self.committed_offset = offset

    def _encode(self, applied_offset: int) -> list[Change]:
        """Return the checkpoint's changelog records, and count them as stored from here on."""
        self._requested_offsets = [
            offset for offset in self._requested_offsets if offset >= applied_offset
        ]
        changes = self._table.take_changes()
        if applied_offset > self.stored_offset:
            versions = applied_offset, self._progress_version
            changes += changelog.supersede(changelog.PROGRESS, b"", *versions)
            self._progress_version = applied_offset
        return _end_with_live_record(changes)


def _end_with_live_record(changes: list[Change]) -> list[Change]:
    """Repeat the last record that has a value, if the changes end in a tombstone.

    Recovery ends at a changelog's last record, so compaction must leave that record in place.
    """
    if changes and changes[-1][1] is None:
        return [*changes, next(change for change in reversed(changes) if change[1] is not None)]
    return changes
