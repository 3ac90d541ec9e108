"""Watches a part hour by hour, keeps the indicator's history, and runs a fault's growth curves."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record
from wearcast_models.kind import UNCHANGED, Estimate, Status
from wearcast_models.kinds.bearing.life.bank import Bank, Step, belief_of, update_bank
from wearcast_models.kinds.bearing.life.growth import after_a_step
from wearcast_models.kinds.bearing.normal.features import FEATURE
from wearcast_models.kinds.bearing.parts import Traits
from wearcast_models.kinds.bearing.settings import BearingSettings
from wearcast_models.kinds.bearing.watch import findings, indicator
from wearcast_models.kinds.bearing.watch.rules import detect, hazard_zone_k, make_rules
from wearcast_models.kinds.bearing.watch.state import DEGRADING, MARKS, Watch, new_watch, read_marks
from wearcast_models.randomness import Stream

_STATUSES: tuple[Status, ...] = ("learning", "healthy", "degrading", "failed")
_HISTORY_DAYS = 128
_STEPPED = (MARKS.names or ()).index("stepped_k")

# The features and the detector of format 1, in which the indicator came ready smoothed.
_FEATURE_1 = ("time", "excess_k", "std_k", "measured", "expected", "operating_s", "lag_s")
_DETECTOR_1 = float_record(
    *_FEATURE_1, "status", "threshold_k", "to_worsen_s", "to_clear_s", "logged_at_s"
)


@dataclass(slots=True)
class BearingTrack:
    watch: Watch = field(default_factory=new_watch)
    # Time, indicator and its healthy deviation, for the last days of operation; oldest first.
    history: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    bank: Bank | None = None
    # Only in format 1.
    detector: Floats | None = None

    def __post_init__(self) -> None:
        if self.detector is None:
            return
        former, marks = self.detector.view(_DETECTOR_1)[0], self.watch.marks.view(MARKS)[0]
        for name in set(_DETECTOR_1.names or ()) & set(MARKS.names or ()):
            marks[name] = former[name]
        marks["own_k"] = marks["logged_k"] = former["excess_k"]
        marks["unlogged_s"] = former["operating_s"] - former["logged_at_s"]
        marks["progress"], self.detector = min(former["status"], 1), None


def track(
    state: BearingTrack, features: Rows, rules: Floats, candidates: Floats, stream: Stream
) -> int:
    if features.shape[1] == len(_FEATURE_1):
        features = _from_format_1(features)
    start, stepped_k = 0, state.watch.marks[_STEPPED]
    while start < len(features):
        row, has_news = detect(features, start, state.watch, rules)
        if row < 0:
            break
        marks = state.watch.marks.view(MARKS)[0]
        if min(marks["stepped_k"], 0) != min(stepped_k, 0):
            # It was measured from another normal.
            state.history, state.bank = state.history[:0], None
        state.history = _extended(state.history[1 - _HISTORY_DAYS :], state.watch)
        if marks["status"] == DEGRADING:
            chosen = candidates if _step(marks) == "none" else after_a_step(candidates)
            state.bank = update_bank(state.bank, state.history, marks["time"], chosen, stream)
        else:
            state.bank = None
        indicator.learn_scatter(state.watch.marks, state.history)
        if has_news:
            return row
        start = row + 1
    return UNCHANGED


def indicator_history(features: Rows, settings: BearingSettings) -> Floats:
    """The whole history that watching these features gives."""
    watch, rules, history, row = new_watch(), make_rules(settings), np.zeros((0, 3)), -1
    while (row := detect(features, row + 1, watch, rules)[0]) >= 0:
        history = _extended(history, watch)
    return history


def _step(marks: Any) -> Step:
    if marks["stepped_k"] > 0:
        return "confirmed"
    return "suspected" if marks["suspect_k"] > 0 else "none"


def _extended(history: Floats, watch: Watch) -> Floats:
    marks = watch.marks.view(MARKS)[0]
    # The lag changes with the model in use, and must not turn time back.
    time = max(marks["time"] - marks["lag_s"], history[-1, 0] if len(history) else -math.inf)
    return np.concatenate((history, [(time, marks["excess_k"], marks["std_k"])]))


def estimate(state: BearingTrack, rules: Floats, part: Traits) -> Estimate:
    marks = read_marks(state.watch)
    status = _STATUSES[int(marks["status"])]
    sensor_fault = findings.describe_sensors(marks, part)
    if status == "learning":
        waiting_for = "more days of running, with temperature, ambient and rpm or power"
        if marks["threshold_k"]:
            waiting_for += f"; until then only a rise of over {marks['threshold_k']:.0f} K is seen"
        return Estimate(
            status,
            measured=marks["measured"],
            progress=marks["progress"],
            waiting_for=waiting_for,
            sensor_fault=sensor_fault,
        )
    zone_k = hazard_zone_k(marks["hazard_scale"], rules)
    has_sisters = not math.isnan(marks["sisters_k"])
    is_healthy = status == "healthy"
    return Estimate(
        status,
        health=marks["excess_k"],
        health_std=marks["std_k"],
        belief=belief_of(state.bank, marks["time"], np.array(zone_k), _step(marks))
        if state.bank
        else {},
        fault=None
        if is_healthy
        else findings.describe_fault(marks, state.watch, state.history, part),
        measured=marks["measured"],
        expected=marks["expected"],
        fault_level=marks["threshold_k"],
        failure_level=sum(zone_k) / 2,
        sensor_fault=sensor_fault,
        own_health=marks["own_k"] if has_sisters else None,
        sisters_share=marks["share_k"] if has_sisters else None,
    )


def recalibrated(state: BearingTrack) -> BearingTrack | None:
    """None during the baseline, which then begins again."""
    if state.watch.marks.view(MARKS)["progress"] < 1:
        return None
    indicator.recalibrate(state.watch)
    return BearingTrack(state.watch)


def _from_format_1(rows: Rows) -> Rows:
    """For rows that were under way at an upgrade. Each is taken as an hour at its indicator."""
    former = rows.view(float_record(*_FEATURE_1))[:, 0]
    features = np.zeros(len(rows), FEATURE)
    for name in ("time", "excess_k", "measured", "expected"):
        features[name] = former[name]
    features["scatter_k"] = features["normal_scatter_k"] = former["std_k"]
    features["progress"] = np.isfinite(former["excess_k"])
    features["operated_s"], features["instant_k"] = 3600 * features["progress"], math.nan
    return features.view(float).reshape(len(rows), -1)
