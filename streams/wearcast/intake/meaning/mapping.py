"""This module maps a monitor's inputs to columns, and decides how their numbers and times are read.

Everything here follows from the headers and the settings, never from the values, so files and
messages share it.
"""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timezone

import numpy as np

from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import ColumnError
from wearcast.intake.meaning.times import TimeParser
from wearcast.intake.meaning.units import (
    Unit,
    base_unit_of,
    find_any_unit,
    find_unit,
    to_base_unit,
    units_with_base,
)
from wearcast.intake.meaning.zones import find_zone, fixed_offset
from wearcast.intake.settings import InputSettings
from wearcast_models.arrays import Floats
from wearcast_models.kind import AnyKind, Input
from wearcast_models.settings import TICKS_PER_UNIT

# `current_sign` applies to the current. The voltage reveals that sign where it is not set.
CURRENT, VOLTAGE = "current", "voltage"
# Roles are what the `columns` setting may name besides a kind's inputs.
ROLES = ("asset", "time", "event")

_TIMESTAMP_WORDS = ("stamp", "date", "datum", "epoch", "unix", "utc", "stempel")


@dataclass(frozen=True)
class InputField:
    """An input field says which column holds one of a kind's inputs, and how to convert it."""

    index: int
    # The conversion to apply to the column's numbers, if any.
    unit: Unit | None = None
    is_negated: bool = False
    scale: float = 1.0
    # The unit of the column as a whole. A cell that states its own unit is converted to it.
    column_unit: Unit | None = None
    # The indices of the columns that flag a bad value, and that state each value's unit.
    quality: int | None = None
    unit_index: int | None = None

    def values(self, raw: Floats, missing_numbers: Sequence[float]) -> Floats:
        """Apply the unit, scale and sign to a column's raw numbers.

        A raw number that is in `missing_numbers` becomes NaN first.
        """
        if missing_numbers:
            raw = np.where(np.isin(raw, missing_numbers), np.nan, raw)
        values = to_base_unit(raw, self.unit) if self.unit else raw
        values = values if self.scale == 1 else values * self.scale + 0.0
        return 0.0 - values if self.is_negated else values


@functools.lru_cache(maxsize=256)
def _split_missing(missing: tuple[float | str, ...]) -> tuple[list[float], frozenset[str]]:
    numbers, words = [], set()
    for entry in missing:
        try:
            numbers.append(float(entry))
        except ValueError:
            words.add(str(entry).strip().casefold())
    return numbers, frozenset(words)


def missing_markers(settings: InputSettings) -> tuple[list[float], frozenset[str]]:
    """Split the `missing` setting, which lists stand-ins for no value, into numbers and words.

    The words are in lower case.
    """
    return _split_missing(tuple(settings.missing))


def find_configured_columns(
    headers: Sequence[str], settings: InputSettings, name: str, *, in_file: bool
) -> list[int]:
    """Return the indices of the columns that the settings assign to an input, asset, time or event.

    `name` says which. The `columns` setting decides, or else the header that `wearcast fit` stored
    in the model. `Date+Time` gives several indices. The list is empty if nothing is assigned or
    found. `in_file` is false for messages. If it is true, positions are allowed as well as headers,
    and an absent asset, time or event column that `columns` names raises `AbsentColumnError`.
    """
    if name not in settings.columns:
        fitted = settings.fitted_on.headers.get(name)
        headers = [_label(headers, index) for index in range(len(headers))] if fitted else ()
        parts = [fitted or ""] if fitted in headers or not fitted else fitted.split("+")
        is_there = all(headers.count(part) == 1 for part in parts)
        return [headers.index(part) for part in parts] if is_there else []
    given = settings.columns[name]
    find = functools.partial(naming.find_named_column, headers, name=name, by_position=in_file)
    if name in ("time", "asset") and given not in headers and "+" in str(given):
        indices = [find(part.strip()) for part in str(given).split("+")]
        if None not in indices:
            return [index for index in indices if index is not None]
    if (index := find(given)) is not None:
        return [index]
    if in_file and name in ROLES:
        raise naming.AbsentColumnError(naming.absent_column_message(headers, given, name))
    return []


def find_fields(
    headers: Sequence[str],
    kind_type: type[AnyKind],
    settings: InputSettings,
    taken: Collection[int] = (),
    *,
    in_file: bool,
) -> dict[str, InputField]:
    """Match a kind's inputs to columns, and return the column and conversion of each one found.

    The result is keyed by input name. The columns that the settings name come first, then the
    input's own name, then its aliases, and last the same words in any order. The search by name
    skips the columns in `taken`. `in_file` lets the settings give a column by position. Raise
    `ColumnError` if a match is ambiguous or a configured unit is wrong.
    """
    _check_units(kind_type, settings)
    found = {
        column.name: given[0]
        for column in kind_type.inputs
        if (given := find_configured_columns(headers, settings, column.name, in_file=in_file))
    }
    for column in kind_type.inputs if kind_type.inputs_setting else ():
        # This kind's inputs are named by their headers exactly as written, with any unit.
        if column.name not in settings.columns and headers.count(column.name) == 1:
            found.setdefault(column.name, headers.index(column.name))
    # `Ambient.Temperature` is the ambient, though its last part names another input.
    depths = {
        index: {c.name: naming.match_depth(header, (c.name, *c.aliases)) for c in kind_type.inputs}
        for index, header in enumerate(headers)
        if naming.path_suffixes(header) and not kind_type.inputs_setting
    }
    excluded = {
        column.name: {
            n for n, depth_of in depths.items() if depth_of[column.name] > min(depth_of.values())
        }
        for column in kind_type.inputs
    }
    for with_aliases in (False, True):
        for column in kind_type.inputs:
            if column.name not in found and column.name not in settings.columns:
                names = (column.name, *column.aliases * with_aliases)
                used = {*taken, *found.values(), *excluded[column.name]}
                for group in naming.rank_columns(headers, names, base_unit_of(column), used)[:1]:
                    if len(group) == 1 or not naming.path_suffixes(headers[group[0]]):
                        found[column.name] = naming.require_unique(group, headers, column.name)
    for column in kind_type.inputs if not kind_type.inputs_setting else ():
        if column.name not in found and column.name not in settings.columns:
            used = {*taken, *found.values(), *excluded[column.name]}
            fuzzy_match = naming.find_fuzzy_match(
                headers, (column.name, *column.aliases), base_unit_of(column), used
            )
            if fuzzy_match is not None:
                found[column.name] = fuzzy_match
    return {
        column.name: make_field(column, found[column.name], headers, settings)
        for column in kind_type.inputs
        if column.name in found
    }


def make_field(
    column: Input, index: int, headers: Sequence[str], settings: InputSettings
) -> InputField:
    """Work out the unit, scale and sign with which the column at `index` is read as an input.

    `column` is the kind's definition of that input. The settings come first, then what `wearcast
    fit` stored for this header, and then the header's own unit.
    """
    fitted = settings.fitted_on
    is_as_fitted = fitted.headers.get(column.name) == _label(headers, index)
    unit_text = settings.units.get(column.name) or (is_as_fitted and fitted.units.get(column.name))
    header, base = naming.path_leaf(headers[index]), base_unit_of(column)
    if base:
        stated = naming.unit_in(headers[index], base) or naming.unit_in(header, base)
        unit = find_unit(unit_text) if unit_text else stated
        column_unit = unit or find_unit(base)
    else:
        wanted = find_any_unit(unit_text) if unit_text else None
        column_unit = find_any_unit(naming.split_off_unit(headers[index])[1]) or wanted
        unit = unit_conversion(column_unit, wanted)
    sign = settings.current_sign or (is_as_fitted and fitted.current_sign)
    is_negated = column.name == CURRENT and sign == "discharge_negative"
    return InputField(index, unit, is_negated, settings.scale.get(column.name, 1.0), column_unit)


def unit_conversion(source: Unit | None, target: Unit | None) -> Unit | None:
    """Return the conversion between two units of one quantity, or None if none is needed.

    This serves inputs that take any unit. Units that are unknown or incompatible also give None.
    """
    if not (source and target) or source.base != target.base or source.factor == target.factor:
        return None
    return Unit(source.name, target.name, source.factor / target.factor)


def missing_inputs(
    kind_type: type[AnyKind], names: Collection[str], similar: Collection[str] = ()
) -> list[str]:
    """Return the inputs that must be added to `names` before a kind can use a reading.

    A kind may accept several sets of inputs, and the set nearest to complete is chosen. The inputs
    in `similar`, which some unused column resembles, count towards that choice.
    """
    options = [
        (
            -sum(name in names or name in similar for name in need),
            [n for n in need if n not in names],
        )
        for need in kind_type.needs
    ]
    return min(options, key=lambda option: (bool(option[1]), option[0], len(option[1])))[1]


def make_time_parser(header: str, settings: InputSettings, time_unit: str) -> TimeParser:
    """Build the parser for a time column from its header and the settings.

    Plain numbers are in the unit of `units.time`, or else the header's, or else the monitor's
    `time_unit`. A UTC offset in the header overrides the `timezone` setting, but an abbreviation
    such as `CET` does not.
    """
    fitted = settings.fitted_on
    is_as_fitted = fitted.headers.get("time") == header
    zone_name = settings.timezone or (fitted.timezone if is_as_fitted else None)
    zone = find_zone(zone_name) if zone_name else None
    parsed = naming.parse_header(naming.path_leaf(header))[-1]
    offset = fixed_offset("UTC" if parsed.name.endswith("utc") else parsed.unit_text)
    # `CET` in a header often means local time with daylight saving, so the setting beats it.
    if offset is not None and not (zone and offset and parsed.unit_text.isalpha()):
        zone = timezone(offset)
    units = (fitted.units if is_as_fitted else {}) | settings.units
    unit = find_unit(units.get("time", "")) or time_unit_in(header)
    is_converted = unit and "cycle" not in (unit.name, time_unit)
    return TimeParser(
        settings.time_format or (fitted.time_format if is_as_fitted else None),
        zone,
        unit.factor if unit and is_converted else TICKS_PER_UNIT[time_unit],
    )


def time_unit_in(header: str) -> Unit | None:
    """Return the time unit that a header such as `Time (h)`, `hours` or `Cycle_Index` states."""
    parsed = naming.parse_header(header)[-1]
    parsed = parsed if parsed.unit else naming.parse_header(naming.path_leaf(header))[-1]
    word = "cycle" if parsed.name.startswith("cycle") else parsed.name
    unit = parsed.unit or (find_unit(word) if len(word) > 2 else None)
    return unit if unit and unit.base in ("s", "cycle") else None


def suggests_timestamp(header: str) -> bool:
    """Return whether a header suggests dates or timestamps, rather than elapsed time."""
    name = naming.normalize(header)
    return naming.normalize(naming.path_leaf(header)) == "ts" or any(
        word in name for word in _TIMESTAMP_WORDS
    )


def _label(headers: Sequence[str], index: int) -> str:
    """Return a column's header, or its position from 1 if it has none.

    A stored position therefore matches only where there is no header to contradict it.
    """
    return headers[index] or str(index + 1)


def _check_units(kind_type: type[AnyKind], settings: InputSettings) -> None:
    bases = {column.name: base_unit_of(column) for column in kind_type.inputs}
    for key, names in (("units", settings.units.keys() - {"time"}), ("scale", settings.scale)):
        for name in sorted(set(names) - set(bases)):
            raise ColumnError(f"`{key}` names '{name}', but the inputs are {', '.join(bases)}")
    for name, text in settings.units.items():
        base = bases.get(name, "s")
        if base and find_unit(text) not in units_with_base(base):
            possible = ", ".join(unit.name for unit in units_with_base(base))
            hint = f"Write one of {possible}" if possible else f"Use scale.{name} instead"
            raise ColumnError(f"{name} cannot be converted from '{text}'. {hint}")
