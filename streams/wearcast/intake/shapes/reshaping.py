"""Applies the `layout` setting: filters rows, and reshapes tables to one column per signal.

A tall table has a row per value, and a wide one has columns for each asset. `Reshaper` works on one
chunk at a time, as messages need. The table classes wrap a whole table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from wearcast.intake.formats.table import (
    Cells,
    LazyColumns,
    RowChunk,
    Table,
    concat_cells,
    take_cells,
    text_cells,
)
from wearcast.intake.meaning import cells
from wearcast.intake.meaning import headers as naming
from wearcast.intake.settings import Layout
from wearcast.intake.shapes import patterns
from wearcast_models.arrays import Ints


class FlatChunk(NamedTuple):
    """Holds the rows of one signal or one asset, split off a larger chunk, with new headers."""

    headers: tuple[str, ...]
    chunk: RowChunk


class Reshaper:
    """Filters and reshapes chunks of rows with one set of headers, as the `layout` setting says.

    Where each row holds one value, `tag` and `value` are the indices of the columns with the
    signal's name and with that value. Otherwise they are None. `used_indices` holds the index of
    every column that the layout reads.
    """

    def __init__(self, headers: Sequence[str], layout: Layout) -> None:
        self.headers, self.layout = list(headers), layout
        found = {
            role: naming.find_path(headers, getattr(layout, role))
            for role in ("asset", "time", "tag", "value", "quality")
        }
        self._asset, self.tag, self.value = (
            next(iter(found[role]), None) for role in ("asset", "tag", "value")
        )
        # OPC UA leaves out the value that it marks as bad.
        if self.tag is not None and self.value is None and "." not in headers[self.tag]:
            self.tag = None
        self._fallbacks = {
            indices[0]: indices[1:] for indices in found.values() if len(indices) > 1
        }
        self._where = [(naming.find_path(headers, [k])[:1], v) for k, v in layout.where.items()]
        self.used_indices = {index for indices in found.values() for index in indices}
        self.used_indices.update(index for indices, _ in self._where for index in indices)

    def filter_rows(self, chunk: RowChunk) -> RowChunk:
        """Return the rows that pass the layout's `where` filter, with fallback columns merged.

        Where the layout lists several columns for one role, such as the time, the later ones fill
        the empty cells of the first. The asset's column is cut down by `asset_pattern`.
        """
        raw_columns = chunk.columns
        chunk = replace(
            chunk, columns=LazyColumns(lambda index: self._resolve_column(raw_columns, index))
        )
        is_kept = np.ones(len(chunk.lines), bool)
        for indices, globs in self._where:
            texts, codes = cells.factorize(
                raw_columns[indices[0]] if indices else [""] * len(is_kept)
            )
            fits = [any(fnmatchcase(text.lower(), g.lower()) for g in globs) for text in texts]
            is_kept &= np.array(fits, bool)[codes]
        return chunk if is_kept.all() else chunk.take(np.flatnonzero(is_kept))

    def tags(self, chunk: RowChunk) -> tuple[list[tuple[str, str]], Ints]:
        """Split the column of tags, such as `T01.power`, into distinct (asset, signal) pairs.

        Return the pairs, and each row's index into them. A tag that matches none of the layout's
        patterns gives ("", tag).
        """
        assert self.tag is not None
        texts, codes = cells.factorize(chunk.columns[self.tag])
        name_patterns = tuple(self.layout.pattern)
        return [patterns.split_name(text, name_patterns) or ("", text) for text in texts], codes

    def split_by_signal(self, chunk: RowChunk) -> Iterator[FlatChunk]:
        """Split rows that each hold one named value into one chunk of rows per signal.

        The values become a new last column. If the tag that names the signal also names an asset, a
        column of asset names is added before it.
        """
        tags, codes = self.tags(chunk)
        numbering: dict[tuple[str, ...], int] = {}
        new_headers = [(naming.TAG_ASSET, signal) if asset else (signal,) for asset, signal in tags]
        groups = np.array(
            [numbering.setdefault(headers, len(numbering)) for headers in new_headers], int
        )[codes]
        order = np.argsort(groups, kind="stable")
        assets = take_cells(text_cells([asset for asset, _ in tags]), codes)
        ends = np.cumsum(np.bincount(groups, minlength=len(numbering)))
        for added, rows in zip(numbering, np.split(order, ends), strict=False):
            columns = [assets, self.values(chunk)][-len(added) :]
            yield FlatChunk((*self.headers, *added), self._with_columns(chunk, columns).take(rows))

    def split_by_asset(
        self, chunk: RowChunk, groups: dict[str, dict[str, int]]
    ) -> Iterator[FlatChunk]:
        """Split rows that have separate columns for each asset into one chunk of rows per asset.

        `groups` maps asset, then signal, to a column index. Each chunk gains a column of the
        asset's name, and one for each of its signals. The headers of all the grouped columns are
        blanked.
        """
        grouped = {index for group in groups.values() for index in group.values()}
        shared = ["" if index in grouped else header for index, header in enumerate(self.headers)]
        for asset, group in groups.items():
            columns = [[asset] * len(chunk.lines), *(chunk.columns[n] for n in group.values())]
            part = replace(self._with_columns(chunk, columns), drops_empty_rows=True)
            yield FlatChunk((*shared, naming.TAG_ASSET, *group), part)

    def _with_columns(self, chunk: RowChunk, more: Sequence[Cells]) -> RowChunk:
        width = len(self.headers)
        columns = LazyColumns(lambda n: chunk.columns[n] if n < width else more[n - width])
        return replace(chunk, columns=columns)

    def values(self, chunk: RowChunk) -> Cells:
        """Return the value column of rows that each hold one named value, or else empty cells."""
        return [None] * len(chunk.lines) if self.value is None else chunk.columns[self.value]

    def _resolve_column(self, raw_columns: dict[int, Cells], index: int) -> Cells:
        column = raw_columns[index]
        for fallback in self._fallbacks.get(index, ()):
            texts, codes = cells.factorize(column)
            is_empty = np.array([not text for text in texts], bool)[codes]
            rows = np.arange(len(codes)) + len(codes) * is_empty
            column = take_cells(concat_cells([column, raw_columns[fallback]]), rows)
        if index == self._asset and (pattern := self.layout.asset_pattern):
            texts, codes = cells.factorize(column)
            names = [(patterns.split_name(text, (pattern,)) or (text,))[0] for text in texts]
            column = take_cells(text_cells(names), codes)
        return column


class FilteredTable(Table):
    """Shows another table with the `layout` setting's row filter and fallback columns applied.

    A fallback column fills the empty cells of another, such as the time's.
    """

    def wrap(self, inner: Table, layout: Layout) -> None:
        """Make this table a view of `inner`, filtered as `layout` says, and copy its attributes."""
        self.__dict__ |= {key: vars(inner)[key] for key in Table.__dataclass_fields__}
        self.notes, self.layout = list(inner.notes), layout
        self._inner, self._reshaper = inner, Reshaper(inner.headers, layout)
        self._width = len(inner.headers)

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Yield the wrapped table's rows that pass `layout.where`, with fallback columns merged."""
        wanted = {index for index in indices if index < self._width} | self._reshaper.used_indices
        return map(self._reshaper.filter_rows, self._inner.chunks(sorted(wanted)))

    def is_filler(self, text: str, line: int) -> bool:
        """Return whether an unreadable row is mere filler, such as a repeated header."""
        return self._inner.is_filler(text, line)


class TallTable(FilteredTable):
    """This view pivots a tall table, whose rows have a tag and a value, to a column per signal.

    The rows are not merged here: each has a value only in its own signal's column.
    """

    def set_columns(self, tags: Sequence[str]) -> None:
        """Add a column for each signal that the table's tags, such as `T01.power`, name.

        If any tag also names an asset, one column of asset names is added too.
        """
        name_patterns = tuple(self.layout.pattern)
        found = [patterns.split_name(tag, name_patterns) or ("", tag) for tag in tags if tag]
        signals = list(dict.fromkeys(signal for _, signal in found))
        self.headers = [*self.headers, *[naming.TAG_ASSET] * any(asset for asset, _ in found)]
        self.signals = range(len(self.headers), len(self.headers) + len(signals))
        self.headers += signals
        self.has_partial_rows = True
        self.check_width(len(self.headers))

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Yield the filtered chunks with each row's value moved to its signal's column."""
        column_of = {self.headers[index]: index for index in self.signals}
        for chunk in super().chunks(indices):
            yield self._pivot(chunk, column_of)

    def _pivot(self, chunk: RowChunk, column_of: dict[str, int]) -> RowChunk:
        tags, codes = self._reshaper.tags(chunk)
        signal_indices = np.array([column_of.get(signal, -1) for _, signal in tags], np.int64)[
            codes
        ]

        def column(index: int) -> Cells:
            if index in self.signals:
                rows = np.where(signal_indices == index, np.arange(len(signal_indices)), -1)
                return take_cells(self._reshaper.values(chunk), rows)
            if index < self._width:
                return chunk.columns[index]
            return take_cells(text_cells([asset for asset, _ in tags]), codes)

        return replace(chunk, columns=LazyColumns(column), signal_indices=signal_indices)


class WideTable(FilteredTable):
    """This view stacks a wide table, which has columns for each asset, into a row per asset."""

    def set_columns(self, groups: dict[str, dict[str, int]]) -> None:
        """Define one column per signal and one of asset names, in place of columns for each asset.

        `groups` maps asset, then signal, to an original column. The columns that are in no group
        are shared by all assets.
        """
        grouped = {index for group in groups.values() for index in group.values()}
        shared = [index for index in range(self._width) if index not in grouped]
        signals = list(dict.fromkeys(signal for group in groups.values() for signal in group))
        self._assets = list(groups)
        # `_origins[new column][asset]` is the old column. An asset's own signal beats a shared one.
        by_name = {naming.normalize(self.headers[index]): index for index in shared}
        fallbacks = {signal: by_name.get(naming.normalize(signal)) for signal in signals}
        shared = [index for index in shared if index not in fallbacks.values()]
        self._origins: list[list[int | None]] = [[index] * len(groups) for index in shared]
        self._origins += [[g.get(s, fallbacks[s]) for g in groups.values()] for s in signals]
        self.headers = [*(self.headers[index] for index in shared), *signals, naming.TAG_ASSET]

    def chunks(self, indices: Sequence[int]) -> Iterator[RowChunk]:
        """Yield the filtered chunks, with each row split into one row per asset."""
        origins = (self._origins[index] for index in indices if index < len(self._origins))
        wanted = {index for per_asset in origins for index in per_asset if index is not None}
        return map(self._stack_assets, super().chunks(sorted(wanted)))

    def _stack_assets(self, chunk: RowChunk) -> RowChunk:
        count = len(chunk.lines)

        def column(index: int) -> Cells:
            if index == len(self._origins):
                return take_cells(
                    text_cells(self._assets), np.arange(len(self._assets)).repeat(count)
                )
            origins = self._origins[index]
            example = chunk.columns[next(origin for origin in origins if origin is not None)]
            empty = take_cells(example, np.full(count, -1))
            return concat_cells(
                [empty if origin is None else chunk.columns[origin] for origin in origins]
            )

        rows = np.tile(np.arange(count), len(self._assets))
        return replace(chunk.take(rows), columns=LazyColumns(column), drops_empty_rows=True)
