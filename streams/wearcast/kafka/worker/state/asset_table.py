"""Holds one stage's states for one partition: decoded in memory while in use, otherwise on disk.

Each monitor's asset has an entry, which is its state and a small header. An entry is stored as one
changelog record. Bulk data, such as a baseline being collected, goes into immutable chunks that are
written only once. The table reads from the local store but never writes to it: it hands its changes
to `Checkpoint`.
"""

import functools
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Final

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Partition
from wearcast.engine.stages import farm
from wearcast.engine.stages.fast_path import FastPathHandle
from wearcast.engine.stored_state import StageName, StateCodec
from wearcast.errors import StateError
from wearcast.kafka.worker.frames import MAX_RECORD_BYTES, split_bytes
from wearcast.kafka.worker.state import changelog
from wearcast.kafka.worker.state.changelog import NEVER_STORED, Change, LocalStore
from wearcast_models.arrays import Chunk

ENTRY_FORMAT: Final = 1

# Estimates of memory use: what Python objects and pointer tables add to a state's encoded size,
# what each chunk adds, and the size of an entry that has never been encoded.
_OVERHEAD_BYTES = 4096
_CHUNK_OVERHEAD_BYTES = 400
_NEW_ENTRY_BYTES = 8192

# A monitor's name and an asset.
type EntryKey = tuple[str, str]
# The `epoch`, `position` and `part` of a piece.
type AppliedPosition = tuple[int, int, int]


class EntryHeader(msgspec.Struct, array_like=True):
    """Holds the bookkeeping stored beside an asset's state. A retired asset leaves only this."""

    # The last piece applied, by source.
    last_applied: dict[Partition, AppliedPosition] = {}
    # How many changelog records each chunk takes, by the chunk's name.
    chunk_parts: dict[str, int] = {}
    has_state: bool = False
    # The condition stage keeps these three up to date. `AssetView` explains them.
    last_seen: float = 0.0
    last_reading_time: float | None = None
    stamped: bool = False


class _StoredEntry(msgspec.Struct, array_like=True):
    """Holds an asset's encoded state and bookkeeping, as stored in a changelog record."""

    format: int
    header: EntryHeader
    # The encoded `_Body`, or None if it is too large for a record and is in a chunk of its own.
    body: bytes | None


# The encoded state, if there is one, and the entry's `fragments`.
type _Body = tuple[bytes | None, list[bytes]]

_encode = msgspec.msgpack.Encoder().encode
_decode_stored = msgspec.msgpack.Decoder(_StoredEntry).decode
decode_body = msgspec.msgpack.Decoder(_Body).decode


@dataclass(slots=True)
class TableEntry:
    """Holds one asset's decoded state in memory, and how much input it covers now and on disk."""

    header: EntryHeader
    state: Any = None
    # The fragments received so far of a block that is too large for one frame.
    fragments: list[bytes] = field(default_factory=list)
    # The version of the last piece applied, and what it was at the last checkpoint.
    version: int = NEVER_STORED
    stored_version: int = NEVER_STORED
    size_bytes: int = _NEW_ENTRY_BYTES
    # The fast path's pointers into `state`. Clear it whenever the ordinary stage has run.
    handle: FastPathHandle | None = None


class AssetTable:
    """Caches one stage's asset states for one partition, and encodes those that have changed.

    Whoever changes a state must raise its `TableEntry.version`, or the change is never stored. Only
    the `peek` methods may be called from other threads.
    """

    def __init__(
        self, stage: StageName, monitors: Mapping[str, Monitor], store: LocalStore
    ) -> None:
        self.entries: dict[EntryKey, TableEntry] = {}
        self.cached_bytes = 0
        self._store = store
        self._codecs = {name: StateCodec(monitor, stage) for name, monitor in monitors.items()}
        self._farm_codecs = {
            name: StateCodec(monitor, "farm") for name, monitor in monitors.items()
        }

    @property
    def progress(self) -> int:
        """The offset of the first input frame that the states saved on disk may not include."""
        return max(changelog.read_progress(self._store), 0)

    def check_compatible(self) -> None:
        """Decode one stored state per monitor, and raise `StateError` if it no longer suits it.

        This reports a changed kind or model at the start, and not at some asset's next reading.
        """
        for monitor in self._codecs:
            for key in self._stored_keys(monitor):
                if not is_farm(key) and self._read(key).state is not None:
                    break

    def entry(self, key: EntryKey) -> TableEntry:
        """Return the state and bookkeeping of a (monitor, asset), loading and caching if need be.

        An unknown key gets a blank entry.
        """
        if entry := self.entries.get(key):
            return entry
        entry = self.entries[key] = self._read(key)
        self.cached_bytes += entry.size_bytes
        return entry

    def copy_state(self, key: EntryKey, state: object) -> Any:
        """Return a deep copy of a state, made with the codec of `key`, its (monitor, asset)."""
        codec = self._codec(key)
        encoded, chunks = codec.encode(state)
        return codec.decode(encoded, chunks.__getitem__)

    def take_changes(self) -> list[Change]:
        """Return changelog records for the states that have changed, and mark those as stored.

        The caller must write the records to the local store before it uses the table again. This
        also measures `cached_bytes`, the estimated size of the states in memory, afresh.
        """
        changes: list[Change] = []
        cached_bytes = 0
        for key, entry in self.entries.items():
            if entry.version != entry.stored_version:
                changes += self._write(key, entry)
            cached_bytes += entry.size_bytes
        self.cached_bytes = cached_bytes
        return changes

    def shrink(self, fraction_kept: float) -> None:
        """Evict saved states from memory at random, keeping about the fraction `fraction_kept`.

        Eviction is random because a fleet reports in turn: the least recently used state is the
        next one needed. States with unsaved changes always stay.
        """
        for key, entry in list(self.entries.items()):
            if entry.version == entry.stored_version and random.random() >= fraction_kept:
                del self.entries[key]
                self.cached_bytes -= entry.size_bytes

    def peek_keys(self) -> Iterator[EntryKey]:
        """Yield the (monitor, asset) keys in memory, and those on disk for current monitors."""
        cached = self.entries.copy()
        yield from cached
        for monitor in self._codecs:
            yield from (key for key in self._stored_keys(monitor) if key not in cached)

    def peek_header(self, key: EntryKey) -> EntryHeader:
        """Return an asset's bookkeeping, such as when it was last seen, without caching its state.

        An unknown key gives a blank header.
        """
        if entry := self.entries.get(key):
            return entry.header
        value = self._store.get(changelog.STATE + _encode_key(key))
        return decode_entry(key, value)[1].header if value else EntryHeader()

    def peek_state(self, key: EntryKey) -> Any:
        """Return an asset's state, or None, without caching it. Do not change the state."""
        return (self.entries.get(key) or self._read(key)).state

    def stored_keys(self) -> Iterator[EntryKey]:
        """Yield every (monitor, asset) with a record on disk, even if the monitor is now gone."""
        for key in self._store.keys_from(changelog.STATE):
            monitor, _, asset = key[len(changelog.STATE) :].partition(b"\xff")
            yield monitor.decode(), asset.decode()

    def stored_farms(self) -> list[EntryKey]:
        """Return the (monitor, farm) keys of the farms whose states are saved on disk."""
        return [key for name in self._codecs for key in self._stored_keys(name, farm.KEY_PREFIX)]

    def _codec(self, key: EntryKey) -> StateCodec:
        """Return the codec for a key's state.

        A removed monitor gets any other's codec. Only its forecast states are ever read, and those
        have the same layout in all monitors.
        """
        codecs = self._farm_codecs if is_farm(key) else self._codecs
        return codecs.get(key[0]) or next(iter(codecs.values()))

    def _stored_keys(self, monitor: str, beginning: str = "") -> Iterator[EntryKey]:
        prefix = changelog.STATE + _encode_key((monitor, ""))
        keys = self._store.keys_from(prefix + beginning.encode())
        return ((monitor, key[len(prefix) :].decode()) for key in keys)

    def _read(self, key: EntryKey) -> TableEntry:
        name = _encode_key(key)
        value = self._store.get(changelog.STATE + name)
        if value is None:
            return TableEntry(EntryHeader())
        version, stored = decode_entry(key, value)
        entry = TableEntry(stored.header, None, [], version, version, _OVERHEAD_BYTES)
        load_chunk = functools.partial(self._load_chunk, key, stored.header)
        body = stored.body or load_chunk(f"v{version}")
        entry.size_bytes += len(body) + _CHUNK_OVERHEAD_BYTES * len(stored.header.chunk_parts)
        encoded, entry.fragments = decode_body(body)
        if encoded is not None:
            try:
                entry.state = self._codec(key).decode_lazily(encoded, load_chunk)
            except StateError as error:
                raise StateError(f"Asset '{key[1]}': {error}") from error
        return entry

    def _load_chunk(self, key: EntryKey, header: EntryHeader, chunk: str) -> bytes:
        keys = _chunk_keys(_encode_key(key), chunk, header.chunk_parts[chunk])
        try:
            parts = [part for part in map(self._store.get, keys) if part is not None]
        except Exception as error:
            # RocksDB raises a bare `Exception`. A kind may be the caller, and is not to blame.
            raise _damaged(key, f"its chunk {chunk} cannot be read: {error}") from error
        if len(parts) < len(keys):
            raise _damaged(key, f"its chunk {chunk} is missing")
        return b"".join(parts)

    def _write(self, key: EntryKey, entry: TableEntry) -> list[Change]:
        """Return an entry's records in a safe order: new chunks, the state, then stale chunks."""
        name, header = _encode_key(key), entry.header
        encoded, chunks = None, dict[str, Chunk]()
        if entry.state is not None:
            encoded, chunks = self._codec(key).encode_lazily(entry.state)
        body = _encode((encoded, entry.fragments))
        entry.size_bytes = _OVERHEAD_BYTES + len(body) + _CHUNK_OVERHEAD_BYTES * len(chunks)
        added = {}
        for digest, chunk in chunks.items():
            if digest not in header.chunk_parts:
                added[digest] = chunk.content
                chunk.leave_in_store(functools.partial(self._load_chunk, key, header))
        if spills := len(body) > MAX_RECORD_BYTES:
            added[f"v{entry.version}"] = body
        stale_keys = []
        for stale in header.chunk_parts.keys() - chunks.keys():
            stale_keys += _chunk_keys(name, stale, header.chunk_parts.pop(stale))
        changes: list[Change] = []
        for digest, content in added.items():
            parts = split_bytes(content)
            header.chunk_parts[digest] = len(parts)
            changes += zip(_chunk_keys(name, digest, len(parts)), parts, strict=True)
        content = _encode((ENTRY_FORMAT, header, None if spills else body))
        versions = entry.version, entry.stored_version
        changes += changelog.supersede(changelog.STATE + name, content, *versions)
        changes += [(part, None) for part in stale_keys]
        entry.stored_version = entry.version
        return changes


def is_farm(key: EntryKey) -> bool:
    """Return whether a (monitor, name) key of a stored state names a farm rather than an asset.

    The track stage keeps both in one table.
    """
    return key[1].startswith(farm.KEY_PREFIX)


def _encode_key(key: EntryKey) -> bytes:
    # UTF-8 never holds this byte, so no two keys run together.
    return b"%b\xff%b" % (key[0].encode(), key[1].encode())


def _chunk_keys(name: bytes, chunk: str, count: int) -> list[bytes]:
    return [b"%b%b\xff%b.%d" % (changelog.CHUNK, name, chunk.encode(), n) for n in range(count)]


def decode_entry(key: EntryKey, value: bytes) -> tuple[int, _StoredEntry]:
    """Split a changelog value into its version and an asset's bookkeeping and encoded state.

    The version identifies the last block of input that the state includes. Raise `StateError` if
    the value is damaged, or in a newer format. `key`, the (monitor, asset), is only for that error.
    """
    version, content = changelog.read_versioned(value)
    try:
        # The format is the array's first item, a single byte after the array's own.
        if content[1] > ENTRY_FORMAT:
            raise StateError(
                f"The stored state has the newer format {content[1]}. Upgrade Wearcast."
            )
        return version, _decode_stored(content)
    except (IndexError, msgspec.DecodeError) as error:
        raise _damaged(key, str(error)) from error


def _damaged(key: EntryKey, cause: str) -> StateError:
    return StateError(
        f"The stored state of asset '{key[1]}' in monitor '{key[0]}' is damaged ({cause}). "
        "Delete the data directory to rebuild it from Kafka."
    )
