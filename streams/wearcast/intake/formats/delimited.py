"""Reads CSV and other delimited text as a table.

Text is parsed about a megabyte of lines at a time. Arrow parses each such piece in which every line
is one row of the usual width. A slower Python parser takes the other pieces and all text that is
delimited by whitespace, and reports their bad lines.
"""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from wearcast.errors import UsageError
from wearcast.intake import limits
from wearcast.intake.formats import text_layout
from wearcast.intake.formats.encodings import MAX_LINES_PER_ROW, count_lines
from wearcast.intake.formats.table import BadLine, NotATableError, RowChunk, Table, text_cells
from wearcast.intake.formats.text_layout import (
    is_comment,
    is_number_or_time,
    split_line,
    trim_cells,
)
from wearcast.intake.meaning.headers import normalize

# A function that reads a file from its start, as `TextDecoder.blocks` does.
type LineSource = Callable[[], Iterable[tuple[int, bytes, float]]]

_COMMENT = re.compile(rb"^[ \t]*#", re.MULTILINE)
_QUOTED_LINE = re.compile(rb'^"((?:[^"\n]|"")*+)"[,;]*$', re.MULTILINE)
_SAMPLE_ROWS = 100


def _unquote_lines(block: bytes) -> bytes:
    """Strip the quotes from lines that are quoted as a whole, and unescape their inner quotes."""
    return _QUOTED_LINE.sub(lambda line: line[1].replace(b'""', b'"'), block)


class DelimitedTable(Table):
    """Reads CSV or other delimited text as a table. Call `find_layout` before `chunks`."""

    def find_layout(self, blocks: LineSource, delimiter: str | None = None) -> None:
        """Detect the delimiter, the header and the first data row, and set the table's attributes.

        `blocks` reads the file's lines, as `TextDecoder.blocks` does. `delimiter` is given only for
        text made from a workbook's cells. It is then the only one tried, and `self.delimiter` stays
        None. Raise `NotATableError` if the text holds no table.
        """
        self._blocks = blocks
        lines = self._first_lines()
        if not any(line.strip() for line in lines):
            raise NotATableError(f"{self.name} is empty.")
        max_delimiters = max(max(map(line.count, ",;\t|")) for line in lines[:_SAMPLE_ROWS])
        self.check_width(max_delimiters + 1)
        found = text_layout.find_layout(lines, delimiter)
        if not (found or delimiter) and any(map(_QUOTED_LINE.match, map(str.encode, lines))):
            self.notes.append("each whole line is in quotes, which are taken off")
            return self.find_layout(lambda: ((n, _unquote_lines(b), p) for n, b, p in blocks()))
        if not found:
            raise NotATableError(
                f"{self.name} has no rows of readings: numbers in columns, divided by comma, "
                f"semicolon or tab, that begin within {text_layout.MAX_PREAMBLE_LINES:,} lines."
            )
        self.check_width(found.width)
        self._layout = found
        self.headers = found.headers
        self.delimiter = None if delimiter else found.delimiter
        self._top_lines = {self._normalized_cells(line) for line in lines[: found.first_row_line]}
        self._header_set = set(self._normalized_cells(lines[found.header_line or 0])) - {""}
        table_start = found.first_row_line if found.header_line is None else found.header_line
        self.preamble = text_layout.parse_preamble(lines[:table_start], found.delimiter)
        if any(
            self._normalized_cells(line) and not line.startswith("#")
            for line in lines[:table_start]
        ):
            self.notes.append(
                f"the table begins at line {table_start + 1}; what is above it is not read"
            )
        return None

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Parse the text from its first data row, and yield its rows about a megabyte at a time."""
        for line, block, progress in self._blocks():
            if (skipped := self._layout.first_row_line + 1 - line) > 0:
                *skipped_lines, block = block.split(b"\n", skipped)
                line += len(skipped_lines)
            if block and not block.isspace():
                chunk = self._parse_fast(line, block, indices) or self._parse_slow(
                    line, block, indices
                )
                chunk.progress = progress
                yield chunk

    def is_filler(self, text: str, line: int) -> bool:
        """Return whether a line is blank, or repeats a line from above the first data row.

        `text` is the line, and `line` is its number. Raise `UsageError` if it looks like a header
        that differs from the first one.
        """
        cells = self._normalized_cells(text)
        if not cells or cells in self._top_lines:
            return True
        names = set(cells) & self._header_set
        if self._layout.header_line is not None and len(names) > max(1, len(self._header_set) / 2):
            raise UsageError(
                f"{self.name}, line {line}: a header that differs from the first. "
                "Split the file there, and give both parts."
            )
        return False

    def _first_lines(self) -> list[str]:
        max_lines = text_layout.MAX_PREAMBLE_LINES + _SAMPLE_ROWS
        lines: list[bytes] = []
        for _, block, _ in self._blocks():
            lines += block.split(b"\n", max_lines)[:-1]
            if len(lines) >= max_lines or sum(map(len, lines)) > 2 * limits.MAX_LINE_BYTES:
                break
        return [line.decode() for line in lines[:max_lines]]

    def _normalized_cells(self, text: str) -> tuple[str, ...]:
        """Return a line's cells in a form that ignores padding, letter case and punctuation."""
        cells = trim_cells(split_line(text, self._layout.delimiter))
        return tuple(cell if is_number_or_time(cell) else normalize(cell) for cell in cells)

    def _parse_fast(self, line: int, block: bytes, indices: Sequence[int]) -> RowChunk | None:
        """Parse some lines with Arrow. Return None unless each is one row of the usual width."""
        delimiter, width = self._layout.delimiter, self._layout.width
        has_comment = self._layout.has_comments and b"#" in block and _COMMENT.search(block)
        is_quote_padded = b'"' in block and f'{delimiter} "'.encode() in block
        if delimiter == text_layout.SPACES or has_comment or is_quote_padded:
            return None
        surplus = range(len(self.headers), width)
        wanted = [str(index) for index in (*indices, *surplus)] or ["0"]
        try:
            parsed = csv.read_csv(
                pa.BufferReader(block),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=len(block) + 1,
                    column_names=[str(index) for index in range(width)],
                ),
                csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        count = count_lines(block)
        if len(parsed[0].chunk(0)) != count or any(
            parsed[str(i)].null_count < count for i in surplus
        ):
            return None
        lines = functools.cache(lambda: block.split(b"\n"))
        return RowChunk(
            {index: parsed[str(index)].chunk(0) for index in indices},
            np.arange(line, line + count),
            lambda row: lines()[row].decode(),
        )

    def _parse_slow(self, first_line: int, block: bytes, indices: Sequence[int]) -> RowChunk:
        """Parse some lines one by one, allowing for comments, multi-line cells and bad lines."""
        lines = block.decode().split("\n")[:-1]
        width = len(self.headers)
        rows, line_numbers, texts, bad_lines = [], [], [], []
        resume_at = 0
        for line_index, text in enumerate(lines):
            if line_index < resume_at or not text:
                continue
            if self._layout.has_comments and is_comment(text):
                self._note_comment(text)
                continue
            if '"' in text and text.count('"') % 2:
                text, resume_at = self._join_quoted_lines(lines, line_index)
            cells = split_line(text, self._layout.delimiter)
            if len(cells) == width or (len(cells) > width and not trim_cells(cells[width:])):
                rows.append(cells)
                line_numbers.append(first_line + line_index)
                texts.append(text)
            elif not self.is_filler(text, first_line + line_index):
                reason = f"the table has {width} columns, but this line has {len(cells)}"
                bad_lines.append(BadLine(first_line + line_index, reason, text))
        columns = {index: text_cells([cells[index] for cells in rows]) for index in indices}
        return RowChunk(columns, np.array(line_numbers, np.int64), texts.__getitem__, bad_lines)

    def _note_comment(self, text: str) -> None:
        """Add a note, once, if a line that is skipped as a comment looks like a data row."""
        cells = trim_cells(split_line(text, self._layout.delimiter))
        note = "rows that begin with # are taken for comments, and are not read"
        if (
            len(cells) == len(self.headers)
            and is_number_or_time(cells[-1])
            and note not in self.notes
        ):
            self.notes.append(note)

    def _join_quoted_lines(self, lines: list[str], line_index: int) -> tuple[str, int]:
        """Join the lines of a row that has a line break inside quotes.

        Return the row's text and the index of the next line. A stray quote joins nothing: the line
        is returned alone, with index 0.
        """
        delimiter, width = self._layout.delimiter, self._layout.width
        for stop in range(line_index + 2, min(line_index + MAX_LINES_PER_ROW, len(lines)) + 1):
            if len(lines[stop - 1].split(delimiter)) == width and '"' not in lines[stop - 1]:
                break
            text = "\n".join(lines[line_index:stop])
            if text.count('"') % 2 == 0:
                return (
                    (text, stop)
                    if len(split_line(text, delimiter)) == width
                    else (lines[line_index], 0)
                )
        return lines[line_index], 0
