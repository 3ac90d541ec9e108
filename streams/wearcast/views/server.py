"""Serves the live page over HTTP, and the whole fleet as JSON in the same form as a worker does.

Every route is read-only.
"""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any

import orjson
from aiohttp import web

from wearcast.engine.records import format_time
from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.trace import MAX_POINTS
from wearcast.views.asset_data import describe_plots, describe_row
from wearcast.views.fleet_data import describe_fleet
from wearcast.views.http import ASSET_ROUTE, json_error, read_limit, serve_routes
from wearcast.views.live_fleet import LiveFleet
from wearcast.views.page import render_live_page
from wearcast.views.repairs import repairs_csv

_MAX_PARTS_PER_REQUEST = 100
_SPARKLINE_POINTS = 40
_REFRESH_EVERY_S = 1.0
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


@contextlib.asynccontextmanager
async def serve_fleet(
    fleet: LiveFleet, host: str, port: int, about: dict[str, Any]
) -> AsyncIterator[int]:
    """Serve the live page and its JSON while the context is open, and yield the port in use.

    Port 0 lets the system choose a free port. `about` holds further keys for the page's script,
    such as the source.
    """
    handlers = _Handlers(fleet, render_live_page(about))
    routes = {
        "/": handlers.page,
        "/page/fleet": handlers.index,
        "/page/parts": handlers.parts,
        "/repairs.csv": handlers.repairs,
        "/healthz": handlers.health,
        "/readyz": handlers.readiness,
        "/alarms": handlers.alarms,
        "/assets": handlers.assets,
        ASSET_ROUTE: handlers.asset,
    }
    refreshing = asyncio.create_task(_refresh_periodically(fleet))
    try:
        async with serve_routes(routes, host, port) as bound:
            yield bound
    finally:
        refreshing.cancel()


async def _refresh_periodically(fleet: LiveFleet) -> None:
    """Rank new records every second, so that no request has to wait for a backlog of them."""
    while True:
        await asyncio.sleep(_REFRESH_EVERY_S)
        if fleet.is_caught_up:
            fleet.refresh(time.time())


class _Handlers:
    """Answers the live page's HTTP routes from a `LiveFleet`."""

    def __init__(self, fleet: LiveFleet, page: bytes) -> None:
        self._fleet, self._page = fleet, page
        # The fleet's version, and its index as JSON.
        self._index = "", b""

    async def page(self, _: web.Request) -> web.Response:
        """Return the live page's HTML."""
        return _reply(self._page, "text/html")

    async def index(self, request: web.Request) -> web.Response:
        """Return as JSON the fleet's index, which has a short row for each asset and monitor.

        The index is null if the request names its current `version`. The reply also has the time,
        and any warning about the feed.
        """
        fleet, now = self._fleet, time.time()
        fleet.refresh(now)
        if self._index[0] != fleet.version:
            described = describe_fleet(fleet.ranked, map(fleet.id_of, fleet.ranked))
            self._index = fleet.version, orjson.dumps(described)
        is_known = request.query.get("version") == fleet.version
        return _json(
            {
                "fleet": None if is_known else orjson.Fragment(self._index[1]),
                "version": fleet.version,
                "now": now,
                "problem": fleet.warning(now),
                "heard_at": fleet.last_seen_at,
            }
        )

    async def parts(self, request: web.Request) -> web.Response:
        """Return as JSON the table rows and plots for the query's `ids`, of which 100 are read.

        An id stands for one asset under one monitor. Plots are thinned unless `full` is given.
        """
        fleet = self._fleet
        try:
            ids = [int(text) for text in request.query["ids"].split(",")[:_MAX_PARTS_PER_REQUEST]]
            statuses = [fleet.status_with_trace(part_id) for part_id in ids]
        except KeyError, ValueError:
            return _json({"error": "ids takes ids of the fleet's index, with commas between."}, 400)
        points = MAX_POINTS if "full" in request.query else _SPARKLINE_POINTS
        return _json(
            [
                describe_row(asset_status)
                | {
                    "plots": describe_plots(asset_status, points),
                    "heard_at": fleet.parts[part_id].last_seen_at,
                }
                for part_id, asset_status in zip(ids, statuses, strict=True)
            ]
        )

    async def repairs(self, _: web.Request) -> web.Response:
        """Return the fleet's repair advice as CSV."""
        return _reply(repairs_csv(self._active_fleet()).encode(), "text/csv")

    async def health(self, _: web.Request) -> web.Response:
        """Answer a liveness probe."""
        return web.Response(text="ok\n")

    async def readiness(self, _: web.Request) -> web.Response:
        """Answer a readiness probe, with 503 while the feed is failing or still catching up."""
        if self._fleet.feed_error or not self._fleet.is_caught_up:
            return web.Response(status=503, text=f"{self._fleet.warning(time.time())}\n")
        return web.Response(text="ready\n")

    async def alarms(self, _: web.Request) -> web.Response:
        """Return every open alarm as JSON, the worst asset's first."""
        alarms = [
            alarm for asset_status in self._active_fleet() for alarm in asset_status.open_alarms
        ]
        return self._json_with_warning({"alarms": alarms})

    async def assets(self, request: web.Request) -> web.Response:
        """Return the worst assets as JSON, up to `limit` for each monitor."""
        limit = read_limit(request)
        counts: Counter[str] = Counter()
        listed = []
        for asset_status in self._active_fleet():
            counts[asset_status.monitor] += 1
            if counts[asset_status.monitor] <= limit:
                listed.append(self._describe(asset_status))
        return self._json_with_warning({"total": counts.total(), "assets": listed})

    async def asset(self, request: web.Request) -> web.Response:
        """Return every monitor's view of the named asset as JSON, or 404 if it is unknown."""
        name = request.match_info["asset"]
        if found := [
            self._describe(asset_status)
            for asset_status in self._active_fleet()
            if asset_status.asset == name
        ]:
            return self._json_with_warning({"assets": found})
        return _json({"error": "No asset of this name is known."}, 404)

    def _active_fleet(self) -> list[AssetStatus]:
        """Return the ranked parts that are not retired, or raise 503 while still catching up.

        A list that is empty only because the topics are still being read would look like good news.
        """
        if not self._fleet.is_caught_up:
            raise json_error(web.HTTPServiceUnavailable, self._fleet.warning(time.time()))
        self._fleet.refresh(time.time())
        return [asset_status for asset_status in self._fleet.ranked if not asset_status.is_retired]

    def _json_with_warning(self, content: dict[str, Any]) -> web.Response:
        warning = self._fleet.warning(time.time())
        return _json(content | {"warning": warning} if warning else content)

    def _describe(self, asset_status: AssetStatus) -> dict[str, Any]:
        part = self._fleet.parts[self._fleet.id_of(asset_status)]
        return {
            "asset": part.asset,
            "monitor": part.monitor,
            "partition": part.partition,
            "last_reading": asset_status.forecast and asset_status.forecast["time"],
            "last_seen": format_time(round(part.last_seen_at), True, "s"),
            "forecast": asset_status.forecast,
            "alarms": asset_status.open_alarms,
            "unwatched": [reason._asdict() for reason in asset_status.unwatched_reasons],
        }


def _json(content: object, status: int = 200) -> web.Response:
    return _reply(
        orjson.dumps(content, option=orjson.OPT_APPEND_NEWLINE), "application/json", status
    )


def _reply(body: bytes, content_type: str, status: int = 200) -> web.Response:
    reply = web.Response(
        body=body, status=status, content_type=content_type, charset="utf-8", headers=_HEADERS
    )
    reply.enable_compression()
    return reply
