"""This module reads the mode column, in which a battery tester says charge, discharge or rest."""

import re

HEADERS = (
    "state",
    "mode",
    "md",
    "step type",
    "step name",
    "step mode",
    "status",
    "direction",
    "zustand",
)

_DISCHARGE = re.compile(
    r"^d$|dis[c_ -]|dch|dsg|entlad|d[ée]char|descarg|scaric|放[电電]", re.IGNORECASE
)
_CHARGE = re.compile(r"^c$|chg|cha(?:$|rg)|^ch$|^lad|carga|carica|充[电電]", re.IGNORECASE)


def current_direction(word: str) -> int:
    """Return 1 if a battery tester's word for its state means discharge, -1 for charge, else 0."""
    return 1 if _DISCHARGE.search(word) else -1 if _CHARGE.search(word) else 0
