"""Defines the settings that every kind has, and parses durations such as `90d`."""

import ast
import functools
import inspect
import itertools
import math
import re
import sys
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S
YEAR_S = 365.25 * DAY_S

TimeUnit = Literal["s", "h", "d", "cycle"]

# Inside the engine, time is counted in ticks: seconds, or cycles on a cycle axis.
TICKS_PER_UNIT: dict[str, float] = {"s": 1.0, "h": HOUR_S, "d": DAY_S, "cycle": 1.0}

_CYCLE_DEFAULTS = {"max_gap": 100, "sensor_patience": 20}

_SECONDS_PER_SUFFIX = {
    "ms": 1e-3,
    "s": 1.0,
    "m": 60.0,
    "min": 60.0,
    "h": HOUR_S,
    "d": DAY_S,
    "w": 7 * DAY_S,
    "y": YEAR_S,
}
_DURATION = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z]*)")


def parse_duration(value: object, time_unit: str = "s") -> float:
    """Convert a duration such as `90d` or `6h`, or a bare number of `time_unit`, to ticks.

    Ticks are seconds, or cycles if `time_unit` is `cycle`. Raise `ValueError` if it is invalid.
    """
    match = _DURATION.fullmatch(str(value).strip().lower())
    if not match or (match[2] and match[2] not in _SECONDS_PER_SUFFIX):
        raise ValueError("write a duration such as 90d, 6h or 60s, or a bare number")
    if match[2] and time_unit == "cycle":
        raise ValueError("time is counted in cycles here, so write a bare number of cycles")
    ticks = float(match[1]) * _SECONDS_PER_SUFFIX.get(match[2], TICKS_PER_UNIT[time_unit])
    if not 0 <= ticks < math.inf:
        raise ValueError("a duration must be finite and not negative")
    return ticks


def _duration_in_ticks(value: object, info: ValidationInfo) -> float:
    return parse_duration(value, info.data.get("time_unit", "s"))


def _longer_than_zero(ticks: float) -> float:
    if ticks == 0:
        raise ValueError("this duration must be longer than 0")
    return ticks


def _check_farm_pattern(pattern: str) -> str:
    try:
        if pattern == "all" or re.compile(pattern).groups:
            return pattern
    except re.error as error:
        raise ValueError(f"this is no regular expression ({error})") from error
    raise ValueError("write all, or put the farm's part of the name in brackets, as in '^(.+)-T'")


def as_list(value: object) -> object:
    """Turn `a,b` or a single value into a list, since that is how a command line gives lists."""
    if isinstance(value, str):
        return [part.strip() for part in value.strip("[]").split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


Percent = Annotated[float, Field(gt=0, lt=100)]
# A duration is in ticks once validated. Defaults are not validated, so write them in ticks.
Duration = Annotated[float, BeforeValidator(_duration_in_ticks)]
# A duration that is longer than 0.
Period = Annotated[Duration, AfterValidator(_longer_than_zero)]


@functools.cache
def _class_bodies(module: str) -> dict[str, list[ast.stmt]]:
    try:
        statements = ast.parse(inspect.getsource(sys.modules[module])).body
    except KeyError, OSError, TypeError:
        return {}
    return {node.name: node.body for node in statements if isinstance(node, ast.ClassDef)}


class Strict(BaseModel):
    """Serves as the base of all settings and models. It rejects unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        """Use the docstring under each field as that field's description.

        pydantic's `use_attribute_docstrings` does the same, but searches every loaded module at
        each start.
        """
        body = _class_bodies(cls.__module__).get(cls.__name__, ())
        for pair in itertools.pairwise(body):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    if (field := cls.model_fields.get(name)) and field.description is None:
                        field.description = inspect.cleandoc(text)


class Settings(Strict):
    """Holds the settings that every monitor has.

    A kind subclasses this to add its own, and redeclares any whose default does not suit it.
    """

    time_unit: TimeUnit = "s"
    """Unit of a numeric `time`, of RUL on such an axis, and of bare numbers in durations."""
    seed: int = 0
    """Keys the random numbers, together with the names of the monitor and the asset."""
    forecast_every: Duration = 0.0
    """Event time between forecasts; 0 is at every reading. A change of status also sends one."""
    rul_window: Duration | None = None
    """`rul_low` looks this far ahead. Unset, it is a tenth of the time the asset was watched."""
    rul_probability: float = Field(default=0.5, gt=0, lt=1)
    """`rul_low` fires at this probability of failure in the window, and resolves under half it."""
    confidence: float = Field(default=0.95, gt=0, lt=1)
    """Confidence of the safe horizon, `rul.safe`."""
    lateness: Duration = 0.0
    """Readings are held this long to be put in order. Later ones are rejected."""
    hold: Duration | None = None
    """How long a value stands for a signal sent only on change. Unset, its habits decide."""
    max_gap: Duration = DAY_S
    """A reading this far ahead, and 20 usual steps, waits for the next. 100 on a cycle axis."""
    sensor_patience: Period = DAY_S
    """How long a sensor may be bad before `sensor` fires. 20 on a cycle axis."""
    farm: Annotated[str, AfterValidator(_check_farm_pattern)] | None = None
    """`all`, or a regular expression whose first group, in an asset's name, names its farm."""
    percentiles: Annotated[tuple[Percent, ...], BeforeValidator(as_list)] = ()
    """Further quantiles of RUL, in per cent, such as `[1, 10]`: the times of these risks."""
    repair_cost: float | None = Field(default=None, gt=0)
    """What a planned repair costs. With `failure_cost`, each forecast says when to order one."""
    failure_cost: float | None = Field(default=None, gt=0)
    """What a failure costs in all, its repair included, in the currency of `repair_cost`."""
    repair_lead: Duration = 0.0
    """The time from ordering a repair until it is done."""
    usual_life: Period | None = None
    """A part's usual service, for repair advice. Unset, the time watched is taken as its age."""

    @model_validator(mode="before")
    @classmethod
    def _count_defaults_in_cycles(cls, given: Any) -> Any:
        is_in_cycles = isinstance(given, dict) and given.get("time_unit") == "cycle"
        return _CYCLE_DEFAULTS | given if is_in_cycles else given

    @model_validator(mode="after")
    def _check_costs(self) -> Self:
        costs = self.repair_cost, self.failure_cost
        if None in costs and (any(costs) or self.repair_lead or self.usual_life):
            raise ValueError("repair advice needs both `repair_cost` and `failure_cost`")
        return self
