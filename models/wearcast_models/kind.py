"""What a kind of asset supplies to the engine.

A kind is physics plus a choice of filter and predictor. The engine calls three steps in turn,
perhaps in different processes, so they share nothing but what they return:

    readings ─condition─▶ features ─track─▶ estimate ─predict─▶ RUL distribution

States are dataclasses of arrays, numbers, strings, lists and chunks, updated in place. Their
fields hold Python numbers, not numpy scalars. No result may depend on how the rows were cut into
calls, and every random number comes from the stream that the engine hands over. All times and
durations are in ticks: seconds, or cycles on a cycle axis.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, Self, TypeAlias, TypeVar

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.pins import Pin
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream
from wearcast_models.settings import Settings, Strict, TimeUnit

Status = Literal["learning", "healthy", "degrading", "failed"]

# All that `predict` needs, such as particles and weights. It must share no memory with a state.
Belief: TypeAlias = dict[str, Floats]

UNCHANGED = -1
FAN_LEVELS = (0.05, 0.5, 0.95)
# An asset hears what its sisters told this many days ago: so late that none need be waited for.
SISTER_DAYS_AGO = (7, 6, 5, 4, 3, 2)


class ModelError(ValueError):
    """The settings, model or history cannot be used. The message names the cause and the cure."""


@dataclass(frozen=True)
class Input:
    """One column of readings, and what marks a value in it as a sensor's fault."""

    name: str
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    # A larger jump is a spike until three readings in a row agree.
    max_step: float = math.inf
    # A value that repeats exactly for this many ticks is stuck.
    stuck_after: float = math.inf
    # Whether losing this column, once it has been seen, deserves a `sensor` alarm.
    watched: bool = True
    # Headers under which instruments export it, most telling first.
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True)
class Quantity:
    """Name and unit of something that a forecast reports."""

    name: str
    unit: str = ""


@dataclass(frozen=True)
class Part:
    """A part that a table's headers show, and the monitor that would watch it."""

    name: str
    # The header for each input that its aliases would not find.
    columns: dict[str, str]
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class Estimate:
    """An asset's condition at one instant."""

    status: Status
    # The health indicator and its standard deviation; None only while `learning`.
    health: float | None = None
    health_std: float | None = None
    # Empty where there is nothing to predict from.
    belief: Belief = field(default_factory=dict)
    # What a technician should be told while a fault is confirmed. It holds `fault_detected` open,
    # as the status `failed` holds `failed`, so the kind gives both their hysteresis.
    fault: str | None = None
    # The signal as measured and as the model expects it.
    measured: float | None = None
    expected: float | None = None
    # Levels of the health indicator at which a fault is confirmed, and the asset fails.
    fault_level: float | None = None
    failure_level: float | None = None
    # While `learning`: the share that is done, and what the rest waits for, as a noun phrase.
    progress: float | None = None
    waiting_for: str | None = None
    # What to tell of a sensor that reads plausibly but wrongly. It holds `sensor` open.
    sensor_fault: str | None = None
    # With sisters to go by, `health` is the asset's own value less the share that they show too.
    own_health: float | None = None
    sisters_share: float | None = None
    # The inputs that show the most wear, the first foremost, each with its share of the evidence.
    drivers: dict[str, float] | None = None
    # A stable code for each cause that `sensor_fault` tells of. The first is the alarm's `cause`.
    # The alarm fires anew when these change, and not when the wording alone does.
    sensor_causes: tuple[str, ...] = ()


@dataclass(frozen=True)
class History:
    """One asset's readings: the time, then a column per `Kind.inputs`."""

    asset: str
    rows: Rows
    failure_time: float | None = None


@dataclass(frozen=True)
class Simulation:
    """A simulated fleet, with the settings and the model under which to watch it.

    Each history runs to its true failure, or has no failure time and stays healthy.
    """

    histories: Iterable[History]
    settings: dict[str, Any] = field(default_factory=dict)
    model: Strict | None = None
    # Whether times are seconds since 1970, to be written as dates.
    stamped: bool = False


@dataclass(slots=True)
class Stateless:
    """The condition state of a kind that tracks its readings as they come."""


SettingsT = TypeVar("SettingsT", bound=Settings)
ModelT = TypeVar("ModelT", bound=Strict)
ConditionT = TypeVar("ConditionT")
TrackT = TypeVar("TrackT")


class Kind(ABC, Generic[SettingsT, ModelT, ConditionT, TrackT]):
    """One monitor's method. An instance is shared by all its assets and never changes."""

    inputs: ClassVar[tuple[Input, ...]]
    # Sets of input names; a reading is usable when it has all of any one set.
    needs: ClassVar[tuple[tuple[str, ...], ...]]
    # For a kind that takes any numeric columns: the setting that lists them. Where a user leaves
    # it out and there is no model, it is guessed. `tailored` then gives the `inputs` and `needs`.
    inputs_setting: ClassVar[str | None] = None
    # Smaller sets on which an asset that has learned is still watched while a sensor is out.
    gets_by_on: ClassVar[tuple[tuple[str, ...], ...]] = ()
    # How many values `tell_sisters` gives. A kind with none refuses the setting `farm`.
    told_values: ClassVar[int] = 0
    # People's words for a status, where its name would mislead, as "empty" for "failed".
    status_words: ClassVar[dict[Status, str]] = {}
    # Readings further apart than this many ticks are of no use, and in time raise `sensor`.
    longest_step: ClassVar[float] = math.inf
    time_units: ClassVar[tuple[TimeUnit, ...]] = ("s", "h", "d")
    # Whether several readings at one time are replicates, not duplicates.
    takes_replicates: ClassVar[bool] = False
    # Whether `fit` also takes curves with no time column, as rows whose times are all NaN.
    fits_without_time: ClassVar[bool] = False

    settings_type: ClassVar[type[Settings]] = Settings
    model_type: ClassVar[type[Strict]] = Strict
    condition_type: ClassVar[type[Any]] = Stateless
    track_type: ClassVar[type[Any]]

    # What `Estimate.health` is, and what `Estimate.measured` and `.expected` are.
    health: Quantity
    signal: Quantity

    def __init__(self, settings: SettingsT, model: ModelT | None) -> None:
        """Raise `ModelError` if assets cannot be watched with these."""
        self.settings = settings
        self.model = model

    def state_layout(self) -> str:
        """Name what gives stored states their meaning. States of another layout are refused.

        Leave out what may change under a learned state, such as a threshold.
        """
        return ""

    def start_condition(self, asset: str, *, replaced: bool) -> ConditionT:
        """State for a new asset. What `fit` learned of this very asset is void once `replaced`."""
        state: ConditionT = self.condition_type()
        return state

    def condition(self, state: ConditionT, readings: Rows) -> Rows:
        """Turn readings into any number of feature rows, also with the time in column 0.

        The readings are in time order, with NaN for missing, implausible, stuck and spiking
        values. Forecasts are only made at the times of feature rows.
        """
        return readings

    def may_take_long(self, state: ConditionT, readings: Rows) -> bool:
        """Whether conditioning these raw readings may fit a model, and so belongs in a thread."""
        return False

    @abstractmethod
    def start_track(self, stream: Stream) -> TrackT:
        """The filter's state for a new asset."""

    @abstractmethod
    def track(self, state: TrackT, features: Rows, stream: Stream) -> int:
        """Filter the rows in turn, and return `UNCHANGED` having applied them all.

        To have a change of status or fault reported at once rather than with the next forecast,
        stop after the row that causes it and return that row's index.
        """

    @abstractmethod
    def estimate(self, state: TrackT) -> Estimate:
        """Summarise the state without changing it."""

    @abstractmethod
    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """The time from the estimate to failure, given that the asset has not failed yet."""

    def pin_condition(self, state: ConditionT) -> Pin | None:
        """The arrays for `condition_many`, if until further notice nothing else would change."""
        return None

    def condition_many(self, pins: Ints, readings: Rows, bounds: Ints) -> tuple[Rows, Ints]:
        """Optional: `condition` for many assets, with the same results to the bit.

        Asset `n` has the pin at address `pins[n]`, and the rows from `bounds[n]` up to
        `bounds[n + 1]`. Pass over those with `NO_PIN`. Return the features, at most one for each
        reading, and their bounds.
        """
        raise NotImplementedError

    def pin_track(self, state: TrackT, stream: Stream) -> Pin | None:
        """The arrays for `track_many`."""
        return None

    def track_many(self, pins: Ints, features: Rows, bounds: Ints) -> Flags:
        """Optional, and called as `condition_many` is. Flag the assets whose rows were all tracked.

        Leave as they were the others, such as those for which `track` would stop with news.
        """
        raise NotImplementedError

    def recalibrate_condition(self, state: ConditionT) -> None:
        """A sensor was adjusted or the part serviced. `recalibrate_track` follows in turn."""

    def recalibrate_track(self, state: TrackT) -> TrackT | None:
        """Take the level of the next days as normal. Return the state, or None to start afresh."""
        return None

    def tell_sisters(self, state: TrackT) -> Floats:
        """`told_values` numbers on the UTC day of the last row tracked, once that day is over.

        NaN withholds one, as an asset with a fault must withhold what the fault distorts.
        """
        raise NotImplementedError

    def hear_sisters(self, state: TrackT, day: int, medians: Floats) -> None:
        """Take what the others on the farm told, before the first row of a day since 1970.

        There is a row for each of `SISTER_DAYS_AGO`, and NaN where fewer than two told a value.
        """
        raise NotImplementedError

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats | None:
        """`FAN_LEVELS` quantiles of the health indicator at rising times ahead, a row per level."""
        return None

    @classmethod
    def tailored(cls, settings: SettingsT, model: ModelT | None) -> type[Self]:
        """The class for one monitor, where its inputs follow from its settings or its model."""
        return cls

    @classmethod
    def resembles(cls, rows: Rows) -> bool:
        """Whether one asset's raw readings are plainly of this kind, where headers fit several."""
        return False

    @classmethod
    def find_parts(cls, headers: Sequence[str]) -> list[Part]:
        """The parts of one machine that each deserve a monitor. Empty where one monitor will do."""
        return []

    @classmethod
    def fit(cls, histories: Sequence[History], settings: SettingsT) -> ModelT:
        """Learn a model from readings that were ordered and screened as for `condition`."""
        raise ModelError("this kind has nothing to fit: use `wearcast run` without a model")

    @classmethod
    def describe_fit(cls, model: ModelT) -> list[str]:
        """Sentences on what `fit` decided, and on how far its model can be trusted."""
        return []

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation | None:
        """A fleet of `count` assets. Each depends on the seed and its own index alone."""
        return None


AnyKind: TypeAlias = Kind[Any, Any, Any, Any]
