"""Encodes states, and the messages between stages, as MessagePack. Nothing is ever pickled.

The stored bytes hold each struct's tag and its field names, or only the order of its fields if it
is `array_like`. A `tag=` or a `msgspec.field(name=...)` anywhere in the engine gives the word that
is stored. That word must never change, but the Python name may.
"""

import struct
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from wearcast_models.arrays import Chunk

# What an encoder raises for a value that it cannot store.
ENCODING_ERRORS = (NotImplementedError, TypeError, LookupError, OverflowError)

_ARRAY, _CHUNK = 1, 2
# Part of the stored format: append to this list, never reorder it.
_DTYPES = [np.dtype(code) for code in ("<f8", "<f4", "<i8", "<u8", "<i4", "<i2", "i1", "u1", "?")]
_DTYPE_CODES = {dtype: code for code, dtype in enumerate(_DTYPES)}
_HEADERS = [struct.Struct(f"<BB{dimensions}I") for dimensions in range(8)]


class Frozen(msgspec.Struct, array_like=True):
    """Holds an encoded copy of a state, made by `StateSchema.freeze`, to keep inside another state.

    Its bytes are held in `Chunk`s, which are stored separately and once, rather than at every
    checkpoint. `labels` gives the field names that its arrays had, so that they can be migrated.
    """

    encoded: Chunk
    chunks: list[Chunk]
    labels: bytes = b""


def can_encode(array: np.ndarray[Any, Any]) -> bool:
    """Return whether an array of this dtype and number of dimensions can be stored in a state."""
    return array.dtype in _DTYPE_CODES and array.ndim < len(_HEADERS)


def make_encoder(chunks: dict[str, Chunk] | None = None) -> msgspec.msgpack.Encoder:
    """Return a MessagePack encoder that also handles numpy arrays and numpy scalars.

    If `chunks` is given, each `Chunk` (bulk bytes that are stored separately) is encoded as its
    digest alone, and is added to `chunks`.
    """

    def encode(value: object) -> object:
        if isinstance(value, np.ndarray):
            header = _HEADERS[value.ndim].pack(_DTYPE_CODES[value.dtype], value.ndim, *value.shape)
            return msgspec.msgpack.Ext(_ARRAY, header + value.tobytes())
        if isinstance(value, Chunk) and chunks is not None:
            chunks[value.digest] = value
            return msgspec.msgpack.Ext(_CHUNK, value.digest.encode())
        if isinstance(value, np.generic):
            return value.item()
        raise NotImplementedError(f"a {type(value).__name__} cannot be stored")

    return msgspec.msgpack.Encoder(enc_hook=encode)


def make_decoder(
    schema: Any, find_chunk: Callable[[str], Chunk] | None = None
) -> msgspec.msgpack.Decoder[Any]:
    """Return a MessagePack decoder for the type `schema` that also handles numpy arrays.

    They come back writable, aligned and in C order, as compiled code needs them. `find_chunk` maps
    a digest to the bulk bytes that were stored separately under it.
    """

    def decode(code: int, data: memoryview) -> object:
        if code == _ARRAY:
            header = _HEADERS[data[1]]
            dtype_code, _, *shape = header.unpack_from(data)
            return np.ndarray(shape, _DTYPES[dtype_code], data, header.size).copy()
        if code == _CHUNK and find_chunk:
            return find_chunk(str(data, "ascii"))
        raise ValueError(f"unknown extension {code}")

    return msgspec.msgpack.Decoder(schema, ext_hook=decode, dec_hook=lambda _, value: value)
