import tomllib

import pandas as pd
import pytest

from backtape.api.data import check_data
from backtape.events.errors import InputError
from support.cli import cli
from support.data_files import DAYS, HEADER, HOURS, plain_csv, saved, table

AMBIGUOUS = table(HEADER.replace("close", "settle"), ([bar.at("%d/%m/%Y"), *bar.ohlcv] for bar in DAYS[:4]))


def test_json_gives_the_reading(tmp_path):
    done = cli("data", "check", saved(tmp_path, plain_csv(HOURS[:3] + HOURS[4:]), "btc-1h.csv"), "--json")
    summary = {key: done.json[key] for key in ("kind", "rows", "first_open", "last_open", "first_close", "last_close")}
    assert summary == {
        "kind": "bars",
        "rows": 35,
        "first_open": "2025-10-13T20:00:00Z",
        "last_open": "2025-10-15T07:00:00Z",
        "first_close": HOURS[0].c,
        "last_close": HOURS[-1].c,
    }
    assert (done.code, done.json["gaps"], len(done.json["warnings"]), done.json["symbols"]) == (0, 1, 1, ["BTC"])
    assert done.json["preview"][0]["close_time"] == "2025-10-13T21:00:00Z"


def test_each_error_names_the_flag_that_settles_it_and_the_last_answer_gives_the_spec(tmp_path):
    command = ["data", "check", saved(tmp_path, AMBIGUOUS)]
    refused = cli(*command)
    assert (refused.code, refused.out) == (2, "")
    assert "set --column close=NAME." in refused.err
    assert "Set --date-order dmy or mdy." in cli(*command, "--column", "close=settle").err
    done = cli(*command, "--column", "close=settle", "--date-order", "dmy")
    assert "2025-10-06T00:00:00Z" in done.out
    assert "set --calendar; for a time zone, set --timezone." in done.out
    assert tomllib.loads(done.out.split("[market]:")[1]) == {"date_order": "dmy", "columns": {"close": "settle"}}


@pytest.mark.parametrize(
    ("content", "kind", "shown"),
    [
        ("time,rate\n2025-10-01T08:00:00Z,0.0001\n", "funding", "0.0001"),
        ("time,title\n2025-10-01T08:00:00Z,Up \x1b[2J\n", "news", "Up \\x1b[2J"),
        ("date,split\n2025-10-01T08:00:00Z,3:2\n", "actions", "1.5"),
    ],
)
def test_the_kind_is_worked_out(tmp_path, content, kind, shown):
    path = saved(tmp_path, content)
    check = cli("data", "check", path, "--json").json
    assert (check["kind"], check["rows"], check["first_open"]) == (kind, 1, "2025-10-01T08:00:00Z")
    assert shown in cli("data", "check", path).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--timezone", "Mars/Base"], "--timezone: 'Mars/Base' is not a time zone"),
        (["--column", "close"], "is not MEANING=COLUMN"),
        (["--stamp", "middle"], "--stamp"),
        (["--kind", "funding"], "holds bars, not funding"),
        (["missing.csv"], "error: missing.csv does not exist"),
    ],
)
def test_a_mistake_exits_2(tmp_path, arguments, message):
    done = cli("data", "check", saved(tmp_path, plain_csv()), *arguments)
    assert done.code == 2
    assert message in done.err


def test_a_spec_and_data_saved_on_windows_run_and_a_bad_row_leaves_no_run(tmp_path):
    spec = '[market]\nbars = { BTC = "données.csv" }\n\n[agent]\npython = "agent.py:decide"\n'
    agent = "def decide(ctx):\n    if not ctx.position().qty:\n        ctx.buy(qty=1)\n"
    digests = set()
    for encoding, line_end in [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]:
        saved(tmp_path, agent, "agent.py")
        saved(tmp_path, plain_csv().replace("\n", line_end).encode(encoding), "données.csv")
        path = saved(tmp_path, spec.replace("\n", line_end).encode(encoding), "spec.toml")
        digests.add(cli("run", path, "--json").json["digest"])
    assert len(digests) == 1
    saved(tmp_path, plain_csv([*HOURS[:-1], HOURS[-1]._replace(h=1)]), "données.csv")
    refused = cli("run", path, "--id", "bad-row")
    assert (refused.code, cli("status", "bad-row").code) == (2, 2)
    assert "données.csv, line 37: high 1.0 is below low" in refused.err


def test_python_takes_frames_and_names_keywords(tmp_path):
    frame = pd.read_csv(saved(tmp_path, AMBIGUOUS))
    with pytest.raises(InputError, match=r'columns={"close": "NAME"}'):
        check_data(frame)
    with pytest.raises(InputError, match='Set date_order="dmy" or "mdy"'):
        check_data(frame, columns={"close": "settle"})
    with pytest.raises(InputError, match="Did you mean 'date_order'"):
        check_data(frame, dateorder="dmy")
    check = check_data(frame, columns={"close": "settle"}, date_order="dmy", calendar="XNYS")
    assert (check.rows, check.first_open, check.columns["close"]) == (4, "2025-10-06T13:30:00Z", "settle")
