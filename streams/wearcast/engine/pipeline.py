"""Runs the three stages in one process, with every asset's state in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Record
from wearcast.engine.stages.backfill import condition_with_backfill
from wearcast.engine.stages.condition import finish
from wearcast.engine.stages.condition_state import ConditionState
from wearcast.engine.stages.farm import FarmState, draft_watermarks, farm
from wearcast.engine.stages.farm_sync import track_in_sync
from wearcast.engine.stages.forecast import ForecastState, forecast
from wearcast.engine.stages.messages import (
    Delivery,
    FarmAnswer,
    FarmReport,
    RoutedAnswer,
    Snapshot,
    TrackInput,
    Watermark,
)
from wearcast.engine.stages.track import TrackState

# A monitor's name and an asset.
type AssetKey = tuple[str, str]


@dataclass(slots=True)
class AssetState:
    """Holds one asset's state in each of the three stages, or None where it has none yet."""

    condition: ConditionState[Any] | None = None
    track: TrackState[Any] | None = None
    forecast: ForecastState | None = None
    # The snapshot behind the last forecast, for the report's fan chart. It is never stored.
    snapshot: Snapshot | None = None


class Pipeline:
    """Takes blocks of input through the three stages, and keeps the states of assets and farms.

    An asset on a farm stops at each new day to wait for its peers. Call `settle` to let it go on,
    once all the available input has been applied.
    """

    def __init__(self, monitors: Iterable[Monitor]) -> None:
        self.monitors = {monitor.name: monitor for monitor in monitors}
        self.states: dict[AssetKey, AssetState] = {}
        # The farms' states, by the names of the monitor and the farm.
        self.farms: dict[tuple[str, str], FarmState] = {}
        # The reports that have yet to reach their farms, each with its monitor's name.
        self.reports: list[tuple[str, FarmReport]] = []
        for monitor in self.monitors.values():
            _ = monitor.kind  # A missing model is reported now, not at the first reading.

    def apply(self, delivery: Delivery | RoutedAnswer) -> list[Record]:
        """Take one asset's input through the stages, and return the output records.

        The input is a block of readings, an event, or the peers' medians from `rounds`. The records
        are forecasts, alarms and rejections. The block's rows may be modified.
        """
        monitor, asset, block = delivery
        state = self.states.setdefault((monitor.name, asset), AssetState())
        if isinstance(block, FarmAnswer):
            records = self._track_and_forecast(monitor, asset, state, [block])
        else:
            previous = state.condition
            state.condition, features, records = condition_with_backfill(
                monitor, asset, previous, block
            )
            records += self._track_and_forecast(monitor, asset, state, features)
        if state.condition is None and state.track is None:
            del self.states[monitor.name, asset]
        return records

    def flush(self) -> list[Record]:
        """Apply the readings still held for reordering when input ends. Return their records."""
        records: list[Record] = []
        for (name, asset), state in sorted(self.states.items()):
            if state.condition:
                monitor = self.monitors[name]
                features, rejected = finish(monitor, asset, state.condition)
                records += rejected + self._track_and_forecast(monitor, asset, state, features)
        return records

    def rounds(self) -> Iterator[list[RoutedAnswer]]:
        """Yield, a day or two at a time, the peers' medians that assets on farms are waiting for.

        Pass every item of a round to `apply` before taking the next round.
        """
        reported_farms: set[tuple[str, str]] = set()
        while True:
            reports, self.reports = self.reports, []
            reported_farms |= {(name, report.farm) for name, report in reports}
            replies = [
                reply
                for name, report in reports
                for reply in self._to_farm((name, report.farm), report)
            ]
            for key in () if replies else sorted(reported_farms):
                for watermark in draft_watermarks(self.farms[key]):
                    replies += self._to_farm(key, watermark)
            if not replies:
                return
            yield replies

    def settle(self) -> list[Record]:
        """Process the rows of assets that wait for their peers, and return the output records.

        Call this only when all the input that is available for now has been applied.
        """
        return [
            record
            for answers in self.rounds()
            for answer in answers
            for record in self.apply(answer)
        ]

    def finish(self) -> list[Record]:
        """Process all readings still buffered when the input ends, and return their records."""
        return self.flush() + self.settle()

    def _to_farm(self, key: tuple[str, str], block: FarmReport | Watermark) -> list[RoutedAnswer]:
        monitor = self.monitors[key[0]]
        self.farms[key], answers = farm(monitor, self.farms.get(key), block)
        return [RoutedAnswer(monitor, answer.asset, answer) for answer in answers]

    def _track_and_forecast(
        self,
        monitor: Monitor,
        asset: str,
        state: AssetState,
        blocks: Iterable[TrackInput | FarmAnswer],
    ) -> list[Record]:
        records: list[Record] = []
        for block in blocks:
            state.track, tracked = track_in_sync(monitor, asset, state.track, block)
            for message in tracked:
                if isinstance(message, FarmReport):
                    self.reports.append((monitor.name, message))
                    continue
                state.forecast, sent = forecast(monitor, asset, state.forecast, message)
                records += sent
                if isinstance(message, Snapshot):
                    state.snapshot = message
        return records
