"""Infers an unknown charge from a single voltage, to start a filter or to recover a lost one."""

import math

import numpy as np

from wearcast_models.filters.particle import resample_regularised
from wearcast_models.filters.weights import normalise
from wearcast_models.kinds.battery.charge_filter import FilterStep, noise_variance, predict_voltages
from wearcast_models.kinds.battery.state import BIAS, CHARGE, DRAIN, RESISTANCE, BatteryState
from wearcast_models.randomness import Stream, generator

_CANDIDATES_PER_PARTICLE = 20
_MAX_START_CHARGE = 1.03
# The slow branches may carry anything up to the present current. This is the standard deviation of
# their drop, as a fraction of the fully relaxed drop.
_UNKNOWN_RELAXATION = 0.7


def initialise_particles(step: FilterStep, state: BatteryState, stream: Stream) -> None:
    """Replace a battery's particles with draws from the posterior given the one voltage in `step`.

    Many candidates are spread over all charges, weighted by the voltage, and resampled.
    """
    constants, curves, shared, _, _, voltage = step
    count = state.weights.size * _CANDIDATES_PER_PARTICLE
    random = generator(stream)
    candidates = np.empty((len(state.particles), count))
    candidates[CHARGE] = np.linspace(0, _MAX_START_CHARGE, count)
    candidates[RESISTANCE] = random.lognormal(0, constants["resistance_spread"], count)
    candidates[DRAIN] = random.lognormal(0, constants["capacity_spread"], count)
    voltages = np.empty(count)
    predict_voltages(step, candidates, voltages)
    errors = voltage - voltages
    shared["mean_charge"] = 0.5
    slow_drop_v = curves[len(curves) // 2, 2:-1].sum() * shared["branch_currents_a"][0]
    bias_variance = constants["bias_v"] ** 2
    variance = bias_variance + noise_variance(step) + (_UNKNOWN_RELAXATION * slow_drop_v) ** 2
    # A voltage that no charge explains would otherwise leave a single candidate.
    variance += np.abs(errors).min() ** 2
    candidates[BIAS] = errors * bias_variance / variance
    log_weights, weights = -0.5 * errors**2 / variance, np.empty(count)
    normalise(log_weights, weights)
    resample_regularised(candidates, log_weights, weights, stream)
    state.particles[:] = candidates[:, _CANDIDATES_PER_PARTICLE // 2 :: _CANDIDATES_PER_PARTICLE]
    state.weights[:], state.log_weights[:] = 1 / state.weights.size, -math.log(state.weights.size)
    shared["bias_variance"] = bias_variance * (1 - bias_variance / variance)
    shared["initialised_at"] = shared["last_inlier_at"] = shared["time"]
    shared["expected_v"], shared["evolution_gain"] = math.nan, 1.0
    shared["needs_initialising"] = shared["voltage_outliers"] = 0
