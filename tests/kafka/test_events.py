"""Tests `wearcast event` against a running worker."""

import orjson
from typer.testing import CliRunner

from tests.kafka.cluster import wait_for
from tests.kafka.fleet import WEAR, wear, write_config
from wearcast.cli import make_app
from wearcast.errors import UsageError


def test_an_event_is_reported_with_its_effect_and_a_mistake_with_its_remedy(cluster, tmp_path):
    def event(*arguments):
        flags = f"--broker={cluster.address}", f"--prefix={cluster.prefix}"
        result = CliRunner().invoke(make_app(), ["event", *arguments, *flags])
        return str(result.exception) if isinstance(result.exception, UsageError) else result.stdout

    assert "No worker has run" in event("pump-1", "replaced")
    config = write_config(tmp_path, WEAR | {"name": "seal"}, WEAR | {"name": "shaft"})
    dated = {"asset": "St Mary's", "time": "2026-01-05T10:00:00Z", "value": 1}
    cluster.publish([*wear("pump-1", 0, 210), orjson.dumps(dated)])
    # With no checkpoint, the assets are known only from the frames.
    worker = cluster.start("--config", config, "--checkpoint-interval=3600")
    wait_for(lambda: str(worker.get("/alarms")).count('"rule":"failed"') == 2, "the alarms")

    assert "no asset 'pump1', so nothing was sent. Did you mean 'pump-1'?" in event(
        "pump1", "retired"
    )
    assert "Did you mean 'replaced'" in event("pump-1", "replace")
    assert "Did you mean 'seal'" in event("pump-1", "replaced", "--monitor=seel")
    assert "Give one with --time" in event("pump-1", "replaced")
    assert len(cluster.read("readings")) == 211

    output = event("pump-1", "replaced", "--monitor=seal", "--time=210")
    assert "pump-1, seal: replaced at 210" in output
    assert "shaft" not in output
    wait_for(lambda: str(worker.get("/alarms")).count('"rule":"failed"') == 1, "one to resolve")
    again = event("pump-1", "replaced", "--monitor=seal", "--time=210")
    assert "refused by seal: the asset was already replaced" in again
    assert event("St Mary's", "retired").count(": retired at 20") == 2
    assert worker.terminate() == 0
    assert "no asset" in event("St Mary's", "retired")
