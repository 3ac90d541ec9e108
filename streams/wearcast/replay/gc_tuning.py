"""Tunes the garbage collector, in processes that run nothing but Wearcast."""

import atexit
import gc

# Start-up creates a few hundred thousand objects, nearly all of which live until exit.
_FIRST_THRESHOLD, _THRESHOLD = 500_000, 100_000


def tune_gc() -> None:
    """Make garbage collection rare, and skip it during start-up and at exit.

    Scanning the objects of imported modules again and again would take a quarter of a small run.
    """

    def lower_threshold(phase: str, _: object) -> None:
        if gc.get_threshold()[0] == _FIRST_THRESHOLD:
            gc.set_threshold(_THRESHOLD)

    gc.set_threshold(_FIRST_THRESHOLD)
    gc.callbacks.append(lower_threshold)
    atexit.register(gc.freeze)
