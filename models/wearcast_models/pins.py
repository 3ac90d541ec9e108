"""Lets one compiled call reach the states of many assets, without moving them.

Handing arrays to compiled code costs more than a reading's numerics. So a state's arrays are noted
once, in a table, and a kernel is given the addresses of many such tables. A pin keeps its arrays
alive, but does not follow a state that is given other arrays: drop it before Python touches that.
"""

import ctypes
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils

from wearcast_models.arrays import Ints
from wearcast_models.compiled import helper

# Stands in a list of addresses for an asset that is to be passed over.
NO_PIN = 0

# A table begins with its number of rows, one for each array.
_ADDRESS, _BYTES, _SHAPE = range(3)
_WIDTH = _SHAPE + 3
# What fills up a shape, by its dimensions.
_SHAPE_PADDING = {1: (1, 1), 2: (1,), 3: ()}
_NO_BYTES = ctypes.c_char * 0

_Array = np.ndarray[Any, Any]


class Pin(NamedTuple):
    address: int
    kept: tuple[_Array, ...]


def indices(count: int) -> list[Any]:
    """From 0 up. Given a plain number, numba would compile a function anew for that very value."""
    return list(np.arange(count))


def pin(*arrays: _Array) -> Pin | None:
    """None unless all are writable, in C order, and of one to three dimensions."""
    cells = [len(arrays)]
    try:
        for array in arrays:
            cells += (_address(array), array.nbytes, *array.shape, *_SHAPE_PADDING[array.ndim])
    except (TypeError, KeyError):
        return None
    table = np.array(cells, np.int64)
    return Pin(_address(table), (table, *arrays))


def _address(array: Any) -> int:
    """Quicker than `array.ctypes.data`, and refuses one that is read-only or not in C order."""
    return ctypes.addressof(_NO_BYTES.from_buffer(array))


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _pointer(_: Any, address: Any) -> Any:
    def convert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), convert


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    """A loop would go byte by byte, since the compiler cannot tell that the two lie apart."""

    def copy(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        ends = (context.make_array(target)(context, builder, x).data for x in arguments[:2])
        cgutils.raw_memcpy(builder, *ends, arguments[2], 1)

    return numba.void(target, source, count), copy


@helper
def table_at(address: int) -> Ints:
    """Of the pin with this address. The functions below give its arrays by their places."""
    count = numba.carray(_pointer(address), 1, np.int64)[0]
    table: Ints = numba.carray(_pointer(address + 8), (count, _WIDTH), np.int64)
    return table


@helper
def vector(table: Ints, index: int, dtype: Any) -> _Array:
    return _array(table, index, (table[index, _SHAPE],), dtype)


@helper
def matrix(table: Ints, index: int, dtype: Any) -> _Array:
    return _array(table, index, (table[index, _SHAPE], table[index, _SHAPE + 1]), dtype)


@helper
def cube(table: Ints, index: int, dtype: Any) -> _Array:
    shape = table[index, _SHAPE], table[index, _SHAPE + 1], table[index, _SHAPE + 2]
    return _array(table, index, shape, dtype)


@helper
def copy_of(table: Ints) -> _Array:
    """What `restore` needs to undo all changes to the arrays."""
    size_bytes = 0
    for index in range(len(table)):
        size_bytes += table[index, _BYTES]
    copy, start = np.empty(size_bytes, np.uint8), 0
    for index in range(len(table)):
        _copy_bytes(copy[start:], _bytes(table, index), table[index, _BYTES])
        start += table[index, _BYTES]
    return copy


@helper
def restore(table: Ints, copy: _Array) -> None:
    start = 0
    for index in range(len(table)):
        _copy_bytes(_bytes(table, index), copy[start:], table[index, _BYTES])
        start += table[index, _BYTES]


@helper
def _bytes(table: Ints, index: int) -> _Array:
    return _array(table, index, (table[index, _BYTES],), np.uint8)


@helper
def _array(table: Ints, index: int, shape: Any, dtype: Any) -> _Array:
    if index >= len(table):
        raise ValueError("the pin has too few arrays")
    array: _Array = numba.carray(_pointer(table[index, _ADDRESS]), shape, dtype)
    if array.size * array.itemsize != table[index, _BYTES]:
        raise ValueError("a pinned array is not of the expected shape and type")
    return array
