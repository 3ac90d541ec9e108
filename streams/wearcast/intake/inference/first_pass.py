"""Scans whole tables before they are read, for what their first rows cannot show.

The scan finds the assets whose rows are out of order, restarts of the clock, the hour that repeats
when clocks go back, and the sign of the current. It keeps a few numbers per asset, so the second
pass has to hold only the assets that need sorting.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wearcast.errors import UsageError
from wearcast.intake.inference.current_sign import SignEvidence
from wearcast.intake.meaning.mapping import CURRENT, VOLTAGE
from wearcast.intake.meaning.zones import after_clock_change
from wearcast.intake.parsed_rows import ParsedRows, stable_order
from wearcast.intake.plan import ReadPlan
from wearcast.intake.planned_table import PlannedTable
from wearcast.intake.row_reader import ParsedChunk
from wearcast.intake.settings import CurrentSign
from wearcast_models.arrays import Floats, Ints
from wearcast_models.settings import DAY_S, HOUR_S

_SIGN_EVIDENCE_ROWS = 250_000
_MAX_RESTARTS = 100_000


class SeriesStats(NamedTuple):
    """Summarizes the times in stretches of one asset's rows, as arrays with an entry per stretch.

    `series` identifies the asset, and whether its times are dates: see `series_ids`. `first` and
    `last` are the stretch's times in ticks, in file order. `rows` counts its rows, and `rises` and
    `falls` its steps forward and back.
    """

    series: Ints
    first: Floats
    last: Floats
    rows: Ints
    rises: Ints
    falls: Ints


def series_ids(parsed: ParsedRows) -> Ints:
    """Return each row's series id: twice its asset's number, plus 1 if its time is a date.

    An asset's dates and plain numbers are separate series, because they cannot be compared.
    """
    return 2 * parsed.assets + parsed.stamped


def merge_stats(parts: Sequence[SeriesStats]) -> SeriesStats:
    """Merge the first and last times and step counts of consecutive stretches of rows, by asset.

    The result has one entry per series (an asset's dates, or its plain numbers), sorted by id.
    """
    joined = SeriesStats._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = stable_order(joined.series)
    series, first, last, rows, rises, falls = SeriesStats._make(
        array.take(order) for array in joined
    )
    if not len(series):
        return joined
    follows = series[1:] == series[:-1]
    rises[1:] += follows & (first[1:] > last[:-1])
    falls[1:] += follows & (first[1:] < last[:-1])
    starts = np.flatnonzero(np.append(True, ~follows))
    ends = np.append(starts[1:], len(series)) - 1
    counts = (np.add.reduceat(array, starts) for array in (rows, rises, falls))
    return SeriesStats(series[starts], first[starts], last[ends], *counts)


def _single_rows(series: Ints, ticks: Floats) -> SeriesStats:
    zeros = np.zeros(len(series), np.int64)
    return SeriesStats(series, ticks, ticks, zeros + 1, zeros, zeros)


@dataclass
class TableSummary:
    """Accumulates what a scan of one table shows one monitor: time order and the current's sign."""

    stats: SeriesStats = field(
        default_factory=lambda: _single_rows(np.empty(0, np.int64), np.empty(0))
    )
    row_count: int = 0
    earliest: float = np.inf
    latest: float = -np.inf
    sign: SignEvidence = field(default_factory=SignEvidence)
    # The rows in the hour that repeats when clocks go back, by series and month. Each has its row
    # number and its earlier and later possible time.
    repeated_hours: dict[tuple[int, float], list[tuple[int, float, float]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    # The numbers of those rows that follow the clock change, and the series then out of order.
    after_change: list[int] = field(default_factory=list)
    disordered: list[int] = field(default_factory=list)
    passes_midnight: bool = False
    # Where a time that is not a date goes back and stays back: the series, the row number, and the
    # ticks before, at and after that row.
    steps_back: list[tuple[int, int, float, float, float]] = field(default_factory=list)
    _tail: Floats = field(default_factory=lambda: np.empty((0, 3)))

    @property
    def newest_first(self) -> Ints:
        """These are the `series_ids` of the assets whose rows are written mostly newest first."""
        return self.stats.series[self.stats.falls > 3 * self.stats.rises]

    @property
    def has_enough_sign_evidence(self) -> bool:
        """This is true once enough rows are scanned to judge which sign of current is discharge."""
        return self.row_count > _SIGN_EVIDENCE_ROWS

    def add(self, piece: ParsedChunk) -> None:
        """Update the statistics of time order and current sign with the table's next rows."""
        parsed, plan = piece.parsed, piece.plan
        if not len(parsed.rows):
            return
        series, ticks = series_ids(parsed), parsed.rows[:, 0]
        self.earliest = min(self.earliest, ticks.min())
        self.latest = max(self.latest, ticks.max())
        is_repeated = ~np.isnan(piece.later_ticks)
        for row in np.flatnonzero(is_repeated):
            hour = self.repeated_hours[series[row], ticks[row] // (30 * DAY_S)]
            hour.append((piece.row_numbers[row], ticks[row], piece.later_ticks[row]))
        self.stats = merge_stats(
            [self.stats, _single_rows(series[~is_repeated], ticks[~is_repeated])]
        )
        if not parsed.stamped.any() and len(self.steps_back) < _MAX_RESTARTS:
            self._record_steps_back(np.column_stack([series, piece.row_numbers, ticks]))
        if plan.time and plan.time.style == "elapsed":
            self.passes_midnight |= bool(np.any(np.diff(ticks) < HOUR_S - DAY_S))
        if CURRENT in plan.fields and VOLTAGE in plan.fields and not self.has_enough_sign_evidence:
            voltage, current = (parsed.rows[:, 1 + plan.names.index(n)] for n in (VOLTAGE, CURRENT))
            current = -current if plan.fields[CURRENT].is_negated else current
            is_sorted = not self.stats.falls.any()
            order = stable_order(series) if is_sorted else np.lexsort((ticks, series))
            order = order[((voltage > 0) & (voltage < 1e9) & (np.abs(current) < 1e9))[order]]
            self.sign.add(voltage[order], current[order], np.diff(series[order]) == 0)
        self.row_count += len(parsed.rows)

    def _record_steps_back(self, rows: Floats) -> None:
        rows = np.concatenate([self._tail, rows])
        rows = rows[stable_order(rows[:, 0].astype(np.int64))]
        series, _, ticks = rows.T
        before, at, after = ticks[:-2], ticks[1:-1], ticks[2:]
        is_within = series[:-2] == series[2:]
        for row in np.flatnonzero(is_within & (at < before) & (at <= after) & (after < before)):
            self.steps_back.append(
                (int(series[row]), int(rows[row + 1, 1]), before[row], at[row], after[row])
            )
        self._tail = rows[np.append(~is_within, [True, True])[: len(rows)]]

    def resolve_repeated_hours(self) -> None:
        """Decide by row order which local times come after the clocks went back in autumn.

        It fills `after_change` with those rows' numbers, and `disordered` with the ids of the
        series that are still out of order. Call it once, after the last `add`.
        """
        newest_first = set(self.newest_first.tolist())
        for (series, _), hour in self.repeated_hours.items():
            rows = hour[::-1] if series in newest_first else hour
            is_after = after_clock_change([earlier for _, earlier, _ in rows])
            settled = list(zip(rows, is_after, strict=True))
            self.after_change += [row[0] for row, after in settled if after]
            if any(b < a for a, b in pairwise(row[1 + after] for row, after in settled)):
                self.disordered.append(series)


def summarize_table(planned: PlannedTable) -> dict[ReadPlan, TableSummary]:
    """Scan a whole table, and summarize its time order and current sign for each monitor.

    The result is keyed by the plans that can read the table, and each plan's `has_no_rows` is set.
    Raise `UsageError` if every row is rejected, unless the first rejection only says that no
    monitor watches the row's asset.
    """
    summaries = {plan: TableSummary() for plan in planned.usable}
    first_rejection = None
    inputs = {VOLTAGE, CURRENT}
    for pieces, rejections, _ in planned.parse(only=inputs):
        for piece in pieces:
            summaries[piece.plan].add(piece)
        if all(
            summary.has_enough_sign_evidence
            for plan, summary in summaries.items()
            if CURRENT in plan.fields
        ):
            inputs.clear()

        first_rejection = first_rejection or next(rejections, None)
    name = planned.table.name
    is_unread = not any(summary.row_count for summary in summaries.values())
    if is_unread and first_rejection and first_rejection.code != "unknown_asset":
        line, reason = first_rejection.line, first_rejection.reason
        raise UsageError(f"{name}: no row can be read. Line {line}: {reason}.")
    for plan, summary in summaries.items():
        plan.has_no_rows = not summary.row_count
        summary.resolve_repeated_hours()
    return summaries


def resolve_current_signs(summaries: dict[ReadPlan, TableSummary]) -> None:
    """Decide which sign of current means discharge in each table, and update its plans in place.

    `summaries` hold the evidence from scanning the tables. The `current_sign` setting wins over it.
    A file that does not show its sign takes it from files with the same headers. Raise `UsageError`
    if a rechargeable asset's current is never negative, though its voltage shows both charge and
    discharge, and no column or setting tells them apart.
    """
    shown: dict[tuple[str, ...], set[CurrentSign | None]] = defaultdict(set)
    summaries = {
        plan: summary
        for plan, summary in summaries.items()
        if plan.purpose.kind_type and not _is_signed_by_mode(plan, summary.sign)
    }
    for plan, summary in summaries.items():
        plan.sign_inferred = summary.sign.infer_sign()
        shown[tuple(plan.headers)] |= {plan.sign_inferred} - {None}
    may_charge = all(_can_be_charged(plan) for plan in summaries if CURRENT in plan.fields)
    for plan, summary in summaries.items():
        if CURRENT in plan.fields:
            peers = shown[tuple(plan.headers)]
            plan.sign_inferred = plan.sign_inferred or (
                next(iter(peers)) if len(peers) == 1 else None
            )
            _apply_sign(plan, summary.sign, may_charge=may_charge)


def _is_signed_by_mode(plan: ReadPlan, evidence: SignEvidence) -> bool:
    """Adopt the likely mode column if the current has no sign. Return whether a mode is set."""
    is_unsigned = evidence.is_unsigned or (
        evidence.is_mostly_negative and evidence.shows_charge_and_discharge
    )
    is_open = is_unsigned and not plan.purpose.settings.current_sign
    if plan.mode is None and plan.likely_mode is not None and is_open:
        plan.mode = plan.likely_mode
        plan.add_note(
            "sign_from_mode",
            f"the current has no sign, and takes it from '{plan.label(plan.mode)}' (layout.mode)",
        )
    if plan.mode is not None:
        plan.fields[CURRENT] = replace(plan.fields[CURRENT], is_negated=False)
    return plan.mode is not None


def _apply_sign(plan: ReadPlan, evidence: SignEvidence, *, may_charge: bool) -> None:
    current, given = plan.fields[CURRENT], plan.purpose.settings.current_sign
    if given:
        if plan.sign_inferred not in (None, given):
            plan.add_note(
                "sign_contradicted",
                f"current_sign is {given}, but the voltage says {plan.sign_inferred}",
            )
    elif evidence.is_unsigned and evidence.shows_charge_and_discharge and may_charge:
        raise UsageError(
            "The current is never negative, though the voltage shows charges as well as "
            "discharges. Name the column that tells them apart with --set layout.mode=HEADER. "
            "If all of it is discharge, say --set current_sign=discharge_positive."
        )
    elif plan.sign_inferred:
        plan.fields[CURRENT] = replace(
            current, is_negated=plan.sign_inferred == "discharge_negative"
        )
        if plan.fields[CURRENT].is_negated:
            plan.add_note(
                "sign_inferred",
                "the voltage shows that discharge is negative (current_sign=discharge_negative)",
            )
    elif current.is_negated:
        plan.add_note(
            "sign_from_model",
            "discharge is read as negative, as in the files the model was fitted on",
        )
    elif evidence.is_mostly_negative:
        plan.add_note(
            "current_always_negative",
            "the current is negative throughout, and is read as charging; "
            "if it is a discharge, set current_sign=discharge_negative",
        )


def _can_be_charged(plan: ReadPlan) -> bool:
    return any(
        column.name == CURRENT and -column.low >= column.high for column in plan.purpose.inputs
    )
