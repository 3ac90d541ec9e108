"""What `fit` learns: each turbine's normal model, and growth curves from past failures."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import History, ModelError
from wearcast_models.kinds.bearing import fault_filter, growth
from wearcast_models.kinds.bearing import normal_model as normal
from wearcast_models.kinds.bearing.baseline_fit import fit_baseline
from wearcast_models.kinds.bearing.sampling import Baseline, new_sampler, take_samples
from wearcast_models.kinds.bearing.settings import COLUMNS, TIME, BearingSettings, IndicatorModes
from wearcast_models.settings import DAY_S, Strict

_MOST_LEARNED_CURVES = 4
_LEAST_DAYS_OF_FAULT = 10
_LEARNED_HALF_WIDTH = 0.15
_LEARNED_LIFE_SPREAD = 0.4


class StoredRegression(Strict):
    """The arrays of a `normal_model.Regression`."""

    constants: list[float | None]
    inputs: list[list[float | None]]
    centres: list[list[float]]
    weights: list[float]
    covariance: list[list[float]]

    @classmethod
    def of(cls, fit: normal.Regression) -> Self:
        arrays = dataclasses.asdict(fit).items()
        open_ended = {
            name: np.where(np.isinf(array), np.array(None), array) for name, array in arrays
        }
        return cls.model_validate({name: array.tolist() for name, array in open_ended.items()})

    def load(self) -> normal.Regression:
        """JSON has no infinity, so an open end of a range is stored as null."""
        constants, inputs = np.array(self.constants, float), np.array(self.inputs, float)
        for array, low, high in (
            (constants[:, None], normal.LOAD_LOW, normal.LOAD_HIGH),
            (inputs, normal.LOW, normal.HIGH),
        ):
            array[low, np.isnan(array[low])] = -np.inf
            array[high, np.isnan(array[high])] = np.inf
        centres = np.array(self.centres, float) if self.centres else np.empty((0, 0))
        return normal.Regression(
            constants, inputs, centres, np.array(self.weights), np.array(self.covariance)
        )

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        """Compiled code trusts these sizes and indices."""
        if len(self.constants) != normal.LOAD_HIGH + 1 or len(self.inputs) != normal.SCALE + 1:
            raise ValueError("a normal model lacks some of its constants or inputs")
        fit = self.load()
        size = 2 + fit.inputs.shape[1] + len(fit.centres)
        columns = np.append(fit.inputs[normal.COLUMN], fit.constants[normal.LOAD_COLUMN])
        if not (
            fit.weights.shape == (size,)
            and fit.covariance.shape == (size, size)
            and fit.centres.shape[1] <= fit.inputs.shape[1]
            and np.isin(columns, range(COLUMNS)).all()
        ):
            raise ValueError("the arrays of a normal model do not fit together")
        return self


class PastFailure(Strict):
    """The growth curve that best describes one failure."""

    asset: str
    family: growth.Family
    life_days: float = Field(gt=0)
    shape: tuple[float, float, float, float]
    # Shown so that the user can set `hazard` from experience.
    excess_at_failure_k: float


class BearingModel(Strict):
    indicator_modes: IndicatorModes
    turbines: dict[str, list[StoredRegression]]
    failures: list[PastFailure] = Field(default_factory=list)


def candidates_of(model: BearingModel | None) -> Floats:
    """The default curves, and beside them those of past failures with as much weight in all."""
    defaults = growth.default_candidates()
    failures = model.failures[-_MOST_LEARNED_CURVES:] if model else []
    rows = list(defaults)
    for failure in failures:
        lows, highs = np.zeros(growth.PARAMETERS), np.ones(growth.PARAMETERS)
        shape = slice(growth.SHARE, growth.KNEE + 1)
        lows[shape] = np.clip(np.subtract(failure.shape, _LEARNED_HALF_WIDTH), 0, 1)
        highs[shape] = np.clip(np.add(failure.shape, _LEARNED_HALF_WIDTH), 0, 1)
        head = growth.FAMILIES.index(failure.family), 1 / len(failures)
        rows.append(np.r_[head, failure.life_days * DAY_S, _LEARNED_LIFE_SPREAD, lows, highs])
    return np.array(rows)


def fit_model(histories: Sequence[History], settings: BearingSettings) -> BearingModel:
    turbines, failures = {}, []
    for history in histories:
        samples = take_samples(history.rows, new_sampler())
        baseline = Baseline()
        baseline.extend(samples, settings.baseline)
        regressions = []
        if baseline.has_run_enough(settings.baseline):
            regressions = fit_baseline(baseline.samples(), settings.indicator_modes)
        if not regressions:
            continue
        if history.failure_time is None:
            turbines[history.asset] = [StoredRegression.of(fit) for fit in regressions]
            continue
        # Its normal model is kept too, so that the failure can be replayed with it.
        turbines.setdefault(history.asset, [StoredRegression.of(fit) for fit in regressions])
        samples = samples[samples[:, TIME] <= history.failure_time]
        if failure := _fit_failure(history.asset, samples, regressions):
            failures.append(failure)
    if not turbines:
        raise ModelError(
            f"no turbine has run for a third of the baseline ({settings.baseline / DAY_S:g} days) "
            "with good temperature, ambient and rpm or power. Give a longer history, or a shorter "
            "baseline such as --set baseline=30d"
        )
    return BearingModel(
        indicator_modes=settings.indicator_modes, turbines=turbines, failures=failures
    )


def _fit_failure(
    asset: str, samples: Rows, regressions: list[normal.Regression]
) -> PastFailure | None:
    """The likeliest curve, or None where the failure gave no warning in the temperature."""
    from scipy.optimize import differential_evolution

    features = normal.watch(samples, regressions, normal.new_indicator())
    features = features[np.isfinite(features[:, normal.EXCESS])]
    if not len(features):
        return None
    days_left = (features[-1, normal.OPERATING_S] - features[:, normal.OPERATING_S]) // DAY_S
    daily = features[np.flatnonzero(np.diff(days_left, append=-1))][-365:]
    last = daily[-1]
    if len(daily) < _LEAST_DAYS_OF_FAULT or last[normal.EXCESS] < 4 * last[normal.EXCESS_STD]:
        return None
    history = np.ascontiguousarray(daily[:, [TIME, normal.EXCESS, normal.EXCESS_STD]])
    history[:, 0] -= last[TIME]

    def misfit(parameters: Floats, family: int) -> float:
        return -fault_filter.log_likelihood(history, 0, len(history) - 1, family, parameters.copy())

    bounds = [(0, 1)] * growth.PARAMETERS
    bounds[growth.PROGRESS] = (0.5, 1)  # type: ignore[assignment]
    results = [
        differential_evolution(misfit, bounds, args=(family,), seed=0, maxiter=80, polish=False)
        for family in range(len(growth.FAMILIES))
    ]
    family = int(np.argmin([result.fun for result in results]))
    best = results[family].x
    return PastFailure.model_validate(
        {
            "asset": asset,
            "family": growth.FAMILIES[family],
            "life_days": growth.life_s(best[growth.LIFE]) / DAY_S,
            "shape": best[growth.SHARE : growth.KNEE + 1].tolist(),
            "excess_at_failure_k": last[normal.EXCESS],
        }
    )
