"""Provides fixtures for tests that need Kafka or another program. Each starts on first use."""

import contextlib
import os
import shutil
import uuid

import pytest

_BROKER_USED = pytest.StashKey()


@pytest.fixture(scope="session")
def broker(request, tmp_path_factory):
    """Yield the Kafka broker that all tests share. Use the `prefix` fixture for names on it."""
    from tests.broker import IN_CI, best_broker

    with best_broker(tmp_path_factory.mktemp("kafka")) as found:
        request.config.stash[_BROKER_USED] = found
        if IN_CI and not found.is_apache_kafka:
            pytest.fail(f"CI needs Apache Kafka, and the broker is {found.description}")
        yield found


@pytest.fixture(scope="session")
def apache_kafka(broker):
    """Return the shared broker, or skip the test if that broker is not real Apache Kafka."""
    if not broker.is_apache_kafka:
        pytest.skip("needs Apache Kafka")
    return broker


@pytest.fixture
def prefix():
    """Return a prefix for topic and group names that no other test uses."""
    return f"test-{uuid.uuid4().hex[:10]}"


@pytest.fixture(scope="session")
def need_program():
    """Return a function that finds a program's path, or else skips the test (in CI, fails it)."""

    def find(name):
        return shutil.which(name) or _cannot_run(f"{name} is not installed: see .ci/install-tools")

    return find


@pytest.fixture(scope="module")
def start_kafka(tmp_path_factory):
    """Yield a function that starts a private `LocalKafka`, which a test may stop and restart."""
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
    """Unset a developer's WEARCAST_ variables, so that no test is pointed at their cluster."""
    for name in set(os.environ) - {"WEARCAST_DATA"}:
        if name.startswith("WEARCAST_") and not name.startswith("WEARCAST_TEST_"):
            del os.environ[name]


def pytest_itemcollected(item):
    """Mark the tests that need another program, so that `make test-quick` can leave them out."""
    if {"broker", "start_kafka", "need_program"} & set(item.fixturenames):
        item.add_marker(pytest.mark.external)


def pytest_terminal_summary(terminalreporter, config):
    """Print which broker the tests used, highlighted if it was not Apache Kafka."""
    if found := config.stash.get(_BROKER_USED, None):
        warn = not found.is_apache_kafka
        terminalreporter.write_line(f"Broker: {found.description}", yellow=warn, bold=warn)


def _cannot_run(reason):
    from tests.broker import IN_CI

    (pytest.fail if IN_CI else pytest.skip)(reason)
