"""Runs a module's filter, and runs it again from the start each time the record has grown.

A filter that has taken its first readings under the wrong noise, or from a prior far off the
mark, never recovers; and neither is known beforehand. So whenever the record has grown by a tenth,
its summary is filtered once for each candidate noise, and the members are drawn from those runs
in proportion to their evidence. Between those times, readings are applied as they come.
"""

import math
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.filters.weights import systematic_sample
from wearcast_models.kinds.pv import corrosion, prior, summary
from wearcast_models.kinds.pv.performance import FIELD, GIVEN_LOSS, NO_SOURCE
from wearcast_models.kinds.pv.settings import PvModel, PvSettings
from wearcast_models.kinds.pv.update import update
from wearcast_models.randomness import Stream, generator
from wearcast_models.settings import YEAR_S

_GROWTH = 1.1
# Candidates for the noise of one reading. A field day's counts the weeks for which soiling and
# weather repeat its error, so it is several times the scatter from one day to the next.
_LAB_NOISES = (0.001, 0.002, 0.004, 0.008, 0.016, 0.03, 0.06, 0.12, 0.3)
_FIELD_NOISES = (0.04, 0.07, 0.12, 0.2)
_USUAL_LAB_NOISE, _USUAL_FIELD_NOISE, _LOG_NOISE_STD = 0.006, 0.07, 1.3
_FIELD_SCATTER = 0.03
# Soiling is shared by this many days at least, however short a bin is.
_FIELD_DAYS_ALIKE = 30.0


@dataclass(slots=True)
class Tracker:
    bins: Floats
    members: Floats
    log_weights: Floats
    used_bins: int = 0
    source: int = NO_SOURCE
    # The first time that was seen: its age, its mean loss and its count of readings.
    first_age: float = 0.0
    first_loss: float = 0.0
    first_count: int = 0
    # The age that the members are at, and the readings applied to them.
    age: float = 0.0
    readings: int = 0
    refilter_at: float = 0.0
    noise: float = 0.0
    # The mean and count of the last time's readings, and the scatter of all replicates.
    measured: float = 0.0
    replicates: int = 0
    replicate_squares: float = 0.0
    replicate_freedom: int = 0


def new_tracker() -> Tracker:
    bins = np.zeros((summary.MOST_BINS + 1, summary.SINE + 1))
    return Tracker(bins, np.zeros((0, 0)), np.zeros(0))


def season_at(age: float) -> tuple[float, float]:
    angle = 2 * math.pi * age / YEAR_S
    return math.cos(angle), math.sin(angle)


def apply_reading(
    state: Tracker,
    age: float,
    loss: float,
    settings: PvSettings,
    model: PvModel | None,
    stream: Stream,
) -> None:
    _note_replicate(state, age, loss)
    last_age, state.age = state.age, age
    if age == state.first_age:
        state.first_loss, state.first_count = state.measured, state.replicates
        # A flash test's first loss is zero by definition, and at age zero there is no curve yet.
        if age == 0 or state.source != GIVEN_LOSS:
            return
    season = season_at(age)
    state.used_bins = summary.add_reading(state.bins, state.used_bins, age, loss, season)
    state.readings += 1
    if state.readings >= state.refilter_at:
        _refilter(state, settings, model, stream)
        state.refilter_at = _GROWTH * state.readings
        return
    corrosion.advance(state.members, math.log(age / last_age), stream)
    scatter = _FIELD_SCATTER if state.source == FIELD else state.noise
    reading = (loss, state.noise, scatter, season)
    update(settings.filter, state.members, state.log_weights, reading, stream)


def _note_replicate(state: Tracker, age: float, loss: float) -> None:
    if age != state.age or not state.replicates:
        state.measured, state.replicates = loss, 1
        return
    state.replicates += 1
    deviation = loss - state.measured
    state.measured += deviation / state.replicates
    if age != state.first_age or state.source == GIVEN_LOSS:
        state.replicate_squares += deviation * (loss - state.measured)
        state.replicate_freedom += 1


def _refilter(state: Tracker, settings: PvSettings, model: PvModel | None, stream: Stream) -> None:
    is_field = state.source == FIELD
    noises = _FIELD_NOISES if is_field else _LAB_NOISES
    usual = _USUAL_FIELD_NOISE if is_field else _USUAL_LAB_NOISE
    runs = [_run(state, noise, settings, model, stream) for noise in noises]
    scores = np.array([log_evidence for _, _, log_evidence in runs])
    scores -= 0.5 * (np.log(np.divide(noises, usual)) / _LOG_NOISE_STD) ** 2
    # Replicates that agree exactly only show how they were rounded.
    if state.replicate_squares:
        scores -= state.replicate_freedom * np.log(noises)
        scores -= 0.5 * state.replicate_squares / np.square(noises)
    shares = np.exp(scores - scores.max())
    shares /= shares.sum()
    weights = np.concatenate([s * np.exp(run[1]) for s, run in zip(shares, runs, strict=True)])
    picks = systematic_sample(weights, settings.members, stream)
    state.members = np.ascontiguousarray(np.hstack([run[0] for run in runs])[:, picks])
    state.log_weights = np.full(settings.members, -math.log(settings.members))
    state.noise = math.sqrt(float(shares @ np.square(noises)))


def _run(
    state: Tracker, noise: float, settings: PvSettings, model: PvModel | None, stream: Stream
) -> tuple[Floats, Floats, float]:
    bins = state.bins[: state.used_bins]
    start = prior.Start(state.source, state.first_age, state.first_loss, state.first_count)
    members, log_evidence = prior.draw_members(
        start, bins, noise, model, settings.members, generator(stream)
    )
    log_weights = np.full(settings.members, -math.log(settings.members))
    last_age = float(bins[0, summary.AGE])
    for count, age, loss, cosine, sine in bins.tolist():
        corrosion.advance(members, math.log(age / last_age), stream)
        bin_noise = scatter = noise / math.sqrt(count)
        if state.source == FIELD:
            scatter = max(noise / math.sqrt(max(count, _FIELD_DAYS_ALIKE)), _FIELD_SCATTER / 2)
        reading = (loss, bin_noise, scatter, (cosine, sine))
        log_evidence += update(settings.filter, members, log_weights, reading, stream)
        last_age = age
    corrosion.advance(members, math.log(state.age / last_age), stream)
    return members, log_weights, log_evidence
