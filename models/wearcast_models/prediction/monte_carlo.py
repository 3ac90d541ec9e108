"""Predicts the time to failure by simulating trajectories, each under its own draw of the load."""

import math
from collections.abc import Callable

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import inlined, kernel
from wearcast_models.filters.particle import evolve
from wearcast_models.prediction.mixture import Mixture
from wearcast_models.prediction.problem import PredictionProblem, TimeStep
from wearcast_models.randomness import Stream, bits_at, normal, uniform

# Probabilities are resolved to one part in two to this power.
_PROBABILITY_BITS = 30
# Drawing the noise costs as much as a model's step, so it is drawn for several steps at once.
_STEPS_PER_NOISE = 4
# The live trajectories are padded to a multiple of this, since loops run fastest over whole
# vectors.
_LANES = 8
_WORD_BITS = 64


@inlined
def simulate_failures[Context](
    step: Callable[[Context, Floats, TimeStep], None],
    context: Context,
    problem: PredictionProblem,
    paths: Floats,
    stream: Stream,
    keeps_failed: bool = False,
) -> tuple[Floats, Floats]:
    """Simulate a trajectory from each sampled state vector of an asset, until it fails.

    `step(context, states, time_step)` is the asset's model, and `problem.states` is overwritten.
    Return two arrays. The first holds the times of first failure, in no order, with infinity for a
    trajectory that outlives the last step. The second holds the fraction of trajectories in the
    failure region after each step.

    If `paths[step, trajectory]` has any rows, it is filled with the first state variable. It and
    the fractions are valid only with `keeps_failed`, since failed trajectories are otherwise
    dropped. Within a component of the process noise, variables are treated as independent.
    """
    states, noise, load = problem
    count = states.shape[1]
    times, failing_shares = np.full(count, math.inf), np.ones(load.step_ends.size)
    means, peaks = np.empty(count), np.empty(count)
    before, after = np.empty(count), np.empty(count)
    tables = _alias_tables(load.transition, load.start)
    load_states = np.full(count, load.start.size)
    now, alive = 0.0, count
    for index in range(load.step_ends.size):
        if index % _STEPS_PER_NOISE == 0:
            if not keeps_failed and alive <= count - _LANES:
                _drop_failed(states, load_states, times[:count], alive)
                count = math.ceil(alive / _LANES) * _LANES
            span = load.step_ends[min(index + _STEPS_PER_NOISE, load.step_ends.size) - 1] - now
            _add_noise(states, count, noise, math.sqrt(span), stream)
        duration, phase = load.step_ends[index] - now, index % load.means.shape[0]
        time_step = TimeStep(duration, means[:count], peaks[:count], before[:count], after[:count])
        _draw_loads(tables, load.means[phase], load.peaks[phase], load_states, time_step, stream)
        step(context, states, time_step)
        failing, new = _record_failures(time_step, now, times, stream)
        now, alive = load.step_ends[index], alive - new
        if keeps_failed:
            failing_shares[index] = failing / count
        if paths.shape[0]:
            for trajectory in range(count):
                paths[index, trajectory] = states[0, trajectory]
        elif not alive:
            break
    return times, failing_shares


@kernel
def _drop_failed(states: Floats, load_states: Ints, times: Floats, alive: int) -> None:
    """Move the survivors to the front, each into the column of a trajectory that has failed."""
    last = times.size - 1
    for index in range(alive):
        if times[index] < math.inf:
            while times[last] < math.inf:
                last -= 1
            times[last], times[index] = times[index], math.inf
            load_states[index] = load_states[last]
            for variable in range(states.shape[0]):
                states[variable, index] = states[variable, last]


@kernel
def _add_noise(states: Floats, count: int, noise: Mixture, scale: float, stream: Stream) -> None:
    if noise.weights.size == 1:
        for variable in range(states.shape[0]):
            std = math.sqrt(noise.covariances[0, variable, variable])
            evolve(states[variable][:count], std * scale, stream)
        return
    for index in range(count):
        component, draw = 0, uniform(stream) - noise.weights[0]
        while draw > 0 and component < noise.weights.size - 1:
            component += 1
            draw -= noise.weights[component]
        for variable in range(states.shape[0]):
            deviation = math.sqrt(noise.covariances[component, variable, variable]) * normal(stream)
            states[variable, index] += scale * (noise.means[component, variable] + deviation)


@inlined
def _alias_tables(transition: Floats, start: Floats) -> tuple[Ints, Ints]:
    """Build Walker's alias tables, which draw the load's next Markov state in constant time.

    Each Markov state has a row of slots, and the last row is for `start`. A slot has a cutoff and
    two outcomes: its own column for a draw below the cutoff, and otherwise its alias.
    """
    size = start.size
    cutoffs = np.empty((size + 1) * size, np.int64)
    outcomes = np.empty(2 * cutoffs.size, np.int64)
    left = np.empty(size)
    for row in range(size + 1):
        for state in range(size):
            left[state] = size * (transition[row, state] if row < size else start[state])
            slot = row * size + state
            cutoffs[slot], outcomes[2 * slot + 1] = 1 << _PROBABILITY_BITS, state
        for _ in range(size - 1):
            smallest = largest = -1
            for state in range(size):
                if not math.isnan(left[state]):
                    smallest = state if smallest < 0 or left[state] < left[smallest] else smallest
                    largest = state if largest < 0 or left[state] >= left[largest] else largest
            slot = row * size + smallest
            cutoffs[slot], outcomes[2 * slot] = left[smallest] * (1 << _PROBABILITY_BITS), largest
            left[largest] -= 1 - left[smallest]
            left[smallest] = math.nan
    return cutoffs, outcomes


@kernel
def _draw_loads(
    tables: tuple[Ints, Ints],
    state_means: Floats,
    state_peaks: Floats,
    load_states: Ints,
    time_step: TimeStep,
    stream: Stream,
) -> None:
    (cutoffs, outcomes), means, peaks = tables, time_step.means, time_step.peaks
    key, position, size = stream[0], stream[1], np.uint64(state_means.size)
    half = np.uint64(32)
    # This loop vectorises. It packs each trajectory's slot into the upper 32 bits, and a uniform
    # draw into the lower.
    for index in range(means.size):
        bits = bits_at(key, position + np.uint64(index + 1))
        slot = np.uint64(load_states[index]) * size + (((bits >> half) * size) >> half)
        load_states[index] = (slot << half) | (bits & np.uint64((1 << _PROBABILITY_BITS) - 1))
    for index in range(means.size):
        slot, draw = np.uint64(load_states[index]) >> half, np.uint32(load_states[index])
        # The outcome is chosen by indexing, since a branch on a random number is mispredicted.
        state = np.uint64(outcomes[slot + slot + np.uint64(draw < cutoffs[slot])])
        load_states[index] = state
        means[index], peaks[index] = state_means[state], state_peaks[state]
    stream[1] = position + np.uint64(means.size)


@kernel
def _record_failures(
    time_step: TimeStep, now: float, times: Floats, stream: Stream
) -> tuple[int, int]:
    """Store the new failures' times. Count the trajectories now failing, and the new ones."""
    duration, means, peaks, before, after = time_step
    failing = new = 0
    for first in range(0, after.size, _WORD_BITS):
        margins, ends = after[first : first + _WORD_BITS], times[first:]
        # New failures are collected as bits, since a branch for each trajectory is mispredicted.
        flags = np.uint64(0)
        for index in range(margins.size):
            failing += margins[index] <= 0
            is_new = (margins[index] <= 0) & (ends[index] == math.inf)
            flags |= np.uint64(is_new) << np.uint64(index)
        while flags:
            index = first + int(np.int64(trailing_zeros(flags)))
            flags &= flags - np.uint64(1)
            crossing = before[index] / (before[index] - after[index]) if before[index] > 0 else 0.0
            # A steady load fails the asset as soon as the margin runs out. A brief peak comes at a
            # random later time in the step.
            briefness = min(max(1 - means[index] / peaks[index], 0), 1) if peaks[index] > 0 else 0
            wait = (1 - crossing) * briefness * uniform(stream)
            times[index] = now + (crossing + wait) * duration
            new += 1
    return failing, new
