"""Checks the peers' medians against a direct calculation, however the readings arrive."""

import math
import random
import statistics

import numpy as np
import pytest

from tests.engine.toy import ToyWithPeers, digest_medians, toy_monitor
from tests.support import on_channel, readings, store_and_load
from wearcast.api import Fleet
from wearcast.engine.pipeline import Pipeline
from wearcast.engine.stages import farm
from wearcast.engine.stages.messages import Delivery, Event, FarmReport
from wearcast.engine.stored_state import StateCodec
from wearcast.errors import UsageError
from wearcast_models.kind import SISTER_DAYS_AGO
from wearcast_models.settings import DAY_S

FARMS = {"farm": "^(.)-", "max_gap": "1000y"}


def history(seed, days, per_day=2):
    times = np.add.outer(days, np.arange(per_day) / per_day).ravel() * DAY_S + 60 * seed
    wear = np.random.default_rng(seed).integers(1, 110, len(times))
    return np.column_stack((times, wear, np.full(len(times), math.nan)))


def fleet():
    """Return histories in which peers on farm N pause, end, start late or have a wrong clock."""
    days = {
        **dict.fromkeys(("N-1", "N-2", "N-3", "S-1", "S-2", "alone"), range(30)),
        "N-pauses": [*range(8), *range(12, 30)],
        "N-ends": range(10),
        "N-late": range(20, 30),
        "N-wild": range(40_000, 40_010),
    }
    return {name: history(seed, asset_days) for seed, (name, asset_days) in enumerate(days.items())}


def by_hand(histories, asset, day):
    def reported(rows, of_day):
        days = rows[:, 0] // DAY_S
        is_reported = of_day in days and ((of_day < days) & (days < day)).any()
        return [wear for wear in rows[days == of_day, 1][-1:] if is_reported and wear < 100]

    peers = [rows for name, rows in histories.items() if name != asset and name[:2] == asset[:2]]
    values = (
        [wear for rows in peers for wear in reported(rows, day - ago)] for ago in SISTER_DAYS_AGO
    )
    return digest_medians(
        [
            statistics.median(day_values) if len(day_values) > 1 else math.nan
            for day_values in values
        ]
    )


def shares(records):
    forecasts = on_channel(records, "forecasts")
    return {
        (forecast["asset"], forecast["time"]): forecast["health"]["sisters"]
        for forecast in forecasts
    }


def expected(histories):
    return {
        (asset, time): by_hand(histories, asset, time // DAY_S)
        for asset, rows in histories.items()
        for time in rows[:, 0].tolist()
    }


def apply(pipeline, asset, block):
    block = block if isinstance(block, Event) else readings(block)
    return pipeline.apply(Delivery(pipeline.monitors["toy"], asset, block))


def restart(pipeline):
    store_and_load(pipeline)
    codec = StateCodec(pipeline.monitors["toy"], "farm")
    for key, state in pipeline.farms.items():
        pipeline.farms[key] = codec.decode(codec.encode(state)[0], None)


def test_whole_histories_that_follow_one_another():
    pipeline = Pipeline([toy_monitor(ToyWithPeers, **FARMS)])
    records = [record for asset, rows in fleet().items() for record in apply(pipeline, asset, rows)]
    assert {record.asset for record in records} == {"alone"}
    records += pipeline.finish()
    assert shares(records) == expected(fleet())
    assert len(set(shares(records).values())) > 50
    assert {forecast.get("farm") for forecast in on_channel(records, "forecasts")} == {
        "N",
        "S",
        None,
    }


@pytest.mark.parametrize("seed", range(3))
def test_live_feeds_within_a_day_of_each_other_across_restarts(seed):
    chance, pipeline, records = (
        random.Random(seed),
        Pipeline([toy_monitor(ToyWithPeers, **FARMS)]),
        [],
    )
    delays = {asset: chance.uniform(0, DAY_S / 2) for asset in fleet()}
    arrivals = [
        (row[0] + delays[asset], asset, row) for asset, rows in fleet().items() for row in rows
    ]
    for _, asset, row in sorted(arrivals, key=lambda arrival: arrival[0]):
        records += apply(pipeline, asset, [row])
        if chance.random() < 0.7:
            records += pipeline.settle()
        if chance.random() < 0.05:
            restart(pipeline)
    assert shares(records + pipeline.finish()) == expected(fleet())


@pytest.mark.parametrize("name", ["replaced", "retired", "recalibrated"])
def test_an_event_waits_in_the_queue_and_leaves_earlier_summaries(name):
    histories = {f"N-{seed}": history(seed, range(20)) for seed in range(3)}
    pipeline = Pipeline([toy_monitor(ToyWithPeers, **FARMS)])
    first = histories["N-0"]
    blocks = first[:21], Event(name, first[21, 0], False, "test.csv", 1), first[21:]
    records = [record for block in blocks for record in apply(pipeline, "N-0", block)]
    records += apply(pipeline, "N-1", histories["N-1"]) + apply(pipeline, "N-2", histories["N-2"])
    records += pipeline.finish()
    assert shares(records) == expected(histories)
    counts = [
        forecast["signal"]["measured"]
        for forecast in on_channel(records, "forecasts")
        if "0" in forecast["asset"]
    ]
    assert counts == [*range(1, 22), *range(1, 20)]


def test_turning_farm_on_and_off_keeps_the_state_and_loses_no_row():
    rows, records, states = history(0, range(9)), [], {}
    for settings, part in (({}, rows[:5]), (FARMS, rows[5:12]), ({}, rows[12:])):
        pipeline = Pipeline([toy_monitor(ToyWithPeers, **settings)])
        pipeline.states = states
        restart(pipeline)
        records += apply(pipeline, "N-0", part)
    assert [forecast["signal"]["measured"] for forecast in on_channel(records, "forecasts")] == [
        *range(1, 19)
    ]


@pytest.mark.parametrize("method", ["tell_sisters", "hear_sisters"])
def test_a_peer_whose_computation_fails_delays_nobody(method):
    def fail(self, state, *arguments):
        return (
            1 / 0 if state.level == 200 else getattr(ToyWithPeers, method)(self, state, *arguments)
        )

    pipeline = Pipeline([toy_monitor(type("Frail", (ToyWithPeers,), {method: fail}), **FARMS)])
    broken = history(0, range(9))
    broken[3, 1] = 200
    records = apply(pipeline, "N-0", broken) + apply(pipeline, "N-1", history(1, range(9)))
    records += pipeline.finish()
    assert [(alarm["asset"], alarm["severity"]) for alarm in on_channel(records, "alarms")] == [
        ("N-0", "critical")
    ]
    assert len(shares(records)) == 4 + 18


def test_a_farm_keeps_only_recent_days_and_forgets_those_who_left():
    pipeline = Pipeline([toy_monitor(ToyWithPeers, farm="all")])
    for day in range(0, 200, 5):
        for asset in ("stays", f"guest-{day}", f"visitor-{day}"):
            apply(pipeline, asset, history(0, range(day, day + 5), per_day=1))
        pipeline.settle()
    peers = pipeline.farms["toy", "all"].peers
    assert min(peer.last_day for peer in peers.values()) > 100
    assert len(peers["stays"].summaries) == 14


def test_medians_are_found_once_a_day_however_large_the_farm(monkeypatch):
    calls, peer_values = [], farm._peer_values
    monkeypatch.setattr(
        farm, "_peer_values", lambda *call: calls.append(call[2]) or peer_values(*call)
    )
    pipeline = Pipeline([toy_monitor(ToyWithPeers, farm="all")])
    for day in range(4):
        for number in range(210):
            apply(pipeline, str(number), [[day * DAY_S, 1, 1]])
            pipeline.settle()
    assert calls == [0, 1, 2, 3]


def test_a_peer_with_a_growing_backlog_delays_a_live_one_only_briefly():
    monitor = toy_monitor(ToyWithPeers, farm="all")
    state, _ = farm.farm(monitor, None, FarmReport("all", "live", 900, 900))
    farm.farm(monitor, state, FarmReport("all", "old", 0, 0))
    answered = []
    for day in range(1, 6):
        (watermark,) = farm.draft_watermarks(state)
        answered += farm.farm(monitor, state, watermark)[1]
        answered += farm.farm(monitor, state, FarmReport("all", "old", day, day))[1]
    assert [answer.asset for answer in answered] == ["old"] * 3 + ["live", "old", "old"]


def test_farm_is_refused_where_it_can_do_nothing():
    with pytest.raises(UsageError, match="does not compare sisters"):
        toy_monitor(farm="all")
    with pytest.raises(UsageError, match="not by cycle"):
        toy_monitor(ToyWithPeers, farm="all", time_unit="cycle")


def test_a_fleet_takes_a_frame_that_holds_every_turbines_history():
    histories = fleet()
    rows = np.vstack(list(histories.values()))
    names = np.repeat(list(histories), list(map(len, histories.values())))
    watching = Fleet(toy_monitor(ToyWithPeers, **FARMS))
    forecasts = watching.feed({"asset": names, "time": rows[:, 0], "wear": rows[:, 1]}).forecasts
    assert {
        (forecast["asset"], forecast["time"]): forecast["health"]["sisters"]
        for forecast in forecasts
    } == expected(histories)
