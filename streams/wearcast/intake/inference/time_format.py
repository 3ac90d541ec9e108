"""Works out how a time column is written: its format, zone, unit and order of day and month."""

import contextlib
import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from datetime import tzinfo

import numpy as np

from wearcast.intake.inference.time_column import (
    alternative_time_columns,
    calendar_parts,
    counts_cycles,
    detect_style,
)
from wearcast.intake.meaning import cells, mapping, times
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.times import DateOrderError, TimeError, TimeParser
from wearcast.intake.meaning.units import Unit, units_with_base
from wearcast.intake.meaning.zones import find_zone
from wearcast.intake.plan import ReadPurpose, TimeColumn
from wearcast.intake.sample import Sample
from wearcast.intake.settings import InputSettings
from wearcast_models.arrays import Floats

# Spreadsheets count days. These are the years 1982 to 2064.
_SPREADSHEET_SERIAL_RANGE = (30_000, 60_000)
_RATE_SAMPLE_ROWS = 3000
_COMPACT_PATTERNS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
FORMAT_NAMES = {
    "day_first": "day first",
    "month_first": "month first",
    "epoch_s": "seconds since 1970",
    "epoch_ms": "milliseconds since 1970",
    "epoch_us": "microseconds since 1970",
    "epoch_ns": "nanoseconds since 1970",
    "serial": "spreadsheet serials",
    "year": "calendar years",
}
_ZONE_KEYS = ("timezone", "tz", "utcoffset", "zeitzone", "fuseauhoraire", "zonahoraria")
_PARTS_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")


def _parts_of(headers: Sequence[str]) -> tuple[str, ...]:
    """Return the calendar part in each time column. One column, or a date and a clock, gives ()."""
    parts = calendar_parts(headers)
    if len(headers) < 2 or (len(headers) == 2 and parts[1] in (None, "date")):
        return ()
    if None not in parts[:-1]:
        return tuple(part or "clock" for part in parts)
    if len(headers) > len(_PARTS_IN_ORDER):
        raise naming.ColumnError(f"a time has at most the columns {', '.join(_PARTS_IN_ORDER)}")
    return _PARTS_IN_ORDER[: len(headers)]


def describe_time(sample: Sample, indices: tuple[int, ...], purpose: ReadPurpose) -> TimeColumn:
    """Infer the format, zone and unit of the time in these columns.

    Raise `ColumnError` if the cells contradict each other or the settings.
    """
    column = _describe(sample, indices, purpose.settings, purpose.time_unit)
    unit = mapping.time_unit_in(column.header)
    is_timed = column.style == "elapsed" or (column.style == "number" and unit)
    if purpose.time_unit == "cycle" and is_timed and not counts_cycles(column.header):
        raise naming.ColumnError(
            f"time_unit is cycle, but '{column.header}' is a time. Name the column that counts "
            "the cycles with --column time=HEADER, or leave out `time_unit`"
        )
    if column.style == "local" and not column.clock.zone and (zone := _stated_zone(sample)):
        return column._replace(clock=dataclasses.replace(column.clock, zone=zone))
    is_bare = not (unit or purpose.time_unit or "time" in purpose.settings.units)
    if column.style == "number" and is_bare and (seen := _unit_from_date_column(sample, column)):
        clock = dataclasses.replace(column.clock, ticks_per_unit=seen.factor)
        return column._replace(clock=clock, unit_inferred=seen)
    return column


def seconds_per_tick(sample: Sample, column: TimeColumn) -> float | None:
    """Measure the seconds that pass per tick of the elapsed time `column`, by a date beside it.

    Return None if the sample has no date column, or if that is too coarse to tell.
    """
    written = [sample.chunk.columns[index][:_RATE_SAMPLE_ROWS] for index in column.indices]
    forms, ticks, _ = cells.read_times(written, column.clock, column.decimal)
    for (index,) in alternative_time_columns(sample, column)[:1]:
        for order in times.DATE_ORDERS:
            dated, _, stamps = cells.read_times(
                [sample.chunk.columns[index][:_RATE_SAMPLE_ROWS]], TimeParser(order), None
            )
            rows = np.flatnonzero((forms == times.TICKS) & (dated >= times.LOCAL))
            if len(rows) > len(forms) / 2 and (count := len(np.unique(stamps[rows]))) >= 5:
                # Compare rows far enough apart that the date's rounding is small beside the step.
                lag = min(20 * len(rows) // count, len(rows) // 4)
                steps, spans = (
                    values[rows][lag:] - values[rows][:-lag] for values in (ticks, stamps / 1e6)
                )
                if (steps > 0).any():
                    return float(np.median(spans[steps > 0] / steps[steps > 0]))
    return None


def _unit_from_date_column(sample: Sample, column: TimeColumn) -> Unit | None:
    rate = seconds_per_tick(sample, column) if sample.has_rows else None
    return next((u for u in units_with_base("s") if rate and abs(rate / u.factor - 1) < 0.15), None)


def _stated_zone(sample: Sample) -> tzinfo | None:
    text = next(filter(None, map(sample.preamble.get, _ZONE_KEYS)), None)
    if not text:
        return None
    named = re.search(r"[A-Z]\w+/[\w/+-]+", text)
    for name in (text, named[0] if named else text.partition(" (")[0]):
        with contextlib.suppress(ValueError):
            return find_zone(name)
    raise naming.ColumnError(
        f"it states the time zone '{text:.60}', which is not known here. "
        "Name it, as in --set timezone=Europe/Paris"
    )


def _describe(
    sample: Sample, indices: tuple[int, ...], settings: InputSettings, time_unit: str | None
) -> TimeColumn:
    """Infer the time's style and format. `time_unit` is None unless the user set it."""
    header = "+".join(sample.headers[index] or str(index + 1) for index in indices)
    clock = mapping.make_time_parser(header, settings, time_unit or "s")
    if parts := _parts_of([sample.headers[index] for index in indices]):
        column = TimeColumn(indices, header, dataclasses.replace(clock, parts=parts), None, "local")
        is_open = sample.has_rows and parts[0] == "date" and not settings.time_format
        return _infer_date_order(sample, column) if is_open else column
    says_stamp = mapping.suggests_timestamp(header) or bool(sample.topic) or "." in header
    if not sample.has_rows:
        epochs = times.likely_epochs(says_stamp) if says_stamp or not time_unit else ()
        return TimeColumn(
            indices, header, dataclasses.replace(clock, epochs=epochs), None, "number"
        )
    texts = sample.texts(*indices)
    style = detect_style(texts, clock.format) or "number"
    decimal = sample.decimal(indices[0], settings.decimal) if style == "number" else None
    column = TimeColumn(indices, header, clock, decimal, style)
    if style == "number" and not clock.format:
        numbers = np.array([cells.read_number(text, decimal) for text in texts])
        guess = _guess_numeric_format(
            numbers[np.isfinite(numbers)], header, says_stamp, has_unit=time_unit is not None
        )
        column = column.with_format(guess) if guess else column
    elif not settings.time_format and any(map(times.infer_date_order, texts)):
        return _infer_date_order(sample, column)
    if style == "number" and (time_format := column.clock.format or "").startswith(
        ("%", "s", "e", "y")
    ):
        column = column._replace(style="zoned" if time_format.startswith("epoch") else "local")
    return column


def time_notes(column: TimeColumn, settings: InputSettings, time_unit: str) -> list[str]:
    """Return sentences that tell the user what was assumed about the times."""
    notes = []
    time_format = column.clock.format
    if time_format and not settings.time_format and time_format != "number":
        described = FORMAT_NAMES.get(time_format, time_format)
        notes.append(f"times are read as {described} (time_format={time_format})")
    if column.style == "local" and not (column.clock.zone and settings.timezone):
        zone = column.clock.zone or "UTC"
        notes.append(f"times name no zone, and are read as {zone}; `timezone` sets another")
    if (seen := column.unit_inferred) and seen.name != "s":
        notes.append(
            f"the date beside it shows that '{column.header}' is in {seen.name} (units.time)"
        )
    unit = mapping.time_unit_in(column.header)
    if column.style == "number" and unit and {unit.name, time_unit}.isdisjoint({"cycle"}):
        notes += [f"times are converted from {unit.name} to {time_unit}"] * (unit.name != time_unit)
    return notes


def _guess_numeric_format(
    numbers: Floats, header: str, says_stamp: bool, *, has_unit: bool
) -> str | None:
    """Return a time format if the numbers are clearly dates: years, YYYYMMDD, epochs or serials."""
    is_calendar = len(numbers) and numbers.min() >= 1900 and numbers.max() <= 2100
    if is_calendar and {"year", "years", "yr", "jahr", "date"} & set(naming.split_words(header)):
        return "year"
    if not len(numbers) or (has_unit and not says_stamp):
        return None
    low, middle, high = np.quantile(numbers, (0.1, 0.5, 0.9), method="nearest").tolist()
    pattern = _COMPACT_PATTERNS.get(len(f"{middle:.0f}"))
    if pattern and (says_stamp or middle > 1e11) and 1980 < int(f"{middle:.0f}"[:4]) < 2100:
        written = [f"{number:.0f}" for number in numbers]
        if sum(detect_style([text], pattern) is not None for text in written) > 0.9 * len(written):
            return pattern
    if epoch := times.guess_epoch(middle, times.likely_epochs(says_stamp)):
        return epoch
    if not _SPREADSHEET_SERIAL_RANGE[0] <= low <= high <= _SPREADSHEET_SERIAL_RANGE[
        1
    ] or mapping.time_unit_in(header):
        return None
    # Read as days, they fall on whole minutes, which other decimals would hardly do by chance.
    uneven = numbers[np.round(numbers, 3) != numbers]
    off_s = np.abs(uneven * 1440 - np.rint(uneven * 1440)) * 60
    are_whole_minutes = len(uneven) >= 2 and np.mean(off_s < 0.5) > 0.9
    is_dated = "dat" in naming.normalize(header) or (says_stamp and high - low < len(numbers) / 2)
    return "serial" if are_whole_minutes or is_dated else None


def _infer_date_order(sample: Sample, column: TimeColumn) -> TimeColumn:
    """Read the table until a day above 12 shows whether the day or the month comes first."""
    ambiguous, is_dotted = None, False
    for chunk in sample.chunks(column.indices[:1]):
        texts, _ = cells.factorize(chunk.columns[column.indices[0]])
        dates = dict.fromkeys(text.partition(" ")[0] for text in texts)
        shown = Counter(times.infer_date_order(date.replace(".", "/")) for date in dates)
        if counts := sorted((shown[order], order) for order in times.DATE_ORDERS if shown[order]):
            if len(counts) > 1 and counts[0][0] > counts[1][0] / 10:
                raise naming.ColumnError(
                    "some dates have the day first and others the month. Export them again, "
                    "or set time_format to day_first or month_first and have the rest rejected"
                )
            return column.with_format(counts[-1][1])
        is_dotted |= any(times.infer_date_order(date) == "day_first" for date in dates)
        ambiguous = ambiguous or next(filter(_is_ambiguous, dates), None)
    if is_dotted and not column.clock.format:
        return column.with_format("day_first")
    return column if column.clock.format else column._replace(ambiguous_date=ambiguous)


def _is_ambiguous(date: str) -> bool:
    try:
        TimeParser().read(date)
    except TimeError as error:
        return isinstance(error, DateOrderError)
    return False
