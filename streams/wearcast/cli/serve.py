"""`wearcast serve`: shows the whole fleet as a live page in a browser."""

import contextlib
from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wearcast.cli.common.connection import env_option, with_connection
from wearcast.errors import UsageError

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection
    from wearcast.views.live_fleet import LiveFleet


@with_connection
def serve(
    listen: Annotated[
        str, env_option("--listen", "HOST:PORT", "Where the page is. It asks for no password.")
    ] = "127.0.0.1:9481",
    data_dir: Annotated[
        Path, env_option("--data-dir", "DIR", "Keeps the history of the plots. Safe to delete.")
    ] = Path("wearcast-data"),
    quiet_after: Annotated[
        str | None,
        env_option("--quiet-after", "DURATION", "Silence to warn of. Unset, each asset's pace."),
    ] = None,
    demo: Annotated[
        bool, typer.Option("--demo", help="Show a simulated fleet. This needs no broker.")
    ] = False,
    connection: Connection | None = None,
) -> None:
    """Show the whole fleet as a live page, from the forecasts and alarms on Kafka."""
    if not (demo or connection):
        raise UsageError(
            "Say where Kafka is, with --broker HOST:PORT or WEARCAST_BROKER, or try --demo."
        )
    import logging

    from wearcast.kafka.client.connection import split_address
    from wearcast.kafka.client.logs import configure_logging
    from wearcast.kafka.worker.monitoring.fleet_feed import feed_fleet
    from wearcast.views.live_fleet import LiveFleet
    from wearcast.views.server import serve_fleet
    from wearcast.views.store import PageStore

    host, port = split_address(listen, "--listen")
    quiet_after_s = None if quiet_after is None else _read_duration(quiet_after)
    configure_logging()
    kafka = None if demo else connection
    store = PageStore(data_dir / f"serve-{kafka.prefix}.sqlite" if kafka else None)
    fleet = LiveFleet(store, quiet_after_s)
    source = f"From the topics {kafka.topic('*')}." if kafka else "A simulated fleet of every kind."

    async def run() -> None:
        async with serve_fleet(
            fleet, host, port, {"source": source, "is_simulated": demo}
        ) as bound:
            address = f"{listen.rpartition(':')[0]}:{bound}"
            log = logging.getLogger(__name__)
            log.info(f"The fleet is at http://{address}/", extra={"listen": address})
            await (feed_fleet(kafka, fleet) if kafka else _feed_simulated(fleet))

    with contextlib.closing(store):
        run_until_stopped(run())
        fleet.save()


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """Run a coroutine until it ends, or until Ctrl-C or SIGTERM cancels it without an error."""
    import asyncio
    import signal

    async def run() -> None:
        task = asyncio.create_task(work)
        with contextlib.suppress(NotImplementedError):  # On Windows.
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        await task

    with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(run())


def _read_duration(text: str) -> float:
    from wearcast_models.settings import parse_duration

    try:
        if seconds := parse_duration(text):
            return seconds
        raise ValueError("it must be longer than 0")
    except ValueError as error:
        raise UsageError(f"Wrong --quiet-after '{text}': {error}.") from error


async def _feed_simulated(fleet: LiveFleet) -> None:
    import asyncio
    import threading
    import time

    from wearcast.engine.records import Record
    from wearcast.simulation.live_demo import play_live_demo

    loop, stop = asyncio.get_running_loop(), threading.Event()

    def on_records(records: list[Record]) -> None:
        for record in records:
            if record.channel != "rejected":
                fleet.apply_record(record.channel, record.encoded, time.time())

    def on_caught_up() -> None:
        fleet.feed_error, fleet.is_caught_up = "", True

    fleet.feed_error = "Simulating a fleet. The first run compiles every kind, in up to a minute."
    try:
        await asyncio.to_thread(
            play_live_demo,
            lambda records: loop.call_soon_threadsafe(on_records, records),
            lambda: loop.call_soon_threadsafe(on_caught_up),
            stop,
        )
    finally:
        stop.set()
