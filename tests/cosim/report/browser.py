"""Pages in headless Chromium."""

import os
import shutil
from contextlib import contextmanager

import pytest

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_PATIENCE_MS = 180_000


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        yield browser
        browser.close()


@contextmanager
def opened(browser, file, width=1280, **options):
    """The page once it is drawn. It must log no error and ask for nothing but itself."""
    page = browser.new_page(viewport={"width": width, "height": 900}, **options)
    page.set_default_timeout(_PATIENCE_MS)
    address, faults = file.resolve().as_uri(), []
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: request.url != address and faults.append(request.url))
    try:
        page.goto(address)
        if page.locator(".plot").count():
            page.wait_for_selector("body[data-ready]")
        yield page
    finally:
        page.close()
        assert faults == []


def plot_titled(page, title):
    return page.locator(f'.plot[aria-label="{title}"]').first


def shown_number(text):
    """The number in a table's cell; None for a dash."""
    text = text.strip().lstrip("≤≥\xa0").rstrip("%").replace("−", "-").replace(",", "")
    return None if text == "–" else float(text)


def as_rounded(value):
    """What `shown_number` gives for a value that is shown with three digits or more."""
    return None if value is None else pytest.approx(value, rel=5e-3, abs=0)
