"""FilterPy's side of kalman.py. It reads the work as JSON, and needs nothing from Wearcast."""

import json
import math
import sys
import time
from typing import Any

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter, ExtendedKalmanFilter

_REPEATS = 3


def extended(work: dict[str, Any]) -> tuple[float, float]:
    open_circuit, tafel, exchange, resistance, transport, limiting = work["curve"]
    step_s, intensity, swing_time_s, swing_variance = work["stack_step"]
    kept = math.exp(-step_s / swing_time_s)

    def voltage(state: Any, current: float) -> Any:
        level = state[0] + state[2]
        losses = tafel * math.log(1 + current / exchange) + resistance * (1 + level) * current
        losses -= transport * math.log(1 - current / (limiting * (1 - level)))
        return np.array([open_circuit - losses])

    def gradient(state: Any, current: float) -> Any:
        left = 1 - state[0] - state[2]
        slope = -current * (resistance + transport / (left * (limiting * left - current)))
        return np.array([[slope, 0.0, slope]])

    peer = ExtendedKalmanFilter(dim_x=3, dim_z=1)
    peer.x, peer.P = np.zeros(3), np.diag(work["stack_variances"])
    peer.F = np.array([[1, step_s, 0], [0, 1, 0], [0, 0, kept]])
    peer.Q = np.diag([0, 0, swing_variance * (1 - kept**2)])
    peer.Q[:2, :2] = intensity * np.array([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]])
    peer.R = np.array([[work["stack_noise"] ** 2]])
    start = time.process_time()
    for volts, current in work["stack_readings"]:
        peer.predict()
        peer.update(np.array([volts]), gradient, voltage, args=(current,), hx_args=(current,))
    step_us = 1e6 * (time.process_time() - start) / len(work["stack_readings"])
    return step_us, float(peer.x[0] + peer.x[2])


def ensemble(work: dict[str, Any]) -> tuple[float, float]:
    def advance(member: Any, log_age_step: float) -> Any:
        return np.array([member[0] + math.exp(member[1]) * log_age_step, member[1], member[2]])

    def loss(member: Any) -> Any:
        return np.array([1 - math.exp(-member[2] - math.exp(member[0]))])

    np.random.seed(0)
    members = np.array(work["members"])
    peer = EnsembleKalmanFilter(
        members.mean(axis=0), np.cov(members.T), 1, 1.0, len(members), loss, advance
    )
    peer.sigmas, peer.R = members, np.array([[work["loss_noise"] ** 2]])
    variances = np.diag(np.square(work["wanders"]))
    start = time.process_time()
    for step, reading in zip(work["log_age_steps"], work["losses"], strict=True):
        peer.dt, peer.Q = step, step * variances
        peer.predict()
        peer.update(np.array([reading]))
    step_us = 1e6 * (time.process_time() - start) / len(work["losses"])
    return step_us, float(np.mean([loss(member) for member in peer.sigmas]))


if __name__ == "__main__":
    given = json.load(sys.stdin)
    best = {run.__name__: min(run(given) for _ in range(_REPEATS)) for run in (extended, ensemble)}
    print(json.dumps(best))
