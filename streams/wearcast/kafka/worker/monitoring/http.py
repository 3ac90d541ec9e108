"""Serves a worker's metrics, its health probes and its assets as JSON, over read-only HTTP."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import orjson
from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from wearcast.engine.monitor import Monitor
from wearcast.engine.records import format_time
from wearcast.kafka.client.connection import split_address
from wearcast.kafka.worker.monitoring.fleet_totals import AssessedAsset, survey_fleet
from wearcast.kafka.worker.monitoring.metrics import WorkerMetrics
from wearcast.kafka.worker.status import AssetView, WorkerStatus
from wearcast.views.http import ASSET_ROUTE, read_limit, serve_routes

_log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def serve(
    status: WorkerStatus, monitors: Iterable[Monitor], listen: str, metrics_assets: int
) -> AsyncIterator[str]:
    """Serve a worker's metrics, probes and assets over HTTP at `listen`, and yield the HOST:PORT.

    Port 0 means any free one. `metrics_assets` caps each monitor's assets that get metrics of their
    own.
    """
    host, port = split_address(listen, "--listen")
    handlers = _Handlers(status, list(monitors), metrics_assets)
    routes = {
        "/": handlers.index,
        "/healthz": handlers.health,
        "/readyz": handlers.readiness,
        "/metrics": handlers.metrics,
        "/alarms": handlers.alarms,
        "/assets": handlers.assets,
        ASSET_ROUTE: handlers.asset,
    }
    with contextlib.closing(handlers):
        async with serve_routes(routes, host, port) as port:
            address = f"{listen.rpartition(':')[0]}:{port}"
            _log.info(f"Metrics are at http://{address}/metrics", extra={"listen": address})
            yield address


class _Handlers:
    """Answers a worker's HTTP requests for health, readiness, metrics, alarms and assets."""

    def __init__(self, status: WorkerStatus, monitors: list[Monitor], metrics_assets: int) -> None:
        self._status = status
        self._monitors = {monitor.name: monitor for monitor in monitors}
        self._metrics = WorkerMetrics(status, monitors, metrics_assets)
        # Metrics have their own thread, so that JSON requests cannot delay Prometheus and alerts.
        self._metrics_thread = ThreadPoolExecutor(1, "metrics")
        self._json_thread = ThreadPoolExecutor(1, "json")

    def close(self) -> None:
        for thread in (self._metrics_thread, self._json_thread):
            thread.shutdown(wait=False, cancel_futures=True)

    async def index(self, _: web.Request) -> web.Response:
        return _json({"paths": ["/alarms", "/assets", "/healthz", "/metrics", "/readyz"]})

    async def health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(self, _: web.Request) -> web.Response:
        if not_ready_reason := self._status.not_ready_reason():
            return web.Response(status=503, text=f"{not_ready_reason}\n")
        return web.Response(text="ready\n")

    async def metrics(self, _: web.Request) -> web.Response:
        body = await _run_in(self._metrics_thread, self._metrics.render)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def alarms(self, _: web.Request) -> web.Response:
        def build_page() -> dict[str, Any]:
            return {"alarms": [alarm for view in self._status.assets for alarm in _alarms(view)]}

        return await self._answer(build_page)

    async def assets(self, request: web.Request) -> web.Response:
        limit = read_limit(request)

        def build_page() -> dict[str, Any]:
            survey = survey_fleet(self._status.assets, self._monitors.values(), limit)
            listed = [self._describe(assessed) for assessed in survey.listed]
            return {"total": survey.counts.total(), "assets": listed}

        return await self._answer(build_page)

    async def asset(self, request: web.Request) -> web.Response:
        def build_page() -> dict[str, Any] | None:
            views = self._status.assets.find(request.match_info["asset"])
            listed = survey_fleet(views, self._monitors.values(), len(views)).listed
            listed.sort(key=lambda assessed: views.index(assessed.view))
            return {"assets": list(map(self._describe, listed))} if views else None

        return await self._answer(build_page)

    async def _answer(self, build_page: Callable[[], dict[str, Any] | None]) -> web.Response:
        """Build a JSON page on a thread, or answer 503 unless the worker is ready.

        An empty list from a worker that is still recovering would read as "all is well".
        """
        was_ready = self._status.is_ready
        content = await _run_in(self._json_thread, build_page)
        if not (was_ready and self._status.is_ready):
            return _json({"error": "The worker is not ready. Try again shortly."}, 503)
        if content is None:
            return _json({"error": "This worker has no such asset. Another may."}, 404)
        return _json(content)

    def _describe(self, assessed: AssessedAsset) -> dict[str, Any]:
        view, last_reading = assessed.view, None
        if view.last_reading_time is not None:
            unit = self._monitors[view.monitor].settings.time_unit
            last_reading = format_time(view.last_reading_time, view.stamped, unit)
        return {
            "asset": view.asset,
            "monitor": view.monitor,
            "partition": view.partition,
            "last_reading": last_reading,
            "last_seen": format_time(round(view.last_seen), True, "s"),
            "forecast": orjson.Fragment(view.latest) if view.latest else None,
            "alarms": _alarms(view),
            "unwatched": [reason._asdict() for reason in assessed.asset_status.unwatched_reasons],
        }


def _alarms(view: AssetView) -> list[orjson.Fragment]:
    return [orjson.Fragment(record) for record in view.open_alarms.values()]


def _json(content: dict[str, Any], status: int = 200) -> web.Response:
    body = orjson.dumps(content, option=orjson.OPT_APPEND_NEWLINE)
    return web.Response(body=body, status=status, content_type="application/json")


async def _run_in[Result](thread: ThreadPoolExecutor, work: Callable[[], Result]) -> Result:
    return await asyncio.get_running_loop().run_in_executor(thread, work)
