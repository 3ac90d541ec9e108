"""Tests that two workers under seeded faults give the output of one process, for five kinds."""

import os
import random
import shutil
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import confluent_kafka
import pytest
from confluent_kafka import admin as rd

from deploy.local_kafka import LocalCluster
from tests.kafka.cluster import PATIENCE_S, Cluster, wait_for
from tests.kafka.fleet import ALL_KINDS, by_asset, encoded, event, in_process, mixed_fleet
from wearcast.config import load_config
from wearcast.kafka.client.topics import STAGES


class FaultRun:
    """Injects faults into two workers, and compares their records with those of one process.

    Before each fault a further share of the messages is published, so there is work to lose. The
    batteries and PV strings come on a topic outside the prefix, and the rest on `readings`.
    """

    def __init__(self, cluster, assets_per_kind, seed):
        self.cluster, self.rng = cluster, random.Random(seed)
        self.config, messages = mixed_fleet(cluster.directory, ALL_KINDS, assets_per_kind, seed)
        for junk in (b"junk", messages[5], event("bearing-0", "2025-03-01T00:00:00Z", "retired")):
            messages.insert(self.rng.randrange(10, len(messages)), junk)
        cluster.create("readings")
        self.own, self.foreign = cluster.topic("readings"), cluster.add_input("scada")
        self.messages = [
            (self.foreign if b'"battery-' in message or b'"pv-' in message else self.own, message)
            for message in messages
        ]
        self.options = {"bootstrap.servers": cluster.address, "log_level": 0}
        self.producer = confluent_kafka.Producer(
            self.options | {"enable.idempotence": True, "message.timeout.ms": 0}
        )
        self.published = self.share = 0
        self.workers, self.faults = {}, Counter()

    def run(self, faults, shares):
        self.share, self.begun = len(self.messages) // shares, time.monotonic()
        self.publish()
        for name in "ab":
            self.start(name)
        for fault in faults:
            self.wait_until_ready()
            self.inject(fault)
        assert self.published < len(self.messages), "the last faults met no input"
        self.publish(len(self.messages))
        self.settle()
        expected = []
        for topic, source in ((self.own, 0), (self.foreign, (self.foreign, 0))):
            sent = [value for name, value in self.messages if name == topic]
            expected += encoded(in_process(load_config(self.config), sent, source))
        records = self.cluster.records()
        print(f"{self.faults.total()} faults: {dict(self.faults)}")
        print(
            f"{len(self.messages)} messages, {len(expected)} records, {len(records)} with repeats"
        )
        assert by_asset(records) == by_asset(expected)
        assert not any("Traceback" in worker.log for worker in self.cluster.workers)

    def inject(self, fault):
        self.publish()
        time.sleep(self.rng.uniform(0.1, 1.0))
        self.faults[fault.__name__] += 1
        print(f"{time.monotonic() - self.begun:5.0f} s: {self.faults.total()} {fault.__name__}")
        fault(self, self.rng.choice(sorted(self.workers)))

    def publish(self, count=None):
        count = count or self.share
        for topic, value in self.messages[self.published : self.published + count]:
            self.producer.produce(topic, value, partition=0)
        self.producer.poll(0)
        self.published += count

    def settle(self):
        assert self.producer.flush(PATIENCE_S) == 0
        self.cluster.settle(*self.workers.values())

    def start(self, name):
        arguments = "--config", self.config, "--topic", self.foreign
        self.workers[name] = self.cluster.start(*arguments, data=name)

    def wait_until_ready(self):
        for worker in self.workers.values():
            worker.wait_until_ready()

    def kill(self, name):
        self.workers[name].kill()
        self.start(name)

    def kill_and_delete_data(self, name):
        self.workers[name].kill()
        shutil.rmtree(self.cluster.directory / name)
        self.start(name)

    def leave_and_join(self, name):
        assert self.workers[name].terminate() == 0
        self.start(name)

    def third_joins_and_leaves(self, _):
        self.start("c")
        self.workers["c"].wait_until_ready()
        assert self.workers.pop("c").terminate() == 0

    def freeze(self, name):
        """Freeze a worker until the other has taken its partitions and stored newer states."""
        frozen = self.workers.pop(name)
        frozen.freeze()
        self.publish()
        self.settle()
        frozen.thaw()
        self.workers[name] = frozen


class ThreeNodeRun(FaultRun):
    """Adds the faults of brokers, on a cluster of three nodes."""

    def __init__(self, cluster, kafka, **options):
        super().__init__(cluster, **options)
        self.nodes, self.admin = kafka.nodes, rd.AdminClient(self.options)

    def allow_only_what_the_manual_lists(self):
        kinds, acts, prefix = rd.ResourceType, rd.AclOperation, self.cluster.prefix
        own = acts.READ, acts.WRITE, acts.DESCRIBE, acts.CREATE, acts.DESCRIBE_CONFIGS
        rules = [(kinds.TOPIC, f"{prefix}.", "PREFIXED", act) for act in own]
        rules += [(kinds.TOPIC, self.foreign, "LITERAL", act) for act in (acts.READ, acts.DESCRIBE)]
        rules += [
            (kinds.GROUP, f"{prefix}.{group}", "LITERAL", acts.READ)
            for group in ("ingest", "stages")
        ]
        bindings = [
            rd.AclBinding(*rule[:3], "User:wearcast", "*", rule[3], "ALLOW") for rule in rules
        ]
        for done in self.admin.create_acls(bindings).values():
            done.result()

    def freeze_briefly(self, name):
        """Freeze a worker for about a session timeout, to wake just before or in a rebalance."""
        self.workers[name].freeze()
        time.sleep(self.rng.uniform(0.2, 1.3) * SESSION_S)
        self.workers[name].thaw()

    def pause_leader(self, _):
        leader = self._choose_leader()
        leader.send_signal(signal.SIGSTOP)
        self.inject(ThreeNodeRun.freeze_briefly)
        leader.send_signal(signal.SIGCONT)
        self.wait_until_in_sync()

    def kill_leader(self, _):
        leader = self._choose_leader()
        leader.kill()
        self._bring_back(leader)

    def restart_next_broker(self, _):
        """Restart one broker. Three calls in a row make a rolling restart."""
        node = self.nodes[self.faults["restart_next_broker"] % len(self.nodes)]
        node.stop()
        self._bring_back(node)

    def too_few_in_sync(self, _):
        """Stop a node while a topic demands all three. Stopping two would stop the controllers."""
        topic = self.cluster.topic(self.rng.choice(WRITTEN))
        self._configure(topic, {"min.insync.replicas": "3"})
        node = self.rng.choice(self.nodes)
        node.stop()
        self.inject(ThreeNodeRun.freeze_briefly)
        self._bring_back(node)
        self._configure(topic, {"min.insync.replicas": "2"})

    def too_few_in_sync_for_a_minute(self, _):
        """Block writes until the worker that reads the input says so, and shows its lag."""

        def is_stuck():
            self.publish(1)
            stuck = [
                worker
                for worker in self.workers.values()
                if "failed to store" in worker.not_ready_reason()
            ]
            return any(
                worker.metric('lag_records{partition="0",stage="ingest"') for worker in stuck
            )

        topic = self.cluster.topic("condition-input")
        self._configure(topic, {"min.insync.replicas": "3"})
        self.nodes[0].stop()
        wait_for(is_stuck, "a worker to say that it cannot write", pause_s=2)
        self.nodes[0].start()
        self.wait_until_in_sync()
        self._configure(topic, {"min.insync.replicas": "2"})

    def recover_from_compacted_changelogs(self, _):
        eager = {"segment.ms": "100", "delete.retention.ms": "100"}
        for stage in STAGES:
            topic = self.cluster.topic(f"{stage}-state")
            self._configure(topic, eager | {"min.cleanable.dirty.ratio": "0.001"})
        self.publish()
        self.settle()
        for stage in STAGES:
            wait_for(lambda stage=stage: self._is_compacted(stage), "compaction", pause_s=1)
        for name in sorted(self.workers):
            self.kill_and_delete_data(name)

    def _bring_back(self, node):
        """A worker is killed while the broker is away, and one frozen while it returns."""
        self.inject(FaultRun.kill)
        with ThreadPoolExecutor(1) as aside:
            starting = aside.submit(node.start)
            self.inject(ThreeNodeRun.freeze_briefly)
            starting.result()
        self.wait_until_in_sync()

    def _partitions(self):
        topics = self.admin.list_topics(timeout=PATIENCE_S).topics
        return [
            partition for name in sorted(topics) for partition in topics[name].partitions.values()
        ]

    def _choose_leader(self):
        return self.nodes[self.rng.choice(self._partitions()).leader - 1]

    def wait_until_in_sync(self):
        wait_for(
            lambda: all(len(partition.isrs) == 3 for partition in self._partitions()),
            "replicas",
            pause_s=0.5,
        )

    def _configure(self, topic, config):
        set_ = rd.AlterConfigOpType.SET
        entries = [rd.ConfigEntry(k, v, incremental_operation=set_) for k, v in config.items()]
        resource = rd.ConfigResource("topic", topic, incremental_configs=entries)
        alter = self.admin.incremental_alter_configs
        wait_for(lambda: not alter([resource])[resource].exception(), "a topic's new settings")

    def _is_compacted(self, stage):
        records = self.cluster.read(f"{stage}-state")
        written = sum({record.partition: record.offset + 1 for record in records}.values())
        return len(records) < written


SESSION_S = 3
WRITTEN = ["forecasts", *(f"{stage}-{role}" for stage in STAGES for role in ("input", "state"))]
SECURED = {
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    # The brokers and this test, on the port without a login.
    "super.users": "User:ANONYMOUS",
    "sasl.enabled.mechanisms": "PLAIN",
    "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
        'org.apache.kafka.common.security.plain.PlainLoginModule required user_wearcast="word";'
    ),
    "broker.heartbeat.interval.ms": 1000,
    "broker.session.timeout.ms": 5000,
}


def test_a_short_run_of_faults(cluster):
    faults = [FaultRun.freeze, FaultRun.kill, FaultRun.kill_and_delete_data]
    FaultRun(cluster, assets_per_kind=1, seed=1).run(faults, shares=7)


def schedule(scale, seed):
    """Return a shuffled list of faults. With those nested in them, a scale of 4 gives over 200."""
    run = ThreeNodeRun
    steps = (
        [[run.kill]] * 4
        + [[run.freeze]] * 4
        + [[run.freeze_briefly]] * 16
        + [[run.pause_leader]] * 3
    )
    steps += [[run.kill_and_delete_data], [run.leave_and_join], [run.third_joins_and_leaves]]
    steps += [[run.kill_leader]] * 3 + [[run.too_few_in_sync]]
    steps = steps * scale + [[run.restart_next_broker] * 3] * -(-scale // 2)
    random.Random(seed).shuffle(steps)
    steps[-3:-3] = [
        [run.too_few_in_sync_for_a_minute],
        [run.freeze, run.recover_from_compacted_changelogs],
    ]
    return [fault for step in steps for fault in step]


@pytest.mark.slow
def test_every_fault_on_three_nodes_with_acls(need_program, prefix, tmp_path, monkeypatch):
    """WEARCAST_TEST_FAULTS=4 makes it the long run. `pytest -s` shows how it goes."""
    need_program("java")
    scale = int(os.environ.get("WEARCAST_TEST_FAULTS", 0))
    faults = schedule(scale, seed=2)
    if len(faults) < 4:
        faults += [
            ThreeNodeRun.kill_leader,
            ThreeNodeRun.too_few_in_sync,
            ThreeNodeRun.pause_leader,
        ]
    kafka = LocalCluster(tmp_path / "kafka", 3, properties=SECURED, protocols=["SASL_PLAINTEXT"])
    monkeypatch.setenv("WEARCAST_PASSWORD", "word")
    options = (
        *(f"--broker={kafka.address_for('SASL_PLAINTEXT')}", "--sasl=plain", "--username=wearcast"),
        *(f"--session-timeout={SESSION_S}", "--checkpoint-interval=1", "--partitions=2"),
    )
    try:
        kafka.start()
        with Cluster(kafka.address, prefix, tmp_path, options) as cluster:
            # The input topics are made in the midst of a roll, and must still get three replicas.
            kafka.nodes[2].stop()
            run = ThreeNodeRun(cluster, kafka, assets_per_kind=2 + scale, seed=2)
            kafka.nodes[2].start()
            run.wait_until_in_sync()
            run.allow_only_what_the_manual_lists()
            run.run(faults, shares=2 * len(faults) + 12)
            assert not any("can be lost" in worker.log for worker in cluster.workers)
    finally:
        kafka.kill()
