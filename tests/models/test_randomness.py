"""Tests the distributions and the repeatability of the random streams."""

import numpy as np
import pytest
from scipy import stats

from wearcast_models.randomness import bits_at, fill_normal, generator, new_stream, normal, uniform


def normals(stream, count):
    drawn = np.empty(count)
    fill_normal(stream, drawn)
    return drawn


def test_the_bits_are_splitmix64s_published_sequence():
    drawn = [bits_at(np.uint64(1234567), np.uint64(position)) for position in (1, 2, 3)]
    assert drawn == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_normals_are_normal_into_the_tails():
    drawn = normals(new_stream(0), 4_000_000)
    assert stats.kstest(drawn[:500_000], "norm").pvalue > 0.01
    for level in (2, 3, 3.7, 4.2):
        expected = 2 * stats.norm.sf(level) * drawn.size
        assert (np.abs(drawn) > level).sum() == pytest.approx(expected, abs=4 * expected**0.5)


def test_uniforms_are_uniform():
    stream = new_stream(0)
    assert stats.kstest([uniform(stream) for _ in range(20_000)], "uniform").pvalue > 0.01


def test_a_stream_continues_from_its_position_however_it_is_drawn():
    stream = new_stream(0, "monitor", "asset")
    pieces = [
        *normals(stream, 300),
        *(normal(stream) for _ in range(300)),
        *normals(stream.copy(), 400),
    ]
    assert pieces == normals(new_stream(0, "monitor", "asset"), 1000).tolist()


def test_neighbouring_identities_are_unrelated():
    drawn = [
        normals(new_stream(*identity), 50_000)
        for identity in ((0, "ab", "c"), (0, "a", "bc"), (1, "ab", "c"))
    ]
    assert np.corrcoef(drawn) == pytest.approx(np.eye(3), abs=0.02)


def test_each_generator_is_new_and_repeatable():
    stream = new_stream(0)
    first, second = generator(stream).random(), generator(stream).random()
    assert first != second
    assert generator(new_stream(0)).random() == first
