import pytest

from wearcast.engine.records import describe_duration
from wearcast.fleet_status.formatting import TimeAxis, describe_rul
from wearcast_models.settings import DAY_S, HOUR_S, YEAR_S

DATES, HOURS, CYCLES = TimeAxis(True, "s"), TimeAxis(False, "h"), TimeAxis(False, "cycle")


def rul_text(axis, p05, p50, p95):
    time = "2026-03-01T00:00:00Z" if axis.stamped else 0.0
    rul = {"p05": p05, "p50": p50, "p95": p95}
    return describe_rul({"status": "degrading", "time": time, "rul": rul}, axis)


@pytest.mark.parametrize(
    ("axis", "low", "high", "life", "failure"),
    [
        (CYCLES, 80, 95, "80 to 95 cycles", "cycle 80 to 95"),
        (CYCLES, 80, 80, "80 cycles", "cycle 80"),
        (CYCLES, 80, None, "80 cycles to beyond the horizon", "cycle 80 or later"),
        (HOURS, 30, 72, "30 hours to 3 days", "30 to 72 h"),
        (DATES, 21 * DAY_S, 52 * DAY_S, "21 to 52 days", "22 Mar to 22 Apr 2026"),
        (DATES, 21 * DAY_S, 365 * DAY_S, "21 to 365 days", "22 Mar 2026 to 1 Mar 2027"),
        (DATES, 3 * YEAR_S, 3.5 * YEAR_S, "3 to 3.5 years", "Feb to Aug 2029"),
        (DATES, 3 * HOUR_S, 27 * HOUR_S, "3 to 27 hours", "1 Mar 2026, 03:00 to 2 Mar 2026, 03:00"),
    ],
)
def test_a_range_says_a_shared_unit_or_year_once(axis, low, high, life, failure):
    text = rul_text(axis, low, low, high)
    assert (text.life_interval, text.failure_interval) == (life, failure)


@pytest.mark.parametrize("axis", [DATES, CYCLES])
def test_life_left_is_worded_as_in_the_alarms(axis):
    for size in (1, 60, HOUR_S, DAY_S, YEAR_S):
        for ticks in (1.99 * size, 2 * size, 9.96 * size, 1234.5 * size):
            assert rul_text(axis, ticks, ticks, ticks).life == describe_duration(ticks, axis.unit)


def test_a_failure_that_is_due_has_a_flag():
    assert rul_text(CYCLES, 0, 0, 0.01).is_failure_due
    assert not rul_text(CYCLES, 0, 0, 1).is_failure_due
