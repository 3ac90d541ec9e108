"""The battery as the particle filters see it: how particles move, and what a voltage says.

A circuit's error lasts for minutes. Taken as fresh noise in every reading it would soon make the
filter certain of a wrong charge, so each particle carries that bias in a Kalman filter of its own,
and readings that come faster than the remaining error changes count for less.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, inlined, kernel, vector_kernel
from wearcast_models.filters.extended_kalman import scalar_correction
from wearcast_models.filters.imputation import impute, predict_steps
from wearcast_models.filters.particle import adapt_evolution, evolve, update_particles
from wearcast_models.filters.weights import Cloud
from wearcast_models.kinds.battery.cell import (
    HIGHEST_CHARGE,
    LOWEST_CHARGE,
    OPEN_CIRCUIT,
    Record,
    locate,
    read,
)
from wearcast_models.kinds.battery.model import BRANCHES
from wearcast_models.kinds.battery.state import BIAS, CHARGE, DRAIN, RESISTANCE
from wearcast_models.randomness import Stream
from wearcast_models.settings import HOUR_S

# Random walks over one whole discharge, before the outer loop's gain.
CHARGE_WALK, RESISTANCE_WALK, _DRAIN_WALK = 0.01, 0.15, 0.005
# Self-discharge and the current sensor's offset, over an hour.
_IDLE_WALK = 0.001
# The bias is forgotten over this much charge, or this long.
_BIAS_CHARGE, _BIAS_S = 0.15, 2 * HOUR_S
# The error under load, as a share of the drop, and how long it takes to change.
_DROP_ERROR, _ERROR_S = 0.1, 10.0
# The outer loop changes its gain by a factor of e over this much charge, or this long.
_FEEDBACK_CHARGE, _FEEDBACK_S, _FASTEST_FEEDBACK = 0.01, 600.0, 0.3
# In standard deviations: a reading counts for less beyond the first, and is wild beyond the second.
_DOUBTED, _WILD = 3.0, 8.0
# As factors on the model: wider than any cell, and only there to keep particles physical.
_MIN_RESISTANCE, _MAX_RESISTANCE = 0.05, 20.0
_MIN_DRAIN, _AGEING_THROUGHPUT = 0.3, 0.02


class Reading(NamedTuple):
    constants: Record
    curves: Floats
    shared: Record
    # The step's length, the change of the current over it, and the voltage at its end.
    step_s: float
    change_a: float
    voltage: float


@vector_kernel
def predict_voltages(reading: Reading, particles: Floats, voltages: Floats) -> None:
    """Each particle's voltage, without its bias."""
    constants, curves, shared = reading.constants, reading.curves, reading.shared
    factor, reference = shared.temperature_factor, constants.reference_current_a
    first, second = shared.currents[0] - reference, shared.currents[1] - reference
    third, fourth = shared.currents[2] - reference, shared.currents[3] - reference
    # Apart from the look-ups, this vectorises.
    rows = np.empty(voltages.size, np.uint32)
    for index in range(voltages.size):
        rows[index], voltages[index] = locate(particles[CHARGE, index])
    for index in range(voltages.size):
        row, share = np.uint64(rows[index]), voltages[index]
        # Resistances change too little within a row to be worth interpolating.
        drop = curves[row, 1] * first + curves[row, 2] * second
        drop += curves[row, 3] * third + curves[row, 4] * fourth
        open_circuit = read(curves, row, share, OPEN_CIRCUIT)
        voltages[index] = open_circuit - factor * particles[RESISTANCE, index] * drop


@kernel
def noise_variance(reading: Reading) -> float:
    """Of the error that does not last. Loggers seldom sample voltage and current at one instant."""
    constants, curves, shared, _, change_a, _ = reading
    row, _ = locate(shared.mean_charge)
    drop = 0.0
    for branch in range(BRANCHES):
        drop += curves[row, branch + 1] * abs(shared.currents[branch])
    error = (_DROP_ERROR * drop) ** 2 + (0.5 * curves[row, 1] * change_a) ** 2
    return float(constants.noise_v**2 + shared.temperature_factor**2 * error)


@helper
def _throughput(reading: Reading) -> float:
    return float(abs(reading.shared.currents[0]) * reading.step_s / reading.constants.capacity_c)


@vector_kernel
def _move(reading: Reading, particles: Floats, voltages: Floats, stream: Stream) -> None:
    constants, _, shared, step_s, change_a, _ = reading
    moved = _throughput(reading)
    walk = shared.evolution_gain * math.sqrt(moved)
    # When in the step the current changed is unknown.
    miscount = change_a * step_s / constants.capacity_c
    variance = (CHARGE_WALK * walk) ** 2 + _IDLE_WALK**2 * step_s / HOUR_S + miscount**2 / 12
    evolve(particles[CHARGE], math.sqrt(variance), stream)
    evolve(particles[RESISTANCE], RESISTANCE_WALK * walk, stream)
    _age_capacity(reading, particles, stream)
    drawn = shared.currents[0] * step_s / constants.capacity
    counts_energy, kept = constants.counts_energy > 0, _bias_kept(reading)
    for index in range(voltages.size):
        drain = particles[DRAIN, index] = max(particles[DRAIN, index], _MIN_DRAIN)
        used = drawn * drain * (voltages[index] if counts_energy else 1.0)
        charge = particles[CHARGE, index] - used
        particles[CHARGE, index] = min(max(charge, LOWEST_CHARGE), HIGHEST_CHARGE)
        resistance = particles[RESISTANCE, index]
        particles[RESISTANCE, index] = min(max(resistance, _MIN_RESISTANCE), _MAX_RESISTANCE)
        particles[BIAS, index] *= kept


@helper
def _bias_kept(reading: Reading) -> float:
    return math.exp(-_throughput(reading) / _BIAS_CHARGE - reading.step_s / _BIAS_S)


@helper
def _age_bias(reading: Reading) -> None:
    constants, shared, kept = reading.constants, reading.shared, _bias_kept(reading)
    shared.bias_variance = kept**2 * shared.bias_variance + (1 - kept**2) * constants.bias_v**2


@vector_kernel
def _advance(
    context: tuple[Reading, Floats], particles: Floats, log_weights: Floats, stream: Stream
) -> None:
    reading, weights = context
    constants, _, shared, step_s, _, voltage = reading
    # A wild voltage must not enter the count of energy.
    counted = min(max(voltage, 0.5 * constants.nominal_v), 1.5 * constants.nominal_v)
    voltages = np.empty(weights.size)
    for index in range(weights.size):
        voltages[index] = counted
    _move(reading, particles, voltages, stream)
    _age_bias(reading)
    predict_voltages(reading, particles, voltages)
    error = squares = bias = 0.0
    for index in range(weights.size):
        own_error = voltage - voltages[index] - particles[BIAS, index]
        error += weights[index] * own_error
        squares += weights[index] * own_error * own_error
        bias += weights[index] * particles[BIAS, index]
    shared.expected_v = voltage - error
    noise, spread = noise_variance(reading), max(squares - error**2, 0.0)
    surprise = error**2 / (noise + spread + constants.bias_v**2)
    if surprise > _WILD**2:
        shared.wild_voltages += 1
        return
    shared.wild_voltages, shared.wild_since = 0, shared.time
    pace = min(_throughput(reading) / _FEEDBACK_CHARGE + step_s / _FEEDBACK_S, _FASTEST_FEEDBACK)
    misfit = (error + bias) ** 2 / (noise + constants.bias_v**2)
    shared.evolution_gain = adapt_evolution(shared.evolution_gain, misfit, pace)
    noise *= max(_ERROR_S / step_s, 1.0) * max(surprise / _DOUBTED**2, 1.0)
    gain, precision, _ = scalar_correction(shared.bias_variance, noise)
    shared.bias_variance *= 1 - gain
    for index in range(weights.size):
        own_error = voltage - voltages[index] - particles[BIAS, index]
        log_weights[index] -= 0.5 * precision * own_error * own_error
        particles[BIAS, index] += gain * own_error


@inlined
def apply_voltage(reading: Reading, cloud: Cloud, stream: Stream) -> None:
    below = reading.constants.resample_below
    update_particles(_advance, (reading, cloud.weights), cloud, below, stream)


@inlined
def _age_capacity(reading: Reading, particles: Floats, stream: Stream) -> None:
    """The capacity's random walk, which is too slow to be worth a draw at every reading."""
    shared = reading.shared
    shared.unaged_throughput += _throughput(reading)
    if shared.unaged_throughput > _AGEING_THROUGHPUT:
        evolve(particles[DRAIN], _DRAIN_WALK * math.sqrt(shared.unaged_throughput), stream)
        shared.unaged_throughput = 0.0


@kernel
def _draw_voltages(reading: Reading, particles: Floats, voltages: Floats, stream: Stream) -> None:
    predict_voltages(reading, particles, voltages)
    for index in range(voltages.size):
        voltages[index] += particles[BIAS, index]
    evolve(voltages, math.sqrt(noise_variance(reading) + reading.shared.bias_variance), stream)


@inlined
def impute_voltage(reading: Reading, cloud: Cloud, stream: Stream) -> None:
    impute(_draw_voltages, _move, reading, cloud, int(reading.constants.imputations), stream)
    _age_bias(reading)


@kernel
def _move_unseen(reading: Reading, particles: Floats, step_s: float, stream: Stream) -> None:
    part = Reading(reading.constants, reading.curves, reading.shared, step_s, reading.change_a, 0.0)
    voltages = np.empty(particles.shape[1])
    predict_voltages(part, particles, voltages)
    _move(part, particles, voltages, stream)
    _age_bias(part)


@kernel
def predict_unseen(reading: Reading, particles: Floats, stream: Stream) -> None:
    usual_step_s = max(reading.shared.usual_step_s, 1.0)
    predict_steps(_move_unseen, reading, particles, reading.step_s, usual_step_s, stream)
