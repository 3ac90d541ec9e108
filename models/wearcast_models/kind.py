"""Defines `Kind`, the interface between the engine and the method for one kind of asset.

A kind is a physical model with a filter and a predictor. The engine calls its three steps in turn,
perhaps in different processes, so the steps share nothing but what they return:

    readings ─condition─▶ features ─track─▶ estimate ─predict─▶ RUL distribution

Every kind keeps to these rules:

- A state is a dataclass or a `msgspec.Struct`, and is updated in place. Its fields hold arrays,
  Python numbers (not numpy scalars), strings, lists and `Chunk`s.
- No result depends on how the rows were split into calls.
- Every random number comes from the stream that the engine passes in.
- Times and durations are in ticks: seconds, or cycles if the time unit is `cycle`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.pins import Pin
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream
from wearcast_models.settings import Settings, Strict, TimeUnit

Status = Literal["learning", "healthy", "degrading", "failed"]

# The arrays that `predict` needs, such as particles and weights. They must not share memory with a
# state.
Belief = dict[str, Floats]

# What `Kind.track` returns when it has applied all rows and has no change to report.
UNCHANGED = -1
# The quantile levels that `Kind.project` returns.
FAN_LEVELS = (0.05, 0.5, 0.95)
# An asset is given its peers' summaries of this many days ago. The delay is long enough that it
# need not wait for any peer.
SISTER_DAYS_AGO = (7, 6, 5, 4, 3, 2)


class ModelError(ValueError):
    """Reports that a kind cannot use the settings, the fitted model or the readings to fit.

    The message is shown to the user, so it names the cause and the remedy.
    """


@dataclass(frozen=True)
class Input:
    """Describes one column of readings, and the limits that mark a value as a sensor fault."""

    name: str
    unit: str = ""
    # A value outside this range is implausible.
    low: float = -math.inf
    high: float = math.inf
    # A larger jump is a spike until three readings in a row agree.
    max_step: float = math.inf
    # A value that repeats exactly for this many ticks is stuck.
    stuck_after: float = math.inf
    # Whether to raise a `sensor` alarm if this input goes bad after it has had values.
    watched: bool = True
    # The headers under which instruments export this input, the most specific first.
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True)
class Quantity:
    """Gives the name and the unit of a value that a forecast reports."""

    name: str
    unit: str = ""


@dataclass(frozen=True)
class Part:
    """Proposes a monitor for one part of a machine, such as a bearing, found in column headers."""

    name: str
    # Maps an input's name to its header, where the input's aliases would not find that header.
    columns: dict[str, str]
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class Estimate:
    """Describes an asset's health and status at one instant, as the kind's filter sees them."""

    status: Status
    # The health indicator and its standard deviation; None only while `learning`.
    health: float | None = None
    health_std: float | None = None
    # What `Kind.predict` is given. It is empty if there is nothing to predict from.
    belief: Belief = field(default_factory=dict)
    # The message for a technician while a fault is confirmed. `fault_detected` is open while this
    # is set, and `failed` while the status is `failed`. The engine adds no hysteresis to either
    # alarm, so the kind must.
    fault: str | None = None
    # The signal as measured and as the model expects it.
    measured: float | None = None
    expected: float | None = None
    # Levels of the health indicator at which a fault is confirmed, and the asset fails.
    fault_level: float | None = None
    failure_level: float | None = None
    # While `learning`: the fraction that is done, and what the rest waits for, as a noun phrase.
    progress: float | None = None
    waiting_for: str | None = None
    # The message about a sensor whose values are plausible but wrong. It keeps `sensor` open.
    sensor_fault: str | None = None
    # On a farm, `health` is the asset's own value minus the part that its peers show too.
    own_health: float | None = None
    sisters_share: float | None = None
    # The inputs that show the most wear, in falling order, each with its fraction of the evidence.
    drivers: dict[str, float] | None = None
    # A stable code for each cause in `sensor_fault`. The newest is the alarm's `cause`. The alarm
    # fires again when the codes change. With no codes, it does when the message's words change.
    sensor_causes: tuple[str, ...] = ()


@dataclass(frozen=True)
class History:
    """Holds one asset's recorded readings, and the time at which it failed if it did.

    `rows` has the time in column 0, then a column for each of `Kind.inputs`. Times are in ticks.
    """

    asset: str
    rows: Rows
    failure_time: float | None = None


@dataclass(frozen=True)
class Simulation:
    """Holds a simulated fleet, with the settings and the model with which to monitor it.

    An asset's readings run at least to its true failure. An asset with no failure time stays
    healthy.
    """

    histories: Iterable[History]
    settings: dict[str, Any] = field(default_factory=dict)
    model: Strict | None = None
    # Whether times are seconds since 1970, to be written as dates.
    stamped: bool = False


@dataclass(slots=True)
class Stateless:
    """Serves as the empty condition state of a kind that passes readings straight to `track`."""


class Kind[SettingsT: Settings, ModelT: Strict, ConditionT, TrackT](ABC):
    """Implements the method that monitors one kind of asset. Subclass it to add a kind.

    A subclass sets `inputs`, `needs`, `track_type`, `health` and `signal`, and implements
    `start_track`, `track`, `estimate` and `predict`. Everything else is optional. One instance
    serves all the assets of a monitor and never changes, so whatever belongs to one asset goes in
    that asset's two states: one for `condition` and one for `track`.

    An `OSError` or a `MemoryError` from a kind ends the process, and the input is replayed after
    the restart. Any other error in the work on an asset quarantines that asset alone: it gets a
    critical `sensor` alarm, and is not monitored until a `replaced` event. An error in a `pin_*` or
    `*_many` method (the batched fast path) only makes the engine take those assets one at a time.

    "Sisters" are an asset's peers: the other assets of its monitor on the same farm.
    """

    # The columns of a reading, after its time.
    inputs: ClassVar[tuple[Input, ...]]
    # Sets of input names. A reading is usable if it has every input of at least one set.
    needs: ClassVar[tuple[tuple[str, ...], ...]]
    # For a kind that takes any numeric columns, this names the setting that lists them. It is
    # guessed if the user leaves it out and there is no model. `tailored` then gives the `inputs`
    # and `needs`.
    inputs_setting: ClassVar[str | None] = None
    # Smaller sets of inputs, which are enough while a sensor is out once the asset has learned.
    gets_by_on: ClassVar[tuple[tuple[str, ...], ...]] = ()
    # How many values `tell_sisters` returns. With 0, the setting `farm` is an error.
    told_values: ClassVar[int] = 0
    # The word to show for a status whose name would mislead, such as "empty" for "failed".
    status_words: ClassVar[dict[Status, str]] = {}
    # Readings more than this many ticks apart are unusable, and raise `sensor` if that goes on.
    longest_step: ClassVar[float] = math.inf
    # The values that the setting `time_unit` may have.
    time_units: ClassVar[tuple[TimeUnit, ...]] = ("s", "h", "d")
    # Whether several readings at one time are replicates, not duplicates.
    takes_replicates: ClassVar[bool] = False
    # Whether `fit` also takes curves with no time column, as rows whose times are all NaN.
    fits_without_time: ClassVar[bool] = False

    # The classes of the settings, the fitted model, and the states of `condition` and `track`.
    settings_type: ClassVar[type[Settings]] = Settings
    model_type: ClassVar[type[Strict]] = Strict
    condition_type: ClassVar[type[Any]] = Stateless
    track_type: ClassVar[type[Any]]

    # `health` describes `Estimate.health`. `signal` describes `Estimate.measured` and `.expected`.
    health: Quantity
    signal: Quantity

    def __init__(self, settings: SettingsT, model: ModelT | None) -> None:
        """Keep the settings and the fitted model, if any. Raise `ModelError` if unusable."""
        self.settings = settings
        self.model = model

    def state_layout(self) -> str:
        """Return text that names the settings and model on which a stored state's meaning depends.

        The engine refuses to load a state that was stored with other text. Leave out whatever may
        change without invalidating a state, such as a threshold.
        """
        return ""

    def start_condition(self, asset: str, *, replaced: bool) -> ConditionT:
        """Return the initial state of `condition`, for a new asset or for a part just replaced.

        If `replaced` is true, ignore what `fit` learned about this particular asset.
        """
        state: ConditionT = self.condition_type()
        return state

    def condition(self, state: ConditionT, readings: Rows) -> Rows:
        """Turn one asset's readings into any number of feature rows, and update `state` in place.

        `readings` has the time in column 0, then a column for each of `inputs`. Its rows are in
        time order, with NaN for missing, implausible, stuck and spiking values. Feature rows also
        have the time in column 0, and forecasts are made only at those times. By default the
        features are the readings themselves.
        """
        return readings

    def may_take_long(self, state: ConditionT, readings: Rows) -> bool:
        """Return whether `condition` may be slow on these readings, as when it fits a model.

        A worker then makes that call in a thread. The readings have not been ordered or checked
        yet. Do not change the state.
        """
        return False

    @abstractmethod
    def start_track(self, stream: Stream) -> TrackT:
        """Return the filter's initial state for a new asset, an instance of `track_type`.

        Draw any random numbers from `stream`, the state of the asset's random generator.
        """

    @abstractmethod
    def track(self, state: TrackT, features: Rows, stream: Stream) -> int:
        """Update an asset's filter state in place with feature rows from `condition`, in order.

        Return `UNCHANGED` once all rows are applied. To report a change of status or fault at once,
        rather than with the next forecast, stop after the row that causes it and return that row's
        index. The engine then makes a forecast, and calls again with the remaining rows. Draw any
        random numbers from `stream`, the state of the asset's random generator.
        """

    @abstractmethod
    def estimate(self, state: TrackT) -> Estimate:
        """Return the asset's health and status according to the filter. Do not change the state."""

    @abstractmethod
    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Return the distribution of the remaining useful life, in ticks from the estimate's time.

        It is conditional on the asset not having failed yet. `belief` holds an `Estimate`'s arrays,
        such as particles. The engine skips this call if it is empty or the status is `failed`.
        """

    def pin_condition(self, state: ConditionT) -> Pin | None:
        """Return pointers to the state's arrays for `condition_many`, or None to skip batching.

        Return this `Pin` only if conditioning would change nothing outside those arrays. The engine
        reuses it until it next passes the state to another method, such as `condition`.
        """
        return None

    def condition_many(self, pins: Ints, readings: Rows, bounds: Ints) -> tuple[Rows, Ints]:
        """Condition the readings of many assets in one call. This optional method is a fast path.

        The results must equal those of `condition`, bit for bit. Asset `n` has the pointers to its
        state at the address `pins[n]`, and its readings in `readings[bounds[n] : bounds[n + 1]]`.
        Skip assets whose address is `NO_PIN`. Return the feature rows, at most one for each
        reading, and their bounds in the same form.

        If this raises an error that does not end the process, the engine restores the states'
        arrays and takes the assets one at a time.
        """
        raise NotImplementedError

    def pin_track(self, state: TrackT, stream: Stream) -> Pin | None:
        """Return pointers to the filter's arrays for `track_many`, or None to skip batching.

        Return this `Pin` only if tracking would change nothing outside those arrays. The engine
        reuses it as it does that of `pin_condition`. Include `stream`, the random generator's
        state, if tracking draws random numbers.
        """
        return None

    def track_many(self, pins: Ints, features: Rows, bounds: Ints) -> Flags:
        """Track the features of many assets in one call. This optional method is a fast path.

        The arguments and the handling of errors are as for `condition_many`, and the results must
        equal those of `track`. Return a flag for each asset that is true if all its rows were
        tracked. Leave every other asset's state unchanged, such as one for which `track` would
        return a row's index. The engine passes those to `track`.
        """
        raise NotImplementedError

    def recalibrate_condition(self, state: ConditionT) -> None:
        """Update the condition state in place after a `recalibrated` event.

        The event means that a sensor was adjusted or the part was serviced. The engine calls
        `recalibrate_track` at the same place in the asset's input.
        """

    def recalibrate_track(self, state: TrackT) -> TrackT | None:
        """Return the filter's state after a `recalibrated` event, or None to restart the filter.

        The returned state should take the level of the coming readings as normal. The asset keeps
        its age either way.
        """
        return None

    def tell_sisters(self, state: TrackT) -> Floats:
        """Return the `told_values` numbers that summarise a day for the asset's peers on its farm.

        The day is the UTC day of the last row tracked, and the engine calls this once that day is
        over. Return NaN to withhold a value. An asset with a fault must withhold every value that
        the fault distorts.
        """
        raise NotImplementedError

    def hear_sisters(self, state: TrackT, day: int, medians: Floats) -> None:
        """Update the state in place with the medians of the peers' recent daily summaries.

        The engine calls this before the first row of `day`, which counts UTC days since 1970.
        `medians` has a row for each of `SISTER_DAYS_AGO`, and a column for each value of
        `tell_sisters`. An entry is NaN where fewer than two peers gave a value.
        """
        raise NotImplementedError

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats | None:
        """Return quantiles of the future health indicator for the report's fan chart, or None.

        `belief` holds an `Estimate`'s arrays, such as particles. `ahead` holds increasing durations
        from the estimate, in ticks. The result has a row for each probability in `FAN_LEVELS`, and
        a column for each duration.
        """
        return None

    @classmethod
    def tailored(cls, settings: SettingsT, model: ModelT | None) -> type[Self]:
        """Return the kind's class to use for a monitor with these settings and this model.

        Override this to return a subclass if the inputs that it takes or needs depend on either.
        """
        return cls

    @classmethod
    def resembles(cls, rows: Rows) -> bool:
        """Return whether one asset's raw readings clearly belong to this kind.

        This helps to guess the kind of a table whose headers fit several kinds.
        """
        return False

    @classmethod
    def find_parts(cls, headers: Sequence[str]) -> list[Part]:
        """Return the machine's parts that these column headers name, each to get its own monitor.

        Return an empty list if one monitor is enough.
        """
        return []

    @classmethod
    def fit(cls, histories: Sequence[History], settings: SettingsT) -> ModelT:
        """Fit a model to some assets' recorded readings. Raise `ModelError` if that is impossible.

        The readings are in time order with NaN for faulty values, as they are for `condition`.
        """
        raise ModelError("this kind has nothing to fit: use `wearcast run` without a model")

    @classmethod
    def describe_fit(cls, model: ModelT) -> list[str]:
        """Return sentences for the user on what `fit` decided and how far to trust its model."""
        return []

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation | None:
        """Simulate a fleet of `count` assets, or return None if this kind has no simulator.

        Each asset's history must depend only on the seed and on that asset's index.
        """
        return None


type AnyKind = Kind[Any, Any, Any, Any]
