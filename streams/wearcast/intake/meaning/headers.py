"""This module finds columns by header, ignoring letter case, punctuation and units.

An exact match compares normalized names. A fuzzy match compares sets of words, with abbreviations
written out. The header of a nested key is a path, such as `fields.power`, and each suffix of the
path may match too.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from wearcast.errors import did_you_mean
from wearcast.intake.meaning.units import Unit, find_unit, is_unit

# These are in order of preference. A tester's own clock comes before the date beside it, which is
# coarser and may be ambiguous.
TIME_NAMES = (
    *(
        "time",
        "test time",
        "cumulative time",
        "prog time",
        "total time",
        "elapsed time",
        "elapsed",
        "run time",
    ),
    *("timestamp", "date time", "date and time", "date time utc", "timestamp utc", "time utc"),
    *("utc", "local time", "pc timestamp", "tmst", "ts", "epoch", "unix time", "unix timestamp"),
    *("source timestamp", "event time", "sample time", "measured at", "measured on", "dpt time"),
    *("observed at", "recorded at"),
    *("zeitstempel", "zeit", "uhrzeit", "heure", "temps", "hora", "date", "datum", "fecha"),
    *("hours", "days", "seconds", "minutes", "cycle", "cycles", "cycle number", "cycle index"),
    *("years", "year", "months", "weeks"),
)
DATE_NAMES = ("date", "datum", "fecha", "day")
ASSET_NAMES = (
    *("asset", "asset id", "asset name", "turbine", "turbine id", "turbine name", "wtg", "wtg id"),
    *("wind turbine", "wind turbine name", "device", "device id", "unit id", "serial number"),
    *("cell id", "battery id", "module id", "stack id", "machine id", "specimen", "specimen id"),
    *("device name", "station id", "inverter", "inverter id", "equipment", "equipment id"),
)
# Virtual columns hold a message's Kafka metadata, or the asset named within a tag or a header.
KAFKA, KAFKA_KEY, KAFKA_TIME, TAG_ASSET = "kafka:", "kafka:key", "kafka:timestamp", "tag:asset"

_ABBREVIATIONS = {
    **dict.fromkeys(("brg", "bear", "brng"), "bearing"),
    **dict.fromkeys(("amb", "ambie"), "ambient"),
    **dict.fromkeys(("tmp", "temperature"), "temp"),
    **dict.fromkeys(("rtr", "rot"), "rotor"),
    **dict.fromkeys(("irr", "irrad"), "irradiance"),
    **dict.fromkeys(("cur", "curr"), "current"),
    "spd": "speed",
    "pwr": "power",
    "act": "active",
    "mod": "module",
    "volt": "voltage",
    "nac": "nacelle",
    "ang": "angle",
    "batt": "battery",
    "ref": "reference",
}
_STOP_WORDS = {"avg", "average", "mean", "actual", "val", "value", "pv"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_PATH_STEP = re.compile(r"[./](?=[^\s\d][^)\]]*(?:$|[(\[]))")
_OTHER_STATISTIC = re.compile(
    r"(?:^|[./])(?:min|max|std|limits?|setpoints?|desired|before)[./]", re.I
)

_BRACKETED = re.compile(r"(.*\S)\s*[(\[{]([^(\[{]*)[)\]}](?:_\d+)?", re.DOTALL)
_SUFFIXED = re.compile(r"(.*?\w)(?:\s+in\s+|[\s_/,]+)((?:deg[\s_]|°)?[^\s_]+)", re.DOTALL)
_AVERAGE = re.compile(r"^(?:avg|average|mean)|(?:avg|average|mean)$")


class ColumnError(ValueError):
    """A column cannot be found or used. The message gives the cause and the fix."""


class AbsentColumnError(ColumnError):
    """A required column is missing altogether, so the table may hold some other sort of data."""


class ParsedHeader(NamedTuple):
    """A parsed header is one way to read a header: a normalized name, then the text of a unit."""

    name: str
    unit_text: str

    @property
    def unit(self) -> Unit | None:
        """This is the unit of measurement that the header states, or None if it is not known."""
        return find_unit(self.unit_text)


def normalize(text: str) -> str:
    """Reduce a name to lower-case letters and digits, with `temperature` shortened to `temp`."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("temperature", "temp")
    return re.sub(r"[\W_]", "", text)


@functools.lru_cache(maxsize=1 << 13)
def parse_header(header: str) -> tuple[ParsedHeader, ...]:
    """Return the one or two ways to read a header as a name and a unit.

    The whole header comes first, and the name without its possible unit comes last. A known unit in
    brackets gives only the latter.
    """
    header = header.strip()[:200]
    if bracketed := _BRACKETED.fullmatch(header):
        name, unit = bracketed.groups()
        if find_unit(unit):
            return (ParsedHeader(normalize(name), unit),)
        return ParsedHeader(normalize(header), ""), ParsedHeader(normalize(name), unit)
    suffixed = _SUFFIXED.fullmatch(header)
    if suffixed and find_unit(suffixed[2]):
        name, unit = normalize(suffixed[1]), suffixed[2]
        # `Ot_min` is a minimum far more often than it is in minutes.
        if unit.lower() not in ("min", "year", "week") or name.endswith(("time", "elapsed")):
            return ParsedHeader(normalize(header), ""), ParsedHeader(name, unit)
    return (ParsedHeader(normalize(header), ""),)


def ends_with(path: str, end: str) -> bool:
    """Return whether a nested key's path equals `end`, or ends with it after a `.` or a `/`."""
    return path == end or path.endswith((f".{end}", f"/{end}"))


def path_suffixes(header: str) -> list[str]:
    """Return the proper suffixes of a nested key's path: `b.c` and `c` for `a.b.c`.

    Steps are divided by `.` or `/`, except before a digit or a space, or inside brackets. The list
    is empty if a step before the last is a word such as `min` or `setpoint`, as in `limits.power`,
    since that key is not the measured value. `power.min` still gives `min`.
    """
    steps = () if _OTHER_STATISTIC.search(header) else _PATH_STEP.finditer(header[:200])
    return [header[step.end() :] for step in steps]


def path_leaf(header: str) -> str:
    """Return the last step of a nested key's path, such as `power` for `fields.power`.

    The whole header is returned if it is no path, or if an earlier step is a word such as `min` or
    `setpoint`.
    """
    return [header, *path_suffixes(header)][-1]


def split_words(text: str) -> list[str]:
    """Split a name into lower-case words and numbers, with abbreviations written out."""
    return [_ABBREVIATIONS.get(word := raw.lower(), word) for raw in _WORD.findall(text[:200])]


@functools.lru_cache(maxsize=1 << 13)
def fuzzy_keys(header: str) -> frozenset[frozenset[str]]:
    """Return the sets of words by which a header may match an input's name, in any word order.

    Each suffix of a nested key's path gives sets too. The unit is dropped. A sensor's trailing
    number and words such as `avg` are optional.
    """
    return frozenset().union(*map(_fuzzy_forms, (header, *path_suffixes(header))))


def _fuzzy_forms(text: str) -> set[frozenset[str]]:
    name_words, found = split_words(split_off_unit(text)[0]), set()
    while name_words and (name_words[-1].isdecimal() or name_words[-1] in _STOP_WORDS):
        found.add(frozenset(name_words))
        name_words.pop()
    return {*found, frozenset(name_words) - _STOP_WORDS}


def fuzzy_key(name: str) -> frozenset[str] | None:
    """Return the set of words that a header must have to match an input's name fuzzily.

    Return None for a name so short that a header might match it by chance.
    """
    name_words = frozenset(split_words(name)) - {"avg"}
    return name_words if sum(map(len, name_words)) > 2 else None


def split_off_unit(header: str) -> tuple[str, str]:
    """Split a header into its name and the unit that follows in brackets or after a separator.

    Both keep their spelling. The unit is "" if there is none.
    """
    header = header.strip()
    match = _BRACKETED.fullmatch(header[:200])
    if not match and len(parse_header(header)) > 1:
        match = _SUFFIXED.fullmatch(header[:200])
    return (match[1], match[2]) if match and is_unit(match[2]) else (header, "")


def find_fuzzy_match(
    headers: Sequence[str], names: Sequence[str], base: str, taken: Collection[int]
) -> int | None:
    """Return the index of the only column whose header has the same words as a name, or None.

    Word order and abbreviations do not matter. The names are tried in order. Columns in `taken` are
    skipped, as are those whose header states a unit that does not convert to `base`, such as °C. An
    empty `base` allows any unit.
    """
    for name in filter(None, map(fuzzy_key, names)):
        found = [
            index
            for index, header in enumerate(headers)
            if index not in taken and name in fuzzy_keys(header)
            if _has_compatible_unit(parse_header(header)[-1], base)
        ]
        if len(found) == 1:
            return found[0]
    return None


@functools.lru_cache(maxsize=1 << 13)
def match_depth(header: str, names: tuple[str, ...]) -> float:
    """Return how many leading parts a header like `a.b.power` must lose to match one of the names.

    The same words in another order match too. The result is infinite if no suffix matches.
    """
    exact, fuzzy = set(map(normalize, names)), set(map(fuzzy_key, names))
    for depth, text in enumerate((header, *path_suffixes(header))):
        if exact & {parsed.name for parsed in parse_header(text)} or fuzzy & _fuzzy_forms(text):
            return depth
    return math.inf


def similar_headers(
    headers: Sequence[str], names: Sequence[str], taken: Collection[int]
) -> list[str]:
    """Return the headers that share a distinctive word with one of the names, as suggestions.

    Columns in `taken`, and those of statistics such as a minimum, are skipped.
    """
    distinctive = {word for name in names for word in split_words(name) if len(word) > 2}
    distinctive -= {"temp", "speed", "avg", "main", "cell", "nacelle"} - {
        names[0].removesuffix("erature")
    }
    statistics = {"min", "max", "std", "minimum", "maximum", "stddev", "deviation"}
    return [
        header
        for index, header in enumerate(headers)
        if index not in taken
        and distinctive & set(split_words(header))
        and not statistics & set(split_words(header))
    ]


def find_path(headers: Sequence[str], paths: Sequence[str]) -> list[int]:
    """Return the indices of the columns that paths such as `fields.power` name, in their order.

    A path matches the headers that equal it. Failing that, it matches those that end with it, and
    then those that differ from it only in letter case and punctuation.
    """
    found = (
        [index for index, header in enumerate(headers) if header == path]
        or [index for index, header in enumerate(headers) if ends_with(header, path)]
        or [i for i, header in enumerate(headers) if normalize(header) == normalize(path) != ""]
        for path in paths
    )
    return list(dict.fromkeys(index for indices in found for index in indices))


def unit_in(header: str, base: str) -> Unit | None:
    """Return the unit that a header states, if it converts to the base unit `base`, else None."""
    unit = parse_header(header)[-1].unit
    return unit if unit and unit.base == base else None


def rank_columns(
    headers: Sequence[str], names: Sequence[str], base: str = "", taken: Collection[int] = ()
) -> list[list[int]]:
    """Return the indices of the columns that bear one of the names, grouped by rank, best first.

    Each group holds the columns that match equally well. A match of the whole header ranks above a
    match of its end, such as `power` in `fields.power`. Then earlier names rank above later ones.
    Columns in `taken` are skipped, as are those whose header states a unit that does not convert to
    `base`, such as °C. An empty `base` allows any unit.
    """
    name_ranks = {normalize(name): rank for rank, name in reversed(list(enumerate(names)))}
    groups: dict[tuple[int, ...], list[int]] = {}
    for index, header in enumerate(headers):
        found = [
            (
                text != header,
                name_ranks[name],
                name != parsed.name,
                header != names[0],
                _has_unknown_unit(parsed),
            )
            for text in (header, *path_suffixes(header))
            for parsed in parse_header(text)
            for name in (parsed.name, _AVERAGE.sub("", parsed.name))
            if name in name_ranks and _has_compatible_unit(parsed, base)
        ]
        if found and index not in taken:
            groups.setdefault(min(found), []).append(index)
    return [groups[rank] for rank in sorted(groups)]


def require_unique(group: Sequence[int], headers: Sequence[str], name: str) -> int:
    """Return the single column index in `group`, or raise `ColumnError` if there are several.

    `group` holds the columns that match `name`, an input or a role such as "time", equally well.
    """
    if len(group) > 1:
        listed = " and ".join(f"'{headers[index]}' (column {index + 1})" for index in group[:4])
        hint = f"Choose with --column {name}=HEADER or {name}=POSITION"
        if name == "time" and all(path_suffixes(headers[index]) for index in group):
            hint += ". If messages have a key for each asset, say --set 'layout.unroll=*'"
        raise ColumnError(f"{listed} could each be {name}. {hint}")
    return group[0]


def find_named_column(
    headers: Sequence[str], given: str | int, name: str, *, by_position: bool
) -> int | None:
    """Return the index of the column that a user named for an input, the asset, time or event.

    `given` is the user's text, and `name` is what the column is for. `given` is matched as typed,
    then as the end of a nested key's path, and then ignoring case, punctuation and units. With
    `by_position`, it may last be a position counted from 1. No match gives None, and several raise
    `ColumnError`.
    """
    text = str(given)
    for found in (
        [index for index, header in enumerate(headers) if header == text],
        [index for index, header in enumerate(headers) if ends_with(header, text)],
        [i for i, h in enumerate(headers) if parse_header(h)[0] == parse_header(text)[0]],
        [i for i, h in enumerate(headers) if parse_header(h)[-1].name == normalize(text)],
    ):
        if found and (normalize(text) or headers[found[0]] == text):
            return require_unique(found, headers, name)
    if by_position and text.isdecimal() and 1 <= int(text) <= len(headers):
        return int(text) - 1
    return None


def absent_column_message(headers: Sequence[str], given: str | int, name: str) -> str:
    """Return the error text for a column that a user named but the table does not have.

    `given` is the header or position that they wrote, and `name` is what the column is for.
    """
    if str(given).isdecimal():
        return f"there is no column {given} for {name}: positions run from 1 to {len(headers)}"
    nearest = did_you_mean(str(given).lower(), filter(None, headers))
    return f"there is no column '{given}' for {name}. {nearest} The columns are {listing(headers)}"


def is_virtual(header: str) -> bool:
    """Return whether Wearcast added a column, for Kafka metadata or an asset split from a name."""
    return header.startswith(KAFKA) or header == TAG_ASSET


def listing(headers: Sequence[str], limit: int = 30) -> str:
    """Format the first `limit` headers as a quoted list, without columns that Wearcast added."""
    named = [f"'{header:.60}'" for header in headers if header and not is_virtual(header)]
    return ", ".join(named[:limit]) + (f" and {len(named) - limit} more" * (len(named) > limit))


def _has_compatible_unit(parsed: ParsedHeader, base: str) -> bool:
    unit = parsed.unit
    if unit is None or not base or unit.base == base:
        return True
    # A bare degree sign may mean °C, and a time may be counted in cycles.
    return (unit.base, base) in (("deg", "°C"), ("cycle", "s"))


def _has_unknown_unit(parsed: ParsedHeader) -> bool:
    return bool(parsed.unit_text) and parsed.unit is None
