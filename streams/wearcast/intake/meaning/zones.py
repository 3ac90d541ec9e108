"""From local clock times to UTC, across the hours that a clock change skips or doubles."""

import functools
import re
import zoneinfo
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import pairwise

import numpy as np

from wearcast_models.arrays import Ints

MICROSECOND = timedelta(microseconds=1)
DAY_US = 86_400_000_000
EPOCH = datetime(1970, 1, 1)

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)
# Abbreviations as the zone database uses them. CST, BST and IST stand for several zones.
_HOURS_EAST: dict[str, float] = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
}
_HOURS_EAST |= {"WET": 0, "WEST": 1, "MEZ": 1, "MESZ": 2, "MSK": 3, "SAST": 2, "KST": 9, "HKT": 8}
_HOURS_EAST |= {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4}
_HOURS_EAST |= {"AKST": -9, "AKDT": -8, "HST": -10, "BRT": -3, "SGT": 8, "NZST": 12, "NZDT": 13}
_HOURS_EAST |= {"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11}


def fixed_offset(text: str) -> timedelta | None:
    """The offset in `Z`, `CEST`, `+02:00` or `UTC-5`."""
    if text.upper() in _HOURS_EAST:
        return timedelta(hours=_HOURS_EAST[text.upper()])
    match = _OFFSET.fullmatch(text)
    if not match or int(match[2]) > 23:
        return None
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return -offset if match[1] == "-" else offset


@functools.lru_cache(maxsize=64)
def find_zone(name: str) -> tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        if (offset := fixed_offset(name)) is None:
            raise ValueError("write a zone such as Europe/Paris, UTC or +01:00") from None
        return timezone(offset)


def offsets_us(local_us: int, zone: tzinfo) -> tuple[int, int]:
    """The offsets before and after a clock change at this time; equal where there is none.

    The first is the larger in a doubled hour, and the smaller in a skipped one.
    """
    local = EPOCH + local_us * MICROSECOND
    before, after = (zone.utcoffset(local.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before // MICROSECOND, after // MICROSECOND


def all_offsets_us(local_us: Ints, zone: tzinfo) -> Ints:
    """`offsets_us` as two rows. Only the days of a clock change are looked up time by time."""
    days, day_of = np.unique(local_us // DAY_US, return_inverse=True)
    ends = np.array([_offsets_of_day(day, zone) for day in days.tolist()], np.int64).reshape(-1, 4)
    offsets: Ints = ends[day_of, :2]
    for row in np.flatnonzero((ends.min(axis=1) != ends.max(axis=1))[day_of]):
        offsets[row] = offsets_us(int(local_us[row]), zone)
    return offsets.T


def second_pass(local_times: Sequence[float]) -> list[bool]:
    """Which of one asset's stamps in a doubled hour, oldest first, follow the clock change.

    They are those after the clock steps back. Where it never does, or often, the rows were sorted
    or shuffled, and all that is left to go by is that a stamp has been seen before.
    """
    steps_back = [row for row, (a, b) in enumerate(pairwise(local_times), start=1) if b < a]
    if len(steps_back) == 1:
        return [row >= steps_back[0] for row in range(len(local_times))]
    first_row: dict[float, int] = {}
    return [first_row.setdefault(time, row) != row for row, time in enumerate(local_times)]


@functools.lru_cache(maxsize=4096)
def _offsets_of_day(day: int, zone: tzinfo) -> tuple[int, ...]:
    return *offsets_us(day * DAY_US, zone), *offsets_us((day + 1) * DAY_US - 1, zone)
