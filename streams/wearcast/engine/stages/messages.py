"""What enters each stage. `wearcast.engine.codec` can pack all of it into a Kafka record."""

import math
from typing import Annotated, Literal, NamedTuple, TypeAlias

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, Source
from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.kind import Estimate
from wearcast_models.randomness import Stream
from wearcast_models.settings import DAY_S, YEAR_S
from wearcast_models.stored_arrays import ArraySpec

EventName = Literal["replaced", "retired", "recalibrated"]
# Not sent by users: a row that its reader rejected, and the end of `publish --history`.
InnerEvent = Literal["refused", "maybe_refused", "history_ends"]
NoticeName = Literal[
    EventName,
    "sensor_bad",
    "sensor_good",
    "set_aside",
    # A gap in time that may yet be undone, and the two ways in which that doubt ends.
    "jump",
    "jump_holds",
    "wound_back",
    # A history has been learned. No monitor watches the asset any more.
    "taught",
    "unwatched",
]
# Who holds `sensor` open: the screen of single values, the kind, or the lack of accepted rows, of
# features or of progress in learning.
CheckName = Literal["screen", "kind", "rejections", "features", "progress"]

# A random stream in a stored state: its key and its position.
StoredStream: TypeAlias = Annotated[Stream, ArraySpec(2)]

# A time is ahead if it is this much later than its Kafka timestamp, which no time zone explains.
MAX_AHEAD_S = DAY_S
# Whatever the timestamp, no asset is taken to have stood still for longer than this.
MAX_PAUSE_S = 20 * YEAR_S


class Finding(NamedTuple):
    """A reason for the `sensor` alarm: a stable code for each cause, and a message for people."""

    causes: tuple[str, ...]
    message: str


class Readings(msgspec.Struct, tag=True, array_like=True, gc=False):
    """One asset's readings in their order of arrival.

    `rows` is writable, and holds a finite time in ticks and then the monitor's `input_names`.
    Stamped times are seconds since 1970, within the years 1 to 9999. `source` is a file's name
    or a partition, and `positions` holds each row's line or offset there.
    """

    rows: Rows
    stamped: bool
    source: Source
    positions: Ints
    is_ahead: bool = False
    # The id of the history that they belong to, if they are not live.
    history: str = ""
    # Of their Kafka timestamps, in days since 1970; 0 if they have none.
    sent_day: int = 0

    def slice(self, start: int, stop: int | None = None) -> "Readings":
        rows, positions = self.rows[start:stop], self.positions[start:stop]
        return msgspec.structs.replace(self, rows=rows, positions=positions)


class Event(msgspec.Struct, tag=True, array_like=True):
    """Something done to the asset."""

    name: Literal[EventName, InnerEvent]
    time: float
    stamped: bool
    source: Source
    position: int
    detail: str = ""
    # Its Kafka timestamp, in seconds since 1970.
    sent_at: float = math.nan
    history: str = ""


class BackfilledTrack(msgspec.Struct, array_like=True):
    """An encoded track state, and its chunks by digest."""

    encoded: bytes
    chunks: dict[str, bytes]
    labels: bytes = b""


class Notice(msgspec.Struct, tag=True, array_like=True):
    """Passes through the later stages in order with the asset's features and snapshots."""

    name: NoticeName
    time: float
    stamped: bool
    message: str = ""
    # What to say instead of an asset that is still learning, where that differs.
    message_if_learning: str = ""
    check: CheckName = "screen"
    backfilled_track: BackfilledTrack | None = None
    # With "sensor_bad": the code of each cause that the message tells of.
    causes: tuple[str, ...] = ()


class Features(msgspec.Struct, tag=True, array_like=True, gc=False):
    """What the kind made of its readings."""

    rows: Rows
    stamped: bool

    def slice(self, start: int, stop: int | None = None) -> "Features":
        return Features(self.rows[start:stop], self.stamped)


class Snapshot(msgspec.Struct, tag=True, array_like=True):
    """The filter's estimate at a time when a forecast is due."""

    time: float
    stamped: bool
    # Ticks since the first reading of this life.
    age: float
    estimate: Estimate


class PeerSummary(msgspec.Struct, array_like=True, gc=False):
    """What an asset tells its sisters of one day, on the later day of its next row."""

    day: int
    reported_on: int
    values: list[float]


class FarmReport(msgspec.Struct, tag="Report", array_like=True):
    """From an asset to its farm: the day that it waits to begin, if any, and its last in store."""

    farm: str
    asset: str
    day: int | None = None
    last_day: int = 0
    summary: PeerSummary | None = None


class FarmAnswer(msgspec.Struct, tag="Answer", array_like=True):
    """From a farm to an asset that may begin this day: what `Kind.hear_sisters` takes."""

    farm: str
    asset: str
    day: int
    medians: Floats


class Watermark(msgspec.Struct, tag="Clearance", array_like=True):
    """From a runner to a farm: all input that had come by these reports has reached `track`."""

    reports: list[FarmReport]


ConditionInput: TypeAlias = Readings | Event
TrackInput: TypeAlias = Features | Notice
ForecastInput: TypeAlias = Snapshot | Notice


class Delivery(NamedTuple):
    """Input for one monitor of one asset."""

    monitor: Monitor
    asset: str
    block: ConditionInput


class RoutedAnswer(NamedTuple):
    """A farm's answer, on its way to one of its assets."""

    monitor: Monitor
    asset: str
    block: FarmAnswer


class Batch(NamedTuple):
    """What a reader makes of a piece of a file, or of one poll of a topic."""

    deliveries: list[Delivery]
    rejected: list[Record]
