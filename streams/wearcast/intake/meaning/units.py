"""This module recognises units as instruments spell them, and converts values between them.

Each unit belongs to a base unit, such as °C or V. A kind's inputs are stated in base units.
"""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import Input
from wearcast_models.settings import YEAR_S


class Unit(NamedTuple):
    """A unit of measurement converts to its base unit as `(value + offset) * factor`."""

    name: str
    base: str
    factor: float = 1.0
    offset: float = 0.0


_SPELLINGS = {
    Unit("°C", "°C"): "c degc oc celsius degreec degreesc degreecelsius degreescelsius",
    Unit("°F", "°C", 5 / 9, -32.0): "f degf of fahrenheit degreef degreesf degreesfahrenheit",
    Unit("K", "°C", 1.0, -273.15): "k degk kelvin",
    Unit("V", "V"): "v volt volts vdc",
    Unit("mV", "V", 1e-3): "mv millivolt millivolts",
    Unit("µV", "V", 1e-6): "uv",
    Unit("kV", "V", 1e3): "kv",
    Unit("A", "A"): "a amp amps ampere amperes adc",
    Unit("mA", "A", 1e-3): "ma milliamp milliamps",
    Unit("µA", "A", 1e-6): "ua",
    Unit("kA", "A", 1e3): "ka",
    Unit("rpm", "rpm"): "rpm 1/min min-1 r/min u/min tr/min rev/min",
    Unit("rad/s", "rpm", 30 / math.pi): "rad/s",
    Unit("deg", "deg"): "deg degree degrees",
    Unit("rad", "deg", 180 / math.pi): "rad",
    Unit("W/m²", "W/m²"): "w/m2 wm-2 w/m wm2 w/sqm",
    Unit("kW/m²", "W/m²", 1e3): "kw/m2 kw/m",
    Unit("W", "W"): "w watt watts",
    Unit("kW", "W", 1e3): "kw",
    Unit("%", "share", 0.01): "% percent pct",
    Unit("share", "share"): "share fraction",
    Unit("s", "s"): "s sec secs second seconds",
    Unit("ms", "s", 1e-3): "ms msec millis milliseconds",
    Unit("min", "s", 60.0): "min mins minute minutes",
    Unit("h", "s", 3600.0): "h hr hrs hour hours",
    Unit("d", "s", 86400.0): "d day days",
    Unit("wk", "s", 7 * 86400.0): "wk week weeks",
    Unit("month", "s", YEAR_S / 12): "months",
    Unit("yr", "s", YEAR_S): "yr yrs year years",
    Unit("cycle", "cycle"): "cycle cycles",
    # These are never converted, but they show that a column measures something else.
    Unit("Ah", "Ah"): "ah mah",
    Unit("Wh", "Wh"): "wh kwh mwh",
    Unit("A/cm²", "A/cm²"): "a/cm2 a/cm ma/cm2 ma/cm",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}

# These units occur in inputs that take any unit. Letter case tells mW from MW.
_PREFIXED_UNIT = re.compile(
    r"(?P<prefix>[nuμmckKMG]?)(?P<root>(?i:Wh|Wp|Ah|VAr?|W|Pa|bar|psi|Hz|Ohms?|Ω|Nm|ppm|ips|mils?)"
    r"|(?:m|in)(?:/s2?)?|[gN])"
)
_PREFIXES = {"": 1, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 0.01, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9}

# Rounding makes 300.15 K convert to exactly the same float as 27 °C.
_DECIMALS = 10
_MAX_ROUNDED = 1e5


def find_unit(text: str) -> Unit | None:
    """Look up a unit's spelling, such as `degF`, in the table of known units, or return None.

    Letter case is ignored. So are non-ASCII signs, since a wrong code page often garbles `°` and
    `²`.
    """
    text = unicodedata.normalize("NFKC", text.strip()).casefold().replace("μ", "u")
    if text == "°":
        return _UNITS["deg"]
    return _UNITS.get(re.sub(r"[^a-z0-9/%-]", "", text))


def find_any_unit(text: str) -> Unit | None:
    """Parse any recognised unit, including those that no kind expects, such as `mm/s`.

    Such a unit serves to convert between columns. A prefix is case-sensitive, to tell mW from MW.
    Return None if the text is not a unit.
    """
    if not (match := _PREFIXED_UNIT.fullmatch(unicodedata.normalize("NFKC", text.strip()))):
        return find_unit(text)
    root = match["root"].lower()
    return Unit(text.strip(), "W" if root in ("w", "wp") else root, _PREFIXES[match["prefix"]])


def is_unit(text: str) -> bool:
    """Return whether a text is any recognised unit of measurement."""
    return find_any_unit(text) is not None


def convert_between(values: Floats, source: Unit | None, target: Unit) -> Floats:
    """Convert values from the `source` unit to the `target` unit.

    If the source is unknown or measures another quantity, the values become infinite, as unreadable
    numbers do. NaN stays NaN. A bare degree is accepted as °C.
    """
    if source and (source.base, target.base) == ("deg", "°C"):
        return values
    if not source or source.base != target.base:
        return np.where(np.isnan(values), np.nan, np.inf)
    if source[1:] == target[1:]:
        return values
    factor = source.factor / target.factor
    return to_base_unit(values, Unit("", target.base, factor, source.offset)) - target.offset


def units_with_base(base: str) -> list[Unit]:
    """Return the known units that convert to a given one, such as °C, °F and K for °C."""
    return [unit for unit in _SPELLINGS if unit.base == base]


def base_unit_of(column: Input) -> str:
    """Return the unit that a kind's input is converted to, or "" if it takes any unit.

    An input with no stated unit and an upper limit of at most 2 is a fraction, whose unit is
    "share".
    """
    return column.unit or ("share" if column.high <= 2 else "")


def to_base_unit(values: Floats, unit: Unit) -> Floats:
    """Convert values from `unit` to its base unit, rounding off floating-point error."""
    if unit.name == unit.base:
        return values
    with np.errstate(all="ignore"):
        exact = np.clip((values + unit.offset) * unit.factor, -1e308, 1e308)
        return np.where(np.abs(exact) < _MAX_ROUNDED, np.round(exact, _DECIMALS), exact)
