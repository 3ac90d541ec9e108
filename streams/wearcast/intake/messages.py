"""Reads the messages of one poll. What a message gives never depends on the others in it.

Single readings with the same keys are read together, a column at a time, and every asset gets a
slice of one matrix. Blocks, events and anything odd are read one by one, by the same code.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
import orjson

from wearcast.errors import UsageError
from wearcast.intake import grouping, limits, mapping
from wearcast.intake.grouping import EVENT_NAMES, NO_EVENT, Flags, Numbering, Parsed
from wearcast.intake.headers import ColumnError
from wearcast.intake.message_layout import SIGN_KEY, MessageLayout, Problems, sign_problem
from wearcast.monitor import Monitor
from wearcast.records import MOST_INPUT_CHARACTERS, Record, make_rejection
from wearcast.stages.messages import Batch
from wearcast_models.arrays import Rows

# Offset, key and value.
Message: TypeAlias = tuple[int, bytes | None, bytes | None]
_Keys: TypeAlias = tuple[str, ...]

_MOST_CACHED_KEY_CHARACTERS = 1 << 20
_MOST_CACHED_ASSETS = 250_000
_NESTED = {list, dict}


class MessageReader:
    def __init__(self, monitors: Sequence[Monitor]) -> None:
        self.monitors = list(monitors)
        self._layouts: dict[_Keys, list[MessageLayout]] = {}
        self._cached_characters = 0
        self._watchers = _Watchers(self.monitors)
        for monitor in self.monitors:
            try:
                mapping.find_fields((), monitor.kind_type, monitor.input_settings, in_file=False)
            except ColumnError as error:
                raise UsageError(f"Monitor '{monitor.name}': {error}.") from error

    def read(self, partition: int, messages: Sequence[Message]) -> Batch:
        poll = _Poll(partition, messages, self._watchers)
        for keys, (places, contents) in poll.decode().items():
            poll.read_alike(self._layouts_for(keys), places, contents)
        return poll.batch()

    def _layouts_for(self, keys: _Keys) -> list[MessageLayout]:
        if keys not in self._layouts:
            if self._cached_characters > _MOST_CACHED_KEY_CHARACTERS:
                self._layouts, self._cached_characters = {}, 0
            self._cached_characters += 500 + sum(map(len, keys)) + 50 * len(keys)
            self._layouts[keys] = [MessageLayout(monitor, keys) for monitor in self.monitors]
        return self._layouts[keys]


class _Watchers(dict[str, tuple[bool, ...]]):
    """Whether each monitor watches a name. Empty for a name that is unfit or not yet trimmed."""

    def __init__(self, monitors: Sequence[Monitor]) -> None:
        self._monitors = monitors
        self._shared: dict[tuple[bool, ...], tuple[bool, ...]] = {}

    def __missing__(self, asset: str) -> tuple[bool, ...]:
        if limits.asset_problem(asset) or asset != limits.tidy(asset):
            return ()
        if len(self) >= _MOST_CACHED_ASSETS:
            self.clear()
        watched = tuple(monitor.watches(asset) for monitor in self._monitors)
        self[asset] = watched = self._shared.setdefault(watched, watched)
        return watched


class _Poll:
    """Messages are known by their place in the poll."""

    def __init__(self, partition: int, messages: Sequence[Message], watchers: _Watchers) -> None:
        self._partition = partition
        self._messages = messages
        self._watchers = watchers
        self._assets = Numbering()
        self._pieces: dict[Monitor, list[Parsed]] = defaultdict(list)
        self._rejected: list[tuple[int, Record]] = []

    def decode(self) -> dict[_Keys, tuple[list[int], list[dict[str, Any]]]]:
        """The places and contents of the messages that are JSON objects, by their keys."""
        alike: dict[_Keys, tuple[list[int], list[dict[str, Any]]]] = defaultdict(lambda: ([], []))
        loads, most_bytes, most_keys = orjson.loads, limits.MOST_MESSAGE_BYTES, limits.MOST_COLUMNS
        for place, (_, _, value) in enumerate(self._messages):
            try:
                content = loads(value) if value and len(value) <= most_bytes else None
            except orjson.JSONDecodeError:
                content = None
            if type(content) is not dict or len(content) > most_keys:
                content = _second_look(value)
                if type(content) is not dict:
                    self._reject(place, *content)
                    continue
            places, contents = alike[tuple(content)]
            places.append(place)
            contents.append(content)
        return alike

    def read_alike(
        self, layouts: list[MessageLayout], places: list[int], contents: list[dict[str, Any]]
    ) -> None:
        asset_keys = {layout.asset_key for layout in layouts}
        is_usual = len(asset_keys) == 1 and SIGN_KEY not in contents[0]
        asset_key = asset_keys.pop()
        if not (is_usual and asset_key) or any(x.problem or x.event_key for x in layouts):
            for place, content in zip(places, contents, strict=True):
                self._read_one(layouts, place, content)
            return
        assets = list(map(itemgetter(asset_key), contents))
        types = {*map(type, chain.from_iterable(map(dict.values, contents)))}
        if types & _NESTED or {*map(type, assets)} != {str}:
            watched = [
                self._watchers[asset]
                if type(asset) is str and _NESTED.isdisjoint(map(type, content.values()))
                else ()
                for asset, content in zip(assets, contents, strict=True)
            ]
        else:
            watched = list(map(self._watchers.__getitem__, assets))
        for watchers, rows in _rows_by_value(watched).items():
            takers = _takers([x for x, watches in zip(layouts, watchers, strict=False) if watches])
            if not takers:
                for row in rows:
                    self._read_one(layouts, places[row], contents[row])
            elif len(rows) == len(places):
                self._read_singles(takers, places, contents, assets)
            else:
                chosen = ([each[row] for row in rows] for each in (places, contents, assets))
                self._read_singles(takers, *chosen)  # type: ignore[arg-type]

    def batch(self) -> Batch:
        offsets = np.fromiter(map(itemgetter(0), self._messages), np.int64, len(self._messages))
        assets = list(self._assets)
        deliveries = []
        for monitor, pieces in self._pieces.items():
            parsed = grouping.join(pieces).with_events_apart()
            parsed = parsed.take(np.lexsort((parsed.positions, parsed.assets)))
            parsed = parsed._replace(positions=offsets[parsed.positions])
            deliveries += grouping.deliveries(monitor, parsed, assets, [self._partition])
        return Batch(
            deliveries, [record for _, record in sorted(self._rejected, key=itemgetter(0))]
        )

    def _read_singles(
        self,
        layouts: list[MessageLayout],
        places: list[int],
        contents: list[dict[str, Any]],
        assets: list[str],
    ) -> None:
        numbers = list(map(self._assets.__getitem__, assets))
        for layout in layouts:
            times = layout.times_of(contents)
            columns = [list(map(itemgetter(key), contents)) for key in layout.value_keys]
            rows, stamped, problems = layout.read(times, columns, None, is_block=False)
            for row, problem in problems.items():
                self._reject(places[row], *problem, assets[row], layout.monitor)
            self._keep(layout, rows, stamped, numbers, NO_EVENT, places, problems)

    def _read_one(self, layouts: list[MessageLayout], place: int, content: dict[str, Any]) -> None:
        if _is_too_deep(content):
            reason = f"the message is nested more than {limits.MOST_NESTING} deep"
            return self._reject(place, "too_large", reason)
        names = [_asset_of(layout, content) for layout in layouts]
        watching = {
            layout: name
            for number, (layout, name) in enumerate(zip(layouts, names, strict=True))
            if name and self._watchers[name][number : number + 1] == (True,)
        }
        if not watching:
            name = next((name for name in names if name is not None), None)
            if name is None:
                problem = next((x.problem for x in layouts if x.problem and not x.asset_key), None)
                reason = "the message needs an `asset`, as text"
                is_ambiguous = problem and problem[0] == "bad_message"
                return self._reject(
                    place, "bad_asset", problem[1] if problem and is_ambiguous else reason
                )
            if unfit := limits.asset_problem(name):
                return self._reject(place, "bad_asset", unfit)
            return self._reject(place, "unknown_asset", grouping.UNKNOWN_ASSET, name)
        takers = _takers(list(watching))
        for layout, asset in watching.items():
            event = content[layout.event_key] if layout.event_key else None
            if event not in (None, "") or layout in takers or not takers:
                has_values = layout in takers
                if problem := layout.problem or self._read_block(
                    layout, place, content, asset, event, has_values
                ):
                    self._reject(place, *problem, asset, layout.monitor)
        return None

    def _read_block(
        self,
        layout: MessageLayout,
        place: int,
        content: dict[str, Any],
        asset: str,
        event: Any,
        has_values: bool,
    ) -> tuple[str, str] | None:
        """Return what is wrong with the message as a whole."""
        (times,) = layout.times_of([content])
        columns = [content[key] for key in layout.value_keys] if has_values else []
        is_block = type(times) is list
        if event in (None, ""):
            event_number = NO_EVENT
            if not has_values:
                names = layout.monitor.input_names
                wanted = (str(layout.monitor.input_settings.columns.get(n, n)) for n in names)
                return "bad_message", f"the message has none of the values {', '.join(wanted)}"
        elif is_block or str(event).strip().lower() not in EVENT_NAMES:
            reason = "needs a single time" if is_block else grouping.UNKNOWN_EVENT
            return "bad_event", f"the event {event!r:.80} {reason}"
        else:
            event_number = EVENT_NAMES.index(event.strip().lower())
        if wrong_sign := sign_problem(content.get(SIGN_KEY)):
            return "bad_message", wrong_sign
        if not is_block:
            times, columns = [times], [[value] for value in columns]
        elif not times:
            return "bad_message", "the block is empty"
        for key, column in zip(layout.value_keys, columns, strict=False):
            if type(column) is not list or len(column) != len(times):
                reason = f"'{key:.80}' must be a list with a value for each of {len(times)} times"
                return "bad_message", reason
        rows, stamped, problems = layout.read(times, columns, content.get(SIGN_KEY), is_block=True)
        self._keep(layout, rows, stamped, self._assets[asset], event_number, place, problems)
        if not problems:
            return None
        code, reason = problems[first := min(problems)]
        if is_block:
            # One record for the block, or a megabyte of bad values would become a gigabyte.
            reason = f"{len(problems)} of {len(times)} readings, first at index {first}: {reason}"
        return code, reason

    def _keep(
        self,
        layout: MessageLayout,
        rows: Rows,
        stamped: Flags,
        assets: list[int] | int,
        event: int,
        places: list[int] | int,
        problems: Problems,
    ) -> None:
        numbers = np.empty((4, len(rows)), np.int64)
        numbers[0], numbers[1], numbers[2], numbers[3] = assets, event, 0, places
        parsed = Parsed(rows, stamped, *numbers)
        if problems:
            parsed = parsed.take(np.delete(np.arange(len(rows)), list(problems)))
        self._pieces[layout.monitor].append(parsed)

    def _reject(
        self,
        place: int,
        code: str,
        reason: str,
        asset: str | None = None,
        monitor: Monitor | None = None,
    ) -> None:
        offset, _, value = self._messages[place]
        text = (value or b"")[: 4 * MOST_INPUT_CHARACTERS].decode(errors="replace")
        name = monitor.name if monitor else None
        record = make_rejection(
            code, reason, self._partition, offset, text, asset=asset, monitor=name
        )
        self._rejected.append((place, record))


def _takers(watching: list[MessageLayout]) -> list[MessageLayout]:
    """A monitor takes what values there are, unless they plainly belong to another kind."""
    served = {layout.monitor.kind_type for layout in watching if layout.is_complete}
    return [
        layout
        for layout in watching
        if layout.fields and (not served or layout.monitor.kind_type in served)
    ]


def _rows_by_value(values: list[tuple[bool, ...]]) -> Mapping[tuple[bool, ...], Sequence[int]]:
    if values.count(values[0]) == len(values):
        return {values[0]: range(len(values))}
    rows = defaultdict(list)
    for row, value in enumerate(values):
        rows[value].append(row)
    return rows


def _asset_of(layout: MessageLayout, content: dict[str, Any]) -> str | None:
    name = content[layout.asset_key] if layout.asset_key else None
    return limits.tidy(str(name)) if type(name) in (str, int) else None


def _second_look(value: bytes | None) -> Any:
    """A rejection's code and reason, or the content if only a byte-order mark was in the way."""
    if not value:
        return "bad_message", "the message is empty (a tombstone). Send a `retired` event instead"
    if len(value) > limits.MOST_MESSAGE_BYTES:
        return "too_large", f"the message is over {limits.MOST_MESSAGE_BYTES:,} bytes. Split it"
    try:
        content = orjson.loads(value.decode("utf-8-sig"))
    except UnicodeDecodeError:
        return "bad_message", "the message is not UTF-8 text"
    except orjson.JSONDecodeError as error:
        if b"NaN" in value or b"Infinity" in value:
            return "bad_message", "JSON has no NaN or Infinity. Write null for a missing value"
        return "bad_message", f"the message is not JSON: {error}"
    if type(content) is not dict:
        return "bad_message", "the message must be a JSON object"
    if len(content) > limits.MOST_COLUMNS:
        return "too_large", f"the message has over {limits.MOST_COLUMNS:,} keys"
    return content


def _is_too_deep(content: dict[str, Any]) -> bool:
    level: list[Any] = [content]
    for _ in range(limits.MOST_NESTING):
        members = [each.values() if type(each) is dict else each for each in level]
        nesting = (each for each in members if not _NESTED.isdisjoint(map(type, each)))
        level = [value for each in nesting for value in each if type(value) in _NESTED]
        if not level:
            return False
    return True
