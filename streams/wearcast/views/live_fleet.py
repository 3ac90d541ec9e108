"""The fleet as its records tell it, kept up to date as they come.

What every asset stands at is in memory, and its history is in the store.
"""

import dataclasses
import time
import uuid
from typing import Any, NamedTuple

import msgspec
import orjson

from wearcast.engine.pipeline import AssetKey
from wearcast.engine.records import Channel, Record
from wearcast.fleet_status.checking import checked
from wearcast.fleet_status.ranking import AssetStatus, list_position
from wearcast.fleet_status.trace import Trace, axis_position
from wearcast.fleet_status.wording import Axis
from wearcast.views.arrivals import ArrivalStats
from wearcast.views.store import PageStore

# Shorter than this, a pause may be a worker's restart, or one asset's bad link.
_MIN_FEED_SILENCE_S = 60.0
_MIN_ASSET_SILENCE_S = 600.0
# Longer than the ten minutes between the readings of a turbine.
_MIN_INGEST_SILENCE_S = 900.0
# A worker that crashed sends a run of records again, in order. Runs up to this long are skipped,
# and a longer one pushes out its own ids, is applied whole, and ends where the first did.
_MAX_RECENT_IDS = 32
_MAX_TRACES_IN_MEMORY = 2000


class Statement(NamedTuple):
    """What a worker has stored of an asset. It outlasts the records, and tells of retirement."""

    key: AssetKey
    # Rises with each change of the state.
    version: int
    forecast: bytes | None
    open_alarms: dict[str, bytes]
    is_retired: bool


class PartState(msgspec.Struct):
    """One monitor's view of one asset, as it is stored."""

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
    recent_ids: dict[str, list[str]] = {}
    # The last statement: its version, and when it was made.
    version: int = -1
    checkpointed_at: float = msgspec.field(default=0.0, name="stated_at")

    @property
    def heard_at(self) -> float:
        return max(self.arrivals.heard_at, self.alarmed_at) or self.checkpointed_at


class LiveFleet:
    """For one thread. An asset's id is its place in `parts`."""

    def __init__(self, store: PageStore, quiet_after_s: float | None = None) -> None:
        self._store, self._quiet_after_s = store, quiet_after_s
        # Why the feed cannot be trusted just now, as whoever reads it reports.
        self.trouble = ""
        self.is_complete = False
        # When workers have stored readings. With daily forecasts, this tells of a stop much sooner.
        self.intake = ArrivalStats()
        self._load()

    def _load(self) -> None:
        parts, progress = self._store.load()
        self.parts = [msgspec.msgpack.decode(part, type=PartState) for part in parts]
        # How far each partition has been read.
        self.offsets: dict[str, int] = {}
        self.heard_at = 0.0
        if progress:
            self.offsets, self.heard_at = msgspec.msgpack.decode(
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

    def start_afresh(self) -> None:
        self._store.clear()
        self.is_complete = False
        self._load()

    def take(self, channel: Channel, encoded: bytes, arrived_at: float, partition: int = 0) -> None:
        """A forecast or an alarm. One that no worker could have written is left out."""
        if (fields := checked(channel, encoded)) is None:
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
            ticks = Axis(part.stamped, part.unit).ticks(fields["time"])
            part.arrivals.hear(arrived_at, None if part.unit == "cycle" else ticks)
        else:
            part.alarmed_at = arrived_at
        trace.add(Record(channel, part.asset, fields, encoded))
        self.heard_at = max(self.heard_at, arrived_at)
        # Topics are read side by side, so a statement may have come that is newer than this.
        if arrived_at >= part.checkpointed_at:
            part.is_retired = False
            if channel == "forecasts":
                part.forecast = encoded
            elif fields["state"] == "firing":
                part.open_alarms[fields["rule"]] = encoded
            else:
                part.open_alarms.pop(fields["rule"], None)
        self._mark_changed(part_id)

    def take_statement(self, checkpoint: Statement, checkpointed_at: float) -> None:
        part_id, part = self._get_or_add(checkpoint.key)
        is_newest = checkpointed_at > part.arrivals.heard_at
        # A worker that has crashed may store a state before it is back at the last one it told of.
        if checkpoint.version < part.version or (
            is_newest and _is_before(checkpoint.forecast, part.forecast)
        ):
            return
        part.version, part.checkpointed_at = checkpoint.version, checkpointed_at
        if checkpointed_at > part.alarmed_at:
            part.open_alarms = checkpoint.open_alarms
        if is_newest:
            part.forecast, part.is_retired = checkpoint.forecast, checkpoint.is_retired
        if not part.arrivals.heard_at:
            for record in filter(None, (*part.open_alarms.values(), part.forecast)):
                _update_axis(part, orjson.loads(record))
        self._mark_changed(part_id)

    def save(self) -> None:
        """Store all that has changed in one step, with the `offsets` that it was read up to."""
        parts = {part_id: msgspec.msgpack.encode(self.parts[part_id]) for part_id in self._unsaved}
        traces = {part_id: msgspec.msgpack.encode(trace) for part_id, trace in self._traces.items()}
        self._store.save(parts, traces, msgspec.msgpack.encode((self.offsets, self.heard_at)))
        self._unsaved.clear()
        self._traces.clear()

    @property
    def wants_saving(self) -> bool:
        return len(self._traces) > _MAX_TRACES_IN_MEMORY

    def refresh(self, now: float) -> None:
        """Bring `ranked` up to date with the records, and with who has gone quiet by now."""
        for part_id, asset_status in self._statuses.items():
            if (now > self._quiet_at[part_id]) != (asset_status.silent_since is not None):
                self._stale.add(part_id)
        if not self._stale:
            return
        for part_id in self._stale:
            part = self.parts[part_id]
            timeout_s = self._quiet_after_s or part.arrivals.silence_timeout_s(_MIN_ASSET_SILENCE_S)
            self._quiet_at[part_id] = part.heard_at + timeout_s
            self._statuses[part_id] = AssetStatus(
                part.monitor,
                part.asset,
                Axis(part.stamped, part.unit),
                orjson.loads(part.forecast) if part.forecast else None,
                [orjson.loads(alarm) for alarm in part.open_alarms.values()],
                part.is_retired,
                part.heard_at if now > self._quiet_at[part_id] else None,
            )
        self._stale.clear()
        self.ranked = sorted(self._statuses.values(), key=list_position)
        self.version = uuid.uuid4().hex

    def warning(self, now: float) -> str:
        """Why the whole picture cannot be trusted, or nothing."""
        if self.trouble or not self.is_complete:
            return self.trouble or "Still reading the records. What is shown is not complete."
        if not self.parts:
            return "No forecast has come yet. Check that a worker runs and gets readings."
        if not self.heard_at:
            return "No record is left on the topics. Check the workers."
        if self._is_quiet(now - self.heard_at):
            since = Axis(True, "s").moment(self.heard_at)
            return f"The feed has gone quiet: no record since {since} UTC. Check the workers."
        timeout_s = self._quiet_after_s or self.intake.silence_timeout_s(_MIN_INGEST_SILENCE_S)
        if self.intake.heard_at and now - self.intake.heard_at > timeout_s:
            since = Axis(True, "s").moment(self.intake.heard_at)
            return f"The feed has gone quiet: no worker has taken in a reading since {since} UTC."
        return ""

    def id_of(self, asset_status: AssetStatus) -> int:
        return self._ids[asset_status.monitor, asset_status.asset]

    def status_with_trace(self, part_id: int) -> AssetStatus:
        return dataclasses.replace(self._statuses[part_id], trace=self._read_trace(part_id))

    def _is_quiet(self, silent_s: float) -> bool:
        """Whether one of the assets that were heard last is overdue, with nothing else heard."""
        if self._quiet_after_s:
            return silent_s > self._quiet_after_s
        since = self.heard_at - _MIN_FEED_SILENCE_S
        return silent_s > _MIN_FEED_SILENCE_S and any(
            silent_s > part.arrivals.silence_timeout_s(_MIN_FEED_SILENCE_S)
            for part in self.parts
            if part.heard_at >= since and not part.is_retired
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
    """An alarm does not name the unit of a numeric time, nor did older workers without an RUL."""
    part.stamped = isinstance(record["time"], str)
    unit = record.get("time_unit") or (record.get("rul") or {}).get("unit", part.unit)
    part.unit = "s" if part.stamped else unit
