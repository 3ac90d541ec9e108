"""Connects the `machine` model to the engine's `Kind` API.

A machine's input columns depend on its settings and model, so `Machine.tailored` makes a subclass
for each set of columns.
"""

import copyreg
import functools
import hashlib
import math
from abc import ABCMeta
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, cast

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import (
    UNCHANGED,
    Belief,
    Estimate,
    History,
    Input,
    Kind,
    ModelError,
    Quantity,
    Simulation,
    Stateless,
)
from wearcast_models.kinds.machine import fit, levels, operating_point
from wearcast_models.kinds.machine.forecast import MachineForecaster
from wearcast_models.kinds.machine.levels import SensorLevels
from wearcast_models.kinds.machine.settings import MachineModel, MachineSettings
from wearcast_models.kinds.machine.simulator import simulate_fleet
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.randomness import Stream

# It takes this many readings to tell a spike from a level.
_MIN_READINGS = 3
_DEGRADING_HEALTH = 0.75
# A machine is checked for anomalies this many times in a usual life, if it is read so often.
_CHECKS_PER_LIFE = 500
# While a machine has an anomaly, its sensors are judged against this fraction of their limits.
_ANOMALY_CLEAR_SHARE = 0.7
# Losing a sensor raises no alarm if its evidence of wear is under this fraction of the sensors'
# mean.
_MIN_WATCHED_EVIDENCE_SHARE = 0.1
_MAX_VALUE = 1e30


@dataclass(slots=True)
class MachineState:
    """Holds one machine's stored state: its sensors' running means and its last anomaly check."""

    levels: SensorLevels
    # The time of the last row, usable or not.
    time: float = math.nan
    # Usable readings, counted only until there are `_MIN_READINGS`.
    readings: int = 0
    first_time: float = math.nan
    # The time of the next check for anomalies, and the sensors that the last one found anomalous.
    check_due: float = -math.inf
    odd_sensors: list[int] = field(default_factory=list)


class Machine(Kind[MachineSettings, MachineModel, Stateless, MachineState]):
    """This kind forecasts the failure of a machine with many sensors, by learning from past ones.

    No single indicator needs a threshold, but a fitted model is required.
    """

    inputs: ClassVar[tuple[Input, ...]] = ()
    needs = ((),)
    inputs_setting = "sensors"
    time_units = ("s", "h", "d", "cycle")
    settings_type = MachineSettings
    model_type = MachineModel
    track_type = MachineState
    health = Quantity("health_index")
    signal = Quantity("wear_pattern")

    def __init__(self, settings: MachineSettings, model: MachineModel | None) -> None:
        if model is None:
            raise ModelError(
                "a machine needs a model of past ones. Make one with `wearcast fit PAST.csv --kind "
                "machine --failures FAILURES.csv --out machine.json`, then add `--model "
                "machine.json`."
            )
        super().__init__(settings, model)
        self._model, self._forecaster = model, MachineForecaster(model)
        self._map = operating_point.make_operating_map(model.conditions, model.regimes)
        self._forecasts_at_every_check = "forecast_every" not in settings.model_fields_set
        names = _input_names(settings, model)
        self._columns = np.array([0, *(1 + names.index(name) for name in _model_columns(model))])

    @classmethod
    def tailored(cls, settings: MachineSettings, model: MachineModel | None) -> type[Self]:
        """Return a subclass whose inputs are the columns that the settings and model name."""
        names = _input_names(settings, model)
        if model is None:
            conditions = settings.conditions or ()
            sensors = [name for name in names if name not in conditions]
        else:
            conditions = tuple(condition.name for condition in model.conditions)
            evidence = [
                np.square(sensor.loadings).sum() / sensor.noise**2 for sensor in model.sensors
            ]
            min_evidence = _MIN_WATCHED_EVIDENCE_SHARE * np.mean(evidence)
            sensors = [
                s.name for s, e in zip(model.sensors, evidence, strict=True) if e >= min_evidence
            ]
        if reserved := {"asset", "time", "event"}.intersection(names):
            raise ModelError(f"'{min(reserved)}' is no sensor. Leave it out of the list.")
        watched = {*conditions, *sensors} if model else set()
        inputs = tuple(
            Input(name, low=-_MAX_VALUE, high=_MAX_VALUE, watched=name in watched) for name in names
        )
        needs = tuple((*conditions, name) for name in sensors) or (conditions,)
        return cast(type[Self], _with_inputs(cls, inputs, needs))

    def state_layout(self) -> str:
        """Return a hash of the parts of the model that a stored state must match.

        They are the past machines' median life, the sensor names, and the sensors' fit to the
        operating point.
        """
        # Levels are in units of this model's residuals, and their memories scale with its usual
        # life.
        parts = {"usual_life", "conditions", "regimes"}
        content = f"{self._model.model_dump_json(include=parts)} {self._forecaster.names}"
        return "model " + hashlib.blake2b(content.encode(), digest_size=4).hexdigest()

    def condition(self, state: Stateless, readings: Rows) -> Rows:
        """Return each sensor's scaled departure from what the speed, load and so on predict."""
        return operating_point.to_residuals(self._map, readings.take(self._columns, axis=1))

    def start_track(self, stream: Stream) -> MachineState:
        """Return a new machine's state, with empty running means for each sensor."""
        return MachineState(levels.new_levels(len(self._model.sensors)))

    def track(self, state: MachineState, features: Rows, stream: Stream) -> int:
        """Add residuals to each sensor's running means, and check for anomalies at intervals."""
        life, start = self._model.usual_life, 0
        if math.isnan(state.first_time):
            state.first_time = float(features[0, 0])
        while start < len(features):
            stop = start + int(features[start:, 0].searchsorted(state.check_due)) + 1
            rows, start = features[start:stop], stop
            levels.update_levels(state.levels, rows, self._forecaster.patterns.noises, life)
            state.time = float(rows[-1, 0])
            if state.readings < _MIN_READINGS:
                usable = int(np.sum(~np.isnan(rows[:, 1:]).all(axis=1)))
                state.readings += usable
                if usable:
                    return stop - 1
            elif state.time >= state.check_due:
                state.check_due = state.time + life / _CHECKS_PER_LIFE
                was_anomalous = bool(state.odd_sensors)
                snapshots = levels.snapshot(state.levels, life)
                state.odd_sensors = self._forecaster.find_anomalous_sensors(
                    snapshots, _ANOMALY_CLEAR_SHARE if was_anomalous else 1
                )
                if self._forecasts_at_every_check or bool(state.odd_sensors) != was_anomalous:
                    return stop - 1
        return UNCHANGED

    def estimate(self, state: MachineState) -> Estimate:
        """Return the machine's health index, RUL quantiles and any anomalous sensors."""
        silence = state.time - max(float(state.levels.seen_at.max()), state.first_time)
        estimate = Estimate("learning", failure_level=0.0)
        if self._model.conditions and silence >= self.settings.sensor_patience:
            ranges = (
                f"{c.name} {c.low:.4g} to {c.low + c.span:.4g}" for c in self._model.conditions
            )
            estimate.sensor_causes = ("unfamiliar_conditions",)
            estimate.sensor_fault = (
                "Wear is not being tracked: no reading has had its sensors at an operating point "
                f"that the model knows ({', '.join(ranges)}). Check those columns and their units, "
                "or fit again on records that cover this duty."
            )
        if state.readings < _MIN_READINGS:
            estimate.progress = state.readings / _MIN_READINGS
            estimate.waiting_for = f"{_MIN_READINGS} readings at a known operating point"
            return estimate
        snapshots = levels.snapshot(state.levels, self._model.usual_life)
        rul_quantiles, estimate.measured, estimate.expected, estimate.drivers = (
            self._forecaster.assess(snapshots, state.odd_sensors, silence)
        )
        estimate.health, estimate.health_std = health, _ = self._forecaster.health(rul_quantiles)
        estimate.status = "degrading" if health < _DEGRADING_HEALTH else "healthy"
        estimate.belief = {"lives": rul_quantiles}
        if state.odd_sensors:
            names = ", ".join(self._forecaster.names[index] for index in state.odd_sensors[:5])
            estimate.fault = (
                f"Unlike any past machine: {names} changed in a way that the model has not seen, "
                "so the forecast is less sure. Check the machine, and the sensors."
            )
        return estimate

    def predict(self, belief: Belief, stream: Stream) -> RulDistribution:
        """Turn the estimate's RUL quantiles into a distribution, cut off at the horizon."""
        return self._forecaster.distribution(belief["lives"])

    def project(self, belief: Belief, ahead: Floats, stream: Stream) -> Floats:
        """Return quantiles of the future health index, from the RUL that will be left by then."""
        return self._forecaster.health_fan(belief["lives"], ahead)

    @classmethod
    def fit(cls, histories: Sequence[History], settings: MachineSettings) -> MachineModel:
        """Learn from past machines how sensors follow load and wear, and how to predict RUL."""
        names = [column.name for column in cls.inputs] or _input_names(settings, None)
        return fit.fit_model(histories, names, settings)

    @classmethod
    def describe_fit(cls, model: MachineModel) -> list[str]:
        """Return sentences on the columns that the fit used, its failures and its accuracy."""
        conditions = ", ".join(condition.name for condition in model.conditions) or "no column"
        lines = [
            f"The operating point is set by {conditions}; `conditions` names others.",
            f"Of {model.machines} machines, {model.failures} failed. Sensors in use: "
            f"{len(model.sensors)}. Patterns of wear in them: {len(model.sensors[0].loadings)}.",
        ]
        if model.unused:
            unused = ", ".join(model.unused)
            lines.append(f"Not used, being empty, constant or set by the conditions: {unused}.")
        if model.failures < fit.ENOUGH_FAILURES:
            lines.append(
                f"That is too few failures for sharp forecasts, which take {fit.ENOUGH_FAILURES} "
                "or more, so the intervals stay wide."
            )
        elif model.left_out_accuracy is not None:
            lines.append(f"On machines left out, the accuracy was {model.left_out_accuracy:.2f}.")
        return lines

    @classmethod
    def simulate(cls, count: int, seed: int) -> Simulation:
        """Simulate `count` pumps, with the settings and the model to monitor them."""
        return simulate_fleet(count, seed)


def _model_columns(model: MachineModel) -> list[str]:
    conditions = [condition.name for condition in model.conditions]
    return conditions + [sensor.name for sensor in model.sensors]


def _input_names(settings: MachineSettings, model: MachineModel | None) -> list[str]:
    given = [*(settings.sensors or ()), *(settings.conditions or ())]
    return list(dict.fromkeys(given + (_model_columns(model) if model else [])))


class _TailoredMeta(ABCMeta):
    """Marks the `Machine` subclasses made for each set of columns, so they can be pickled."""


@functools.cache
def _with_inputs(base: type, inputs: tuple[Input, ...], needs: tuple[tuple[str, ...], ...]) -> Any:
    """Return a subclass of `base` with these `inputs` and `needs`, the same one on every call."""
    return _TailoredMeta(base.__name__, (base,), {"inputs": inputs, "needs": needs})


copyreg.pickle(
    _TailoredMeta,
    lambda cls: (_with_inputs, (cls.__base__, cls.inputs, cls.needs)),  # type: ignore[attr-defined]
)
