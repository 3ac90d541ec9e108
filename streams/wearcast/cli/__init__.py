"""Assembles the `wearcast` command. Each subcommand is a function in a module of the same name.

Those modules import the engine inside their function, so that `--help` answers at once.
"""

import importlib
import os
import sys
from typing import Annotated

import typer

from wearcast.errors import WearcastError
from wearcast.replay.gc_tuning import tune_gc

_COMMANDS = (
    "demo",
    "init",
    "run",
    "fit",
    "evaluate",
    "simulate",
    "worker",
    "publish",
    "tail",
    "event",
    "serve",
    "notify",
    "compile",
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print("wearcast", version("wearcast"))
        raise typer.Exit


def _common_options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Declares the options that come before a command."""


def make_app() -> typer.Typer:
    """Build the Typer application with every subcommand."""
    app = typer.Typer(
        help="Remaining useful life and alarms from fleet telemetry, in files or on Kafka.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_common_options)
    for name in _COMMANDS:
        app.command()(getattr(importlib.import_module(f"wearcast.cli.{name}"), name))
    return app


def main() -> None:
    """Run the command line, and print Wearcast and OS errors without a traceback."""
    # The matrices are small: threads only cost time, and could change the order of a sum.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tune_gc()
    try:
        make_app()(prog_name="wearcast")
    except WearcastError as error:
        print(f"wearcast: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        print(f"wearcast: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(1)
