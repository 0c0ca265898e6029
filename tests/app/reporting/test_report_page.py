"""The HTML report, opened from disk in a real browser."""

import re

import pytest

from backtape import run
from backtape.api.report import report
from support.browser import chromium, clean_page, drawn_charts, needs_browser
from support.hostile import ERROR, NOTE, SYMBOL, assert_unharmed, hostile_market

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = needs_browser


class Idle:
    def decide(self, ctx):
        pass


def test_a_reader_goes_from_the_charts_to_the_reason_for_a_fill(hostile, tmp_path):
    path = tmp_path / "report.html"
    report(hostile.run_id, html=path)
    idle = run({"market": hostile_market(), "agent": {"python": Idle}})
    report(idle.run_id, html=tmp_path / "idle.html")
    with chromium() as browser, clean_page(browser, tmp_path.as_uri()) as page:
        page.goto(f"{(tmp_path / 'idle.html').as_uri()}#/decisions")
        expect(page.get_by_text("No decisions to show")).to_be_visible()
        expect(page.get_by_role("alert")).to_have_count(0)

        page.goto(path.as_uri())
        equity, prices = drawn_charts(page, 2)
        assert (equity[1]["x"][0], equity[1]["y"][-1]) == ("2025-01-06T01:00:00.000", 10_120)
        assert prices[1]["y"] == [100, 110, 108, 104]
        expect(page.locator(".tiles")).to_contain_text("Return+1.20%Buy and hold +5.00%")
        expect(page.locator(".about")).to_contain_text(SYMBOL)
        expect(page.get_by_role("note")).to_contain_text(ERROR)
        expect(page.get_by_role("region", name="Refusals by rule")).to_contain_text("funds1")
        expect(page.get_by_role("region", name="Was it luck?")).to_contain_text("too short")
        expect(page.locator("footer")).to_contain_text(hostile.digest)
        assert_unharmed(page)

        page.get_by_role("button", name="Zoom in").first.click()
        page.wait_for_function("() => document.querySelector('.canvas').data[1].x.length < 12")
        assert page.url.endswith("#/?from=2025-01-06T04:00:00Z&to=2025-01-06T08:00:00Z")

        page.get_by_role("link", name="Trades").click()
        page.get_by_role("link", name="PnL").click()
        page.get_by_role("link", name="PnL ↓").click()
        expect(page.locator("tbody tr").first).to_contain_text(re.compile(r"Take profit.*\+\$20\.00"))
        page.get_by_role("link", name="2025-01-06 01:00").click()
        audit = page.locator(".audit")
        expect(audit.locator(".words")).to_have_text(NOTE)
        expect(audit).to_contain_text("A report leaves out the bars, news and account that the agent saw.")
        expect(audit.locator(".chosen")).to_contain_text(f"Bought 10 {SYMBOL} at 100")
        assert_unharmed(page)

        page.keyboard.press("ArrowRight")
        expect(audit).to_contain_text("Refused")
        page.keyboard.press("ArrowRight")
        expect(audit.get_by_role("alert")).to_contain_text(ERROR)
        assert_unharmed(page)

        page.get_by_role("link", name="Signals").click()
        expect(page.locator("tbody tr")).to_contain_text("Take profit")
        page.get_by_role("link", name="Set-up").click()
        expect(page.get_by_role("region", name="[market]")).to_contain_text(SYMBOL)
        assert_unharmed(page)
