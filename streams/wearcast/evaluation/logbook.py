"""Matches the entries of a maintenance logbook to monitors, and groups them into incidents.

Matching uses words alone, and knows no kind. An entry goes to the monitors whose name, `part` and
measured column contain the words of its component. An entry on an assembly therefore goes to each
monitored part of it. An incident is a run of entries on one part that lie close together in time.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetKey
from wearcast.errors import UsageError, suggest
from wearcast.intake.failures import FailureEntry

# Words that mark the header of the component column, the most reliable first.
_COMPONENT_HEADERS = (
    *("monitor", "component", "komponente", "componente", "composant", "bauteil"),
    *("subassembly", "subsystem", "assembly", "part", "system"),
)
# Abbreviations that are not simply a prefix of the word.
_ABBREVIATIONS = {"brg": "bearing", "gbx": "gearbox", "trafo": "transformer", "xfmr": "transformer"}
_MIN_ABBREVIATION_LENGTH = 3
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")


class Incident(NamedTuple):
    """Describes a run of logbook entries on one part that are close in time, taken as one fault.

    `first` and `last` are the times of its first and last entry, in ticks.
    """

    first: float
    last: float
    entry_count: int = 1


class MatchedEntry(NamedTuple):
    """Pairs a logbook entry with its component, and the names of the monitors that it concerns."""

    entry: FailureEntry
    component: str
    monitors: list[str]


def match_entries(
    entries: Sequence[FailureEntry],
    monitors: Sequence[Monitor],
    overrides: Mapping[str, Sequence[str]],
) -> list[MatchedEntry] | None:
    """Match each logbook entry to monitors, or return None if no column names components.

    An entry goes to the monitors that watch its asset and are named like its component. `overrides`
    maps a component to monitor names instead, as given by `--match`.
    """
    headers = entries[0].cells if entries else {}
    found = (header for word in _COMPONENT_HEADERS for header in headers if word in _words(header))
    if (header := next(found, None)) is None:
        if overrides:
            raise UsageError("--match needs a logbook with a column headed `component`.")
        return None
    components = {entry.cells[header] for entry in entries}
    matches = _match_components(components, monitors)
    for name, wanted in overrides.items():
        same = [component for component in components if _words(component) == _words(name)]
        if not same:
            raise UsageError(f"--match: the logbook has no '{name}'. {suggest(name, components)}")
        matches |= {
            component: [monitor for monitor in monitors if monitor.name in wanted]
            for component in same
        }
    return [
        MatchedEntry(
            entry,
            entry.cells[header],
            [m.name for m in matches[entry.cells[header]] if m.watches(entry.asset)],
        )
        for entry in entries
    ]


def find_incidents(
    matched: Sequence[MatchedEntry], monitor: str, window_ticks: float
) -> dict[AssetKey, list[Incident]]:
    """Group one monitor's logbook entries into incidents for each asset, in time order.

    An incident is a run of entries, each within `window_ticks` of the previous one. The result's
    keys are (monitor, asset).
    """
    incidents: dict[AssetKey, list[Incident]] = defaultdict(list)
    for asset, ticks in sorted(item.entry[:2] for item in matched if monitor in item.monitors):
        asset_incidents = incidents[monitor, asset]
        if asset_incidents and ticks - asset_incidents[-1].last <= window_ticks:
            asset_incidents[-1] = Incident(
                asset_incidents[-1].first, ticks, asset_incidents[-1].entry_count + 1
            )
        else:
            asset_incidents.append(Incident(ticks, ticks))
    return dict(incidents)


def _match_components(
    components: Collection[str], monitors: Sequence[Monitor]
) -> dict[str, list[Monitor]]:
    vocabulary = {word for component in components for word in _words(component)}
    described = {monitor: _monitor_words(monitor, vocabulary) for monitor in monitors}
    matches = {}
    for component in components:
        words = _words(component)
        parts = [
            monitor
            for monitor, monitor_words in described.items()
            if words and words <= monitor_words
        ]
        # Failing that, the entry may be on a piece of what a monitor watches: a gearbox's pump.
        matches[component] = parts or [
            monitor
            for monitor, monitor_words in described.items()
            if monitor_words and monitor_words <= words
        ]
    return matches


def _monitor_words(monitor: Monitor, vocabulary: set[str]) -> set[str]:
    """Return the words for what a monitor watches, with abbreviations expanded to the logbook's."""

    def expand(word: str) -> set[str]:
        word = _ABBREVIATIONS.get(word, word)
        if word in vocabulary or len(word) < _MIN_ABBREVIATION_LENGTH:
            return {word}
        return {full_word for full_word in vocabulary if full_word.startswith(word)} or {word}

    def words_of(text: object) -> set[str]:
        return {full_word for word in _words(str(text)) for full_word in expand(word)}

    header = monitor.input_settings.columns.get(monitor.kind.signal.name, "")
    words = words_of(monitor.given.get("part", "")) | (words_of(header) & vocabulary)
    # An unnamed monitor has its kind's name, which says less than its column does.
    return words if words and monitor.name == monitor.kind_name else words | words_of(monitor.name)


def _words(text: str) -> set[str]:
    """Split a name into lower-case singular words: `GEAR_BEARINGS` equals `GearBearing`."""
    return {
        word.lower().removesuffix("s") or "s"
        for word in _WORD.findall(unicodedata.normalize("NFKC", text))
    }
