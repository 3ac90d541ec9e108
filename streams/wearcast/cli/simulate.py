"""`wearcast simulate`: makes a seeded fleet with known failure times, in files or on Kafka."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wearcast.cli.common.connection import with_connection
from wearcast.errors import UsageError

if TYPE_CHECKING:
    from wearcast.kafka.client.connection import Connection

_DEFAULT_LIFE = "20m"


@with_connection
def simulate(
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for the readings, failure times and config."),
    ] = None,
    kinds: Annotated[
        list[str] | None,
        typer.Option("--kind", metavar="KIND", help="Repeatable. Without it, every kind."),
    ] = None,
    assets: Annotated[int, typer.Option(metavar="N", min=1, help="Assets of each kind.")] = 4,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Picks the fleet.")] = 0,
    life: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help=f"On Kafka: how long a life takes, {_DEFAULT_LIFE} by default. 0 is flat out.",
        ),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="FACTOR", help="Or: simulated seconds, or cycles, in each second."),
    ] = None,
    loop: Annotated[
        bool, typer.Option("--loop", help="On Kafka: replace each asset at its end, for ever.")
    ] = False,
    connection: Connection | None = None,
) -> None:
    """Make a fleet with known failure times, as files or live on Kafka."""
    from wearcast.cli.common import terminal
    from wearcast.fleet_status.formatting import format_count
    from wearcast.simulation import files, live
    from wearcast.simulation.fleet import simulate_kinds

    if not (out or connection):
        raise UsageError("Say where the fleet goes: --out DIR, --broker HOST:PORT, or both.")
    if not connection and (life is not None or speed is not None or loop):
        raise UsageError("--life, --speed and --loop pace a live fleet, so they need --broker.")
    life_s = _parse_life_s(life, speed)
    if out:
        with terminal.progress("Simulating"):
            count = files.write_fleets(out, simulate_kinds(kinds or [], assets, seed))
        readings, config, failures = (
            shlex.quote(str(out / name))
            for name in (files.READINGS_NAME, files.CONFIG_NAME, files.FAILURES_NAME)
        )
        terminal.print_line(
            f"Wrote {format_count(count, 'simulated reading')} to {out}. To score them:"
        )
        terminal.print_line(
            f"  wearcast evaluate {readings} --config {config} --failures {failures} --out backtest"
        )
    if connection:
        from wearcast.kafka.client.publish import send

        with terminal.progress("Simulating"):
            players = live.make_players(simulate_kinds(kinds or [], assets, seed), life_s, speed)
        topic = connection.topic("readings")
        terminal.print_note(f"Sending {format_count(len(players), 'simulated asset')} to {topic}.")
        count = send(connection, live.play(players, loops=loop))
        terminal.print_line(f"Sent {format_count(count, 'message')}.")


def _parse_life_s(life: str | None, speed: float | None) -> float:
    """Validate `--life` and `--speed`, and return the seconds per life if no speed is given."""
    from wearcast_models.settings import parse_duration

    if life is not None and speed is not None:
        raise UsageError("--life and --speed both set the pace. Give one of them.")
    if speed is not None and not speed > 0:
        raise UsageError(f"--speed must be above 0, not {speed:g}.")
    try:
        return parse_duration(life or _DEFAULT_LIFE)
    except ValueError as error:
        raise UsageError(f"Wrong --life '{life}': {error}.") from error
