"""All of a part's normal models, and the residuals by the best that has its inputs."""

import math
from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Rows, width
from wearcast_models.compiled import inlined, kernel
from wearcast_models.kinds.bearing.normal import one_step, static
from wearcast_models.kinds.bearing.normal.residuals import RESIDUAL
from wearcast_models.kinds.bearing.settings import AMBIENT, COLUMNS, RPM

# `one_step_fit` lets an input run this far past the baseline's top.
_REACH_PAST_TOP = 1.2
_RESIDUAL_FIELDS = width(RESIDUAL)


@dataclass(slots=True)
class Normal:
    # These come first. There are none where a static model scatters less.
    regressions: list[one_step.Regression]
    statics: static.Statics
    # Of the best model, on left-out data.
    scatter_k: float
    usual_ambient: float
    # The deviation of its temperature over ambient, which is mostly the load's doing.
    swing_k: float


@dataclass(slots=True)
class Running:
    """What the models carry from one sample to the next."""

    smoothed: static.Smoothed
    before: Floats
    # A `one_step.CARRIED` for each regression.
    carried: Floats


def start_running(normal: Normal) -> Running:
    carried = np.zeros((len(normal.regressions), width(one_step.CARRIED)))
    return Running(static.new_smoothed(), np.full(COLUMNS, math.nan), carried)


def from_regressions(regressions: list[one_step.Regression]) -> Normal:
    """For states and model files of format 1, which hold one-step models alone."""
    loads = np.tile([math.nan, -math.inf, math.inf], (2, 1))
    columns = regressions[0].inputs[one_step.COLUMN].tolist()
    inputs = dict(zip(columns, regressions[0].inputs.T.tolist(), strict=True))
    for index in range(len(loads)):
        if RPM + index in inputs:
            loads[index, 0] = inputs[RPM + index][one_step.HIGH] / _REACH_PAST_TOP
    shape = static.new_smoothed().series.shape
    ranges = np.zeros((2, static.RANGED_SERIES, shape[1]))
    statics = static.Statics(
        loads, ranges, np.zeros((0, width(static.MODEL))), np.zeros((0, *shape))
    )
    scatter_k = float(regressions[0].constants.view(one_step.CONSTANTS)["scatter_k"][0])
    return Normal(regressions, statics, scatter_k, inputs[AMBIENT][one_step.SHIFT], 0.0)


def find_residuals(samples: Rows, normal: Normal, running: Running) -> tuple[Floats, Floats]:
    """The residuals and the smoothed series of one sample or more."""
    carried = running.smoothed, running.before, running.carried
    return _run_models(samples, normal.statics, normal.regressions, *carried)


def _run_models(
    samples: Rows,
    statics: static.Statics,
    regressions: list[one_step.Regression],
    state: static.Smoothed,
    before: Floats,
    carried: Floats,
) -> tuple[Floats, Floats]:
    smoothed, steps_s = static.smooth(samples, statics.loads, state)
    samples, residuals = _without_ambient(samples, smoothed, steps_s, statics)
    for index in range(len(regressions)):
        one_step.add_residuals(samples, before, regressions[index], carried[index], residuals)
    static.add_residuals(samples, smoothed, steps_s, statics, residuals)
    before[:] = samples[-1]
    return residuals, smoothed


# Python cannot hand a kernel a list cheaply, so only compiled callers get it compiled.
run_models = inlined(_run_models)


@kernel
def _without_ambient(
    samples: Rows, smoothed: Floats, steps_s: Floats, statics: static.Statics
) -> tuple[Rows, Floats]:
    """Judge the samples that lack it. Where no model can, the last day's ambient stands in."""
    filled, residuals = samples.copy(), np.full((len(samples), _RESIDUAL_FIELDS), math.nan)
    for row in range(len(samples)):
        if math.isnan(samples[row, AMBIENT]):
            one = samples[row : row + 1], smoothed[row : row + 1], steps_s[row : row + 1]
            static.add_residuals(*one, statics, residuals[row : row + 1])
            held = smoothed[row, static.AMBIENT_SERIES, static.DAY]
            filled[row, AMBIENT] = static.TEMPERATURE_SCALE_K * held
    return filled, residuals
