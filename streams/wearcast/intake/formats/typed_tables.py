"""This module reads tables whose cells already have types: Parquet files and in-memory columns.

Each column is converted to one of the few types that `Cells` allows.
"""

import contextlib
import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from wearcast.errors import UsageError
from wearcast.intake.formats.sources import FileSource
from wearcast.intake.formats.table import (
    CHUNK_ROWS,
    Cells,
    RowChunk,
    Table,
    cell_text,
    number_cells,
    text_at,
    to_numpy,
)


class ParquetTable(Table):
    """A Parquet file is read through this table. Row numbers from 1 serve as line numbers."""

    def open(self, source: FileSource) -> None:
        """Attach the table to a Parquet file, read its column names and check its size."""
        self._source = source
        with self._file() as file:
            self.headers = list(file.schema_arrow.names)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            source.check_size(sum(group.total_byte_size for group in groups))
        self.check_width(len(self.headers))

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Yield the Parquet file's rows in chunks, reading only the columns at `indices`."""
        first_row = 0
        with self._file() as file:
            names = [self.headers[index] for index in indices] or self.headers[:1]
            for batch in file.iter_batches(CHUNK_ROWS, columns=names, use_threads=False):
                batch_indices = map(batch.schema.names.index, names)
                columns = {
                    i: _from_arrow(batch[p]) for i, p in zip(indices, batch_indices, strict=False)
                }
                yield _make_chunk(self, columns, first_row, len(batch), file.metadata.num_rows)
                first_row += len(batch)

    @contextlib.contextmanager
    def _file(self) -> Iterator[Any]:
        from pyarrow import parquet

        with self._source.open() as stream:
            try:
                yield parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
            except pa.ArrowException as error:
                raise UsageError(f"Cannot read {self.name} as Parquet: {error}") from error


class MemoryTable(Table):
    """This table reads columns held in memory. Row numbers from 1 serve as line numbers."""

    def set_columns(self, columns: Mapping[Any, Any]) -> None:
        """Load the table from a data frame, or a mapping of headers to equally long columns."""
        self.headers = [str(header) for header in columns]
        self.check_width(len(self.headers))
        self._columns = [
            np.array(values, object) if isinstance(values, list | tuple) else np.asarray(values)
            for values in (columns[header] for header in columns)
        ]
        shapes = {column.shape for column in self._columns}
        if len(shapes) != 1 or len(shapes.pop()) != 1:
            raise UsageError(f"The columns of {self.name} must be flat, and of one length.")

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Yield the in-memory columns at `indices`, in chunks of at most `CHUNK_ROWS` rows."""
        total = len(self._columns[0])
        for first_row in range(0, total, CHUNK_ROWS):
            columns = {
                i: _from_numpy(self._columns[i][first_row : first_row + CHUNK_ROWS])
                for i in indices
            }
            yield _make_chunk(self, columns, first_row, min(CHUNK_ROWS, total - first_row), total)


def _as_json(content: Any) -> str:
    try:
        return orjson.dumps(content).decode()
    except orjson.JSONEncodeError:
        return "(nested too deeply to show)"


def _make_chunk(
    table: Table, columns: dict[int, Cells], first_row: int, count: int, total: int
) -> RowChunk:
    def row_text(row: int) -> str:
        return _as_json({table.headers[i]: text_at(c, row) or None for i, c in columns.items()})

    return RowChunk(
        columns,
        np.arange(first_row, first_row + count) + 1,
        row_text,
        [],
        (first_row + count) / total,
    )


def _from_arrow(array: Any) -> Cells:
    if pa.types.is_timestamp(array.type) or pa.types.is_duration(array.type):
        counts = to_numpy(array, np.int64, np.iinfo(np.int64).min)
        is_timestamp = pa.types.is_timestamp(array.type)
        times = counts.view(f"{'M' if is_timestamp else 'm'}8[{array.type.unit}]")
        return _from_numpy(times, zone="UTC" if is_timestamp and array.type.tz else None)
    if pa.types.is_integer(array.type):
        with contextlib.suppress(pa.ArrowInvalid):
            return array.cast(pa.float64())
    try:
        # A cast to text keeps a float32 41.2 as 41.2, and keeps the last digits of a long id.
        return array if pa.types.is_float64(array.type) else array.cast(pa.string())
    except pa.ArrowException:
        return ["(neither a number nor text)"] * len(array)


def _from_numpy(values: Any, zone: str | None = None) -> Cells:
    kind = values.dtype.kind
    if values.dtype == np.float64 or (kind in "iu" and np.all(np.abs(values) < 2**53)):
        return number_cells(values)
    if kind in "Mm":
        validity = np.packbits(~np.isnat(values), bitorder="little")
        counts = values.astype(f"{kind}8[us]").view(np.int64)
        buffers = [pa.py_buffer(validity), pa.py_buffer(counts)]
        arrow_type = pa.timestamp("us", zone) if kind == "M" else pa.duration("us")
        return pa.Array.from_buffers(arrow_type, len(values), buffers)
    return cells_from_objects((values.astype(str) if kind == "f" else values).tolist())


def cells_from_objects(values: list[Any]) -> Cells:
    """Convert a column of Python objects to the Arrow array or list that a table's column holds.

    Floats, durations and naive dates become Arrow arrays. A mix of JSON scalars stays a list. Any
    other column becomes a list of texts.
    """
    types = {*map(type, values)} - {type(None)}
    if types <= {float}:
        return number_cells(np.array(values, float))
    if types <= {str, int, float, bool}:
        return values
    if types == {datetime.timedelta}:
        return _from_numpy(np.array(values, "m8[us]"))
    if types <= {datetime.datetime, datetime.date} and not any(
        getattr(value, "tzinfo", None) for value in values
    ):
        return _from_numpy(np.array(values, "M8[us]"))
    return list(map(_as_text, values))


def _as_text(value: Any) -> str | None:
    if isinstance(value, list | dict):
        return _as_json(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else cell_text(value)
    return None if text in ("NaT", "<NA>") else text
