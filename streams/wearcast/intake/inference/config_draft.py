"""Drafts the commented config that `wearcast init` writes, from files or samples of topics."""

import tomllib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from wearcast.config import make_monitor
from wearcast.engine.records import format_time
from wearcast.errors import UsageError
from wearcast.intake.formats.table import Table
from wearcast.intake.inference.config_text import monitor_lines
from wearcast.intake.inference.kind_guess import complete_keys, input_settings_in, shaped_samples
from wearcast.intake.inference.time_format import FORMAT_NAMES
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.mapping import time_unit_in
from wearcast.intake.meaning.units import base_unit_of
from wearcast.intake.messages import Message, MessageReader
from wearcast.intake.opening import schema_registry
from wearcast.intake.plan import ReadPlan, ReadPurpose
from wearcast.intake.reading import MIN_FARM_ASSETS, ignore, order_rows
from wearcast.intake.shapes.presets import PRESETS
from wearcast.intake.time_order import OrderedRows
from wearcast.kinds import load_kind
from wearcast_models.kind import AnyKind

_STYLE_NAMES = {
    "number": "a number",
    "elapsed": "elapsed H:MM:SS",
    "local": "dates with no zone",
    "zoned": "dates with a zone",
}
_MAX_INPUTS_SHOWN, _READINGS_SHOWN = 6, 6
_ENVELOPES = ("fields", "metrics", "payload", "after", "messages")
_MODEL_NAME = "model.json"


class ConfigDraft(NamedTuple):
    """A draft holds the TOML text of a new config, and the summary that `init` shows of it.

    `to_fill_in` lists the required settings that the data cannot show. `can_run` is false if the
    data has no time column, so that it only serves for fitting.
    """

    text: str
    kind: str
    monitors: list[str]
    # For each input: its name, its column, and how it is read.
    columns: list[tuple[str, str, str]]
    # The first monitor's first readings, under their headers.
    readings: list[tuple[str, ...]]
    to_fill_in: list[str]
    # Where the config expects a model, if the kind cannot do without one.
    model: Path | None
    can_run: bool


def draft_config(
    tables: Sequence[Table], keys: dict[str, Any], folder: Path, on_note: Callable[[str], None]
) -> ConfigDraft:
    """Infer how the tables are written, and draft a config with monitors that read them.

    `keys` are the `[[monitor]]` keys that the user gave. `folder` is where the config will go.
    """
    keys = complete_keys(tables, keys, on_note)
    kind_type = load_kind(keys["kind"])
    fields = kind_type.settings_type.model_fields
    required = [name for name, about in fields.items() if about.is_required() and name not in keys]
    needs_model = _needs_model(keys, required)
    if kind_type.inputs_setting:
        kind_type = make_monitor(**keys).kind_type
    monitors = _keys_per_part(tables, kind_type, keys)
    purposes = [
        ReadPurpose(
            kind_type,
            input_settings_in(monitor_keys),
            keys.get("time_unit"),
            None,
            not kind_type.fits_without_time,
        )
        for monitor_keys in monitors
    ]
    rows = order_rows(tables, purposes, on_note)
    lines = ["# Drafted by `wearcast init`. The manual lists every setting."]
    columns: dict[tuple[str, str, str], None] = {}
    for monitor_index, given in enumerate(monitors):
        read = [
            (planned.table, planned.plans[monitor_index])
            for planned in rows.planned
            if not planned.plans[monitor_index].problem
        ]
        if not read:
            raise UsageError(
                rows.planned[0]
                .plans[monitor_index]
                .error_message(tables[0].name, names_monitor=False)
            )
        written = _merged(_guessed_keys(read), given) | (
            {"model": _MODEL_NAME} if needs_model else {}
        )
        if kind_type.told_values and rows.asset_count(monitor_index) >= MIN_FARM_ASSETS:
            written.setdefault("farm", "all")
        plan = read[0][1]
        lines += [*[""] * bool(monitor_index), "[[monitor]]"]
        lines += monitor_lines(
            written, kind_type, [plan for _, plan in read], required, is_brief=monitor_index > 0
        )
        for name, label, how in (
            line for _, input_plan in read for line in _column_descriptions(input_plan)
        ):
            is_own = len(monitors) > 1 and name in given.get("columns", {}).keys() - keys.get(
                "columns", {}
            )
            columns[f"{given['name']}: {name}" if is_own else name, label, how] = None
    model = folder / _MODEL_NAME if needs_model or not plan.time else None
    names = [monitor_keys.get("name", keys["kind"]) for monitor_keys in monitors]
    text, first = "\n".join(lines) + "\n", _first_readings(rows) if plan.time else []
    return ConfigDraft(
        text, keys["kind"], names, list(columns), first, required, model, bool(plan.time)
    )


def try_on_samples(
    draft: ConfigDraft, samples: Mapping[str, Sequence[Message]], on_note: Callable[[str], None]
) -> None:
    """Check a drafted config by reading each topic's sample messages as a worker would.

    Report rejections through `on_note`. Raise `UsageError` if they leave a topic with no readings.
    """
    tables = tomllib.loads(draft.text)["monitor"]
    monitors = [make_monitor(**table | {"model": None}) for table in tables]
    reader = MessageReader(monitors, schema_registry.get())
    for topic, messages in samples.items():
        reader.learn_births((topic, 0), messages)
    for topic, messages in samples.items():
        batch = reader.read((topic, 0), messages)
        if batch.rejected:
            count = len({record.fields["source"]["offset"] for record in batch.rejected})
            outcome = (
                f"{topic}: a worker would reject {count:,} of the {len(messages):,} sampled "
                f"messages, the first because {batch.rejected[0].fields['reason']}."
            )
            if not batch.deliveries:
                raise UsageError(outcome)
            on_note(f"{outcome} If they are other traffic, `layout.where` filters them out.")


def _keys_per_part(
    tables: Sequence[Table], kind_type: type[AnyKind], keys: dict[str, Any]
) -> list[dict[str, Any]]:
    """Return the keys of one monitor for each part found, unless the user has chosen a part."""
    samples = shaped_samples(tables, [ReadPurpose(kind_type, input_settings_in(keys))])
    signals = (
        sample.headers[n]
        for sample in samples
        for n in sample.signals or range(len(sample.headers))
    )
    headers = list(dict.fromkeys(signals))
    parts = kind_type.find_parts(list(dict.fromkeys(_shortest_key(h, headers) for h in headers)))
    own = {name for part in parts[:1] for name in part.columns}.intersection(
        *(p.columns for p in parts)
    )
    if not parts or "name" in keys or own & set(keys.get("columns", ())):
        return [keys]
    names = [{"name": part.name} if len(parts) > 1 else {} for part in parts]
    return [
        _merged(name | part.settings | {"columns": part.columns}, keys)
        for name, part in zip(names, parts, strict=True)
    ]


def _shortest_key(header: str, headers: Sequence[str]) -> str:
    """Drop a path's envelope if its last key is unique, so batched and lone messages agree."""
    last = naming.path_leaf(header)
    is_enough = not any(other != header and naming.ends_with(other, last) for other in headers)
    return last if is_enough and header.partition(".")[0].lower() in _ENVELOPES else header


def _merged(guessed: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    merged = guessed | given
    for key in guessed.keys() & given.keys():
        if key == "layout" or isinstance(given[key], dict):
            merged[key] = guessed[key] if key == "layout" else guessed[key] | given[key]
    return merged


def _first_readings(rows: OrderedRows) -> list[tuple[str, ...]]:
    parsed = next(
        (batch.parsed[0] for batch in rows.row_batches(ignore) if 0 in batch.parsed), None
    )
    if parsed is None:
        return []
    purpose, assets = rows.planned[0].plans[0].purpose, rows.assets
    used = np.flatnonzero(~np.isnan(parsed.rows[:, 1:]).all(axis=0))[:_MAX_INPUTS_SHOWN]
    first = parsed.take(np.argsort(parsed.rows[:, 0], kind="stable")[:_READINGS_SHOWN])
    shown = [("asset", "time", *(purpose.inputs[index].name for index in used))]
    for row, stamped, asset in zip(first.rows, first.stamped, first.assets, strict=True):
        time = format_time(row[0], stamped, purpose.time_unit or "s")
        values = ("" if np.isnan(value) else f"{value:.7g}" for value in row[1 + used])
        shown.append((assets[asset], str(time), *values))
    return shown


def _needs_model(keys: dict[str, Any], required: list[str]) -> bool:
    """Return whether the monitor cannot run without a model. Raise if a setting is wrong."""
    try:
        monitor = make_monitor(**keys)
    except UsageError as error:
        if _missing_setting(error) in required:
            return False
        raise
    try:
        _ = monitor.kind
    except UsageError:
        return True
    return False


def _missing_setting(error: UsageError) -> str | None:
    """Return the name of the setting whose absence caused the error, if that is the cause."""
    if not isinstance(error.__cause__, ValidationError):
        return None
    problem = error.__cause__.errors()[0]
    return ".".join(map(str, problem["loc"])) if problem["type"] == "missing" else None


def _guessed_keys(read: Sequence[tuple[Table, ReadPlan]]) -> dict[str, Any]:
    """Return the inferred settings on which all tables agree.

    The rest is left to be inferred for each table, as are the units that a header states.
    """
    found: dict[tuple[str, ...], set[Any]] = defaultdict(set)
    layouts: dict[str | None, dict[str, Any]] = {}
    for table, plan in read:
        for path, value in _guessed_settings(plan, is_message=table.topic is not None):
            found[path].add(value)
        layouts[table.topic] = layouts.get(table.topic) or _layout_keys(table, plan)
    keys: dict[str, Any] = {}
    for (key, *entry), values in found.items():
        if len(values) == 1 and (value := values.pop()) is not None:
            keys[key] = keys.get(key, {}) | {entry[0]: value} if entry else value
    if len(layouts) > 1:
        layouts = {topic: {"topic": topic or "*"} | layout for topic, layout in layouts.items()}
    return keys | ({"layout": list(layouts.values())} if any(layouts.values()) else {})


def _guessed_settings(plan: ReadPlan, *, is_message: bool) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield each inferred setting as (path of keys, value). None means that it is not written."""
    if plan.time:
        yield ("time_format",), plan.time.clock.format
        yield ("units", "time"), plan.time.unit_inferred and plan.time.unit_inferred.name
        zone = plan.time.style == "local" and plan.time.clock.zone
        yield ("timezone",), getattr(zone, "key", None)
    if plan.sign_inferred == "discharge_negative":
        yield ("current_sign",), plan.sign_inferred
    for name, label in plan.columns().items():
        is_in_layout = name in ("asset", "time") and (is_message or getattr(plan.layout, name))
        if label != naming.TAG_ASSET and (not is_in_layout or "+" in label):
            label = _shortest_key(label, plan.headers) if name in plan.fields else label
            # Tags arrive one at a time. Naming the input's tag keeps another tag with an alias of
            # that input from being read too.
            is_needed = name != label or (plan.layout.tag and name in plan.fields)
            yield ("columns", name), label if is_needed else None
    for column in plan.purpose.inputs:
        if found := plan.fields.get(column.name):
            unit = (plan.units_suspected | plan.units_inferred).get(column.name)
            if not base_unit_of(column) and found.column_unit and found.column_unit.base == "W":
                yield (
                    ("units", column.name),
                    found.unit.base if found.unit else found.column_unit.name,
                )
            elif unit:
                yield ("units", column.name), unit.name
            yield ("scale", column.name), None if found.scale == 1 else found.scale


def _layout_keys(table: Table, plan: ReadPlan) -> dict[str, Any]:
    """Return the keys of a plan's layout, without those that its preset supplies."""
    layout, preset = plan.layout, PRESETS.get(plan.layout.preset or "", {})
    if plan.mode is not None:
        layout = layout.with_changes(mode=plan.label(plan.mode))
    for role, label in plan.columns().items() if table.topic else ():
        is_open = role in ("asset", "time") and not getattr(layout, role) and label != role
        if is_open and label != naming.TAG_ASSET and "+" not in label:
            layout = layout.with_changes(**{role: [label.removeprefix("metrics.")]})
    keys = layout.model_dump(exclude_defaults=True, exclude={"topic"})
    if "ignore" in preset:
        keys["ignore"] = [glob for glob in layout.ignore if glob not in preset["ignore"]]
    return {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in keys.items()
        if value != preset.get(key) and (value or key == "unroll")
    }


def _column_descriptions(plan: ReadPlan) -> Iterator[tuple[str, str, str]]:
    """Yield the name, the column and how it is read, for the asset, the time and each input."""
    columns = plan.columns()
    yield (
        "asset",
        columns.get("asset", "-"),
        f"from {plan.layout.pattern[0]}"
        if columns.get("asset") == naming.TAG_ASSET
        else "as typed"
        if "asset" in columns
        else "named by the file",
    )
    if plan.time:
        how = FORMAT_NAMES.get(plan.time.clock.format or "", _STYLE_NAMES[plan.time.style])
        if plan.time.style == "number" and plan.time.clock.format not in FORMAT_NAMES:
            unit = plan.time.unit_inferred or time_unit_in(plan.time.header)
            how += f", in {unit.name if unit else plan.purpose.time_unit or 's'}"
        yield "time", columns["time"], how
    for column in plan.purpose.inputs:
        if found := plan.fields.get(column.name):
            unit = found.unit or plan.units_suspected.get(column.name)
            how = unit.name if unit else column.unit or "as written"
            yield column.name, columns[column.name], how + ", discharge negative" * found.is_negated
