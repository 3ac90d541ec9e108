"""Runs the FilterPy side of kalman.py, without importing Wearcast."""

import math
from typing import Any

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter, ExtendedKalmanFilter
from serving import Task, serve


def extended(work: dict[str, Any]) -> Task:
    """Return a task that runs FilterPy's extended Kalman filter and answers with the ageing."""
    open_circuit, tafel, exchange, resistance, transport, limiting = work["curve"]

    def voltage(state: Any, current: float) -> Any:
        level = state[0] + state[2]
        losses = tafel * math.log(1 + current / exchange) + resistance * (1 + level) * current
        losses -= transport * math.log(1 - current / (limiting * (1 - level)))
        return np.array([open_circuit - losses])

    def gradient(state: Any, current: float) -> Any:
        left = 1 - state[0] - state[2]
        slope = -current * (resistance + transport / (left * (limiting * left - current)))
        return np.array([[slope, 0.0, slope]])

    def task(_: int) -> Any:
        peer = ExtendedKalmanFilter(dim_x=3, dim_z=1)
        peer.x, peer.P = np.array(work["mean"]), np.array(work["covariance"])
        peer.F, peer.Q = np.eye(3), np.zeros((3, 3))

        def run() -> float:
            for volts, current, step_s, intensity, swing, noise, is_applied in work["readings"]:
                kept = math.exp(-step_s / work["swing_time_s"])
                peer.F[0, 1], peer.F[2, 2] = step_s, kept
                peer.Q[0, 0], peer.Q[1, 1] = intensity * step_s**3 / 3, intensity * step_s
                peer.Q[0, 1] = peer.Q[1, 0] = intensity * step_s**2 / 2
                peer.Q[2, 2], peer.R[0, 0] = swing * (1 - kept**2), noise
                peer.predict()
                if is_applied:
                    at = (current,)
                    peer.update(np.array([volts]), gradient, voltage, args=at, hx_args=at)
            return peer.x[0]

        return run

    return task


def ensemble(work: dict[str, Any]) -> Task:
    """Return a task that runs FilterPy's ensemble filter and answers with a module's power loss."""

    def advance(member: Any, log_age_step: float) -> Any:
        return np.array([member[0] + math.exp(member[1]) * log_age_step, member[1], member[2]])

    def loss(member: Any) -> Any:
        return np.array([1 - math.exp(-member[2] - math.exp(member[0]))])

    def task(seed: int) -> Any:
        np.random.seed(seed)
        members, variances = np.array(work["members"]), np.diag(np.square(work["wanders"]))
        peer = EnsembleKalmanFilter(
            members.mean(axis=0), np.cov(members.T), 1, 1.0, len(members), loss, advance
        )
        peer.sigmas, peer.R = members, np.array([[work["noise"] ** 2]])

        def run() -> float:
            for step, reading in zip(work["log_age_steps"], work["losses"], strict=True):
                peer.dt, peer.Q = step, step * variances
                peer.predict()
                peer.update(np.array([reading]))
            return np.mean([loss(member) for member in peer.sigmas])

        return run

    return task


if __name__ == "__main__":
    serve(extended, ensemble)
