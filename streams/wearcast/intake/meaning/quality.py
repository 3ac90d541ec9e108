"""This module reads the quality flags with which historians and OPC servers mark bad values."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

HEADERS = (
    *("quality", "data quality", "opc quality", "quality code", "quality flag", "qc", "qc flag"),
    *("status code code", "status code", "valid", "is valid", "validity", "good", "is good"),
    *("quality status", "questionable", "qualität", "qualitaet", "gültig", "qualité", "calidad"),
)
# These headers mark a quality column only beside a tag's value, or if the cells look like flags.
AMBIGUOUS_HEADERS = ("q", "status", "flag")

_BAD_WORD = re.compile(
    r"(?:^|[^a-z]|status)(?:bad|uncertain|invalid|questionable|suspect|stale)"
    r"|^(?:false|no|not ok|schlecht|ungültig|mauvaise?|mal[ao])$"
    r"|^(?:sensor|comm[a-z]*|i/o)[ _.]*(?:error|fail|fault|timeout)"
)
_GOOD_WORD = re.compile(
    r"(?:^|[^a-z]|status)good|^(?:true|yes|ok|valid|gut|gültig|bon|bonne|buen[ao])$"
)
# OPC DA keeps good or bad in two bits, and the reason in the four bits below them.
_BAD_IN_OPC_DA = {*range(0, 36, 4), *range(64, 96, 4)}
_MIN_BAD_IN_OPC_UA = 1 << 30


def hex_to_decimal(flag: str) -> str:
    """Rewrite a hexadecimal OPC code, such as `0xC0`, in decimal. Leave other text unchanged."""
    return str(int(flag, 16)) if re.fullmatch(r"0[xX][\da-fA-F]{1,8}", flag) else flag


def is_quality_word(flag: str) -> bool:
    """Return whether a quality flag is a known word for good or for bad."""
    return bool(_BAD_WORD.search(flag.lower()) or _GOOD_WORD.search(flag.lower()))


def is_bad(flag: str, header: str, good: Sequence[str], *, reads_codes: bool) -> bool:
    """Return whether a quality flag marks its value as bad. An empty flag never does.

    If the globs in `good` are given, every other flag is bad. Otherwise known words decide, and so
    do numeric OPC codes if `reads_codes` is set. The column's `header` tells the two sorts of code
    apart: 0 is good in OPC UA's `StatusCode`, and bad in OPC DA.
    """
    flag = hex_to_decimal(flag.lower())
    if flag and good:
        return not any(fnmatchcase(flag, hex_to_decimal(pattern.lower())) for pattern in good)
    if not (flag.isdecimal() and len(flag) < 20):
        return bool(_BAD_WORD.search(flag))
    is_opc_da = "status" not in header.lower()
    is_bad_code = int(flag) >= _MIN_BAD_IN_OPC_UA or (is_opc_da and int(flag) in _BAD_IN_OPC_DA)
    return reads_codes and is_bad_code
