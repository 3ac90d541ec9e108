"""Runs the second stage, which updates the kind's filter and passes estimates on for forecasts.

It sends one, as a `Snapshot`, whenever `forecast_every` is due or the kind reports a change.
"""

import math
from typing import Any, get_args

import msgspec
import numpy as np

from wearcast.engine.codec import Frozen, can_encode
from wearcast.engine.monitor import Monitor
from wearcast.engine.quarantine import quarantine_notice
from wearcast.engine.stages.condition import pad_inputs
from wearcast.engine.stages.condition_processor import overrides_condition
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

_STATUSES = get_args(Status)
_TEXT_FIELDS = ("fault", "waiting_for", "sensor_fault")
_NUMBER_FIELDS = (
    *("health", "health_std", "measured", "expected", "fault_level", "failure_level"),
    *("progress", "own_health", "sisters_share"),
)


class QueuedFeatures(msgspec.Struct, tag="Parcel", array_like=True):
    """Holds an asset's feature rows while it waits for the medians of its peers on a farm.

    `chunk` has the rows as bytes, `width` floats each. The first `tracked_rows` are already done.
    """

    chunk: Chunk
    width: int
    stamped: bool
    tracked_rows: int = 0


class SyncState(msgspec.Struct):
    """Holds the day that an asset on a farm has reached, and the input that waits for its peers."""

    # The day for which the asset has its peers' medians. It is None while the asset waits.
    day: int | None = None
    # The farm and the day for which it awaits an answer.
    requested: tuple[str, int] | None = msgspec.field(default=None, name="asked")
    # The queued input, and the last day in it.
    waiting: list[QueuedFeatures | Notice] = []
    last_day: int = 0


class TrackState[KindState](msgspec.Struct, omit_defaults=True):
    """Holds all that the track stage remembers about one asset, including the kind's filter."""

    # This is None until the filter is first needed.
    kind_state: KindState | None
    stream: StoredStream
    first_time: float
    last_snapshot_time: float = -math.inf
    is_quarantined: bool = msgspec.field(default=False, name="is_set_aside")
    sync: SyncState | None = msgspec.field(default=None, name="turn")
    # A copy of the state from before a time jump that is still reversible.
    before_jump: Frozen | None = None
    # What was wrong with the stored state, until the quarantine for it has been reported.
    defect: str | None = None
    # The message that reported the quarantine. `engine.quarantine` says why it is kept.
    quarantine_notice: Notice | None = None


def state_type(monitor: Monitor) -> Any:
    """Return the type to which this monitor's track states are decoded."""
    return TrackState[monitor.kind_type.track_type]  # type: ignore[name-defined]


def schema(monitor: Monitor) -> StateSchema:
    """Return the object that decodes, migrates and copies this monitor's track states."""
    return schema_for(state_type(monitor), monitor.input_names)


def new_track(monitor: Monitor, asset: str, time: float) -> TrackState[Any]:
    """Return the track state for an asset whose life begins at `time`. It has no filter yet."""
    return TrackState(None, monitor.new_stream(asset, "track"), time)


def track[KindState](
    monitor: Monitor, asset: str, state: TrackState[KindState] | None, block: TrackInput
) -> tuple[TrackState[KindState] | None, list[ForecastInput]]:
    """Run the track stage on one asset's features, or on a notice of an event or a fault.

    Return the new state, and the estimates and notices for the forecast stage. The state is None
    before the asset's first features, and after it is replaced or retired.
    """
    if isinstance(block, Notice):
        return _apply_notice(monitor, asset, state, block)
    if state is None:
        state = new_track(monitor, asset, float(block.rows[0, 0]))
    output: list[ForecastInput] = []
    if not state.is_quarantined:
        _filter(monitor, asset, state, block, output)
    elif state.quarantine_notice:
        output.append(state.quarantine_notice)
    return state, output


def get_peer_values[KindState](
    monitor: Monitor, asset: str, state: TrackState[KindState], stamped: bool
) -> list[float] | Notice:
    """Return the kind's summary of the last day for the peers, with NaN for withheld values.

    If the kind raises an error, quarantine the asset and return the notice of that instead.
    `stamped`, whether the asset's times are dates, is only for that notice.
    """
    try:
        values = np.asarray(monitor.kind.tell_sisters(state.kind_state), float)
        if values.shape != (monitor.kind_type.told_values,):
            raise ValueError("`tell_sisters` must give `told_values` numbers")
    except Exception as error:
        return quarantine(monitor, asset, state, error, stamped)
    return [value if math.isfinite(value) else math.nan for value in values.tolist()]


def apply_peer_medians[KindState](
    monitor: Monitor, asset: str, state: TrackState[KindState], answer: FarmAnswer, stamped: bool
) -> list[Notice]:
    """Pass the medians of the peers' daily summaries to the kind's filter.

    Return an empty list. If the kind raises an error, quarantine the asset and return a list with
    the notice of that. `stamped`, whether the asset's times are dates, is only for that notice.
    """
    try:
        if state.kind_state is None:
            state.kind_state = monitor.kind.start_track(state.stream)
        monitor.kind.hear_sisters(state.kind_state, answer.day, answer.medians)
    except Exception as error:
        return [quarantine(monitor, asset, state, error, stamped)]
    return []


def _apply_notice[KindState](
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
    """Replace the state with a frozen one, and take a snapshot of that at once."""
    if not frozen:
        return None, [notice]
    state = new_track(monitor, asset, notice.time)
    try:
        state = schema(monitor).thaw(frozen)
        if state.is_quarantined:  # The notice would tell the next stage that it is watched again.
            return state, [state.quarantine_notice] if state.quarantine_notice else []
        if state.kind_state is None:
            return state, [notice]
        estimate = _validated(monitor.kind.estimate(state.kind_state))
    except Exception as error:
        return state, [notice, quarantine(monitor, asset, state, error, notice.stamped)]
    age = notice.time - state.first_time
    return state, [notice, Snapshot(notice.time, notice.stamped, age, estimate)]


def _recalibrate[KindState](
    monitor: Monitor, asset: str, state: TrackState[KindState], notice: Notice
) -> list[Notice]:
    """Recalibrate the filter but keep the part's age, and make a forecast due at the next row."""
    state.last_snapshot_time = -math.inf
    try:
        if state.kind_state is not None:
            state.kind_state = monitor.kind.recalibrate_track(state.kind_state)
    except Exception as error:
        return [quarantine(monitor, asset, state, error, notice.stamped, notice.time)]
    return []


def _filter[KindState](
    monitor: Monitor,
    asset: str,
    state: TrackState[KindState],
    block: Features,
    output: list[ForecastInput],
) -> None:
    """Track the rows, and add a snapshot to `output` wherever one is due or the kind asks."""
    kind = monitor.kind
    rows = block.rows if overrides_condition(monitor) else pad_inputs(monitor, block).rows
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


def quarantine[KindState](
    monitor: Monitor,
    asset: str,
    state: TrackState[KindState],
    error: Exception,
    stamped: bool,
    time: float | None = None,
) -> Notice:
    """Quarantine the asset for an error, and return the message that tells the forecast stage.

    An infrastructure error, such as a full disk, is raised instead.
    """
    if time is None:
        # This is the last time that does not depend on where the block was cut.
        time = max(state.last_snapshot_time, state.first_time)
    notice = quarantine_notice(monitor, asset, "track", error, time, stamped)
    state.is_quarantined, state.defect, state.quarantine_notice = True, None, notice
    return notice


def next_due(last_time: float, every: float) -> float:
    """Return the time at which the next forecast is due, after one at `last_time`.

    Due times are multiples of `every`, so that a whole fleet's forecasts fall on the same times. If
    `every` is 0, or `last_time` is -inf because there has been no forecast, one is due at once.
    """
    if every == 0 or last_time == -math.inf:
        return last_time
    return (math.floor(last_time / every) + 1) * every


def _validated(estimate: Estimate) -> Estimate:
    """Check a kind's estimate, and convert its numbers in place to finite Python floats or None.

    Raise an error if the filter has diverged, or if the next stage could not decode the estimate.
    Here such an error harms only this asset.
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
