"""The kept runs: what their release did with each, and what the present code does. All of it runs in this process."""

import json
import os
import secrets
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from kept.endpoint import answering
from kept.recipe import HERE, recipes

import backtape


@dataclass(frozen=True)
class KeptRun:
    name: str
    format: int = 1

    def __str__(self):
        return f"format-{self.format}-{self.name}"

    @property
    def export(self):
        return HERE / f"format-{self.format}" / "runs" / f"{self.name}.backtape"

    @property
    def record_file(self):
        return self.export.with_suffix(".json")

    @property
    def record(self):
        return json.loads(self.record_file.read_text())

    def imported(self):
        """Its id in the present home, where it is imported on first use. Only read that run."""
        return _shared_copy(self, os.environ["BACKTAPE_HOME"])

    def copy(self):
        """The id of a new import, which is the caller's to change."""
        return backtape.import_run(self.export, run_id=f"kept-{secrets.token_hex(6)}").run_id

    def replay(self, agent=False):
        """The check's `error` names the first event that differs."""
        return backtape.replay(self.imported(), agent=agent, yes=True)

    def ending(self):
        info = backtape.status(self.imported())
        return {"digest": info.digest, "final_equity_usd": (info.metrics or {}).get("final_equity_usd")}

    def sequel(self, label):
        recipe = recipes()[self.name]
        run_id = self.imported() if label in ("fork", "rerun") else self.copy()
        with answering(recipe.model):
            try:
                result = recipe.sequels[label](run_id)
            except backtape.RunUnfinishedError as unfinished:
                result = unfinished.result
            except backtape.InputError as refusal:
                print(f"{self.name}: its {label} is refused. {refusal}")
                return {"status": "refused"}
        return {"status": result.status, "digest": result.digest}


@cache
def _shared_copy(kept, _home):
    return kept.copy()


def kept_runs():
    files = sorted(HERE.glob("format-*/runs/*.backtape"))
    return [KeptRun(file.stem, format_of(file.parent.parent)) for file in files]


def format_of(folder: Path):
    return int(folder.name.removeprefix("format-"))
