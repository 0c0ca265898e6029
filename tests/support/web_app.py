"""What tests of the web app do in a browser."""

import pytest

expect = pytest.importorskip("playwright.sync_api").expect


def sign_in(page, site):
    with page.expect_response("**/session"):
        page.goto(f"{site.url}/#token={site.token}")
    expect(page.get_by_role("heading", name="Runs", exact=True)).to_be_visible()


def visit(page, view):
    page.evaluate("view => { location.hash = `#/${view}` }", view)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def forgive(page, status):
    """Chromium reports every refused request on the console."""
    assert page.problems and all(f"status of {status}" in problem for problem in page.problems)
    page.problems.clear()
