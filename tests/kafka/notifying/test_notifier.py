"""Tests the delivery of alarms from a real Kafka to servers that the test starts on loopback."""

import asyncio
import email
import email.policy
import logging

import pytest
from aiosmtpd.controller import Controller

from deploy.local_kafka import free_port
from tests.kafka.notifying.webhook import SECRET, webhook
from tests.views.records import alarm
from wearcast.errors import UsageError, WearcastError
from wearcast.kafka.client.connection import Connection
from wearcast.kafka.notifying.destinations import AppriseService, Webhook
from wearcast.kafka.notifying.notifier import NotifyOptions, notify_all


@pytest.fixture
def hook():
    with webhook() as server:
        yield server


@pytest.fixture(autouse=True)
def no_secret_is_logged(caplog):
    caplog.set_level(logging.INFO)
    yield
    assert SECRET not in str([record.getMessage() for record in caplog.get_records("call")])


def publish(cluster, *records):
    cluster.publish([getattr(record, "encoded", record) for record in records], name="alarms")


def notify(cluster, *destinations, **options):
    connection = Connection((cluster.address,), cluster.prefix)
    asyncio.run(notify_all(connection, destinations, NotifyOptions(stop_at_end=True, **options)))


def test_each_alarm_arrives_once_and_in_order_across_restarts(cluster, hook, caplog):
    a, b, c, d = map(alarm, "ABCD")
    statuses = iter([503, 500, 200, 429])
    hook.answer = lambda body: 400 if body["asset"] == "C" else next(statuses, 200)
    publish(cluster, a, b"not JSON", b, a, c, d)
    with pytest.raises(WearcastError, match="could not be sent: 1"):
        notify(cluster, Webhook(hook.url, 1), from_start=True)
    assert hook.received == [a.fields, b.fields, d.fields]
    assert "it answered 400" in caplog.text
    hook.answer, e = lambda _: 200, alarm("E")
    publish(cluster, d, e)
    notify(cluster, Webhook(hook.url, 1), from_start=True)
    assert hook.received[3:] == [c.fields, e.fields]


def test_it_starts_from_now_and_filters_but_never_hides_an_end(cluster, hook):
    options = {"assets": ("T*",), "severity": "critical"}
    publish(cluster, alarm("T0", 0, "failed", severity="critical"))
    notify(cluster, Webhook(hook.url, 1), **options)
    wanted = [alarm("T1", 1, "sensor", severity="critical"), alarm("T1", 2, "sensor", "resolved")]
    publish(cluster, alarm("T1"), alarm("X", 0, "failed", severity="critical"), *wanted)
    notify(cluster, Webhook(hook.url, 1), **options)
    assert hook.received == [record.fields for record in wanted]


def test_mail_has_the_text_and_a_link_though_another_destination_is_down(cluster, caplog):
    mails = []

    class Mailbox:
        async def handle_DATA(self, server, session, envelope):  # noqa: N802
            mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    async def run(*destinations):
        connection = Connection((cluster.address,), cluster.prefix)
        task = asyncio.create_task(
            notify_all(connection, destinations, NotifyOptions(from_start=True))
        )
        while not (task.done() or (mails and "nothing answers" in caplog.text)):
            await asyncio.sleep(0.05)
        task.cancel()
        await asyncio.wait([task])

    server = Controller(Mailbox(), "127.0.0.1", free_port())
    server.start()
    publish(cluster, alarm("St Mary's <b>\n1", 3, "rul_low", severity="critical"))
    url = f"mailto://127.0.0.1:{server.port}?from=a@example.com&to=b@example.com&format=text"
    dead = Webhook(f"http://127.0.0.1:{free_port()}/{SECRET}", 1)
    try:
        asyncio.run(
            asyncio.wait_for(run(dead, AppriseService(url, 1, "http://127.0.0.1:9481/")), 120)
        )
    finally:
        server.stop()
    assert mails[0]["Subject"] == "CRITICAL: Little life left on St Mary's <b> 1 (main)"
    text = mails[0].get_body().get_content()
    assert "1 Jun 2026, 00:00 UTC: Hot on day 3." in text
    assert "http://127.0.0.1:9481/#asset=St+Mary%27s+%3Cb%3E%0A1&part=main" in text


@pytest.mark.parametrize("url", [f"nothing://{SECRET}@127.0.0.1", f"http://[{SECRET}", SECRET])
def test_a_wrong_url_is_refused_without_being_repeated(url):
    for make in (lambda: Webhook(url, 1), lambda: AppriseService(url, 1, None)):
        with pytest.raises(UsageError, match="1 is no") as raised:
            make()
        assert SECRET not in str(raised.value)
