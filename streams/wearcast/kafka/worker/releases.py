"""Keeps workers apart that could not read each other's frames and states."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence
from typing import Final

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient

from wearcast.kafka.worker.status import WorkerStatus

# Kafka lets no member into a group whose members have another. Change it with those formats.
GROUP_PROTOCOL: Final = "wearcast-2"

_RETRY_PAUSE_S = 1.0

_log = logging.getLogger(__name__)


async def wait_for_other_releases(
    admin: AIOKafkaAdminClient, groups: Sequence[str], status: WorkerStatus
) -> None:
    """They go on watching the fleet meanwhile."""
    while {await _protocol_in_use(admin, group) for group in groups} - {"", GROUP_PROTOCOL}:
        if "release" not in status.not_ready_reasons:
            status.not_ready_reasons["release"] = "workers of another release are running"
            _log.warning(
                "Workers of another release of Wearcast have this prefix, and the two cannot "
                "work together. Stop them all with SIGTERM. This worker waits, and then goes on "
                "from their state, with their alarms still open."
            )
        await asyncio.sleep(_RETRY_PAUSE_S)
    status.not_ready_reasons.pop("release", None)


async def _protocol_in_use(admin: AIOKafkaAdminClient, group: str) -> str:
    """Empty if unknown, as in a rebalance. Joining then fails, and the worker starts again."""
    with contextlib.suppress(errors.KafkaError, OSError):
        (reply,) = await admin.describe_consumer_groups([group])
        (described,) = reply.to_object()["groups"]
        return str(described["protocol"]) if described["members"] else ""
    return ""
