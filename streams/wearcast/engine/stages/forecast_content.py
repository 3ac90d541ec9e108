"""Builds the content of a forecast record from an estimate and a RUL distribution.

A field that does not apply is left out, except that the fields of release 0.1 are null instead.
"""

from wearcast.engine.monitor import Monitor
from wearcast.engine.record_types import ForecastContent, Rul
from wearcast.engine.records import join_words
from wearcast.engine.stages.messages import Snapshot
from wearcast_models.kind import Estimate
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.repair import RepairTerms, advise

_MAX_NEEDS_NAMED = 3


def describe(
    monitor: Monitor, asset: str, snapshot: Snapshot, rul: RulDistribution | None, step: float
) -> ForecastContent:
    """Return the fields of a forecast record, rounded and with durations in the user's unit.

    `step` is the number of ticks since the previous forecast. Repair advice takes it as the time
    until the advice can be revised.
    """
    kind, estimate = monitor.kind, snapshot.estimate
    content: ForecastContent = {
        "status": estimate.status,
        "health": {
            "name": kind.health.name,
            "value": _rounded(estimate.health),
            "std": _rounded(estimate.health_std),
            "unit": kind.health.unit,
            "fault_level": _rounded(estimate.fault_level),
            "failure_level": _rounded(estimate.failure_level),
        },
        "signal": {
            "name": kind.signal.name,
            "measured": _rounded(estimate.measured),
            "expected": _rounded(estimate.expected),
            "unit": kind.signal.unit,
        },
        "rul": None,
        "pmf": None,
    }
    if estimate.own_health is not None:
        content["health"]["own"] = _rounded(estimate.own_health) or 0.0
    if estimate.sisters_share is not None:
        content["health"]["sisters"] = _rounded(estimate.sisters_share) or 0.0
    if estimate.status == "learning":
        progress = estimate.progress
        content["learning"] = {
            "progress": None if progress is None else round(min(max(progress, 0.0), 1.0), 3),
            "waiting_for": waiting_for(monitor, estimate),
        }
    if estimate.drivers is not None:
        content["drivers"] = {
            name: _rounded(share) or 0.0 for name, share in estimate.drivers.items()
        }
    if farm := monitor.farm_of(asset):
        content["farm"] = farm
    if word := kind.status_words.get(estimate.status):
        content["status_text"] = word
    if rul is None:
        if (unit := monitor.time_unit(snapshot.stamped)) != "s":
            content["time_unit"] = unit
        return content
    ticks_per_unit = monitor.ticks_per_unit(snapshot.stamped)

    def in_unit(ticks: float | None) -> float | None:
        return 0.0 if estimate.status == "failed" else _rounded(ticks and ticks / ticks_per_unit)

    life: Rul = {
        "unit": monitor.time_unit(snapshot.stamped),
        "mean": in_unit(rul.mean),
        "std": in_unit(rul.std),
        "p05": in_unit(rul.quantile(0.05)),
        "p50": in_unit(rul.quantile(0.5)),
        "p95": in_unit(rul.quantile(0.95)),
        "safe": in_unit(rul.safe_horizon(monitor.settings.confidence)),
    }
    if percentiles := monitor.settings.percentiles:
        life["percentiles"] = {
            f"{percent:g}": in_unit(rul.quantile(percent / 100)) for percent in percentiles
        }
    content["rul"] = life
    if repair_terms := RepairTerms.from_settings(monitor.settings):
        advice = advise(rul, snapshot.age, repair_terms, step)
        content["repair"] = {
            "order_in": in_unit(advice.order_in),
            "lead": _rounded(repair_terms.lead / ticks_per_unit),
            "risk": _rounded(advice.risk),
            "risk_if_revised": _rounded(advice.risk_if_revised),
            "saving": _rounded(advice.saving),
        }
    content["pmf"] = {
        "edges": _all_rounded((rul.edges / ticks_per_unit).tolist()),
        "mass": rul.mass.round(12).tolist(),
        "beyond_horizon": round(rul.beyond_horizon, 12),
    }
    return content


def waiting_for(monitor: Monitor, estimate: Estimate) -> str:
    """Return a phrase for what an asset needs to finish learning, by default more readings."""
    usable = ", or with ".join(map(join_words, monitor.needs[:_MAX_NEEDS_NAMED]))
    return estimate.waiting_for or f"more readings with {usable}"


def _rounded(value: float | None) -> float | None:
    """Round to seven digits, which is more than any estimate merits and halves a record's size."""
    return None if value is None else float(f"{value:.7g}")


def _all_rounded(values: list[float]) -> list[float]:
    """Round as `_rounded` does, but with one formatting call for all the values."""
    return list(map(float, ("%.7g " * len(values) % tuple(values)).split()))
