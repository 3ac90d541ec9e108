"""Logs on standard error, as plain text for people or as a JSON object a line for collectors.

Whatever a call passes in `extra` becomes a field of its own.
"""

import logging
import sys
from datetime import UTC, datetime
from typing import Any

import orjson

_QUIET_FOR_S = 60.0
_MOST_REMEMBERED_MESSAGES = 1000
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def configure_logging(level: str = "info", *, as_json: bool | None = None) -> None:
    """By default JSON, unless standard error is a terminal."""
    if as_json is None:
        as_json = not sys.stderr.isatty()
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if as_json else _TextFormatter())
    handler.addFilter(_RepeatFilter())
    own_level = logging.getLevelNamesMapping()[level.upper()]
    # Libraries stay a step quieter, and never reach debug: there aiokafka prints the password.
    library_level = logging.INFO if own_level == logging.DEBUG else max(own_level, logging.WARNING)
    logging.basicConfig(handlers=[handler], level=library_level, force=True)
    logging.getLogger("wearcast").setLevel(own_level)
    logging.captureWarnings(True)


class _RepeatFilter(logging.Filter):
    """Lets a library's complaint through once a minute. In an outage they come ten a second."""

    def __init__(self) -> None:
        super().__init__()
        # By message: when it was last shown, and how often it has been held back since.
        self._seen: dict[tuple[str, str], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("wearcast") or record.levelno < logging.WARNING:
            return True
        key = (record.name, str(record.msg))
        shown_at, held_back = self._seen.get(key, (0.0, 0))
        if record.created - shown_at < _QUIET_FOR_S:
            self._seen[key] = (shown_at, held_back + 1)
            return False
        if len(self._seen) >= _MOST_REMEMBERED_MESSAGES:
            self._seen.clear()
        self._seen[key] = (record.created, 0)
        if held_back:
            record.repeats = held_back
        return True


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().encode(errors="replace").decode(),
        } | _extra_fields(record)
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        options = orjson.OPT_UTC_Z | orjson.OPT_NON_STR_KEYS
        return orjson.dumps(fields, default=str, option=options).decode()


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        clock = self.formatTime(record, "%H:%M:%S")
        extra = "".join(f" {name}={value}" for name, value in _extra_fields(record).items())
        return f"{clock} {record.levelname.lower()}: {record.message}{extra}"


def _extra_fields(record: logging.LogRecord) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
