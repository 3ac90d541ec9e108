"""Keeps the daily summaries of a farm's assets, and decides when each asset may begin a day.

Before it begins day d, an asset gets the medians of the summaries that its peers reported before
day d. Those are final once each peer has reached day d - 1 or has no more input. The farm sees from
the peers' reports which day they have reached. Only the file replay or the Kafka worker can know
that there is no more input, and it says so with a `Watermark`. So the assets work through a backlog
in step, day by day, and a silent peer delays nobody.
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

# Keep twice the days that an answer needs, so that a feed that runs some days late still finds its
# peers' summaries.
_DAYS_KEPT = 2 * max(SISTER_DAYS_AGO)
_PRUNE_AFTER_DAYS = 30
# A median needs values from this many peers.
_MIN_PEERS = 2
# A peer whose old readings keep arriving delays the others for at most this many watermarks.
_MAX_WATERMARKS_WAITED = 3
# This keeps a watermark within one frame of the Kafka worker.
_MAX_REPORTS_PER_WATERMARK = 200
_MAX_CACHED_DAYS = 4


class PeerState(msgspec.Struct, array_like=True):
    """Holds what a farm knows about one of its assets: its recent summaries and its progress."""

    summaries: list[PeerSummary] = []
    # The `day` and `last_day` of the asset's last report.
    day: int | None = None
    last_day: int = 0
    # A watermark has confirmed that the peers' input has arrived for the asset's days up to this
    # one.
    watermark_day: float = -math.inf
    is_answered: bool = False
    watermarks_waited: int = 0


class _Index:
    """Indexes a farm's assets by the day they have reached, so that no update scans them all."""

    def __init__(self, peers: dict[str, PeerState]) -> None:
        # By day, the assets that wait for that day or are working on it.
        self.active: dict[int, set[str]] = defaultdict(set)
        # By day, the waiting assets that a watermark covers.
        self.ready: dict[int, set[str]] = defaultdict(set)
        # By day, each peer's index and the medians for all peers.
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
    """Holds the recent daily summaries of a farm's assets, and the day that each has reached."""

    name: str
    peers: dict[str, PeerState] = msgspec.field(default_factory=dict, name="sisters")
    # Counts the reports whose `last_day` is new and beyond the day waited for. It rises while a
    # backlog is still arriving.
    backlog_reports: int = msgspec.field(default=0, name="backlog_news")
    reports_since_pruning: int = msgspec.field(default=0, name="reports_since_tidying")

    @functools.cached_property
    def index(self) -> _Index:
        """Return the farm's assets indexed by the day they have reached. This is never stored."""
        return _Index(self.peers)

    @property
    def is_waited_for(self) -> bool:
        """Return whether any asset waits for its peers' medians, or has yet to acknowledge them."""
        return bool(self.index.active)


def farm(
    monitor: Monitor, state: FarmState | None, block: FarmReport | Watermark
) -> tuple[FarmState, list[FarmAnswer]]:
    """Update a farm's state, and release the assets that need wait no longer for their peers.

    `block` is an asset's daily report, or a watermark, which says that all input so far has reached
    the track stage. Return the farm's state, and the peers' medians for each asset that may now
    begin its next day.
    """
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
    """Return the messages that will tell a farm that it need not wait for more input from peers.

    They list the assets that wait for a day or are working on one, each with the last day for which
    it has rows. The caller passes them back to `farm` once all the input that has arrived by now
    has reached the track stage.
    """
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
        # The asset's clock may have been set back.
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
    """Advance the watermark days. Return the assets that have waited too long for slower peers."""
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
            peer.day = None  # The answer was lost. The asset asks again on its next day.
        index.add(report.asset, peer)
    return overdue


def _prune_peers(state: FarmState) -> None:
    """Drop long-silent peers, judged by the median day so that no wrong clock matters."""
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
    """Mark an asset as answered, and return its peers' medians for the day that it waits for."""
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
    """Return the values that were reported before `day`, with the shape (peers + 1, days, values).

    The extra last peer is all NaN. It stands for any asset that joins after the medians are cached.
    """
    count = monitor.kind_type.told_values
    rows = {day - ago: row for row, ago in enumerate(SISTER_DAYS_AGO)}
    values = np.full((len(state.peers) + 1, len(rows), count), math.nan)
    for peer_index, peer in enumerate(state.peers.values()):
        for summary in peer.summaries:
            if summary.day in rows and summary.reported_on < day and len(summary.values) == count:
                values[peer_index, rows[summary.day]] = summary.values
    return values


def _leave_one_out_medians(values: Floats) -> Floats:
    """Return for each entry the median of the others along axis 0, ignoring NaN, with one sort."""
    order = values.argsort(axis=0)
    sorted_values, ranks = np.take_along_axis(values, order, 0), order.argsort(axis=0)
    has_value = ~np.isnan(values)
    others = has_value.sum(axis=0) - has_value
    low, high = (
        np.take_along_axis(sorted_values, (middle + (middle >= ranks)).clip(0, len(values) - 1), 0)
        for middle in ((others - 1) // 2, others // 2)
    )
    return np.where(others >= _MIN_PEERS, low / 2 + high / 2, math.nan)
