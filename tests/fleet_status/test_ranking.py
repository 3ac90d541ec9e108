import pytest

from tests.engine.toy import BREAKS, toy_monitor
from tests.replay.helpers import run_rows, wearing
from tests.views.records import alarm, forecast
from wearcast.cli.common import terminal
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.fleet_status.ranking import AssetStatus, display_order
from wearcast.fleet_status.summary import describe_status_counts, fleet_headline
from wearcast.replay.report import rank_fleet


def asset_status(asset, status="healthy", *rules, silent_since=None, monitor="main", **more):
    latest = status and forecast(asset, 0, status, **more).fields
    alarms = [alarm(asset, 0, rule).fields for rule in rules]
    return AssetStatus(
        monitor, asset, TimeAxis(True, "s"), latest, alarms, silent_since=silent_since
    )


def test_known_faults_come_first_then_what_is_not_known():
    fleet = [
        asset_status("z", "failed", "sensor", "failed"),
        asset_status("y", "degrading", "rul_low", life_days=90),
        asset_status("x", "degrading", "fault_detected", life_days=5),
        asset_status("w", silent_since=0),
        asset_status("v", "degrading", life_days=2),
        asset_status("u", "degrading", life_days=3),
        asset_status("t"),
        asset_status("s", "learning"),
    ]
    assert sorted(fleet[3:] + fleet[:3], key=display_order) == fleet


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (asset_status("B"), "No alarm is open"),
        (asset_status("B", "learning"), "No alarm so far, but 1 of 2 assets is still learning"),
        (asset_status("B", None), "1 of 2 assets needs attention: not fully watched"),
        (asset_status("B", silent_since=0), "1 of 2 assets needs attention: not fully watched"),
        (
            asset_status("B", "healthy", "sensor"),
            "1 of 2 assets needs attention: not fully watched",
        ),
        (asset_status("B", "degrading", "fault_detected"), "1 of 2 assets needs attention"),
        (asset_status("A", "learning", monitor="other"), "Too early to tell: A is still learning"),
    ],
)
def test_the_all_clear_needs_evidence(second, expected):
    assert fleet_headline([asset_status("A"), second]) == expected


def test_statuses_are_in_the_kinds_words_and_never_healthy_without_evidence():
    fleet = [
        asset_status("A", "failed", status_text="empty"),
        asset_status("A", monitor="other", silent_since=0),
        asset_status("B", "degrading", silent_since=0),
    ]
    assert (
        describe_status_counts(fleet)
        == "2 assets with 3 parts: 1 empty, 1 not watched, 1 degrading"
    )
    assert [part.rule_title("failed") for part in fleet[:2]] == ["Empty", "Failed"]


def test_a_replay_names_each_asset_that_is_not_watched_before_all_else(tmp_path, capsys):
    def dated(asset, days, wear=None):
        times = [f"2026-03-{day:02}T00:00:00Z" for day in days]
        return [{"asset": asset, "time": t, "wear": wear or 1.0 + n} for n, t in enumerate(times)]

    undated = [{"asset": name, "time": "soon", "wear": 1.0} for name in ("lost", *["spotty"] * 3)]
    rows = [
        *dated("fine", range(1, 29)),
        *dated("quiet", range(1, 9)),
        *dated("broken", [28], BREAKS["track"]),
        *dated("spotty", [28]),
        *undated,
    ]
    fleet = rank_fleet(run_rows(tmp_path, rows, monitor=toy_monitor(rul_window=1)).replay)
    assert {
        part.asset: part.unwatched_reasons[0].cause for part in fleet if part.unwatched_reasons
    } == {
        "quiet": "silent",
        "broken": "set_aside",
        "spotty": "rejected",
        "lost": "rejected",
    }
    terminal.show_fleet(fleet)
    first, _, title, *causes = capsys.readouterr().out.splitlines()
    assert "4 of 5 assets need attention: not fully watched" in first
    assert title.startswith("Not fully watched")
    assert "  quiet: Gone quiet: nothing has come since 8 Mar 2026, 00:00 UTC." in causes[:4]


def test_histories_that_count_their_own_time_may_end_apart(tmp_path):
    rows = wearing("A", range(5)) + wearing("B", [0, 1e6, 2e6], rate=1e-5)
    assert (
        fleet_headline(
            rank_fleet(run_rows(tmp_path, rows, monitor=toy_monitor(rul_window=1)).replay)
        )
        == "No alarm is open"
    )


def test_an_event_for_a_mistyped_name_makes_no_asset(tmp_path):
    rows = [*wearing("A", range(5)), {"asset": "a", "time": 5.0, "event": "replaced"}]
    assert [part.asset for part in rank_fleet(run_rows(tmp_path, rows).replay)] == ["A"]


def test_the_terminal_names_the_repairs_that_are_due(capsys):
    advice = {"A": 0.0, "B": 5.0, "C": None}
    terminal.show_fleet(
        [asset_status(name, repair={"order_in": ahead}) for name, ahead in advice.items()]
    )
    assert "Order the repair now: A\n" in capsys.readouterr().out


def test_learning_says_how_far_it_has_come(capsys):
    learning = {"progress": 0.428, "waiting_for": "20 more days"}
    terminal.show_fleet([asset_status("A", "learning", learning=learning)])
    assert "42% done, waiting for 20 more days." in capsys.readouterr().out
