"""Opens the report in headless Chromium."""

import csv

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.engine.toy import Toy, toy_monitor
from tests.replay.helpers import run_rows, wearing
from tests.views.records import forecast
from wearcast.evaluation.backtest import score_method
from wearcast.evaluation.lives import RecordCollector
from wearcast.evaluation.tables import describe_backtests
from wearcast.fleet_status.formatting import TimeAxis
from wearcast.fleet_status.ranking import AssetStatus
from wearcast.fleet_status.trace import Trace
from wearcast.replay.report import rank_fleet, write_report
from wearcast.views.page import render_report
from wearcast_models.prediction.distribution import RulDistribution

MARKUP = [
    "<script>alert(1)</script>",
    "</script><img src=x onerror=alert(2)><!--",
    "$data &amp; #1+2=%41",
]


class Projected(Toy):
    def predict(self, belief, stream):
        is_new = belief["level"][0] < 5
        return RulDistribution.beyond(1000) if is_new else super().predict(belief, stream)

    def project(self, belief, ahead, stream):
        return belief["level"][0] + np.outer([0.9, 1, 1.1], ahead)


@pytest.fixture
def open_report(page, tmp_path):
    """The report must fetch nothing."""
    address, requests = (tmp_path / "report.html").as_uri(), set()
    page.on("request", lambda request: requests.add(request.url.partition("#")[0]))

    def open_with(rows, width=1280, is_scored=False, **settings):
        monitor, collector = toy_monitor(Projected, **settings), RecordCollector()
        result = run_rows(tmp_path, rows, monitor=monitor, processes=1, on_record=collector.add)
        fleet, scored = rank_fleet(result.replay), {}
        if is_scored:
            lives = collector.split_lives(fleet, None)
            backtest = describe_backtests(score_method("m", lives, 0.2), 0.2)
            scored = {
                "backtest": backtest,
                "failures": {(life.monitor, life.asset): [life.end] for life in lives},
            }
        write_report(tmp_path, fleet, result.row_counts, MARKUP[0], **scored)
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(address)
        return page

    yield open_with
    assert requests == {address}


def names(page):
    return page.locator(".fleet .name")


def visit(page, asset):
    page.get_by_role("link", name=asset, exact=True).last.click()
    expect(page.locator("h2")).to_have_text(asset)
    assert "NaN" not in page.inner_html("main")


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_names_stay_text_and_each_has_an_address(open_report):
    rows = [row for name in MARKUP for row in wearing(name, [*range(95), 94])]
    page = open_report(rows, is_scored=True, name=MARKUP[1].replace("img", "b"))
    assert sorted(names(page).all_inner_texts()) == sorted(MARKUP)
    for name in MARKUP:
        visit(page, name)
        page.reload()
        expect(page.locator("h2")).to_have_text(name)
        assert page.locator("main script, main img").count() == 0


def test_the_worst_come_first_with_all_their_plots(open_report):
    lasts = {"new": 3, "worn": 95, "halfway": 50, "dead": 102, "older": 60}
    page = open_report([row for name, last in lasts.items() for row in wearing(name, range(last))])
    expect(names(page)).to_have_text(["dead", "worn", "older", "halfway", "new"])
    expect(page.locator("h1")).to_have_text("2 of 5 assets need attention")
    expect(page.locator(".fleet tbody").last).to_contain_text("Beyond the horizon")
    visit(page, "worn")
    assert page.locator("figcaption").all_inner_texts() == [
        "Wear and its forecast",
        "When it is likely to fail",
        "Count, measured and expected",
        "Life left, as forecast over time",
        "Alarm timeline",
        "Wear, beside theirs",
    ]
    expect(page.locator(".frame > svg")).to_have_count(6)
    page.locator(".frame").nth(1).hover()
    expect(page.locator(".readout").nth(1)).to_contain_text("chance of failure within")


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"status": "failed"}, "It has reached its end of life."),
        ({"status": "failed", "status_text": "empty"}, "It is empty."),
        ({"status": "degrading", "life_days": 1e-7}, "Failure is due now."),
        ({"status": "degrading", "life_days": 20}, "% chance in each day"),
        ({"status": "degrading", "life_days": 40}, "% chance in each 2 days"),
    ],
)
def test_the_wording_follows_the_forecast(page, tmp_path, fields, expected):
    record, trace = forecast("A", **fields), Trace()
    trace.add(record)
    asset_status = AssetStatus("main", "A", TimeAxis(True, "s"), record.fields, [], trace=trace)
    (path := tmp_path / "report.html").write_bytes(
        render_report([asset_status], {"source": ""}, {})
    )
    page.goto(path.as_uri())
    expect(page.get_by_text(expected, exact=True).first).to_be_visible()


def test_dates_on_a_phone(open_report):
    days = np.datetime64("2026-03-01T00:00:00") + np.arange(96) * np.timedelta64(1, "s")
    rows = [{"asset": "W" * 60, "time": f"{day}Z", "wear": float(n)} for n, day in enumerate(days)]
    page = open_report(rows, width=360, is_scored=True)
    # A fleet of one opens on its asset.
    expect(page.locator(".facts")).to_contain_text("1 Mar 2026, 00:01")
    assert fits_the_screen(page)
    page.get_by_role("link", name="Backtest").click()
    expect(page.locator(".backtest .frame > svg")).to_have_count(2)
    assert fits_the_screen(page)


def test_odd_assets_on_a_cycle_axis(open_report):
    rows = [
        *wearing("usual", range(60)),
        *wearing("single", [7]),
        *wearing("blank", range(3), rate=np.nan),
        *wearing("gone", range(9)),
        {"asset": "gone", "time": 9.0, "event": "retired"},
        *wearing("swapped", range(101)),
        {"asset": "swapped", "time": 101.0, "event": "replaced"},
    ]
    page = open_report(rows, time_unit="cycle")
    expect(names(page)).to_have_text(["swapped", "usual", "single", "blank", "gone"])
    expect(page.locator(".notice.unwatched a")).to_have_text(["swapped"])
    for asset in ("blank", "swapped", "single", "gone", "usual"):
        page.locator(".brand").click()
        expect(names(page)).to_have_count(5)
        visit(page, asset)
    expect(page.locator(".verdict")).to_contain_text("41 cycles left")
    expect(page.locator(".verdict")).to_contain_text("at cycle 100")


def test_a_large_fleet_is_paged_and_searched(open_report):
    page = open_report([row for n in range(300) for row in wearing(f"T{n:03}", [5, 10 + n / 10])])
    expect(names(page)).to_have_count(25)
    page.get_by_text("Next").click()
    expect(page.locator(".paging")).to_contain_text("26 to 50 of 300")
    page.get_by_placeholder("Find an asset").fill("t007")
    expect(names(page)).to_have_text(["T007"])
    visit(page, "T007")
    page.get_by_text("The fleet").click()
    expect(names(page)).to_have_text(["T007"])


def test_repairs_are_listed_by_date_and_exported_as_text(open_report):
    lasts = {"=1+1": 60, "due; @now": 98, "Zürich": 30}
    rows = [row for name, last in lasts.items() for row in wearing(name, range(last))]
    page = open_report(rows, time_unit="cycle", repair_cost=1, failure_cost=10, repair_lead=5)
    page.get_by_role("link", name="Repairs").click()
    expect(page.locator("[data-title='Order the repair'] b").first).to_have_text("Now")
    expect(names(page)).to_have_text(["due; @now", "=1+1", "Zürich"])
    with page.expect_download() as download:
        page.get_by_text("Download").click()
    content = download.value.path().read_text(encoding="utf-8")
    assert content.startswith("\ufeffasset,")
    exported = list(csv.DictReader(content[1:].splitlines()))
    assert [row["asset"] for row in exported] == ["due;' @now", "'=1+1", "Zürich"]
    assert float(exported[1]["order_at"]) == pytest.approx(59 + float(exported[1]["order_in"]))
