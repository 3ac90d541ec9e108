"""Reads whole columns as numbers, times or names: by Arrow where it can, else value by value."""

import contextlib
import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wearcast.intake.formats.table import Cells, Texts, cell_text, to_numpy
from wearcast.intake.limits import tidy
from wearcast.intake.meaning import times
from wearcast.intake.meaning.times import LOCAL, TICKS, UNREADABLE, UTC, Clock, TimeError
from wearcast.intake.meaning.units import Unit, find_measure, restate
from wearcast.intake.parsed_rows import Numbering
from wearcast_models.arrays import Floats, Ints

# What an unreadable number becomes. A missing one is NaN.
BAD_NUMBER = math.inf

MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "\\n", "na", "n/a", "n.a.", "#n/a", "#na", "#nv"}
    | {"nan", "nat", "<na>", "null", "none", "nil", "missing", "no data"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}
    # What historians write in place of a value.
    | {"bad", "bad input", "bad data", "bad total", "i/o timeout", "comm fail", "not connect"}
    | {"scan off", "shutdown", "intf shut", "pt created", "configure", "calc failed", "calc off"}
    | {"out of serv", "no sample", "no result", "over range", "under range", "unit down"}
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_DECIMAL = {mark: re.compile(rf"[-+]?\d*[{mark}]\d+(?:[eE][-+]?\d+)?") for mark in ".,"}
_TIDY = str.maketrans("−\xa0\u202f’", "-  '")
_NUMBER_TYPES = {float, int, type(None)}
_WITH_UNIT = re.compile(r"([-+−]?[\d.,' \xa0\u202f]*\d(?:[eE][-+]?\d+)?)\s*(\D.{0,11})")
_PART_RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31), "day of year": (1, 367)}
_PART_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 61)}
_ZONED = re.compile(r":.*[-+Z]")


def distinct(cells: Cells) -> tuple[list[str], Ints]:
    """The different texts, trimmed, and which of them each row has."""
    if isinstance(cells, list):
        # As keys of a dict, 1 and True would be one.
        is_text = isinstance(cells, Texts) or {*map(type, cells)} == {str}
        texts = cells if is_text else map(cell_text, cells)
        numbering = Numbering()
        which = np.fromiter(map(numbering.__getitem__, texts), np.int64, len(cells))
        values: Iterable[str | None] = numbering
    else:
        encoded = cells.dictionary_encode(null_encoding="encode")
        values, which = encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32, 0)
        values = values if _is_text(cells) else map(cell_text, values)
    return [t.strip(" \t\n\0") if t and t.isascii() else tidy(t or "") for t in values], which


def distinct_joined(columns: Sequence[Cells]) -> tuple[list[str], Ints]:
    """As `distinct`, for the texts of some columns with slashes between."""
    texts, which = distinct(columns[0])
    for more, which_more in map(distinct, columns[1:]):
        pairs, which = np.unique(
            which.astype(np.int64) * len(more) + which_more, return_inverse=True
        )
        texts = [f"{texts[pair // len(more)]}/{more[pair % len(more)]}" for pair in pairs.tolist()]
    return texts, which


def are_numbers(cells: Cells) -> bool:
    """Whether they are typed as such."""
    if isinstance(cells, list):
        return (
            _NUMBER_TYPES.issuperset(map(type, cells[:1])) and {*map(type, cells)} <= _NUMBER_TYPES
        )
    return bool(pa.types.is_floating(cells.type))


def _is_text(cells: Cells) -> bool:
    """Whether Arrow's functions of text apply."""
    return not isinstance(cells, list) and cells.type in (pa.string(), pa.large_string())


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some text proves, and `?` if a comma could be either sort."""
    marks = set()
    for text in texts:
        text = split_unit(text)[0].translate(_TIDY)
        fits = [m for m in ".," if _DECIMAL[m].fullmatch(text) or _GROUPED[m].fullmatch(text)]
        if len(fits) == 1:
            marks.add(fits[0])
        elif fits and "," in text:
            marks.add("?")
    return marks


def read_number(text: str, decimal: str | None, missing: Collection[str] = ()) -> float:
    """With no known decimal mark, either serves, but `1,234` is unreadable."""
    if "_" not in text and (decimal != "," or "." not in text):
        with contextlib.suppress(ValueError):
            number = float(text.replace(",", ".") if decimal == "," else text)
            return BAD_NUMBER if math.isinf(number) else number
    if (word := text.casefold()) in MISSING_WORDS or word in missing:
        return math.nan
    text = text.translate(_TIDY)
    shown = marks_shown([text])
    mark = decimal or (shown.pop() if shown else ".")
    if mark in _GROUPED and (_GROUPED[mark].fullmatch(text) or _DECIMAL[mark].fullmatch(text)):
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))
    return float(text) if re.fullmatch(r"-\d+", text) else BAD_NUMBER


def read_numbers(cells: Cells, decimal: str | None, missing: Collection[str] = ()) -> Floats:
    numbers = _cast_to_numbers(cells, decimal)
    if numbers is None:
        texts, which = distinct(cells)
        numbers = np.array([read_number(text, decimal, missing) for text in texts], float)[which]
    return np.where(np.isinf(numbers), BAD_NUMBER, numbers)


def split_unit(text: str) -> tuple[str, Unit | None]:
    """The number and the unit in `29.4 °C`."""
    match = _WITH_UNIT.fullmatch(text[:64]) if text.strip("0123456789.,-") else None
    unit = find_measure(match[2]) if match else None
    return (match[1], unit) if match and unit else (text, None)


def read_quantities(cells: Cells, decimal: str | None, wanted: Unit | None) -> Floats:
    """The numbers that carry their unit, in the one that is wanted. The rest are unreadable."""
    texts, which = distinct(cells)
    written = list(map(split_unit, texts))
    numbers = np.array([read_number(n, decimal) if unit else BAD_NUMBER for n, unit in written])
    return in_unit(numbers, [unit for _, unit in written], np.arange(len(texts)), wanted)[which]


def in_unit(values: Floats, units: list[Unit | None], which: Ints, wanted: Unit | None) -> Floats:
    """Each value is in one of these units. Where none is wanted, power is in kW."""
    values = values.copy()
    for unit in filter(None, set(units)):
        rows = np.array([each == unit for each in units])[which] & np.isfinite(values)
        target = wanted or (find_measure("kW") if unit.base == "W" else None) or unit
        values[rows] = restate(values[rows], unit, target)
    return values


def time_texts(columns: Sequence[Cells]) -> tuple[list[str], Ints]:
    """As `distinct`, for a time that may be spread over a date's column and a clock's."""
    texts, which = distinct(columns[0])
    if len(columns) == 1:
        return texts, which
    days = [re.sub(r"[T ]00:00(:00(\.0+)?)?$", "", text) for text in texts]
    clocks, which_clock = distinct(columns[1])
    pairs = zip(which.tolist(), which_clock.tolist(), strict=True)
    # A whole stamp needs no date before it.
    is_part = [
        bool(text) and not re.match(r"\d{4}-|.{8,}[ T]\d\d?:|[\d.]{9}", text) for text in clocks
    ]
    joined = [f"{days[day]} {clocks[at]}" if is_part[at] else clocks[at] for day, at in pairs]
    return joined, np.arange(len(joined))


def read_time(text: str, clock: Clock, decimal: str | None) -> times.Time:
    if not text:
        raise TimeError("is empty")
    if ":" not in text and "%" not in (clock.format or ""):
        number = read_number(text, decimal)
        if math.isfinite(number):
            return clock.read(number)
    return clock.read(text)


def read_times(
    columns: Sequence[Cells], clock: Clock, decimal: str | None
) -> tuple[Ints, Floats, Ints]:
    """Each row's form of time, its ticks if it is a number, and else its microseconds."""
    first = columns[0]
    if clock.parts:
        return _read_spread(columns, clock, decimal)
    if len(columns) == 1 and not isinstance(first, list) and pa.types.is_temporal(first.type):
        counts = to_numpy(first, np.int64, times.EARLIEST_US - 1)
        if pa.types.is_duration(first.type):
            return np.where(counts < 0, UNREADABLE, TICKS), counts / 1e6, np.zeros_like(counts)
        return _stamps(UTC if first.type.tz else LOCAL, counts)
    may_cast = len(columns) == 1 and "%" not in (clock.format or "") and len(first)
    if may_cast and (quick := _cast_to_stamps(first) or _cast_to_counts(first, clock, decimal)):
        return quick
    if "%" not in (clock.format or "") and (quick := _read_in_parts(columns, clock)):
        return quick
    texts, which = time_texts(columns)
    forms, ticks, microseconds = [], [], []
    for text in texts:
        try:
            form, count = read_time(text, clock, decimal)
        except TimeError:
            form, count = UNREADABLE, 0
        forms.append(form)
        ticks.append(count)
        microseconds.append(0 if form == TICKS else count)
    return (
        np.array(forms, np.int64)[which],
        np.array(ticks, float)[which],
        np.array(microseconds, np.int64)[which],
    )


def _read_spread(
    columns: Sequence[Cells], clock: Clock, decimal: str | None
) -> tuple[Ints, Floats, Ints]:
    """From columns such as year, month, day and hour."""
    microseconds = np.zeros(len(columns[0]))
    counts = {}
    for part, column in zip(clock.parts, columns, strict=True):
        if part == "date":
            forms, _, stamps = read_times([column], Clock(clock.format), decimal)
            microseconds += np.where(forms == LOCAL, stamps, np.nan)
        elif part == "clock":
            texts, which = distinct(column)
            read = (times.read_clock(text) if text else None for text in texts)
            microseconds += np.array([each[1] if each else np.nan for each in read])[which]
        else:
            least, most = _PART_RANGES[part]
            numbers = read_numbers(column, decimal)
            counts[part] = np.where((numbers >= least) & (numbers <= most), numbers, np.nan)
    if "year" in counts:
        year = counts["year"] + 2000 * (counts["year"] < 100)
        months = 12 * (year - 1970) + counts.get("month", 1) - 1
        start, end = (
            (np.nan_to_num(months) + n)
            .astype(np.int64)
            .astype("M8[M]")
            .astype("M8[D]")
            .astype(float)
            for n in (0, 1)
        )
        day = start + counts.get("day", 1) - 1
        day = np.where((day < end) & ~np.isnan(months), day, np.nan)
        microseconds += (day + counts.get("day of year", 1) - 1) * 86400e6
    for part, size_us in (("hour", 3600e6), ("minute", 60e6), ("second", 1e6)):
        microseconds += np.rint(counts.get(part, 0) * size_us)
    return _stamps(LOCAL, microseconds)


def _read_in_parts(columns: Sequence[Cells], clock: Clock) -> tuple[Ints, Floats, Ints] | None:
    """Stamps hardly repeat, but their dates and their times of day do."""
    if not all(map(_is_text, columns)):
        return None
    if len(columns) == 2:
        (days, which_day), (clocks, which_clock) = map(distinct, columns)
    else:
        parts = pc.split_pattern(columns[0], " ", max_splits=1).flatten()
        if len(parts) != 2 * len(columns[0]):
            return None
        texts, which = distinct(parts)
        (days, which_day), (clocks, which_clock) = (_used(texts, which[n::2]) for n in (0, 1))
    try:
        starts = [times.read_date(day, clock.format) for day in days]
    except TimeError:
        return None
    rests = [times.read_clock(text) if text else None for text in clocks]
    if not starts or None in starts or None in rests:
        return None
    forms, microseconds = np.array(rests, np.int64)[which_clock].T
    return _stamps(forms, microseconds + np.array(starts, np.int64)[which_day])


def _used(texts: list[str], which: Ints) -> tuple[list[str], Ints]:
    is_used = np.bincount(which, minlength=len(texts)) > 0
    return list(itertools.compress(texts, is_used.tolist())), (np.cumsum(is_used) - 1)[which]


def _stamps(forms: Ints | int, microseconds: Any) -> tuple[Ints, Floats, Ints]:
    is_fit = (microseconds >= times.EARLIEST_US) & (microseconds <= times.LATEST_US)
    counts = np.where(is_fit, microseconds, 0).astype(np.int64, copy=False)
    return np.where(is_fit, forms, UNREADABLE), np.zeros(len(counts)), counts


def _cast_to_numbers(cells: Cells, decimal: str | None) -> Any:
    if are_numbers(cells):
        is_list = isinstance(cells, list)
        return np.array(cells, float) if is_list else to_numpy(cells, np.float64, math.nan)
    if not _is_text(cells):
        return None
    if decimal == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        # A cast that fails is slow, so a few cells are tried first.
        cells[:8].cast(pa.float64())
        return to_numpy(cells.cast(pa.float64()), np.float64, math.nan)
    except pa.ArrowInvalid:
        return None


def _cast_to_stamps(cells: Cells) -> tuple[Ints, Floats, Ints] | None:
    first = cells[0].as_py() if _is_text(cells) else None
    if not (first and re.match(r"\d{4}-", first)):
        return None
    is_zoned = bool(_ZONED.search(first))
    try:
        stamps = cells.cast(pa.timestamp("us", "UTC" if is_zoned else None))
    except pa.ArrowInvalid:
        return None
    return _stamps(UTC if is_zoned else LOCAL, to_numpy(stamps, np.int64, times.EARLIEST_US - 1))


def _cast_to_counts(
    cells: Cells, clock: Clock, decimal: str | None
) -> tuple[Ints, Floats, Ints] | None:
    numbers = None if clock.format in ("serial", "year") else _cast_to_numbers(cells, decimal)
    if numbers is None:
        return None
    numbers[~(np.abs(numbers) < 1e30)] = math.nan
    sizes_us = np.zeros(len(numbers))
    if clock.format in times.COUNTED_FORMATS:
        sizes_us[:] = times.COUNTED_FORMATS[clock.format][0]
    for name in () if clock.format else clock.epochs:
        size_us = times.COUNTED_FORMATS[name][0]
        sizes_us[times.is_recent(numbers * size_us)] = size_us
    forms, _, microseconds = _stamps(UTC, np.rint(numbers * sizes_us))
    ticks = numbers * clock.ticks_per_unit
    plain_forms = np.where(np.abs(ticks) <= times.MAX_TICKS, TICKS, UNREADABLE)
    return np.where(sizes_us > 0, forms, plain_forms), ticks, microseconds
