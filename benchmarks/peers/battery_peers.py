"""Runs the ProgPy and `particles` side of battery.py, without importing Wearcast.

A state is the charge and a factor on the resistance.
"""

from typing import Any

import numpy as np
import particles
from filterpy.monte_carlo import systematic_resample
from particles import distributions, state_space_models
from progpy import PrognosticsModel
from progpy.predictors import MonteCarlo
from progpy.state_estimators import ParticleFilter
from progpy.uncertain_data import MultivariateNormalDist
from serving import Task, serve


def voltage(cell: dict[str, float], charge: Any, factor: Any, current_a: float) -> Any:
    """Return the terminal voltage of the thesis's circuit, with its resistance times `factor`."""
    v_l, alpha, beta = cell["v_l"], cell["alpha"], cell["beta"]
    near_full = (cell["v_0"] - v_l) * np.exp(cell["gamma"] * (charge - 1))
    knee = (1 - alpha) * v_l * (np.exp(-beta) - np.exp(-beta * np.sqrt(np.maximum(charge, 0))))
    drop = current_a * cell["resistance_ohm"] * factor
    return v_l + alpha * v_l * (charge - 1) + near_full + knee - drop


class ProgPyCell(PrognosticsModel):
    """This class expresses the thesis's battery as a ProgPy model."""

    inputs, states = ["current"], ["charge", "factor"]
    outputs, events = ["voltage"], ["empty"]
    is_vectorized = True
    # ProgPy's output cannot see the input, so the present current is kept here. A filter counts
    # energy by the measured voltage, and a forecast by its own.
    work: dict[str, Any]
    current_a, measured_v, step_s = 0.0, None, 1.0

    def voltage(self, x: Any) -> Any:
        return voltage(self.work["circuit"], x["charge"], x["factor"], self.current_a)

    def next_state(self, x: Any, u: Any, dt: float) -> Any:
        energy_j = (self.measured_v or self.voltage(x)) * u["current"] * self.step_s * dt
        charge = x["charge"] - energy_j / self.work["circuit"]["energy_j"]
        return self.StateContainer(np.array([np.atleast_1d(charge), np.atleast_1d(x["factor"])]))

    def output(self, x: Any) -> Any:
        return self.OutputContainer(np.atleast_2d(self.voltage(x)))

    def event_state(self, x: Any) -> dict[str, float]:
        return {"empty": self.voltage(x) - self.work["cutoff_v"]}

    def threshold_met(self, x: Any) -> dict[str, bool]:
        return {"empty": self.event_state(x)["empty"] <= 0}


class ParticlesCell(state_space_models.StateSpaceModel):
    """This class expresses the thesis's battery as a state-space model for `particles`."""

    def PX0(self) -> Any:  # noqa: N802
        return distributions.MvNormal(np.array(self.mean), cov=np.array(self.covariance))

    def PX(self, t: int, xp: Any) -> Any:  # noqa: N802
        volts, current_a, charge_walk, factor_walk, _ = self.readings[t]
        charge = xp[:, 0] - volts * current_a / self.circuit["energy_j"]
        return distributions.IndepProd(
            distributions.Normal(charge, charge_walk), distributions.Normal(xp[:, 1], factor_walk)
        )

    def PY(self, t: int, xp: Any, x: Any) -> Any:  # noqa: N802
        _, current_a, _, _, noise_v = self.readings[t]
        return distributions.Normal(voltage(self.circuit, *x.T, current_a), noise_v)


def _progpy_start(work: dict[str, Any], walks: Any, seed: int) -> tuple[Any, Any]:
    np.random.seed(seed)
    cell = ProgPyCell(process_noise=dict(zip(ProgPyCell.states, walks, strict=True)))
    cell.work = work
    return cell, MultivariateNormalDist(cell.states, work["mean"], np.array(work["covariance"]))


def progpy_filter(work: dict[str, Any]) -> Task:
    """Return a task that runs ProgPy's particle filter and answers with the final charge."""

    def task(seed: int) -> Any:
        cell, prior = _progpy_start(work, work["readings"][0][2:4], seed)
        # It resamples as the others do.
        options = {"resample_fcn": systematic_resample, "measurement_noise": {"voltage": 1.0}}
        peer = ParticleFilter(cell, prior, num_particles=work["count"], t0=0, **options)
        walks, noise = cell.parameters["process_noise"], peer.parameters["measurement_noise"]

        def run() -> float:
            for second, reading in enumerate(work["readings"], start=1):
                cell.measured_v, cell.current_a = reading[:2]
                walks["charge"], walks["factor"], noise["voltage"] = reading[2:]
                peer.estimate(second, {"current": cell.current_a}, {"voltage": cell.measured_v})
            return peer.x.mean["charge"]

        return run

    return task


def particles_filter(work: dict[str, Any]) -> Task:
    """Return a task that runs the bootstrap filter of `particles` and answers with the charge."""

    def task(seed: int) -> Any:
        np.random.seed(seed)
        volts = [reading[0] for reading in work["readings"]]
        peer = particles.SMC(
            state_space_models.Bootstrap(ParticlesCell(**work), volts), N=work["count"]
        )

        def run() -> float:
            peer.run()
            return peer.W @ peer.X[:, 0]

        return run

    return task


def progpy_forecast(work: dict[str, Any]) -> Task:
    """Return a task that runs ProgPy's Monte Carlo predictor and answers with the mean life."""

    def task(seed: int) -> Any:
        cell, prior = _progpy_start(work, work["walks"], seed)
        cell.current_a, cell.step_s = work["current_a"], work["step_s"]
        load = cell.InputContainer({"current": cell.current_a})

        def run() -> float:
            result = MonteCarlo(cell).predict(
                prior, lambda t, x=None: load, dt=1.0, n_samples=work["count"], save_freq=1e9
            )
            # ProgPy gives the end of the step in which the event came.
            return (result.time_of_event.mean["empty"] - 0.5) * cell.step_s

        return run

    return task


if __name__ == "__main__":
    serve(progpy_filter, particles_filter, progpy_forecast)
