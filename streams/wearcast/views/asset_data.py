"""Builds the JSON from which the report or live page draws one asset's table row and plots.

Each plotted series is a list of columns. Its times and durations are in the asset's own time unit.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wearcast.fleet_status.formatting import format_count
from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.summary import describe_learning
from wearcast.views.fleet_data import shown_status
from wearcast.views.repairs import describe_repair
from wearcast_models.arrays import Floats, Ints

# Below this fraction of good values in one input, the row's data quality is highlighted.
_POOR_QUALITY = 0.9
_DIGITS, _TIME_DIGITS = 5, 13
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
# Standard deviations from the middle of a Gaussian to each end of its 90% interval.
_Z_90 = 1.645


def describe_row(asset_status: AssetStatus) -> dict[str, Any]:
    """Return the JSON for an asset's row in the fleet table: status, RUL, alarms, data quality."""
    axis, forecast = asset_status.axis, asset_status.forecast or {}
    last_reading = asset_status.last_reading
    return {
        "asset": asset_status.asset,
        "monitor": asset_status.monitor,
        "farm": forecast.get("farm"),
        "status": shown_status(asset_status),
        "label": asset_status.label,
        "status_text": forecast.get("status_text"),
        "doubts": [reason.text for reason in asset_status.unwatched_reasons],
        "outlook": asset_status.rul_text._asdict(),
        "remark": _describe_missing_rul(asset_status),
        "health": forecast.get("health"),
        "drivers": list((forecast.get("drivers") or {}).items()),
        "repair": describe_repair(asset_status),
        "is_stamped": axis.stamped,
        "forecast_at": axis.format_ticks(axis.ticks(forecast["time"])) if forecast else None,
        "last_reading": None if last_reading is None else axis.format_ticks(last_reading),
        "alarms": [
            {
                "name": asset_status.rule_title(alarm["rule"]),
                "severity": alarm["severity"],
                "since": axis.format_ticks(axis.ticks(alarm["time"])),
                "message": alarm["message"],
                "is_doubt": alarm["rule"] == "sensor",
            }
            for alarm in asset_status.open_alarms
        ],
        "quality": None if asset_status.reading_count is None else _describe_quality(asset_status),
    }


def describe_plots(
    asset_status: AssetStatus, max_points: int, failures: Sequence[float] = ()
) -> dict[str, Any]:
    """Return the JSON for one asset's plots, with each series downsampled to about `max_points`.

    `failures` are the true failure times in ticks, where they are known.
    """
    axis, trace, forecast = asset_status.axis, asset_status.trace, asset_status.forecast or {}
    alarm_points = [
        alarm.last_point for alarm in trace.alarms[-max_points // 4 :] if alarm.last_point
    ]
    condition = trace.condition.sample(max_points)
    if alarm_points and len(condition):
        # Drop alarm points that lie after the end of a truncated trace.
        alarm_points = [point for point in alarm_points if point[0] <= condition[-1, 0]]
        condition = np.vstack([*np.array(alarm_points, float), condition])
    has_future = bool(forecast.get("rul")) and asset_status.status != "failed"
    fan = (trace.fan or _approximate_fan(asset_status)) if has_future else []
    pmf = forecast.get("pmf") if has_future else None

    def position(ticks: float | None) -> float | None:
        return None if ticks is None else _round_digits(ticks / axis.ticks_per_unit, _TIME_DIGITS)

    def quantity(name: str) -> dict[str, str]:
        return (
            {key: forecast[name][key] for key in ("name", "unit")}
            if forecast
            else {"name": name, "unit": ""}
        )

    return {
        "axis": axis._asdict(),
        "health": quantity("health"),
        "signal": quantity("signal"),
        "condition": _columns(condition),
        "on_farm": _columns(trace.farm_health.sample(max_points)),
        "rul": _columns(trace.rul.sample(max_points)),
        "fan": _columns(np.array(fan, float)),
        "is_fan_sketched": bool(fan) and not trace.fan,
        "pmf": pmf and pmf | {"mass": [_round_digits(mass) for mass in pmf["mass"]]},
        "end": position(asset_status.last_reading),
        "failures": [position(ticks) for ticks in failures],
        "alarms": [
            {
                "time": alarm.time,
                "when": axis.format_ticks(axis.ticks(alarm.time)),
                "rule": alarm.rule,
                "name": asset_status.rule_title(alarm.rule),
                "severity": alarm.severity,
                "state": alarm.state,
                "message": alarm.message,
            }
            for alarm in trace.alarms
        ],
        "alarm_count": trace.alarm_count,
        "reading_count": asset_status.reading_count,
        "sensor_faults": asset_status.sensor_faults,
        "rejected": trace.rejected,
    }


def _describe_missing_rul(asset_status: AssetStatus) -> str:
    """Return the remark that the page shows when the asset has no RUL."""
    if asset_status.status == "learning" and asset_status.forecast:
        return describe_learning(asset_status)
    if asset_status.is_unknown:
        return "Its condition is not known"
    remarks = {"healthy": "No sign of failure", "retired": "No longer watched"}
    return remarks.get(asset_status.status, "No life is forecast yet")


def _approximate_fan(asset_status: AssetStatus) -> list[list[float | None]]:
    """Approximate the forecast's fan chart from a record, which holds no projected paths.

    The RUL quantiles say when the paths cross the failure level. So each quantile is drawn as a
    straight line from the current estimate to its crossing.
    """
    assert asset_status.forecast
    health, rul = asset_status.forecast["health"], asset_status.forecast["rul"]
    value, level = health["value"], health["failure_level"]
    if value is None or level is None or not (rul["p05"] and rul["p50"]):
        return []
    spread = min(_Z_90 * (health["std"] or 0.0), abs(level - value))
    starts = value + math.copysign(spread, level - value) * np.array([1, 0, -1])
    crossings = np.array([rul["p05"], rul["p50"], rul["p95"] or math.inf])
    ahead = np.array([0, min(1.05 * crossings[2], 2 * crossings[1])])
    paths = np.sort(starts + np.outer(ahead, (level - starts) / crossings))
    now = asset_status.axis.ticks(asset_status.forecast["time"]) / asset_status.axis.ticks_per_unit
    points: list[list[float | None]] = np.column_stack([now + ahead, paths]).tolist()
    return points


def _describe_quality(asset_status: AssetStatus) -> dict[str, Any]:
    """Rate data quality by the worst input, since one dead sensor would vanish in an average."""
    if not asset_status.reading_count:
        return {"text": "no readings", "note": "", "is_poor": asset_status.status != "retired"}
    bad = {name: sum(faults.values()) for name, faults in asset_status.sensor_faults.items()}
    worst = max(bad, key=bad.__getitem__, default="")
    good = 1 - bad[worst] / asset_status.reading_count if worst else 0.0
    rejected = sum(asset_status.trace.rejected.values())
    notes = [f"{format_count(rejected, 'row')} rejected"] if rejected else []
    if worst and good < 0.99:
        faults = asset_status.sensor_faults[worst]
        notes.insert(0, f"{worst.replace('_', ' ')} {max(faults, key=faults.__getitem__)}")
    return {
        "text": f"{math.floor(good * 1000) / 10:g}% good",
        "note": ", ".join(notes) or format_count(asset_status.reading_count, "reading"),
        "is_poor": min(good, 1 - rejected / (rejected + asset_status.reading_count))
        < _POOR_QUALITY,
    }


def _columns(points: Floats) -> list[list[float | None]]:
    """Transpose points into rounded columns in time order, keeping the last point of each time."""
    if not len(points):
        return []
    _, from_end = np.unique(points[::-1, 0], return_index=True)
    digits = np.full((points.shape[1], 1), _DIGITS)
    digits[0] = _TIME_DIGITS
    return _round_rows(points[::-1][from_end].T, digits)


def _round_rows(values: Floats, digits: Ints) -> list[list[float | None]]:
    """Apply `_round_digits` to a matrix, several times as fast. `digits` has one entry per row."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
        is_exact = (places >= 0) & (places < len(_POWERS_OF_TEN))
        scales = _POWERS_OF_TEN[np.where(is_exact, places, 0).astype(int)]
        scaled = values * scales
        whole = np.rint(scaled)
        # Near a tie, rounding error in the product could change the result.
        is_exact &= np.abs(scaled - whole) < 0.49
    rounded = whole / scales
    result = rounded.astype(object)
    is_whole = is_exact & (rounded == np.rint(rounded))
    result[is_whole] = rounded[is_whole].astype(np.int64)
    result[~is_exact] = None
    for row, column in np.argwhere(~is_exact & np.isfinite(values)).tolist():
        result[row, column] = _round_digits(values.item(row, column), digits.item(row))
    return list(result.tolist())


def _round_digits(value: float | None, digits: int = _DIGITS) -> float | None:
    """Round to significant digits, for compact JSON. NaN and infinities become None."""
    if value is None or not math.isfinite(value):
        return None
    rounded = float(f"{value:.{digits}g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded
