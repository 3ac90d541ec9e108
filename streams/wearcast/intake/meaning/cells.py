"""This module parses whole columns of cells as numbers, times or names.

Arrow casts a column in one step where it can. Otherwise the column is factorized into its distinct
texts and a code per row, and Python parses each distinct text once.

In this module, `decimal` is the column's decimal mark, or None if that is unknown.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wearcast.intake.formats.table import Cells, StringList, cell_text, to_numpy
from wearcast.intake.limits import normalize_name
from wearcast.intake.meaning import times
from wearcast.intake.meaning.times import LOCAL, TICKS, UNREADABLE, UTC, TimeError, TimeParser
from wearcast.intake.meaning.units import Unit, convert_between, find_any_unit
from wearcast.intake.parsed_rows import Numbering
from wearcast_models.arrays import Floats, Ints

# An unreadable number becomes this value. A missing one becomes NaN.
BAD_NUMBER = math.inf

MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "\\n", "na", "n/a", "n.a.", "#n/a", "#na", "#nv"}
    | {"nan", "nat", "<na>", "null", "none", "nil", "missing", "no data"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}
    # Historians write these words in place of a value.
    | {"bad", "bad input", "bad data", "bad total", "i/o timeout", "comm fail", "not connect"}
    | {"scan off", "shutdown", "intf shut", "pt created", "configure", "calc failed", "calc off"}
    | {"out of serv", "no sample", "no result", "over range", "under range", "unit down"}
)
_WITH_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_DECIMAL = {mark: re.compile(rf"[-+]?\d*[{mark}]\d+(?:[eE][-+]?\d+)?") for mark in ".,"}
_TO_ASCII = str.maketrans("−\xa0\u202f’", "-  '")
_NUMBER_TYPES = {float, int, type(None)}
_WITH_UNIT = re.compile(r"([-+−]?[\d.,' \xa0\u202f]*\d(?:[eE][-+]?\d+)?)\s*(\D.{0,11})")
_PART_RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31), "day of year": (1, 367)}
_PART_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 61)}
_ZONED = re.compile(r":.*[-+Z]")


def factorize(cells: Cells) -> tuple[list[str], Ints]:
    """Return a column's distinct texts, trimmed, and each row's index into that list.

    Texts that differ only in padding stay separate entries.
    """
    if isinstance(cells, list):
        # Cells are compared as text, because 1 and True would be the same key in a dict.
        is_text = isinstance(cells, StringList) or {*map(type, cells)} == {str}
        texts = cells if is_text else map(cell_text, cells)
        numbering = Numbering()
        codes = np.fromiter(map(numbering.__getitem__, texts), np.int64, len(cells))
        values: Iterable[str | None] = numbering
    else:
        encoded = cells.dictionary_encode(null_encoding="encode")
        values, codes = encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32, 0)
        values = values if _is_text(cells) else map(cell_text, values)
    return [
        t.strip(" \t\n\0") if t and t.isascii() else normalize_name(t or "") for t in values
    ], codes


def factorize_joined(columns: Sequence[Cells]) -> tuple[list[str], Ints]:
    """Join each row's cells with slashes, and return the distinct texts and each row's index."""
    texts, codes = factorize(columns[0])
    for more, more_codes in map(factorize, columns[1:]):
        pairs, codes = np.unique(
            codes.astype(np.int64) * len(more) + more_codes, return_inverse=True
        )
        texts = [f"{texts[pair // len(more)]}/{more[pair % len(more)]}" for pair in pairs.tolist()]
    return texts, codes


def are_numbers(cells: Cells) -> bool:
    """Return whether a column's cells are typed as numbers, rather than as text."""
    if isinstance(cells, list):
        return (
            _NUMBER_TYPES.issuperset(map(type, cells[:1])) and {*map(type, cells)} <= _NUMBER_TYPES
        )
    return bool(pa.types.is_floating(cells.type))


def _is_text(cells: Cells) -> bool:
    """Return whether the cells are an Arrow string array, to which Arrow's text functions apply."""
    return not isinstance(cells, list) and cells.type in (pa.string(), pa.large_string())


def infer_decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks, `.` or `,`, that these numbers use unambiguously.

    The set also holds `?` if some comma could be a decimal mark or a thousands separator.
    """
    marks = set()
    for text in texts:
        text = split_unit(text)[0].translate(_TO_ASCII)
        fits = [
            m for m in ".," if _DECIMAL[m].fullmatch(text) or _WITH_THOUSANDS[m].fullmatch(text)
        ]
        if len(fits) == 1:
            marks.add(fits[0])
        elif fits and "," in text:
            marks.add("?")
    return marks


def read_number(text: str, decimal: str | None, missing: Collection[str] = ()) -> float:
    """Parse one number. Return NaN if it is missing, and `BAD_NUMBER` if it is unreadable.

    `decimal` is the decimal mark. If it is None, either mark is accepted, but the ambiguous `1,234`
    is unreadable. `missing` holds further lower-case words for a missing value. `BAD_NUMBER` is
    infinity.
    """
    if "_" not in text and (decimal != "," or "." not in text):
        with contextlib.suppress(ValueError):
            number = float(text.replace(",", ".") if decimal == "," else text)
            return BAD_NUMBER if math.isinf(number) else number
    if (word := text.casefold()) in MISSING_WORDS or word in missing:
        return math.nan
    text = text.translate(_TO_ASCII)
    marks = infer_decimal_marks([text])
    mark = decimal or (marks.pop() if marks else ".")
    if mark in _WITH_THOUSANDS and (
        _WITH_THOUSANDS[mark].fullmatch(text) or _DECIMAL[mark].fullmatch(text)
    ):
        return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))
    return float(text) if re.fullmatch(r"-\d+", text) else BAD_NUMBER


def read_numbers(cells: Cells, decimal: str | None, missing: Collection[str] = ()) -> Floats:
    """Parse a column to floats, with NaN for a missing cell and infinity for an unreadable one.

    `decimal` is the decimal mark, or None if unknown. `missing` holds further lower-case words for
    a missing value.
    """
    numbers = _cast_to_numbers(cells, decimal)
    if numbers is None:
        texts, codes = factorize(cells)
        numbers = np.array([read_number(text, decimal, missing) for text in texts], float)[codes]
    return np.where(np.isinf(numbers), BAD_NUMBER, numbers)


def split_unit(text: str) -> tuple[str, Unit | None]:
    """Split text such as `29.4 °C` into the number's text and its unit, or return (text, None)."""
    match = _WITH_UNIT.fullmatch(text[:64]) if text.strip("0123456789.,-") else None
    unit = find_any_unit(match[2]) if match else None
    return (match[1], unit) if match and unit else (text, None)


def read_quantities(cells: Cells, decimal: str | None, wanted: Unit | None) -> Floats:
    """Parse a column whose cells carry a unit, such as `29.4 °C`, and convert it to `wanted`.

    `decimal` is the decimal mark, or None if unknown. A cell with no unit, or with a unit of
    another quantity, becomes infinite. If `wanted` is None, only power is converted, to kW.
    """
    texts, codes = factorize(cells)
    written = list(map(split_unit, texts))
    numbers = np.array([read_number(n, decimal) if unit else BAD_NUMBER for n, unit in written])
    return convert_rows(numbers, [unit for _, unit in written], np.arange(len(texts)), wanted)[
        codes
    ]


def convert_rows(
    values: Floats, units: list[Unit | None], codes: Ints, wanted: Unit | None
) -> Floats:
    """Return a copy of `values`, each converted from its own unit to the unit `wanted`.

    Row i is in `units[codes[i]]`. A value with no unit is unchanged, and one in a unit of another
    quantity becomes infinite. If `wanted` is None, only power is converted, to kW.
    """
    values = values.copy()
    for unit in filter(None, set(units)):
        rows = np.array([row_unit == unit for row_unit in units])[codes] & np.isfinite(values)
        target = wanted or (find_any_unit("kW") if unit.base == "W" else None) or unit
        values[rows] = convert_between(values[rows], unit, target)
    return values


def factorize_times(columns: Sequence[Cells]) -> tuple[list[str], Ints]:
    """Return the texts of a time column, and each row's index into that list.

    With two columns, a date and a time of day, each row's two cells are joined.
    """
    texts, codes = factorize(columns[0])
    if len(columns) == 1:
        return texts, codes
    days = [re.sub(r"[T ]00:00(:00(\.0+)?)?$", "", text) for text in texts]
    times_of_day, time_codes = factorize(columns[1])
    pairs = zip(codes.tolist(), time_codes.tolist(), strict=True)
    # A full timestamp needs no date before it.
    needs_date = [
        bool(text) and not re.match(r"\d{4}-|.{8,}[ T]\d\d?:|[\d.]{9}", text)
        for text in times_of_day
    ]
    joined = [
        f"{days[day]} {times_of_day[at]}" if needs_date[at] else times_of_day[at]
        for day, at in pairs
    ]
    return joined, np.arange(len(joined))


def read_time(text: str, parser: TimeParser, decimal: str | None) -> times.ParsedTime:
    """Parse one cell's number or timestamp to (form, count), or raise `TimeError`.

    The form is `TICKS` for a count of ticks, or `LOCAL` or `UTC` for microseconds since 1970.
    `decimal` is a number's decimal mark, or None if unknown.
    """
    if not text:
        raise TimeError("is empty")
    if ":" not in text and "%" not in (parser.format or ""):
        number = read_number(text, decimal)
        if math.isfinite(number):
            return parser.read(number)
    return parser.read(text)


def read_times(
    columns: Sequence[Cells], parser: TimeParser, decimal: str | None
) -> tuple[Ints, Floats, Ints]:
    """Parse a time column, or the columns that make up a time, to (forms, ticks, microseconds).

    Each array has an entry per row. Where the form is `TICKS`, the time is a plain number or a
    duration, and is in `ticks`. Where it is `LOCAL` or `UTC`, the time is a date, and is in
    `microseconds` since 1970. A row that cannot be parsed has the form `UNREADABLE`.
    """
    first = columns[0]
    if parser.parts:
        return _read_time_components(columns, parser, decimal)
    if len(columns) == 1 and not isinstance(first, list) and pa.types.is_temporal(first.type):
        counts = to_numpy(first, np.int64, times.EARLIEST_US - 1)
        if pa.types.is_duration(first.type):
            return np.where(counts < 0, UNREADABLE, TICKS), counts / 1e6, np.zeros_like(counts)
        return _as_timestamps(UTC if first.type.tz else LOCAL, counts)
    may_cast = len(columns) == 1 and "%" not in (parser.format or "") and len(first)
    if may_cast and (
        parsed := _cast_to_timestamps(first) or _cast_numeric_times(first, parser, decimal)
    ):
        return parsed
    if "%" not in (parser.format or "") and (parsed := _read_dates_and_times(columns, parser)):
        return parsed
    texts, codes = factorize_times(columns)
    forms, ticks, microseconds = [], [], []
    for text in texts:
        try:
            form, count = read_time(text, parser, decimal)
        except TimeError:
            form, count = UNREADABLE, 0
        forms.append(form)
        ticks.append(count)
        microseconds.append(0 if form == TICKS else count)
    return (
        np.array(forms, np.int64)[codes],
        np.array(ticks, float)[codes],
        np.array(microseconds, np.int64)[codes],
    )


def _read_time_components(
    columns: Sequence[Cells], parser: TimeParser, decimal: str | None
) -> tuple[Ints, Floats, Ints]:
    """Build local timestamps from separate columns, such as year, month, day and hour."""
    microseconds = np.zeros(len(columns[0]))
    counts = {}
    for part, column in zip(parser.parts, columns, strict=True):
        if part == "date":
            forms, _, timestamps = read_times([column], TimeParser(parser.format), decimal)
            microseconds += np.where(forms == LOCAL, timestamps, np.nan)
        elif part == "clock":
            texts, codes = factorize(column)
            parsed_times = (times.read_time_of_day(text) if text else None for text in texts)
            microseconds += np.array([parsed[1] if parsed else np.nan for parsed in parsed_times])[
                codes
            ]
        else:
            low, high = _PART_RANGES[part]
            numbers = read_numbers(column, decimal)
            counts[part] = np.where((numbers >= low) & (numbers <= high), numbers, np.nan)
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
    return _as_timestamps(LOCAL, microseconds)


def _read_dates_and_times(
    columns: Sequence[Cells], parser: TimeParser
) -> tuple[Ints, Floats, Ints] | None:
    """Parse the distinct dates and times of day separately, or return None if any fails.

    This is fast because timestamps hardly repeat, but their dates and times of day do.
    """
    if not all(map(_is_text, columns)):
        return None
    if len(columns) == 2:
        (days, day_codes), (times_of_day, time_codes) = map(factorize, columns)
    else:
        parts = pc.split_pattern(columns[0], " ", max_splits=1).flatten()
        if len(parts) != 2 * len(columns[0]):
            return None
        texts, codes = factorize(parts)
        (days, day_codes), (times_of_day, time_codes) = (
            _drop_unused(texts, codes[n::2]) for n in (0, 1)
        )
    try:
        starts = [times.read_date(day, parser.format) for day in days]
    except TimeError:
        return None
    day_offsets = [times.read_time_of_day(text) if text else None for text in times_of_day]
    if not starts or None in starts or None in day_offsets:
        return None
    forms, microseconds = np.array(day_offsets, np.int64)[time_codes].T
    return _as_timestamps(forms, microseconds + np.array(starts, np.int64)[day_codes])


def _drop_unused(texts: list[str], codes: Ints) -> tuple[list[str], Ints]:
    is_used = np.bincount(codes, minlength=len(texts)) > 0
    return list(itertools.compress(texts, is_used.tolist())), (np.cumsum(is_used) - 1)[codes]


def _as_timestamps(forms: Ints | int, microseconds: Any) -> tuple[Ints, Floats, Ints]:
    """Return timestamps as `read_times` does, with those out of range marked `UNREADABLE`."""
    in_range = (microseconds >= times.EARLIEST_US) & (microseconds <= times.LATEST_US)
    counts = np.where(in_range, microseconds, 0).astype(np.int64, copy=False)
    return np.where(in_range, forms, UNREADABLE), np.zeros(len(counts)), counts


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


def _cast_to_timestamps(cells: Cells) -> tuple[Ints, Floats, Ints] | None:
    first = cells[0].as_py() if _is_text(cells) else None
    if not (first and re.match(r"\d{4}-", first)):
        return None
    is_zoned = bool(_ZONED.search(first))
    try:
        timestamps = cells.cast(pa.timestamp("us", "UTC" if is_zoned else None))
    except pa.ArrowInvalid:
        return None
    return _as_timestamps(
        UTC if is_zoned else LOCAL, to_numpy(timestamps, np.int64, times.EARLIEST_US - 1)
    )


def _cast_numeric_times(
    cells: Cells, parser: TimeParser, decimal: str | None
) -> tuple[Ints, Floats, Ints] | None:
    numbers = None if parser.format in ("serial", "year") else _cast_to_numbers(cells, decimal)
    if numbers is None:
        return None
    numbers[~(np.abs(numbers) < 1e30)] = math.nan
    sizes_us = np.zeros(len(numbers))
    if parser.format in times.EPOCH_FORMATS:
        sizes_us[:] = times.EPOCH_FORMATS[parser.format][0]
    for name in () if parser.format else parser.epochs:
        size_us = times.EPOCH_FORMATS[name][0]
        sizes_us[times.is_recent(numbers * size_us)] = size_us
    forms, _, microseconds = _as_timestamps(UTC, np.rint(numbers * sizes_us))
    ticks = numbers * parser.ticks_per_unit
    plain_forms = np.where(np.abs(ticks) <= times.MAX_TICKS, TICKS, UNREADABLE)
    return np.where(sizes_us > 0, forms, plain_forms), ticks, microseconds
