"""Records what a format lacks: `python tests/kept/make.py FORMAT [NAME...]`, with the code that writes that format.

It only adds. To record again something that was never released, delete its files first.
"""

import argparse
import json
import os
import sys
import tempfile
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from kept import home
from kept.endpoint import answering
from kept.recipe import HERE, recipes
from kept.runs import KeptRun

import backtape
from backtape.adapters.bus import stop_embedded
from backtape.events.base import FORMAT_VERSION


@contextmanager
def scratch_home():
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, BACKTAPE_HOME=folder):
        try:
            yield Path(folder)
        finally:
            stop_embedded(Path(folder))


def check_is_neutral(file):
    """Removes an archive that tells where it was made."""
    with zipfile.ZipFile(file) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    for text in (str(HERE.parent.parent), sys.prefix, f"{Path.home()}/", f'"{os.uname().nodename}/', "127.0.0.1"):
        if text.encode() in content:
            file.unlink()
            sys.exit(f"{file.name} would hold {text!r}. Keep this machine's paths and addresses out of its recipe.")


def export(kept, recipe):
    with answering(recipe.model), suppress(backtape.RunUnfinishedError):
        recipe.make(kept.name)
    kept.export.parent.mkdir(parents=True, exist_ok=True)
    backtape.export_run(kept.name, kept.export)
    check_is_neutral(kept.export)


def record(kept, recipe):
    known = kept.record if kept.record_file.exists() else kept.ending()
    replayed = kept.replay(agent=True)
    if not replayed.ok:
        if not recipe.diverges:
            sys.exit(f"{kept.name} does not replay with its agent. {replayed.error}")
        known.setdefault("agent_diverges_at", replayed.seq)
    sequels = known.setdefault("sequels", {})
    if recipe.races_since is None or kept.format < recipe.races_since:
        sequels |= {label: kept.sequel(label) for label in recipe.sequels if label not in sequels}
    kept.record_file.write_text(json.dumps(known, indent=2) + "\n")


def keep_runs(names):
    for name in names:
        kept, recipe = KeptRun(name, FORMAT_VERSION), recipes()[name]
        if not kept.export.exists():
            kept.record_file.unlink(missing_ok=True)
            try:
                export(kept, recipe)
            except backtape.InputError as refusal:
                print(f"{name} is refused, and so is not kept: {refusal}")
                continue
        if not kept.record_file.exists() or recipe.sequels.keys() - kept.record.get("sequels", {}).keys():
            record(kept, recipe)
            print(f"Recorded {name}.")


def keep_home(file):
    with scratch_home() as folder:
        known = home.make(folder, file)
    check_is_neutral(file)
    with scratch_home() as folder:
        home.unpack(file, folder)
        known["afterwards"] = home.go_on(folder)
    file.with_suffix(".json").write_text(json.dumps(known, indent=2) + "\n")
    print("Recorded the home.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("format", type=int)
    parser.add_argument("names", nargs="*", help="of recipes; all of them and the home when absent")
    arguments = parser.parse_args()
    if arguments.format != FORMAT_VERSION:
        parser.error(f"this Python's Backtape writes format {FORMAT_VERSION}; use the release that wrote the other")
    possible = [name for name, recipe in recipes().items() if recipe.since <= FORMAT_VERSION]
    if unknown := [name for name in arguments.names if name not in possible]:
        parser.error(f"there is no recipe {unknown[0]!r} for this format")
    for name in [name for name in os.environ if name.startswith(("BACKTAPE_", "OPENAI_"))]:
        del os.environ[name]
    os.environ["BACKTAPE_LAUNCHER"] = "none"
    packed = HERE / f"format-{FORMAT_VERSION}" / "home.zip"
    with mock.patch("socket.gethostname", return_value=home.HOST):  # from the start, as Backtape asks only once
        with scratch_home():
            keep_runs(arguments.names or possible)
        if not arguments.names and not packed.with_suffix(".json").exists():
            keep_home(packed)


if __name__ == "__main__":
    main()
