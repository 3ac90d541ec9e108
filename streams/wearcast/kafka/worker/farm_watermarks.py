"""Tells a farm when all input so far is processed, so that it stops waiting for silent turbines.

A farm's assets go through each day in step, to be compared with their peers. An asset that is
behind may be silent, or its readings may still be on their way: in an input topic, on a worker that
has died, or queued behind a fit. Only Kafka's offsets tell these apart, so a worker repeats:

1. Draft the message, a `Watermark`, from what the farm's assets have reported so far.
2. Wait until ingest, condition and track, on all workers, have stored what they had been sent.
3. Send the watermark to the farm, which then stops waiting for the silent assets.

The watermark passes through the track stage's input, so a replay after a crash meets it at the same
point.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.farm import draft_watermarks
from wearcast.kafka.client.topics import Topics
from wearcast.kafka.worker.frames import CHECKPOINT_REQUEST, FrameWriter, Piece
from wearcast.kafka.worker.outbox import Outbox
from wearcast.kafka.worker.stage_host import StageHost
from wearcast.kafka.worker.state.asset_table import EntryKey
from wearcast.kafka.worker.status import WorkerStatus

_log = logging.getLogger(__name__)

_POLL_S = 0.2
# Each watermark forces a checkpoint, so a large farm's watermarks are spaced out.
_MIN_PAUSE_S = 1.0
_PAUSE_PER_ASSET_S = 0.003
# A backlog may be published one turbine after another. It counts as complete after `_QUIET_S`
# without a further day. A watermark is deferred for it by at most `_MAX_DEFERRAL_S`.
_QUIET_S = 5.0
_MAX_DEFERRAL_S = 60.0
# Offsets that stand still for this long mean a stuck partition, which must not stop every farm.
_MAX_STALL_S = 300.0


class WatermarkDraft(NamedTuple):
    """Holds the unsent frames that will tell one farm to stop waiting for its silent assets.

    `partition` is the farm's partition of the track stage's input, to which the frames go.
    """

    partition: int
    frames: list[bytes]
    # The farm's count of reports that showed a backlog. It rises while the backlog is arriving.
    backlog_reports: int
    asset_count: int


def draft_farm_watermarks(
    hosts: Mapping[int, StageHost], monitors: Mapping[str, Monitor]
) -> dict[EntryKey, WatermarkDraft]:
    """Prepare watermarks: the messages that tell a farm to stop waiting for its silent assets.

    Return a draft, by (monitor, farm), for each farm on which an asset is waiting for its peers.
    `hosts` has the track stage's `StageHost` for each partition. No frame may be applied during
    this call.
    """
    drafts = {}
    for partition, host in hosts.items():
        for key in host.farms_with_waiters:
            state, writer, kind = host.farm_state(key), FrameWriter(), monitors[key[0]].kind_name
            for watermark in draft_watermarks(state):
                writer.add(Piece(key[0], kind, key[1], 0, 0, 0, 0, watermark))
            drafts[key] = WatermarkDraft(
                partition, writer.take(), state.backlog_reports, len(state.peers)
            )
    return drafts


class FarmWatermarks:
    """Tells this worker's farms to stop waiting for silent assets, once earlier input is tracked.

    A farm's assets wait for each other's readings, so one that sends none would stall the rest. The
    message that ends the wait is a watermark. `draft` returns the next ones, by (monitor, farm).
    """

    def __init__(
        self,
        topics: Topics,
        outbox: Outbox,
        status: WorkerStatus,
        draft: Callable[[], Awaitable[dict[EntryKey, WatermarkDraft]]],
    ) -> None:
        self._topics, self._outbox, self._status, self._draft = topics, outbox, status, draft
        # By farm: `backlog_reports` of the last watermark sent, and since when one is deferred.
        self._sent_backlog_reports: dict[EntryKey, int] = {}
        self._deferred_at: dict[EntryKey, float] = {}

    async def run(self) -> None:
        """Keep telling farms to stop waiting for silent assets, until cancelled.

        Each such message is sent once all earlier input has passed the track stage, or once Kafka's
        offsets have been stuck or unreadable for five minutes.
        """
        while True:
            drafts = await self._draft()
            if drafts:
                await self._send_when_complete(drafts)
            largest = max((draft.asset_count for draft in drafts.values()), default=0)
            await asyncio.sleep(max(_MIN_PAUSE_S, _PAUSE_PER_ASSET_S * largest))

    async def _send_when_complete(self, drafts: Mapping[EntryKey, WatermarkDraft]) -> None:
        """Send the drafts once earlier input is tracked. Defer a farm whose backlog still grows."""
        if any(
            draft.backlog_reports != self._sent_backlog_reports.get(key, 0)
            for key, draft in drafts.items()
        ):
            await asyncio.sleep(_QUIET_S)
        give_up_at = time.monotonic() + _MAX_STALL_S
        while True:
            try:
                await self._wait_for_sent_input()
                break
            except (KafkaError, TimeoutError, ConnectionError) as error:
                if time.monotonic() > give_up_at:
                    _log.error("Farms go on, though Kafka's offsets cannot be read (%r).", error)
                    break
                await asyncio.sleep(_QUIET_S)
        later, now = await self._draft(), time.monotonic()
        for key in drafts.keys() & later.keys():
            draft = drafts[key]
            is_quiet = later[key].backlog_reports == draft.backlog_reports
            if is_quiet or now - self._deferred_at.setdefault(key, now) > _MAX_DEFERRAL_S:
                self._outbox.put_frames(
                    self._topics.input("track"), {draft.partition: draft.frames}
                )
                self._sent_backlog_reports[key] = draft.backlog_reports
                self._deferred_at.pop(key, None)

    async def _wait_for_sent_input(self) -> None:
        """Wait until all input published so far has passed ingest, condition and track.

        Committed offsets show this, because a stage commits one only after the broker has all the
        output of the input before it.
        """
        topics, connection = self._topics, self._topics.connection
        readings = topics.named("readings")
        sources = self._status.sources or [(readings, n) for n in range(topics.counts[readings])]
        options = connection.client_options()
        async with AIOKafkaConsumer(isolation_level="read_committed", **options) as consumer:
            ends = await consumer.end_offsets([TopicPartition(*source) for source in sources])
        async with connection.admin() as admin:
            await wait_until_committed(admin, topics.named("ingest"), ends)
            for topic in map(topics.input, ("condition", "track")):
                # Answers that this worker has given must be in the topic before the requests.
                await self._outbox.flush()
                request, numbers = [(None, CHECKPOINT_REQUEST)], range(topics.layout.partitions)
                sending = (self._outbox.send_and_confirm(topic, n, request) for n in numbers)
                sent = await asyncio.gather(*sending)
                ends = {TopicPartition(topic, n): offset for n, offset in enumerate(sent)}
                await wait_until_committed(admin, topics.named("stages"), ends)


async def wait_until_committed(
    admin: AIOKafkaAdminClient, group: str, ends: Mapping[TopicPartition, int]
) -> None:
    """Wait until a consumer group's committed offsets have reached `ends` in every partition.

    If the group makes no progress for five minutes, log an error and return anyway.
    """
    min_left, moved_at = math.inf, time.monotonic()
    while True:
        committed = await admin.list_consumer_group_offsets(group, None, list(ends))
        left = {tp: end - max(committed.get(tp, [0])[0], 0) for tp, end in ends.items()}
        left = {tp: count for tp, count in left.items() if count > 0}
        if not left:
            return
        if sum(left.values()) < min_left:
            min_left, moved_at = sum(left.values()), time.monotonic()
        elif time.monotonic() - moved_at > _MAX_STALL_S:
            _log.error("Farms go on without %s, partition %d, which stands still.", *min(left))
            return
        await asyncio.sleep(_POLL_S)
