"""From a battery's state to the time at which its discharge will end."""

import functools
import math

import numpy as np

from wearcast_models.arrays import Floats, Floats32
from wearcast_models.compiled import kernel, vector_kernel
from wearcast_models.filters.weights import systematic_sample
from wearcast_models.kind import FAN_LEVELS, Belief
from wearcast_models.kinds.battery.cell import (
    OPEN_CIRCUIT,
    TOTAL_RESISTANCE,
    Cell,
    Record,
    branch_currents,
    end_of_discharge,
    locate,
    read,
)
from wearcast_models.kinds.battery.charge_filter import CHARGE_WALK, RESISTANCE_WALK
from wearcast_models.kinds.battery.model import LAG_TIMES_S, BatteryModel
from wearcast_models.kinds.battery.settings import BatterySettings
from wearcast_models.kinds.battery.state import (
    CHARGE,
    DISCHARGING,
    DRAIN,
    RESISTANCE,
    SHARED,
    BatteryState,
)
from wearcast_models.kinds.battery.usage import demand_per_ampere, power_share, present_stress
from wearcast_models.prediction.analytic import propagate_linear
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.failure_rule import printed_rule
from wearcast_models.prediction.load import MEAN, PEAK, Load, learn_chain, summarise_load
from wearcast_models.prediction.load_plan import LoadPlan
from wearcast_models.prediction.mixture import Mixture
from wearcast_models.prediction.monte_carlo import simulate_failures
from wearcast_models.prediction.sigma_points import propagate_sigma_points
from wearcast_models.randomness import Stream, normal
from wearcast_models.settings import YEAR_S

# The belief's `outlook`.
_STEP_S, _LIFE_S, _LOAD_SPREAD, _POWER_SHARE, _COLDNESS, _STRESS_A, _ELAPSED_S = range(7)

_LOAD_STATES = 8
# The expected life is crossed in about this many steps, however long it is.
_STEPS_PER_LIFE = 64
# Twice that many are even. Later ones lengthen, to reach the slowest trajectories in few steps.
_STEP_ENDS = np.cumsum(np.append(np.ones(2 * _STEPS_PER_LIFE), 1.1 ** np.arange(1, 49)))
_LONGEST_LIFE_S = YEAR_S
_LEAST_CHARGE_LEFT = 0.005
# A load may change its ways: by this share when the forecast reaches as far as the history does.
_LOAD_DRIFT, _MOST_LOAD_SPREAD = 0.03, 1.0
# The error of the drop under a peak near empty, as a share of the model's `end_spread`.
_STRESS_ERROR_PER_END_SPREAD = 10.0
# Near the end the voltage shows where it lies, so its error is at most this share of the way left.
_END_ERROR_SHARE = 0.3

_NO_PATHS = np.empty((0, 0))
_MIXTURE_PREDICTORS = {"sigma_points": propagate_sigma_points, "analytic": propagate_linear}


class Forecaster:
    def __init__(self, cell: Cell, model: BatteryModel, settings: BatterySettings) -> None:
        self._cell, self._settings, self._end_spread = cell, settings, model.end_spread
        self._plan = _make_plan(cell, settings.planned_load) if settings.planned_load else None
        self._planned_a = self._plan.mean if self._plan else math.nan

    def belief(self, state: BatteryState) -> Belief:
        """Empty until there is a load to forecast under."""
        particles, states, transition, outlook = _summarise(
            self._cell.constants,
            self._cell.limits,
            state.particles,
            state.weights,
            state.shared,
            state.load_blocks,
            state.load_cursor,
            self._planned_a,
        )
        if math.isnan(outlook[_LIFE_S]):
            return {}
        return {"particles": particles, "states": states, "chain": transition, "outlook": outlook}

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        outlook = belief["outlook"]
        states, noise_std, load = self._start(belief, stream)
        share, coldness = outlook[_POWER_SHARE], outlook[_COLDNESS]
        return predict_end(
            self._cell, self._settings, states, noise_std, load, stream, share, coldness
        )

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        outlook = belief["outlook"]
        states, noise_std, load = self._start(belief, stream)
        paths = np.empty((load.step_ends.size + 1, states.shape[1]))
        paths[0] = states[CHARGE]
        context = (*self._cell, outlook[_POWER_SHARE], outlook[_COLDNESS])
        _simulate(*context, states, noise_std, *load, paths[1:], stream)
        fan = np.quantile(paths, FAN_LEVELS, axis=1).clip(0, 1)
        return np.array([np.interp(ahead, np.append(0, load.step_ends), row) for row in fan])

    def _start(self, belief: Belief, stream: Stream) -> tuple[Floats, Floats, Load]:
        """The trajectories' states, their process noise, and the load."""
        outlook, chain, states = belief["outlook"], belief["chain"], belief["states"]
        step_ends = outlook[_STEP_S] * _STEP_ENDS
        if self._plan:
            load = self._plan.from_time(outlook[_ELAPSED_S], step_ends)
        else:
            load = Load(states[None, MEAN], states[None, PEAK], chain[:-1], chain[-1], step_ends)
        drawn, noise_std = _draw_states(
            self._cell.constants,
            self._cell.limits,
            belief["particles"],
            outlook,
            self._end_spread,
            self._settings.trajectories,
            stream,
        )
        return drawn, noise_std, load


def predict_end(
    cell: Cell,
    settings: BatterySettings,
    states: Floats,
    noise_std: Floats,
    load: Load,
    stream: Stream,
    power_share: float = 0.0,
    coldness: float = 1.0,
) -> RulDistribution:
    """Run the chosen predictor from equally likely `states`, whose rows are as the particles'."""
    first_passage = settings.failure_rule == "first_passage"
    context = (*cell, power_share, coldness)
    if settings.predictor == "monte_carlo":
        times, failed = _simulate(*context, states, noise_std, *load, _NO_PATHS, stream)
        if first_passage:
            return RulDistribution.from_samples(times, load.step_ends[-1])
    else:
        noise = Mixture(np.ones(1), np.zeros((1, len(states))), np.diag(noise_std**2)[None])
        step = functools.partial(_step, context)
        failed = _MIXTURE_PREDICTORS[settings.predictor](
            step, states, noise, load, settings.components, first_passage=first_passage
        )
    if not first_passage:
        failed = printed_rule(load.step_ends, failed)
    return RulDistribution.from_cdf(np.append(0, load.step_ends), np.append(0, failed))


def _make_plan(cell: Cell, schedule: list[tuple[float, float]]) -> LoadPlan:
    durations_s, currents_a = np.array(schedule).T.copy()
    # A segment's stress is greatest at its end, once the slow branches have settled into the round.
    rounds = math.ceil(min(5 * max(LAG_TIMES_S) / durations_s.sum(), 10_000)) + 1
    branches = branch_currents(np.tile(durations_s, rounds), np.tile(currents_a, rounds))
    peaks = branches[-len(schedule) :] @ cell.constants["stress_shares"][0]
    return LoadPlan(np.cumsum(durations_s), currents_a, peaks)


@kernel
def _summarise(
    constants_array: Floats,
    limits: Floats,
    particles: Floats,
    weights: Floats,
    shared_array: Floats,
    blocks: Floats32,
    cursor: Floats,
    planned_a: float,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The weights go in the particles' last row, and the chain's start in the transition's."""
    constants: Record = constants_array[0]
    shared: Record = shared_array.view(SHARED)[0]
    weighted = particles.copy()
    for index in range(weights.size):
        weighted[-1, index] = weights[index]
    span_s, mean_a, error_a = summarise_load(blocks, cursor)
    is_planned = not math.isnan(planned_a)
    outlook = np.zeros(_ELAPSED_S + 1)
    outlook[_COLDNESS] = shared.temperature_factor
    outlook[_STRESS_A] = present_stress(constants, shared)
    if shared.phase == DISCHARGING:
        outlook[_ELAPSED_S] = shared.time - shared.discharge_start
    mean_a = planned_a if is_planned else mean_a
    empty = end_of_discharge(constants, limits, mean_a - constants.reference_current_a)
    left_c = max(shared.mean_charge - empty, _LEAST_CHARGE_LEFT) * constants.capacity_c
    life_s = min(left_c / mean_a, _LONGEST_LIFE_S) if mean_a > 0 else math.nan
    outlook[_LIFE_S], outlook[_STEP_S] = life_s, life_s / _STEPS_PER_LIFE
    if is_planned or math.isnan(life_s):
        return weighted, np.empty((2, 0)), np.empty((0, 0)), outlook
    states, transition, start, step_s = learn_chain(blocks, cursor, _LOAD_STATES, outlook[_STEP_S])
    chain = np.empty((start.size + 1, start.size))
    for target in range(start.size):
        chain[-1, target] = start[target]
        for source in range(start.size):
            chain[source, target] = transition[source, target]
    # A young history cannot fill a long step, so its blocks are stretched.
    outlook[_STEP_S] = max(step_s, 0.7 * outlook[_STEP_S])
    variance = (error_a / mean_a) ** 2 + _LOAD_DRIFT**2 * life_s / span_s
    outlook[_LOAD_SPREAD] = min(math.sqrt(variance), _MOST_LOAD_SPREAD)
    outlook[_POWER_SHARE] = power_share(shared)
    return weighted, states, chain, outlook


@kernel
def _draw_states(
    constants_array: Floats,
    limits: Floats,
    particles: Floats,
    outlook: Floats,
    end_spread: float,
    count: int,
    stream: Stream,
) -> tuple[Floats, Floats]:
    """Draw from the particles, and add what is unknown of the load's mean and of the cell's end."""
    constants: Record = constants_array[0]
    states = np.empty((DRAIN + 1, count))
    picks = systematic_sample(particles[-1], count, stream)
    stress_a = (outlook[_STRESS_A] - constants.reference_current_a) * outlook[_COLDNESS]
    mean_left = 0.0
    for index in range(count):
        charge, resistance = particles[CHARGE, picks[index]], particles[RESISTANCE, picks[index]]
        # The discharge has not ended yet, so a draw that says it has is mirrored.
        empty = end_of_discharge(constants, limits, resistance * stress_a)
        left = abs(charge - empty)
        mean_left += left / count
        error = min(end_spread, _END_ERROR_SHARE * left)
        resistance *= math.exp(_STRESS_ERROR_PER_END_SPREAD * error * normal(stream))
        left += empty - end_of_discharge(constants, limits, resistance * stress_a)
        empty = end_of_discharge(constants, limits, resistance * stress_a)
        states[CHARGE, index] = empty + abs(left + error * normal(stream))
        states[RESISTANCE, index] = resistance
        load_gain = math.exp(outlook[_LOAD_SPREAD] * normal(stream))
        states[DRAIN, index] = particles[DRAIN, picks[index]] * load_gain
    pace = math.sqrt(mean_left / outlook[_LIFE_S])
    return states, np.array([CHARGE_WALK * pace, RESISTANCE_WALK * pace, 0.0])


@vector_kernel
def _step(
    context: tuple[Floats, Floats, Floats, float, float],
    states: Floats,
    means: Floats,
    peaks: Floats,
    duration_s: float,
    before: Floats,
    after: Floats,
) -> None:
    """The predictors' model. Its margin is the charge left above the end under the peak."""
    constants_array, curves, limits, share, coldness = context
    constants: Record = constants_array[0]
    reference_a, per_capacity = constants.reference_current_a, duration_s / constants.capacity
    peak_scale = 1 / demand_per_ampere(constants, share, constants.cutoff_v)
    for index in range(means.size):
        stress_a = (peaks[index] * peak_scale - reference_a) * coldness * states[RESISTANCE, index]
        before[index] = states[CHARGE, index] - end_of_discharge(constants, limits, stress_a)
    for index in range(means.size):
        row, within = locate(states[CHARGE, index])
        open_circuit = read(curves, row, within, OPEN_CIRCUIT)
        flow = means[index] / demand_per_ampere(
            constants, share, max(open_circuit, constants.cutoff_v)
        )
        if constants.counts_energy:
            flow *= max(
                open_circuit - flow * states[RESISTANCE, index] * curves[row, TOTAL_RESISTANCE],
                constants.cutoff_v,
            )
        used = flow * per_capacity * states[DRAIN, index]
        states[CHARGE, index] -= used
        after[index] = before[index] - used


@kernel
def _simulate(
    constants: Floats,
    curves: Floats,
    limits: Floats,
    share: float,
    coldness: float,
    states: Floats,
    noise_std: Floats,
    means: Floats,
    peaks: Floats,
    transition: Floats,
    start: Floats,
    step_ends: Floats,
    paths: Floats,
    stream: Stream,
) -> tuple[Floats, Floats]:
    context = (constants, curves, limits, share, coldness)
    load = Load(means, peaks, transition, start, step_ends)
    return simulate_failures(_step, context, states, noise_std, load, paths, stream)
