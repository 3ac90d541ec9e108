"""`wearcast demo`: writes a report on a simulated fleet, with nothing to set up."""

from pathlib import Path

from wearcast.cli.common.replaying import OutOption


def demo(out: OutOption = Path("wearcast-demo")) -> None:
    """Watch a simulated fleet of every kind, and write its report."""
    from wearcast.cli.common import terminal
    from wearcast.replay.report import write_report
    from wearcast.simulation.demo import run_demo

    terminal.print_note("Simulating a fleet of every kind.")
    with terminal.progress("Replaying") as show_progress:
        fleet, row_counts = run_demo(out, show_progress)
        write_report(out, fleet, row_counts, "A simulated fleet of every kind", is_simulated=True)
    terminal.print_line("All of this is simulated.", "yellow")
    terminal.show_fleet(fleet)
    terminal.show_outputs(out, row_counts)
    terminal.print_line("Next, on your own data: wearcast run FILE --out DIR")
