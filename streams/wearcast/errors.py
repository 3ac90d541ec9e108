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


def did_you_mean(wrong: str, valid: Iterable[str]) -> str:
    """A question that names the nearest valid name, or nothing if there is none."""
    nearest = difflib.get_close_matches(wrong, list(valid), n=1, cutoff=0)
    return f"Did you mean '{nearest[0]}'?" if nearest else ""


def suggest(wrong: str, valid: Iterable[str]) -> str:
    """Point from a wrong name to the nearest valid one, and list them all."""
    names = sorted(valid)
    return f"{did_you_mean(wrong.lower(), names)} Valid: {', '.join(names)}.".lstrip()
