"""Detects whether a table is flat, tall or wide, and how its tags or headers name the assets.

A flat table has a column for each signal. A tall one has a row for each value, with a tag that
names the signal. A wide one has separate columns for each asset.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import takewhile

from wearcast.errors import UsageError
from wearcast.intake import limits
from wearcast.intake.formats.table import Table
from wearcast.intake.inference.asset_column import find_asset
from wearcast.intake.inference.time_column import find_time, holds_epochs
from wearcast.intake.meaning import cells, mapping, quality
from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning.headers import ColumnError
from wearcast.intake.plan import ReadPlan, ReadPurpose
from wearcast.intake.sample import Sample
from wearcast.intake.settings import Layout
from wearcast.intake.shapes import patterns
from wearcast.intake.shapes.patterns import ASSET, SIGNAL
from wearcast.intake.shapes.reshaping import FilteredTable, Reshaper, TallTable, WideTable
from wearcast.intake.shapes.vocabulary import Vocabulary, is_identifier

_TAG_NAMES = (
    *("tag", "tag name", "tag path", "signal", "signal name", "metric", "metric name", "sensor"),
    *("variable", "parameter", "channel", "point", "point name", "attribute", "field", "item"),
    *("node id", "path", "measure name", "name", "measurement", "key", "topic", "id"),
)
_VALUE_NAMES = (
    *("value", "val", "v", "double value", "float value", "int value", "long value"),
    *("numeric value", "measure value", "tag value", "value body", "reading", "wert"),
    *("valor", "valeur", "payload"),
)
_MAX_TAGS = 25 * limits.MAX_COLUMNS


def shape_table(table: Table, purposes: Sequence[ReadPurpose]) -> Table:
    """Detect how a table arranges its values, and return a view with one column per signal.

    `purposes` give the input names by which signals are recognized. A table with a row per value is
    pivoted, and one with columns per asset is stacked. In a file that is named after its one
    signal, the value column takes that name. Any other table is returned as it is, or filtered if
    its `layout` setting asks for that.
    """
    layout = table.layout
    flat = table
    if Reshaper(table.headers, layout).used_indices or layout.where:
        flat = _view(FilteredTable, table, layout)
    purposes = [purpose for purpose in purposes if purpose.kind_type]
    is_whole = (
        len(purpose.inputs) > 1 and _has_required_inputs(table.headers, purpose)
        for purpose in purposes
    )
    if not purposes or (not (layout.tag or layout.pattern) and any(is_whole)):
        return flat
    sample, vocabulary = Sample(flat), Vocabulary(purposes)
    try:
        asset = next(iter(find_asset(sample, purposes[0].settings)), None)
        time = find_time(sample, purposes[0], () if asset is None else (asset,))
    except ColumnError:
        asset, time = None, ()
    shaped = _as_tall(table, sample, vocabulary, asset, time)
    if not shaped and (asset is None or layout.pattern) and time:
        shaped = _as_wide(table, sample, vocabulary, time)
    if not shaped and not vocabulary.takes_any_signal and time:
        shaped = _as_one_signal(table, sample, vocabulary, time)
    return shaped or flat


def infer_message_layout(layout: Layout, flat_plans: Sequence[ReadPlan]) -> Layout:
    """Complete the `layout` setting if messages' keys show a signal's name beside a single value.

    This fills in `tag`, `value` and `pattern`. `flat_plans` are the plans that would read the
    messages as having a key per signal. Values are not looked at.
    """
    headers, lead = flat_plans[0].headers, flat_plans[0]
    if not layout.tag:
        values = _value_columns(headers, layout)
        tags = _tag_columns(headers, {*values, *lead.indices(only=())})
        fields = {field.index for plan in flat_plans for field in plan.fields.values()}
        is_whole = any(plan.is_complete for plan in flat_plans)
        is_member = bool(tags) and headers[tags[0]].endswith("*")
        if not tags or fields - set(values) or (not is_member and (is_whole or not values)):
            return layout
        layout = layout.with_changes(
            tag=[headers[tags[0]]], value=[headers[index] for index in values]
        )
    elif not layout.value:
        layout = layout.with_changes(
            value=[headers[index] for index in _value_columns(headers, layout)]
        )
    is_named = lead.asset is not None and headers[lead.asset] != naming.KAFKA_KEY
    return (
        layout
        if layout.pattern or is_named
        else layout.with_changes(pattern=list(patterns.DEFAULT_PATTERNS))
    )


def group_wide_keys(layout: Layout, flat_plans: Sequence[ReadPlan]) -> dict[str, dict[str, int]]:
    """Return the indices of message keys such as `T01.power` by asset and signal, or else {}.

    `flat_plans` are the monitors' plans for reading the keys unsplit. Keys are split only if
    `layout` has a `pattern` and no `tag`, and none of those plans finds the inputs that it needs.
    """
    lead = flat_plans[0]
    if layout.tag or not layout.pattern or any(plan.is_complete for plan in flat_plans):
        return {}
    own = lead.indices(only=())
    free = {n: h for n, h in enumerate(lead.headers) if n not in own and not naming.is_virtual(h)}
    if layout.pattern == [ASSET] and len(lead.names) == 1:
        return {header: {lead.names[0]: index} for index, header in free.items()}
    return _column_groups(free, layout.pattern, Vocabulary([plan.purpose for plan in flat_plans]))


def share_between_assets(table: Table, assets: Collection[str], indices: Collection[int]) -> Table:
    """Return a view of a table that repeats each row for every one of `assets`.

    This applies shared values, such as a weather mast's, to all assets. `indices` are the columns
    of those values.
    """
    wide = _view(WideTable, table, Layout())
    wide.set_columns(
        {asset: {table.headers[index]: index for index in indices} for asset in assets}
    )
    wide.notes.append("it names no asset, and so serves all those of the other tables")
    return wide


def _view[ViewT: FilteredTable](kind: type[ViewT], table: Table, layout: Layout) -> ViewT:
    view = kind(table.name, table.stem, table.size)
    view.wrap(table, layout)
    return view


def _value_columns(headers: Sequence[str], layout: Layout) -> list[int]:
    members = [index for index, header in enumerate(headers) if header.endswith("*")]
    named = [
        n for group in naming.rank_columns(headers, _VALUE_NAMES, taken=members) for n in group
    ]
    return naming.find_path(headers, layout.value) if layout.value else named


def _tag_columns(headers: Sequence[str], taken: Collection[int]) -> list[int]:
    members = [index for index, header in enumerate(headers) if header.endswith("*")]
    groups = naming.rank_columns(headers, _TAG_NAMES, taken=taken)
    named = [index for group in groups for index in group]
    return members + sorted(named, key=lambda index: -headers[index].count("."))


def _as_tall(
    table: Table, sample: Sample, vocabulary: Vocabulary, asset: int | None, time: Sequence[int]
) -> Table | None:
    headers, layout = sample.headers, sample.layout
    flags = naming.rank_columns(headers, (*quality.HEADERS, *quality.AMBIGUOUS_HEADERS))
    taken = {*time, *sample.ignored}.union(*flags)
    free = [index for index in range(len(headers)) if index not in taken]
    values = _value_columns(headers, layout)
    tags = naming.find_path(headers, layout.tag)[:1]
    if layout.tag and not tags and not layout.preset and not table.is_optional and len(values):
        raise UsageError(
            f"{table.name}: {naming.absent_column_message(headers, layout.tag[0], 'layout.tag')}."
        )
    if not tags and any(
        vocabulary.inputs(headers[n]) and not sample.is_text(n) for n in free if n not in values
    ):
        return None
    if not values:
        others = {asset, *tags}.union(*naming.rank_columns(headers, naming.TIME_NAMES))
        values = [n for n in free if n not in others and not naming.is_virtual(headers[n])]
        values = [n for n in values if sample.holds_numbers(n) and not holds_epochs(sample, n)]
        if len(values) != 1:
            return None
    is_stated = bool(tags)
    if not is_stated:
        # A column such as `name` may have been taken for the asset's, and yet hold the tags.
        is_certain = asset is not None and asset not in _tag_columns(headers, ())
        is_given = "asset" in vocabulary.purposes[0].settings.columns
        free = [
            n for n in free if n not in values and not (n == asset and (is_certain or is_given))
        ]
        tags = [n for n in dict.fromkeys((*_tag_columns(headers, ()), *free)) if n in free]
        tags = [index for index in tags if sample.is_text(index)]
    if not tags:
        return None
    texts = distinct_texts(sample, tags if asset is None else [*tags, asset])
    ranked = [(vocabulary.best_pattern(texts[tag], needs_asset=False), tag) for tag in tags]
    (score, pattern), tag = max(ranked, key=lambda entry: entry[0][0][:2])
    is_named = tag in _tag_columns(headers, ()) and not vocabulary.takes_any_signal
    # If a kind takes any signal, each tag could be an asset, so a few known words prove little.
    # Incomplete inputs then count only in an optional table, which may be one of several.
    min_signals = 1 if not vocabulary.takes_any_signal else 2 if table.is_optional else math.inf
    is_known = score.complete_assets or -score.negative_signal_count >= min_signals
    if not (is_stated or is_named or is_known):
        return None
    beside = len(texts[asset]) if asset is not None and asset != tag else 0
    chosen = layout.pattern or (
        [pattern] if score.inputs else [SIGNAL] if beside else list(patterns.DEFAULT_PATTERNS)
    )
    inside = {(patterns.split_name(text, tuple(chosen)) or ("",))[0] for text in texts[tag]} - {""}
    if not layout.pattern and len(inside) <= beside:
        chosen = [template.replace(ASSET, "*") for template in chosen]
    layout = layout.with_changes(
        tag=[headers[tag]], value=[headers[n] for n in values], pattern=chosen
    )
    tall = _view(TallTable, table, layout)
    tall.set_columns(texts[tag])
    tall.notes.append(
        f"each row is one signal's value (layout.tag='{headers[tag]}', "
        f"layout.pattern='{chosen[0]}')"
    )
    return tall


def _as_one_signal(
    table: Table, sample: Sample, vocabulary: Vocabulary, time: Sequence[int]
) -> Table | None:
    """Recognize a historian's file for a single tag, whose file name is that tag."""
    values = [index for index in _value_columns(sample.headers, sample.layout) if index not in time]
    score, pattern = vocabulary.best_pattern([table.stem], needs_asset=False)
    if len(values) != 1 or not score.inputs or any(map(vocabulary.inputs, sample.headers)):
        return None
    view = _view(FilteredTable, table, sample.layout)
    view.stem, signal = patterns.split_name(table.stem, (pattern,)) or ("", table.stem)
    view.headers = [signal if n in values else header for n, header in enumerate(sample.headers)]
    return view


def distinct_texts(sample: Sample, indices: list[int]) -> dict[int, list[str]]:
    """Read a sample's whole table, and return the distinct non-empty texts of these columns.

    The result is keyed by column index. A column stops collecting at about 100,000 texts.
    """
    found: dict[int, dict[str, None]] = {index: {} for index in indices}
    for chunk in sample.chunks(list(found)):
        for index, texts in found.items():
            if len(texts) < _MAX_TAGS:
                texts |= dict.fromkeys(cells.factorize(chunk.columns[index])[0])
    return {index: list(filter(None, texts)) for index, texts in found.items()}


def _as_wide(
    table: Table, sample: Sample, vocabulary: Vocabulary, time: Sequence[int]
) -> Table | None:
    layout = sample.layout
    free = {
        index: header
        for index, header in enumerate(sample.headers)
        if header and index not in (*time, *sample.ignored) and not naming.is_virtual(header)
    }
    chosen = layout.pattern
    if not chosen:
        if any(
            _has_required_inputs(list(free.values()), purpose) for purpose in vocabulary.purposes
        ):
            return None
        score, pattern = vocabulary.best_pattern(list(free.values()), needs_asset=True)
        chosen = [pattern] if score.inputs else []
    groups = _column_groups(free, chosen, vocabulary)
    is_plain = all(map(is_identifier, groups)) or (
        len(groups) > 1 and all(len(g) > 1 and vocabulary.is_complete(g) for g in groups.values())
    )
    lone = [purpose.inputs[0].name for purpose in vocabulary.purposes if len(purpose.inputs) == 1]
    if lone and (chosen == [ASSET] or not (layout.pattern or (groups and is_plain))):
        numeric = {n: naming.split_off_unit(h) for n, h in free.items() if sample.holds_numbers(n)}
        # Units that differ, with none in brackets, are parts of names: the A of `cell_A`.
        if len({unit for _, unit in numeric.values()}) > 1 and all(
            h[-1] not in ")]" for h in map(free.__getitem__, numeric)
        ):
            numeric = {index: (free[index], "") for index in numeric}
        if layout.pattern or _are_enumerated_names(list(numeric.values())):
            chosen, is_plain = [ASSET], True
            groups = {
                name: {lone[0] + f" ({unit})" * bool(unit): n}
                for n, (name, unit) in numeric.items()
            }
    if not groups or not (is_plain or layout.pattern):
        return None
    # If each asset has a time column of its own, the one that was found belongs to its asset.
    for index in time:
        asset, signal = patterns.split_name(sample.headers[index], tuple(chosen)) or ("", "")
        if asset in groups and any(signal in group for group in groups.values()):
            groups[asset][signal] = index
    wide = _view(WideTable, table, layout.with_changes(pattern=chosen))
    wide.set_columns(groups)
    wide.notes.append(
        f"each asset has its own columns (layout.pattern='{chosen[0]}'): "
        f"{naming.listing(list(groups), 6)}"
    )
    return wide


def _has_required_inputs(headers: list[str], purpose: ReadPurpose) -> bool:
    """Return whether these headers, read as a flat table, have the inputs that the kind needs."""
    assert purpose.kind_type
    try:
        found = mapping.find_fields(headers, purpose.kind_type, purpose.settings, in_file=True)
    except ColumnError:
        return False
    return bool(found) and not mapping.missing_inputs(purpose.kind_type, found)


def _column_groups(
    headers: dict[int, str], chosen: Sequence[str], vocabulary: Vocabulary
) -> dict[str, dict[str, int]]:
    """Return column indices by asset and signal, leaving out assets that have no known input."""
    groups: dict[str, dict[str, int]] = defaultdict(dict)
    for index, header in headers.items():
        asset, signal = patterns.split_name(header, tuple(chosen)) or ("", "")
        if asset and signal and not vocabulary.is_input_name(header):
            groups[asset][signal] = index
    return {asset: group for asset, group in groups.items() if any(map(vocabulary.inputs, group))}


def _are_enumerated_names(headers: Sequence[tuple[str, str]]) -> bool:
    """Return whether (name, unit) pairs list assets, like `cell_A` and `cell_B`, in one unit."""
    names = [name for name, _ in headers]
    alike = (_common_prefix_length(names), _common_prefix_length([name[::-1] for name in names]))
    is_alike = all(len(name) - sum(alike) <= 4 for name in names) and (any(alike) or len(names) > 2)
    units = {unit for _, unit in headers}
    return len(names) > 1 and len(units) == 1 and bool(is_alike) and all(map(is_identifier, names))


def _common_prefix_length(names: Sequence[str]) -> int:
    return len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))))
