"""Defines the failure policy, which is the same in every stage and on the fast path.

An infrastructure error, such as a full disk, says nothing about the asset that was being processed.
It is raised, which ends the process, and the input is replayed after the restart. Any other error
is blamed on the asset. Its traceback is logged, that asset alone is quarantined, and a critical
`sensor` alarm says so. Records and messages call a quarantined asset "set aside".

A quarantined state keeps the message that told the later stages, and repeats it with each new
block. After a crash, they skip whatever a replay sends for input that they have seen. If the error
first appears in that replay, as after an upgrade, they would otherwise never hear of it.
"""

import logging

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import Notice
from wearcast.errors import StateError

# `StateError` is what a store raises when it cannot give back what it was given.
INFRASTRUCTURE_ERRORS = (OSError, MemoryError, StateError)

log = logging.getLogger("wearcast")


def raise_if_infrastructure(error: Exception) -> None:
    """Raise the error again if no asset is to blame for it, as with a disk or memory error."""
    if isinstance(error, INFRASTRUCTURE_ERRORS):
        raise error


def quarantine_notice(
    monitor: Monitor, asset: str, stage: str, error: Exception, time: float, stamped: bool
) -> Notice:
    """Log an asset's error, and return the message that tells later stages of its quarantine.

    An infrastructure error, such as a full disk, is raised instead. So mark the state as
    quarantined only after this has returned.
    """
    where = f"The {stage} computation of monitor {monitor.name!r} failed for asset {asset!r}."
    if isinstance(error, INFRASTRUCTURE_ERRORS):
        error.add_note(where)
        raise error
    log.error("%s", where, exc_info=error)
    message = (
        f"No longer watched: the {stage} computation failed ({type(error).__name__}: "
        f"{error!s:.200}). Open alarms stay open. A `replaced` event starts the asset afresh."
    )
    return Notice("set_aside", time, stamped, message)
