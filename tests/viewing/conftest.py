from contextlib import contextmanager

import pytest


@pytest.fixture(scope="module")
def browse(chromium):
    from playwright.sync_api import sync_playwright

    @contextmanager
    def visit(path):
        page, events = browser.new_page(viewport={"width": 900, "height": 700}), []
        page.on("console", lambda message: events.append(message.text))
        page.on("pageerror", lambda error: events.append(str(error)))
        page.on("dialog", lambda dialog: events.append(dialog.message))
        page.on("request", lambda r: r.url.startswith((path.parent.as_uri(), "data:")) or events.append(r.url))
        page.goto(path.as_uri())
        if page.locator("script").count():
            page.wait_for_selector("body[data-ready]")
        yield page
        page.close()
        assert events == []

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        yield visit
        browser.close()
