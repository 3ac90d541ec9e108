"""The read plan: how a table, or the messages with one set of keys, are read for one monitor."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.intake import limits
from wearcast.intake.meaning import mapping
from wearcast.intake.meaning.mapping import Field
from wearcast.intake.meaning.times import Clock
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
    # One column, or a date's and a clock's.
    indices: tuple[int, ...]
    header: str
    clock: Clock
    decimal: str | None
    style: TimeStyle
    # A date that shows no order of day and month, while no other date has settled it either.
    ambiguous_date: str | None = None
    # Of bare numbers, where the date beside them showed it.
    unit_inferred: Unit | None = None

    def with_format(self, time_format: str) -> "TimeColumn":
        clock = replace(self.clock, format=time_format)
        return self._replace(clock=clock, ambiguous_date=None)


class Purpose(NamedTuple):
    """What a table is read for. With no kind, only assets and times are looked for."""

    kind_type: type[AnyKind] | None
    settings: InputSettings
    # None unless the user set it.
    time_unit: str | None = None
    monitor: Monitor | None = None
    needs_time: bool = True

    @classmethod
    def of(cls, monitor: Monitor, *, needs_time: bool = True) -> "Purpose":
        time_unit = monitor.settings.time_unit
        is_set = "time_unit" in monitor.given or time_unit != "s"
        own = monitor.kind_type, monitor.input_settings
        return cls(*own, time_unit if is_set else None, monitor, needs_time)

    @property
    def name(self) -> str | None:
        return self.monitor.name if self.monitor else None

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.kind_type.inputs if self.kind_type else ()


@dataclass(eq=False)
class ReadPlan:
    purpose: Purpose
    headers: list[str]
    layout: Layout
    asset: int | None = None
    # Further columns whose text is joined to the asset's name.
    extra_asset_columns: tuple[int, ...] = ()
    event: int | None = None
    # The column that limits an event to one monitor.
    monitor: int | None = None
    # Whether the events' column is another system's, so that its other words mean nothing.
    has_foreign_events: bool = False
    # The column that says charge or discharge, and one that would if the current has no sign.
    mode: int | None = None
    likely_mode: int | None = None
    # The column to which a mode applies.
    current: int | None = None
    # The column in which each row says how its current is written.
    sign: int | None = None
    time: TimeColumn | None = None
    fields: dict[str, Field] = field(default_factory=dict)
    # The columns of a row after its time. Those with no field stay NaN.
    names: tuple[str, ...] = ()
    decimals: dict[int, str | None] = field(default_factory=dict)
    # Why the table cannot be read for this purpose.
    problem: str | None = None
    # Whether the table lacks what the kind needs, and so may be a file of another sort.
    lacks_columns: bool = False
    # Whether it lacks nothing but inputs, which other tables may have.
    is_partial: bool = False
    # Where the clock starts again: by asset, the numbers of those rows and the ticks to add.
    restarts: dict[int, tuple[Ints, Floats]] = field(default_factory=dict)
    # What only the values showed.
    units_inferred: dict[str, Unit] = field(default_factory=dict)
    units_suspected: dict[str, Unit] = field(default_factory=dict)
    sign_inferred: CurrentSign | None = None
    notes: list[Note] = field(default_factory=list)
    # Whether its monitor turned out to watch none of the rows.
    has_no_rows: bool = False

    @functools.cached_property
    def is_complete(self) -> bool:
        kind_type = self.purpose.kind_type
        return not (kind_type and mapping.lacking(kind_type, self.fields))

    def add_note(self, code: NoteCode, text: str) -> None:
        """Add a note for the user, unless the plan has that note already."""
        if (note := Note(code, text)) not in self.notes:
            self.notes.append(note)

    def indices(self, only: Collection[str] | None = None) -> set[int]:
        """The columns that it reads. With `only`, other inputs are left out."""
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
        return _watch_cache(self.purpose.monitor)[asset]

    def watched(self, assets: list[str]) -> Flags:
        return np.fromiter(map(_watch_cache(self.purpose.monitor).__getitem__, assets), bool)

    def error_message(self, table_name: str, *, names_monitor: bool) -> str:
        monitor = self.purpose.monitor
        whose = f", for monitor '{monitor.name}'" if monitor and names_monitor else ""
        return f"{table_name}{whose}: {self.problem}."

    def label(self, index: int) -> str:
        """What `columns` would call it."""
        header = self.headers[index]
        return header if header and self.headers.count(header) == 1 else str(index + 1)

    def columns(self) -> dict[str, str]:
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
    """Whether a monitor watches a name, worked out once for each."""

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
