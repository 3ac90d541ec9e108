"""Workers as processes, and the topics around them, as a user would see both."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError

from tests.broker import admin_client, read_topic
from wearcast.kafka.client.creation import Wanted, create_topics
from wearcast.kafka.client.topics import STAGES, partition_counts

PATIENCE_S = int(os.environ.get("WEARCAST_TEST_PATIENCE", 240))
QUICK = ("--session-timeout=6", "--checkpoint-interval=1", "--partitions=3")


def wait_for(condition, what, pause_s=0.2):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause_s)
    return found


class Worker:
    def __init__(self, arguments, log_path, **options):
        self.log_path = log_path
        command = [sys.executable, "-m", "wearcast", "worker", *map(str, arguments)]
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=log_path.parent, **options
            )

    @property
    def log(self):
        return self.log_path.read_text()

    def get(self, path):
        """The page, or None while there is none."""
        with contextlib.suppress(OSError, IndexError):
            return self._fetch(path)
        return None

    def _fetch(self, path):
        self.assert_running()
        said = [line for line in self.log.splitlines() if '"listen"' in line]
        address = orjson.loads(said[-1])["listen"]
        with urllib.request.urlopen(f"http://{address}{path}", timeout=60) as reply:
            return reply.read().decode()

    def wait_until_ready(self):
        wait_for(lambda: self.get("/readyz"), "a worker to be ready")
        return self

    def not_ready_reason(self):
        """Why it says that it is not ready, if it does."""
        try:
            self._fetch("/readyz")
        except urllib.error.HTTPError as error:
            return error.read().decode()
        except (OSError, IndexError):
            pass
        return ""

    def metric(self, name):
        """The sum of its series."""
        lines = (self.get("/metrics") or "").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"wearcast_{name}"))

    def assets(self):
        page = wait_for(lambda: self.get("/assets?limit=100000"), "the list of assets")
        return {each["asset"]: each for each in orjson.loads(page)["assets"]}

    def assert_running(self):
        assert self.process.poll() is None, f"the worker has ended:\n{self.log}"

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def freeze(self):
        os.kill(self.process.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.process.pid, signal.SIGCONT)


class Cluster:
    """One prefix on a broker. Leaving it kills the workers that it started."""

    def __init__(self, address, prefix, directory, options=QUICK):
        self.address, self.prefix, self.directory = address, prefix, directory
        self.workers = []
        # Topics of others, which the workers are expected to read.
        self.inputs = []
        self._options = options

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()

    def start(self, *arguments, data=None, **options):
        addresses = (
            f"--broker={self.address}",
            f"--prefix={self.prefix}",
            *([f"--data-dir={data}"] if data else []),
            "--listen=127.0.0.1:0",
        )
        log_path = self.directory / f"worker-{len(self.workers)}.log"
        self.workers.append(Worker([*addresses, *self._options, *arguments], log_path, **options))
        return self.workers[-1]

    def topic(self, name):
        return name if name.startswith("plant.") else f"{self.prefix}.{name}"

    def add_input(self, name, partitions=1):
        """Make a topic outside the prefix. Its whole name serves wherever a short one does."""
        self.inputs.append(f"plant.{self.prefix}.{name}")
        self.create(self.inputs[-1], partitions)
        return self.inputs[-1]

    def delete(self, name):
        topic = self.topic(name)
        self.with_admin(lambda admin: admin.delete_topics([topic]))
        wait_for(lambda: not self.exists(name), "deletion")

    def exists(self, name):
        return bool(self.with_admin(lambda admin: partition_counts(admin, [self.topic(name)])))

    def with_admin(self, act):
        async def run():
            async with admin_client(self.address) as admin:
                return await act(admin)

        return asyncio.run(run())

    def create(self, name, partitions=1, config=None):
        wanted = {self.topic(name): Wanted(partitions, config or {})}
        self.with_admin(lambda admin: create_topics(admin, wanted))

    def publish(self, messages, partition=0, name="readings", **options):
        """A message is its value, or the keywords of the producer's `send`."""

        def keywords(message):
            given = message if isinstance(message, dict) else {"value": message}
            return {"key": None if given["value"] else b"", "partition": partition} | given

        async def send():
            options.update(enable_idempotence=True, max_batch_size=2**19, linger_ms=5)
            async with AIOKafkaProducer(bootstrap_servers=self.address, **options) as producer:
                sent = [await producer.send(self.topic(name), **keywords(x)) for x in messages]
                await asyncio.gather(*sent)

        self.create(name)
        asyncio.run(send())

    def read(self, name):
        return read_topic(self.address, self.topic(name), timeout_s=PATIENCE_S)

    def records(self):
        channels = ("forecasts", "alarms", "rejected")
        return [(channel, each.value) for channel in channels for each in self.read(channel)]

    def unstored(self):
        """Records that no committed offset covers yet, counted from upstream to downstream."""

        async def count(admin):
            steps = [("ingest", name) for name in (*self.inputs, "readings")]
            steps += [("stages", f"{stage}-input") for stage in STAGES]
            sizes = await partition_counts(admin, [self.topic(name) for _, name in steps])
            async with AIOKafkaConsumer(bootstrap_servers=self.address) as consumer:
                for group, name in steps:
                    topic = self.topic(name)
                    if topic not in sizes:
                        return 1
                    tps = [TopicPartition(topic, number) for number in range(sizes[topic])]
                    ends = await consumer.end_offsets(tps)
                    done = await admin.list_consumer_group_offsets(self.topic(group), None, tps)
                    if left := sum(n - max(done.get(tp, [0])[0], 0) for tp, n in ends.items()):
                        return left
            return 0

        return self.with_admin(count)

    def settle(self, *workers):
        """Wait until all that was published has gone through every stage and been stored."""

        def is_settled():
            for worker in workers:
                worker.assert_running()
            with contextlib.suppress(KafkaError):
                return self.unstored() == 0

        wait_for(is_settled, "the workers to catch up", pause_s=0.5)
