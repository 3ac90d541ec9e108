"""`wearcast compile`: fills the JIT compiler's cache, as the container image's build does."""

from typing import Annotated

import typer


def compile(
    kind: Annotated[
        list[str] | None,
        typer.Option("--kind", metavar="KIND", help="Only this kind. Repeatable."),
    ] = None,
) -> None:
    """Compile now, so that no run or worker waits for it later."""
    from wearcast.cli.common import terminal
    from wearcast.kinds import kind_names
    from wearcast.replay.process_pool import LoggingProcessPool, core_count
    from wearcast.simulation.warm_up import warm_up_kind

    kinds = list(dict.fromkeys(kind or kind_names()))
    with (
        terminal.progress("Warming up"),
        LoggingProcessPool(min(core_count(), len(kinds))) as processes,
    ):
        done = list(processes.map(warm_up_kind, kinds))
    for name, is_done in zip(kinds, done, strict=True):
        outcome = "compiled" if is_done else "has no simulator, so it compiles when first used"
        terminal.print_line(f"{name}: {outcome}")
