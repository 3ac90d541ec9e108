"""The live page in headless Chromium, and its JSON, over made-up records."""

import urllib.parse

import pytest
from playwright.sync_api import expect

from tests.views.live import ServerThread
from tests.views.records import alarm, forecast

AWKWARD = "St Mary's/<img src=x onerror=alert(1)> #1?a=%41&b+c\n风机"

expect.set_options(timeout=30_000)


@pytest.fixture
def served():
    with ServerThread(quiet_after_s=3600) as made:
        yield made


def farms():
    return [
        forecast(f"{farm}-T{number}", day, monitor=part, farm=farm)
        for day in range(3)
        for farm in ("north", "south")
        for number in (1, 2)
        for part in ("gearbox", "winding")
    ]


def test_json_is_refused_until_all_is_read_and_is_then_as_a_workers(served):
    assert [served.get(path) for path in ("/assets", "/assets/A", "/alarms", "/readyz")] == [
        503
    ] * 4
    fired, latest = alarm(AWKWARD), forecast(AWKWARD, 1, "degrading", 9)
    served.send(forecast("A"), fired, latest)
    assert served.get("/alarms") == {"alarms": [fired.fields]}
    one = served.get(f"/assets/{urllib.parse.quote(AWKWARD, safe='')}")
    assert served.get("/assets?limit=1") == {"total": 2, **one}
    assert (one["assets"][0]["forecast"], one["assets"][0]["alarms"]) == (
        latest.fields,
        [fired.fields],
    )
    paths = "/assets/B", "/assets?limit=x", "/page/parts?ids=7", "/page/parts"
    assert [served.get(path) for path in paths] == [404, 400, 400, 400]
    assert served.get("/assets/A", "DELETE") == 405


def test_the_page_follows_the_feed_and_never_claims_more_than_it_knows(served, page):
    page.goto(served.address)
    expect(page.locator("h1")).to_have_text("The fleet's state is not known")
    served.send(*farms())
    expect(page.locator("h1")).to_have_text("No alarm is open")
    page.get_by_placeholder("Find an asset").press_sequentially("sou")
    served.send(alarm("south-T2", 3, monitor="winding"))
    expect(page.locator(".fleet .name")).to_have_text(["south-T2", "south-T1"])
    expect(page.get_by_placeholder("Find an asset")).to_be_focused()
    served.send(alarm("south-T2", 4, state="resolved", monitor="winding"))
    expect(page.locator("h1")).to_have_text("No alarm is open")
    served.__exit__()
    expect(page.get_by_role("alert")).to_contain_text("The server does not answer")
    expect(page.locator("h1")).to_have_text("The fleet's state is not known")


def test_a_quiet_feed_and_a_quiet_asset_are_plain_on_a_phone(served, page):
    served.send(forecast(AWKWARD), ago_s=7200)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(served.address)
    expect(page.get_by_role("alert")).to_contain_text("The feed has gone quiet")
    served.send(*farms())
    expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.locator(".notice.unwatched")).to_contain_text("Gone quiet")
    expect(page.locator(".fleet tbody").first).to_contain_text("Not watched")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.locator(".fleet .name").first.click()
    expect(page.locator(".facts")).to_contain_text("Last heard 2 hours ago")
    assert page.locator("h2").text_content() == AWKWARD
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_filters_and_a_turbine_with_its_parts_and_sisters(served, page):
    health = forecast("A", life_days=1).fields["health"] | {"own": 5.5, "sisters": 1.5}
    more = {"farm": "north", "health": health, "drivers": {"oil": 0.75, "speed": 0.25}}
    served.send(*farms(), forecast("north-T2", 3, "degrading", 20, "winding", **more))
    page.goto(served.address)
    page.get_by_label("Farm").select_option("north")
    expect(page.locator(".fleet .name")).to_have_text(["north-T2", "north-T1"])
    expect(page.locator(".chip").nth(1)).to_have_text("winding degrading")
    page.get_by_label("Part").select_option("gearbox")
    expect(page.locator(".fleet .name")).to_have_text(["north-T1", "north-T2"])
    page.get_by_label("Part").select_option("")
    expect(page.locator(".tile.healthy b")).to_have_text("1")
    page.locator(".tile.degrading").click()
    expect(page.locator(".fleet .name")).to_have_text(["north-T2"])
    page.locator(".fleet .name").click()
    expect(page.locator(".tab b")).to_have_text(["gearbox", "winding"])
    expect(page.locator(".facts")).to_contain_text("4 K (its own 5.5 K, less the sisters' 1.5 K)")
    expect(page.locator(".drivers li")).to_have_text(["oil75%", "speed25%"])
    expect(page.locator(".sisters td a")).to_have_text(["north-T1"])
    expect(page.locator(".frame > svg")).to_have_count(6)
