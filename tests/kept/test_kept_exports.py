"""The five oldest exports, which pin every metric. If one fails, mend the code: the files never change."""

import json
from pathlib import Path

import pytest

import backtape

FOLDER = Path(__file__).parent / "format-1"
KEPT = [
    pytest.param(FOLDER / f"{name}.backtape", recorded, id=name)
    for name, recorded in json.loads((FOLDER / "recorded.json").read_text()).items()
]


@pytest.mark.parametrize(("file", "recorded"), KEPT)
def test_a_kept_export_verifies_replays_and_gives_its_metrics(file, recorded):
    run_id = backtape.import_run(file, run_id=f"kept-{file.parent.name}-{file.stem}").run_id
    for check in (backtape.verify(run_id), backtape.replay(run_id), backtape.replay(run_id, agent=True, yes=True)):
        assert (check.error, check.digest) == (None, recorded["digest"])
    metrics = backtape.load(run_id).metrics
    for name, figure in recorded["metrics"].items():  # a later release may add others
        assert metrics[name] == (pytest.approx(figure, rel=1e-9) if isinstance(figure, float) else figure), name
