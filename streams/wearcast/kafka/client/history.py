"""The Kafka header that marks a message as part of an asset's past, for `publish --history`."""

import contextlib
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Final

import msgspec

from wearcast.engine.envelopes import HistoryTag

HEADER: Final = "wearcast-history"

Headers = Sequence[tuple[str, bytes | None]]


def mark_as_history(
    messages: Iterable[tuple[str, bytes]], monitors: Sequence[str]
) -> Iterator[tuple[str, bytes, Headers]]:
    """If `messages` fails, no asset's history has an end, and so none takes effect."""
    identity = uuid.uuid4().hex
    middle_headers, last_headers = (
        [(HEADER, msgspec.json.encode(HistoryTag(identity, tuple(monitors), is_last)))]
        for is_last in (False, True)
    )
    latest: dict[str, bytes] = {}
    for asset, message in messages:
        if asset in latest:
            yield asset, latest[asset], middle_headers
        latest[asset] = message
    yield from ((asset, message, last_headers) for asset, message in latest.items())


def find_history(headers: Headers) -> HistoryTag | None:
    """With a header that cannot be read, the message is an ordinary one."""
    for name, value in headers:
        if name == HEADER and value:
            with contextlib.suppress(ValueError):
                return msgspec.json.decode(value, type=HistoryTag)
    return None
