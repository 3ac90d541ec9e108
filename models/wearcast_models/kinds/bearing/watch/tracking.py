"""The bearing's track stage turns hourly feature rows into an estimate of a part's health.

It runs the fault detector, and keeps a history of the smoothed excess with about one row a day.
While the part is degrading, each new row also updates the particle filters that fit the fault's
growth.
"""

import math
from typing import Annotated, Any

import msgspec
import numpy as np

from wearcast_models.arrays import Floats, Rows, float_record, width
from wearcast_models.kind import UNCHANGED, Estimate, Status
from wearcast_models.kinds.bearing.life.bank import StepStatus, StoredBank, to_belief, update_bank
from wearcast_models.kinds.bearing.life.growth import candidates_after_step
from wearcast_models.kinds.bearing.normal.features import FEATURE, FEATURE_FIELDS
from wearcast_models.kinds.bearing.parts import PartTraits
from wearcast_models.kinds.bearing.settings import BearingSettings
from wearcast_models.kinds.bearing.watch import findings, indicator
from wearcast_models.kinds.bearing.watch.detector import (
    DEGRADING,
    DETECTOR_FIELDS,
    DETECTOR_STATE,
    Detector,
    new_detector,
    read_state,
)
from wearcast_models.kinds.bearing.watch.rules import detect, hazard_zone_k, make_rules
from wearcast_models.randomness import Stream
from wearcast_models.stored_arrays import ArraySpec

_STATUSES: tuple[Status, ...] = ("learning", "healthy", "degrading", "failed")
_HISTORY_DAYS = 128
_NET_STEP_INDEX = DETECTOR_FIELDS.labels.index("net_step_k")

# The feature rows and the detector state of format 1, whose features held the smoothed indicator.
_FORMAT_1_FEATURES = ("time", "excess_k", "std_k", "measured", "expected", "operating_s", "lag_s")
_FORMAT_1_DETECTOR = float_record(
    *_FORMAT_1_FEATURES, "status", "threshold_k", "confirm_timer_s", "clear_timer_s", "logged_at_s"
)


class BearingTrack(msgspec.Struct):
    """Holds a part's track stage state: fault detector, past excess and any fault's fitted growth.

    A state in the older format 1 is migrated as it is decoded.
    """

    detector: Detector = msgspec.field(default_factory=new_detector, name="watch")
    # About one row per day of operation, oldest first. The columns are the time, the indicator, and
    # its standard deviation on a healthy part.
    history: Annotated[Floats, ArraySpec("history rows", 3)] = msgspec.field(
        default_factory=lambda: np.zeros((0, 3))
    )
    # The growth curves exist only while the part is degrading.
    bank: StoredBank | None = None
    # Only a state of format 1 has this.
    format_1_detector: Annotated[Floats, ArraySpec(width(_FORMAT_1_DETECTOR))] | None = (
        msgspec.field(default=None, name="detector")
    )

    def __post_init__(self) -> None:
        if self.format_1_detector is None:
            return
        old = self.format_1_detector.view(_FORMAT_1_DETECTOR)[0]
        state = self.detector.state.view(DETECTOR_STATE)[0]
        for name, sources in DETECTOR_FIELDS.sources.items():
            if found := [source for source in sources if source in old.dtype.names]:
                state[name] = old[found[0]]
        state["own_excess_k"] = state["history_row_excess_k"] = old["excess_k"]
        state["since_history_row_s"] = old["operating_s"] - old["logged_at_s"]
        state["baseline_progress"], self.format_1_detector = min(old["status"], 1), None


def track_features(
    track: BearingTrack, features: Rows, rules: Floats, candidates: Floats, stream: Stream
) -> int:
    """Run a part's fault detector on hourly features, and update the fit of any fault's growth.

    `track` changes in place. `rules` comes from `make_rules`, and `candidates` holds the priors on
    growth curves. Stop after a row that changes the status or confirms a step in the sensor's
    reading, and return its index. Otherwise return `UNCHANGED`.
    """
    if features.shape[1] == len(_FORMAT_1_FEATURES):
        features = _from_format_1(features)
    features = FEATURE_FIELDS.pad(features)
    start, net_step_k = 0, track.detector.state[_NET_STEP_INDEX]
    while start < len(features):
        row, has_changed = detect(features, start, track.detector, rules)
        if row < 0:
            break
        state = track.detector.state.view(DETECTOR_STATE)[0]
        if min(state["net_step_k"], 0) != min(net_step_k, 0):
            # A step down, or its reversal, has moved the zero from which the history was measured.
            track.history, track.bank = track.history[:0], None
        track.history = _append_history_row(track.history[1 - _HISTORY_DAYS :], track.detector)
        if state["status"] == DEGRADING:
            chosen = (
                candidates if _step_status(state) == "none" else candidates_after_step(candidates)
            )
            track.bank = update_bank(track.bank, track.history, state["time"], chosen, stream)
        else:
            track.bank = None
        indicator.update_scatter(track.detector.state, track.history)
        if has_changed:
            return row
        start = row + 1
    return UNCHANGED


def indicator_history(features: Rows, settings: BearingSettings) -> Floats:
    """Run a new fault detector over feature rows, and return the smoothed excess about once a day.

    The columns are the time, that excess and its standard deviation on a healthy part.
    """
    detector, rules, history, row = new_detector(), make_rules(settings), np.zeros((0, 3)), -1
    while (row := detect(features, row + 1, detector, rules)[0]) >= 0:
        history = _append_history_row(history, detector)
    return history


def _step_status(state: Any) -> StepStatus:
    if state["net_step_k"] > 0:
        return "confirmed"
    return "suspected" if state["suspected_step_k"] > 0 else "none"


def _append_history_row(history: Floats, detector: Detector) -> Floats:
    state = detector.state.view(DETECTOR_STATE)[0]
    # Date the row earlier by the smoothing's lag. The lag changes with the model in use, so keep
    # the times from going backward.
    time = max(state["time"] - state["lag_s"], history[-1, 0] if len(history) else -math.inf)
    return np.concatenate((history, [(time, state["excess_k"], state["std_k"])]))


def estimate(track: BearingTrack, rules: Floats, part: PartTraits) -> Estimate:
    """Summarise a part's state as its status, health, alarm texts and any fault's fitted growth."""
    state = read_state(track.detector)
    status = _STATUSES[int(state["status"])]
    sensor_findings = findings.describe_sensors(state, part)
    sensor_fault, sensor_causes = " ".join(sensor_findings.values()) or None, tuple(sensor_findings)
    if status == "learning":
        waiting_for = "more days of running, with temperature, ambient and rpm or power"
        if state["threshold_k"]:
            waiting_for += f"; until then only a rise of over {state['threshold_k']:.0f} K is seen"
        return Estimate(
            status,
            measured=state["measured"],
            progress=state["baseline_progress"],
            waiting_for=waiting_for,
            sensor_fault=sensor_fault,
            sensor_causes=sensor_causes,
        )
    zone_k = hazard_zone_k(state["hazard_scale"], rules)
    has_peers = not math.isnan(state["peer_excess_k"])
    is_healthy = status == "healthy"
    return Estimate(
        status,
        health=state["excess_k"],
        health_std=state["std_k"],
        belief=to_belief(track.bank, state["time"], np.array(zone_k), _step_status(state))
        if track.bank
        else {},
        fault=None
        if is_healthy
        else findings.describe_fault(state, track.detector, track.history, part),
        measured=state["measured"],
        expected=state["expected"],
        fault_level=state["threshold_k"],
        failure_level=sum(zone_k) / 2,
        sensor_fault=sensor_fault,
        sensor_causes=sensor_causes,
        own_health=state["own_excess_k"] if has_peers else None,
        sisters_share=state["peer_share_k"] if has_peers else None,
    )


def recalibrate(track: BearingTrack) -> BearingTrack | None:
    """Reset the fault detector after a sensor is adjusted, and return a new state that holds it.

    The history of excess and any fitted growth are dropped. Return None during the learning period,
    which then begins again.
    """
    if track.detector.state.view(DETECTOR_STATE)["baseline_progress"] < 1:
        return None
    indicator.recalibrate(track.detector)
    return BearingTrack(track.detector)


def _from_format_1(rows: Rows) -> Rows:
    """Convert feature rows of format 1, which were in flight during an upgrade.

    Each row becomes an hour of operation whose excess is the row's indicator.
    """
    old = rows.view(float_record(*_FORMAT_1_FEATURES))[:, 0]
    features = np.zeros(len(rows), FEATURE)
    for name in ("time", "excess_k", "measured", "expected"):
        features[name] = old[name]
    features["scatter_k"] = features["best_model_scatter_k"] = old["std_k"]
    features["baseline_progress"] = np.isfinite(old["excess_k"])
    features["operating_s"] = 3600 * features["baseline_progress"]
    features["instant_excess_k"] = math.nan
    return features.view(float).reshape(len(rows), -1)
