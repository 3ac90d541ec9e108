"""Decodes many messages with the same keys straight into columns.

This is only a short cut. A message that is odd in any way is left to be read by itself.
"""

import contextlib
from collections.abc import Iterable, Sequence
from itertools import chain
from operator import attrgetter
from typing import Annotated, Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from wearcast.intake import limits
from wearcast.intake.grouping import Numbering
from wearcast.intake.message_layout import SIGN_KEY, MessageLayout
from wearcast_models.arrays import Floats, Ints

# Few enough that their objects stay in the processor's cache.
_SINGLES_AT_ONCE, _BLOCKS_AT_ONCE = 512, 16

_Integer: TypeAlias = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_Time: TypeAlias = str | _Integer | float
_Other: TypeAlias = str | float | bool | None


class Columns(NamedTuple):
    """With an entry a reading. `places` says which message each came from."""

    places: Ints
    assets: Ints
    times: list[Any]
    values: dict[str, Floats]

    def take(self, rows: Ints) -> "Columns":
        if len(rows) == len(self.times):
            return self
        times = list(map(self.times.__getitem__, rows.tolist()))
        values = {key: column[rows] for key, column in self.values.items()}
        return Columns(self.places[rows], self.assets[rows], times, values)


def column_decoders(keys: Sequence[str], layouts: Sequence[MessageLayout]) -> list["ColumnDecoder"]:
    """For single readings and for blocks, as far as columns are all there is to them."""
    roles = {(layout.asset_key, layout.event_key, layout.lone_time_key) for layout in layouts}
    asset_key, event_key, time_key = roles.pop()
    if roles or not (asset_key and time_key) or any(layout.problem for layout in layouts):
        return []
    # A sign holds for its own message alone, and msgspec takes no key that needs escaping.
    if SIGN_KEY in keys or any(c < " " or c in '"\\' for key in keys for c in key):
        return []
    value_keys = {key for layout in layouts for key in layout.value_keys}
    # A local clock's doubled hour is settled by the order within each block.
    forms = (False,) if any(layout.has_zone for layout in layouts) else (False, True)
    return [ColumnDecoder(keys, asset_key, event_key, time_key, value_keys, x) for x in forms]


class ColumnDecoder:
    def __init__(
        self,
        keys: Sequence[str],
        asset_key: str,
        event_key: str | None,
        time_key: str,
        value_keys: set[str],
        is_block: bool,
    ) -> None:
        self._value_keys, self.is_block = value_keys, is_block
        types: dict[str | None, Any] = dict.fromkeys(value_keys, float | None)
        types[time_key] = _Time
        if is_block:
            types = {key: list[each] for key, each in types.items()}  # type: ignore[valid-type]
        types |= {asset_key: str | _Integer, event_key: None}
        other: Any = _Other | list[_Other] if is_block else _Other
        names = {key: f"field_{number}" for number, key in enumerate(keys)}
        struct = msgspec.defstruct(
            "Message",
            [(name, types.get(key, other)) for key, name in names.items()],
            rename={name: key for key, name in names.items()},
            forbid_unknown_fields=True,
            gc=False,
        )
        self._decode = msgspec.json.Decoder(struct).decode
        self._getters = {key: attrgetter(name) for key, name in names.items()}
        self._asset_of, self._time_of = self._getters[asset_key], self._getters[time_key]

    def decode(
        self, contents: Sequence[bytes | None], places: Sequence[int]
    ) -> tuple[Columns, list[str]]:
        """Those of the messages at these places that fit, and the assets' names by number."""
        assets = Numbering()
        kept: list[int] = []
        numbers: list[int] = []
        counts: list[int] = []
        times: list[Any] = []
        parts: dict[str, list[Floats]] = {key: [] for key in self._value_keys}
        step = _BLOCKS_AT_ONCE if self.is_block else _SINGLES_AT_ONCE
        for start in range(0, len(places), step):
            messages = self._decode_fitting(contents, places[start : start + step], kept)
            numbers += map(assets.__getitem__, map(str, map(self._asset_of, messages)))
            if self.is_block:
                counts += map(len, map(self._time_of, messages))
            before = len(times)
            times += self._column(self._time_of, messages)
            for key, part in parts.items():
                column = self._column(self._getters[key], messages)
                part.append(np.fromiter(column, float, len(times) - before))
        origins = np.array([kept, numbers], np.int64)
        if self.is_block:
            origins = origins.repeat(counts, axis=1)
        values = {key: np.concatenate(part) for key, part in parts.items()}
        return Columns(origins[0], origins[1], times, values), list(assets)

    def _column(self, getter: "attrgetter[Any]", messages: list[Any]) -> Iterable[Any]:
        values = map(getter, messages)
        return chain.from_iterable(values) if self.is_block else values

    def _decode_fitting(
        self, contents: Sequence[bytes | None], places: Sequence[int], kept: list[int]
    ) -> list[Any]:
        messages, decode, most_bytes = [], self._decode, limits.MOST_MESSAGE_BYTES
        if not self.is_block:
            # As a rule they all fit, and then no loop is needed.
            with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError, TypeError):
                chosen: list[Any] = list(map(contents.__getitem__, places))
                if max(map(len, chosen)) <= most_bytes:
                    messages = list(map(decode, chosen))
                    kept += places
                    return messages
        for place in places:
            content = contents[place]
            if not content or len(content) > most_bytes:
                continue
            try:
                message = decode(content)
            except (msgspec.DecodeError, UnicodeDecodeError):
                continue
            if not self.is_block or self._is_even(message):
                messages.append(message)
                kept.append(place)
        return messages

    def _is_even(self, block: Any) -> bool:
        count = len(self._time_of(block))
        return count > 0 and all(len(self._getters[k](block)) == count for k in self._value_keys)
