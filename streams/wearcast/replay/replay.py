"""Runs the engine in one process, and turns its records into output lines and plot histories.

The file runner, each process of its pool, and the Python API all drive a `Replay`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wearcast.engine.envelopes import with_rejection_events
from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetKey, AssetState, Pipeline
from wearcast.engine.records import Record
from wearcast.engine.stages.input_checks import sensors
from wearcast.engine.stages.messages import Batch, Delivery, Event, Notice, RoutedAnswer, Snapshot
from wearcast.engine.stages.track import QueuedFeatures
from wearcast.fleet_status.trace import Point, Trace
from wearcast.replay.spool import spool

_FAN_STEPS = 32

# Everything that a process holds about some assets, in the form that moves between processes.
type StatesAndTraces = tuple[dict[AssetKey, AssetState], dict[AssetKey, Trace]]


class ReplayOutput(NamedTuple):
    """Holds the records of one replay step: forecasts and alarms as JSON lines, and rejections."""

    forecasts: bytes
    alarms: bytes
    rejected: list[Record]
    # The forecasts and alarms as objects, if the replay has `keeps_records` set.
    records: Sequence[Record] = ()


class Replay:
    """Runs the three stages on readings in memory, and keeps each asset's history for the report.

    With `keeps_records`, outputs also carry forecasts and alarms as objects. With a `spool_folder`,
    features that wait for the readings of a farm's other turbines are moved to disk.
    """

    def __init__(
        self,
        monitors: Iterable[Monitor],
        keeps_records: bool = False,
        spool_folder: Path | None = None,
    ) -> None:
        self.spool_folder = spool_folder
        self.keeps_records = keeps_records
        self.pipeline = Pipeline(monitors)
        self.traces: dict[AssetKey, Trace] = defaultdict(Trace)

    def feed(self, batch: Batch) -> list[ReplayOutput]:
        """Run a batch of readings and events through the stages, and return the records made.

        The first output holds the batch's own rejections. The batch is taken to be all the input
        for now, so assets on farms do not wait for their peers' later readings.
        """
        deliveries = with_rejection_events(batch, self.pipeline.monitors.values())
        outputs = [ReplayOutput(b"", b"", batch.rejected), *map(self.apply, deliveries)]
        return (
            [*outputs, self._to_output(self.pipeline.settle())]
            if self.pipeline.reports
            else outputs
        )

    def apply(self, delivery: Delivery | RoutedAnswer) -> ReplayOutput:
        """Run the stages on one asset's readings, event or peer medians, and return the records."""
        key = delivery.monitor.name, delivery.asset
        life = self.current_life_span(key) if isinstance(delivery.block, Event) else None
        folder = self.spool_folder if isinstance(delivery, Delivery) else None
        queued_before = len(self._farm_queue(key)) if folder else 0
        output = self._to_output(self.pipeline.apply(delivery))
        if life and not self.current_life_span(key):
            self.traces[key].end_life(*life)
        if folder and (added := self._farm_queue(key)[queued_before:]):
            spool(folder, added)
        return output

    def current_life_span(self, key: AssetKey) -> tuple[float, float] | None:
        """Return the times in ticks of the installed part's first and last reading, or None."""
        state = self.pipeline.states.get(key)
        if state and state.condition:
            first = sensors.first_time(state.condition.sensors)
            if first is not None:
                return first, sensors.last_time(state.condition.sensors)
        return None

    def flush(self) -> ReplayOutput:
        """Apply the readings still buffered for reordering, and return the records."""
        return self._to_output(self.pipeline.flush())

    def finish(self) -> ReplayOutput:
        """End the input, and return the records of readings held for reordering or for peers."""
        return self._to_output(self.pipeline.finish())

    def compute_fan_charts(self) -> None:
        """Project each asset's health forward as quantile bands, for the fan chart in the report.

        The bands go in its `Trace.fan`, and are empty if the asset has failed or has no RUL. An
        asset with no new estimate since the last call is skipped. The projection has a random
        generator of its own, so it does not affect any forecast.
        """
        for (name, asset), state in self.pipeline.states.items():
            if state.snapshot:
                trace, monitor = self.traces[name, asset], self.pipeline.monitors[name]
                trace.fan, state.snapshot = (
                    _project_fan(monitor, asset, state.snapshot, trace),
                    None,
                )

    def add_assets(self, holdings: StatesAndTraces) -> None:
        """Take over the asset states and plot histories that another replay's `pop_assets` gave."""
        self.pipeline.states.update(holdings[0])
        self.traces.update(holdings[1])

    def pop_assets(self, keys: Iterable[AssetKey] | None = None) -> StatesAndTraces:
        """Remove and return the states and plot histories of these assets, or by default of all."""
        states, traces = self.pipeline.states, self.traces
        keys = [*states, *traces] if keys is None else list(keys)
        return (
            {key: states.pop(key) for key in keys if key in states},
            {key: traces.pop(key) for key in keys if key in traces},
        )

    def _farm_queue(self, key: AssetKey) -> list[QueuedFeatures | Notice]:
        state = self.pipeline.states.get(key)
        return state.track.sync.waiting if state and state.track and state.track.sync else []

    def _to_output(self, records: list[Record]) -> ReplayOutput:
        """Split records by type, and add forecasts and alarms to their assets' plot histories."""
        lines: dict[str, list[bytes]] = {"forecasts": [], "alarms": []}
        rejected = []
        for record in records:
            if record.channel == "rejected":
                rejected.append(record)
            else:
                lines[record.channel] += record.encoded, b"\n"
                self.traces[record.fields["monitor"], record.fields["asset"]].add(record)
        kept = (
            [record for record in records if record.channel != "rejected"]
            if self.keeps_records
            else ()
        )
        return ReplayOutput(b"".join(lines["forecasts"]), b"".join(lines["alarms"]), rejected, kept)


def _project_fan(monitor: Monitor, asset: str, last: Snapshot, trace: Trace) -> list[Point]:
    """Return rows of a time and the health quantiles there, or [] if there is no current RUL."""
    if not trace.rul.count or last.estimate.status == "failed":
        return []
    now, rul_segment, low, median, high = trace.rul.newest
    if now is None or rul_segment != trace.rul_segment:
        return []
    # Project far enough to show the failure, but not so far that the history is squeezed out.
    history_span = now - trace.condition.sample()[0, 0]
    reach = 1.05 * high if high else 1.5 * (median or low or history_span / 3)
    reach = min(reach, 2 * (median or reach), 4 * history_span or reach)
    ahead = np.linspace(0, reach, _FAN_STEPS + 1)
    ahead_ticks = ahead * monitor.ticks_per_unit(last.stamped)
    stream = monitor.new_stream(asset, "fan")
    try:
        levels = monitor.kind.project(last.estimate.belief, ahead_ticks, stream) if reach else None
    except Exception:  # A failed plot must not fail the run and lose its alarms.
        return []
    return [] if levels is None else np.vstack([now + ahead, levels]).T.tolist()
