"""Keeps every test away from the user's own home and settings."""

import os

import pytest

KEPT_SETTINGS = ("BACKTAPE_TEST_DATA", "BACKTAPE_SOAK")


def stop_server_in(home):
    if (home / "bus").exists():
        from backtape.adapters.bus import stop_embedded

        stop_embedded(home)


@pytest.fixture(scope="session", autouse=True)
def _no_inherited_settings(tmp_path_factory):
    """Covers fixtures of a wider scope than one test, which are set up before `home`."""
    fallback = tmp_path_factory.mktemp("session-home")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("BACKTAPE_", "FLY_", "OPENAI_")) and not name.startswith(KEPT_SETTINGS):
                patch.delenv(name)
        patch.setenv("BACKTAPE_HOME", str(fallback))
        yield
    stop_server_in(fallback)


@pytest.fixture
def home(tmp_path_factory, monkeypatch):
    """A fresh BACKTAPE_HOME, whose embedded server is stopped afterwards."""
    path = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("BACKTAPE_HOME", str(path))
    yield path
    stop_server_in(path)


@pytest.fixture
async def bus(home):
    from backtape.adapters.bus import connect

    async with connect() as connected:
        yield connected
