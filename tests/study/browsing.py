"""The rating pages in Chromium."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support import need

PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
AGAIN = "Please watch it again"


@contextmanager
def browser():
    """Gives a function that opens a link on a device of its own, and the addresses that all pages have requested."""
    need("chromium")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--no-proxy-server"])
        seen = []
        errors = []

        def open_page(link, **device):
            page = chromium.new_page(**device)
            page.set_default_timeout(60_000)
            page.on("pageerror", lambda error: errors.append(error))
            page.on("request", lambda request: seen.append(request.url))
            page.goto(link)
            return page

        yield open_page, seen
        assert not errors
        chromium.close()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def watch_until_asked(page, text="Good"):
    """Waits for the play under way to lead to this text. A busy host can make a play invalid, so it may play again."""
    wanted = page.get_by_text(text)
    again = page.locator(".card", has_text=AGAIN).locator("button.first:not([aria-disabled])")
    while True:
        wanted.or_(again).wait_for()
        if wanted.count():
            return
        again.click()
