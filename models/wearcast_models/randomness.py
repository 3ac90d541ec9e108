"""Generates random numbers from streams whose whole state is a key and a position.

Draw number n of a stream is SplitMix64's output function (Steele, Lea and Flood 2014) of key + n·γ.
A stream is therefore two integers that are saved with an asset's state, and the asset's numbers
depend on nothing that other assets do.
"""

import hashlib
import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel

# [key, position]; drawing advances the position in place.
Stream = np.ndarray[Any, np.dtype[np.uint64]]

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256
_TAIL_START = 3.6541528853610088
_LAYER_AREA = 0.00492867323399


def new_stream(*identity: str | int) -> Stream:
    """Return the state of a new random generator, as the array [key, position].

    The key is a hash of `identity`, such as a seed, a monitor and an asset.
    """
    digest = hashlib.blake2b(ascii(identity).encode(), digest_size=8).digest()
    return np.array([int.from_bytes(digest, "little"), 0], dtype=np.uint64)


def generator(stream: Stream) -> np.random.Generator:
    """Return a numpy generator for uncompiled code, seeded from the generator state `stream`.

    This advances `stream` by one draw, so each call gives different numbers.
    """
    stream[1] += 1
    return np.random.Generator(np.random.Philox(key=stream))


def _ziggurat_edges() -> Floats:
    """Return the right edges of equal-area layers under exp(-x²/2) (Marsaglia and Tsang 2000)."""
    edges = [_LAYER_AREA / math.exp(-0.5 * _TAIL_START**2), _TAIL_START]
    while len(edges) < _LAYERS:
        height = _LAYER_AREA / edges[-1] + math.exp(-0.5 * edges[-1] ** 2)
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@helper
def bits_at(key: np.uint64, position: np.uint64) -> np.uint64:
    """Return the 64 bits at one position of the random number sequence with this key.

    A loop over positions carries no state, so it can vectorise.
    """
    bits = key + position * _GOLDEN_GAMMA
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@helper
def _to_unit_interval(bits: np.uint64) -> float:
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@helper
def uniform(stream: Stream) -> float:
    """Draw a uniform number from the open interval (0, 1), and advance the generator `stream`."""
    stream[1] += np.uint64(1)
    return _to_unit_interval(bits_at(stream[0], stream[1]))


@kernel
def _normal_by_rejection(bits: np.uint64) -> float:
    """Take the ziggurat's rare path. It uses a side stream, so a normal costs one position."""
    key, position = bits, np.uint64(0)
    while True:
        layer = np.int64(bits & np.uint64(_LAYERS - 1))
        value = (2 * _to_unit_interval(bits) - 1) * _EDGES[layer]
        if abs(value) < _EDGES[layer + 1]:
            return float(value)
        while True:
            position += np.uint64(2)
            first = _to_unit_interval(bits_at(key, position))
            if layer > 0:
                break
            second = _to_unit_interval(bits_at(key, position - np.uint64(1)))
            excess = -math.log(first) / _TAIL_START
            if -2 * math.log(second) > excess * excess:
                return math.copysign(_TAIL_START + excess, value)
        height = _HEIGHTS[layer] + first * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * value * value):
            return float(value)
        bits = bits_at(key, position - np.uint64(1))


@helper
def _to_normal(bits: np.uint64) -> float:
    layer = np.int64(bits & np.uint64(_LAYERS - 1))
    value: float = (2 * _to_unit_interval(bits) - 1) * _EDGES[layer]
    return value if abs(value) < _EDGES[layer + 1] else _normal_by_rejection(bits)


@helper
def normal(stream: Stream) -> float:
    """Draw a standard normal number, and advance the random generator's state `stream`."""
    stream[1] += np.uint64(1)
    return _to_normal(bits_at(stream[0], stream[1]))


@kernel
def fill_normal(stream: Stream, out: Floats) -> None:
    """Fill `out` with standard normal draws: the same as repeated calls of `normal`, but faster."""
    key, position = stream[0], stream[1]
    for index in range(out.size):
        out[index] = _to_normal(bits_at(key, position + np.uint64(index + 1)))
    stream[1] = position + np.uint64(out.size)
