"""Works out which columns of one table a monitor reads, and how, from settings and first rows.

A message is planned from its keys alone, so that its result never depends on other messages.
"""

from collections.abc import Sequence

import numpy as np

from wearcast.intake.inference.asset_column import find_asset
from wearcast.intake.inference.qualifier_columns import find_qualifier_columns
from wearcast.intake.inference.scales import check_scales
from wearcast.intake.inference.time_column import find_time
from wearcast.intake.inference.time_format import describe_time, time_notes
from wearcast.intake.meaning import cells, mapping, quality
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import AbsentColumnError, ColumnError
from wearcast.intake.parsed_rows import EVENT_NAMES
from wearcast.intake.plan import SIGN_KEY, ReadPlan, ReadPurpose
from wearcast.intake.sample import Sample
from wearcast.intake.shapes.nested import LIST_PLACEHOLDER
from wearcast_models.kind import AnyKind


def make_plan(sample: Sample, purpose: ReadPurpose) -> ReadPlan:
    """Work out from a sample which columns hold the asset, time and inputs, and how to read them.

    `purpose` gives the inputs to find and the input settings. If a column cannot be found or used,
    nothing is raised, and the reason is stored in the plan's `problem`.
    """
    names = tuple(column.name for column in purpose.inputs)
    plan = ReadPlan(purpose, sample.headers, sample.layout, names=names)
    try:
        if asset := find_asset(sample, purpose.settings):
            plan.asset, plan.extra_asset_columns = asset[0], tuple(asset[1:])
        _find_event(plan, sample)
        plan.sign = plan.headers.index(SIGN_KEY) if SIGN_KEY in plan.headers else None
        _find_time_and_fields(plan, sample)
        find_qualifier_columns(plan, sample)
        if sample.has_rows:
            check_scales(plan, sample)
            _check_inputs(plan, sample)
    except ColumnError as error:
        plan.problem, plan.lacks_columns = str(error), isinstance(error, AbsentColumnError)
    return plan


def plan_notes(plan: ReadPlan) -> list[str]:
    """Return sentences that tell the user which columns, units and formats a plan has guessed."""
    settings = plan.purpose.settings
    guessed = [
        f"{name} = '{label}'"
        for name, label in plan.columns().items()
        if name != label and name not in settings.columns and label != naming.TAG_ASSET
        if plan.purpose.kind_type or name not in plan.fields
    ]
    notes = [f"columns: {', '.join(guessed)}"] if guessed else []
    for name, field in plan.fields.items():
        if field.unit and field.unit.name != field.unit.base and name not in settings.units:
            notes.append(f"{name} is read as {field.unit.name} (units.{name} sets another)")
    if "," in plan.decimals.values() and not settings.decimal:
        notes.append("a comma is read as the decimal mark")
    if plan.time:
        notes += time_notes(plan.time, settings, plan.purpose.time_unit or "s")
        is_bare = plan.time.style == "number" and not (
            mapping.time_unit_in(plan.time.header)
            or plan.time.unit_inferred
            or "time" in settings.units
        )
        if is_bare and plan.purpose.monitor and not plan.purpose.time_unit:
            notes.append("bare times are read as seconds; `time_unit` sets another")
    return notes + [note.text for note in plan.notes]


def missing_inputs_note(plans: Sequence[ReadPlan], others: Sequence[ReadPlan]) -> str | None:
    """Return a note for the user on a monitor's optional inputs that no table has, or None.

    `plans` are that monitor's plans for reading the tables, and `others` are all monitors'. Columns
    that those use are not suggested.
    """
    found = {name for plan in plans for name in plan.fields}
    used = {plan.headers[index] for plan in others for index in plan.indices()}
    headers = list(dict.fromkeys(h for plan in plans for h in plan.headers if h not in used))
    purpose = plans[0].purpose
    # Inputs that belong only to an unused alternative in `needs` are not reported.
    forms = (
        [need for need in purpose.kind_type.needs if not found & set(need)]
        if purpose.kind_type
        else []
    )
    absent = [
        c for c in purpose.inputs if c.name not in found and not any(c.name in n for n in forms)
    ]
    hints = [
        f"; {naming.listing(alike, 3)} could be {column.name} (--column '{column.name}={alike[0]}')"
        for column in absent
        if (alike := naming.similar_headers(headers, (column.name, *column.aliases), ()))
    ]
    names = ", ".join(column.name for column in absent)
    return f"optional inputs that were not found: {names}{''.join(hints)}" if absent else None


def _find_event(plan: ReadPlan, sample: Sample) -> None:
    """Find the event and monitor columns. A vendor's `Event` column of own codes is ignored."""
    headers = sample.headers
    found = mapping.find_configured_columns(
        headers, plan.purpose.settings, "event", in_file=sample.has_rows
    )
    plan.has_foreign_events = bool(sample.topic) and not found
    for index, *_ in (
        () if found else naming.rank_columns(headers, ("event",), taken=sample.signals)
    ):
        texts, which = cells.factorize(sample.chunk.columns[index])
        words = {text.lower() for text in sample.texts(index)}
        is_rare = np.array(list(map(bool, texts)), bool)[which].sum() <= max(len(which) / 2, 1)
        is_ours = (
            not words or words.intersection(EVENT_NAMES) or (headers[index] == "event" and is_rare)
        )
        found += [index] * bool(is_ours and not naming.path_suffixes(headers[index]))
    if found:
        plan.event = found[0]
        named = [
            index for index, header in enumerate(headers) if naming.normalize(header) == "monitor"
        ]
        plan.monitor = named[0] if named else None


def _find_time_and_fields(plan: ReadPlan, sample: Sample) -> None:
    purpose, headers = plan.purpose, plan.headers
    taken = plan.indices() | sample.ignored
    if sample.signals:
        taken |= set(range(len(headers))) - set(sample.signals)
    # Of several nested times, the one nearest to the values applies to them.
    beside = [
        headers[n] for n in naming.find_path(headers, sample.layout.value or sample.layout.tag)
    ]
    if purpose.kind_type and not beside and any(map(naming.path_suffixes, headers)):
        fields = mapping.find_fields(
            headers, purpose.kind_type, purpose.settings, taken, in_file=False
        )
        beside = [headers[field.index] for field in fields.values()]
    indices = find_time(sample, purpose, plan.indices(), "".join(beside[:1]))
    if purpose.kind_type:
        _find_fields(plan, sample, purpose.kind_type, taken | set(indices))
    if indices:
        plan.time = describe_time(sample, indices, purpose)
    elif purpose.needs_time and sample.has_rows:
        lacking = (
            mapping.missing_inputs(purpose.kind_type, plan.fields) if purpose.kind_type else []
        )
        raise AbsentColumnError(_missing_column_message(sample, ["time", *lacking]))
    for field in plan.fields.values():
        plan.decimals[field.index] = sample.decimal(field.index, purpose.settings.decimal)


def _find_fields(plan: ReadPlan, sample: Sample, kind_type: type[AnyKind], taken: set[int]) -> None:
    settings, headers = plan.purpose.settings, plan.headers
    _, words = mapping.missing_markers(settings)
    plan.fields = mapping.find_fields(headers, kind_type, settings, taken, in_file=sample.has_rows)
    is_open = len(kind_type.inputs) == 1 and kind_type.inputs[0].name not in settings.columns
    if not plan.fields and is_open and any(headers):
        taken = taken.union(*naming.rank_columns(headers, quality.HEADERS))
        others = (
            n for n, h in enumerate(headers) if n not in taken and h and not naming.is_virtual(h)
        )
        if len(numeric := list(filter(sample.holds_numbers, others))) == 1:
            column = kind_type.inputs[0]
            plan.fields[column.name] = mapping.make_field(column, numeric[0], headers, settings)
    for name, field in list(plan.fields.items()):
        if sample.is_text(field.index, words) and plan.label(field.index) != name:
            rest = set(plan.fields) - {name}
            if name not in settings.columns and not mapping.missing_inputs(kind_type, rest):
                del plan.fields[name]
                plan.add_note(
                    "text_column_unread",
                    f"'{plan.label(field.index)}' holds no numbers, and is not read",
                )


def _check_inputs(plan: ReadPlan, sample: Sample) -> None:
    """Set `is_partial`, and raise `AbsentColumnError` if a required or named input is missing."""
    kind_type, given = plan.purpose.kind_type, plan.purpose.settings.columns
    if not kind_type:
        return
    headers = [plan.headers[index] for index in sample.signals] or plan.headers
    absent = [name for name in plan.names if name in given and name not in plan.fields]
    taken = () if sample.signals else plan.indices()
    near = {
        column.name: alike
        for column in kind_type.inputs
        if column.name not in plan.fields and not plan.is_complete
        if (alike := naming.similar_headers(headers, (column.name, *column.aliases), taken))
    }
    lacking = mapping.missing_inputs(kind_type, plan.fields, near)
    plan.is_partial = bool(
        (absent or lacking) and plan.time and (plan.fields or plan.event is not None)
    )
    if len(kind_type.inputs) == 1 and plan.fields.keys() - given.keys() and not sample.signals:
        ((name, field),) = plan.fields.items()
        own = naming.fuzzy_keys(headers[field.index])
        similar = [
            h for n, h in enumerate(headers) if n not in taken and own & naming.fuzzy_keys(h)
        ]
        if similar and not sample.layout.ignore:
            plan.add_note(
                "similar_columns_unread",
                f"{name} is not read from {naming.listing(similar, 3)}; if each column is an "
                "asset, say --set 'layout.pattern={asset}'",
            )
    if absent:
        raise AbsentColumnError(naming.absent_column_message(headers, given[absent[0]], absent[0]))
    if lacking:
        hints = [f". {naming.listing(near[n], 4)} could be {n}" for n in lacking if n in near]
        if parts := kind_type.find_parts(headers):
            names = ", ".join(part.name for part in parts)
            hints.append(f". `wearcast init` writes a monitor for each hot part: {names}")
        elif len(kind_type.inputs) == 1 and plan.asset is None:
            hints.append(". If each column is an asset, say --set 'layout.pattern={asset}'")
        raise AbsentColumnError(_missing_column_message(sample, lacking) + "".join(hints))


def _holds_lists(sample: Sample, index: int) -> bool:
    column = sample.chunk.columns[index]
    return isinstance(column, list) and column[:1] == [LIST_PLACEHOLDER]


def _missing_column_message(sample: Sample, names: list[str]) -> str:
    headers = [sample.headers[n] for n in sample.signals if "time" not in names] or sample.headers
    if any(headers):
        if lists := [h for n, h in enumerate(sample.headers) if _holds_lists(sample, n)]:
            return (
                f"no key is known as {' or '.join(names)}, and the lists under "
                f"{naming.listing(lists, 3)} cannot be read by position. Send each value under "
                "a key, or one list for each signal beside a list of times. If another key "
                f"holds it, say --column {names[0]}=KEY. The keys are {naming.listing(headers)}"
            )
        noun = "signals" if sample.signals else "columns"
        options = " ".join(f"--column {name}=HEADER" for name in names)
        return (
            f"no column is known as {' or '.join(names)}. Say which with {options}, or `columns` "
            f"in a config. The {noun} are {naming.listing(headers)}"
        )
    options = " ".join(
        f"--column {name}={position}" for position, name in enumerate(names, start=1)
    )
    row = sample.chunk.row_text(min(1, len(sample.chunk.lines) - 1))
    return f"it has no header, so give positions, such as {options}. A row is {row!r:.100}"
