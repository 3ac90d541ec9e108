"""Reads small files as the commands do, into plain lists that a test can compare."""

import inspect
import math
from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

import orjson

from wearcast.cli.common.options import monitors_for_files
from wearcast.cli.init import init as init_command
from wearcast.engine.stages.messages import Event
from wearcast.intake.messages import MessageReader
from wearcast.intake.reading import read_files

# Without the options for Kafka.
init = inspect.unwrap(init_command)


class ReadResult(NamedTuple):
    """This record holds what was read, as plain values that a test can compare."""

    # By asset: each reading as (time, {input: value}), and each event as (time, name).
    rows: dict
    positions: dict
    rejected: list
    notes: str = ""

    @property
    def only(self):
        """These are the rows of the only asset."""
        (rows,) = self.rows.values()
        return rows

    @property
    def times(self):
        return [time for time, _ in self.only]

    def column(self, name):
        """Return one input's values for the only asset, with None where it is missing."""
        return [values.get(name) for _, values in self.only]

    @property
    def rejections(self):
        """These are the rejections, each as its code and its line or offset."""
        return [(fields["code"], [*fields["source"].values()][-1]) for fields in self.rejected]


def flatten(batches, notes=(), by_monitor=False):
    """Collect batches into a `ReadResult`, keyed by asset or by (monitor, asset)."""
    rows, positions, rejected = defaultdict(list), defaultdict(list), []
    for batch in batches:
        rejected += [record.fields for record in batch.rejected]
        for monitor, asset, block in batch.deliveries:
            key = (monitor.name, asset) if by_monitor else asset
            if isinstance(block, Event):
                rows[key].append((block.time, block.name))
                positions[key].append(block.position)
                continue
            assert block.rows.flags.c_contiguous
            assert block.rows.flags.writeable
            positions[key] += block.positions.tolist()
            for time, *values in block.rows.tolist():
                named = zip(monitor.input_names, values, strict=True)
                rows[key].append((time, {n: v for n, v in named if not math.isnan(v)}))
    return ReadResult(dict(rows), dict(positions), rejected, "\n".join(notes))


def monitors_for(paths, kind, *settings, columns=(), model=None, on_note=lambda note: None):
    """Build the monitors that a command would for these files and `--set` assignments."""
    return monitors_for_files(
        paths, None, kind, model, list(columns), list(settings), on_note=on_note
    )


def read(paths, kind="battery", *settings, **options):
    """Read files as `wearcast run` would, and return their rows, rejections and notes."""
    paths, notes = paths if isinstance(paths, list) else [paths], []
    monitors = monitors_for(paths, kind, *settings, on_note=notes.append, **options)
    return flatten(list(read_files(paths, monitors, on_note=notes.append)), notes)


def poll(monitors, *messages, by_monitor=False):
    """Read messages as one poll of a worker. Anything but bytes and None is encoded as JSON."""
    values = [m if m is None or isinstance(m, bytes) else orjson.dumps(m) for m in messages]
    batch = MessageReader(monitors).read(0, [(n, None, value) for n, value in enumerate(values)])
    return flatten([batch], by_monitor=by_monitor)


def utc(text):
    """Return the Unix time of an ISO date and time in UTC."""
    return datetime.fromisoformat(text + "+00:00").timestamp()
