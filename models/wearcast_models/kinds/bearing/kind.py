"""Connects the bearing's temperature models, fault detector and forecast to the engine."""

import hashlib
from collections.abc import Sequence

from wearcast_models.arrays import Flags, Floats, Ints, Rows
from wearcast_models.kind import (
    Belief,
    Estimate,
    History,
    Kind,
    ModelError,
    Part,
    Quantity,
    Simulation,
)
from wearcast_models.kinds.bearing import fast_path, parts
from wearcast_models.kinds.bearing.life import hazard
from wearcast_models.kinds.bearing.model import BearingModel, fit_model, growth_candidates
from wearcast_models.kinds.bearing.normal import conditioning
from wearcast_models.kinds.bearing.normal.conditioning import BearingCondition
from wearcast_models.kinds.bearing.normal.residuals import MAX_STEP_S
from wearcast_models.kinds.bearing.settings import INPUTS, BearingSettings
from wearcast_models.kinds.bearing.simulator import simulate_turbine
from wearcast_models.kinds.bearing.watch import peers, rules, tracking
from wearcast_models.kinds.bearing.watch.tracking import BearingTrack
from wearcast_models.pins import Pin
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream


class Bearing(Kind[BearingSettings, BearingModel, BearingCondition, BearingTrack]):
    """This kind detects overheating in one part of a wind turbine, and forecasts its failure.

    It learns the part's healthy temperature from SCADA data. It forecasts the remaining useful life
    only while a fault is confirmed.
    """

    inputs = INPUTS
    needs = (("temperature", "ambient", "rpm"), ("temperature", "ambient", "power"))
    gets_by_on = (("temperature", "rpm"), ("temperature", "power"))
    longest_step = MAX_STEP_S
    told_values = peers.PEER_SUMMARY_SIZE
    settings_type = BearingSettings
    model_type = BearingModel
    condition_type = BearingCondition
    track_type = BearingTrack
    health = Quantity("excess_temperature", "K")
    signal = Quantity("temperature", "°C")

    def __init__(self, settings: BearingSettings, model: BearingModel | None) -> None:
        super().__init__(settings, model)
        if model and model.indicator_modes != settings.indicator_modes:
            raise ModelError(
                f"the model was fitted with indicator_modes={model.indicator_modes}. "
                "Keep that setting, or fit again."
            )
        self._rules = rules.make_rules(settings)
        self._candidates = growth_candidates(model)
        content = model.model_dump_json().encode() if model else b""
        self._model_digest = hashlib.blake2b(content, digest_size=8).hexdigest()

    def state_layout(self) -> str:
        """Return the `indicator_modes` setting as text, which a stored state must match.

        That setting chooses the rotor speeds or powers at which the temperature is judged.
        """
        return f"indicator_modes={self.settings.indicator_modes}"

    def start_condition(self, asset: str, *, replaced: bool) -> BearingCondition:
        """Return a turbine part's initial state for the condition stage.

        The state names the turbine, to find its fitted models, unless the part was `replaced`.
        """
        return BearingCondition(None if replaced else asset)

    def condition(self, state: BearingCondition, readings: Rows) -> Rows:
        """Turn SCADA readings into hourly features, learning the healthy temperature first."""
        if state.model_digest != self._model_digest:
            # The model file has changed. A turbine that it names takes its normal models from
            # there. Other turbines keep theirs.
            state.model_digest = self._model_digest
            if (
                self.model
                and state.turbine
                and (normal := self.model.normal_models_for(state.turbine))
            ):
                state.set_normal_models(normal)
        return conditioning.condition(state, readings, self.settings)

    def pin_condition(self, state: BearingCondition) -> Pin | None:
        """Return pointers to the condition state's arrays, for `condition_many`.

        Return None while the part is learning, or until it has taken up a changed model file.
        """
        return fast_path.pin_condition(state) if state.model_digest == self._model_digest else None

    def condition_many(self, pins: Ints, readings: Rows, bounds: Ints) -> tuple[Rows, Ints]:
        """Turn many turbines' readings into hourly feature rows in one compiled call."""
        return fast_path.condition_many(pins, readings, bounds)

    def may_take_long(self, state: BearingCondition, readings: Rows) -> bool:
        """Return whether these readings could end the learning period, and so start a slow fit."""
        return conditioning.may_take_long(state, readings, self.settings)

    def recalibrate_condition(self, state: BearingCondition) -> None:
        """Discard this hour's data after a sensor is adjusted, and restart unfinished learning."""
        state.recalibrate()

    def start_track(self, stream: Stream) -> BearingTrack:
        """Return a new part's state for the track stage: a fault detector that has seen nothing."""
        return BearingTrack()

    def track(self, state: BearingTrack, features: Rows, stream: Stream) -> int:
        """Run the fault detector on hourly features, and update the fit of any fault's growth.

        Stop after a row that changes the status or confirms a step in the sensor's reading, and
        return its index. Otherwise return `UNCHANGED`.
        """
        return tracking.track_features(state, features, self._rules, self._candidates, stream)

    def pin_track(self, state: BearingTrack, stream: Stream) -> Pin | None:
        """Return pointers to the arrays of the part's fault detector, for `track_many`."""
        return fast_path.pin_detector(state.detector)

    def track_many(self, pins: Ints, features: Rows, bounds: Ints) -> Flags:
        """Run many fault detectors in one compiled call, and flag the assets that are done.

        The others are left unchanged, for `track` to process.
        """
        return fast_path.track_many(pins, features, bounds, self._rules)

    def recalibrate_track(self, state: BearingTrack) -> BearingTrack | None:
        """Clear any fault after a sensor is adjusted, and re-zero the excess temperature.

        Return the new state, or None if the part is still learning and must start again.
        """
        return tracking.recalibrate(state)

    def tell_sisters(self, state: BearingTrack) -> Floats:
        """Return the part's own excess temperature and the day's mean ambient, for its peers."""
        return peers.daily_summary(state.detector)

    def hear_sisters(self, state: BearingTrack, day: int, medians: Floats) -> None:
        """Take in the peers' daily medians, to correct the part's excess and its ambient sensor.

        `day` counts from 1970. `medians` has a row of (excess, ambient) for each of
        `SISTER_DAYS_AGO`.
        """
        peers.apply_medians(state.detector, day, medians)

    def estimate(self, state: BearingTrack) -> Estimate:
        """Return the part's status, excess, alarm texts and any fault's fitted growth."""
        return tracking.estimate(state, self._rules, parts.PART_TRAITS[self.settings.part])

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Return the distribution of the time until the excess temperature causes failure."""
        # A belief of format 1 does not include the hazard zone.
        low_k, high_k = belief.get("zone_k", self.settings.hazard)
        return hazard.predict(belief, (float(low_k), float(high_k)), self.settings.horizon, stream)

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        """Return quantiles of the future excess temperature, extrapolating the fault's growth.

        `ahead` is in seconds from now. The result has shape [quantile, time].
        """
        return hazard.project(belief, ahead, stream)

    @classmethod
    def find_parts(cls, headers: Sequence[str]) -> list[Part]:
        """Propose a monitor for each header that names a known turbine part's temperature."""
        return parts.find_parts(headers)

    @classmethod
    def fit(cls, histories: Sequence[History], settings: BearingSettings) -> BearingModel:
        """Fit models of the turbines' healthy temperature, and of the rise before past failures."""
        return fit_model(histories, settings)

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation:
        """Simulate SCADA data for `count` turbines, of which two in three overheat and fail."""
        return Simulation((simulate_turbine(index, seed) for index in range(count)), stamped=True)
