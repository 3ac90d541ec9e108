"""These tests check the bearing kind's alarms and forecasts on the logs of real turbines."""

from datetime import UTC, datetime

import numpy as np
import pytest

from benchmarks.accuracy import bearing as accuracy
from benchmarks.accuracy import bearing_farm
from benchmarks.accuracy.scoring import coverage, load_histories
from tests.support import data_file, monitor_with, on_channel, replay
from wearcast_models.settings import DAY_S

pytestmark = pytest.mark.heavy


def histories(name, monitor):
    data_file(f"bearing/{name}")
    return load_histories(f"bearing/{name}", monitor)


@pytest.mark.parametrize("prepare", [lambda history: history, accuracy.without_reference])
def test_a_cracked_bearing_is_found_within_five_days_and_forecast_from_then_on(prepare):
    monitor = monitor_with("bearing")
    (history,) = histories("wt23.csv", monitor)
    records = replay(monitor, prepare(history).rows)

    (alarm,) = [
        record for record in on_channel(records, "alarms") if record["rule"] == "fault_detected"
    ]
    assert alarm["state"] == "firing"
    assert 0 < alarm["time"] - accuracy.WT23_FAULT_TIME < 5 * DAY_S
    later = [
        record for record in on_channel(records, "forecasts") if record["time"] >= alarm["time"]
    ]
    assert len(later) > 40
    assert all(forecast["pmf"] for forecast in later)


@pytest.mark.parametrize(
    ("name", "settings"), [("care_b21.csv", {}), ("haute_borne.csv", {"baseline": "60d"})]
)
def test_healthy_turbines_are_monitored_and_raise_no_fault(name, settings):
    monitor = monitor_with("bearing", **settings)
    for history in histories(name, monitor):
        records = replay(monitor, history.rows)
        assert {record["status"] for record in on_channel(records, "forecasts")} == {
            "learning",
            "healthy",
        }
        assert {record["rule"] for record in on_channel(records, "alarms")} <= {"sensor"}


def test_added_faults_give_a_month_of_warning_and_calibrated_intervals():
    monitor = monitor_with("bearing")
    (healthy,) = histories("care_b21.csv", monitor)
    fleet = [
        history
        for shape in accuracy.SHAPES
        for history in accuracy.with_faults([healthy], shape, 2, 5)
    ]

    leads_days, points, _ = accuracy.score_faults(monitor, fleet)

    assert np.median(leads_days) > 30
    assert coverage(points) >= 0.8


@pytest.mark.parametrize(
    ("start", "farm", "max_rate"),
    [
        (bearing_farm.JANUARY, "all", 0.3),
        pytest.param(bearing_farm.JULY, "all", 0.3, marks=pytest.mark.slow),
        pytest.param(bearing_farm.JANUARY, None, 0.5, marks=pytest.mark.slow),
        pytest.param(bearing_farm.JULY, None, 0.5, marks=pytest.mark.slow),
    ],
)
def test_a_real_farm_raises_few_alarms_and_its_hot_generator_is_found(start, farm, max_rate):
    data_file("bearing/edp.csv.gz")
    score = bearing_farm.score_farm(start, farm)
    assert score["fault_detected"] / score["years"] <= max_rate
    assert score["T06"] < datetime(2016, 8, 13, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(("farm", "min_days"), [("all", 90), (None, 20)])
def test_a_fault_that_grows_with_the_first_summer_is_not_learned_away(farm, min_days):
    data_file("bearing/edp.csv.gz")
    assert bearing_farm.lead_days("T01", 120, 150, farm) >= min_days
