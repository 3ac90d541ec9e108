"""`serve` and `notify` as processes."""

import contextlib
import os
import subprocess
import sys
import urllib.request

import orjson
import pytest

from deploy.local_kafka import free_port
from tests.kafka.cluster import Cluster, wait_for
from tests.kafka.notifying.webhook import SECRET, webhook
from tests.support import wearcast
from tests.views.records import alarm


@pytest.fixture
def hook():
    with webhook() as server:
        yield server


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["serve"], "--demo"),
        (["serve", "--demo", "--quiet-after=soon"], "such as 90d"),
        (["notify", "--broker=127.0.0.1:9"], "--webhook URL"),
    ],
)
def test_a_wrong_call_says_how_to_fix_it(arguments, hint):
    result = wearcast(*arguments)
    assert (result.returncode, hint in result.stderr) == (2, True)


@pytest.mark.slow
def test_the_demo_shows_a_living_fleet_with_no_broker_and_leaves_nothing(tmp_path):
    listen = f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-m", "wearcast", "serve", "--demo", f"--listen={listen}"]

    def assets():
        assert process.poll() is None
        with (
            contextlib.suppress(OSError),
            urllib.request.urlopen(f"http://{listen}/assets") as page,
        ):
            return orjson.loads(page.read())["assets"]

    process = subprocess.Popen(command, cwd=tmp_path)
    try:
        first = wait_for(assets, "the fleet")
        assert {asset["monitor"] for asset in first} >= {"battery", "bearing", "pv"}
        assert first[0]["alarms"]
        wait_for(lambda: assets() != first, "a new forecast")
    finally:
        process.terminate()
    assert (process.wait(60), list(tmp_path.iterdir())) == (0, [])


@pytest.mark.slow
def test_both_outlive_an_outage_of_kafka_and_miss_nothing(start_kafka, prefix, tmp_path, hook):
    kafka, listen = start_kafka(), f"127.0.0.1:{free_port()}"
    cluster = Cluster(kafka.address, prefix, tmp_path)
    variables = {"WEARCAST_BROKER": kafka.address, "WEARCAST_PREFIX": prefix}
    variables |= {"WEARCAST_WEBHOOK": hook.url, "WEARCAST_LISTEN": listen}
    first, second = alarm("A"), alarm("B")
    cluster.publish([first.encoded], name="alarms")

    def page():
        assert [process.poll() for process in processes] == [None, None]
        with (
            contextlib.suppress(OSError),
            urllib.request.urlopen(f"http://{listen}/alarms") as reply,
        ):
            return orjson.loads(reply.read())
        return {}

    with (tmp_path / "log").open("wb") as log:
        options = {"cwd": tmp_path, "env": os.environ | variables, "stderr": log}
        processes = [
            subprocess.Popen([sys.executable, "-m", "wearcast", *arguments], **options)
            for arguments in (["serve"], ["notify", "--from-start"])
        ]
    try:
        wait_for(lambda: page() == {"alarms": hook.received} and hook.received, "the first alarm")
        kafka.kill()
        wait_for(lambda: "out of reach" in page().get("warning", ""), "the outage to show")
        kafka.start()
        cluster.publish([second.encoded], name="alarms")
        both = [first.fields, second.fields]
        wait_for(lambda: page().get("alarms") == both == hook.received, "the second alarm")
        wait_for(lambda: "out of reach" not in page().get("warning", ""), "the outage to end")
    finally:
        for process in processes:
            process.terminate()
    assert [process.wait(60) for process in processes] == [0, 0]
    assert SECRET not in (tmp_path / "log").read_text()
    assert "Traceback" not in (tmp_path / "log").read_text()
