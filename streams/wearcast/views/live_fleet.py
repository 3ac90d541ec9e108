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
from wearcast.fleet_status.trace import Trace, position_of
from wearcast.fleet_status.wording import Axis
from wearcast.views.pace import Pace
from wearcast.views.store import Store

# Shorter than this, a pause may be a worker's restart, or one asset's bad link.
_MIN_FEED_SILENCE_S = 60.0
_MIN_ASSET_SILENCE_S = 600.0
# Longer than the ten minutes between the readings of a turbine.
_MIN_INTAKE_SILENCE_S = 900.0
# A worker that crashed sends a run of records again, in order. Runs up to this long are skipped,
# and a longer one pushes out its own ids, is applied whole, and ends where the first did.
_IDS_REMEMBERED = 32
_MAX_TRACES_IN_MEMORY = 2000


class Statement(NamedTuple):
    """What a worker has stored of an asset. It outlasts the records, and tells of retirement."""

    key: AssetKey
    # Rises with each change of the state.
    version: int
    forecast: bytes | None
    open_alarms: dict[str, bytes]
    is_retired: bool


class Part(msgspec.Struct):
    """One monitor's view of one asset, as it is stored."""

    monitor: str
    asset: str
    stamped: bool = False
    unit: str = "s"
    partition: int | None = None
    forecast: bytes | None = None
    open_alarms: dict[str, bytes] = {}
    is_retired: bool = False
    pace: Pace = msgspec.field(default_factory=Pace)
    alarmed_at: float = 0.0
    recent_ids: dict[str, list[str]] = {}
    # The last statement: its version, and when it was made.
    version: int = -1
    stated_at: float = 0.0

    @property
    def heard_at(self) -> float:
        return max(self.pace.heard_at, self.alarmed_at) or self.stated_at


class LiveFleet:
    """For one thread. An asset's id is its place in `parts`."""

    def __init__(self, store: Store, quiet_after_s: float | None = None) -> None:
        self._store, self._quiet_after_s = store, quiet_after_s
        # Why the feed cannot be trusted just now, as whoever reads it reports.
        self.trouble = ""
        self.is_complete = False
        # When workers have stored readings. With daily forecasts, this tells of a stop much sooner.
        self.intake = Pace()
        self._load()

    def _load(self) -> None:
        parts, progress = self._store.load()
        self.parts = [msgspec.msgpack.decode(part, type=Part) for part in parts]
        # How far each partition has been read.
        self.offsets: dict[str, int] = {}
        self.heard_at = 0.0
        if progress:
            self.offsets, self.heard_at = msgspec.msgpack.decode(
                progress, type=tuple[dict[str, int], float]
            )
        self._ids = {(part.monitor, part.asset): n for n, part in enumerate(self.parts)}
        self._traces: dict[int, Trace] = {}
        self._unsaved: set[int] = set()
        self._stale = set(self._ids.values())
        self._standings: dict[int, AssetStatus] = {}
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
        number, part = self._find((fields["monitor"], fields["asset"]))
        recent = part.recent_ids.setdefault(channel, [])
        if fields["id"] in recent:
            return
        recent[:] = [*recent[1 - _IDS_REMEMBERED :], fields["id"]]
        trace = self._traces[number] = self._read_trace(number)
        _note_axis(part, fields)
        if channel == "forecasts":
            trace.rewind(position_of(fields["time"]))
            part.partition = partition
            ticks = Axis(part.stamped, part.unit).ticks(fields["time"])
            part.pace.hear(arrived_at, None if part.unit == "cycle" else ticks)
        else:
            part.alarmed_at = arrived_at
        trace.add(Record(channel, part.asset, fields, encoded))
        self.heard_at = max(self.heard_at, arrived_at)
        # Topics are read side by side, so a statement may have come that is newer than this.
        if arrived_at >= part.stated_at:
            part.is_retired = False
            if channel == "forecasts":
                part.forecast = encoded
            elif fields["state"] == "firing":
                part.open_alarms[fields["rule"]] = encoded
            else:
                part.open_alarms.pop(fields["rule"], None)
        self._touch(number)

    def take_statement(self, statement: Statement, stated_at: float) -> None:
        number, part = self._find(statement.key)
        is_newest = stated_at > part.pace.heard_at
        # A worker that has crashed may store a state before it is back at the last one it told of.
        if statement.version < part.version or (
            is_newest and _is_before(statement.forecast, part.forecast)
        ):
            return
        part.version, part.stated_at = statement.version, stated_at
        if stated_at > part.alarmed_at:
            part.open_alarms = statement.open_alarms
        if is_newest:
            part.forecast, part.is_retired = statement.forecast, statement.is_retired
        if not part.pace.heard_at:
            for record in filter(None, (*part.open_alarms.values(), part.forecast)):
                _note_axis(part, orjson.loads(record))
        self._touch(number)

    def save(self) -> None:
        """Store all that has changed in one step, with the `offsets` that it was read up to."""
        parts = {n: msgspec.msgpack.encode(self.parts[n]) for n in self._unsaved}
        traces = {n: msgspec.msgpack.encode(trace) for n, trace in self._traces.items()}
        self._store.save(parts, traces, msgspec.msgpack.encode((self.offsets, self.heard_at)))
        self._unsaved.clear()
        self._traces.clear()

    @property
    def wants_saving(self) -> bool:
        return len(self._traces) > _MAX_TRACES_IN_MEMORY

    def refresh(self, now: float) -> None:
        """Bring `ranked` up to date with the records, and with who has gone quiet by now."""
        for number, asset_status in self._standings.items():
            if (now > self._quiet_at[number]) != (asset_status.silent_since is not None):
                self._stale.add(number)
        if not self._stale:
            return
        for number in self._stale:
            part = self.parts[number]
            patience_s = self._quiet_after_s or part.pace.patience_s(_MIN_ASSET_SILENCE_S)
            self._quiet_at[number] = part.heard_at + patience_s
            self._standings[number] = AssetStatus(
                part.monitor,
                part.asset,
                Axis(part.stamped, part.unit),
                orjson.loads(part.forecast) if part.forecast else None,
                [orjson.loads(alarm) for alarm in part.open_alarms.values()],
                part.is_retired,
                part.heard_at if now > self._quiet_at[number] else None,
            )
        self._stale.clear()
        self.ranked = sorted(self._standings.values(), key=list_position)
        self.version = uuid.uuid4().hex

    def problem(self, now: float) -> str:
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
        patience_s = self._quiet_after_s or self.intake.patience_s(_MIN_INTAKE_SILENCE_S)
        if self.intake.heard_at and now - self.intake.heard_at > patience_s:
            since = Axis(True, "s").moment(self.intake.heard_at)
            return f"The feed has gone quiet: no worker has taken in a reading since {since} UTC."
        return ""

    def id_of(self, asset_status: AssetStatus) -> int:
        return self._ids[asset_status.monitor, asset_status.asset]

    def with_history(self, number: int) -> AssetStatus:
        return dataclasses.replace(self._standings[number], trace=self._read_trace(number))

    def _is_quiet(self, unheard_s: float) -> bool:
        """Whether one of the assets that were heard last is overdue, with nothing else heard."""
        if self._quiet_after_s:
            return unheard_s > self._quiet_after_s
        since = self.heard_at - _MIN_FEED_SILENCE_S
        return unheard_s > _MIN_FEED_SILENCE_S and any(
            unheard_s > part.pace.patience_s(_MIN_FEED_SILENCE_S)
            for part in self.parts
            if part.heard_at >= since and not part.is_retired
        )

    def _find(self, key: AssetKey) -> tuple[int, Part]:
        number = self._ids.setdefault(key, len(self.parts))
        if number == len(self.parts):
            self.parts.append(Part(*key))
        return number, self.parts[number]

    def _touch(self, number: int) -> None:
        self._stale.add(number)
        self._unsaved.add(number)

    def _read_trace(self, number: int) -> Trace:
        if number in self._traces:
            return self._traces[number]
        stored = self._store.trace(number)
        return msgspec.msgpack.decode(stored, type=Trace) if stored else Trace()


def _is_before(forecast: bytes | None, other: bytes | None) -> bool:
    if not (forecast and other) or forecast == other:
        return False
    return position_of(orjson.loads(forecast)["time"]) < position_of(orjson.loads(other)["time"])


def _note_axis(part: Part, record: dict[str, Any]) -> None:
    """An alarm does not name the unit of a numeric time, nor did older workers without an RUL."""
    part.stamped = isinstance(record["time"], str)
    unit = record.get("time_unit") or (record.get("rul") or {}).get("unit", part.unit)
    part.unit = "s" if part.stamped else unit
