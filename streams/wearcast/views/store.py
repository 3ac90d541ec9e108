"""Caches the live page's data in SQLite, so that a restart need not read every record again.

The file only holds a copy of what was read from Kafka. It is recreated if it is damaged or has
another format.
"""

import logging
import sqlite3
from collections.abc import Mapping
from pathlib import Path

from wearcast.errors import WearcastError

_FORMAT = 1
_TABLES = ("parts", "traces", "progress")

_log = logging.getLogger(__name__)


class PageStore:
    """Stores the live page's encoded asset states, plot histories and read offsets in SQLite.

    Without a path, or if the file cannot be used, the database is temporary.
    """

    def __init__(self, path: Path | None = None) -> None:
        try:
            self._database = _open_or_recreate(path) if path else _open("")
        except (OSError, sqlite3.Error) as error:
            _log.warning(
                f"Cannot use {path} ({error}), so the next start reads every record again. "
                "Give this server a --data-dir of its own."
            )
            self._database = _open("")

    def load(self) -> tuple[list[bytes], bytes | None]:
        """Return the encoded states of the assets in id order, and the encoded Kafka offsets.

        There is a state for each pair of asset and monitor. The offsets are None before any save.
        """
        rows = self._database.execute("SELECT content FROM parts ORDER BY id")
        return [content for (content,) in rows], self._get("progress", 0)

    def trace(self, row_id: int) -> bytes | None:
        """Return the encoded plot history of the asset and monitor with this id, or None."""
        return self._get("traces", row_id)

    def save(
        self, parts: Mapping[int, bytes], traces: Mapping[int, bytes], progress: bytes
    ) -> None:
        """Write encoded states, plot histories and Kafka offsets in one transaction.

        `parts` holds the states and `traces` the histories, both by the id of an asset and monitor.
        `progress` holds the offsets.
        """
        try:
            with self._database:
                for table, rows in zip(_TABLES, (parts, traces, {0: progress}), strict=True):
                    self._database.executemany(f"REPLACE INTO {table} VALUES (?, ?)", rows.items())
        except sqlite3.Error as error:
            raise WearcastError(
                f"Cannot write to --data-dir: {error}. Is its disk full?"
            ) from error

    def clear(self) -> None:
        """Delete all stored asset states, plot histories and Kafka offsets."""
        with self._database:
            for table in _TABLES:
                self._database.execute(f"DELETE FROM {table}")

    def close(self) -> None:
        """Close the database, which releases its file lock."""
        self._database.close()

    def _get(self, table: str, row_id: int) -> bytes | None:
        row = self._database.execute(f"SELECT content FROM {table} WHERE id = ?", [row_id])
        return next((content for (content,) in row), None)


def _open_or_recreate(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        return _open(path)
    except sqlite3.OperationalError:  # The file is locked by another server, or not writable.
        raise
    except sqlite3.DatabaseError as error:
        _log.warning(f"Rebuilding {path}: {error}.")
        for ending in ("", "-wal"):
            Path(f"{path}{ending}").unlink(missing_ok=True)
        return _open(path)


def _open(path: Path | str) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=1)
    try:
        database.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = 1"
        )
        if database.execute("PRAGMA user_version").fetchone()[0] not in (0, _FORMAT):
            raise sqlite3.DatabaseError("another release wrote it")
        if database.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("it is damaged")
        database.execute(f"PRAGMA user_version = {_FORMAT}")
        for table in _TABLES:
            database.execute(
                f"CREATE TABLE IF NOT EXISTS {table} (id INTEGER PRIMARY KEY, content)"
            )
    except sqlite3.Error:
        database.close()
        raise
    return database
