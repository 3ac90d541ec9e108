"""Starts workers as processes, and reads and writes their topics as a user would."""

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
from wearcast.kafka.client.creation import TopicSpec, create_topics
from wearcast.kafka.client.topics import STAGES, partition_counts

PATIENCE_S = int(os.environ.get("WEARCAST_TEST_PATIENCE", 240))
QUICK = ("--session-timeout=6", "--checkpoint-interval=1", "--partitions=3")


def wait_for(condition, what, pause_s=0.2):
    """Poll `condition` and return its first true result. Fail after `PATIENCE_S`, naming `what`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause_s)
    return found


class Worker:
    """Runs `wearcast worker` as a process, with access to its log and its HTTP pages."""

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
        """Return the HTTP page at `path`, or None if the worker does not serve it now."""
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
        """Return the reason that `/readyz` gives for not being ready, or "" if it gives none."""
        try:
            self._fetch("/readyz")
        except urllib.error.HTTPError as error:
            return error.read().decode()
        except OSError, IndexError:
            pass
        return ""

    def metric(self, name):
        """Return the sum of all series that begin with `wearcast_` and this name."""
        lines = (self.get("/metrics") or "").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"wearcast_{name}"))

    def assets(self):
        """Return the entries of the `/assets` page, by asset."""
        page = wait_for(lambda: self.get("/assets?limit=100000"), "the list of assets")
        return {asset["asset"]: asset for asset in orjson.loads(page)["assets"]}

    def assert_running(self):
        assert self.process.poll() is None, f"the worker has ended:\n{self.log}"

    def kill(self):
        self.process.kill()
        self.process.wait()

    def terminate(self):
        """Send SIGTERM, and return the exit code."""
        self.process.terminate()
        return self.process.wait(PATIENCE_S)

    def freeze(self):
        """Suspend the process with SIGSTOP, until `thaw`."""
        os.kill(self.process.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.process.pid, signal.SIGCONT)


class Cluster:
    """Manages the topics and workers of one prefix on a broker. On exit it kills the workers."""

    def __init__(self, address, prefix, directory, options=QUICK):
        self.address, self.prefix, self.directory = address, prefix, directory
        self.workers = []
        # Topics outside the prefix, which the workers are expected to read.
        self.inputs = []
        self._options = options

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()

    def start(self, *arguments, data=None, **options):
        """Start and return a worker. `data` is its data directory, and `options` go to `Popen`."""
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
        """Return the full name of a topic or group, given its short name."""
        return name if name.startswith("plant.") else f"{self.prefix}.{name}"

    def add_input(self, name, partitions=1):
        """Create a topic outside the prefix. Return its full name, which `topic` accepts too."""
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
        """Run the coroutine `act(admin)` with an admin client, and return its result."""

        async def run():
            async with admin_client(self.address) as admin:
                return await act(admin)

        return asyncio.run(run())

    def create(self, name, partitions=1, config=None):
        wanted = {self.topic(name): TopicSpec(partitions, config or {})}
        self.with_admin(lambda admin: create_topics(admin, wanted))

    def publish(self, messages, partition=0, name="readings", **options):
        """Send messages to a topic. Each is a value, or a dict of keywords for the producer."""

        def keywords(message):
            given = message if isinstance(message, dict) else {"value": message}
            return {"key": None if given["value"] else b"", "partition": partition} | given

        async def send():
            options.update(enable_idempotence=True, max_batch_size=2**19, linger_ms=5)
            async with AIOKafkaProducer(bootstrap_servers=self.address, **options) as producer:
                sent = [
                    await producer.send(self.topic(name), **keywords(message))
                    for message in messages
                ]
                await asyncio.gather(*sent)

        self.create(name)
        asyncio.run(send())

    def read(self, name):
        return read_topic(self.address, self.topic(name), timeout_s=PATIENCE_S)

    def records(self):
        """Return the channel and value of every forecast, alarm and rejection."""
        channels = ("forecasts", "alarms", "rejected")
        return [(channel, record.value) for channel in channels for record in self.read(channel)]

    def unstored(self):
        """Count the uncommitted records at the first step of the pipeline that has any."""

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
