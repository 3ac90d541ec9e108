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
_FORGOTTEN_AFTER_DAYS = 30
_MIN_TELLERS = 2
# A sister whose old readings keep coming in holds up the others for this many clearances at most.
_MAX_CLEARANCES = 3
# Keeps a clearance within one frame.
_MAX_REPORTS_CLEARED = 200
_MAX_CACHED_DAYS = 4


class PeerState(msgspec.Struct, array_like=True):
    told: list[PeerSummary] = []
    # As in its last report.
    day: int | None = None
    last_day: int = 0
    # Up to this day, its sisters' input is known to have come.
    cleared_day: float = -math.inf
    is_answered: bool = False
    clearances_waited: int = 0


class _Index:
    """What follows from the sisters, so that a report costs the same on a farm of any size."""

    def __init__(self, sisters: dict[str, PeerState]) -> None:
        # By day: those who wait for it or are at work on it, and those who wait and are cleared.
        self.active: dict[int, set[str]] = defaultdict(set)
        self.ready: dict[int, set[str]] = defaultdict(set)
        # By day: each sister's place, and the medians that it hears.
        self.medians: dict[int, tuple[dict[str, int], Floats]] = {}
        for name, sister in sisters.items():
            self.add(name, sister)

    def add(self, name: str, sister: PeerState) -> None:
        if sister.day is not None:
            self.active[sister.day].add(name)
            if sister.day <= sister.cleared_day and not sister.is_answered:
                self.ready[sister.day].add(name)

    def remove(self, name: str, sister: PeerState) -> None:
        for by_day in (self.active, self.ready):
            if sister.day in by_day:
                by_day[sister.day].discard(name)
                if not by_day[sister.day]:
                    del by_day[sister.day]


class FarmState(msgspec.Struct, dict=True):
    name: str
    sisters: dict[str, PeerState] = {}
    # Counts the reports of new days beyond the one waited for: a backlog that is still coming in.
    backlog_news: int = 0
    reports_since_tidying: int = 0

    @functools.cached_property
    def index(self) -> _Index:
        return _Index(self.sisters)

    @property
    def is_waited_for(self) -> bool:
        return bool(self.index.active)


def farm(
    monitor: Monitor, state: FarmState | None, block: FarmReport | Watermark
) -> tuple[FarmState, list[FarmAnswer]]:
    """Return the state, and the answers that are now due."""
    if isinstance(block, FarmReport):
        state = state or FarmState(block.farm)
        _take_report(state, block)
        due = []
    else:
        state = state or FarmState(block.reports[0].farm)
        due = _take_clearance(state, block)
    index = state.index
    if index.ready:
        earliest = min(index.active)
        due += [name for day in (earliest, earliest + 1) for name in index.ready.get(day, ())]
    return state, [_answer(monitor, state, name) for name in sorted(set(due))]


def draft_watermarks(state: FarmState) -> list[Watermark]:
    """For a runner to hand back once all input that had come by now has reached `track`."""
    reports = [
        FarmReport(state.name, name, day, state.sisters[name].last_day)
        for day, names in sorted(state.index.active.items(), reverse=True)
        for name in sorted(names)
    ]
    starts = range(0, len(reports), _MAX_REPORTS_CLEARED)
    return [Watermark(reports[start : start + _MAX_REPORTS_CLEARED]) for start in starts]


def _take_report(state: FarmState, report: FarmReport) -> None:
    index, sister = state.index, state.sisters.setdefault(report.asset, PeerState())
    index.remove(report.asset, sister)
    if report.day != sister.day:
        sister.clearances_waited = 0
    sister.day, sister.is_answered = report.day, False
    if report.day is not None:
        state.backlog_news += report.day < report.last_day != sister.last_day
        sister.last_day = report.last_day
        # Its clock may have been set back.
        sister.cleared_day = min(sister.cleared_day, float(report.last_day))
    if told := report.told:
        sister.told = [*sister.told[1 - _DAYS_KEPT :], told]
        index.medians = {day: x for day, x in index.medians.items() if day <= told.told_on}
    index.add(report.asset, sister)
    state.reports_since_tidying += 1
    if state.reports_since_tidying > len(state.sisters):
        _forget_the_gone(state)


def _take_clearance(state: FarmState, watermark: Watermark) -> list[str]:
    """Return those who have waited long enough."""
    index = state.index
    named = [(x, state.sisters[x.asset]) for x in watermark.reports if x.asset in state.sisters]
    overdue = [x.asset for x, sister in named if sister.clearances_waited >= _MAX_CLEARANCES]
    if overdue:
        cleared = (
            x for x in state.sisters.values() if x.day is not None and x.day <= x.cleared_day
        )
        earliest = min((sister.day or 0 for sister in cleared), default=0)
        near = {name for day in (earliest, earliest + 1) for name in index.ready.get(day, ())}
        overdue = [name for name in overdue if name in near]
    for report, sister in named:
        index.remove(report.asset, sister)
        sister.cleared_day = float(min(report.last_day, sister.last_day))
        sister.clearances_waited += sister.day == report.day
        if sister.is_answered and sister.clearances_waited > 2 * _MAX_CLEARANCES:
            sister.day = None  # Its answer was lost. It asks again when its next day comes.
        index.add(report.asset, sister)
    return overdue


def _forget_the_gone(state: FarmState) -> None:
    """Judged by the median, which no wild clock can move."""
    days = [sister.told[-1].day for sister in state.sisters.values() if sister.told]
    oldest = statistics.median_low(days) - _FORGOTTEN_AFTER_DAYS if days else -math.inf
    gone = [name for name, x in state.sisters.items() if x.day is None and x.last_day < oldest]
    for name in gone:
        del state.sisters[name]
    if gone:
        state.index.medians.clear()
    state.reports_since_tidying = 0


def _answer(monitor: Monitor, state: FarmState, name: str) -> FarmAnswer:
    index, sister = state.index, state.sisters[name]
    day = sister.day
    assert day is not None
    index.remove(name, sister)
    sister.is_answered, sister.clearances_waited = True, 0
    index.add(name, sister)
    if day not in index.medians:
        if len(index.medians) >= _MAX_CACHED_DAYS:
            del index.medians[next(iter(index.medians))]
        places = {each: place for place, each in enumerate(state.sisters)}
        index.medians[day] = places, _medians_of_the_others(_heard_on(monitor, state, day))
    places, medians = index.medians[day]
    return FarmAnswer(state.name, name, day, medians[places.get(name, -1)].copy())


def _heard_on(monitor: Monitor, state: FarmState, day: int) -> Floats:
    """By sister, day and value. A last sister, who told nothing, stands for any newcomer."""
    count = monitor.kind_type.told_values
    rows = {day - ago: row for row, ago in enumerate(SISTER_DAYS_AGO)}
    values = np.full((len(state.sisters) + 1, len(rows), count), math.nan)
    for place, sister in enumerate(state.sisters.values()):
        for told in sister.told:
            if told.day in rows and told.told_on < day and len(told.values) == count:
                values[place, rows[told.day]] = told.values
    return values


def _medians_of_the_others(values: Floats) -> Floats:
    """Along the first axis, leaving out NaN and each entry itself, from a single sort."""
    order = values.argsort(axis=0)
    rising, ranks = np.take_along_axis(values, order, 0), order.argsort(axis=0)
    is_told = ~np.isnan(values)
    others = is_told.sum(axis=0) - is_told
    low, high = (
        np.take_along_axis(rising, (middle + (middle >= ranks)).clip(0, len(values) - 1), 0)
        for middle in ((others - 1) // 2, others // 2)
    )
    return np.where(others >= _MIN_TELLERS, low / 2 + high / 2, math.nan)
