import os
from concurrent.futures import wait

import msgspec
import pytest

from tests.engine.test_farm import history
from tests.engine.toy import Toy, ToyWithPeers, toy_monitor
from tests.replay.helpers import contents, records_in, run_rows, wearing
from wearcast.engine.records import make_rejection
from wearcast.engine.stages.messages import Batch
from wearcast.errors import StateError, UsageError, WearcastError
from wearcast.fleet_status.trace import MAX_ALARMS, MAX_POINTS, DownsampledSeries
from wearcast.intake import reading
from wearcast.replay import process_pool
from wearcast.replay.report import rank_fleet
from wearcast.replay.runner import run_batches
from wearcast.replay.saved_state import dump_state


@pytest.fixture
def handovers(monkeypatch):
    """Use the process pool at the first chance, and return the set of assets assigned to it."""
    assigned, assign = set(), process_pool.Dispatcher._assign
    monkeypatch.setattr(process_pool, "START_POOL_AFTER_S", 0.0)
    monkeypatch.setattr(
        process_pool.ReplayPool,
        "is_ready",
        lambda pool: bool(pool.executors and wait(pool._starting)),
    )
    monkeypatch.setattr(
        process_pool.Dispatcher, "_assign", lambda *call: assigned.add(call[1]) or assign(*call)
    )
    return assigned


def fleet_pieces():
    replaced = {"asset": "B", "time": 80.5, "event": "replaced"}
    return [
        wearing("A", range(40)) + wearing("B", range(40), 2) + wearing("C", range(40), 0.5),
        [*wearing("A", range(39, 105)), *wearing("B", range(40, 80), 2), replaced],
        wearing("B", range(81, 99)) + wearing("D", range(50)),
    ]


def test_the_files_do_not_depend_on_the_number_of_processes(tmp_path, handovers):
    monitor = toy_monitor(lateness=3)
    alone = run_rows(tmp_path / "1", *fleet_pieces(), monitor=monitor, processes=1)
    assert not handovers
    shared = run_rows(tmp_path / "2", *fleet_pieces(), monitor=monitor, processes=2)
    assert len(handovers) == 4
    assert contents(tmp_path / "1") == contents(tmp_path / "2")
    assert all(contents(tmp_path / "1").values())
    assert alone.row_counts == shared.row_counts
    assert rank_fleet(alone.replay) == rank_fleet(shared.replay)


def test_only_a_large_input_of_several_assets_starts_the_processes_ahead(tmp_path, monkeypatch):
    def is_announced(text):
        (tmp_path / "log.csv").write_text(text)
        calls = []
        reading.read_files(
            [tmp_path / "log.csv"], [toy_monitor()], on_large_fleet=lambda: calls.append(1)
        )
        return bool(calls)

    several = "asset,time,wear\nA,1,1\nA,2,2\nB,1,1\nB,2,2\n"
    assert not is_announced(several)
    monkeypatch.setattr(reading, "_LARGE_BYTES", 10)
    assert is_announced(several)
    assert not is_announced("time,wear\n1,1\n2,2\n3,3\n")


class Dying(Toy):
    def condition(self, state, readings):
        if process_pool.multiprocessing.parent_process():
            os._exit(9)
        return readings


def test_a_process_that_dies_fails_the_run(tmp_path, handovers):
    with pytest.raises(WearcastError, match="Nothing was changed"):
        run_rows(tmp_path, *fleet_pieces(), monitor=toy_monitor(Dying), processes=2)
    assert not contents(tmp_path)


def test_rows_are_counted_as_used_or_rejected(tmp_path):
    rows = [*wearing("A", [0, 1, 2, 2, 3]), {"asset": "A", "time": 4.0, "wear": 900.0}]
    result = run_rows(tmp_path, rows, wearing("A", [1.5]))
    assert result.row_counts.describe()[0] == ("5 rows used (1 of them in part), 2 rejected.")
    assert result.replay.traces["toy", "A"].rejected == {
        "duplicate": 1,
        "out_of_range": 1,
        "late": 1,
    }


def test_runs_that_continue_a_state_give_the_records_of_one_run(tmp_path):
    monitor = toy_monitor(lateness=3)
    whole = run_rows(tmp_path / "whole", *fleet_pieces(), monitor=monitor)
    state, used = tmp_path / "fleet.state", 0
    *firsts, last = fleet_pieces()
    for piece in [*firsts, last]:
        part = run_rows(tmp_path / "parts", piece, monitor=monitor, state_path=state)
        used += part.row_counts.used
    assert part.row_counts.held == 4 * 3
    assert used + part.row_counts.held == whole.row_counts.used
    held = part.replay.finish()
    for channel, rest in (("forecasts", held.forecasts), ("alarms", held.alarms)):
        name = f"{channel}.jsonl"
        assert contents(tmp_path / "parts")[name] + rest == contents(tmp_path / "whole")[name]
    assert part.replay.traces == whole.replay.traces


def test_the_state_of_an_absent_monitor_is_kept(tmp_path):
    state = tmp_path / "state"
    run_rows(tmp_path / "a", wearing("A", range(10)), state_path=state)
    run_rows(tmp_path / "b", wearing("A", [1, 2]), monitor=toy_monitor(name="b"), state_path=state)
    run_rows(tmp_path / "c", wearing("A", [10]), state_path=state)
    # The toy reports how many readings it has seen.
    assert records_in(tmp_path / "c", "forecasts")[0]["signal"]["measured"] == 11


def test_a_failed_run_leaves_the_earlier_files(tmp_path):
    run_rows(tmp_path, wearing("A", range(10)), state_path=tmp_path / "state")
    before = contents(tmp_path)
    with pytest.raises(UsageError):
        run_rows(tmp_path, wearing("A", [10, 11]), [{"x": 1.0}], state_path=tmp_path / "state")
    assert contents(tmp_path) == before


def test_a_run_with_no_usable_row_leaves_the_earlier_files(tmp_path):
    run_rows(tmp_path, wearing("A", range(10)))
    before = contents(tmp_path)
    rejection = make_rejection("bad_time", "no date", "a.csv", 2, "A,soon,1")
    with pytest.raises(UsageError, match="No row could be used: 1 bad time, first at a"):
        run_batches([toy_monitor()], [Batch([], [rejection])], tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda saved: b"asset,time\n", "not a Wearcast state"),
        (lambda saved: saved[:-20], "damaged"),
        (lambda saved: saved.replace(b"degrading", b"degrating"), "damaged"),
        (lambda saved: saved.replace(b"format\x01", b"format\x02"), "Upgrade"),
    ],
)
def test_a_state_that_cannot_be_trusted_is_refused_and_kept(tmp_path, damage, message):
    state = tmp_path / "state"
    run_rows(tmp_path, wearing("A", range(10)), state_path=state)
    state.write_bytes(damage(state.read_bytes()))
    before = contents(tmp_path)
    with pytest.raises(StateError, match=message):
        run_rows(tmp_path, wearing("A", [10]), state_path=state)
    assert contents(tmp_path) == before


def test_a_state_cannot_take_the_place_of_an_output(tmp_path):
    with pytest.raises(UsageError, match="another name"):
        run_rows(tmp_path, wearing("A", [1, 2]), state_path=tmp_path / "alarms.jsonl")


@pytest.mark.parametrize("count", [1, MAX_POINTS, MAX_POINTS + 1, 5 * MAX_POINTS + 7])
def test_a_series_is_thinned_evenly_and_keeps_both_ends(count):
    series = DownsampledSeries()
    for time in range(count):
        series.add([float(time), None])
    for max_points in (40, MAX_POINTS):
        times = series.sample(max_points)[:, 0]
        assert (times[0], times[-1]) == (0, count - 1)
        assert min(count, max_points // 2) <= len(times) <= max_points + 1
        assert len(set(times[1:-1] - times[:-2])) <= 1


def test_thinning_drops_no_alarm_from_the_file(tmp_path):
    flapping = [{"asset": "A", "time": float(t), "wear": 101.0 - t % 2 * 2} for t in range(1000)]
    trace = run_rows(tmp_path, flapping).replay.traces["toy", "A"]
    assert sum(alarm["rule"] == "failed" for alarm in records_in(tmp_path, "alarms")) == 1000
    assert len(trace.alarms) == MAX_ALARMS
    assert len(msgspec.msgpack.encode(trace)) < 100_000


def farm_pieces(days):
    """Give the rows of one turbine after another, as separate files would."""
    lives = {asset: history(seed, range(20), per_day=1) for seed, asset in enumerate("ABCD")}
    return [
        [{"asset": asset, "time": time, "wear": wear} for time, wear, _ in rows[days]]
        for asset, rows in lives.items()
    ]


def test_a_farm_gives_the_same_in_any_processes_and_when_continued(tmp_path, handovers):
    options = {"monitor": toy_monitor(ToyWithPeers, farm="all"), "processes": 1}
    run_rows(tmp_path / "1", *farm_pieces(range(20)), **options)
    run_rows(tmp_path / "2", *farm_pieces(range(20)), **options | {"processes": 2})
    assert len(handovers) == 4
    assert contents(tmp_path / "1") == contents(tmp_path / "2")
    for days in (range(11), range(11, 20)):
        run_rows(tmp_path / "3", *farm_pieces(days), **options, state_path=tmp_path / "state")
    whole, continued = (records_in(tmp_path / name, "forecasts") for name in "13")
    assert sorted(whole, key=str) == sorted(continued, key=str)
    assert all(record["health"]["sisters"] for record in whole[-8:])


def test_a_state_file_is_copied_before_a_malformed_part_of_it_is_discarded(tmp_path, caplog):
    path = tmp_path / "fleet.state"
    first = run_rows(tmp_path, wearing("A", range(5)) + wearing("B", range(5)), state_path=path)
    assert list(tmp_path.glob("*.malformed-*")) == []
    pipeline = first.replay.pipeline
    pipeline.states["toy", "A"].track.stream = pipeline.states["toy", "A"].track.stream[:1]
    path.write_bytes(malformed := dump_state(pipeline, {}, []))

    for time in 5, 6:
        run_rows(tmp_path, wearing("B", [time]), state_path=path)

    (backup,) = tmp_path.glob("fleet.state.malformed-*")
    assert backup.read_bytes() == malformed != path.read_bytes()
    assert "Asset 'A' of monitor 'toy' is set aside at its next reading" in caplog.text
