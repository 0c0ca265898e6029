"""Every format that was ever released has exports here. If one fails, mend the code: the files never change."""

import json
from pathlib import Path

import pytest

import backtape

HERE = Path(__file__).parent
KEPT = [
    pytest.param(folder / f"{name}.backtape", recorded, id=f"{folder.name}-{name}")
    for folder in sorted(HERE.glob("format-*"))
    for name, recorded in json.loads((folder / "recorded.json").read_text()).items()
]


@pytest.mark.parametrize(("file", "recorded"), KEPT)
def test_a_kept_export_verifies_replays_and_gives_its_metrics(file, recorded):
    run_id = backtape.import_run(file, run_id=f"kept-{file.parent.name}-{file.stem}").run_id
    for check in (backtape.verify(run_id), backtape.replay(run_id), backtape.replay(run_id, agent=True, yes=True)):
        assert (check.error, check.digest) == (None, recorded["digest"])
    metrics = backtape.load(run_id).metrics
    for name, figure in recorded["metrics"].items():  # a later release may add others
        assert metrics[name] == (pytest.approx(figure, rel=1e-9) if isinstance(figure, float) else figure), name


@pytest.mark.parametrize("file", sorted(HERE.glob("format-*/runs/*.backtape")), ids=lambda file: file.stem)
def test_a_kept_run_verifies_replays_and_ends_with_its_equity(file):
    recorded = json.loads(file.with_suffix(".json").read_text())
    run_id = backtape.import_run(file).run_id
    for check in (backtape.verify(run_id), backtape.replay(run_id), backtape.replay(run_id, agent=True, yes=True)):
        assert (check.error, check.digest) == (None, recorded["digest"])
    assert backtape.load(run_id).metrics["final_equity_usd"] == recorded["final_equity_usd"]
