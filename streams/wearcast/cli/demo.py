"""`wearcast demo`: a report on a simulated fleet, with nothing to set up."""

from pathlib import Path

from wearcast.cli.common.replaying import OutOption


def demo(out: OutOption = Path("wearcast-demo")) -> None:
    """Watch a simulated fleet of every kind, and write its report."""
    from wearcast.cli.common import terminal
    from wearcast.replay.report import write_report
    from wearcast.simulation.demo import run_demo

    terminal.note("Simulating a fleet of every kind.")
    with terminal.working("Replaying") as show_progress:
        fleet, tally = run_demo(out, show_progress)
        write_report(out, fleet, tally, "A simulated fleet of every kind", is_simulated=True)
    terminal.say("All of this is simulated.", "yellow")
    terminal.show_fleet(fleet)
    terminal.show_ending(out, tally)
    terminal.say("Next, on your own data: wearcast run FILE --out DIR")
