"""Times the battery kind and `wearcast run` against the libraries `particles` and ProgPy.

    python -m benchmarks.peers.battery --peer-python PATH

PATH is the interpreter of an environment that holds requirements-battery.txt. The peers filter
charge and resistance. Wearcast also carries capacity and bias, screens the readings and learns the
load. So that the answers can be compared, its model leaves capacity and bias no spread, which saves
it no work. `wearcast run` has the simulator's usual model. All data is simulated.
"""

import copy
import math
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.battery_simulated import track_all
from benchmarks.accuracy.scoring import print_table
from benchmarks.peers import timing
from benchmarks.peers.serving import Task
from benchmarks.peers.timing import Peer, agreement_row, local_side, run_interleaved, time_row
from wearcast_models.kinds.battery import Battery
from wearcast_models.kinds.battery.charge_filter import CHARGE_WALK, RESISTANCE_WALK
from wearcast_models.kinds.battery.settings import BatterySettings
from wearcast_models.kinds.battery.simulator import THESIS_MODEL, simulate_discharge
from wearcast_models.kinds.battery.state import DRAIN, BatteryState
from wearcast_models.randomness import new_stream

_SETTINGS, _CIRCUIT = BatterySettings(), THESIS_MODEL.circuit
_CAPACITY_C = _CIRCUIT.energy_j / _CIRCUIT.open_circuit(np.linspace(0, 1, 1001)).mean()
# Timing starts once the filter's outer loop has settled at its minimum gain.
_SETTLING, _READINGS, _SETTLED_GAIN = 200, 2000, 0.5
_ROWS = simulate_discharge(seed=0).rows[: _SETTLING + _READINGS]
_PLANNED_A = 2.0
_FLEET_CELLS, _FLEET_RUNS, _PEER_PASSES = 1000, 3, 5


def make_battery(energy_share: float = 1.0, **settings: Any) -> Battery:
    """Return a battery whose model matches the peers', with its energy scaled by `energy_share`."""
    circuit = _CIRCUIT.model_copy(update={"energy_j": energy_share * _CIRCUIT.energy_j})
    plain = {"circuit": circuit, "bias_v": 1e-6, "capacity_spread": 0.0, "end_spread": 0.0}
    return Battery(BatterySettings(**settings), THESIS_MODEL.model_copy(update=plain))


def settled_state() -> BatteryState:
    """Return a filter state after its first readings, with equal weights and an exact capacity."""
    battery, stream = make_battery(), new_stream("settling")
    state = battery.start_track(stream)
    track_all(battery, state, _ROWS[:_SETTLING], stream)
    state.particles[DRAIN] = 1.0
    state.weights[:], state.log_weights[:] = 1 / state.weights.size, -math.log(state.weights.size)
    return state


def cell_inputs(state: BatteryState) -> dict[str, Any]:
    """Return the circuit and the Gaussian over charge and resistance that both sides start from."""
    cloud = state.particles[:DRAIN]
    gaussian = {"mean": cloud.mean(axis=1).tolist(), "covariance": np.cov(cloud).tolist()}
    return {"circuit": _CIRCUIT.model_dump(), "cutoff_v": THESIS_MODEL.cutoff_v, **gaussian}


def redraw_particles(state: BatteryState, seed: int) -> BatteryState:
    """Return a copy of the state with its charges and resistances drawn from their Gaussian."""
    state, gaussian = copy.deepcopy(state), cell_inputs(state)
    random, count = np.random.default_rng(seed), state.weights.size
    state.particles[:DRAIN] = random.multivariate_normal(
        gaussian["mean"], gaussian["covariance"], count
    ).T
    return state


def filter_inputs(state: BatteryState) -> dict[str, Any]:
    """Return a peer filter's inputs, with the noise levels that Wearcast uses for each reading."""
    volts, currents_a = _ROWS[_SETTLING:, 1:3].T
    changes_a = np.diff(_ROWS[_SETTLING - 1 :, 2])
    walks = _SETTLED_GAIN * np.sqrt(currents_a / _CAPACITY_C)
    charge_walks = np.sqrt((CHARGE_WALK * walks) ** 2 + (changes_a / _CAPACITY_C) ** 2 / 12)
    drops_v = _CIRCUIT.resistance_ohm * np.hypot(0.1 * currents_a, 0.5 * changes_a)
    noises_v = math.sqrt(10) * np.hypot(THESIS_MODEL.noise_v, drops_v)
    readings = np.column_stack((volts, currents_a, charge_walks, RESISTANCE_WALK * walks, noises_v))
    return cell_inputs(state) | {"readings": readings.tolist(), "count": _SETTINGS.particles}


def tracking_task(battery: Battery, start: BatteryState) -> Task:
    """Return a task that filters the timed readings and answers with the final charge."""

    def task(seed: int):
        state, stream = redraw_particles(start, seed), new_stream(seed)
        return lambda: track_all(battery, state, _ROWS[_SETTLING:], stream).health

    return task


def forecasting_task(battery: Battery, start: BatteryState) -> Task:
    """Return a task that makes one forecast and answers with the mean remaining life."""

    def task(seed: int):
        state, stream = redraw_particles(start, seed), new_stream(seed)
        return lambda: battery.predict(battery.estimate(state).belief, stream).mean

    return task


def compare_filters(peer: Peer, state: BatteryState) -> tuple[list[Any], list[Any]]:
    """Run the three particle filters, and return the table rows of their times and answers."""
    work, names = filter_inputs(state), ("particles", "ProgPy, vectorised")
    ours, wrong, *peers = run_interleaved(
        local_side(tracking_task(make_battery(), state)),
        local_side(tracking_task(make_battery(0.95), state)),
        peer("particles_filter", work),
        peer("progpy_filter", work),
    )
    title, times, answers = f"`Battery.track`, a reading, {_SETTINGS.particles} particles", [], []
    for name, theirs in zip(names, peers, strict=True):
        times.append(time_row(title, ours.seconds / _READINGS, name, theirs.seconds / _READINGS))
        answers.append(agreement_row(f"charge, {name}", ours, theirs, ("5% less energy", wrong)))
    return times, answers


def compare_forecasts(peer: Peer, state: BatteryState) -> tuple[list[str], list[str]]:
    """Run Wearcast's and ProgPy's forecasts, and return a row of times and a row of answers.

    The load is a steady planned one, since ProgPy learns none. ProgPy uses Wearcast's time step.
    """
    battery, count = make_battery(planned_load=_PLANNED_A), _SETTINGS.trajectories
    step_s, discharge_rate = battery.estimate(state).belief["outlook"][:2].tolist()
    walks = [walk * math.sqrt(discharge_rate * step_s) for walk in (CHARGE_WALK, RESISTANCE_WALK)]
    work = {"step_s": step_s, "walks": walks, "current_a": _PLANNED_A, "count": count}
    ours, wrong, theirs = run_interleaved(
        local_side(forecasting_task(battery, state)),
        local_side(forecasting_task(make_battery(0.98, planned_load=_PLANNED_A), state)),
        peer("progpy_forecast", cell_inputs(state) | work),
    )
    steps = np.mean(ours.answers) / step_s
    title = f"`Battery.estimate` and `predict`, {count} trajectories of {steps:.0f} steps"
    return (
        time_row(title, ours.seconds, "ProgPy, Monte Carlo", theirs.seconds),
        agreement_row("mean life (s), ProgPy", ours, theirs, ("2% less energy", wrong)),
    )


def command_seconds(*arguments: object) -> float:
    """Run a `wearcast` command, and return the CPU seconds that it took."""
    command = [sys.executable, "-m", "wearcast", *map(str, arguments)]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    # An installed copy has its bytecode.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run(command, check=True, capture_output=True, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def count_lines(path: Path) -> int:
    return path.read_bytes().count(b"\n")


def compare_command(peer: Peer, state: BatteryState, folder: Path) -> list[str]:
    """Time the whole `wearcast run` process per reading, against the peer's bare filter step."""

    def run(fleet: Path) -> float:
        config = f"--config={fleet / 'fleet.toml'}"
        return command_seconds("run", fleet / "readings", config, f"--out={fleet / 'out'}")

    def passes(seed: int) -> tuple[float, float]:
        return np.mean([step(seed) for _ in range(_PEER_PASSES)], axis=0)

    small, fleet = folder / "small", folder / "fleet"
    for path, cells in ((small, 2), (fleet, _FLEET_CELLS)):
        command_seconds("simulate", "--kind=battery", f"--assets={cells}", f"--out={path}")
    # This compiles, and the peer is warm already.
    run(small)
    step = peer("particles_filter", filter_inputs(state))
    ours, theirs = run_interleaved(
        lambda _: (run(fleet), 0), passes, runs=_FLEET_RUNS, warm_up=False
    )
    log = fleet / "readings/battery.csv"
    readings, forecasts = count_lines(log) - 1, count_lines(fleet / "out/forecasts.jsonl")
    print(
        f"`wearcast run`: {_FLEET_CELLS:,} discharges at 1 Hz, {readings:,} readings in "
        f"{log.stat().st_size / 1e6:.0f} MB of CSV, {forecasts:,} forecasts; "
        f"{ours.seconds:.1f} s, the median of {_FLEET_RUNS} runs a side.\n"
    )
    title, name = "`wearcast run`, a reading, with file and report", "particles, a filter step"
    return time_row(title, ours.seconds / readings, name, theirs.seconds / _READINGS)


def main() -> None:
    with (
        timing.open_peer(__doc__, "battery_peers.py") as peer,
        tempfile.TemporaryDirectory() as folder,
    ):
        state = settled_state()
        times, answers = compare_filters(peer, state)
        forecast_time, forecast_answer = compare_forecasts(peer, state)
        print_table(timing.AGREEMENT_HEADER, [*answers, forecast_answer])
        times += [forecast_time, compare_command(peer, state, Path(folder))]
    print_table(timing.TIME_HEADER, times)


if __name__ == "__main__":
    main()
