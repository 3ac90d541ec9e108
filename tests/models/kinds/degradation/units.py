"""These helpers make and monitor degrading units whose curves and lives are known exactly."""

import numpy as np

from tests.support import monitor_with, on_channel, replay
from wearcast_models.kind import History
from wearcast_models.kinds.degradation import Degradation

SHAPES = {
    "linear": lambda phase: phase,
    "exponential": lambda phase: np.expm1(4 * phase) / np.expm1(4),
    "power_law": lambda phase: phase**0.5,
    "knee": lambda phase: 0.2 * phase + 0.8 * _ramp(phase) / _ramp(1.0),
}


def _ramp(phase):
    return np.logaddexp(0, (phase - 0.7) / 0.05)


def unit_rows(shape, life=200.0, until=1.0, noise=0.005, readings=200, seed=0):
    """Return noisy (time, value) rows that rise from 0 to 1 over `life`, cut at share `until`."""
    times = np.linspace(0, until * life, round(until * readings) + 1)
    values = SHAPES[shape](times / life) + np.random.default_rng(seed).normal(0, noise, times.size)
    return np.column_stack((times, values))


def fleet(shape, count, seed=0, **options):
    """Return the histories of `count` units of one shape, with log-normal lives around 200."""
    lives = 200 * np.exp(np.random.default_rng(seed).normal(0, 0.2, count))
    return [
        History(f"{shape}{index}", unit_rows(shape, life, seed=seed + index, **options), life)
        for index, life in enumerate(lives)
    ]


def fit(histories, threshold=1.0, **settings):
    """Return a degradation model fitted on the histories."""
    monitor = monitor_with("degradation", threshold=threshold, **settings)
    return Degradation.fit(histories, monitor.settings)


def run_monitor(rows, model=None, threshold=1.0, **settings):
    """Replay one unit's rows. Return its forecasts, and its alarms as (rule, state, time)."""
    records = replay(monitor_with("degradation", model, threshold=threshold, **settings), rows)
    alarms = [
        (alarm["rule"], alarm["state"], alarm["time"]) for alarm in on_channel(records, "alarms")
    ]
    return on_channel(records, "forecasts"), alarms


def last_rul(rows, model=None, **settings):
    """Return the RUL forecast at the last row. Earlier forecasts are not due, which saves time."""
    forecasts, _ = run_monitor(rows, model, forecast_every=rows[-1, 0], **settings)
    assert forecasts[-1]["time"] == rows[-1, 0]
    return forecasts[-1]["rul"]
