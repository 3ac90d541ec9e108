"""Defines the messages that enter each stage and pass between the stages.

One asset's message is called a block. `wearcast.engine.codec` can pack any block into a Kafka
record, so the tags, the order of the fields and the literal strings here are a stored format.

Times are in ticks: seconds, or cycles. `stamped` is true if an asset's times were given as dates,
and they are then seconds since 1970.
"""

import math
from typing import Annotated, Literal, NamedTuple

import msgspec

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, Source
from wearcast_models.arrays import Floats, Ints, Rows
from wearcast_models.kind import Estimate
from wearcast_models.randomness import Stream
from wearcast_models.settings import DAY_S, YEAR_S
from wearcast_models.stored_arrays import ArraySpec

# The events that users send.
EventName = Literal["replaced", "retired", "recalibrated"]
# The events that the engine makes itself:
# - "refused": a reader rejected one of the asset's rows.
# - "maybe_refused": the same, but the row may have been for another monitor.
# - "history_ends": the asset's last message from `publish --history` has passed.
InnerEvent = Literal["refused", "maybe_refused", "history_ends"]
NoticeName = Literal[
    EventName,
    # A check has a finding for the `sensor` alarm, or no longer has one.
    "sensor_bad",
    "sensor_good",
    # The asset is quarantined.
    "set_aside",
    # A time jump begins that may be undone. Later it becomes final, or is rolled back.
    "jump",
    "jump_holds",
    "wound_back",
    # A backfill is complete, and the notice carries its track state.
    "taught",
    # No monitor watches the asset any more.
    "unwatched",
]
# The checks that can keep the `sensor` alarm open:
# - "screen": an input's values are faulty, or the readings are unusable or too sparse.
# - "kind": the kind's estimate has a `sensor_fault`.
# - "rejections": most rows are rejected.
# - "features": the kind makes no features of the readings.
# - "progress": learning has stalled.
CheckName = Literal["screen", "kind", "rejections", "features", "progress"]

# The random generator's state within a stored state: its key and its position.
type StoredStream = Annotated[Stream, ArraySpec(2)]

# A time is "ahead" if it is later than its Kafka timestamp by more than this. No time zone explains
# such a difference.
MAX_AHEAD_S = DAY_S
# No gap in an asset's readings is believed to be longer than this, whatever the timestamp says.
MAX_PAUSE_S = 20 * YEAR_S


class Finding(NamedTuple):
    """Describes a problem that keeps the `sensor` alarm open: stable cause codes, and a message."""

    causes: tuple[str, ...]
    message: str


class Readings(msgspec.Struct, tag=True, array_like=True, gc=False):
    """Holds a block of one asset's readings, in their order of arrival.

    `rows` is writable. Each row has a finite time in ticks, then a value for each of the monitor's
    `input_names`. If `stamped`, the times are dates in the years 1 to 9999. `source` is a file's
    name or a partition, and `positions` holds each row's line or offset there.
    """

    rows: Rows
    stamped: bool
    source: Source
    positions: Ints
    # Whether the times are later than their Kafka timestamps by more than `MAX_AHEAD_S`.
    is_ahead: bool = False
    # The id of the backfill that the readings belong to, or "" if they are live.
    history: str = ""
    # The day of their Kafka timestamps, counted from 1970, or 0 if they have none.
    sent_day: int = 0

    def slice(self, start: int, stop: int | None = None) -> Readings:
        """Return a block of the rows from `start` up to `stop`. It shares this block's memory."""
        rows, positions = self.rows[start:stop], self.positions[start:stop]
        return msgspec.structs.replace(self, rows=rows, positions=positions)


class Event(msgspec.Struct, tag=True, array_like=True):
    """Reports an asset's replacement, retirement or recalibration to the condition stage.

    The engine also makes events itself, for a rejected row and for the end of a backfill.
    """

    name: Literal[EventName, InnerEvent]
    time: float
    stamped: bool
    source: Source
    position: int
    # For a rejected row, the code and the reason.
    detail: str = ""
    # The event's Kafka timestamp, in seconds since 1970.
    sent_at: float = math.nan
    history: str = ""


class BackfilledTrack(msgspec.Struct, array_like=True):
    """Carries the encoded track state that a backfill built, with its bulk data by digest."""

    encoded: bytes
    chunks: dict[str, bytes]
    labels: bytes = b""


class Notice(msgspec.Struct, tag=True, array_like=True):
    """Tells later stages of something other than data, such as a replacement or a sensor fault.

    It travels in order with the asset's features and estimates.
    """

    name: NoticeName
    time: float
    stamped: bool
    message: str = ""
    # The message to use instead if the asset is still learning, where that differs.
    message_if_learning: str = ""
    check: CheckName = "screen"
    backfilled_track: BackfilledTrack | None = None
    # With "sensor_bad", the code of each cause that the message describes.
    causes: tuple[str, ...] = ()


class Features(msgspec.Struct, tag=True, array_like=True, gc=False):
    """Holds the feature rows made from one asset's readings, with the time in column 0."""

    rows: Rows
    stamped: bool

    def slice(self, start: int, stop: int | None = None) -> Features:
        """Return a block of the rows from `start` up to `stop`. It shares this block's memory."""
        return Features(self.rows[start:stop], self.stamped)


class Snapshot(msgspec.Struct, tag=True, array_like=True):
    """Carries the filter's estimate to the forecast stage, on schedule or on a change of status."""

    time: float
    stamped: bool
    # The ticks since the first feature row of the present part.
    age: float
    estimate: Estimate


class PeerSummary(msgspec.Struct, array_like=True, gc=False):
    """Holds the values with which an asset summarises one day for its peers.

    `reported_on` is the day of the asset's next row, which showed that `day` was over. Both count
    days from 1970.
    """

    day: int
    reported_on: int
    values: list[float]


class FarmReport(msgspec.Struct, tag="Report", array_like=True):
    """Tells a farm which day an asset waits to begin, and carries its previous day's summary."""

    farm: str
    asset: str
    # The day that the asset waits to begin, or None if it is not waiting.
    day: int | None = None
    # The last day for which the asset has queued rows.
    last_day: int = 0
    summary: PeerSummary | None = None


class FarmAnswer(msgspec.Struct, tag="Answer", array_like=True):
    """Lets an asset begin a day, and carries the medians of its peers' recent daily summaries.

    `medians` has a row for each of `SISTER_DAYS_AGO`, and a column for each value of a summary. A
    median is NaN if fewer than two peers gave that value.
    """

    farm: str
    asset: str
    day: int
    medians: Floats


class Watermark(msgspec.Struct, tag="Clearance", array_like=True):
    """Tells a farm that it need not wait for more input before the listed assets go on.

    All the input that had arrived when the list was made has reached the track stage.
    """

    reports: list[FarmReport]


type ConditionInput = Readings | Event
type TrackInput = Features | Notice
type ForecastInput = Snapshot | Notice


class Delivery(NamedTuple):
    """Pairs a block of readings, or an event, with the monitor and the asset that it is for."""

    monitor: Monitor
    asset: str
    block: ConditionInput


class RoutedAnswer(NamedTuple):
    """Pairs the peers' medians from a farm with the monitor and the asset that they are for."""

    monitor: Monitor
    asset: str
    block: FarmAnswer


class Batch(NamedTuple):
    """Holds the blocks and the rejections parsed from part of a file or one poll of a topic."""

    deliveries: list[Delivery]
    rejected: list[Record]
