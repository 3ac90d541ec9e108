"""Tests that the backlogs of several partitions are aligned by time."""

import math
import random

import pytest

from tests.kafka.fleet import WEAR, event, wear
from tests.support import monitor_with
from wearcast.engine.stages.messages import Event
from wearcast.intake.messages import MessageReader
from wearcast.kafka.worker.ingest.backlog import Backlog, alignment_horizon


def decode(messages, start=0):
    reader = MessageReader([monitor_with(**WEAR)])
    return reader.read(0, [(at, None, x) for at, x in enumerate(messages, start)]).deliveries


def offsets_and_hours(deliveries):
    pairs = []
    for _, _, block in deliveries:
        if isinstance(block, Event):
            pairs.append((block.position, block.time / 3600))
        else:
            pairs += zip(block.positions.tolist(), block.rows[:, 0] / 3600, strict=True)
    return sorted(pairs)


@pytest.mark.parametrize("seed", range(5))
def test_however_unevenly_they_are_fetched_no_reading_overtakes_an_earlier_one(seed):
    rng = random.Random(seed)
    topics = [
        [message for at in range(0, 300, n) for message in wear("A", at, at + 1)]
        for n in (1, 2, 50)
    ]
    topics[1].insert(50, event("A", 99, "replaced"))
    backlogs, fetched, passed, reached = [Backlog() for _ in topics], [0, 0, 0], [[], [], []], 0
    while any(len(offsets) < len(topic) for offsets, topic in zip(passed, topics, strict=True)):
        at = rng.randrange(3)
        if not backlogs[at].deliveries:
            some = topics[at][fetched[at] :][: rng.randrange(1, 90)]
            backlogs[at].add(decode(some, fetched[at]))
            fetched[at] += len(some)
        horizon = alignment_horizon(backlogs[n] for n in range(3) if fetched[n] < len(topics[n]))
        taken = [offsets_and_hours(backlog.take(horizon)) for backlog in backlogs]
        hours = [hour for pairs in taken for _, hour in pairs]
        assert min(hours, default=math.inf) >= reached
        reached = max(hours, default=reached)
        for offsets, pairs in zip(passed, taken, strict=True):
            offsets += [offset for offset, _ in pairs]
    assert passed == [list(range(len(topic))) for topic in topics]


def test_one_wrong_stamp_holds_nothing_back():
    backlog = Backlog()
    backlog.add(decode([*wear("B", 10**6, 10**6 + 1), *wear("A", 0, 100)]))
    assert len(offsets_and_hours(backlog.take(50 * 3600))) == 51
