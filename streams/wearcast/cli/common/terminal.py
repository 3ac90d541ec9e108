"""What the file commands show: progress on standard error, results on standard output.

When piped there is no colour and no progress but that of compiling, and lines are not wrapped.
"""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.summary import census, describe_learning, headline
from wearcast.fleet_status.wording import count_of
from wearcast.replay.outputs import output_paths
from wearcast.replay.row_counts import Tally
from wearcast.views.repairs import is_due
from wearcast_models import compiled

_MAX_ASSETS_LISTED = 10
_BETWEEN_LINES_S = 5.0
_STATUS_STYLES = {"failed": "bold red", "degrading": "yellow", "healthy": "green"}
_SEVERITY_STYLES = {"critical": "bold red", "warning": "yellow"}


def say(line: str = "", style: str = "") -> None:
    _console().print(_plain(line, style), soft_wrap=True)


def note(line: str) -> None:
    print(_plain(line).plain, file=sys.stderr, flush=True)


class _CompilingNotice(logging.Handler):
    """On a terminal, `show` keeps count. A log gets a line now and then."""

    def __init__(self, show: Callable[[str], None] | None) -> None:
        super().__init__()
        self._show = show
        self._done = 0
        self._told_at: float | None = None

    def emit(self, record: logging.LogRecord) -> None:
        is_start = record.levelno == logging.INFO
        self._done += not is_start
        progress = f"{count_of(self._done, 'function')} done"
        if self._told_at is None:
            self._told_at = record.created
            note("Compiling for this machine. This happens once, and takes some seconds.")
        if self._show:
            self._show(f"Compiling: {progress}" if is_start else "")
        elif is_start and record.created - self._told_at >= _BETWEEN_LINES_S:
            self._told_at = record.created
            note(f"Still compiling: {progress}, now {vars(record)['kernel']}.")


@contextlib.contextmanager
def working(activity: str) -> Iterator[Callable[..., None]]:
    """Show any compiling, and yield a function that shows the rows and the share done."""
    parts = {"work": activity, "compiling": ""}
    status = Console(stderr=True).status(_plain(activity)) if sys.stderr.isatty() else None

    def update(**changed: str) -> None:
        parts.update(changed)
        if status:
            status.update(_plain(". ".join(filter(None, parts.values()))))

    def show(rows: int, share: float = 0.0) -> None:
        update(work=f"{activity}: {count_of(rows, 'row')}" + (f", {share:.0%}" if share else ""))

    notice = _CompilingNotice((lambda text: update(compiling=text)) if status else None)
    log = compiled.log
    usual = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [notice], False
    log.setLevel(logging.DEBUG)
    try:
        with status or contextlib.nullcontext():
            yield show
    finally:
        log.handlers, log.propagate, level = usual
        log.setLevel(level)


def show_table(header: Sequence[str], rows: Sequence[Sequence[str | Text]]) -> None:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for title in header:
        table.add_column(_plain(title), overflow="fold")
    for row in rows:
        table.add_row(*(_plain(cell) if isinstance(cell, str) else cell for cell in row))
    _console().print(table)


def show_fleet(fleet: Sequence[AssetStatus]) -> None:
    """What is not watched, then what needs attention, or else what is nearest to needing it."""
    say(f"{census(fleet)}. {headline(fleet)}.", "bold")
    show_unwatched(fleet)
    name = _namer(fleet)
    alarmed = [asset_status for asset_status in fleet if asset_status.open_alarms]
    if listed := alarmed or [asset_status for asset_status in fleet if asset_status.outlook.life]:
        say()
        show_table(
            ("Asset", "Status", "Life left", "90% interval", "Failure", "Open alarms"),
            [[name(each), *_fleet_cells(each)] for each in listed[:_MAX_ASSETS_LISTED]],
        )
        _say_rest(listed)
    if due := [each for each in fleet if is_due(each)]:
        say()
        say(f"Order the repair now: {', '.join(map(name, due[:_MAX_ASSETS_LISTED]))}", "bold")
        _say_rest(due)
    if learning := [each for each in fleet if each.status == "learning" and not each.doubts]:
        say()
        for asset_status in learning[:_MAX_ASSETS_LISTED]:
            say(f"{name(asset_status)}: {describe_learning(asset_status)}.")
        _say_rest(learning)


def show_unwatched(fleet: Sequence[AssetStatus]) -> None:
    if unwatched := [asset_status for asset_status in fleet if asset_status.doubts]:
        name = _namer(fleet)
        say()
        say("Not fully watched, so a fault may pass unseen:", "bold yellow")
        for asset_status in unwatched[:_MAX_ASSETS_LISTED]:
            say(f"  {name(asset_status)}: {' '.join(doubt.text for doubt in asset_status.doubts)}")
        _say_rest(unwatched)


def _namer(fleet: Sequence[AssetStatus]) -> Callable[[AssetStatus], str]:
    has_parts = len({asset_status.monitor for asset_status in fleet}) > 1
    return lambda asset_status: (
        asset_status.asset + (f" ({asset_status.monitor})" if has_parts else "")
    )


def _say_rest(listed: Sequence[AssetStatus]) -> None:
    if len(listed) > _MAX_ASSETS_LISTED:
        say(f"and {len(listed) - _MAX_ASSETS_LISTED:,} more in the report")


def show_ending(folder: Path, tally: Tally, *more_files: str) -> None:
    say()
    report, *records = output_paths(folder)
    say(f"Report:  {report}", "bold")
    names = [*(path.name for path in records), *more_files]
    say(f"Records: {', '.join(names)} in {folder}")
    totals, *reasons = tally.describe()
    say(totals, "yellow" if reasons else "")
    for reason in reasons:
        say(f"  {reason}")


def _fleet_cells(asset_status: AssetStatus) -> list[str | Text]:
    outlook = asset_status.outlook
    alarms = (
        _plain(asset_status.name_rule(alarm["rule"]).lower(), _SEVERITY_STYLES[alarm["severity"]])
        for alarm in asset_status.open_alarms
    )
    return [
        _plain(
            asset_status.label,
            "" if asset_status.is_unknown else _STATUS_STYLES.get(asset_status.status, ""),
        ),
        *(cell or "-" for cell in (outlook.life, outlook.life_interval, outlook.failure)),
        Text(", ").join(alarms) or "-",
    ]


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 1000, highlight=False)


def _plain(text: str, style: str = "") -> Text:
    """Names come from files: they must not be read as markup, or as codes for the terminal."""
    printable = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return Text(printable.encode(encoding, "backslashreplace").decode(encoding), style)
