"""Defines the battery's particle filter: how particles move, and the likelihood of a voltage.

A circuit's voltage error lasts for minutes. Treated as independent noise, it would soon make the
filter certain of a wrong charge. So each particle tracks that bias in a scalar Kalman filter of its
own. The remaining error is correlated over seconds, so readings that come faster get less weight.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, inlined, kernel, vector_kernel
from wearcast_models.filters.extended_kalman import scalar_correction
from wearcast_models.filters.imputation import impute, predict_steps
from wearcast_models.filters.particle import adapt_evolution, evolve, update_particles
from wearcast_models.filters.weights import ParticleCloud
from wearcast_models.kinds.battery.cell_tables import (
    MAX_CHARGE,
    MIN_CHARGE,
    OPEN_CIRCUIT,
    Record,
    interpolate_curve,
    locate_charge,
)
from wearcast_models.kinds.battery.model import BRANCHES
from wearcast_models.kinds.battery.state import BIAS, CHARGE, DRAIN, RESISTANCE
from wearcast_models.randomness import Stream
from wearcast_models.settings import HOUR_S

# Standard deviations of the random walks over one whole discharge, before they are multiplied by
# `evolution_gain`. A feedback loop adapts that gain to the size of the voltage errors.
CHARGE_WALK, RESISTANCE_WALK, _DRAIN_WALK = 0.01, 0.15, 0.005
# The charge's random walk over an hour, from self-discharge and the current sensor's offset.
_IDLE_WALK = 0.001
# The bias decays by a factor of e over this much charge, or this long.
_BIAS_CHARGE, _BIAS_S = 0.15, 2 * HOUR_S
# The voltage error under load as a fraction of the drop, and its correlation time.
_DROP_ERROR, _ERROR_CORRELATION_S = 0.1, 10.0
# The feedback loop changes its gain by a factor of e over this much charge, or this long.
_FEEDBACK_CHARGE, _FEEDBACK_S, _MAX_FEEDBACK_RATE = 0.01, 600.0, 0.3
# A voltage gets less weight beyond the first threshold, and is ignored beyond the second.
_DOWNWEIGHT_SIGMAS, _OUTLIER_SIGMAS = 3.0, 8.0
# These bounds on the particles' factors are wider than any cell needs. They only keep particles
# physical.
_MIN_RESISTANCE, _MAX_RESISTANCE = 0.05, 20.0
_MIN_DRAIN, _AGEING_THROUGHPUT = 0.3, 0.02


class FilterStep(NamedTuple):
    """Bundles the inputs of one particle filter step: cell model, shared scalars and a reading.

    `constants` and `curves` come from `CellTables`. `shared` is the numpy record of the scalars
    that all particles have in common, which includes the present current.
    """

    constants: Record
    curves: Floats
    shared: Record
    # The step's length, the change of the current over it, and the voltage at its end.
    step_s: float
    change_a: float
    voltage: float


@vector_kernel
def predict_voltages(step: FilterStep, particles: Floats, voltages: Floats) -> None:
    """Fill `voltages` with the terminal voltage that each particle predicts at the step's current.

    `particles` is [variable, particle]. Each particle's bias, its estimate of the circuit model's
    slowly changing error, is not added.
    """
    constants, curves, shared = step.constants, step.curves, step.shared
    factor, reference = shared.temperature_factor, constants.reference_current_a
    first, second = shared.branch_currents_a[0] - reference, shared.branch_currents_a[1] - reference
    third, fourth = shared.branch_currents_a[2] - reference, shared.branch_currents_a[3] - reference
    # The table look-ups have a loop of their own, so that the first loop vectorises.
    rows = np.empty(voltages.size, np.uint32)
    for index in range(voltages.size):
        rows[index], voltages[index] = locate_charge(particles[CHARGE, index])
    for index in range(voltages.size):
        row, share = np.uint64(rows[index]), voltages[index]
        # Resistances change too little within a row to be worth interpolating.
        drop = curves[row, 1] * first + curves[row, 2] * second
        drop += curves[row, 3] * third + curves[row, 4] * fourth
        open_circuit = interpolate_curve(curves, row, share, OPEN_CIRCUIT)
        voltages[index] = open_circuit - factor * particles[RESISTANCE, index] * drop


@kernel
def noise_variance(step: FilterStep) -> float:
    """Return the variance of the short-lived voltage error, in V², without the slow model error.

    The variance grows with the voltage drop. It also grows with a change of current, because
    loggers seldom sample voltage and current at the same instant.
    """
    constants, curves, shared, _, change_a, _ = step
    row, _ = locate_charge(shared.mean_charge)
    drop = 0.0
    for branch in range(BRANCHES):
        drop += curves[row, branch + 1] * abs(shared.branch_currents_a[branch])
    error = (_DROP_ERROR * drop) ** 2 + (0.5 * curves[row, 1] * change_a) ** 2
    return float(constants.noise_v**2 + shared.temperature_factor**2 * error)


@helper
def _throughput(step: FilterStep) -> float:
    """Return the charge that flowed either way during the step, as a fraction of the capacity."""
    return float(abs(step.shared.branch_currents_a[0]) * step.step_s / step.constants.capacity_c)


@vector_kernel
def _propagate(step: FilterStep, particles: Floats, voltages: Floats, stream: Stream) -> None:
    """Add process noise to the particles, and subtract the charge drawn during the step.

    `voltages` holds one voltage per particle, for the circuits that count energy.
    """
    constants, _, shared, step_s, change_a, _ = step
    throughput = _throughput(step)
    walk = shared.evolution_gain * math.sqrt(throughput)
    # The current changed at an unknown time within the step.
    count_error = change_a * step_s / constants.capacity_c
    variance = (CHARGE_WALK * walk) ** 2 + _IDLE_WALK**2 * step_s / HOUR_S + count_error**2 / 12
    evolve(particles[CHARGE], math.sqrt(variance), stream)
    evolve(particles[RESISTANCE], RESISTANCE_WALK * walk, stream)
    _age_capacity(step, particles, stream)
    drawn = shared.branch_currents_a[0] * step_s / constants.capacity
    counts_energy, decay = constants.counts_energy > 0, _bias_decay(step)
    for index in range(voltages.size):
        drain = particles[DRAIN, index] = max(particles[DRAIN, index], _MIN_DRAIN)
        used = drawn * drain * (voltages[index] if counts_energy else 1.0)
        charge = particles[CHARGE, index] - used
        particles[CHARGE, index] = min(max(charge, MIN_CHARGE), MAX_CHARGE)
        resistance = particles[RESISTANCE, index]
        particles[RESISTANCE, index] = min(max(resistance, _MIN_RESISTANCE), _MAX_RESISTANCE)
        particles[BIAS, index] *= decay


@helper
def _bias_decay(step: FilterStep) -> float:
    return math.exp(-_throughput(step) / _BIAS_CHARGE - step.step_s / _BIAS_S)


@helper
def _propagate_bias_variance(step: FilterStep) -> None:
    constants, shared, decay = step.constants, step.shared, _bias_decay(step)
    shared.bias_variance = decay**2 * shared.bias_variance + (1 - decay**2) * constants.bias_v**2


@vector_kernel
def _propagate_and_weigh(
    context: tuple[FilterStep, Floats], particles: Floats, log_weights: Floats, stream: Stream
) -> None:
    """Propagate the particles, then weigh them by the voltage unless it is an outlier."""
    step, weights = context
    constants, _, shared, step_s, _, voltage = step
    # An outlier must not enter the energy count.
    clipped_v = min(max(voltage, 0.5 * constants.nominal_v), 1.5 * constants.nominal_v)
    voltages = np.empty(weights.size)
    for index in range(weights.size):
        voltages[index] = clipped_v
    _propagate(step, particles, voltages, stream)
    _propagate_bias_variance(step)
    predict_voltages(step, particles, voltages)
    mean_residual = squares = bias = 0.0
    for index in range(weights.size):
        residual = voltage - voltages[index] - particles[BIAS, index]
        mean_residual += weights[index] * residual
        squares += weights[index] * residual * residual
        bias += weights[index] * particles[BIAS, index]
    shared.expected_v = voltage - mean_residual
    noise, residual_variance = noise_variance(step), max(squares - mean_residual**2, 0.0)
    normalised_square = mean_residual**2 / (noise + residual_variance + constants.bias_v**2)
    if normalised_square > _OUTLIER_SIGMAS**2:
        shared.voltage_outliers += 1
        return
    shared.voltage_outliers, shared.last_inlier_at = 0, shared.time
    feedback_rate = min(
        _throughput(step) / _FEEDBACK_CHARGE + step_s / _FEEDBACK_S, _MAX_FEEDBACK_RATE
    )
    error_ratio = (mean_residual + bias) ** 2 / (noise + constants.bias_v**2)
    shared.evolution_gain = adapt_evolution(shared.evolution_gain, error_ratio, feedback_rate)
    noise *= max(_ERROR_CORRELATION_S / step_s, 1.0) * max(
        normalised_square / _DOWNWEIGHT_SIGMAS**2, 1.0
    )
    gain, precision, _ = scalar_correction(shared.bias_variance, noise)
    shared.bias_variance *= 1 - gain
    for index in range(weights.size):
        residual = voltage - voltages[index] - particles[BIAS, index]
        log_weights[index] -= 0.5 * precision * residual * residual
        particles[BIAS, index] += gain * residual


@inlined
def apply_voltage(step: FilterStep, cloud: ParticleCloud, stream: Stream) -> None:
    """Update the particle cloud in place with one reading of voltage and current.

    The particles are advanced by the current, weighted by the voltage unless it is an outlier, and
    resampled if that is due. `step.shared` changes too.
    """
    resample_below = step.constants.resample_below
    update_particles(_propagate_and_weigh, (step, cloud.weights), cloud, resample_below, stream)


@inlined
def _age_capacity(step: FilterStep, particles: Floats, stream: Stream) -> None:
    """Apply the capacity's random walk in batches: it is too slow to merit a draw per reading."""
    shared = step.shared
    shared.throughput_since_ageing += _throughput(step)
    if shared.throughput_since_ageing > _AGEING_THROUGHPUT:
        evolve(particles[DRAIN], _DRAIN_WALK * math.sqrt(shared.throughput_since_ageing), stream)
        shared.throughput_since_ageing = 0.0


@kernel
def _draw_voltages(step: FilterStep, particles: Floats, voltages: Floats, stream: Stream) -> None:
    predict_voltages(step, particles, voltages)
    for index in range(voltages.size):
        voltages[index] += particles[BIAS, index]
    evolve(voltages, math.sqrt(noise_variance(step) + step.shared.bias_variance), stream)


@inlined
def impute_voltage(step: FilterStep, cloud: ParticleCloud, stream: Stream) -> None:
    """Advance the particles over a reading whose voltage is missing, by multiple imputation."""
    impute(_draw_voltages, _propagate, step, cloud, int(step.constants.imputations), stream)
    _propagate_bias_variance(step)


@kernel
def _propagate_without_voltage(
    step: FilterStep, particles: Floats, step_s: float, stream: Stream
) -> None:
    substep = FilterStep(step.constants, step.curves, step.shared, step_s, step.change_a, 0.0)
    voltages = np.empty(particles.shape[1])
    predict_voltages(substep, particles, voltages)
    _propagate(substep, particles, voltages, stream)
    _propagate_bias_variance(substep)


@kernel
def predict_without_voltage(step: FilterStep, particles: Floats, stream: Stream) -> None:
    """Advance the particles through a time with no measured voltage, leaving their weights alone.

    This is n-step prediction: the time is crossed in a bounded number of small steps.
    """
    usual_step_s = max(step.shared.usual_step_s, 1.0)
    predict_steps(_propagate_without_voltage, step, particles, step.step_s, usual_step_s, stream)
