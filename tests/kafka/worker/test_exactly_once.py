"""Tests without a broker that each reading counts once, whatever is repeated, frozen or lost."""

import random
from pathlib import Path

import msgspec
import numpy as np
import orjson
import pytest

from tests.kafka.fleet import (
    WEAR,
    by_asset,
    encoded,
    event,
    in_process,
    message,
    simulate,
    wear,
    write_config,
)
from tests.kafka.rig import Rig, Runner
from wearcast.config import load_config, make_monitor
from wearcast.engine.envelopes import BackfillTag, Envelopes, annotate_deliveries
from wearcast.errors import StateError
from wearcast.intake.messages import MessageReader
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker import frames
from wearcast.kafka.worker.framing import make_frames
from wearcast.kafka.worker.state import asset_table, changelog
from wearcast.kafka.worker.state.monitor_changes import review_monitors


@pytest.fixture(scope="module")
def monitors():
    return [make_monitor(**WEAR)]


@pytest.fixture(scope="module")
def turbines(tmp_path_factory):
    """Return monitors, and messages that take two turbines past their baselines."""
    directory = tmp_path_factory.mktemp("turbines")
    table, assets = simulate(directory, "bearing", 2, baseline="10d")
    starts = range(0, 2000, 50)
    messages = [message(name, history, at, 50) for at in starts for name, history in assets.items()]
    return load_config(write_config(directory, table)), messages


def lives():
    block = {"asset": "long", "time": [n / 50 for n in range(2500)], "value": [1, 1.1] * 1250}
    lives = [
        [
            *wear("replaced", 0, 210),
            event("replaced", 210, "replaced"),
            *wear("replaced", 211, 230),
        ],
        [*wear("retired", 0, 210), event("retired", 210, "retired")],
        [*wear("back", 0, 50), event("back", 50, "retired"), *wear("back", 0, 60)],
        [*wear("untidy", 0, 20), *wear("untidy", 10, 30), b"not json"],
        [orjson.dumps(block), *wear("long", 50, 60)],
    ]
    timeline = [
        (index / len(life), message) for life in lives for index, message in enumerate(life)
    ]
    return [message for _, message in sorted(timeline, key=lambda entry: entry[0])]


def run_with_faults(monitors, messages, seed, rig=None):
    """Run the messages through a rig under random faults, and return the rig.

    The faults are crashes in mid-checkpoint, frozen workers that go on, compaction, eviction and
    repeated ingestion.
    """
    rng, rig, committed = random.Random(seed), rig or Rig(monitors), 0
    runners = [Runner(rig, stage) for stage in STAGES]
    while committed < len(messages):
        start = rng.choice([committed, committed, rng.randint(0, committed)])
        stop = start + rng.randint(1, len(messages) // 8)
        rig.ingest(messages, start, stop)
        committed = max(committed, rng.choice([start, stop]))
        for _ in range(12):
            runner, fault = rng.choice(runners), rng.random()
            if fault < 0.6:
                runner.step()
            elif fault < 0.7:
                runner.fit()
            elif fault < 0.85:
                runner.checkpoint()
                runner.host.table.shrink(0.5)
            elif fault < 0.9:
                rig.compact(runner.stage)
            elif fault < 0.95:
                runner.checkpoint(share_written=rng.random())
                runners[runners.index(runner)] = Runner(rig, runner.stage)
            else:
                runners.append(Runner(rig, runner.stage))
    rig.finish()
    return rig


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(6))
def test_no_order_of_faults_changes_the_output(monitors, seed):
    rig = run_with_faults(monitors, lives(), seed)
    assert rig.status.redelivered
    assert by_asset(encoded(rig.records)) == by_asset(encoded(in_process(monitors, lives())))


@pytest.mark.parametrize("seed", range(2))
def test_faults_change_nothing_while_baselines_are_chunked_and_fitted(turbines, seed):
    rig = run_with_faults(*turbines, seed)
    assert by_asset(encoded(rig.records)) == by_asset(encoded(in_process(*turbines)))


class BackfillRig(Rig):
    """Tags the messages at the offsets in `history` as one backfill."""

    def __init__(self, monitors, history):
        super().__init__(monitors)
        self._history = {offset: BackfillTag("h", (), offset == history[-1]) for offset in history}

    def ingest(self, messages, start=0, stop=None):
        monitors, offsets = list(self.monitors.values()), range(len(messages))[start:stop]
        batch = MessageReader(monitors).read(
            0, [(offset, None, messages[offset]) for offset in offsets]
        )
        envelopes = Envelopes(offsets, [1.8e12] * len(offsets), self._history)
        polled = {0: annotate_deliveries(batch, monitors, envelopes)}
        self.inputs["condition"] += make_frames(polled, {0: 1}, 1).get(0, [])


@pytest.mark.parametrize("seed", range(2))
def test_faults_change_nothing_with_a_backfill_a_false_jump_and_rejected_messages(turbines, seed):
    monitors, messages = turbines[0], turbines[1][::2]
    jumped = [message.replace(b'"2025-', b'"2026-') for message in messages[3:5]]
    bad = [orjson.dumps({"asset": "bearing-0", "time": "noon", "temperature": 1})] * 200
    history = [*messages[:3], *jumped, *messages[3:30]]
    sent = [messages[30], *history[:20], messages[31], *history[20:], messages[32], *jumped]
    sent += [messages[33], *bad, *messages[34:]]
    offsets = [*range(1, 21), *range(22, len(history) + 2)]
    fault_free = BackfillRig(monitors, offsets)
    fault_free.ingest(sent)
    records = fault_free.finish()
    assert records[-1].fields["status"] == "healthy"
    assert [record.fields["state"] for record in records if record.channel == "alarms"] == [
        "firing",
        "resolved",
    ]
    rig = run_with_faults(monitors, sent, seed, BackfillRig(monitors, offsets))
    assert by_asset(encoded(rig.records)) == by_asset(encoded(records))


def test_faults_change_nothing_when_states_and_blocks_exceed_a_record(monitors, monkeypatch):
    for module in (frames, asset_table):
        monkeypatch.setattr(module, "MAX_RECORD_BYTES", 1000)
    messages = wear("A", 0, 40)
    rig = Rig(monitors)
    for offset in range(len(messages)):
        rig.ingest(messages, offset, offset + 1)
    rng = random.Random(0)
    for stage in STAGES:
        runner = Runner(rig, stage)
        while runner.step():
            if rng.random() < 0.1:
                runner.checkpoint(rng.choice([1, rng.random()]))
                runner = Runner(rig, stage)
    assert any(b"Fragment" in frame for frame in rig.inputs["forecast"])
    assert max(len(frame) for stage in STAGES for frame in rig.inputs[stage]) < 1300
    assert max(len(value or b"") for log in rig.changelogs.values() for _, value in log) < 1300
    assert by_asset(encoded(rig.records)) == by_asset(encoded(in_process(monitors, messages)))


def test_a_frozen_worker_cannot_roll_back_a_compacted_changelog(monitors):
    rig, messages = Rig(monitors), wear("A", 0, 30)
    rig.ingest(messages, 0, 10)
    frozen = Runner(rig, "condition")
    frozen.catch_up()
    rig.ingest(messages, 10, 30)
    rig.finish()
    frozen.checkpoint()
    rig.compact("condition")
    table = Runner(rig, "condition").host.table
    assert table.progress == 2
    assert table.peek_header(("degradation", "A")).last_reading_time == 29 * 3600


def test_a_retired_asset_leaves_a_marker_alone_and_stays_retired(monitors):
    rig, messages = Rig(monitors), [*wear("A", 0, 210), event("A", 210, "retired")]
    rig.ingest(messages, 0, 100)
    rig.finish()
    rig.ingest(messages, 100)
    count = len(rig.finish())
    rig.ingest(messages, 0, 150)
    assert len(rig.finish()) == count
    for stage in STAGES:
        rig.compact(stage)
        assert sum(len(value) for _, value in rig.changelogs[stage]) < 100


def test_a_fit_holds_up_its_own_asset_alone_and_leaves_no_chunks(turbines):
    monitors, messages = turbines
    rig = Rig(monitors)
    rig.ingest(messages, 0, 50)
    rig.finish()
    assert any(key.startswith(changelog.CHUNK) for key, _ in rig.changelogs["condition"])
    newcomer = messages[0].replace(b"bearing-0", b"bearing-new")
    rig.ingest([*messages, newcomer], 50)
    runner = Runner(rig, "condition")
    while runner.step():
        pass
    assert {asset for _, asset in runner.host.waiting} == {"bearing-0", "bearing-1"}
    assert b"bearing-new" in rig.inputs["track"][-1]
    assert runner.host.applied_offset < runner.host.next_offset
    runner.catch_up()
    runner.checkpoint()
    assert (runner.host.waiting_bytes, runner.host.applied_offset) == (0, runner.host.next_offset)
    assert [key for key in runner.store.keys_from(changelog.CHUNK) if b"new" not in key] == []


def test_a_topic_made_anew_is_not_taken_for_redelivery(monitors):
    rig = Rig(monitors)
    rig.ingest(wear("A", 0, 50), epoch=1)
    rig.ingest(wear("A", 0, 50), epoch=0)
    rig.ingest(wear("A", 50, 70), epoch=2)
    assert encoded(rig.finish()) == encoded(in_process(monitors, wear("A", 0, 70)))


def test_an_asset_spread_over_partitions_is_merged_by_time(monitors):
    rig, messages = (
        Rig(monitors),
        [*wear("A", 0, 90), event("A", 90, "replaced"), *wear("A", 91, 99)],
    )
    sources = np.random.default_rng(0).integers(3, size=len(messages))
    polled = {
        source: list(enumerate(messages[at] for at in np.flatnonzero(sources == source)))
        for source in range(3)
    }
    rig.ingest_from(polled)
    rig.ingest_from(polled)
    assert encoded(rig.finish()) == encoded(in_process(monitors, messages))


def test_junk_and_frames_for_an_unknown_monitor_are_rejected(monitors):
    rig = Rig(monitors)
    rig.inputs["condition"] += [b"", b"junk", b"\x01\xddjunk"]
    rig.ingest(wear("A", 0, 3))
    rig.monitors = {"other": make_monitor(**WEAR, name="other")}
    assert [record.fields["code"] for record in rig.finish()] == [
        *["bad_frame"] * 3,
        "unknown_monitor",
    ]


def test_state_of_another_kind_or_a_newer_format_is_refused_at_once(monitors):
    rig = Rig(monitors)
    rig.ingest(wear("A", 0, 20))
    rig.finish()
    rig.monitors = {"degradation": make_monitor("bearing", name="degradation")}
    with pytest.raises(StateError, match="cannot continue"):
        Runner(rig, "track")
    rig.monitors = {"degradation": monitors[0]}
    key, value = rig.changelogs["track"][0]
    rig.changelogs["track"][0] = key, value[:9] + b"\x02" + value[10:]
    with pytest.raises(StateError, match="newer format 2"):
        Runner(rig, "track")


STORED = Path(__file__).parent.with_name("stored") / "format-1.msgpack"


def test_frames_and_changelogs_of_format_1_can_be_continued(monitors):
    """The file has an asset A that has lived and retired, and a waiting frame for B."""
    rig, retired = Rig(monitors), [*wear("A", 0, 20), event("A", 20, "retired")]
    rig.inputs, rig.changelogs = msgspec.msgpack.decode(STORED.read_bytes())
    rig.ingest(retired)
    assert encoded(rig.finish()) == encoded(in_process(monitors, wear("B", 0, 30)))


def review(rig):
    return review_monitors(Runner(rig, "forecast").host.table, rig.monitors)


@pytest.mark.parametrize(
    ("changed", "why"), [({"name": "other"}, "was removed"), ({"assets": "B"}, "no longer match")]
)
def test_an_unwatched_asset_resolves_its_alarms_once_and_may_come_back(monitors, changed, why):
    def alarms_under(monitor, messages):
        rig.monitors, rig.records = {monitor.name: monitor}, []
        for _ in range(2):
            rig.inputs["forecast"] += review(rig)[0]
        rig.ingest(messages, epoch=len(rig.inputs["forecast"]) + 1)
        return [record.fields for record in rig.finish() if record.channel == "alarms"]

    rig = Rig(monitors)
    fired = {alarm["rule"] for alarm in alarms_under(monitors[0], wear("A", 0, 230))}
    ended = alarms_under(make_monitor(**WEAR | changed), [])
    assert sorted((alarm["rule"], alarm["state"]) for alarm in ended) == [
        (rule, "resolved") for rule in sorted(fired)
    ]
    assert all(why in alarm["message"] for alarm in ended)
    assert {alarm["rule"] for alarm in alarms_under(monitors[0], wear("A", 230, 260))} == fired


def test_a_changed_threshold_is_noticed_at_the_start(monitors):
    rig = Rig(monitors)
    rig.ingest(wear("A", 0, 20))
    rig.finish()
    assert review(rig) == ([], set())
    rig.monitors = {"degradation": make_monitor(**WEAR | {"threshold": 12})}
    (change,) = review(rig)[1]
    assert change.endswith("a change of threshold from 10 to 12.")
