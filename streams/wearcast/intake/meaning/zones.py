"""This module finds the UTC offsets of local times, including those at a daylight-saving change.

When the clocks go forward, an hour of local time is skipped. When they go back, an hour occurs
twice, and only the order of the rows can tell its two passes apart.
"""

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
# These are the zone database's abbreviations. CST, BST and IST are ambiguous, and so left out.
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
    """Parse a fixed UTC offset such as `Z`, `CEST`, `+02:00` or `UTC-5`, or return None."""
    if text.upper() in _HOURS_EAST:
        return timedelta(hours=_HOURS_EAST[text.upper()])
    match = _OFFSET.fullmatch(text)
    if not match or int(match[2]) > 23:
        return None
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return -offset if match[1] == "-" else offset


@functools.lru_cache(maxsize=64)
def find_zone(name: str) -> tzinfo:
    """Return the time zone for an IANA name or a fixed offset, or raise `ValueError`."""
    try:
        return zoneinfo.ZoneInfo(name)
    except KeyError, ValueError, OSError:
        if (offset := fixed_offset(name)) is None:
            raise ValueError("write a zone such as Europe/Paris, UTC or +01:00") from None
        return timezone(offset)


def offsets_us(local_us: int, zone: tzinfo) -> tuple[int, int]:
    """Return a local time's UTC offsets before and after a clock change, in microseconds.

    `local_us` counts microseconds since 1970 on the local clock. The two offsets are equal away
    from a change. The first is larger in a repeated hour, and smaller in a skipped one.
    """
    local = EPOCH + local_us * MICROSECOND
    before, after = (zone.utcoffset(local.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before // MICROSECOND, after // MICROSECOND


def all_offsets_us(local_us: Ints, zone: tzinfo) -> Ints:
    """Return the UTC offsets of n local times before and after a clock change, with shape (2, n).

    Times count microseconds since 1970 on the local clock, and offsets are in microseconds too. The
    two rows are equal away from a change. Only the days of a change are looked up time by time.
    """
    days, day_of = np.unique(local_us // DAY_US, return_inverse=True)
    ends = np.array([_offsets_of_day(day, zone) for day in days.tolist()], np.int64).reshape(-1, 4)
    offsets: Ints = ends[day_of, :2]
    for row in np.flatnonzero((ends.min(axis=1) != ends.max(axis=1))[day_of]):
        offsets[row] = offsets_us(int(local_us[row]), zone)
    return offsets.T


def after_clock_change(local_times: Sequence[float]) -> list[bool]:
    """Flag the local times in a repeated hour that come after the clocks went back.

    The times are one asset's, in logged order. If they step back exactly once, the times from that
    step on are flagged. Otherwise the rows were sorted or shuffled, and a time is flagged only if
    it has been seen before.
    """
    steps_back = [row for row, (a, b) in enumerate(pairwise(local_times), start=1) if b < a]
    if len(steps_back) == 1:
        return [row >= steps_back[0] for row in range(len(local_times))]
    first_row: dict[float, int] = {}
    return [first_row.setdefault(time, row) != row for row, time in enumerate(local_times)]


@functools.lru_cache(maxsize=4096)
def _offsets_of_day(day: int, zone: tzinfo) -> tuple[int, ...]:
    return *offsets_us(day * DAY_US, zone), *offsets_us((day + 1) * DAY_US - 1, zone)
