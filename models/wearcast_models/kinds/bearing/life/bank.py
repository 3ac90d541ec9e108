"""Stores and renews the bank of particle filters that fits the growth of a fault's excess.

The bank has one filter for each candidate: a shape of growth curve with a prior on its parameters.
The curves measure time from the bank's creation, which is called the anchor.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from wearcast_models.arrays import Floats, Floats32, Shorts
from wearcast_models.filters.multiple_model import FilterBank, joint_weights, uniform_log_weights
from wearcast_models.kind import Belief
from wearcast_models.kinds.bearing.life import fault_filter, growth
from wearcast_models.randomness import Stream
from wearcast_models.settings import DAY_S
from wearcast_models.stored_arrays import ArraySpec

_QUANTISATION_LEVELS = 2**15 - 1
# An old bank is replaced before its anchor lies too far back to describe the curve.
_MAX_BANK_AGE_S = 60 * DAY_S

# Whether the excess began as an upward step in the sensor's reading.
StepStatus = Literal["none", "suspected", "confirmed"]


@dataclass(slots=True)
class StoredBank:
    """Stores compactly the particle filters that fit a fault's excess, one per shape of growth."""

    anchor_time: float
    # The table of candidates that the bank was drawn from. `growth` names its columns.
    candidates: Annotated[Floats, ArraySpec("candidates", growth.HIGHS + growth.PARAMETERS)]
    # Values from 0 to 1 are quantised to 16 bits, which halves the stored state.
    particles: Annotated[Shorts, ArraySpec("candidates", growth.PARAMETERS, "particles")]
    # These are normalised within each candidate.
    log_weights: Annotated[Floats32, ArraySpec("candidates", "particles")]
    model_log_weights: Annotated[Floats, ArraySpec("candidates")]


def to_belief(bank: StoredBank, time: float, zone_k: Floats, step: StepStatus) -> Belief:
    """Return what a forecast needs: weighted curves of excess over time, and the failure range.

    `zone_k` is the hazard zone: the lowest and highest excess at which the part fails. `step` says
    whether the excess began as an abrupt step in the sensor's reading. Unless that is confirmed,
    curves that have stopped growing lose weight. `bank` is not changed.
    """
    particles, now_s = bank.particles / _QUANTISATION_LEVELS, time - bank.anchor_time
    weights = joint_weights(bank.log_weights.astype(float), bank.model_log_weights)
    families = bank.candidates[:, growth.FAMILY].copy()
    if step != "confirmed":
        # A suspected step counts as flat for a long time. The cap on stalls still applies, because
        # the step may yet be a crack.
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
    """Apply the newest excess to the particle filters that fit a fault's growth, and return them.

    `history` has rows of (time, smoothed excess, its standard deviation), and `candidates` has a
    prior for each filter. If `bank` is None, is too old or has other candidates, new filters are
    drawn from the priors and given the whole history.
    """
    bank = bank if bank and np.array_equal(bank.candidates, candidates) else None
    if bank and time - bank.anchor_time < _MAX_BANK_AGE_S:
        is_new, anchor_time = False, bank.anchor_time
        particles = bank.particles / _QUANTISATION_LEVELS
        log_weights = bank.log_weights.astype(float)
        model_log_weights = bank.model_log_weights
    else:
        is_new, anchor_time = True, float(time)
        particles = fault_filter.draw_prior(candidates, stream)
        log_weights, _ = uniform_log_weights(len(candidates), particles.shape[2])
        model_log_weights = np.log(candidates[:, growth.WEIGHT])
    history = history - (anchor_time, 0, 0)
    filters = FilterBank(particles, log_weights, model_log_weights)
    fault_filter.apply_history(history, is_new, candidates, filters, stream)
    if bank and is_new:
        # Keep the old bank's candidate weights. Evidence that was gathered day by day is far less
        # noisy than that of one backward pass.
        model_log_weights = bank.model_log_weights
    stored = (
        (particles * _QUANTISATION_LEVELS).round().astype(np.int16),
        log_weights.astype(np.float32),
    )
    return StoredBank(anchor_time, candidates, *stored, model_log_weights)
