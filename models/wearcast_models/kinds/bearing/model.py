"""Fits the bearing kind's model file, and defines its contents.

The file holds each turbine's models of healthy temperature, so that monitoring can start without a
learning period. It also holds curves of the rise in excess before past failures. The field
names of the classes here are the file's JSON keys.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.bearing.life.past_failures import (
    PastFailure,
    candidates_with_failures,
    fit_failure,
)
from wearcast_models.kinds.bearing.normal import one_step, static
from wearcast_models.kinds.bearing.normal.conditioning import (
    BearingCondition,
    condition,
    finish_baseline,
)
from wearcast_models.kinds.bearing.normal.models import NormalModels, from_format_1
from wearcast_models.kinds.bearing.settings import TIME, BearingSettings, IndicatorModes
from wearcast_models.kinds.bearing.watch.tracking import indicator_history
from wearcast_models.settings import DAY_S, Strict
from wearcast_models.stored_arrays import Fields

_MAX_FAILURE_HISTORY_ROWS = 365
_SUMMARY_FIELDS = ("scatter_k", "usual_ambient", "swing_k")


def _fields(first_released: int, fields: Fields) -> Any:
    """Limit a list that stores `fields` by position. It may lack those appended since a release."""
    return Field(min_length=first_released, max_length=len(fields.labels))


def _to_json_list(array: Floats) -> Any:
    """Convert an array to nested lists, with None for infinity and NaN, which JSON lacks."""
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def _restore_infinite_bounds(lows: Floats, highs: Floats) -> None:
    """Replace NaN, loaded from a JSON null, by -inf in `lows` and by inf in `highs`."""
    lows[np.isnan(lows)], highs[np.isnan(highs)] = -math.inf, math.inf


class StoredRegression(Strict):
    """Stores as JSON lists the regression that predicts a part's next temperature sample."""

    constants: Annotated[list[float | None], _fields(8, one_step.CONSTANTS_FIELDS)]
    inputs: list[list[float | None]]
    centres: list[list[float]]
    weights: list[float]
    covariance: list[list[float]]

    def load(self) -> one_step.OneStepRegression:
        """Return the regression that predicts the next temperature sample, as numpy arrays."""
        (constants,) = one_step.CONSTANTS_FIELDS.pad(np.array([self.constants], float))
        inputs = np.array(self.inputs, float)
        record = constants.view(one_step.CONSTANTS)
        _restore_infinite_bounds(record["low"], record["high"])
        _restore_infinite_bounds(inputs[one_step.LOW], inputs[one_step.HIGH])
        centres = np.array(self.centres, float) if self.centres else np.empty((0, 0))
        return one_step.OneStepRegression(
            constants, inputs, centres, np.array(self.weights), np.array(self.covariance)
        )

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        """Validate the sizes and indices, which compiled code uses without bounds checks."""
        if len(self.inputs) != one_step.SCALE + 1:
            raise ValueError("a normal model lacks some of its inputs")
        self.load().check_shapes()
        return self


class StoredStatics(Strict):
    """Stores as JSON lists the models that predict a part's temperature from its other sensors.

    The first four fields are those of `static.StaticModels`, and the last three are those of
    `NormalModels`.
    """

    loads: list[Annotated[list[float | None], _fields(3, static.LOAD_FIELDS)]] = Field(min_length=2)
    ranges: list[list[list[float]]]
    models: list[Annotated[list[float], _fields(3, static.MODEL_FIELDS)]] = Field(min_length=1)
    weights: list[list[list[float]]]
    scatter_k: float = Field(gt=0)
    usual_ambient: float
    swing_k: float = Field(ge=0)

    def load(self) -> static.StaticModels:
        """Return the models that predict the temperature from other sensors, as numpy arrays."""
        loads = static.LOAD_FIELDS.pad(np.array(self.loads, float))
        models = static.MODEL_FIELDS.pad(np.array(self.models))
        _restore_infinite_bounds(loads.view(static.LOAD)["low"], loads.view(static.LOAD)["high"])
        return static.StaticModels(loads, np.array(self.ranges), models, np.array(self.weights))

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        statics, (series, lags) = self.load(), static.new_smoothed_inputs().series.shape
        if not (
            len(statics.loads) == 2
            and statics.ranges.shape == (2, static.RANGE_CHECKED_SERIES, lags)
            and statics.weights.shape == (len(statics.models), series, lags)
        ):
            raise ValueError("the arrays of a normal model do not fit together")
        return self


class BearingModel(Strict):
    """Holds a model file: turbines' healthy temperature models, and the rise before failures."""

    indicator_modes: IndicatorModes
    # The one-step models and the static models, each by turbine name. Format 1 has no static ones.
    turbines: dict[str, list[StoredRegression]]
    statics: dict[str, StoredStatics] = Field(default_factory=dict)
    failures: list[PastFailure] = Field(default_factory=list)

    def normal_models_for(self, turbine: str) -> NormalModels | None:
        """Load the named turbine's models of healthy temperature, or return None if it has none."""
        regressions = [regression.load() for regression in self.turbines.get(turbine, ())]
        if stored := self.statics.get(turbine):
            return NormalModels(
                regressions, stored.load(), *(getattr(stored, name) for name in _SUMMARY_FIELDS)
            )
        return from_format_1(regressions) if regressions else None


def growth_candidates(model: BearingModel | None) -> Floats:
    """Return the priors on how a fault's excess grows: the defaults and any from past failures.

    The table has a row per candidate curve. `life.growth` names its columns.
    """
    return candidates_with_failures(model.failures if model else [])


def fit_model(histories: Sequence[History], settings: BearingSettings) -> BearingModel:
    """Fit models of the turbines' healthy temperature, and of the rise before past failures.

    The first `settings.baseline` of each history is taken as healthy. A turbine that has not run
    long enough is left out, and so is a failure with no clear rise. Raise `ModelError` if no
    turbine is left.
    """
    turbines: dict[str, NormalModels] = {}
    failures = []
    for history in histories:
        rows = history.rows
        if history.failure_time is not None:
            rows = rows[rows[:, TIME] <= history.failure_time]
        state = BearingCondition(None)
        condition(state, rows, settings)
        if not (normal := finish_baseline(state, settings)):
            continue
        # A failed part's models are kept only if no other history has its name. They allow the
        # failure to be replayed.
        if history.failure_time is None or history.asset not in turbines:
            turbines[history.asset] = normal
        if history.failure_time is not None:
            failures.append(fit_failure(history.asset, _replay_indicator(rows, normal, settings)))
    if not turbines:
        raise ModelError(
            f"no turbine has run for a third of the baseline ({settings.baseline / DAY_S:g} days) "
            "with good temperature, ambient and rpm or power. Give a longer history, or a shorter "
            "baseline such as --set baseline=30d"
        )
    return BearingModel.model_validate(
        {
            "indicator_modes": settings.indicator_modes,
            "turbines": {
                name: [_to_json_fields(fit) for fit in normal.regressions]
                for name, normal in turbines.items()
            },
            "statics": {
                name: _to_json_fields(normal.statics)
                | {key: getattr(normal, key) for key in _SUMMARY_FIELDS}
                for name, normal in turbines.items()
            },
            "failures": [failure for failure in failures if failure],
        }
    )


def _to_json_fields(fit: one_step.OneStepRegression | static.StaticModels) -> dict[str, Any]:
    return {name: _to_json_list(array) for name, array in fit._asdict().items()}


def _replay_indicator(rows: Rows, normal: NormalModels, settings: BearingSettings) -> Floats:
    """Return the last rows of the indicator history that the readings give with these models."""
    state = BearingCondition(None)
    state.set_normal_models(normal)
    return indicator_history(condition(state, rows, settings), settings)[
        -_MAX_FAILURE_HISTORY_ROWS:
    ]
