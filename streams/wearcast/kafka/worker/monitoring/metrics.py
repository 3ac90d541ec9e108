"""Renders a worker's Prometheus metrics.

The metrics of assets come from a survey of the stored states when Prometheus asks. So they cost
nothing per reading, are right after a restart, and vanish with a retired asset or a lost partition.
"""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from itertools import product
from typing import Any, NamedTuple, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import Channel
from wearcast.engine.stages.alarms import SEVERITIES
from wearcast.fleet_status.ranking import STATUSES, UnwatchedCause
from wearcast.kafka.worker.monitoring.fleet_totals import AssessedAsset, FleetSurvey, survey_fleet
from wearcast.kafka.worker.status import WorkerStatus
from wearcast_models.settings import TICKS_PER_UNIT

# Surveys take at most this fraction of a core, however large the fleet or frequent the scrapes.
_SURVEY_SHARE_OF_CORE = 0.1
# A scrape waits this long for a survey, which is half of Prometheus's default timeout.
SURVEY_WAIT_S = 5.0


class _CachedFleetMetrics(NamedTuple):
    """Caches the assets' rendered metrics, valid while the worker's partitions stay the same."""

    text: bytes = b""
    ownership: object = None
    surveyed_at: float = 0.0
    # When it is due for renewal, by the monotonic clock.
    expires_at: float = 0.0


class WorkerMetrics(Collector):
    """Renders the metrics of a worker and of its assets for Prometheus.

    `limit` caps the assets of each monitor that get series of their own. Alarms have no cap.
    """

    def __init__(self, status: WorkerStatus, monitors: Iterable[Monitor], limit: int) -> None:
        self._status, self._limit = status, limit
        self._monitors = {monitor.name: monitor for monitor in monitors}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._surveyor = ThreadPoolExecutor(1, "survey")
        self._pending: Future[_CachedFleetMetrics] | None = None
        self._fleet = _CachedFleetMetrics()
        self._started_at = time.time()

    def render(self) -> bytes:
        """Return the worker's and its assets' metrics in Prometheus's text format.

        The assets' metrics come from a cached pass over their states. Renewing it can block this
        call for up to 5 s, so call it from a thread, and always from the same one. If the pass
        takes longer, those metrics are out of date, or missing after a start or a rebalance.
        """
        is_stale = (
            self._fleet.ownership != self._ownership() or time.monotonic() > self._fleet.expires_at
        )
        if is_stale and self._pending is None:
            self._pending = self._surveyor.submit(self._survey)
        # A survey that takes longer goes on, and a later scrape has its result.
        if self._pending and wait([self._pending], SURVEY_WAIT_S).done:
            finished, self._pending = self._pending, None
            self._fleet = finished.result()
        if self._fleet.ownership != self._ownership():
            self._fleet = _CachedFleetMetrics()
        return generate_latest(self._registry) + self._fleet.text

    def _ownership(self) -> object:
        """Return a value that changes whenever the worker gains or loses partitions."""
        return self._status.is_ready, self._status.partitions, self._status.rebalances

    def _survey(self) -> _CachedFleetMetrics:
        ownership, started_at, started_cpu_s = self._ownership(), time.time(), time.thread_time()
        survey = survey_fleet(self._status.assets, self._monitors.values(), self._limit)
        text = generate_latest(_FleetMetrics(survey, list(self._monitors)))
        rest_s = (time.thread_time() - started_cpu_s) / _SURVEY_SHARE_OF_CORE
        return _CachedFleetMetrics(text, ownership, started_at, time.monotonic() + rest_s)

    def collect(self) -> Iterator[Metric]:
        """Yield the worker's own gauges and counters, without those of its assets."""
        status = self._status
        is_ready = status.not_ready_reason() is None
        yield _gauge("ready", "1 if the worker has recovered, and can read and write.", is_ready)
        yield _gauge(
            "survey_timestamp_seconds",
            "When the assets' metrics were read; 0 while they are missing.",
            self._fleet.surveyed_at,
        )
        # The process's own start time stays the same when the worker starts again in place.
        yield _gauge("start_timestamp_seconds", "When the worker last started.", self._started_at)
        yield _gauge("partitions", "Partitions of the fleet that it owns.", len(status.partitions))
        yield _gauge(
            "lag_records",
            "Kafka records yet to be read: messages for ingest, frames for the other stages.",
            status.lag,
            "stage partition",
        )
        yield _gauge("cache_bytes", "Stored size of the states in memory.", status.cached_bytes)
        yield _counter("messages", "Messages read from the input topics.", status.messages)
        yield _counter(
            "readings",
            "Readings given to a monitor.",
            _with_zeros(self._monitors, status.readings),
            "monitor",
        )
        yield _counter(
            "records", "Records sent.", _with_zeros(get_args(Channel), status.records), "topic"
        )
        yield _counter("rejections", "Rejected records sent.", status.rejections, "code")
        yield _counter(
            "alarms",
            "Alarm records sent.",
            _with_zeros(product(SEVERITIES, ("firing", "resolved")), status.alarms),
            "rule state",
        )
        yield _counter("stage_cpu_seconds", "CPU time spent.", status.stage_seconds, "stage")
        yield _counter("redeliveries", "Input skipped as already applied.", status.redelivered)
        yield _counter("changelog_bytes", "State written to changelogs.", status.changelog_bytes)
        yield _counter("rebalances", "Times that partitions were dealt anew.", status.rebalances)


class _FleetMetrics(Collector):
    """Turns the fleet's totals, open alarms and worst assets into Prometheus metrics."""

    def __init__(self, survey: FleetSurvey, monitors: list[str]) -> None:
        self._survey, self._monitors = survey, monitors

    def collect(self) -> Iterator[Metric]:
        survey = self._survey
        yield _gauge(
            "assets",
            "Assets, listed or not.",
            _with_zeros(product(self._monitors, STATUSES), survey.counts),
            "monitor status",
        )
        unlisted: Counter[str] = Counter()
        for (monitor, _), count in survey.counts.items():
            unlisted[monitor] += count
        unlisted.subtract(assessed.view.monitor for assessed in survey.listed)
        yield _gauge(
            "unlisted_assets",
            "Assets beyond the cap, with no wearcast_asset_* series.",
            _with_zeros(self._monitors, unlisted),
            "monitor",
        )
        yield _gauge(
            "silent_assets",
            "Assets, listed or not, that have been unheard for too long.",
            _with_zeros(self._monitors, survey.silent),
            "monitor",
        )
        yield _gauge(
            "unwatched_assets",
            "Assets, listed or not, whose status cannot be trusted, by the gravest cause.",
            _with_zeros(product(self._monitors, get_args(UnwatchedCause)), survey.unwatched),
            "monitor cause",
        )
        yield _gauge(
            "expected_failures",
            "The sum of the failure probabilities of all assets, listed or not, yet to fail.",
            survey.expected_failures,
            "monitor within",
        )
        yield _gauge(
            "alarm_open",
            "1 for every open alarm, whatever the cap.",
            {alarm[:4]: 1 for alarm in survey.open_alarms},
            "monitor asset rule severity",
        )
        yield _gauge(
            "alarm_info",
            "1 for every open alarm, with its message.",
            {(*alarm[:3], alarm[4]): 1 for alarm in survey.open_alarms},
            "monitor asset rule message",
        )
        yield from _asset_families(survey.listed)


# Name, help, and the labels that follow `monitor` and `asset`.
_ASSET_GAUGES = (
    ("status", "1 for the asset's present status.", "status"),
    ("silent", "1 if the asset has been unheard for too long.", ""),
    ("unwatched", "1 for each reason why the asset's status cannot be trusted.", "cause"),
    ("failure_probability", "The chance of failure this long after the last forecast.", "within"),
    ("health", "The health indicator, in the unit of its label.", "quantity unit"),
    ("health_std", "The standard deviation of that indicator.", "quantity unit"),
    ("failure_level", "The value of that indicator at end of life.", "quantity unit"),
    ("rul_seconds", "Remaining useful life at the last forecast.", "percentile"),
    ("rul_cycles", "The same, for assets that age by cycles.", "percentile"),
    ("last_reading_timestamp_seconds", "The newest reading's own stamp, if it has one.", ""),
    ("last_seen_timestamp_seconds", "When a worker last applied input of this asset.", ""),
)


def _asset_families(listed: list[AssessedAsset]) -> Iterator[Metric]:
    samples: dict[str, dict[tuple[str, ...], float]] = {name: {} for name, *_ in _ASSET_GAUGES}
    for assessed in listed:
        for name, labels, value in _asset_samples(assessed):
            if value is not None:
                samples[name][assessed.view.monitor, assessed.view.asset, *labels] = value
    for name, text, label_names in _ASSET_GAUGES:
        yield _gauge(f"asset_{name}", text, samples[name], f"monitor asset {label_names}")


def _asset_samples(assessed: AssessedAsset) -> Iterator[tuple[str, tuple[str, ...], float | None]]:
    asset_status, view, failure_probabilities = assessed
    yield "status", (asset_status.status,), 1
    yield "silent", (), asset_status.silent_since is not None
    yield "last_seen_timestamp_seconds", (), view.last_seen
    if view.stamped:
        yield "last_reading_timestamp_seconds", (), view.last_reading_time
    for reason in asset_status.unwatched_reasons:
        yield "unwatched", (reason.cause,), 1
    for window, probability in failure_probabilities.items():
        yield "failure_probability", (window,), probability
    if not asset_status.forecast:
        return
    health = asset_status.forecast["health"]
    for name, key in (("health", "value"), ("health_std", "std"), ("failure_level",) * 2):
        yield name, (health["name"], health["unit"]), health[key]
    if rul := asset_status.forecast["rul"]:
        name = "rul_cycles" if rul["unit"] == "cycle" else "rul_seconds"
        for percentile, key in (("5", "p05"), ("50", "p50"), ("95", "p95")):
            yield name, (percentile,), rul[key] and rul[key] * TICKS_PER_UNIT[rul["unit"]]


def _with_zeros(keys: Iterable[Any], counts: Mapping[Any, int]) -> dict[Any, int]:
    """Add a zero for each missing key. Prometheus sees no increase in a series that starts at 1."""
    return dict.fromkeys(keys, 0) | dict(counts)


def _gauge(name: str, text: str, values: float | Mapping[Any, float], labels: str = "") -> Metric:
    return _fill(GaugeMetricFamily(f"wearcast_{name}", text, labels=labels.split()), values)


def _counter(name: str, text: str, values: float | Mapping[Any, float], labels: str = "") -> Metric:
    return _fill(CounterMetricFamily(f"wearcast_{name}", text, labels=labels.split()), values)


def _fill(
    family: GaugeMetricFamily | CounterMetricFamily, values: float | Mapping[Any, float]
) -> Metric:
    # The copy is atomic, and the worker's threads may be adding keys.
    for key, value in (dict(values) if isinstance(values, Mapping) else {(): values}).items():
        family.add_metric([str(part) for part in key] if isinstance(key, tuple) else [key], value)
    return family
