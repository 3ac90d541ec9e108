"""The second stage: runs the kind's filter, and takes a snapshot whenever a forecast is due."""

import math
from typing import Any, Generic, TypeVar, get_args

import msgspec
import numpy as np

from wearcast.engine.codec import Frozen, can_encode
from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import quarantine_notice
from wearcast.engine.stages.messages import (
    FarmAnswer,
    Features,
    ForecastInput,
    Notice,
    Snapshot,
    StoredStream,
    TrackInput,
)
from wearcast.engine.state_schema import StateSchema, schema_for
from wearcast_models.arrays import Chunk
from wearcast_models.kind import UNCHANGED, Estimate, Status

KindState = TypeVar("KindState")

_STATUSES = get_args(Status)
_TEXT_FIELDS = ("fault", "waiting_for", "sensor_fault")
_NUMBER_FIELDS = (
    *("health", "health_std", "measured", "expected", "fault_level", "failure_level"),
    *("progress", "own_health", "sisters_share"),
)


class QueuedFeatures(msgspec.Struct, tag="Parcel", array_like=True):
    """Feature rows that wait, of which the first `tracked_rows` have been tracked."""

    chunk: Chunk
    width: int
    stamped: bool
    tracked_rows: int = 0


class SyncState(msgspec.Struct):
    """Where an asset stands with its farm. `wearcast.engine.stages.farm_sync` keeps it."""

    # The day that it has heard its sisters for, or else the farm and day that it has asked about.
    day: int | None = None
    requested: tuple[str, int] | None = msgspec.field(default=None, name="asked")
    waiting: list[QueuedFeatures | Notice] = []
    last_day: int = 0


class TrackState(msgspec.Struct, Generic[KindState]):
    # None until it has been made.
    kind_state: KindState | None
    stream: StoredStream
    first_time: float
    last_snapshot_time: float = -math.inf
    is_quarantined: bool = msgspec.field(default=False, name="is_set_aside")
    sync: SyncState | None = msgspec.field(default=None, name="turn")
    # The state as it was before a jump in time that is still in doubt.
    before_jump: Frozen | None = None
    # What was wrong with the stored state, until the quarantine for it has been reported.
    defect: str | None = None


def state_type(monitor: Monitor) -> Any:
    return TrackState[monitor.kind_type.track_type]  # type: ignore[name-defined]


def schema(monitor: Monitor) -> StateSchema:
    """Return the schema that decodes, freezes and thaws this monitor's track states."""
    return schema_for(state_type(monitor), monitor.input_names)


def new_track(monitor: Monitor, asset: str, time: float) -> TrackState[Any]:
    return TrackState(None, monitor.new_stream(asset, "track"), time)


def track(
    monitor: Monitor, asset: str, state: TrackState[KindState] | None, block: TrackInput
) -> tuple[TrackState[KindState] | None, list[ForecastInput]]:
    """Return the state and the input for `forecast`. None is an asset with no filter yet."""
    if isinstance(block, Notice):
        return _apply_notice(monitor, asset, state, block)
    if state is None:
        state = new_track(monitor, asset, float(block.rows[0, 0]))
    output: list[ForecastInput] = []
    if not state.is_quarantined:
        _filter(monitor, asset, state, block, output)
    return state, output


def get_peer_values(
    monitor: Monitor, asset: str, state: TrackState[KindState], stamped: bool
) -> list[float] | Notice:
    """What the kind has for its sisters, or the notice that sets the asset aside."""
    try:
        values = np.asarray(monitor.kind.tell_sisters(state.kind_state), float)
        if values.shape != (monitor.kind_type.told_values,):
            raise ValueError("`tell_sisters` must give `told_values` numbers")
    except Exception as error:
        return quarantine(monitor, asset, state, error, stamped)
    return [value if math.isfinite(value) else math.nan for value in values.tolist()]


def apply_peer_medians(
    monitor: Monitor, asset: str, state: TrackState[KindState], answer: FarmAnswer, stamped: bool
) -> list[Notice]:
    try:
        if state.kind_state is None:
            state.kind_state = monitor.kind.start_track(state.stream)
        monitor.kind.hear_sisters(state.kind_state, answer.day, answer.medians)
    except Exception as error:
        return [quarantine(monitor, asset, state, error, stamped)]
    return []


def _apply_notice(
    monitor: Monitor, asset: str, state: TrackState[KindState] | None, notice: Notice
) -> tuple[TrackState[KindState] | None, list[ForecastInput]]:
    match notice.name:
        case "replaced" | "retired":
            return None, [notice]
        case "recalibrated" if state and not state.is_quarantined:
            return state, [notice, *_recalibrate(monitor, asset, state, notice)]
        case "jump" | "jump_holds":
            if state:
                bare = msgspec.structs.replace(state, sync=None, before_jump=None)
                state.before_jump = schema(monitor).freeze(bare) if notice.name == "jump" else None
            return state, []
        case "wound_back":
            return _restore(monitor, asset, state.before_jump if state else None, notice)
        case "taught" if backfill := notice.backfilled_track:
            chunks = [Chunk(content) for content in backfill.chunks.values()]
            frozen = Frozen(Chunk(backfill.encoded), chunks, backfill.labels)
            return _restore(
                monitor, asset, frozen, msgspec.structs.replace(notice, backfilled_track=None)
            )
        case _:
            return state, [notice]


def _restore(
    monitor: Monitor, asset: str, frozen: Frozen | None, notice: Notice
) -> tuple[TrackState[Any] | None, list[ForecastInput]]:
    """Go on from a frozen state in place of the present one, and take a snapshot of it at once."""
    if not frozen:
        return None, [notice]
    state = new_track(monitor, asset, notice.time)
    try:
        state = schema(monitor).thaw(frozen)
        if state.kind_state is None:
            return state, [notice]
        if state.is_quarantined:
            raise RuntimeError("it had failed before")
        estimate = _validated(monitor.kind.estimate(state.kind_state))
    except Exception as error:
        return state, [notice, quarantine(monitor, asset, state, error, notice.stamped)]
    age = notice.time - state.first_time
    return state, [notice, Snapshot(notice.time, notice.stamped, age, estimate)]


def _recalibrate(
    monitor: Monitor, asset: str, state: TrackState[KindState], notice: Notice
) -> list[Notice]:
    """The part keeps its age. Its next row gives a forecast, however recent the last one is."""
    state.last_snapshot_time = -math.inf
    try:
        if state.kind_state is not None:
            state.kind_state = monitor.kind.recalibrate_track(state.kind_state)
    except Exception as error:
        return [quarantine(monitor, asset, state, error, notice.stamped, notice.time)]
    return []


def _filter(
    monitor: Monitor,
    asset: str,
    state: TrackState[KindState],
    block: Features,
    output: list[ForecastInput],
) -> None:
    kind, rows = monitor.kind, block.rows
    try:
        if state.kind_state is None:
            state.kind_state = kind.start_track(state.stream)
        while True:
            due_time = next_due(state.last_snapshot_time, monitor.settings.forecast_every)
            if rows[-1, 0] < due_time:
                last = kind.track(state.kind_state, rows, state.stream)
                if last == UNCHANGED:
                    return
            else:
                due = int(rows[:, 0].searchsorted(due_time))
                last = kind.track(state.kind_state, rows[: due + 1], state.stream)
                last = due if last == UNCHANGED else last
            time = state.last_snapshot_time = float(rows[last, 0])
            estimate = _validated(kind.estimate(state.kind_state))
            output.append(Snapshot(time, block.stamped, time - state.first_time, estimate))
            if last + 1 == len(rows):
                return
            rows = rows[last + 1 :]
    except Exception as error:
        output.append(quarantine(monitor, asset, state, error, block.stamped))


def quarantine(
    monitor: Monitor,
    asset: str,
    state: TrackState[KindState],
    error: Exception,
    stamped: bool,
    time: float | None = None,
) -> Notice:
    """Quarantine the asset for its error and return the notice. Raise an infrastructure error."""
    if time is None:
        # This is the last time that does not depend on where the block was cut.
        time = max(state.last_snapshot_time, state.first_time)
    notice = quarantine_notice(monitor, asset, "track", error, time, stamped)
    state.is_quarantined, state.defect = True, None
    return notice


def next_due(last_time: float, every: float) -> float:
    """Forecasts keep to a grid, so that a whole fleet's fall on the same times."""
    if every == 0 or last_time == -math.inf:
        return last_time
    return (math.floor(last_time / every) + 1) * every


def _validated(estimate: Estimate) -> Estimate:
    """Refuse a filter that has lost its numbers, and leave only finite Python floats.

    What the next stage could not decode is refused here, where it harms only its own asset.
    """
    if estimate.status not in _STATUSES:
        raise ValueError(f"the status {estimate.status!r} is not one of {', '.join(_STATUSES)}")
    for name in _TEXT_FIELDS:
        if not isinstance(getattr(estimate, name), str | None):
            raise TypeError(f"the {name} must be text or None")
    causes = estimate.sensor_causes
    if isinstance(causes, str) or not all(isinstance(cause, str) for cause in causes):
        raise TypeError("the sensor_causes must be a tuple of codes, each of them text")
    estimate.sensor_causes = tuple(causes)
    for name, array in estimate.belief.items():
        if not (isinstance(name, str) and isinstance(array, np.ndarray) and can_encode(array)):
            raise TypeError(f"the belief's {name!r} must be an array of floats")
    if estimate.drivers is not None:
        estimate.drivers = {str(name): float(share) for name, share in estimate.drivers.items()}
        if not all(map(math.isfinite, estimate.drivers.values())):
            raise FloatingPointError(f"the drivers are {estimate.drivers}")
    for name in _NUMBER_FIELDS:
        value = getattr(estimate, name)
        if value is None:
            continue
        if not math.isfinite(value) and name.startswith("health"):
            raise FloatingPointError(f"{name} is {value}")
        setattr(estimate, name, float(value) if math.isfinite(value) else None)
    return estimate
