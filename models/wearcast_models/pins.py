"""Lets one compiled call work on the states of many assets, without copying them.

Passing arrays to compiled code costs more than the numerics of one reading. So the addresses and
shapes of a state's arrays are written once into a pointer table, and a kernel is given the
addresses of many such tables. A `Pin` is one table, with references that keep its arrays alive. It
does not notice when the state is given other arrays, so drop it before Python code changes that
state.
"""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils

from wearcast_models.arrays import Ints
from wearcast_models.compiled import helper, kernel

# In a list of pins' addresses, this marks an asset to skip.
NO_PIN = 0

# A pointer table begins with its number of rows, one for each array. These are the columns.
# `_WRITABLE_BYTES` is 0 for an array that kernels only read, and which so needs no backup.
_ADDRESS, _BYTES, _WRITABLE_BYTES, _SHAPE = range(4)
_WIDTH = _SHAPE + 3
# Every shape is padded to three lengths.
_SHAPE_PADDING = {1: (1, 1), 2: (1,), 3: ()}
_NO_BYTES = ctypes.c_char * 0

_Array = np.ndarray[Any, Any]


class Pin(NamedTuple):
    """Points compiled code to one state's arrays, through a table of their addresses and shapes.

    It holds the table's address, and keeps the table and the arrays alive.
    """

    address: int
    # The table, then the pinned arrays.
    kept: tuple[_Array, ...]


def indices(count: int) -> list[Any]:
    """Return 0 to `count` - 1 as numpy integers, to name the arrays in a table of pointers.

    With plain ints, numba would compile a function again for each value that it is passed.
    """
    return list(np.arange(count))


# Users' kinds with a fast path may know `indices` by this name.
places = indices


def pin(*arrays: _Array, read_only: Sequence[_Array] = ()) -> Pin | None:
    """Return a table of arrays' addresses and shapes, through which compiled code can reach them.

    The table lists `arrays`, which compiled code may change, and then the `read_only` ones, which
    need no backup. Return None unless the arrays of both groups have numpy's writable flag, are in
    C order, and have one to three dimensions.
    """
    cells = [len(arrays) + len(read_only)]
    try:
        for group, is_written in (arrays, True), (read_only, False):
            for array in group:
                cells += (_address(array), array.nbytes, array.nbytes * is_written)
                cells += (*array.shape, *_SHAPE_PADDING[array.ndim])
    except TypeError, KeyError:
        return None
    table = np.array(cells, np.int64)
    return Pin(_address(table), (table, *arrays, *read_only))


def _address(array: Any) -> int:
    """Return an array's address. Raise `TypeError` if it is read-only or not in C order.

    This is quicker than `array.ctypes.data`.
    """
    return ctypes.addressof(_NO_BYTES.from_buffer(array))


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _pointer(_: Any, address: Any) -> Any:
    def convert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), convert


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy with `memcpy`. A loop would go byte by byte, as the compiler cannot rule out overlap."""

    def copy(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        ends = (
            context.make_array(target)(context, builder, argument).data
            for argument in arguments[:2]
        )
        cgutils.raw_memcpy(builder, *ends, arguments[2], 1)

    return numba.void(target, source, count), copy


@helper
def table_at(address: int) -> Ints:
    """Return the table of array pointers at a `Pin.address`, for `vector`, `matrix` and `cube`.

    It has a row for each array, with its address, size and shape.
    """
    count = numba.carray(_pointer(address), 1, np.int64)[0]
    table: Ints = numba.carray(_pointer(address + 8), (count, _WIDTH), np.int64)
    return table


@helper
def vector(table: Ints, index: int, dtype: Any) -> _Array:
    """Return a 1-D view of the array at this index in a table of array pointers."""
    row = _row(table, index)
    return _array(row, (row[_SHAPE],), dtype)


@helper
def matrix(table: Ints, index: int, dtype: Any) -> _Array:
    """Return a 2-D view of the array at this index in a table of array pointers."""
    row = _row(table, index)
    return _array(row, (row[_SHAPE], row[_SHAPE + 1]), dtype)


@helper
def cube(table: Ints, index: int, dtype: Any) -> _Array:
    """Return a 3-D view of the array at this index in a table of array pointers."""
    row = _row(table, index)
    return _array(row, (row[_SHAPE], row[_SHAPE + 1], row[_SHAPE + 2]), dtype)


@kernel
def back_up(addresses: Ints) -> _Array:
    """Copy the writable arrays of many states, given the addresses of their pointer tables.

    Addresses that are `NO_PIN` are skipped. Return one array of bytes, for `roll_back`.
    """
    size_bytes = 0
    for address in addresses:
        if address != NO_PIN:
            size_bytes += _writable_bytes(table_at(address))
    backup, start = np.empty(size_bytes, np.uint8), 0
    for address in addresses:
        if address != NO_PIN:
            start += _copy_into(table_at(address), backup[start:])
    return backup


@kernel
def roll_back(addresses: Ints, backup: _Array) -> None:
    """Restore many states' arrays from the copy that `back_up` made for the same addresses."""
    start = 0
    for address in addresses:
        if address != NO_PIN:
            start += restore(table_at(address), backup[start:])


@helper
def copy_of(table: Ints) -> _Array:
    """Return a copy of the writable arrays that one pointer table lists, for `restore`."""
    copy = np.empty(_writable_bytes(table), np.uint8)
    _copy_into(table, copy)
    return copy


@helper
def restore(table: Ints, copy: _Array) -> int:
    """Overwrite the writable arrays that a pointer table lists with the bytes from `copy_of`.

    Return the number of bytes restored.
    """
    start = 0
    for index in range(len(table)):
        _copy_bytes(_bytes(table, index), copy[start:], table[index, _WRITABLE_BYTES])
        start += table[index, _WRITABLE_BYTES]
    return start


@helper
def _writable_bytes(table: Ints) -> int:
    size_bytes = 0
    for index in range(len(table)):
        size_bytes += table[index, _WRITABLE_BYTES]
    return size_bytes


@helper
def _copy_into(table: Ints, copy: _Array) -> int:
    start = 0
    for index in range(len(table)):
        _copy_bytes(copy[start:], _bytes(table, index), table[index, _WRITABLE_BYTES])
        start += table[index, _WRITABLE_BYTES]
    return start


@helper
def _bytes(table: Ints, index: int) -> _Array:
    return _array(table[index], (table[index, _BYTES],), np.uint8)


@helper
def _row(table: Ints, index: int) -> Ints:
    if index >= len(table):
        raise ValueError("the pin has too few arrays")
    row: Ints = table[index]
    return row


@helper
def _array(row: Ints, shape: Any, dtype: Any) -> _Array:
    array: _Array = numba.carray(_pointer(row[_ADDRESS]), shape, dtype)
    if array.size * array.itemsize != row[_BYTES]:
        raise ValueError("a pinned array is not of the expected shape and type")
    return array
