"""Tests the private names that the worker relies on, and its fixes to Faust, without a broker."""

import ast
import asyncio
import inspect
import types
from pathlib import Path

import aiokafka
import pytest
from aiokafka.consumer import fetcher
from aiokafka.consumer.group_coordinator import GroupCoordinator
from aiokafka.errors import KafkaConnectionError, TopicAuthorizationFailedError
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.memory_records import MemoryRecords
from faust.tables.recovery import RebalanceAgain
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from wearcast.kafka.client.connection import Connection
from wearcast.kafka.client.topics import DeploymentLayout, Topics
from wearcast.kafka.worker import faust_internals
from wearcast.kafka.worker.agents.stage_agents import make_app
from wearcast.kafka.worker.state import changelog

INPUT, STATE = TP("p.track-input", 0), TP("p.track-state", 0)
# These methods are our own, and so override nothing.
OWN = {
    "restore",
    "_placeholder_last_records",
    "_is_past",
    "partition_store",
    "_retry_recovery",
    "commit_offset",
    "committed_offset",
    "leave_group",
    "failure",
}


@pytest.fixture
def with_app(tmp_path):
    """Return a function that runs a coroutine on an app that never starts or connects."""

    async def run(test):
        connection = Connection(("unused.invalid:1",), "p")
        topics = Topics(connection, DeploymentLayout("a", 1), {})
        app = make_app(topics, connection.client_options(), tmp_path)
        app.Table("track", changelog_topic=app.topic(STATE.topic))
        return await test(app)

    return lambda test: asyncio.run(run(test))


def test_every_override_still_overrides_something():
    classes = [cls for cls in vars(faust_internals).values() if inspect.isclass(cls)]
    ours = [cls for cls in classes if cls.__module__ == faust_internals.__name__]
    subclasses = [cls for cls in ours if cls.__base__.__module__.startswith(("faust", "mode"))]
    assert len(subclasses) == 11
    for subclass in subclasses:
        for name, value in vars(subclass).items():
            if callable(value) and name not in OWN:
                assert hasattr(subclass.__base__, name), f"{subclass.__base__} has no {name}"


def test_the_private_attributes_are_where_they_were(with_app):
    async def check(app):
        thread = app.consumer._thread
        assert isinstance(thread, faust_internals._ConsumerThread)
        assert isinstance(app.tables.recovery, faust_internals._Recovery)
        assert thread.Worker is faust_internals._Daemon
        assert callable(thread._ensure_consumer)
        assert callable(app.consumer._commit)
        assert app.tables["track"].data._dbs == {}
        assert app.failure() is None

    with_app(check)
    assert "self._coordinator = GroupCoordinator" in inspect.getsource(aiokafka.AIOKafkaConsumer)
    for name in ("_coordination_task", "_pending_exception"):
        assert f"self.{name} =" in inspect.getsource(GroupCoordinator.__init__)


@pytest.mark.parametrize("deserializer", [None, faust_internals.bare_records])
def test_only_a_consumer_that_asks_gets_bare_records(deserializer):
    batch = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, batch_size=1000)
    batch.append(0, 1234, b"key", b"value", [])
    fetched = MemoryRecords(bytes(batch.build()))
    (record,) = fetcher.PartitionRecords(INPUT, fetched, [], 0, None, deserializer, True, 0)
    assert (record.offset, record.timestamp, record.key, record.value) == (
        0,
        1234,
        b"key",
        b"value",
    )
    assert isinstance(record, aiokafka.ConsumerRecord) == (deserializer is None)


@pytest.mark.parametrize("crash", [None, ArithmeticError()])
def test_a_consumer_that_has_ended_is_a_failure_and_hides_no_crash(with_app, crash):
    async def check(app):
        ended = asyncio.create_task(asyncio.sleep(0))
        await ended
        coordinator = types.SimpleNamespace(_coordination_task=ended)
        app.consumer._thread._consumer = types.SimpleNamespace(_coordinator=coordinator)
        app.tables.recovery.crash_reason = crash
        return app.failure()

    assert isinstance(with_app(check), type(crash) if crash else ConnectionError)


def test_no_other_module_touches_a_private_name():
    package = Path(faust_internals.__file__).parent
    for path in set(package.rglob("*.py")) - {Path(faust_internals.__file__)}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
                owner = ast.unparse(node.value)
                is_ours = owner in ("self", "cls") or node.attr in ("_asdict", "_replace")
                assert is_ours, f"{path.name} uses {owner}.{node.attr}"


def test_the_environment_cannot_rename_the_group(with_app, monkeypatch):
    async def group(app):
        return app.conf.id

    monkeypatch.setenv("APP_VERSION", "7")
    assert with_app(group) == "p.stages"


def test_faust_knows_no_broker_but_the_given_ones(with_app):
    async def hosts(app):
        conf = app.conf
        return {url.host for url in (*conf.broker, *conf.broker_consumer, *conf.broker_producer)}

    assert with_app(hosts) == {"unused.invalid"}


def test_input_is_not_fetched_before_on_assigned_nor_by_a_mutable_set(with_app, monkeypatch):
    asked = []

    async def fetch(_, partitions, timeout):
        asked.append(partitions)
        return {}

    async def check(app):
        active = {INPUT, STATE}
        await app.consumer._getmany({INPUT}, 0)
        await app.consumer._getmany(active, 0)
        app.consumer.ready_in_rebalance = app.rebalancing_count
        await app.consumer._getmany(active, 0)
        active.clear()

    monkeypatch.setattr(driver.Consumer, "_getmany", fetch)
    with_app(check)
    assert asked == [{STATE}, {INPUT, STATE}]


def test_a_fetch_that_outlasts_a_rebalance_is_put_back(with_app, monkeypatch):
    positions = {}
    consumer = types.SimpleNamespace(
        assignment=set, pause=lambda: None, resume=lambda: None, seek=positions.__setitem__
    )

    async def fetch(thread, *_):
        thread.app.rebalancing_count += 1
        return {INPUT: [types.SimpleNamespace(offset=offset) for offset in (5, 6)]}

    monkeypatch.setattr(driver.AIOKafkaConsumerThread, "_fetch_records", fetch)
    assert with_app(lambda app: app.consumer._thread._fetch_records(consumer, {INPUT})) == {}
    assert positions == {INPUT: 5}


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (KafkaConnectionError, RebalanceAgain),
        (TopicAuthorizationFailedError, TopicAuthorizationFailedError),
    ],
)
def test_recovery_is_retried_after_a_transient_error_only(with_app, error, raised):
    async def fail():
        raise error

    with pytest.raises(raised):
        with_app(lambda app: app.tables.recovery._wait(fail()))


def test_recovery_will_read_what_another_worker_wrote_in_between(with_app):
    async def check(app):
        table = app.tables["track"]
        table.data.restore(0, [])
        store = table.partition_store(0)
        store.apply_own_changes(changelog.supersede(b"sA", b"first", 1, changelog.NEVER_STORED), 0)
        assert table.persisted_offset(STATE) == 0
        store.apply_own_changes(changelog.supersede(b"sA", b"second", 2, 1), 9)
        assert table.persisted_offset(STATE) == 0
        assert store.get(b"sA").endswith(b"second")
        table.data.restore(0, [(b"c%04d" % number, b"") for number in range(2500)])
        assert len(set(store.keys_from(b"c"))) == 2500

    with_app(check)
