import base64
import csv
import gzip
import json
import random
import re

import pandas as pd
import pytest
from markdown_it import MarkdownIt

import backtape
from backtape.api.event_loop import in_session
from backtape.reporting.markdown import escaped
from backtape.reporting.report_data import packed_data
from backtape.reporting.run_view import RunView
from support.cli import cli
from support.hostile import ERROR, MARKUP, NOTE, SYMBOL, hostile_market

MARKDOWN = MarkdownIt("commonmark").enable(["table", "strikethrough"])


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def tables_of(markdown):
    """As a reader sees them. Any markup inside a cell but plain text is a failure."""
    tables, row = [], None
    for token in MARKDOWN.parse(markdown):
        if token.type == "table_open":
            tables.append([])
        elif token.type == "tr_open":
            tables[-1].append(row := [])
        elif token.type == "tr_close":
            row = None
        elif token.type == "inline" and row is not None:
            assert {child.type for child in token.children} <= {"text"}
            row.append("".join(child.content for child in token.children))
    return [[dict(zip(header, row, strict=True)) for row in rows] for header, *rows in tables]


def test_csv_keeps_text_as_text_and_numbers_as_numbers(hostile, tmp_path):
    done = cli("report", hostile.run_id, "--csv", tmp_path)
    assert (done.code, done.out, done.err) == (0, "", f"Wrote {tmp_path}\n")
    trades, decisions = rows_of(tmp_path / "trades.csv"), rows_of(tmp_path / "decisions.csv")
    assert [(row["symbol"], row["opened_at"], row["pnl_usd"]) for row in trades] == [
        (f"'{SYMBOL}", "2025-01-06 01:00:00", "100.0"),
        (f"'{SYMBOL}", "2025-01-06 06:00:00", "20.0"),
    ]
    assert [row["outcome"] for row in decisions] == ["acted", "refused", "failed", "acted", "acted"]
    assert decisions[0]["notes"] == f"'{NOTE}"
    metrics = {row["name"]: row["value"] for row in rows_of(tmp_path / "metrics.csv")}
    assert (metrics["digest"], metrics["rejections_by_rule.funds"], metrics["sharpe"]) == (hostile.digest, "1", "")
    assert list(pd.read_csv(tmp_path / "equity.csv").equity) == list(hostile.equity.equity)


def test_markdown_has_the_metrics_the_trades_and_each_signal(hostile, tmp_path):
    assert cli("report", hostile.run_id, "--markdown", tmp_path / "run.md", "--json").json["digest"] == hostile.digest
    text = (tmp_path / "run.md").read_text()
    metrics, _, statistics, (signal,), trades = tables_of(text)
    assert {"Figure": "Return", "Value": "1.20%", "Buy and hold": "5.00%"} in metrics
    figures = {row["Figure"]: row["Value"] for row in statistics}
    assert [figures[name] for name in ("Win rate", "Total PnL", "Closed: take profit")] == ["100.00%", "$20.00", "1"]
    assert [signal[name] for name in ("Symbol", "Entry", "Exit", "Reason")] == [SYMBOL, "108", "104", "take profit"]
    assert [trade["PnL"] for trade in trades] == ["$100.00", "$20.00"]
    tags = set(re.findall(r"<(\w+)", MARKDOWN.render(text)))
    assert tags <= {"h1", "h2", "p", "ul", "li", "strong", "table", "thead", "tbody", "tr", "th", "td"}


@pytest.mark.parametrize(
    "text", [MARKUP, ERROR, "# a", "- a", "1. a", "12) a", "> a", "---", "_a_ __b__", "~~a~~", "&lt;", "a\\", "![a](b)"]
)
def test_escaped_text_renders_as_itself(text):
    _, inline, _ = MARKDOWN.parse(escaped(text))
    assert [(child.type, child.content) for child in inline.children] == [("text", text)]


def test_escaped_text_stays_on_one_line_and_makes_no_link():
    assert escaped("a\n\n# b\u202e") == r"a \# b"
    assert escaped("http://a.example www.a.example @you") == "http\\://a.example www\\.a.example @\u2060you"


def test_html_is_the_same_each_time_and_holds_no_markup_of_the_run(hostile, tmp_path):
    for name in ("a", "b"):
        assert cli("report", hostile.run_id, "--html", tmp_path / name).code == 0
    page = (tmp_path / "a").read_text()
    assert page == (tmp_path / "b").read_text()
    assert hostile.digest in page and "<img src=x" not in page and "Broken &lt;/script&gt;" in page
    data = json.loads(gzip.decompress(base64.b64decode(re.search(r'id="data">(.*?)<', page)[1])))
    assert (data["decisions"][0]["notes"], data["left_out"]) == ([NOTE], [])


def test_a_report_that_is_too_large_keeps_the_trades_reasons_and_says_what_it_left_out():
    class Talkative:
        def decide(self, ctx):
            ctx.note(random.Random(ctx.now.hour).randbytes(3_000).hex())
            if ctx.now.hour == 11:
                ctx.buy(qty=1)

    run_id = backtape.run({"market": hostile_market(), "agent": {"python": Talkative}}).run_id

    async def pack(session):
        return await packed_data(session, await RunView.read(session, run_id), 12_000)

    packed = in_session(pack)
    data = json.loads(gzip.decompress(packed))
    kept = len(data["decisions"])
    assert len(packed) <= 12_000 and 1 < kept < 12
    assert data["decisions"][-1]["outcome"] == "acted"
    assert data["left_out"] == [f"{12 - kept} of 12 decisions", "prompts, tool results and the ends of long texts"]


def test_the_reports_of_an_unfinished_run_say_so(tmp_path):
    class Broken:
        def decide(self, ctx):
            raise ValueError(ERROR)

    with pytest.raises(backtape.RunUnfinishedError) as raised:
        backtape.run({"market": hostile_market(), "agent": {"python": Broken}})
    done = cli("report", raised.value.run_id, "--markdown", tmp_path / "run.md", "--csv", tmp_path)
    assert done.code == 0 and "is unfinished: this covers 10 of 12 ticks" in done.err
    assert "**This run is unfinished.** Its figures cover 10 of 12 ticks." in (tmp_path / "run.md").read_text()
    assert {"name": "status", "value": "error"} in rows_of(tmp_path / "metrics.csv")
    assert "Unfinished" in raised.value.result._repr_html_()


def test_mistakes_get_one_message_and_write_nothing(hostile, tmp_path):
    for arguments, message in [
        (("absent", "--html", tmp_path / "a"), "There is no run 'absent'"),
        ((hostile.run_id, "--html", tmp_path), "is a folder"),
        ((hostile.run_id, "--html", tmp_path / "a", "--markdown", tmp_path / "a"), "the same path"),
    ]:
        done = cli("report", *arguments)
        assert done.code == 2 and message in done.err
    assert list(tmp_path.iterdir()) == []


def test_a_notebook_shows_a_summary_and_a_chart(hostile):
    summary = hostile._repr_html_()
    assert "$10,120.00" in summary and "Broken &lt;/script&gt;&lt;img" in summary and "<img" not in summary
    lines = {line.name: list(line.y) for line in hostile.plot().data}
    assert lines["Strategy"] == list(hostile.equity.equity)
    assert -min(lines["Drawdown"]) == pytest.approx(hostile.metrics["max_drawdown_pct"], abs=1e-4)
