"""An infrastructure error ends the process. An asset's error quarantines that asset alone."""

import errno

import pytest

from tests.engine.test_stages import event, feed, rows
from tests.engine.toy import BREAKS, Toy, ToyWithPeers, toy_monitor
from tests.support import on_channel, readings, store_and_load
from wearcast.errors import StateError
from wearcast_models.settings import DAY_S

METHODS = [
    *("start_condition", "condition", "recalibrate_condition"),
    *("start_track", "track", "recalibrate_track", "tell_sisters", "hear_sisters", "estimate"),
    "predict",
]


def run_with_failing(method, error):
    def fail(*_, **__):
        raise error

    def estimate(self, state):
        return super(ToyWithPeers, self).estimate(state)

    kind = type("Failing", (ToyWithPeers,), {"estimate": estimate, method: fail})
    blocks = readings(rows([0, 1, DAY_S])), event("recalibrated", DAY_S + 1)
    pipeline, records = feed(toy_monitor(kind, farm="all"), *blocks)
    return records + pipeline.finish()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "full"), MemoryError(), StateError("a chunk is missing")]
)
def test_an_infrastructure_error_is_raised_from_every_method_of_a_kind(method, error, caplog):
    with pytest.raises(type(error)):
        run_with_failing(method, error)
    assert caplog.records == []


@pytest.mark.parametrize("method", METHODS)
def test_any_other_error_quarantines_the_asset_and_its_traceback_is_logged_once(method, caplog):
    records = run_with_failing(method, ArithmeticError("x" * 300 + " the end"))

    (alarm,) = [record for record in on_channel(records, "alarms") if record["rule"] == "sensor"]
    assert (alarm["rule"], alarm["severity"], alarm["cause"]) == ("sensor", "critical", "set_aside")
    (logged,) = caplog.records
    assert "monitor 'toy' failed for asset 'A'" in logged.getMessage()
    assert ", in fail\n" in caplog.text
    assert "the end" in caplog.text


def test_the_rows_before_a_failure_in_a_block_are_applied():
    _, records = feed(toy_monitor(), readings(rows(range(4), [1, 2, BREAKS["condition"], 3])))
    assert [record["time"] for record in on_channel(records, "forecasts")] == [0, 1]
    assert [record["code"] for record in on_channel(records, "rejected")] == ["set_aside"]


def test_an_infrastructure_error_says_which_asset_met_it():
    with pytest.raises(FileNotFoundError, match="monitor 'toy' failed for asset 'A'"):
        run_with_failing("track", FileNotFoundError("calibration.json"))


@pytest.mark.parametrize(
    ("value", "message"),
    [(range(3), "a range cannot be stored"), ("text", "does not fit its class.*a type that takes")],
)
def test_a_value_that_a_state_class_cannot_hold_is_refused_with_the_cure(value, message):
    pipeline, _ = feed(toy_monitor(), readings(rows([0])))
    pipeline.states["toy", "A"].track.kind_state.level = value
    with pytest.raises(StateError, match=message):
        store_and_load(pipeline)


@pytest.mark.parametrize("method", ["start_track", "track"])
def test_undoing_a_time_jump_does_not_end_a_quarantine_from_before_it(method):
    def fail(*_):
        raise ArithmeticError

    times = [0, 1, 2, 3, 4, 9e6, 9e6 + 1, 9e6 + 2, 5, 6, 7, 8, 9]
    blocks = (readings(rows([time])) for time in times)
    _, records = feed(toy_monitor(type("Failing", (Toy,), {method: fail})), *blocks)
    assert [(alarm["state"], alarm["cause"]) for alarm in on_channel(records, "alarms")] == [
        ("firing", "set_aside")
    ]


def test_a_quarantined_asset_that_waits_for_its_farm_queues_one_notice():
    wear = [1, BREAKS["condition"], *[1] * 48]
    pipeline, _ = feed(toy_monitor(ToyWithPeers, farm="all"), readings(rows(range(50), wear)))
    features, notice = pipeline.states["toy", "A"].track.sync.waiting
    assert (features.tracked_rows, notice.name) == (0, "set_aside")
    assert [alarm["cause"] for alarm in on_channel(pipeline.finish(), "alarms")] == ["set_aside"]
