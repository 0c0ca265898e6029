"""The web app, on a real server and in a real browser. Only the model is a stand-in."""

import os
import re
import threading
from unittest import mock

import pytest

from backtape.adapters.model.stand_in import StandIn
from backtape.starter import write_starter
from support.browser import clean_page, drawn_charts, fits_its_width, needs_browser
from support.hostile import (
    ERROR,
    HEADLINE,
    MARKUP,
    NOTE,
    REPLY,
    SYMBOL,
    THOUGHT,
    assert_unharmed,
    hostile_replies,
    hostile_run,
)
from support.web_app import expect, forgive, press, sign_in
from support.web_server import WebServer

STRESS = """
[[scenarios]]
id = "shaky"
kind = "chaos"
target = {{ url = "{url}/health" }}
duration = 0.5
recovery = 0.5
workload = {{ rps = 20 }}
fault = {{ probability = 1, kinds = ["abort"], seed = 1 }}
steady_assertions = ["error_rate < 0.5"]
recovery_assertions = ["total_requests > 0"]
"""


class Turnstile:
    """The model answers only as often as the test allows, so that a run can be watched at any speed of machine."""

    def __init__(self):
        self.turns = threading.Semaphore(0)

    def __call__(self, request):
        assert self.turns.acquire(timeout=150)
        return hostile_replies(request)


@pytest.fixture(scope="module")
def turnstile():
    return Turnstile()


@pytest.fixture(scope="module")
def site(tmp_path_factory, turnstile):
    workspace = write_starter(tmp_path_factory.mktemp("workspace"), days=2).parent
    with StandIn(turnstile) as model:
        prices = "usd_per_million_input = 0.1\nusd_per_million_output = 0.4"
        (workspace / "models.toml").write_text(f'[[models]]\nname = "scripted"\nbase_url = "{model.url}"\n{prices}\n')
        with WebServer(workspace, tmp_path_factory.mktemp("home"), BACKTAPE_MAX_WORKERS="1") as server:
            with mock.patch.dict(os.environ, server.environment):
                hostile_run("hostile")
            yield server
            turnstile.turns.release(1_000)


def wait_for_equity_to(page, end):
    page.wait_for_function("end => document.querySelector('.canvas')?.data?.[1].x.at(-1) >= end", arg=end)


def shown_metrics(page):
    """By name, and as `report --json` has them."""
    rows = page.get_by_role("region", name="All metrics").locator("dl > div")
    texts = rows.evaluate_all("rows => rows.map((row) => [row.querySelector('span').title, row.lastChild.textContent])")
    numbers = {name: float(re.sub(r"[^-.\d]", "", text.replace("\u2212", "-"))) for name, text in texts}
    return numbers | {name: numbers[name] / 100 for name in ("cagr", "win_rate", "alpha")}


@needs_browser
def test_create_watch_read_the_reason_for_a_fill_and_fork(page, site, turnstile, request):
    request.addfinalizer(lambda: turnstile.turns.release(1_000))  # or a failure here would hold the one worker
    sign_in(page, site)
    page.get_by_role("link", name="New backtest").click()
    page.get_by_label("Write a skill").check()
    page.get_by_label("Skill name").fill("nibbler")
    page.get_by_label("Strategy").fill(f"Buy a little. {MARKUP}")
    page.get_by_label("Decide every").fill("1d")
    page.get_by_label("Name", exact=True).fill("<img src=x onerror=window.harmed=1>")
    press(page, "Estimate")
    cost = page.get_by_role("region", name="Cost and time")
    expect(cost).to_contain_text("Up to 2")
    page.get_by_label("Decide every").fill("8h")
    expect(page.get_by_role("button", name="Confirm and start")).to_have_count(0)
    press(page, "Estimate")
    expect(cost).to_contain_text(re.compile(r"Model cost\$0\.0\d+TimeAbout \d.*Up to 6"))
    press(page, "Confirm and start")

    status = page.locator(".page-header .pill").first
    turnstile.turns.release(2)
    wait_for_equity_to(page, "2024-01-01T08:00")
    turnstile.turns.release(2)
    wait_for_equity_to(page, "2024-01-01T16:00")
    expect(status).to_have_text("Running")
    expect(page.locator(".live")).to_contain_text(re.compile(r"\d decisions? · \$0\.0*[1-9]\d* spent · about .* left"))
    press(page, "Cancel")
    expect(status).to_have_text("Cancelled")
    expect(page.get_by_text("This run is unfinished")).to_be_visible()
    turnstile.turns.release(1_000)
    press(page, "Resume")
    expect(status).to_have_text("Complete")
    wait_for_equity_to(page, "2024-01-03T00:00")
    run_id = page.locator("h1").inner_text()
    assert_unharmed(page)

    marks = page.get_by_role("region", name="Price and fills").locator(".scatterlayer .point")
    expect(marks).to_have_count(5)
    marks.nth(1).hover(force=True)
    expect(page.locator(".hovertext")).to_contain_text("2024-01-01 16:00 UTC, market")
    marks.nth(1).click(force=True)
    audit = page.locator(".audit")
    expect(audit.locator("h2")).to_have_text("2024-01-01 16:00 UTCActed")
    expect(audit.locator(".words")).to_contain_text([THOUGHT, REPLY])
    audit.get_by_text("Prompt").click()
    expect(audit.locator("pre").first).to_contain_text(f"Buy a little. {MARKUP}")
    expect(audit).to_contain_text("AcceptedBuy $100.00 of SYNTH")
    expect(audit.locator(".chosen")).to_contain_text("Bought")
    (seen,) = drawn_charts(page, 1)
    assert seen[0]["x"][-1] == "2024-01-01T15:57:30.000"  # the middle of the last bar that had closed
    assert_unharmed(page)

    page.keyboard.press("Shift+ArrowRight")
    expect(audit.locator("h2")).to_have_text("2024-01-01 16:05 UTCNot asked")
    page.keyboard.press("ArrowRight")
    expect(audit.locator("h2")).to_have_text("2024-01-02 00:00 UTCActed")
    assert page.url.endswith(f"/#/runs/{run_id}/decisions?at=2024-01-02T00:00:00Z")

    press(page, "Replay")
    expect(page.get_by_role("dialog")).to_contain_text("The replay matches")
    press(page, "Close")

    press(page, "Fork from here")
    expect(page.get_by_label("Strategy")).to_have_value(f"Buy a little. {MARKUP}")
    page.get_by_label("Strategy").fill("Buy less.")
    page.get_by_label("Decide every").fill("7h")
    press(page, "Start the fork")
    expect(page.locator(".about")).to_contain_text(f"forked from {run_id} at 2024-01-01 23:55 UTC")
    expect(status).to_have_text("Complete")
    page.get_by_role("main").get_by_role("link", name="Compare").click()
    difference = page.get_by_role("region", name="First differing decision")
    expect(difference).to_contain_text("At 2024-01-02 00:00 UTC")
    expect(difference).to_contain_text("Proposed nothing at this tick.")
    assert len(drawn_charts(page, 1)[0]) == 2
    assert_unharmed(page)

    assert site.http.get("/skills/nibbler/versions/2").json()["skill"]["strategy"] == "Buy less."
    page.get_by_role("link", name="New backtest").click()
    page.get_by_label("Saved skill").check()
    with page.expect_response("**/estimate") as estimated:
        press(page, "Estimate")
    assert (estimated.value.status, estimated.value.request.post_data_json["skill"]["version"]) == (200, 2)


@needs_browser
def test_a_new_user_signs_in_and_is_offered_the_demo(page, site):
    token = site.cli("users", "add", "newcomer", "--json").json["token"]
    sign_in(page, site)
    press(page, "Sign out")
    expect(page.get_by_label("Token")).to_be_visible()
    page.goto(f"{site.url}/#/runs/hostile")
    page.get_by_label("Token").fill("a guess")
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_contain_text("That token is not valid")
    forgive(page, 401)
    page.get_by_label("Token").fill(token)
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_contain_text("You have no run 'hostile'")
    page.get_by_role("link", name="Runs").click()
    expect(page.get_by_text("No runs yet")).to_be_visible()
    forgive(page, 404)
    assert page.evaluate("() => document.cookie") == ""

    press(page, "Run the demo")
    expect(page.locator(".page-header .pill")).to_have_text(["Complete", "Synthetic data"])
    wait_for_equity_to(page, "2024-03-31T00:00")
    demo = site.cli("report", page.locator("h1").inner_text(), "--json").json["metrics"]
    assert demo.pop("rejections_by_rule") == {}
    assert shown_metrics(page) == pytest.approx(demo, abs=0.00501)
    chart = page.locator(".plot").first.bounding_box()
    page.mouse.move(chart["x"] + 300, chart["y"] + 100)
    page.mouse.down()
    page.mouse.move(chart["x"] + 315, chart["y"] + 100, steps=3)
    page.mouse.move(chart["x"] + 340, chart["y"] + 100, steps=3)
    page.mouse.up()
    expect(page.get_by_role("region", name="Price and fills")).to_contain_text("30m candles")
    assert re.search(r"\?from=2024-01-2\d.*&to=2024-01-2\d", page.url)


@needs_browser
def test_hostile_text_stays_text_and_fits_a_phone_in_the_dark(site, browser):
    with clean_page(browser, site.url, viewport={"width": 360, "height": 740}, color_scheme="dark") as page:
        sign_in(page, site)
        assert "token" not in page.url
        for view, texts in {
            "runs?q=hostile": ["+1.20%"],
            "runs/hostile": [SYMBOL, ERROR, "1h candles"],
            "runs/hostile/trades": ["+$100.00"],
            "runs/hostile/signals": ["Activation rate", "+$20.00"],
            "runs/hostile/decisions?order=1": [NOTE, HEADLINE, f"Buy 10 {SYMBOL}"],
            "runs/hostile/decisions?only=failed": ["2025-01-06 03:00 UTC", ERROR],
            "runs/hostile/setup": ["[broker]"],
            "compare?runs=hostile": ["$10,120.00"],
            "new": ["Cost and time"],
            "no/such/page": ["There is no such page"],
        }.items():
            page.goto(f"{site.url}/#/{view}")
            for text in texts:
                expect(page.get_by_role("main")).to_contain_text(text)
            expect(page.locator(".skeleton, .waiting")).to_have_count(0)
            assert fits_its_width(page), view
            assert_unharmed(page)

        expect(page.locator("html")).to_have_css("background-color", "rgb(13, 16, 21)")
        press(page, "Switch between light and dark")
        expect(page.locator("html")).to_have_css("background-color", "rgb(246, 247, 249)")


@needs_browser
def test_a_sweep_s_heat_map_and_its_runs_in_the_list(page, site):
    grid = ["--grid", "agent.params.fast=2,5", "--grid", "agent.params.slow=20,40"]
    variants = site.cli("sweep", site.workspace / "spec.toml", "--id", "pair", *grid, "--json").json["variants"]
    returns = {each["run_id"]: each["metrics"]["total_return_pct"] for each in variants}
    sign_in(page, site)
    page.get_by_label("Filter").fill("pair")
    names = page.locator("a.name")
    expect(names).to_have_count(4)
    page.get_by_role("link", name="Return").click()
    expect(names).to_have_text(sorted(returns, key=returns.get, reverse=True))
    page.get_by_label("Status").select_option("Error")
    expect(page.get_by_text("No run matches")).to_be_visible()

    page.get_by_role("link", name="Sweeps").click()
    page.get_by_role("link", name="pair").click()
    page.get_by_label("Figure").select_option("Return")
    run_at = {tuple(each["settings"].values()): each["run_id"] for each in variants}
    in_reading_order = [returns[run_at[fast, slow]] for slow in (20, 40) for fast in (2, 5)]
    expect(page.locator(".heat td")).to_have_text([f"{each:+.2f}%".replace("-", "\u2212") for each in in_reading_order])


@needs_browser
def test_a_stress_run_shows_its_verdicts_histogram_and_recovery(page, site, tmp_path):
    (tmp_path / "stress.toml").write_text(STRESS.format(url=site.url))
    assert site.cli("stress", tmp_path / "stress.toml", "--json").code == 1
    sign_in(page, site)
    page.get_by_role("link", name="Stress").click()
    page.get_by_text("stress.toml").click()
    checks = page.locator(".entries > li:has(.pill)")
    expect(checks).to_contain_text(["Failederror_rate < 0.5 was 1 in the steady window", "Passedtotal_requests > 0"])
    histogram, curve = drawn_charts(page, 2)
    assert [sum(window["y"]) for window in histogram] == [10, 10]
    assert curve[2]["y"][0] == 100


@needs_browser
def test_a_form_shows_why_it_was_refused_and_can_choose_data_files(page, site):
    spec = site.workspace / "spec.toml"
    own = spec.read_text().replace("fast = 144", "fast = 9").replace("cash = 10000", "cash = 777")
    spec.with_name("thrifty.toml").write_text(own.replace("# end = 2024-01-31", "end = 2024-01-01"))
    sign_in(page, site)
    page.get_by_role("link", name="New backtest").click()
    for choice, (fast, cash, every, end) in {
        "thrifty.toml": ("9", "777", "1h", "2024-01-01"),
        "No spec: choose data files": ("144", "10000", "tick", "the last bar"),
    }.items():
        page.get_by_label("Spec", exact=True).select_option(choice)
        shown = [page.get_by_label(name).get_attribute("placeholder") for name in ("fast", "Starting cash", "every")]
        assert shown == [fast, cash, every]
        expect(page.get_by_label("To", exact=True)).to_have_accessible_description(f"If empty: {end}.")
    page.get_by_label("Symbol").fill("COIN")
    page.get_by_label("Other settings").fill("broker.cahs = 5")
    press(page, "Estimate")
    expect(page.get_by_role("alert")).to_contain_text("cash")
    forgive(page, 422)
    page.get_by_label("Other settings").fill("")
    page.get_by_label("Starting cash").fill("500")
    page.get_by_label("fast").fill("7")
    press(page, "Estimate")
    press(page, "Confirm and start")
    page.get_by_role("link", name="Set-up").click()
    for section, text in {"market": "symbolsCOIN", "broker": "cash500", "agent": "params.fast7"}.items():
        expect(page.get_by_role("region", name=f"[{section}]")).to_contain_text(text)


def test_the_page_is_open_and_a_run_s_data_is_its_owner_s_alone(site):
    stranger, other = site.client(), site.add_user("other")
    assets = re.findall(r'(?:href|src|content)="(/[^"]+)"', stranger.get("/").text)
    assert stranger.get("/view/form").status_code == 401
    assert len(assets) > 30 and {stranger.get(asset).status_code for asset in assets} == {200}
    for part in ("overview", "equity", "prices", "trades", "signals", "decisions", "audit", "report.html"):
        answers = [client.get(f"/view/runs/hostile/{part}") for client in (stranger, other, site.http)]
        assert [answer.status_code for answer in answers] == [401, 404, 200], part
    assert answers[-1].headers["Content-Disposition"] == 'attachment; filename="hostile.html"'


def test_an_odd_address_is_answered_or_refused_but_breaks_nothing(site):
    statuses = {
        "trades?sort=__class__": 422,
        "prices?symbol=absent": 422,
        "equity?start=1e99": 422,
        "audit?order=999": 404,
        "audit?at=-5": 200,
        "audit?at=99999999999999&only=failed": 200,
        "equity?start=99999999999999&end=0": 200,
        "prices?start=99999999999999&end=0": 200,
        "decisions?around=99999999999999&only=hold": 200,
    }
    assert {path: site.http.get(f"/view/runs/hostile/{path}").status_code for path in statuses} == statuses
