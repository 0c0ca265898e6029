import json
from pathlib import Path

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from backtape.adapters.agent_code import bundle_files, pack_agent
from backtape.adapters.specs import load_spec
from backtape.cli.commands import init
from backtape.events.errors import InputError
from backtape.starter import write_starter


def test_the_spec_names_files_that_were_written(tmp_path):
    spec = load_spec(write_starter(tmp_path / "new" / "folder", days=2))
    assert len(pd.read_csv(spec.market.bars["SYNTH"])) == 576
    assert len(pd.read_csv(spec.market.funding["SYNTH"])) == 6
    assert len(pd.read_csv(spec.market.news)) == 2
    assert "class Cross" in bundle_files(pack_agent(spec.agent.python).data)["agent.py"]


def test_nothing_is_written_when_one_file_exists(tmp_path):
    (tmp_path / "agent.py").write_text("mine")
    with pytest.raises(InputError, match=r"already has agent\.py"):
        write_starter(tmp_path, days=2)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("agent.py", "mine")]


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="it is a file, not a folder"):
        write_starter(tmp_path / "taken", days=2)


def test_init_lists_what_it_wrote(tmp_path):
    app = typer.Typer()
    init.register(app)
    document = json.loads(CliRunner().invoke(app, [str(tmp_path), "--json"]).stdout)
    assert set(map(Path, document["files"])) == set(tmp_path.iterdir())
    assert document["spec"] == str(tmp_path / "spec.toml")
