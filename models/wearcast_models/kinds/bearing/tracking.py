"""Confirms a fault from the indicator, and from then on runs the bank of growth curves."""

import math
from dataclasses import dataclass, field

import numpy as np

from wearcast_models.arrays import Floats, Floats32, Rows, Shorts
from wearcast_models.compiled import helper, kernel
from wearcast_models.filters.multiple_model import even_weights, joint_weights
from wearcast_models.kind import UNCHANGED, Belief, Estimate, Status
from wearcast_models.kinds.bearing import fault_filter, growth
from wearcast_models.kinds.bearing.normal_model import (
    EXCESS,
    EXCESS_STD,
    EXPECTED,
    FEATURES,
    LAG_S,
    MEASURED,
    OPERATING_S,
)
from wearcast_models.kinds.bearing.settings import TIME, BearingSettings
from wearcast_models.randomness import Stream
from wearcast_models.settings import DAY_S

_STATUSES: tuple[Status, ...] = ("learning", "healthy", "degrading", "failed")
_LEARNING, _HEALTHY, _DEGRADING, _FAILED = range(4)

_HISTORY_DAYS = 128
_LEVELS = 2**15 - 1
# A fault resolves once the indicator has been under half its threshold for this operating time.
_CLEAR_AFTER_S = 5 * DAY_S
# A new bank gets a new anchor, before the old one lies too far back to describe the curve.
_BANK_LASTS_S = 60 * DAY_S

# A detector is the last row of features, followed by these.
_STATUS, _THRESHOLD, _TO_WORSEN_S, _TO_CLEAR_S, _LOGGED_AT_S = range(FEATURES, FEATURES + 5)
_FAULT_SIGMAS, _LEAST_FAULT_K, _CONFIRM_S, _HAZARD_LOW_K, _HAZARD_HIGH_K = range(5)


@dataclass(slots=True)
class Bank:
    anchor_time: float
    candidates: Floats
    # In `_LEVELS` steps from 0 to 1, which halves the stored state.
    particles: Shorts
    log_weights: Floats32
    model_log_weights: Floats


@dataclass(slots=True)
class BearingTrack:
    detector: Floats = field(default_factory=lambda: np.zeros(_LOGGED_AT_S + 1))
    # Time, indicator and its healthy deviation, for the last days of operation; oldest first.
    history: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    bank: Bank | None = None


def detection_rules(settings: BearingSettings) -> Floats:
    rules = settings.fault_sigmas, settings.least_fault, settings.confirm_after, *settings.hazard
    return np.array(rules, dtype=float)


def track(
    state: BearingTrack, features: Rows, rules: Floats, candidates: Floats, stream: Stream
) -> int:
    detector, start = state.detector, 0
    while start < len(features):
        row, has_changed = _detect(features, start, detector, rules)
        if row < 0:
            break
        point = detector[TIME] - detector[LAG_S], detector[EXCESS], detector[EXCESS_STD]
        state.history = np.concatenate((state.history[1 - _HISTORY_DAYS :], [point]))
        if detector[_STATUS] == _DEGRADING:
            _update_bank(state, candidates, stream)
        else:
            state.bank = None
        if has_changed:
            return row
        start = row + 1
    return UNCHANGED


def estimate(state: BearingTrack, settings: BearingSettings) -> Estimate:
    detector = state.detector.tolist()
    status = _STATUSES[int(detector[_STATUS])]
    if status == "learning":
        return Estimate(status, measured=detector[MEASURED])
    fault = None
    if status != "healthy":
        fault = (
            f"The bearing runs {detector[EXCESS]:.1f} K hotter than its normal for this load and "
            f"weather (threshold {detector[_THRESHOLD]:.1f} K). Check lubrication and vibration."
        )
    return Estimate(
        status,
        health=detector[EXCESS],
        health_std=detector[EXCESS_STD],
        belief=_belief(state.bank, detector[TIME]) if state.bank else {},
        fault=fault,
        measured=detector[MEASURED],
        expected=detector[EXPECTED],
        fault_level=detector[_THRESHOLD],
        failure_level=sum(settings.hazard) / 2,
    )


def _belief(bank: Bank, time: float) -> Belief:
    return {
        "particles": bank.particles / _LEVELS,
        "weights": joint_weights(bank.log_weights.astype(float), bank.model_log_weights),
        "families": bank.candidates[:, growth.FAMILY].copy(),
        "now_s": np.array([time - bank.anchor_time]),
    }


def _update_bank(state: BearingTrack, candidates: Floats, stream: Stream) -> None:
    time, bank = float(state.detector[TIME]), state.bank
    if (
        bank
        and time - bank.anchor_time < _BANK_LASTS_S
        and np.array_equal(bank.candidates, candidates)
    ):
        is_new, anchor_time = False, bank.anchor_time
        particles, log_weights = bank.particles / _LEVELS, bank.log_weights.astype(float)
        model_log_weights = bank.model_log_weights
    else:
        is_new, anchor_time = True, time
        particles = fault_filter.draw_prior(candidates, stream)
        log_weights, _ = even_weights(len(candidates), particles.shape[2])
        model_log_weights = np.log(candidates[:, growth.WEIGHT])
    history = state.history - (anchor_time, 0, 0)
    fault_filter.absorb(
        history, is_new, candidates, particles, log_weights, model_log_weights, stream
    )
    stored = (particles * _LEVELS).round().astype(np.int16), log_weights.astype(np.float32)
    state.bank = Bank(anchor_time, candidates, *stored, model_log_weights)


@kernel
def _detect(features: Rows, start: int, detector: Floats, rules: Floats) -> tuple[int, bool]:
    """Go on to the next row that belongs in the history; also say if the status changed there."""
    for row in range(start, features.shape[0]):
        if math.isnan(features[row, EXCESS]):
            # Also while a changed model has yet to see a reading: what was known stays.
            detector[TIME], detector[MEASURED] = features[row, TIME], features[row, MEASURED]
            continue
        operated_s = max(features[row, OPERATING_S] - detector[OPERATING_S], 0.0)
        for column in range(FEATURES):
            detector[column] = features[row, column]
        former = detector[_STATUS]
        _judge(detector, rules, operated_s)
        has_changed = detector[_STATUS] != former
        if has_changed or abs(detector[OPERATING_S] - detector[_LOGGED_AT_S]) >= DAY_S:
            detector[_LOGGED_AT_S] = detector[OPERATING_S]
            return row, has_changed
    return -1, False


@helper
def _judge(detector: Floats, rules: Floats, operated_s: float) -> None:
    """Times are operating times, so standstill and gaps neither confirm nor clear anything."""
    excess_k, status = detector[EXCESS], max(detector[_STATUS], _HEALTHY)
    threshold_k = max(rules[_FAULT_SIGMAS] * detector[EXCESS_STD], rules[_LEAST_FAULT_K])
    threshold_k = detector[_THRESHOLD] = min(threshold_k, rules[_HAZARD_LOW_K])
    if status == _HEALTHY:
        is_worse, is_better = excess_k > threshold_k, False
    elif status == _DEGRADING:
        is_worse, is_better = excess_k > rules[_HAZARD_HIGH_K], excess_k < threshold_k / 2
    else:
        is_worse, is_better = False, excess_k < 0.9 * rules[_HAZARD_LOW_K]
    detector[_TO_WORSEN_S] = detector[_TO_WORSEN_S] + operated_s if is_worse else 0.0
    detector[_TO_CLEAR_S] = detector[_TO_CLEAR_S] + operated_s if is_better else 0.0
    if is_worse and detector[_TO_WORSEN_S] >= rules[_CONFIRM_S]:
        status, detector[_TO_WORSEN_S] = status + 1, 0.0
    elif detector[_TO_CLEAR_S] >= _CLEAR_AFTER_S:
        status, detector[_TO_CLEAR_S] = status - 1, 0.0
    detector[_STATUS] = status
