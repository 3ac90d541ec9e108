"""A pipeline whose records leave as lines for the output files, and are traced for the report."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from wearcast.engine.envelopes import with_rejection_events
from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetKey, AssetState, Pipeline
from wearcast.engine.records import Record
from wearcast.engine.stages import sensors
from wearcast.engine.stages.messages import Batch, Delivery, Event, Notice, RoutedAnswer, Snapshot
from wearcast.engine.stages.track import QueuedFeatures
from wearcast.fleet_status.trace import Point, Trace
from wearcast.replay.spool import spool

_FAN_STEPS = 32

# All that a process knows of some assets.
Holdings: TypeAlias = tuple[dict[AssetKey, AssetState], dict[AssetKey, Trace]]


class Output(NamedTuple):
    forecasts: bytes
    alarms: bytes
    rejected: list[Record]
    # The forecasts and alarms again, for a replay that keeps them.
    records: Sequence[Record] = ()


class Replay:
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

    def feed(self, batch: Batch) -> list[Output]:
        """Apply a batch after which no more input is at hand, so that farms need not wait."""
        deliveries = with_rejection_events(batch, self.pipeline.monitors.values())
        outputs = [Output(b"", b"", batch.rejected), *map(self.apply, deliveries)]
        return [*outputs, self._take(self.pipeline.settle())] if self.pipeline.reports else outputs

    def apply(self, delivery: Delivery | RoutedAnswer) -> Output:
        key = delivery.monitor.name, delivery.asset
        life = self.life_so_far(key) if isinstance(delivery.block, Event) else None
        folder = self.spool_folder if isinstance(delivery, Delivery) else None
        waited = len(self._waiting(key)) if folder else 0
        output = self._take(self.pipeline.apply(delivery))
        if life and not self.life_so_far(key):
            self.traces[key].end_life(*life)
        if folder and (added := self._waiting(key)[waited:]):
            spool(folder, added)
        return output

    def life_so_far(self, key: AssetKey) -> tuple[float, float] | None:
        """The first and last reading, in ticks, of the part now in place."""
        state = self.pipeline.states.get(key)
        if state and state.condition:
            first = sensors.first_time(state.condition.sensors)
            if first is not None:
                return first, sensors.last_time(state.condition.sensors)
        return None

    def flush(self) -> Output:
        return self._take(self.pipeline.flush())

    def finish(self) -> Output:
        return self._take(self.pipeline.finish())

    def draw_fans(self) -> None:
        """Project each asset's last estimate. The fan has its own random stream."""
        for (name, asset), state in self.pipeline.states.items():
            if state.snapshot:
                trace, monitor = self.traces[name, asset], self.pipeline.monitors[name]
                trace.fan, state.snapshot = _fan(monitor, asset, state.snapshot, trace), None

    def adopt(self, holdings: Holdings) -> None:
        self.pipeline.states.update(holdings[0])
        self.traces.update(holdings[1])

    def release(self, keys: Iterable[AssetKey] | None = None) -> Holdings:
        """Give up these assets, or all of them."""
        states, traces = self.pipeline.states, self.traces
        keys = [*states, *traces] if keys is None else list(keys)
        return (
            {key: states.pop(key) for key in keys if key in states},
            {key: traces.pop(key) for key in keys if key in traces},
        )

    def _waiting(self, key: AssetKey) -> list[QueuedFeatures | Notice]:
        state = self.pipeline.states.get(key)
        return state.track.sync.waiting if state and state.track and state.track.sync else []

    def _take(self, records: list[Record]) -> Output:
        lines: dict[str, list[bytes]] = {"forecasts": [], "alarms": []}
        rejected = []
        for record in records:
            if record.channel == "rejected":
                rejected.append(record)
            else:
                lines[record.channel] += record.encoded, b"\n"
                self.traces[record.fields["monitor"], record.fields["asset"]].add(record)
        kept = [x for x in records if x.channel != "rejected"] if self.keeps_records else ()
        return Output(b"".join(lines["forecasts"]), b"".join(lines["alarms"]), rejected, kept)


def _fan(monitor: Monitor, asset: str, last: Snapshot, trace: Trace) -> list[Point]:
    if not trace.rul.count or last.estimate.status == "failed":
        return []
    now, spell, low, median, high = trace.rul.newest
    if now is None or spell != trace.spell:
        return []
    # Far enough to show the crossing, but not so far that the history shrinks to a sliver.
    watched = now - trace.condition.spread()[0, 0]
    reach = 1.05 * high if high else 1.5 * (median or low or watched / 3)
    reach = min(reach, 2 * (median or reach), 4 * watched or reach)
    ahead = np.linspace(0, reach, _FAN_STEPS + 1)
    ahead_ticks = ahead * monitor.ticks_per_unit(last.stamped)
    stream = monitor.new_stream(asset, "fan")
    try:
        levels = monitor.kind.project(last.estimate.belief, ahead_ticks, stream) if reach else None
    except Exception:  # A picture must not cost the run its alarms.
        return []
    return [] if levels is None else np.vstack([now + ahead, levels]).T.tolist()
