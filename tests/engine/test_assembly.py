"""Checks that signals which arrive separately give the same results as complete readings."""

import math

import numpy as np
import pytest

from tests.engine.test_stages import alarms, feed, rejected
from tests.engine.toy import Toy, toy_monitor
from tests.support import readings, replay
from wearcast_models.kind import Input


def received_by_kind(rows, cuts=(), finish=True, **settings):
    """Return what reaches a kind that needs three of its four inputs, and the records."""
    received = []

    class Turbine(Toy):
        inputs = tuple(map(Input, ("heat", "ambient", "rpm", "power")))
        needs = (("heat", "ambient", "rpm"),)

        def condition(self, state, readings):
            received.extend(readings.tolist())
            return readings

    monitor = toy_monitor(Turbine, rul_window=1, **settings)
    records = replay(monitor, rows, cuts=cuts) if finish else feed(monitor, readings(rows))[1]
    return np.array(received), records


def complete_rows(count=30, step=600):
    values = np.random.default_rng(0).uniform(1, 9, (count, 4))
    return np.column_stack((np.arange(count) * step, values))


def partial_rows(rows, skews=(0, 0, 0, 0)):
    apart = np.full((len(rows), 4, 5), math.nan)
    for column, skew in enumerate(skews):
        apart[:, column, 0], apart[:, column, column + 1] = rows[:, 0] + skew, rows[:, column + 1]
    return apart.reshape(-1, 5)


@pytest.mark.parametrize("lateness", [0, 700])
@pytest.mark.parametrize("skews", [(0, 0, 0, 0), (0, 2, 4, 9), (0, 0.12, -0.04, 0.08)])
def test_partial_rows_are_joined_and_a_missing_value_stays_missing(skews, lateness):
    rows = complete_rows()
    rows[[0, 7], 1] = rows[12, 4] = math.nan
    rows[20:, 0] += 9e6
    received, records = received_by_kind(
        partial_rows(rows, skews), cuts=range(0, 120, 3), lateness=lateness
    )
    np.testing.assert_array_equal(received, rows)
    assert (rejected(records), alarms(records)) == ([], [])


def test_a_reading_is_released_with_its_last_partial_row():
    received, _ = received_by_kind(partial_rows(complete_rows()), finish=False)
    np.testing.assert_array_equal(received, complete_rows())


@pytest.mark.parametrize("step", [600, 1])
@pytest.mark.parametrize("start", [1, 2, 3])
def test_a_feed_that_is_met_in_the_middle_of_a_reading(start, step):
    rows = complete_rows(step=step)
    received, records = received_by_kind(partial_rows(rows, (0, 0.01, 0.02, 0.03))[start:])
    np.testing.assert_array_equal(received[-25:], rows[-25:])
    assert rejected(records) == []


def test_a_feed_that_falls_apart_later_loses_a_reading_at_most():
    rows = complete_rows()
    received, records = received_by_kind(np.vstack((rows[:10], partial_rows(rows[10:]))))
    np.testing.assert_array_equal(received[11:], rows[11:])
    assert [code for code, _ in rejected(records)] == ["duplicate"] * 3


def test_tables_of_which_one_lags_are_joined_within_lateness_and_else_named():
    rows = complete_rows(600)
    first, second = rows.copy(), rows.copy()
    first[:, 3:] = second[:, 1:3] = math.nan
    arrivals = np.vstack((first, second))[np.argsort([*range(600), *np.arange(600) + 2.5])]
    np.testing.assert_array_equal(received_by_kind(arrivals, lateness="1h")[0], rows)
    messages = [
        record.fields["message"]
        for record in received_by_kind(arrivals)[1]
        if record.channel == "alarms"
    ]
    assert "raise `lateness` to over 20 minutes" in messages[-1]


def test_a_signal_that_is_sent_on_change_is_carried_until_it_has_been_silent_too_long():
    rows = complete_rows(700)
    rows[:, 2] = np.arange(700) // 10
    sent = rows.copy()
    sent[(np.arange(700) % 10 > 0) | (np.arange(700) > 300), 2] = math.nan
    received, records = received_by_kind(sent, cuts=range(0, 700, 70))
    np.testing.assert_array_equal(received[20:310], rows[20:310])
    assert np.flatnonzero(~np.isnan(received[:, 2]))[-1] == 300 + 144
    assert [alarm[:2] for alarm in alarms(records)] == [("sensor", "firing")]
    np.testing.assert_array_equal(received_by_kind(sent, hold="2h")[0][:310], rows[:310])
    np.testing.assert_array_equal(received_by_kind(sent, hold=0)[0], sent)


def test_dropouts_and_dead_sensors_are_not_covered_up():
    rows = complete_rows(2000)
    rows[np.random.default_rng(1).random(2000) < 0.08, 1] = rows[1500:, 3] = math.nan
    np.testing.assert_array_equal(received_by_kind(rows)[0], rows)
