"""Finds the column that names the asset.

`find_asset` goes by the settings and the headers. The other functions look for evidence in the
rows: a column that distinguishes rows with equal times, that alternates from row to row, or that
changes as the value jumps between levels.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wearcast.intake.meaning import cells, mapping, modes, quality
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import ColumnError
from wearcast.intake.meaning.units import is_unit
from wearcast.intake.parsed_rows import Numbering
from wearcast.intake.plan import ReadPlan
from wearcast.intake.row_reader import RowReader
from wearcast.intake.sample import Sample
from wearcast.intake.settings import InputSettings
from wearcast_models.arrays import Ints

# With this prefix, `layout.asset` names a property of the file and not a column: `file:folder`.
FILE_PREFIX = "file:"

# These headers name an asset only if their values repeat, since they may also number the rows.
_WEAK_ASSET_NAMES = ("unit", "module", "cell", "battery", "stack", "machine", "name", "id")
_ID_WORDS = {"id", "no", "nr", "number", "key", "serial", "code", "channel", "station", "string"}
# Whole numbers are taken for ids if the whole header is one of these.
_EQUIPMENT_NAMES = {
    "wea",
    "wec",
    "wt",
    "anlage",
    "pump",
    "pumpe",
    "motor",
    "engine",
    "machine",
    "maschine",
}
# Headers with these words distinguish rows of one asset, and so never name an asset.
REPLICATE_WORDS = {"rep", "replicate", "repeat", "trial"}
_NON_ASSET_WORDS = {*REPLICATE_WORDS, "cycle", "cyc", "step", "index", "rec", "seq"}
_TIMES_PER_CHUNK = 64
_MAX_ROWS_KEPT = 200_000
_MAX_CANDIDATES = 24
# A column alternates if it changes at this fraction of rows. Two names at random give 0.5.
_MIN_ALTERNATING_SHARE = 0.8
# Two series are mixed if the name changes at this fraction of rows, and the value then jumps by
# this multiple of its usual step.
_MIN_CHANGE_SHARE, _MIN_JUMP_RATIO = 0.2, 5
_MIN_ROWS_PER_NAME, _MAX_NAMES = 8, 200
_CALENDAR_WORD = re.compile(
    r"[ap]m|(mon|tue|wed|thu|fri|sat|sun|"
    r"jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]*",
    re.I,
)


def find_asset(sample: Sample, settings: InputSettings) -> list[int]:
    """Return the indices of the columns that name the asset, or an empty list if none is found.

    The settings decide first, and then the headers. A vague header, such as `name` or `id`, counts
    only if its values repeat. Raise `ColumnError` if a configured column is absent from a file, or
    if several headers fit equally well.
    """
    headers, layout = sample.headers, sample.layout
    taken = {*sample.signals, *sample.ignored, *naming.find_path(headers, layout.tag)}
    is_made = naming.TAG_ASSET in headers
    if given := mapping.find_configured_columns(
        headers, settings, "asset", in_file=sample.has_rows and not is_made
    ):
        return given
    if stated := naming.find_path(headers, (naming.TAG_ASSET, *layout.asset)):
        return stated[:1]
    if sample.has_rows and (
        settings.asset or any(FILE_PREFIX in source for source in layout.asset)
    ):
        return []
    for group in naming.rank_columns(headers, naming.ASSET_NAMES, taken=taken):
        is_plain = not sample.has_rows or headers[group[0]] == "asset"
        if filled := [
            n for n in group if is_plain or any(cells.factorize(sample.chunk.columns[n])[0])
        ]:
            return [naming.require_unique(filled, headers, "asset")]
    if not sample.has_rows:
        return [] if settings.asset else naming.find_path(headers, [naming.KAFKA_KEY])
    for index, *_ in naming.rank_columns(headers, _WEAK_ASSET_NAMES, taken=taken):
        # In Telegraf, `name` is the name of the measurement.
        if _holds_asset_names(sample, index) and layout.preset != "telegraf":
            return [index]
    return []


def _holds_asset_names(sample: Sample, index: int) -> bool:
    """Return whether a column's values repeat, and are neither measurements nor units."""
    header = sample.headers[index]
    names, which = cells.factorize(sample.chunk.columns[index])
    is_measured = naming.parse_header(header)[-1].unit or cells.infer_decimal_marks(names)
    are_units = all(map(is_unit, names)) and any(name.upper() not in "ACDFHK" for name in names)
    if naming.normalize(header) == "unit" and len(names) == 1:
        are_units |= any(sign in names[0] for sign in "/%°µμ²")
    return len(names) <= len(which) / 2 and all(names[:1]) and not (is_measured or are_units)


def find_distinguishing_columns(sample: Sample, plan: ReadPlan) -> list[int]:
    """Find the one or two columns that name the asset, by how they tell duplicate rows apart.

    Duplicates are rows that `plan` reads as having the same asset, time and input. Return the
    columns' indices, or an empty list if duplicates are rare or no column explains them. Raise
    `ColumnError` if the columns found might not name the asset.
    """
    if not (unused := _candidate_columns(sample, plan)):
        return []
    slots, codes = _sample_time_slots(sample, plan, unused)
    repeats = len(slots) - _count_distinct(slots)
    if repeats <= len(slots) / 20:
        return []
    # A sensor's whole numbers also distinguish rows, but it has far more values than a time has
    # rows.
    max_rows_at_a_time = int(np.bincount(slots).max())
    max_distinct = min(4 * max_rows_at_a_time, max(len(slots) / 2, max_rows_at_a_time))
    unused = [index for index in unused if 1 < _count_distinct(codes[index]) <= max_distinct]
    ids = [index for index in unused if _looks_like_id(sample, index)]
    for chosen in (*zip(unused), *itertools.combinations(ids, 2)):
        columns = [codes[index] for index in chosen]
        if len(slots) - _count_distinct(slots, *columns) <= repeats / 5:
            return _accept_or_ask(sample, plan, list(chosen))
    return []


def find_alternating_column(sample: Sample, plan: ReadPlan) -> list[int]:
    """Find a column that names the asset, by how its names alternate from row to row in time.

    Assets that each keep their own clock alternate like this, whereas a status lasts for many rows.
    Return its index in a list, or an empty list if there is none. Raise `ColumnError` if a column
    alternates, but its values might not be assets.
    """
    unused = [
        n
        for n in _candidate_columns(sample, plan)
        if _looks_like_id(sample, n) and n != plan.likely_mode
    ]
    if not unused:
        return []
    plan = replace(plan, purpose=plan.purpose._replace(monitor=None))
    piece = RowReader(sample.chunk, [plan], Numbering(), "one").read(plan)
    inputs = (~np.isnan(piece.parsed.rows[:, 1:])).argmax(axis=1)
    order = np.lexsort((piece.parsed.rows[:, 0], inputs))
    for index in unused:
        names, which = cells.factorize(sample.chunk.columns[index])
        codes = which[piece.row_numbers][order]
        is_repeated = 1 < len(names) <= len(codes) / 3 and all(names)
        if (
            is_repeated
            and np.mean(np.diff(codes) != 0) > _MIN_ALTERNATING_SHARE
            and not all(map(_is_non_asset_word, names))
        ):
            are_names = sample.topic or all(re.search(r"\d", name) for name in names)
            if not (are_names and sample.is_text(index)):
                raise _ambiguous_asset_error("its rows take turns", [plan.label(index)])
            return [index]
    return []


def check_mixed_series(sample: Sample, plan: ReadPlan) -> None:
    """Raise `ColumnError` if a table with one input seems to mix the rows of several assets.

    The evidence is that the value jumps whenever an unused column changes.
    """
    if len(plan.fields) != 1 or sample.signals or not (unused := _candidate_columns(sample, plan)):
        return
    plan = replace(plan, purpose=plan.purpose._replace(monitor=None))
    piece = RowReader(sample.chunk, [plan], Numbering(), "one").read(plan)
    rows, assets = piece.parsed.rows, piece.parsed.assets
    values = rows[:, 1 + plan.names.index(next(iter(plan.fields)))]
    order = np.lexsort((rows[:, 0], assets))
    order = order[np.isfinite(values[order])]
    values, assets = values[order], assets[order]
    for index in unused:
        names, which = cells.factorize(sample.chunk.columns[index])
        codes = which[piece.row_numbers][order]
        changes = (np.diff(codes) != 0) & (np.diff(assets) == 0)
        is_repeated = 1 < len(names) <= len(codes) / _MIN_ROWS_PER_NAME and all(names)
        if (
            not is_repeated
            or changes.mean() < _MIN_CHANGE_SHARE
            or all(map(_is_non_asset_word, names))
        ):
            continue
        by_name = np.lexsort((codes, assets))
        across, within = np.abs(np.diff(values))[changes], np.abs(np.diff(values[by_name]))
        # A column that merely restates the value also has no steps within a name, and proves
        # nothing.
        is_restated = len(np.unique(values)) <= len(names) and not sample.is_text(index)
        if np.median(across) > _MIN_JUMP_RATIO * np.median(within) and not is_restated:
            parts = [
                plan.label(n)
                for n in (plan.asset, *plan.extra_asset_columns, index)
                if n is not None
            ]
            raise _ambiguous_asset_error("its rows jump between levels", parts)


def possible_asset_note(sample: Sample, plan: ReadPlan) -> str | None:
    """Return a warning for the user about an unused column that might name assets, or None.

    In such a column, each name's rows are consecutive, or every name has a digit, as `P1` does.
    Neither is proof.
    """
    states = naming.rank_columns(sample.headers, (*quality.AMBIGUOUS_HEADERS, *modes.HEADERS))
    taken = {plan.likely_mode}.union(*states)
    unused = [
        n for n in _candidate_columns(sample, plan) if _looks_like_id(sample, n) and n not in taken
    ]
    names: dict[int, dict[str, None]] = {index: {} for index in unused}
    runs, last, row_count = dict.fromkeys(unused, 0), dict.fromkeys(unused, ""), 0
    for chunk in sample.chunks(unused) if unused else ():
        row_count += len(chunk.lines)
        for index in (n for n in unused if len(names[n]) <= _MAX_NAMES and len(chunk.lines)):
            texts, which = cells.factorize(chunk.columns[index])
            names[index] |= dict.fromkeys(texts)
            runs[index] += np.count_nonzero(np.diff(which)) + (texts[which[0]] != last[index])
            last[index] = texts[which[-1]]
    for index, found in names.items():
        is_repeated = 1 < len(found) <= min(row_count / _MIN_ROWS_PER_NAME, _MAX_NAMES)
        looks_like_assets = runs[index] == len(found) or all(
            re.search(r"\d", name) for name in found
        )
        if (
            is_repeated
            and looks_like_assets
            and all(found)
            and not all(map(_is_non_asset_word, found))
        ):
            return (
                f"all rows are read as one asset, though '{plan.label(index)}' holds "
                f"{naming.listing(list(found), 3)}; if those are assets, say "
                f"--column 'asset={plan.label(index)}'"
            )
    return None


def unused_text_columns(sample: Sample, plan: ReadPlan) -> list[int]:
    """Return the indices of up to 24 text columns that `plan` does not read, and may name assets.

    Columns whose header suggests another use, such as a time or a step, are left out.
    """
    return [
        n for n in _candidate_columns(sample, plan, with_numbers=False) if n != plan.likely_mode
    ]


def _is_non_asset_word(text: str) -> bool:
    return bool(
        _CALENDAR_WORD.fullmatch(text)
        or modes.current_direction(text)
        or (is_unit(text) and len(text) > 1)
    )


def _candidate_columns(sample: Sample, plan: ReadPlan, *, with_numbers: bool = True) -> list[int]:
    """Return the unused columns of text or whole numbers, with the likeliest ids first."""
    headers, layout = sample.headers, sample.layout
    own = {*plan.indices(), *sample.signals, *sample.ignored}
    own.update(naming.find_path(headers, (*layout.tag, *layout.value, naming.KAFKA_TIME)))
    own = own.union(*naming.rank_columns(headers, naming.TIME_NAMES))
    unused = [
        index
        for index, header in enumerate(headers)
        if index not in own and not _NON_ASSET_WORDS & set(naming.split_words(header))
        if (with_numbers or sample.is_text(index)) and (texts := sample.texts(index))
        if sample.is_text(index) or all(map(str.isdecimal, texts))
    ]
    unused = sorted(
        unused, key=lambda n: (not _looks_like_id(sample, n), naming.is_virtual(headers[n]))
    )
    return unused[:_MAX_CANDIDATES]


def _ambiguous_asset_error(evidence: str, parts: list[str]) -> ColumnError:
    return ColumnError(
        f"{evidence}, and '{parts[-1]}' tells them apart. If it names the asset, say --column "
        f"'asset={'+'.join(parts)}'. If they are all of one asset, say "
        f"--set 'layout.ignore={parts[-1]}'"
    )


def _looks_like_id(sample: Sample, index: int) -> bool:
    header = sample.headers[index]
    is_named = naming.normalize(header) in _EQUIPMENT_NAMES or bool(
        _ID_WORDS & set(naming.split_words(header))
    )
    return is_named or sample.is_text(index)


def _accept_or_ask(sample: Sample, plan: ReadPlan, chosen: list[int]) -> list[int]:
    """Return the chosen columns if they surely name the asset. Otherwise raise `ColumnError`."""
    is_named = plan.asset is not None and len(sample.texts(plan.asset)) > 1
    is_named |= plan.asset is not None and plan.label(plan.asset) == "asset"
    if not is_named and all(_looks_like_id(sample, index) for index in chosen):
        return chosen
    parts = [plan.label(n) for n in (*[plan.asset] * is_named, *chosen) if n is not None]
    raise _ambiguous_asset_error("several rows have the same time", parts)


def _sample_time_slots(
    sample: Sample, plan: ReadPlan, unused: Sequence[int]
) -> tuple[Ints, dict[int, Ints]]:
    """Encode the rows at a sample of times as integers.

    Return each row's slot, which stands for its asset, time and first filled input. Also return a
    code for its cell in each `unused` column, by column index.
    """
    plan = replace(plan, purpose=plan.purpose._replace(monitor=None))
    assets, numberings = Numbering(), defaultdict[int, Numbering](Numbering)
    times, parts = np.empty(0), []
    for chunk in sample.chunks(sorted({*plan.indices(), *unused})):
        piece = RowReader(chunk, [plan], assets, "one").read(plan)
        ticks, is_filled = piece.parsed.rows[:, 0], ~np.isnan(piece.parsed.rows[:, 1:])
        times = np.union1d(times, ticks[:: len(ticks) // _TIMES_PER_CHUNK + 1])
        is_kept = np.isin(ticks, times) & (is_filled.any(axis=1) | (not plan.fields))
        first = is_filled.argmax(axis=1) if plan.fields else np.zeros(len(ticks))
        columns = [ticks, piece.parsed.assets, first]
        for index in unused:
            texts, which = cells.factorize(chunk.columns[index])
            used = which[piece.row_numbers[is_kept]]
            column = np.zeros(len(ticks))
            column[is_kept] = [numberings[index][texts[code]] for code in used.tolist()]
            columns.append(column)
        parts.append(np.column_stack(columns)[is_kept])
        if sum(map(len, parts)) > _MAX_ROWS_KEPT:
            break
    kept = np.concatenate(parts)
    slots = np.unique(kept[:, :3], axis=0, return_inverse=True)[1].ravel()
    return slots, {index: kept[:, 3 + n].astype(np.int64) for n, index in enumerate(unused)}


def _count_distinct(*columns: Ints) -> int:
    return len(np.unique(np.column_stack(columns), axis=0))
