"""Mends the plans that the whole of the input proves wrong, or stops where it cannot tell how."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

from wearcast.errors import UsageError
from wearcast.intake.inference.asset_column import (
    REPLICATE_WORDS,
    check_levels,
    find_alternating_column,
    find_telling_columns,
    passed_over_note,
    text_candidates,
)
from wearcast.intake.inference.sample import Sample
from wearcast.intake.inference.time_column import describe_time, other_times, seconds_per_tick
from wearcast.intake.inference.whole_table import Findings, merge, settle_signs, survey
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import ColumnError, without_unit
from wearcast.intake.parsed_rows import Numbering
from wearcast.intake.plan import Plan
from wearcast.intake.planned_table import PlannedTable
from wearcast_models.settings import DAY_S

# A clock has started again if it goes back by nearly all that it had counted.
_NEAR_THE_START = 0.05
_MAX_TRIALS = 3
# Pauses slow an elapsed time, but only a wrong unit puts it out by this factor.
_WRONG_UNIT = 30


def settle(planned: Sequence[PlannedTable]) -> dict[Plan, Findings]:
    findings: dict[Plan, Findings] = {}
    alike: dict[tuple[str, ...], list[PlannedTable]] = defaultdict(list)
    for each in planned:
        findings |= survey(each)
        alike[tuple(each.table.headers)].append(each)
    for group in alike.values() if not planned[0].is_raw else ():
        for revise in (_revise_asset, _revise_clock):
            try:
                is_revised = revise(group, findings)
            except ColumnError as error:
                raise UsageError(f"{group[0].table.name}: {error}.") from error
            for each in group if is_revised else ():
                findings |= survey(each)
        for each in group:
            if _count_on(each, findings):
                findings |= survey(each)
        _note_files_that_follow_on(group, findings)
    _check_sensors(planned, findings)
    settle_signs(findings)
    return findings


def _plans_of(group: Sequence[PlannedTable]) -> list[Plan]:
    return [plan for each in group for plan in each.usable if plan.time]


def _revise_asset(group: Sequence[PlannedTable], findings: dict[Plan, Findings]) -> bool:
    for place, each in enumerate(group):
        plan = next((plan for plan in _plans_of([each]) if plan.fields), None)
        if not plan or "asset" in plan.purpose.settings.columns:
            continue
        if found := _asset_from_the_data(each, plan, findings[plan], is_first=not place):
            for other in _plans_of(group):
                other.asset, other.asset_rest = found[0], tuple(found[1:])
                other.notes = [note for note in other.notes if not note.startswith("the asset is")]
                other.notes.append(f"the rows show that '{other.label(found[0])}' names the asset")
            return True
    first = group[0]
    plan = next((plan for plan in _plans_of([first]) if plan.fields), None)
    if plan and not ("asset" in plan.purpose.settings.columns or plan.purpose.settings.asset):
        check_levels(sample := Sample(first.table), plan)
        if plan.asset is None and (note := passed_over_note(sample, plan)):
            first.table.notes.append(note)
    return False


def _note_files_that_follow_on(
    group: Sequence[PlannedTable], findings: dict[Plan, Findings]
) -> None:
    """Their names keep them apart, but may hold a date or a part in a spelling not known here."""
    plans = [own[0] for each in group if (own := _plans_of([each]))]
    spans = sorted((findings[plan].earliest, findings[plan].latest) for plan in plans)
    if (
        len({each.table.stem for each in group}) == len(plans) > 1
        and all(plan.asset is None and not plan.purpose.settings.asset for plan in plans)
        and all(earlier[1] <= later[0] for earlier, later in pairwise(spans))
    ):
        for each in group:
            each.table.notes.append(
                "each is an asset, though their times follow on; if they are one, say "
                "--set asset=NAME"
            )


def _asset_from_the_data(
    planned: PlannedTable, plan: Plan, found: Findings, *, is_first: bool
) -> list[int]:
    runs, table = found.runs, planned.table
    has_repeats = (runs.rows - 1 - np.maximum(runs.rises, runs.falls)).any() or plan.is_idle
    is_open = plan.asset is None and not plan.purpose.settings.asset
    if not (has_repeats or (is_open and is_first)):
        return []
    sample = Sample(table)
    if has_repeats and (telling := find_telling_columns(sample, plan)):
        return telling
    if is_open and (alternating := find_alternating_column(sample, plan)):
        return alternating
    if not is_open or not (candidates := text_candidates(sample, plan)):
        return []
    # One asset after the other, each over the same days.
    is_dated = (runs.series % 2).all()
    for index in (
        candidates[:_MAX_TRIALS] if is_dated and runs.falls.any() and not table.signals else ()
    ):
        trial = replace(plan, asset=index, purpose=plan.purpose._replace(monitor=None))
        apart = survey(replace(planned, plans=[trial], assets=Numbering()))[trial].runs
        spans = np.abs(apart.last - apart.first)
        if not apart.falls.any() and spans.sum() > 1.5 * (found.latest - found.earliest):
            return [index]
    # A topic has no name to fall back on.
    keys = [index for index in candidates if plan.headers[index] == naming.KAFKA_KEY]
    return candidates if table.topic and len(candidates) == 1 else keys * bool(table.topic)


def _count_falls(plans: Sequence[Plan], findings: dict[Plan, Findings]) -> int:
    ordered = sorted((findings[plan] for plan in plans), key=lambda found: found.earliest)
    return int(merge([Findings().runs, *(found.runs for found in ordered)]).falls.sum())


def _revise_clock(group: Sequence[PlannedTable], findings: dict[Plan, Findings]) -> bool:
    """An elapsed time that goes back gives way to a column that does not."""
    leads = [plans[0] for each in group if (plans := _plans_of([each]))]
    time = leads[0].time if len(leads) == len(group) else None
    if not time or time.style not in ("number", "elapsed"):
        return False
    purpose, sample = leads[0].purpose, Sample(group[0].table)
    pace = None if purpose.time_unit == "cycle" else seconds_per_tick(sample, time)
    if pace and not 0.5 < pace < 2 and "cycle" not in time.header.lower():
        leads[0].notes.append(
            f"the date beside '{time.header}' runs {pace:.3g} times as fast. "
            "If that is wrong, set units.time, or take the date with --column time=HEADER"
        )
    falls = _count_falls(leads, findings)
    is_free = "time" not in purpose.settings.columns and purpose.time_unit != "cycle"
    # Where cycles may count, so may hours of use, which have little to do with the calendar.
    is_wall_clock = purpose.kind_type and "cycle" not in purpose.kind_type.time_units
    is_off = is_wall_clock and pace and not 1 / _WRONG_UNIT < pace < _WRONG_UNIT
    is_off = is_off and not purpose.settings.units.get("time")
    for indices in other_times(sample, time) if (falls or is_off) and is_free else ():
        other = describe_time(sample, indices, purpose._replace(time_unit=None))
        if other.doubtful_date:
            continue
        trials = [replace(plan, time=other, fields={}) for plan in leads]
        for each, trial in zip(group, trials, strict=True):
            findings |= (
                survey(replace(each, plans=[trial]))
                if not each.table.signals
                else {trial: Findings()}
            )
        is_better = _count_falls(trials, findings) <= max(falls - 1, 0) / 2
        is_better &= all(findings[trial].row_count for trial in trials)
        for trial in trials:
            del findings[trial]
        if is_better:
            for plan in _plans_of(group):
                plan.time = other
                fault = "disagrees with the date" if is_off else "starts again"
                plan.notes.append(f"'{time.header}' {fault}, so '{other.header}' is the time")
            return True
    return False


def _count_on(planned: PlannedTable, findings: dict[Plan, Findings]) -> bool:
    """Where a clock starts again and nothing else tells the time, the user must say why."""
    name, choice = planned.table.name, planned.table.layout.restarts
    # Replicates that stand one after the other are meant to share their times.
    words = {word for header in planned.table.headers for word in naming.words(header)}
    is_replicated = planned.table.layout.ignore or words & REPLICATE_WORDS
    for plan in _plans_of([planned]):
        kind_type = plan.purpose.kind_type
        if not choice and is_replicated and (not kind_type or kind_type.takes_replicates):
            continue
        found = findings[plan]
        if (
            choice == "sort"
            or found.runs.falls.sum() >= found.row_count / 10
            or planned.table.signals
        ):
            continue
        if found.passes_midnight and found.latest <= DAY_S and not choice:
            raise UsageError(
                f"{name}: its times start again at midnight, and no column gives the day. "
                "Add one, and name both with --column time=DATE+TIME."
            )
        firsts, lasts = (
            dict(zip(found.runs.series.tolist(), x, strict=True)) for x in found.runs[1:3]
        )
        restarts = defaultdict(list)
        for series, row, before, at, after in found.steps_back:
            is_near = at <= firsts[series] + _NEAR_THE_START * (before - firsts[series])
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


def _check_sensors(planned: Sequence[PlannedTable], findings: dict[Plan, Findings]) -> None:
    """One asset's input must not pass from one sensor to another between files."""
    for place in range(len(planned[0].plans)):
        # By input and header: a table that reads it so, and the series that are read so.
        read: dict[str, dict[str, tuple[PlannedTable, set[int]]]] = defaultdict(dict)
        for each in planned:
            if (plan := each.plans[place]).problem or not plan.purpose.kind_type:
                continue
            for name, field in plan.fields.items():
                _, series = read[name].setdefault(plan.label(field.index), (each, set()))
                series.update(findings[plan].runs.series.tolist())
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
                if ours & theirs and without_unit(one)[0] < without_unit(other)[0]:
                    second.plans[place].notes.append(
                        f"{name} is '{other}' here and '{one}' in {first.table.name}; if those "
                        "are two sensors, add a `recalibrated` event between"
                    )
