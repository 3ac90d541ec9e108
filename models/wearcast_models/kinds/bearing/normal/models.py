"""Holds all the models of a part's healthy temperature, and computes residuals with them.

Each sample's excess comes from the best model whose inputs are present, so monitoring continues
while a sensor is out.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import msgspec
import numpy as np

from wearcast_models.arrays import Floats, Rows, width
from wearcast_models.compiled import inlined, kernel
from wearcast_models.kinds.bearing.normal import one_step, static
from wearcast_models.kinds.bearing.normal.residuals import RESIDUAL
from wearcast_models.kinds.bearing.settings import AMBIENT, COLUMNS, RPM
from wearcast_models.stored_arrays import TIME_AND_INPUTS, ArraySpec

# `one_step_fit` clamps a load at about this multiple of the baseline's top load.
_INPUT_LIMIT_PER_TOP = 1.2
_RESIDUAL_FIELDS = width(RESIDUAL)


@dataclass(slots=True)
class NormalModels:
    """These fitted models predict one part's healthy temperature from its load and surroundings."""

    # One-step models take precedence. The list is empty if a static model has less scatter.
    regressions: list[one_step.OneStepRegression]
    statics: static.StaticModels
    # The cross-validated scatter of the best model.
    scatter_k: float
    # The baseline's median ambient temperature.
    usual_ambient: float
    # The robust standard deviation of the temperature minus ambient. Load causes most of it.
    swing_k: float


class ModelState(msgspec.Struct):
    """Holds what the models of a part's healthy temperature carry from one sample to the next."""

    smoothed: static.SmoothedInputs
    previous_sample: Annotated[Floats, ArraySpec(TIME_AND_INPUTS)] = msgspec.field(name="before")
    one_step_states: Annotated[Floats, ArraySpec("regressions", one_step.ONE_STEP_STATE_FIELDS)] = (
        msgspec.field(name="carried")
    )


def new_model_state(normal: NormalModels) -> ModelState:
    """Return the state of these models of healthy temperature before they have seen a sample."""
    one_step_states = one_step.ONE_STEP_STATE_FIELDS.new(len(normal.regressions))
    return ModelState(static.new_smoothed_inputs(), np.full(COLUMNS, math.nan), one_step_states)


def from_format_1(regressions: list[one_step.OneStepRegression]) -> NormalModels:
    """Build a part's models of healthy temperature from an older state or model file.

    That format has only the regressions that predict each temperature from the one before.
    """
    loads = static.LOAD_FIELDS.new(2)
    columns = regressions[0].inputs[one_step.COLUMN].tolist()
    inputs = dict(zip(columns, regressions[0].inputs.T.tolist(), strict=True))
    for index in range(len(loads)):
        if RPM + index in inputs:
            loads[index, 0] = inputs[RPM + index][one_step.HIGH] / _INPUT_LIMIT_PER_TOP
    shape = static.new_smoothed_inputs().series.shape
    ranges = np.zeros((2, static.RANGE_CHECKED_SERIES, shape[1]))
    statics = static.StaticModels(loads, ranges, static.MODEL_FIELDS.new(0), np.zeros((0, *shape)))
    scatter_k = float(regressions[0].constants.view(one_step.CONSTANTS)["scatter_k"][0])
    return NormalModels(regressions, statics, scatter_k, inputs[AMBIENT][one_step.SHIFT], 0.0)


def compute_residuals(
    samples: Rows, normal: NormalModels, model_state: ModelState
) -> tuple[Floats, Floats]:
    """Compare one or more samples with the predicted healthy temperature, advancing `model_state`.

    Return a `RESIDUAL` row per sample, and the smoothed inputs as [sample, series, time constant].
    """
    arrays = model_state.smoothed, model_state.previous_sample, model_state.one_step_states
    return _run_models(samples, normal.statics, normal.regressions, *arrays)


def _run_models(
    samples: Rows,
    statics: static.StaticModels,
    regressions: list[one_step.OneStepRegression],
    smoothed_inputs: static.SmoothedInputs,
    previous_sample: Floats,
    one_step_states: Floats,
) -> tuple[Floats, Floats]:
    smoothed, steps_s = static.smooth(samples, statics.loads, smoothed_inputs)
    samples, residuals = _handle_missing_ambient(samples, smoothed, steps_s, statics)
    for index in range(len(regressions)):
        one_step.add_residuals(
            samples, previous_sample, regressions[index], one_step_states[index], residuals
        )
    static.add_residuals(samples, smoothed, steps_s, statics, residuals)
    previous_sample[:] = samples[-1]
    return residuals, smoothed


# Passing a list from Python to compiled code is slow, so only kernels call this compiled version.
run_models = inlined(_run_models)


@kernel
def _handle_missing_ambient(
    samples: Rows, smoothed: Floats, steps_s: Floats, statics: static.StaticModels
) -> tuple[Rows, Floats]:
    """Return the samples with missing ambient filled in, and a residual array for them.

    A sample that lacks ambient gets its residual here, if a static model can do without it. For the
    other models, the ambient smoothed over 24 hours stands in.
    """
    filled, residuals = samples.copy(), np.full((len(samples), _RESIDUAL_FIELDS), math.nan)
    for row in range(len(samples)):
        if math.isnan(samples[row, AMBIENT]):
            one_sample = samples[row : row + 1], smoothed[row : row + 1], steps_s[row : row + 1]
            static.add_residuals(*one_sample, statics, residuals[row : row + 1])
            daily_ambient = smoothed[row, static.AMBIENT_SERIES, static.LAG_24_H]
            filled[row, AMBIENT] = static.TEMPERATURE_SCALE_K * daily_ambient
    return filled, residuals
