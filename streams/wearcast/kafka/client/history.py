"""Writes and reads the Kafka header that marks a message as backfill.

`wearcast publish --history` adds past readings to an asset that is already live. The header tells a
worker which backfill a message belongs to, and whether it is the asset's last.
"""

import contextlib
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Final

import msgspec

from wearcast.engine.envelopes import BackfillTag

HEADER: Final = "wearcast-history"

Headers = Sequence[tuple[str, bytes | None]]


def mark_as_history(
    messages: Iterable[tuple[str, bytes]], monitors: Sequence[str]
) -> Iterator[tuple[str, bytes, Headers]]:
    """Mark (asset, message) pairs as backfill, and yield them as (asset, message, Kafka headers).

    The header also flags each asset's last message, and all of those come at the very end. So if
    `messages` raises, no asset's backfill is complete, and none takes effect. `monitors` names the
    monitors to backfill, and empty means all.
    """
    identity = uuid.uuid4().hex
    middle_headers, last_headers = (
        [(HEADER, msgspec.json.encode(BackfillTag(identity, tuple(monitors), is_last)))]
        for is_last in (False, True)
    )
    latest: dict[str, bytes] = {}
    for asset, message in messages:
        if asset in latest:
            yield asset, latest[asset], middle_headers
        latest[asset] = message
    yield from ((asset, message, last_headers) for asset, message in latest.items())


def find_history(headers: Headers) -> BackfillTag | None:
    """Decode the Kafka header that marks a message as backfill. Return None if absent or bad."""
    for name, value in headers:
        if name == HEADER and value:
            with contextlib.suppress(ValueError):
                return msgspec.json.decode(value, type=BackfillTag)
    return None
