"""Time to failure by simulating trajectories, each under its own draw of the load."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from wearcast_models.arrays import Floats, Ints
from wearcast_models.compiled import inlined, kernel
from wearcast_models.filters.particle import evolve
from wearcast_models.prediction.mixture import Mixture
from wearcast_models.prediction.prospect import Leg, Prospect
from wearcast_models.randomness import Stream, bits_at, normal, uniform

Context = TypeVar("Context")

# Probabilities are resolved to one part in two to this power.
_CHANCE_BITS = 30
# A random walk costs as much as a model's step, and loses nothing by being drawn for several.
_STEPS_PER_NOISE = 4


@inlined
def simulate_failures(
    step: Callable[[Context, Floats, Leg], None],
    context: Context,
    prospect: Prospect,
    paths: Floats,
    stream: Stream,
) -> tuple[Floats, Floats]:
    """Each trajectory's first-passage time, and the share in the failure region after each step.

    If `paths[step, trajectory]` has rows, it is filled with variable 0. A trajectory that outlives
    the last step fails at infinity. Within a component of the noise, variables are independent.
    """
    states, noise, load = prospect
    count = states.shape[1]
    times, failing_shares = np.full(count, math.inf), np.ones(load.step_ends.size)
    means, peaks = np.empty(count), np.empty(count)
    before, after = np.empty(count), np.empty(count)
    tables = _alias_tables(load.transition, load.start)
    load_states = np.full(count, load.start.size)
    now = 0.0
    for index in range(load.step_ends.size):
        leg = Leg(load.step_ends[index] - now, means, peaks, before, after)
        phase = index % load.means.shape[0]
        _draw_loads(tables, load.means[phase], load.peaks[phase], load_states, leg, stream)
        if index % _STEPS_PER_NOISE == 0:
            span = load.step_ends[min(index + _STEPS_PER_NOISE, load.step_ends.size) - 1] - now
            _add_noise(states, noise, math.sqrt(span), stream)
        step(context, states, leg)
        failing, alive = _note_failures(leg, now, times, stream)
        failing_shares[index], now = failing / count, load.step_ends[index]
        if paths.shape[0]:
            for trajectory in range(count):
                paths[index, trajectory] = states[0, trajectory]
        elif not alive:
            break
    return times, failing_shares


@kernel
def _add_noise(states: Floats, noise: Mixture, scale: float, stream: Stream) -> None:
    if noise.weights.size == 1:
        for variable in range(states.shape[0]):
            std = math.sqrt(noise.covariances[0, variable, variable])
            evolve(states[variable], std * scale, stream)
        return
    for index in range(states.shape[1]):
        component, chance = 0, uniform(stream) - noise.weights[0]
        while chance > 0 and component < noise.weights.size - 1:
            component += 1
            chance -= noise.weights[component]
        for variable in range(states.shape[0]):
            kick = math.sqrt(noise.covariances[component, variable, variable]) * normal(stream)
            states[variable, index] += scale * (noise.means[component, variable] + kick)


@inlined
def _alias_tables(transition: Floats, start: Floats) -> tuple[Ints, Ints]:
    """Walker's tables, which draw a next state in constant time.

    Each state has a row of slots, and the last row is for `start`. A slot has a cutoff and two
    outcomes: its alias, and for a chance under the cutoff, its own column.
    """
    size = start.size
    cutoffs = np.empty((size + 1) * size, np.int64)
    outcomes = np.empty(2 * cutoffs.size, np.int64)
    left = np.empty(size)
    for row in range(size + 1):
        for state in range(size):
            left[state] = size * (transition[row, state] if row < size else start[state])
            slot = row * size + state
            cutoffs[slot], outcomes[2 * slot + 1] = 1 << _CHANCE_BITS, state
        for _ in range(size - 1):
            least = most = -1
            for state in range(size):
                if not math.isnan(left[state]):
                    least = state if least < 0 or left[state] < left[least] else least
                    most = state if most < 0 or left[state] >= left[most] else most
            slot = row * size + least
            cutoffs[slot], outcomes[2 * slot] = left[least] * (1 << _CHANCE_BITS), most
            left[most] -= 1 - left[least]
            left[least] = math.nan
    return cutoffs, outcomes


@kernel
def _draw_loads(
    tables: tuple[Ints, Ints],
    state_means: Floats,
    state_peaks: Floats,
    load_states: Ints,
    leg: Leg,
    stream: Stream,
) -> None:
    (cutoffs, outcomes), means, peaks = tables, leg.means, leg.peaks
    key, position, size = stream[0], stream[1], np.uint64(state_means.size)
    half = np.uint64(32)
    # This loop vectorises. It leaves each trajectory's slot in the upper half, and a chance below.
    for index in range(load_states.size):
        bits = bits_at(key, position + np.uint64(index + 1))
        slot = np.uint64(load_states[index]) * size + (((bits >> half) * size) >> half)
        load_states[index] = (slot << half) | (bits & np.uint64((1 << _CHANCE_BITS) - 1))
    for index in range(load_states.size):
        slot, chance = np.uint64(load_states[index]) >> half, np.uint32(load_states[index])
        # By index, since a branch on a random number is mispredicted.
        state = np.uint64(outcomes[slot + slot + np.uint64(chance < cutoffs[slot])])
        load_states[index] = state
        means[index], peaks[index] = state_means[state], state_peaks[state]
    stream[1] = position + np.uint64(load_states.size)


@kernel
def _note_failures(leg: Leg, now: float, times: Floats, stream: Stream) -> tuple[int, int]:
    """Time the new failures. Count the trajectories in the failure region, and the survivors."""
    duration, means, peaks, before, after = leg
    failing = alive = new = 0
    for index in range(times.size):
        failing += after[index] <= 0
        alive += times[index] == math.inf
        new += (after[index] <= 0) & (times[index] == math.inf)
    for index in range(times.size if new else 0):
        if (after[index] <= 0) & (times[index] == math.inf):
            crossing = before[index] / (before[index] - after[index]) if before[index] > 0 else 0.0
            # A steady load is at its peak when the margin runs out; a brief peak is yet to come.
            briefness = min(max(1 - means[index] / peaks[index], 0), 1) if peaks[index] > 0 else 0
            wait = (1 - crossing) * briefness * uniform(stream)
            times[index] = now + (crossing + wait) * duration
    return failing, alive - new
