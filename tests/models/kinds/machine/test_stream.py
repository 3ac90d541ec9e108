"""This test checks that a `machine` monitor gives the same records on Kafka as from a file."""

import orjson
import pandas as pd

from tests.kafka.cluster import Cluster
from tests.kafka.fleet import by_asset, write_config
from tests.support import wearcast
from wearcast.model_file import write_model_file
from wearcast.simulation.fleet import simulate_kind


def test_the_stream_equals_the_file_across_a_kill(broker, prefix, tmp_path):
    fleet = simulate_kind("machine", 3, seed=1)
    write_model_file(tmp_path / "pumps.json", fleet.model)
    config = write_config(tmp_path, {"kind": "machine", "model": "pumps.json", "time_unit": "h"})
    pumps = (pd.DataFrame({"asset": h.asset} | fleet.columns(h.rows)) for h in fleet.histories())
    table = pd.concat(pumps).sort_values("time", kind="stable")
    table.to_csv(tmp_path / "pumps.csv", index=False)
    done = wearcast("run", tmp_path / "pumps.csv", "--config", config, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    from_file = [
        (channel, line)
        for channel in ("forecasts", "alarms")
        for line in (tmp_path / f"{channel}.jsonl").read_bytes().splitlines()
    ]

    messages = list(map(orjson.dumps, table.to_dict("records")))
    with Cluster(broker.address, prefix, tmp_path, ["--session-timeout=6"]) as cluster:
        for part in (messages[:300], messages[300:]):
            cluster.publish(part)
            worker = cluster.start("--config", config, "--checkpoint-interval=1")
            cluster.settle(worker)
            worker.kill()
        assert by_asset(cluster.records()) == by_asset(from_file)
    assert len(from_file) > len(messages)
