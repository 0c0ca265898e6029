"""What the web app shows of runs, comparisons, sweeps and jobs."""

import re

import numpy as np
import pandas as pd
import pytest

import backtape
from backtape.adapters.bus.layout import RUNS
from support.browser import drawn_charts, fits_its_width, needs_browser
from support.hostile import MARKUP, assert_unharmed
from support.jobs import DATES, PRICES, Comparison, Failure, Gate, holds
from support.stored_runs import on_bus
from support.web_app import expect, forgive, press, region, sign_in, visit

pytestmark = needs_browser
HOURS = pd.date_range("2025-03-03", periods=60, freq="h", tz="UTC", name="open_time")
SYMBOLS = [f"S{number:02}" for number in range(1, 31)]


def bars(base, step):
    prices = base + step * np.arange(len(HOURS))
    return pd.DataFrame({**dict.fromkeys(("open", "high", "low", "close"), prices), "volume": 1e6}, HOURS)


class Basket:
    """Buys one of everything at 02:00 and sells it at 20:00. At 05:00 it fails."""

    @backtape.features
    def signals(self, bars):
        return {"double": bars.close * 2}

    def decide(self, ctx):
        ctx.plot(MARKUP, ctx.bar("S30").close + 1, symbol="S30")
        ctx.plot("hour", ctx.now.hour, pane="clock")
        if ctx.now.hour == 5:
            raise KeyError("five")
        for symbol in SYMBOLS:
            if ctx.now.hour == 2:
                ctx.feature("double", symbol)
                ctx.buy(symbol, qty=1)
            elif ctx.now.hour == 20:
                ctx.close(symbol)
        if ctx.now.hour == 2:
            ctx.note("All in.", confidence=0.7)


class Buyer:
    def __init__(self, hour=3, prompt="Buy at the hour that is given.\nThen wait for as long as it takes."):
        self.hour = hour

    def decide(self, ctx):
        if ctx.now.day == 3 and ctx.now.hour in (3, 4):
            ctx.note(f"My hour is {self.hour}.")
            if ctx.now.hour == self.hour:
                ctx.buy(qty=50)


def buyer(run_id, **sections):
    agent = {"python": Buyer, "params": sections.pop("params", {})}
    return backtape.run({"market": {"bars": {"BTC": bars(100, -0.5)}}, "agent": agent, **sections}, run_id=run_id)


@pytest.fixture(scope="module")
def basket(site):
    """S01 is the busiest by its place, and S30 alone falls."""
    market = {symbol: bars(10 * number, -1 if number == 30 else 0.5) for number, symbol in enumerate(SYMBOLS, 1)}
    funding = {symbol: pd.DataFrame({"time": HOURS[1:2], "rate": [n / 1e5]}) for n, symbol in enumerate(SYMBOLS, 1)}
    spec = {"market": {"bars": market, "funding": funding, "benchmark": "S02"}, "agent": {"python": Basket}}
    with site.at_home():
        buyer("plain")
        return backtape.run(spec, run_id="basket")


def test_a_trade_leads_to_its_own_symbol_and_its_fill_is_in_sight(page, site, basket):
    sign_in(page, site)
    visit(page, "runs/basket/trades?sort=pnl_usd")
    page.locator("tbody tr").first.get_by_text("S30").click()
    audit = page.locator(".audit")
    expect(audit.locator(".seen .facts").first).to_contain_text("S30 close299S30 funding rate0.03%")
    assert drawn_charts(page, 1)[0][0]["close"] == [300, 299]
    expect(audit.locator(".came-by")).to_contain_text("Bought 1 S30")
    expect(audit.locator(".came-by")).to_be_in_viewport()
    assert audit.locator(".chosen").bounding_box()["y"] < 1_300
    expect(audit.locator(".pairs:visible")).to_have_text(["double = 598", "confidence = 0.7"])

    audit.get_by_label("Symbol").select_option("S02")
    expect(audit.locator(".seen .facts").first).to_contain_text("S02 close20.5S02 funding rate0.002%")
    page.get_by_role("link", name="Next decision").click()
    expect(audit.get_by_role("alert")).to_contain_text(re.compile(r"in Basket.decide\s+raise KeyError"))
    expect(audit.locator(".seen .facts").first).to_contain_text(re.compile("S02 close22.*Long S02"))

    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_role("link", name="Trades").click()
    page.locator("tbody tr").first.get_by_role("link", name=re.compile("20:00")).click()
    expect(audit.locator(".came-by")).to_contain_text("Sold 1 S30")
    assert fits_its_width(page)


def test_a_run_shows_its_benchmark_symbols_positions_plots_and_luck(page, site, basket):
    sign_in(page, site)
    visit(page, "runs/basket?sort=pnl_usd")
    expect(page.locator(".tiles")).to_contain_text(f"S02 +{basket.metrics['benchmark_return_pct']:.2f}%")
    worst = region(page, "By symbol").locator("tbody tr").first
    expect(worst).to_contain_text(f"\u2212${-basket.by_symbol.pnl_usd.min():.2f}")
    worst.get_by_role("link", name="S30").click()
    expect(region(page, "Price and fills").locator(".legend").first).to_contain_text(MARKUP)
    page.wait_for_function("() => document.querySelectorAll('.canvas')[1].data?.length === 4")
    equity, (_, _, plotted, position), (clock,) = drawn_charts(page, 3)
    assert equity[3]["y"][-1] == pytest.approx(100 * basket.metrics["benchmark_return_pct"] + 10_000)
    assert (plotted["y"][:2], position["y"], clock["y"][:3]) == ([301, 300], [0, 1, 0, 1, 0, 1, 1], [1, 2, 3])
    expect(region(page, "All metrics")).to_contain_text(re.compile("Against the benchmark.*Beta"))
    press(page, "Test the timing")
    with site.at_home():
        expect(region(page, "Was it luck?")).to_contain_text(backtape.luck("basket").verdict)
    assert_unharmed(page)


class Orders:
    def decide(self, ctx):
        if ctx.now.day == 3 and ctx.now.hour == 1:
            ctx.sell("BTC", qty=15, tag=MARKUP, trail_pct=10)
            ctx.buy("ETH", qty=1, stop=11, limit=10.5)
            ctx.target("SOL", weight=0.001)


def test_the_audit_shows_partial_fills_trails_stop_limits_and_interest(page, site):
    market = {"BTC": bars(100, -1).assign(volume=100), "ETH": bars(10, 1), "SOL": bars(10, 0)}
    broker = {"max_volume_pct": 10, "borrow_rate_pct": 36, "slippage_bps_per_million": 0}
    with site.at_home():
        spec = {"market": {"bars": market, "kind": "margin"}, "broker": broker, "agent": {"python": Orders}}
        backtape.run(spec, run_id="orders")
    sign_in(page, site)
    visit(page, "runs/orders/trades")
    page.locator("tbody tr", has_text="BTC").locator(".tag").click()
    audit = page.locator(".audit")
    expect(audit.locator(".chosen")).to_contain_text(["Partial: 5 still to fill", "Sold 5 BTC at 98"])
    expect(audit).to_contain_text("Order 2 in ETH was triggered now 1 at 10.5")
    visit(page, "runs/orders/decisions?at=2025-03-05T00:00Z")
    expect(audit).to_contain_text(re.compile(r"Interest \u2212\$1\.16 1 day .* \$1\.16 to borrow BTC"))
    expect(audit.locator(".seen")).to_contain_text("BTC at 58.3 trailing by 10.00%")  # from the low of 53
    assert_unharmed(page)


def test_lists_and_tabs_are_found_as_they_were_left(page, site, basket):
    sign_in(page, site)
    page.get_by_label("Symbol").fill("s3")
    expect(page.locator("a.name")).to_have_text(["basket"])
    expect(page.locator("tbody tr")).to_contain_text("S01, S02, S03 and 27 more2025-03-03 to 2025-03-05")
    page.get_by_label("Data from").fill("2025-03-06")
    expect(page.get_by_text("No run matches")).to_be_visible()
    page.get_by_label("Data from").fill("2025-03-05")
    page.get_by_role("link", name="basket").click()
    page.get_by_role("button", name="Zoom in").first.click()
    page.wait_for_url("**/basket?from=*")
    zoomed = page.url

    page.get_by_role("link", name="Trades").first.click()
    page.get_by_role("link", name="Entry", exact=True).press("Enter")
    expect(page.locator("th[aria-sort=descending] a")).to_be_focused()
    link = page.locator("tbody tr").nth(45).get_by_role("link").first
    link.scroll_into_view_if_needed()
    top = page.evaluate("() => scrollY")
    link.click()
    expect(page.locator(".audit")).to_be_visible()
    page.go_back()
    expect(link).to_be_focused()
    assert page.evaluate("() => scrollY") == top > 500

    page.get_by_role("link", name="Overview").click()
    expect(page).to_have_url(zoomed)
    page.get_by_role("link", name="Runs", exact=True).click()
    expect(page.get_by_label("Symbol")).to_have_value("s3")


def test_a_comparison_names_the_first_refusal_shows_who_held_and_survives_an_unknown_run(page, site, basket):
    with site.at_home():
        buyer("capped", risk={"max_position_pct": 10})
        buyer("later", params={"hour": 4, "prompt": "Buy at the hour that is given.\nThen sell."})
    sign_in(page, site)
    visit(page, "compare?runs=plain,capped,unborn,later")
    capped, later = (region(page, "First differing decision").nth(index) for index in range(2))
    expect(capped).to_contain_text(re.compile("At 2025-03-03 03:00 UTC.*Accepted.*Refused.*max_position"))
    expect(later).to_contain_text("It was asked, and held.My hour is 4.")
    expect(later.locator(".added")).to_contain_text(["+Then sell."])
    expect(page.get_by_role("note").first).to_have_text(re.compile("^unborn is left outYou have no run 'unborn'[^/]*$"))
    assert len(drawn_charts(page, 1)[0]) == 3

    with site.at_home():
        buyer("unborn")
    expect(page.get_by_text("The two runs are identical")).to_be_visible()
    forgive(page, 404)


def test_a_damaged_run_says_so_and_costs_no_other(page, site, basket):
    with site.at_home():
        buyer("torn")
        on_bus(lambda bus: bus.client.jetstream().purge_stream(RUNS, subject="backtape.run.torn.fill"))
        assert not backtape.verify("torn").ok
    sign_in(page, site)
    page.get_by_label("Status").select_option("Damaged")
    page.get_by_role("link", name="torn").click()
    expect(page.get_by_role("alert")).to_contain_text(re.compile("This run is damaged.*event"))
    visit(page, "compare?runs=torn,plain")
    expect(page.get_by_role("note").first).to_contain_text("torn is left out")
    expect(region(page, "Metrics")).to_contain_text("plain")
    forgive(page, 409)


def test_a_sweep_gives_its_verdict_and_a_walk_forward_its_training_and_a_crash(page, site):
    grid = ["--grid", "agent.params.qty=1,2", "--json"]
    ranked = site.cli("sweep", site.workspace / "spec.toml", "--id", "fees", "--rank-by", "best_trade_usd", *grid).json
    first = ranked["variants"][0]["metrics"]
    sign_in(page, site)
    visit(page, "sweeps/fees")
    expect(region(page, "Verdict")).to_contain_text(ranked["verdict"])
    expect(page.locator(".tiles")).to_contain_text(f"Buy and hold +{first['buy_and_hold_return_pct']:.2f}%")
    expect(region(page, "Ranking").locator("tbody tr").first).to_contain_text(f"2${first['best_trade_usd']:.2f}")

    crashing = "import os\n\n\ndef go(ctx, qty=1):\n    assert ctx.now.hour < 9, 'too late'\n    ctx.buy(qty=qty)\n"
    (site.workspace / "late.py").write_text(crashing)
    spec = site.workspace / "walk.toml"
    spec.write_text('[market]\nbars = "bars.csv"\n[agent]\npython = "late.py:go"\non_failure = "fail"\n')
    walk = ["--id", "walk", "--rank-by", "total_return_pct", "--train", "4h", "--test", "3h"]
    window = site.cli("sweep", spec, *walk, *grid).json["windows"][0]
    visit(page, "sweeps/walk")
    trained, tested = (
        f"{each['metrics']['total_return_pct']:.2f}%" for each in (window["variants"][0], window["test"])
    )
    rows = region(page, "Training against test").locator("tbody tr")
    expect(rows).to_contain_text([re.compile(f"{trained}.*{tested}".replace("-", "\u2212")), "Error"])
    expect(page.get_by_role("alert")).to_contain_text("too late")


def test_a_job_says_why_days_failed_and_which_spec_cannot_start(page, site):
    with Comparison(site.workspace / "race", days=2) as race:
        refused = Failure(401, {"error": {"message": "Incorrect API key"}})
        spec = race.enter({"good": holds, "keyless": lambda request: refused})
        spec.with_name("typo.toml").write_text(spec.read_text().replace("maker_bps", "makr_bps"))
        sign_in(page, site)
        visit(page, "jobs")
        press(page, "Start a job")
        expect(page.get_by_role("dialog")).to_contain_text("makr_bps is not a known key")
        press(page, "Start race/job.toml")
        expect(page.locator(".page-header .pill")).to_have_text("Partial")
        expect(page.get_by_role("alert").filter(has_text="Why days failed")).to_contain_text(re.compile("keyless.*401"))

        older, gate = page.url, Gate(DATES[2])
        race.scripts |= {"good": gate, "keyless": gate}
        race.write_bars(PRICES[:8])
        standings = region(page, "Leaderboard").inner_text()
        press(page, "Catch up")
        gate.wait_until_reached()
        press(page, "Cancel")
        expect(page.locator(".page-header .pill")).to_have_text("Cancelled")
        expect(page.locator(".about")).to_contain_text(re.compile(r"^(?!.*failed).*4 not played"))
        page.goto(older)
        expect(region(page, "Leaderboard")).to_have_text(standings, use_inner_text=True)


def test_a_scenario_that_timed_out_neither_passed_nor_failed_to_recover(page, site, tmp_path):
    shared = f'target = {{ url = "{site.url}/health" }}\nduration = 30\ntimeout = 0.3\nworkload = {{ rps = 20 }}\n'
    chaos = 'kind = "chaos"\nrecovery = 1\nfault = { probability = 0.1, kinds = ["abort"] }\n'
    (tmp_path / "slow.toml").write_text(
        f'[[scenarios]]\nid = "a"\nkind = "load"\n{shared}[[scenarios]]\nid = "b"\n{chaos}{shared}'
    )
    assert site.cli("stress", tmp_path / "slow.toml").code == 1
    sign_in(page, site)
    visit(page, "stress")
    page.get_by_text("slow.toml").click()
    expect(region(page, "a").locator("tbody .pill")).to_have_text(["Cut short"])
    expect(region(page, "b")).to_contain_text("It ended before its recovery could be measured.")
