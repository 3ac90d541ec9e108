"""Splits a sensor's tag or a header into asset and signal, by a pattern like `*.{asset}.{signal}`.

`{asset}` and `*` each match one part of the name. `{signal}` and `**` match any number of parts.
The asset runs from the first `{asset}` to the last.
"""

import functools
import re
from collections.abc import Iterator, Sequence

from wearcast.intake.meaning.units import is_unit

ASSET, SIGNAL = "{asset}", "{signal}"
# These patterns split a tag that has no asset beside it, when there is no sample to infer from.
DEFAULT_PATTERNS = (
    *(
        f"{prefix}{ASSET}{separator}{SIGNAL}"
        for separator in "/."
        for prefix in (f"**{separator}", "**=", "")
    ),
    f"{ASSET}_{SIGNAL}",
)

_PLACEHOLDER = re.compile(r"(\{asset\}|\{signal\}|\*\*|\*)")
_SEPARATOR = re.compile(r"([./:;=\\|_\s()\[\]-]+)")
_UNIT = re.compile(r"\s*[(\[]([^(\[]*)[)\]]$")
_MAX_NAME_LENGTH, _MAX_SEPARATOR_SEQUENCES = 300, 20
_MAX_LEADING_PARTS, _MAX_ASSET_PARTS = 5, 3


@functools.lru_cache(maxsize=1 << 16)
def split_name(name: str, patterns: tuple[str, ...]) -> tuple[str, str] | None:
    """Split a name such as `T01.power` into (asset, signal) by the first pattern that matches it.

    Either may be empty. A unit in brackets stays with the signal. Return None if no pattern
    matches.
    """
    if len(name) > _MAX_NAME_LENGTH:
        return None
    bare, unit = _split_off_unit(name)
    for pattern in patterns:
        if match := _to_regex(pattern).fullmatch(bare):
            found = match.groupdict()
            return found.get("asset", "").strip(), found.get("signal", "").strip() + unit
    return None


def candidate_patterns(names: Sequence[str]) -> Iterator[str]:
    """Yield patterns, such as `{asset}.{signal}`, that could split these names. Some may repeat."""
    seen: set[object] = set()
    for name in names:
        parts = _SEPARATOR.split(_split_off_unit(name)[0])
        separators = parts[1::2]
        end = separators.pop() if separators and not parts[-1] else ""
        root = separators.pop(0) if separators and not parts[0] else ""
        if (tuple(separators), end) in seen or len(seen) > _MAX_SEPARATOR_SEQUENCES:
            continue
        seen.add((tuple(separators), end))
        for start in range(min(len(separators), _MAX_LEADING_PARTS) + 1):
            for stop in range(start, min(start + _MAX_ASSET_PARTS, len(separators)) + 1):
                yield (
                    root
                    + _placeholders("*", separators[:start])
                    + _placeholders(ASSET, separators[start:stop])
                    + SIGNAL
                )
        for count in range(1, min(_MAX_ASSET_PARTS, len(separators)) + 1):
            yield SIGNAL + "".join(separator + ASSET for separator in separators[-count:]) + end


def _placeholders(placeholder: str, separators: Sequence[str]) -> str:
    """Return a pattern that has a placeholder before each separator like the last one.

    A part runs over separators of any other sort, such as the hyphen in `WT-07.x`.
    """
    ending = {(separator.strip() or separator)[0] for separator in separators[-1:]}
    return "".join(placeholder + separator for separator in separators if ending & set(separator))


def _split_off_unit(name: str) -> tuple[str, str]:
    match = _UNIT.search(name)
    return (name[: match.start()], match[0]) if match and is_unit(match[1]) else (name, "")


@functools.lru_cache(maxsize=1 << 10)
def _to_regex(pattern: str) -> re.Pattern[str]:
    """Compile a pattern to a regex with the groups `asset` and `signal`.

    An invalid pattern gives a regex that matches nothing.
    """
    pieces = _PLACEHOLDER.split(pattern)
    regexes = [re.escape(piece) for piece in pieces]
    for index in range(1, len(pieces), 2):
        after, before = pieces[index + 1], pieces[index - 1]
        separator = (after.strip() or after)[:1] or (before.strip() or before)[-1:]
        part = ".+" if separator.isalnum() or not separator else f"[^{re.escape(separator)}]+"
        regexes[index] = {"**": ".*", SIGNAL: ".+"}.get(pieces[index], part)
    for placeholder in (ASSET, SIGNAL):
        if indices := [index for index, piece in enumerate(pieces) if piece == placeholder]:
            regexes[indices[0]] = f"(?P<{placeholder[1:-1]}>{regexes[indices[0]]}"
            regexes[indices[-1]] += ")"
    try:
        return re.compile("".join(regexes))
    except re.error:
        return re.compile("(?!)")
