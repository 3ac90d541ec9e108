"""Provides helpers that the tests of every part share."""

import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np
import pytest

from wearcast.config import make_monitor
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery, Readings
from wearcast.engine.stored_state import StateCodec
from wearcast.model_file import MODEL_FORMAT, ModelFile

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("WEARCAST_DATA", ROOT.parent / "shared" / "data"))


def data_file(name):
    """Return the path of a file of real measurements, or skip the test if it is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"{name} is absent: set WEARCAST_DATA to the folder of real measurements")
    return DATA / name


def wearcast(*arguments, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "wearcast", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def monitor_with(kind, model=None, **settings):
    """Return a monitor whose model has been through JSON, as it would be in a model file."""
    if model is not None:
        stored = ModelFile(MODEL_FORMAT, kind, {}, model.model_dump(mode="json"))
        model = msgspec.json.decode(msgspec.json.encode(stored), type=ModelFile)
    return make_monitor(kind, model=model, **settings)


def readings(rows, stamped=False, first_line=2):
    """Return rows as a block of readings that came from a file."""
    rows = np.array(rows, dtype=float, order="C")
    return Readings(rows, stamped, "test.csv", np.arange(len(rows)) + first_line)


def store_and_load(pipeline):
    """Put every state through its stored form, as a restart does."""
    for (name, _), state in pipeline.states.items():
        for stage in ("condition", "track", "forecast"):
            if getattr(state, stage) is not None:
                codec = StateCodec(pipeline.monitors[name], stage)
                encoded, chunks = codec.encode(getattr(state, stage))
                setattr(state, stage, codec.decode(encoded, chunks.__getitem__))


def replay(monitor, rows, asset="A", stamped=False, cuts=()):
    """Return the records for one asset's rows. At each of `cuts`, restart and begin a new block."""
    pipeline = Pipeline([monitor])
    records = []
    for start, stop in pairwise(sorted({0, *cuts, len(rows)})):
        store_and_load(pipeline)
        block = readings(rows[start:stop], stamped, start + 2)
        records += pipeline.apply(Delivery(monitor, asset, block))
    return records + pipeline.finish()


def on_channel(records, channel):
    """Return the fields of the records on one channel, such as `alarms`."""
    return [record.fields for record in records if record.channel == channel]
