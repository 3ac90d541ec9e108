"""This module reads the sheets of a spreadsheet workbook as tables.

The top of each sheet is rendered as tab-separated text, so that titles, the header and a row of
units are found as in a CSV file. The data cells keep their types.
"""

import fnmatch
import functools
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import python_calamine

from wearcast.errors import UsageError
from wearcast.intake import limits
from wearcast.intake.formats.delimited import DelimitedTable
from wearcast.intake.formats.sources import FileSource
from wearcast.intake.formats.table import (
    NotATableError,
    RowChunk,
    Table,
    cell_text,
    text_at,
)
from wearcast.intake.formats.text_layout import MAX_PREAMBLE_LINES, is_comment
from wearcast.intake.formats.typed_tables import cells_from_objects

_DIMENSION = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_BREAK_REPLACEMENTS = str.maketrans('\t\r\n"', "   '")


class _SheetTable(DelimitedTable):
    """One sheet of a workbook is held in memory as this table."""

    def load_rows(self, rows: list[list[Any]]) -> None:
        """Find the header among a sheet's rows, and store the data rows as typed columns."""
        first_lines = "".join(
            f"{_as_line(row)}\n" for row in rows[: MAX_PREAMBLE_LINES + 100]
        ).encode()
        self.find_layout(lambda: [(1, first_lines, 1.0)], "\t")
        row_indices: Sequence[int] = range(self._layout.first_row_line, len(rows))
        if self._layout.has_comments:
            row_indices = [n for n in row_indices if not is_comment(f"{rows[n][0]}\t")]
        self._lines = np.array(row_indices, np.int64) + 1
        self._columns = [
            cells_from_objects(
                [None if (cell := rows[n][index]) == "" else cell for n in row_indices]
            )
            for index in range(len(self.headers))
        ]

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        def row_text(row: int) -> str:
            return _as_line([text_at(cells, row) for cells in self._columns])

        yield RowChunk(dict(enumerate(self._columns)), self._lines, row_text)


def open_sheets(source: FileSource, pattern: str | None) -> list[Table]:
    """Return a table for each sheet of a workbook whose name matches `pattern`, a name or a glob.

    None matches every sheet. Sheets that hold no table are skipped, unless none holds one.
    """
    with source.open() as stream:
        _check_size(source, source.size)
        content = io.BytesIO(stream.read())
    try:
        if zipfile.is_zipfile(content):
            _check_dimensions(source, content)
        content.seek(0)
        book = python_calamine.CalamineWorkbook.from_filelike(content)
        names = [n for n in book.sheet_names if n == pattern or fnmatch.fnmatch(n, pattern or "*")]
        rows = {
            name: book.get_sheet_by_name(name, load_merged_cells=False).to_python(
                skip_empty_area=False
            )
            for name in names
        }
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise NotATableError(f"Cannot read the workbook {source.name}: {error}.") from error
    if not names:
        sheets = ", ".join(book.sheet_names)
        raise UsageError(f"{source.name} has no sheet '{pattern}'. Its sheets are {sheets}.")
    filled = [name for name in names if rows[name]] or names[:1]
    tables: list[Table] = []
    failures = []
    for name in filled:
        label = f"{source.name}[{name}]" if len(filled) > 1 else source.name
        is_optional = source.is_optional or len(filled) > 1
        size = source.size // len(filled)
        table = _SheetTable(label, source.stem, size, is_optional, sheet=name)
        try:
            table.load_rows(rows.pop(name))
            tables.append(table)
        except NotATableError as error:
            failures.append(error)
    if not tables:
        raise failures[0]
    return tables


def _check_size(source: FileSource, size: int, cells: int = 0) -> None:
    if size > limits.MAX_WORKBOOK_BYTES or cells > limits.MAX_SHEET_CELLS:
        raise UsageError(
            f"{source.name} unpacks to over {limits.MAX_WORKBOOK_BYTES:,} bytes, or has a sheet "
            f"of over {limits.MAX_SHEET_CELLS:,} cells. Save it as CSV."
        )


def _check_dimensions(source: FileSource, content: io.BytesIO) -> None:
    """Refuse a sheet that declares too many cells, before it is loaded.

    One stray cell in a far corner would make the reader allocate memory for every cell before it.
    """
    with zipfile.ZipFile(content) as archive:
        for name in fnmatch.filter(archive.namelist(), "xl/worksheets/*.xml"):
            with archive.open(name) as sheet:
                if corner := _DIMENSION.search(sheet.read(4096)):
                    width = functools.reduce(lambda n, letter: 26 * n + letter - 64, corner[1], 0)
                    _check_size(source, 0, width * int(corner[2]))


def _as_line(row: Sequence[Any]) -> str:
    return "\t".join(cell_text(cell).translate(_BREAK_REPLACEMENTS) for cell in row)
