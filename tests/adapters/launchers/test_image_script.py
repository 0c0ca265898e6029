"""scripts/worker-image, with stand-ins for `docker` and `fly` that only note how they were called."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import backtape

ROOT = Path(__file__).parents[3]
REPOSITORY = "registry.example/test-workers"
PINNED = f"{REPOSITORY}@sha256:{'a' * 64}"
STAND_IN = f"""#!/bin/sh
call="${{0##*/}} $*"
echo "$call" >>"$CALLS"
case "$call" in
    "$FAILING"*) exit 1 ;;
    "docker image inspect"*) printf 'other/image@sha256:0\\n{PINNED}\\n' ;;
esac
"""


@pytest.fixture
def build(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (programs := tmp_path / "bin").mkdir()
    (calls := tmp_path / "calls").touch()

    def run(image=REPOSITORY, failing="nothing", stand_ins=("docker", "fly", "backtape")):
        for name in stand_ins:
            (programs / name).write_text(STAND_IN)
            (programs / name).chmod(0o700)
        path = os.pathsep.join([str(programs), os.path.dirname(sys.executable), os.defpath])
        env = {"BACKTAPE_NATS_URL": "unused"} | dict(os.environ, PATH=path, CALLS=str(calls), FAILING=failing)
        done = subprocess.run([tmp_path / "scripts/worker-image", image], env=env, capture_output=True, text=True)
        return done, calls.read_text().splitlines()

    return run


def test_it_builds_for_amd64_pushes_releases_and_pins_the_digest(fly, build):
    done, calls = build(stand_ins=("docker", "fly"))
    assert (done.returncode, done.stdout, backtape.worker_image()) == (0, f"{PINNED}\n", PINNED)
    steps = [" ".join(call.split()[:2]) for call in calls]
    assert steps == ["fly auth", "docker build", "docker push", "docker image", "fly deploy"]
    assert "--platform linux/amd64" in calls[1]
    assert "--app test-workers" in calls[-1] and f"--image {PINNED} --update-only" in calls[-1]


@pytest.mark.parametrize("failing", ["fly auth", "docker build", "docker push", "docker image", "fly deploy"])
def test_nothing_is_pinned_after_a_step_fails(build, failing):
    done, calls = build(failing=failing)
    assert done.returncode and calls[-1].startswith(failing)


def test_a_bad_name_or_a_private_key_is_refused_before_any_step(build, tmp_path):
    assert "REGISTRY/APP" in build("test-workers")[0].stderr
    assert "Leave the tag out" in build(f"{REPOSITORY}:v1")[0].stderr
    (tmp_path / "cert.pem").write_text("a certificate and a PRIVATE KEY")
    done, calls = build()
    assert "private key" in done.stderr and calls == []
