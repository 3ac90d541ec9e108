import time

import numpy as np
import orjson
import pytest

from tests.views.records import DAY_S, START_S, alarm, forecast
from wearcast.views.asset_data import describe_plots
from wearcast.views.live_fleet import AssetCheckpoint, LiveFleet
from wearcast.views.store import PageStore

LATER_S = START_S + 1000 * DAY_S


def fleet_of(*records, store=None, at=LATER_S):
    fleet = LiveFleet(store or PageStore())
    fleet.is_caught_up = True
    for record in records:
        fleet.apply_record(record.channel, record.encoded, at)
    fleet.refresh(at)
    return fleet


def days_plotted(fleet):
    return [
        (t - START_S) / DAY_S
        for t in describe_plots(fleet.status_with_trace(0), 400)["condition"][0]
    ]


@pytest.mark.parametrize("repeated", [1, 5, 32, 33, 60])
def test_a_run_that_is_sent_again_changes_nothing(repeated):
    alarms = [alarm("A", 1), alarm("A", 2, state="resolved")]
    records = [forecast("A", day) for day in range(60)]
    fleet = fleet_of(*alarms, *records, alarms[0], *records[-repeated:])
    (asset_status,) = fleet.ranked
    assert (asset_status.forecast, asset_status.open_alarms) == (records[-1].fields, [])
    assert days_plotted(fleet) == list(range(60))


def test_a_false_date_leaves_the_plot_once_the_clock_is_right():
    fleet = fleet_of(*(forecast("A", day) for day in (0, 1, 27000, 27001, 2, 3)))
    assert days_plotted(fleet) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "change", [{"time": "soon"}, {"status": "fine"}, {"rul": {}}, {"asset": 7}, {"farm": []}]
)
def test_a_foreign_record_is_left_out(change, caplog):
    fleet = fleet_of()
    for encoded in (b"\xff", b"[]", orjson.dumps(forecast("A").fields | change)):
        fleet.apply_record("forecasts", encoded, LATER_S)
    assert (fleet.parts, len(caplog.records)) == ([], 3)


def test_the_fan_meets_the_failure_level_at_the_forecasts_quantiles():
    fleet = fleet_of(forecast("A", 0, "degrading", life_days=100))
    times, *levels = describe_plots(fleet.status_with_trace(0), 400)["fan"]
    crossings = [(np.interp(12, level, times) - START_S) / DAY_S for level in levels]
    assert crossings == pytest.approx([145, 100, 55], rel=1e-3)


@pytest.mark.parametrize(
    ("arrivals_s", "step_days", "timeout_s"),
    [
        ([START_S + day * DAY_S for day in range(5)], 1, 3 * DAY_S),  # Daily, as it happens.
        ([START_S + 4 * DAY_S] * 5, 1, 3 * DAY_S),  # History in a rush, up to today.
        ([LATER_S + n for n in range(5)], 1, 600),  # A simulation.
        ([LATER_S + n * 3600 for n in range(5)], 0.001, 3 * 3600),  # Hourly uploads.
        ([LATER_S, LATER_S + 9 * DAY_S], 0.001, DAY_S),  # An outage hits the cap.
    ],
)
def test_the_silence_timeout_follows_an_assets_own_arrivals(arrivals_s, step_days, timeout_s):
    fleet = fleet_of()
    for number, arrived_at in enumerate(arrivals_s):
        fleet.apply_record("forecasts", forecast("A", number * step_days).encoded, arrived_at)
    fleet.refresh(arrivals_s[-1] + timeout_s - 1)
    assert fleet.ranked[0].label == "healthy"
    fleet.refresh(arrivals_s[-1] + timeout_s + 1)
    assert fleet.ranked[0].label == "not watched"
    assert fleet.warning(arrivals_s[-1] + 59) == ""
    assert "gone quiet" in fleet.warning(arrivals_s[-1] + timeout_s + 1)


def test_workers_that_stop_are_missed_long_before_a_daily_forecast_is():
    fleet = fleet_of(forecast("A", -1), forecast("A"), at=START_S)
    for minutes in (10, 20, 30):
        fleet.ingest_arrivals.record_arrival(START_S + 60 * minutes, None)
    assert fleet.warning(START_S + 59 * 60) == ""
    assert "no worker has taken in a reading" in fleet.warning(START_S + 61 * 60)


@pytest.mark.parametrize("is_first", [True, False])
def test_a_checkpoint_gives_retirement_and_deleted_alarms_in_any_order(is_first):
    fleet, old = fleet_of(), alarm("A", -90)

    def send_checkpoints():
        fleet.apply_checkpoint(
            AssetCheckpoint(("main", "A"), 7, None, {"x": old.encoded}, False), 20
        )
        fleet.apply_checkpoint(AssetCheckpoint(("main", "B"), 7, None, {}, True), 20)
        fleet.apply_checkpoint(AssetCheckpoint(("main", "B"), 6, None, {}, False), 25)

    def send_records():
        fleet.apply_record("forecasts", forecast("A").encoded, 30)
        fleet.apply_record("forecasts", forecast("B").encoded, 10)
        fleet.apply_record("alarms", alarm("B").encoded, 10)

    for step in (send_checkpoints, send_records) if is_first else (send_records, send_checkpoints):
        step()
    fleet.refresh(30)
    assert [(part.status, part.open_alarms) for part in fleet.ranked] == [
        ("healthy", [old.fields]),
        ("retired", []),
    ]


def test_a_worker_that_is_still_repeating_its_work_closes_no_alarm():
    fleet = fleet_of(forecast("A", 1), forecast("A", 2), alarm("A", 2), at=10)
    fleet.apply_checkpoint(
        AssetCheckpoint(("main", "A"), 7, forecast("A", 1).encoded, {}, False), 20
    )
    fleet.refresh(20)
    assert fleet.ranked[0].open_alarms == [alarm("A", 2).fields]


def test_the_store_keeps_all_across_a_restart_and_is_made_anew_if_damaged(tmp_path):
    path = tmp_path / "store.sqlite"
    store = PageStore(path)
    before = fleet_of(forecast("A"), forecast("A", 1), alarm("A"), store=store, at=time.time())
    before.offsets["alarms"] = 3
    before.save()
    assert fleet_of(store=PageStore(path)).parts == []  # A second server does without the file.
    store.close()
    store = PageStore(path)
    after = LiveFleet(store)
    assert (after.ranked, after.offsets, days_plotted(after)) == (
        before.ranked,
        {"alarms": 3},
        [0, 1],
    )
    store.close()
    path.write_bytes(b"not a database" * 100)
    assert LiveFleet(PageStore(path)).offsets == {}
    assert path.read_bytes().startswith(b"SQLite")
