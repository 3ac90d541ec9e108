"""Finds the columns that hold a table's time. `time_format` works out how to parse them.

The time may be one column, a date and a clock, or calendar parts such as year, month and day.
Settings decide first, then headers, and then what the cells look like.
"""

from collections import Counter
from collections.abc import Callable, Collection, Sequence

from wearcast.intake.meaning import cells, mapping, times
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.times import DateOrderError, TimeError, TimeParser
from wearcast.intake.plan import ReadPurpose, TimeColumn, TimeStyle
from wearcast.intake.sample import Sample

_CLOCK_NAMES = ("time", "zeit", "uhrzeit", "heure", "hora", "local time", "time utc", "utc")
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
# `mm` is the month after a year column, and the minute after an hour column.
_PARTS_AFTER = {("year", "mm"): "month", ("hour", "mm"): "minute"}
# These headers name the time only if `time_unit` is cycle.
_CYCLE_NAMES = (
    *("cycle no", "cycle nr", "cycle num", "cycle id", "cycle count", "total cycle", "cyc"),
    *("cyc no", "efc", "zyklus", "zyklen", "ciclo"),
)


def find_time(
    sample: Sample, purpose: ReadPurpose, taken: Collection[int], beside: str = ""
) -> tuple[int, ...]:
    """Return the indices of the columns that hold the time, or an empty tuple if there are none.

    Settings decide first, then headers, and then the cells. `taken` are columns with another use.
    `beside` is the path of a nested key that holds a value, such as `data.power`: of several nested
    times, the nearest to it is chosen.
    """
    headers, settings = sample.headers, purpose.settings
    given = mapping.find_configured_columns(headers, settings, "time", in_file=sample.has_rows)
    if given or (given := naming.find_path(headers, sample.layout.time)[:1]):
        return tuple(given)
    taken = {*taken, *sample.signals, *sample.ignored}
    groups = _named_times(sample, purpose, taken, beside)
    if not sample.has_rows:
        found = (naming.require_unique(groups[0], headers, "time"),) if groups else ()
        dates = naming.rank_columns(headers, naming.DATE_NAMES, taken={*taken, *found})
        is_clock = found and naming.rank_columns([headers[found[0]]], _CLOCK_NAMES)
        return (
            (dates[0][0], *found) if dates and is_clock else _find_split_time(sample, ()) or found
        )
    clocks = [index for group in naming.rank_columns(headers, _CLOCK_NAMES) for index in group]
    clocks = [index for index in clocks if _mostly(sample.texts(index), times.TIME_OF_DAY.match)]
    others = [index for index in range(len(headers)) if index not in taken]
    is_counted = purpose.time_unit == "cycle" and groups and counts_cycles(headers[groups[0][0]])
    for group in (
        naming.rank_columns(headers, naming.DATE_NAMES) if clocks and not is_counted else ()
    ):
        if detect_style(sample.texts(group[0], clocks[0]), None) == "local":
            return group[0], clocks[0]
    if not is_counted and (spread := _find_split_time(sample, clocks)):
        return spread
    # Beside its date, a historian may write a count of its own, such as WinCC's `Time_ms`.
    if sample.signals and groups and not is_counted:
        first = groups[0][0]
        if mapping.time_unit_in(headers[first]) and not holds_epochs(sample, first):
            dated = (n for n in others if detect_style(sample.texts(n), None) in ("local", "zoned"))
            groups = [[index] for index in dated if index not in clocks][:1] + groups
    # A time of day alone is the last resort, for it does not say which day.
    for group in sorted(groups, key=lambda group: group[0] in clocks):
        if readable := [i for i in group if detect_style(sample.texts(i), settings.time_format)]:
            return (naming.require_unique(readable, headers, "time"),)
    for index in others:
        if detect_style(sample.texts(index), None) in ("local", "zoned"):
            following = index + 1 in others and sample.texts(index + 1)
            has_clock = following and _mostly(following, times.TIME_OF_DAY.match)
            is_joined = has_clock and detect_style(sample.texts(index, index + 1), None)
            return (index, index + 1) if is_joined else (index,)
    if groups:
        return (groups[0][0],)
    timed = [index for index in others if _has_time_unit(headers[index], purpose)]
    if len(timed) == 1:
        return tuple(timed)
    # Kafka's own timestamp comes last, because it may be the time of sending.
    counted = (n for n in others if holds_epochs(sample, n) and len(sample.texts(n)) > 1)
    return tuple(sorted(counted, key=lambda n: headers[n] == naming.KAFKA_TIME))[:1]


def alternative_time_columns(sample: Sample, time: TimeColumn) -> list[tuple[int, ...]]:
    """Return the columns besides those of `time` that could serve as the time, with dates first.

    Each is a tuple of one column index.
    """
    headers = sample.headers
    named = {index for group in naming.rank_columns(headers, naming.TIME_NAMES) for index in group}
    found: dict[tuple[int, ...], bool] = {}
    for index, header in enumerate(headers):
        if (
            index not in time.indices
            and index not in sample.signals
            and (index in named or {"time", "date", "stamp"} & set(naming.split_words(header)))
        ):
            style = detect_style(sample.texts(index), None)
            is_dated = style in ("local", "zoned")
            if is_dated or (style and index in named and not counts_cycles(header)):
                found[index,] = is_dated
    return sorted(found, key=lambda indices: not found[indices])


def _named_times(
    sample: Sample, purpose: ReadPurpose, taken: set[int], beside: str
) -> list[list[int]]:
    headers = sample.headers
    is_nested = "." in beside or bool(sample.topic) or bool(sample.signals)
    groups = naming.rank_columns(headers, (*naming.TIME_NAMES, *["t"] * is_nested), taken=taken)
    counters = [group for group in groups if counts_cycles(headers[group[0]])]
    if purpose.time_unit == "cycle" and (sample.has_rows or "time" not in headers):
        others = [group for group in groups if group not in counters]
        return counters + naming.rank_columns(headers, _CYCLE_NAMES, taken=taken) + others
    if purpose.kind_type and "cycle" not in purpose.kind_type.time_units:
        groups = [group for group in groups if group not in counters]
    if "." not in beside:
        return groups

    def distance(index: int) -> tuple[int, int]:
        parents = headers[index].rpartition(".")[0]
        return (0, -len(parents)) if beside.startswith(parents) else (1, 0)

    return sorted(([index] for group in groups for index in group), key=lambda g: distance(g[0]))


def counts_cycles(header: str) -> bool:
    """Return whether a header names a cycle counter."""
    unit = mapping.time_unit_in(header)
    return unit.name == "cycle" if unit else bool(naming.rank_columns([header], _CYCLE_NAMES))


def _has_time_unit(header: str, purpose: ReadPurpose) -> bool:
    takes_cycles = not purpose.kind_type or "cycle" in purpose.kind_type.time_units
    is_fit = takes_cycles or not counts_cycles(header)
    return header == "t" or (is_fit and mapping.time_unit_in(header) is not None)


def holds_epochs(sample: Sample, index: int) -> bool:
    """Return whether at least half of a column's sampled cells look like Unix timestamps."""
    epochs = times.likely_epochs(True)
    return _mostly(
        sample.texts(index), lambda t: times.guess_epoch(cells.read_number(t, None), epochs)
    )


def calendar_parts(headers: Sequence[str]) -> list[str | None]:
    """Return the calendar part that each header names, such as "year" or "hour", or else None."""
    parts: list[str | None] = [None]
    plain = [naming.normalize(naming.path_leaf(header)) for header in headers]
    # Only in German is `Tag` a day.
    for name in ("day" if word == "tag" and "monat" in plain else word for word in plain):
        named = (part for part, names in _PART_NAMES.items() if name in names)
        parts.append(next(named, _PARTS_AFTER.get((parts[-1] or "", name))))
    return parts[1:]


def _find_split_time(sample: Sample, clocks: Sequence[int]) -> tuple[int, ...]:
    """Find a time split into columns such as year and month, unless one column has it whole."""
    found = {part: index for index, part in enumerate(calendar_parts(sample.headers)) if part}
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
    for index, *_ in naming.rank_columns(
        sample.headers, naming.TIME_NAMES, taken={*found.values(), *clocks}
    ):
        if not sample.has_rows or detect_style(sample.texts(index), None):
            return ()
    return (*found.values(), *(clocks[:1] if "hour" not in found else ()))


def _mostly(texts: Sequence[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(text)) for text in texts) >= len(texts) / 2 > 0


def detect_style(texts: Sequence[str], time_format: str | None) -> TimeStyle | None:
    """Return how most of these times are written: "number", "elapsed", "local" or "zoned".

    They mean a plain number, H:MM:SS, a date with no zone and a date with one. `time_format` is
    used only if it is a strptime pattern. Return None if under a third of the texts are times.
    """
    clock = TimeParser(time_format if "%" in (time_format or "") else None)
    styles: Counter[TimeStyle] = Counter()
    for text in texts:
        try:
            form, _ = cells.read_time(
                text, clock, "." if "?" in cells.infer_decimal_marks([text]) else None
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
