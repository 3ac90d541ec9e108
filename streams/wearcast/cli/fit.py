"""`wearcast fit`: learns a model from past readings."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wearcast.cli.common import options
from wearcast.errors import UsageError, suggest

if TYPE_CHECKING:
    from wearcast.engine.monitor import Monitor


def fit(
    files: options.FilesArgument,
    out: Annotated[Path, typer.Option(metavar="MODEL.json", help="The model file to write.")],
    config: options.ConfigOption = None,
    kind: options.KindOption = None,
    model: options.ModelOption = None,
    column: options.ColumnOption = None,
    assignments: options.SetOption = None,
    monitor: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of a config's monitors to fit.")
    ] = None,
    failures: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Known failures, as columns asset and time.")
    ] = None,
    ran_to_failure: Annotated[
        bool, typer.Option("--ran-to-failure", help="Each life ends in failure at its last row.")
    ] = False,
) -> None:
    """Learn a model from past readings, for `run` and `worker` to use with --model."""
    from wearcast.cli.common import terminal
    from wearcast.fleet_status.formatting import format_count
    from wearcast.intake.failures import read_failures
    from wearcast.intake.opening import open_tables
    from wearcast.model_file import write_model_file
    from wearcast.replay.fitting import fit_tables

    _check_target(out, [*files, config, failures])
    chosen = (config, kind, model, column, assignments)
    monitors = options.monitors_for_files(
        files, *chosen, with_models=False, on_note=terminal.print_note
    )
    fitted_for = _pick_monitor(monitors, monitor)
    failure_times = (
        read_failures(failures, fitted_for, on_note=terminal.print_note) if failures else None
    )
    with terminal.progress("Fitting"):
        tables = open_tables(files, [fitted_for.input_settings], terminal.print_note)
        fitted = fit_tables(
            fitted_for, tables, failure_times, terminal.print_note, ran_to_failure=ran_to_failure
        )
    write_model_file(out, fitted.model_file)
    assets = format_count(len({history.asset for history in fitted.histories}), "asset")
    terminal.print_line(f"Fitted a {fitted_for.kind_name} model to {assets}: {out}", "bold")
    totals, *reasons = fitted.row_counts.describe()
    terminal.print_line(totals, "yellow" if reasons else "")
    for reason in reasons:
        terminal.print_line(f"  {reason}")


def _check_target(out: Path, inputs: list[Path | None]) -> None:
    if out.is_dir():
        raise UsageError(f"--out must name a file, such as {out / 'model.json'}.")
    if any(path and path.resolve() == out.resolve() for path in inputs):
        raise UsageError(f"--out would overwrite {out}, which is an input.")


def _pick_monitor(monitors: list[Monitor], name: str | None) -> Monitor:
    by_name = {monitor.name: monitor for monitor in monitors}
    if name is None and len(monitors) > 1:
        raise UsageError(
            f"A model is for one monitor. Choose with --monitor: {', '.join(by_name)}."
        )
    if name is not None and name not in by_name:
        raise UsageError(f"Unknown monitor '{name}'. {suggest(name, by_name)}")
    return by_name[name] if name else monitors[0]
