"""Defines the read plan: which columns or message keys a monitor reads, and how it converts them.

A plan is data. The `inference` package fills it in, and `RowReader` applies it to rows.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.intake import limits
from wearcast.intake.meaning import mapping
from wearcast.intake.meaning.mapping import InputField
from wearcast.intake.meaning.times import TimeParser
from wearcast.intake.meaning.units import Unit
from wearcast.intake.settings import CurrentSign, InputSettings, Layout
from wearcast_models.arrays import Flags, Floats, Ints
from wearcast_models.kind import AnyKind, Input

TimeStyle = Literal["number", "elapsed", "local", "zoned"]
NoteCode = Literal[
    "asset_from_file",
    "asset_from_rows",
    "clock_rate",
    "current_always_negative",
    "negative_loss",
    "no_asset_column",
    "plan_problem",
    "power_negated",
    "quality_flags",
    "repeated_hour",
    "rows_sorted",
    "sensor_may_differ",
    "sign_contradicted",
    "sign_from_mode",
    "sign_from_model",
    "sign_inferred",
    "similar_columns_unread",
    "tables_joined",
    "text_column_unread",
    "time_column_replaced",
    "unit_from_other_table",
    "unit_suspected",
    "unknown_unit",
    "worker_time_unit",
]

# The key with which a message may say how its current is written.
SIGN_KEY = "current_sign"


class Note(NamedTuple):
    """A note tells the user of a guess or a doubt. Logic reads its `code`, and never its `text`."""

    code: NoteCode
    text: str


class TimeColumn(NamedTuple):
    """Says which columns hold a table's time, and how to parse them.

    `style` says how times are written: "number" for a plain number, "elapsed" for H:MM:SS, "local"
    for a date with no zone, and "zoned" for a date with one.
    """

    # One column, a date column and a clock column, or calendar parts such as year, month and day.
    indices: tuple[int, ...]
    header: str
    clock: TimeParser
    decimal: str | None
    style: TimeStyle
    # An example such as 03/04/2025, for as long as no date shows whether the day or month is first.
    ambiguous_date: str | None = None
    # The unit of plain numbers, if it was inferred from a date column beside them.
    unit_inferred: Unit | None = None

    def with_format(self, time_format: str) -> TimeColumn:
        """Return a copy that parses times in this format, with no ambiguous date left."""
        clock = replace(self.clock, format=time_format)
        return self._replace(clock=clock, ambiguous_date=None)


class ReadPurpose(NamedTuple):
    """Says what a table is read for: which kind's inputs to find, and with which input settings.

    With no kind, no inputs are looked for. With no monitor, every asset is read.
    """

    kind_type: type[AnyKind] | None
    settings: InputSettings
    # The monitor's `time_unit`. It is None unless the user set it.
    time_unit: str | None = None
    monitor: Monitor | None = None
    needs_time: bool = True

    @classmethod
    def of(cls, monitor: Monitor, *, needs_time: bool = True) -> ReadPurpose:
        """Return what to read a table for, taking the kind and the settings from this monitor."""
        time_unit = monitor.settings.time_unit
        is_set = "time_unit" in monitor.given or time_unit != "s"
        own = monitor.kind_type, monitor.input_settings
        return cls(*own, time_unit if is_set else None, monitor, needs_time)

    @property
    def name(self) -> str | None:
        """This is the name of the monitor that the table is read for, or None without one."""
        return self.monitor.name if self.monitor else None

    @property
    def inputs(self) -> tuple[Input, ...]:
        """These are the kind's inputs to look for in the table. There are none without a kind."""
        return self.kind_type.inputs if self.kind_type else ()


@dataclass(eq=False)
class ReadPlan:
    """A read plan says which columns hold the asset, time and inputs, and how to convert them.

    Columns are given as indices into `headers`. Inference changes a plan in place, and plans
    compare by identity. A plan with a `problem` cannot be used.
    """

    purpose: ReadPurpose
    headers: list[str]
    layout: Layout
    asset: int | None = None
    # Further columns whose text is joined to the asset's name.
    extra_asset_columns: tuple[int, ...] = ()
    event: int | None = None
    # The column that limits an event to one monitor.
    monitor: int | None = None
    # Whether the event column belongs to another system. Its unknown words are then ignored.
    has_foreign_events: bool = False
    # `mode` is the column that says charge or discharge. `likely_mode` is a candidate for it, which
    # is used if the current turns out to have no sign.
    mode: int | None = None
    likely_mode: int | None = None
    # The column of the current, to which `mode` gives a sign.
    current: int | None = None
    # The column in which each row says how its current is written.
    sign: int | None = None
    time: TimeColumn | None = None
    fields: dict[str, InputField] = field(default_factory=dict)
    # The inputs, in the order that they follow the time in a parsed row. Those not in `fields` stay
    # NaN.
    names: tuple[str, ...] = ()
    decimals: dict[int, str | None] = field(default_factory=dict)
    # Why the table cannot be read for this purpose.
    problem: str | None = None
    # Whether the problem is a missing column, so that the table may be an unrelated file.
    lacks_columns: bool = False
    # Whether the table lacks nothing but inputs, which other tables may have.
    is_partial: bool = False
    # Where the clock restarts, by asset: the row numbers, and the ticks to add from each row on.
    restarts: dict[int, tuple[Ints, Floats]] = field(default_factory=dict)
    # These come from the values. Inferred units are applied, and suspected ones are only suggested.
    units_inferred: dict[str, Unit] = field(default_factory=dict)
    units_suspected: dict[str, Unit] = field(default_factory=dict)
    sign_inferred: CurrentSign | None = None
    notes: list[Note] = field(default_factory=list)
    # Whether the first pass found no row for this plan, as when its monitor watches none of them.
    has_no_rows: bool = False

    @functools.cached_property
    def is_complete(self) -> bool:
        """This is true if columns were found for all the inputs the kind needs. It is cached."""
        kind_type = self.purpose.kind_type
        return not (kind_type and mapping.missing_inputs(kind_type, self.fields))

    def add_note(self, code: NoteCode, text: str) -> None:
        """Record a guess or a doubt about the table to show the user, unless it is a repeat."""
        if (note := Note(code, text)) not in self.notes:
            self.notes.append(note)

    def indices(self, only: Collection[str] | None = None) -> set[int]:
        """Return the indices of the columns that the plan reads, for any use.

        If `only` is given, the inputs that it does not name are left out. The columns of the asset,
        time and events are always included.
        """
        found = {
            self.asset,
            *self.extra_asset_columns,
            self.event,
            self.monitor,
            self.sign,
            self.mode,
        }
        found.update(self.time.indices if self.time else ())
        for name, column in self.fields.items():
            if only is None or name in only:
                found |= {column.index, column.quality, column.unit_index}
        return {index for index in found if index is not None}

    def watches(self, asset: str) -> bool:
        """Return whether an asset's name is valid and matches the monitor, if there is one."""
        return _watch_cache(self.purpose.monitor)[asset]

    def watched(self, assets: list[str]) -> Flags:
        """Return a mask of the asset names that are valid and match the monitor, if any."""
        return np.fromiter(map(_watch_cache(self.purpose.monitor).__getitem__, assets), bool)

    def error_message(self, table_name: str, *, names_monitor: bool) -> str:
        """Return a sentence on why the table cannot be read, which names the table.

        With `names_monitor`, it names the monitor too.
        """
        monitor = self.purpose.monitor
        whose = f", for monitor '{monitor.name}'" if monitor and names_monitor else ""
        return f"{table_name}{whose}: {self.problem}."

    def label(self, index: int) -> str:
        """Return a column's header, or its position from 1 if the header is empty or not unique."""
        header = self.headers[index]
        return header if header and self.headers.count(header) == 1 else str(index + 1)

    def columns(self) -> dict[str, str]:
        """Map the asset, time, event and each input to its header, as in the `columns` setting."""
        time = self.time.indices if self.time else ()
        found = {
            "asset": [self.asset, *self.extra_asset_columns],
            "time": time,
            "event": [self.event],
        }
        found |= {name: [column.index] for name, column in self.fields.items()}
        labels = {
            n: [self.label(i) for i in indices if i is not None] for n, indices in found.items()
        }
        return {name: "+".join(parts) for name, parts in labels.items() if parts}


class _WatchCache(dict[str, bool]):
    """This dict caches whether a monitor watches each asset name."""

    _MAX_NAMES = 250_000

    def __init__(self, monitor: Monitor | None) -> None:
        self._monitor = monitor

    def __missing__(self, asset: str) -> bool:
        if limits.asset_problem(asset):
            return False
        if len(self) >= self._MAX_NAMES:
            self.clear()
        self[asset] = is_watched = self._monitor is None or self._monitor.watches(asset)
        return is_watched


_watch_cache = functools.lru_cache(maxsize=256)(_WatchCache)
