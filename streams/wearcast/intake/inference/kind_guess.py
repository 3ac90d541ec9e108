"""Guesses a monitor's kind, inputs and time unit from the tables, if its settings omit them."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wearcast.config import input_keys, make_monitor, validate_settings
from wearcast.engine.monitor import Monitor
from wearcast.errors import UsageError
from wearcast.intake.formats.table import NotATableError, Table
from wearcast.intake.inference.shape import shape_table
from wearcast.intake.inference.table_plan import make_plan
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning import quality
from wearcast.intake.meaning.mapping import time_unit_in
from wearcast.intake.plan import ReadPlan, ReadPurpose
from wearcast.intake.planned_table import PlannedTable
from wearcast.intake.sample import Sample
from wearcast.intake.settings import InputSettings
from wearcast.kinds import kind_names, load_kind
from wearcast.model_file import ModelFile, read_model_file
from wearcast_models.kind import AnyKind

_MAX_TABLES_SEEN = 20
# A kind that takes any columns is guessed from this many sensors. Labels and row numbers are left
# out of its inputs.
_MIN_SENSORS = 3
_LABEL_HEADER = re.compile(r"rul|ttf|timetofailure|remaining.*|failure.*|failed|label|target")
_ROW_NUMBER = re.compile(r"|index|row|rownumber|id|no|unnamed0|seq|sequencenumber")


def guess_monitor(
    tables: Sequence[Table], keys: dict[str, Any], on_note: Callable[[str], None]
) -> Monitor:
    """Build a monitor from `[[monitor]]` keys, guessing an absent kind, inputs or time unit.

    The guesses come from the columns of `tables`. Notes for the user go to `on_note`.
    """
    monitor = make_monitor(**complete_keys(tables, keys, on_note))
    headers = dict.fromkeys(header for table in tables for header in table.headers)
    parts = monitor.kind_type.find_parts(list(headers))
    if len(parts) > 1 and not monitor.input_settings.columns:
        on_note(
            f"The columns show {len(parts)} hot parts. `wearcast init` sets up a monitor for each."
        )
    return monitor


def input_settings_in(keys: dict[str, Any]) -> InputSettings:
    """Extract and validate the `[[monitor]]` keys that say how input is written, like `units`."""
    kind = keys.get("kind")
    return validate_settings(InputSettings, input_keys(load_kind(kind), keys) if kind else keys)


def complete_keys(
    tables: Sequence[Table], keys: dict[str, Any], on_note: Callable[[str], None]
) -> dict[str, Any]:
    """Return a copy of `[[monitor]]` keys with the kind, inputs and time unit guessed if absent.

    A path under `model` is replaced by the loaded model file.
    """
    keys = dict(keys)
    if (model := keys.get("model")) and not isinstance(model, ModelFile):
        model = keys["model"] = read_model_file(Path(model))
    given = (model.settings if model else {}) | keys
    settings = input_settings_in(given)
    kind = keys.get("kind") or (model.kind if model else None)
    if not kind:
        purposes = [ReadPurpose(load_kind(name), settings) for name in kind_names()]
        kind = keys["kind"] = _guess_kind(shaped_samples(tables, purposes), settings)
        on_note(f"The columns are those of kind {kind}; --kind sets another.")
    kind_type = load_kind(kind)
    keys |= guess_inputs(tables, kind_type, given, on_note) if not model else {}
    if "time_unit" in keys:
        return keys
    samples = shaped_samples(tables, [ReadPurpose(kind_type, settings)])
    plans = [make_plan(sample, ReadPurpose(kind_type, settings)) for sample in samples]
    plans = [plan for plan in plans if plan.fields] or plans
    headers = [plan.time.header for plan in plans if plan.time and plan.time.style == "number"]
    units = {unit.name if (unit := time_unit_in(header)) else None for header in headers}
    if "time_unit" in given:
        if None in units and given["time_unit"] != "s":
            on_note(f"Times are read in the model's time_unit, {given['time_unit']}.")
    elif len(units) == 1 and (name := units.pop()) in kind_type.time_units and name != "s":
        guessed = keys | {"time_unit": name}
        if not model or _keeps_stored_settings(model, keys, guessed):
            on_note(f"The header '{headers[0]}' shows that time_unit is {name}.")
            return guessed
    return keys


def guess_inputs(
    tables: Sequence[Table],
    kind_type: type[AnyKind],
    given: dict[str, Any],
    on_note: Callable[[str], None],
) -> dict[str, Any]:
    """Choose the input columns for a kind that takes any, and return {setting name: headers}.

    All numeric columns are chosen, except the asset, time, quality flags, row numbers, ignored
    columns and labels such as `RUL`. Return an empty dict if the kind has fixed inputs, or if the
    `[[monitor]]` keys in `given` list them already.
    """
    key = kind_type.inputs_setting
    if not key or given.get(key):
        return {}
    settings = input_settings_in(given)
    samples = shaped_samples(tables, [ReadPurpose(kind_type, settings)])
    headers = list(
        dict.fromkeys(h for sample in samples for h in _numeric_headers(sample, settings))
    )
    if labels := [
        header for header in headers if _LABEL_HEADER.fullmatch(naming.normalize(header))
    ]:
        on_note(f"{naming.listing(labels)} would give the answer away, and is left out of `{key}`.")
    return {key: [header for header in headers if header not in labels]}


def _numeric_headers(sample: Sample, settings: InputSettings) -> list[str]:
    headers = sample.headers
    taken = make_plan(sample, ReadPurpose(None, settings)).indices() | sample.ignored
    taken = taken.union(*naming.rank_columns(headers, (*naming.TIME_NAMES, *quality.HEADERS)))
    return [
        headers[index]
        for index in sample.signals or range(len(headers))
        if index not in taken and not _ROW_NUMBER.fullmatch(naming.normalize(headers[index]))
        if not naming.is_virtual(headers[index]) and (sample.signals or sample.holds_numbers(index))
    ]


def _keeps_stored_settings(model: ModelFile, keys: dict[str, Any], guessed: dict[str, Any]) -> bool:
    """Return whether the guessed time unit leaves the model's stored settings unchanged.

    A duration that was stored as a bare number would change with the unit.
    """
    stored = set(model.settings) - set(keys)
    try:
        before, after = (
            make_monitor(**k).settings.model_dump(include=stored) for k in (keys, guessed)
        )
    except UsageError:
        return False
    return before == after


def shaped_samples(tables: Sequence[Table], purposes: Sequence[ReadPurpose]) -> list[Sample]:
    """Return the first rows of the 20 largest tables, reshaped to one column per signal.

    `purposes` give the input names by which signals are recognized. The largest table comes first.
    Files that are not tables are skipped, unless that leaves none.
    """
    samples, errors = [], []
    for table in sorted(tables, key=lambda table: -table.size)[:_MAX_TABLES_SEEN]:
        try:
            samples.append(Sample(shape_table(table, purposes)))
        except NotATableError as error:
            errors.append(error)
    if not samples:
        raise errors[0]
    return samples


def _guess_kind(samples: Sequence[Sample], settings: InputSettings) -> str:
    """Guess the kind from the largest table that fits one. Kinds with a single input come last."""
    shortlists = [_likeliest_kinds(sample, settings) for sample in samples]
    if len(samples) > 1:
        # The inputs may be split across tables.
        headers = dict.fromkeys(header for sample in samples for header in sample.headers)
        shortlists.append(_likeliest_kinds(Sample(list(headers)), settings))
    shortlists.sort(
        key=lambda kinds: (all(len(load_kind(k).inputs) == 1 for k in kinds), len(kinds) != 1)
    )
    candidates = next(filter(None, shortlists), [])
    if len(candidates) == 1:
        return candidates[0]
    open_kinds = [name for name in kind_names() if load_kind(name).inputs_setting]
    if (
        not candidates
        and len(open_kinds) == 1
        and len(_numeric_headers(samples[0], settings)) >= _MIN_SENSORS
    ):
        return open_kinds[0]
    table = samples[0].table
    if candidates:
        raise UsageError(
            f"{table.name} could be of kind {' or '.join(candidates)}. Say which with --kind."
        )
    seen = (
        f"columns are {naming.listing(table.headers)}"
        if any(table.headers)
        else "header is missing"
    )
    raise UsageError(
        f"Cannot tell the kind of {table.name}, whose {seen}. Give --kind, one of "
        f"{', '.join(kind_names())}, and --column NAME=HEADER (or =POSITION) for each input."
    )


def _likeliest_kinds(sample: Sample, settings: InputSettings) -> list[str]:
    """Return the kinds whose required inputs the headers supply, narrowed by tie-breaking tests."""
    plans = {}
    for name in kind_names():
        kind_type = load_kind(name)
        plan = make_plan(sample, ReadPurpose(kind_type, settings, needs_time=False))
        for part in kind_type.find_parts(sample.headers)[:1] if not plan.is_complete else ():
            of_part = settings.model_copy(update={"columns": part.columns | settings.columns})
            plan = make_plan(sample, ReadPurpose(kind_type, of_part, needs_time=False))
        is_named = set(settings.columns) <= {"asset", "time", "event", *plan.names}
        if plan.fields and is_named and plan.is_complete and not plan.lacks_columns:
            plans[name] = plan
    tests: list[Callable[[ReadPlan], float]] = [
        lambda plan: bool(plan.time or _kind(plan).fits_without_time),
        lambda plan: min(map(len, _kind(plan).needs)) > 1,
        lambda plan: sum(_is_known_header(plan, name) for name in plan.fields) > 0,
        lambda plan: _resembles(sample, plan),
        lambda plan: len(plan.fields),
    ]
    for test in tests:
        if len(plans) > 1:
            scores = {name: test(plan) for name, plan in plans.items()}
            plans = {n: plan for n, plan in plans.items() if scores[n] == max(scores.values())}
    return list(plans)


def _kind(plan: ReadPlan) -> type[AnyKind]:
    assert plan.purpose.kind_type
    return plan.purpose.kind_type


def _is_known_header(plan: ReadPlan, name: str) -> bool:
    column = next(column for column in plan.purpose.inputs if column.name == name)
    return bool(
        naming.rank_columns([plan.headers[plan.fields[name].index]], (name, *column.aliases))
    )


def _resembles(sample: Sample, plan: ReadPlan) -> bool:
    if plan.problem or not sample.has_rows:
        return False
    if plan.time and plan.time.ambiguous_date:
        plan.time = plan.time.with_format("day_first")
    for (piece,), _, _ in PlannedTable(sample.table, [plan]).parse():
        if len(piece.parsed.rows):
            rows = piece.parsed.rows[piece.parsed.assets == piece.parsed.assets[0]]
            return _kind(plan).resembles(rows[np.argsort(rows[:, 0], kind="stable")])
    return False
