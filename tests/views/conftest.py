import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser(need_program):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=str(need_program("chromium")), args=["--disable-gpu", "--disable-quic"]
        )


@pytest.fixture
def page(browser):
    """Whatever the test does, the page must raise no error or dialog, and show no stray value."""
    page = browser.new_page()
    page.set_default_timeout(60_000)
    errors = []
    page.on("console", lambda message: "net::" in message.text or errors.append(message.text))
    page.on("pageerror", errors.append)
    page.on("dialog", lambda dialog: errors.append(dialog.message) or dialog.dismiss())
    yield page
    content = page.inner_html("main").replace("blob:null", "")
    page.close()
    assert not errors
    assert [word for word in ("NaN", "undefined", "null", "[object") if word in content] == []
