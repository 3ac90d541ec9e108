"""Works out which columns to read, and how, for several tables together.

One table can supply what another leaves open: the order of day and month, a unit, the names of the
assets, or some of the inputs.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

from wearcast.errors import UsageError
from wearcast.intake.formats.table import NotATableError, Table
from wearcast.intake.inference.asset_column import unused_text_columns
from wearcast.intake.inference.file_assets import name_assets
from wearcast.intake.inference.shape import distinct_texts, shape_table, share_between_assets
from wearcast.intake.inference.table_plan import make_plan, missing_inputs_note, plan_notes
from wearcast.intake.meaning import mapping
from wearcast.intake.meaning.times import DATE_ORDERS
from wearcast.intake.meaning.units import base_unit_of
from wearcast.intake.parsed_rows import Numbering
from wearcast.intake.plan import ReadPlan, ReadPurpose
from wearcast.intake.planned_table import PlannedTable
from wearcast.intake.sample import Sample


def plan_tables(
    tables: Sequence[Table],
    purposes: Sequence[ReadPurpose],
    on_note: Callable[[str], None],
    names_in_use: Callable[[], Collection[str]] = tuple,
) -> list[PlannedTable]:
    """Reshape the tables, and work out which columns each monitor reads from each, and how.

    `purposes` give each monitor's inputs and settings. What one table leaves open, such as the
    order of day and month, is taken from the others. An optional table, as in a folder, that lacks
    the needed columns is skipped with a note. Any other table that no monitor can read raises
    `UsageError`. `names_in_use` returns asset names that are already known: a file with such a name
    keeps it whole as its asset's name.
    """
    drafts: list[tuple[Table, list[ReadPlan]]] = []
    skipped = []
    for table in tables:
        try:
            sample = Sample(shaped := shape_table(table, purposes))
            drafts.append((shaped, [make_plan(sample, purpose) for purpose in purposes]))
        except NotATableError as error:
            if not table.is_optional:
                raise
            skipped.append(error)
    _share_unnamed_tables(drafts)
    for purpose_index in range(len(purposes)) if drafts else ():
        _join_split_tables(drafts, purpose_index)
        _unify_units(
            [plans[purpose_index] for _, plans in drafts if not plans[purpose_index].problem]
        )
    planned_tables: list[PlannedTable] = []
    assets = Numbering()
    for table, plans in drafts:
        if not all(plan.problem for plan in plans):
            planned_tables.append(PlannedTable(table, plans, len(planned_tables), assets))
            continue
        nearest = min(plans, key=lambda plan: (plan.lacks_columns, -len(plan.fields)))
        message = nearest.error_message(table.name, names_monitor=len(plans) > 1)
        if not (nearest.lacks_columns and table.is_optional):
            raise (NotATableError if nearest.lacks_columns else UsageError)(message)
        skipped.insert(0 if nearest.fields else len(skipped), NotATableError(message))
    if not planned_tables:
        raise skipped[0]
    for reason in skipped:
        on_note(f"Passed over: {reason}")
    _resolve_date_orders(planned_tables)
    name_assets(planned_tables, names_in_use)
    return planned_tables


def report_notes(planned_tables: Sequence[PlannedTable], on_note: Callable[[str], None]) -> None:
    """Tell `on_note` each guess or doubt about the tables, once for all files that share it."""
    names: dict[str, dict[str, None]] = defaultdict(dict)
    for planned in planned_tables:
        for note in _notes(planned):
            names[note][planned.table.name] = None
    all_plans = [plan for planned in planned_tables for plan in planned.usable]
    for purpose_index in range(len(planned_tables[0].plans)):
        own = [
            planned
            for planned in planned_tables
            if planned.plans[purpose_index] in planned.usable
            and not planned.plans[purpose_index].has_no_rows
        ]
        if own and (
            unmatched := missing_inputs_note(
                [planned.plans[purpose_index] for planned in own], all_plans
            )
        ):
            names[unmatched] |= dict.fromkeys(planned.table.name for planned in own)
    for note, (first, *others) in names.items():
        more = f" and {len(others):,} more" if others else ""
        on_note(f"{first}{more}: {note}.")


def _notes(planned: PlannedTable) -> Iterable[str]:
    yield from planned.table.notes
    by_plan = {plan: plan_notes(plan) for plan in planned.usable if not plan.has_no_rows}
    shared = Counter(note for notes in by_plan.values() for note in set(notes))
    for plan, notes in by_plan.items():
        monitor = plan.purpose.monitor
        for note in notes:
            yield f"for {monitor.name}, {note}" if monitor and shared[note] < len(by_plan) else note


def _share_unnamed_tables(drafts: list[tuple[Table, list[ReadPlan]]]) -> None:
    """Apply a table with some inputs and no asset, such as weather, to the other tables' assets."""
    leads = [max(plans, key=lambda plan: len(plan.fields)) for _, plans in drafts]
    partial = [number for number, plan in enumerate(leads) if plan.is_partial and plan.fields]
    named = [number for number in partial if leads[number].asset is not None]
    unnamed = [
        number
        for number in partial
        if named and number not in named and not drafts[number][0].signals
        if not unused_text_columns(Sample(drafts[number][0]), leads[number])
    ]
    assets: dict[str, None] = {}
    for number in named if unnamed else ():
        index = leads[number].asset or 0
        assets |= dict.fromkeys(distinct_texts(Sample(drafts[number][0]), [index])[index])
    for number in unnamed if assets else ():
        table, plans = drafts[number]
        if not any(
            asset in name
            for asset in assets
            for name in (table.stem, *table.folders[:1])
            if len(asset) > 1
        ):
            indices = sorted({field.index for plan in plans for field in plan.fields.values()})
            sample = Sample(shared := share_between_assets(table, assets, indices))
            purposes = (plan.purpose for plan in plans)
            drafts[number] = shared, [make_plan(sample, purpose) for purpose in purposes]


def _join_split_tables(drafts: Sequence[tuple[Table, list[ReadPlan]]], purpose_index: int) -> None:
    """Clear the problem of plans that lack some inputs, if other tables supply them."""
    plans = [table_plans[purpose_index] for _, table_plans in drafts]
    kind_type, given = plans[0].purpose.kind_type, plans[0].purpose.settings.columns
    in_parts = {name for plan in plans if plan.is_partial for name in plan.fields}
    in_whole = {name for plan in plans if not plan.problem for name in plan.fields}
    found = in_parts | in_whole
    if (
        not kind_type
        or mapping.missing_inputs(kind_type, found)
        or given.keys() - {*found, *mapping.ROLES}
    ):
        return
    are_enough = not mapping.missing_inputs(kind_type, in_parts)
    for (_, others), plan in zip(drafts, plans, strict=True):
        adds_to_whole = plan.asset is not None and in_whole.isdisjoint(plan.fields)
        serves_same_kind = any(
            other.purpose.kind_type is kind_type and not other.problem for other in others
        )
        if plan.is_partial and (are_enough or adds_to_whole or serves_same_kind):
            plan.problem = None
            for table, _ in drafts:
                table.has_partial_rows = True
            names = ", ".join(plan.fields) or "events"
            plan.add_note("tables_joined", f"it has {names}, and is joined with the other tables")


def _unify_units(plans: Sequence[ReadPlan]) -> None:
    """Convert an input that accepts any unit to the unit of the first table that states one."""
    for column in plans[0].purpose.inputs if plans else ():
        if base_unit_of(column) or column.name in plans[0].purpose.settings.units:
            continue
        having = [plan for plan in plans if column.name in plan.fields]
        first = next(filter(None, (plan.fields[column.name].column_unit for plan in having)), None)
        for plan in having:
            field = plan.fields[column.name]
            if first and (unit := mapping.unit_conversion(field.column_unit, first)):
                plan.fields[column.name] = replace(field, unit=unit)
                plan.add_note(
                    "unit_from_other_table",
                    f"{column.name} is converted to {first.name}, the unit of another file; "
                    f"a worker needs units.{column.name}={first.name} for that",
                )


def _resolve_date_orders(planned_tables: Sequence[PlannedTable]) -> None:
    """Take an ambiguous order of day and month from tables with the same headers, or raise."""
    shown = defaultdict(set)
    plans = [(planned.table, plan) for planned in planned_tables for plan in planned.usable]
    for _, plan in plans:
        if plan.time and plan.time.clock.format in DATE_ORDERS:
            shown[tuple(plan.headers)].add(plan.time.clock.format)
    for table, plan in plans:
        if plan.time and plan.time.ambiguous_date:
            if len(orders := shown[tuple(plan.headers)]) != 1:
                raise UsageError(
                    f"{table.name}: dates such as {plan.time.ambiguous_date} could have the day or "
                    "the month first, and none is above 12 to show which. "
                    "Say so with --set time_format=day_first or --set time_format=month_first."
                )
            plan.time = plan.time.with_format(next(iter(orders)))
