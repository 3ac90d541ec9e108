"""This module parses a single time value, in any common notation.

A parsed time is a pair (form, count). A plain number or an elapsed time has the form `TICKS`, and
counts seconds or cycles. A timestamp has the form `LOCAL` or `UTC`, and counts microseconds since
1970. Timestamps stay whole microseconds until the last step, so that every way to write an instant
gives exactly the same float.
"""

import functools
import re
from dataclasses import dataclass, replace
from datetime import date, datetime, tzinfo
from decimal import Decimal
from typing import Any

from wearcast.intake.meaning.zones import DAY_US, EPOCH, MICROSECOND, fixed_offset

# These are the forms of a parsed time.
UNREADABLE, TICKS, LOCAL, UTC = range(4)
type ParsedTime = tuple[int, float]

DATE_ORDERS = ("day_first", "month_first")
# Each format maps to the microseconds in one unit, and the count of units at which 1970 begins.
# The format "serial" is a spreadsheet's count of days.
EPOCH_FORMATS = {
    "epoch_s": (1e6, 0),
    "epoch_ms": (1e3, 0),
    "epoch_us": (1.0, 0),
    "epoch_ns": (1e-3, 0),
    "serial": (float(DAY_US), 25569),
}
# The range ends a few days inside the years 1 to 9999, which leaves room for any zone's offset.
EARLIEST_US = (datetime(1, 1, 4) - EPOCH) // MICROSECOND
LATEST_US = (datetime(9999, 12, 28) - EPOCH) // MICROSECOND
MAX_TICKS = 1e18
SKIPPED_HOUR_REASON = "that local time does not exist: the clocks went forward. Check `timezone`"
TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")

_EPOCH_UTC = datetime.fromisoformat("1970-01-01T00:00Z")
_MAX_TIME_LENGTH = 64
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_ELAPSED = re.compile(
    r"(?:(\d+)(?: ?d(?:ays?)?,? ?|[-.]))?(\d+):([0-5]?\d):([0-5]?\d)(?:[.,](\d+))?"
)
_TIME_WITH_ZONE = re.compile(
    r"(\d\d?)(?:[:.]?(\d\d)(?:[:.]?(\d\d)(?:[.,:](\d+))?)?)?\s*(?:([ap])\.?m\.?)?\s*(\S*)", re.I
)
_DATE_THEN_TIME = re.compile(r"(.*?)(?:,?\s+(?:at\s+)?|[Tt_])(\d\d?:\d\d.*)")
_ZONE_NAME = re.compile(r" ([A-Z]{2,3}T|UTC|ME[S]?Z|MSK)(?= \d{4}$|$)")
_MONTHS_LIKE_ZONES = ("OCT", "SEPT")
_YEAR_LAST = re.compile(r"(.*) (\d\d?:\d\d:\d\d) (\d{4})")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})\.?")


class TimeError(ValueError):
    """A time cannot be parsed. The message completes the sentence "the time '…' ..."."""


class DateOrderError(TimeError):
    """A date is ambiguous: either the day or the month could come first."""


def check_time_format(text: str) -> str:
    """Return a `time_format` setting unchanged if it is valid, or raise `ValueError`."""
    if "%" in text:
        try:
            datetime.strptime(datetime.now().astimezone().strftime(text), text)
        except (ValueError, re.error) as error:
            raise ValueError(f"strptime cannot use this pattern ({error})") from None
    elif text not in (names := (*DATE_ORDERS, *EPOCH_FORMATS, "year", "number")):
        raise ValueError(f"write one of {', '.join(names)}, or a pattern such as %d.%m.%Y %H:%M")
    return text


@dataclass(frozen=True)
class TimeParser:
    """A time parser holds the format, zone and unit of one time column, and parses its values."""

    format: str | None = None
    zone: tzinfo | None = None
    # The factor that turns a plain number, which is no timestamp, into ticks.
    ticks_per_unit: float = 1.0
    # The epoch formats to try if `format` is None. A number takes one that makes it a recent date.
    epochs: tuple[str, ...] = ()
    # If the time is spread over several columns, this names what each holds, such as `year`.
    parts: tuple[str, ...] = ()

    def read(self, value: str | float) -> ParsedTime:
        """Parse one time value to (form, count), or raise `TimeError`.

        The form is `TICKS` for a count of ticks, or `LOCAL` or `UTC` for microseconds since 1970. A
        `LOCAL` result is not shifted to UTC: the caller applies `zone`.
        """
        zone_match = _ZONE_NAME.search(value[:_MAX_TIME_LENGTH]) if isinstance(value, str) else None
        if (
            not zone_match
            or zone_match[1] in _MONTHS_LIKE_ZONES
            or zone_match[1] in (self.format or "")
        ):
            return self._read(value)
        rest = zone_match.string[: zone_match.start()] + zone_match.string[zone_match.end() :]
        pattern = self.format and self.format.replace("%Z", "").strip()
        form, count = replace(self, format=pattern)._read(rest)
        if form != LOCAL:
            return form, count
        if (offset := fixed_offset(zone_match[1])) is not None:
            return _check_range(UTC, int(count) - offset // MICROSECOND)
        if not self.zone:
            raise TimeError(
                f"is in {zone_match[1]}, which could be one of several zones. "
                "Name it, as in --set timezone=America/Chicago"
            )
        return form, count

    def _read(self, value: str | float) -> ParsedTime:
        if self.format and "%" in self.format:
            try:
                return _from_datetime(datetime.strptime(str(value).strip(), self.format))
            except ValueError:
                if not (isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\dT", value)):
                    raise TimeError(f"does not match time_format '{self.format}'") from None
        if not isinstance(value, str):
            return self._read_number(value)
        text = value.strip()
        if len(text) > _MAX_TIME_LENGTH:
            raise TimeError("is too long to be one")
        if text[4:17:3] == "--T::" and (iso := _read_iso(text)):
            return iso
        # Most other timestamps split here into a date and a time of day, both already cached.
        day, _, time_of_day = text.partition("T" if text[10:11] == "T" else " ")
        if (day_us := read_date(day, self.format)) is not None and (
            parsed_time := read_time_of_day(time_of_day)
        ):
            return _check_range(parsed_time[0], day_us + parsed_time[1])
        if _NUMBER.fullmatch(text):
            return self._read_number(float(text))
        if (seconds := elapsed_seconds(text)) is not None:
            return TICKS, seconds
        parts = _DATE_THEN_TIME.fullmatch(_YEAR_LAST.sub(r"\1 \3 \2", text))
        day, time_of_day = parts.groups() if parts else (text, "")
        if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)[T_ ](\d.*)", text):
            day, time_of_day = "-".join(compact.groups()[:3]), compact[4]
        if (day_us := read_date(day, self.format)) is not None and (
            parsed_time := read_time_of_day(time_of_day)
        ):
            return _check_range(parsed_time[0], day_us + parsed_time[1])
        hint = f" with time_format {self.format}" if self.format else ""
        raise TimeError(f"is no date or number{hint}. Write ISO 8601, or set `time_format`")

    def _read_number(self, number: float) -> ParsedTime:
        if not abs(number) < 1e30:
            raise TimeError("is too large")
        if self.format == "year":
            if not 1 < number < 9999:
                raise TimeError("is no year")
            begins, ends = (datetime(int(number) + n, 1, 1) - EPOCH for n in (0, 1))
            return LOCAL, (begins + (ends - begins) * (number % 1)) // MICROSECOND
        epoch_format = self.format or guess_epoch(number, self.epochs)
        if epoch_format not in EPOCH_FORMATS:
            if abs(ticks := number * self.ticks_per_unit) > MAX_TICKS:
                raise TimeError("is too large")
            return TICKS, ticks
        size_us, start = EPOCH_FORMATS[epoch_format]
        if self.format == "serial":
            # Spreadsheets keep milliseconds at best, and their exports often just five decimals.
            microseconds = (number - start) * size_us
            is_short = any(round(number, digits) == number for digits in (5, 6, 7))
            step = 1_000_000 if is_short else 1000
            return _check_range(LOCAL, round(microseconds / step) * step)
        return _check_range(UTC, round(number * size_us))


def elapsed_seconds(text: str) -> float | None:
    """Parse a duration `H:MM:SS.fff`, which may begin with days, to seconds, or return None."""
    if not (match := _ELAPSED.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups()[:4])
    return float(f"{((days * 24 + hours) * 60 + minutes) * 60 + seconds}.{match[5] or 0}")


def format_elapsed(seconds: float) -> str:
    """Format seconds as `H:MM:SS.fff`, which `elapsed_seconds` reads back exactly."""
    whole, _, fraction = f"{Decimal(repr(seconds)):f}".partition(".")
    minutes, second = divmod(int(whole), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}.{fraction or 0}"


def infer_date_order(text: str) -> str | None:
    """Infer whether a numeric date, such as `13/04/2025`, has the day or the month first.

    Return `day_first` or `month_first` if only that order fits, `either` if both do, and otherwise
    None. A date with dots that fits both is taken as day first.
    """
    match = _NUMERIC_DATE.match(text.strip())
    if not match or len(match[1]) > 2 or len(match[4]) not in (2, 4):
        return None
    first, second = int(match[1]), int(match[3])
    if max(first, second) > 12:
        return None if min(first, second) > 12 else DATE_ORDERS[second > 12]
    return "day_first" if match[2] == "." else "either"


def likely_epochs(is_timestamp_header: bool) -> tuple[str, ...]:
    """Return the Unix epoch formats to try on a numeric time column that has no `time_format`.

    Epoch seconds are tried only under a header that suggests a timestamp, because a plain `time` in
    seconds stays a number.
    """
    return ("epoch_s",) * is_timestamp_header + ("epoch_ms", "epoch_us", "epoch_ns")


def is_recent(microseconds: Any) -> Any:
    """Return whether microseconds since 1970, a number or an array, lie between 1989 and 2100."""
    return (microseconds >= 6e14) & (microseconds < 4.1e15)


def guess_epoch(number: float, epochs: tuple[str, ...]) -> str | None:
    """Return the first epoch format under which a number is a date from 1989 to 2100, or None.

    `epochs` are the formats to try, such as "epoch_s" for seconds since 1970, or "epoch_ms".
    """
    return next((name for name in epochs if is_recent(number * EPOCH_FORMATS[name][0])), None)


def _check_range(form: int, microseconds: int) -> ParsedTime:
    if not EARLIEST_US <= microseconds <= LATEST_US:
        raise TimeError("is outside the years 1 to 9999")
    return form, microseconds


def _read_iso(text: str) -> ParsedTime | None:
    try:
        return _from_datetime(datetime.fromisoformat(text))
    except ValueError:
        return None


def _from_datetime(moment: datetime) -> ParsedTime:
    if moment.tzinfo is None:
        return _check_range(LOCAL, (moment - EPOCH) // MICROSECOND)
    return _check_range(UTC, (moment - _EPOCH_UTC) // MICROSECOND)


@functools.lru_cache(maxsize=1 << 14)
def read_date(text: str, order: str | None) -> int | None:
    """Parse a date to the microseconds from 1970 to its midnight. Return None if it is no date.

    `order` is used if it is `day_first` or `month_first`. Otherwise the order is inferred, and an
    ambiguous date raises `DateOrderError`.
    """
    if numeric := _NUMERIC_DATE.fullmatch(text):
        year, month, day = numeric[1], numeric[3], numeric[4]
        if len(year) != 4:
            if order not in DATE_ORDERS:
                order = infer_date_order(text)
            if order == "either" and int(year) != int(month):
                raise DateOrderError(
                    "could have the day or the month first. "
                    "Set time_format to day_first or month_first"
                )
            year, day = day, year
            if order == "month_first":
                day, month = month, day
    else:
        words = re.findall(r"[a-z]{3,}", text.lower())
        months = [n for n, name in enumerate(_MONTHS, 1) for w in words if name.startswith(w)]
        numbers = re.findall(r"\d+", text)
        if len(months) != 1 or len(numbers) != 2 or ":" in text:
            return None
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        month = str(months[0])
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return (date(century + int(year), int(month), int(day)) - EPOCH.date()).days * DAY_US
    except ValueError, OverflowError:
        return None


@functools.lru_cache(maxsize=1 << 14)
def read_time_of_day(text: str) -> tuple[int, int] | None:
    """Parse a time of day to (`LOCAL` or `UTC`, microseconds since midnight), or None if invalid.

    If the text has a zone, its offset is subtracted and the result is `UTC`. Empty text is
    midnight.
    """
    if not text:
        return LOCAL, 0
    if not (match := _TIME_WITH_ZONE.fullmatch(text)):
        return None
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[5]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match[5].lower() == "p")
    fraction_us = int((match[4] or "").ljust(6, "0")[:6])
    microseconds = ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction_us
    if minute > 59 or second > 60 or microseconds > DAY_US:
        return None
    if not match[6]:
        return LOCAL, microseconds
    offset = fixed_offset(match[6])
    return None if offset is None else (UTC, microseconds - offset // MICROSECOND)
