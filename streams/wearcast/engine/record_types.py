"""Declares the fields of each output record. docs/schemas is generated from these types."""

from typing import Annotated, Literal, NotRequired, TypedDict

from msgspec import Meta

from wearcast_models.kind import Status

Rule = Literal["fault_detected", "rul_low", "failed", "sensor"]
Severity = Literal["warning", "critical"]
AlarmState = Literal["firing", "resolved"]

_Duration = Annotated[float, Meta(ge=0)]
_Probability = Annotated[float, Meta(ge=0, le=1)]


class _Identified(TypedDict):
    """Declares the fields that every output record has: its schema version and its ID."""

    schema: Literal[1]
    id: Annotated[str, Meta(description="The same for a record that is sent again.")]


class _OfAsset(_Identified):
    """Declares the fields that forecasts and alarms share: asset, monitor, kind and time."""

    asset: str
    monitor: str
    kind: str
    time: Annotated[str | float, Meta(description="ISO 8601 in UTC, or the input's number.")]


class Health(TypedDict):
    """The health indicator. Its value is null while the asset is learning."""

    name: str
    value: float | None
    std: float | None
    unit: str
    fault_level: float | None
    failure_level: float | None
    own: NotRequired[Annotated[float, Meta(description="Before `sisters` is taken off.")]]
    sisters: NotRequired[Annotated[float, Meta(description="What the farm's others show too.")]]


class Learning(TypedDict):
    """How far learning has come, if the kind can tell, and what the rest waits for."""

    progress: _Probability | None
    waiting_for: str


class Signal(TypedDict):
    """The main input, as measured and as the model expects it."""

    name: str
    measured: float | None
    expected: float | None
    unit: str


class Rul(TypedDict):
    """Remaining useful life from `time`. A null lies beyond the horizon."""

    unit: str
    mean: _Duration | None
    std: _Duration | None
    p05: _Duration | None
    p50: _Duration | None
    p95: _Duration | None
    safe: _Duration | None
    percentiles: NotRequired[
        Annotated[dict[str, _Duration | None], Meta(description="By the risk in per cent.")]
    ]


class Repair(TypedDict):
    """When to order the repair so that the long-run cost is least. Times are in the RUL's unit."""

    order_in: Annotated[_Duration | None, Meta(description="0 is now; null is past the horizon.")]
    lead: _Duration | None
    risk: _Probability | None
    risk_if_revised: _Probability | None
    saving: float | None


class Pmf(TypedDict):
    """`mass[i]` lies between `edges[i]` and `edges[i + 1]`. With `beyond_horizon` it sums to 1."""

    edges: list[_Duration]
    mass: list[_Probability]
    beyond_horizon: _Probability


class ForecastContent(TypedDict):
    """Declares the body of a forecast record, without the fields that identify the record."""

    status: Status
    health: Health
    signal: Signal
    rul: Rul | None
    pmf: Pmf | None
    learning: NotRequired[Learning]
    repair: NotRequired[Repair]
    drivers: NotRequired[Annotated[dict[str, float], Meta(description="Shares of the evidence.")]]
    farm: NotRequired[str]
    status_text: NotRequired[Annotated[str, Meta(description="The kind's word for the status.")]]
    time_unit: NotRequired[Annotated[str, Meta(description="Where no `rul.unit` tells it.")]]


class Forecast(_OfAsset, ForecastContent):
    """An asset's condition, and its remaining useful life where there is one to predict."""


class Alarm(_OfAsset):
    """Sent when an alarm fires or resolves."""

    rule: Rule
    severity: Severity
    state: AlarmState
    message: str
    cause: NotRequired[
        Annotated[str, Meta(description="Why a `sensor` alarm fired. Releases may add more.")]
    ]


class Source(TypedDict, total=False):
    """A file and a line, or a partition and an offset, with the topic unless it is `readings`."""

    file: str
    line: int
    topic: str
    partition: int
    offset: int


class Rejected(_Identified):
    """Input that was not used, or not all of it."""

    asset: str | None
    monitor: str | None
    code: Annotated[str, Meta(description="A word for programs. Releases may add more.")]
    reason: str
    source: Source
    input: str
