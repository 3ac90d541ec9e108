"""This module defines the table that every format becomes: named columns, read in chunks of rows.

It also has the functions that build and rearrange `Cells`, the values of one column in one chunk.
"""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from wearcast.errors import UsageError
from wearcast.intake import limits
from wearcast.intake.meaning.times import format_elapsed
from wearcast.intake.settings import Layout
from wearcast_models.arrays import Ints

# One column of a chunk. It is an Arrow array of text, float64, timestamps or durations, or else
# a list of JSON scalars. Null is an empty cell.
type Cells = Any

CHUNK_ROWS = 1 << 14


class NotATableError(UsageError):
    """A file holds no usable table. In a folder or an archive, it is skipped with a note."""


class BadLine(NamedTuple):
    """A bad line is a line of input that could not be made into a row, with the reason."""

    number: int
    reason: str
    text: str


class StringList(list[str]):
    """This list marks a column whose cells are all strings, so readers can skip type checks."""


class LazyColumns(dict[int, Cells]):
    """This mapping of column index to cells builds each column on first access."""

    def __init__(self, make: Callable[[int], Cells]) -> None:
        self._make = make

    def __missing__(self, index: int) -> Cells:
        self[index] = cells = self._make(index)
        return cells


@dataclass
class RowChunk:
    """A chunk holds some rows of a table, stored by column."""

    columns: dict[int, Cells]
    # Each row's line number in its file, or the position of its message.
    lines: Ints
    # A function from a row's index to the row as it was written.
    row_text: Callable[[int], str]
    # Lines that could not be split into the table's columns.
    bad_lines: list[BadLine] = field(default_factory=list)
    # The fraction of the table that has been read, up to the end of this chunk.
    progress: float = 1.0
    # For a tall table, the index of the one signal column in which each row has a value, or -1.
    signal_indices: Ints | None = None
    # Whether rows with no value are dropped. Splitting a wide table by asset leaves such rows.
    drops_empty_rows: bool = False

    def take(self, rows: Ints) -> RowChunk:
        """Return a chunk of the rows at these indices. Its columns are built on first access.

        `signal_indices` is passed on as it is, so select rows before setting it.
        """
        columns = LazyColumns(lambda index: take_cells(self.columns[index], rows))
        return replace(
            self, columns=columns, lines=self.lines[rows], row_text=lambda n: self.row_text(rows[n])
        )


@dataclass(eq=False)
class Table(ABC):
    """A table is a source of rows with named columns, which can be read many times in chunks.

    Each input format has a subclass.
    """

    name: str
    # The asset's name, if no column gives one.
    stem: str
    size: int
    # Whether the table may be skipped if it is of no use, as one of a folder's files may.
    is_optional: bool = False
    # Every header is "" if the table has no header row.
    headers: list[str] = field(default_factory=list)
    # The delimiter is None if cells are typed. Any number in them then has a decimal point.
    delimiter: str | None = None
    sheet: str | None = None
    # Notes for the user on how the file was interpreted.
    notes: list[str] = field(default_factory=list)
    layout: Layout = field(default_factory=Layout)
    # The names of the folders around the table's file, the nearest first.
    folders: tuple[str, ...] = ()
    # The key-value pairs in the lines above the header.
    preamble: dict[str, str] = field(default_factory=dict)
    # The Kafka topic, if the table is a sample of one.
    topic: str | None = None
    # For a tall table, the indices of the columns that were made from its tags.
    signals: range = range(0)
    # Whether several rows may have to be merged into one reading.
    has_partial_rows: bool = False

    @abstractmethod
    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Yield the table's rows from the start, with at least the columns at `indices`.

        Every call gives the same rows.
        """

    def is_filler(self, text: str, line: int) -> bool:
        """Return whether an unreadable row was never meant as data, like a repeated header.

        `text` is the row as it was written, and `line` is its line number.
        """
        return not text.strip()

    def check_width(self, width: int) -> None:
        """Raise `NotATableError` if `width` is more columns than a table may have."""
        if width > limits.MAX_COLUMNS:
            raise NotATableError(
                f"{self.name} has {width:,} columns, and the limit is {limits.MAX_COLUMNS:,}. "
                "Export fewer, with one row for each time."
            )


def cell_text(value: Any) -> str:
    """Format a typed cell as a text file would write it. None and NaN become empty text."""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        return format_elapsed(value.total_seconds())
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def text_at(cells: Cells, row: int) -> str:
    """Return the cell in one row of a column, as text."""
    return cell_text(cells[row] if isinstance(cells, list) else cells[row].as_py())


def take_cells(cells: Cells, rows: Ints) -> Cells:
    """Return a column's cells at the indices in `rows`. The index -1 gives an empty cell."""
    if isinstance(cells, list):
        return [cells[row] if row >= 0 else None for row in rows.tolist()]
    validity = pa.py_buffer(np.packbits(rows >= 0, bitorder="little"))
    content = pa.py_buffer(np.maximum(rows, 0).astype(np.int64))
    return cells.take(pa.Array.from_buffers(pa.int64(), len(rows), [validity, content]))


def concat_cells(parts: Sequence[Cells]) -> Cells:
    """Concatenate columns. The result is a list unless all are Arrow arrays of one type."""
    types = {None if isinstance(part, list) else part.type for part in parts}
    if len(types) == 1 and None not in types:
        return pa.concat_arrays(parts)
    lists = (p if isinstance(p, list) else map(cell_text, p.to_pylist()) for p in parts)
    return [cell for part in lists for cell in part]


def text_cells(texts: Sequence[str | None]) -> Cells:
    """Build an Arrow string array, in which None and empty text are null.

    The array is built from buffers because `pyarrow.array` imports pandas, which takes a second.
    """
    encoded = [text.encode(errors="replace") if text else b"" for text in texts]
    lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
    offsets = np.concatenate(([0], np.cumsum(lengths)))
    validity = np.packbits(lengths > 0, bitorder="little")
    buffers = [pa.py_buffer(content) for content in (validity, offsets, b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


def number_cells(values: Any) -> Cells:
    """Wrap numbers in an Arrow float64 array, without a copy where their layout allows."""
    values = np.ascontiguousarray(values, np.float64)
    return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(values)])


def to_numpy(array: Any, dtype: type, null: float) -> Any:
    """Copy a fixed-width Arrow array to a writable numpy array, with `null` for empty cells.

    Arrow's own `to_numpy` is avoided because it imports pandas.
    """
    if not len(array):
        return np.empty(0, dtype)
    validity, content = array.buffers()
    span = slice(array.offset, array.offset + len(array))
    values: Any = np.frombuffer(content, dtype, span.stop)[span].copy()
    if array.null_count:
        values[np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span] == 0] = (
            null
        )
    return values
