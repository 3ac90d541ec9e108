"""Streams the rows of tables in time order for each asset.

A first pass finds the assets whose rows are out of order. Only those are held in memory and sorted.
The rest pass straight through.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wearcast.engine.records import Record, format_time
from wearcast.intake.inference.first_pass import TableSummary, merge_stats, series_ids
from wearcast.intake.inference.revisions import revise_plans
from wearcast.intake.parsed_rows import ParsedRows, concatenate_rows, stable_order
from wearcast.intake.plan import ReadPlan, ReadPurpose
from wearcast.intake.planned_table import PlannedTable, RowRejection
from wearcast.intake.row_reader import ParsedChunk
from wearcast.intake.shapes.joining import join_partial_rows
from wearcast_models.arrays import Ints

# An input with fewer rows comes as one batch, so that the output has the same order however its
# files are arranged.
BATCH_ROWS = 1 << 17
_BATCH_REJECTIONS = 1 << 13


class RowBatch(NamedTuple):
    """Holds a batch of parsed rows, keyed by their monitor's index, and the rejected rows.

    Rows are grouped by asset, in the order of the assets' names. Events, such as `retired`, have
    rows of their own.
    """

    parsed: dict[int, ParsedRows]
    rejected: list[Record]


class OrderedRows:
    """Reads the rows of several tables, in time order for each asset.

    Creating it scans the tables, and may correct the plans for reading them or raise `UsageError`.
    """

    def __init__(self, planned_tables: Sequence[PlannedTable]) -> None:
        self.planned = planned_tables
        self._summaries = revise_plans(planned_tables)
        self._in_order = sorted(
            planned_tables, key=lambda planned: (self._earliest(planned), planned.table.name)
        )
        # By monitor index: the `series_ids` to sort, and those to reject. Where an asset has both
        # dates and plain numbers as times, the rarer form is rejected.
        self._unsorted: dict[int, Ints] = {}
        self._mixed_form: dict[int, Ints] = {}
        for purpose_index in range(len(planned_tables[0].plans)):
            self._check_order(
                purpose_index, [planned.plans[purpose_index] for planned in self._in_order]
            )

    @property
    def assets(self) -> list[str]:
        """These are the names of the assets, in the order that `ParsedRows.assets` indexes."""
        return list(self.planned[0].assets)

    def asset_count(self, purpose_index: int = 0) -> int:
        """Return the number of assets that have rows for the monitor at this index."""
        plans = (planned.plans[purpose_index] for planned in self.planned)
        found = (self._summaries[plan].stats.series // 2 for plan in plans if not plan.problem)
        return len(set().union(*(assets.tolist() for assets in found)))

    def row_batches(self, on_progress: Callable[[int, int], None]) -> Iterator[RowBatch]:
        """Parse the tables, and yield their rows in batches, with each asset's in time order.

        `on_progress` gets the bytes done and the total.
        """
        builder = _BatchBuilder(
            self.assets, any(planned.table.has_partial_rows for planned in self.planned)
        )
        held: dict[int, list[tuple[ParsedRows, Ints]]] = defaultdict(list)
        done, total = 0, sum(planned.table.size for planned in self.planned)
        for rank, planned in enumerate(self._in_order):
            for pieces, rejections, progress in planned.parse():
                builder.rejected += (rejection.to_record(planned.table) for rejection in rejections)
                for piece in pieces:
                    purpose_index = planned.plans.index(piece.plan)
                    piece = self._apply_first_pass(planned, purpose_index, piece, builder.rejected)
                    is_held = np.isin(series_ids(piece.parsed), self._unsorted[purpose_index])
                    if is_held.any():
                        ties = self._tie_breakers(rank, piece)
                        held[purpose_index].append((piece.parsed.take(is_held), ties[is_held]))
                    builder.add(
                        purpose_index,
                        piece.parsed.take(~is_held) if is_held.any() else piece.parsed,
                    )
                on_progress(done + int(progress * planned.table.size), total)
                yield from builder.flush_if_full()
            done += planned.table.size
        for purpose_index in list(held):
            parts, tie_parts = zip(*held.pop(purpose_index), strict=True)
            parsed = concatenate_rows(parts)
            del parts
            order = np.lexsort((np.concatenate(tie_parts), parsed.rows[:, 0]))
            for start in range(0, len(order), BATCH_ROWS):
                yield from builder.flush_if_full()
                builder.add(purpose_index, parsed.take(order[start : start + BATCH_ROWS]))
        yield builder.flush(is_last=True)

    def _earliest(self, planned: PlannedTable) -> float:
        return min(self._summaries[plan].earliest for plan in planned.usable)

    def _check_order(self, purpose_index: int, plans: list[ReadPlan]) -> None:
        """Find the assets whose rows one monitor must sort or reject, and note it in its plans."""
        timed = [plan for plan in plans if plan.time and not plan.problem]
        stats = merge_stats(
            [TableSummary().stats, *(self._summaries[plan].stats for plan in timed)]
        )
        disordered = [series for plan in timed for series in self._summaries[plan].disordered]
        unsorted = np.union1d(stats.series[stats.falls > 0], np.array(disordered, np.int64))
        both = np.flatnonzero(np.diff(stats.series // 2) == 0)
        self._mixed_form[purpose_index] = stats.series[
            both + (stats.rows[both + 1] < stats.rows[both])
        ]
        self._unsorted[purpose_index] = unsorted
        for plan in timed:
            summary = self._summaries[plan]
            if np.isin(summary.stats.series, unsorted).any() and not plan.is_partial:
                plan.add_note("rows_sorted", "rows are not in time order, and are sorted")
            if summary.repeated_hours:
                plan.add_note(
                    "repeated_hour",
                    "the order of rows tells apart the two passes of a doubled hour",
                )

    def _apply_first_pass(
        self, planned: PlannedTable, purpose_index: int, piece: ParsedChunk, rejected: list[Record]
    ) -> ParsedChunk:
        """Correct the times in the hour that repeats when clocks go back, and reject mixed times.

        If an asset has both dates and plain numbers as times, the rarer of the two is rejected.
        """
        parsed = piece.parsed
        if after_change := self._summaries[piece.plan].after_change:
            is_after = np.isin(piece.row_numbers, after_change)
            parsed.rows[is_after, 0] = piece.later_ticks[is_after]
        is_mixed_form = np.isin(series_ids(parsed), self._mixed_form[purpose_index]) & bool(
            piece.plan.time
        )
        if not is_mixed_form.any():
            return piece
        assets = self.assets
        for row, stamped, asset, _, _, line in zip(*parsed.take(is_mixed_form), strict=True):
            rejection = _mixed_form_rejection(
                piece.plan.purpose, row[0], stamped, assets[asset], line
            )
            rejected.append(rejection.to_record(planned.table))
        kept = ~is_mixed_form
        return ParsedChunk(
            piece.plan, parsed.take(kept), piece.row_numbers[kept], piece.later_ticks[kept]
        )

    def _tie_breakers(self, rank: int, piece: ParsedChunk) -> Ints:
        """Return sort keys that keep equal times in file order, reversed if newest is first."""
        is_reversed = np.isin(series_ids(piece.parsed), self._summaries[piece.plan].newest_first)
        return (rank << 41) + np.where(is_reversed, -piece.row_numbers, piece.row_numbers)


def _mixed_form_rejection(
    purpose: ReadPurpose, ticks: float, stamped: bool, asset: str, line: int
) -> RowRejection:
    time = format_time(float(ticks), stamped, purpose.time_unit or "s")
    reason = f"this asset's other times are {'numbers' if stamped else 'dates'}; keep to one form"
    return RowRejection("bad_time", reason, int(line), f"time {time}", asset, purpose.name)


class _BatchBuilder:
    """Buffers parsed rows and rejections until there are enough for a batch.

    With `joins`, rows that each hold some values of one asset and time are merged into one reading.
    """

    def __init__(self, assets: list[str], joins: bool) -> None:
        self._joins = joins
        self.rejected: list[Record] = []
        self._pieces: dict[int, list[ParsedRows]] = defaultdict(list)
        self._count = 0
        self._ranks = np.argsort(sorted(range(len(assets)), key=assets.__getitem__))

    def add(self, purpose_index: int, parsed: ParsedRows) -> None:
        """Buffer parsed rows for the monitor at `purpose_index`."""
        if len(parsed.rows):
            self._pieces[purpose_index].append(parsed)
            self._count += len(parsed.rows)

    def flush_if_full(self) -> Iterator[RowBatch]:
        """Yield a batch if enough rows or rejections are buffered, and otherwise nothing."""
        if self._count >= BATCH_ROWS or len(self.rejected) >= _BATCH_REJECTIONS:
            yield self.flush()

    def flush(self, *, is_last: bool = False) -> RowBatch:
        """Empty the buffer into a batch, and return it.

        If rows are being merged, each asset's last row is held back unless `is_last` is set.
        """
        batch = RowBatch({}, self.rejected)
        for purpose_index in sorted(self._pieces):
            parsed = concatenate_rows(self._pieces.pop(purpose_index)).split_events()
            parsed = parsed.take(stable_order(self._ranks[parsed.assets]))
            if self._joins:
                parsed = join_partial_rows(parsed)
            if self._joins and not is_last:
                # The rest of an asset's last reading may be yet to come.
                is_end = np.append(np.diff(parsed.assets) != 0, True)
                self._pieces[purpose_index].append(parsed.take(is_end))
                parsed = parsed.take(~is_end)
            batch.parsed[purpose_index] = parsed
        self.rejected, self._count = [], 0
        return batch
