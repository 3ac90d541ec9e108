"""Holds the alarm rules. Each rule returns the alarms that fire or resolve, given those open."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from wearcast.engine.monitor import Monitor
from wearcast.engine.record_types import AlarmState, Rule, Severity
from wearcast.engine.records import describe_duration, join_words
from wearcast.engine.stages.messages import CheckName, Finding, Snapshot
from wearcast_models.kind import Estimate
from wearcast_models.prediction.distribution import RulDistribution

SEVERITIES: dict[Rule, Severity] = {
    "fault_detected": "warning",
    "rul_low": "critical",
    "failed": "critical",
    "sensor": "warning",
}

_RESOLVED_MESSAGES: dict[CheckName, str] = {
    "rejections": "Its input is accepted again.",
    "features": "Its readings are of use again.",
    "progress": "Learning goes on.",
}
_LOW_RISK_FORECASTS_TO_RESOLVE = 3
_DEFAULT_WINDOW_SHARE_OF_AGE = 0.1
# The cause of a finding with no code, such as one from a user's kind or an earlier release.
_UNCODED_CAUSE = "other"
_FIGURE = re.compile(r"[-+]?\b\d[\d.,]*(?: (?:second|minute|hour|day|week|month|year)s?)?")


class AlarmChange(NamedTuple):
    """Says that one alarm fires or resolves, with the message for its record."""

    rule: Rule
    severity: Severity
    state: AlarmState
    message: str
    # Only a `sensor` alarm has one.
    cause: str | None = None


def evaluate_estimate(
    monitor: Monitor, estimate: Estimate, open_rules: Collection[Rule]
) -> list[AlarmChange]:
    """Return the changes to the `fault_detected` and `failed` alarms that an estimate calls for.

    `open_rules` names the alarms that are open now. Both alarms follow the estimate directly,
    because the kind provides their hysteresis.
    """
    changes, words = [], monitor.kind_type.status_words
    if estimate.fault and "fault_detected" not in open_rules:
        changes.append(_fire("fault_detected", estimate.fault))
    elif not estimate.fault and "fault_detected" in open_rules:
        word = words.get(estimate.status, estimate.status.replace("failed", "at end of life"))
        is_normal = estimate.status == "healthy"
        summary = (
            "Back to normal" if is_normal else f"The fault is no longer seen, and it is {word}"
        )
        changes.append(
            _resolve("fault_detected", f"{summary}{_describe_values(monitor, estimate)}.")
        )
    has_failed = estimate.status == "failed"
    if has_failed and "failed" not in open_rules:
        summary = f"It is {words['failed']}" if "failed" in words else "End of life reached"
        changes.append(_fire("failed", f"{summary}{_describe_values(monitor, estimate)}."))
    elif not has_failed and "failed" in open_rules:
        summary = f"No longer {words.get('failed', 'at end of life')}"
        changes.append(_resolve("failed", f"{summary}{_describe_values(monitor, estimate)}."))
    return changes


def evaluate_rul(
    monitor: Monitor,
    snapshot: Snapshot,
    rul: RulDistribution | None,
    is_open: bool,
    low_risk_count: int,
) -> tuple[int, list[AlarmChange]]:
    """Decide whether a forecast fires or resolves `rul_low`, the alarm for little remaining life.

    It fires when the probability of failure within `rul_window` reaches `rul_probability`.
    `is_open` says whether it has fired already. `low_risk_count` counts the forecasts in a row
    under half of that probability, and three resolve the alarm. So does a forecast with no RUL.
    Return the new count, and a list that holds the change if there is one.
    """
    word = monitor.kind_type.status_words.get("failed")
    if rul is None:
        summary = (
            f"No longer forecast to be {word}." if word else "No failure is forecast any more."
        )
        return 0, [_resolve("rul_low", summary)] if is_open else []
    settings = monitor.settings
    window = settings.rul_window
    if window is None:
        window = _DEFAULT_WINDOW_SHARE_OF_AGE * snapshot.age
    probability = 1.0 if snapshot.estimate.status == "failed" else rul.probability_within(window)
    low_risk_count = (
        low_risk_count + 1 if is_open and probability < settings.rul_probability / 2 else 0
    )
    fires = not is_open and probability >= settings.rul_probability
    if not fires and low_risk_count < _LOW_RISK_FORECASTS_TO_RESOLVE:
        return low_risk_count, []
    unit = monitor.time_unit(snapshot.stamped)
    end, left = (f"being {word}", "time") if word else ("failure", "life")
    message = f"{probability:.0%} chance of {end} within {describe_duration(window, unit)}."
    if not fires:
        return 0, [_resolve("rul_low", message)]
    if snapshot.estimate.status == "failed":
        return 0, [_fire("rul_low", f"No {left} is left.")]
    low, median, high = (
        "beyond the horizon" if ticks is None else describe_duration(ticks, unit)
        for ticks in map(rul.quantile, (0.05, 0.5, 0.95))
    )
    message += f" {left.capitalize()} left: {median} (90% interval {low} to {high})."
    return 0, [_fire("rul_low", message)]


def update_sensor_alarm(
    findings: dict[CheckName, Finding], check: CheckName, finding: Finding | None
) -> list[AlarmChange]:
    """Set or clear the problem that one check found, and return any change to the `sensor` alarm.

    `findings` holds the current problems by check, and is updated in place. A `finding` of None
    clears this check's. The alarm is open while there is any problem, and fires again when they
    change, unless the kind only reworded its own. Its message has the newest problem first, and its
    cause is that problem's.
    """
    before = findings.get(check)
    if before and finding:
        finding = finding._replace(causes=_newest_first(finding.causes, before.causes))
        # The kind rewords its finding for each forecast.
        if check == "kind" and _is_same_problem(before, finding):
            finding = before = findings[check] = before._replace(causes=finding.causes)
    if before == finding:
        return []
    findings.pop(check, None)
    if finding:
        findings[check] = finding
    if not findings:
        return [_resolve("sensor", _RESOLVED_MESSAGES.get(check, "All sensors read well again."))]
    newest_first = list(reversed(findings.values()))
    message = " ".join(finding.message for finding in newest_first)
    cause = next(iter(newest_first[0].causes), _UNCODED_CAUSE)
    return [_fire("sensor", message)._replace(cause=cause)]


def _newest_first(causes: tuple[str, ...], earlier: tuple[str, ...]) -> tuple[str, ...]:
    """Return the new causes, then the earlier ones that remain. Two inputs may have one cause."""
    now, before = Counter(causes), Counter(earlier)
    if now == before:
        return earlier
    return *(now - before).elements(), *(before & now).elements()


def _is_same_problem(before: Finding, now: Finding) -> bool:
    if before.causes and now.causes:
        return before.causes == now.causes
    # Kinds and states from before there were codes have only the message. They keep the rule that
    # they were released with, or a new problem would be lost, or an old one fire at every forecast.
    return _FIGURE.sub("", before.message) == _FIGURE.sub("", now.message)


def cause_of(fired: Mapping[str, Any]) -> str:
    """Return a fired `sensor` alarm's cause code, inferring it if an old release wrote none."""
    cause: str = fired.get("cause") or (
        "set_aside" if fired["severity"] == "critical" else _UNCODED_CAUSE
    )
    return cause


def quarantine(message: str) -> AlarmChange:
    """Return the critical `sensor` alarm that says that an asset is quarantined."""
    return AlarmChange("sensor", "critical", "firing", message, "set_aside")


def resolve_all(open_rules: Collection[Rule], why: str) -> list[AlarmChange]:
    """Return a change that resolves each of these alarms, with `why` as its message."""
    return [_resolve(rule, why) for rule in open_rules]


def with_intervention(
    monitor: Monitor, estimate: Estimate, change: AlarmChange, why: str
) -> AlarmChange:
    """Reword a resolving alarm to say that it ended after an intervention, which `why` names.

    Such an alarm may have ended because of what people did, and not because the asset recovered.
    """
    return change._replace(message=f"Ended after {why}{_describe_values(monitor, estimate)}.")


def describe_changes(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """Return a phrase that lists each setting that has changed, with its old and new value."""
    names = [name for name in sorted({*before, *now}) if before.get(name) != now.get(name)]
    clauses = (
        f"{name} from {before.get(name, 'its default')} to {now.get(name, 'its default')}"
        for name in names
    )
    return "a change of " + join_words([*clauses])


def _fire(rule: Rule, message: str) -> AlarmChange:
    return AlarmChange(rule, SEVERITIES[rule], "firing", message)


def _resolve(rule: Rule, message: str) -> AlarmChange:
    return AlarmChange(rule, SEVERITIES[rule], "resolved", message)


def _describe_values(monitor: Monitor, estimate: Estimate) -> str:
    kind = monitor.kind
    parts = [
        f"{quantity.name.replace('_', ' ')} is {value:.4g} {quantity.unit}".strip()
        for quantity, value in ((kind.health, estimate.health), (kind.signal, estimate.measured))
        if value is not None
    ]
    return f": {parts[0]}" + "".join(f"; measured {part}" for part in parts[1:]) if parts else ""
