"""Tunes the garbage collector of a process that Wearcast has to itself."""

import atexit
import gc

# Starting makes a few hundred thousand objects, nearly all of which last.
_FIRST_THRESHOLD, _THRESHOLD = 500_000, 100_000


def tune_gc() -> None:
    """Searching their objects again and again, and at exit, would be a quarter of a small run."""

    def lower_threshold(phase: str, _: object) -> None:
        if gc.get_threshold()[0] == _FIRST_THRESHOLD:
            gc.set_threshold(_THRESHOLD)

    gc.set_threshold(_FIRST_THRESHOLD)
    gc.callbacks.append(lower_threshold)
    atexit.register(gc.freeze)
