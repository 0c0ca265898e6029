"""Starting a run from the web app: anew, edited or forked."""

import re

import backtape
from support.browser import needs_browser
from support.web_app import expect, forgive, press, region, sign_in, visit
from support.web_server import SECRET, refusal

pytestmark = needs_browser
SKILL = {"name": "dips", "strategy": "Buy the dips."}


def open_form(page, site):
    sign_in(page, site)
    visit(page, "new")
    page.get_by_label("Spec", exact=True).select_option("spec.toml")


def type_in(page, **texts):
    for label, text in texts.items():
        page.get_by_label(label.replace("_", " "), exact=True).fill(text)


def finished(page, site, button):
    """The run that the button starts, once its page is open."""
    with page.expect_response(
        lambda response: response.request.method == "POST" and "estimate" not in response.url
    ) as answer:
        press(page, button)
    run = site.settled(answer.value.json()["run_id"])
    expect(page.locator("h1")).to_have_text(run["run_id"])
    assert run["status"] == "complete", run["error"]
    return run


def last_note(site, run):
    return site.http.get(f"/runs/{run['run_id']}/snapshots").json()["items"][-1]["notes"][0]


def test_each_field_is_read_by_its_type_in_a_new_run_an_edit_and_a_fork(page, site):
    open_form(page, site)
    alert = page.get_by_role("alert")
    for texts, complaint in (
        ({"qty": "1,5"}, "qty must be a number, such as 1500 or 1.5, not “1,5”."),
        ({"bars": "2.5"}, "bars must be a whole number"),
        ({"short": "maybe"}, "short must be true or false"),
        ({"Leverage": "1,5"}, "Leverage must be a number"),
        ({"Other_settings": "agent.params.qty = 1,5"}, "agent.params.qty must be a number"),
        ({"Leverage": "2", "Other_settings": "broker.leverage = 3"}, "set twice: in the field “Leverage” and in Other"),
        ({"Decide_every": "4"}, re.compile(r"this(Decide every)(?!.*(quotes|agent\.every))")),
    ):
        type_in(page, **texts)
        press(page, "Estimate")
        expect(alert).to_contain_text(complaint)
        type_in(page, **dict.fromkeys(texts, ""))
    forgive(page, 422)
    type_in(page, qty="1.5", short="False", code="0700", mode="none", extra="True")
    type_in(page, Other_settings="risk.check_funds = False\nagent.params.bars = 3")
    press(page, "Estimate")
    first = finished(page, site, "Confirm and start")
    assert last_note(site, first) == "[1.5, False, '0700', 'none', 3, True]"
    page.get_by_role("link", name="Set-up").click()
    expect(region(page, "[agent]")).to_contain_text('params.code"0700"')
    expect(region(page, "[market]")).to_contain_text("start2025-01-01 00:00 UTCend2025-01-01 10:00 UTC")
    expect(region(page, "Data")).to_contain_text("Barsbars.csv")

    page.get_by_role("link", name="Edit and run again").click()
    expect(page.get_by_label("code", exact=True)).to_have_value("0700")
    type_in(page, short="TRUE")
    page.get_by_label("Starting cash").fill("500")
    press(page, "Estimate")
    edited = finished(page, site, "Confirm and start")
    assert last_note(site, edited) == "[1.5, True, '0700', 'none', 3, True]"
    config = site.http.get(f"/runs/{edited['run_id']}/metrics").json()["config"]
    assert (config["broker"]["cash"], config["risk"]["check_funds"], edited["ticks_total"]) == (500, False, 10)

    visit(page, f"runs/{edited['run_id']}/decisions?at=2025-01-01T05:00Z")
    press(page, "Fork from here")
    type_in(page, short="False", code="007", qty="2,5")
    press(page, "Start the fork")
    expect(alert).to_contain_text("qty must be a number")
    page.keyboard.press("Escape")
    press(page, "Fork from here")
    type_in(page, qty="2")
    forked = finished(page, site, "Start the fork")
    assert last_note(site, forked) == "[2, False, '007', 'none', 3, True]"
    assert any("rehearsed over the shared history" in warning for warning in forked["warnings"])


def test_a_fork_of_a_fork_shows_uses_and_credits_what_was_in_force_at_its_time(page, site, models):
    def started(path, **body):
        return site.settled(site.http.post(path, json=body).json()["run_id"])["run_id"]

    original = started("/runs", config_path="spec.toml", skill=SKILL, model="The first", settings={"agent.every": "2h"})
    changes = {"skill": SKILL | {"strategy": "Sell."}, "model": "The second", "settings": {"agent.every": "1h"}}
    fork = started(f"/runs/{original}/fork", at="2025-01-01T06:00", **changes)
    sign_in(page, site)
    visit(page, f"runs/{fork}/decisions?at=2025-01-01T06:00Z")
    press(page, "Fork from here")
    again, dialog = page.get_by_label("Make this tick's decision again"), page.get_by_role("dialog")
    for is_again, (strategy, every, model) in {
        False: ("Sell.", "1h", "second"),
        True: ("Buy the dips.", "2h", "first"),
    }.items():
        again.set_checked(is_again)
        expect(dialog.get_by_label("Strategy")).to_have_value(strategy)
        expect(dialog.get_by_label("Decide every")).to_have_value(every)
        expect(dialog.locator("option:checked")).to_have_text(f"The {model} (as then)")
    before = [len(model.requests) for model in models.values()]
    finished(page, site, "Start the fork")
    expect(page.locator(".about")).to_contain_text("dips on The first")
    assert [len(model.requests) - asked for model, asked in zip(models.values(), before, strict=True)] == [3, 0]


def test_a_decision_is_asked_again_and_a_run_is_played_under_other_costs(page, site):
    with site.at_home():
        spec = {"market": {"bars": {"BTC": site.workspace / "bars.csv"}}, "broker": {"slippage_bps_per_million": 0}}
        agent = {"python": f"{site.workspace / 'agent.py'}:Agent", "params": {"mode": "two\nlines"}}
        run = backtape.run(spec | {"agent": agent}, run_id="flipper")
    sign_in(page, site)
    listed = site.http.get("/runs").json()["total"]
    visit(page, "runs/flipper/decisions?at=2025-01-01T03:00Z")
    press(page, "Ask again")
    type_in(page, qty="2")
    page.get_by_label("How many times").select_option("2")
    press(page, "Ask")
    expect(region(page, "Recorded")).to_contain_text("AcceptedBuy 1 BTC")
    expect(region(page, "Answer 2")).to_contain_text("Other actionsAcceptedBuy 2 BTC")
    expect(region(page, "Answer 2")).to_contain_text(r"'two\nlines'")
    assert site.http.get("/runs").json()["total"] == listed
    press(page, "Close")
    press(page, "Ask again")
    expect(page.get_by_role("dialog")).to_contain_text(re.compile("with agent.params.qty=2.*2 of 2 answers acted"))
    press(page, "Close")

    press(page, "Other costs")
    type_in(page, Other_settings="risk.drawdown_pct = 1")
    press(page, "Play")
    expect(page.get_by_role("alert")).to_contain_text("only the broker's keys")
    forgive(page, 422)
    type_in(page, Other_settings="")
    page.get_by_label("Taker fee").fill("450")
    press(page, "Play")
    lost_pct = run.metrics["total_fees_usd"] * 99 / 100 - run.metrics["total_return_pct"]
    expect(page.get_by_role("dialog")).to_contain_text(f"Return under these costs\u2212{lost_pct:.2f}%")
    page.get_by_role("link", name="Open the new run").click()
    expect(page.locator(".about")).to_contain_text("the decisions of flipper under other costs")
    expect(page.get_by_role("note")).to_contain_text("The agent did not react")
    again = site.http.post("/runs", json={"from_run": page.locator("h1").inner_text()}).json()
    assert site.settled(again["run_id"])["warnings"] == run.warnings


def test_a_file_that_cannot_be_used_is_listed_with_the_reason_and_blocks_nothing(page, site):
    models_file = site.workspace / "models.toml"
    whole = models_file.read_text()
    models_file.write_text(whole.replace("base_url", "base_ulr", 1))
    try:
        open_form(page, site)
        expect(page.get_by_role("note").first.locator("li")).to_contain_text(
            [
                "broken.py: Line 2 has a syntax error",
                "misspelt.csv: It has columns for time, open, high, low, but none for close",
                "base_url",
            ]
        )
        assert SECRET not in page.content() and "earnings" not in page.content()
        press(page, "Estimate")
        expect(region(page, "Cost and time")).to_contain_text("Up to 10")
    finally:
        models_file.write_text(whole)


def test_what_was_typed_outlasts_another_spec_back_a_reload_and_signing_in_again(page, site):
    open_form(page, site)
    typed = {"qty": "7", "Leverage": "2", "Name": "Mine", "Other_settings": "risk.drawdown_pct = 9"}
    type_in(page, **typed)

    def sign_in_again():
        press(page, "Sign out")
        page.get_by_label("Token").fill(site.token)
        press(page, "Sign in")

    def leave_and_return():
        page.get_by_role("link", name="Jobs").click()
        expect(page.locator("h1")).to_have_text("Jobs")
        page.go_back()

    spec = page.get_by_label("Spec", exact=True)
    for step in (lambda: spec.select_option("other.toml"), leave_and_return, page.reload, sign_in_again):
        step()
        expect(spec).to_have_value("other.toml")
        assert {label: page.get_by_label(label.replace("_", " "), exact=True).input_value() for label in typed} == typed
    press(page, "Clear the form")
    expect(page.get_by_label("qty")).to_have_value("")


def test_a_saved_skill_can_be_read_and_edited_and_a_python_agent_gets_a_model_and_a_cap(page, site):
    for strategy in ("One.", "Two."):
        site.http.post("/skills", json={"name": "counted", "strategy": strategy, "max_steps": 2})
    open_form(page, site)

    def estimated():
        with page.expect_response("**/estimate") as answer:
            press(page, "Estimate")
        assert answer.value.status == 200
        return answer.value.request.post_data_json

    page.get_by_label("Saved skill").check()
    page.get_by_label("Skill", exact=True).select_option("counted")
    expect(page.get_by_label("Strategy")).to_have_value("Two.")
    page.get_by_label("Version", exact=True).select_option("1")
    expect(page.get_by_label("Strategy")).to_have_value("One.")
    assert estimated()["skill"] == {"name": "counted", "version": 1}
    page.get_by_label("Strategy").fill("Three.")
    assert estimated()["skill"].items() >= {"name": "counted", "strategy": "Three.", "max_steps": 2}.items()

    page.get_by_label("Python agent").check()
    expect(page.get_by_label("Spending cap")).to_be_hidden()
    page.get_by_label("Model", exact=True).select_option("The second")
    page.get_by_label("Spending cap").fill("0.01")
    assert estimated().items() >= {"model": "The second", "settings": {"model.max_usd": 0.01}}.items()
    expect(region(page, "Cost and time")).to_contain_text(re.compile(r"At most \$0\.01.*after about \d of its 10"))


def test_a_run_is_edited_only_by_its_owner_and_can_move_to_other_data(site):
    first = site.http.post("/runs", json={"config_path": "other.toml"}).json()["run_id"]
    assert refusal(site.add_user("editor").post("/runs", json={"from_run": first})) == (404, "from_run")
    shorter = {"from_run": first, "settings": {"market.end": "2025-01-01T04:00"}}
    assert refusal(site.http.post("/runs", json=shorter)) == (422, "settings.market.end")
    same, moved = (
        site.settled(site.http.post("/runs", json=body).json()["run_id"])
        for body in ({"from_run": first}, shorter | {"bars": {"ETH": "bars.csv"}})
    )
    assert same["digest"] == site.settled(first)["digest"]
    assert (moved["ticks_total"], last_note(site, moved)[:3]) == (4, "[5,")
