"""Tests the fallback to a mock broker, by running pytest with no Java and no Docker."""

import os
import subprocess
import sys

from tests.support import ROOT

PROBE = """
from tests import broker as brokers
brokers._docker_engine_runs = lambda: False

def test_probe(broker):
    assert broker.address
"""


def run_without_java(tmp_path, **variables):
    (tmp_path / "test_probe.py").write_text(PROBE)
    bare = {"PATH": "", "CI": "", "WEARCAST_TEST_BROKER": "", "PYTHONPATH": str(ROOT)}
    bare["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest"]
    options = {"cwd": tmp_path, "env": os.environ | bare | variables}
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_the_mock_is_announced(tmp_path):
    result = run_without_java(tmp_path)
    assert result.returncode == 0, result.stdout
    assert "Broker: librdkafka's MOCK, NOT Apache Kafka, because: 'java'" in result.stdout


def test_ci_refuses_the_mock(tmp_path):
    result = run_without_java(tmp_path, CI="true")
    assert result.returncode == 1
    assert "CI needs Apache Kafka" in result.stdout
