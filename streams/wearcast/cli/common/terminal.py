"""Prints the commands' results on standard output, and their progress on standard error.

When output is piped, it has no colour, lines are not wrapped, and the only progress shown is that
of compiling.
"""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from wearcast.fleet_status.formatting import format_count
from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.summary import describe_learning, describe_status_counts, fleet_headline
from wearcast.replay.outputs import output_paths
from wearcast.replay.row_counts import RowCounts
from wearcast.views.repairs import is_due
from wearcast_models import compiled

_MAX_ASSETS_LISTED = 10
_LOG_INTERVAL_S = 5.0
_STATUS_STYLES = {"failed": "bold red", "degrading": "yellow", "healthy": "green"}
_SEVERITY_STYLES = {"critical": "bold red", "warning": "yellow"}


def print_line(line: str = "", style: str = "") -> None:
    """Print a line on standard output in a Rich style, with control characters escaped."""
    _console().print(_escaped_text(line, style), soft_wrap=True)


def print_note(line: str) -> None:
    """Print a remark on standard error, with control characters escaped."""
    print(_escaped_text(line).plain, file=sys.stderr, flush=True)


class _CompilingNotice(logging.Handler):
    """Reports the progress of JIT compilation, from its log records.

    On a terminal, `show` displays a running count. Otherwise a line is printed every few seconds.
    """

    def __init__(self, show: Callable[[str], None] | None) -> None:
        super().__init__()
        self._show = show
        self._done = 0
        self._logged_at: float | None = None

    def emit(self, record: logging.LogRecord) -> None:
        is_start = record.levelno == logging.INFO
        self._done += not is_start
        done = f"{format_count(self._done, 'function')} done"
        if self._logged_at is None:
            self._logged_at = record.created
            print_note("Compiling for this machine. This happens once, and takes some seconds.")
        if self._show:
            self._show(f"Compiling: {done}" if is_start else "")
        elif is_start and record.created - self._logged_at >= _LOG_INTERVAL_S:
            self._logged_at = record.created
            print_note(f"Still compiling: {done}, now {vars(record)['kernel']}.")


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[..., None]]:
    """Show a status line for an activity, and any JIT compilation, while the context is open.

    Yield a function that takes the number of rows done and, optionally, the fraction done.
    """
    parts = {"work": activity, "compiling": ""}
    status = Console(stderr=True).status(_escaped_text(activity)) if sys.stderr.isatty() else None

    def update(**changed: str) -> None:
        parts.update(changed)
        if status:
            status.update(_escaped_text(". ".join(filter(None, parts.values()))))

    def show(rows: int, share: float = 0.0) -> None:
        update(
            work=f"{activity}: {format_count(rows, 'row')}" + (f", {share:.0%}" if share else "")
        )

    notice = _CompilingNotice((lambda text: update(compiling=text)) if status else None)
    log = compiled.log
    previous = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [notice], False
    log.setLevel(logging.DEBUG)
    try:
        with status or contextlib.nullcontext():
            yield show
    finally:
        log.handlers, log.propagate, level = previous
        log.setLevel(level)


def show_table(header: Sequence[str], rows: Sequence[Sequence[str | Text]]) -> None:
    """Print a borderless table with a bold header on standard output."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for title in header:
        table.add_column(_escaped_text(title), overflow="fold")
    for row in rows:
        table.add_row(*(_escaped_text(cell) if isinstance(cell, str) else cell for cell in row))
    _console().print(table)


def show_fleet(fleet: Sequence[AssetStatus]) -> None:
    """Print a fleet's summary: unwatched assets, worst assets, due repairs and those learning.

    The table lists the assets with open alarms or, if there are none, those with a forecast RUL.
    Each list is cut to ten, so `fleet` must be sorted worst first.
    """
    print_line(f"{describe_status_counts(fleet)}. {fleet_headline(fleet)}.", "bold")
    show_unwatched(fleet)
    name = _make_namer(fleet)
    alarmed = [asset_status for asset_status in fleet if asset_status.open_alarms]
    if listed := alarmed or [asset_status for asset_status in fleet if asset_status.rul_text.life]:
        print_line()
        show_table(
            ("Asset", "Status", "Life left", "90% interval", "Failure", "Open alarms"),
            [
                [name(asset_status), *_fleet_cells(asset_status)]
                for asset_status in listed[:_MAX_ASSETS_LISTED]
            ],
        )
        _print_remainder(listed)
    if due := [asset_status for asset_status in fleet if is_due(asset_status)]:
        print_line()
        print_line(
            f"Order the repair now: {', '.join(map(name, due[:_MAX_ASSETS_LISTED]))}", "bold"
        )
        _print_remainder(due)
    if learning := [
        asset_status
        for asset_status in fleet
        if asset_status.status == "learning" and not asset_status.unwatched_reasons
    ]:
        print_line()
        for asset_status in learning[:_MAX_ASSETS_LISTED]:
            print_line(f"{name(asset_status)}: {describe_learning(asset_status)}.")
        _print_remainder(learning)


def show_unwatched(fleet: Sequence[AssetStatus]) -> None:
    """Print up to ten assets whose status cannot be trusted, with reasons such as a bad sensor."""
    if unwatched := [asset_status for asset_status in fleet if asset_status.unwatched_reasons]:
        name = _make_namer(fleet)
        print_line()
        print_line("Not fully watched, so a fault may pass unseen:", "bold yellow")
        for asset_status in unwatched[:_MAX_ASSETS_LISTED]:
            reasons = " ".join(reason.text for reason in asset_status.unwatched_reasons)
            print_line(f"  {name(asset_status)}: {reasons}")
        _print_remainder(unwatched)


def _make_namer(fleet: Sequence[AssetStatus]) -> Callable[[AssetStatus], str]:
    has_parts = len({asset_status.monitor for asset_status in fleet}) > 1
    return lambda asset_status: (
        asset_status.asset + (f" ({asset_status.monitor})" if has_parts else "")
    )


def _print_remainder(listed: Sequence[AssetStatus]) -> None:
    if len(listed) > _MAX_ASSETS_LISTED:
        print_line(f"and {len(listed) - _MAX_ASSETS_LISTED:,} more in the report")


def show_outputs(folder: Path, row_counts: RowCounts, *more_files: str) -> None:
    """Print where the report and records were written, and how many rows were used or rejected."""
    print_line()
    report, *records = output_paths(folder)
    print_line(f"Report:  {report}", "bold")
    names = [*(path.name for path in records), *more_files]
    print_line(f"Records: {', '.join(names)} in {folder}")
    totals, *reasons = row_counts.describe()
    print_line(totals, "yellow" if reasons else "")
    for reason in reasons:
        print_line(f"  {reason}")


def _fleet_cells(asset_status: AssetStatus) -> list[str | Text]:
    rul_text = asset_status.rul_text
    alarms = (
        _escaped_text(
            asset_status.rule_title(alarm["rule"]).lower(), _SEVERITY_STYLES[alarm["severity"]]
        )
        for alarm in asset_status.open_alarms
    )
    return [
        _escaped_text(
            asset_status.label,
            "" if asset_status.is_unknown else _STATUS_STYLES.get(asset_status.status, ""),
        ),
        *(cell or "-" for cell in (rul_text.life, rul_text.life_interval, rul_text.failure)),
        Text(", ").join(alarms) or "-",
    ]


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 1000, highlight=False)


def _escaped_text(text: str, style: str = "") -> Text:
    """Make untrusted text safe to print, so that it is not read as markup or terminal codes."""
    printable = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return Text(printable.encode(encoding, "backslashreplace").decode(encoding), style)
