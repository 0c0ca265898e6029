import hashlib
import json
import struct
import tracemalloc
import zipfile
from random import Random

import pytest

import backtape
from backtape.adapters.archive import open_archive
from backtape.adapters.bus import LogWriter
from backtape.adapters.model.stand_in import Failure, StandIn
from support.cli import cli
from support.projects import FLIPPER, write_project
from support.stored_runs import on_bus, state_of, wait_for_ticks

TELLTALE = "import os, pathlib\npathlib.Path(os.environ['TELLTALE']).touch()\n"


@pytest.fixture(scope="module")
def export(short, tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "short.backtape"
    assert cli("export", short.run_id, path, "--json").json["digest"] == short.digest
    return path


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repacked(members, path, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


class Forgery:
    """An export changed by someone who takes care to put its digest and count right."""

    def __init__(self, path):
        self.members = members_of(path)
        self.manifest = json.loads(self.members["backtape.json"])
        self.lines = self.members["events.jsonl"].splitlines(keepends=True)

    def swap(self, kind, old, new):
        index = next(index for index, line in enumerate(self.lines) if line.startswith(b'{"type":"%b"' % kind))
        assert old in self.lines[index]
        self.lines[index] = self.lines[index].replace(old, new, 1)

    def save(self, path):
        events = b"".join(self.lines)
        self.manifest |= {"digest": hashlib.sha256(events).hexdigest(), "events": len(self.lines)}
        return repacked(self.members | {"backtape.json": json.dumps(self.manifest), "events.jsonl": events}, path)


def refusal(path, run_id, code=1):
    refused = cli("import", path, "--id", run_id)
    assert (refused.code, state_of(run_id)) == (code, None), refused
    return refused.err


def test_an_export_gives_the_same_run_in_an_empty_store(export, short, home, tmp_path):
    imported = cli("import", export, "--json").json
    assert (imported["run_id"], imported["digest"]) == (short.run_id, short.digest)
    result = backtape.load(short.run_id)
    assert (result.status, result.metrics, result.info.ticks_done) == ("complete", short.metrics, short.info.ticks_done)
    assert result.equity.equals(short.equity) and backtape.verify(short.run_id) and backtape.replay(short.run_id)
    assert cli("import", export, "--json").json == imported
    backtape.export_run(short.run_id, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == export.read_bytes()


def test_an_unfinished_run_travels_and_resumes_to_the_unbroken_digest(start, short_spec, short, run_id, tmp_path):
    command = start("run", short_spec, "--id", run_id, CRAWL_FROM=302)
    wait_for_ticks(command, run_id, 302)
    backtape.cancel(run_id, wait=60)
    backtape.export_run(run_id, tmp_path / "part")
    copy = backtape.import_run(tmp_path / "part", run_id=f"{run_id}-copy")
    assert (copy.status, backtape.load(copy.run_id).metrics) == ("cancelled", backtape.load(run_id).metrics)
    assert cli("resume", copy.run_id).code == 2
    assert cli("resume", copy.run_id, "--yes", "--json").json["digest"] == short.digest


def test_imported_code_runs_only_with_consent(tmp_path, run_id, monkeypatch):
    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    monkeypatch.setenv("TELLTALE", str(telltale := tmp_path / "ran"))
    spec = write_project(tmp_path, TELLTALE + FLIPPER)
    made = backtape.run(spec)
    backtape.export_run(made.run_id, tmp_path / "gift.backtape")
    telltale.unlink()

    backtape.import_run(tmp_path / "gift.backtape", run_id=run_id)
    for harmless in (["verify"], ["replay"], ["status"], ["report"], ["rebuild"], ["resume"], ["diff", made.run_id]):
        assert cli(*harmless, run_id).code == 0
    fork = ["fork", run_id, "--at", "2025-01-01T05:00", "--set", "agent.params.qty=2"]
    for arguments in (["replay", run_id, "--agent"], ["extend", run_id, spec], fork, [*fork, "--queue"]):
        refused = cli(*arguments)
        assert refused.code == 2
        assert all(words in refused.err for words in ("gift.backtape", "agent.py", made.config.agent.source, "--yes"))
    asked = []
    with pytest.raises(backtape.InputError):
        backtape.replay(run_id, agent=True, yes=asked.append)
    assert len(asked) == 1 and not telltale.exists()

    child = cli(*fork, "--yes", "--json").json["run_id"]
    assert telltale.exists()
    assert "gift.backtape" in cli("replay", child, "--agent").err


def test_an_export_holds_no_key_url_or_path_and_an_import_gains_none(project, tmp_path, run_id, monkeypatch):
    monkeypatch.setenv("MY_MODEL_KEY", "sk-very-secret")
    bars = tmp_path / "private folder" / "bars.csv"
    bars.parent.mkdir()
    bars.write_text("".join((project / "synthetic-bars.csv").read_text().splitlines(True)[:900]) + "bad,row,,,,\n")
    market = {"bars": {"SYNTH": str(bars)}, "on_bad_row": "skip"}
    agent = {"skill": {"name": "trend", "strategy": "Follow the trend."}, "every": "1d"}
    with StandIn(failures=[None, None, Failure(401)]) as stand_in:
        model = stand_in.model(api_key_env="MY_MODEL_KEY", mcp={"desk": backtape.McpServer(command=("my-server",))})
        with pytest.raises(backtape.RunUnfinishedError):
            backtape.run({"market": market, "agent": agent, "model": model}, run_id=run_id, yes=True)
        backtape.export_run(run_id, tmp_path / "out")
        everything = b"".join(members_of(tmp_path / "out").values()).decode()
        assert "bars.csv" in everything
        for secret in ("sk-very", "MY_MODEL_KEY", "127.0.0.1", "my-server", "private folder", tmp_path.name):
            assert secret not in everything

        copy = backtape.import_run(tmp_path / "out", run_id=f"{run_id}-copy").run_id
        state = state_of(copy)
        assert (state.model.base_url, state.model.api_key_env, state.model.mcp) == (None, None, {})
        assert (state.agent_folder, state.labels, state.imported) == (None, {"imported_from": "out"}, True)
        assert "at your expense" in cli("resume", copy).err
        assert (
            backtape.resume(copy, {"model.base_url": stand_in.url}, yes=True).digest == backtape.resume(run_id).digest
        )


def overstate_a_fill(forgery):
    forgery.swap(b"fill", b'"price":"', b'"price":"1')


def overstate_the_equity(forgery):
    forgery.swap(b"run_completed", b'"equity":"', b'"equity":"1')


def hide_what_came_next(forgery):
    del forgery.lines[next(index for index, line in enumerate(forgery.lines) if b'"type":"fill"' in line) :]


def smuggle_an_address_into_the_log(forgery):
    forgery.swap(b"run_started", b'"model":null', b'"model":{"name":"m","base_url":"http://127.0.0.1:9"}')


def smuggle_a_state(forgery):
    forgery.manifest |= {"user": "admin", "agent_folder": "/", "model": {"name": "m", "api_key_env": "HOME"}}


def show_other_code_for_consent(forgery):
    forgery.manifest["plan"]["config"]["agent"]["name"] = "Harmless"


def fork_to_more_cash(forgery):
    config = json.loads(json.dumps(forgery.manifest["plan"]["config"]))
    config["broker"]["cash"] = 1e6
    forgery.manifest["plan"]["turns"] = [{"type": "run_forked", "at": 0, "config": config}]


def name_an_unknown_symbol(forgery):
    forgery.swap(b"run_started", b'"symbols":["SYNTH"]', b'"symbols":["OTHER"]')
    forgery.manifest["plan"]["config"]["market"]["symbols"] = ["OTHER"]


def alter_a_tick(forgery):
    name = next(name for name in forgery.members if name.startswith("ticks/"))
    forgery.members[name] = forgery.members[name].replace(b"40000.0", b"30000.0", 1)


def drop_the_agent(forgery):
    del forgery.members[next(name for name in forgery.members if name.startswith("blobs/"))]


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (overstate_a_fill, "do not follow from its ticks"),
        (overstate_the_equity, "differs in equity"),
        (hide_what_came_next, "lacks its fill"),
        (smuggle_an_address_into_the_log, "disagree"),
        (smuggle_a_state, "unknown field"),
        (show_other_code_for_consent, "disagree"),
        (fork_to_more_cash, "starting cash"),
        (name_an_unknown_symbol, "cannot be replayed"),
        (alter_a_tick, "was altered"),
        (drop_the_agent, "it lacks blobs/"),
        (lambda forgery: forgery.lines.pop(40), "event 41 is missing"),
        (lambda forgery: forgery.members.update({"../escape.py": b""}), "no part of the run"),
        (lambda forgery: forgery.manifest.update(run_id="a.>"), "run id is not valid"),
    ],
)
def test_a_forged_export_is_refused(export, run_id, tmp_path, forge, words):
    forge(forgery := Forgery(export))
    assert words in refusal(forgery.save(tmp_path / "forged"), run_id)


def test_an_export_that_is_repacked_unchanged_is_accepted(export, short, run_id, tmp_path):
    assert backtape.import_run(Forgery(export).save(tmp_path / "same"), run_id=run_id).digest == short.digest


def test_nothing_is_stored_from_an_export_whose_fault_is_at_its_very_end(export, home, tmp_path):
    overstate_the_equity(forgery := Forgery(export))
    refusal(forgery.save(tmp_path / "forged"), "a")
    assert [on_bus(lambda bus, kind=kind: bus.content.names(kind)) for kind in ("ticks", "blob")] == [set(), set()]


def test_an_interrupted_import_never_passes_for_a_run_and_can_be_repeated(export, short, run_id, monkeypatch):
    async def commit_half(writer, entries):
        await commit(writer, entries[: len(entries) // 2])
        raise backtape.BusError("the server went away")

    commit = LogWriter.commit
    with monkeypatch.context() as patch:
        patch.setattr(LogWriter, "commit", commit_half)
        assert cli("import", export, "--id", run_id).code == 2
    assert (backtape.status(run_id).status, backtape.status(run_id).metrics) == ("error", None)
    for arguments in (["resume", run_id, "--yes"], ["verify", run_id], ["import", export, "--id", run_id]):
        refused = cli(*arguments)
        assert (refused.code, f"backtape rm {run_id}" in refused.err) == (2, True)
    backtape.remove(run_id)
    assert backtape.import_run(export, run_id=run_id).digest == short.digest


def test_a_cut_or_flipped_export_is_refused_or_else_unharmed(export, short, run_id, tmp_path):
    data, random, path = export.read_bytes(), Random(1), tmp_path / "harmed"
    for length in (4, 100, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:length])
        assert "cut short" in refusal(path, run_id)
    refused = 0
    # Headers and the index get most of the flips: a checksum covers the rest.
    for place in (*random.sample(range(len(data)), 10), *range(0, 44, 2), *range(len(data) - 140, len(data), 3)):
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << random.randrange(8)]) + data[place + 1 :])
        try:
            with open_archive(path) as archive:
                assert {name: archive.read(name) for name in members_of(export)} == members_of(export)
        except (backtape.DamageError, backtape.InputError):
            refused += 1
    assert refused >= 20


def test_a_decompression_bomb_is_refused_unopened_whatever_size_it_declares(export, run_id, tmp_path):
    honest = repacked(members_of(export) | {"backtape.json": b" " * 60_000_000}, tmp_path / "bomb")
    lying = tmp_path / "liar"
    lying.write_bytes(honest.read_bytes().replace(struct.pack("<I", 60_000_000), struct.pack("<I", 2_000)))
    other = repacked(members_of(export), tmp_path / "bzip2", zipfile.ZIP_BZIP2)
    tracemalloc.start()
    try:
        assert "decompression bomb" in refusal(honest, run_id, code=2)
        assert "cannot be unpacked" in refusal(lying, run_id)
        assert "a method that exports do not use" in refusal(other, run_id)
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()
    assert "--max-mb" in cli("import", export, "--max-mb", 0.01).err


def test_an_export_from_a_newer_format_asks_for_an_upgrade(export, run_id, tmp_path):
    manifest = json.dumps({"format": 9, "run_id": "a", "laid_out": "otherwise"})
    message = refusal(repacked({"backtape.json": manifest}, tmp_path / "newer"), run_id, code=2)
    assert "in format 9" in message and "Upgrade Backtape" in message


def test_other_files_are_named_for_what_they_are(spec, run_id, tmp_path):
    (tmp_path / "empty").touch()
    for path in (spec, tmp_path / "empty", repacked({"bars.csv": "1,2"}, tmp_path / "bars.zip")):
        assert "is not a Backtape export" in refusal(path, run_id, code=2)
    assert "no such file" in refusal(tmp_path / "absent", run_id, code=2)
    assert "is not a file" in refusal(tmp_path, run_id, code=2)


def test_an_import_does_not_replace_another_run(export, unbroken):
    refused = cli("import", export, "--id", unbroken.run_id)
    assert (refused.code, "--id" in refused.err, state_of(unbroken.run_id).digest) == (2, True, unbroken.digest)


def test_an_export_does_not_replace_another_file_unasked(short, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    assert (cli("export", short.run_id, notes).code, notes.read_text()) == (2, "mine")
    assert "cannot write it" in cli("export", short.run_id, tmp_path / "absent" / "a").err
    assert [cli("export", short.run_id, notes, *flags).code for flags in (["--force"], [])] == [0, 0]
    assert list(tmp_path.iterdir()) == [notes]
