"""Runs Apache Kafka on this machine without Docker, on loopback. Needs Java 17 and Maven.

It starts one node or several, with little memory and no authentication. It is meant for trying
Wearcast and for tests.
"""

import argparse
import base64
import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

KAFKA_VERSION = "4.1.1"

_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>wearcast</groupId><artifactId>local-kafka</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
_JVM_OPTIONS = (
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
)
_STARTED = b"Kafka Server started"
_START_TIMEOUT_S = 180
_STOP_TIMEOUT_S = 30

PROPERTIES = {
    "node.id": 1,
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 16 * 2**20,
    "log.cleaner.backoff.ms": 500,
    "log.initial.task.delay.ms": 1000,
}


class LocalKafkaError(Exception):
    """Reports that Kafka could not be fetched or started, or that it exited with an error."""


class Quorum(NamedTuple):
    """Identifies a Kafka cluster by its id and its controllers' ports, in order from node 1."""

    cluster_id: str
    ports: Sequence[int]

    @classmethod
    def create(cls, nodes: int) -> Quorum:
        """Return a quorum with a random cluster id and a free controller port for each node."""
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        return cls(cluster_id, [free_port() for _ in range(nodes)])


class LocalKafka:
    """Runs one Kafka node as a Java subprocess on loopback.

    Its topics are kept in `directory`, so it can be stopped and started again. `listeners` maps
    further security protocols to their ports, and `format_options` go to `kafka-storage format`.
    """

    def __init__(
        self,
        directory: Path,
        port: int | None = None,
        *,
        properties: Mapping[str, object] | None = None,
        listeners: Mapping[str, int] | None = None,
        format_options: Sequence[str] = (),
        quorum: Quorum | None = None,
    ) -> None:
        self.directory = directory.resolve()
        self.ports = {"PLAINTEXT": port or free_port(), **(listeners or {})}
        self.address = f"127.0.0.1:{self.ports['PLAINTEXT']}"
        self.log = self.directory / "kafka.log"
        self._properties = PROPERTIES | dict(properties or {})
        self._format_options = format_options
        self._quorum = quorum or Quorum.create(1)
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Start the node, formatting its storage on first use, and wait until it takes requests."""
        java = [_find_program("java"), *_JVM_OPTIONS, "-cp", str(fetch_jars() / "*")]
        config = self._write_config()
        with self.log.open("wb") as log:
            if not (self.directory / "data" / "meta.properties").exists():
                cluster_id = self._quorum.cluster_id
                tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}"]
                command = [*java, *tool, "--config", config, *self._format_options]
                if subprocess.run(command, stdout=log, stderr=log, check=False).returncode:
                    raise self._error_from_log("could not format its storage")
            self._process = subprocess.Popen([*java, "kafka.Kafka", config], stdout=log, stderr=log)
        deadline = time.monotonic() + _START_TIMEOUT_S
        while _STARTED not in self.log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise self._error_from_log("did not start")
            time.sleep(0.1)

    def stop(self) -> None:
        """Shut the node down gracefully, and kill it if that takes too long."""
        if self._process:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOP_TIMEOUT_S)
            self.kill()

    def kill(self) -> None:
        """Kill the node's process at once, as in a crash."""
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None

    def send_signal(self, number: int) -> None:
        """Send a signal to the node's process, if it has been started."""
        if self._process:
            self._process.send_signal(number)

    def wait(self) -> None:
        """Block until the node exits, and raise `LocalKafkaError` if it exits with an error."""
        if self._process and self._process.wait():
            raise self._error_from_log("stopped")

    def _write_config(self) -> str:
        voters = {node: f"127.0.0.1:{port}" for node, port in enumerate(self._quorum.ports, 1)}
        controller = voters[int(str(self._properties["node.id"]))]
        listeners = ",".join(f"{name}://127.0.0.1:{port}" for name, port in self.ports.items())
        protocols = ",".join(f"{name}:{name}" for name in self.ports)
        properties = {
            "controller.quorum.voters": ",".join(f"{node}@{at}" for node, at in voters.items()),
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": f"{protocols},CONTROLLER:PLAINTEXT",
            "log.dirs": (self.directory / "data").as_posix(),
        } | self._properties
        self.directory.mkdir(parents=True, exist_ok=True)
        path = self.directory / "server.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        return str(path)

    def _error_from_log(self, what: str) -> LocalKafkaError:
        lines = self.log.read_text(errors="replace").splitlines()
        causes = "\n".join([line for line in lines if not line.startswith("\t")][-6:])
        return LocalKafkaError(f"Kafka {what}. The end of {self.log}:\n{causes}")


class LocalCluster:
    """Runs a Kafka cluster on loopback, in which each node is both a broker and a controller.

    The nodes' ports count up from `port`. The option `protocols` gives every node a further
    listener for each security protocol listed. Other options go to `LocalKafka`.
    """

    def __init__(
        self, directory: Path, nodes: int, port: int | None = None, **options: Any
    ) -> None:
        quorum, replicas = Quorum.create(nodes), min(nodes, 3)
        shared = {
            "default.replication.factor": replicas,
            "offsets.topic.replication.factor": replicas,
            "transaction.state.log.replication.factor": replicas,
        } | options.pop("properties", {})
        protocols = options.pop("protocols", ())
        self.nodes = [
            LocalKafka(
                directory / f"node-{index + 1}" if nodes > 1 else directory,
                port and port + index,
                properties=shared | {"node.id": index + 1},
                listeners={protocol: free_port() for protocol in protocols},
                quorum=quorum,
                **options,
            )
            for index in range(nodes)
        ]
        self.address = self.address_for("PLAINTEXT")

    def address_for(self, protocol: str) -> str:
        """Return the comma-separated addresses of the nodes' listeners for a security protocol."""
        return ",".join(f"127.0.0.1:{node.ports[protocol]}" for node in self.nodes)

    def start(self) -> None:
        """Start all nodes concurrently, since none finishes starting until a majority is up."""
        fetch_jars()
        with ThreadPoolExecutor(len(self.nodes)) as threads:
            list(threads.map(LocalKafka.start, self.nodes))

    def stop(self) -> None:
        """Shut all nodes down gracefully."""
        with ThreadPoolExecutor(len(self.nodes)) as threads:
            list(threads.map(LocalKafka.stop, self.nodes))

    def kill(self) -> None:
        """Kill every node's process at once."""
        for node in self.nodes:
            node.kill()


def fetch_jars() -> Path:
    """Return the folder of Kafka's jars in the user's cache. Maven downloads them on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "wearcast"
    jars = cache / f"kafka-{KAFKA_VERSION}"
    if jars.exists():
        return jars
    maven = [_find_program("mvn"), "--batch-mode", "--quiet", "dependency:copy-dependencies"]
    print(f"Fetching Apache Kafka {KAFKA_VERSION} into {jars}, once.", file=sys.stderr)
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        Path(scratch, "pom.xml").write_text(_POM)
        result = subprocess.run(maven, cwd=scratch, capture_output=True, text=True, check=False)
        if result.returncode:
            raise LocalKafkaError(f"Maven could not fetch Kafka:\n{result.stdout[-2000:]}")
        # The rename is atomic. Another process may have fetched the jars in the meantime.
        if not jars.exists():
            Path(scratch, "target", "dependency").rename(jars)
    return jars


def free_port() -> int:
    """Return a TCP port that is free on loopback at this moment."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _find_program(name: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise LocalKafkaError(
            f"'{name}' is not on the PATH. Install Java 17 or later and Maven "
            "(on Debian: apt-get install default-jre-headless maven)."
        )
    return path


def main() -> None:
    """Run a local Kafka cluster from the command line, until Ctrl-C or SIGTERM."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092, help="default: %(default)s")
    parser.add_argument("--data-dir", type=Path, default=".kafka", help="default: %(default)s")
    parser.add_argument(
        "--nodes", type=int, default=1, choices=range(1, 6), help="on PORT and the next ones"
    )
    options = parser.parse_args()
    kafka = LocalCluster(options.data_dir, options.nodes, options.port)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        kafka.start()
        print(f"Apache Kafka {KAFKA_VERSION} is at {kafka.address}. Ctrl-C stops it.", flush=True)
        for node in kafka.nodes:
            node.wait()
    except LocalKafkaError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass
    finally:
        kafka.stop()


if __name__ == "__main__":
    main()
