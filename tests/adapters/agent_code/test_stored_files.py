import inspect
import shutil
import sys
import traceback

import pytest

from backtape.adapters.agent_code import build_agent, bundle_files, instantiate, pack_agent
from backtape.adapters.agent_code.importer import MAX_LISTED_BUNDLES
from backtape.events.errors import InputError

PROJECT = {
    "my-agent.py": """\
from __future__ import annotations
import json, dataclasses
import rules.size
from . import counter
from loose.part import PART

@dataclasses.dataclass
class A:
    fast: int = 1

    def decide(self, ctx):
        import late
        counter.calls += 1
        return json.dumps([self.fast, rules.size.SIZE, late.VALUE, PART, counter.calls])
""",
    "rules/__init__.py": "",
    "rules/size.py": "from .base import BASE\nSIZE = BASE * 2\n",
    "rules/base.py": "BASE = 21\n",
    "loose/part.py": "PART = 'é'\n",
    "counter.py": "calls = 0\n",
    "late.py": "VALUE = 7\n",
}


def pack(folder, files, reference="a.py:A", encode=str.encode):
    for name, source in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(encode(source))
    return pack_agent(f"{folder}/{reference}")


def test_an_agent_runs_with_its_files_gone_and_starts_afresh_each_time(tmp_path):
    packed = pack(tmp_path / "p", PROJECT | {"unused.py": "", "json/notes.txt": ""}, "my-agent.py:A")
    shutil.rmtree(tmp_path / "p")
    assert (packed.name, bundle_files(packed.data)) == ("A", PROJECT)
    first, second = build_agent(packed.data, {"fast": 3}), build_agent(packed.data, {})
    assert first.decide(None) == '[3, 42, 7, "\\u00e9", 1]'
    assert second.decide(None) == '[1, 42, 7, "\\u00e9", 1]'


def test_bytes_do_not_depend_on_folder_line_ending_or_byte_order_mark(tmp_path):
    windows = pack(
        tmp_path / "w", PROJECT, "my-agent.py:A", lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")
    )
    assert windows.data == pack(tmp_path / "u", PROJECT, "my-agent.py:A").data


def test_bundles_with_the_same_module_names_stay_apart_and_do_not_pile_up(tmp_path):
    source = "def A(ctx):\n    import late\n    return late.VALUE\n"
    count = MAX_LISTED_BUNDLES + 10
    agents = [build_agent(pack(tmp_path, {"a.py": source, "late.py": f"VALUE = {n}"}).data, {}) for n in range(count)]
    assert [agent.decide(None) for agent in agents] == list(range(count))
    assert "late" not in sys.modules
    assert len({name.partition(".")[0] for name in sys.modules if name.startswith("agent_")}) <= MAX_LISTED_BUNDLES


def test_a_file_named_after_the_library_that_it_imports_works(tmp_path):
    packed = pack(tmp_path, {"random.py": "import random\ndef A(ctx):\n    return random.Random"}, "random.py:A")
    assert build_agent(packed.data, {}).decide(None).__module__ == "random"


def test_tracebacks_show_the_source_and_file_points_into_the_folder(tmp_path):
    packed = pack(tmp_path, {"a.py": "def A(ctx):\n    raise KeyError(__file__)\n"})
    with pytest.raises(KeyError) as raised:
        build_agent(packed.data, {}, packed.folder).decide(None)
    frame = traceback.extract_tb(raised.tb)[-1]
    assert (frame.filename, frame.lineno, frame.line) == ("<agent>/a.py", 2, "raise KeyError(__file__)")
    assert raised.value.args == (str(tmp_path / "a.py"),)


async def test_an_async_function_takes_params_and_stays_async(tmp_path):
    agent = build_agent(pack(tmp_path, {"a.py": "async def A(ctx, size):\n    return ctx * size"}).data, {"size": 3})
    assert inspect.iscoroutinefunction(agent.decide)
    assert await agent.decide(2) == 6


@pytest.mark.parametrize(
    ("source", "params", "message"),
    [
        ("x = 1\nclass A(:", {}, r"a\.py, line 2: .*SyntaxError"),
        ("\nimport broken", {}, r"broken\.py, line 1: .*ZeroDivisionError"),
        ("\nimport absent_library", {}, r"a\.py, line 2: .*No module named 'absent_library'. Install it"),
        ("from .. import up", {}, "cannot reach above"),
        ("import sys\nsys.exit(3)", {}, r"a\.py, line 2: .*it exited \(3\)"),
        ("class AA: pass", {}, "Did you mean 'AA'"),
        ("class A: pass", {}, "A has no decide method"),
        ("class A:\n def decide(self): pass", {}, r"line 2: A\.decide must take the context"),
        ("class A:\n def decide(self, ctx): yield", {}, "uses yield"),
        ("class A: pass", {"fast": 1}, "no parameter 'fast'. It takes none"),
        ("class A:\n def __init__(self, fast=1): pass", {"fsat": 1}, "line 2: .*Did you mean 'fast'"),
        ("def A(ctx, fast): pass", {}, "A needs 'fast'"),
        ("class A:\n def __init__(self):\n  raise ValueError('no')", {}, "line 3: A could not be created: ValueError"),
    ],
)
def test_a_broken_agent_gets_its_file_line_and_cause(tmp_path, source, params, message):
    packed = pack(tmp_path, {"a.py": source, "broken.py": "1 / 0"})
    with pytest.raises(InputError, match=message):
        build_agent(packed.data, params, packed.folder)


def test_a_missing_or_oversized_file_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"a\.py"):
        pack(tmp_path, {})
    with pytest.raises(InputError, match="the most that a run stores"):
        pack(tmp_path, {"a.py": "#" * 1_000_000})


def test_listing_runs_nothing_and_refuses_damaged_bytes(tmp_path):
    data = pack(tmp_path, {"a.py": "raise SystemExit"}).data
    assert bundle_files(data) == {"a.py": "raise SystemExit"}
    with pytest.raises(InputError, match="cannot be read"):
        bundle_files(data[:-3])


def test_a_live_agent_gets_the_same_checks_and_its_own_params():
    class Live:
        def __init__(self, levels):
            levels.append(1)

        def decide(self, ctx):
            pass

    params = {"levels": []}
    agent = instantiate(Live, params)
    assert instantiate(agent, {}) is agent
    assert params == {"levels": []}
    with pytest.raises(InputError, match="already created"):
        instantiate(agent, params)
