"""A farm: it keeps what its assets told of their recent days, and says when each may go on.

For day d an asset hears what the others told before day d. That is settled once each of them has
reached day d - 1 or has no more input. The first the farm sees in their reports. The second only a
runner can know, and says with a `Watermark`. So a backlog is worked off day by day, in step, and a
silent sister holds up nobody.
"""

import functools
import math
import statistics
from collections import defaultdict

import msgspec
import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.stages.messages import FarmAnswer, FarmReport, PeerSummary, Watermark
from wearcast_models.arrays import Floats
from wearcast_models.kind import SISTER_DAYS_AGO

# No asset's name holds a control character, so farms can be stored among assets.
KEY_PREFIX = "\0"

# Twice what is heard, so that a feed that runs some days late still finds its sisters' days.
_DAYS_KEPT = 2 * max(SISTER_DAYS_AGO)
_PRUNE_AFTER_DAYS = 30
_MIN_PEERS = 2
# A sister whose old readings keep coming in holds up the others for this many clearances at most.
_MAX_WATERMARKS_WAITED = 3
# Keeps a clearance within one frame.
_MAX_REPORTS_PER_WATERMARK = 200
_MAX_CACHED_DAYS = 4


class PeerState(msgspec.Struct, array_like=True):
    summaries: list[PeerSummary] = []
    # As in its last report.
    day: int | None = None
    last_day: int = 0
    # Up to this day, its sisters' input is known to have come.
    watermark_day: float = -math.inf
    is_answered: bool = False
    watermarks_waited: int = 0


class _Index:
    """What follows from the sisters, so that a report costs the same on a farm of any size."""

    def __init__(self, peers: dict[str, PeerState]) -> None:
        # By day: those who wait for it or are at work on it, and those who wait and are cleared.
        self.active: dict[int, set[str]] = defaultdict(set)
        self.ready: dict[int, set[str]] = defaultdict(set)
        # By day: each sister's place, and the medians that it hears.
        self.medians: dict[int, tuple[dict[str, int], Floats]] = {}
        for name, peer in peers.items():
            self.add(name, peer)

    def add(self, name: str, peer: PeerState) -> None:
        if peer.day is not None:
            self.active[peer.day].add(name)
            if peer.day <= peer.watermark_day and not peer.is_answered:
                self.ready[peer.day].add(name)

    def remove(self, name: str, peer: PeerState) -> None:
        for by_day in (self.active, self.ready):
            if peer.day in by_day:
                by_day[peer.day].discard(name)
                if not by_day[peer.day]:
                    del by_day[peer.day]


class FarmState(msgspec.Struct, dict=True):
    name: str
    peers: dict[str, PeerState] = msgspec.field(default_factory=dict, name="sisters")
    # Counts the reports of new days beyond the one waited for: a backlog that is still coming in.
    backlog_reports: int = msgspec.field(default=0, name="backlog_news")
    reports_since_pruning: int = msgspec.field(default=0, name="reports_since_tidying")

    @functools.cached_property
    def index(self) -> _Index:
        return _Index(self.peers)

    @property
    def is_waited_for(self) -> bool:
        return bool(self.index.active)


def farm(
    monitor: Monitor, state: FarmState | None, block: FarmReport | Watermark
) -> tuple[FarmState, list[FarmAnswer]]:
    """Return the state, and the answers that are now due."""
    if isinstance(block, FarmReport):
        state = state or FarmState(block.farm)
        _apply_report(state, block)
        due = []
    else:
        state = state or FarmState(block.reports[0].farm)
        due = _apply_watermark(state, block)
    index = state.index
    if index.ready:
        earliest = min(index.active)
        due += [name for day in (earliest, earliest + 1) for name in index.ready.get(day, ())]
    return state, [_answer(monitor, state, name) for name in sorted(set(due))]


def draft_watermarks(state: FarmState) -> list[Watermark]:
    """For a runner to hand back once all input that had come by now has reached `track`."""
    reports = [
        FarmReport(state.name, name, day, state.peers[name].last_day)
        for day, names in sorted(state.index.active.items(), reverse=True)
        for name in sorted(names)
    ]
    starts = range(0, len(reports), _MAX_REPORTS_PER_WATERMARK)
    return [Watermark(reports[start : start + _MAX_REPORTS_PER_WATERMARK]) for start in starts]


def _apply_report(state: FarmState, report: FarmReport) -> None:
    index, peer = state.index, state.peers.setdefault(report.asset, PeerState())
    index.remove(report.asset, peer)
    if report.day != peer.day:
        peer.watermarks_waited = 0
    peer.day, peer.is_answered = report.day, False
    if report.day is not None:
        state.backlog_reports += report.day < report.last_day != peer.last_day
        peer.last_day = report.last_day
        # Its clock may have been set back.
        peer.watermark_day = min(peer.watermark_day, float(report.last_day))
    if summary := report.summary:
        peer.summaries = [*peer.summaries[1 - _DAYS_KEPT :], summary]
        index.medians = {
            day: cached for day, cached in index.medians.items() if day <= summary.reported_on
        }
    index.add(report.asset, peer)
    state.reports_since_pruning += 1
    if state.reports_since_pruning > len(state.peers):
        _prune_peers(state)


def _apply_watermark(state: FarmState, watermark: Watermark) -> list[str]:
    """Return those who have waited long enough."""
    index = state.index
    named = [
        (report, state.peers[report.asset])
        for report in watermark.reports
        if report.asset in state.peers
    ]
    overdue = [
        report.asset for report, peer in named if peer.watermarks_waited >= _MAX_WATERMARKS_WAITED
    ]
    if overdue:
        covered = (
            peer
            for peer in state.peers.values()
            if peer.day is not None and peer.day <= peer.watermark_day
        )
        earliest = min((peer.day or 0 for peer in covered), default=0)
        near = {name for day in (earliest, earliest + 1) for name in index.ready.get(day, ())}
        overdue = [name for name in overdue if name in near]
    for report, peer in named:
        index.remove(report.asset, peer)
        peer.watermark_day = float(min(report.last_day, peer.last_day))
        peer.watermarks_waited += peer.day == report.day
        if peer.is_answered and peer.watermarks_waited > 2 * _MAX_WATERMARKS_WAITED:
            peer.day = None  # Its answer was lost. It asks again when its next day comes.
        index.add(report.asset, peer)
    return overdue


def _prune_peers(state: FarmState) -> None:
    """Judged by the median, which no wild clock can move."""
    days = [peer.summaries[-1].day for peer in state.peers.values() if peer.summaries]
    oldest = statistics.median_low(days) - _PRUNE_AFTER_DAYS if days else -math.inf
    gone = [
        name for name, peer in state.peers.items() if peer.day is None and peer.last_day < oldest
    ]
    for name in gone:
        del state.peers[name]
    if gone:
        state.index.medians.clear()
    state.reports_since_pruning = 0


def _answer(monitor: Monitor, state: FarmState, name: str) -> FarmAnswer:
    index, peer = state.index, state.peers[name]
    day = peer.day
    assert day is not None
    index.remove(name, peer)
    peer.is_answered, peer.watermarks_waited = True, 0
    index.add(name, peer)
    if day not in index.medians:
        if len(index.medians) >= _MAX_CACHED_DAYS:
            del index.medians[next(iter(index.medians))]
        peer_indices = {peer_name: row for row, peer_name in enumerate(state.peers)}
        index.medians[day] = peer_indices, _leave_one_out_medians(_peer_values(monitor, state, day))
    peer_indices, medians = index.medians[day]
    return FarmAnswer(state.name, name, day, medians[peer_indices.get(name, -1)].copy())


def _peer_values(monitor: Monitor, state: FarmState, day: int) -> Floats:
    """By sister, day and value. A last sister, who told nothing, stands for any newcomer."""
    count = monitor.kind_type.told_values
    rows = {day - ago: row for row, ago in enumerate(SISTER_DAYS_AGO)}
    values = np.full((len(state.peers) + 1, len(rows), count), math.nan)
    for peer_index, peer in enumerate(state.peers.values()):
        for summary in peer.summaries:
            if summary.day in rows and summary.reported_on < day and len(summary.values) == count:
                values[peer_index, rows[summary.day]] = summary.values
    return values


def _leave_one_out_medians(values: Floats) -> Floats:
    """Along the first axis, leaving out NaN and each entry itself, from a single sort."""
    order = values.argsort(axis=0)
    sorted_values, ranks = np.take_along_axis(values, order, 0), order.argsort(axis=0)
    has_value = ~np.isnan(values)
    others = has_value.sum(axis=0) - has_value
    low, high = (
        np.take_along_axis(sorted_values, (middle + (middle >= ranks)).clip(0, len(values) - 1), 0)
        for middle in ((others - 1) // 2, others // 2)
    )
    return np.where(others >= _MIN_PEERS, low / 2 + high / 2, math.nan)
