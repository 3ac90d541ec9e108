"""Tests the contract that every built-in kind meets, and what its page in docs/kinds promises.

The contract runs on each kind's own simulator, for all the kinds in pyproject.toml. Learning and
recalibration differ between kinds, so a new kind needs a case of its own for each.

Two more parts of the contract are in tests/engine. test_batching.py cuts a life without outages
into blocks, and test_reference.py checks that each PMF sums to 1.
"""

import functools
import tomllib
from datetime import datetime
from itertools import islice
from typing import NamedTuple

import numpy as np
import pytest

from tests.models.kinds.degradation.units import unit_rows
from tests.support import ROOT, monitor_with, on_channel, readings, replay
from wearcast.engine.monitor import Monitor
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery, Event
from wearcast.kinds import load_kind
from wearcast_models.kind import History
from wearcast_models.kinds.fuel_cell import FuelCell
from wearcast_models.kinds.pv import Pv
from wearcast_models.kinds.pv.simulator import field_system
from wearcast_models.randomness import new_stream
from wearcast_models.settings import DAY_S, HOUR_S, TICKS_PER_UNIT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
KINDS = list(PROJECT["entry-points"]["wearcast.kinds"])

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


class SimulatedLife(NamedTuple):
    """A simulated asset's history, with the monitor that its simulator prescribes."""

    monitor: Monitor
    history: History
    stamped: bool

    @property
    def rows(self):
        return self.history.rows.copy()

    def replay(self, rows, cuts=()):
        return replay(self.monitor, rows, stamped=self.stamped, cuts=cuts)

    def replay_after(self, before, event_name, after):
        """Apply `before`, an event and `after`. Return the records from the event on."""
        pipeline = Pipeline([self.monitor])
        pipeline.apply(Delivery(self.monitor, "A", readings(before, self.stamped)))
        event = Event(event_name, after[0, 0], self.stamped, "log", 1)
        records = pipeline.apply(Delivery(self.monitor, "A", event))
        records += pipeline.apply(Delivery(self.monitor, "A", readings(after, self.stamped)))
        return records + pipeline.finish()

    def ticks(self, record):
        """Return a record's time in the unit of the rows."""
        if self.stamped:
            return datetime.fromisoformat(record["time"]).timestamp()
        return record["time"] * TICKS_PER_UNIT[self.monitor.settings.time_unit]


@functools.cache
def simulated_life(kind, number=0):
    """Return the simulated asset with this number, counting only those that fail."""
    simulation = load_kind(kind).simulate(10, seed=1)
    failing = (history for history in simulation.histories if history.failure_time is not None)
    monitor = monitor_with(kind, simulation.model, **simulation.settings)
    return SimulatedLife(monitor, next(islice(failing, number, None)), simulation.stamped)


@functools.cache
def records_of(kind, number=0):
    life = simulated_life(kind, number)
    return life.replay(life.rows)


def with_outages(rows):
    """Blank the first two rows and a later tenth of them, and drop another tenth altogether."""
    tenth = len(rows) // 10
    rows[:2, 1:] = rows[3 * tenth : 4 * tenth, 1:] = np.nan
    return np.delete(rows, np.s_[5 * tenth : 6 * tenth], axis=0)


def field_of(records, name):
    return [forecast[name] for forecast in on_channel(records, "forecasts")]


def health_of(records):
    return [health["value"] for health in field_of(records, "health")]


def alarm_changes(records):
    return [(alarm["rule"], alarm["state"]) for alarm in on_channel(records, "alarms")]


def open_alarms(records):
    return {rule for rule, state in dict(alarm_changes(records)).items() if state == "firing"}


def quarantines(records):
    """Return the messages of the critical `sensor` alarms, which name the kind's exception."""
    return [
        alarm["message"]
        for alarm in on_channel(records, "alarms")
        if (alarm["rule"], alarm["severity"]) == ("sensor", "critical")
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_records_through_outages_do_not_depend_on_blocks_or_restarts(kind):
    life = simulated_life(kind)
    rows = with_outages(life.rows)
    whole = life.replay(rows)
    # Single rows while the asset learns and as it fails, and uneven blocks in between.
    uneven = np.random.default_rng(0).integers(len(rows), size=25).tolist()
    cut = life.replay(rows, cuts=[*range(6), *uneven, *range(len(rows) - 5, len(rows))])
    assert "degrading" in field_of(whole, "status")
    assert [record.encoded for record in cut] == [record.encoded for record in whole]


@pytest.mark.heavy
@pytest.mark.parametrize("number", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_is_warned_of_before_it_happens(kind, number):
    life, records = simulated_life(kind, number), records_of(kind, number)
    start, failure = life.rows[0, 0], life.history.failure_time

    def open_before(time):
        return open_alarms([record for record in records if life.ticks(record.fields) < time])

    assert quarantines(records) == []
    assert open_before((start + failure) / 2) == set()
    assert "rul_low" in open_before(failure - 0.01 * (failure - start))


@pytest.mark.parametrize("kind", KINDS)
def test_no_probability_is_negative_and_quantiles_are_ordered(kind):
    records = [record for number in range(3) for record in records_of(kind, number)]
    forecasts = [forecast for forecast in on_channel(records, "forecasts") if forecast["rul"]]
    assert len(forecasts) > 30
    for forecast in forecasts:
        pmf, rul = forecast["pmf"], forecast["rul"]
        assert min(*pmf["mass"], pmf["beyond_horizon"]) >= 0
        # A null quantile lies beyond the horizon.
        quantiles = [np.inf if rul[name] is None else rul[name] for name in ("p05", "p50", "p95")]
        assert [0, *quantiles] == sorted([0, *quantiles])


@pytest.mark.parametrize("kind", KINDS)
def test_the_projected_quantiles_of_health_are_ordered(kind):
    life = simulated_life(kind)
    pipeline, rows = Pipeline([life.monitor]), life.rows[: len(life.rows) * 19 // 20]
    pipeline.apply(Delivery(life.monitor, "A", readings(rows, life.stamped)))
    (state,) = pipeline.states.values()
    ahead = np.linspace(0.01, 0.05, 5) * np.ptp(rows[:, 0])
    low, median, high = life.monitor.kind.project(
        state.snapshot.estimate.belief, ahead, new_stream(0)
    )
    assert np.all((low <= median) & (median <= high))
    assert low[0] < high[0]


@pytest.mark.parametrize("kind", KINDS)
def test_missing_rows_and_a_gap_do_not_quarantine_the_asset(kind):
    life = simulated_life(kind)
    records = life.replay(with_outages(life.rows))
    assert quarantines(records) == []
    assert on_channel(records, "rejected") == []
    assert "rul_low" in open_alarms(records)
    assert "sensor" not in open_alarms(records)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", KINDS)
def test_a_replaced_asset_starts_afresh(kind):
    life, first = simulated_life(kind), records_of(kind)
    # Forecasts keep to a grid, so the same life is repeated a whole number of days later.
    again = life.rows
    again[:, 0] += (np.ptp(again[:, 0]) // DAY_S + 1) * DAY_S
    second = life.replay_after(life.rows, "replaced", again)
    were_open = open_alarms(first)
    assert "rul_low" in were_open
    assert set(alarm_changes(second[: len(were_open)])) == {
        (rule, "resolved") for rule in were_open
    }
    # The RUL is left out, because the predictor's random stream goes on from the first life.
    for name in ("status", "health", "signal"):
        assert field_of(second, name) == field_of(first, name)


@pytest.mark.parametrize("case", CASES)
def test_learning_says_how_far_it_has_come(case):
    kind, settings, rows, *_ = CASES[case]
    forecasts = on_channel(replay(monitor_with(kind, **settings), rows[:300]), "forecasts")
    progress = [
        forecast["learning"]["progress"]
        for forecast in forecasts
        if forecast["status"] == "learning"
    ]
    assert progress == sorted(progress)
    assert 0.5 <= progress[-1] < 1
    assert forecasts[-1]["status"] != "learning"


# Under its simulator's monitor: how long a kind learns, in seconds, how many rows at the start lack
# the first input, and the progress that it reports last.
LEARNING = {
    "battery": (70, 70, 0),
    "bearing": (90 * DAY_S, 0, 89 / 90),
    "fuel_cell": (12 * HOUR_S, 0, 11 / 12),
    "machine": (2 * 12 * HOUR_S, 0, 2 / 3),
}


@pytest.mark.parametrize("kind", LEARNING)
def test_learning_reports_progress_and_ends_when_the_page_says(kind):
    life, (duration_s, incomplete_rows, last_progress) = simulated_life(kind), LEARNING[kind]
    rows = life.rows
    rows[:incomplete_rows, 1] = np.nan
    forecasts = on_channel(life.replay(rows), "forecasts")
    count = [forecast["status"] for forecast in forecasts].count("learning")
    learning = [forecast["learning"] for forecast in forecasts[:count]]
    progress = [report["progress"] for report in learning]
    assert progress == sorted(progress)
    assert progress[-1] == pytest.approx(last_progress, abs=0.015)
    assert all(report["waiting_for"] for report in learning)
    assert life.ticks(forecasts[count]) - rows[0, 0] == pytest.approx(duration_s, rel=0.01)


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
    records = [
        record for block in blocks for record in pipeline.apply(Delivery(monitor, "A", block))
    ]
    forecasts = on_channel(records, "forecasts")
    last = forecasts[-1]

    def wear_rate(forecast):
        health = forecast["health"]
        return (health["failure_level"] - health["value"]) / forecast["rul"]["p50"]

    assert on_channel(records, "alarms") == []
    assert all(forecast["status"] != "learning" for forecast in forecasts[len(forecasts) // 2 :])
    assert wear_rate(last) == pytest.approx(wear_rate(usual), rel=0.3)
    if kind == "pv":
        assert last["health"]["value"] == pytest.approx(usual["health"]["value"], abs=0.025)


def check_battery_restarts_its_filter(life):
    before, after = np.split(life.rows, [len(life.rows) * 5 // 6])
    after[:, 1] *= 1.02
    fresh = health_of(life.replay(after))
    records = life.replay_after(before, "recalibrated", after)
    assert health_of(records) == pytest.approx(fresh, abs=0.04)
    assert ("fault_detected", "firing") not in alarm_changes(records)
    # Without the event, the filter holds on to the charge that it has counted.
    assert health_of(life.replay(np.vstack((before, after))))[-1] < fresh[-1] - 0.1


def check_bearing_takes_the_new_level_as_normal(life):
    before, after = rows_until(life, 100), rows_until(life, 120)
    after = after[len(before) :]
    after[:, 1] += 10
    records = life.replay_after(before, "recalibrated", after)
    assert alarm_changes(records) == []
    assert set(field_of(records, "status")) == {"healthy"}
    assert np.mean(health_of(records)) == pytest.approx(0, abs=1.5)
    assert "fault_detected" in open_alarms(life.replay(np.vstack((before, after))))


def check_bearing_restarts_its_baseline(life):
    before = rows_until(life, 20)
    records = life.replay_after(before, "recalibrated", rows_until(life, 115)[len(before) :])
    forecasts = on_channel(records, "forecasts")
    learned = next(forecast for forecast in forecasts if forecast["status"] != "learning")
    assert forecasts[0]["learning"]["progress"] == 0
    assert (life.ticks(learned) - before[0, 0]) / DAY_S == pytest.approx(20 + 90, abs=1)


def check_machine_starts_as_if_first_seen(life):
    before, after = np.split(life.rows, [len(life.rows) * 5 // 6])
    after[:, 1 + life.monitor.input_names.index("bearing_c")] += 5
    records, fresh = life.replay_after(before, "recalibrated", after), life.replay(after)
    assert field_of(records, "status")[:3] == ["learning", "learning", "degrading"]
    for name in ("status", "health", "signal", "rul"):
        assert field_of(records, name) == field_of(fresh, name)


def rows_until(life, days):
    rows = life.rows
    return rows[rows[:, 0] < rows[0, 0] + days * DAY_S]


# The kinds that keep no rate of wear across a recalibration, and what they do instead.
RECALIBRATION = [
    ("battery", check_battery_restarts_its_filter),
    ("bearing", check_bearing_takes_the_new_level_as_normal),
    ("bearing", check_bearing_restarts_its_baseline),
    ("machine", check_machine_starts_as_if_first_seen),
]


@pytest.mark.parametrize(("kind", "check"), RECALIBRATION)
def test_a_recalibration_does_what_the_page_says(kind, check):
    check(simulated_life(kind))


def test_every_kind_has_a_case_of_learning_and_of_recalibration():
    in_both = {kind for kind, *_ in CASES.values()}
    assert in_both | set(LEARNING) == set(KINDS)
    assert in_both | {kind for kind, _ in RECALIBRATION} == set(KINDS)
