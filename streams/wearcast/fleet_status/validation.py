"""Validates forecasts and alarms read from Kafka, for every field that their readers use.

These types require less than the published schemas. Records of older workers therefore pass, and so
do records of newer workers that have more fields.
"""

import logging
from typing import Annotated, Any

import msgspec
import orjson

from wearcast.engine.record_types import AlarmState, Rule, Severity
from wearcast.engine.records import Channel
from wearcast.fleet_status.trace import axis_position
from wearcast_models.kind import Status
from wearcast_models.settings import TimeUnit

_Duration = Annotated[float, msgspec.Meta(ge=0, le=1e100)]
_Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]

_log = logging.getLogger(__name__)


class _Signal(msgspec.Struct):
    """Validates a forecast's `signal` object: the main input as measured and as expected."""

    name: str
    unit: str
    measured: float | None
    expected: float | None


class _Health(msgspec.Struct):
    """Validates a forecast's `health` object: the wear indicator, and its alarm thresholds."""

    name: str
    unit: str
    value: float | None
    std: float | None
    fault_level: float | None
    failure_level: float | None
    own: float | None = None
    sisters: float | None = None


class _Rul(msgspec.Struct):
    """Validates a forecast's `rul` object: three quantiles of remaining life, and their unit."""

    unit: TimeUnit
    p05: _Duration | None
    p50: _Duration | None
    p95: _Duration | None


class _Pmf(msgspec.Struct):
    """Validates a forecast's `pmf` object: the histogram of the remaining useful life."""

    edges: list[_Duration]
    mass: list[float]
    beyond_horizon: float


class _Learning(msgspec.Struct):
    """Validates a forecast's `learning` object, which says how far the baseline has been learned.

    Only its `progress` is checked. That is a fraction from 0 to 1, and may be absent or null.
    """

    progress: _Fraction | None = None


class _Repair(msgspec.Struct):
    """Validates a forecast's `repair` object: when to order the repair, and any risk and saving."""

    order_in: _Duration | None
    risk: float | None = None
    saving: float | None = None


class _RecordHeader(msgspec.Struct, kw_only=True):
    """Validates the fields that forecasts and alarms share, such as the asset and the time."""

    id: str
    asset: str
    monitor: str
    time: str | float
    time_unit: TimeUnit = "s"


class _Forecast(_RecordHeader):
    """Validates a forecast record from Kafka, for the fields that its readers use."""

    status: Status
    health: _Health
    signal: _Signal
    rul: _Rul | None
    pmf: _Pmf | None
    farm: str | None = None
    status_text: str | None = None
    learning: _Learning | None = None
    repair: _Repair | None = None
    drivers: dict[str, float] | None = None


class _Alarm(_RecordHeader):
    """Validates an alarm record from Kafka: its header, rule, severity, state and message."""

    rule: Rule
    severity: Severity
    state: AlarmState
    message: str


def parse_record(channel: Channel, encoded: bytes) -> dict[str, Any] | None:
    """Parse and validate a forecast or an alarm. Log a warning and return None if it is invalid."""
    try:
        fields: dict[str, Any] = orjson.loads(encoded)
        msgspec.convert(fields, _Forecast if channel == "forecasts" else _Alarm)
        axis_position(fields["time"])
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        _log.warning(
            f"Skipped a record of {channel} that no worker wrote ({error}): {encoded!r:.80}"
        )
        return None
    return fields
