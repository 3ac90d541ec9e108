"""These helpers simulate turbine logs for the bearing's tests, and query the resulting records."""

import numpy as np

from tests.support import monitor_with, on_channel, readings
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery
from wearcast_models.kinds.bearing.settings import TEMPERATURE
from wearcast_models.kinds.bearing.simulator import FAULT_SHAPES, START_TIME, simulate_scada
from wearcast_models.settings import DAY_S

MONITOR = monitor_with("bearing", baseline="40d")


def healthy_log(days=80, seed=1):
    """Simulate a healthy turbine's ten-minute readings."""
    return simulate_scada(days, np.random.default_rng(seed))


def rows_in_days(number):
    """Return the number of ten-minute rows in this many days."""
    return round(number * 144)


def day_of(record):
    """Return a record's time in days since the start of the simulation."""
    return (record["time"] - START_TIME) / DAY_S


def ramp(rows, onset_day, days):
    """Return a value per row that is 0 until the onset, and then rises by 1 every `days`."""
    return np.maximum(np.arange(len(rows)) - rows_in_days(onset_day), 0) / rows_in_days(days)


def with_fault(rows, onset_day, life_days, shape="linear"):
    """Add a fault to `rows` in place, which reaches 12 K after `life_days`, and return them."""
    rows[:, TEMPERATURE] += 12 * FAULT_SHAPES[shape](ramp(rows, onset_day, life_days))
    return rows


def alarms(records):
    """Return the rule and state of each alarm record, in order."""
    return [(alarm["rule"], alarm["state"]) for alarm in on_channel(records, "alarms")]


def fired(records, rule="fault_detected"):
    """Return the alarm records in which this rule began to fire."""
    return [
        alarm
        for alarm in on_channel(records, "alarms")
        if (alarm["rule"], alarm["state"]) == (rule, "firing")
    ]


def replay_farm(monitor, logs):
    """Replay the logs as the turbines of one monitor, and return a list of records for each."""
    pipeline, records = Pipeline([monitor]), []
    for number, rows in enumerate(logs):
        records += pipeline.apply(Delivery(monitor, f"T{number}", readings(rows)))
    records += pipeline.finish()
    return [
        [record for record in records if record.fields["asset"] == f"T{number}"]
        for number in range(len(logs))
    ]
