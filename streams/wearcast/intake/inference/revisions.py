"""Corrects the guesses about how to read tables that a scan of all their rows proves wrong.

A plan made from a table's first rows may miss the asset's column, or choose a clock that later
restarts. Where the right correction is unclear, an error asks the user for a setting.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

from wearcast.errors import UsageError
from wearcast.intake.inference.asset_column import (
    REPLICATE_WORDS,
    check_mixed_series,
    find_alternating_column,
    find_distinguishing_columns,
    possible_asset_note,
    unused_text_columns,
)
from wearcast.intake.inference.first_pass import (
    TableSummary,
    merge_stats,
    resolve_current_signs,
    summarize_table,
)
from wearcast.intake.inference.time_column import alternative_time_columns
from wearcast.intake.inference.time_format import describe_time, seconds_per_tick
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import ColumnError, split_off_unit
from wearcast.intake.parsed_rows import Numbering
from wearcast.intake.plan import ReadPlan
from wearcast.intake.planned_table import PlannedTable
from wearcast.intake.sample import Sample
from wearcast_models.settings import DAY_S

# A clock has restarted if it goes back to its start, within this fraction of the time run.
_RESTART_SHARE = 0.05
_MAX_TRIALS = 3
# Pauses slow an elapsed time, but only a wrong unit makes it differ from the date by this factor.
_WRONG_UNIT_FACTOR = 30


def revise_plans(planned_tables: Sequence[PlannedTable]) -> dict[ReadPlan, TableSummary]:
    """Scan whole tables, and correct the guessed asset column, time column and current sign.

    The plans for reading the tables are changed in place, and those of tables with the same headers
    are revised together. Return each usable plan's summary of time order and current sign. Raise
    `UsageError` if only a setting can decide, as when a file's clock restarts.
    """
    summaries: dict[ReadPlan, TableSummary] = {}
    by_headers: dict[tuple[str, ...], list[PlannedTable]] = defaultdict(list)
    for planned in planned_tables:
        summaries |= summarize_table(planned)
        by_headers[tuple(planned.table.headers)].append(planned)
    for group in by_headers.values() if not planned_tables[0].is_raw else ():
        for revise in (_revise_asset, _revise_clock):
            try:
                is_revised = revise(group, summaries)
            except ColumnError as error:
                raise UsageError(f"{group[0].table.name}: {error}.") from error
            for planned in group if is_revised else ():
                summaries |= summarize_table(planned)
        for planned in group:
            if _handle_clock_restarts(planned, summaries):
                summaries |= summarize_table(planned)
        _note_consecutive_files(group, summaries)
    _check_sensors(planned_tables, summaries)
    resolve_current_signs(summaries)
    return summaries


def _timed_plans(group: Sequence[PlannedTable]) -> list[ReadPlan]:
    return [plan for planned in group for plan in planned.usable if plan.time]


def _revise_asset(group: Sequence[PlannedTable], summaries: dict[ReadPlan, TableSummary]) -> bool:
    """Set the asset columns that the rows reveal. Return whether the plans changed."""
    for number, planned in enumerate(group):
        plan = next((plan for plan in _timed_plans([planned]) if plan.fields), None)
        if not plan or "asset" in plan.purpose.settings.columns:
            continue
        if found := _infer_asset_columns(planned, plan, summaries[plan], is_first=not number):
            for other in _timed_plans(group):
                other.asset, other.extra_asset_columns = found[0], tuple(found[1:])
                other.notes = [note for note in other.notes if note.code != "asset_from_file"]
                other.add_note(
                    "asset_from_rows",
                    f"the rows show that '{other.label(found[0])}' names the asset",
                )
            return True
    first = group[0]
    plan = next((plan for plan in _timed_plans([first]) if plan.fields), None)
    if plan and not ("asset" in plan.purpose.settings.columns or plan.purpose.settings.asset):
        check_mixed_series(sample := Sample(first.table), plan)
        if plan.asset is None and (note := possible_asset_note(sample, plan)):
            first.table.notes.append(note)
    return False


def _note_consecutive_files(
    group: Sequence[PlannedTable], summaries: dict[ReadPlan, TableSummary]
) -> None:
    """Add a note if files are read as separate assets, although their times are consecutive.

    Their names may hold a date or a part number in a spelling that is not recognized.
    """
    plans = [own[0] for planned in group if (own := _timed_plans([planned]))]
    spans = sorted((summaries[plan].earliest, summaries[plan].latest) for plan in plans)
    if (
        len({planned.table.stem for planned in group}) == len(plans) > 1
        and all(plan.asset is None and not plan.purpose.settings.asset for plan in plans)
        and all(earlier[1] <= later[0] for earlier, later in pairwise(spans))
    ):
        for planned in group:
            planned.table.notes.append(
                "each is an asset, though their times follow on; if they are one, say "
                "--set asset=NAME"
            )


def _infer_asset_columns(
    planned: PlannedTable, plan: ReadPlan, summary: TableSummary, *, is_first: bool
) -> list[int]:
    stats, table = summary.stats, planned.table
    has_repeats = (stats.rows - 1 - np.maximum(stats.rises, stats.falls)).any() or plan.has_no_rows
    is_open = plan.asset is None and not plan.purpose.settings.asset
    if not (has_repeats or (is_open and is_first)):
        return []
    sample = Sample(table)
    if has_repeats and (distinguishing := find_distinguishing_columns(sample, plan)):
        return distinguishing
    if is_open and (alternating := find_alternating_column(sample, plan)):
        return alternating
    if not is_open or not (candidates := unused_text_columns(sample, plan)):
        return []
    # Look for assets that are listed one after the other, each over the same days.
    is_dated = (stats.series % 2).all()
    for index in (
        candidates[:_MAX_TRIALS] if is_dated and stats.falls.any() and not table.signals else ()
    ):
        trial = replace(plan, asset=index, purpose=plan.purpose._replace(monitor=None))
        apart = summarize_table(replace(planned, plans=[trial], assets=Numbering()))[trial].stats
        spans = np.abs(apart.last - apart.first)
        if not apart.falls.any() and spans.sum() > 1.5 * (summary.latest - summary.earliest):
            return [index]
    # Unlike a file, a topic has no name that could serve as the asset's.
    keys = [index for index in candidates if plan.headers[index] == naming.KAFKA_KEY]
    return candidates if table.topic and len(candidates) == 1 else keys * bool(table.topic)


def _count_falls(plans: Sequence[ReadPlan], summaries: dict[ReadPlan, TableSummary]) -> int:
    ordered = sorted((summaries[plan] for plan in plans), key=lambda summary: summary.earliest)
    return int(
        merge_stats([TableSummary().stats, *(summary.stats for summary in ordered)]).falls.sum()
    )


def _revise_clock(group: Sequence[PlannedTable], summaries: dict[ReadPlan, TableSummary]) -> bool:
    """Switch to another time column if an elapsed time goes back or contradicts the date.

    Return whether the plans changed.
    """
    leads = [plans[0] for planned in group if (plans := _timed_plans([planned]))]
    time = leads[0].time if len(leads) == len(group) else None
    if not time or time.style not in ("number", "elapsed"):
        return False
    purpose, sample = leads[0].purpose, Sample(group[0].table)
    rate = None if purpose.time_unit == "cycle" else seconds_per_tick(sample, time)
    if rate and not 0.5 < rate < 2 and "cycle" not in time.header.lower():
        leads[0].add_note(
            "clock_rate",
            f"the date beside '{time.header}' runs {rate:.3g} times as fast. "
            "If that is wrong, set units.time, or take the date with --column time=HEADER",
        )
    falls = _count_falls(leads, summaries)
    is_free = "time" not in purpose.settings.columns and purpose.time_unit != "cycle"
    # A kind that can count cycles may also count operating hours, which need not follow the date.
    is_wall_clock = purpose.kind_type and "cycle" not in purpose.kind_type.time_units
    is_off = is_wall_clock and rate and not 1 / _WRONG_UNIT_FACTOR < rate < _WRONG_UNIT_FACTOR
    is_off = is_off and not purpose.settings.units.get("time")
    for indices in alternative_time_columns(sample, time) if (falls or is_off) and is_free else ():
        other = describe_time(sample, indices, purpose._replace(time_unit=None))
        if other.ambiguous_date:
            continue
        trials = [replace(plan, time=other, fields={}) for plan in leads]
        for planned, trial in zip(group, trials, strict=True):
            summaries |= (
                summarize_table(replace(planned, plans=[trial]))
                if not planned.table.signals
                else {trial: TableSummary()}
            )
        is_better = _count_falls(trials, summaries) <= max(falls - 1, 0) / 2
        is_better &= all(summaries[trial].row_count for trial in trials)
        for trial in trials:
            del summaries[trial]
        if is_better:
            for plan in _timed_plans(group):
                plan.time = other
                fault = "disagrees with the date" if is_off else "starts again"
                plan.add_note(
                    "time_column_replaced",
                    f"'{time.header}' {fault}, so '{other.header}' is the time",
                )
            return True
    return False


def _handle_clock_restarts(planned: PlannedTable, summaries: dict[ReadPlan, TableSummary]) -> bool:
    """Shift the times after each restart of the clock, and return whether any are shifted.

    That needs `layout.restarts=continue`. If the setting is absent, a restart raises `UsageError`.
    """
    name, choice = planned.table.name, planned.table.layout.restarts
    # Replicates that stand one after the other are meant to share their times.
    words = {word for header in planned.table.headers for word in naming.split_words(header)}
    is_replicated = planned.table.layout.ignore or words & REPLICATE_WORDS
    for plan in _timed_plans([planned]):
        kind_type = plan.purpose.kind_type
        if not choice and is_replicated and (not kind_type or kind_type.takes_replicates):
            continue
        summary = summaries[plan]
        if (
            choice == "sort"
            or summary.stats.falls.sum() >= summary.row_count / 10
            or planned.table.signals
        ):
            continue
        if summary.passes_midnight and summary.latest <= DAY_S and not choice:
            raise UsageError(
                f"{name}: its times start again at midnight, and no column gives the day. "
                "Add one, and name both with --column time=DATE+TIME."
            )
        firsts, lasts = (
            dict(zip(summary.stats.series.tolist(), ticks, strict=True))
            for ticks in summary.stats[1:3]
        )
        restarts = defaultdict(list)
        for series, row, before, at, after in summary.steps_back:
            is_near = at <= firsts[series] + _RESTART_SHARE * (before - firsts[series])
            if choice or (is_near and lasts[series] > firsts[series]):
                restarts[series // 2].append((row, before - at + (after - at or 1e-3)))
        if restarts and not choice:
            assert plan.time
            raise UsageError(
                f"{name}: '{plan.time.header}' starts again, and no other column runs on. If one "
                "test follows another, say --set layout.restarts=continue. If the rows are to be "
                "taken at the times they state, say --set layout.restarts=sort. If they are of "
                "several assets, name their column with --column asset=HEADER."
            )
        for asset, steps in restarts.items():
            rows, shifts = zip(*sorted(steps), strict=True)
            plan.restarts[asset] = np.array(rows), np.cumsum(shifts)
    return any(plan.restarts for plan in planned.usable)


def _check_sensors(
    planned_tables: Sequence[PlannedTable], summaries: dict[ReadPlan, TableSummary]
) -> None:
    """Raise, or add a note, if one asset's input is read from different sensors in two files."""
    for purpose_index in range(len(planned_tables[0].plans)):
        # By input and header: the first table that reads the input from it, and the series so read.
        read: dict[str, dict[str, tuple[PlannedTable, set[int]]]] = defaultdict(dict)
        for planned in planned_tables:
            if (plan := planned.plans[purpose_index]).problem or not plan.purpose.kind_type:
                continue
            for name, field in plan.fields.items():
                _, series = read[name].setdefault(plan.label(field.index), (planned, set()))
                series.update(summaries[plan].stats.series.tolist())
        for name, by_header in read.items():
            for (one, (first, ours)), (other, (second, theirs)) in permutations(
                by_header.items(), 2
            ):
                if ours & theirs and other in first.table.headers:
                    raise UsageError(
                        f"{name} would be '{one}' in {first.table.name} and '{other}' in "
                        f"{second.table.name}, which are two sensors. "
                        f"Choose one for both, as in --column '{name}={other}'."
                    )
                if ours & theirs and split_off_unit(one)[0] < split_off_unit(other)[0]:
                    second.plans[purpose_index].add_note(
                        "sensor_may_differ",
                        f"{name} is '{other}' here and '{one}' in {first.table.name}; if those "
                        "are two sensors, add a `recalibrated` event between",
                    )
