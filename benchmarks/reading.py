"""Times the reading of each input format and shape: `python -m benchmarks.reading [PART...]`.

Each figure is a median. All data is simulated.
"""

import statistics
import time

import numpy as np
import orjson
import pandas as pd

from benchmarks.accuracy.scoring import print_table
from benchmarks.files import write_turbines
from benchmarks.parts import COST_HEADER, measure_median, run_parts
from tests.intake.producers import SHAPES, encoded, iso
from wearcast import make_monitor
from wearcast.intake.messages import MessageReader

INPUTS = ["temperature", "ambient", "rpm", "power"]
START_S = 1_767_607_200
READINGS_PER_POLL, POLLS = 10_000, 9


def random_readings(assets, steps):
    """Return a DataFrame of random turbine readings, with `steps` ten-minute rows per asset."""
    values = np.random.default_rng(0).uniform(5, 40, (assets * steps, len(INPUTS))).round(2)
    table = pd.DataFrame(values, columns=INPUTS)
    table.insert(0, "time", START_S + 600 * np.arange(steps).repeat(assets))
    table.insert(0, "asset", np.tile([f"T{n:03}" for n in range(assets)], steps))
    return table


def messages(_):
    """Print the CPU time per reading that it takes to decode each format of Kafka message.

    Polls of 10,000 readings of 100 turbines are timed from bytes to the engine's input blocks.
    """
    rows = random_readings(100, READINGS_PER_POLL // 100).itertuples(index=False)
    readings = [(asset, at, dict(zip(INPUTS, values, strict=True))) for asset, at, *values in rows]
    forms = {"native": [{"asset": a, "time": iso(t), **v} for a, t, v in readings]}
    for name in ("Telegraf", "Debezium", "OPC UA", "tall", "Influx", "Sparkplug B"):
        forms[name] = SHAPES[name](readings)
    polls = {
        name: encoded(
            orjson.dumps(message) if isinstance(message, dict) else message for message in form
        )
        for name, form in forms.items()
    }
    costs_s = {
        name: _median_read_s(0 if name == "native" else ("t", 0), poll)
        for name, poll in polls.items()
    }
    print_table(
        ("messages", f"CPU time a reading, median of {POLLS} polls", "times native"),
        [
            (
                name,
                f"{1e6 * cost_s / READINGS_PER_POLL:.1f} µs",
                f"{cost_s / costs_s['native']:.1f}",
            )
            for name, cost_s in costs_s.items()
        ],
    )


def _median_read_s(source, poll):
    """Return the median CPU time to read a poll, calling the reader as a worker does.

    The first poll is not counted, since the reader then works out how to parse the messages.
    """
    reader, times_s = MessageReader([make_monitor("bearing")]), []
    for _ in range(1 + POLLS):
        started = time.process_time()
        batch = reader.read(source, poll, [])
        times_s.append(time.process_time() - started)
        assert not batch.rejected
    return statistics.median(times_s[1:])


def shapes(folder):
    """Print the cost of `wearcast run` on the same readings as a flat, wide and tall CSV file.

    Every shape must give the same forecasts.
    """
    write_turbines(path := folder / "fleet.csv", 20, 60)
    flat = pd.read_csv(path).rename(columns={"time": "timestamp"}).ffill()
    tall = flat.melt(["timestamp", "asset"])
    tall["tag"] = tall.pop("asset") + "." + tall.pop("variable")
    tables = {
        "flat": flat,
        "wide": tall.pivot(index="timestamp", columns="tag", values="value").reset_index(),
        "tall": tall.sort_values("timestamp", kind="stable"),
        "tall, one tag after another": tall.sort_values("tag", kind="stable"),
    }
    forecasts = set()

    def rows():
        for shape, table in tables.items():
            table.to_csv(path, index=False)
            cost = measure_median(["run", path, "--kind=bearing", "--out", folder / "out"], 3)
            forecasts.add(frozenset((folder / "out/forecasts.jsonl").read_bytes().splitlines()))
            yield shape, *cost.cells()

    print_table((f"`run`, {len(flat):,} turbine readings, on one core", *COST_HEADER), rows())
    assert len(forecasts) == 1, "the forecasts depend on the shape"


if __name__ == "__main__":
    run_parts(__doc__, messages, shapes)
