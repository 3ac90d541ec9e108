"""`wearcast worker`: watches the assets whose readings arrive on Kafka."""

import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NoReturn

from wearcast.cli.common.connection import env_option, with_connection, with_registry
from wearcast.cli.common.options import (
    ColumnOption,
    KindOption,
    ModelOption,
    SetOption,
    choose_monitors,
)
from wearcast.errors import WearcastError

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection, RegistryAccess


@with_registry
@with_connection
def worker(
    connection: Connection,
    registry: RegistryAccess | None,
    config: Annotated[
        Path | None, env_option("--config", "FILE", "TOML file of [[monitor]] tables.")
    ] = None,
    kind: KindOption = None,
    model: ModelOption = None,
    column: ColumnOption = None,
    setting: SetOption = None,
    topic: Annotated[
        list[str] | None,
        env_option("--topic", "NAME", "Also read this topic, or all that a glob fits. Repeatable."),
    ] = None,
    start_from: Annotated[
        str | None,
        env_option(
            "--start-from", "WHEN", "In a --topic never read before: earliest, latest or a time."
        ),
    ] = None,
    data_dir: Annotated[
        Path, env_option("--data-dir", "DIR", "A local copy of the state. Safe to delete.")
    ] = Path("wearcast-data"),
    listen: Annotated[
        str, env_option("--listen", "HOST:PORT", "Where /metrics and /healthz answer.")
    ] = "127.0.0.1:9480",
    partitions: Annotated[
        int | None,
        env_option(
            "--partitions", "N", "The most workers that can share the work; 8 at first.", min=1
        ),
    ] = None,
    readings_partitions: Annotated[
        int, env_option("--readings-partitions", "N", "For creating `readings`.", min=1)
    ] = 1,
    replication: Annotated[
        int | None,
        env_option(
            "--replication", "N", "For creating topics; 3, or every broker if fewer.", min=1
        ),
    ] = None,
    cache_mb: Annotated[
        int, env_option("--cache-mb", "MB", "Memory for states; the rest stay on disk.", min=1)
    ] = 512,
    checkpoint_interval: Annotated[
        float, env_option("--checkpoint-interval", "SECONDS", "How often state is stored.", min=0.1)
    ] = 20,
    session_timeout: Annotated[
        float,
        env_option(
            "--session-timeout", "SECONDS", "How long a silent worker keeps its share.", min=1
        ),
    ] = 10,
    metrics_assets: Annotated[
        int,
        env_option(
            "--metrics-assets", "N", "Assets per monitor that get their own metrics.", min=0
        ),
    ] = 500,
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"],
        env_option("--log-level", "LEVEL", "debug, info, warning or error.", case_sensitive=False),
    ] = "info",
) -> None:
    """Read PREFIX.readings and each --topic, and write forecasts, alarms and rejected input."""
    # Starting takes seconds, and process 1 of a container ignores a signal that has no handler.
    signal.signal(signal.SIGTERM, lambda *_: _exit_at_once(0))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    monitors = choose_monitors(config, kind, model, column, setting)

    from wearcast.kafka.client.logs import configure_logging
    from wearcast.kafka.worker.lifecycle import WorkerOptions, run_worker

    configure_logging(log_level)
    options = WorkerOptions(
        data_dir=data_dir,
        listen=listen,
        partitions=partitions,
        readings_partitions=readings_partitions,
        replication=replication,
        cache_bytes=cache_mb * 2**20,
        checkpoint_interval_s=checkpoint_interval,
        session_timeout_s=session_timeout,
        metrics_assets=metrics_assets,
        topics=topic or (),
        start_from=start_from,
        registry=registry,
    )
    try:
        run_worker(monitors, connection, options)
    except WearcastError as error:
        print(f"wearcast: {error}", file=sys.stderr)
        _exit_at_once(error.exit_code)
    _exit_at_once(0)


def _exit_at_once(code: int) -> NoReturn:
    """Exit without interpreter shutdown, which can crash client threads still in C libraries."""
    sys.stderr.flush()
    os._exit(code)
