"""Simulated assets in mid-life, of which `benchmarks.worker` makes fleets by copying."""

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
# In readings. Six hours after these, the whole fleet's daily forecast is due.
WATCHED_AGE, LEARNING_AGE = 95 * READINGS_PER_DAY + 108, 80 * READINGS_PER_DAY + 108
_FAULTY_TEMPLATE_ASSETS, _ONE_FAULTY_IN = 50, 20


class TemplateAsset(NamedTuple):
    state: AssetState
    # The readings that it has yet to send.
    rows: Rows


class FleetTemplate(NamedTuple):
    """A fleet repeats `template_assets` for as long as it takes."""

    monitor: Monitor
    stamped: bool
    template_assets: list[TemplateAsset]


def batteries(age=300):
    simulation = load_kind("battery").simulate(20, seed=1)
    monitor = monitor_with("battery", simulation.model, **simulation.settings)
    template_assets = [_aged(monitor, history.rows, age, False) for history in simulation.histories]
    return FleetTemplate(monitor, False, template_assets)


def healthy_turbines(age):
    monitor = monitor_with("bearing")
    logs = (simulate_scada(120, np.random.default_rng(seed)) for seed in range(_ONE_FAULTY_IN - 1))
    return FleetTemplate(monitor, True, [_aged(monitor, rows, age, True) for rows in logs])


@functools.cache
def turbines(span):
    """One in twenty is faulty, and due to raise one of its alarms within `span` readings."""
    monitor, _, healthy = healthy_turbines(WATCHED_AGE)
    now = healthy[0].rows[0, 0]
    alarms = itertools.cycle([x for shape in FAULT_SHAPES for x in _alarms(monitor, shape)])
    template_assets = []
    for lead in np.linspace(0.05 * span, 0.95 * span, _FAULTY_TEMPLATE_ASSETS).astype(int):
        rows, alarm_row = next(alarms)
        rows = rows.copy()
        rows[:, 0] += now - rows[alarm_row - lead, 0]
        template_assets += [*healthy, _aged(monitor, rows, alarm_row - lead, True)]
    return FleetTemplate(monitor, True, template_assets)


def _alarms(monitor, shape):
    """A fault that takes 90 days to reach 12 K, with the row of each rule's first alarm."""
    rows = simulate_scada(250, np.random.default_rng(list(shape.encode())))
    life = np.maximum(np.arange(len(rows)) / READINGS_PER_DAY - 100, 0) / 90
    excess_k = np.minimum(12 * FAULT_SHAPES[shape](life), 25)
    rows[:, TEMPERATURE] = (rows[:, TEMPERATURE] + excess_k).round(2)
    fired = (x for x in replay(monitor, rows, stamped=True)[::-1] if x.channel == "alarms")
    firsts = {record.fields["rule"]: record.ticks for record in fired}
    return [(rows, round((time - rows[0, 0]) / STEP_S)) for time in firsts.values()]


def _aged(monitor, rows, age, stamped):
    pipeline = Pipeline([monitor])
    pipeline.apply(Delivery(monitor, "original", readings(rows[:age], stamped)))
    return TemplateAsset(pipeline.states[monitor.name, "original"], rows[age:])
