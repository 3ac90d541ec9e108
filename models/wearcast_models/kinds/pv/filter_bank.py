"""Filters a PV module's binned readings under several noise levels, and pools the results.

A filter never recovers from taking its first readings under the wrong noise, or from a prior that
is far off. Neither is known beforehand. So the history is filtered again for each candidate pair of
sensor noise and random-walk scale. The new ensemble is drawn from those runs in proportion to their
evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import kernel
from wearcast_models.filters.multiple_model import sample_bank
from wearcast_models.filters.weights import systematic_sample
from wearcast_models.kinds.pv import binning, corrosion, prior
from wearcast_models.kinds.pv.performance import FIELD
from wearcast_models.kinds.pv.settings import PvModel, PvSettings
from wearcast_models.kinds.pv.update import LossMeasurement, resampling_threshold, update
from wearcast_models.randomness import Stream, generator

# Candidates for the standard deviation of one reading. In the field, soiling and weather repeat a
# day's error for weeks, so the effective noise is several times the day-to-day scatter.
_LAB_NOISES = (0.001, 0.002, 0.004, 0.008, 0.016, 0.03, 0.06, 0.12, 0.25, 0.6)
_FIELD_NOISES = (0.04, 0.07, 0.12, 0.2)
_USUAL_LAB_NOISE, _USUAL_FIELD_NOISE, _LOG_NOISE_STD = 0.006, 0.07, 1.3
FIELD_SCATTER = 0.03
_FIELD_CORRELATED_DAYS = 30.0

# Candidate scales of the random walks, from a module that keeps to its curve to one with plateaus
# and knees. Their prior probabilities follow.
_WALK_SCALES = (0.25, 1.0, 2.0)
_LAB_WALK_PRIOR = (0.45, 0.45, 0.1)
# A model's spread already includes some past random walk. The field is gentler than a chamber.
_MODEL_WALK_PRIOR = (0.6, 0.35, 0.05)
_FIELD_WALK_PRIOR = (0.8, 0.18, 0.02)
_WALK_SCALE_DRAWS = 25
# The random walk is off for this first fraction of the age. The prior describes the present curve,
# and a walk from the first days on would only blur it.
_EARLY_SHARE = 0.2
# A noise whose score is this far behind the best is dropped before other walk scales are tried.
_MAX_SCORE_GAP = 6.0


class BinnedHistory(NamedTuple):
    """Summarises all of one PV module's readings so far, which is enough to filter them again.

    `bins` has a row per group of readings: their count, and their mean age, loss and season. `age`
    is that of the latest reading.
    """

    start: prior.FirstReading
    bins: Floats
    age: float
    # The sum of squares within sets of replicates, which are readings at one age, and its degrees
    # of freedom.
    replicate_squares: float
    replicate_freedom: int


class _FilterRun(NamedTuple):
    """Holds the result of filtering a PV module's readings under one assumed noise.

    `score` is its log evidence plus the noise's log prior.
    """

    noise: float
    walk_scale: float
    score: float
    members: Floats
    log_weights: Floats


def refilter(
    record: BinnedHistory, settings: PvSettings, model: PvModel | None, stream: Stream
) -> tuple[Floats, Floats, float]:
    """Filter all of a PV module's readings again under each of several noises, and pool the runs.

    The runs also differ in the scale of the loss curve's random walks, and are pooled in proportion
    to their posterior probability. Return an equally weighted ensemble of shape (variables,
    members), draws of that scale in rising order, and the estimated standard deviation of one
    reading.
    """
    is_field = record.start.source == FIELD
    size = corrosion.FIELD_VARIABLES if is_field else corrosion.LAB_VARIABLES
    normals = prior.whitened_normals(size, settings.members, generator(stream))
    # All runs share their random numbers, so that luck does not decide between them.
    shared = generator(stream).integers(2**63, size=2, dtype=np.uint64)

    def run(noise: float, walk_scale: float) -> _FilterRun:
        return _run_filter(
            record, (noise, walk_scale), normals, settings.filter, model, shared.copy()
        )

    steady, usual, erratic = _WALK_SCALES
    runs = [run(noise, usual) for noise in (_FIELD_NOISES if is_field else _LAB_NOISES)]
    best = max(result.score for result in runs)
    plausible = [result for result in runs if result.score > best - _MAX_SCORE_GAP]
    runs = [run(result.noise, steady) for result in plausible] + plausible
    runs += [run(result.noise, erratic) for result in plausible]
    lab_prior = _MODEL_WALK_PRIOR if model else _LAB_WALK_PRIOR
    walk_prior = _FIELD_WALK_PRIOR if is_field else lab_prior
    scores = np.array([result.score for result in runs])
    shares = np.exp(scores - scores.max()) * np.repeat(walk_prior, len(plausible))
    shares /= shares.sum()
    weights = shares[:, None] * np.exp([result.log_weights for result in runs])
    bank = np.array([result.members for result in runs])
    _, members = sample_bank(bank, weights, settings.members, stream)
    walk_scales = np.array([result.walk_scale for result in runs])
    noise = math.sqrt(float(shares @ np.square([result.noise for result in runs])))
    return members, walk_scales[systematic_sample(shares, _WALK_SCALE_DRAWS, stream)], noise


def _run_filter(
    record: BinnedHistory,
    candidate: tuple[float, float],
    normals: Floats,
    filter_name: str,
    model: PvModel | None,
    stream: Stream,
) -> _FilterRun:
    (noise, walk_scale), is_field = candidate, record.start.source == FIELD
    members, score = prior.draw_members(record.start, record.bins, noise, model, normals)
    log_weights = np.full(members.shape[1], -math.log(members.shape[1]))
    summarised, resampling = (record.bins, record.age, is_field), resampling_threshold(filter_name)
    score += _filter_bins(summarised, candidate, resampling, members, log_weights, stream)
    usual = _USUAL_FIELD_NOISE if is_field else _USUAL_LAB_NOISE
    score -= 0.5 * (math.log(noise / usual) / _LOG_NOISE_STD) ** 2
    # Replicates that agree exactly were rounded, and say nothing about the noise.
    if record.replicate_squares:
        score -= record.replicate_freedom * math.log(noise)
        score -= 0.5 * record.replicate_squares / noise**2
    return _FilterRun(noise, walk_scale, score, members, log_weights)


@kernel
def _filter_bins(
    record: tuple[Floats, float, bool],
    candidate: tuple[float, float],
    resample_below: float | None,
    members: Floats,
    log_weights: Floats,
    stream: Stream,
) -> float:
    """Filter the members in place through the bins to the present age. Return the log evidence."""
    (bins, present_age, is_field), (noise, walk_scale) = record, candidate
    log_evidence, last_age = 0.0, bins[0, binning.AGE]
    for row in range(bins.shape[0]):
        count, age = bins[row, binning.COUNT], bins[row, binning.AGE]
        is_early = age < _EARLY_SHARE * present_age
        corrosion.advance(
            members, math.log(age / last_age), 0.0 if is_early else walk_scale, stream
        )
        bin_noise = scatter = noise / math.sqrt(count)
        if is_field:
            scatter = max(noise / math.sqrt(max(count, _FIELD_CORRELATED_DAYS)), FIELD_SCATTER / 2)
        season = bins[row, binning.COSINE], bins[row, binning.SINE]
        reading = LossMeasurement(bins[row, binning.LOSS], bin_noise, scatter, season)
        log_evidence += update(resample_below, members, log_weights, reading, stream)
        last_age = age
    corrosion.advance(members, math.log(present_age / last_age), walk_scale, stream)
    return log_evidence
