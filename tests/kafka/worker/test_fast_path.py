"""Tests that the fast path gives exactly the records and states of one asset at a time."""

import random
from collections import Counter

import numpy as np
import orjson
import pytest

from tests.kafka.fleet import WEAR, by_asset, encoded, event, message, simulate, wear, write_config
from tests.kafka.rig import PARTITIONS, PartitionedRig, Rig, Runner
from wearcast.config import load_config, make_monitor
from wearcast.engine.asset_batch import AssetBatch
from wearcast.engine.envelopes import Envelopes, annotate_deliveries
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.fast_path import fast_path_for
from wearcast.engine.stages.messages import Readings
from wearcast.engine.stored_state import StateCodec
from wearcast.intake.messages import MessageReader
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker import frames
from wearcast.kafka.worker.fast_path_runner import FastPathRunner
from wearcast.kafka.worker.framing import make_frames
from wearcast.kafka.worker.ingest.backlog import Backlog
from wearcast_models.kinds.bearing import Bearing

# The settings, the readings that come as one block first, and how many follow singly.
LIVES = {
    "bearing": ({"baseline": "10d"}, 1500, 1200),
    "battery": ({}, 20, 500),
    "fuel_cell": ({}, 20, 300),
    "degradation": ({}, 3, 40),
}


def corrupt(columns, start, rng):
    """Add lost, stuck and implausible values, outliers, a dead sensor and a pause."""
    names = [name for name in columns if name != "time"]
    length = len(columns["time"])
    for at in rng.sample(range(start, length), (length - start) // 50):
        name = rng.choice(names)
        columns[name][at] = rng.choice([None, 1e7, columns[name][at - 1], 40.0])
    dead = rng.randrange(start, length)
    columns[names[-1]][dead : dead + 200] = [None] * min(200, length - dead)
    pause = rng.randrange(start, length)
    for values in columns.values():
        del values[pause : pause + length // 20]


def live_fleet(directory, kind, seed, **more_settings):
    """Return monitors, and messages in which four assets report in turn. Two have corrupt data."""
    settings, first, count = LIVES[kind]
    table, assets = simulate(directory, kind, 4, **settings, **more_settings)
    rng, lives = random.Random(seed), []
    for number, (asset, whole) in enumerate(assets.items()):
        columns = {name: values[: first + count] for name, values in whole.items()}
        if kind == "bearing" and number == 0:
            columns["temperature"] = [
                value + max(at - first, 0) / 80 for at, value in enumerate(columns["temperature"])
            ]
        if number >= 2:
            corrupt(columns, first, rng)
        life = [message(asset, columns, at) for at in range(first, len(columns["time"]))]
        if number == 3:
            life[10], life[11], life[20] = life[11], life[10], life[19]
            life.insert(30, event(asset, columns["time"][first + 30], "recalibrated"))
        lives.append([message(asset, columns, 0, first), *life])
    turns = range(max(map(len, lives)))
    messages = [life[turn] for turn in turns for life in lives if turn < len(life)]
    return load_config(write_config(directory, table)), messages


def in_rounds(rig, messages, sizes):
    runners, start = {stage: Runner(rig, stage) for stage in STAGES}, 0
    while start < len(messages):
        rig.ingest(messages, start, start := start + sizes())
        for runner in runners.values():
            runner.catch_up()
    return runners


@pytest.fixture
def fast_path_counts(monkeypatch):
    """Count the assets of batches, by stage and by whether the fast path dealt with them."""
    counts, apply = Counter(), FastPathRunner._apply_batch

    def counting(runner, fast_path, version, piece, *arguments):
        is_done = apply(runner, fast_path, version, piece, *arguments)
        stage = "condition" if isinstance(piece.block.block, Readings) else "track"
        counts.update((stage, bool(flag)) for flag in is_done)
        return is_done

    monkeypatch.setattr(FastPathRunner, "_apply_batch", counting)
    return counts


@pytest.mark.heavy
@pytest.mark.parametrize("kind", LIVES)
def test_a_batch_gives_the_results_of_its_assets_one_by_one(kind, tmp_path, fast_path_counts):
    (monitor,), messages = live_fleet(tmp_path, kind, seed=1)
    pipeline = Pipeline([monitor])
    batch = MessageReader([monitor]).read(0, [(at, None, x) for at, x in enumerate(messages)])
    expected = [record for delivery in batch.deliveries for record in pipeline.apply(delivery)]
    rig, rng = Rig([monitor]), random.Random(2)
    runners = in_rounds(rig, messages, lambda: rng.choice([4, 4, 7, 30]))
    assert by_asset(encoded(rig.records)) == by_asset(encoded(expected))
    assert rig.status.readings.total() == sum(
        len(getattr(delivery[2], "rows", ())) for delivery in batch[0]
    )
    for stage, runner in runners.items():
        codec = StateCodec(monitor, stage)
        for key, state in pipeline.states.items():
            assert codec.encode(runner.host.table.peek_state(key)) == codec.encode(
                getattr(state, stage)
            )
        if fast_path_for(monitor, stage):
            assert fast_path_counts[stage, True] > fast_path_counts[stage, False] > 0
    for key, state in pipeline.states.items():
        header = runners["condition"].host.table.peek_header(key)
        assert header.last_reading_time == state.condition.order.newest_time


def test_a_batch_on_a_farm_waits_for_its_peers_each_day(tmp_path, fast_path_counts):
    (monitor,), messages = live_fleet(tmp_path, "bearing", seed=1, farm="all")
    reader, numbered = MessageReader([monitor]), [(at, None, x) for at, x in enumerate(messages)]
    pipeline, rig, expected = Pipeline([monitor]), PartitionedRig(monitor), []
    for start in range(0, len(numbered), 48):
        some, routed_batches = numbered[start : start + 48], []
        expected += [
            record
            for delivery in reader.read(0, some).deliveries
            for record in pipeline.apply(delivery)
        ]
        expected += pipeline.settle()
        deliveries = reader.read(0, some, routed_batches).deliveries
        rig.put("condition", make_frames({0: routed_batches + deliveries}, {0: 1}, PARTITIONS))
        rig.settle()
    assert any(record.fields.get("health", {}).get("sisters") for record in expected)
    assert by_asset(encoded(rig.records)) == by_asset(encoded(expected))
    assert fast_path_counts["track", True] > fast_path_counts["track", False] > 0


def test_a_batch_is_cut_where_a_backlog_must_wait_for_another_partition():
    lives = [wear("early", 0, 3), wear("both", 0, 10), wear("late", 8, 10)]
    messages = sorted(
        (message for life in lives for message in life),
        key=lambda message: orjson.loads(message)["time"],
    )
    backlog, routed_batches = Backlog(), []
    numbered = [(at, None, message) for at, message in enumerate(messages)]
    assert not MessageReader([make_monitor(**WEAR)]).read(0, numbered, routed_batches).deliveries
    backlog.add(routed_batches)

    def hours(taken):
        return {
            delivery.asset: (delivery.block.rows[:, 0] / 3600).tolist()
            for delivery in taken[0].deliveries()
        }

    assert hours(backlog.take(4.5 * 3600)) == {"early": [0, 1, 2], "both": [0, 1, 2, 3, 4]}
    assert hours(backlog.take(np.inf)) == {"both": [5, 6, 7, 8, 9], "late": [8, 9]}


@pytest.mark.parametrize("sent_s", [[1.8e9] * 3, [1.8e9, 1.8e9, 1.81e9], [1.6e9] * 3])
def test_a_batch_gets_the_same_send_times_as_its_assets_one_by_one(sent_s):
    reader, routed_batches = MessageReader([make_monitor(**WEAR)]), []
    fields = [
        {"asset": x, "time": f"2025-01-0{n + 1}T00:00Z", "value": 1} for n, x in enumerate("ABA")
    ]
    messages = [(at, None, orjson.dumps(message)) for at, message in enumerate(fields)]
    envelopes = Envelopes(range(3), [1000 * sent for sent in sent_s])
    alone = annotate_deliveries(reader.read(0, messages), reader.monitors, envelopes)
    batch = reader.read(0, messages, routed_batches)
    together = annotate_deliveries(batch, reader.monitors, envelopes, routed_batches)
    sent = (make_frames({0: arrivals}, {0: 1}, 1)[0] for arrivals in (alone, together))
    assert len({repr(frames.read_frame(*framed)) for framed in sent}) == 1


def test_a_batch_too_large_for_a_frame_is_split(monkeypatch):
    monkeypatch.setattr(frames, "MAX_RECORD_BYTES", 1000)
    monkeypatch.setattr(frames, "_SUB_BATCH_BYTES", 900)
    lives = [wear(f"unit-{number}", 0, 90 if number == 7 else 3) for number in range(40)]
    rig = Rig([make_monitor(**WEAR)])
    rig.ingest([message for life in lives for message in life])
    sent = rig.inputs["condition"]
    assert max(map(len, sent)) < 1100
    blocks = [piece.block for frame in sent for piece in frames.read_batched_pieces(frame)]
    assert {AssetBatch, frames.Fragment} <= set(map(type, blocks))
    rig.finish()
    assert rig.status.readings.total() == 39 * 3 + 90


def test_an_asset_on_two_partitions_is_merged_by_time_while_the_others_stay_batched():
    rig, both = Rig([make_monitor(**WEAR)]), wear("both", 0, 20)
    sources = [both[::2] + wear("left", 0, 5), both[1::2] + wear("right", 0, 5)]
    rig.ingest_from({number: list(enumerate(source)) for number, source in enumerate(sources)})
    blocks = [piece.block for piece in frames.read_batched_pieces(*rig.inputs["condition"])]
    assert [block.assets for block in blocks if isinstance(block, AssetBatch)] == [
        ["left"],
        ["right"],
    ]
    assert not [record for record in rig.finish() if record.channel == "rejected"]
    assert rig.status.readings.total() == 30


def test_a_subclass_that_changes_one_method_is_not_passed_over():
    class Doubled(Bearing):
        def condition(self, state, readings):
            return 2 * super().condition(state, readings)

    monitor = make_monitor("bearing")
    assert fast_path_for(monitor, "condition")
    object.__setattr__(monitor, "kind_type", Doubled)
    assert fast_path_for(monitor, "condition") is None
    assert fast_path_for(monitor, "track")
