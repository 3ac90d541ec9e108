"""Keeps workers of incompatible releases from running together.

Such workers could not read each other's frames and states. Each release therefore names its format
in the consumer group's protocol, and a worker waits until no other protocol is in use.
"""

import asyncio
import contextlib
import logging
from collections.abc import Sequence
from typing import Final

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient

from wearcast.kafka.worker.status import WorkerStatus

# Kafka lets no consumer join a group whose members use another protocol. Change this name whenever
# the format of frames or states changes.
GROUP_PROTOCOL: Final = "wearcast-3"

_RETRY_PAUSE_S = 1.0

_log = logging.getLogger(__name__)


async def wait_for_other_releases(
    admin: AIOKafkaAdminClient, groups: Sequence[str], status: WorkerStatus
) -> None:
    """Wait until no worker of an incompatible Wearcast version is in these consumer groups.

    Those workers go on watching the fleet meanwhile, and `status` shows why this one is not ready.
    """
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
    """Return the protocol of the group's members, or "" if it has none or that is unknown.

    It is unknown during a rebalance. If it then proves to be another, joining fails and the worker
    restarts.
    """
    with contextlib.suppress(errors.KafkaError, OSError):
        (reply,) = await admin.describe_consumer_groups([group])
        (described,) = reply.to_object()["groups"]
        return str(described["protocol"]) if described["members"] else ""
    return ""
