import pytest

import backtape
from backtape.adapters.specs import load_skill, load_spec
from backtape.events.errors import InputError
from backtape.events.skill import encode_skill
from backtape.service.lifecycle.create import prepare
from support.skills import SKILL, spec_of

TEXT = 'name = "café"\nstrategy = """\nBuy the dip.\nSell at €5.\n"""\ntools = ["get_bars", "get_funding"]\n'
KEY = "gsk_0123456789abcdefABCDEF0123456789abcdef"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_skill_saved_on_windows_is_the_same_version(tmp_path, encoding):
    (tmp_path / "skill.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    typed = backtape.Skill(name="café", strategy="Buy the dip.\r\nSell at €5.", tools=("get_funding", "get_bars"))
    assert encode_skill(load_skill(tmp_path / "skill.toml")) == encode_skill(load_skill(typed))
    assert load_skill(typed).strategy == "Buy the dip.\nSell at €5."


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('```toml\nname = "a"\n```', "line 1.*Remove the ``` lines"),
        ('name =\u00a0"a"', "no-break space"),
        ("name = \u201ca\u201d", "left double quotation mark"),
        ('name = "a"\nstrategy = "Buy the dip\u2019s end.\nSell."', "line 2.*triple quotes"),
    ],
)
def test_a_pasted_skill_that_is_not_toml_is_told_why(tmp_path, text, words):
    (tmp_path / "skill.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=words):
        load_skill(tmp_path / "skill.toml")


def test_a_skill_can_always_trade():
    assert load_skill(SKILL | {"tools": []}).tools == ("propose_order",)
    assert load_skill(SKILL | {"tools": ["propose_signal"]}).tools == ("propose_signal",)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"strategy": " "}, "describes no strategy"),
        ({"stratgy": "x"}, "Did you mean 'strategy'"),
        ({"tools": ["get_bar"]}, "get_bars"),
        ({"name": "a\nb"}, "name must be printable"),
        ({"max_steps": 0}, "max_steps"),
        ({"strategy": "x" * 30_001}, "strategy"),
        ({"strategy": "\ud83d"}, "strategy"),
        ({"context": {"interval": "hourly"}}, "context.interval"),
        ({"context": {"news_window": "1 day"}}, "context.news_window"),
        ({"mcp": ["http://127.0.0.1:1/mcp"]}, r"under \[model.mcp.NAME\]"),
        ({"mcp": [{"command": ["sh"]}]}, "mcp"),
    ],
)
def test_a_bad_skill_is_refused_with_the_key_at_fault(changes, words):
    with pytest.raises(InputError, match=words):
        load_skill(SKILL | changes)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"api_key_env": KEY}, "never the secret itself"),
        ({"api_key": KEY}, "api_key_env"),
        ({"base_url": f"https://me:{KEY}@127.0.0.1/v1"}, "holds a credential"),
        ({"base_url": f"https://127.0.0.1/v1?api-key={KEY}"}, "holds a credential"),
        ({"base_url": "127.0.0.1:11434"}, "is not a URL"),
        ({"base_url": "http://127.0.0.1:port"}, "is not a URL"),
        ({"usd_per_million_input": 1}, "Give both"),
        ({"options": {"stream": True}}, "options.stream"),
        ({"options": {"max_tokens": 5}}, "max_output_tokens"),
        ({"blind_news": "masked"}, "unless model.blind"),
        ({"knowledge_cutoff": "last June"}, "knowledge_cutoff"),
        ({"fault": {"probability": 2}}, "model.fault.probability"),
        ({"mcp": {"a": {}}}, "exactly one"),
        ({"mcp": {"a.b": {"command": ["x"]}}}, "Rename it"),
        ({"mcp": {"a": {"url": "http://127.0.0.1:1", "token_env": KEY}}}, "model.mcp.a.token_env"),
    ],
)
def test_a_bad_model_section_is_refused_without_repeating_a_secret(model, words):
    with pytest.raises(InputError, match=words) as refusal:
        load_spec(spec_of({"name": "m"} | model))
    assert KEY[:20] not in str(refusal.value)


@pytest.mark.parametrize(
    ("model", "agent", "words"),
    [
        ({}, {"skill": SKILL | {"mcp": ["research"]}}, r"Add \[model.mcp.research\]"),
        ({"blind": True}, {"skill": SKILL | {"mcp": ["research"]}}, "cannot mask"),
        ({"blind": True}, {"python": lambda ctx: None}, "writes its own prompts"),
        ({}, {"skill": SKILL, "params": {"fast": 5}}, "for a Python agent"),
        ({}, {"skill": "absent.toml"}, "absent.toml"),
    ],
)
def test_an_agent_and_a_model_that_do_not_fit_are_refused(model, agent, words):
    with pytest.raises(InputError, match=words):
        prepare(load_spec(spec_of({"name": "m"} | model, agent=agent)))


def test_a_context_that_the_bars_cannot_give_is_refused_before_any_call():
    spec = spec_of({"name": "m", "base_url": "http://127.0.0.1:1/v1"}, skill={"context": {"interval": "90m"}})
    with pytest.raises(InputError, match="multiple of 1h"):
        backtape.run(spec, yes=True)
