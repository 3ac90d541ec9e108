"""Splits a replay's records into lives, the units that a backtest scores.

A life runs from an asset's first reading until it is replaced. Failure times enter only here, after
the replay, so no forecast can have seen them. All times are in ticks: seconds, or cycles.
"""

import bisect
import dataclasses
import math
from array import array
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wearcast.engine.pipeline import AssetKey
from wearcast.engine.records import Record
from wearcast.errors import did_you_mean
from wearcast.evaluation.logbook import Incident
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.fleet_status.ranking import AssetStatus
from wearcast_models.metrics import Episode
from wearcast_models.prediction.distribution import RulDistribution

# Each asset's failure times in ticks. None means that every life failed at its last reading.
type Failures = Mapping[AssetKey, Sequence[float]] | None


class Forecast(NamedTuple):
    """Pairs a forecast's time with its RUL distribution, if it has one. Both are in ticks."""

    time: float
    rul: RulDistribution | None


@dataclass
class Life:
    """Holds a part's time in service under one monitor: its span, failure, forecasts and alarms."""

    monitor: str
    asset: str
    axis: TimeAxis
    # The first and the last reading, and the failure, in ticks.
    start: float
    end: float
    failure: float | None = None
    # When learning ended, and an alarm became possible.
    watched_from: float = math.inf
    # The forecasts before the failure. A life that did not fail keeps none.
    forecasts: list[Forecast] = field(default_factory=list)
    # When each alarm was open. `sensor` alarms are left out, as they concern only the data.
    episodes: list[Episode] = field(default_factory=list)
    # The time and the repair's `order_in` of the same forecasts.
    advice: list[tuple[float, float | None]] = field(default_factory=list)
    # With a logbook, the incident whose first entry is the failure.
    incident: Incident | None = None
    # The number of alarms that fired before the incident's window, and stayed open until it.
    early_alarms: int = 0


@dataclass
class _AssetRecords:
    """Holds one asset's forecasts, repair advice and alarm periods from a replay, for scoring."""

    # The times of the forecasts that were made after learning.
    watched_at: array[float] = field(default_factory=lambda: array("d"))
    forecasts: list[Forecast] = field(default_factory=list)
    advice: list[tuple[float, float | None]] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    # The index in `episodes` of each rule that is firing.
    firing: dict[str, int] = field(default_factory=dict)


class RecordCollector:
    """Collects a replay's forecasts and alarms for scoring, and splits them at each replacement.

    To save memory, forecasts are kept only for the (monitor, asset) pairs in `failing`. None keeps
    them for all.
    """

    def __init__(self, failing: Container[AssetKey] | None = None) -> None:
        self._failing = failing
        self._records: dict[AssetKey, _AssetRecords] = defaultdict(_AssetRecords)

    def add(self, record: Record) -> None:
        """Collect one forecast or alarm record. Sensor alarms are ignored."""
        fields, time = record.fields, record.ticks
        key = fields["monitor"], fields["asset"]
        records = self._records[key]
        if record.channel == "forecasts":
            if fields["status"] != "learning":
                records.watched_at.append(time)
            if self._failing is None or key in self._failing:
                axis = TimeAxis(False, fields["rul"]["unit"] if fields["rul"] else "s")
                order_in = (fields.get("repair") or {}).get("order_in")
                records.forecasts.append(Forecast(time, distribution_from_pmf(fields["pmf"], axis)))
                records.advice.append((time, order_in and order_in * axis.ticks_per_unit))
        elif fields["rule"] == "sensor":
            return
        elif fields["state"] == "resolved":
            index = records.firing.pop(fields["rule"])
            records.episodes[index] = records.episodes[index]._replace(resolved=time)
        elif records.firing.setdefault(fields["rule"], len(records.episodes)) == len(
            records.episodes
        ):
            records.episodes.append(Episode(time))

    def split_lives(self, fleet: Sequence[AssetStatus], failures: Failures) -> list[Life]:
        """Split the records into one `Life` per installed part, each with its first failure.

        `fleet` says when each part was in place. `failures` lists times in ticks by monitor and
        asset. If it is None, every part is taken to fail at its last reading.
        """
        lives = []
        for life, until in _life_spans(fleet):
            times = [life.end] if failures is None else failures.get((life.monitor, life.asset), ())
            life.failure = min((time for time in times if life.start < time <= until), default=None)
            lives.append(self._attach_records(life, until))
        return lives

    def split_lives_at_incidents(
        self,
        fleet: Sequence[AssetStatus],
        incidents: Mapping[AssetKey, Sequence[Incident]],
        windows_ticks: Mapping[str, float],
    ) -> list[Life]:
        """Split the records into periods of service, with each logbook incident as a failure.

        An incident is a run of entries on one part that are close in time, and its first entry is
        the failure. A new period begins at a replacement, or after an incident's last entry. Alarms
        that overlap count as one. An incident explains the alarms that were open during it, and
        those that fired shortly before it. `windows_ticks` gives how long before, by monitor name.
        """
        lives = []
        for whole, until in _life_spans(fleet):
            window, start = windows_ticks[whole.monitor], whole.start
            episodes = _merge_overlapping(self._attach_records(whole, until).episodes)
            for incident in incidents.get((whole.monitor, whole.asset), ()):
                if not whole.start < incident.first <= min(until, whole.end + window):
                    continue
                life = dataclasses.replace(whole, start=start, end=min(incident.last, whole.end))
                life.failure, life.incident, start = incident.first, incident, incident.last
                self._attach_records(life, incident.last).episodes = [
                    Episode(episode.fired) if episode.fired >= incident.first - window else episode
                    for episode in episodes
                    if episode.fired <= incident.last
                ]
                life.early_alarms = sum(
                    episode.fired < incident.first - window and episode.resolved >= incident.first
                    for episode in life.episodes
                )
                del episodes[: len(life.episodes)]
                lives.append(life)
            if start < whole.end or start == whole.start:
                lives.append(self._attach_records(dataclasses.replace(whole, start=start), until))
                lives[-1].episodes = episodes
        return lives

    def _attach_records(self, life: Life, until: float) -> Life:
        """Fill in a life's forecasts, and its alarms that fired before `until`. Return the life."""
        records = self._records[life.monitor, life.asset]
        watched = bisect.bisect_left(records.watched_at, life.start)
        life.watched_from = (
            records.watched_at[watched] if records.watched_at[watched:] else math.inf
        )
        if life.failure is not None:
            times = [time for time, _ in records.forecasts]
            before = slice(
                *(bisect.bisect_left(times, bound) for bound in (life.start, life.failure))
            )
            life.forecasts, life.advice = records.forecasts[before], records.advice[before]
        life.episodes = [
            # An alarm that was resolved only by the part's removal counts as open to the end.
            episode if episode.resolved < life.end else Episode(episode.fired)
            for episode in records.episodes
            if life.start <= episode.fired < until
        ]
        return life


def describe_unmatched(lives: Sequence[Life], failures: Mapping[AssetKey, Sequence[float]]) -> str:
    """Return a warning about listed failures that fit no part's time in service, or "" if none.

    Without it, an asset whose name is misspelt in the list would be scored as healthy.
    """
    matched = {(life.asset, life.failure) for life in lives}
    assets = {life.asset for life in lives if life.failure is not None}
    watched = {(life.monitor, life.asset) for life in lives}
    unmatched = sorted(
        {
            asset
            for (monitor, asset), times in failures.items()
            if asset not in assets
            or ((monitor, asset) in watched and any((asset, t) not in matched for t in times))
        }
    )
    known = {asset for _, asset in watched}
    sentences = []
    if seen := [asset for asset in unmatched if asset in known]:
        sentences.append(
            f"A failure of {_list_names(seen)} was left out. The asset has no readings around "
            "that time (is it written as theirs are?), or has failed before with no `replaced` "
            "event since."
        )
    if unknown := [asset for asset in unmatched if asset not in known]:
        sentences.append(
            f"A failure of {_list_names(unknown)} was left out. There are no readings of "
            f"'{unknown[0]}'. {did_you_mean(unknown[0], known)}".rstrip()
        )
    return " ".join(sentences)


def _list_names(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if names[5:] else "")


def _life_spans(fleet: Sequence[AssetStatus]) -> list[tuple[Life, float]]:
    """Return an empty life for each part ever installed, with the start of the next or infinity."""
    return [
        (Life(asset_status.monitor, asset_status.asset, asset_status.axis, *span), following[0])
        for asset_status in sorted(
            fleet, key=lambda asset_status: (asset_status.monitor, asset_status.asset)
        )
        for span, following in zip(
            asset_status.lives, [*asset_status.lives[1:], (math.inf,)], strict=False
        )
    ]


def _merge_overlapping(episodes: Sequence[Episode]) -> list[Episode]:
    merged: list[Episode] = []
    for episode in sorted(episodes):
        if merged and episode.fired <= merged[-1].resolved:
            merged[-1] = Episode(merged[-1].fired, max(merged[-1].resolved, episode.resolved))
        else:
            merged.append(episode)
    return merged


def distribution_from_pmf(pmf: dict[str, Any] | None, axis: TimeAxis) -> RulDistribution | None:
    """Rebuild an RUL distribution in ticks from a record's `pmf` field, or return None if null."""
    if pmf is None:
        return None
    cumulative = np.cumsum([0.0, *pmf["mass"]])
    cumulative[-1] = 1 - pmf["beyond_horizon"]
    edges = np.array(pmf["edges"]) * axis.ticks_per_unit
    # No metric uses the moments.
    return RulDistribution(edges, cumulative, math.nan, math.nan)
