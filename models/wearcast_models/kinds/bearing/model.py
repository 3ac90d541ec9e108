"""What `fit` learns: each turbine's normal models, and growth curves from past failures."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from wearcast_models.arrays import Floats, Rows, width
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.bearing.life.past_failures import (
    PastFailure,
    candidates_with,
    fit_failure,
)
from wearcast_models.kinds.bearing.normal import one_step, static
from wearcast_models.kinds.bearing.normal.conditioning import BearingCondition, conclude, condition
from wearcast_models.kinds.bearing.normal.models import Normal, from_regressions
from wearcast_models.kinds.bearing.settings import COLUMNS, TIME, BearingSettings, IndicatorModes
from wearcast_models.kinds.bearing.watch.tracking import indicator_history
from wearcast_models.settings import DAY_S, Strict

_FAILURE_DAYS = 365
_NUMBERS = ("scatter_k", "usual_ambient", "swing_k")


def _listed(array: Floats) -> Any:
    """JSON has no infinity and no NaN, so the open end of a range is stored as null."""
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def _open_ends(lows: Floats, highs: Floats) -> None:
    lows[np.isnan(lows)], highs[np.isnan(highs)] = -math.inf, math.inf


class StoredRegression(Strict):
    """The arrays of a `one_step.Regression`."""

    constants: list[float | None]
    inputs: list[list[float | None]]
    centres: list[list[float]]
    weights: list[float]
    covariance: list[list[float]]

    def load(self) -> one_step.Regression:
        constants, inputs = np.array(self.constants, float), np.array(self.inputs, float)
        named = constants.view(one_step.CONSTANTS)
        _open_ends(named["low"], named["high"])
        _open_ends(inputs[one_step.LOW], inputs[one_step.HIGH])
        centres = np.array(self.centres, float) if self.centres else np.empty((0, 0))
        return one_step.Regression(
            constants, inputs, centres, np.array(self.weights), np.array(self.covariance)
        )

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        """Compiled code trusts these sizes and indices."""
        if (
            len(self.constants) != width(one_step.CONSTANTS)
            or len(self.inputs) != one_step.SCALE + 1
        ):
            raise ValueError("a normal model lacks some of its constants or inputs")
        fit = self.load()
        size = 2 + fit.inputs.shape[1] + len(fit.centres)
        load_column = fit.constants.view(one_step.CONSTANTS)["load_column"]
        if not (
            fit.weights.shape == (size,)
            and fit.covariance.shape == (size, size)
            and fit.centres.shape[1] <= fit.inputs.shape[1]
            and np.isin(np.append(fit.inputs[one_step.COLUMN], load_column), range(COLUMNS)).all()
        ):
            raise ValueError("the arrays of a normal model do not fit together")
        return self


class StoredStatics(Strict):
    """The arrays of a `static.Statics`, and the numbers of a `Normal`."""

    loads: list[tuple[float | None, float | None, float | None]]
    ranges: list[list[list[float]]]
    models: list[tuple[float, float, float]]
    weights: list[list[list[float]]]
    scatter_k: float = Field(gt=0)
    usual_ambient: float
    swing_k: float = Field(ge=0)

    def load(self) -> static.Statics:
        loads = np.array(self.loads, float)
        _open_ends(loads.view(static.LOAD)["low"], loads.view(static.LOAD)["high"])
        return static.Statics(loads, *map(np.array, (self.ranges, self.models, self.weights)))

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        statics, (series, lags) = self.load(), static.new_smoothed().series.shape
        if not (
            len(statics.loads) == 2
            and statics.ranges.shape == (2, static.RANGED_SERIES, lags)
            and statics.weights.shape == (len(statics.models), series, lags)
        ):
            raise ValueError("the arrays of a normal model do not fit together")
        return self


class BearingModel(Strict):
    indicator_modes: IndicatorModes
    # A turbine's one-step models, and its static ones. Format 1 has only the first.
    turbines: dict[str, list[StoredRegression]]
    statics: dict[str, StoredStatics] = Field(default_factory=dict)
    failures: list[PastFailure] = Field(default_factory=list)

    def normal_of(self, turbine: str) -> Normal | None:
        regressions = [each.load() for each in self.turbines.get(turbine, ())]
        if stored := self.statics.get(turbine):
            return Normal(regressions, stored.load(), *(getattr(stored, name) for name in _NUMBERS))
        return from_regressions(regressions) if regressions else None


def candidates_of(model: BearingModel | None) -> Floats:
    return candidates_with(model.failures if model else [])


def fit_model(histories: Sequence[History], settings: BearingSettings) -> BearingModel:
    turbines: dict[str, Normal] = {}
    failures = []
    for history in histories:
        rows = history.rows
        if history.failure_time is not None:
            rows = rows[rows[:, TIME] <= history.failure_time]
        state = BearingCondition(None)
        condition(state, rows, settings)
        if not (normal := conclude(state, settings)):
            continue
        # A part that failed is kept only where no other has its name, to replay the failure with.
        if history.failure_time is None or history.asset not in turbines:
            turbines[history.asset] = normal
        if history.failure_time is not None:
            failures.append(fit_failure(history.asset, _indicator(rows, normal, settings)))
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
                name: [_arrays(fit) for fit in normal.regressions]
                for name, normal in turbines.items()
            },
            "statics": {
                name: _arrays(normal.statics) | {key: getattr(normal, key) for key in _NUMBERS}
                for name, normal in turbines.items()
            },
            "failures": [failure for failure in failures if failure],
        }
    )


def _arrays(fit: one_step.Regression | static.Statics) -> dict[str, Any]:
    return {name: _listed(array) for name, array in fit._asdict().items()}


def _indicator(rows: Rows, normal: Normal, settings: BearingSettings) -> Floats:
    state = BearingCondition(None)
    state.adopt(normal)
    return indicator_history(condition(state, rows, settings), settings)[-_FAILURE_DAYS:]
