"""Sets up logging to standard error, as plain text for people or as JSON lines for collectors.

Whatever a call passes in `extra` becomes a field of its own. Repeated warnings from libraries are
rate-limited.
"""

import logging
import sys
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import orjson

# This log field is True on the record that announces a Kafka outage, and False on its end.
OUTAGE = "outage"

_REPEAT_INTERVAL_S = 60.0
_RETRY_GRACE_S = 30.0
_FORGET_AFTER_S = 120.0
_MAX_REMEMBERED_MESSAGES = 1000
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def configure_logging(level: str = "info", *, as_json: bool | None = None) -> None:
    """Send Wearcast's logs at `level` or above to standard error, replacing any other handlers.

    Libraries log only warnings and above, or also info if `level` is "debug". Their repeated
    warnings are rate-limited. By default the format is JSON, unless standard error is a terminal.
    """
    if as_json is None:
        as_json = not sys.stderr.isatty()
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter() if as_json else _TextFormatter())
    own_level = logging.getLevelNamesMapping()[level.upper()]
    handler.addFilter(_RateLimitFilter(shows_retries=own_level == logging.DEBUG))
    # Libraries stay a step quieter, and never reach debug: there aiokafka prints the password.
    library_level = logging.INFO if own_level == logging.DEBUG else max(own_level, logging.WARNING)
    logging.basicConfig(handlers=[handler], level=library_level, force=True)
    logging.getLogger("wearcast").setLevel(own_level)
    logging.captureWarnings(True)


@dataclass
class _RepeatedMessage:
    """Tracks a recurring log message: when to show it next, and how many were suppressed."""

    last_logged_at: float
    next_shown_at: float
    suppressed: int = 0


class _RateLimitFilter(logging.Filter):
    """Lets each library warning through once a minute. In an outage they come ten a second.

    aiokafka logs every retry as an error, even on a normal start. Unless `shows_retries` is set,
    those show only once they persist, and not during an outage that has been announced.
    """

    def __init__(self, shows_retries: bool) -> None:
        super().__init__()
        self._shows_retries = shows_retries
        self._is_outage = False
        self._repeats: dict[tuple[str, str], _RepeatedMessage] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("wearcast") or record.levelno < logging.WARNING:
            self._is_outage = getattr(record, OUTAGE, self._is_outage)
            return True
        is_retry = record.name.startswith("aiokafka") and not (
            record.exc_info or self._shows_retries
        )
        if is_retry and self._is_outage:
            return False
        key, now = (record.name, str(record.msg)), record.created
        repeated = self._repeats.get(key)
        if repeated is None or now - repeated.last_logged_at > _FORGET_AFTER_S:
            if len(self._repeats) >= _MAX_REMEMBERED_MESSAGES:
                self._repeats.clear()
            repeated = self._repeats[key] = _RepeatedMessage(now, now + is_retry * _RETRY_GRACE_S)
        repeated.last_logged_at = now
        if now < repeated.next_shown_at:
            repeated.suppressed += 1
            return False
        if repeated.suppressed:
            record.repeats = repeated.suppressed
        repeated.next_shown_at, repeated.suppressed = now + _REPEAT_INTERVAL_S, 0
        return True


class _JsonFormatter(logging.Formatter):
    """Formats a log record as one line of JSON, with its extra fields and any traceback."""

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
    """Formats a log record as its time, level and message, then extra fields as name=value."""

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        clock = self.formatTime(record, "%H:%M:%S")
        extra = "".join(
            f" {name}={value}" for name, value in _extra_fields(record).items() if name != OUTAGE
        )
        return f"{clock} {record.levelname.lower()}: {record.message}{extra}"


def _extra_fields(record: logging.LogRecord) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
