"""One part's readings, from samples through its baseline and its normal models to features."""

import math
from dataclasses import dataclass, field

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kinds.bearing.normal import features, learning, models, one_step
from wearcast_models.kinds.bearing.normal.residuals import new_residuals
from wearcast_models.kinds.bearing.normal.sampling import Baseline, new_sampler, take_samples
from wearcast_models.kinds.bearing.settings import TIME, BearingSettings


@dataclass(slots=True)
class StoredArrays:
    """A `one_step.Regression` in a state of format 1."""

    constants: Floats
    inputs: Floats
    centres: Floats
    weights: Floats
    covariance: Floats


@dataclass(slots=True)
class BearingCondition:
    # The name to look up in a fitted model, or None once the part that it describes is gone.
    turbine: str | None
    sampler: Floats = field(default_factory=new_sampler)
    # None once the normal is final.
    baseline: Baseline | None = field(default_factory=Baseline)
    normal: models.Normal | None = None
    running: models.Running | None = None
    hour: Floats = field(default_factory=features.new_hour)
    # Which fitted model was last looked in.
    model_digest: str = ""
    # Only in format 1, which had no nacelle temperature either.
    regressions: list[StoredArrays] | None = None

    def __post_init__(self) -> None:
        if self.regressions is None:
            return
        former, self.sampler = self.sampler, new_sampler()
        self.sampler[:, : former.shape[1]] = former
        if self.baseline:
            self.baseline.widen(former.shape[1])
        else:
            fits = [
                (r.constants, r.inputs, r.centres, r.weights, r.covariance)
                for r in self.regressions
            ]
            self.adopt(models.from_regressions([one_step.Regression(*fit) for fit in fits]))
        self.regressions = None

    def adopt(self, normal: models.Normal) -> None:
        self.normal, self.running, self.baseline = normal, models.start_running(normal), None

    def recalibrate(self) -> None:
        """Two levels in one baseline would spoil it, so one that is not complete begins again."""
        if self.baseline:
            self.baseline, self.normal, self.running = Baseline(), None, None
        self.hour[:2] = 0


def condition(state: BearingCondition, readings: Rows, settings: BearingSettings) -> Rows:
    samples, parts = take_samples(readings, state.sampler), []
    while baseline := state.baseline:
        due_s = learning.next_fit_s(baseline.fits, settings.baseline)
        shares, is_due = baseline.extend(samples, due_s, settings.baseline)
        parts.append(_features(state, samples[: len(shares)], shares))
        samples = samples[len(shares) :]
        if not is_due:
            return np.concatenate(parts)
        _fit(state, baseline, due_s >= settings.baseline, settings)
    rows = _features(state, samples, np.ones(len(samples)))
    return np.concatenate((*parts, rows)) if parts else rows


def conclude(state: BearingCondition, settings: BearingSettings) -> models.Normal | None:
    """The final normal when no more readings will come, if the part has run enough for one."""
    if state.baseline and state.baseline.has_run_enough(settings.baseline):
        _fit(state, state.baseline, True, settings)
    return None if state.baseline else state.normal


def may_take_long(state: BearingCondition, readings: Rows, settings: BearingSettings) -> bool:
    """The coarse fits are quick."""
    times = readings[0, TIME], readings[-1, TIME]
    return state.baseline is not None and state.baseline.may_complete(*times, settings.baseline)


def _fit(
    state: BearingCondition, baseline: Baseline, is_final: bool, settings: BearingSettings
) -> None:
    samples = baseline.samples()
    normal = learning.learn(samples, state.normal, settings.indicator_modes, is_final=is_final)
    baseline.fits += 1
    if normal:
        state.normal, state.running = normal, models.start_running(normal)
        # The smoothed loads are in shares of the new model's top, so they are run up anew.
        models.find_residuals(samples, normal, state.running)
    if is_final and normal:
        state.baseline = None
    elif is_final:
        baseline.prolong()


def _features(state: BearingCondition, samples: Rows, progress: Floats) -> Rows:
    if state.normal and state.running and len(samples):
        found = models.find_residuals(samples, state.normal, state.running)
    else:
        found = new_residuals(len(samples)), np.empty((len(samples), 0, 0))
    return features.gather(samples, *found, about(state.normal), progress, state.hour)


def about(normal: models.Normal | None) -> Floats:
    """What `features.gather` is told of it."""
    told = (normal.scatter_k, normal.usual_ambient, normal.swing_k) if normal else (math.nan,) * 3
    return np.array(told, float)
