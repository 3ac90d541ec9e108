"""Plays a simulated fleet against the wall clock, as messages for the `readings` topic."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import orjson

from wearcast.simulation.fleet import SimulatedFleet
from wearcast_models.kind import History

_PAUSE_S = 0.25
_MAX_ROWS_PER_MESSAGE = 1000


@dataclass
class HistoryPlayer:
    """Turns one simulated asset's readings into JSON messages, paced by the wall clock.

    `ticks_per_second` is the simulated time that passes in one real second. Infinity makes all the
    readings due at once.
    """

    fleet: SimulatedFleet
    history: History
    ticks_per_second: float
    next_row: int = 0
    # The offset added to the history's times. It grows with each restart.
    shift_ticks: float = 0.0

    @property
    def has_ended(self) -> bool:
        """Tells whether all of the simulated asset's readings have been sent."""
        return self.next_row == len(self.history.rows)

    def next_message(self, elapsed_s: float) -> bytes | None:
        """Return a JSON message of the unsent readings due by `elapsed_s` seconds, or None.

        A message holds at most 1,000 readings, so more may still be due.
        """
        rows, start = self.history.rows, self.next_row
        is_unpaced = self.ticks_per_second == math.inf
        played = math.inf if is_unpaced else elapsed_s * self.ticks_per_second - self.shift_ticks
        due = int(rows[:, 0].searchsorted(rows[0, 0] + played, "right"))
        if due <= start:
            return None
        self.next_row = min(due, start + _MAX_ROWS_PER_MESSAGE)
        block = rows[start : self.next_row].copy()
        block[:, 0] += self.shift_ticks
        message = {"asset": self.history.asset} | {
            name: values if len(block) > 1 else values[0]
            for name, values in self.fleet.columns(block).items()
            if name == "time" or not np.isnan(values).all()
        }
        return orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)

    def restart(self) -> bytes:
        """Rewind the readings to play them as a new part's, and return a JSON `replaced` event.

        The new part's readings start after a pause, during which the asset can be seen as failed.
        """
        first, last = self.history.rows[[0, -1], 0].tolist()
        self.shift_ticks += math.ceil(1.1 * (last - first)) + 1
        self.next_row = 0
        when = self.fleet.format_time(first + self.shift_ticks)
        return orjson.dumps({"asset": self.history.asset, "time": when, "event": "replaced"})


def make_players(
    fleets: Sequence[SimulatedFleet], life_s: float, speed: float | None
) -> list[HistoryPlayer]:
    """Return a `HistoryPlayer` for each simulated asset, to pace its readings as live messages.

    `speed` is in ticks per second. Without it, each kind's median history takes `life_s` seconds,
    and a `life_s` of 0 means as fast as possible.
    """
    players = []
    for fleet in fleets:
        histories = list(fleet.histories())
        span = statistics.median(float(np.ptp(history.rows[:, 0])) for history in histories)
        ticks_per_second = speed or (span / life_s if life_s else math.inf)
        players += [HistoryPlayer(fleet, history, ticks_per_second) for history in histories]
    return players


def play(
    players: Sequence[HistoryPlayer],
    *,
    loops: bool,
    clock: Callable[[], float] = time.monotonic,
    sleep: Callable[[float], None] = time.sleep,
) -> Iterator[tuple[str, bytes]]:
    """Yield simulated readings as (asset, JSON message) pairs when due, and sleep in between.

    With `loops`, each asset is replaced when its readings run out, and playing never stops.
    """
    started = clock()
    # A replacement is sent with the first reading of the new life.
    replacements: dict[str, bytes] = {}
    while loops or not all(player.has_ended for player in players):
        elapsed_s, is_behind = clock() - started, False
        for player in players:
            asset, start = player.history.asset, player.next_row
            if message := player.next_message(elapsed_s):
                if asset in replacements:
                    yield asset, replacements.pop(asset)
                yield asset, message
            is_behind |= player.next_row - start == _MAX_ROWS_PER_MESSAGE
            if loops and player.has_ended:
                replacements[asset] = player.restart()
        if not is_behind:
            sleep(_PAUSE_S)
