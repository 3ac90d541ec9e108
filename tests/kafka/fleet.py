"""Makes configs and messages for simulated fleets, and the records that they should give."""

import random

import numpy as np
import orjson

from wearcast.engine.pipeline import Pipeline
from wearcast.engine.records import format_time
from wearcast.intake.messages import MessageReader
from wearcast.kinds import load_kind
from wearcast.model_file import MODEL_FORMAT, ModelFile, write_model_file

ALL_KINDS = ("bearing", "battery", "fuel_cell", "pv", "degradation")


def write_config(directory, *tables):
    """Write `fleet.toml` with these `[[monitor]]` tables, and return its path."""
    lines = []
    for table in tables:
        lines += ["[[monitor]]", *(f"{key} = {_toml(value)}" for key, value in table.items())]
    path = directory / "fleet.toml"
    path.write_text("\n".join(lines) + "\n")
    return path


def simulate(directory, kind, count, seed=1, **settings):
    """Return the `[[monitor]]` table of a simulated fleet, and each asset's columns."""
    kind_type = load_kind(kind)
    simulation = kind_type.simulate(count, seed)
    table = {"kind": kind, "assets": f"{kind}-*", **simulation.settings, **settings}
    if simulation.model is not None:
        stored = ModelFile(MODEL_FORMAT, kind, {}, simulation.model.model_dump(mode="json"))
        write_model_file(directory / f"{kind}.json", stored)
        table["model"] = f"{kind}.json"
    unit = table.get("time_unit", kind_type.settings_type.model_fields["time_unit"].default)
    assets = {}
    for index, history in enumerate(simulation.histories):
        times = history.rows[:, 0].tolist()
        columns = {"time": [format_time(time, simulation.stamped, unit) for time in times]}
        for column, values in zip(kind_type.inputs, history.rows.T[1:], strict=True):
            if not np.isnan(values).all():
                columns[column.name] = values.tolist()
        assets[f"{kind}-{index}"] = columns
    return table, assets


def mixed_fleet(directory, kinds, count, seed=1):
    """Return a config's path, and messages of all sizes that interleave the assets' lives."""
    rng, tables, timeline = random.Random(seed), [], []
    for kind in kinds:
        table, assets = simulate(directory, kind, count, seed)
        tables.append(table)
        for asset, columns in assets.items():
            length, start = len(columns["time"]), 0
            while start < length:
                size = rng.choice([1, 1, 1, 7, max(2, length // 40)])
                timeline.append((start / length, message(asset, columns, start, size)))
                start += size
    timeline.sort(key=lambda entry: entry[0])
    return write_config(directory, *tables), [entry[1] for entry in timeline]


def message(asset, columns, start, size=1):
    """Return a JSON message with `size` of the asset's readings, from row `start`."""
    if size == 1:
        return orjson.dumps({"asset": asset} | {name: v[start] for name, v in columns.items()})
    block = {name: values[start : start + size] for name, values in columns.items()}
    return orjson.dumps({"asset": asset} | block)


def wear(asset, start, stop):
    """Return a message for each hour in the range. They reach `WEAR`'s threshold at hour 200."""
    return [
        orjson.dumps({"asset": asset, "time": time, "value": time / 20 + (time * 7 % 5) / 50})
        for time in range(start, stop)
    ]


WEAR = {"kind": "degradation", "threshold": 10, "time_unit": "h", "forecast_every": 25}


def event(asset, time, name):
    """Return a JSON message for an event, such as `replaced`."""
    return orjson.dumps({"asset": asset, "time": time, "event": name})


def in_process(monitors, messages, source=0):
    """Return the records that the engine alone gives for these messages, as one partition."""
    reader, pipeline, records = MessageReader(monitors), Pipeline(monitors), []
    batch = reader.read(source, [(offset, None, value) for offset, value in enumerate(messages)])
    for delivery in batch.deliveries:
        records += pipeline.apply(delivery)
    return batch.rejected + records


def by_asset(records):
    """Group records by channel, asset and monitor, in order and without repeats."""
    grouped = {}
    for channel, encoded in records:
        fields = orjson.loads(encoded)
        grouped.setdefault((channel, fields["asset"], fields["monitor"]), {})[encoded] = None
    # Ingest and the condition stage both reject, and neither waits for the other.
    return {
        key: sorted(encoded) if key[0] == "rejected" else list(encoded)
        for key, encoded in grouped.items()
    }


def encoded(records):
    """Return each record's channel and bytes, in the form of `Cluster.records`."""
    return [(record.channel, record.encoded) for record in records]


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return orjson.dumps(value).decode()
