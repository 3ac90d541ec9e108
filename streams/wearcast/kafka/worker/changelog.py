"""The records of a changelog, and why a frozen worker cannot roll state back with them.

A state's key ends in its version: the place in the stage's input of the last piece applied. A
checkpoint writes the new version and then a tombstone for the one before, and a reader keeps the
highest version that it meets. Whatever a worker writes after it has lost its partitions therefore
lands on keys of its own, lower versions. Compaction cannot put it in the place of a newer state,
and no tombstone is ever written for the highest version.

Chunks never change, so they are plain keys, written before the first state that names them and
deleted after the first that does not.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Final, Protocol, TypeAlias

STATE: Final = b"s"
CHUNK: Final = b"c"
# Its version is the offset up to which the states hold all of the partition's input.
PROGRESS: Final = b"p"
NEVER_STORED: Final = -1

_VERSION_BYTES = 8

# A key, and its value or None for a tombstone.
Change: TypeAlias = tuple[bytes, bytes | None]


class LocalStore(Protocol):
    """One partition of a table on this worker's disk. Its keys carry no version."""

    def get(self, key: bytes) -> bytes | None: ...

    def keys_from(self, prefix: bytes) -> Iterator[bytes]:
        """The keys that begin with `prefix`."""


def supersede(key: bytes, content: bytes, version: int, previous_version: int) -> list[Change]:
    version_bytes = version.to_bytes(_VERSION_BYTES)
    changes: list[Change] = [(key + version_bytes, version_bytes + content)]
    if previous_version != NEVER_STORED:
        changes.append((key + previous_version.to_bytes(_VERSION_BYTES), None))
    return changes


def read_progress(store: LocalStore) -> int:
    """Return the input offset in the store's progress record, or `NEVER_STORED` if it has none."""
    value = store.get(PROGRESS)
    return read_versioned(value)[0] if value else NEVER_STORED


def read_versioned(value: bytes) -> tuple[int, memoryview]:
    return int.from_bytes(value[:_VERSION_BYTES]), memoryview(value)[_VERSION_BYTES:]


def fold(
    changes: Iterable[Change], stored: Callable[[bytes], bytes | None] | None
) -> dict[bytes, bytes | None]:
    """What these records change in a local store. Without `stored` they are taken to be newer."""
    folded: dict[bytes, bytes | None] = {}
    for key, value in changes:
        if key.startswith(CHUNK):
            folded[key] = value
        elif value is not None:
            key = key[:-_VERSION_BYTES]
            current = folded.get(key) or (stored(key) if stored else None)
            if current is None or current[:_VERSION_BYTES] < value[:_VERSION_BYTES]:
                folded[key] = value
    return folded
