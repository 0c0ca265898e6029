"""Headless Chromium, and pages that fail a test on any console error or request to another site."""

import shutil
from contextlib import contextmanager

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
PATIENCE_MS = 60_000
needs_browser = pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on PATH")


@contextmanager
def chromium():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def clean_page(browser, origin, **options):
    """`page.problems` gathers what went wrong. It must be empty at the end, so a test removes those it expects."""
    # Far from UTC, so that a time shown in the reader's zone would be noticed.
    # Nothing moves, since with no GPU an animation takes the core that the server needs.
    usual = {"viewport": {"width": 1280, "height": 900}, "timezone_id": "Asia/Tokyo", "reduced_motion": "reduce"}
    context = browser.new_context(**usual | options)
    context.set_default_timeout(PATIENCE_MS)
    page = context.new_page()
    page.problems = problems = []
    page.on("console", lambda message: message.type in ("error", "warning") and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error.stack or error.message))
    page.on("request", lambda request: request.url.startswith((origin, "data:")) or problems.append(request.url))
    try:
        yield page
        assert problems == []
    finally:
        context.close()


def drawn_charts(page, count):
    """The traces of each chart on the page, once there are `count` of them."""
    page.wait_for_function(
        "count => document.querySelectorAll('.plot:not(.waiting) .canvas').length === count", arg=count
    )
    return page.evaluate("() => [...document.querySelectorAll('.plot .canvas')].map((each) => each.data)")


def fits_its_width(page):
    return page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")
