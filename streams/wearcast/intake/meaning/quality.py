"""Reads the flags with which historians and OPC mark a value as not to be trusted."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

NAMES = (
    *("quality", "data quality", "opc quality", "quality code", "quality flag", "qc", "qc flag"),
    *("status code code", "status code", "valid", "is valid", "validity", "good", "is good"),
    *("quality status", "questionable", "qualität", "qualitaet", "gültig", "qualité", "calidad"),
)
# These are flags only beside a tag's value, or where their values show it.
LOOSE_NAMES = ("q", "status", "flag")

_BAD_WORD = re.compile(
    r"(?:^|[^a-z]|status)(?:bad|uncertain|invalid|questionable|suspect|stale)"
    r"|^(?:false|no|not ok|schlecht|ungültig|mauvaise?|mal[ao])$"
    r"|^(?:sensor|comm[a-z]*|i/o)[ _.]*(?:error|fail|fault|timeout)"
)
_GOOD_WORD = re.compile(
    r"(?:^|[^a-z]|status)good|^(?:true|yes|ok|valid|gut|gültig|bon|bonne|buen[ao])$"
)
# OPC DA keeps the verdict in two bits, and the reason in the four below them.
_BAD_IN_OPC_DA = {*range(0, 36, 4), *range(64, 96, 4)}
_MIN_BAD_IN_OPC_UA = 1 << 30


def as_decimal(flag: str) -> str:
    """OPC's codes are often written in hex."""
    return str(int(flag, 16)) if re.fullmatch(r"0[xX][\da-fA-F]{1,8}", flag) else flag


def is_verdict(flag: str) -> bool:
    return bool(_BAD_WORD.search(flag.lower()) or _GOOD_WORD.search(flag.lower()))


def is_bad(flag: str, header: str, good: Sequence[str], *, reads_codes: bool) -> bool:
    """An empty flag says nothing. 0 is good in OPC UA's `StatusCode`, and bad in OPC DA."""
    flag = as_decimal(flag.lower())
    if flag and good:
        return not any(fnmatchcase(flag, as_decimal(each.lower())) for each in good)
    if not (flag.isdecimal() and len(flag) < 20):
        return bool(_BAD_WORD.search(flag))
    is_opc_da = "status" not in header.lower()
    is_bad_code = int(flag) >= _MIN_BAD_IN_OPC_UA or (is_opc_da and int(flag) in _BAD_IN_OPC_DA)
    return reads_codes and is_bad_code
