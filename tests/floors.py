"""Installs each dependency at the oldest version that pyproject.toml allows, and runs the tests that use them.

`make floors` runs it. Arguments go to pytest, in place of the usual choice of tests.
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
ENVIRONMENT = ROOT / "build" / "floors"
TEST_TOOLS = ["httpx>=0.28", "hypothesis", "pytest", "pytest-asyncio", "pytest-timeout"]
TESTS = [
    "tests/adapters/bus/test_connecting.py",
    "tests/adapters/bus/test_faults.py",
    # A server as old as the floor refuses this commit at once, and so leaves nothing to finish.
    "--deselect=tests/adapters/bus/test_faults.py::test_a_commit_cut_short_by_a_full_store",
    "tests/adapters/bus/test_log.py",
    "tests/adapters/bus/test_server_limits.py",
    "tests/adapters/data",
    "tests/adapters/exchanges",
    "tests/adapters/launchers",
    "tests/adapters/model",
    "--ignore=tests/adapters/model/test_frameworks.py",  # needs libraries that users bring
    "--deselect=tests/adapters/model/test_gateway.py::test_a_bad_request",  # its own agent needs a newer SDK
    "tests/adapters/specs",
    "tests/app/cli/test_run.py",
    "tests/app/reporting/test_report_files.py",
    "tests/app/service/lifecycle/test_backup.py",
    "tests/app/service/lifecycle/test_damage.py",
    "tests/app/web/test_access.py",
    "tests/app/web/test_runs.py",
    "tests/docs/test_references.py",
    "tests/kept/test_kept_exports.py",
]


def floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        each
        for name, listed in project["optional-dependencies"].items()
        if name not in ("all", "dev", "bench")
        for each in listed
    ]
    for requirement in map(Requirement, [*project["dependencies"], *extras]):
        lowest = [bound.version for bound in requirement.specifier if bound.operator == ">="]
        if not lowest:
            sys.exit(f"pyproject.toml gives {requirement.name} no floor. Add one with >=.")
        if requirement.marker is None or requirement.marker.evaluate():
            yield f"{requirement.name}=={lowest[0]}"


def main():
    python, pins = ENVIRONMENT / "bin" / "python", ENVIRONMENT / "floors.txt"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", ENVIRONMENT], check=True)
    pins.write_text("\n".join(floors()))
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--python", python]
    if subprocess.run(
        [*pip, "install", "--progress-bar=off", "--no-compile", "-c", pins, "-e", f"{ROOT}[all]", *TEST_TOOLS]
    ).returncode:
        sys.exit("The floors cannot be installed together. Raise the one that pip names.")
    os.chdir(ROOT)
    sys.exit(subprocess.run([python, "-m", "pytest", "-q", *(sys.argv[1:] or TESTS)]).returncode)


if __name__ == "__main__":
    main()
