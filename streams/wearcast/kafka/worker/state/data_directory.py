"""Gives each worker on a machine a directory of its own for its local databases of states."""

import contextlib
import fcntl
import itertools
from collections.abc import Iterator
from pathlib import Path

from wearcast.errors import UsageError


@contextlib.contextmanager
def claim_directory(root: Path) -> Iterator[Path]:
    """Lock and yield the first numbered directory under `root` that no running worker holds."""
    for number in itertools.count():
        # The path must be absolute, or Faust would resolve it against its own data directory.
        directory = root.absolute() / str(number)
        try:
            directory.mkdir(parents=True, exist_ok=True)
            lock = (directory / "worker.lock").open("w")
        except OSError as error:
            raise UsageError(
                f"Cannot write to {directory}: {error.strerror}. Choose another --data-dir."
            ) from error
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield directory
            return
