"""Lists a turbine's hot parts, and recognises them in SCADA column headers.

Each type of part has default temperature limits, and advice for its alarms.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple

from wearcast_models.kind import Part

PartName = Literal[
    "bearing",
    "main_bearing",
    "gearbox_bearing",
    "gearbox_oil",
    "generator_bearing",
    "winding",
    "transformer",
]


class PartTraits(NamedTuple):
    """These are the alarm wording and the default limits for one type of turbine part."""

    noun: str
    advice: str
    # The default hazard zone, the range of excess in which the part fails, is a starting point and
    # not a measurement. Insulation takes far more heat than a lubricant does.
    hazard_k: tuple[float, float] = (10.0, 14.0)
    # The smallest excess that counts as a fault, unless `least_fault` is set. Grease and fans shift
    # some healthy parts by 2 to 5 K for weeks.
    min_fault_k: float = 3.0


PART_TRAITS: dict[PartName, PartTraits] = {
    "bearing": PartTraits("bearing", "Check lubrication and vibration."),
    "main_bearing": PartTraits("main bearing", "Check the grease for metal, and the vibration."),
    "gearbox_bearing": PartTraits("gearbox bearing", "Check oil flow, the filter and vibration."),
    "gearbox_oil": PartTraits("gearbox oil", "Check the oil level, pump, cooler and thermostat."),
    "generator_bearing": PartTraits(
        "generator bearing", "Check greasing, alignment and vibration.", (15.0, 25.0), 6.0
    ),
    "winding": PartTraits(
        "generator winding", "Check cooling, phase balance and insulation.", (20.0, 30.0), 5.0
    ),
    "transformer": PartTraits(
        "transformer", "Check its fans, air ways and terminals.", (20.0, 30.0), 8.0
    ),
}

# The variable names in ENGIE's exports, and what they mean.
_ENGIE_CODES = {
    "rbt": "rotor bearing temp",
    "db1t": "generator bearing 1 temp",
    "db2t": "generator bearing 2 temp",
    "dst": "stator temp",
    "gb1t": "gearbox bearing 1 temp",
    "gb2t": "gearbox bearing 2 temp",
    "git": "gearbox inlet temp",
    "gost": "gearbox oil sump temp",
}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|°C|℃")
_TEMPERATURE = r"(?<!\w)(te?mp\w*|°c|℃|deg ?c|celsius)(?!\w)"
# These words mark another statistic of the sensor, a setting, or the part's surroundings.
_EXCLUDED_WORDS = (
    r"\b(min|max|minimum|maximum|std\w*|dev|deviation|sd|count|status|quality|alarm|limit|set"
    r"|setpoint|cool\w*|water|air|ambient|room|cell|fan|pitch|yaw|blade|hydraulic|hyd)\b"
)
_BEARING = r"\b(bear\w*|brg|bea|lager)\b"
_GEARBOX = r"\b(gear\w*|gbx?|hss|ims|lss|trm|(high|intermediate) speed|planet\w*)\b"
_GENERATOR = r"\b(gen\w*|wgen|nde|de|drive end)\b"
# A header names the first part whose patterns all match it.
_PART_PATTERNS: tuple[tuple[PartName, tuple[str, ...]], ...] = (
    ("transformer", (r"\b(\w*trafo|transformer|trf|xfmr)\b",)),
    ("gearbox_bearing", (_GEARBOX, _BEARING)),
    ("main_bearing", (r"\b(main|rotor|rtr)\b", _BEARING)),
    ("generator_bearing", (_GENERATOR, _BEARING)),
    ("main_bearing", (r"\b(front|rear|shaft)\b", _BEARING)),
    ("bearing", (_BEARING,)),
    ("gearbox_oil", (_GEARBOX,)),
    ("winding", (r"\b(stator|winding\w*|wdg)\b",)),
    ("winding", (_GENERATOR, r"\b(phase|ph|[uvwl])\b")),
)


def find_parts(headers: Sequence[str]) -> list[Part]:
    """Propose a monitor for each header that names the temperature of a known turbine part.

    A bearing gets another of the same type, if there is one, as its `reference_temperature` input.
    Electrical phases get none, because they overheat together.
    """
    headers_by_part: dict[PartName, dict[str, list[str]]] = defaultdict(dict)
    for header in headers:
        words = _split_header(header)
        if part := _match_part(" ".join(words)):
            headers_by_part[part][header] = words
    parts = []
    for part, sensors in headers_by_part.items():
        for header, name in zip(sensors, _monitor_names(part, list(sensors.values())), strict=True):
            columns = {"temperature": header}
            others = [other for other in sensors if other != header]
            if others and part.endswith("bearing"):
                columns["reference_temperature"] = others[0]
            parts.append(Part(name, columns, {"part": part}))
    return parts


def _split_header(header: str) -> list[str]:
    """Split a header into lower-case words, or expand it if it is one of ENGIE's codes."""
    code, _, statistic = header.lower().partition("_")
    if code in _ENGIE_CODES and statistic.startswith("avg"):
        return _ENGIE_CODES[code].split()
    return [word.lower() for word in _WORD.findall(header)]


def _match_part(text: str) -> PartName | None:
    if not re.search(_TEMPERATURE, text) or re.search(_EXCLUDED_WORDS, text):
        return None
    matches = (
        part
        for part, patterns in _PART_PATTERNS
        if all(re.search(pattern, text) for pattern in patterns)
    )
    return next(matches, None)


def _monitor_names(part: PartName, sensors: list[list[str]]) -> list[str]:
    """Name each sensor by its part and the words that set it apart, or else by a number."""
    shared = set(part.split("_")) | set(sensors[0]).intersection(*sensors)
    names = ["_".join([part, *(word for word in words if word not in shared)]) for words in sensors]
    if len(set(names)) == len(names):
        return names
    return [f"{part}_{number}" for number in range(1, len(names) + 1)]
