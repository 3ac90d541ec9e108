"""Defines the state with which one asset's readings are ordered, and builds their rejections."""

import math
from typing import Annotated, Any

import msgspec
import orjson

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record, Source, describe_duration, format_time, make_rejection
from wearcast.engine.stages.input_checks.assembly import JoinState
from wearcast_models.arrays import Floats
from wearcast_models.stored_arrays import TIME_AND_INPUTS, ArraySpec, Fields

CLOCK_FIELDS = Fields(
    "order.clock",
    # The newest time accepted, the usual step between times, and the time up to which all
    # readings have been released.
    newest=-math.inf,
    step=0.0,
    released=-math.inf,
)
CLOCK = CLOCK_FIELDS.dtype
_NEWEST = CLOCK_FIELDS.labels.index("newest")

type Clock = Annotated[Floats, ArraySpec(CLOCK_FIELDS)]
type Row = Annotated[list[float], ArraySpec(TIME_AND_INPUTS)]

# Fewer rejected rows than this never fire the alarm.
_MIN_REJECTED = 20


class Reading(msgspec.Struct):
    """Holds one reading, with its source and its line or offset, to name if it is rejected."""

    row: Row
    stamped: bool
    source: Source
    position: int
    is_ahead: bool = False
    sent_day: int = 0


class TimeJump(msgspec.Struct):
    """Describes a gap in an asset's times that was accepted, but may yet prove a wrong clock."""

    # The clock before the gap, and the time of the first reading after it.
    clock_before: Clock = msgspec.field(name="clock")
    time_after: float = msgspec.field(name="landing")
    # Readings that continue from before the gap. Enough of them in a row cause a rollback.
    rollback_candidates: list[Reading] = msgspec.field(default_factory=list, name="doubters")


class RejectionBucket(msgspec.Struct):
    """Detects that most of an asset's rows are rejected, with a leaky bucket.

    Each rejected row raises the level by one, and each accepted row lowers it by one. The `sensor`
    alarm fires when the bucket is full, and resolves when it is empty.
    """

    accepted: int = 0
    level: int = msgspec.field(default=0, name="debt")
    is_firing: bool = False
    # The day on which the first late row since the last accepted one was sent, or 0.
    late_since_day: int = 0

    def note_late_row(self, sent_day: int) -> bool:
        """Note a late row, and return whether only late rows have been sent for over a day.

        `sent_day` is the day of its Kafka timestamp, counted from 1970. Sending an export again
        takes moments, but a clock that was set back stays wrong.
        """
        self.late_since_day = self.late_since_day or sent_day
        return sent_day > self.late_since_day + 1

    def add(self, rows_in_patience: float) -> bool:
        """Count a rejected row, and return whether that fires the `sensor` alarm.

        It fires when the leaky bucket reaches `rows_in_patience`, the number of rows that usually
        arrive within `sensor_patience`, or sooner once it holds more rows than were ever accepted.
        It always takes at least `_MIN_REJECTED` rows.
        """
        self.level += not self.is_firing or self.level < self._capacity(rows_in_patience)
        fires = not self.is_firing and self.level >= self._capacity(rows_in_patience)
        self.is_firing |= fires
        return fires

    def drain(self, count: int) -> bool:
        """Lower the leaky bucket by `count` accepted rows. Return whether that ends its alarm."""
        self.accepted, self.level = self.accepted + count, max(self.level - count, 0)
        self.late_since_day = 0
        resolves = self.is_firing and not self.level
        self.is_firing &= not resolves
        return resolves

    def reset(self) -> None:
        """Forget the rejected rows and their alarm, but keep the count of accepted rows."""
        self.level, self.is_firing = 0, False

    def _capacity(self, rows_in_patience: float) -> float:
        return max(_MIN_REJECTED, min(rows_in_patience, self.accepted + 1))


class OrderState(msgspec.Struct):
    """Holds an asset's newest time, its readings that await ordering, and its rejection counts."""

    clock: Clock = msgspec.field(default_factory=CLOCK_FIELDS.new)
    # Whether the asset's times are dates. It is None until the first reading.
    stamped: bool | None = None
    # The reorder buffer: accepted rows that have not been released, in time order.
    held: list[Row] = []
    # A reading far ahead of the others. It waits for the next reading to confirm the gap.
    suspect: Reading | None = None
    # The first reading, while its time is the only one seen. It is accepted, but may be wrong.
    first: Reading | None = None
    # A reading that contradicts the first. It waits for the next reading to decide between them.
    alternative_first: Reading | None = msgspec.field(default=None, name="rival")
    replaced_at: float = -math.inf
    recalibrated_at: float = -math.inf
    # The time of the first reading accepted.
    began_at: float = -math.inf
    jump: TimeJump | None = None
    # Whether the newest reading was ahead of its Kafka timestamp, and how many readings since then
    # were rejected as being in the future.
    runs_ahead: bool = False
    rejected_ahead: int = 0
    joining: JoinState | None = None
    rejections: RejectionBucket = msgspec.field(default_factory=RejectionBucket, name="losses")

    @property
    def clock_fields(self) -> Any:
        """Return the asset's clock as a writable numpy record.

        Its fields are the `newest` time accepted, the usual `step` between readings, and the time
        up to which readings have been `released` from the reorder buffer.
        """
        return self.clock.view(CLOCK)[0]

    @property
    def newest_time(self) -> float:
        """Return the latest time of any accepted reading, or -inf if there is none."""
        return self.clock.item(_NEWEST)

    @property
    def undecided(self) -> list[Reading]:
        """Return the readings with doubtful times, which later readings will confirm or refute."""
        return [
            *filter(None, (self.suspect, self.alternative_first)),
            *(self.jump.rollback_candidates if self.jump else ()),
        ]


def reject_reading(
    monitor: Monitor, asset: str, reading: Reading, code: str, reason: str
) -> Record:
    """Return the rejection record for a reading, with its values as JSON."""
    time = format_time(reading.row[0], reading.stamped, monitor.settings.time_unit)
    values = zip(monitor.input_names, reading.row[1:], strict=True)
    fields = {"asset": asset, "time": time} | {
        name: value for name, value in values if not math.isnan(value)
    }
    origin = reading.source, reading.position
    text = orjson.dumps(fields).decode()
    return make_rejection(code, reason, *origin, text, asset=asset, monitor=monitor.name)


def late_reason(monitor: Monitor, order: OrderState, reading: Reading) -> str:
    """Return the reason to give for rejecting a late reading: its likely cause, and the remedy."""
    time, settings = reading.row[0], monitor.settings
    if time < order.replaced_at:
        return (
            "it is dated before the asset was replaced; where the new part counts from 0 again, "
            "send `retired` instead"
        )
    reached = format_time(order.newest_time, reading.stamped, settings.time_unit)
    fact = f"it came after the reading of {reached}"
    if (behind := order.newest_time - time) <= settings.max_gap:
        span = describe_duration(behind, settings.time_unit)
        return (
            f"{fact}; unless it is a repeat, raise `lateness` to over {span}, which delays alarms "
            "by as much"
        )
    if time < order.began_at:
        return (
            "it is older than the asset's first reading; send a past with `wearcast publish "
            "--history`, or else check the sender's clock"
        )
    return (
        f"{fact}, in a time that is already covered; a repeat needs no cure, but if the sender's "
        "clock or count was set back, send `retired`"
    )
