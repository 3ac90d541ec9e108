"""Defines the Python API, which feeds readings from memory to the engine.

It is the engine behind `wearcast run` and `wearcast worker`. The same readings give the same
records in all three, however they are cut into calls.
"""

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
    """Holds the forecasts, alarms and rejected rows that one call to a `Fleet` produced.

    Each field is a list of dicts, in the form of the lines of forecasts.jsonl, alarms.jsonl and
    rejected.jsonl. docs/messages.md describes their keys.
    """

    forecasts: list[dict[str, Any]]
    alarms: list[dict[str, Any]]
    rejected: list[dict[str, Any]]


class Fleet:
    """Tracks the wear of any number of assets, and turns their readings into forecasts and alarms.

    All state is held in memory. Only one thread at a time may use a fleet.

    Args:
        monitors: One monitor or several, from `load_config` or `make_monitor`. Their names
            must differ.
        state: A file to continue from, written by `save` or by `wearcast run --state`.

    Raises:
        UsageError: The monitors are not valid, or the state file cannot be continued from.

    Example:
        >>> from wearcast import Fleet, make_monitor
        >>> fleet = Fleet(make_monitor("degradation", threshold=10, time_unit="cycle"))
        >>> records = fleet.feed({"time": [0, 1, 2], "value": [0.0, 0.1, 0.2]}, asset="pump-7")
        >>> records.forecasts[-1]["asset"]
        'pump-7'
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
        """Apply readings or events, and return the records that they produce.

        A row that cannot be used raises no error: it comes back in `rejected`, with the reason.

        Args:
            readings: Either a table or messages. A table is a pandas, polars or Arrow table, a
                structured array or a dict of arrays. It is read like a file: headers and units
                are recognised, and rows are put in order. A message is a dict that holds one
                reading or event. Give one message, or a list of them in order.
            asset: The asset's name, for readings that name none.

        Raises:
            UsageError: A table's columns cannot be understood. The fleet is left unchanged.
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
        """Apply the readings that are still buffered for reordering, and return their records.

        Readings are buffered for the `lateness` setting, or after a long gap. Call this when the
        input has ended for good. Do not call it before `save`, which stores the buffer too.
        """
        return _decode_outputs([self._replay.finish()])

    def latest(self) -> list[dict[str, Any]]:
        """Return the last forecast of each asset and monitor that has one, worst first."""
        return [
            asset_status.forecast
            for asset_status in rank_fleet(self._replay)
            if asset_status.forecast
        ]

    def open_alarms(self) -> list[dict[str, Any]]:
        """Return the record that fired each alarm that is still open, the worst asset's first.

        An empty list is good news only if `unwatched` is empty too.
        """
        return [
            alarm for asset_status in rank_fleet(self._replay) for alarm in asset_status.open_alarms
        ]

    def unwatched(self) -> list[dict[str, str]]:
        """Return every reason why some asset's status cannot be trusted.

        Each reason is a dict of `asset`, `monitor`, `cause` and `text`, a sentence for people. The
        cause is one of:

        - `set_aside`: a computation failed, and the asset gets no more forecasts;
        - `silent`: its dated readings stopped well before the monitor's newest;
        - `rejected`: most of its rows were rejected, in a run that wrote the state file;
        - `sensor`: a sensor alarm is open;
        - `no_forecast`: its readings have given no forecast yet.
        """
        return [
            {"asset": asset_status.asset, "monitor": asset_status.monitor, **reason._asdict()}
            for asset_status in rank_fleet(self._replay)
            for reason in asset_status.unwatched_reasons
        ]

    def save(self, path: str | Path) -> None:
        """Write every asset's state to a file, for `Fleet(..., state=path)` or `run --state`.

        The file is replaced atomically, so a failed save leaves the earlier file intact.
        """
        self._replay.compute_fan_charts()
        with atomic_write(Path(path)) as file:
            file.write(
                dump_state(self._replay.pipeline, self._replay.traces, self._other_monitors_assets)
            )

    def _read_dicts(self, readings: Sequence[Any], asset: str | None) -> Batch:
        """Parse readings given as dicts, with the same reader as messages from Kafka."""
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
    """Convert a table of any supported type to a dict of columns, empty if it has no rows."""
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
    """Convert a value that orjson cannot serialise. A pandas NA becomes null."""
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
