"""Tests the metrics and JSON pages, served over made-up assets."""

import asyncio
import socket
import subprocess
import threading
import time

import aiohttp
import orjson
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.engine.toy import toy_monitor
from tests.support import monitor_with
from wearcast.errors import UsageError
from wearcast.kafka.worker.monitoring.http import serve
from wearcast.kafka.worker.monitoring.metrics import WorkerMetrics
from wearcast.kafka.worker.status import AssetView, WorkerStatus

DAY_S = 86400


class Fleet(list):
    def find(self, asset):
        return [view for view in self if view.asset == asset]


def monitors():
    return [monitor_with("bearing", name=name) for name in ("main", "gearbox")]


def view(asset, status="healthy", life=None, unit="s", alarms=(), unheard_s=0, monitor="main"):
    forecast = {
        "status": status,
        "health": {"name": "excess", "value": 4.5, "std": 0.5, "unit": "K", "failure_level": 12},
        "rul": life and {"unit": unit, "p05": life, "p50": 2 * life, "p95": None},
        "pmf": life and {"edges": [0, 4 * life], "mass": [0.8], "beyond_horizon": 0.2},
    }
    open_alarms = {
        rule: orjson.dumps({"asset": asset, "rule": rule, "severity": severity, "message": "Hot."})
        for rule, severity in alarms
    }
    latest = orjson.dumps(forecast) if status else None
    seen = time.time() - unheard_s
    return AssetView(monitor, asset, 0, latest, open_alarms, 1.7e9, unit == "s", seen)


def samples(text, name, *labels):
    return {
        tuple(sample.labels[label] for label in labels): sample.value
        for family in text_string_to_metric_families(text.decode())
        for sample in family.samples
        if sample.name == f"wearcast_{name}"
    }


def render(views, limit=10):
    return WorkerMetrics(WorkerStatus(Fleet(views)), monitors(), limit).render()


def listed(text):
    return {asset for (asset,) in samples(text, "asset_status", "asset")}


def get(status, *paths, method="GET"):
    async def ask():
        async with (
            serve(status, monitors(), "127.0.0.1:0", 10) as address,
            aiohttp.ClientSession(f"http://{address}") as session,
        ):
            replies = [await session.request(method, path) for path in paths]
            return [(reply.status, await reply.read()) for reply in replies]

    return asyncio.run(ask())


def test_life_is_in_seconds_or_in_cycles_and_never_past_the_horizon():
    text = render([view("h", life=3, unit="h"), view("c", life=40, unit="cycle"), view("none")])
    assert samples(text, "asset_rul_seconds", "asset", "percentile") == {
        ("h", "5"): 10800,
        ("h", "50"): 21600,
    }
    assert samples(text, "asset_rul_cycles", "asset", "percentile") == {
        ("c", "5"): 40,
        ("c", "50"): 80,
    }
    assert samples(text, "asset_last_reading_timestamp_seconds", "asset") == {("none",): 1.7e9}


@pytest.mark.parametrize("limit", range(6))
def test_the_cap_keeps_the_worst(limit):
    worst_first = [
        view("critical", "degrading", 900, alarms=[("rul_low", "critical")]),
        view("warned", "healthy", alarms=[("fault_detected", "warning")]),
        view("new", None),
        view("soon", "degrading", 10),
        view("later", "degrading", 20),
    ]
    healthy = [view(f"a{number}") for number in range(100)]
    text = render(healthy[:50] + worst_first[::-1] + healthy[50:], limit)
    assert listed(text) == {asset.asset for asset in worst_first[:limit]}
    assert samples(text, "unlisted_assets", "monitor")["main",] == 105 - limit
    assert samples(text, "assets", "monitor", "status")["main", "healthy"] == 101


def test_one_monitor_does_not_crowd_out_another():
    failing = [view(f"a{number}", "failed") for number in range(30)]
    assert "fine" in listed(render([*failing, view("fine", monitor="gearbox")]))


def test_no_alarm_is_hidden_by_the_cap():
    alarms = [("fault_detected", "warning"), ("rul_low", "critical")]
    text = render([view(f"a{number}", alarms=alarms) for number in range(300)], limit=0)
    assert len(samples(text, "alarm_open", "asset", "rule", "severity")) == 600


def test_silent_assets_are_all_counted_and_the_longest_silent_named():
    failing = [view(f"a{n}", "failed", alarms=[("failed", "critical")]) for n in range(30)]
    quiet = [view(f"days{days}", unheard_s=days * DAY_S) for days in (0.5, 2, 9, 3)]
    text = render(failing + quiet)
    assert samples(text, "silent_assets", "monitor") == {("main",): 3, ("gearbox",): 0}
    assert [key for key, value in samples(text, "asset_silent", "asset").items() if value] == [
        ("days9",)
    ]
    assert len(listed(text)) == 10


def test_an_asset_that_is_not_watched_says_why():
    views = [
        view("fine"),
        view("stuck", alarms=[("sensor", "warning")]),
        view("broken", alarms=[("sensor", "critical")], unheard_s=2 * DAY_S),
        view("new", None),
    ]
    text = render(views)
    assert set(samples(text, "asset_unwatched", "asset", "cause")) == {
        ("stuck", "sensor"),
        ("broken", "set_aside"),
        ("broken", "silent"),
        ("new", "no_forecast"),
    }
    assert sum(samples(render(views, 0), "unwatched_assets", "monitor", "cause").values()) == 3
    assert ("stuck", "Hot.") in samples(text, "alarm_info", "asset", "message")


def test_chances_of_failure_add_up_over_all_that_have_not_failed():
    # Each has 80% spread evenly over four times its `life`.
    days = [view("a", life=10 * DAY_S), view("b", life=25 * DAY_S), view("c", "failed", life=1)]
    fleet = Fleet([*days, view("cycled", life=10, unit="cycle", monitor="press")])
    press = toy_monitor(name="press", time_unit="cycle")
    text = WorkerMetrics(WorkerStatus(fleet), [*monitors(), press], 10).render()
    chances = samples(text, "asset_failure_probability", "asset", "within")
    assert [chances["a", "7d"], chances["a", "90d"]] == pytest.approx([0.14, 0.8])
    assert chances["cycled", "30cycles"] == pytest.approx(0.6)
    expected = samples(render(days, limit=0), "expected_failures", "monitor", "within")
    assert [expected["main", "30d"], expected["gearbox", "30d"]] == pytest.approx([0.6 + 0.24, 0])


def test_assets_go_at_once_with_their_partition():
    status = WorkerStatus(Fleet(view(f"a{number}") for number in range(3000)), partitions=(0,))
    metrics = WorkerMetrics(status, monitors(), 10)
    assert listed(metrics.render())
    status.assets.clear()
    status.partitions = ()
    assert not listed(metrics.render())


def test_a_slow_survey_does_not_hold_up_a_scrape_and_is_marked_as_missing(monkeypatch):
    may_go_on = threading.Event()

    class SlowFleet:
        def __iter__(self):
            may_go_on.wait(60)
            yield view("A")

    metrics = WorkerMetrics(WorkerStatus(SlowFleet()), monitors(), 10)
    with monkeypatch.context() as patch:
        patch.setattr("wearcast.kafka.worker.monitoring.metrics.SURVEY_WAIT_S", 0)
        assert samples(metrics.render(), "survey_timestamp_seconds") == {(): 0}
    may_go_on.set()
    text = metrics.render()
    assert listed(text) == {"A"}
    assert samples(text, "survey_timestamp_seconds")[()] > 0


def test_promtool_accepts_the_metrics_whatever_the_names(need_program):
    names = ['quote " and \\', "line\nbreak", "风机/7"]
    views = [view(name, life=5, alarms=[("failed", "critical")]) for name in names]
    status = WorkerStatus(Fleet([*views, view("c", life=4, unit="cycle")]), lag={("track", 3): 7})
    status.rejections["late"] += 2
    status.stage_seconds["track"] += 0.5
    text = WorkerMetrics(status, monitors(), 10).render()
    command = [need_program("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=text, capture_output=True, check=False)
    assert result.returncode == 0, result.stderr
    assert listed(text) == {*names, "c"}
    assert samples(text, "lag_records", "stage", "partition") == {("track", "3"): 7}
    assert samples(text, "rejections_total", "code") == {("late",): 2}


def test_a_recovering_worker_is_alive_but_does_not_claim_to_have_no_alarms():
    replies = get(WorkerStatus(Fleet()), "/healthz", "/metrics", "/readyz", "/alarms", "/assets")
    assert [code for code, _ in replies] == [200, 200, 503, 503, 503]


def test_a_worker_without_kafka_is_not_ready_but_still_shows_its_assets():
    status = WorkerStatus(Fleet([view("A")]), is_ready=True, has_broker=False)
    replies = get(status, "/metrics", "/healthz", "/readyz", "/assets/A")
    assert [code for code, _ in replies] == [200, 200, 503, 200]
    assert samples(replies[0][1], "ready") == {(): 0}


def test_json_pages():
    fleet = Fleet([view("A"), view("park 1/T7", "failed", alarms=[("failed", "critical")])])
    paths = ("/assets?limit=1", "/assets/park%201/T7", "/alarms", "/assets/B", "/assets?limit=x")
    replies = get(WorkerStatus(fleet, is_ready=True), *paths)
    assert [code for code, _ in replies] == [200, 200, 200, 404, 400]
    page, one, alarms = (orjson.loads(body) for _, body in replies[:3])
    assert page == {"total": 2, **one}
    (described,) = one["assets"]
    assert described["last_reading"] == "2023-11-14T22:13:20Z"
    assert described["forecast"]["status"] == "failed"
    assert alarms["alarms"] == described["alarms"] != []


def test_nothing_can_be_changed():
    status = WorkerStatus(Fleet([view("A")]), is_ready=True)
    assert get(status, "/assets/A", method="DELETE")[0][0] == 405


def test_a_port_in_use_names_the_option_to_change():
    async def listen(port):
        async with serve(WorkerStatus(Fleet()), [], f"127.0.0.1:{port}", 10):
            pass

    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(UsageError, match=r"in use.*--listen"),
    ):
        asyncio.run(listen(taken.getsockname()[1]))
