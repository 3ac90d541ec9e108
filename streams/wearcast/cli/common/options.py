"""Declares the shared options that choose monitors, and builds the monitors from their values."""

import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wearcast.errors import UsageError

if TYPE_CHECKING:
    from wearcast.engine.monitor import Monitor

FilesArgument = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Files or folders; - is standard input.")
]
ConfigOption = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="TOML file of [[monitor]] tables.")
]
KindOption = Annotated[
    str | None,
    typer.Option(
        "--kind",
        metavar="KIND",
        help="bearing, battery, fuel_cell, pv, degradation, machine or your own.",
    ),
]
ModelOption = Annotated[
    Path | None, typer.Option("--model", metavar="FILE", help="A model made by `wearcast fit`.")
]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADER", help="Your header for an input. Repeatable."),
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting. Repeatable.")
]


def parse_settings(columns: list[str] | None, assignments: list[str] | None) -> dict[str, Any]:
    """Parse the `--column` and `--set` options into a dict of settings for one monitor.

    `columns` holds texts of the form NAME=HEADER, and `assignments` of the form KEY=VALUE.
    """
    settings: dict[str, Any] = {}
    for assignment in assignments or ():
        key, text = _split(assignment, "--set", "KEY=VALUE")
        *tables, entry = key.split(".", 2 if key.startswith("layout.where.") else 1)
        target = settings
        for table in tables:
            if not isinstance(target := target.setdefault(table, {}), dict):
                raise UsageError(f"--set gives `{table}` both as a whole and in parts.")
        target[entry] = text if key in ("name", "assets", "asset") else _parse_value(text)
    if columns:
        settings["columns"] = dict(_split(column, "--column", "NAME=HEADER") for column in columns)
    return settings


def choose_monitors(
    config: Path | None,
    kind: str | None,
    model: Path | None,
    columns: list[str] | None,
    assignments: list[str] | None,
    *,
    with_models: bool = True,
) -> list[Monitor]:
    """Build monitors from `--config`, or else one monitor from the other command-line options.

    `columns` and `assignments` are the values of `--column` and `--set`. Mixing a config with the
    others raises `UsageError`. Unless `with_models`, the model files that a config names are not
    loaded.
    """
    from wearcast.config import make_monitor, read_config

    if config is None:
        table: dict[str, Any] = {"kind": kind, "model": model}
        return [make_monitor(**table | parse_settings(columns, assignments))]
    if kind or model or columns or assignments:
        raise UsageError(
            "--config cannot be mixed with --kind, --model, --column or --set. "
            f"Write those into {config}, or give them to `wearcast init`, which writes a config."
        )
    return read_config(config, with_models=with_models)


def monitors_for_files(
    paths: Sequence[Path],
    config: Path | None,
    kind: str | None,
    model: Path | None,
    columns: list[str] | None,
    assignments: list[str] | None,
    *,
    with_models: bool = True,
    on_note: Callable[[str], None],
) -> list[Monitor]:
    """Build monitors from command-line options, and infer what they leave out from the files.

    The kind, its inputs and the time unit may be inferred, but nothing is if `config` is given.
    `columns` and `assignments` are the values of `--column` and `--set`. Unless `with_models`, the
    model files that a config names are not loaded. `on_note` receives remarks for the user.
    """
    if config is not None:
        return choose_monitors(config, kind, model, columns, assignments, with_models=with_models)
    from wearcast.intake.inference.kind_guess import guess_monitor, input_settings_in
    from wearcast.intake.opening import open_tables

    keys = {"kind": kind, "model": model} | parse_settings(columns, assignments)
    # Notes on skipped files are dropped here, since they are given when the files are read.
    tables = open_tables(paths, [input_settings_in(keys)], lambda note: None)
    return [guess_monitor(tables, keys, on_note)]


def _split(assignment: str, option: str, form: str) -> tuple[str, str]:
    key, equals, value = assignment.partition("=")
    if not equals or not key.strip():
        raise UsageError(f"{option} takes {form}, not '{assignment}'.")
    return key.strip(), value.strip()


def _parse_value(text: str) -> Any:
    """Parse a `--set` value as TOML, or return it as text if it is not valid TOML."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
