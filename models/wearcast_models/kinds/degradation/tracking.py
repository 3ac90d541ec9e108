"""The tracker averages one asset's readings, updates its particle filters, and sets its status.

The stored means of the readings cover the asset's whole history, so the filters can be rebuilt from
them. They are rebuilt whenever the age has quadrupled, because the noise and the starting level are
better known by then. They are also rebuilt whenever the model or the threshold changes.
"""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Annotated, Any

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import UNCHANGED, Estimate, Status
from wearcast_models.kinds.degradation import condenser
from wearcast_models.kinds.degradation.bank import CurveBank, new_bank, update_bank
from wearcast_models.kinds.degradation.forecast import (
    CurveForecastInputs,
    level_moments,
    make_belief,
)
from wearcast_models.kinds.degradation.likelihood import (
    Observations,
    kalman_gains,
    make_observations,
    point_variances,
)
from wearcast_models.kinds.degradation.model import (
    NO_HISTORY_WANDER,
    WIDE_START_STD,
    CandidateModels,
    DegradationModel,
    learned_candidates,
    scale_lives,
    wide_candidates,
)
from wearcast_models.kinds.degradation.precedents import wear_profile
from wearcast_models.kinds.degradation.settings import DegradationSettings
from wearcast_models.randomness import Stream
from wearcast_models.stored_arrays import ArraySpec

# A curve says nothing of times far beyond those on which it was fitted.
_HORIZON_IN_LIVES = 20.0
# This gives about 1,500 forecasts in a life, however often the unit is read.
_FORECAST_SHARE_OF_AGE = 0.0025
# With this factor, all rebuilds together cost a third more than the last one.
_REBUILD_AT_AGE_FACTOR = 4.0
# With no model, the prior life is a hundred readings, give or take a factor of hundreds.
_READINGS_IN_A_LIFE = 100.0
# With no model, the prior noise is this fraction of the span, and counts as one reading. A model's
# noise counts as ten readings.
_UNKNOWN_NOISE_STD, _MODEL_NOISE_READINGS = 0.03, 10
# Only this many recalibrations are kept. Older steps lie among points so coarse that they pass for
# wander.
_MAX_RECALIBRATIONS = 8
# Precedents apply while the span to the threshold is within this fraction of the fitted span.
_PRECEDENT_THRESHOLD_TOLERANCE = 0.1
# It takes this many readings to measure noise.
_MIN_READINGS = 3
# These are fractions of the span. A unit is `degrading` once it has used the first. A reading at
# the threshold means `failed` if the estimate is within the second of it. `failed` resolves once
# the unit has regained the third.
_DEGRADING_WEAR, _NEAR_WEAR, _RECOVERED_WEAR = 0.1, 0.02, 0.05


@dataclass(slots=True)
class DegradationTrack:
    """Holds one asset's stored state: its averaged readings, particle filters and status."""

    # The floats of a `READING_STATS` numpy record. Read them through `stats`.
    gauge: Annotated[Floats, ArraySpec(condenser.READING_STATS_FIELDS)] = field(
        default_factory=condenser.READING_STATS_FIELDS.new
    )
    points: Annotated[Floats, ArraySpec(condenser.MAX_POINTS, 3)] = field(
        default_factory=condenser.new_points
    )
    status: Status = "learning"
    bank: CurveBank | None = None
    # The bank was built under this digest of the model and settings, at this age, and with these
    # scales. `log_life_shift` moves the priors' log life when there is no model.
    digest: str = ""
    built_age: float = 0.0
    origin: float = 0.0
    span: float = 1.0
    log_life_shift: float = 0.0
    # The wear at the first point, and the variance of the deviation at the last.
    first_level: float = 0.0
    level_variance: float = 0.0
    # The ages at which the last few recalibrations let the level jump.
    step_ages: list[float] = field(default_factory=list)

    @property
    def stats(self) -> Any:
        """Return the readings' running statistics, as a numpy record that is a view of `gauge`."""
        return self.gauge.view(condenser.READING_STATS)[0]


class DegradationTracker:
    """Updates and summarises the wear state of each asset of one `degradation` monitor.

    It holds the priors and settings that the assets share, and no state of any asset.
    """

    def __init__(self, settings: DegradationSettings, model: DegradationModel | None) -> None:
        self._settings, self._model = settings, model
        self._candidates = learned_candidates(model) if model else wide_candidates()
        self._wander = model.wander if model else NO_HISTORY_WANDER
        self._widening = model.widening.model_dump() if model else {}
        self._usual_life = math.exp(model.mean_log_life) if model else 0.0
        # Precedents describe the approach to the threshold that they were fitted with.
        self._has_precedents = (
            model
            and model.precedents
            and math.isclose(
                settings.threshold - model.origin,
                model.span,
                rel_tol=_PRECEDENT_THRESHOLD_TOLERANCE,
            )
        )
        self._forecasts_by_age = "forecast_every" not in settings.model_fields_set
        sign = math.copysign(1.0, model.span) if model else settings.sign or 0.0
        forecast_share = _FORECAST_SHARE_OF_AGE if self._forecasts_by_age else math.inf
        self._options = condenser.CondenserOptions(settings.threshold, sign, forecast_share)
        # Particles are relative to their priors, so a bank is valid only under the same priors.
        priors = model.model_dump_json() if model else [part.tolist() for part in self._candidates]
        content = f"{settings.threshold} {settings.direction} {priors}"
        self._digest = hashlib.blake2b(content.encode(), digest_size=8).hexdigest()

    def track(self, state: DegradationTrack, rows: Rows, stream: Stream) -> int:
        """Filter an asset's (time, value) rows until its status changes or a forecast is due.

        Returns the index of the row that stopped it, or `UNCHANGED` if none did.
        """
        stats = state.stats
        if state.bank and state.digest != self._digest:
            self._apply_point(state, stream)
        index = -1
        while (
            index := condenser.add_readings(
                rows, index + 1, state.gauge, state.points, self._options
            )
        ) >= 0:
            status = state.status
            if stats["is_point_new"]:
                self._apply_point(state, stream)
            is_due = self._forecasts_by_age and stats["forecast_age"] == stats["current_age"]
            if is_due or state.status != status:
                return index
        return UNCHANGED

    def estimate(self, state: DegradationTrack) -> Estimate:
        """Return an asset's status and filtered value, with the arrays for a forecast.

        An asset that is learning or has failed gets no such arrays: its `belief` is empty.
        """
        stats, threshold = state.stats, self._settings.threshold
        measured = float(stats["raw_value"])
        if state.bank is None or state.status == "learning":
            return Estimate(
                "learning",
                measured=measured,
                failure_level=threshold,
                progress=min(stats["reading_count"] / _MIN_READINGS, 0.9),
                waiting_for="a few readings of the value, at different times",
            )
        age, now = float(stats["last_age"]), float(stats["current_age"])
        candidates = self._candidates_for(state)
        level, variance = level_moments(state.bank, candidates, now)
        value = state.origin + state.span * level
        std = abs(state.span) * math.sqrt(variance + state.level_variance)
        estimate = Estimate(
            state.status, value, std, measured=measured, expected=value, failure_level=threshold
        )
        if state.status != "failed":
            inputs = CurveForecastInputs(
                age,
                now - age,
                math.sqrt(state.level_variance),
                state.first_level,
                (threshold - state.origin) / state.span,
                *self._wander,
                self._settings.horizon or _HORIZON_IN_LIVES * max(now, self._usual_life),
                origin=state.origin,
                span=state.span,
                **self._widening,
            )
            estimate.belief = make_belief(state.bank, candidates, inputs)
            if self._has_precedents:
                points = state.points[: int(stats["point_count"])]
                estimate.belief["trail"] = wear_profile(points, state.origin, state.span)
        return estimate

    def recalibrate(self, state: DegradationTrack) -> None:
        """Let an asset's value jump at its next reading, as after a sensor was adjusted.

        That reading is accepted however far off it lies. The age and the past readings are kept.
        """
        condenser.close_point(state.stats, state.points)
        state.stats["spike_count"], state.digest = condenser.MAX_IMPLAUSIBLE_READINGS, ""
        state.step_ages = [*state.step_ages, float(state.stats["last_age"])][-_MAX_RECALIBRATIONS:]

    def _candidates_for(self, state: DegradationTrack) -> CandidateModels:
        if self._model:
            return self._candidates
        return scale_lives(self._candidates, state.log_life_shift)

    def _apply_point(self, state: DegradationTrack, stream: Stream) -> None:
        """Update the bank with the newest point, or rebuild it if stale. Then set the status."""
        stats = state.stats
        age, readings = float(stats["last_age"]), stats["reading_count"]
        if not self._model and (readings < _MIN_READINGS or age == 0):
            state.bank, state.status = None, "learning"
            return
        points = state.points[: int(stats["point_count"])]
        first_new = len(points) - 1
        is_stale = age > _REBUILD_AT_AGE_FACTOR * state.built_age or readings <= _MIN_READINGS
        if state.bank is None or is_stale or state.digest != self._digest:
            self._choose_scales(state)
            state.bank, first_new = new_bank(self._candidates, stream), 0
            state.digest, state.built_age = self._digest, age
        noise_std = self._model.noise_std if self._model else _UNKNOWN_NOISE_STD
        prior_readings = _MODEL_NOISE_READINGS if self._model else 1
        reading_variance = condenser.noise_variance(
            stats, (noise_std * state.span) ** 2, prior_readings
        )
        variances = point_variances(points, reading_variance)
        observations = make_observations(points, variances, state.origin, state.span, *self._wander)
        for step in observations["age"].searchsorted(state.step_ages, "right"):
            # Free the level at two points, since merging may have made one that spans the step.
            observations["wander_variance"][step : step + 2] += 1.0
        candidates = self._candidates_for(state)
        update_bank(state.bank, candidates, observations, first_new, stream)
        state.first_level = float(observations["wear"][0])
        state.level_variance = float(
            kalman_gains(observations, WIDE_START_STD)["variance_after"][-1]
        )
        level, variance = level_moments(state.bank, candidates, age)
        std = math.sqrt(variance + state.level_variance)
        state.status = self._next_status(state, level, std, observations)

    def _choose_scales(self, state: DegradationTrack) -> None:
        """Set the scale of wear. With no model, take it and the prior life from the readings."""
        if self._model:
            state.origin, state.span = self._model.origin, self._model.span
            return
        threshold, stats = self._settings.threshold, state.stats
        distance = threshold - float(state.points[0, condenser.VALUE])
        size = abs(distance) or abs(threshold) or 1.0
        state.span = math.copysign(size, self._settings.sign or distance)
        state.origin = threshold - state.span
        mean_step = stats["last_age"] / stats["step_count"]
        state.log_life_shift = math.log(_READINGS_IN_A_LIFE * mean_step)

    def _next_status(
        self, state: DegradationTrack, level: float, std: float, observations: Observations
    ) -> Status:
        """Return the status, with hysteresis, for a filtered wear of `level` ± `std`."""
        limit = (self._settings.threshold - state.origin) / state.span
        point, point_std = observations["wear"][-1], math.sqrt(observations["noise_variance"][-1])
        reading = (state.stats["last_value"] - state.origin) / state.span
        if state.status == "failed" and max(level + 3 * std, point) > limit - _RECOVERED_WEAR:
            return "failed"
        # The filter alone lags a jump, and stops a little short of a reading just at the threshold.
        # So the last point and the last reading are checked too.
        if point - 4 * point_std >= limit or (reading >= limit and level + _NEAR_WEAR >= limit):
            # A unit that starts far past the threshold may only be running in.
            is_implausible = self._model and state.first_level > condenser.IMPLAUSIBLE_WEAR * limit
            readings_to_confirm = condenser.MAX_IMPLAUSIBLE_READINGS if is_implausible else 1
            return "failed" if state.stats["reading_count"] > readings_to_confirm else "learning"
        start_std = self._model.start_std if self._model else 0.0
        worn = max(level - state.first_level, level - 3 * start_std)
        if state.status == "degrading":
            return "degrading" if worn > _DEGRADING_WEAR / 2 else "healthy"
        return "degrading" if worn > _DEGRADING_WEAR + 2 * std else "healthy"
