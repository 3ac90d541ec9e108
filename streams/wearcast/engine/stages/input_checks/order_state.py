"""What is kept of the order of one asset's readings, and how a reading is turned away."""

import math
from typing import Annotated, Any, TypeAlias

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

Clock: TypeAlias = Annotated[Floats, ArraySpec(CLOCK_FIELDS)]
Row: TypeAlias = Annotated[list[float], ArraySpec(TIME_AND_INPUTS)]

# Fewer rejected rows than this are no pattern.
_MIN_REJECTED = 20


class Reading(msgspec.Struct):
    """A single reading, with the origin that its rejection would have to name."""

    row: Row
    stamped: bool
    source: Source
    position: int
    is_ahead: bool = False
    sent_day: int = 0


class TimeJump(msgspec.Struct):
    """A gap that was believed, and may yet turn out to be a wrong clock."""

    # The clock as it was before, and the time of the first reading after.
    clock_before: Clock = msgspec.field(name="clock")
    time_after: float = msgspec.field(name="landing")
    # Readings that go on from before it, and have not been judged yet.
    rollback_candidates: list[Reading] = msgspec.field(default_factory=list, name="doubters")


class RejectionBucket(msgspec.Struct):
    """Each rejected row adds to a debt and each accepted one pays, so it grows if most are lost."""

    accepted: int = 0
    level: int = msgspec.field(default=0, name="debt")
    is_firing: bool = False
    # The day on which the first late row since the last accepted one was sent, or 0.
    late_since_day: int = 0

    def note_late_row(self, sent_day: int) -> bool:
        """An export that is sent again is over in a moment. A clock that was set back stays so."""
        self.late_since_day = self.late_since_day or sent_day
        return sent_day > self.late_since_day + 1

    def add(self, rows_in_patience: float) -> bool:
        """Return whether the alarm fires: at a patience's worth of rows, or more than were used."""
        self.level += not self.is_firing or self.level < self._capacity(rows_in_patience)
        fires = not self.is_firing and self.level >= self._capacity(rows_in_patience)
        self.is_firing |= fires
        return fires

    def drain(self, count: int) -> bool:
        """Return whether the alarm resolves."""
        self.accepted, self.level = self.accepted + count, max(self.level - count, 0)
        self.late_since_day = 0
        resolves = self.is_firing and not self.level
        self.is_firing &= not resolves
        return resolves

    def reset(self) -> None:
        self.level, self.is_firing = 0, False

    def _capacity(self, rows_in_patience: float) -> float:
        return max(_MIN_REJECTED, min(rows_in_patience, self.accepted + 1))


class OrderState(msgspec.Struct):
    clock: Clock = msgspec.field(default_factory=CLOCK_FIELDS.new)
    stamped: bool | None = None
    held: list[Row] = []
    # Far ahead of the others, and not yet applied.
    suspect: Reading | None = None
    # Applied, but the only time seen so far, so it may be the wrong one.
    first: Reading | None = None
    # At odds with the first, and not yet applied. The next reading decides between them.
    alternative_first: Reading | None = msgspec.field(default=None, name="rival")
    replaced_at: float = -math.inf
    recalibrated_at: float = -math.inf
    # The time of the first reading accepted.
    began_at: float = -math.inf
    jump: TimeJump | None = None
    # Whether the newest reading was ahead of Kafka's clock, and how many were rejected for that.
    runs_ahead: bool = False
    rejected_ahead: int = 0
    joining: JoinState | None = None
    rejections: RejectionBucket = msgspec.field(default_factory=RejectionBucket, name="losses")

    @property
    def clock_fields(self) -> Any:
        """`clock` by name."""
        return self.clock.view(CLOCK)[0]

    @property
    def newest_time(self) -> float:
        return self.clock.item(_NEWEST)

    @property
    def undecided(self) -> list[Reading]:
        """The readings outside `held` that have been neither applied nor rejected."""
        return [
            *filter(None, (self.suspect, self.alternative_first)),
            *(self.jump.rollback_candidates if self.jump else ()),
        ]


def reject_reading(
    monitor: Monitor, asset: str, reading: Reading, code: str, reason: str
) -> Record:
    time = format_time(reading.row[0], reading.stamped, monitor.settings.time_unit)
    values = zip(monitor.input_names, reading.row[1:], strict=True)
    fields = {"asset": asset, "time": time} | {
        name: value for name, value in values if not math.isnan(value)
    }
    origin = reading.source, reading.position
    text = orjson.dumps(fields).decode()
    return make_rejection(code, reason, *origin, text, asset=asset, monitor=monitor.name)


def late_reason(monitor: Monitor, order: OrderState, reading: Reading) -> str:
    """The likely cause, with the cure that fits it."""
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
