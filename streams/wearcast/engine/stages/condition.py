"""The first stage: orders and screens readings, then has the kind turn them into features."""

import math
from typing import Any, Generic, TypeAlias, TypeVar

import msgspec
import numpy as np

from wearcast.engine.codec import Frozen
from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import quarantine_notice, raise_if_infrastructure
from wearcast.engine.records import Record, describe_duration
from wearcast.engine.stages.input_checks import assembly, events, sensors
from wearcast.engine.stages.input_checks.order_state import Order, Reading, reject
from wearcast.engine.stages.input_checks.ordering import Admission, Ready, Signal
from wearcast.engine.stages.messages import (
    ConditionInput,
    Event,
    EventName,
    Features,
    Finder,
    Finding,
    Notice,
    NoticeName,
    Readings,
    TrackInput,
)
from wearcast.engine.state_schema import StateSchema, schema_for
from wearcast_models.arrays import Rows
from wearcast_models.kind import Kind

KindState = TypeVar("KindState")

# Fewer readings than this may rightly have given no feature, however long they took.
_MIN_FRUITLESS_READINGS = 20


class Yield(msgspec.Struct):
    """Whether the kind has made any feature of the readings since a time and a count of them."""

    since_time: float = math.nan
    since_count: int = 0
    has_features: bool = False
    is_firing: bool = False


class Backfill(msgspec.Struct):
    """A history that `wearcast.engine.stages.backfill` is learning beside the live feed."""

    id: str
    states: Frozen | None = None
    # The live input that has come meanwhile.
    journal: list[Readings | Event] = []


class ConditionState(msgspec.Struct, Generic[KindState]):
    order: Order
    sensors: sensors.Sensors
    # None only if it could not be made, and the asset is set aside.
    kind_state: KindState | None
    is_quarantined: bool = msgspec.field(default=False, name="is_set_aside")
    # The inputs that hold the `sensor` alarm open.
    faulty: list[str] = []
    signals: assembly.Signals | None = None
    yields: Yield = msgspec.field(default_factory=Yield)
    # The state as it was before a jump in time that is still in doubt.
    before_jump: Frozen | None = None
    past: Backfill | None = None
    # What was wrong with the stored state, until the quarantine for it has been reported.
    defect: str | None = None

    @property
    def is_unseen(self) -> bool:
        """No reading has come, as with a mistyped name in an event. It is shown nowhere."""
        is_alarmed = self.is_quarantined or self.defect or self.order.losses.is_firing
        return self.order.stamped is None and not is_alarmed


State: TypeAlias = ConditionState[Any]
Result: TypeAlias = tuple[State | None, list[TrackInput], list[Record]]


def condition(monitor: Monitor, asset: str, state: State | None, block: ConditionInput) -> Result:
    """Return the state, the input for `track`, and rejected records. None is "no such asset"."""
    if isinstance(block, Event):
        if state is None and block.name == "maybe_refused":
            return None, [], []
        return _Call(monitor, asset, state, block).take_event(block)
    block = _padded(monitor, block)
    may_fail_midway = len(block.rows) > 1 and conditions(monitor)
    may_fail_midway &= not (state and (state.is_quarantined or state.defect))
    before = schema(monitor).freeze(state) if state and may_fail_midway else None
    if not may_fail_midway or (state and not before):
        return _Call(monitor, asset, state, block).take_readings(block)
    rows = block.rows.copy()
    try:
        return _Call(monitor, asset, state, block, quarantines=False).take_readings(block)
    except Exception as error:
        raise_if_infrastructure(error)
    # A kind that raises loses its whole call. So that no result depends on where blocks are cut,
    # the block is applied again from the earlier state, a row at a time.
    state, block.rows = schema(monitor).thaw(before) if before else None, rows
    output, rejected = [], []
    for index in range(len(rows)):
        state, more, lost = condition(monitor, asset, state, block.slice(index, index + 1))
        output += more
        rejected += lost
    return state, output, rejected


def quarantine(monitor: Monitor, asset: str, block: ConditionInput, error: Exception) -> Result:
    """Quarantine an asset whose state failed in the engine's own code, and so cannot be kept.

    The block is then applied as to any quarantined asset. An infrastructure error is raised.
    """
    call = _Call(monitor, asset, blank_state(monitor), block)
    call.quarantine(error)
    if isinstance(block, Event):
        return call.take_event(block)
    return call.take_readings(_padded(monitor, block))


def finish(monitor: Monitor, asset: str, state: State) -> tuple[list[TrackInput], list[Record]]:
    """Apply the readings still held for reordering, at the end of a replay."""
    call = _Call(monitor, asset, state, None)
    call.apply(call.admission.flush())
    return call.output, call.rejected


def may_take_long(monitor: Monitor, asset: str, state: State | None, block: ConditionInput) -> bool:
    """Whether this call may fit a model. A runner then makes it aside, and stalls no one else."""
    if isinstance(block, Readings) and block.history:
        return True
    if not isinstance(block, Readings) or (state and (state.is_quarantined or state.defect)):
        return False
    kind = monitor.kind
    try:
        kind_state = state.kind_state if state else kind.start_condition(asset, replaced=False)
        return kind.may_take_long(kind_state, _padded(monitor, block).rows)
    except Exception as error:  # This is only a hint. The call itself reports what goes wrong.
        raise_if_infrastructure(error)
        return False


def unseen_state(monitor: Monitor, asset: str) -> State:
    return _Call(monitor, asset, None, None).state


def state_type(monitor: Monitor) -> Any:
    return ConditionState[monitor.kind_type.condition_type]  # type: ignore[name-defined]


def schema(monitor: Monitor) -> StateSchema:
    """Return the schema that decodes, freezes and thaws this monitor's condition states."""
    return schema_for(state_type(monitor), monitor.input_names)


def blank_state(monitor: Monitor) -> State:
    """Return a state that has seen nothing, and has no state of the kind's yet."""
    return ConditionState(Order(), sensors.new_sensors(monitor), None)


def findings(monitor: Monitor, state: State, time: float) -> list[Notice]:
    """Where the later stages must learn anew what holds `sensor` open, as the state has changed."""
    call = _Call(monitor, "", state, None)
    call.restate_findings(time)
    return [each for each in call.output if isinstance(each, Notice)]


def conditions(monitor: Monitor) -> bool:
    """Whether its kind does anything to readings."""
    return monitor.kind_type.condition is not Kind.condition


def _padded(monitor: Monitor, block: Readings) -> Readings:
    """A frame, too, may have been written before the kind gained them."""
    if (lacking := 1 + len(monitor.inputs) - block.rows.shape[1]) <= 0:
        return block
    rows = np.pad(block.rows, ((0, 0), (0, lacking)), constant_values=math.nan)
    return msgspec.structs.replace(block, rows=rows)


class _Call:
    """One call's work on an asset's state. Its results gather in `output` and `rejected`."""

    def __init__(
        self,
        monitor: Monitor,
        asset: str,
        state: State | None,
        block: ConditionInput | None,
        *,
        quarantines: bool = True,
    ) -> None:
        """Unless it `quarantines`, a call lets the kind's errors pass to its caller."""
        self._quarantines = quarantines
        self._monitor, self._asset, self._block = monitor, asset, block
        self.output: list[TrackInput] = []
        self.rejected: list[Record] = []
        self.state = state or blank_state(monitor)
        self.admission = Admission(monitor, asset, self.state.order, self.rejected)
        if state is None:
            self._start_afresh(self._now(), replaced=False)
        elif state.defect:
            self.quarantine(ValueError(state.defect))

    def take_readings(self, block: Readings) -> Result:
        if self.state.is_quarantined:
            reason = "the asset was set aside after a failed computation; see its `sensor` alarm"
            for row, position in zip(block.rows.tolist(), block.positions.tolist(), strict=True):
                reading = Reading(row, block.stamped, block.source, position)
                self.rejected.append(
                    reject(self._monitor, self._asset, reading, "set_aside", reason)
                )
        else:
            self.apply(self.admission.admit(block))
        return self.state, self.output, self.rejected

    def take_event(self, event: Event) -> Result:
        state, monitor = self.state, self._monitor
        if event.name in ("refused", "maybe_refused"):
            self.apply(self.admission.count_loss(event.detail))
        elif refusal := events.refusal(state.order, state.sensors, event, state.is_quarantined):
            self.rejected.append(events.reject(monitor, self._asset, event, *refusal))
        elif event.name == "retired":
            self.apply(self.admission.flush())
            self._announce(event, "retired")
            return None, self.output, self.rejected
        elif event.name == "replaced":
            self.apply(self.admission.end_part(event.time))
            self._start_afresh(self._announce(event, "replaced"), replaced=True)
        elif event.name == "recalibrated":
            self.apply(self.admission.release_before(event.time))
            self._recalibrate(self._announce(event, "recalibrated"))
            state.order.recalibrated_at = event.time
        return state, self.output, self.rejected

    def apply(self, ready: Ready) -> None:
        state = self.state
        for each in ready:
            if not isinstance(each, Signal):
                self._apply_rows(each)
            elif each.name == "forget":
                self.output.append(Notice("replaced", time := self._now(), self._stamped))
                self._start_afresh(time, replaced=False)
            elif each.name == "jump":
                state.before_jump = schema(self._monitor).freeze(
                    msgspec.structs.replace(state, order=Order(), before_jump=None, past=None)
                )
                self.output.append(Notice("jump", self._now(), self._stamped))
            elif each.name == "holds":
                state.before_jump = None
                self.output.append(Notice("jump_holds", self._now(), self._stamped))
            elif each.name == "wind_back":
                self._wind_back()
            else:
                told = f"Most of its input is being rejected, the last as {each.reason}."
                finding = Finding(("rejected",), told) if each.name == "lost" else None
                self._tell("rejections", self._now(), finding)

    def restate_findings(self, time: float) -> None:
        self._tell_of_sensors(time)
        self.state.yields = Yield()
        self._tell("features", time, None)

    @property
    def _stamped(self) -> bool:
        if (stamped := self.state.order.stamped) is not None:
            return stamped
        block = self._block
        return bool(block and (block.stamped or (isinstance(block, Event) and block.sent_at > 0)))

    def _now(self) -> float:
        """The time of the last reading applied, or for want of one the best that there is."""
        block, times = self._block, [sensors.last_time(self.state.sensors)]
        if isinstance(block, Event):
            is_dated = block.name.endswith("refused") and self.state.order.stamped is None
            times += [
                block.sent_at if is_dated else math.nan,
                self.state.order.began_at,
                block.time,
            ]
        else:
            times += [self.state.order.began_at, block.rows.item(0) if block else 0.0]
        return next(filter(math.isfinite, times), 0.0)

    def _apply_rows(self, rows: Rows) -> None:
        state, monitor = self.state, self._monitor
        state.signals = assembly.carry(monitor, state.signals, rows)
        while len(rows) and not state.is_quarantined:
            due = self._yield_due(rows)
            changed_at = sensors.screen(monitor, state.sensors, rows[: due + 1])
            last = min(due, len(rows) - 1) if changed_at < 0 else changed_at
            try:
                features = monitor.kind.condition(state.kind_state, rows[: last + 1])
            except Exception as error:
                return self.quarantine(error, rows.item(0))
            if len(features):
                if state.yields.is_firing:
                    self._tell("features", float(features[0, 0]), None)
                state.yields.has_features, state.yields.is_firing = True, False
                self.output.append(Features(features, self._stamped))
            if changed_at >= 0:
                faulty = sensors.faulty(monitor, state.sensors, state.faulty)
                if faulty != state.faulty:
                    self._tell_of_sensors(rows.item(last, 0))
                elif not sensors.is_firing(state.sensors):
                    self._tell("screen", rows.item(last, 0), None)
            if last == due:
                self._check_yield(rows.item(last, 0))
            rows = rows[last + 1 :]
        return None

    def _yield_due(self, rows: Rows) -> int:
        """The row after which to see whether features have come. It may be past the last."""
        yields = self.state.yields
        if math.isnan(yields.since_time):
            yields.since_time = rows.item(0)
        due_time = yields.since_time + self._monitor.longest_standstill
        if rows.item(-1, 0) < due_time or not conditions(self._monitor):
            return len(rows)
        taken = sensors.reading_count(self.state.sensors) - yields.since_count
        return max(int(rows[:, 0].searchsorted(due_time)), _MIN_FRUITLESS_READINGS - taken - 1)

    def _check_yield(self, time: float) -> None:
        state, monitor, yields = self.state, self._monitor, self.state.yields
        # A faulty sensor is the truer cause, and has been told.
        if not (yields.has_features or yields.is_firing or sensors.is_firing(state.sensors)):
            span = describe_duration(monitor.longest_standstill, monitor.settings.time_unit)
            told = f"Not watched: for {span} or more, no reading has been of use to its method."
            told += " Check the inputs and their units."
            self._tell("features", time, Finding(("unusable",), told))
            yields.is_firing = True
        state.yields = Yield(time, sensors.reading_count(state.sensors), False, yields.is_firing)

    def _tell_of_sensors(self, time: float) -> None:
        state, monitor = self.state, self._monitor
        state.faulty = sensors.faulty(monitor, state.sensors, state.faulty)
        if not sensors.is_firing(state.sensors):
            self._tell("screen", time, None)
        elif finding := sensors.describe_faults(monitor, state.sensors, state.faulty):
            learned, learning = (
                finding.message + cover for cover in sensors.describe_cover(monitor, state.sensors)
            )
            self.output.append(
                Notice("sensor_bad", time, self._stamped, learned, learning, causes=finding.causes)
            )

    def _tell(self, finder: Finder, time: float, finding: Finding | None) -> None:
        name: NoticeName = "sensor_bad" if finding else "sensor_good"
        causes, message = finding or ((), "")
        self.output.append(Notice(name, time, self._stamped, message, finder=finder, causes=causes))

    def _announce(self, event: Event, name: EventName) -> float:
        # Work orders are often logged late. The alarms must not resolve before they fired.
        time = max(event.time, sensors.last_time(self.state.sensors))
        if not self.state.is_unseen:
            self.output.append(Notice(name, time, event.stamped))
        elif event.name != "retired" and event.sent_at > 0:
            # It is remembered all the same, since the asset's first reading may be about to come.
            reason = "no reading of this asset has come yet; check its name"
            self.rejected.append(
                events.reject(self._monitor, self._asset, event, "unknown_asset", reason)
            )
        return time

    def _recalibrate(self, time: float) -> None:
        sensors.expect_steps(self.state.sensors)
        try:
            if self.state.kind_state is not None:
                self._monitor.kind.recalibrate_condition(self.state.kind_state)
        except Exception as error:
            self.quarantine(error, time)

    def _wind_back(self) -> None:
        state = self.state
        if not state.before_jump:  # The kind's state cannot be stored.
            self.output.append(Notice("replaced", time := self._now(), self._stamped))
            return self._start_afresh(time, replaced=False)
        earlier = schema(self._monitor).thaw(state.before_jump)
        for name in {*state.__struct_fields__} - {"order", "past"}:
            setattr(state, name, getattr(earlier, name))
        self.output.append(Notice("wound_back", self._now(), self._stamped))
        return self.restate_findings(self._now())

    def _start_afresh(self, time: float, *, replaced: bool) -> None:
        state = self.state
        state.sensors, state.is_quarantined = sensors.new_sensors(self._monitor), False
        state.faulty, state.signals, state.yields, state.before_jump = [], None, Yield(), None
        try:
            state.kind_state = self._monitor.kind.start_condition(self._asset, replaced=replaced)
        except Exception as error:
            state.kind_state = None
            self.quarantine(error, time)

    def quarantine(self, error: Exception, time: float | None = None) -> None:
        """Quarantine the asset for its error. Raise an infrastructure error."""
        if not self._quarantines:
            raise error
        time = self._now() if time is None else time
        self.output.append(
            quarantine_notice(self._monitor, self._asset, "condition", error, time, self._stamped)
        )
        self.state.is_quarantined, self.state.defect = True, None
