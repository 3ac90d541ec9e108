"""Defines the state that the condition stage keeps for each asset."""

import math
from typing import Any

import msgspec

from wearcast.engine.codec import Frozen
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.input_checks import assembly
from wearcast.engine.stages.input_checks.order_state import OrderState
from wearcast.engine.stages.input_checks.sensors import Sensors, new_sensors
from wearcast.engine.stages.messages import (
    Event,
    Notice,
    Readings,
    TrackInput,
)
from wearcast.engine.state_schema import StateSchema, schema_for


class FeatureWatchdog(msgspec.Struct):
    """Notices when readings keep coming but the kind makes no features of them.

    It is checked and restarted once in each period of `Monitor.longest_standstill`, which is 14
    days by default.
    """

    # The time and the count of readings at which the present period began.
    since_time: float = math.nan
    since_count: int = 0
    has_features: bool = False
    is_firing: bool = False


class Backfill(msgspec.Struct):
    """Holds a running backfill: the states built from old readings, and the live input since."""

    id: str
    # The shadow condition and track states.
    states: Frozen | None = None
    # The live input that has arrived since the history began.
    journal: list[Readings | Event] = []


class ConditionState[KindState](msgspec.Struct, omit_defaults=True):
    """Holds all that the condition stage remembers about one asset, including the kind's state."""

    order: OrderState
    sensors: Sensors
    # This is None only if it could not be made or loaded, and the asset is then quarantined.
    kind_state: KindState | None
    is_quarantined: bool = msgspec.field(default=False, name="is_set_aside")
    # The inputs that keep the `sensor` alarm open.
    faulty_inputs: list[str] = msgspec.field(default_factory=list, name="faulty")
    # The last value of each input, for carrying it forward.
    signals: assembly.Signals | None = None
    feature_watchdog: FeatureWatchdog = msgspec.field(
        default_factory=FeatureWatchdog, name="yields"
    )
    # A copy of the state from before a time jump that is still reversible.
    before_jump: Frozen | None = None
    backfill: Backfill | None = msgspec.field(default=None, name="past")
    # What was wrong with the stored state, until the quarantine for it has been reported.
    defect: str | None = None
    # The message that reported the quarantine. `engine.quarantine` says why it is kept.
    quarantine_notice: Notice | None = None

    @property
    def is_unseen(self) -> bool:
        """Return whether the asset has had no reading and no alarm, so that it is shown nowhere.

        An event whose asset name is mistyped makes such an asset.
        """
        is_alarmed = self.is_quarantined or self.defect or self.order.rejections.is_firing
        return self.order.stamped is None and not is_alarmed


type State = ConditionState[Any]
type Result = tuple[State | None, list[TrackInput], list[Record]]


def state_type(monitor: Monitor) -> Any:
    """Return the type to which this monitor's condition states are decoded."""
    return ConditionState[monitor.kind_type.condition_type]  # type: ignore[name-defined]


def schema(monitor: Monitor) -> StateSchema:
    """Return the object that decodes, migrates and copies this monitor's condition states."""
    return schema_for(state_type(monitor), monitor.input_names)


def blank_state(monitor: Monitor) -> State:
    """Return a condition state that has had no input, with the kind's own state left as None."""
    return ConditionState(OrderState(), new_sensors(monitor), None)
