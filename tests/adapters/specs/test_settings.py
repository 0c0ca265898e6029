from datetime import date

import pytest

from backtape.adapters.specs import load_spec, parse_setting, parse_values, with_settings
from backtape.events.errors import InputError


@pytest.fixture
def spec():
    agent = {"params": {"fast": 5, "filter": "trend"}, "every": "1h"}
    return load_spec({"market": {}, "agent": agent, "models": [{"name": "a"}]})


@pytest.mark.parametrize(
    ("text", "value"),
    [("20", 20), ("0.5", 0.5), ("true", True), ("1h", "1h"), ('"20"', "20"), ("a=b", "a=b"), ("1 # 2", "1 # 2")],
)
def test_a_value_is_toml_or_else_text(text, value):
    assert repr(parse_setting(f"a.b={text}")) == repr(("a.b", value))


def test_values_split_outside_quotes_and_brackets():
    assert parse_values("10, 1h,'a,b',[1,2],2025-01-02,it's") == [10, "1h", "a,b", [1, 2], date(2025, 1, 2), "it's"]


@pytest.mark.parametrize(
    ("parse", "text"), [(parse_setting, "fast"), (parse_setting, "=1"), (parse_values, "1,,2"), (parse_values, "[1,2")]
)
def test_malformed_text_is_refused(parse, text):
    with pytest.raises(InputError, match="Write"):
        parse(text)


def test_settings_change_a_copy(spec, tmp_path):
    settings = {"agent.params.slow": 9, "broker.cash": 5, "market.bars.BRK.B": "b.csv", "models.0.name": "b"}
    changed = with_settings(spec, settings | {"model.name": "c"}, tmp_path)
    assert changed.agent.params == {"fast": 5, "filter": "trend", "slow": 9}
    assert repr(changed.broker.cash) == "5.0"
    assert changed.market.bars == {"BRK.B": str(tmp_path / "b.csv")}
    assert (changed.models[0].name, changed.model.name) == ("b", "c")
    assert spec.agent.params == {"fast": 5, "filter": "trend"}


def test_none_unsets_a_key_and_never_brings_back_a_parameters_default(spec):
    changed = with_settings(spec, dict.fromkeys(["agent.every", "agent.params.fast", "agent.params.filter"], "none"))
    assert changed.agent.every is None
    assert changed.agent.params == {"fast": None, "filter": "none"}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("broker.cahs", 1, "Did you mean 'cash'?"),
        ("cash", 1, "It belongs under [broker]."),
        ("fast", 1, "agent.params.fast"),
        ("agent.fast", 1, "agent.params.fast"),
        ("broker.cash", "none", "broker.cash must be a number"),
        ("broker.cash.usd", 1, "broker.cash is not a table"),
        ("broker.leverage", 100, "maintenance_margin"),
        ("models.3.name", "x", "the list has 1 items"),
        ("broker..cash", 1, "is not a key"),
    ],
)
def test_a_bad_setting_is_refused(spec, key, value, message):
    with pytest.raises(InputError) as raised:
        with_settings(spec, {key: value})
    assert message in str(raised.value)
