"""Defines the array type aliases, and `Chunk`, which holds the bulk data of an asset's state."""

import hashlib
from collections.abc import Callable
from typing import Any, Self

import numpy as np

# `Floats` and `Rows` are public, so they stay the plain aliases that were released.
Floats = np.ndarray[Any, np.dtype[np.float64]]
type Floats32 = np.ndarray[Any, np.dtype[np.float32]]
type Ints = np.ndarray[Any, np.dtype[np.int64]]
type Shorts = np.ndarray[Any, np.dtype[np.int16]]
type Flags = np.ndarray[Any, np.dtype[np.bool_]]

# A C-ordered matrix with one row per instant. Column 0 is the time, in seconds or cycles. NaN marks
# a missing value.
Rows = Floats


def float_record(*names: str) -> np.dtype[np.void]:
    """Return a numpy record dtype that names the floats of a plain array that is never stored.

    `array.view(RECORD)[0]` then has them as fields: `.name` in compiled code, `["name"]` outside. A
    stored array declares its fields with `stored_arrays.Fields` instead.
    """
    return np.dtype([(name, float) for name in names])


def width(record: np.dtype[np.void]) -> int:
    """Return the number of floats in a numpy record dtype."""
    return record.itemsize // 8


class Chunk:
    """Holds immutable bytes that are stored once, separately from the state that refers to them.

    A stored state holds only the chunk's `digest`, so bulk data is not written at each checkpoint.
    """

    __slots__ = ("_source", "digest")

    def __init__(self, content: bytes) -> None:
        self._source: bytes | Callable[[str], bytes] = content
        self.digest = hashlib.blake2b(content, digest_size=8).hexdigest()

    @classmethod
    def in_store(cls, digest: str, load: Callable[[str], bytes]) -> Self:
        """Return a chunk whose bytes stay in storage, from where `load(digest)` fetches them."""
        chunk = cls.__new__(cls)
        chunk.digest, chunk._source = digest, load
        return chunk

    @property
    def content(self) -> bytes:
        """Return the chunk's bytes. If they were left in a store, each access loads them again."""
        return self._source(self.digest) if callable(self._source) else self._source

    def leave_in_store(self, load: Callable[[str], bytes]) -> None:
        """Drop the bytes from memory. From then on `load(digest)` fetches them from storage."""
        self._source = load
