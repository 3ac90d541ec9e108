"""Holds a running worker's readiness, counters and assets, for its metrics, log and HTTP server."""

import contextlib
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

# A longer wait for Kafka is a stall. A leader election or a broker restart takes less.
MAX_WAIT_S = 60.0


class AssetView(NamedTuple):
    """Holds one monitor's latest forecast and open alarms for one asset, read from its state."""

    monitor: str
    asset: str
    partition: int
    # The JSON of the last forecast, and of the record that fired each open alarm, by rule.
    latest: bytes | None
    open_alarms: dict[str, bytes]
    # The time of the newest reading accepted, in ticks. `stamped` says that the asset's times are
    # timestamps, in seconds since 1970, and not plain numbers.
    last_reading_time: float | None
    stamped: bool
    # When a worker last accepted a newer reading of it, in seconds since 1970.
    last_seen: float


class AssetViews(Protocol):
    """Lists the latest forecast and open alarms of the worker's assets. Any thread may use it."""

    def __iter__(self) -> Iterator[AssetView]:
        """Yield each asset's forecast and alarms lazily, so the fleet need not fit in memory."""

    def find(self, asset: str) -> list[AssetView]:
        """Return an asset's latest forecast and open alarms, for each monitor that watches it."""


@dataclass
class WorkerStatus:
    """Collects a worker's readiness, counters and gauges, which all its parts update.

    Counts are since the process started. Another thread must copy a dict before iterating over it.
    """

    assets: AssetViews
    # Whether the worker has joined its group, has recovered its partitions and is not stopping.
    is_ready: bool = False
    has_broker: bool = True
    # Any other reasons why the worker is not ready, keyed by the part that gives each.
    not_ready_reasons: dict[str, str] = field(default_factory=dict)
    # Each wait for Kafka: when it began, by the monotonic clock, and what it is for.
    waits: dict[object, tuple[float, str]] = field(default_factory=dict)
    partitions: tuple[int, ...] = ()
    # Every partition of the input topics that exist, whichever worker reads it.
    sources: tuple[tuple[str, int], ...] = ()
    # Messages read from the input topics.
    messages: int = 0
    # Readings given to the condition stage, by monitor.
    readings: Counter[str] = field(default_factory=Counter)
    # Records sent, by output topic; rejections by code; alarms by rule and state.
    records: Counter[str] = field(default_factory=Counter)
    rejections: Counter[str] = field(default_factory=Counter)
    last_rejection: str = ""
    alarms: Counter[tuple[str, str]] = field(default_factory=Counter)
    # CPU seconds, by `ingest`, `condition`, `track`, `forecast` and `checkpoint`.
    stage_seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    # Kafka records yet to be read, by stage and partition: messages for `ingest`, else frames.
    # A partition of someone else's topic is `TOPIC:NUMBER`.
    lag: dict[tuple[str, int | str], int] = field(default_factory=dict)
    # Pieces of input skipped because they had been applied before.
    redelivered: int = 0
    changelog_bytes: int = 0
    cached_bytes: int = 0
    rebalances: int = 0

    def not_ready_reason(self) -> str | None:
        """Return why the worker is not ready to process readings, or None. This is thread-safe."""
        if not self.has_broker:
            return "Kafka is out of reach"
        reasons = [
            self.stall_reason(),
            *self.not_ready_reasons.copy().values(),
            None if self.is_ready else "not ready",
        ]
        return next(filter(None, reasons), None)

    def stall_reason(self) -> str | None:
        """Describe the oldest wait for Kafka if it has lasted over `MAX_WAIT_S`, or return None."""
        since, what = min(self.waits.copy().values(), default=(math.inf, ""))
        if time.monotonic() - since < MAX_WAIT_S:
            return None
        return f"Kafka has for over {MAX_WAIT_S:g} s failed to {what}"

    @contextlib.contextmanager
    def waiting_to(self, what: str) -> Iterator[None]:
        """Record that the `with` body waits for Kafka to do `what`, so a long wait is reported.

        The clients retry for ever without an error, as when a partition has too few replicas in
        sync.
        """
        self.waits[token := object()] = time.monotonic(), what
        try:
            yield
        finally:
            del self.waits[token]
