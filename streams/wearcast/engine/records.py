"""Builds the forecast, alarm and rejection records, which are the same JSON in files and topics."""

import hashlib
import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

import msgspec
import orjson

from wearcast_models.settings import DAY_S, HOUR_S, TICKS_PER_UNIT, YEAR_S

SCHEMA = 1
MAX_INPUT_CHARACTERS = 1000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DURATION_UNITS = (YEAR_S, "years"), (DAY_S, "days"), (HOUR_S, "hours"), (60.0, "minutes")

Channel = Literal["forecasts", "alarms", "rejected"]
# A partition of `readings`, or another topic and its partition.
type Partition = int | tuple[str, int]
# Where input came from: a file's name or a partition.
type Source = str | Partition


class Record(msgspec.Struct, frozen=True):
    """Holds one forecast, alarm or rejection, both as a dict and as a line of JSON.

    `channel` names the topic or file that it goes to.
    """

    channel: Channel
    asset: str | None
    fields: dict[str, Any]
    encoded: bytes
    # The time of a forecast or an alarm.
    ticks: float = math.nan


def make_record(
    channel: Channel, content: dict[str, Any], repeat: int = 0, ticks: float = math.nan
) -> Record:
    """Return a forecast, alarm or rejection record, adding a schema version and a digest as id.

    `repeat` gives different ids to records that have the same content and time. `ticks` is the
    record's time as a number, which is kept beside the JSON.
    """
    body = orjson.dumps(content)
    identity = hashlib.blake2b(b"%d%b" % (repeat, body), digest_size=16).hexdigest()
    encoded = b'{"schema":%d,"id":"%b",%b' % (SCHEMA, identity.encode(), body[1:])
    fields = {"schema": SCHEMA, "id": identity, **content}
    return Record(channel, content["asset"], fields, encoded, ticks)


def make_rejection(
    code: str,
    reason: str,
    source: Source,
    position: int,
    text: str,
    *,
    asset: str | None = None,
    monitor: str | None = None,
) -> Record:
    """Return the record that reports a piece of input, `text`, as rejected.

    `code` is one of a few fixed words, fit for a metric's label, and `reason` is for people.
    `source` and `position` are a file's name and a line, or a partition and an offset.
    """
    if isinstance(source, str):
        origin = {"file": _printable(source), "line": position}
    elif isinstance(source, tuple):
        origin = {"topic": source[0], "partition": source[1], "offset": position}
    else:
        origin = {"partition": source, "offset": position}
    content = {
        "asset": asset,
        "monitor": monitor,
        "code": code,
        "reason": _printable(reason),
        "source": origin,
        "input": _printable(text),
    }
    return make_record("rejected", content)


def format_time(ticks: float, stamped: bool, time_unit: str) -> str | float:
    """Return a time as ISO 8601 in UTC if it is a date (`stamped`), or else in `time_unit`.

    The time is given in ticks, which for a date are seconds since 1970.
    """
    if stamped:
        return (_EPOCH + timedelta(seconds=ticks)).isoformat().replace("+00:00", "Z")
    ticks_per_unit = TICKS_PER_UNIT[time_unit]
    # Fifteen digits undo the rounding of the conversion to ticks and back.
    return float(ticks if ticks_per_unit == 1 else f"{ticks / ticks_per_unit:.15g}")


def describe_duration(ticks: float, time_unit: str) -> str:
    """Return a duration as a person would say it, such as `36 hours` or `1,200 cycles`."""
    return " ".join(duration_in_words(ticks, time_unit))


def duration_in_words(ticks: float, time_unit: str) -> tuple[str, str]:
    """Return a duration as a rounded number and a unit, such as `("36", "hours")`.

    If `time_unit` is "cycle", the unit is cycles. Otherwise `ticks` are seconds, and the unit is
    the largest that fits into the duration at least twice.
    """
    size, unit = 1.0, "cycles"
    if time_unit != "cycle":
        fitting = (pair for pair in _DURATION_UNITS if ticks >= 2 * pair[0])
        size, unit = next(fitting, (1.0, "seconds"))
    count = ticks / size
    return f"{count:,.0f}" if count >= 10 else f"{round(count, 1):g}", unit


def join_words(words: Sequence[str]) -> str:
    """Join words into an English list, such as `a, b and c`."""
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def _printable(text: str) -> str:
    return text[:MAX_INPUT_CHARACTERS].encode(errors="replace").decode()
