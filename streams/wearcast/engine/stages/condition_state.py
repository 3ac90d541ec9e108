"""The condition stage's state."""

import math
from typing import Any, Generic, TypeAlias, TypeVar

import msgspec

from wearcast.engine.codec import Frozen
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.input_checks import assembly, sensors
from wearcast.engine.stages.input_checks.order_state import OrderState
from wearcast.engine.stages.messages import (
    Event,
    Readings,
    TrackInput,
)
from wearcast.engine.state_schema import StateSchema, schema_for

KindState = TypeVar("KindState")


class FeatureWatchdog(msgspec.Struct):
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
    order: OrderState
    sensors: sensors.Sensors
    # None only if it could not be made, and the asset is set aside.
    kind_state: KindState | None
    is_quarantined: bool = msgspec.field(default=False, name="is_set_aside")
    # The inputs that hold the `sensor` alarm open.
    faulty_inputs: list[str] = msgspec.field(default_factory=list, name="faulty")
    signals: assembly.Signals | None = None
    feature_watchdog: FeatureWatchdog = msgspec.field(
        default_factory=FeatureWatchdog, name="yields"
    )
    # The state as it was before a jump in time that is still in doubt.
    before_jump: Frozen | None = None
    backfill: Backfill | None = msgspec.field(default=None, name="past")
    # What was wrong with the stored state, until the quarantine for it has been reported.
    defect: str | None = None

    @property
    def is_unseen(self) -> bool:
        """No reading has come, as with a mistyped name in an event. It is shown nowhere."""
        is_alarmed = self.is_quarantined or self.defect or self.order.rejections.is_firing
        return self.order.stamped is None and not is_alarmed


State: TypeAlias = ConditionState[Any]
Result: TypeAlias = tuple[State | None, list[TrackInput], list[Record]]


def state_type(monitor: Monitor) -> Any:
    return ConditionState[monitor.kind_type.condition_type]  # type: ignore[name-defined]


def schema(monitor: Monitor) -> StateSchema:
    """Return the schema that decodes, freezes and thaws this monitor's condition states."""
    return schema_for(state_type(monitor), monitor.input_names)


def blank_state(monitor: Monitor) -> State:
    """Return a state that has seen nothing, and has no state of the kind's yet."""
    return ConditionState(OrderState(), sensors.new_sensors(monitor), None)
