"""Debian's Chromium, for the console's tests and its screenshot."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Browser, sync_playwright

# It resolves no name, so it reaches nothing but 127.0.0.1.
FLAGS = [
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium() -> Iterator[Browser]:
    program = shutil.which("chromium") or sys.exit("chromium is missing: `make test` installs it")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


def screenshot(link: str, file: str) -> None:
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1180, "height": 800}, device_scale_factor=1.5)
        page.goto(link)
        page.get_by_role("link", name="crm-sync").wait_for()
        page.screenshot(path=file)


if __name__ == "__main__":
    screenshot(*sys.argv[1:])
