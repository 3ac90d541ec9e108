"""Names a run's output files and writes them atomically, so a failed run keeps the earlier ones."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, get_args

from wearcast.engine.records import Channel
from wearcast.errors import UsageError

REPORT_NAME = "report.html"


def channel_path(folder: Path, channel: Channel) -> Path:
    """Return the path of the JSON Lines file for forecasts, alarms or rejected rows."""
    return folder / f"{channel}.jsonl"


def output_paths(folder: Path) -> list[Path]:
    """Return the paths of a run's report and its files of forecasts, alarms and rejected rows."""
    return [folder / REPORT_NAME, *(channel_path(folder, channel) for channel in get_args(Channel))]


@contextlib.contextmanager
def atomic_write(path: Path, *, append: bool = False) -> Iterator[BinaryIO]:
    """Yield a temporary file that atomically replaces `path` if the `with` body raises no error.

    With `append`, the temporary file starts as a copy of the existing one.
    """
    if path.exists() and not path.is_file():
        raise UsageError(f"Cannot write {path}: it is not a regular file. Choose another name.")
    target = path.resolve()
    temporary = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = temporary.open("wb")
    except FileExistsError as error:
        raise UsageError(f"Cannot write {path}: {path.parent} is not a folder.") from error
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}.") from error
    try:
        with file:
            if target.exists():
                shutil.copymode(target, temporary)
                if append:
                    with target.open("rb") as earlier:
                        shutil.copyfileobj(earlier, file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def record_files(folder: Path, *, append: bool = False) -> Iterator[dict[Channel, BinaryIO]]:
    """Yield open files for a run's forecasts, alarms and rejected rows, keyed by those names.

    Each replaces the earlier file atomically, and only if the `with` body raises no error.
    """
    with contextlib.ExitStack() as stack:
        yield {
            channel: stack.enter_context(atomic_write(channel_path(folder, channel), append=append))
            for channel in get_args(Channel)
        }
