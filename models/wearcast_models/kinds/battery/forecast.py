"""Forecasts the time at which a battery's discharge will end.

A forecast starts from draws of the filter's particles, each with its own errors in the mean load
and in the end of the cell's curve. A predictor steps them through the future load until the charge
falls to the level at which the peak load reaches the cutoff voltage. The steps are sized to the
expected life, so the cost does not depend on how far off the end is.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats, Floats32, float_record
from wearcast_models.compiled import kernel, vector_kernel
from wearcast_models.filters.moments import weighted_mean
from wearcast_models.filters.weights import systematic_sample
from wearcast_models.kind import FAN_LEVELS, Belief
from wearcast_models.kinds.battery.cell_tables import (
    OPEN_CIRCUIT,
    TOTAL_RESISTANCE,
    CellTables,
    branch_currents,
    end_of_discharge_charge,
    locate_charge,
    locate_stress,
)
from wearcast_models.kinds.battery.charge_filter import CHARGE_WALK, RESISTANCE_WALK
from wearcast_models.kinds.battery.model import LAG_TIMES_S, BatteryModel
from wearcast_models.kinds.battery.settings import BatterySettings, Gaussians
from wearcast_models.kinds.battery.state import (
    BIAS,
    CHARGE,
    DISCHARGING,
    DRAIN,
    RESISTANCE,
    SHARED,
    BatteryState,
)
from wearcast_models.kinds.battery.usage import demand_per_ampere, present_stress
from wearcast_models.prediction.analytic import propagate_linear
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.failure_rule import acuna_failure_cdf
from wearcast_models.prediction.load import PEAK, MarkovLoad, learn_markov_chain, summarise_load
from wearcast_models.prediction.load_plan import LoadPlan
from wearcast_models.prediction.mixture import Mixture
from wearcast_models.prediction.monte_carlo import simulate_failures
from wearcast_models.prediction.problem import PredictionProblem, TimeStep
from wearcast_models.prediction.sigma_points import propagate_sigma_points
from wearcast_models.randomness import Stream
from wearcast_models.settings import YEAR_S

# More Markov states add nothing with a history of 256 intervals.
_LOAD_STATES = 8
# The expected life is crossed in about this many steps, however long it is.
_STEPS_PER_LIFE = 48
# A short history cannot fill a long step, so its intervals are stretched to this fraction of one.
_MIN_SHARE_OF_STEP = 0.7
# The first steps are even. Later ones lengthen, to reach the slowest trajectories in few steps.
_STEP_ENDS = np.cumsum(np.append(np.ones(72), 1.12 ** np.arange(1, 45)))
_MAX_LIFE_S = YEAR_S
_MIN_CHARGE_LEFT = 0.005
# The mean load may drift: by `_LOAD_DRIFT` of itself over a forecast as long as the history.
_LOAD_DRIFT, _MAX_LOAD_SPREAD, _LOAD_SKEW = 0.03, 0.8, 0.1
# The fraction by which holding the power, not the current, shortens a discharge.
_POWER_EFFECT = 0.1
# The relative error of the drop under a peak near empty, as a multiple of the model's `end_spread`.
_STRESS_ERROR_PER_END_SPREAD = 7.0
# Near the end, the voltage reveals the end point. Its error is at most this fraction of the charge
# left.
_END_ERROR_SHARE = 0.3

# The scalars of a belief. `discharge_rate` is the fraction of the capacity used per second.
# `load_spread` is the relative error of the mean load. `stress_a` is the steady current
# equivalent to the present load, minus the reference current and scaled for temperature.
# `elapsed_s` is the time since a planned load's schedule began.
_PARAMETERS = float_record(
    "step_s",
    "discharge_rate",
    "load_spread",
    "constant_power_share",
    "temperature_factor",
    "stress_a",
    "elapsed_s",
)
_PARAMETER_COUNT = len(_PARAMETERS.descr)
# Rows of the errors that a trajectory draws once.
_STRESS, _END, _LOAD = range(3)
_WALKS = np.array([CHARGE_WALK, RESISTANCE_WALK, 0.0])
_NO_PATHS = np.empty((0, 0))
_MIXTURE_PREDICTORS = {"sigma_points": propagate_sigma_points, "analytic": propagate_linear}


class OperatingConditions(NamedTuple):
    """A forecast holds these conditions fixed: the cell, the type of load and the temperature."""

    cell: CellTables
    # The probability that the load holds its power constant, rather than its current.
    constant_power_share: float = 0.0
    # The factor by which the temperature multiplies the resistances.
    temperature_factor: float = 1.0


class Forecaster:
    """Forecasts a battery's end of discharge and future charge from its particle filter's state."""

    def __init__(self, cell: CellTables, model: BatteryModel, settings: BatterySettings) -> None:
        self._cell, self._settings, self._end_spread = cell, settings, model.end_spread
        self._plan = _make_plan(cell, settings.planned_load) if settings.planned_load else None
        self._normals = _stratified_normals(settings.trajectories)
        # This is the noise over a whole discharge. Each forecast scales it to one second.
        self._noise = process_noise(_WALKS, settings.noise_mixture)

    def belief(self, state: BatteryState) -> Belief:
        """Return the particles and expected load that a forecast needs.

        The dict holds the `particles`, their `weights`, and the scalars of `_PARAMETERS` under the
        stored key `outlook`. Without a planned load, it also holds the learned Markov chain of the
        load as `loads`, `transition` and `start`. It is empty if the mean load does not discharge
        the battery.
        """
        parameters = np.zeros(_PARAMETER_COUNT)
        planned_a = self._plan.mean if self._plan else math.nan
        history = state.load_blocks, state.load_cursor
        if not _fill_parameters(self._cell, state.shared, history, planned_a, parameters):
            return {}
        belief = {"particles": state.particles[:BIAS].copy(), "weights": state.weights.copy()}
        if not self._plan:
            belief["loads"], belief["transition"], belief["start"] = _learn_load(
                *history, parameters
            )
        belief["outlook"] = parameters
        return belief

    def failure_level(self, belief: Belief) -> float:
        """Return the state of charge at which the heaviest expected load ends the discharge."""
        peaks_a = self._plan.peaks if self._plan else belief["loads"][PEAK]
        cloud = belief["particles"], belief["weights"]
        return _end_charge_under_peak(self._cell, cloud, belief["outlook"], max(peaks_a.tolist()))

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Return the distribution of the time to the end of discharge, in seconds."""
        conditions, problem = self._prepare_prediction(belief, stream)
        return predict_end_of_discharge(conditions, problem, self._settings, stream)

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        """Return quantiles of the state of charge `ahead` seconds from now, as [quantile, time]."""
        conditions, problem = self._prepare_prediction(belief, stream)
        step_ends = problem.load.step_ends
        paths = np.empty((step_ends.size + 1, problem.states.shape[1]))
        paths[0] = problem.states[CHARGE]
        _simulate(conditions, problem, paths[1:], stream, keeps_failed=True)
        fan = np.quantile(paths, FAN_LEVELS, axis=1).clip(0, 1)
        return np.array([np.interp(ahead, np.append(0, step_ends), row) for row in fan])

    def _prepare_prediction(
        self, belief: Belief, stream: Stream
    ) -> tuple[OperatingConditions, PredictionProblem]:
        parameters = belief["outlook"]
        step_s, discharge_rate, _, share, temperature_factor, _, elapsed_s = parameters.tolist()
        step_ends = step_s * _STEP_ENDS
        if self._plan:
            load = self._plan.loads_after(elapsed_s, step_ends)
        elif "loads" in belief:
            means, peaks = belief["loads"][:PEAK], belief["loads"][PEAK:]
            load = MarkovLoad(means, peaks, belief["transition"], belief["start"], step_ends)
        else:
            # This belief was made under a planned load that has since been removed from the
            # settings.
            current_a = np.full((1, 1), discharge_rate * self._cell.constants[0]["capacity_c"])
            load = MarkovLoad(current_a, current_a, np.ones((1, 1)), np.ones(1), step_ends)
        weights, means, covariances = self._noise
        noise = Mixture(weights, means * math.sqrt(discharge_rate), covariances * discharge_rate)
        cloud, errors = (belief["particles"], belief["weights"]), (self._normals, self._end_spread)
        states = _draw_states(self._cell, cloud, parameters, errors, stream)
        conditions = OperatingConditions(self._cell, share, temperature_factor)
        return conditions, PredictionProblem(states, noise, load)


@kernel
def _fill_parameters(
    cell: CellTables,
    shared_floats: Floats,
    history: tuple[Floats32, Floats],
    planned_a: float,
    out: Floats,
) -> bool:
    """Fill `out` with the `_PARAMETERS`. Return False if the mean load does not discharge.

    `planned_a` is the mean planned current, or NaN where the load is learned.
    """
    constants, shared = cell.constants[0], shared_floats.view(SHARED)[0]
    parameters = out.view(_PARAMETERS)[0]
    span_s, mean_a, error_a = summarise_load(history[0], history[1])
    is_learned = math.isnan(planned_a)
    mean_a = mean_a if is_learned else planned_a
    if mean_a <= 0:
        return False
    reference_a, temperature_factor = constants.reference_current_a, shared.temperature_factor
    end_charge = end_of_discharge_charge(
        constants, cell.limits, (mean_a - reference_a) * temperature_factor
    )
    left = max(shared.mean_charge - end_charge, _MIN_CHARGE_LEFT)
    life_s = min(left * constants.capacity_c / mean_a, _MAX_LIFE_S)
    parameters.step_s, parameters.discharge_rate = life_s / _STEPS_PER_LIFE, left / life_s
    parameters.temperature_factor = temperature_factor
    parameters.stress_a = (present_stress(constants, shared) - reference_a) * temperature_factor
    if is_learned:
        share = parameters.constant_power_share = shared.constant_power_share
        variance = (error_a / mean_a) ** 2 + _LOAD_DRIFT**2 * life_s / span_s
        variance += share * (1 - share) * _POWER_EFFECT**2
        parameters.load_spread = min(math.sqrt(variance), _MAX_LOAD_SPREAD)
    elif shared.phase == DISCHARGING:
        parameters.elapsed_s = shared.time - shared.discharge_start
    return True


@kernel
def _learn_load(blocks: Floats32, cursor: Floats, out: Floats) -> tuple[Floats, Floats, Floats]:
    """Learn the load's Markov chain, and set the `step_s` in `out` to suit the chain's step."""
    parameters = out.view(_PARAMETERS)[0]
    loads, transition, start, step_s = learn_markov_chain(
        blocks, cursor, _LOAD_STATES, parameters.step_s
    )
    parameters.step_s = max(step_s, _MIN_SHARE_OF_STEP * parameters.step_s)
    return loads, transition, start


@kernel
def _end_charge_under_peak(
    cell: CellTables, cloud: tuple[Floats, Floats], parameter_floats: Floats, peak_a: float
) -> float:
    constants, (particles, weights) = cell.constants[0], cloud
    parameters = parameter_floats.view(_PARAMETERS)[0]
    resistance = weighted_mean(particles[RESISTANCE], weights)
    peak_a /= demand_per_ampere(
        constants.nominal_v, parameters.constant_power_share, constants.cutoff_v
    )
    stress_a = (peak_a - constants.reference_current_a) * parameters.temperature_factor * resistance
    return max(end_of_discharge_charge(constants, cell.limits, stress_a), 0.0)


@kernel
def _draw_states(
    cell: CellTables,
    cloud: tuple[Floats, Floats],
    parameter_floats: Floats,
    errors: tuple[Floats, float],
    stream: Stream,
) -> Floats:
    """Draw state vectors from the particles, adding errors in the mean load and the end point."""
    constants, limits = cell.constants[0], cell.limits
    parameters = parameter_floats.view(_PARAMETERS)[0]
    (particles, weights), (normals, end_spread) = cloud, errors
    picks = systematic_sample(weights, normals.shape[1], stream)
    states = np.empty(normals.shape)
    for index, pick in enumerate(picks):
        charge, resistance = particles[CHARGE, pick], particles[RESISTANCE, pick]
        # The discharge has not ended yet, so a draw past the end point is reflected about it.
        left = abs(
            charge - end_of_discharge_charge(constants, limits, resistance * parameters.stress_a)
        )
        spread = min(end_spread, _END_ERROR_SHARE * left)
        resistance *= math.exp(_STRESS_ERROR_PER_END_SPREAD * spread * normals[_STRESS, index])
        end_charge = end_of_discharge_charge(constants, limits, resistance * parameters.stress_a)
        states[CHARGE, index] = end_charge + abs(
            charge + spread * normals[_END, index] - end_charge
        )
        states[RESISTANCE, index] = resistance
        load_error = math.exp(parameters.load_spread * normals[_LOAD, index])
        states[DRAIN, index] = particles[DRAIN, pick] * load_error
    return states


def process_noise(stds: Floats, shape: Gaussians | None = None) -> Mixture:
    """Return the noise of independent random walks, one for each standard deviation in `stds`.

    `shape` makes the noise of row `CHARGE` a Gaussian mixture. It lists (weight, mean, standard
    deviation), the last two in units of `stds[CHARGE]`. The mixture is shifted to a mean of zero.
    """
    weights, shifts, scales = np.transpose(shape or [(1.0, 0.0, 1.0)])
    weights = weights / weights.sum()
    means = np.zeros((weights.size, stds.size))
    covariances = np.array([np.diag(stds**2)] * weights.size)
    # Noise grows with the root of a step, so a mean other than zero would depend on the steps.
    means[:, CHARGE] = stds[CHARGE] * (shifts - weights @ shifts)
    covariances[:, CHARGE, CHARGE] *= scales**2
    return Mixture(weights, means, covariances)


def predict_end_of_discharge(
    conditions: OperatingConditions,
    problem: PredictionProblem,
    settings: BatterySettings,
    stream: Stream,
) -> RulDistribution:
    """Return the distribution of the time to the end of discharge, by the configured method.

    `settings.predictor` chooses Monte Carlo, sigma points or linear propagation. `problem` holds
    the future load, the process noise and draws of the present state vector. Their rows are the
    state of charge and the factors on resistance and on the rate of discharge.
    """
    first_passage, step_ends = settings.failure_rule == "first_passage", problem.load.step_ends
    if settings.predictor == "monte_carlo":
        times, failed = _simulate(conditions, problem, _NO_PATHS, stream, not first_passage)
        if first_passage:
            return RulDistribution.from_samples(times, step_ends[-1])
    else:
        propagate = _MIXTURE_PREDICTORS[settings.predictor]
        step = functools.partial(_step_model, conditions)
        failed = propagate(step, problem, settings.components, first_passage=first_passage)
    if not first_passage:
        failed = acuna_failure_cdf(step_ends, failed)
    return RulDistribution.from_cdf(np.append(0, step_ends), np.append(0, failed))


def _stratified_normals(count: int) -> Floats:
    """Return three uncorrelated rows of normal quantiles, which vary less than random draws."""
    ranks = (np.outer(np.sqrt([2, 3, 5]), np.arange(count)) % 1).argsort().argsort()
    levels = ((np.arange(count) + 0.5) / count).tolist()
    errors: Floats = np.array(list(map(NormalDist().inv_cdf, levels)))[ranks]
    # A history more often misses periods of heavy load than of light load, so this row is skewed.
    errors[_LOAD] += _LOAD_SKEW * (errors[_LOAD] ** 2 + 1)
    return errors


def _make_plan(cell: CellTables, schedule: list[tuple[float, float]]) -> LoadPlan:
    """Turn (duration, current) segments into a plan whose peaks are the segments' stresses."""
    durations_s, currents_a = np.array(schedule).T.copy()
    # A segment's stress is greatest at its end. The schedule is repeated until the slow branches
    # settle.
    rounds = math.ceil(min(5 * max(LAG_TIMES_S) / durations_s.sum(), 10_000)) + 1
    branches = branch_currents(np.tile(durations_s, rounds), np.tile(currents_a, rounds))
    peaks = branches[-len(schedule) :] @ cell.constants["stress_shares"][0]
    return LoadPlan(np.cumsum(durations_s), currents_a, peaks)


@vector_kernel
def _step_model(conditions: OperatingConditions, states: Floats, time_step: TimeStep) -> None:
    """Advance the trajectories by one time step; this is the model that the predictors call.

    The margin to failure is the charge left above the level at which the peak load ends a
    discharge.
    """
    cell, share, temperature_factor = conditions
    duration_s, means, peaks, before, after = time_step
    constants, curves, limits = cell.constants[0], cell.curves, cell.limits
    reference_a, per_capacity = constants.reference_current_a, duration_s / constants.capacity
    cutoff_v, counts_energy = constants.cutoff_v, constants.counts_energy > 0
    peak_scale = 1 / demand_per_ampere(constants.nominal_v, share, cutoff_v)
    nominal_v, min_stress_a = constants.nominal_v, constants.min_stress_a
    rows_per_a = constants.limit_steps_per_a
    # Look-ups have a loop of their own, so that the arithmetic around them vectorises. Until the
    # last loop the margins are scratch space: `before` holds the fraction of a row, and `after`
    # holds two row numbers side by side.
    rows = after.view(np.uint32)
    for index in range(means.size):
        stress_a = (
            (peaks[index] * peak_scale - reference_a)
            * temperature_factor
            * states[RESISTANCE, index]
        )
        rows[2 * index], before[index] = locate_stress(min_stress_a, rows_per_a, stress_a)
        rows[2 * index + 1] = locate_charge(states[CHARGE, index])[0]
    for index in range(means.size):
        low, high = limits[rows[2 * index]], limits[rows[2 * index] + np.uint32(1)]
        before[index] = low + before[index] * (high - low)
        after[index] = curves[rows[2 * index + 1], OPEN_CIRCUIT]
    # The published circuits, which alone count energy, have one resistance at every charge.
    resistance_ohm = curves[0, TOTAL_RESISTANCE]
    for index in range(means.size):
        open_circuit = max(after[index], cutoff_v)
        current_a = means[index] / demand_per_ampere(nominal_v, share, open_circuit)
        voltage = max(
            open_circuit - current_a * states[RESISTANCE, index] * resistance_ohm, cutoff_v
        )
        used = current_a * (voltage if counts_energy else 1.0) * per_capacity * states[DRAIN, index]
        before[index] = states[CHARGE, index] - before[index]
        states[CHARGE, index] -= used
        after[index] = before[index] - used


@kernel
def _simulate(
    conditions: OperatingConditions,
    problem: PredictionProblem,
    paths: Floats,
    stream: Stream,
    keeps_failed: bool,
) -> tuple[Floats, Floats]:
    return simulate_failures(_step_model, conditions, problem, paths, stream, keeps_failed)
