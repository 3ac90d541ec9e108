"""Renders the fleet's HTML page, as a self-contained report or as the live page.

The report embeds its data, and the live page fetches them from the server. The script inserts all
data as text, never as markup. The content security policy lets nothing run or load except that
script and its style sheet.
"""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from string import Template
from typing import Any

import orjson

from wearcast.engine.pipeline import AssetKey
from wearcast.fleet_status.ranking import AssetStatus, display_order
from wearcast.fleet_status.trace import MAX_POINTS
from wearcast.views.asset_data import describe_plots, describe_row
from wearcast.views.fleet_data import describe_fleet
from wearcast.views.repairs import repairs_csv

MAX_ASSETS_PLOTTED = 2000
# The assets share this budget of plot points, which keeps the page to a few megabytes.
_TOTAL_POINTS = 60_000
_MIN_POINTS = 40
# The worst assets are the ones that people study, so they keep every point.
_FULL_RESOLUTION_ASSETS = 25

_SCRIPTS = ("dom", "axes", "chart", "plots", "source", "asset", "backtest", "fleet", "main")


def render_report(
    fleet: Sequence[AssetStatus],
    about: dict[str, Any],
    failures: Mapping[AssetKey, Sequence[float]],
) -> bytes:
    """Return the HTML of a fleet's report, with its data embedded so that it needs no server.

    `about` holds further keys for the script, such as the source. `failures` gives the true failure
    times in ticks, where they are known. Only the worst `MAX_ASSETS_PLOTTED` assets get plots.
    """
    fleet = sorted(fleet, key=display_order)
    parts = [describe_row(asset_status) for asset_status in fleet]
    plotted = fleet[:MAX_ASSETS_PLOTTED]
    points_per_asset = max(_MIN_POINTS, _TOTAL_POINTS // max(len(plotted), 1))
    for rank, asset_status in enumerate(plotted):
        failure_ticks = failures.get((asset_status.monitor, asset_status.asset), ())
        max_points = MAX_POINTS if rank < _FULL_RESOLUTION_ASSETS else points_per_asset
        parts[rank]["plots"] = describe_plots(asset_status, max_points, failure_ticks)
    described = describe_fleet(fleet, range(len(fleet)))
    return _render(about | {"fleet": described, "parts": parts, "csv": repairs_csv(fleet)}, "none")


def render_live_page(about: dict[str, Any]) -> bytes:
    """Return the HTML of the live page, whose script fetches the fleet from the server."""
    return _render(about | {"is_live": True}, "self")


def _render(data: dict[str, Any], connect_source: str) -> bytes:
    """Fill in the page's template. `connect_source` is the policy's `connect-src` keyword."""
    style = _read_static("report.css")
    script = '"use strict";\n' + "\n".join(_read_static(f"{name}.js") for name in _SCRIPTS)
    page = Template(_read_static("page.html")).substitute(
        style=style,
        style_digest=_digest(style),
        script=script,
        script_digest=_digest(script),
        may_ask=connect_source,
        # Without a `<`, no text can close the element that holds it.
        data=orjson.dumps(data).decode().replace("<", "\\u003c"),
    )
    return page.encode()


def _read_static(name: str) -> str:
    return (files("wearcast.views") / "static" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
