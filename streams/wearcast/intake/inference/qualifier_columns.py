"""Finds the columns that qualify a value: its quality, its unit, and a current's direction."""

import shlex
from dataclasses import replace

import numpy as np

from wearcast.intake.meaning import cells, mapping, modes, quality
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import ColumnError
from wearcast.intake.meaning.units import Unit, find_any_unit
from wearcast.intake.plan import ReadPlan
from wearcast.intake.sample import Sample

_UNIT_NAMES = ("unit", "units", "uom", "eng units", "engineering units", "unit of measure")
_QUALITY_ENDINGS = ("quality", "qc", "q", "valid", "status", "statuscode", "flag")
_OPC_DA_GOOD = "192"


def find_qualifier_columns(plan: ReadPlan, sample: Sample) -> None:
    """Find the inputs' quality, unit and charge/discharge columns, and store them in `plan`.

    Raise `ColumnError` if such a column's values cannot be understood, or if the one that
    `layout.mode` names is absent from a file.
    """
    if not plan.fields:
        return
    taken = plan.indices() | sample.ignored
    shared = _shared_quality(plan, sample, taken | set(sample.signals))
    own_flags = {
        n: _own_quality(plan, sample, field.index, taken) for n, field in plan.fields.items()
    }
    # A layout may name one input's own flag, which says nothing of the other inputs.
    shared = None if shared in own_flags.values() else shared
    has_one_value = bool(sample.signals) or (sample.has_rows and len(plan.fields) == 1)
    units = naming.rank_columns(plan.headers, _UNIT_NAMES, taken=taken) if has_one_value else []
    for name, field in plan.fields.items():
        own = own_flags[name]
        field = replace(field, quality=shared if own is None else own)
        if units and name not in _inputs_with_stated_unit(plan):
            field = replace(field, unit_index=units[0][0])
        if not field.column_unit and sample.has_rows:
            field = replace(field, column_unit=_first_unit(sample, field))
        plan.fields[name] = field
    if mapping.CURRENT in plan.fields:
        plan.current = plan.fields[mapping.CURRENT].index
        _find_mode(plan, sample, taken)


def _inputs_with_stated_unit(plan: ReadPlan) -> set[str]:
    """Return the inputs whose written unit `units` states. For others it is a target unit."""
    return {c.name for c in plan.purpose.inputs if c.unit and c.name in plan.purpose.settings.units}


def _first_unit(sample: Sample, field: mapping.InputField) -> Unit | None:
    """Return the unit of an input's first value, from its unit column or from the cell itself."""
    texts, which = cells.factorize(sample.chunk.columns[field.index])
    for row in np.flatnonzero(np.array(list(map(bool, texts)))[which])[:1]:
        if field.unit_index is None:
            return cells.split_unit(texts[which[row]])[1]
        units, which_unit = cells.factorize(sample.chunk.columns[field.unit_index])
        return find_any_unit(units[which_unit[row]])
    return None


def _shared_quality(plan: ReadPlan, sample: Sample, taken: set[int]) -> int | None:
    headers, layout = plan.headers, sample.layout
    if layout.quality:
        return next(iter(naming.find_path(headers, layout.quality)), None)
    for index, *_ in naming.rank_columns(headers, quality.HEADERS, taken=taken):
        is_code = "status" in headers[index].lower() and not sample.signals
        if _holds_flags(plan, sample, index, is_certain=not is_code):
            return index
    for index, *_ in naming.rank_columns(headers, quality.AMBIGUOUS_HEADERS, taken=taken):
        is_short = naming.path_leaf(headers[index]) == "q" and bool(sample.signals)
        if _holds_flags(plan, sample, index, is_certain=is_short):
            return index
    return None


def _own_quality(plan: ReadPlan, sample: Sample, index: int, taken: set[int]) -> int | None:
    """Find the quality column of a single input, such as `Temp_Quality` beside `Temp`."""
    stem = naming.normalize(naming.split_off_unit(plan.headers[index])[0])
    for other, header in enumerate(plan.headers):
        name = naming.normalize(header)
        if other not in taken and name.startswith(stem) and name[len(stem) :] in _QUALITY_ENDINGS:
            is_certain = name[len(stem) :] in _QUALITY_ENDINGS[:2]
            if not sample.signals and _holds_flags(plan, sample, other, is_certain=is_certain):
                return other
    return None


def _holds_flags(plan: ReadPlan, sample: Sample, index: int, *, is_certain: bool) -> bool:
    """Return whether a column holds quality flags, and record in the plan which ones are good.

    Words such as `Bad` and OPC's codes are understood. Unless the header is proof (`is_certain`),
    the column counts only if all its cells are such words. Flags of unknown meaning raise
    `ColumnError`.
    """
    if not sample.has_rows or sample.layout.good:
        return is_certain
    texts, which = cells.factorize(sample.chunk.columns[index])
    flags, label = set(map(quality.hex_to_decimal, texts)) - {""}, plan.label(index)
    # Under a header such as `StatusCode`, one bad OPC UA code is proof enough.
    is_certain |= "code" in naming.split_words(label) and any(
        t.lower().startswith("0x8") for t in texts
    )
    if not is_certain and not (flags and all(map(quality.is_quality_word, flags))):
        return False
    is_coded = all(flag.isdecimal() and len(flag) < 20 for flag in flags)
    is_opc = is_coded and any(flag == _OPC_DA_GOOD or int(flag) >= 1 << 30 for flag in flags)
    if is_opc:
        good = ["0"] if "0" in flags and _OPC_DA_GOOD not in flags else []
        plan.layout = plan.layout.with_changes(quality=[label], good=good)
    elif naming.normalize(naming.path_leaf(label)) == "questionable":
        plan.layout = plan.layout.with_changes(quality=[label], good=["false", "0", "no"])
    elif not all(quality.is_quality_word(f) or f.casefold() in cells.MISSING_WORDS for f in flags):
        says_good = {"valid", "good"} & set(naming.split_words(label)) and flags <= {"0", "1"}
        if says_good or (len(flags) == 1 and is_coded):
            plan.layout = plan.layout.with_changes(
                quality=[label], good=["1"] if says_good else list(flags)
            )
        elif 1 < len(flags) <= 12:
            usual = texts[np.bincount(which).argmax()] or min(flags)
            raise ColumnError(
                f"'{label}' holds {naming.listing(sorted(flags))}, and which of them marks a good "
                f"value is not known. Say --set {shlex.quote(f'layout.good={usual}')}, "
                f"or --set 'layout.ignore={label}'"
            )
        elif not any(map(quality.is_quality_word, flags)):
            return False
    note = f"values that '{label}' marks as bad count as missing (layout.quality, layout.good)"
    plan.add_note("quality_flags", note)
    return True


def _find_mode(plan: ReadPlan, sample: Sample, taken: set[int]) -> None:
    """Set the column that says charge or discharge: `mode` if stated, and else `likely_mode`."""
    if stated := sample.layout.mode:
        plan.mode = next(iter(naming.find_path(plan.headers, [stated])), None)
        if plan.mode is None and sample.has_rows:
            raise ColumnError(naming.absent_column_message(plan.headers, stated, "layout.mode"))
        words = sample.texts(plan.mode) if plan.mode is not None else []
        if len(words) > 1 and all(map(str.isdecimal, words)):
            raise ColumnError(
                f"'{stated}' holds {naming.listing(words, 4)}, which do not say charge or "
                "discharge. Write C and D there, or give the current a sign"
            )
    elif sample.has_rows and not sample.signals:
        named = [
            index for index, *_ in naming.rank_columns(plan.headers, modes.HEADERS, taken=taken)
        ]
        texts = [n for n in range(len(plan.headers)) if n not in taken and sample.is_text(n)]
        both = [n for n in texts if {1, -1} <= set(map(modes.current_direction, sample.texts(n)))]
        some = [n for n in named if any(map(modes.current_direction, sample.texts(n)))]
        resting = [n for n in named if set(sample.texts(n)) <= {"R", "Rest", "rest"}]
        plan.likely_mode = next(iter((*some, *both, *resting)), None)
