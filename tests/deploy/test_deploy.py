"""Checks the deployment files, as far as is possible with no Docker engine and no cluster."""

import re
import shlex
import shutil
import subprocess

import kubernetes_validate
import pytest
import typer.main
import yaml

from deploy.local_kafka import KAFKA_VERSION
from tests.support import ROOT
from wearcast.cli import make_app
from wearcast.config import load_config

DEPLOY = ROOT / "deploy"
KUBERNETES = DEPLOY / "kubernetes"
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
KUSTOMIZATION = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())
MANIFESTS = {
    (manifest["kind"], manifest["metadata"]["name"]): manifest
    for file in KUSTOMIZATION["resources"]
    for manifest in yaml.safe_load_all((KUBERNETES / file).read_text())
}
WORKER = MANIFESTS["StatefulSet", "wearcast-worker"]["spec"]["template"]
SERVE = MANIFESTS["Deployment", "wearcast-serve"]["spec"]["template"]
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()


def run_checked(*command):
    """Run a command in the repository's root, assert that it succeeds, and return its output."""
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def parse_command(name, *arguments):
    """Return the options that a `wearcast` command parses from these arguments, or raise."""
    command = typer.main.get_command(make_app()).commands[name]
    return command.make_context(name, list(arguments)).params


def test_prometheus_config_and_alert_rules(need_program):
    run_checked(need_program("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run_checked(need_program("promtool"), "test", "rules", DEPLOY / "prometheus/rules_test.yml")


def test_every_alert_fires_in_a_unit_test_and_has_a_row_in_the_manual():
    alerts = set(re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/rules.yml").read_text()))
    cases = yaml.safe_load((DEPLOY / "prometheus/rules_test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == alerts
    assert (
        set(re.findall(r"\| `(Wearcast\w+)`", (ROOT / "docs/operations.md").read_text())) == alerts
    )


def test_compose_accepts_its_file(need_program):
    plugin = ["docker", "compose"]
    has_plugin = (
        shutil.which("docker")
        and not subprocess.run([*plugin, "version"], capture_output=True, check=False).returncode
    )
    compose = plugin if has_plugin else [need_program("docker-compose")]
    assert set(run_checked(*compose, "config", "--services").split()) == set(SERVICES)


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_on_loopback_and_refers_to_what_exists(name):
    service = SERVICES[name]
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    for source in (volume.split(":")[0] for volume in service.get("volumes", ())):
        assert not source.startswith(".") or (ROOT / source).exists()
    if "build" in service:
        assert parse_command(*service["command"])
    else:
        assert re.fullmatch(r"\w+/\w+:v?[\d.]+", service["image"])


def test_the_services_find_each_other():
    kafka, worker = SERVICES["kafka"], SERVICES["worker"]
    assert kafka["image"].endswith(KAFKA_VERSION)
    advertised = kafka["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert f"://{worker['environment']['WEARCAST_BROKER']}," in advertised
    (job,) = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())["scrape_configs"]
    (discovery,) = job["dns_sd_configs"]
    assert discovery["names"] == ["worker"]
    assert f"WEARCAST_LISTEN=0.0.0.0:{discovery['port']}" in DOCKERFILE
    # A published port or a fixed container name would allow only one worker.
    assert not {"ports", "container_name"} & set(worker)


def test_the_images_variables_reach_the_worker(monkeypatch):
    for name, value in re.findall(r"(WEARCAST_\w+)=(\S+)", DOCKERFILE):
        monkeypatch.setenv(name, value)
    options = parse_command("worker")
    assert (str(options["data_dir"]), options["listen"]) == ("/data/state", "0.0.0.0:9480")


def test_the_image_reads_compiled_code_from_where_its_build_put_it():
    build, image = DOCKERFILE.split("\nFROM ")[1:]
    (folder,) = re.findall(r"NUMBA_CACHE_DIR=(\S+) \\\n.*wearcast compile", build)
    assert all(f"WEARCAST_COMPILED={folder} " in stage for stage in (build, image))
    (copied,) = re.findall(r"COPY --from=build (\S+) \1", image)
    assert folder.startswith(f"{copied}/")


def test_the_image_copies_what_exists_and_is_not_root():
    allowed = re.findall(r"^!(.+)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.M)
    for line in re.findall(r"^COPY (?!--from)(.+)", DOCKERFILE, re.M):
        for source in shlex.split(line)[:-1]:
            assert source.rstrip("*") in allowed
            assert source.endswith("*") or (ROOT / source).exists()
    user = WORKER["spec"]["securityContext"]["runAsUser"]
    assert user != 0
    assert f"\nUSER {user}:" in DOCKERFILE


@pytest.mark.parametrize("kind", MANIFESTS, ids="-".join)
def test_a_manifest_fits_the_kubernetes_schema(kind):
    kubernetes_validate.validate(MANIFESTS[kind], "1.34", strict=True)


def test_the_pod_gets_a_valid_command_and_config():
    maps = {config_map["name"]: config_map for config_map in KUSTOMIZATION["configMapGenerator"]}
    pod = WORKER["spec"]
    (container,) = pod["containers"]
    assert container["envFrom"][0]["configMapRef"]["name"] in maps
    (file,) = maps[pod["volumes"][0]["configMap"]["name"]]["files"]
    assert str(parse_command(*container["args"])["config"]) == f"/fleet/{file}"
    assert load_config(KUBERNETES / file)
    mounted = {mount["mountPath"]: mount["name"] for mount in container["volumeMounts"]}
    (models,) = (volume for volume in pod["volumes"] if volume["name"] == mounted["/fleet/models"])
    assert models["configMap"]["name"] in maps


def test_each_service_selects_its_own_pods_and_their_port():
    (container,) = SERVE["spec"]["containers"]
    listen = parse_command(*container["args"])["listen"]
    assert listen == f"0.0.0.0:{container['ports'][0]['containerPort']}"
    for name, pod in (("wearcast-worker", WORKER), ("wearcast-serve", SERVE)):
        selector = MANIFESTS["Service", name]["spec"]["selector"].items()
        assert [
            template
            for template in (WORKER, SERVE)
            if selector <= template["metadata"]["labels"].items()
        ] == [pod]
