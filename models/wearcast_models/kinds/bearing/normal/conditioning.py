"""The bearing's condition stage turns one part's readings into hourly feature rows.

Readings are downsampled first. During the learning period, or baseline, the samples are stored and
provisional models of the healthy temperature are fitted from time to time. The current models give
each sample a residual, and the residuals are averaged by the hour.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import msgspec
import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kinds.bearing.normal import features, learning, models, one_step
from wearcast_models.kinds.bearing.normal.residuals import new_residuals
from wearcast_models.kinds.bearing.normal.sampling import (
    SAMPLER_SPEC,
    Baseline,
    downsample,
    new_sampler,
)
from wearcast_models.kinds.bearing.settings import TIME, BearingSettings


@dataclass(slots=True)
class Format1Regression:
    """Holds the regression for the next temperature sample, as the older state format stored it."""

    constants: one_step.Constants
    inputs: one_step.InputTable
    centres: one_step.Centres
    weights: one_step.Weights
    covariance: one_step.Covariance


class BearingCondition(msgspec.Struct):
    """Holds a part's condition stage state: training samples, temperature models and hourly sums.

    A state in the older format 1 is migrated as it is decoded.
    """

    # The name to look up in a fitted model, or None once the part has been replaced.
    turbine: str | None
    sampler: Annotated[Floats, SAMPLER_SPEC] = msgspec.field(default_factory=new_sampler)
    # This becomes None once the normal models are final.
    baseline: Baseline | None = msgspec.field(default_factory=Baseline)
    normal: models.NormalModels | None = None
    model_state: models.ModelState | None = msgspec.field(default=None, name="running")
    hourly_sums: Annotated[Floats, features.HOURLY_SUMS_SPEC] = msgspec.field(
        default_factory=features.HOURLY_SUMS_SPEC.new, name="hour"
    )
    # The digest of the model file in which `turbine` was last looked up.
    model_digest: str = ""
    # Only a state of format 1 has these.
    format_1_regressions: list[Format1Regression] | None = msgspec.field(
        default=None, name="regressions"
    )

    def __post_init__(self) -> None:
        if self.format_1_regressions is None:
            return
        if not self.baseline:
            fits = [
                (stored.constants, stored.inputs, stored.centres, stored.weights, stored.covariance)
                for stored in self.format_1_regressions
            ]
            self.set_normal_models(
                models.from_format_1([one_step.OneStepRegression(*fit) for fit in fits])
            )
        self.format_1_regressions = None

    def check_shapes(self) -> None:
        """Raise `ValueError` unless each one-step regression has a state of its own."""
        state_count = len(self.model_state.one_step_states) if self.model_state else None
        if self.normal and state_count != len(self.normal.regressions):
            raise ValueError("the normal models and their states differ in number")

    def set_normal_models(self, normal: models.NormalModels) -> None:
        """Adopt these models of healthy temperature as final, and discard the training samples."""
        self.normal, self.model_state, self.baseline = normal, models.new_model_state(normal), None

    def recalibrate(self) -> None:
        """Discard this hour's data after a sensor is adjusted, and restart unfinished learning.

        Training samples with two levels of temperature would spoil the fit. Final models are kept.
        """
        if self.baseline:
            self.baseline, self.normal, self.model_state = Baseline(), None, None
        self.hourly_sums[:2] = 0


def condition(state: BearingCondition, readings: Rows, settings: BearingSettings) -> Rows:
    """Turn one part's readings into hourly `FEATURE` rows, learning its healthy temperature first.

    `state` is updated in place, and its temperature models are fitted when they are due.
    """
    samples, blocks = downsample(readings, state.sampler), []
    while baseline := state.baseline:
        due_s = learning.next_fit_due_s(baseline.fits, settings.baseline)
        progress, is_due = baseline.extend(samples, due_s, settings.baseline)
        blocks.append(_compute_features(state, samples[: len(progress)], progress))
        samples = samples[len(progress) :]
        if not is_due:
            return np.concatenate(blocks)
        _fit_baseline(state, baseline, due_s >= settings.baseline, settings)
    rows = _compute_features(state, samples, np.ones(len(samples)))
    return np.concatenate((*blocks, rows)) if blocks else rows


def finish_baseline(
    state: BearingCondition, settings: BearingSettings
) -> models.NormalModels | None:
    """End the learning period early, and return the final models of the healthy temperature.

    Call this when no more readings will come. Models that are already final are kept. Return None
    if the part has not run enough for a fit.
    """
    if state.baseline and state.baseline.has_run_enough(settings.baseline):
        _fit_baseline(state, state.baseline, True, settings)
    return None if state.baseline else state.normal


def may_take_long(state: BearingCondition, readings: Rows, settings: BearingSettings) -> bool:
    """Return whether these readings could end the learning period, and so start a slow final fit.

    The provisional fits are quick.
    """
    times = readings[0, TIME], readings[-1, TIME]
    return state.baseline is not None and state.baseline.may_complete(*times, settings.baseline)


def _fit_baseline(
    state: BearingCondition, baseline: Baseline, is_final: bool, settings: BearingSettings
) -> None:
    samples = baseline.samples()
    normal = learning.fit_normal_models(
        samples, state.normal, settings.indicator_modes, is_final=is_final
    )
    baseline.fits += 1
    if normal:
        state.normal, state.model_state = normal, models.new_model_state(normal)
        # Smoothed loads are fractions of the models' top load, which has changed. So rebuild them
        # from the baseline.
        models.compute_residuals(samples, normal, state.model_state)
    if is_final and normal:
        state.baseline = None
    elif is_final:
        baseline.reset_running_time()


def _compute_features(state: BearingCondition, samples: Rows, progress: Floats) -> Rows:
    if state.normal and state.model_state and len(samples):
        residuals_and_inputs = models.compute_residuals(samples, state.normal, state.model_state)
    else:
        residuals_and_inputs = new_residuals(len(samples)), np.empty((len(samples), 0, 0))
    return features.aggregate_hourly(
        samples, *residuals_and_inputs, model_summary(state.normal), progress, state.hourly_sums
    )


def model_summary(normal: models.NormalModels | None) -> Floats:
    """Return three statistics of a part's healthy temperature models, or NaNs without models.

    They are the RMS of the smoothed residual, the median ambient temperature, and the standard
    deviation of the part's temperature above ambient.
    """
    summary = (
        (normal.scatter_k, normal.usual_ambient, normal.swing_k) if normal else (math.nan,) * 3
    )
    return np.array(summary, float)
