"""Fixtures for tests that need Kafka or another program. Nothing starts until a test asks."""

import contextlib
import os
import shutil
import uuid

import pytest

_BROKER_USED = pytest.StashKey()


@pytest.fixture(scope="session")
def broker(request, tmp_path_factory):
    """The session's shared broker. Keep to your own `prefix` on it."""
    from tests.broker import IN_CI, best_broker

    with best_broker(tmp_path_factory.mktemp("kafka")) as found:
        request.config.stash[_BROKER_USED] = found
        if IN_CI and not found.is_apache_kafka:
            pytest.fail(f"CI needs Apache Kafka, and the broker is {found.description}")
        yield found


@pytest.fixture(scope="session")
def apache_kafka(broker):
    """The shared broker, for tests of what a mock cannot do."""
    if not broker.is_apache_kafka:
        pytest.skip("needs Apache Kafka")
    return broker


@pytest.fixture
def prefix():
    """Topic and group names that no other test uses."""
    return f"test-{uuid.uuid4().hex[:10]}"


@pytest.fixture(scope="session")
def need_program():
    """Gives a program's path. Where it is absent the test is skipped, or in CI fails."""

    def find(name):
        return shutil.which(name) or _cannot_run(f"{name} is not installed: see .ci/install-tools")

    return find


@pytest.fixture(scope="module")
def start_kafka(tmp_path_factory):
    """Starts a `LocalKafka`, with its keyword options, that a test may stop and start."""
    from deploy.local_kafka import LocalKafka, LocalKafkaError

    def start(**options):
        kafka = LocalKafka(tmp_path_factory.mktemp("kafka"), **options)
        stack.callback(kafka.kill)
        try:
            kafka.start()
        except LocalKafkaError as error:
            _cannot_run(str(error))
        return kafka

    with contextlib.ExitStack() as stack:
        yield start


def pytest_configure():
    """A developer's own variables must not point a test at their cluster."""
    for name in set(os.environ) - {"WEARCAST_DATA"}:
        if name.startswith("WEARCAST_") and not name.startswith("WEARCAST_TEST_"):
            del os.environ[name]


def pytest_terminal_summary(terminalreporter, config):
    if found := config.stash.get(_BROKER_USED, None):
        warn = not found.is_apache_kafka
        terminalreporter.write_line(f"Broker: {found.description}", yellow=warn, bold=warn)


def _cannot_run(reason):
    from tests.broker import IN_CI

    (pytest.fail if IN_CI else pytest.skip)(reason)
