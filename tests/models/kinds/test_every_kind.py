"""What each kind tells while it learns, and what it keeps when it is recalibrated."""

import numpy as np
import pytest

from tests.models.kinds.degradation.units import unit_rows
from tests.support import monitor_with, on_channel, readings, replay
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery, Event
from wearcast_models.kinds.fuel_cell import FuelCell
from wearcast_models.kinds.pv import Pv
from wearcast_models.kinds.pv.simulator import field_system

STACK = next(iter(FuelCell.simulate(1, seed=1).histories)).rows
MODULE = next(iter(Pv.simulate(1, seed=1).histories)).rows
FIELD = field_system(1, 0.08, 2).rows

# The kind, its settings, its readings, and a column with the factor that a new sensor puts on it.
CASES = {
    "degradation": ("degradation", {"threshold": 1}, unit_rows("linear", until=0.7), 1, 0.8),
    "fuel cell": ("fuel_cell", {"forecast_every": "6h"}, STACK[: len(STACK) * 3 // 4], 1, 1.02),
    "flash tests": ("pv", {}, MODULE[: len(MODULE) * 3 // 4], 2, 1.2),
    "field": ("pv", {}, FIELD, 3, 0.6),
}


@pytest.mark.parametrize("case", CASES)
def test_learning_says_how_far_it_has_come(case):
    kind, settings, rows, *_ = CASES[case]
    forecasts = on_channel(replay(monitor_with(kind, **settings), rows[:300]), "forecasts")
    progress = [each["learning"]["progress"] for each in forecasts if each["status"] == "learning"]
    assert progress == sorted(progress)
    assert 0.5 <= progress[-1] < 1
    assert forecasts[-1]["status"] != "learning"


@pytest.mark.parametrize("case", CASES)
def test_a_recalibrated_sensor_keeps_the_pace_of_wear_and_raises_no_fault(case):
    kind, settings, rows, column, factor = CASES[case]
    monitor, cut = monitor_with(kind, **settings), len(rows) * 5 // 6
    usual = on_channel(replay(monitor, rows), "forecasts")[-1]
    changed = rows[cut:].copy()
    if kind == "degradation":
        changed[:, column] += factor - 1
    else:
        changed[:, column] *= factor
    pipeline, event = Pipeline([monitor]), Event("recalibrated", rows[cut - 1, 0], False, "log", 1)
    blocks = readings(rows[:cut]), event, readings(changed)
    records = [each for block in blocks for each in pipeline.apply(Delivery(monitor, "A", block))]
    forecasts = on_channel(records, "forecasts")
    last = forecasts[-1]

    def pace(forecast):
        health = forecast["health"]
        return (health["failure_level"] - health["value"]) / forecast["rul"]["p50"]

    assert on_channel(records, "alarms") == []
    assert all(each["status"] != "learning" for each in forecasts[len(forecasts) // 2 :])
    assert pace(last) == pytest.approx(pace(usual), rel=0.3)
    if kind == "pv":
        assert last["health"]["value"] == pytest.approx(usual["health"]["value"], abs=0.025)
