"""`wearcast tail`: prints alarms, forecasts or rejected input as they arrive on Kafka."""

import fnmatch
import os
import sys
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from wearcast.cli.common.connection import with_connection

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection


@with_connection
def tail(
    connection: Connection,
    topic: Annotated[
        Literal["alarms", "forecasts", "rejected"], typer.Argument(help="What to follow.")
    ] = "alarms",
    assets: Annotated[
        str, typer.Option("--assets", metavar="GLOB", help="Only these assets.")
    ] = "*",
    from_start: Annotated[
        bool, typer.Option("--from-start", help="Begin with all that the topic holds.")
    ] = False,
    no_follow: Annotated[
        bool, typer.Option("--no-follow", help="Print all that the topic holds, and stop.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Whole records, one a line.")] = False,
) -> None:
    """Print records from Kafka as they come, without repeats."""
    import asyncio

    from wearcast.kafka.client.logs import configure_logging
    from wearcast.kafka.client.tail import follow

    async def show() -> None:
        batches = follow(connection, topic, from_start=from_start or no_follow, stop=no_follow)
        async for records in batches:
            for record in records:
                if fnmatch.fnmatchcase(record.asset or "", assets):
                    print(record.encoded.decode() if as_json else _describe(topic, record.fields))
            sys.stdout.flush()

    configure_logging(as_json=False)
    try:
        asyncio.run(show())
    except KeyboardInterrupt:
        pass
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _describe(topic: str, fields: dict[str, Any]) -> str:
    """Format a record as one line, escaping control characters since its text is untrusted."""
    try:
        parts = _PARTS[topic](fields)
    except KeyError, TypeError, ValueError, AttributeError:  # Not written by a worker.
        parts = [fields]
    line = "  ".join(str(part) for part in parts if part is not None)
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)


def _alarm_parts(alarm: dict[str, Any]) -> list[Any]:
    state = alarm["severity"].upper() if alarm["state"] == "firing" else "resolved"
    return [alarm["time"], alarm["asset"], alarm["monitor"], state, alarm["rule"], alarm["message"]]


def _forecast_parts(forecast: dict[str, Any]) -> list[Any]:
    from wearcast.engine.records import describe_duration
    from wearcast_models.settings import TICKS_PER_UNIT

    parts = [forecast[key] for key in ("time", "asset", "monitor")]
    parts.append(forecast.get("status_text") or forecast["status"])
    health, rul = forecast["health"], forecast["rul"]
    if health["value"] is not None:
        parts.append(f"{health['name']} {health['value']:.4g} {health['unit']}".rstrip())
    if rul and forecast["status"] != "failed":
        low, median, high = (
            "beyond the horizon"
            if rul[key] is None
            else describe_duration(rul[key] * TICKS_PER_UNIT[rul["unit"]], rul["unit"])
            for key in ("p05", "p50", "p95")
        )
        parts.append(f"life left: {median} ({low} to {high})")
    return parts


def _rejection_parts(rejection: dict[str, Any]) -> list[Any]:
    source = " ".join(f"{name} {value}" for name, value in rejection["source"].items())
    reason = f"{rejection['code']}: {rejection['reason']}"
    return [source, rejection["asset"], reason, f"{rejection['input']:.120}"]


_PARTS = {"alarms": _alarm_parts, "forecasts": _forecast_parts, "rejected": _rejection_parts}
