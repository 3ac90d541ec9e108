"""`wearcast notify`: sends alarms, with their text, to a webhook or to people."""

import re
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from wearcast.cli.common.connection import env_option, with_connection
from wearcast.cli.serve import run_until_stopped
from wearcast.errors import UsageError

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection


@with_connection
def notify(
    connection: Connection,
    webhooks: Annotated[
        list[str] | None, env_option("--webhook", "URL", "POST each alarm as JSON. Repeatable.")
    ] = None,
    services: Annotated[
        list[str] | None,
        env_option("--to", "URL", "An Apprise URL: mail, Slack, Teams, a pager. Repeatable."),
    ] = None,
    severity: Annotated[
        Literal["warning", "critical"],
        typer.Option(metavar="LEVEL", help="The least to send: warning or critical."),
    ] = "warning",
    assets: Annotated[
        list[str] | None,
        typer.Option("--assets", "--asset", metavar="GLOB", help="Only these. Repeatable."),
    ] = None,
    page: Annotated[
        str | None, env_option("--page", "URL", "Where `wearcast serve` is, for a link in --to.")
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            "--name", metavar="NAME", help="Keeps the position when a URL or filter changes."
        ),
    ] = None,
    from_start: Annotated[
        bool, typer.Option("--from-start", help="The first time, begin with all that is held.")
    ] = False,
    no_follow: Annotated[
        bool, typer.Option("--no-follow", help="Send what is waiting, and stop.")
    ] = False,
) -> None:
    """Send alarms from Kafka to a webhook, mail, chat or a pager: in order, at least once."""
    if not (webhooks or services):
        raise UsageError("Say where alarms go: --webhook URL, --to APPRISE_URL, or both.")
    if name is not None and not re.fullmatch(r"[A-Za-z0-9._-]{1,40}", name):
        raise UsageError("--name takes up to 40 letters, digits, '.', '_' and '-'.")
    from wearcast.kafka.client.logs import configure_logging
    from wearcast.kafka.notifying.destinations import AppriseService, Destination, Webhook
    from wearcast.kafka.notifying.notifier import NotifyOptions, notify_all

    configure_logging()
    destinations: list[Destination] = [
        *(Webhook(url, n) for n, url in enumerate(dict.fromkeys(webhooks or ()), 1)),
        *(AppriseService(url, n, page) for n, url in enumerate(dict.fromkeys(services or ()), 1)),
    ]
    orders = NotifyOptions(tuple(assets or "*"), severity, from_start, no_follow, name)
    run_until_stopped(notify_all(connection, destinations, orders))
