"""Fits a kind's model to past readings, for `wearcast fit`.

The readings pass through the same reordering and sensor checks as in a run. They are then split
wherever a part was replaced or retired, and handed to the kind's `fit`.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wearcast.config import input_keys, make_monitor
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.condition import condition, finish
from wearcast.engine.stages.condition_state import ConditionState
from wearcast.engine.stages.messages import Batch, Features, Readings, TrackInput
from wearcast.errors import UsageError, did_you_mean
from wearcast.intake.formats.table import Table
from wearcast.intake.inference.kind_guess import guess_inputs
from wearcast.intake.plan import ReadPurpose
from wearcast.intake.reading import batches, ignore, order_rows
from wearcast.intake.settings import FittedOn, InputSettings
from wearcast.model_file import MODEL_FORMAT, ModelFile
from wearcast.replay.row_counts import PARTLY_USED, RowCounts
from wearcast_models.arrays import Rows
from wearcast_models.kind import History, Kind, ModelError

type Failures = Mapping[str, Sequence[float]]


class FitResult(NamedTuple):
    """Holds a fitted model, the counts of rows used and rejected, and the training readings."""

    model_file: ModelFile
    row_counts: RowCounts
    histories: list[History]


def fit_tables(
    monitor: Monitor,
    tables: Sequence[Table],
    failures: Failures | None = None,
    on_note: Callable[[str], None] = ignore,
    *,
    ran_to_failure: bool = False,
) -> FitResult:
    """Read opened input tables, and fit the monitor's model to their readings.

    `failures` gives each asset's known failure times in ticks. With `ran_to_failure`, a part with
    no listed failure is taken to fail at its last reading. `on_note` receives remarks for the user.
    The model is returned in the result: no file is written, and `monitor` is not changed.
    """
    if guessed := guess_inputs(tables, monitor.kind_type, monitor.given, on_note):
        identity: dict[str, Any] = {"name": monitor.name, "assets": monitor.assets}
        monitor = make_monitor(monitor.kind_name, **identity | monitor.given | guessed)
    purpose = ReadPurpose.of(monitor, needs_time=not monitor.kind_type.fits_without_time)
    rows = order_rows(tables, [purpose], on_note, lambda: failures or ())
    headers = {
        name: header
        for table in rows.planned[::-1]
        for name, header in table.plans[0].columns().items()
    }
    read = batches(rows, [monitor])
    fitted = fit_batches(monitor, read, failures, headers, ran_to_failure=ran_to_failure)
    model = monitor.kind_type.model_type.model_validate(fitted.model_file.parameters)
    for sentence in monitor.kind_type.describe_fit(model):
        on_note(sentence)
    return fitted


def fit_batches(
    monitor: Monitor,
    batches: Iterable[Batch],
    failures: Failures | None = None,
    headers: Mapping[str, str] | None = None,
    *,
    ran_to_failure: bool = False,
) -> FitResult:
    """Fit the monitor's model to batches of parsed readings. Raise `UsageError` if that fails.

    `failures` gives each asset's known failure times in ticks. With `ran_to_failure`, a part with
    no listed failure is taken to fail at its last reading. `headers` maps each input and the time
    to the column header under which it was found, for the model file to record.
    """
    row_counts = RowCounts()
    histories = collect_histories(monitor, batches, failures, row_counts)
    if ran_to_failure:
        histories = [
            dataclasses.replace(history, failure_time=history.rows.item(-1, 0))
            if history.failure_time is None
            else history
            for history in histories
        ]
    if not histories:
        raise UsageError(" ".join(["There are no readings to fit to.", *row_counts.describe()]))
    try:
        model = monitor.kind_type.fit(histories, monitor.settings)
    except ModelError as error:
        raise UsageError(
            " ".join([f"Cannot fit: {str(error).rstrip('.')}.", *row_counts.describe()])
        ) from error
    settings = _settings_to_store(monitor, headers or {})
    stored = ModelFile(MODEL_FORMAT, monitor.kind_name, settings, model.model_dump(mode="json"))
    return FitResult(stored, row_counts, histories)


def collect_histories(
    monitor: Monitor,
    batches: Iterable[Batch],
    failures: Failures | None = None,
    row_counts: RowCounts | None = None,
) -> list[History]:
    """Return training data: the ordered, checked readings and failure time of each part's life.

    A `replaced` or `retired` event ends a life. `failures` gives each asset's failure times in
    ticks, and each goes to the last life that began before it. The result is sorted by asset. Used
    and rejected rows are counted into `row_counts`.
    """
    collector = _HistoryCollector(monitor, row_counts or RowCounts())
    for deliveries, rejected in batches:
        for record in rejected:
            collector.row_counts.reject(record)
        for _, asset, block in deliveries:
            collector.apply(asset, block)
    lives = collector.finish()
    for asset in failures or ():
        if asset not in lives and monitor.watches(asset) and lives:
            nearest = did_you_mean(asset.lower(), lives)
            raise UsageError(f"The failures name '{asset}', which has no readings. {nearest}")
    return [
        history
        for asset in sorted(lives)
        for history in _with_failures(asset, lives[asset], (failures or {}).get(asset, ()))
    ]


class _HistoryCollector:
    """Orders and checks readings for a fit, and splits them at each replacement or retirement."""

    def __init__(self, monitor: Monitor, row_counts: RowCounts) -> None:
        self.row_counts = row_counts
        # Run the real condition stage, with a subclass of the kind that returns readings unchanged.
        pass_through = {name: getattr(Kind, name) for name in ("__init__", "condition")}
        pass_through["start_condition"] = lambda *_, **__: None
        self._monitor = dataclasses.replace(
            monitor, kind_type=type("AsRead", (monitor.kind_type,), pass_through)
        )
        self._states: dict[str, ConditionState[Any] | None] = {}
        self._lives: dict[str, list[list[Rows]]] = defaultdict(lambda: [[]])
        self._curves: dict[str, list[Rows]] = defaultdict(list)

    def apply(self, asset: str, block: Any) -> None:
        """Take one block of an asset's readings, or an event.

        Readings without times, such as a measured curve, are only checked for their range.
        """
        self.row_counts.used += len(block.rows) if isinstance(block, Readings) else 1
        if isinstance(block, Readings) and np.isnan(block.rows[0, 0]):
            for index, column in enumerate(self._monitor.kind_type.inputs, start=1):
                values = block.rows[:, index]
                values[(values < column.low) | (values > column.high)] = np.nan
            self._curves[asset].append(block.rows)
            return
        state, output, rejected = condition(self._monitor, asset, self._states.get(asset), block)
        self._states[asset] = state
        self._collect(asset, output, rejected)

    def finish(self) -> dict[str, list[Rows]]:
        """Flush buffered readings, and return each asset's rows as one array per life."""
        for asset, state in self._states.items():
            if state:
                self._collect(asset, *finish(self._monitor, asset, state))
        for asset, blocks in self._curves.items():
            self._lives[asset].append(blocks)
        lives = {
            asset: [np.concatenate(life) for life in asset_lives if life]
            for asset, asset_lives in self._lives.items()
        }
        return {asset: asset_lives for asset, asset_lives in lives.items() if asset_lives}

    def _collect(self, asset: str, output: list[TrackInput], rejected: list[Record]) -> None:
        for item in output:
            if isinstance(item, Features):
                self._lives[asset][-1].append(item.rows)
            elif item.name in ("replaced", "retired"):
                self._lives[asset].append([])
        for record in rejected:
            self.row_counts.used -= record.fields["code"] != PARTLY_USED
            self.row_counts.reject(record)


def _with_failures(asset: str, lives: list[Rows], times: Sequence[float]) -> list[History]:
    """Build histories, giving each failure to the last life that began before it."""
    failed: dict[int, float] = {}
    for time in times:
        begun = [number for number, rows in enumerate(lives) if rows[0, 0] < time]
        if not begun:
            raise UsageError(
                f"'{asset}' is said to fail before its first reading. "
                "Write failure times as the readings' times are written."
            )
        if failed.setdefault(begun[-1], time) != time:
            raise UsageError(f"'{asset}' fails twice in one life. Add a `replaced` event between.")
    return [History(asset, rows, failed.get(number)) for number, rows in enumerate(lives)]


def _settings_to_store(monitor: Monitor, headers: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings to save in the model file.

    Settings that describe the files' format go under `fitted_on` together with their headers, so
    that they are not applied to files with other headers.
    """
    settings = {
        k: v
        for k, v in monitor.given.items()
        if k not in input_keys(monitor.kind_type, InputSettings.model_fields)
    }
    input_settings = monitor.input_settings
    if input_settings.missing:
        settings["missing"] = input_settings.missing
    file_format = {
        key: getattr(input_settings, key) for key in FittedOn.model_fields if key != "headers"
    }
    file_format = {key: value for key, value in file_format.items() if value}
    named = {name: str(header) for name, header in input_settings.columns.items()}
    if file_format or named:
        needed = {*named, *input_settings.units}
        needed |= {"current"} if input_settings.current_sign else set()
        needed |= {"time"} if input_settings.time_format or input_settings.timezone else set()
        found = {name: headers.get(name, named.get(name, name)) for name in sorted(needed)}
        settings["fitted_on"] = {"headers": found, **file_format}
    return settings
