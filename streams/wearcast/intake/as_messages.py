"""Converts files into Kafka messages, from which a worker computes the same results as `run`.

Each message holds a block of readings or one event. Values are sent under the file's own headers,
since the worker applies its own `columns` and `units`. A row's quality, unit and mode columns are
applied here, and are not sent. Whatever was inferred from the file as a whole is made explicit:
dates become ISO 8601, a unit goes into the key, and the sign of the current is stated.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.intake import limits
from wearcast.intake.inference.multi_table_plan import plan_tables, report_notes
from wearcast.intake.inference.revisions import revise_plans
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.cells import factorize
from wearcast.intake.meaning.headers import ColumnError
from wearcast.intake.meaning.mapping import InputField, missing_markers, time_unit_in
from wearcast.intake.meaning.times import format_elapsed
from wearcast.intake.opening import open_tables
from wearcast.intake.parsed_rows import EVENT_NAMES, NO_EVENT, ParsedRows, block_starts
from wearcast.intake.plan import SIGN_KEY, Note, ReadPlan, ReadPurpose
from wearcast.intake.planned_table import PlannedTable
from wearcast.intake.reading import ignore
from wearcast.intake.sample import Sample
from wearcast.intake.settings import InputSettings
from wearcast.intake.time_order import OrderedRows
from wearcast.kinds import kind_names, load_kind
from wearcast_models.arrays import Floats

# No number or time is longer than this. Cells may fill half of the message limit, which leaves room
# for the keys and for Kafka's overhead.
_MAX_BYTES_PER_CELL = 32
_MAX_CELLS = limits.MAX_MESSAGE_BYTES // 2 // _MAX_BYTES_PER_CELL
_UNREADABLE = "unreadable"


def file_messages(
    paths: Sequence[str | Path],
    monitors: Sequence[Monitor] = (),
    *,
    on_note: Callable[[str], None] = ignore,
    on_rejected: Callable[[Record], None] = ignore,
) -> Iterator[tuple[str, bytes]]:
    """Convert files into (asset, JSON message) pairs, with each asset's messages in time order.

    A file that cannot be read raises before the first message. With no monitors, every column of
    numbers is sent. Rows with no readable time or asset go to `on_rejected`. A row with an
    unreadable number is sent, because only the worker knows whether that column matters.
    """
    purposes = [ReadPurpose.of(monitor) for monitor in monitors]
    if not purposes:
        kind_types = (None, *map(load_kind, kind_names()))
        purposes = [ReadPurpose(kind_type, InputSettings()) for kind_type in kind_types]
    tables = open_tables(paths, [purpose.settings for purpose in purposes], on_note)
    planned_tables = plan_tables(tables, purposes, on_note)
    revise_plans(planned_tables)
    keys = [_choose_keys(planned, sends_all=not monitors) for planned in planned_tables]
    names = tuple(dict.fromkeys(key for table_keys in keys for key in table_keys))
    raw = [
        _raw_table(planned, own, names) for planned, own in zip(planned_tables, keys, strict=True)
    ]
    rows = OrderedRows(raw)
    report_notes(raw, on_note)
    return _messages(rows, on_rejected)


def _primary_plan(planned: PlannedTable) -> ReadPlan:
    """Return the plan with the most inputs. Its asset and time columns are the ones sent."""
    return max(planned.usable, key=lambda plan: len(plan.fields))


def _choose_keys(planned: PlannedTable, *, sends_all: bool) -> dict[str, int]:
    """Choose the columns to send, and return their indices by message key."""
    headers, lead = planned.table.headers, _primary_plan(planned)
    keys: dict[int, str] = {}
    if sends_all:
        sample = Sample(planned.table)
        clocks = [
            index for group in naming.rank_columns(headers, naming.TIME_NAMES) for index in group
        ]
        own = {*clocks}.union(*(plan.indices() for plan in planned.usable))
        used = {field.index for plan in planned.usable for field in plan.fields.values()}
        for index in sample.signals or range(len(headers)):
            if index in used or not (
                index in own or naming.is_virtual(headers[index]) or sample.is_text(index)
            ):
                keys[index] = lead.label(index)
    also = {}
    for plan in planned.usable:
        for name, field in plan.fields.items():
            keys.setdefault(field.index, plan.label(field.index))
            if name in plan.units_inferred:
                keys[field.index] = f"{plan.label(field.index)} [{plan.units_inferred[name].name}]"
            given = str(plan.purpose.settings.columns.get(name, ""))
            if given.isdecimal() or (not given and len(plan.names) == 1):
                also[given or name] = field.index
    return also | {key: index for index, key in keys.items()}


def _raw_table(planned: PlannedTable, keys: dict[str, int], names: tuple[str, ...]) -> PlannedTable:
    """Return the table with one plan that reads the columns in `keys` without converting them.

    `keys` maps this table's message keys to column indices, and `names` holds all tables' keys.
    """
    lead = _primary_plan(planned)
    assert lead.time
    sample = Sample(planned.table)
    decimals = {index: mark for plan in planned.usable for index, mark in plan.decimals.items()}
    for index in set(keys.values()) - set(decimals):
        try:
            decimals[index] = sample.decimal(index, lead.purpose.settings.decimal)
        except ColumnError:
            decimals[index] = None
    signs = {plan.sign_inferred for plan in planned.usable} - {None}
    notes = [note for plan in planned.usable for note in plan.notes]
    notes += [
        Note("plan_problem", plan.problem)
        for plan in planned.plans
        if plan.problem and not plan.lacks_columns
    ]
    unit = time_unit_in(lead.time.header)
    if lead.time.style == "number" and unit and unit.name in ("h", "d", "cycle"):
        advice = f"give the worker time_unit={unit.name} for results on the file's own axis"
        notes.append(Note("worker_time_unit", advice))
    if lead.asset is None:
        notes.append(Note("no_asset_column", "no column names the asset, so the file's name does"))
    # Each monitor has its own sentinels, so those that are numbers are left to the worker.
    words = [word for plan in planned.usable for word in missing_markers(plan.purpose.settings)[1]]
    # Quality, unit and mode columns are not sent, so they are applied here.
    found = {field.index: field for plan in planned.usable for field in plan.fields.values()}
    as_written = {i: replace(f, unit=None, is_negated=False, scale=1.0) for i, f in found.items()}
    mode = next((plan for plan in planned.usable if plan.mode is not None), None)
    plan = replace(
        lead,
        purpose=ReadPurpose(None, lead.purpose.settings.model_copy(update={"missing": words})),
        layout=next((plan.layout for plan in planned.usable if plan.fields), lead.layout),
        time=lead.time
        if lead.restarts
        else lead.time._replace(clock=replace(lead.time.clock, ticks_per_unit=1.0)),
        fields={key: as_written.get(index, InputField(index)) for key, index in keys.items()},
        names=names,
        decimals=decimals,
        mode=mode.mode if mode else None,
        current=mode.current if mode else None,
        sign=None,
        sign_inferred="discharge_positive" if mode else signs.pop() if len(signs) == 1 else None,
        notes=list(dict.fromkeys(notes)),
    )
    return replace(planned, plans=[plan], is_raw=True)


def _messages(
    rows: OrderedRows, on_rejected: Callable[[Record], None]
) -> Iterator[tuple[str, bytes]]:
    assets, monitors = rows.assets, list(map(_monitors_named, rows.planned))
    for batch in rows.row_batches(ignore):
        for record in batch.rejected:
            on_rejected(record)
        for parsed in batch.parsed.values():
            starts = block_starts(parsed).tolist()
            for start, stop in zip(starts, [*starts[1:], len(parsed.rows)], strict=True):
                plan = rows.planned[source := parsed.sources[start]].plans[0]
                asset = assets[parsed.assets[start]]
                step = max(1, _MAX_CELLS // (1 + len(plan.fields)))
                for first in range(start, stop, step):
                    block = parsed.take(slice(first, min(first + step, stop)))
                    yield (
                        asset,
                        orjson.dumps({"asset": asset, **_content(plan, block, monitors[source])}),
                    )


def _monitors_named(planned: PlannedTable) -> dict[int, str]:
    """Return the monitor that each row names in its `monitor` column, by line."""
    index, named = planned.plans[0].monitor, dict[int, str]()
    for chunk in planned.table.chunks([index]) if index is not None else ():
        texts, which = factorize(chunk.columns[index or 0])
        named |= {n: texts[w] for n, w in zip(chunk.lines.tolist(), which, strict=True) if texts[w]}
    return named


def _content(plan: ReadPlan, block: ParsedRows, monitors: dict[int, str]) -> dict[str, Any]:
    """Return the keys of one message, except the asset, for an event or a block of readings."""
    assert plan.time
    # Under its own header the worker finds the time's unit and zone, as `run` does.
    is_known = naming.rank_columns([plan.time.header], naming.TIME_NAMES)
    unit = plan.time.unit_inferred or time_unit_in(plan.time.header)
    time_key = f"time [{unit.name}]" if unit and plan.time.style == "number" else "time"
    if plan.restarts and plan.time.clock.ticks_per_unit != 1:
        time_key = "time [s]"
    elif is_known and not plan.time.unit_inferred and len(plan.time.indices) == 1:
        time_key = plan.time.header
    times = _times(plan, block.rows[:, 0], bool(block.stamped[0]))
    if block.events[0] != NO_EVENT:
        event = {time_key: times[0], "event": EVENT_NAMES[block.events[0]]}
        return event | (
            {"monitor": monitor} if (monitor := monitors.get(block.positions[0])) else {}
        )
    content: dict[str, Any] = {time_key: times}
    for column, key in enumerate(plan.names, start=1):
        values = block.rows[:, column]
        # A row that was joined from several tables has values that its own table lacks.
        if key in plan.fields or not np.isnan(values).all():
            content[key] = values.tolist()
            for row in np.flatnonzero(np.isinf(values)):
                content[key][row] = _UNREADABLE
    return content | ({SIGN_KEY: plan.sign_inferred} if plan.sign_inferred else {})


def _times(plan: ReadPlan, ticks: Floats, stamped: bool) -> list[Any]:
    assert plan.time
    if not stamped:
        is_elapsed = plan.time.style == "elapsed" and ticks.min() >= 0
        return list(map(format_elapsed, ticks.tolist())) if is_elapsed else list(ticks.tolist())
    stamps = np.rint(ticks * 1e6).astype("M8[us]")
    # Local times whose zone is not known here are left for the worker's `timezone`.
    is_left_local = plan.time.style == "local" and not plan.time.clock.zone
    precision: Any = "s" if np.all(ticks == np.rint(ticks)) else "us"
    return list(
        np.datetime_as_string(stamps, precision, "naive" if is_left_local else "UTC").tolist()
    )
