"""Runs the worker's stages on lists in place of topics, so that tests can stage any faults."""

import asyncio
import contextlib

from wearcast.intake.messages import MessageReader
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker.farm_watermarks import draft_farm_watermarks
from wearcast.kafka.worker.framing import make_frames
from wearcast.kafka.worker.stage_host import StageHost
from wearcast.kafka.worker.state import changelog
from wearcast.kafka.worker.status import WorkerStatus

PARTITIONS = 3


class MemoryStore(dict):
    """Stands in for a partition's RocksDB."""

    def keys_from(self, prefix):
        return (key for key in sorted(self) if key.startswith(prefix))

    def restore(self, changes):
        """Apply changelog records as recovery does, and return the store."""
        for key, value in changelog.fold(changes, self.get).items():
            if value is None:
                self.pop(key, None)
            else:
                self[key] = value
        return self


class CrashError(Exception):
    """Stands for the death of a worker in the middle of a checkpoint."""


class MemoryBackend:
    """Gives a checkpoint a list for its changelog and a `MemoryStore` for its disk.

    With `share_written` below 1, it writes only that share of the changes and then crashes.
    """

    def __init__(self, log, store, share_written=1.0):
        self.log, self.store, self._share_written = log, store, share_written

    def is_owned(self):
        return True

    async def run_encoder(self, encode):
        return encode()

    async def flush_outputs(self):
        """Do nothing, since the rigs deliver output at once."""

    async def write_changelog(self, changes):
        self.log += changes[: round(self._share_written * len(changes))]
        if self._share_written < 1:
            raise CrashError
        return len(self.log) - 1

    def write_local_store(self, changes, last_offset):
        self.store.restore(changes)

    async def commit_offset(self, offset):
        """Do nothing, since the rigs have no consumer group."""


def commit_checkpoint(host, backend):
    """Commit the host's checkpoint. If the backend crashes, the caller must replace the host."""
    with contextlib.suppress(CrashError):
        asyncio.run(host.checkpoint.commit(host, backend))


class Rig:
    """Holds the inputs, changelogs and public records of the three stages, for one partition."""

    def __init__(self, monitors):
        self.monitors = {monitor.name: monitor for monitor in monitors}
        self.inputs = {stage: [] for stage in STAGES}
        self.changelogs = {stage: [] for stage in STAGES}
        self.records = []
        self.status = WorkerStatus(())

    def ingest(self, messages, start=0, stop=None, epoch=1):
        """Frame `messages[start:stop]` as input partition 0, with their indices as offsets."""
        self.ingest_from({0: list(enumerate(messages))[start:stop]}, epoch)

    def ingest_from(self, polled, epoch=1):
        """Frame one poll, given as pairs of offset and message for each input partition."""
        reader, deliveries = MessageReader(list(self.monitors.values())), {}
        for source, messages in polled.items():
            routed_batches = []
            batch = reader.read(
                source, [(at, None, value) for at, value in messages], routed_batches
            )
            deliveries[source] = routed_batches + batch.deliveries
            self.records += batch.rejected
        frames = make_frames(deliveries, dict.fromkeys(polled, epoch), 1)
        self.inputs["condition"] += frames.get(0, [])

    def compact(self, stage):
        """Compact a changelog like Kafka: keep each key's last record, unless a tombstone."""
        last = {key: index for index, (key, _) in enumerate(self.changelogs[stage])}
        kept = (self.changelogs[stage][index] for index in sorted(last.values()))
        self.changelogs[stage] = [change for change in kept if change[1] is not None]

    def finish(self):
        """Recover each stage, apply all its input and checkpoint it. Return all records so far."""
        for stage in STAGES:
            runner = Runner(self, stage)
            runner.catch_up()
            runner.checkpoint()
        return self.records


class Runner:
    """Runs one stage of a `Rig` as a worker would, starting from the stage's changelog."""

    def __init__(self, rig, stage):
        self.rig, self.stage = rig, stage
        self.store = MemoryStore().restore(rig.changelogs[stage])
        self.host = StageHost(stage, 0, rig.monitors, self.store, rig.status)

    def step(self):
        """Apply the next frame, and return whether there was one."""
        frames, offset = self.rig.inputs[self.stage], self.host.next_offset
        if offset < len(frames):
            self._send(self.host.apply(frames[offset], offset))
        return offset < len(frames)

    def fit(self):
        """Make the long call of one waiting asset. Return its key, or None if none waits."""
        key = next(iter(self.host.waiting), None)
        if key:
            self._send(self.host.finish_long_call(key, self.host.prepare_long_call(key)()))
        return key

    def catch_up(self):
        """Apply all frames, and make all long calls."""
        while self.step() or self.fit():
            pass

    def checkpoint(self, share_written=1.0):
        """Commit a checkpoint. A `share_written` below 1 is a crash, so discard the runner then."""
        log = self.rig.changelogs[self.stage]
        commit_checkpoint(self.host, MemoryBackend(log, self.store, share_written))

    def _send(self, outputs):
        for frames, records in outputs:
            self.rig.records += records
            if frames:
                self.rig.inputs[STAGES[STAGES.index(self.stage) + 1]] += frames


class PartitionedRig:
    """Runs all three stages on several partitions, with lists for topics.

    A `place` is a pair of a stage and a partition number.
    """

    def __init__(self, *monitors):
        self.monitors, self.records = {monitor.name: monitor for monitor in monitors}, []
        self.places = [(stage, number) for stage in STAGES for number in range(PARTITIONS)]
        self.inputs = {place: [] for place in self.places}
        self.changelogs = {place: [] for place in self.places}
        self.hosts, self.stores = {}, {}
        for place in self.places:
            self.recover(place)

    def recover(self, place):
        """Replace a host with one that is restored from its changelog."""
        store = self.stores[place] = MemoryStore().restore(self.changelogs[place])
        self.hosts[place] = StageHost(*place, self.monitors, store, WorkerStatus(()), PARTITIONS)

    def put(self, stage, frames):
        """Append frames, given by partition, to a stage's input."""
        for number, partition_frames in frames.items():
            self.inputs[stage, number] += partition_frames

    def behind(self):
        """Return the places that have frames left to apply."""
        return [
            place
            for place in self.places
            if self.hosts[place].next_offset < len(self.inputs[place])
        ]

    def step(self, place):
        """Apply one frame, and make the long calls that it needs."""
        host = self.hosts[place]
        self._send(place, host.apply(self.inputs[place][host.next_offset], host.next_offset))
        while key := next(iter(host.waiting), None):
            self._send(place, host.finish_long_call(key, host.prepare_long_call(key)()))

    def settle(self, stages=STAGES):
        """Apply all the input of these stages, sending the farms their watermarks."""
        while True:
            while behind := [place for place in self.behind() if place[0] in stages]:
                self.step(behind[0])
            if "track" not in stages or not (drafts := self.drafts()):
                return
            for draft in drafts:
                self.put("track", {draft.partition: draft.frames})

    def _send(self, place, outputs):
        (stage, number), host = place, self.hosts[place]
        for output in outputs:
            self.records += output.records
            self.put(stage, host.take_loopback_frames())
            if output.frames:
                self.put(STAGES[STAGES.index(stage) + 1], {number: output.frames})

    def checkpoint(self, place, share_written=1.0):
        """Commit a checkpoint. A `share_written` below 1 is a crash, so call `recover` then."""
        backend = MemoryBackend(self.changelogs[place], self.stores[place], share_written)
        commit_checkpoint(self.hosts[place], backend)

    def drafts(self):
        """Return a watermark draft for each farm that assets wait for."""
        hosts = {number: self.hosts["track", number] for number in range(PARTITIONS)}
        return draft_farm_watermarks(hosts, self.monitors).values()
