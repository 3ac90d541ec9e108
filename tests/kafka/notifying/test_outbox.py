"""Tests the order and the retries of alarm delivery, on a fake clock."""

import asyncio

from tests.views.records import alarm
from wearcast.kafka.notifying.destinations import DeliveryFailure
from wearcast.kafka.notifying.outbox import AlarmOutbox, PendingAlarm


class FakeDestination:
    """Receives alarms from its own outbox. `failure_kind(asset, now)` says how a try fails."""

    name = "the test"

    def __init__(self, failure_kind, *records):
        self.failure_kind, self.now, self.sent, self.tried_at = failure_kind, 0.0, [], []
        self.outbox = AlarmOutbox(self, lambda: asyncio.sleep(0), lambda: self.now)
        self.add(*records)

    def add(self, *records):
        self.outbox.pending += [PendingAlarm(0, 0, record.fields) for record in records]

    async def send(self, fields):
        self.tried_at.append(self.now)
        if kind := self.failure_kind(fields["asset"], self.now):
            return DeliveryFailure(kind, "a test", 300 * (kind == "down" and self.now > 5000))
        self.sent.append(fields["asset"])
        return None

    def run(self, seconds):
        async def run():
            for _ in range(2 * seconds):
                await self.outbox.deliver()
                self.now += 0.5

        asyncio.run(run())
        return "".join(self.sent)


def test_an_outage_is_waited_out_with_growing_pauses_and_order_is_kept():
    destination = FakeDestination(lambda _, now: now < 600 and "down", *map(alarm, "ABC"))
    assert destination.run(700) == "ABC"
    assert destination.tried_at[:9] == [0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5, 63.5, 123.5]


def test_a_busy_destination_gets_the_pause_that_it_asks_for():
    destination = FakeDestination(lambda _, now: now < 6001 and "down", alarm("A"))
    destination.now = 6000
    assert (destination.run(400), destination.tried_at) == ("A", [6000, 6300])


def test_nothing_is_lost_or_reordered_when_all_is_refused_for_a_time():
    for kind in ("refused", "unclear"):
        destination = FakeDestination(
            lambda _, now, kind=kind: now < 600 and kind, *map(alarm, "ABC")
        )
        destination.add(alarm("A", 1, state="resolved"))
        assert destination.run(700) == "ABCA"


def test_a_refused_alarm_is_skipped_with_an_error_and_sent_once_it_can_be(caplog):
    destination = FakeDestination(
        lambda asset, now: asset == "B" and now < 2000 and "refused", *map(alarm, "ABC")
    )
    assert destination.run(1) == "AC"
    assert "ERROR" in caplog.text
    assert "'B', fault_detected firing" in caplog.text
    assert destination.run(2700) == "ACB"


def test_a_failing_alarm_is_skipped_in_time_and_never_follows_its_resolution(caplog):
    destination = FakeDestination(
        lambda asset, now: asset == "A" and now < 20 and "unclear", *map(alarm, "AB")
    )
    assert (destination.run(15), destination.run(10)) == ("", "B")
    destination.add(alarm("A", 1, state="resolved"))
    assert (destination.run(700), destination.outbox.pending) == ("BA", [])
    assert "Gave up on" in caplog.text
