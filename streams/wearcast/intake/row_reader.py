"""Parses raw cells into assets, times and values, whether from a file, a data frame or messages."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, get_args

import numpy as np

from wearcast.errors import suggest
from wearcast.intake import limits
from wearcast.intake.formats.table import RowChunk, text_at
from wearcast.intake.meaning import cells, mapping, modes, quality, times
from wearcast.intake.meaning.units import find_any_unit
from wearcast.intake.meaning.zones import all_offsets_us
from wearcast.intake.parsed_rows import EVENT_NAMES, NO_EVENT, Numbering, ParsedRows
from wearcast.intake.plan import SIGN_KEY, ReadPlan, TimeColumn
from wearcast.intake.settings import CurrentSign
from wearcast.intake.shapes.nested import RAGGED_PLACEHOLDER
from wearcast_models.arrays import Flags, Floats, Ints

_UNKNOWN = -2
_EVENTS: dict[str, int] = {name: number for number, name in enumerate(EVENT_NAMES)}
_SIGNS = dict(zip(get_args(CurrentSign), (0, 1), strict=True))


class ParsedChunk(NamedTuple):
    """Holds the rows that were parsed without error from one chunk of a table, for one monitor."""

    plan: ReadPlan
    parsed: ParsedRows
    # Each row's number in the table. It is unique, whereas several rows may share a line.
    row_numbers: Ints
    # In the hour that repeats when clocks go back: the later of a row's two possible times. Else
    # NaN.
    later_ticks: Floats


class RowFault(NamedTuple):
    """Marks the rows in a chunk of a table that a monitor cannot use, with a rejection code.

    `rows` is a mask. `cause` is the index of the bad column, or the reason as text, or None if the
    code says enough.
    """

    plan: ReadPlan
    rows: Flags
    code: str
    cause: int | str | None = None


class _Times(NamedTuple):
    """Holds some rows' parsed times, and the later candidate in the hour that repeats in autumn."""

    ticks: Floats
    later_ticks: Floats
    stamped: Flags
    is_read: Flags


class RowReader:
    """Parses one chunk of a table's rows into assets, times and values for several monitors.

    `plans` say which columns each monitor reads. Asset and time columns that they share are parsed
    only once. Bad rows are collected in `faults`, and new asset names are numbered in `assets`.
    `name` is the asset's name if no column or setting gives one. `origin` is (the table's index,
    the index of the chunk's first row in that table).
    """

    def __init__(
        self,
        chunk: RowChunk,
        plans: Sequence[ReadPlan],
        assets: Numbering,
        name: str = "",
        origin: tuple[int, int] = (0, 0),
    ) -> None:
        self.chunk, self._plans, self._assets = chunk, plans, assets
        self._name, self._origin = name, origin
        self.faults: list[RowFault] = []
        self._count = len(chunk.lines)
        self._names: dict[tuple[int | str, ...], tuple[list[str], Ints]] = {}
        self._times: dict[TimeColumn | None, _Times] = {}
        self._watched: dict[ReadPlan, Flags] = {}

    def names(self, plan: ReadPlan) -> tuple[list[str], Ints]:
        """Return the chunk's distinct asset names, and each row's index into them."""
        name = limits.normalize_name(plan.purpose.settings.asset or self._name)
        indices = () if plan.asset is None else (plan.asset, *plan.extra_asset_columns)
        if (key := indices or (name,)) not in self._names:
            columns = [self.chunk.columns[index] for index in indices]
            alone = [name], np.zeros(self._count, np.int64)
            self._names[key] = cells.factorize_joined(columns) if columns else alone
        return self._names[key]

    def watched(self, plan: ReadPlan) -> Flags:
        """Return a mask of the rows whose asset is watched by the monitor that `plan` is for."""
        if plan not in self._watched:
            names, which = self.names(plan)
            self._watched[plan] = plan.watched(names)[which]
        return self._watched[plan]

    def times(self, plan: ReadPlan) -> _Times:
        """Parse the chunk's time columns, and return four arrays with an entry per row.

        They are the time in ticks, the later of its two possible values in the hour that repeats
        when clocks go back (else NaN), whether it is a date, and whether it could be read.
        """
        if plan.time not in self._times:
            self._times[plan.time] = self._read_times(plan.time)
        return self._times[plan.time]

    def events(self, plan: ReadPlan) -> Ints:
        """Return the event, such as `retired`, that each row reports, as a number.

        It is an index into `EVENT_NAMES`, or `NO_EVENT`, or `_UNKNOWN` for any other word.
        """
        events = self._read_words(plan.event, _EVENTS, NO_EVENT)
        return np.maximum(events, NO_EVENT) if plan.has_foreign_events else events

    def read(
        self,
        plan: ReadPlan,
        wanted: Flags | None = None,
        *,
        excluded: Flags | None = None,
        only: Collection[str] | None = None,
        is_raw: bool = False,
    ) -> ParsedChunk:
        """Parse the rows that one monitor watches, and return the good ones.

        Bad rows are added to `faults`. `wanted` masks the rows that give values, and defaults to
        all watched rows. Any watched row may give an event. Rows masked `excluded` give neither.
        If `only` is given, just the inputs that it names are parsed. With `only` or `is_raw`, an
        unreadable value does not reject its row: `is_raw` keeps it as infinity.
        """
        time, events = self.times(plan), self.events(plan)
        wanted = self.watched(plan) if wanted is None else wanted
        wanted = wanted & self._carries(plan)
        is_kept = wanted | (self.watched(plan) & (events != NO_EVENT))
        is_kept &= True if excluded is None else ~excluded

        def reject(rows: Flags, code: str, cause: int | str | None = None) -> None:
            if (rows := rows & is_kept).any():
                self.faults.append(RowFault(plan, rows, code, cause))
                is_kept[rows] = False

        reject(~time.is_read, "bad_time")
        reject(events == _UNKNOWN, "bad_event", plan.event)
        if plan.monitor is not None and plan.purpose.monitor and (events != NO_EVENT).any():
            is_mine, is_anyones = self._addressed(plan, plan.monitor)
            reject((events != NO_EVENT) & ~is_anyones, "bad_event", plan.monitor)
            is_others = (events != NO_EVENT) & ~is_mine
            events = np.where(is_others, NO_EVENT, events)
        else:
            is_others = np.zeros(self._count, bool)
        is_timing_only = only is not None and not set(only) & set(plan.fields)
        rows = np.full((self._count, 1 if is_timing_only else 1 + len(plan.names)), np.nan)
        rows[:, 0] = time.ticks
        numbers, words = mapping.missing_markers(plan.purpose.settings)
        for name, field in plan.fields.items():
            if only is None or name in only:
                values = self._read_values(plan, field, words)
                if only is None and not is_raw:
                    reject(np.isinf(values) & wanted, "bad_value", field.index)
                values = field.values(values, numbers)
                if field.index == plan.current and plan.mode is not None:
                    texts, which = cells.factorize(self.chunk.columns[plan.mode])
                    signs = np.array(list(map(modes.current_direction, texts)), np.int64)[which]
                    values = np.where(signs == 0, values, signs * np.abs(values) + 0.0)
                elif name == mapping.CURRENT and plan.sign is not None:
                    signs = self._read_words(plan.sign, _SIGNS, field.is_negated)
                    reason = f"`{SIGN_KEY}` must be {' or '.join(_SIGNS)}"
                    reject(signs == _UNKNOWN, "bad_message", reason)
                    if not plan.purpose.settings.current_sign:
                        values = np.where(signs == field.is_negated, values, 0.0 - values)
                rows[:, 1 + plan.names.index(name)] = values
        if plan.event is not None:
            rows[~wanted, 1:] = np.nan
        if (
            only is None
            and (may_go := (is_others | self.chunk.drops_empty_rows) & (events == NO_EVENT)).any()
        ):
            is_kept &= ~(may_go & np.isnan(rows[:, 1:]).all(axis=1))
        if plan.time is None:
            is_kept &= ~np.isnan(rows).all(axis=1) | (only is not None)
        names, which = self.names(plan)
        assets = np.fromiter(map(self._assets.__getitem__, names), np.int64, len(names))[which]
        source, first = self._origin
        sources = np.full(self._count, source)
        parsed = ParsedRows(rows, time.stamped, assets, events, sources, self.chunk.lines)
        kept = slice(None) if is_kept.all() else is_kept
        row_numbers = np.arange(first, first + self._count)
        for asset, (starts, shifts) in plan.restarts.items():
            own = assets == asset
            rows[own, 0] += np.append(0, shifts)[starts.searchsorted(row_numbers[own], "right")]
        return ParsedChunk(plan, parsed.take(kept), row_numbers[kept], time.later_ticks[kept])

    def reject_unwatched(self, plans: Sequence[ReadPlan]) -> None:
        """Add to `faults` the rows whose asset is invalid, or is watched by no plan's monitor.

        In a table with a row per value, rows of a signal that no plan reads are left alone.
        """
        named = next((plan for plan in plans if plan.asset is not None), plans[0])
        rows = ~np.any([self.watched(plan) for plan in plans], axis=0)
        rows &= np.any([self._carries(plan) for plan in plans], axis=0)
        if rows.any():
            self.faults.append(RowFault(named, rows, "unknown_asset"))

    def explain(self, fault: RowFault, row: int) -> tuple[str, str, str | None, str | None]:
        """Return (rejection code, reason, asset, monitor name) for one of the rows in `fault`.

        `row` is its index in the chunk. The monitor is None if none watches the asset, and the
        asset is None too if its name is invalid.
        """
        names, which = self.names(fault.plan)
        asset = names[which[row]]
        if fault.code != "unknown_asset":
            is_ragged = (
                isinstance(fault.cause, int) and self._cell(fault.cause, row) == RAGGED_PLACEHOLDER
            )
            code = "bad_message" if is_ragged else fault.code
            return code, self._reason(fault, row), asset, fault.plan.purpose.name
        if problem := limits.asset_problem(asset):
            if not asset and fault.plan.asset is not None:
                label = fault.plan.label(fault.plan.asset)
                problem += f" in '{label:.80}'. If it stands elsewhere, say --column asset=HEADER"
            return "bad_asset", problem, None, None
        reason = "no monitor watches this asset. Check the patterns in `assets`"
        return fault.code, reason, asset, None

    def _carries(self, plan: ReadPlan) -> Flags:
        """Return a mask of the rows whose signal the plan reads. A tall table has others too."""
        if self.chunk.signal_indices is None:
            return np.ones(self._count, bool)
        return np.isin(self.chunk.signal_indices, [field.index for field in plan.fields.values()])

    def _addressed(self, plan: ReadPlan, index: int) -> tuple[Flags, Flags]:
        """Return masks of the rows meant for this plan's monitor, and for any that watches them."""
        texts, which = cells.factorize(self.chunk.columns[index])
        named = {
            other: np.array([text in ("", other.purpose.name) for text in texts])[which]
            for other in {plan, *self._plans}
        }
        return named[plan], np.any([named[other] & self.watched(other) for other in named], axis=0)

    def _read_values(
        self, plan: ReadPlan, field: mapping.InputField, missing: Collection[str]
    ) -> Floats:
        """Parse an input in its column's unit, with inf if unreadable and NaN if flagged."""
        written, decimal = self.chunk.columns[field.index], plan.decimals[field.index]
        values = cells.read_numbers(written, decimal, missing)
        if field.unit_index is not None:
            texts, which = cells.factorize(self.chunk.columns[field.unit_index])
            values = cells.convert_rows(
                values, list(map(find_any_unit, texts)), which, field.column_unit
            )
        if (is_unread := np.isinf(values)).any():
            quantities = cells.read_quantities(written, decimal, field.column_unit)
            values = np.where(is_unread, quantities, values)
        if field.quality is not None:
            texts, which = cells.factorize(self.chunk.columns[field.quality])
            header, layout = plan.headers[field.quality], plan.layout
            reads_codes = bool(layout.quality or layout.tag)
            flags = [quality.is_bad(t, header, layout.good, reads_codes=reads_codes) for t in texts]
            values[np.array(flags, bool)[which]] = np.nan
        return values

    def _read_times(self, column: TimeColumn | None) -> _Times:
        later = np.full(self._count, np.nan)
        if column is None:
            return _Times(later, later, np.zeros(self._count, bool), np.ones(self._count, bool))
        written = [self.chunk.columns[index] for index in column.indices]
        forms, ticks, microseconds = cells.read_times(written, column.clock, column.decimal)
        if column.clock.zone and len(local := np.flatnonzero(forms == times.LOCAL)):
            before, after = all_offsets_us(microseconds[local], column.clock.zone)
            later[local] = np.where(before > after, (microseconds[local] - after) / 1e6, np.nan)
            microseconds[local] -= before
            forms[local[before < after]] = times.UNREADABLE
        stamped = forms >= times.LOCAL
        return _Times(np.where(stamped, microseconds / 1e6, ticks), later, stamped, forms > 0)

    def _read_words(self, index: int | None, known: dict[str, int], empty: int) -> Ints:
        if index is None:
            return np.full(self._count, empty)
        texts, which = cells.factorize(self.chunk.columns[index])
        known = dict.fromkeys(cells.MISSING_WORDS, empty) | known
        numbers: Ints = np.array([known.get(text.lower(), _UNKNOWN) for text in texts], np.int64)
        return numbers[which]

    def _cell(self, index: int, row: int) -> str:
        return text_at(self.chunk.columns[index], row).strip()

    def _time_reason(self, time: TimeColumn, row: int) -> str:
        text = " ".join(self._cell(index, row) for index in time.indices).strip()
        fault = (
            f"is wrong, for {times.SKIPPED_HOUR_REASON}" if len(time.indices) == 1 else "is wrong"
        )
        if time.clock.parts:
            return f"the time {text!r:.80} is no {', '.join(time.clock.parts)}"
        try:
            cells.read_time(text, time.clock, time.decimal)
        except times.TimeError as error:
            fault = str(error)
        return f"the time {text!r:.80} {fault}"

    def _reason(self, fault: RowFault, row: int) -> str:
        plan, _, code, cause = fault
        if isinstance(cause, str):
            return cause
        if cause is None:
            assert plan.time
            return self._time_reason(plan.time, row)
        text = self._cell(cause, row)
        if text == RAGGED_PLACEHOLDER:
            return f"'{plan.label(cause):.80}' must be a list with a value for each time"
        if cause == plan.monitor:
            names = [other.purpose.name or "" for other in self._plans]
            return f"no monitor {text!r:.80} watches this asset. {suggest(text, names)}".rstrip(".")
        if code == "bad_event":
            return f"the event {text!r:.80} is unknown. Write {' or '.join(EVENT_NAMES)}"
        if unit := cells.split_unit(text)[1]:
            return f"{text!r:.80} in column '{plan.label(cause):.80}' cannot be in {unit.name}"
        is_marked = cells.infer_decimal_marks([text])
        advice = "Check `decimal`" if is_marked else "If it means no value, add it to `missing`"
        return f"{text!r:.80} in column '{plan.label(cause):.80}' is not a number. {advice}"
