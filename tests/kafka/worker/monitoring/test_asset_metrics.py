"""Tests that real workers' asset metrics follow restarts, rebalances and retirements."""

from tests.kafka import fleet
from tests.kafka.cluster import wait_for

ASSETS = [f"pump-{number}" for number in range(12)]


def asset_series(worker):
    lines = (worker.get("/metrics") or "").splitlines()
    return {line for line in lines if line.startswith(("wearcast_asset_", "wearcast_alarm_open"))}


def test_series_survive_a_restart_move_with_their_partition_and_end_on_retirement(cluster):
    config = f"--config={fleet.write_config(cluster.directory, fleet.WEAR)}"
    first = cluster.start(config)
    cluster.publish([message for asset in ASSETS for message in fleet.wear(asset, 0, 220)])
    cluster.settle(first)
    before = asset_series(first)
    assert sum('rule="failed"' in line for line in before) == len(ASSETS)
    assert first.terminate() == 0

    second = cluster.start(config, data="empty").wait_until_ready()
    assert asset_series(second) == before

    third = cluster.start(config)
    wait_for(lambda: asset_series(third) and asset_series(second), "the partitions to be shared")
    wait_for(lambda: asset_series(third) ^ asset_series(second) == before, "each series once")

    cluster.publish([fleet.event("pump-3", 220, "retired")])
    remaining = {line for line in before if '"pump-3"' not in line}
    wait_for(lambda: asset_series(third) | asset_series(second) == remaining, "the retirement")
