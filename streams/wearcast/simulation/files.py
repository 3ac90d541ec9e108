"""Writes a simulated fleet as files that `run`, `evaluate` and `worker` can use unchanged."""

import csv
import io
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

import orjson

from wearcast.errors import UsageError
from wearcast.model_file import write_model_file
from wearcast.replay.outputs import atomic_write
from wearcast.simulation.fleet import SimulatedFleet

CONFIG_NAME = "fleet.toml"
FAILURES_NAME = "failures.csv"
READINGS_NAME = "readings"
_MODELS_NAME = "models"

_CONFIG_HEAD = "# A simulated fleet, written by `wearcast simulate`.\n"


def write_fleets(folder: Path, fleets: Sequence[SimulatedFleet]) -> int:
    """Write the fleets' config, models, readings and failure times. Return the reading count.

    An earlier simulation in `folder` is replaced. Raise `UsageError` if files of the same names are
    there that no simulation wrote.
    """
    _clear_earlier(folder)
    with atomic_write(folder / CONFIG_NAME) as file:
        tables = [_write_monitor(folder, fleet) for fleet in fleets]
        file.write("\n".join([_CONFIG_HEAD, *tables]).encode())
    count = 0
    failures: list[Sequence[object]] = [("asset", "time")]
    for fleet in fleets:
        with atomic_write(folder / READINGS_NAME / f"{fleet.monitor.name}.csv") as file:
            _write_rows(file, [("asset", "time", *fleet.monitor.input_names)])
            for history in fleet.histories():
                times, *values = fleet.columns(history.rows).values()
                cells = [["" if v != v else v for v in column.tolist()] for column in values]
                _write_rows(file, zip([history.asset] * len(times), times, *cells, strict=True))
                count += len(times)
                if history.failure_time is not None:
                    failures.append((history.asset, fleet.format_time(history.failure_time)))
    with atomic_write(folder / FAILURES_NAME) as file:
        _write_rows(file, failures)
    return count


def _clear_earlier(folder: Path) -> None:
    """Delete an earlier simulation's readings, but refuse to overwrite anything else.

    Real data may well have the same file names.
    """
    config = folder / CONFIG_NAME
    if config.is_file() and config.read_bytes().startswith(_CONFIG_HEAD.encode()):
        for table in tomllib.loads(config.read_text(encoding="utf-8")).get("monitor", []):
            (folder / READINGS_NAME / f"{Path(table['kind']).name}.csv").unlink(missing_ok=True)
        return
    for name in (CONFIG_NAME, FAILURES_NAME, READINGS_NAME, _MODELS_NAME):
        if (folder / name).exists():
            raise UsageError(f"{folder / name} is not from a simulation. Choose another --out.")


def _write_monitor(folder: Path, fleet: SimulatedFleet) -> str:
    """Write the fleet's model file, if it has one, and return its `[[monitor]]` table as TOML."""
    monitor = fleet.monitor
    table = {"kind": monitor.kind_name, "assets": monitor.assets} | monitor.given
    if fleet.model:
        table["model"] = f"{_MODELS_NAME}/{monitor.name}.json"
        write_model_file(folder / table["model"], fleet.model)
    # JSON's numbers, strings and lists are TOML's too.
    lines = (f"{key} = {orjson.dumps(value).decode()}\n" for key, value in table.items())
    return "[[monitor]]\n" + "".join(lines)


def _write_rows(file: BinaryIO, rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    file.write(text.getvalue().encode())
