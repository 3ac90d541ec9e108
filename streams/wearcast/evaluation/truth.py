"""Reads the ground truth of a backtest, from a list of failures or a maintenance logbook."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetKey
from wearcast.errors import UsageError
from wearcast.evaluation.logbook import Incident, MatchedEntry, find_incidents, match_entries
from wearcast.intake.failures import read_entries
from wearcast_models.settings import parse_duration

# The window is long: an entry marks the stop, not the onset, and one fault is often logged for
# weeks.
_DEFAULT_WINDOW, _DEFAULT_CYCLE_WINDOW = "60d", "20"


@dataclass
class GroundTruth:
    """Holds the known failure times that a backtest is scored against, by monitor and asset.

    If they came from a maintenance logbook, it also holds the entries and the incidents: runs of
    entries on one part that are close in time, each taken as one failure.
    """

    # Failure times in ticks. With a logbook, these are the starts of the incidents.
    failures: dict[AssetKey, list[float]] = field(default_factory=dict)
    logbook: list[MatchedEntry] | None = None
    incidents: dict[AssetKey, list[Incident]] = field(default_factory=dict)
    # By monitor name: how close entries must be to form one incident, which is also how long before
    # it an alarm may fire and be explained by it.
    windows_ticks: dict[str, float] = field(default_factory=dict)


def read_ground_truth(
    path: Path | None,
    monitors: Sequence[Monitor],
    overrides: Mapping[str, Sequence[str]],
    window: str | None,
    on_note: Callable[[str], None],
) -> GroundTruth:
    """Read the known failures for a backtest, from a plain list or a maintenance logbook.

    In a plain list, every row is a failure of its asset for every monitor. The file is a logbook if
    it has a component column, and some entry matches a monitor or `overrides` is given. Each entry
    then counts only for the monitors of its component. Entries on one part that follow each other
    within `window` form one incident, which is a single failure at the time of its first entry.

    `overrides` maps components to monitor names (`--match`), and `window` is a duration such as
    "60d" (`--incident-window`). Without a path there are no failures.
    """
    truth = GroundTruth()
    if path is None:
        if overrides or window:
            raise UsageError("--match and --incident-window need a logbook: give it as --failures.")
        return truth
    # Each monitor reads the times as it reads those of its own readings.
    entries = {monitor.name: read_entries(path, monitor) for monitor in monitors}
    matched = {
        name: match_entries(monitor_entries, monitors, overrides)
        for name, monitor_entries in entries.items()
    }
    logbook = matched[monitors[0].name]
    if logbook and (overrides or any(item.monitors for item in logbook)):
        truth.logbook = logbook
        for monitor in monitors:
            name = monitor.name
            truth.windows_ticks[name] = _window_ticks(window, monitor)
            truth.incidents |= find_incidents(matched[name] or [], name, truth.windows_ticks[name])
        truth.failures = {
            key: [incident.first for incident in incidents]
            for key, incidents in truth.incidents.items()
        }
        return truth
    if logbook:
        on_note(
            f"{path}: no component is named like a monitor, so every row counts as a failure. To "
            f"choose, give --match '{logbook[0].component}={monitors[0].name}'."
        )
    for name, monitor_entries in entries.items():
        for entry in monitor_entries:
            truth.failures.setdefault((name, entry.asset), []).append(entry.ticks)
    return truth


def _window_ticks(window: str | None, monitor: Monitor) -> float:
    unit = monitor.settings.time_unit
    try:
        return parse_duration(
            window or (_DEFAULT_CYCLE_WINDOW if unit == "cycle" else _DEFAULT_WINDOW), unit
        )
    except ValueError as error:
        raise UsageError(f"Wrong --incident-window '{window}': {error}.") from error
