import gc

import numpy as np
import pytest

from wearcast_models import pins
from wearcast_models.compiled import kernel

FIRST, SECOND = pins.indices(2)


@kernel
def bump(address, undoes):
    table = pins.table_at(address)
    before = pins.copy_of(table)
    counts, block = pins.vector(table, FIRST, np.float64), pins.cube(table, SECOND, np.float32)
    counts[-1] += 1
    block[1, 0, 2] += counts[-1]
    total = block[1, 0, 2]
    if undoes:
        pins.restore(table, before)
    return total


def arrays():
    return np.arange(3.0), np.arange(24, dtype=np.float32).reshape(2, 4, 3)


def test_a_kernel_changes_pinned_arrays_in_place_or_puts_them_back():
    counts, block = arrays()
    pin = pins.pin(counts, block)
    assert bump(pin.address, False) == 17
    assert bump(pin.address, True) == 21
    assert (counts.tolist(), block[1, 0, 2], block.sum()) == ([0, 1, 3], 17, 276 + 3)


def test_a_pin_keeps_its_arrays_alive():
    pin = pins.pin(*arrays())
    gc.collect()
    assert np.full(3, 9.0).all()
    assert bump(pin.address, False) == 17


@pytest.mark.parametrize(
    "unfit", [np.zeros((3, 2)).T, np.zeros(6)[::2], np.frombuffer(bytes(8)), np.zeros((1,) * 4)]
)
def test_what_a_kernel_would_misread_is_not_pinned(unfit):
    assert pins.pin(np.zeros(2), unfit) is None


@pytest.mark.parametrize("given", [arrays()[:1], (np.zeros(3, np.float32), arrays()[1])])
def test_a_missing_array_or_another_type_is_refused(given):
    pin = pins.pin(*given)
    with pytest.raises(ValueError, match="pin"):
        bump(pin.address, False)


def test_the_writable_arrays_of_many_pins_are_rolled_back_together():
    states, model = [arrays(), arrays()], np.zeros(1000)
    pinned = [pins.pin(*state, read_only=[model]) for state in states]
    addresses = np.array([pinned[0].address, pins.NO_PIN, pinned[1].address])
    states[1][0][0] = 5
    backup = pins.back_up(addresses)
    for pin in pinned:
        bump(pin.address, False)

    pins.roll_back(addresses, backup)

    assert [counts.tolist() for counts, _ in states] == [[0, 1, 2], [5, 1, 2]]
    assert [block.sum() for _, block in states] == [276, 276]
    assert backup.nbytes < model.nbytes
