"""Times the file commands and each kind's forecast: `python -m benchmarks.files [PART...]`.

Whole commands are timed, with their reports. Each figure is the median of the number of runs that
its row gives. Memory is the peak of the largest process. All data is simulated.
"""

import filecmp
import statistics
import time

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.accuracy.scoring import print_table
from benchmarks.parts import COST_HEADER, measure_command, measure_median, median_cost, run_parts
from tests.support import monitor_with, readings
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery
from wearcast.engine.stored_state import StateCodec
from wearcast.kinds import kind_names, load_kind
from wearcast.replay.outputs import output_paths
from wearcast.replay.process_pool import core_count
from wearcast_models.kinds.bearing import Bearing
from wearcast_models.kinds.bearing.settings import TEMPERATURE
from wearcast_models.kinds.bearing.simulator import FAULT_SHAPES, simulate_scada
from wearcast_models.randomness import new_stream

TURBINES, FAULTY_EVERY = 100, 20
# A fault grows through the last third of the log, to the middle of the hazard zone.
FAULT_LOG_FRACTION, FAULT_K = 1 / 3, 12


def write_turbines(path, count, days):
    """Write a CSV of `count` simulated turbines over `days`, and return the number of readings.

    Rows are in time order, as in a farm's export. One turbine in `FAULTY_EVERY` develops a fault.
    """
    logs = [simulate_scada(days, np.random.default_rng(index)) for index in range(count)]
    age = np.linspace(1 - 1 / FAULT_LOG_FRACTION, 1, len(logs[0])).clip(0)
    shapes = list(FAULT_SHAPES.values())
    for number, rows in enumerate(logs[FAULTY_EVERY - 1 :: FAULTY_EVERY]):
        rows[:, TEMPERATURE] += FAULT_K * shapes[number % len(shapes)](age)
    timestamps = np.datetime_as_string(logs[0][:, 0].astype("datetime64[s]"), timezone="UTC")
    row_numbers = np.arange(count * len(timestamps))
    table = {
        "asset": pa.array([f"T{index}" for index in range(count)]).take(row_numbers % count),
        "time": pa.array(timestamps).take(row_numbers // count),
    }
    for column_index, column in enumerate(Bearing.inputs, start=1):
        values = np.stack([rows[:, column_index] for rows in logs], axis=1).ravel().round(2)
        if not np.isnan(values).all():
            table[column.name] = pa.array(values, mask=np.isnan(values))
    with path.open("wb") as file:
        file.write(",".join(table).encode() + b"\n")
        options = csv.WriteOptions(include_header=False, quoting_style="none")
        csv.write_csv(pa.table(table), file, options)
    return len(row_numbers)


def start(folder):
    """Print the time and memory of short commands, both with compiled code and while compiling."""

    def run(days, *options):
        write_turbines(path := folder / f"{days}.csv", 1, days)
        return "run", path, *options, "--out", folder / "out"

    week, year = run(7, "--kind=bearing"), run(365, "--kind=bearing")
    demo = "demo", "--out", folder / "demo"

    def rows():
        yield "`--help`", *measure_median(["--help"], 9).cells()
        yield "`run`, a turbine-week", *measure_median(week, 9).cells()
        yield "the same without `--kind`", *measure_median(run(7), 9).cells()
        yield "`run`, a turbine-year with its fit", *measure_median(year, 5).cells()
        cold = measure_command(week, NUMBA_CACHE_DIR=folder / "cache-1")
        yield "the first `run` of a turbine-week, compiling", *cold.cells()
        cache = {"cores": core_count(), "NUMBA_CACHE_DIR": folder / "cache-2"}
        yield "the first `demo`, compiling, all cores", *measure_command(demo, **cache).cells()
        yield "`demo` again, all cores", *measure_median(demo, 3, **cache).cells()

    print_table(("command, on one core", *COST_HEADER), rows())


def fleet(folder):
    """Print how fast `wearcast run` replays a year of a turbine fleet, on one core and on two.

    The two alternate, so that a slow period of the machine affects both. Their outputs must be
    equal, and every faulty turbine must raise an alarm.
    """
    path = folder / "fleet.csv"

    def run(out):
        return "run", path, "--kind=bearing", "--out", folder / str(out)

    # The warm-up fleet includes a faulty turbine, so that nothing is left to compile.
    write_turbines(path, FAULTY_EVERY, 365)
    measure_command(run("warm"), cores=2)
    count = write_turbines(path, TURBINES, 365)
    pairs = [[measure_command(run(cores), cores=cores) for cores in (1, 2)] for _ in range(3)]
    for one, two in zip(output_paths(folder / "1"), output_paths(folder / "2"), strict=True):
        assert filecmp.cmp(one, two, shallow=False), f"{one.name} depends on the cores"
    alarms = (folder / "1" / "alarms.jsonl").read_text()
    faulty = range(FAULTY_EVERY - 1, TURBINES, FAULTY_EVERY)
    assert all(f'"T{index}"' in alarms for index in faulty), "a fault was not found"
    one, two = map(median_cost, zip(*pairs, strict=True))
    title = f"`run`, {TURBINES} turbine-years that fit themselves, {1 / FAULTY_EVERY:.0%} faulty"
    print_table(
        (title, *COST_HEADER, "readings a second"),
        [
            (cores, *cost.cells(), f"{round(count / cost.wall_s, -3):,.0f}")
            for cores, cost in (("one core", one), ("two cores", two))
        ],
    )
    ratios = ", ".join(f"{slow.wall_s / fast.wall_s:.2f}" for slow, fast in pairs)
    print(f"Two cores against one: {one.wall_s / two.wall_s:.2f} times (the pairs: {ratios}).")
    print("Their records and reports are equal, byte for byte.\n")


def kinds(_):
    """Print each kind's slowest forecast and largest stored state over one simulated life."""
    header = "kind", "dearest forecast over a life, median of 9", "largest stored state"
    print_table(header, map(_kind_row, kind_names()))


def _kind_row(kind):
    simulation = load_kind(kind).simulate(4, seed=0)
    history = next(history for history in simulation.histories if history.failure_time)
    monitor = monitor_with(kind, simulation.model, **simulation.settings)
    pipeline, forecast_s, stored_bytes = Pipeline([monitor]), 0, 0
    for rows in np.array_split(history.rows, 20):
        pipeline.apply(Delivery(monitor, "A", readings(rows)))
        state = pipeline.states[monitor.name, "A"]
        if state.snapshot and (belief := state.snapshot.estimate.belief):
            times_s = [_forecast_s(monitor.kind, belief) for _ in range(9)]
            forecast_s = max(forecast_s, statistics.median(times_s))
        stages = (name for name in ("condition", "track", "forecast") if getattr(state, name))
        stored = (StateCodec(monitor, stage).encode(getattr(state, stage))[0] for stage in stages)
        stored_bytes = max(stored_bytes, sum(map(len, stored)))
    return f"`{kind}`", f"{1000 * forecast_s:.2f} ms", f"{stored_bytes / 1000:.1f} KB"


def _forecast_s(kind, belief):
    stream, started = new_stream(0), time.process_time()
    kind.predict(belief, stream)
    return time.process_time() - started


if __name__ == "__main__":
    run_parts(__doc__, kinds, start, fleet)
