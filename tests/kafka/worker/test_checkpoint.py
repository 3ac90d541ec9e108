"""Tests the order of a checkpoint's steps, and a failure at each, without a broker."""

import asyncio
import types

import pytest

from tests.kafka.fleet import WEAR, by_asset, encoded, in_process, wear
from tests.kafka.rig import CrashError, MemoryBackend, MemoryStore, Rig, Runner
from wearcast.config import make_monitor
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker.agents.owned_hosts import OwnedHosts
from wearcast.kafka.worker.frames import CHECKPOINT_REQUEST
from wearcast.kafka.worker.state import changelog

STEPS = ["encode", "flush outputs", "write changelog", "write local store", "commit offset"]
MESSAGES = [*wear("A", 0, 230), *wear("B", 0, 230)]


class RecordingBackend(MemoryBackend):
    """Lists the steps that are done. It can crash, or lose the partition, right after one."""

    def __init__(self, runner, crash_after=None, revoke_after=None):
        super().__init__(runner.rig.changelogs[runner.stage], runner.store)
        self.steps, self.committed_offset = [], None
        self._crash_after, self._revoke_after = crash_after, revoke_after

    def is_owned(self):
        return self._revoke_after not in self.steps

    async def run_encoder(self, encode):
        return self._finish("encode", encode())

    async def flush_outputs(self):
        self._finish("flush outputs")

    async def write_changelog(self, changes):
        return self._finish("write changelog", await super().write_changelog(changes))

    def write_local_store(self, changes, last_offset):
        assert last_offset == len(self.log) - 1
        super().write_local_store(changes, last_offset)
        self._finish("write local store")

    async def commit_offset(self, offset):
        self.committed_offset = offset
        self._finish("commit offset")

    def _finish(self, step, result=None):
        self.steps.append(step)
        if step == self._crash_after:
            raise CrashError
        return result


@pytest.fixture(scope="module")
def monitors():
    return [make_monitor(**WEAR)]


def runner_with_new_work(monitors, stage="condition"):
    """Return a runner that has one checkpoint behind it, and has applied more input since."""
    rig = Rig(monitors)
    rig.ingest(MESSAGES, 0, 100)
    rig.finish()
    rig.ingest(MESSAGES, 100)
    for name in STAGES[: STAGES.index(stage) + 1]:
        (runner := Runner(rig, name)).catch_up()
    return runner


def commit(runner, progress=None, **faults):
    backend = RecordingBackend(runner, **faults)
    asyncio.run(runner.host.checkpoint.commit(progress or runner.host, backend))
    return backend


def test_outputs_come_first_then_the_states_and_the_offset_last(monitors):
    runner = runner_with_new_work(monitors)
    backend = commit(runner)
    assert backend.steps == STEPS
    assert backend.committed_offset == len(runner.rig.inputs["condition"])
    assert runner.store == MemoryStore().restore(backend.log)


def test_a_checkpoint_with_nothing_new_writes_nothing(monitors):
    runner = runner_with_new_work(monitors)
    commit(runner)
    assert commit(runner).steps == ["encode"]


def test_progress_follows_the_states_and_the_last_record_survives_compaction(monitors):
    runner = runner_with_new_work(monitors)
    before = len(runner.rig.changelogs["condition"])
    changes = commit(runner).log[before:]
    kinds = [key[:1] for key, _ in changes]
    assert set(kinds[:-3]) == {changelog.STATE}
    assert set(kinds[-3:]) == {changelog.PROGRESS}
    new, tombstone, repeated = changes[-3:]
    assert (tombstone[1], repeated) == (None, new)
    assert changelog.fold(changes[-3:], None) == {changelog.PROGRESS: new[1]}


@pytest.mark.heavy
@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("step", STEPS)
def test_a_crash_after_any_step_loses_nothing_and_counts_nothing_twice(monitors, stage, step):
    runner = runner_with_new_work(monitors, stage)
    rig, host, done = runner.rig, runner.host, STEPS[: STEPS.index(step) + 1]
    old, new = host.checkpoint.stored_offset, host.applied_offset
    assert old < new
    backend = RecordingBackend(runner, crash_after=step)
    with pytest.raises(CrashError):
        asyncio.run(host.checkpoint.commit(host, backend))

    assert backend.steps == done
    assert Runner(rig, stage).host.next_offset == (new if "write changelog" in done else old)
    assert changelog.read_progress(runner.store) == (new if "write local store" in done else old)
    assert host.checkpoint.committed_offset != new
    assert by_asset(encoded(rig.finish())) == by_asset(encoded(in_process(monitors, MESSAGES)))


@pytest.mark.heavy
@pytest.mark.parametrize("share_written", [0.2, 0.4, 0.6, 0.8])
def test_a_crash_part_way_through_the_changelog_changes_no_output(monitors, share_written):
    runner = runner_with_new_work(monitors, "track")
    runner.checkpoint(share_written)
    records = runner.rig.finish()
    assert by_asset(encoded(records)) == by_asset(encoded(in_process(monitors, MESSAGES)))


@pytest.mark.parametrize(
    ("step", "last_step"),
    [
        ("encode", "encode"),
        ("flush outputs", "write changelog"),
        ("write changelog", "write changelog"),
        ("write local store", "write local store"),
    ],
)
def test_a_revoked_partition_gets_no_local_write_and_no_offset(monitors, step, last_step):
    backend = commit(runner_with_new_work(monitors), revoke_after=step)
    assert backend.steps == STEPS[: STEPS.index(last_step) + 1]


def test_the_offset_stays_one_short_while_assets_wait_for_a_farm(monitors):
    runner = runner_with_new_work(monitors)
    end = runner.host.applied_offset
    waiting = types.SimpleNamespace(applied_offset=end, farms_with_waiters={("monitor", "farm")})
    assert commit(runner, waiting).committed_offset == end - 1
    backend = commit(runner)
    assert (backend.steps, backend.committed_offset) == (["encode", "commit offset"], end)


def test_a_request_is_due_once_the_input_before_it_is_applied(monitors):
    runner = runner_with_new_work(monitors)
    host = runner.host
    held_up = types.SimpleNamespace(applied_offset=host.applied_offset, farms_with_waiters=set())
    assert not host.checkpoint.is_due(host)
    runner.rig.inputs["condition"].append(CHECKPOINT_REQUEST)
    runner.catch_up()
    assert not host.checkpoint.is_due(held_up)
    commit(runner, held_up)
    assert host.checkpoint.is_due(host)
    commit(runner)
    assert not host.checkpoint.is_due(host)


@pytest.mark.parametrize("error", [CrashError, asyncio.CancelledError])
def test_a_host_whose_checkpoint_is_cut_short_is_dropped(error):
    hosts = OwnedHosts({"track": {0: "failing", 1: "sound"}})
    with pytest.raises(error), hosts.dropping_on_failure("track", {0: "failing"}):
        raise error
    assert hosts["track"] == {1: "sound"}
