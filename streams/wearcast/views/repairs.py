"""Lists a fleet's repair advice by due date, for the page and as a CSV export."""

import csv
import io
import math
from collections.abc import Iterable
from typing import Any

from wearcast.engine.records import describe_duration, format_time
from wearcast.fleet_status.ranking import AssetStatus

_COLUMNS = (
    "asset",
    "monitor",
    "farm",
    "status",
    "order_at",
    "order_in",
    "unit",
    "risk",
    "saving",
    "rul_p05",
    "rul_p50",
    "rul_p95",
    "forecast_at",
    "warning",
)
# A spreadsheet runs a cell that starts with one of these, also after spaces.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
# Without this mark, Excel reads UTF-8 in the machine's own code page.
_BYTE_ORDER_MARK = "\ufeff"


def by_repair_date(fleet: Iterable[AssetStatus]) -> list[AssetStatus]:
    """Return the assets that have repair advice, sorted by when to order the repair.

    Repairs that are due now come first, then those with a date, then those whose times are plain
    numbers. Repairs that are further ahead than the forecast reaches come last.
    """

    def sort_key(asset_status: AssetStatus) -> tuple[int, float]:
        ahead_ticks = _order_in_ticks(asset_status)
        if not ahead_ticks:
            return (3, 0.0) if ahead_ticks is None else (0, 0.0)
        return (
            (1, _order_time(asset_status, ahead_ticks))
            if asset_status.axis.stamped
            else (2, ahead_ticks)
        )

    return sorted((asset_status for asset_status in fleet if _advice(asset_status)), key=sort_key)


def is_due(asset_status: AssetStatus) -> bool:
    """Return whether the last forecast advises ordering the repair now."""
    return _order_in_ticks(asset_status) == 0


def describe_repair(asset_status: AssetStatus) -> dict[str, str] | None:
    """Return an asset's repair advice as display text, or None if it has no advice."""
    advice, ahead_ticks, axis = (
        _advice(asset_status),
        _order_in_ticks(asset_status),
        asset_status.axis,
    )
    if not advice:
        return None
    if ahead_ticks is None:
        return {"when": "not within the horizon"}
    risk, saving = advice.get("risk"), advice.get("saving")
    return {
        "when": f"by {axis.format_ticks(_order_time(asset_status, ahead_ticks), ahead_ticks)}"
        if ahead_ticks
        else "now",
        "ahead": f"in {describe_duration(ahead_ticks, axis.unit)}" if ahead_ticks else "",
        "risk": "" if risk is None else "under 0.1%" if risk < 0.001 else f"{risk:.1%}",
        # An expected saving is not accurate to more than three digits.
        "saving": "" if saving is None else f"{float(f'{saving:.3g}'):,.12g}",
    }


def repairs_csv(fleet: Iterable[AssetStatus]) -> str:
    """Return the fleet's repair advice as CSV text for a spreadsheet, sorted by due date."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS)
    writer.writerows(
        map(_escape_formulas, _csv_row(asset_status)) for asset_status in by_repair_date(fleet)
    )
    return _BYTE_ORDER_MARK + text.getvalue()


def _csv_row(asset_status: AssetStatus) -> list[Any]:
    forecast, advice, axis = asset_status.forecast or {}, _advice(asset_status), asset_status.axis
    ahead_ticks, order_at = _order_in_ticks(asset_status), None
    if ahead_ticks is not None:
        ticks = _order_time(asset_status, ahead_ticks)
        try:
            order_at = format_time(math.floor(ticks) if axis.stamped else ticks, *axis)
        except OverflowError:
            order_at = axis.format_ticks(ticks)
    return [
        *(asset_status.asset, asset_status.monitor, forecast.get("farm"), asset_status.label),
        *(order_at, advice["order_in"], axis.unit, advice.get("risk"), advice.get("saving")),
        *((forecast["rul"] or {}).get(name) for name in ("p05", "p50", "p95")),
        forecast["time"],
        " ".join(reason.text for reason in asset_status.unwatched_reasons),
    ]


def _escape_formulas(cell: object) -> object:
    """Keep a spreadsheet from running untrusted text as a formula, however it splits the row."""
    if not isinstance(cell, str):
        return cell
    # Where lists are written with semicolons, a spreadsheet starts a new cell at each.
    pieces = "".join(c if c.isprintable() else " " for c in cell).split(";")
    return ";".join(
        f"'{piece}" if piece.lstrip(' "').startswith(_FORMULA_STARTS) else piece for piece in pieces
    )


def _advice(asset_status: AssetStatus) -> dict[str, Any]:
    return (asset_status.forecast and asset_status.forecast.get("repair")) or {}


def _order_in_ticks(asset_status: AssetStatus) -> float | None:
    order_in: float | None = _advice(asset_status).get("order_in")
    return order_in and order_in * asset_status.axis.ticks_per_unit


def _order_time(asset_status: AssetStatus, ahead_ticks: float) -> float:
    assert asset_status.forecast
    return asset_status.axis.ticks(asset_status.forecast["time"]) + ahead_ticks
