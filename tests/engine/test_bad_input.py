"""Checks that wrong clocks, lost input, backfills and changed settings never blind an asset."""

import math

import numpy as np
import orjson
import pytest

from tests.engine.test_kind_hooks import messages, toy_reporting
from tests.engine.test_stages import alarms, event, feed, rejected, rows
from tests.engine.toy import BREAKS, Toy, toy_monitor
from tests.replay.helpers import records_in, run_rows, wearing
from tests.support import on_channel, readings, replay, store_and_load
from wearcast.engine.envelopes import BackfillTag, Envelopes, annotate_deliveries
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages.messages import Delivery
from wearcast.intake.messages import MessageReader
from wearcast_models.settings import DAY_S, HOUR_S, YEAR_S

NOW = 1.8e9
Y2099 = 4.08e9


def reading(time, wear=1.0, **more):
    return {"asset": "A", "time": f"{np.datetime64(int(time), 's')}Z", "wear": wear, **more}


def event_message(time, name):
    return {"asset": "A", "time": reading(time)["time"], "event": name}


def hours(start, stop, wear=1.0):
    return [reading(NOW + hour * HOUR_S, wear) for hour in range(start, stop)]


def as_history(sent, name="h", ends=True):
    return [(message, BackfillTag(name, (), ends and message is sent[-1])) for message in sent]


def on_kafka(sent, sent_at=NOW + 100 * DAY_S):
    """Return the records, and check that one poll equals a restart after every message."""
    monitor = toy_monitor(rul_window=1)
    sent = [message if isinstance(message, tuple) else (message, None) for message in sent]
    polled = [(offset, None, orjson.dumps(message)) for offset, (message, _) in enumerate(sent)]
    history = {offset: label for offset, (_, label) in enumerate(sent) if label}
    stamps, results = 1000 * np.broadcast_to(sent_at, len(sent)), []
    for size in (len(sent), 1):
        pipeline, records = Pipeline([monitor]), []
        for start in range(0, len(sent), size):
            batch = MessageReader([monitor]).read(0, polled[start : start + size])
            envelopes = Envelopes(range(start, start + size), stamps[start : start + size], history)
            deliveries = annotate_deliveries(batch, [monitor], envelopes)
            records += [record for delivery in deliveries for record in pipeline.apply(delivery)]
            store_and_load(pipeline)
        results.append(sorted(records, key=lambda record: record.channel))
    assert [record.encoded for record in results[0]] == [record.encoded for record in results[1]]
    return results[0]


def codes(records):
    return [rejection["code"] for rejection in on_channel(records, "rejected")]


def count_at_the_end(records):
    return on_channel(records, "forecasts")[-1]["signal"]["measured"]


@pytest.mark.parametrize("count", [2, 15])
@pytest.mark.parametrize(("time", "sent_at"), [(NOW + 2 * YEAR_S, NOW), (Y2099, math.nan)])
def test_stamps_from_the_future_are_rejected_however_many(time, sent_at, count):
    wrong = [reading(time + n) for n in range(count)]
    records = on_kafka([*hours(0, 5), *wrong, *hours(5, 9)], sent_at)
    assert (codes(records), count_at_the_end(records)) == (["time_jump"] * count, 9)


def test_an_asset_is_rolled_back_from_a_false_jump_that_kafka_cannot_show():
    wrong = [reading(NOW + 50 * DAY_S + n, 100) for n in range(6)]
    records = on_kafka([*hours(0, 5), *wrong, *hours(5, 9)])
    assert (codes(records), count_at_the_end(records)) == ([], 9)
    assert messages(records, "failed")[-1].startswith("Ended after readings with a wrong time")


def test_a_straggler_does_not_undo_a_real_gap():
    records = on_kafka([*hours(0, 5), *hours(900, 903), *hours(5, 7), *hours(903, 905)])
    assert (codes(records), count_at_the_end(records)) == (["late"] * 2, 10)


def test_a_clock_that_is_wrong_from_the_start_is_forgotten_once_it_is_right():
    records = on_kafka([*(reading(Y2099 + n) for n in range(4)), *hours(0, 5)])
    assert count_at_the_end(records) == 5


@pytest.mark.parametrize("sent_at", [NOW - YEAR_S, NOW], ids=["from its start", "in time"])
def test_a_simulated_feed_may_run_ahead(sent_at):
    records = on_kafka(
        [*hours(0, 40), *hours(900, 905), event_message(NOW + 4e6, "replaced")], sent_at
    )
    assert (codes(records), count_at_the_end(records)) == ([], 45)


@pytest.mark.parametrize("sent_at", [NOW, math.nan])
@pytest.mark.parametrize("name", ["replaced", "retired", "recalibrated"])
def test_an_event_from_the_future_wipes_nothing(name, sent_at):
    records = on_kafka([*hours(0, 3), event_message(Y2099, name), *hours(3, 5)], sent_at)
    assert (codes(records), count_at_the_end(records)) == (["time_jump"], 5)


def test_an_event_for_an_unknown_asset_shows_no_asset():
    (record,) = on_kafka([event_message(NOW, "replaced")])
    assert record.fields["code"] == "unknown_asset"
    pipeline, _ = feed(toy_monitor(), event("replaced", 0))
    assert pipeline.states["toy", "A"].condition.is_unseen


@pytest.mark.parametrize(
    ("hour", "remedy"),
    [(97.5, "`lateness` to over 90 minutes, which delays"), (-50, "--history"), (9, "`retired`")],
)
def test_a_late_readings_rejection_gives_the_remedy_for_its_cause(hour, remedy):
    records = replay(toy_monitor(), rows(np.multiply([*range(100), hour], HOUR_S)))
    assert remedy in on_channel(records, "rejected")[0]["reason"]


def test_a_history_is_learned_beside_the_live_feed_and_pages_only_what_is_still_open():
    old = as_history([*hours(-100, -90, 100), *hours(-90, 0)])
    records = on_kafka([*hours(0, 10), *old[:50], *hours(10, 13), *old[50:], *hours(13, 15)])
    assert (codes(records), alarms(records), count_at_the_end(records)) == ([], [], 100 + 5)
    times = [forecast["time"] for forecast in on_channel(records, "forecasts")]
    assert times == sorted(times)
    records = on_kafka(as_history([*hours(-100, -90), *hours(-90, 0, 100)]))
    assert [rule for rule, *_ in alarms(records)] == ["failed", "rul_low"]


def test_a_history_that_broke_off_changes_nothing_and_may_be_sent_again():
    old, live = hours(-100, 0), hours(0, 3)
    broken = as_history(old[:60], ends=False)
    assert on_kafka([*broken, *live]) == on_kafka(live)
    records = on_kafka(
        [*broken, *live, *as_history(old, "again"), *as_history(old, "thrice"), *hours(3, 4)]
    )
    assert (codes(records), count_at_the_end(records)) == (["bad_history"], 101)


def test_a_history_does_not_wipe_more_than_a_little_of_what_was_learned_live():
    records = on_kafka([*hours(0, 60), *as_history(hours(-100, 0)), *hours(60, 61)])
    assert "reaches up to now" in on_channel(records, "rejected")[0]["reason"]
    assert count_at_the_end(records) == 61


def test_an_asset_that_loses_most_of_its_input_raises_sensor_with_the_cause():
    mostly_bad = [
        message if n % 4 == 0 else message | {"time": "noon"}
        for n, message in enumerate(hours(30, 130))
    ]
    records = on_kafka([*hours(0, 30), *mostly_bad, *hours(130, 170)])
    assert [state for _, state, _ in alarms(records)] == ["firing", "resolved"]
    assert "the last as `bad_time`" in messages(records)[0]
    (alarm,) = on_channel(on_kafka([reading(NOW) | {"time": "noon"}] * 30, NOW), "alarms")
    assert alarm["time"] == reading(NOW)["time"]


def test_a_stopped_clock_raises_sensor_but_an_export_sent_again_does_not():
    assert "`duplicate`" in messages(on_kafka([*hours(0, 5), *hours(4, 5) * 30]))[0]
    assert alarms(on_kafka([*hours(0, 100), *hours(0, 101)])) == []


def test_a_clock_that_was_set_back_for_days_raises_sensor():
    sent_at = NOW + np.arange(600) * HOUR_S
    (message,) = messages(on_kafka([*hours(0, 500), *hours(100, 200)], sent_at))
    assert "clock or count was set back" in message


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(("bad", "fires"), [(range(0, 600, 5), False), (range(200, 600), True)])
def test_a_file_whose_rows_are_mostly_rejected_raises_sensor(tmp_path, bad, fires, order):
    table = [
        row | {"time": "noon"} if row["time"] in bad else row for row in wearing("A", range(600), 0)
    ]
    run_rows(tmp_path, table[::order], processes=1)
    assert [alarm["state"] for alarm in records_in(tmp_path, "alarms")] == ["firing"] * fires


def test_learning_that_stands_still_raises_sensor_with_what_it_waits_for():
    fields = {"status": lambda _: "learning", "waiting_for": lambda _: "sunny days"}
    monitor = toy_monitor(toy_reporting(**fields, progress=lambda level: level / 50), rul_window=1)
    records = replay(monitor, rows(np.arange(60) * DAY_S, [*range(20), *[20] * 30, *range(21, 31)]))
    assert alarms(records) == [("sensor", "firing", 34 * DAY_S), ("sensor", "resolved", 50 * DAY_S)]
    assert messages(records)[0].endswith("no progress for 14 days. It waits for sunny days.")


@pytest.mark.parametrize("cuts", [(), range(0, 200, 7)])
def test_readings_that_give_no_features_raise_sensor(cuts):
    class Filtering(Toy):
        def condition(self, state, readings):
            return readings[readings[:, 1] < 50]

    monitor = toy_monitor(Filtering, rul_window=1)
    wear = [1] * 10 + [60] * 180 + [1] * 10
    records = replay(monitor, rows(np.arange(200) * DAY_S / 4, wear), cuts=cuts)
    assert alarms(records) == [
        ("sensor", "firing", 28 * DAY_S),
        ("sensor", "resolved", 47.5 * DAY_S),
    ]


def test_a_failure_in_condition_gives_the_same_however_the_rows_are_cut():
    history = rows([0, 1, 2, 3, 4, 4, 5], [1, 2, 900, BREAKS["condition"], 1, 1, 1])
    uncut, *others = (
        sorted(record.encoded for record in replay(toy_monitor(), history, cuts=cuts))
        for cuts in ((), [2], range(7))
    )
    assert others == [uncut, uncut]
    assert alarms(replay(toy_monitor(), history)) == [("sensor", "firing", 3)]
    assert [code for code, _ in rejected(replay(toy_monitor(), history))][1:] == ["set_aside"] * 3


def test_an_alarm_that_a_changed_setting_ends_says_so():
    before, _ = feed(toy_monitor(rul_window=50), readings(rows([0], 60)))
    after = Pipeline([monitor := toy_monitor(rul_window=5)])
    after.states = before.states
    store_and_load(after)
    records = after.apply(Delivery(monitor, "A", readings(rows([1, 2, 3], 60))))
    (message,) = messages(records, "rul_low")
    assert message.startswith("Ended after a change of rul_window from 50 to 5: wear is 60")
