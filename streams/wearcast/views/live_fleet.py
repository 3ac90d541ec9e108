"""Maintains the live page's view of the fleet, as forecasts and alarms arrive.

A "part" is one monitor's view of one asset. Each part's current status is held in memory, and its
plot history is in the store. Wall-clock times are in seconds since 1970.
"""

import dataclasses
import time
import uuid
from typing import Any, NamedTuple

import msgspec
import orjson

from wearcast.engine.pipeline import AssetKey
from wearcast.engine.records import Channel, Record
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.fleet_status.ranking import AssetStatus, display_order
from wearcast.fleet_status.trace import Trace, axis_position
from wearcast.fleet_status.validation import parse_record
from wearcast.views.arrivals import ArrivalStats
from wearcast.views.store import PageStore

# A shorter gap may be only a worker's restart, or one asset's bad link.
_MIN_FEED_SILENCE_S = 60.0
_MIN_ASSET_SILENCE_S = 600.0
# This is longer than the ten minutes between the readings of a turbine.
_MIN_INGEST_SILENCE_S = 900.0
# After a crash, a worker resends a run of records in order. A run up to this long is skipped.
# A longer run evicts its own ids and is applied whole, so it ends in the same state as before.
_MAX_RECENT_IDS = 32
_MAX_TRACES_IN_MEMORY = 2000


class AssetCheckpoint(NamedTuple):
    """Holds an asset's last forecast and open alarms, as a worker checkpointed them.

    A checkpoint outlasts the records, which Kafka deletes in time. It is also the only source that
    shows that an asset was retired. The forecast, and each alarm by its rule, are JSON bytes.
    """

    key: AssetKey
    # The version rises with each change of the state.
    version: int
    forecast: bytes | None
    open_alarms: dict[str, bytes]
    is_retired: bool


class PartState(msgspec.Struct):
    """Holds what the live page knows of one asset under one monitor, apart from its plots.

    The encoded field names are stored, and must not change.
    """

    monitor: str
    asset: str
    stamped: bool = False
    unit: str = "s"
    partition: int | None = None
    forecast: bytes | None = None
    open_alarms: dict[str, bytes] = {}
    is_retired: bool = False
    arrivals: ArrivalStats = msgspec.field(default_factory=ArrivalStats, name="pace")
    alarmed_at: float = 0.0
    # The ids of the latest records, by channel, to detect repeats.
    recent_ids: dict[str, list[str]] = {}
    # The version of the last checkpoint, and when it was made.
    version: int = -1
    checkpointed_at: float = msgspec.field(default=0.0, name="stated_at")

    @property
    def last_seen_at(self) -> float:
        """Return when the asset's last record arrived, or else when a worker saved its state."""
        return max(self.arrivals.last_seen_at, self.alarmed_at) or self.checkpointed_at


class LiveFleet:
    """Keeps a ranked status of every asset up to date, from a stream of forecasts and alarms.

    Only one thread may use it. `parts` has an entry for each pair of asset and monitor, whose id is
    its index. `quiet_after_s` sets a fixed silence timeout, in place of those learned from the gaps
    between records.
    """

    def __init__(self, store: PageStore, quiet_after_s: float | None = None) -> None:
        self._store, self._quiet_after_s = store, quiet_after_s
        # The feed's reader sets these: its current error, and whether it has read the backlog.
        self.feed_error = ""
        self.is_caught_up = False
        # The times at which workers stored readings. If forecasts are daily, this shows a stopped
        # feed much sooner than they do.
        self.ingest_arrivals = ArrivalStats()
        self._load()

    def _load(self) -> None:
        parts, progress = self._store.load()
        self.parts = [msgspec.msgpack.decode(part, type=PartState) for part in parts]
        # How far each partition has been read.
        self.offsets: dict[str, int] = {}
        self.last_seen_at = 0.0
        if progress:
            self.offsets, self.last_seen_at = msgspec.msgpack.decode(
                progress, type=tuple[dict[str, int], float]
            )
        self._ids = {(part.monitor, part.asset): part_id for part_id, part in enumerate(self.parts)}
        self._traces: dict[int, Trace] = {}
        self._unsaved: set[int] = set()
        self._stale = set(self._ids.values())
        self._statuses: dict[int, AssetStatus] = {}
        self._quiet_at: dict[int, float] = {}
        self.ranked: list[AssetStatus] = []
        self.version = uuid.uuid4().hex
        self.refresh(time.time())

    def reset(self) -> None:
        """Discard the live page's data in memory and in SQLite, so that Kafka can be read again."""
        self._store.clear()
        self.is_caught_up = False
        self._load()

    def apply_record(
        self, channel: Channel, encoded: bytes, arrived_at: float, partition: int = 0
    ) -> None:
        """Update an asset from an encoded forecast or alarm. Skip invalid and repeated records.

        `arrived_at` is the record's Kafka timestamp, in seconds since 1970. A repeat is noticed
        only among the asset's last 32 records of that monitor and channel.
        """
        if (fields := parse_record(channel, encoded)) is None:
            return
        part_id, part = self._get_or_add((fields["monitor"], fields["asset"]))
        recent = part.recent_ids.setdefault(channel, [])
        if fields["id"] in recent:
            return
        recent[:] = [*recent[1 - _MAX_RECENT_IDS :], fields["id"]]
        trace = self._traces[part_id] = self._read_trace(part_id)
        _update_axis(part, fields)
        if channel == "forecasts":
            trace.truncate_after(axis_position(fields["time"]))
            part.partition = partition
            ticks = TimeAxis(part.stamped, part.unit).ticks(fields["time"])
            part.arrivals.record_arrival(arrived_at, None if part.unit == "cycle" else ticks)
        else:
            part.alarmed_at = arrived_at
        trace.add(Record(channel, part.asset, fields, encoded))
        self.last_seen_at = max(self.last_seen_at, arrived_at)
        # Topics are read concurrently, so a checkpoint newer than this record may have come first.
        if arrived_at >= part.checkpointed_at:
            part.is_retired = False
            if channel == "forecasts":
                part.forecast = encoded
            elif fields["state"] == "firing":
                part.open_alarms[fields["rule"]] = encoded
            else:
                part.open_alarms.pop(fields["rule"], None)
        self._mark_changed(part_id)

    def apply_checkpoint(self, checkpoint: AssetCheckpoint, checkpointed_at: float) -> None:
        """Update an asset from the state that a worker saved, except where records are newer."""
        part_id, part = self._get_or_add(checkpoint.key)
        is_newest = checkpointed_at > part.arrivals.last_seen_at
        # After a crash, a worker may checkpoint before it has caught up with the records it sent.
        if checkpoint.version < part.version or (
            is_newest and _is_before(checkpoint.forecast, part.forecast)
        ):
            return
        part.version, part.checkpointed_at = checkpoint.version, checkpointed_at
        if checkpointed_at > part.alarmed_at:
            part.open_alarms = checkpoint.open_alarms
        if is_newest:
            part.forecast, part.is_retired = checkpoint.forecast, checkpoint.is_retired
        if not part.arrivals.last_seen_at:
            for record in filter(None, (*part.open_alarms.values(), part.forecast)):
                _update_axis(part, orjson.loads(record))
        self._mark_changed(part_id)

    def save(self) -> None:
        """Write changed assets and the Kafka offsets read so far to SQLite, in one transaction."""
        parts = {part_id: msgspec.msgpack.encode(self.parts[part_id]) for part_id in self._unsaved}
        traces = {part_id: msgspec.msgpack.encode(trace) for part_id, trace in self._traces.items()}
        self._store.save(parts, traces, msgspec.msgpack.encode((self.offsets, self.last_seen_at)))
        self._unsaved.clear()
        self._traces.clear()

    @property
    def needs_save(self) -> bool:
        """Return whether so many plot histories are in memory that `save` should be called."""
        return len(self._traces) > _MAX_TRACES_IN_MEMORY

    def refresh(self, now: float) -> None:
        """Rank the assets again if any has new records, or has gone silent by `now`.

        The result is in `ranked`, and `version` changes whenever that is rebuilt.
        """
        for part_id, asset_status in self._statuses.items():
            if (now > self._quiet_at[part_id]) != (asset_status.silent_since is not None):
                self._stale.add(part_id)
        if not self._stale:
            return
        for part_id in self._stale:
            part = self.parts[part_id]
            timeout_s = self._quiet_after_s or part.arrivals.silence_timeout_s(_MIN_ASSET_SILENCE_S)
            self._quiet_at[part_id] = part.last_seen_at + timeout_s
            self._statuses[part_id] = AssetStatus(
                part.monitor,
                part.asset,
                TimeAxis(part.stamped, part.unit),
                orjson.loads(part.forecast) if part.forecast else None,
                [orjson.loads(alarm) for alarm in part.open_alarms.values()],
                part.is_retired,
                part.last_seen_at if now > self._quiet_at[part_id] else None,
            )
        self._stale.clear()
        self.ranked = sorted(self._statuses.values(), key=display_order)
        self.version = uuid.uuid4().hex

    def warning(self, now: float) -> str:
        """Return why the page as a whole cannot be trusted, or "" if it can."""
        if self.feed_error or not self.is_caught_up:
            return self.feed_error or "Still reading the records. What is shown is not complete."
        if not self.parts:
            return "No forecast has come yet. Check that a worker runs and gets readings."
        if not self.last_seen_at:
            return "No record is left on the topics. Check the workers."
        if self._is_quiet(now - self.last_seen_at):
            since = TimeAxis(True, "s").format_ticks(self.last_seen_at)
            return f"The feed has gone quiet: no record since {since} UTC. Check the workers."
        timeout_s = self._quiet_after_s or self.ingest_arrivals.silence_timeout_s(
            _MIN_INGEST_SILENCE_S
        )
        if (
            self.ingest_arrivals.last_seen_at
            and now - self.ingest_arrivals.last_seen_at > timeout_s
        ):
            since = TimeAxis(True, "s").format_ticks(self.ingest_arrivals.last_seen_at)
            return f"The feed has gone quiet: no worker has taken in a reading since {since} UTC."
        return ""

    def id_of(self, asset_status: AssetStatus) -> int:
        """Return the integer by which the live page identifies this status's asset and monitor."""
        return self._ids[asset_status.monitor, asset_status.asset]

    def status_with_trace(self, part_id: int) -> AssetStatus:
        """Return the status of the asset and monitor with this id, including its plot history.

        An unknown id raises KeyError.
        """
        return dataclasses.replace(self._statuses[part_id], trace=self._read_trace(part_id))

    def _is_quiet(self, silent_s: float) -> bool:
        """Return whether the whole feed is silent: one of the last parts to report is overdue."""
        if self._quiet_after_s:
            return silent_s > self._quiet_after_s
        since = self.last_seen_at - _MIN_FEED_SILENCE_S
        return silent_s > _MIN_FEED_SILENCE_S and any(
            silent_s > part.arrivals.silence_timeout_s(_MIN_FEED_SILENCE_S)
            for part in self.parts
            if part.last_seen_at >= since and not part.is_retired
        )

    def _get_or_add(self, key: AssetKey) -> tuple[int, PartState]:
        part_id = self._ids.setdefault(key, len(self.parts))
        if part_id == len(self.parts):
            self.parts.append(PartState(*key))
        return part_id, self.parts[part_id]

    def _mark_changed(self, part_id: int) -> None:
        self._stale.add(part_id)
        self._unsaved.add(part_id)

    def _read_trace(self, part_id: int) -> Trace:
        if part_id in self._traces:
            return self._traces[part_id]
        stored = self._store.trace(part_id)
        return msgspec.msgpack.decode(stored, type=Trace) if stored else Trace()


def _is_before(forecast: bytes | None, other: bytes | None) -> bool:
    if not (forecast and other) or forecast == other:
        return False
    return axis_position(orjson.loads(forecast)["time"]) < axis_position(
        orjson.loads(other)["time"]
    )


def _update_axis(part: PartState, record: dict[str, Any]) -> None:
    """Set a part's time axis from a record, and keep its unit if the record names none.

    An alarm does not name the unit of a numeric time. Nor does an older worker's forecast that has
    no RUL.
    """
    part.stamped = isinstance(record["time"], str)
    unit = record.get("time_unit") or (record.get("rul") or {}).get("unit", part.unit)
    part.unit = "s" if part.stamped else unit
