"""Times `FuelCell.track` and `Pv.track` against FilterPy's extended and ensemble Kalman filters.

    python -m benchmarks.peers.kalman --peer-python PATH

PATH is the interpreter of an environment that holds requirements-kalman.txt. Both sides start from
the same state and filter the same simulated readings. Wearcast also screens them, learns their
noise and judges failure; FilterPy is handed the noise that Wearcast learned.
"""

import copy
import math
from typing import Any

import numpy as np

from benchmarks.accuracy.scoring import print_table
from benchmarks.peers import timing
from benchmarks.peers.serving import Task
from benchmarks.peers.timing import Peer, agreement_row, local_side, run_interleaved, time_row
from wearcast_models.arrays import Rows
from wearcast_models.kind import UNCHANGED, Kind
from wearcast_models.kinds.fuel_cell import FuelCell, physics, simulator
from wearcast_models.kinds.fuel_cell.settings import FuelCellSettings
from wearcast_models.kinds.fuel_cell.state import AGEING, RATE, REVERSIBLE
from wearcast_models.kinds.pv import Pv, corrosion
from wearcast_models.kinds.pv.settings import PvSettings
from wearcast_models.randomness import new_stream
from wearcast_models.settings import HOUR_S

_STACK_SETTLING, _STACK_READINGS = 2000, 5000
# Neither filter draws random numbers, so they may differ only by rounding.
_STACK_TOLERANCE = 1e-9
_MODULE_READINGS, _MODULE_STRETCH = 2000, 150


def track(kind: Kind, state: Any, rows: Rows, seed: int) -> Any:
    """Track all the rows, continuing past changes of status, and return the updated state."""
    stream = new_stream(seed)
    while len(rows) and (last := kind.track(state, rows, stream)) != UNCHANGED:
        rows = rows[last + 1 :]
    return state


def tracking(kind: Kind, start: Any, rows: Rows) -> Task:
    """Return a task that tracks the rows from a copy of `start` and answers with the health."""

    def task(seed: int):
        state = copy.deepcopy(start)
        return lambda: kind.estimate(track(kind, state, rows, seed)).health

    return task


def stack_inputs(stack: FuelCell, start: Any, rows: Rows) -> dict[str, Any]:
    """Return FilterPy's inputs for a fuel cell stack.

    Each reading comes with the noise that Wearcast has learned by then, and whether Wearcast
    applied it.
    """
    state, noise, readings = copy.deepcopy(start), simulator.MODEL.noise, []
    for row in rows:
        scalars, mean, covariance = (
            state.tracker.scalars.copy(),
            state.tracker.mean,
            state.tracker.covariance,
        )
        step_s = row[0] - scalars["time"]
        watched_s = scalars["watched_s"] + step_s + noise.reversible_time_s
        intensity = noise.rate_wander**2 * (mean[RATE] ** 2 + covariance[RATE, RATE]) / watched_s
        variances = (
            scalars["reversible_variance"] / scalars["slope"] ** 2,
            scalars["noise_variance"],
        )
        track(stack, state, row[None], 0)
        is_applied = bool(state.tracker.scalars["readings"] > scalars["readings"])
        readings.append([*row[1:3], step_s, intensity, *variances, is_applied])
    return {
        "curve": physics.stack_curve(simulator.MODEL.curve, simulator.MODEL.cells)[:6],
        "swing_time_s": noise.reversible_time_s,
        "mean": start.tracker.mean[[AGEING, RATE, REVERSIBLE]].tolist(),
        "covariance": start.tracker.covariance.tolist(),
        "readings": readings,
    }


def compare_stacks(peer: Peer) -> tuple[list[str], list[str]]:
    """Run both extended Kalman filters on a fuel cell, and return rows of times and answers."""
    model, rows = simulator.MODEL, simulator.automotive_stack(0).rows.copy()
    rows[:, 3] = math.nan
    curve = model.curve.model_copy(update={"resistance_ohm": 1.001 * model.curve.resistance_ohm})
    stack, mistaken = (
        FuelCell(FuelCellSettings(), stack_model)
        for stack_model in (model, model.model_copy(update={"curve": curve}))
    )
    start = track(stack, stack.start_track(new_stream(0)), rows[:_STACK_SETTLING], 0)
    rows = rows[_STACK_SETTLING:][:_STACK_READINGS]
    ours, wrong, theirs = run_interleaved(
        local_side(tracking(stack, start, rows)),
        local_side(tracking(mistaken, start, rows)),
        peer("extended", stack_inputs(stack, start, rows)),
    )
    title, fault = "`FuelCell.track`, a reading, 3 states", ("0.1% more resistance", wrong)
    return (
        time_row(title, ours.seconds / len(rows), "FilterPy, EKF", theirs.seconds / len(rows)),
        agreement_row("ageing, FilterPy", ours, theirs, fault, _STACK_TOLERANCE),
    )


def module_features(module: Pv, count: int) -> Rows:
    """Return `count` conditioned readings of a simulated PV module's power loss."""
    rows, ages = np.full((count, 6), math.nan), np.arange(1, count + 1) / count
    rows[:, 0] = 3000 * HOUR_S * ages
    rows[:, 1] = -np.expm1(-0.2 * ages**2) + np.random.default_rng(0).normal(0, 0.01, count)
    return module.condition(module.start_condition("module", replaced=False), rows)


def compare_modules(peer: Peer) -> tuple[list[list[str]], list[str]]:
    """Run both ensemble Kalman filters on a PV module, and return rows of times and answers.

    `Pv.track` filters its whole record again, many times over, whenever that has grown by a tenth.
    FilterPy does not. So the like-for-like work is a run of readings between two such passes. Whole
    records are also timed, against the same plain FilterPy step.
    """
    module = Pv(PvSettings(), None)
    rows, fresh = module_features(module, _MODULE_READINGS), module.start_track(new_stream(0))
    start, done = copy.deepcopy(fresh), 0
    while start.tracker.refilter_at <= done + _MODULE_STRETCH:
        track(module, start, rows[done : done + 1], done)
        done += 1
    stretch, filtered, mistaken = rows[done:][:_MODULE_STRETCH], start.tracker, copy.deepcopy(start)
    mistaken.tracker.members[corrosion.LOG_SHAPE] += math.log(1.3)
    wander = np.median(filtered.wanders)
    work = {
        "members": filtered.members.T.tolist(),
        "log_age_steps": np.diff(np.log([filtered.age, *stretch[:, 1]])).tolist(),
        "losses": stretch[:, 2].tolist(),
        "wanders": [wander * corrosion.HAZARD_WALK_STD, wander * corrosion.SHAPE_WALK_STD, 0.0],
        "noise": filtered.noise,
    }
    records = [module_features(module, count) for count in (200, _MODULE_READINGS)]
    ours, wrong, theirs, *wholes = run_interleaved(
        local_side(tracking(module, start, stretch)),
        local_side(tracking(module, mistaken, stretch)),
        peer("ensemble", work),
        *(local_side(tracking(module, fresh, record)) for record in records),
    )
    seconds = {f"{module.settings.members} members": ours.seconds / len(stretch)}
    for record, whole in zip(records, wholes, strict=True):
        seconds[f"over a record of {len(record):,}, refiltered"] = whole.seconds / len(record)
    step = "FilterPy, EnKF", theirs.seconds / len(stretch)
    return (
        [
            time_row(f"`Pv.track`, a reading, {name}", reading_s, *step)
            for name, reading_s in seconds.items()
        ],
        agreement_row("power loss, FilterPy", ours, theirs, ("a shape 30% steeper", wrong)),
    )


def main() -> None:
    with timing.open_peer(__doc__, "kalman_filterpy.py") as peer:
        stack_time, stack_answer = compare_stacks(peer)
        module_times, module_answer = compare_modules(peer)
    print_table(timing.AGREEMENT_HEADER, [stack_answer, module_answer])
    print_table(timing.TIME_HEADER, [stack_time, *module_times])


if __name__ == "__main__":
    main()
