"""Runs a simulated fleet through the engine in this process, for `wearcast serve --demo`."""

import dataclasses
import itertools
import threading
import time
from collections.abc import Callable

import numpy as np

from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.records import Record
from wearcast.evaluation.methods import override_settings
from wearcast.intake.messages import MessageReader
from wearcast.simulation.fleet import simulate_kinds
from wearcast.simulation.live import HistoryPlayer, make_players, play
from wearcast_models.settings import DAY_S

# The fraction of each history that has happened when the page opens.
_FRACTIONS_LIVED = (0.9, 0.55, 0.8, 0.2)
_LIFE_S = 1800.0
_SEED = 0
_REPAIR_TERMS = {"repair_cost": 20_000, "failure_cost": 200_000, "repair_lead": "5d"}
# A shorter life, such as a battery's charge, gets no repair advice.
_MIN_LIFE_FOR_REPAIR_S = 20 * DAY_S


class _HeadStartPlayer(HistoryPlayer):
    """Sends a simulated asset's readings as if `head_start_s` seconds had passed at the start."""

    head_start_s = 0.0

    def next_message(self, elapsed_s: float) -> bytes | None:
        """Return a message of the readings that are due, counting the head start, or None."""
        return super().next_message(elapsed_s + self.head_start_s)


def play_live_demo(
    on_records: Callable[[list[Record]], object],
    on_caught_up: Callable[[], object],
    stop: threading.Event,
) -> None:
    """Run simulated assets of each kind that has a simulator through the engine, until `stop`.

    `on_records` receives the forecasts and alarms. Each asset is replaced when its readings run
    out. `on_caught_up` is called whenever no more readings are due.
    """
    made = make_players(simulate_kinds([], len(_FRACTIONS_LIVED), _SEED), _LIFE_S, None)
    players = [_with_head_start(*pair) for pair in zip(made, itertools.cycle(_FRACTIONS_LIVED))]
    monitors = [
        _monitor_of(player) for player in {player.fleet: player for player in players}.values()
    ]
    pipeline, reader = Pipeline(monitors), MessageReader(monitors)

    def idle(seconds: float) -> None:
        on_caught_up()
        time.sleep(seconds)

    for offset, (_, message) in enumerate(play(players, loops=True, sleep=idle)):
        if stop.is_set():
            return
        for delivery in reader.read(0, [(offset, None, message)]).deliveries:
            asset = delivery.asset.removeprefix(delivery.monitor.assets.removesuffix("*"))
            on_records(pipeline.apply(delivery._replace(asset=asset)))


def _with_head_start(player: HistoryPlayer, fraction: float) -> HistoryPlayer:
    """Return a player that has already lived `fraction` of its history, up to today's date."""
    rows = player.history.rows.copy()
    lived_ticks = fraction * float(np.ptp(rows[:, 0]))
    if player.fleet.stamped:
        rows[:, 0] += (time.time() - rows[0, 0] - lived_ticks) // DAY_S * DAY_S
    history = dataclasses.replace(player.history, rows=rows)
    started = _HeadStartPlayer(player.fleet, history, player.ticks_per_second)
    started.head_start_s = lived_ticks / player.ticks_per_second
    return started


def _monitor_of(player: HistoryPlayer) -> Monitor:
    """Return the player's monitor, with repair advice turned on if its assets are long-lived."""
    monitor = player.fleet.monitor
    is_long_lived = player.ticks_per_second * _LIFE_S > _MIN_LIFE_FOR_REPAIR_S
    return override_settings([monitor], _REPAIR_TERMS)[0] if is_long_lived else monitor
