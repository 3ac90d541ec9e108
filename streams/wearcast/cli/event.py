"""`wearcast event`: tells the workers that an asset was replaced, recalibrated or retired."""

from typing import TYPE_CHECKING, Annotated, get_args

import typer

from wearcast.cli.common.connection import with_connection
from wearcast.errors import UsageError, suggest

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection


@with_connection
def event(
    asset: Annotated[
        str, typer.Argument(metavar="ASSET", help="Its name, as the workers know it.")
    ],
    name: Annotated[
        str, typer.Argument(metavar="EVENT", help="replaced, recalibrated or retired.")
    ],
    connection: Connection,
    monitor: Annotated[
        str | None, typer.Option("--monitor", metavar="NAME", help="Only for this monitor.")
    ] = None,
    time: Annotated[
        str | None,
        typer.Option("--time", metavar="TIME", help="When, in the readings' form. Default: now."),
    ] = None,
) -> None:
    """Report that a part was replaced or recalibrated, or an asset retired."""
    import asyncio

    from wearcast.cli.common import terminal
    from wearcast.engine.stages.messages import EventName
    from wearcast.intake.limits import normalize_name
    from wearcast.kafka.client.logs import configure_logging
    from wearcast.kafka.events import ANSWER_TIMEOUT_S, send_event

    asset, name = normalize_name(asset), name.lower()
    if name not in get_args(EventName):
        raise UsageError(f"Unknown event '{name}'. {suggest(name, get_args(EventName))}")
    configure_logging(as_json=False)
    outcome = asyncio.run(send_event(connection, asset, name, monitor, time))
    for monitor_name in outcome.monitors:
        if monitor_name in outcome.applied:
            terminal.print_line(f"{asset}, {monitor_name}: {name} at {outcome.time}.")
        elif not (outcome.applied or outcome.refused):
            terminal.print_line(
                f"{asset}, {monitor_name}: sent, but no worker has applied it within "
                f"{ANSWER_TIMEOUT_S:g} s. It waits in Kafka, so do not send it again."
            )
        elif monitor_name not in outcome.refused:
            terminal.print_line(
                f"{asset}, {monitor_name}: no answer yet. It is busy, or no longer watches it."
            )
    for alarm in outcome.alarms:
        terminal.print_line(
            f"  {alarm['monitor']}: {alarm['rule']} is {alarm['state']}. {alarm['message']}"
        )
    if outcome.refused:
        reasons = (
            f"by {monitor_name}: {reason.rstrip('.')}"
            for monitor_name, reason in outcome.refused.items()
        )
        raise UsageError(f"The event was refused {'; '.join(reasons)}.")
