"""The Python API: the engine of `run` and `worker`, fed from memory."""

import datetime
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import Batch
from wearcast.errors import UsageError
from wearcast.intake.formats.table import cell_text
from wearcast.intake.messages import MessageReader
from wearcast.intake.reading import read_columns
from wearcast.replay.outputs import atomic_write
from wearcast.replay.replay import Replay, ReplayOutput
from wearcast.replay.report import rank_fleet
from wearcast.replay.saved_state import dump_state, load_state

_log = logging.getLogger("wearcast")


class Records(NamedTuple):
    """The records that a call gave rise to, as in the files of the same names."""

    forecasts: list[dict[str, Any]]
    alarms: list[dict[str, Any]]
    rejected: list[dict[str, Any]]


class Fleet:
    """Watches any number of assets. Not for two threads at once.

    `monitors` come from `load_config` or `make_monitor`. `state` is a file written by `save` or
    by `wearcast run --state`, to continue from.
    """

    def __init__(
        self, monitors: Monitor | Iterable[Monitor], *, state: str | Path | None = None
    ) -> None:
        self._monitors = _validate_monitors(monitors)
        self._replay = replay = Replay(self._monitors)
        self._other_monitors_assets = (
            load_state(Path(state), replay.pipeline, replay.traces) if state else []
        )
        self._message_reader: MessageReader | None = None
        self._message_count = 0

    def feed(self, readings: Any, *, asset: str | int | None = None) -> Records:
        """Take a data frame, a dict of arrays, one reading as a dict, or a list of such readings.

        `asset` names the asset of readings that name none. A row that cannot be used comes back
        in `rejected`; columns that cannot be understood raise `UsageError`, and change nothing.
        """
        asset = None if asset is None else cell_text(asset)
        if isinstance(readings, Mapping) and all(map(_is_scalar, readings.values())):
            readings = [readings]
        if isinstance(readings, list | tuple):
            batch = self._read_dicts(readings, asset)
        elif columns := _as_columns(readings):
            batch = read_columns(columns, self._monitors, name=asset or "data", on_note=_log.info)
        else:
            batch = Batch([], [])
        return _decode_outputs(self._replay.feed(batch))

    def finish(self) -> Records:
        """Apply the readings still held to be put in order, because no more will come."""
        return _decode_outputs([self._replay.finish()])

    def latest(self) -> list[dict[str, Any]]:
        """Each asset's last forecast, worst first."""
        return [
            asset_status.forecast
            for asset_status in rank_fleet(self._replay)
            if asset_status.forecast
        ]

    def open_alarms(self) -> list[dict[str, Any]]:
        """The records that fired the alarms that are open now, the worst asset's first."""
        return [
            alarm for asset_status in rank_fleet(self._replay) for alarm in asset_status.open_alarms
        ]

    def unwatched(self) -> list[dict[str, str]]:
        """Each reason why an asset's status cannot be trusted. Read it beside `open_alarms`."""
        return [
            {"asset": asset_status.asset, "monitor": asset_status.monitor, **reason._asdict()}
            for asset_status in rank_fleet(self._replay)
            for reason in asset_status.doubts
        ]

    def save(self, path: str | Path) -> None:
        """Write every asset's state. The file is replaced in one step, or not at all."""
        self._replay.compute_fans()
        with atomic_write(Path(path)) as file:
            file.write(
                dump_state(self._replay.pipeline, self._replay.traces, self._other_monitors_assets)
            )

    def _read_dicts(self, readings: Sequence[Any], asset: str | None) -> Batch:
        """They are read as messages on Kafka are."""
        if asset:
            readings = [
                {"asset": asset, **reading} if isinstance(reading, Mapping) else reading
                for reading in readings
            ]
        options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS
        messages = [
            (self._message_count + index, None, orjson.dumps(reading, _as_json, options))
            for index, reading in enumerate(readings)
        ]
        self._message_count += len(messages)
        self._message_reader = self._message_reader or MessageReader(self._monitors)
        return self._message_reader.read(0, messages)


def _validate_monitors(monitors: Monitor | Iterable[Monitor]) -> list[Monitor]:
    listed = list(monitors) if isinstance(monitors, Iterable) else [monitors]
    if not listed or not all(isinstance(monitor, Monitor) for monitor in listed):
        raise UsageError(
            "A Fleet takes the monitors of `load_config(path)` or `make_monitor(kind)`."
        )
    if len({monitor.name for monitor in listed}) < len(listed):
        raise UsageError("Two monitors have the same name. Give each its own `name`.")
    return listed


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | bytes) or not isinstance(value, Iterable)


def _as_columns(table: Any) -> dict[Any, Any]:
    """From pandas, polars, Arrow, a structured array or a dict. Empty where there are no rows."""
    if hasattr(table, "reset_index") and hasattr(table, "columns"):
        is_row_number = table.index.names == [None] and table.index.dtype.kind == "i"
        table = table.reset_index(drop=is_row_number or table.index.name in table.columns)
        table = table.rename(columns={} if "time" in table.columns else {"index": "time"})
    if isinstance(table, Mapping):
        names = list(table)
    elif isinstance(table, np.ndarray):
        names = list(table.dtype.names or ())
    else:
        names = list(getattr(table, "column_names", getattr(table, "columns", ())))
    if not names:
        raise UsageError(
            f"Cannot feed a {type(table).__name__} that has no named columns. Give a data frame, a "
            "dict of arrays, or readings as dicts."
        )
    columns = {name: table[name] for name in names}
    length = max(len(values) for values in columns.values() if not _is_scalar(values))
    if not length:
        return {}
    return {
        name: [values] * length if _is_scalar(values) else values
        for name, values in columns.items()
    }


def _as_json(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    return None if str(value) == "<NA>" else str(value)


def _decode_outputs(outputs: Sequence[ReplayOutput]) -> Records:
    return Records(
        [orjson.loads(line) for output in outputs for line in output.forecasts.splitlines()],
        [orjson.loads(line) for output in outputs for line in output.alarms.splitlines()],
        [record.fields for output in outputs for record in output.rejected],
    )
