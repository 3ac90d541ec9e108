"""Applies a layout to rows: filters them, and gives tags and column groups flat columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from wearcast.intake.formats.table import (
    Cells,
    Chunk,
    LazyColumns,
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


class Part(NamedTuple):
    headers: tuple[str, ...]
    chunk: Chunk


class Reshaping:
    """A layout, as it bears on one set of headers."""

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
        self.own_indices = {index for indices in found.values() for index in indices}
        self.own_indices.update(index for indices, _ in self._where for index in indices)

    def filtered(self, chunk: Chunk) -> Chunk:
        """Without other traffic, and with the asset's name and each role in one column."""
        raw_columns = chunk.columns
        chunk = replace(
            chunk, columns=LazyColumns(lambda index: self._resolve_column(raw_columns, index))
        )
        is_kept = np.ones(len(chunk.lines), bool)
        for indices, globs in self._where:
            texts, codes = cells.distinct(
                raw_columns[indices[0]] if indices else [""] * len(is_kept)
            )
            fits = [any(fnmatchcase(text.lower(), g.lower()) for g in globs) for text in texts]
            is_kept &= np.array(fits, bool)[codes]
        return chunk if is_kept.all() else chunk.take(np.flatnonzero(is_kept))

    def tags(self, chunk: Chunk) -> tuple[list[tuple[str, str]], Ints]:
        """The asset and the signal of each different tag, and which of them each row has."""
        assert self.tag is not None
        texts, codes = cells.distinct(chunk.columns[self.tag])
        name_patterns = tuple(self.layout.pattern)
        return [patterns.split(text, name_patterns) or ("", text) for text in texts], codes

    def by_signal(self, chunk: Chunk) -> Iterator[Part]:
        """A tall chunk's rows for each signal, which gets the last column."""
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
            yield Part((*self.headers, *added), self._with_columns(chunk, columns).take(rows))

    def by_asset(self, chunk: Chunk, groups: dict[str, dict[str, int]]) -> Iterator[Part]:
        """A wide chunk for each asset, in which the other assets' columns have no name."""
        grouped = {index for group in groups.values() for index in group.values()}
        shared = ["" if index in grouped else header for index, header in enumerate(self.headers)]
        for asset, group in groups.items():
            columns = [[asset] * len(chunk.lines), *(chunk.columns[n] for n in group.values())]
            part = replace(self._with_columns(chunk, columns), skips_empty=True)
            yield Part((*shared, naming.TAG_ASSET, *group), part)

    def _with_columns(self, chunk: Chunk, more: Sequence[Cells]) -> Chunk:
        width = len(self.headers)
        columns = LazyColumns(lambda n: chunk.columns[n] if n < width else more[n - width])
        return replace(chunk, columns=columns)

    def values(self, chunk: Chunk) -> Cells:
        return [None] * len(chunk.lines) if self.value is None else chunk.columns[self.value]

    def _resolve_column(self, raw_columns: dict[int, Cells], index: int) -> Cells:
        column = raw_columns[index]
        for fallback in self._fallbacks.get(index, ()):
            texts, codes = cells.distinct(column)
            is_empty = np.array([not text for text in texts], bool)[codes]
            rows = np.arange(len(codes)) + len(codes) * is_empty
            column = take_cells(concat_cells([column, raw_columns[fallback]]), rows)
        if index == self._asset and (pattern := self.layout.asset_pattern):
            texts, codes = cells.distinct(column)
            names = [(patterns.split(text, (pattern,)) or (text,))[0] for text in texts]
            column = take_cells(text_cells(names), codes)
        return column


class FilteredTable(Table):
    """Another table, seen through a layout."""

    def wrap(self, inner: Table, layout: Layout) -> None:
        self.__dict__ |= {key: vars(inner)[key] for key in Table.__dataclass_fields__}
        self.notes, self.layout = list(inner.notes), layout
        self._inner, self._reshaper = inner, Reshaping(inner.headers, layout)
        self._width = len(inner.headers)

    def chunks(self, indices: Sequence[int]) -> Iterator[Chunk]:
        wanted = {index for index in indices if index < self._width} | self._reshaper.own_indices
        return map(self._reshaper.filtered, self._inner.chunks(sorted(wanted)))

    def is_filler(self, text: str, line: int) -> bool:
        return self._inner.is_filler(text, line)


class TallTable(FilteredTable):
    """A row has a tag and a value. Each signal gets a column, filled in its own rows."""

    def hold(self, tags: Sequence[str]) -> None:
        name_patterns = tuple(self.layout.pattern)
        found = [patterns.split(tag, name_patterns) or ("", tag) for tag in tags if tag]
        signals = list(dict.fromkeys(signal for _, signal in found))
        self.headers = [*self.headers, *[naming.TAG_ASSET] * any(asset for asset, _ in found)]
        self.signals = range(len(self.headers), len(self.headers) + len(signals))
        self.headers += signals
        self.has_partial_rows = True
        self.check_width(len(self.headers))

    def chunks(self, indices: Sequence[int]) -> Iterator[Chunk]:
        column_of = {self.headers[index]: index for index in self.signals}
        for chunk in super().chunks(indices):
            yield self._pivot(chunk, column_of)

    def _pivot(self, chunk: Chunk, column_of: dict[str, int]) -> Chunk:
        tags, codes = self._reshaper.tags(chunk)
        carried = np.array([column_of.get(signal, -1) for _, signal in tags], np.int64)[codes]

        def column(index: int) -> Cells:
            if index in self.signals:
                rows = np.where(carried == index, np.arange(len(carried)), -1)
                return take_cells(self._reshaper.values(chunk), rows)
            if index < self._width:
                return chunk.columns[index]
            return take_cells(text_cells([asset for asset, _ in tags]), codes)

        return replace(chunk, columns=LazyColumns(column), carried=carried)


class WideTable(FilteredTable):
    """Each asset has columns of its own. A row becomes one for each asset."""

    def hold(self, groups: dict[str, dict[str, int]]) -> None:
        """By asset and signal. The other columns are shared."""
        grouped = {index for group in groups.values() for index in group.values()}
        shared = [index for index in range(self._width) if index not in grouped]
        signals = list(dict.fromkeys(signal for group in groups.values() for signal in group))
        self._assets = list(groups)
        # For each new column, the old one of each asset. An asset's own signal beats a shared one.
        by_name = {naming.plain(self.headers[index]): index for index in shared}
        fallbacks = {signal: by_name.get(naming.plain(signal)) for signal in signals}
        shared = [index for index in shared if index not in fallbacks.values()]
        self._origins: list[list[int | None]] = [[index] * len(groups) for index in shared]
        self._origins += [[g.get(s, fallbacks[s]) for g in groups.values()] for s in signals]
        self.headers = [*(self.headers[index] for index in shared), *signals, naming.TAG_ASSET]

    def chunks(self, indices: Sequence[int]) -> Iterator[Chunk]:
        origins = (self._origins[index] for index in indices if index < len(self._origins))
        wanted = {index for per_asset in origins for index in per_asset if index is not None}
        return map(self._stack_assets, super().chunks(sorted(wanted)))

    def _stack_assets(self, chunk: Chunk) -> Chunk:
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
        return replace(chunk.take(rows), columns=LazyColumns(column), skips_empty=True)
