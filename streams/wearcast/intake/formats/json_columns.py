"""Decodes many JSON messages with the same keys and value types straight into columns.

Those keys and types are the messages' shape. A msgspec Struct generated for the shape decodes
without building a dict per message. This is only an optimization: a message that differs in any way
is left for the caller to decode by itself.
"""

import contextlib
from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from operator import attrgetter
from typing import Annotated, Any

import msgspec
import numpy as np

from wearcast.intake import limits
from wearcast.intake.formats.table import Cells, StringList, number_cells
from wearcast_models.arrays import Ints

# A shape is (key, type) pairs, sorted by key. A type is `float`, `str`, `object` for any scalar, a
# list type, or a nested shape.
type JsonShape = tuple[tuple[str, Any], ...]

type _Integer = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
type _Scalar = str | _Integer | float | bool | None
# A step is small enough that its decoded objects stay in the processor's cache.
_MESSAGES_PER_STEP, _BLOCKS_PER_STEP = 512, 16
_FLOAT_TYPES = float, list[float]
_FIELD_TYPES: dict[Any, Any] = {
    float: float | None,
    str: str,
    object: _Scalar,
    list[float]: list[float | None],
    list[object]: list[_Scalar],
}


def json_shape(content: Any) -> JsonShape | None:
    """Return the sorted keys and value types of a decoded JSON object, or None if unsupported.

    Nested objects, scalars and non-empty lists of scalars are supported.
    """
    if type(content) is not dict:
        return None
    shape = []
    for key, value in sorted(content.items()):
        member = value[0] if type(value) is list and value else value
        value_type: Any = type(member) if type(member) in (float, str) else object
        if type(member) in (list, dict):
            value_type = json_shape(value)
        elif member is not value:
            value_type = list[float] if value_type is float else list[object]
        # msgspec accepts no key that needs escaping.
        if not value_type or any(c < " " or c in '"\\' for c in key):
            return None
        shape.append((key, value_type))
    return tuple(shape)


class ColumnDecoder:
    """A column decoder turns JSON messages with one set of keys and types into columns.

    `keys` holds the sorted, dotted paths of the values, and `list_keys` those whose values are
    lists. A message with lists is a block: it gives one row per list item, and its scalars are
    repeated.
    """

    def __init__(self, shape: JsonShape) -> None:
        # Each dotted path maps to a getter for its value in a decoded message, and its type.
        self._leaves: dict[str, tuple[attrgetter[Any], Any]] = {}
        self._decode = msgspec.json.Decoder(self._make_struct(shape, "", "")).decode
        self.keys = tuple(sorted(self._leaves))
        self.list_keys = [k for k in self.keys if self._leaves[k][1] not in (float, str, object)]

    def decode(
        self,
        contents: Sequence[bytes | None],
        message_indices: Sequence[int],
        wanted: Iterable[int],
    ) -> tuple[dict[int, Cells], Ints, Ints]:
        """Decode JSON messages into columns, skipping those with other keys or value types.

        The messages are those of `contents` at `message_indices`. Return the `wanted` columns by
        their index in `keys`, the indices of the messages that were decoded, and the number of rows
        that each of them gave.
        """
        parts: dict[int, list[Any]] = {index: [] for index in wanted}
        kept: list[int] = []
        counts: list[int] = []
        step = _BLOCKS_PER_STEP if self.list_keys else _MESSAGES_PER_STEP
        for start in range(0, len(message_indices), step):
            messages = self._decode_matching(contents, message_indices[start : start + step], kept)
            lengths = (
                [self._block_length(message) for message in messages] if self.list_keys else []
            )
            counts += lengths
            for index, part in parts.items():
                getter, value_type = self._leaves[self.keys[index]]
                values: Any = map(getter, messages)
                if lengths:
                    is_list = self.keys[index] in self.list_keys
                    values = chain.from_iterable(
                        values if is_list else map(repeat, values, lengths, strict=True)
                    )
                if value_type in _FLOAT_TYPES:
                    part.append(np.fromiter(values, float, sum(lengths) or len(messages)))
                else:
                    part += values
        columns = {}
        for index, part in parts.items():
            value_type = self._leaves[self.keys[index]][1]
            texts = StringList(part) if value_type is str else part
            columns[index] = (
                number_cells(np.concatenate(part)) if value_type in _FLOAT_TYPES else texts
            )
        row_counts = np.array(counts, np.int64) if self.list_keys else np.ones(len(kept), np.int64)
        return columns, np.array(kept, np.int64), row_counts

    def _block_length(self, block: Any) -> int:
        """Return the common length of a message's lists, or 0 if their lengths differ."""
        lengths = {len(self._leaves[key][0](block)) for key in self.list_keys}
        return lengths.pop() if len(lengths) == 1 else 0

    def _make_struct(self, shape: JsonShape, path: str, attribute: str) -> Any:
        """Generate the Struct type for a shape, and record its scalars and lists in `_leaves`."""
        fields = []
        for number, (key, value_type) in enumerate(shape):
            name = f"field_{number}"
            if type(value_type) is tuple:
                fields.append(
                    (name, self._make_struct(value_type, f"{path}{key}.", f"{attribute}{name}."))
                )
            else:
                fields.append((name, _FIELD_TYPES[value_type]))
                self._leaves[path + key] = attrgetter(attribute + name), value_type
        rename = {name: key for (name, _), (key, _) in zip(fields, shape, strict=True)}
        return msgspec.defstruct(
            "Object", fields, rename=rename, forbid_unknown_fields=True, gc=False
        )

    def _decode_matching(
        self, contents: Sequence[Any], message_indices: Sequence[int], kept: list[int]
    ) -> list[Any]:
        """Return the decoded messages that have the shape, and append their indices to `kept`."""
        decode_errors = msgspec.DecodeError, UnicodeDecodeError, TypeError
        chosen = list(map(contents.__getitem__, message_indices))
        # Usually every message has the shape, and then no Python loop is needed.
        with contextlib.suppress(*decode_errors):
            if not self.list_keys and max(map(len, chosen)) <= limits.MAX_MESSAGE_BYTES:
                messages = list(map(self._decode, chosen))
                kept += message_indices
                return messages
        messages = []
        for message_index, content in zip(message_indices, chosen, strict=True):
            with contextlib.suppress(*decode_errors):
                if len(content) <= limits.MAX_MESSAGE_BYTES:
                    message = self._decode(content)
                    if not self.list_keys or self._block_length(message):
                        messages.append(message)
                        kept.append(message_index)
        return messages
