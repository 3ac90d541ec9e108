"""These tests check the comparison of a turbine with the peers that share its weather."""

import numpy as np
import pytest

from tests.models.kinds.bearing.logs import (
    MONITOR,
    day_of,
    fired,
    healthy_log,
    ramp,
    replay_farm,
    rows_in_days,
    with_fault,
)
from tests.support import monitor_with, on_channel
from wearcast_models.kinds.bearing.settings import AMBIENT, TEMPERATURE

FARM = monitor_with("bearing", baseline="40d", farm="all")


def farm(count=4, days=110):
    logs = [healthy_log(days) for _ in range(count)]
    for number, rows in enumerate(logs):
        rows[:, [TEMPERATURE, AMBIENT]] += np.random.default_rng(number).normal(
            0, 0.1, (len(rows), 2)
        )
    return logs


def test_an_excess_that_all_peers_share_is_subtracted_and_reported():
    logs = farm(days=130)
    for rows in logs:
        rows[:, TEMPERATURE] += 3.5 * np.minimum(ramp(rows, 45, 50), 1)
    assert fired(replay_farm(MONITOR, logs[:1])[0])
    records = replay_farm(FARM, logs)[0]
    *earlier, health = (record["health"] for record in on_channel(records, "forecasts"))
    assert not fired(records)
    assert health["sisters"] > 1
    assert health["sisters"] == pytest.approx(
        np.median([past["own"] for past in earlier[-6:]]), abs=0.3
    )
    assert health["value"] == pytest.approx(health["own"] - health["sisters"], abs=1e-5)


def test_a_fault_on_every_turbine_still_shows():
    for records in replay_farm(FARM, [with_fault(rows, 50, 60) for rows in farm()]):
        assert day_of(fired(records)[0]) < 92
        assert "Its sisters run" in fired(records)[0]["message"]


def test_a_fault_stays_with_its_turbine_when_a_peer_stops_reporting():
    logs = farm()
    with_fault(logs[0], 50, 60)
    logs[3] = logs[3][: rows_in_days(55)]
    faulty, *others = replay_farm(FARM, logs)
    assert "Its sisters do not show it" in fired(faulty)[0]["message"]
    assert not any(map(fired, others))


def test_a_farm_of_two_is_monitored_without_peers():
    logs = farm(2, 70)
    with_farm, alone = (
        on_channel(replay_farm(monitor, logs)[0], "forecasts") for monitor in (FARM, MONITOR)
    )
    assert [record["health"] for record in with_farm] == [record["health"] for record in alone]


def test_a_drifting_ambient_sensor_is_a_sensor_fault_and_not_wear():
    logs = farm(days=130)
    logs[0][:, AMBIENT] -= 12 * ramp(logs[0], 50, 80)
    assert fired(replay_farm(MONITOR, logs[:1])[0])
    drifting, *others = replay_farm(FARM, logs)
    assert [record["rule"] for record in on_channel(drifting, "alarms")] == ["sensor"]
    assert "ambient sensor reads" in fired(drifting, "sensor")[0]["message"]
    assert not any(on_channel(records, "alarms") for records in others)


def test_peers_stand_in_for_a_dead_ambient_sensor_into_the_summer():
    logs = farm(3, 200)
    logs[0][rows_in_days(45) :, AMBIENT] = np.nan
    assert not fired(replay_farm(FARM, logs)[0])
