"""Reads files, or columns in memory, into batches for the engine."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import Batch
from wearcast.intake.formats.table import Table
from wearcast.intake.formats.typed_tables import MemoryTable
from wearcast.intake.inference.multi_table_plan import plan_tables, report_notes
from wearcast.intake.opening import open_tables
from wearcast.intake.parsed_rows import make_deliveries
from wearcast.intake.plan import ReadPurpose
from wearcast.intake.settings import layout_for
from wearcast.intake.time_order import OrderedRows

# A farm needs three assets, because each is compared with the median of at least two others.
MIN_FARM_ASSETS = 3
# This much CSV takes any kind some seconds to compute.
_LARGE_BYTES = 30 << 20


def ignore(*_: Any) -> None:
    """Do nothing. This is the default for optional callbacks."""


def read_files(
    paths: Sequence[str | Path],
    monitors: Sequence[Monitor],
    *,
    on_note: Callable[[str], None] = ignore,
    on_progress: Callable[[int, int], None] = ignore,
    names_in_use: Callable[[], Collection[str]] = tuple,
    on_large_fleet: Callable[[], None] = ignore,
) -> Iterator[Batch]:
    """Read files into batches for the engine, with each asset's rows in time order.

    Each monitor that watches a row's asset gets its own reading or rejection from the row. The
    files are scanned before this returns, so one that cannot be read raises `UsageError` before
    anything is computed.

    `on_note` gets each guess about the files as a sentence, and `on_progress` gets the bytes done
    and the total. `names_in_use` returns asset names that are already known, as from a saved state:
    a file with such a name keeps it whole as its asset's name. `on_large_fleet` is called before
    the scan if the input is over 30 MiB and may have several assets.
    """
    tables = open_tables(paths, [monitor.input_settings for monitor in monitors], on_note)
    rows = order_rows(
        tables, list(map(ReadPurpose.of, monitors)), on_note, names_in_use, on_large_fleet
    )
    for index, monitor in enumerate(monitors):
        count = rows.asset_count(index)
        if monitor.kind_type.told_values and not monitor.settings.farm and count >= MIN_FARM_ASSETS:
            on_note(
                f"If these {count:,} assets stand together, set farm=all: "
                "each is then compared with the others, which cuts false alarms."
            )
            break
    return batches(rows, monitors, on_progress)


def read_columns(
    columns: Mapping[Any, Any],
    monitors: Sequence[Monitor],
    *,
    name: str = "data",
    on_note: Callable[[str], None] = ignore,
) -> Batch:
    """Read columns in memory, such as a data frame, into one batch of readings and rejections.

    `name` serves as a file's name would: it appears in rejections, and names the asset if no column
    or setting does.
    """
    table = memory_table(columns, name)
    table.layout = layout_for([monitor.input_settings for monitor in monitors], None)
    rows = order_rows([table], list(map(ReadPurpose.of, monitors)), on_note, lambda: [name])
    whole = Batch([], [])
    for batch in batches(rows, monitors):
        whole.deliveries.extend(batch.deliveries)
        whole.rejected.extend(batch.rejected)
    return whole


def memory_table(columns: Mapping[Any, Any], name: str) -> Table:
    """Wrap arrays or lists, keyed by header, as a table with this name."""
    table = MemoryTable(name, name, 0)
    table.set_columns(columns)
    return table


def order_rows(
    tables: Sequence[Table],
    purposes: Sequence[ReadPurpose],
    on_note: Callable[[str], None],
    names_in_use: Callable[[], Collection[str]] = tuple,
    on_large_fleet: Callable[[], None] = ignore,
) -> OrderedRows:
    """Work out how to read the tables, and return a reader of each asset's rows in time order.

    `purposes` give each monitor's inputs and input settings. The tables are scanned before this
    returns, and each guess goes to `on_note`. See `read_files` for the other two callbacks.
    """
    planned = plan_tables(tables, purposes, on_note, names_in_use)
    has_several = len(planned) > 1 or any(plan.asset is not None for plan in planned[0].plans)
    if has_several and sum(table.size for table in tables) > _LARGE_BYTES:
        on_large_fleet()
    rows = OrderedRows(planned)
    report_notes(rows.planned, on_note)
    return rows


def batches(
    rows: OrderedRows, monitors: Sequence[Monitor], on_progress: Callable[[int, int], None] = ignore
) -> Iterator[Batch]:
    """Yield tables' time-ordered rows as batches of readings and rejections for the engine.

    `monitors` must be in the order of the `purposes` given to `order_rows`, which made `rows`.
    `on_progress` gets the bytes done and the total.
    """
    assets, sources = rows.assets, [planned.table.name for planned in rows.planned]
    for row_batch in rows.row_batches(on_progress):
        batch = Batch([], row_batch.rejected)
        for index, parsed in row_batch.parsed.items():
            batch.deliveries.extend(make_deliveries(monitors[index], parsed, assets, sources))
        yield batch
