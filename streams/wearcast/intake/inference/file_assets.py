"""Names the asset of a table with no asset column, from lines above its header or from its path.

Dates and part numbers are dropped, so `T1_2025-01` and `T1_2025-02` are both the asset `T1`. Files
whose times overlap keep enough of their names to stay separate assets.
"""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from wearcast.errors import UsageError
from wearcast.intake.formats.table import Table
from wearcast.intake.inference.asset_column import FILE_PREFIX
from wearcast.intake.meaning import headers as naming
from wearcast.intake.parsed_rows import Numbering
from wearcast.intake.planned_table import PlannedTable
from wearcast.intake.row_reader import RowReader
from wearcast.intake.shapes import patterns
from wearcast.intake.shapes.vocabulary import is_identifier
from wearcast_models.settings import DAY_S

_OTHER_KEYS = ("cell", "cell name", "barcode", "anlage", "wea", "éolienne", "aerogenerador")
_PREAMBLE_KEYS = tuple(map(naming.normalize, (*naming.ASSET_NAMES, *_OTHER_KEYS)))
_MAX_NAMES_IN_NOTES = 3
_MAX_MONTH_S = 33 * DAY_S
_MONTH = (
    r"(?:(?:jan|feb|mar|apr|may|jun|jul|aug|sep|o[ck]t|nov|de[cz])"
    r"(?:r?uary?|ch|il|e|y|i|ust|t|tember|ober|ember)?|m(?:ä|ae)rz|mai|janvier|f[ée]vrier|mars"
    r"|avril|juin|juillet|ao[uû]t|enero|febrero|marzo|abril|mayo|ju[nl]io|agosto"
    r"|(?:sept|nov|d[eéi]c)i?embre|oct[ou]bre)"
)
_YEAR, _TWO_DIGITS = r"(?:19[89]\d|20\d\d)", r"[0-3]\d"
_CLOCK = r"[T_ -]?\d\d[-_.:h]?\d\d(?:[-_.:]?\d\d)?Z?"
_DATE = (
    rf"{_YEAR}[-_. ]?(?:0[1-9]|1[0-2])(?:[-_. ]?{_TWO_DIGITS}(?:{_CLOCK})?)?"
    rf"|{_TWO_DIGITS}(?P<mark>[-.])(?:{_TWO_DIGITS}(?P=mark))?{_YEAR}(?![-_.]\d\d(?!\d))"
    rf"|{_YEAR}[-_ ]?(?:[qwhm]\d\d?|{_MONTH})|(?:q\d|{_MONTH})[-_ ]?{_YEAR}"
    rf"|{_TWO_DIGITS}(?P<gap>-?){_MONTH}(?P=gap){_YEAR}|{_YEAR}-\d\d?-\d\d?"
)
_WHOLE_WORD = r"(?<![a-z\d])(?:{})(?:[-_ ]+to(?=[-_ ]))?(?![a-z\d])"
# The first pattern is surely a date. The second may be a date or a file's sequence number, but may
# also belong to the asset's name.
_CERTAIN_DATE = re.compile(_WHOLE_WORD.format(_DATE), re.I)
_POSSIBLE_PART = re.compile(
    _WHOLE_WORD.format(
        rf"{_YEAR}|{_MONTH}(?:\d\d)?|q[1-4]|\d+ ?of ?\d+"
        r"|(?:part|parte|partie|teil|pt|chunk|file|vol|week|kw|day)[-_ ]?\d+"
    )
    + r"|\(\d+\)|(?<=\d)[-_. ]\d{1,3}$|(?:(?<=log)|(?<=data)|(?<=export))[-_. ]?\d+$",
    re.I,
)
_GENERIC_NAME = re.compile(
    r"(?:data|log|export|readings|scada|raw|output|telemetry|\d\d?min|[\W_])*"
    r"|(?:year|month|day|date|dt)=\d*",
    re.I,
)


def name_assets(
    planned_tables: Sequence[PlannedTable], in_use: Callable[[], Collection[str]]
) -> None:
    """Name the asset of each table that has no asset column or setting, mainly from its path.

    The name is stored in `table.stem`. A file keeps its whole name if a model knows that name, or
    if `in_use` returns it, as from a saved state or a list of failures.
    """
    unnamed = [planned for planned in planned_tables if planned.usable[0].asset is None]
    unnamed = [planned for planned in unnamed if not planned.usable[0].purpose.settings.asset]
    stems = {planned: planned.table.stem for planned in unnamed}
    guessed = [planned for planned in unnamed if not _name_as_stated(planned.table)]
    _name_sheets([planned for planned in guessed if planned.table.sheet])
    guessed = [planned for planned in guessed if planned.table.stem == stems[planned]]
    groups = _group_by_likely_name(guessed)

    @functools.cache
    def known() -> set[str]:
        monitors = (plan.purpose.monitor for plan in planned_tables[0].plans)
        models = [monitor.model.model_dump() for monitor in monitors if monitor and monitor.model]
        return {*in_use(), *_keys_within(models)}

    for name, group in groups.items():
        final_names = dict(zip(group, _final_names(name, group), strict=True))
        kept = defaultdict(set)
        for planned, chosen in final_names.items():
            if chosen != stems[planned] and stems[planned] in known():
                kept[chosen].add(stems[planned])
        for planned, chosen in final_names.items():
            plans, stem = planned.usable, stems[planned]
            # If one of the asset's files is known by its whole name, the others take that name too.
            if len(kept[chosen]) == 1 and chosen not in known():
                (chosen,) = kept[chosen]
            is_unwatched = any(plan.watches(stem) and not plan.watches(chosen) for plan in plans)
            if chosen != stem and not is_unwatched and stem not in known():
                planned.table.stem = chosen
                description = (
                    f"'{chosen}'"
                    if len(groups) <= _MAX_NAMES_IN_NOTES
                    else "not named after the whole file"
                )
                for plan in plans:
                    plan.add_note(
                        "asset_from_file",
                        f"the asset is {description}; `asset` or `layout.asset` names another",
                    )


def _keys_within(content: object) -> Iterator[str]:
    """Yield all keys of a nested model. Any kind stores what it learned of an asset by its name."""
    if isinstance(content, dict):
        yield from map(str, content)
        content = list(content.values())
    for item in content if isinstance(content, list) else ():
        if isinstance(item, dict | list):
            yield from _keys_within(item)


def _group_by_likely_name(planned_tables: Sequence[PlannedTable]) -> dict[str, list[PlannedTable]]:
    """Group the tables that may belong to one asset under that asset's likely name."""
    folders = {_folder(planned.table) for planned in planned_tables}
    likely = functools.partial(_likely_name, in_several_folders=len(folders) > 1)
    names = {planned: likely(planned, planned.table.stem) for planned in planned_tables}
    if len(set(names.values())) > 1:
        undated = {
            planned: likely(planned, _without_own_month(planned)) for planned in planned_tables
        }
        counts = Counter(
            new for _, new in {(names[planned], undated[planned]) for planned in planned_tables}
        )
        names |= {planned: name for planned, name in undated.items() if counts[name] > 1}
    elif len(folders) > 1 and all(map(is_identifier, folders)):
        # The folders name the assets, as in `P1/vibration` and `P2/vibration`.
        name = names[planned_tables[0]]
        if not is_identifier(name) and name in planned_tables[0].table.stem:
            names = {planned: _folder(planned.table) for planned in planned_tables}
    groups: dict[str, list[PlannedTable]] = defaultdict(list)
    for planned, name in names.items():
        groups[name].append(planned)
    return groups


def _without_own_month(planned: PlannedTable) -> str:
    """Return the file's name without digits that spell the date of its own rows.

    Digits such as `2501` could be a serial number, so they count as a date only if the rows agree.
    """
    stem, time = _remove_matches(_CERTAIN_DATE, planned.table.stem), planned.usable[0].time
    if not (time and time.style in ("local", "zoned") and re.search(r"\d{4}", stem)):
        return planned.table.stem
    forms, (first, last) = [], _time_span(planned)
    for seconds in (first, last):
        year, month = divmod(np.datetime64(int(seconds), "s").astype("M8[M]").astype(int), 12)
        yyyy, yy, mm = year + 1970, f"{(year + 70) % 100:02}", f"{month + 1:02}"
        forms += [
            rf"{yy}{mm}(?:{_TWO_DIGITS})?|(?:{_TWO_DIGITS}{mm}|{mm}{_TWO_DIGITS})(?:{yyyy}|{yy})|{mm}{yyyy}",
            rf"{int(seconds) // 10**8}\d{{8}}(?:\d{{3}})?",
        ]
        # If `Farm1_01_2025` covers a whole year, its 01 is a turbine and not a month.
        if last - first < _MAX_MONTH_S:
            day = rf"(?:{_TWO_DIGITS}[-_. ])?"
            forms.append(rf"(?<=\d[-_. ]){day}0?{month + 1}[-_. ]{day}{yyyy}")
    return _remove_matches(re.compile(_WHOLE_WORD.format("|".join(forms)), re.I), stem)


def _name_as_stated(table: Table) -> bool:
    """Name the asset by `layout.asset` or `layout.asset_pattern`. Return whether one applied."""
    layout = table.layout
    about = {"name": table.stem, "folder": "".join(table.folders[:1]), "sheet": table.sheet or ""}
    keys = [source.removeprefix(FILE_PREFIX) for source in layout.asset if FILE_PREFIX in source]
    if not (keys or layout.asset_pattern):
        return False
    found = (
        about.get(key) or table.preamble.get(naming.normalize(key)) for key in keys or ["name"]
    )
    if not (name := next(filter(None, found), None)):
        raise UsageError(f"{table.name} states no {' or '.join(keys)}. Correct `layout.asset`.")
    table.stem = (patterns.split_name(name, (layout.asset_pattern or "",)) or (name,))[0] or name
    return True


def _name_sheets(planned_tables: Sequence[PlannedTable]) -> None:
    """Make each sheet an asset, unless `sheet` chose them or they are parts of one asset."""
    books: dict[str, list[PlannedTable]] = defaultdict(list)
    for planned in planned_tables:
        books[planned.table.name.rpartition("[")[0] or planned.table.name].append(planned)
    for sheets in books.values():
        is_chosen = any(plan.purpose.settings.sheet for plan in sheets[0].plans)
        is_one = all(
            planned.usable[0].is_partial
            or not _remove_matches(
                _POSSIBLE_PART, _remove_matches(_CERTAIN_DATE, planned.table.sheet or "")
            )
            for planned in sheets
        )
        for planned in sheets if len(sheets) > 1 and not (is_chosen or is_one) else ():
            stem, sheet = planned.table.stem, planned.table.sheet or ""
            planned.table.stem = f"{stem}/{sheet}" if len(books) > 1 else sheet
            planned.table.notes.append(
                "each sheet is read as an asset; `sheet` picks or joins them"
            )


def _remove_matches(part: re.Pattern[str], name: str) -> str:
    rest = part.sub("\0", name)
    return (
        re.sub(r"([-_. ]?)[-_. ]*\0[-_. \0]*", r"\1", rest).strip("-_. ") if "\0" in rest else name
    )


def _folder(table: Table) -> str:
    """Return the name of the nearest folder that is more than a date or a generic word, or ""."""
    names = (
        _remove_matches(_POSSIBLE_PART, _remove_matches(_CERTAIN_DATE, name))
        for name in table.folders
    )
    informative = (
        name
        for name in names
        if not (_GENERIC_NAME.fullmatch(name) or re.fullmatch(_TWO_DIGITS, name))
    )
    return next(informative, "").rpartition("=")[2]


def _likely_name(planned: PlannedTable, stem: str, *, in_several_folders: bool) -> str:
    table, plan = planned.table, planned.usable[0]
    if stated := next(filter(None, map(table.preamble.get, _PREAMBLE_KEYS)), None):
        return stated
    name = _remove_matches(_POSSIBLE_PART, _remove_matches(_CERTAIN_DATE, stem))
    if plan.is_partial:
        name = numbered[0] if (numbered := re.match(r"\D*\d+", name)) else ""
    is_empty = _GENERIC_NAME.fullmatch(name) and (in_several_folders or not name)
    return (_folder(table) if is_empty else name) or table.stem


def _final_names(name: str, group: list[PlannedTable]) -> list[str]:
    """Return each table's asset name: the first naming under which no asset's times overlap."""
    tables = [planned.table for planned in group]
    if len(group) == 1:
        table, time = tables[0], group[0].usable[0].time
        is_dated = time and time.style in ("local", "zoned") and _CERTAIN_DATE.search(table.stem)
        is_shortened = name == _remove_matches(
            _POSSIBLE_PART, _remove_matches(_CERTAIN_DATE, table.stem)
        )
        if not is_shortened:
            return [name]
        return [_remove_matches(_CERTAIN_DATE, table.stem) if is_dated else table.stem]
    spans = {planned: _time_span(planned) for planned in group}
    for names in (
        [name] * len(group),
        [
            _remove_matches(_POSSIBLE_PART, _remove_matches(_CERTAIN_DATE, table.stem)) or name
            for table in tables
        ],
        [_remove_matches(_CERTAIN_DATE, table.stem) or name for table in tables],
        [_folder(table) or name for table in tables],
        [f"{_folder(table)}/{name}" for table in tables],
        [table.stem for table in tables],
        [f"{''.join(table.folders[:1])}/{table.stem}" for table in tables],
    ):
        # Tables that each have some of the inputs are meant to overlap.
        series = defaultdict(list)
        for planned, chosen in zip(group, names, strict=True):
            part = tuple(planned.table.headers) if planned.usable[0].is_partial else ()
            series[chosen, part].append(spans[planned])
        if not any(_overlap(*pair) for own in series.values() for pair in pairwise(sorted(own))):
            return names
    # No naming separates them, as with one export in two formats. Its rows are then duplicates.
    return [table.stem for table in tables]


def _overlap(earlier: tuple[float, float], later: tuple[float, float]) -> bool:
    """Return whether two spans share at least half of the shorter. Exports often share ends."""
    shared = min(earlier[1], later[1]) - later[0]
    return shared >= min(earlier[1] - earlier[0], later[1] - later[0]) / 2


def _time_span(planned: PlannedTable) -> tuple[float, float]:
    plan = replace(planned.usable[0], fields={})
    first, last = np.inf, -np.inf
    for chunk in planned.table.chunks(sorted(plan.indices())) if plan.time else ():
        times = RowReader(chunk, [plan], Numbering()).times(plan)
        ticks = times.ticks[times.is_read]
        first, last = ticks.min(initial=first), ticks.max(initial=last)
    return (first, last) if first <= last else (0.0, 0.0)
