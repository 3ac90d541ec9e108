"""Chooses a table's time column, and works out how it is written."""

import contextlib
import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from datetime import tzinfo

import numpy as np

from wearcast.intake.inference.sample import Sample
from wearcast.intake.meaning import cells, mapping, times
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.times import Clock, DateOrderError, TimeError
from wearcast.intake.meaning.units import Unit, units_of
from wearcast.intake.meaning.zones import find_zone
from wearcast.intake.plan import Purpose, TimeColumn, TimeStyle
from wearcast.intake.settings import InputSettings
from wearcast_models.arrays import Floats

# Serials of 1982 to 2064.
_SPREADSHEET_SERIAL_RANGE = (30_000, 60_000)
_RATE_SAMPLE_ROWS = 3000
_COMPACT_PATTERNS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_CLOCK_NAMES = ("time", "zeit", "uhrzeit", "heure", "hora", "local time", "time utc", "utc")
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
_PART_NAMES = {
    "year": ("year", "yyyy", "yr", "jahr"),
    "month": ("month", "mo", "mon", "monat"),
    "day": ("day", "dd", "dy"),
    "day of year": ("doy", "dayofyear", "julianday"),
    "date": ("date", "datum"),
    "hour": ("hour", "hh", "hr", "stunde"),
    "minute": ("minute", "min", "mi", "mn"),
    "second": ("second", "sec", "ss"),
}
# Headers that mean a part only after another.
_PARTS_AFTER = {("year", "mm"): "month", ("hour", "mm"): "minute"}
# These are the time only where cycles are asked for.
_CYCLE_NAMES = (
    *("cycle no", "cycle nr", "cycle num", "cycle id", "cycle count", "total cycle", "cyc"),
    *("cyc no", "efc", "zyklus", "zyklen", "ciclo"),
)
_ZONE_KEYS = ("timezone", "tz", "utcoffset", "zeitzone", "fuseauhoraire", "zonahoraria")
_PARTS_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")


def find_time(
    sample: Sample, purpose: Purpose, taken: Collection[int], beside: str = ""
) -> tuple[int, ...]:
    """Empty if there is none. Of nested keys, the nearest to the path `beside` is taken."""
    headers, settings = sample.headers, purpose.settings
    given = mapping.find_given(headers, settings, "time", in_file=sample.has_rows)
    if given or (given := naming.find_path(headers, sample.layout.time)[:1]):
        return tuple(given)
    taken = {*taken, *sample.signals, *sample.ignored}
    groups = _named_times(sample, purpose, taken, beside)
    if not sample.has_rows:
        found = (naming.only(groups[0], headers, "time"),) if groups else ()
        dates = naming.candidates(headers, naming.DATE_NAMES, taken={*taken, *found})
        is_clock = found and naming.candidates([headers[found[0]]], _CLOCK_NAMES)
        return (
            (dates[0][0], *found) if dates and is_clock else _find_split_time(sample, ()) or found
        )
    clocks = [index for group in naming.candidates(headers, _CLOCK_NAMES) for index in group]
    clocks = [index for index in clocks if _mostly(sample.texts(index), times.TIME_OF_DAY.match)]
    others = [index for index in range(len(headers)) if index not in taken]
    is_counted = purpose.time_unit == "cycle" and groups and _counts_cycles(headers[groups[0][0]])
    for group in naming.candidates(headers, naming.DATE_NAMES) if clocks and not is_counted else ():
        if _style(sample.texts(group[0], clocks[0]), None) == "local":
            return group[0], clocks[0]
    if not is_counted and (spread := _find_split_time(sample, clocks)):
        return spread
    # Beside its date, a historian may write a count of its own, such as WinCC's `Time_ms`.
    if sample.signals and groups and not is_counted:
        first = groups[0][0]
        if mapping.time_unit_in(headers[first]) and not holds_epochs(sample, first):
            dated = (n for n in others if _style(sample.texts(n), None) in ("local", "zoned"))
            groups = [[index] for index in dated if index not in clocks][:1] + groups
    # A time of day alone is the last resort, for it does not say which day.
    for group in sorted(groups, key=lambda group: group[0] in clocks):
        if readable := [i for i in group if _style(sample.texts(i), settings.time_format)]:
            return (naming.only(readable, headers, "time"),)
    for index in others:
        if _style(sample.texts(index), None) in ("local", "zoned"):
            following = index + 1 in others and sample.texts(index + 1)
            has_clock = following and _mostly(following, times.TIME_OF_DAY.match)
            is_joined = has_clock and _style(sample.texts(index, index + 1), None)
            return (index, index + 1) if is_joined else (index,)
    if groups:
        return (groups[0][0],)
    timed = [index for index in others if _has_time_unit(headers[index], purpose)]
    if len(timed) == 1:
        return tuple(timed)
    # The record's own timestamp comes last, as it may be that of the sending.
    counted = (n for n in others if holds_epochs(sample, n) and len(sample.texts(n)) > 1)
    return tuple(sorted(counted, key=lambda n: headers[n] == naming.KAFKA_TIME))[:1]


def alternative_time_columns(sample: Sample, time: TimeColumn) -> list[tuple[int, ...]]:
    """Further columns that could be the time, the dated ones first."""
    headers = sample.headers
    named = {index for group in naming.candidates(headers, naming.TIME_NAMES) for index in group}
    found: dict[tuple[int, ...], bool] = {}
    for index, header in enumerate(headers):
        if (
            index not in time.indices
            and index not in sample.signals
            and (index in named or {"time", "date", "stamp"} & set(naming.words(header)))
        ):
            style = _style(sample.texts(index), None)
            is_dated = style in ("local", "zoned")
            if is_dated or (style and index in named and not _counts_cycles(header)):
                found[index,] = is_dated
    return sorted(found, key=lambda indices: not found[indices])


def _named_times(sample: Sample, purpose: Purpose, taken: set[int], beside: str) -> list[list[int]]:
    headers = sample.headers
    is_nested = "." in beside or bool(sample.topic) or bool(sample.signals)
    groups = naming.candidates(headers, (*naming.TIME_NAMES, *["t"] * is_nested), taken=taken)
    counters = [group for group in groups if _counts_cycles(headers[group[0]])]
    if purpose.time_unit == "cycle" and (sample.has_rows or "time" not in headers):
        others = [group for group in groups if group not in counters]
        return counters + naming.candidates(headers, _CYCLE_NAMES, taken=taken) + others
    if purpose.kind_type and "cycle" not in purpose.kind_type.time_units:
        groups = [group for group in groups if group not in counters]
    if "." not in beside:
        return groups

    def distance(index: int) -> tuple[int, int]:
        parents = headers[index].rpartition(".")[0]
        return (0, -len(parents)) if beside.startswith(parents) else (1, 0)

    return sorted(([index] for group in groups for index in group), key=lambda g: distance(g[0]))


def _counts_cycles(header: str) -> bool:
    unit = mapping.time_unit_in(header)
    return unit.name == "cycle" if unit else bool(naming.candidates([header], _CYCLE_NAMES))


def _has_time_unit(header: str, purpose: Purpose) -> bool:
    takes_cycles = not purpose.kind_type or "cycle" in purpose.kind_type.time_units
    is_fit = takes_cycles or not _counts_cycles(header)
    return header == "t" or (is_fit and mapping.time_unit_in(header) is not None)


def holds_epochs(sample: Sample, index: int) -> bool:
    epochs = times.likely_epochs(True)
    return _mostly(
        sample.texts(index), lambda t: times.guess_epoch(cells.read_number(t, None), epochs)
    )


def _parts_in(headers: Sequence[str]) -> list[str | None]:
    parts: list[str | None] = [None]
    plain = [naming.plain(naming.leaf(header)) for header in headers]
    # Only in German is `Tag` a day.
    for name in ("day" if word == "tag" and "monat" in plain else word for word in plain):
        named = (part for part, names in _PART_NAMES.items() if name in names)
        parts.append(next(named, _PARTS_AFTER.get((parts[-1] or "", name))))
    return parts[1:]


def _find_split_time(sample: Sample, clocks: Sequence[int]) -> tuple[int, ...]:
    """Columns such as year, month and day, unless another is the time by itself."""
    found = {part: index for index, part in enumerate(_parts_in(sample.headers)) if part}
    if "year" in found and ("day of year" in found or "month" in found):
        found.pop("date", None)
    elif (
        "date" in found
        and "hour" in found
        and not any(":" in t for t in sample.texts(found["date"]))
    ):
        found = {
            part: found[part] for part in ("date", "hour", "minute", "second") if part in found
        }
    else:
        return ()
    for index, *_ in naming.candidates(
        sample.headers, naming.TIME_NAMES, taken={*found.values(), *clocks}
    ):
        if not sample.has_rows or _style(sample.texts(index), None):
            return ()
    return (*found.values(), *(clocks[:1] if "hour" not in found else ()))


def _parts_of(headers: Sequence[str]) -> tuple[str, ...]:
    """What each of a time's columns holds. Empty for one, or for a date's and a clock's."""
    parts = _parts_in(headers)
    if len(headers) < 2 or (len(headers) == 2 and parts[1] in (None, "date")):
        return ()
    if None not in parts[:-1]:
        return tuple(part or "clock" for part in parts)
    if len(headers) > len(_PARTS_IN_ORDER):
        raise naming.ColumnError(f"a time has at most the columns {', '.join(_PARTS_IN_ORDER)}")
    return _PARTS_IN_ORDER[: len(headers)]


def describe_time(sample: Sample, indices: tuple[int, ...], purpose: Purpose) -> TimeColumn:
    column = _describe(sample, indices, purpose.settings, purpose.time_unit)
    unit = mapping.time_unit_in(column.header)
    is_timed = column.style == "elapsed" or (column.style == "number" and unit)
    if purpose.time_unit == "cycle" and is_timed and not _counts_cycles(column.header):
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
    """How fast the date beside an elapsed time runs, if there is one fine enough to tell."""
    written = [sample.chunk.columns[index][:_RATE_SAMPLE_ROWS] for index in column.indices]
    forms, ticks, _ = cells.read_times(written, column.clock, column.decimal)
    for (index,) in alternative_time_columns(sample, column)[:1]:
        for order in times.DATE_ORDERS:
            dated, _, stamps = cells.read_times(
                [sample.chunk.columns[index][:_RATE_SAMPLE_ROWS]], Clock(order), None
            )
            rows = np.flatnonzero((forms == times.TICKS) & (dated >= times.LOCAL))
            if len(rows) > len(forms) / 2 and (count := len(np.unique(stamps[rows]))) >= 5:
                # Far enough apart that the date's rounding is small beside the step.
                lag = min(20 * len(rows) // count, len(rows) // 4)
                steps, spans = (
                    values[rows][lag:] - values[rows][:-lag] for values in (ticks, stamps / 1e6)
                )
                if (steps > 0).any():
                    return float(np.median(spans[steps > 0] / steps[steps > 0]))
    return None


def _unit_from_date_column(sample: Sample, column: TimeColumn) -> Unit | None:
    rate = seconds_per_tick(sample, column) if sample.has_rows else None
    return next((u for u in units_of("s") if rate and abs(rate / u.factor - 1) < 0.15), None)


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
    """`time_unit` is None unless the user set it."""
    header = "+".join(sample.headers[index] or str(index + 1) for index in indices)
    clock = mapping.make_clock(header, settings, time_unit or "s")
    if parts := _parts_of([sample.headers[index] for index in indices]):
        column = TimeColumn(indices, header, dataclasses.replace(clock, parts=parts), None, "local")
        is_open = sample.has_rows and parts[0] == "date" and not settings.time_format
        return _infer_date_order(sample, column) if is_open else column
    says_stamp = mapping.says_stamp(header) or bool(sample.topic) or "." in header
    if not sample.has_rows:
        epochs = times.likely_epochs(says_stamp) if says_stamp or not time_unit else ()
        return TimeColumn(
            indices, header, dataclasses.replace(clock, epochs=epochs), None, "number"
        )
    texts = sample.texts(*indices)
    style = _style(texts, clock.format) or "number"
    decimal = sample.decimal(indices[0], settings.decimal) if style == "number" else None
    column = TimeColumn(indices, header, clock, decimal, style)
    if style == "number" and not clock.format:
        numbers = np.array([cells.read_number(text, decimal) for text in texts])
        guess = _guess_numeric_format(
            numbers[np.isfinite(numbers)], header, says_stamp, has_unit=time_unit is not None
        )
        column = column.with_format(guess) if guess else column
    elif not settings.time_format and any(map(times.date_order_shown, texts)):
        return _infer_date_order(sample, column)
    if style == "number" and (time_format := column.clock.format or "").startswith(
        ("%", "s", "e", "y")
    ):
        column = column._replace(style="zoned" if time_format.startswith("epoch") else "local")
    return column


def time_notes(column: TimeColumn, settings: InputSettings, time_unit: str) -> list[str]:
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


def _mostly(texts: Sequence[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(text)) for text in texts) >= len(texts) / 2 > 0


def _style(texts: Sequence[str], time_format: str | None) -> TimeStyle | None:
    """How most of these times are written, or None if most are no times."""
    clock = Clock(time_format if "%" in (time_format or "") else None)
    styles: Counter[TimeStyle] = Counter()
    for text in texts:
        try:
            form, _ = cells.read_time(
                text, clock, "." if "?" in cells.marks_shown([text]) else None
            )
        except DateOrderError:
            form = times.LOCAL
        except TimeError:
            continue
        if form == times.TICKS:
            styles["elapsed" if ":" in text else "number"] += 1
        else:
            styles["local" if form == times.LOCAL else "zoned"] += 1
    return styles.most_common(1)[0][0] if styles.total() >= len(texts) / 3 > 0 else None


def _guess_numeric_format(
    numbers: Floats, header: str, says_stamp: bool, *, has_unit: bool
) -> str | None:
    """A format for numbers that are plainly dates."""
    is_calendar = len(numbers) and numbers.min() >= 1900 and numbers.max() <= 2100
    if is_calendar and {"year", "years", "yr", "jahr", "date"} & set(naming.words(header)):
        return "year"
    if not len(numbers) or (has_unit and not says_stamp):
        return None
    low, middle, high = np.quantile(numbers, (0.1, 0.5, 0.9), method="nearest").tolist()
    pattern = _COMPACT_PATTERNS.get(len(f"{middle:.0f}"))
    if pattern and (says_stamp or middle > 1e11) and 1980 < int(f"{middle:.0f}"[:4]) < 2100:
        written = [f"{number:.0f}" for number in numbers]
        if sum(_style([text], pattern) is not None for text in written) > 0.9 * len(written):
            return pattern
    if epoch := times.guess_epoch(middle, times.likely_epochs(says_stamp)):
        return epoch
    if not _SPREADSHEET_SERIAL_RANGE[0] <= low <= high <= _SPREADSHEET_SERIAL_RANGE[
        1
    ] or mapping.time_unit_in(header):
        return None
    # As days they are whole seconds, which as plain decimals they would hardly be by chance.
    uneven = numbers[np.round(numbers, 3) != numbers]
    off_s = np.abs(uneven * 1440 - np.rint(uneven * 1440)) * 60
    are_whole_minutes = len(uneven) >= 2 and np.mean(off_s < 0.5) > 0.9
    is_dated = "dat" in naming.plain(header) or (says_stamp and high - low < len(numbers) / 2)
    return "serial" if are_whole_minutes or is_dated else None


def _infer_date_order(sample: Sample, column: TimeColumn) -> TimeColumn:
    """Read on until a day is above 12."""
    ambiguous, is_dotted = None, False
    for chunk in sample.chunks(column.indices[:1]):
        texts, _ = cells.distinct(chunk.columns[column.indices[0]])
        dates = dict.fromkeys(text.partition(" ")[0] for text in texts)
        shown = Counter(times.date_order_shown(date.replace(".", "/")) for date in dates)
        if counts := sorted((shown[order], order) for order in times.DATE_ORDERS if shown[order]):
            if len(counts) > 1 and counts[0][0] > counts[1][0] / 10:
                raise naming.ColumnError(
                    "some dates have the day first and others the month. Export them again, "
                    "or set time_format to day_first or month_first and have the rest rejected"
                )
            return column.with_format(counts[-1][1])
        is_dotted |= any(times.date_order_shown(date) == "day_first" for date in dates)
        ambiguous = ambiguous or next(filter(_is_ambiguous, dates), None)
    if is_dotted and not column.clock.format:
        return column.with_format("day_first")
    return column if column.clock.format else column._replace(ambiguous_date=ambiguous)


def _is_ambiguous(date: str) -> bool:
    try:
        Clock().read(date)
    except TimeError as error:
        return isinstance(error, DateOrderError)
    return False
