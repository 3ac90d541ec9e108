"""Defines the records of a changelog topic, so that a stale worker cannot roll state back.

A worker that was frozen may go on writing after it has lost its partitions. To make that harmless,
a state's key ends in its version, which identifies the last block of input applied. A checkpoint
writes the new version and then a tombstone for the one before, and a reader keeps the highest
version that it meets. The stale worker's records therefore land on keys of their own, with lower
versions. Compaction cannot put them in the place of a newer state, and no tombstone is ever written
for the highest version.

Chunks of bulk data never change, so their keys have no version. A chunk is written before the first
state that names it, and deleted after the first that does not.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Final, Protocol

# The first byte of a key gives the record's type.
STATE: Final = b"s"
CHUNK: Final = b"c"
# The progress record's version is the offset before which the states hold all of the input.
PROGRESS: Final = b"p"
NEVER_STORED: Final = -1

_VERSION_BYTES = 8

# A key, and its value or None for a tombstone.
type Change = tuple[bytes, bytes | None]


class LocalStore(Protocol):
    """Reads one partition of a stage's saved states from a key-value store on this worker's disk.

    Unlike the changelog's keys, its keys carry no version.
    """

    def get(self, key: bytes) -> bytes | None:
        """Return the key's value, or None if there is none."""

    def keys_from(self, prefix: bytes) -> Iterator[bytes]:
        """Yield the keys that begin with `prefix`."""


def supersede(key: bytes, content: bytes, version: int, previous_version: int) -> list[Change]:
    """Return the changelog records that write a key's new version and delete its previous one.

    The version is appended to the key and put before `content`. It must be higher than
    `previous_version`, which is `NEVER_STORED` if there is nothing to delete.
    """
    version_bytes = version.to_bytes(_VERSION_BYTES)
    changes: list[Change] = [(key + version_bytes, version_bytes + content)]
    if previous_version != NEVER_STORED:
        changes.append((key + previous_version.to_bytes(_VERSION_BYTES), None))
    return changes


def read_progress(store: LocalStore) -> int:
    """Return the offset of the first input frame that a partition's saved states may lack.

    Return -1 (`NEVER_STORED`) if no offset has been saved.
    """
    value = store.get(PROGRESS)
    return read_versioned(value)[0] if value else NEVER_STORED


def read_versioned(value: bytes) -> tuple[int, memoryview]:
    """Split a changelog value into its leading version number and the content that follows."""
    return int.from_bytes(value[:_VERSION_BYTES]), memoryview(value)[_VERSION_BYTES:]


def fold(
    changes: Iterable[Change], stored: Callable[[bytes], bytes | None] | None
) -> dict[bytes, bytes | None]:
    """Reduce changelog records to the writes for a local store, by key. None means delete.

    A state's key loses its version suffix, only its highest version is kept, and its tombstones are
    ignored. `stored` looks up the value that the store already has. If it is None, the records are
    taken to be newer. For a chunk of bulk data, which has no version, the last record wins.
    """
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
