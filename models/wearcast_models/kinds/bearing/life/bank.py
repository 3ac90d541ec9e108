"""A fault's bank of growth curves, as it is stored from one day to the next."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from wearcast_models.arrays import Floats, Floats32, Shorts
from wearcast_models.filters.multiple_model import FilterBank, even_weights, joint_weights
from wearcast_models.kind import Belief
from wearcast_models.kinds.bearing.life import fault_filter, growth
from wearcast_models.randomness import Stream
from wearcast_models.settings import DAY_S

_QUANTISATION_LEVELS = 2**15 - 1
# A new bank gets a new anchor, before the old one lies too far back to describe the curve.
_MAX_BANK_AGE_S = 60 * DAY_S

# Whether the excess came as a step in the reading.
StepStatus = Literal["none", "suspected", "confirmed"]


@dataclass(slots=True)
class StoredBank:
    anchor_time: float
    candidates: Floats
    # In `_LEVELS` steps from 0 to 1, which halves the stored state.
    particles: Shorts
    log_weights: Floats32
    model_log_weights: Floats


def to_belief(bank: StoredBank, time: float, zone_k: Floats, step: StepStatus) -> Belief:
    particles, now_s = bank.particles / _QUANTISATION_LEVELS, time - bank.anchor_time
    weights = joint_weights(bank.log_weights.astype(float), bank.model_log_weights)
    families = bank.candidates[:, growth.FAMILY].copy()
    if step != "confirmed":
        # A suspected step counts as long level, but may yet be a crack.
        growth.discount_stalls(families, particles, now_s if step == "none" else math.inf, weights)
    return {
        "particles": particles,
        "weights": weights,
        "families": families,
        "now_s": np.array([now_s]),
        "zone_k": zone_k,
    }


def update_bank(
    bank: StoredBank | None, history: Floats, time: float, candidates: Floats, stream: Stream
) -> StoredBank:
    """Apply the history's newest row, or all of it to a new bank."""
    bank = bank if bank and np.array_equal(bank.candidates, candidates) else None
    if bank and time - bank.anchor_time < _MAX_BANK_AGE_S:
        is_new, anchor_time = False, bank.anchor_time
        particles = bank.particles / _QUANTISATION_LEVELS
        log_weights = bank.log_weights.astype(float)
        model_log_weights = bank.model_log_weights
    else:
        is_new, anchor_time = True, float(time)
        particles = fault_filter.draw_prior(candidates, stream)
        log_weights, _ = even_weights(len(candidates), particles.shape[2])
        model_log_weights = np.log(candidates[:, growth.WEIGHT])
    history = history - (anchor_time, 0, 0)
    filters = FilterBank(particles, log_weights, model_log_weights)
    fault_filter.apply_history(history, is_new, candidates, filters, stream)
    if bank and is_new:
        # Evidence that was gathered day by day is far less noisy than that of one pass back.
        model_log_weights = bank.model_log_weights
    stored = (
        (particles * _QUANTISATION_LEVELS).round().astype(np.int16),
        log_weights.astype(np.float32),
    )
    return StoredBank(anchor_time, candidates, *stored, model_log_weights)
