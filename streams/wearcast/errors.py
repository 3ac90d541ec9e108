"""Defines the errors that a user can fix, and the spelling hints for their messages."""

import difflib
from collections.abc import Iterable


class WearcastError(Exception):
    """Serves as the base class of errors whose message says what is wrong and how to fix it.

    The command line prints the message without a traceback, and exits with `exit_code`.
    """

    exit_code = 1


class UsageError(WearcastError):
    """Signals a wrong call, a wrong setting, or input that cannot be read."""

    exit_code = 2


class StateError(UsageError):
    """Signals stored state that cannot be continued from. The state is left unchanged."""


def did_you_mean(wrong: str, valid: Iterable[str]) -> str:
    """Return "Did you mean ...?" with the closest of the `valid` names, or "" if there are none."""
    nearest = difflib.get_close_matches(wrong, list(valid), n=1, cutoff=0)
    return f"Did you mean '{nearest[0]}'?" if nearest else ""


def suggest(wrong: str, valid: Iterable[str]) -> str:
    """Return a hint for a misspelt name: the closest valid name, then the list of them all."""
    names = sorted(valid)
    return f"{did_you_mean(wrong.lower(), names)} Valid: {', '.join(names)}.".lstrip()
