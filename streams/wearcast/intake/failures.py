"""Reads a file of known failures, or a logbook, which has an asset and a time on each row."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from wearcast.engine.monitor import Monitor
from wearcast.errors import UsageError
from wearcast.intake.formats.table import Table, text_at
from wearcast.intake.inference.table_plan import make_plan
from wearcast.intake.opening import open_tables
from wearcast.intake.plan import ReadPurpose
from wearcast.intake.reading import ignore, order_rows
from wearcast.intake.sample import Sample
from wearcast.intake.settings import InputSettings


class FailureEntry(NamedTuple):
    """An entry is one row of a file of failures or a logbook.

    `ticks` is its time, and `cells` holds the text of its other columns by header.
    """

    asset: str
    ticks: float
    line: int
    cells: dict[str, str]


def read_failures(
    path: str | Path, monitor: Monitor, *, on_note: Callable[[str], None] = ignore
) -> dict[str, list[float]]:
    """Read a file of known failures, and return each asset's failure times in ticks, sorted."""
    failures: dict[str, set[float]] = defaultdict(set)
    for entry in read_entries(path, monitor, on_note=on_note):
        failures[entry.asset].add(entry.ticks)
    return {asset: sorted(times) for asset, times in failures.items()}


def read_entries(
    path: str | Path, monitor: Monitor, *, on_note: Callable[[str], None] = ignore
) -> list[FailureEntry]:
    """Read the rows of a file of failures or a logbook, ordered by asset and time.

    Times are parsed with the monitor's input settings. A bad row raises `UsageError`.
    """
    kept = {"time_format", "timezone", "missing", "decimal", "encoding"}
    settings = InputSettings(**monitor.input_settings.model_dump(include=kept))
    table, *_ = open_tables([path], [settings], on_note)
    settings = settings.model_copy(update={"columns": _find_columns(table, settings)})
    rows = order_rows(
        [table], [ReadPurpose(None, settings, ReadPurpose.of(monitor).time_unit)], on_note
    )
    (plan,) = rows.planned[0].plans
    # In a logbook, an `event` column is free text, and holds none of Wearcast's events.
    plan.event = None
    others = sorted(set(range(len(table.headers))) - plan.indices())
    cells = {
        line: {plan.label(index): text_at(chunk.columns[index], row).strip() for index in others}
        for chunk in table.chunks(others)
        for row, line in enumerate(chunk.lines.tolist())
    }
    assets, entries = rows.assets, []
    for batch in rows.row_batches(ignore):
        for fields in (record.fields for record in batch.rejected):
            raise UsageError(f"{path}, line {fields['source']['line']}: {fields['reason']}.")
        for parsed in batch.parsed.values():
            found = parsed.assets.tolist(), parsed.rows[:, 0].tolist(), parsed.positions.tolist()
            entries += [
                FailureEntry(assets[a], t, n, cells[n]) for a, t, n in zip(*found, strict=True)
            ]
    return entries


def _find_columns(table: Table, settings: InputSettings) -> dict[str, str | int]:
    """Find the asset and time columns by header, or by elimination if there are only two."""
    plan = make_plan(Sample(table), ReadPurpose(None, settings, needs_time=False))
    time = list(plan.time.indices) if plan.time else []
    asset = [] if plan.asset is None else [plan.asset]
    left = [index for index in range(len(table.headers)) if index not in (*asset, *time)]
    if len(left) == (not asset) + (not time):
        asset, time = asset or left[:1], time or left[-1:]
    if not (asset and time):
        raise UsageError(f"{table.name} must have the columns `asset` and `time`.")
    return {"asset": plan.label(asset[0]), "time": "+".join(map(plan.label, time))}
