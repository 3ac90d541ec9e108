"""Runs the ensemble filter of one PV module.

Each reading is applied as it comes, and is also added to a history that is binned by age. Whenever
the number of readings has grown by a tenth, `filter_bank` filters that history again and replaces
the ensemble.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.kinds.pv import binning, corrosion, filter_bank, prior
from wearcast_models.kinds.pv.performance import FIELD, GIVEN_LOSS, NO_SOURCE
from wearcast_models.kinds.pv.settings import PvModel, PvSettings
from wearcast_models.kinds.pv.update import LossMeasurement, resampling_threshold, update
from wearcast_models.randomness import Stream
from wearcast_models.settings import YEAR_S
from wearcast_models.stored_arrays import ArraySpec

# The history is filtered anew whenever it has grown by this factor.
_REFILTER_GROWTH = 1.1
# One module in 160 that does not age shows such a trend by chance.
_TREND_SIGMAS = 2.5


@dataclass(slots=True)
class ModuleTracker:
    """Holds one PV module's ensemble filter, and the binned readings from which it is rebuilt.

    `members` has shape (variables, members), and is empty until a reading has been applied.
    """

    bins: Annotated[Floats, ArraySpec(binning.MAX_BINS + 1, binning.SINE + 1)]
    members: Annotated[Floats, ArraySpec("variables", "members")]
    log_weights: Annotated[Floats, ArraySpec("members")]
    # Equally likely scales of the random walks, in rising order.
    wanders: Annotated[Floats, ArraySpec("walk scales")]
    used_bins: int = 0
    source: int = NO_SOURCE
    # The age at the first reading, and the mean loss and the count of the readings at that age.
    first_age: float = 0.0
    first_loss: float = 0.0
    first_count: int = 0
    # The age that the members are at, and the readings applied to them.
    age: float = 0.0
    readings: int = 0
    # The count of readings at which the whole history is next filtered again.
    refilter_at: float = 0.0
    # The estimated standard deviation of one reading.
    noise: float = 0.0
    has_trend: bool = False
    # The mean and the count of the readings at the latest age.
    measured: float = 0.0
    replicates: int = 0
    # The sum of squares within all sets of replicates, and its degrees of freedom.
    replicate_squares: float = 0.0
    replicate_freedom: int = 0

    def check_shapes(self) -> None:
        """Raise `ValueError` unless the ensemble is empty, or has all its variables and scales."""
        is_whole = len(self.members) in (corrosion.LAB_VARIABLES, corrosion.FIELD_VARIABLES)
        if self.log_weights.size and not (is_whole and self.wanders.size):
            raise ValueError("the ensemble lacks variables or random-walk scales")


def new_tracker() -> ModuleTracker:
    """Return the filter state of a PV module that has had no readings."""
    bins = np.zeros((binning.MAX_BINS + 1, binning.SINE + 1))
    return ModuleTracker(bins, np.zeros((0, 0)), np.zeros(0), np.zeros(0))


def season_at(age: float) -> tuple[float, float]:
    """Return the cosine and sine of the phase of the year, at an age in seconds."""
    angle = 2 * math.pi * age / YEAR_S
    return math.cos(angle), math.sin(angle)


def apply_reading(
    state: ModuleTracker,
    age: float,
    loss: float,
    settings: PvSettings,
    model: PvModel | None,
    stream: Stream,
) -> None:
    """Apply one reading of power loss to a PV module's filter, in place.

    Whenever the number of readings has grown by a tenth, all are filtered again from the start.
    Readings at the module's first age only set the starting point, unless they give the loss
    directly at an age above zero.
    """
    _update_replicates(state, age, loss)
    last_age, state.age = state.age, age
    if age == state.first_age:
        state.first_loss, state.first_count = state.measured, state.replicates
        # A flash test's first loss is zero by definition, and at age zero there is no curve yet.
        if age == 0 or state.source != GIVEN_LOSS:
            return
    season = season_at(age)
    state.used_bins = binning.add_reading(state.bins, state.used_bins, age, loss, season)
    state.readings += 1
    if state.readings >= state.refilter_at:
        _refilter(state, settings, model, stream)
        return
    walk_scale = float(state.wanders[len(state.wanders) // 2])
    corrosion.advance(state.members, math.log(age / last_age), walk_scale, stream)
    scatter = filter_bank.FIELD_SCATTER if state.source == FIELD else state.noise
    reading = LossMeasurement(loss, state.noise, scatter, season)
    update(resampling_threshold(settings.filter), state.members, state.log_weights, reading, stream)


def _update_replicates(state: ModuleTracker, age: float, loss: float) -> None:
    """Update the mean of the readings at this age, and the replicates' sum of squares (Welford)."""
    if age != state.age or not state.replicates:
        state.measured, state.replicates = loss, 1
        return
    state.replicates += 1
    deviation = loss - state.measured
    state.measured += deviation / state.replicates
    if age != state.first_age or state.source == GIVEN_LOSS:
        state.replicate_squares += deviation * (loss - state.measured)
        state.replicate_freedom += 1


def _refilter(
    state: ModuleTracker, settings: PvSettings, model: PvModel | None, stream: Stream
) -> None:
    record = filter_bank.BinnedHistory(
        prior.FirstReading(state.source, state.first_age, state.first_loss, state.first_count),
        state.bins[: state.used_bins],
        state.age,
        state.replicate_squares,
        state.replicate_freedom,
    )
    state.members, state.wanders, state.noise = filter_bank.refilter(
        record, settings, model, stream
    )
    state.log_weights = np.full(settings.members, -math.log(settings.members))
    state.has_trend = binning.trend_sigmas(record.bins, state.noise) > _TREND_SIGMAS
    state.refilter_at = _REFILTER_GROWTH * state.readings
