"""Pairs a table with each monitor's plan for reading it, and parses it into rows and rejections."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wearcast.engine.records import Record, make_rejection
from wearcast.errors import UsageError
from wearcast.intake.formats.table import Table
from wearcast.intake.parsed_rows import Numbering
from wearcast.intake.plan import ReadPlan
from wearcast.intake.row_reader import ParsedChunk, RowReader


class RowRejection(NamedTuple):
    """Says why a row of a table was rejected, and gives its line number and its text."""

    code: str
    reason: str
    line: int
    text: str
    asset: str | None = None
    monitor: str | None = None

    def to_record(self, table: Table) -> Record:
        """Return the output record for this rejection, with the table as its source."""
        origin = table.name, self.line, self.text
        return make_rejection(
            self.code, self.reason, *origin, asset=self.asset, monitor=self.monitor
        )


@dataclass(eq=False)
class PlannedTable:
    """Pairs a table with the plans that say which of its columns each monitor reads, and how.

    `plans` has one plan for each monitor (or other `ReadPurpose`), in the same order in every
    table.
    """

    table: Table
    plans: list[ReadPlan]
    # The table's index among the tables, and the numbering of assets that they all share.
    number: int = 0
    assets: Numbering = field(default_factory=Numbering)
    # `publish` sets this. It leaves the worker to interpret values and to reject bad ones.
    is_raw: bool = False

    @property
    def usable(self) -> list[ReadPlan]:
        """These are the monitors' plans for reading the table, less those that hit a problem."""
        return [plan for plan in self.plans if not plan.problem]

    def parse(
        self, only: Collection[str] | None = None
    ) -> Iterator[tuple[list[ParsedChunk], Iterator[RowRejection], float]]:
        """Parse the table in chunks, and yield (parsed rows, rejections, fraction read) for each.

        The parsed rows are a list with one entry for each usable plan. If `only` is given, the
        inputs that it does not name are not parsed.
        """
        indices = {index for plan in self.plans for index in plan.indices(only)}
        done = 0
        for chunk in self.table.chunks(sorted(indices)):
            reader = RowReader(chunk, self.plans, self.assets, self.table.stem, (self.number, done))
            self._check_unserved(reader)
            pieces = [reader.read(plan, only=only, is_raw=self.is_raw) for plan in self.usable]
            yield pieces, self._rejections(reader), chunk.progress
            done += len(chunk.lines)

    def _rejections(self, reader: RowReader) -> Iterator[RowRejection]:
        chunk = reader.chunk
        found = [
            RowRejection("bad_row", bad.reason, bad.number, bad.text) for bad in chunk.bad_lines
        ]
        reader.reject_unwatched(self.usable)
        for fault in reader.faults:
            is_timed = reader.times(fault.plan).is_read & bool(fault.plan.time)
            for row in np.flatnonzero(fault.rows).tolist():
                text, line = chunk.row_text(row), int(chunk.lines[row])
                if is_timed[row] or not self.table.is_filler(text, line):
                    code, reason, asset, monitor = reader.explain(fault, row)
                    found.append(RowRejection(code, reason, line, text, asset, monitor))
        yield from sorted(found, key=lambda rejection: rejection.line)

    def _check_unserved(self, reader: RowReader) -> None:
        """Raise if a monitor's plan failed, and no other kind reads the assets that it watches."""
        for plan in self.plans:
            if plan.problem:
                rows = reader.watched(plan) & reader.times(self.usable[0]).is_read
                for other in self.usable:
                    if other.purpose.kind_type is not plan.purpose.kind_type:
                        rows &= ~reader.watched(other)
                if rows.any():
                    raise UsageError(plan.error_message(self.table.name, names_monitor=True))
