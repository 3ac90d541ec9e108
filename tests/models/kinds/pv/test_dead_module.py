"""Tests that a flash test with zero power counts as a failure."""

import numpy as np

from tests.support import monitor_with, on_channel, replay
from wearcast_models.settings import DAY_S


def test_a_module_that_flashes_no_power_has_failed():
    rows = np.full((14, 6), np.nan)
    rows[:, 0], rows[:, 2] = np.arange(1, 15) * 30 * DAY_S, 300 - 0.3 * np.arange(14)
    rows[10:, 2] = 0
    alarms = on_channel(replay(monitor_with("pv"), rows), "alarms")
    assert ("failed", "firing") in [(alarm["rule"], alarm["state"]) for alarm in alarms]
