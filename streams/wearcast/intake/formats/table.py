"""What every format is turned into: named columns, read a chunk of rows at a time."""

import datetime
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from wearcast.errors import UsageError
from wearcast.intake import limits
from wearcast.intake.meaning.times import format_elapsed
from wearcast.intake.settings import Layout
from wearcast_models.arrays import Ints

# An Arrow array of text, float64, timestamps or durations, or else a list of JSON's scalars.
# Null is an empty cell.
Cells: TypeAlias = Any

CHUNK_ROWS = 1 << 14


class NotATableError(UsageError):
    """A file that does not hold what is wanted. In a folder, it is passed over with a note."""


class BadLine(NamedTuple):
    number: int
    reason: str
    text: str


class StringList(list[str]):
    """Cells that are known to be text, every one."""


class LazyColumns(dict[int, Cells]):
    """Makes a column when it is first asked for."""

    def __init__(self, make: Callable[[int], Cells]) -> None:
        self._make = make

    def __missing__(self, index: int) -> Cells:
        self[index] = cells = self._make(index)
        return cells


@dataclass
class Chunk:
    columns: dict[int, Cells]
    lines: Ints
    # A row as it was written.
    text_of: Callable[[int], str]
    # Lines that could not be cut into the table's columns.
    bad_lines: list[BadLine] = field(default_factory=list)
    # The share of the table that has been read with this.
    progress: float = 1.0
    # Of a tall table: the one column in which each row has a value, or -1.
    carried: Ints | None = None
    # Of a wide table, where a row with no value is only there for other assets.
    skips_empty: bool = False

    def take(self, rows: Ints) -> "Chunk":
        columns = LazyColumns(lambda index: take_cells(self.columns[index], rows))
        return replace(
            self, columns=columns, lines=self.lines[rows], text_of=lambda n: self.text_of(rows[n])
        )


@dataclass(eq=False)
class Table(ABC):
    name: str
    # The name of its asset if no column says.
    stem: str
    size: int
    is_optional: bool = False
    # All empty where there is no header.
    headers: list[str] = field(default_factory=list)
    # None where cells are typed, so that any number in them has a decimal point.
    delimiter: str | None = None
    sheet: str | None = None
    # What was made of the file, for its owner to check.
    notes: list[str] = field(default_factory=list)
    layout: Layout = field(default_factory=Layout)
    # The folders around its file, the nearest first, and what the lines above its header state.
    folders: tuple[str, ...] = ()
    preamble: dict[str, str] = field(default_factory=dict)
    # Where it is a sample of one.
    topic: str | None = None
    # Of a tall table: the columns that were made from its tags.
    signals: range = range(0)
    # Whether several of its rows may make one reading.
    has_partial_rows: bool = False

    @abstractmethod
    def chunks(self, indices: Sequence[int]) -> Iterator[Chunk]:
        """These columns, from the start. Every call gives the same rows."""

    def is_filler(self, text: str, line: int) -> bool:
        """Whether a row that cannot be read was never meant as one, like a repeated header."""
        return not text.strip()

    def check_width(self, width: int) -> None:
        if width > limits.MAX_COLUMNS:
            raise NotATableError(
                f"{self.name} has {width:,} columns, and the limit is {limits.MAX_COLUMNS:,}. "
                "Export fewer, with one row for each time."
            )


def cell_text(value: Any) -> str:
    """A typed cell as a file would have it."""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        return format_elapsed(value.total_seconds())
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def text_at(cells: Cells, row: int) -> str:
    return cell_text(cells[row] if isinstance(cells, list) else cells[row].as_py())


def take_cells(cells: Cells, rows: Ints) -> Cells:
    """-1 gives an empty cell."""
    if isinstance(cells, list):
        return [cells[row] if row >= 0 else None for row in rows.tolist()]
    validity = pa.py_buffer(np.packbits(rows >= 0, bitorder="little"))
    content = pa.py_buffer(np.maximum(rows, 0).astype(np.int64))
    return cells.take(pa.Array.from_buffers(pa.int64(), len(rows), [validity, content]))


def concat_cells(parts: Sequence[Cells]) -> Cells:
    types = {None if isinstance(part, list) else part.type for part in parts}
    if len(types) == 1 and None not in types:
        return pa.concat_arrays(parts)
    lists = (p if isinstance(p, list) else map(cell_text, p.to_pylist()) for p in parts)
    return [cell for part in lists for cell in part]


def text_cells(texts: Sequence[str | None]) -> Cells:
    """Built from buffers, because `pyarrow.array` imports pandas, which takes a second."""
    encoded = [text.encode(errors="replace") if text else b"" for text in texts]
    lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
    offsets = np.concatenate(([0], np.cumsum(lengths)))
    validity = np.packbits(lengths > 0, bitorder="little")
    buffers = [pa.py_buffer(content) for content in (validity, offsets, b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers)


def number_cells(values: Any) -> Cells:
    values = np.ascontiguousarray(values, np.float64)
    return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(values)])


def to_numpy(array: Any, dtype: type, null: float) -> Any:
    """A writable copy of an Arrow array of fixed width. Its own method imports pandas too."""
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
