"""Finds the table in a text file: its delimiter, header, units and first data row.

Tab, semicolon, bar and comma are tried, and spaces only if none of those gives a table. Under each
delimiter, a candidate header is scored by how many numbers and times fall into its columns. The
first candidate that names a time or an asset, is no comment and has at least half the top score
wins. Failing that, the top score wins. If even that header fits poorly, the table has none. The
delimiter with the best result is chosen.
"""

import csv
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.cells import split_unit
from wearcast.intake.meaning.units import find_unit, is_unit

# As a delimiter, this stands for any run of whitespace.
SPACES = " "
MAX_PREAMBLE_LINES = 1000

_DELIMITERS = ("\t", ";", "|", ",")
_SCORED_ROWS = 40
_MAX_UNIT_ROWS = 3
_NUMBER_OR_TIME = re.compile(
    r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*(?:e[-+]?\d+)?"
    r"|\d{1,4}[-/.: ](?:\d\d?|[a-z]{3,9})[-/.: ]\d[\w\-/.:,+ ]*"
    r"|(?:\d+ ?d\w*,? )?\d+:\d\d[\d:.,]*(?: ?[ap]m)?|\d{8}T\d[\d.:+Z-]*"
    r"|(?:[a-z]{3,9},? )+\d\d?,? \d{4}.*",
    re.IGNORECASE,
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])[,;\t|]")
_KEY_NAMES = frozenset(map(naming.normalize, (*naming.TIME_NAMES, *naming.ASSET_NAMES)))


class TextLayout(NamedTuple):
    """A text layout says where the table lies in a text file, and how its lines are split."""

    delimiter: str
    headers: list[str]
    # Lines count from 0. `header_line` is None if the table has no header.
    header_line: int | None
    first_row_line: int
    # How many cells a row usually has, counting those that a trailing delimiter makes.
    width: int
    has_comments: bool


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line of delimited text into cells, respecting quotes."""
    if '"' not in line:
        return line.split(None if delimiter == SPACES else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def is_comment(line: str) -> bool:
    """Return whether a line starts with `#`, other than as a spreadsheet error such as #N/A."""
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line)


def trim_cells(cells: Sequence[str]) -> list[str]:
    """Return a row's cells with their padding stripped and trailing empty cells dropped."""
    clean = [cell.strip(" \t\n\xa0\0\x1a\ufeff") for cell in cells]
    while clean and not clean[-1]:
        clean.pop()
    return clean


@functools.lru_cache(maxsize=1 << 12)
def is_number_or_time(cell: str) -> bool:
    """Return whether a cell looks like a number (with or without a unit), a date or a time."""
    return len(cell) < 64 and bool(
        _NUMBER_OR_TIME.fullmatch(cell) or (" " in cell and split_unit(cell)[1])
    )


class _SplitLine:
    """A split line holds one line's cells under a trial delimiter, with counts for scoring it.

    `value_mask` marks the cells that are numbers or times. `key_count` counts the cells that are
    known headers of a time or asset column.
    """

    def __init__(self, number: int, line: str, delimiter: str) -> None:
        self.number = number
        self.is_comment = is_comment(line)
        raw_cells = split_line(line, delimiter)
        if self.is_comment:
            raw_cells = split_line(line.lstrip().lstrip("#").lstrip(" "), delimiter)
        self.width = len(raw_cells)
        self.cells = trim_cells(raw_cells)
        self.filled_count = sum(map(bool, self.cells))
        self.value_mask = [is_number_or_time(cell) for cell in self.cells]
        self.value_count = sum(self.value_mask)
        self.key_count = sum(
            naming.parse_header(cell)[-1].name in _KEY_NAMES
            for cell, is_number in zip(self.cells[:20], self.value_mask, strict=False)
            if not is_number and self.value_count < self.filled_count / 2 + 1
        )

    def could_be_header(self) -> bool:
        """Return whether the line has two or more cells, and no values or a known header."""
        return self.filled_count >= 2 and (
            not self.value_count or (self.key_count > 0 and not self.value_mask[0])
        )

    def holds_units(self) -> bool:
        """Return whether the line looks like a row of units under a header."""
        units = (find_unit(cell) or cell[:1] in "[(" for cell in self.cells if cell)
        # A row of units is empty under the asset and time columns.
        is_sparse = not self.cells[0] and all(len(cell) < 9 for cell in self.cells)
        return not self.value_count and (is_sparse or any(units))


def find_layout(lines: Sequence[str], delimiter: str | None = None) -> TextLayout | None:
    """Detect the delimiter, header and first data row in the first lines of a text file.

    Return None if they hold no table. A given `delimiter` is the only one tried. Otherwise tab,
    semicolon, bar and comma are tried, and spaces as the last resort.
    """
    best: tuple[int, TextLayout] | None = None
    for candidate in (delimiter,) if delimiter else (*_DELIMITERS, SPACES):
        if candidate == SPACES and best:
            break
        found = _scored_layout(lines, candidate)
        if found and (not best or found[0] > best[0]):
            best = found
    return best[1] if best else None


def _scored_layout(lines: Sequence[str], delimiter: str) -> tuple[int, TextLayout] | None:
    """Return the score and the best layout under one delimiter, or None if it gives no table."""
    rows = list(_first_rows(lines, delimiter))
    data = [row for row in rows if row.value_count and not row.could_be_header()]
    # Assets may be called #1, #2 and so on.
    has_comments = any(not row.is_comment for row in data)
    data = [row for row in data if not (row.is_comment and has_comments)]
    if not data:
        return None
    width = Counter(row.width for row in data[-_SCORED_ROWS:]).most_common(1)[0][0]
    body = [row for row in data if row.width == width]
    ranked = [(_header_score(row, data), row) for row in rows if row.could_be_header()]
    score, header = max(ranked, key=lambda pair: pair[0], default=((0,), None))
    # A repeat of the header further down may score better by chance, so take the first good one.
    contenders = ((m, row) for m, row in ranked if row.key_count and m[0] >= score[0] / 2 > 0)
    score, header = next((pair for pair in contenders if not pair[1].is_comment), (score, header))
    headerless_score = sum(row.value_count for row in body[:_SCORED_ROWS])
    if header is None or score[0] < headerless_score / 4 or not score[0]:
        column_count = max(len(row.cells) for row in body)
        first = next(
            row for row in body if row.filled_count >= min(column_count, 2) or row is body[-1]
        )
        layout = TextLayout(delimiter, [""] * column_count, None, first.number, width, has_comments)
        return (headerless_score // 2, layout) if column_count > 1 else None
    headers, first_row_line = list(header.cells), header.number + 1
    below = [row for row in rows if row.number > header.number][:_MAX_UNIT_ROWS]
    header_line = header.number
    for upper, lower in itertools.pairwise(r for r in rows if abs(r.number - header.number) < 2):
        if joined := _joined_headers(upper, lower):
            headers, header_line, first_row_line = joined, upper.number, lower.number + 1
            below = [row for row in rows if row.number > lower.number][:_MAX_UNIT_ROWS]
            # pandas gives the name of the index a row of its own.
            if below and below[0].filled_count == 1 and below[0].key_count:
                headers[0], first_row_line = below[0].cells[0], below.pop(0).number + 1
            break
    if below and below[0].holds_units():
        for index, cell in enumerate(below[0].cells[: len(headers)]):
            unit = cell.strip("[]() ")
            if (
                unit.strip("-")
                and headers[index]
                and not naming.parse_header(headers[index])[-1].unit
            ):
                headers[index] += f" [{unit}]"
        for row in below:
            if row.value_count:
                break
            first_row_line = row.number + 1
    width = max(width, len(headers))
    return score[0], TextLayout(
        delimiter, headers, header_line, first_row_line, width, has_comments
    )


def _joined_headers(upper: _SplitLine, lower: _SplitLine) -> list[str] | None:
    """Merge a two-row header, whose upper row names groups of columns, into `group | name`.

    Return None if the two rows are not such a header.
    """
    groups: list[str] = []
    for cell in upper.cells:
        groups.append(cell or "".join(groups[-1:]))
    groups += groups[-1:] * (len(lower.cells) - len(groups))
    names = [cell for cell in lower.cells if cell]
    are_units = all(is_unit(name) or name[0] in "-[(" for name in names[1:])
    # Names that are already distinct need no second row to tell them apart.
    both_repeat = all(len(set(row)) < len(row) for row in (list(filter(None, groups)), names))
    if lower.value_count or are_units or not both_repeat or len(groups) > len(lower.cells):
        return None
    joined = [
        f"{group} | {name}"
        if group and name and naming.normalize(name) not in _KEY_NAMES
        else name or group
        for group, name in zip(groups, lower.cells, strict=True)
    ]
    return joined if len(set(joined)) == len(joined) else None


def parse_preamble(lines: Sequence[str], delimiter: str) -> dict[str, str]:
    """Return the key-value pairs in lines above the header, such as `# Turbine: Hill 1`.

    The keys are reduced to lower-case letters and digits.
    """
    found: dict[str, str] = {}
    for line in lines:
        cells = [cell for cell in trim_cells(split_line(line.lstrip("# "), delimiter)) if cell]
        if cells and (stated := re.fullmatch(r"([^:=]{1,40})[:=]\s*(\S.*)", cells[0])):
            cells = list(stated.groups())
        if len(cells) == 2:
            found.setdefault(naming.normalize(cells[0]), cells[1])
    return found


def _first_rows(lines: Sequence[str], delimiter: str) -> Iterator[_SplitLine]:
    """Split lines until the data has clearly begun, since wide rows are slow to inspect."""
    run_length, width = 0, 0
    for number, line in enumerate(lines):
        if delimiter in line and (row := _SplitLine(number, line, delimiter)).filled_count:
            yield row
            is_data = row.value_count >= 2 and not row.is_comment
            run_length, width = (run_length + 1 if is_data and row.width == width else 0), row.width
            if run_length >= _SCORED_ROWS:
                return


def _header_score(header: _SplitLine, data: list[_SplitLine]) -> tuple[int, ...]:
    """Return a sort key for a candidate header, led by the count of values that fit below it."""
    width = len(header.cells)
    below = [row for row in data if row.number > header.number]
    fitting = [row for row in below if len(row.cells) <= width <= row.width]
    above = (row for row in data if row.number < header.number)
    # A line of text among the rows of a file with no header is not its header.
    is_amid_rows = fitting and any(row.value_mask == fitting[0].value_mask for row in above)
    if is_amid_rows and not header.key_count:
        return (0,)
    score = sum(row.value_count for row in fitting[:_SCORED_ROWS] or below[: header.key_count])
    return (
        score,
        header.key_count > 0,
        not header.holds_units(),
        header.filled_count,
        not header.is_comment,
    )
