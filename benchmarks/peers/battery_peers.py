"""ProgPy's and particles' side of battery.py. It reads the work as JSON, and needs no Wearcast."""

import json
import sys
import time
from typing import Any

import numpy as np
import particles
from particles import distributions, state_space_models
from progpy import PrognosticsModel
from progpy.predictors import MonteCarlo
from progpy.state_estimators import ParticleFilter
from progpy.uncertain_data import MultivariateNormalDist

WORK: dict[str, Any] = json.load(sys.stdin)
CELL = WORK["circuit"]
# ProgPy simulates one trajectory after another, so a tenth of them is timed.
_TIMED_SHARE = 0.1


def voltage(charge: Any, resistance: Any, current: float) -> Any:
    v_l, alpha, beta = CELL["v_l"], CELL["alpha"], CELL["beta"]
    near_full = (CELL["v_0"] - v_l) * np.exp(CELL["gamma"] * (charge - 1))
    knee = (1 - alpha) * v_l * (np.exp(-beta) - np.exp(-beta * np.sqrt(np.maximum(charge, 0))))
    return v_l + alpha * v_l * (charge - 1) + near_full + knee - current * resistance


def drained(charge: Any, resistance: Any, current: float) -> Any:
    return charge - voltage(charge, resistance, current) * current / CELL["energy_j"]


class ProgPyCell(PrognosticsModel):
    inputs, states = ["current"], ["charge", "resistance"]
    outputs, events = ["voltage"], ["empty"]
    is_vectorized = True
    # ProgPy's output cannot see the input, so the present current is kept here.
    current = WORK["forecast_current"]

    def initialize(self, u: Any = None, z: Any = None) -> Any:
        return self.StateContainer(dict(zip(self.states, WORK["mean"], strict=True)))

    def next_state(self, x: Any, u: Any, dt: float) -> Any:
        charge = drained(x["charge"], x["resistance"], u["current"] * dt)
        return self.StateContainer(
            np.array([np.atleast_1d(charge), np.atleast_1d(x["resistance"])])
        )

    def output(self, x: Any) -> Any:
        volts = voltage(x["charge"], x["resistance"], self.current)
        return self.OutputContainer(np.atleast_2d(volts))

    def event_state(self, x: Any) -> dict[str, float]:
        return {"empty": voltage(x["charge"], x["resistance"], self.current) - WORK["cutoff_v"]}

    def threshold_met(self, x: Any) -> dict[str, bool]:
        return {"empty": self.event_state(x)["empty"] <= 0}


class ParticlesCell(state_space_models.StateSpaceModel):
    def PX0(self) -> Any:  # noqa: N802
        return distributions.MvNormal(np.array(WORK["mean"]), np.array(WORK["std"]), np.eye(2))

    def PX(self, t: int, xp: Any) -> Any:  # noqa: N802
        charge = drained(xp[:, 0], xp[:, 1], WORK["readings"][t][1])
        return distributions.IndepProd(
            distributions.Normal(charge, WORK["walk"][0]),
            distributions.Normal(xp[:, 1], WORK["walk"][1]),
        )

    def PY(self, t: int, xp: Any, x: Any) -> Any:  # noqa: N802
        return distributions.Normal(voltage(*x.T, WORK["readings"][t][1]), WORK["noise_v"])


def _progpy_start() -> tuple[Any, Any]:
    cell = ProgPyCell(process_noise=dict(zip(ProgPyCell.states, WORK["walk"], strict=True)))
    return cell, MultivariateNormalDist(cell.states, WORK["mean"], np.diag(WORK["std"]) ** 2)


def progpy_step() -> tuple[float, float]:
    cell, prior = _progpy_start()
    noise = {"voltage": WORK["noise_v"]}
    peer = ParticleFilter(cell, prior, num_particles=WORK["count"], measurement_noise=noise, t0=0)
    start = time.process_time()
    for second, (volts, cell.current) in enumerate(WORK["readings"][1:], start=1):
        peer.estimate(second, {"current": cell.current}, {"voltage": volts})
    return (time.process_time() - start) / len(WORK["readings"]), peer.x.mean["charge"]


def particles_step() -> tuple[float, float]:
    model = state_space_models.Bootstrap(ParticlesCell(), [row[0] for row in WORK["readings"]])
    # The first run compiles its resampling.
    for _ in range(2):
        peer, start = particles.SMC(model, N=WORK["count"]), time.process_time()
        peer.run()
    return (time.process_time() - start) / len(WORK["readings"]), peer.W @ peer.X[:, 0]


def progpy_forecast() -> tuple[float, float]:
    cell, prior = _progpy_start()
    load = cell.InputContainer({"current": cell.current})
    count, start = round(_TIMED_SHARE * WORK["count"]), time.process_time()
    result = MonteCarlo(cell).predict(
        prior, lambda t, x=None: load, dt=1.0, n_samples=count, save_freq=1e9
    )
    return (time.process_time() - start) / _TIMED_SHARE, result.time_of_event.mean["empty"]


if __name__ == "__main__":
    np.random.seed(0)
    json.dump(
        {run.__name__: run() for run in (progpy_step, particles_step, progpy_forecast)}, sys.stdout
    )
