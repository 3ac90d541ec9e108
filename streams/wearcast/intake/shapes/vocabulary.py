"""Finds the monitors' input names inside sensor tags and headers that also name an asset.

Knowing which part of a name such as `T01.MainBearingTemp` is an input shows which part is the
asset. Candidate patterns are therefore scored by how many inputs they uncover.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from wearcast.intake.meaning import headers as naming
from wearcast.intake.meaning import mapping
from wearcast.intake.plan import ReadPurpose
from wearcast.intake.shapes import patterns
from wearcast.intake.shapes.patterns import ASSET, SIGNAL

_MAX_SCORED_NAMES = 300


class _PatternScore(NamedTuple):
    """Scores how well a pattern such as `{asset}.{signal}` splits names into assets and inputs.

    It compares as a tuple: higher is better, and earlier fields weigh most.
    """

    complete_assets: int = 0
    inputs: int = 0
    negative_signal_count: int = 0
    gives_identifiers: bool = False
    gives_assets: bool = False
    # `WTG 1` is one name that must not be split, whereas `North.T01` is two.
    keeps_names_whole: bool = False
    negative_asset_length: int = 0


class Vocabulary:
    """A vocabulary maps the name of a signal to the monitor inputs that it could stand for.

    `purposes` give each monitor's inputs and settings. `inputs(signal)` returns a set of (index in
    `purposes`, input name). `takes_any_signal` says whether some monitor has at most one fixed
    input, so that a signal of any name could serve it.
    """

    def __init__(self, purposes: Sequence[ReadPurpose]) -> None:
        self.purposes = purposes
        self._inputs: dict[object, set[tuple[int, str]]] = defaultdict(set)
        for purpose_index, purpose in enumerate(purposes):
            for column in purpose.inputs:
                given = purpose.settings.columns.get(column.name)
                for name in (str(given),) if given else (column.name, *column.aliases):
                    normalized = naming.parse_header(name)[0].name
                    for key in (normalized, None if given else naming.fuzzy_key(name)):
                        self._inputs[key].add((purpose_index, column.name))
        self.inputs = functools.cache(self._find_inputs)
        self.takes_any_signal = any(len(purpose.inputs) <= 1 for purpose in purposes)

    def is_complete(self, signals: Collection[str]) -> bool:
        """Return whether these signals give at least one monitor all the inputs that it needs."""
        found = set().union(*map(self.inputs, signals))
        return any(
            not mapping.missing_inputs(
                purpose.kind_type, {name for n, name in found if n == purpose_index}
            )
            for purpose_index, purpose in enumerate(self.purposes)
            if purpose.kind_type and purpose.inputs
        )

    def is_input_name(self, header: str) -> bool:
        """Return whether a whole header names an input, and so has no asset's name in it."""
        certain = (
            parsed for parsed in naming.parse_header(header) if parsed.unit or not parsed.unit_text
        )
        is_named = any(parsed.name in self._inputs for parsed in certain)
        allows_fuzzy = not (naming.path_suffixes(header) or re.search(r"\d", header))
        return is_named or (allows_fuzzy and any(map(self._inputs.get, naming.fuzzy_keys(header))))

    def _find_inputs(self, signal: str) -> frozenset[tuple[int, str]]:
        names = (
            parsed.name
            for text in (signal, *naming.path_suffixes(signal))
            for parsed in naming.parse_header(text)
        )
        found = set().union(
            *(self._inputs.get(k, ()) for k in (*names, *naming.fuzzy_keys(signal)))
        )
        for purpose_index, purpose in enumerate(self.purposes):
            for part in purpose.kind_type.find_parts([signal]) if purpose.kind_type else ():
                found.update((purpose_index, name) for name in part.columns)
        return frozenset(found)

    def best_pattern(self, names: Sequence[str], *, needs_asset: bool) -> tuple[_PatternScore, str]:
        """Return (score, pattern) for the best way to split these names into asset and signal.

        A pattern looks like `{asset}.{signal}`. The best gives the most assets a complete set of
        inputs, and then finds the most inputs. With `needs_asset`, only patterns that have
        `{asset}` are tried, and a name that is just an input's, such as `ambient`, counts for every
        asset.
        """
        informative = [name for name in sorted(names) if self._may_name_input(name)][
            :_MAX_SCORED_NAMES
        ]
        proposed = dict.fromkeys(patterns.candidate_patterns(informative))
        shared = [name for name in names if needs_asset and self.is_input_name(name)]
        ranked = (
            (self._score(informative, shared, p), p)
            for p in proposed
            if ASSET in p or not needs_asset
        )
        return max(ranked, key=lambda scored: scored[0], default=(_PatternScore(), SIGNAL))

    def _may_name_input(self, name: str) -> bool:
        splits = (
            patterns.split_name(name, (pattern,)) for pattern in patterns.candidate_patterns([name])
        )
        return any(self.inputs(parts[1]) for parts in splits if parts)

    def _score(self, names: Sequence[str], shared: Sequence[str], pattern: str) -> _PatternScore:
        groups: dict[str, list[str]] = defaultdict(list)
        for name in names:
            asset, signal = patterns.split_name(name, (pattern,)) or ("", "")
            if self.inputs(signal) and (asset or ASSET not in pattern) and name not in shared:
                groups[asset].append(signal)
        signals = {signal for group in groups.values() for signal in group}
        return _PatternScore(
            sum(self.is_complete([*group, *shared]) for group in groups.values()),
            sum(len(set().union(*map(self.inputs, group))) for group in groups.values()),
            -len(signals),
            all(map(is_identifier, groups)),
            ASSET in pattern,
            not re.search(r"\*[ _-]\{asset", pattern),
            -sum(map(len, groups)),
        )


def is_identifier(name: str) -> bool:
    """Return whether a name looks like an asset's id: it has a digit, or ends in a lone letter."""
    return bool(re.search(r"\d|(?:^|[\W_])[A-Za-z]$", name))
