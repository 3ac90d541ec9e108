"""Learns the future load as a Markov chain, from an asset's own history.

A real load is correlated at many time scales, so no chain of single readings describes it. The
history is kept as a bounded array of equal time intervals, each with its mean and its peak load.
The code calls that array `blocks`, and a `cursor` says how much of it is filled. The intervals
double in length as the history grows. The Markov states are clusters of intervals: the mean wears
the asset, and the peak decides whether it fails. The uncertainty of the long-run mean is reported
separately, as a standard error.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32, Ints
from wearcast_models.compiled import helper, inlined, kernel
from wearcast_models.stored_arrays import ArraySpec, Fields

MEAN, PEAK = range(2)
# The cursor holds the number of complete intervals, their length, and the length so far of the
# partial interval after them.
_CURSOR_FIELDS = Fields(
    "load.cursor",
    block_count=0.0,
    block_length=0.0,
    partial_length=0.0,
)
_CURSOR = _CURSOR_FIELDS.dtype

# The intervals take two kilobytes. So few are dropped at once that the mean does not jump.
_MAX_BLOCKS, _BLOCKS_DROPPED_AT_ONCE = 256, 16
# This leaves three intervals for each Markov state of an eight-state chain.
_MIN_MERGED_BLOCKS = 24
# The clustering need not converge, since each Markov state is the mean of its own intervals anyway.
_CLUSTERING_ROUNDS = 4
# The prior's total pseudo-count, which keeps transitions that were never seen possible.
_PRIOR_COUNTS = 2.0


type HistoryIntervals = Annotated[Floats32, ArraySpec(_MAX_BLOCKS + 1, PEAK + 1)]
type HistoryCursor = Annotated[Floats, ArraySpec(_CURSOR_FIELDS)]


class MarkovLoad(NamedTuple):
    """Describes an asset's future load as a Markov chain whose states have a mean and a peak load.

    A chain learned from history has several Markov states, whose loads are the same at every step:
    it has one phase. A planned schedule has one Markov state, and a phase for each step.
    """

    # [phase, state]. Step k is in phase k, wrapping round.
    means: Floats
    peaks: Floats
    # [from, to]
    transition: Floats
    # The probability of each state in the first step.
    start: Floats
    # The times at which the steps end; the last is the horizon.
    step_ends: Floats


def new_history(min_interval_length: float) -> tuple[Floats32, Floats]:
    """Return the two arrays of an empty load history, which `record_load` fills.

    The first is [interval, MEAN or PEAK], with the load in each of a series of equal time
    intervals. The second, the cursor, holds the number of complete intervals, their length, and the
    time so far in the next. The length starts at `min_interval_length` ticks.
    """
    cursor = _CURSOR_FIELDS.new()
    cursor.view(_CURSOR)["block_length"] = min_interval_length
    return np.zeros((_MAX_BLOCKS + 1, PEAK + 1), np.float32), cursor


@helper
def history_span(cursor: Floats) -> float:
    """Return the time that a load history covers, given the `cursor` that counts its intervals."""
    fields = cursor.view(_CURSOR)[0]
    return float(fields.block_count * fields.block_length + fields.partial_length)


@kernel
def record_load(
    blocks: Floats32,
    cursor: Floats,
    duration: float,
    mean: float,
    peak: float,
    max_total_load: float,
) -> None:
    """Append a period with this duration, mean load and peak load to a load history, in place.

    `blocks` and `cursor` are the history, from `new_history`. When it is full, its time intervals
    are merged in pairs. The oldest are dropped instead if its total of |load| × time has reached
    `max_total_load`.
    """
    fields = cursor.view(_CURSOR)[0]
    while duration > 0:
        index, filled = int(fields.block_count), fields.partial_length
        room = fields.block_length - filled
        taken = min(duration, room)
        blocks[index, MEAN] += (mean - blocks[index, MEAN]) * taken / (filled + taken)
        blocks[index, PEAK] = max(blocks[index, PEAK], peak) if filled > 0 else peak
        duration -= taken
        fields.partial_length += taken
        if fields.partial_length >= fields.block_length or taken == room:
            fields.block_count, fields.partial_length = index + 1, 0.0
            if index + 1 == _MAX_BLOCKS:
                _make_room(blocks, cursor, max_total_load)


@inlined
def _make_room(blocks: Floats32, cursor: Floats, max_total_load: float) -> None:
    fields = cursor.view(_CURSOR)[0]
    total = 0.0
    for index in range(_MAX_BLOCKS):
        total += abs(blocks[index, MEAN]) * fields.block_length
    if total >= max_total_load:
        fields.block_count -= _BLOCKS_DROPPED_AT_ONCE
        for index in range(int(fields.block_count)):
            for column in (MEAN, PEAK):
                blocks[index, column] = blocks[index + _BLOCKS_DROPPED_AT_ONCE, column]
        return
    for index in range(_MAX_BLOCKS // 2):
        blocks[index, MEAN] = (blocks[2 * index, MEAN] + blocks[2 * index + 1, MEAN]) / 2
        blocks[index, PEAK] = max(blocks[2 * index, PEAK], blocks[2 * index + 1, PEAK])
    fields.block_count, fields.block_length = _MAX_BLOCKS // 2, 2 * fields.block_length


@helper
def drop_latest(cursor: Floats, duration: float) -> None:
    """Drop every time interval of a load history that reaches into its last `duration` ticks.

    Only `cursor`, which counts the history's intervals, needs to change.
    """
    fields = cursor.view(_CURSOR)[0]
    kept = math.floor((history_span(cursor) - duration) / fields.block_length)
    fields.block_count, fields.partial_length = max(kept, 0), 0.0


@kernel
def summarise_load(blocks: Floats32, cursor: Floats) -> tuple[float, float, float]:
    """Return the time that a load history covers, its mean load, and that mean's standard error.

    `blocks` and `cursor` are the history, from `new_history`. The error comes from the means of
    long batches, which are nearly independent despite the load's autocorrelation. A few batches
    give a noisy estimate, so three such estimates are averaged.
    """
    fields = cursor.view(_CURSOR)[0]
    count, span = int(fields.block_count), history_span(cursor)
    if span == 0:
        return 0.0, 0.0, 0.0
    total = blocks[count, MEAN] * fields.partial_length
    for index in range(count):
        total += blocks[index, MEAN] * fields.block_length
    mean, variance = total / span, 0.0
    for wanted in (3, 5, 8):
        batches, squares = min(wanted, count), 0.0
        for batch in range(batches):
            first, last = batch * count // batches, (batch + 1) * count // batches
            deviation = 0.0
            for index in range(first, last):
                deviation += (blocks[index, MEAN] - mean) / (last - first)
            squares += deviation**2
        if batches > 1:
            variance += squares / (batches * (batches - 1)) / 3
    return span, mean, math.sqrt(variance)


@kernel
def learn_markov_chain(
    blocks: Floats32, cursor: Floats, max_states: int, wanted_step: float
) -> tuple[Floats, Floats, Floats, float]:
    """Fit a Markov chain to a load history, by clustering its time intervals into Markov states.

    `blocks` and `cursor` are the history, from `new_history`. Intervals are first merged to make
    steps of about `wanted_step` ticks, or shorter ones if too few would remain to learn from.

    Return the loads as [MEAN or PEAK, Markov state], the transition matrix as [from, to], the
    probability of each Markov state in the first step, and the length of a step.
    """
    fields = cursor.view(_CURSOR)[0]
    count = max(int(fields.block_count), 1)
    merged = max(int(min(wanted_step / fields.block_length + 0.5, count // _MIN_MERGED_BLOCKS)), 1)
    points = _merge_blocks(blocks, count, merged)
    states, labels = _cluster(points, max_states)
    size, length = states.shape[1], labels.size
    # The last interval is counted as leading to the first. Every Markov state then has a way out,
    # and the chain spends as much time in each as the history did, which keeps its mean.
    visits, transition = np.zeros(size), np.zeros((size, size))
    for index in range(length):
        visits[labels[index]] += 1
        transition[labels[index - 1], labels[index]] += 1
    prior = _PRIOR_COUNTS / length
    for source in range(size):
        for target in range(size):
            seen = transition[source, target] / visits[source]
            transition[source, target] = (seen + prior * visits[target] / length) / (1 + prior)
    latest = labels[-1]
    if fields.partial_length > fields.block_length / 4:
        partial = np.empty((2, 1))
        partial[MEAN, 0], partial[PEAK, 0] = blocks[count, MEAN], blocks[count, PEAK]
        _assign_labels(states, size, partial, labels[:1])
        latest = labels[0]
    return states, transition, transition[latest].copy(), merged * fields.block_length


@inlined
def _merge_blocks(blocks: Floats32, count: int, merged: int) -> Floats:
    points = np.zeros((2, count // merged))
    for point in range(points.shape[1]):
        first = count % merged + point * merged
        points[PEAK, point] = blocks[first, PEAK]
        for index in range(first, first + merged):
            points[MEAN, point] += blocks[index, MEAN] / merged
            points[PEAK, point] = max(points[PEAK, point], blocks[index, PEAK])
    return points


@kernel
def _assign_labels(centres: Floats, size: int, points: Floats, labels: Ints) -> None:
    """Label each point with the nearest of the first `size` centres, in a loop that vectorises."""
    min_distances = np.full(labels.size, math.inf)
    for centre in range(size):
        mean, peak = centres[MEAN, centre], centres[PEAK, centre]
        for index in range(labels.size):
            distance = (mean - points[MEAN, index]) ** 2 + (peak - points[PEAK, index]) ** 2
            labels[index] = centre if distance < min_distances[index] else labels[index]
            min_distances[index] = min(distance, min_distances[index])


@inlined
def _cluster(points: Floats, max_clusters: int) -> tuple[Floats, Ints]:
    """Run k-means from the points that lie farthest apart, so a rare peak keeps its own state."""
    count = points.shape[1]
    centres, distances = np.empty((2, max_clusters)), np.full(count, math.inf)
    size, farthest = 0, 0
    while size < max_clusters and distances[farthest] > 0:
        mean = centres[MEAN, size] = points[MEAN, farthest]
        peak = centres[PEAK, size] = points[PEAK, farthest]
        for index in range(count):
            distance = (mean - points[MEAN, index]) ** 2 + (peak - points[PEAK, index]) ** 2
            distances[index] = min(distances[index], distance)
        farthest, max_distance = 0, 0.0
        for index in range(count):
            if distances[index] > max_distance:
                farthest, max_distance = index, distances[index]
        size += 1
    labels = np.empty(count, np.int64)
    for _ in range(_CLUSTERING_ROUNDS):
        _assign_labels(centres, size, points, labels)
        centres = _centres_of(points, labels, size)
        size = centres.shape[1]
    return centres, labels


@inlined
def _centres_of(points: Floats, labels: Ints, size: int) -> Floats:
    """Return each cluster's mean. Drop empty clusters, and renumber `labels` to match."""
    counts, numbers, used = np.zeros(size), np.empty(size, np.int64), 0
    for label in labels:
        counts[label] += 1
    for label in range(size):
        numbers[label] = used
        used += counts[label] > 0
    centres = np.zeros((2, used))
    for index in range(labels.size):
        label = labels[index]
        labels[index] = numbers[label]
        for column in (MEAN, PEAK):
            centres[column, numbers[label]] += points[column, index] / counts[label]
    return centres
