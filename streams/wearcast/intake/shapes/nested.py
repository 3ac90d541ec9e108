"""This module flattens nested messages into dicts of values, and turns those into columns.

A nested key is named by its path, as in `fields.power`. A list of objects is unrolled: each member
becomes a `FlatObject`, and inherits the keys around the list. One whose time is a list holds a
block of readings, and gives one row per time.
"""

import fnmatch
import functools
import re
from collections.abc import Collection, Sequence
from itertools import chain
from typing import Any, NamedTuple

from wearcast.intake import limits
from wearcast.intake.formats.payloads.errors import BadMessageError
from wearcast.intake.formats.table import Cells, LazyColumns
from wearcast.intake.meaning import headers as naming
from wearcast.intake.settings import Layout

# These texts replace a list that cannot be used: any list, or one whose length differs from its
# block's. The tab stops them from passing for a number, a time or an asset's name.
LIST_PLACEHOLDER, RAGGED_PLACEHOLDER = "(a\tlist)", "(a list\tof another length)"

_NESTED_TYPES = {list, dict}
# An object with one of these keys holds one signal's value, and its own key names the signal.
_VALUE_KEYS = frozenset({"value", "Value", "val", "v", "StatusCode"})
# An object under one of these keys is only an envelope, so its key never names a signal.
_WRAPPER_KEYS = frozenset(
    {"data", "fields", "payload", "values", "body", "reading", "measurement", "metric", "after"}
)


class FlatObject(NamedTuple):
    """Holds the values of one object in a message, by dotted key such as `fields.power`.

    It gives one row. If its time is a list, it is a block of readings, and gives a row per time.
    """

    cells: dict[str, Any]
    # The number of readings if the time is a list, and otherwise 0.
    length: int = 0


class _Branch(NamedTuple):
    """Holds an object nested in a message that becomes rows of its own, such as a list's member.

    `name` holds the cell that gives the object's key, and is empty for a member of a plain list.
    """

    content: dict[str, Any]
    path: str
    depth: int
    name: dict[str, str]


class Flattener:
    """Turns nested messages into dicts of values by dotted key, such as `fields.power`.

    `layout.unroll` says which nested objects become rows of their own, and `layout.ignore` which
    keys are dropped. `time_keys` are the keys that the settings name as the time.
    """

    def __init__(self, layout: Layout, time_keys: Collection[str]) -> None:
        self.layout, self._time_keys = layout, time_keys
        self._ignored = re.compile("|".join(map(fnmatch.translate, layout.ignore)) or "(?!)")
        self._cell_count = 0

    def records(self, content: Any) -> list[FlatObject]:
        """Flatten one decoded message into one or more dicts of values by dotted key.

        By default, each object in a list gives its own dict, which also has the keys around the
        list. Raise `BadMessageError` if the message is not an object or a list of objects, if its
        list of times is empty, or if it is too large.
        """
        is_flat = type(content) is dict and _NESTED_TYPES.isdisjoint(map(type, content.values()))
        if is_flat and not self.layout.ignore:
            _check_size(len(content), limits.MAX_COLUMNS, "keys")
            return [FlatObject(content)]
        members = content if type(content) is list else [content]
        if {*map(type, members)} != {dict}:
            raise BadMessageError("the message must be a JSON object, or a list of them")
        _check_size(len(members), limits.MAX_RECORDS, "records")
        records: list[FlatObject] = []
        self._cell_count = 0
        for member in members:
            self._unroll(_Branch(member, "", 1, {}), {}, records)
        return records

    def is_time(self, key: str) -> bool:
        """Return whether a key holds the time, by a common name or by the settings."""
        return _is_time_name(key) or any(
            naming.ends_with(key, time_key) for time_key in self._time_keys
        )

    def _unroll(
        self, branch: _Branch, inherited: dict[str, Any], records: list[FlatObject]
    ) -> None:
        cells, branches = inherited | branch.name, list[_Branch]()
        self._collect_cells(branch.content, branch.path, branch.depth, cells, branches)
        _check_size(len(cells), limits.MAX_COLUMNS, "keys")
        _check_size(len(records) + max(len(branches), 1), limits.MAX_RECORDS, "records")
        for child in branches:
            self._unroll(child, cells, records)
        if not branches:
            records.append(self._as_block(cells))
            # A block's rows count only from the second `FlatObject` on, since those may repeat
            # lists that the message holds once.
            self._cell_count += len(cells) * (records[-1].length or 1 if len(records) > 1 else 1)
            _check_size(self._cell_count, limits.MAX_RECORD_CELLS, "values, once unrolled")

    def _collect_cells(
        self, content: dict[str, Any], path: str, depth: int, cells: Any, branches: list[_Branch]
    ) -> None:
        """Add an object's values to `cells`, and the objects to be unrolled to `branches`."""
        _check_size(depth, limits.MAX_NESTING, "levels of nesting")
        _check_size(len(path), 4 * limits.MAX_NAME_CHARACTERS, "characters in a path")
        has_ignored = bool(self.layout.ignore)
        for key, value in content.items():
            name = path + key
            if has_ignored and self._ignored.match(name):
                continue
            if type(value) is dict:
                is_signal = not _VALUE_KEYS.isdisjoint(value) and key.lower() not in _WRAPPER_KEYS
                if self._should_unroll(f"{path}*", by_default=is_signal):
                    branches.append(_Branch(value, f"{path}*.", depth + 1, {f"{path}*": key}))
                else:
                    self._collect_cells(value, f"{name}.", depth + 1, cells, branches)
            elif type(value) is not list:
                cells[name] = value
            elif {*map(type, value)} == {dict} and self._should_unroll(
                f"{path}*", by_default=False
            ):
                branches += (
                    _Branch(member, f"{path}*.", depth + 2, {f"{path}*": key}) for member in value
                )
            elif {*map(type, value)} == {dict} and self._should_unroll(name, by_default=True):
                _check_size(len(value), limits.MAX_RECORDS, "records")
                branches += (_Branch(member, f"{name}.", depth + 2, {}) for member in value)
            elif value or not self._should_unroll(name, by_default=False):
                cells[name] = _replace_nested(value, depth + 1)
            else:
                cells[name] = None

    def _should_unroll(self, path: str, *, by_default: bool) -> bool:
        paths = self.layout.unroll
        return by_default if paths is None else any(naming.ends_with(path, p) for p in paths)

    def _as_block(self, cells: dict[str, Any]) -> FlatObject:
        """Make a `FlatObject`, which is a block of readings if its time is a list.

        Every list that is not as long as a list of times becomes a placeholder.
        """
        if list not in map(type, cells.values()):
            return FlatObject(cells)
        lists = sorted(key for key, value in cells.items() if type(value) is list)
        length = next((len(cells[key]) for key in lists if self.is_time(key)), None)
        if length == 0:
            raise BadMessageError("the block is empty")
        for key in lists:
            if len(cells[key]) != length:
                cells[key] = RAGGED_PLACEHOLDER if length else LIST_PLACEHOLDER
        return FlatObject(cells, length or 0)


def records_to_columns(records: Sequence[FlatObject], headers: Sequence[str]) -> LazyColumns:
    """Turn flattened messages into columns, keyed by the index of their key in `headers`.

    One whose time is a list gives a row per time, and its single values are repeated. A key that it
    lacks gives empty cells.
    """

    def column(index: int) -> Cells:
        header = headers[index]
        values = [cells.get(header) for cells, _ in records]
        if not any(length for _, length in records):
            return values
        pairs = zip(values, records, strict=True)
        return list(chain(*(v if type(v) is list else [v] * (r.length or 1) for v, r in pairs)))

    return LazyColumns(column)


@functools.lru_cache(maxsize=1 << 12)
def _is_time_name(key: str) -> bool:
    return bool(naming.rank_columns([key], (*naming.TIME_NAMES, "t", "times", "timestamps")))


def _replace_nested(members: list[Any], depth: int) -> list[Any]:
    """Replace the lists and objects in a list with a placeholder, after checking their depth."""
    _check_size(depth, limits.MAX_NESTING, "levels of nesting")
    if _NESTED_TYPES.isdisjoint(map(type, members)):
        return members
    for member in members:
        if type(member) in _NESTED_TYPES:
            _replace_nested(list(member.values()) if type(member) is dict else member, depth + 1)
    return [LIST_PLACEHOLDER if type(member) in _NESTED_TYPES else member for member in members]


def _check_size(size: int, limit: int, noun: str) -> None:
    if size > limit:
        raise BadMessageError(f"the message has over {limit:,} {noun}", "too_large")
