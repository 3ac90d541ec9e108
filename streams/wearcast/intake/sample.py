"""Holds the first rows of a table, from which inference guesses how the table is written."""

import functools
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from wearcast.intake.formats.table import LazyColumns, NotATableError, RowChunk, Table
from wearcast.intake.meaning import cells
from wearcast.intake.meaning.headers import ColumnError
from wearcast.intake.settings import Layout
from wearcast_models.arrays import Floats

_MAX_TEXTS, _FIRST_CELLS = 200, 8


class Sample:
    """A sample is a table's first chunk of rows, with tests of what each column holds.

    It can also be made from headers alone, as for messages, and `has_rows` is then false. A table
    with no readable row raises `NotATableError`.
    """

    def __init__(
        self, table: Table | Sequence[str], layout: Layout | None = None, topic: str | None = None
    ) -> None:
        self._texts: dict[tuple[int, ...], list[str]] = {}
        self.has_rows = isinstance(table, Table)
        if not isinstance(table, Table):
            self.headers, self.layout, self.topic = list(table), layout or Layout(), topic
            self.signals, self.preamble = range(0), dict[str, str]()
            self.chunk = RowChunk(LazyColumns(lambda _: []), np.empty(0, np.int64), str)
            return
        self.table, self.headers, self.chunks = table, table.headers, table.chunks
        self.layout, self.topic = table.layout, table.topic
        self.signals, self.preamble = table.signals, table.preamble
        bad_line = None
        for chunk in table.chunks(range(len(table.headers))):
            if len(chunk.lines):
                self.chunk = chunk
                return
            bad_line = bad_line or next(iter(chunk.bad_lines), None)
        if bad_line:
            raise NotATableError(f"{table.name}, line {bad_line.number}: {bad_line.reason}.")
        raise NotATableError(f"{table.name} has no rows.")

    @functools.cached_property
    def ignored(self) -> set[int]:
        """These are the indices of the columns that `layout.ignore` matches."""
        globs = self.layout.ignore
        return {
            n for n, header in enumerate(self.headers) if any(fnmatchcase(header, g) for g in globs)
        }

    def holds_numbers(self, index: int) -> bool:
        """Return whether a column holds numbers, with or without units in its cells."""
        is_plain = np.isfinite(self.first_numbers(index)).any()
        return bool(is_plain or (self.texts(index) and not self.is_text(index)))

    def texts(self, *indices: int) -> list[str]:
        """Return up to 200 distinct cells of a column, leaving out missing values.

        The cells of two columns, a date and a time of day, are joined, and may then repeat.
        """
        if indices not in self._texts:
            texts, _ = cells.factorize_times([self.chunk.columns[index] for index in indices])
            texts = texts[:: len(texts) // _MAX_TEXTS + 1]
            self._texts[indices] = [t for t in texts if t.casefold() not in cells.MISSING_WORDS]
        return self._texts[indices]

    def numbers(self, index: int, decimal: str | None, missing: frozenset[str]) -> Floats:
        """Parse a sampled column as numbers, with NaN if missing and inf if unreadable.

        `decimal` is the decimal mark, or None if unknown. `missing` holds further lower-case words
        for a missing value.
        """
        return cells.read_numbers(self.chunk.columns[index], decimal, missing)

    def first_numbers(self, index: int) -> Floats:
        """Parse a column's first few cells as numbers, which usually shows what it holds."""
        return cells.read_numbers(self.chunk.columns[index][:_FIRST_CELLS], None)

    def is_text(self, index: int, missing: frozenset[str] = frozenset()) -> bool:
        """Return whether a column has text and no numbers. A number with a unit is not text.

        The lower-case words in `missing` count as empty cells.
        """
        if np.isfinite(self.first_numbers(index)).any():
            return False
        numbers = self.numbers(index, "." if "?" in self._marks(index) else None, missing)
        if np.isfinite(numbers).any() or not np.isinf(numbers).any():
            return False
        texts = self.texts(index)
        return not all(cells.split_unit(t)[1] and (" " in t or t.endswith("%")) for t in texts)

    def decimal(self, index: int, given: str | None) -> str | None:
        """Return the decimal mark, "." or ",", with which to parse the column at `index`.

        `given` is the `decimal` setting. Without it, the column's own cells decide, and then the
        other columns. Return None if the cells are not text, or if nothing shows the mark. Raise
        `ColumnError` if a comma could mark either decimals or thousands.
        """
        if not self.has_rows:
            return given
        if cells.are_numbers(self.chunk.columns[index]):
            return None
        own = self._marks(index)
        if self.table.delimiter is None and "?" not in own:
            return None
        if given:
            return given
        if self.table.delimiter == "," and not own - {"."}:
            return "."
        for marks in (own, self._all_marks):
            if len(proven := marks - {"?"}) == 1:
                return proven.pop()
        if "?" not in own or {".", ","} <= own:
            return None
        if self.table.delimiter == ";":
            return ","
        example = next(text for text in self.texts(index) if "," in text)
        raise ColumnError(
            f"in '{example}' (column {index + 1}) the comma could mark decimals or thousands. "
            'Set decimal="," or decimal="."'
        )

    def _marks(self, index: int) -> set[str]:
        return cells.infer_decimal_marks(self.texts(index))

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        return set().union(*map(self._marks, range(len(self.headers))))
