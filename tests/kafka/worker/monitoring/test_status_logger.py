"""Tests what a worker logs about its own status."""

import asyncio
import logging
import types

from wearcast.kafka.worker import status as status_module
from wearcast.kafka.worker.monitoring.status_logger import StatusLogger
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.status import WorkerStatus


def test_a_write_that_hangs_ends_readiness_until_it_is_through(caplog, monkeypatch):
    async def write():
        stored = asyncio.get_running_loop().create_future()
        batch = types.SimpleNamespace(append=lambda **_: True, record_count=lambda: 1)
        send = lambda *_, **__: asyncio.sleep(0, stored)  # noqa: E731
        outbox = Outbox(
            types.SimpleNamespace(create_batch=lambda: batch, send_batch=send), None, status
        )
        outbox.put_frames("p.track-input", {2: [b"frame"]})
        await asyncio.sleep(0)
        assert status.not_ready_reason() is None
        monkeypatch.setattr(status_module, "MAX_WAIT_S", 0)
        assert "failed to store records in p.track-input, partition 2" in status.not_ready_reason()
        status_logger.report_readiness()
        status_logger.report_readiness()
        stored.set_result(types.SimpleNamespace(offset=0))
        await outbox.flush()

    status = WorkerStatus((), is_ready=True)
    status_logger = StatusLogger(status)
    asyncio.run(write())
    assert status.not_ready_reason() is None
    status_logger.report_readiness()
    assert [record.message[:9] for record in caplog.records] == ["Not ready", "No longer"]


def test_partitions_that_move_are_logged(caplog):
    caplog.set_level(logging.INFO)
    status_logger = StatusLogger(status := WorkerStatus(()))
    for status.is_ready, status.partitions in (True, (0, 1, 2)), (False, ()), (True, (1, 3)):
        status_logger.report_partitions()
    assert caplog.messages == [
        "Took over partitions 0, 1, 2.",
        "Lost partitions 0, 2 to other workers.",
        "Took over partitions 3.",
    ]


def test_input_that_is_mostly_rejected_is_logged_with_a_reason(caplog):
    status_logger = StatusLogger(
        status := WorkerStatus((), last_rejection="the message needs an `asset`")
    )
    for messages, rejected in (228, 186), (0, 0), (1000, 20):
        status.messages += messages
        status.rejections["bad_asset"] += rejected
        status_logger.report_rejections()
    (warning,) = caplog.messages
    assert "186 rejections for the last 228 messages. The latest: the message needs" in warning
