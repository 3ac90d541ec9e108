"""Runs the kinds' simulators, and pairs each simulated fleet with a monitor that watches it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from wearcast.config import make_monitor
from wearcast.engine.monitor import Monitor
from wearcast.engine.records import format_time
from wearcast.errors import UsageError
from wearcast.evaluation.methods import to_model_file
from wearcast.kinds import kind_names, load_kind
from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History, Simulation

# Rounding keeps files and messages short. It is finer than any simulated sensor's noise.
_DECIMALS = 6


class SimulatedFleet:
    """Holds one kind's simulated assets, and the monitor that watches them.

    Asset names start with the kind's name, so that the monitor can select them in a mixed fleet.
    """

    def __init__(self, kind: str, simulation: Simulation) -> None:
        self.prefix = f"{kind}-"
        self.stamped = simulation.stamped
        self.model = to_model_file(kind, simulation.model)
        self.monitor: Monitor = make_monitor(
            kind, assets=f"{self.prefix}*", model=self.model, **simulation.settings
        )
        self._histories = simulation.histories

    def histories(self) -> Iterator[History]:
        """Yield each simulated asset's readings and failure time.

        Call this only once, as they may be generated lazily.
        """
        for history in self._histories:
            yield dataclasses.replace(history, asset=self.prefix + history.asset)

    def format_time(self, ticks: float) -> str | float:
        """Convert ticks to a time as readings carry it: an ISO date, or a number."""
        return format_time(ticks, self.stamped, self.monitor.settings.time_unit)

    def columns(self, rows: Rows) -> dict[str, Any]:
        """Convert rows to named columns as a user would send them: `time`, then each input.

        `rows` has shape (readings, 1 + inputs), with the time in ticks first. Times come back as a
        list of ISO dates or numbers, and each input as an array rounded to six decimals.
        """
        values: dict[str, Floats] = dict(zip(self.monitor.input_names, rows.T[1:], strict=True))
        times = [self.format_time(ticks) for ticks in rows[:, 0].tolist()]
        return {"time": times} | {name: v.round(_DECIMALS) for name, v in values.items()}


def simulate_kind(kind: str, count: int, seed: int) -> SimulatedFleet | None:
    """Simulate `count` assets of one kind, or return None if the kind has no simulator."""
    simulation = load_kind(kind).simulate(count, seed)
    return SimulatedFleet(kind, simulation) if simulation else None


def simulate_kinds(kinds: list[str], count: int, seed: int) -> list[SimulatedFleet]:
    """Simulate `count` assets of each kind in `kinds`, and return a fleet for each kind.

    An empty list means every kind that has a simulator. Naming one without raises `UsageError`.
    """
    fleets = {kind: simulate_kind(kind, count, seed) for kind in kinds or kind_names()}
    for kind in kinds:
        if fleets[kind] is None:
            raise UsageError(f"The kind '{kind}' has no simulator. Give it a `simulate` method.")
    return [fleet for fleet in fleets.values() if fleet]
