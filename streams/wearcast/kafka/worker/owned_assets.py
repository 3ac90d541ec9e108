"""Gives the metrics and the HTTP server a read-only view of this worker's assets."""

from collections.abc import Iterable, Iterator, Mapping

from wearcast.engine.monitor import Monitor
from wearcast.engine.stored_state import StageName
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker.stage_host import StageHost
from wearcast.kafka.worker.state.asset_table import EntryKey
from wearcast.kafka.worker.status import AssetView


class OwnedAssets:
    """Lists the latest forecast and open alarms of each asset in this worker's partitions."""

    def __init__(self, monitors: Mapping[str, Monitor]) -> None:
        # The hosts, by stage and partition. `StageAgents` keeps this up to date.
        self.hosts: dict[StageName, dict[int, StageHost]] = {stage: {} for stage in STAGES}
        self._monitors = monitors

    def __iter__(self) -> Iterator[AssetView]:
        for partition, host in self.hosts["condition"].copy().items():
            yield from self._views(partition, host.table.peek_keys())

    def find(self, asset: str) -> list[AssetView]:
        """Return an asset's latest forecast and open alarms, for each monitor on this worker."""
        keys = [(name, asset) for name in self._monitors]
        owned = self.hosts["condition"].copy()
        return [view for partition in owned for view in self._views(partition, keys)]

    def _views(self, partition: int, keys: Iterable[EntryKey]) -> Iterator[AssetView]:
        for key in keys:
            condition_host, forecast_host = (
                self.hosts["condition"].get(partition),
                self.hosts["forecast"].get(partition),
            )
            if not (condition_host and forecast_host):
                return
            header = condition_host.table.peek_header(key)
            if header.has_state and self._monitors[key[0]].watches(key[1]):
                state = forecast_host.table.peek_state(key)
                latest, alarms = (state.latest, state.open_alarms.copy()) if state else (None, {})
                seen = header.last_reading_time, header.stamped, header.last_seen
                yield AssetView(key[0], key[1], partition, latest, alarms, *seen)
