"""Moves to disk the features that wait for peer turbines' readings, so memory does not grow."""

import functools
import os
from pathlib import Path

from wearcast.engine.stages.messages import Notice
from wearcast.engine.stages.track import QueuedFeatures
from wearcast.errors import WearcastError


def spool(folder: Path, waiting: list[QueuedFeatures | Notice]) -> None:
    """Move features that wait for peer turbines into a file, to be read back on demand.

    The items of `waiting` are changed in place, and its notices stay in memory. Each process
    appends to a file of its own in `folder`, and any process may read it.
    """
    path = folder / str(os.getpid())
    try:
        with path.open("ab") as file:
            for chunk in (item.chunk for item in waiting if isinstance(item, QueuedFeatures)):
                extent = file.tell(), file.write(chunk.content)
                chunk.leave_in_store(functools.partial(_read, path, *extent))
    except OSError as error:
        raise WearcastError(
            f"Cannot write to {folder}: {error.strerror}. Point TMPDIR at a disk with more room."
        ) from error


def _read(path: Path, offset: int, size: int, _digest: str) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)
