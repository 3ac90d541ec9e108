"""Finds an unknown charge from a single voltage, to start a filter or to recover a lost one."""

import math

import numpy as np

from wearcast_models.filters.particle import resample_smoothly
from wearcast_models.filters.weights import normalise
from wearcast_models.kinds.battery.charge_filter import Reading, noise_variance, predict_voltages
from wearcast_models.kinds.battery.state import BIAS, CHARGE, DRAIN, RESISTANCE, BatteryState
from wearcast_models.randomness import Stream, generator

_CANDIDATES_PER_PARTICLE = 20
_FULLEST_START = 1.03
# The slow branches may hold anything up to the present current; this is the spread of that.
_UNKNOWN_RELAXATION = 0.7


def seed(reading: Reading, state: BatteryState, stream: Stream) -> None:
    """Weigh many candidates at every charge, and keep the likely ones."""
    constants, curves, shared, _, _, voltage = reading
    count = state.weights.size * _CANDIDATES_PER_PARTICLE
    random = generator(stream)
    candidates = np.empty((len(state.particles), count))
    candidates[CHARGE] = np.linspace(0, _FULLEST_START, count)
    candidates[RESISTANCE] = random.lognormal(0, constants["resistance_spread"], count)
    candidates[DRAIN] = random.lognormal(0, constants["capacity_spread"], count)
    voltages = np.empty(count)
    predict_voltages(reading, candidates, voltages)
    errors = voltage - voltages
    shared["mean_charge"] = 0.5
    unrelaxed = curves[len(curves) // 2, 2:-1].sum() * shared["currents"][0]
    bias_variance = constants["bias_v"] ** 2
    variance = bias_variance + noise_variance(reading) + (_UNKNOWN_RELAXATION * unrelaxed) ** 2
    # A voltage that no charge explains would otherwise leave a single candidate.
    variance += np.abs(errors).min() ** 2
    candidates[BIAS] = errors * bias_variance / variance
    log_chances, chances = -0.5 * errors**2 / variance, np.empty(count)
    normalise(log_chances, chances)
    resample_smoothly(candidates, log_chances, chances, stream)
    state.particles[:] = candidates[:, _CANDIDATES_PER_PARTICLE // 2 :: _CANDIDATES_PER_PARTICLE]
    state.weights[:], state.log_weights[:] = 1 / state.weights.size, -math.log(state.weights.size)
    shared["bias_variance"] = bias_variance * (1 - bias_variance / variance)
    shared["seeded_at"] = shared["wild_since"] = shared["time"]
    shared["expected_v"], shared["evolution_gain"] = math.nan, 1.0
    shared["needs_seed"] = shared["wild_voltages"] = 0
