"""Tests how the `pv` kind moves between its forms of input, and reports one that is of no use."""

import numpy as np
import pytest

from tests.support import monitor_with, on_channel, replay
from wearcast_models.kinds.pv.simulator import field_system

FIELD = field_system(1, 0.08, 2).rows


def test_it_goes_on_from_a_flash_test_to_the_field_and_back():
    tests = np.full((3, 6), np.nan)
    tests[:, 0], tests[:, 2] = [-1, FIELD[-1, 0] + 1e7, FIELD[-1, 0] + 2e7], [400, 310, 300]
    rows = np.vstack((tests[:1], FIELD, tests[1:]))
    forecasts = on_channel(replay(monitor_with("pv"), rows), "forecasts")
    assert forecasts[-3]["health"]["value"] == pytest.approx(0.15, abs=0.03)
    assert (forecasts[-1]["signal"]["measured"], forecasts[-1]["status"]) == (0.25, "failed")


def test_it_carries_a_given_loss_over_to_flash_tests():
    rows = np.full((8, 6), np.nan)
    rows[:, 0], rows[:4, 1], rows[4:, 2] = range(1, 9), [0, 0.04, 0.08, 0.1], [90, 86, 82, 78]
    last = on_channel(replay(monitor_with("pv"), rows), "forecasts")[-1]
    assert (last["signal"]["measured"], last["status"]) == (0.22, "failed")


def test_it_says_when_it_has_seen_no_sun_for_months():
    rows = FIELD[:1500].copy()
    rows[500:, 4] /= 1000
    (alarm,) = on_channel(replay(monitor_with("pv"), rows), "alarms")
    assert (alarm["rule"], "irradiance" in alarm["message"]) == ("sensor", True)
