"""From a battery's state to the time at which its discharge will end."""

import functools
import math

import numpy as np
from scipy.special import ndtri

from wearcast_models.arrays import Floats
from wearcast_models.compiled import kernel, vector_kernel
from wearcast_models.filters.weights import systematic_sample
from wearcast_models.kind import FAN_LEVELS, Belief
from wearcast_models.kinds.battery.cell import (
    OPEN_CIRCUIT,
    TOTAL_RESISTANCE,
    Cell,
    Record,
    branch_currents,
    locate,
    read_limit,
)
from wearcast_models.kinds.battery.charge_filter import CHARGE_WALK, RESISTANCE_WALK
from wearcast_models.kinds.battery.model import LAG_TIMES_S, BatteryModel
from wearcast_models.kinds.battery.settings import BatterySettings
from wearcast_models.kinds.battery.state import (
    BIAS,
    CHARGE,
    DISCHARGING,
    DRAIN,
    RESISTANCE,
    SHARED,
    BatteryState,
)
from wearcast_models.kinds.battery.usage import demand_per_ampere
from wearcast_models.prediction.analytic import propagate_linear
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.failure_rule import printed_rule
from wearcast_models.prediction.load import PEAK, Load, learn_chain, summarise_load
from wearcast_models.prediction.load_plan import LoadPlan
from wearcast_models.prediction.mixture import Mixture
from wearcast_models.prediction.monte_carlo import simulate_failures
from wearcast_models.prediction.sigma_points import propagate_sigma_points
from wearcast_models.randomness import Stream
from wearcast_models.settings import YEAR_S

# The belief's `outlook`. The pace is the share of the capacity that a second takes.
_STEP_S, _PACE, _LOAD_SPREAD, _POWER_SHARE, _COLDNESS, _STRESS_A, _ELAPSED_S = range(7)

_LOAD_STATES = 8
# The expected life is crossed in about this many steps, however long it is.
_STEPS_PER_LIFE = 48
# The first steps are even. Later ones lengthen, to reach the slowest trajectories in few steps.
_STEP_ENDS = np.cumsum(np.append(np.ones(72), 1.12 ** np.arange(1, 45)))
_LONGEST_LIFE_S = YEAR_S
_LEAST_CHARGE_LEFT = 0.005
# A load may change its ways: by this share when the forecast reaches as far as the history does.
_LOAD_DRIFT, _MOST_LOAD_SPREAD, _LOAD_SKEW = 0.03, 0.8, 0.1
# The share by which holding the power, not the current, shortens a discharge.
_POWER_EFFECT = 0.1
# The error of the drop under a peak near empty, as a share of the model's `end_spread`.
_STRESS_ERROR_PER_END_SPREAD = 7.0
# Near the end the voltage shows where it lies, so its error is at most this share of the way left.
_END_ERROR_SHARE = 0.3

_WALKS = np.array([CHARGE_WALK, RESISTANCE_WALK, 0.0])
_NO_PATHS = np.empty((0, 0))
_MIXTURE_PREDICTORS = {"sigma_points": propagate_sigma_points, "analytic": propagate_linear}


class Forecaster:
    def __init__(self, cell: Cell, model: BatteryModel, settings: BatterySettings) -> None:
        self._cell, self._settings, self._end_spread = cell, settings, model.end_spread
        self._plan = _make_plan(cell, settings.planned_load) if settings.planned_load else None
        self._errors = _even_errors(settings.trajectories)

    def belief(self, state: BatteryState) -> Belief:
        """Empty until there is a load to forecast under."""
        constants, shared = self._cell.constants[0], state.shared.view(SHARED)[0]
        span_s, mean_a, error_a = summarise_load(state.load_blocks, state.load_cursor)
        mean_a = self._plan.mean if self._plan else mean_a
        if mean_a <= 0:
            return {}
        reference_a, coldness = constants["reference_current_a"], shared["temperature_factor"]
        left = shared["mean_charge"] - self._cell.end_of_discharge(
            (mean_a - reference_a) * coldness
        )
        left = max(float(left), _LEAST_CHARGE_LEFT)
        life_s = min(left * constants["capacity_c"] / mean_a, _LONGEST_LIFE_S)
        outlook = np.zeros(_ELAPSED_S + 1)
        outlook[_STEP_S], outlook[_PACE] = life_s / _STEPS_PER_LIFE, left / life_s
        outlook[_COLDNESS] = coldness
        outlook[_STRESS_A] = (
            constants["stress_shares"] @ shared["currents"] - reference_a
        ) * coldness
        belief = {"particles": state.particles[:BIAS].copy(), "weights": state.weights.copy()}
        if self._plan:
            is_under_way = shared["phase"] == DISCHARGING
            outlook[_ELAPSED_S] = shared["time"] - shared["discharge_start"] if is_under_way else 0
            return belief | {"outlook": outlook}
        states, transition, start, step_s = learn_chain(
            state.load_blocks, state.load_cursor, _LOAD_STATES, outlook[_STEP_S]
        )
        # A young history cannot fill a long step, so its blocks are stretched.
        outlook[_STEP_S] = max(step_s, 0.7 * outlook[_STEP_S])
        share = outlook[_POWER_SHARE] = shared["power_share"]
        variance = (error_a / mean_a) ** 2 + _LOAD_DRIFT**2 * life_s / span_s
        variance += share * (1 - share) * _POWER_EFFECT**2
        outlook[_LOAD_SPREAD] = min(math.sqrt(variance), _MOST_LOAD_SPREAD)
        return belief | {
            "outlook": outlook,
            "loads": states,
            "transition": transition,
            "start": start,
        }

    def failure_level(self, belief: Belief) -> float:
        """The charge at which the heaviest load that is foreseen would end the discharge."""
        constants, outlook = self._cell.constants[0], belief["outlook"]
        peak_a = self._plan.peaks.max() if self._plan else belief["loads"][PEAK].max()
        share = outlook[_POWER_SHARE]
        peak_a /= 1 - share + share * constants["cutoff_v"] / constants["nominal_v"]
        scale = outlook[_COLDNESS] * (belief["particles"][RESISTANCE] @ belief["weights"])
        stress_a = (peak_a - constants["reference_current_a"]) * scale
        return max(float(self._cell.end_of_discharge(stress_a)), 0.0)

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
        context = (*self._cell[:3], outlook[_POWER_SHARE], outlook[_COLDNESS])
        _simulate(*context, states, noise_std, *load, paths[1:], stream)
        fan = np.quantile(paths, FAN_LEVELS, axis=1).clip(0, 1)
        return np.array([np.interp(ahead, np.append(0, load.step_ends), row) for row in fan])

    def _start(self, belief: Belief, stream: Stream) -> tuple[Floats, Floats, Load]:
        """The trajectories' states, their process noise, and the load."""
        outlook = belief["outlook"]
        step_ends = outlook[_STEP_S] * _STEP_ENDS
        if self._plan:
            load = self._plan.from_time(outlook[_ELAPSED_S], step_ends)
        elif "loads" in belief:
            means, peaks = belief["loads"][:, None]
            load = Load(means, peaks, belief["transition"], belief["start"], step_ends)
        else:
            # The plan was withdrawn while this belief was on its way.
            current_a = np.full((1, 1), outlook[_PACE] * self._cell.constants[0]["capacity_c"])
            load = Load(current_a, current_a, np.ones((1, 1)), np.ones(1), step_ends)
        noise_std = math.sqrt(outlook[_PACE]) * _WALKS
        return self._draw_states(belief, stream), noise_std, load

    def _draw_states(self, belief: Belief, stream: Stream) -> Floats:
        """Draw particles, and add what is unknown of the load's mean and of the cell's end."""
        outlook, count = belief["outlook"], self._settings.trajectories
        states = belief["particles"].take(systematic_sample(belief["weights"], count, stream), 1)
        charges, resistances, drains = states
        stress_errors, end_errors, load_errors = self._errors
        # The discharge has not ended yet, so a draw that says it has is mirrored.
        left = np.abs(charges - self._cell.end_of_discharge(resistances * outlook[_STRESS_A]))
        spread = np.minimum(self._end_spread, _END_ERROR_SHARE * left)
        resistances *= np.exp(_STRESS_ERROR_PER_END_SPREAD * spread * stress_errors)
        empty = self._cell.end_of_discharge(resistances * outlook[_STRESS_A])
        charges[:] = empty + np.abs(charges + spread * end_errors - empty)
        drains *= np.exp(outlook[_LOAD_SPREAD] * load_errors)
        return states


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
    context = (*cell[:3], power_share, coldness)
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


def _even_errors(count: int) -> Floats:
    """Three unrelated rows of standard normal quantiles, which are steadier than random draws."""
    ranks = (np.outer(np.sqrt([2, 3, 5]), np.arange(count)) % 1).argsort().argsort()
    errors: Floats = ndtri((ranks + 0.5) / count)
    # The last row is for the load. A history more often misses heavy spells than light ones.
    errors[-1] += _LOAD_SKEW * (errors[-1] ** 2 + 1)
    return errors


def _make_plan(cell: Cell, schedule: list[tuple[float, float]]) -> LoadPlan:
    durations_s, currents_a = np.array(schedule).T.copy()
    # A segment's stress is greatest at its end, once the slow branches have settled into the round.
    rounds = math.ceil(min(5 * max(LAG_TIMES_S) / durations_s.sum(), 10_000)) + 1
    branches = branch_currents(np.tile(durations_s, rounds), np.tile(currents_a, rounds))
    peaks = branches[-len(schedule) :] @ cell.constants["stress_shares"][0]
    return LoadPlan(np.cumsum(durations_s), currents_a, peaks)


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
    cutoff_v, counts_energy = constants.cutoff_v, constants.counts_energy > 0
    peak_scale = 1 / demand_per_ampere(constants.nominal_v, share, cutoff_v)
    nominal_v, least_a = constants.nominal_v, constants.least_stress_a
    rows_per_a = constants.limit_steps_per_a
    # Look-ups have loops of their own, so that the arithmetic around them vectorises.
    for index in range(means.size):
        stress_a = (peaks[index] * peak_scale - reference_a) * coldness * states[RESISTANCE, index]
        before[index] = (stress_a - least_a) * rows_per_a
    for index in range(means.size):
        before[index] = states[CHARGE, index] - read_limit(limits, before[index])
        after[index] = curves[locate(states[CHARGE, index])[0], OPEN_CIRCUIT]
    # The published circuits, which alone count energy, have one resistance at every charge.
    resistance_ohm = curves[0, TOTAL_RESISTANCE]
    for index in range(means.size):
        open_circuit = max(after[index], cutoff_v)
        current_a = means[index] / demand_per_ampere(nominal_v, share, open_circuit)
        voltage = max(
            open_circuit - current_a * states[RESISTANCE, index] * resistance_ohm, cutoff_v
        )
        used = current_a * (voltage if counts_energy else 1.0) * per_capacity * states[DRAIN, index]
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
