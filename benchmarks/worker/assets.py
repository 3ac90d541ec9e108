"""Simulates a few assets up to mid-life, which the benchmark copies to make large fleets."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from tests.support import monitor_with, readings, replay
from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import AssetState, Pipeline
from wearcast.engine.stages.messages import Delivery
from wearcast.kinds import load_kind
from wearcast_models.arrays import Rows
from wearcast_models.kinds.bearing.settings import TEMPERATURE
from wearcast_models.kinds.bearing.simulator import FAULT_SHAPES, STEP_S, simulate_scada

READINGS_PER_DAY = 144
# Ages are in readings. Six hours after these, the whole fleet's daily forecast is due.
WATCHED_AGE, LEARNING_AGE = 95 * READINGS_PER_DAY + 108, 80 * READINGS_PER_DAY + 108
_FAULTY_TEMPLATE_ASSETS, _ONE_FAULTY_IN = 50, 20


class TemplateAsset(NamedTuple):
    """Holds a simulated asset's state in mid-life, and its readings from then on."""

    state: AssetState
    # The readings that it has yet to send.
    rows: Rows


class FleetTemplate(NamedTuple):
    """Describes a fleet of any size, which is made by repeating `template_assets`."""

    monitor: Monitor
    stamped: bool
    template_assets: list[TemplateAsset]


def batteries(age=300):
    """Return a template of 20 cells that have each had `age` readings."""
    simulation = load_kind("battery").simulate(20, seed=1)
    monitor = monitor_with("battery", simulation.model, **simulation.settings)
    template_assets = [_aged(monitor, history.rows, age, False) for history in simulation.histories]
    return FleetTemplate(monitor, False, template_assets)


def healthy_turbines(age):
    """Return a template of healthy turbines that have each had `age` readings."""
    monitor = monitor_with("bearing")
    logs = (simulate_scada(120, np.random.default_rng(seed)) for seed in range(_ONE_FAULTY_IN - 1))
    return FleetTemplate(monitor, True, [_aged(monitor, rows, age, True) for rows in logs])


@functools.cache
def turbines(span):
    """Return a template in which one turbine in 20 is due an alarm within `span` readings."""
    monitor, _, healthy = healthy_turbines(WATCHED_AGE)
    now = healthy[0].rows[0, 0]
    alarms = itertools.cycle([alarm for shape in FAULT_SHAPES for alarm in _alarms(monitor, shape)])
    template_assets = []
    for lead in np.linspace(0.05 * span, 0.95 * span, _FAULTY_TEMPLATE_ASSETS).astype(int):
        rows, alarm_row = next(alarms)
        rows = rows.copy()
        rows[:, 0] += now - rows[alarm_row - lead, 0]
        template_assets += [*healthy, _aged(monitor, rows, alarm_row - lead, True)]
    return FleetTemplate(monitor, True, template_assets)


def _alarms(monitor, shape):
    """Simulate a fault that reaches 12 K in 90 days. Pair its rows with each rule's first alarm."""
    rows = simulate_scada(250, np.random.default_rng(list(shape.encode())))
    life = np.maximum(np.arange(len(rows)) / READINGS_PER_DAY - 100, 0) / 90
    excess_k = np.minimum(12 * FAULT_SHAPES[shape](life), 25)
    rows[:, TEMPERATURE] = (rows[:, TEMPERATURE] + excess_k).round(2)
    fired = (
        record for record in replay(monitor, rows, stamped=True)[::-1] if record.channel == "alarms"
    )
    firsts = {record.fields["rule"]: record.ticks for record in fired}
    return [(rows, round((time - rows[0, 0]) / STEP_S)) for time in firsts.values()]


def _aged(monitor, rows, age, stamped):
    pipeline = Pipeline([monitor])
    pipeline.apply(Delivery(monitor, "original", readings(rows[:age], stamped)))
    return TemplateAsset(pipeline.states[monitor.name, "original"], rows[age:])
