"""Errors that a user can mend."""

import difflib
from collections.abc import Iterable


class WearcastError(Exception):
    """Its message names the cause and the cure, and is shown without a traceback."""

    exit_code = 1


class UsageError(WearcastError):
    """A wrong call or setting, or input that cannot be read."""

    exit_code = 2


class StateError(UsageError):
    """Stored state that cannot be continued from. It is left as it is."""


def suggest(wrong: str, valid: Iterable[str]) -> str:
    """Point from a wrong name to the nearest valid one, and list them all."""
    names = sorted(valid)
    nearest = difflib.get_close_matches(wrong.lower(), names, n=1, cutoff=0)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Valid: {', '.join(names)}."
