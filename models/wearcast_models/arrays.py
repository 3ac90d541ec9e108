"""Array types, and the immutable chunk in which a state keeps bulk data."""

import hashlib
from typing import Any, TypeAlias

import numpy as np

Floats: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]
Floats32: TypeAlias = np.ndarray[Any, np.dtype[np.float32]]
Ints: TypeAlias = np.ndarray[Any, np.dtype[np.int64]]

# C-ordered, one row per instant. Column 0 is the time, in seconds or cycles; NaN is "missing".
Rows: TypeAlias = Floats


class Chunk:
    """Bytes that never change. They are stored once, apart from the state that refers to them."""

    __slots__ = ("content", "digest")

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.digest = hashlib.blake2b(content, digest_size=8).hexdigest()
