"""Tests that `make test-bounds` turns an index past the end of an array into an error."""

import os

import numpy as np
import pytest

from wearcast_models.compiled import helper, inlined, kernel, vector_kernel

pytestmark = pytest.mark.skipif(
    os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="runs under `make test-bounds`"
)


@kernel
def read_in_kernel(values, index):
    return values[index]


@vector_kernel
def read_in_vector_kernel(values, index):
    return values[index]


@helper
def _helper_read(values, index):
    return values[index]


@kernel
def read_in_helper(values, index):
    return _helper_read(values, index)


@inlined
def _inlined_read(values, index):
    return values[index]


@kernel
def read_in_inlined(values, index):
    return _inlined_read(values, index)


@pytest.mark.parametrize(
    "read", [read_in_kernel, read_in_vector_kernel, read_in_helper, read_in_inlined]
)
def test_an_index_past_the_end_raises(read):
    # The array is a view of a longer one, so an unchecked read stays inside valid memory.
    values = np.arange(4.0)[:3]
    assert read(values, 2) == 2
    with pytest.raises(IndexError):
        read(values, 3)
