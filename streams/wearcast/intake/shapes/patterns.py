"""Takes a tag or a header apart by a pattern such as `*.{asset}.{signal}`.

`{asset}` and `*` are one part of the name each, and `{signal}` and `**` any number of parts.
The asset runs from the first `{asset}` to the last.
"""

import functools
import re
from collections.abc import Iterator, Sequence

from wearcast.intake.meaning.units import is_unit

ASSET, SIGNAL = "{asset}", "{signal}"
# For a tag that comes with no asset beside it, and with no sample to go by.
USUAL = (
    *(f"{lead}{ASSET}{mark}{SIGNAL}" for mark in "/." for lead in (f"**{mark}", "**=", "")),
    f"{ASSET}_{SIGNAL}",
)

_PLACEHOLDER = re.compile(r"(\{asset\}|\{signal\}|\*\*|\*)")
_SEPARATOR = re.compile(r"([./:;=\\|_\s()\[\]-]+)")
_UNIT = re.compile(r"\s*[(\[]([^(\[]*)[)\]]$")
_LONGEST_NAME, _MAX_SKELETONS = 300, 20
_MAX_LEADING_PARTS, _MAX_ASSET_PARTS = 5, 3


@functools.lru_cache(maxsize=1 << 16)
def split(name: str, patterns: tuple[str, ...]) -> tuple[str, str] | None:
    """The asset and the signal by the first pattern that fits. Either may be empty."""
    if len(name) > _LONGEST_NAME:
        return None
    bare, unit = _without_unit(name)
    for pattern in patterns:
        if match := _compiled(pattern).fullmatch(bare):
            found = match.groupdict()
            return found.get("asset", "").strip(), found.get("signal", "").strip() + unit
    return None


def propose(names: Sequence[str]) -> Iterator[str]:
    """The patterns that these names could have."""
    seen: set[object] = set()
    for name in names:
        parts = _SEPARATOR.split(_without_unit(name)[0])
        marks = parts[1::2]
        end = marks.pop() if marks and not parts[-1] else ""
        root = marks.pop(0) if marks and not parts[0] else ""
        if (tuple(marks), end) in seen or len(seen) > _MAX_SKELETONS:
            continue
        seen.add((tuple(marks), end))
        for start in range(min(len(marks), _MAX_LEADING_PARTS) + 1):
            for stop in range(start, min(start + _MAX_ASSET_PARTS, len(marks)) + 1):
                yield root + _parts("*", marks[:start]) + _parts(ASSET, marks[start:stop]) + SIGNAL
        for count in range(1, min(_MAX_ASSET_PARTS, len(marks)) + 1):
            yield SIGNAL + "".join(mark + ASSET for mark in marks[-count:]) + end


def _parts(placeholder: str, marks: Sequence[str]) -> str:
    """One part runs over any separator but that which ends it, as over the hyphen of `WT-07.x`."""
    ending = {(mark.strip() or mark)[0] for mark in marks[-1:]}
    return "".join(placeholder + mark for mark in marks if ending & set(mark))


def _without_unit(name: str) -> tuple[str, str]:
    match = _UNIT.search(name)
    return (name[: match.start()], match[0]) if match and is_unit(match[1]) else (name, "")


@functools.lru_cache(maxsize=1 << 10)
def _compiled(pattern: str) -> re.Pattern[str]:
    pieces = _PLACEHOLDER.split(pattern)
    written = [re.escape(piece) for piece in pieces]
    for place in range(1, len(pieces), 2):
        after, before = pieces[place + 1], pieces[place - 1]
        mark = (after.strip() or after)[:1] or (before.strip() or before)[-1:]
        part = ".+" if mark.isalnum() or not mark else f"[^{re.escape(mark)}]+"
        written[place] = {"**": ".*", SIGNAL: ".+"}.get(pieces[place], part)
    for placeholder in (ASSET, SIGNAL):
        if places := [place for place, piece in enumerate(pieces) if piece == placeholder]:
            written[places[0]] = f"(?P<{placeholder[1:-1]}>{written[places[0]]}"
            written[places[-1]] += ")"
    try:
        return re.compile("".join(written))
    except re.error:
        return re.compile("(?!)")
