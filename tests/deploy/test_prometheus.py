"""Tests a worker with every kind against a real Prometheus and Alertmanager."""

import contextlib
import re
import subprocess
import urllib.parse
import urllib.request
import uuid
from typing import NamedTuple

import orjson
import pytest
import yaml

from deploy.local_kafka import free_port
from tests.kafka import fleet
from tests.kafka.cluster import Cluster, Worker, wait_for
from tests.support import ROOT

DASHBOARDS = sorted((ROOT / "deploy/grafana/dashboards").glob("*.json"))
SPECIAL_CHARACTER_NAME = r"""St Mary's "press" (A\1)"""
MONITORS = {*fleet.ALL_KINDS, "cycled"}


class Stack(NamedTuple):
    """Holds a running worker, its cluster, and the addresses of Prometheus and Alertmanager."""

    cluster: Cluster
    worker: Worker
    prometheus: str
    alertmanager: str

    def query(self, expression):
        """Return the series that a PromQL expression gives."""
        parameters = urllib.parse.urlencode({"query": expression})
        return get_json(f"http://{self.prometheus}/api/v1/query?{parameters}")["data"]["result"]

    def labels(self, expression, *names):
        """Return the distinct tuples of the named labels among a PromQL expression's series."""
        return {
            tuple(series["metric"][name] for name in names) for series in self.query(expression)
        }

    def open_alarms(self):
        """Return each open alarm's message by monitor, asset and rule, from the alarms topic."""
        alarms = [orjson.loads(record.value) for record in self.cluster.read("alarms")]
        states = {(alarm["monitor"], alarm["asset"], alarm["rule"]): alarm for alarm in alarms}
        return {
            key: alarm["message"] for key, alarm in states.items() if alarm["state"] == "firing"
        }


def get_json(url):
    with urllib.request.urlopen(url, timeout=60) as reply:
        return orjson.loads(reply.read())


def write_fleet(directory):
    """Write a config with every kind, and return it with the messages to publish.

    Each kind has one asset that has run to its end, and one that is near it.
    """
    tables = [fleet.WEAR | {"name": "cycled", "assets": "St*", "time_unit": "cycle"}]
    messages = [*fleet.wear(SPECIAL_CHARACTER_NAME, 0, 150), b"not JSON"]
    for kind in fleet.ALL_KINDS:
        table, assets = fleet.simulate(directory, kind, 2)
        tables.append(table)
        for share, (asset, columns) in zip((1, 0.9), assets.items(), strict=True):
            stop = round(share * len(columns["time"]))
            messages += [
                fleet.message(asset, columns, start, min(2000, stop - start))
                for start in range(0, stop, 2000)
            ]
    return fleet.write_config(directory, *tables), messages


def write_prometheus_config(directory, worker_address, alertmanager_address):
    """Write the deployed Prometheus config, with one-second intervals and local addresses."""
    config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    config["global"] = dict.fromkeys(config["global"], "1s")
    config["rule_files"] = [str(ROOT / "deploy/prometheus" / name) for name in config["rule_files"]]
    config["alerting"]["alertmanagers"][0]["static_configs"] = [{"targets": [alertmanager_address]}]
    (job,) = config["scrape_configs"]
    del job["dns_sd_configs"]
    job["static_configs"] = [{"targets": [worker_address]}]
    (directory / "prometheus.yml").write_text(yaml.safe_dump(config))


@contextlib.contextmanager
def running(directory, program, address, *options):
    """Run Prometheus or Alertmanager at `address` while the context is open, once it is ready."""
    command = [program, f"--web.listen-address={address}", *options]
    with (directory / "servers.log").open("ab") as log:
        process = subprocess.Popen(command, cwd=directory, stdout=log, stderr=log)

    def is_ready():
        assert process.poll() is None, (directory / "servers.log").read_text()
        with contextlib.suppress(OSError), urllib.request.urlopen(f"http://{address}/-/ready"):
            return True

    try:
        wait_for(is_ready, program)
        yield
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def stack(apache_kafka, need_program, tmp_path_factory):
    prometheus, alertmanager = need_program("prometheus"), need_program("prometheus-alertmanager")
    directory = tmp_path_factory.mktemp("stack")
    config, messages = write_fleet(directory)
    listen, *addresses = (f"127.0.0.1:{free_port()}" for _ in range(3))
    write_prometheus_config(directory, listen, addresses[1])
    routes = f"--config.file={ROOT / 'deploy/alertmanager/alertmanager.yml'}"
    with (
        Cluster(apache_kafka.address, f"stack-{uuid.uuid4().hex[:8]}", directory) as cluster,
        running(
            directory,
            prometheus,
            addresses[0],
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=series",
        ),
        running(
            directory,
            alertmanager,
            addresses[1],
            routes,
            "--storage.path=alerts",
            "--cluster.listen-address=",
        ),
    ):
        worker = cluster.start(f"--config={config}", f"--listen={listen}")
        cluster.publish(messages)
        cluster.settle(worker)
        stack = Stack(cluster, worker, *addresses)
        wait_for(lambda: stack.query("count_over_time(wearcast_ready[1m]) > 2"), "three scrapes")
        wait_for(lambda: stack.query("sum(wearcast_lag_records) == 0"), "a scrape with no lag")
        yield stack


def test_promtool_passes_a_live_workers_metrics(stack, need_program):
    page = stack.worker.get("/metrics")
    command = [need_program("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=page, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    assert stack.labels("wearcast_asset_health", "monitor") == {(name,) for name in MONITORS}


def test_the_manual_lists_the_metrics_and_the_rules_use_no_others(stack):
    served = set(re.findall(r"^# TYPE (wearcast_\w+)", stack.worker.get("/metrics"), re.M))
    assert set(re.findall(r"`(wearcast_\w+)`", (ROOT / "docs/operations.md").read_text())) == served
    rules = (ROOT / "deploy/prometheus/rules.yml").read_text()
    assert set(re.findall(r"wearcast_\w+", rules)) <= served


@pytest.mark.parametrize("path", DASHBOARDS, ids=lambda path: path.stem)
def test_every_dashboard_query_returns_data(stack, path):
    dashboard = orjson.loads(path.read_bytes())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    for variable in dashboard["templating"]["list"]:
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        queries.append(f"count({selector}) by ({label}) unless on ({label}) vector(1)")
    choices = stack.labels("wearcast_asset_status", "monitor", "asset")

    def has_data(query, monitor, asset):
        """Fill in the variables as Grafana's `regex` format does, and run the query.

        Grafana's default format breaks on an apostrophe.
        """
        for name, value in (("monitor", monitor), ("asset", asset)):
            query = query.replace(
                f"${{{name}:regex}}", re.sub(r"[][\\^$*+?.()|{}/]", r"\\\g<0>", value)
            )
        return stack.query(query.replace("$__rate_interval", "1m"))

    if path.stem == "asset":
        assert has_data(queries[0], "cycled", SPECIAL_CHARACTER_NAME)

    assert [
        query for query in queries if not any(has_data(query, *choice) for choice in choices)
    ] == []


def test_the_open_alarms_reach_alertmanager_where_a_failure_mutes_its_warnings(stack):
    expected = stack.open_alarms()
    assert {rule for _, _, rule in expected} >= {"fault_detected", "rul_low", "failed"}
    assert stack.labels("wearcast_alarm_open", "monitor", "asset", "rule") == expected.keys()

    def all_arrived():
        states = {
            tuple(alert["labels"][name] for name in ("monitor", "asset", "rule")): alert
            for alert in get_json(f"http://{stack.alertmanager}/api/v2/alerts")
            if alert["labels"]["alertname"] == "WearcastAlarm"
        }
        return expected.keys() <= states.keys() and states

    states = wait_for(all_arrived, "the alerts")
    for monitor, asset, rule in expected:
        is_muted = rule in ("fault_detected", "rul_low") and (monitor, asset, "failed") in expected
        alert = states[monitor, asset, rule]
        assert bool(alert["status"]["inhibitedBy"]) == is_muted
        assert alert["annotations"]["description"] == expected[monitor, asset, rule]
        route = urllib.parse.urlsplit(alert["annotations"]["page"]).fragment
        assert dict(urllib.parse.parse_qsl(route)) == {"asset": asset, "part": monitor}
