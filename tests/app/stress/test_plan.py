import pytest

from backtape.events.errors import InputError
from backtape.stress import Target
from backtape.stress.plan import make_plan
from support.stress_targets import scenario, simulate, taking

TARGETS = """
calls = []

async def counted():
    calls.append(1)
    assert len(calls) <= 5

def blocking(): ...

async def needy(argument): ...
"""


def entry(scenario_id, target, extra=""):
    return f'[[scenarios]]\nid = "{scenario_id}"\ntarget = {target}\nduration = 1\nworkload = {{ rps = 5 }}\n{extra}\n'


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)  # so that the path is put back afterwards
    (tmp_path / "targets.py").write_text(TARGETS)
    (tmp_path / "broken.py").write_text("raise SystemExit('no database')")

    def write(*entries):
        (tmp_path / "stress.toml").write_text("".join(entries))
        return tmp_path / "stress.toml"

    return write


def refusal(source, recipe=None):
    with pytest.raises(InputError) as raised:
        make_plan(source, recipe)
    return str(raised.value)


def test_every_problem_is_listed_together(write):
    path = write(
        entry("a", '{ python = "broken.py:call" }', 'asertions = []\nassertions = ["p99 < 5", "fast"]'),
        entry("a", "{}", 'kind = "chaos"\nrecovery = -1'),
        entry("a b", '{ bus = true, method = "GET" }', "recovery = 1"),
        '[recipes.quick]\nmode = "paralel"',
    )
    message = refusal(path)
    expected = [
        "scenarios[0].asertions is not a known key. Did you mean 'assertions'?",
        "scenarios[0].assertions[0]: 'p99' is not a metric. Did you mean 'p99_ms'?",
        'scenarios[0].assertions[1]: "fast" is not an assertion',
        "scenarios[0].target: broken.py does not import (SystemExit: no database)",
        "more than one scenario has the id 'a'",
        "scenarios[1].recovery must be above 0",
        "scenarios[1].fault is missing",
        "scenarios[1].target: it names nothing to call, and there is no default",
        "scenarios[2].id: 'a b' is not a valid scenario id",
        "scenarios[2].recovery is for chaos scenarios",
        "scenarios[2].target: a bus target takes no method",
        "recipes.quick.mode must be",
    ]
    assert [text for text in expected if text not in message] == []
    assert f"{len(expected)} problems" in message


@pytest.mark.parametrize("text", ["", "scenarios = []", "scenarios = 3", "scenarios = [1]\nrecipes = 2", "[scenarios]"])
def test_a_file_without_scenarios_is_refused(write, text):
    assert "scenarios" in refusal(write(text))


@pytest.mark.parametrize(
    ("target", "complaint"),
    [
        ('{ python = "absent.py:call" }', "absent.py does not import (FileNotFoundError"),
        ('{ python = "no_such_module:call" }', "does not import (ModuleNotFoundError"),
        ('{ python = "targets.py" }', "names no function"),
        ('{ python = "targets.py:countd" }', "Did you mean 'counted'?"),
        ('{ python = "targets.py:blocking" }', "is not async"),
        ('{ python = "targets.py:needy" }', "needs arguments"),
        ('{ python = "targets.py:calls" }', "is not a function"),
        ('{ python = "targets.py:counted", bus = true }', "has python and bus"),
        ('{ chat = "http://127.0.0.1:1/v1" }', "needs a model"),
        ('{ url = "http://127.0.0.1:1", method = "GET /" }', "not an HTTP method"),
        ('{ url = "http://127.0.0.1:1", headers = { A = "${STRESS_UNSET}" } }', "variable STRESS_UNSET"),
        ('"http://me:hunter2@127.0.0.1:1"', "target must be a table"),
        ('{ url = "htp://me:hunter2@127.0.0.1:1" }', "not an HTTP URL"),
        ('{ url = "http://127.0.0.1:1", headers = "Bearer hunter2" }', "headers must be a table"),
        ('{ url = "http://127.0.0.1:1", headers = { "Key: hunter2" = "" } }', "name is not valid"),
        ('{ url = "http://127.0.0.1:1", headers = { Key = "hunter2\\nX: y" } }', "line break"),
        ('{ url = "http://me:hunter2@127.0.0.1:1", headers = { authorization = "x" } }', "Keep one"),
        ('{ chat = "http://127.0.0.1:1", model = "m", api_key_env = "hunter2" }', "names no environment variable"),
    ],
)
def test_a_bad_target_is_explained_without_quoting_secrets(write, target, complaint):
    message = refusal(write(entry("a", target)))
    assert complaint in message
    assert "hunter2" not in message


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("print('x') or 1", "is not an assertion"),
        ("p99_ms < 5 and error_rate < 1", "is not an assertion"),
        ("p99_ms < 1e999", "is not an assertion"),
        ("error_rate < 5", "Write 5% as 0.05"),
        ("time_to_recover_s < 5", "Move it to recovery_assertions"),
    ],
)
def test_an_assertion_is_one_comparison_that_can_fail(text, complaint):
    assert complaint in refusal(scenario(taking(0), assertions=(text,)))


def test_an_unselected_target_is_not_imported(write):
    path = write(
        entry("a", '{ python = "targets.py:counted" }'),
        entry("b", '{ python = "broken.py:call" }'),
        '[recipes.quick]\nselect = { exclude = { ids = ["b"] } }',
    )
    assert [unit.slug for unit in simulate(path, "quick").envelope.units] == ["a"]


def test_scenarios_do_not_share_a_target_files_globals(write):
    assert simulate(write(*(entry(name, '{ python = "targets.py:counted" }') for name in "ab"))).passed


def test_credentials_are_taken_out_of_a_targets_exception(monkeypatch):
    monkeypatch.setenv("SHOP_API_KEY", "hunter2-a")

    async def call():
        raise OSError("hunter2-a http://me:hunter2@127.0.0.1/x?key=hunter2 {'Authorization': 'Bearer hunter2'}")

    failures = simulate(scenario(call, rps=1)).scenarios[0].windows[0].failures
    assert failures == {"OSError: *** http://***@127.0.0.1/x?*** {'Authorization': 'Bearer ***'}": 1}
    assert "hunter2" not in repr(scenario(Target(url="http://me:hunter2@127.0.0.1")))
