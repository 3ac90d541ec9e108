"""Units as instruments spell them, and conversion to the unit that a kind expects."""

import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kind import Input
from wearcast_models.settings import YEAR_S


class Unit(NamedTuple):
    """A value in the base unit is `(value + offset) * factor`."""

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
    # Never converted, but they show that a column is something else.
    Unit("Ah", "Ah"): "ah mah",
    Unit("Wh", "Wh"): "wh kwh mwh",
    Unit("A/cm²", "A/cm²"): "a/cm2 a/cm ma/cm2 ma/cm",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}

# Units of the inputs that are taken in any. Letter case tells mW from MW.
_PREFIXED_UNIT = re.compile(
    r"(?P<prefix>[nuμmckKMG]?)(?P<root>(?i:Wh|Wp|Ah|VAr?|W|Pa|bar|psi|Hz|Ohms?|Ω|Nm|ppm|ips|mils?)"
    r"|(?:m|in)(?:/s2?)?|[gN])"
)
_PREFIXES = {"": 1, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 0.01, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9}

# Rounding here makes 300.15 K the very number that 27 °C is.
_DECIMALS = 10
_MAX_ROUNDED = 1e5


def find_unit(text: str) -> Unit | None:
    """Signs outside ASCII are ignored, since a wrong code page so often garbles `°` and `²`."""
    text = unicodedata.normalize("NFKC", text.strip()).casefold().replace("μ", "u")
    if text == "°":
        return _UNITS["deg"]
    return _UNITS.get(re.sub(r"[^a-z0-9/%-]", "", text))


def find_measure(text: str) -> Unit | None:
    """Also a unit that no kind expects, such as `mm/s`, for comparing it with another."""
    if not (match := _PREFIXED_UNIT.fullmatch(unicodedata.normalize("NFKC", text.strip()))):
        return find_unit(text)
    root = match["root"].lower()
    return Unit(text.strip(), "W" if root in ("w", "wp") else root, _PREFIXES[match["prefix"]])


def is_unit(text: str) -> bool:
    return find_measure(text) is not None


def convert_between(values: Floats, source: Unit | None, target: Unit) -> Floats:
    """From one unit to another. Infinite, as for an unreadable number, if they do not convert."""
    if source and (source.base, target.base) == ("deg", "°C"):
        return values
    if not source or source.base != target.base:
        return np.where(np.isnan(values), np.nan, np.inf)
    if source[1:] == target[1:]:
        return values
    factor = source.factor / target.factor
    return convert(values, Unit("", target.base, factor, source.offset)) - target.offset


def units_of(base: str) -> list[Unit]:
    return [unit for unit in _SPELLINGS if unit.base == base]


def base_of(column: Input) -> str:
    """What a column is converted to. An input in no set unit is a share if its range says so."""
    return column.unit or ("share" if column.high <= 2 else "")


def convert(values: Floats, unit: Unit) -> Floats:
    if unit.name == unit.base:
        return values
    with np.errstate(all="ignore"):
        exact = np.clip((values + unit.offset) * unit.factor, -1e308, 1e308)
        return np.where(np.abs(exact) < _MAX_ROUNDED, np.round(exact, _DECIMALS), exact)
