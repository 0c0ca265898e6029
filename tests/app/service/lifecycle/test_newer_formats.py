"""Whatever a later release has stored is refused with a request to upgrade, and is left as it is."""

import json

import pytest
from msgspec.structs import replace

import backtape
from backtape.adapters.bus.layout import STATE
from backtape.events.base import FORMAT_VERSION
from backtape.events.run import RunStarted
from backtape.service.store.registry import change_state
from support.cli import cli
from support.projects import write_project
from support.stored_runs import on_bus, state_of


@pytest.fixture
def tiny(tmp_path):
    return write_project(tmp_path)


def assert_asks_for_an_upgrade(*arguments):
    refused = cli(*arguments)
    assert (refused.code, "format 9" in refused.err, "Upgrade Backtape" in refused.err) == (2, True, True), refused


def test_a_newer_log(tiny, monkeypatch, run_id):
    with monkeypatch.context() as later_release:
        later_release.setattr("backtape.engine.core.RunStarted", lambda **event: RunStarted(**event | {"format": 9}))
        backtape.run(tiny, run_id=run_id)
    for command in ("verify", "replay"):
        assert_asks_for_an_upgrade(command, run_id)
    backtape.remove(run_id)


def test_a_newer_plan(tiny, monkeypatch, run_id):
    async def queue_as_a_later_release(bus):
        assert json.loads(await bus.content.get("blob", state.plan))["format"] == FORMAT_VERSION
        plan = await bus.content.put("blob", b'{"format":9,"laid_out":"otherwise"}')
        return await change_state(bus, run_id, lambda state: replace(state, plan=plan))

    monkeypatch.setenv("BACKTAPE_LAUNCHER", "none")
    backtape.submit(tiny, run_id=run_id)
    state = state_of(run_id)
    queued = on_bus(queue_as_a_later_release)
    for command in ("verify", "resume"):
        assert_asks_for_an_upgrade(command, run_id)
    assert state_of(run_id) == queued
    backtape.remove(run_id)


def test_a_newer_control_event_or_store(tiny, home):
    async def relabel(bus):
        streams = bus.client.jetstream()
        config = (await streams.stream_info(STATE)).config
        assert config.metadata["backtape.format"] == "1"
        await streams.update_stream(config.evolve(metadata=config.metadata | {"backtape.format": "9"}))

    backtape.run(tiny, run_id="a")
    subject = "backtape.control.a"
    state = json.loads(on_bus(lambda bus: bus.client.jetstream().get_last_msg("BACKTAPE_CONTROL", subject)).data)
    assert state["format"] == 1
    for change in ({"more": 1}, {"status": "hibernating"}):
        newer = json.dumps(state | change | {"format": 9}).encode()
        on_bus(lambda bus, newer=newer: bus.client.jetstream().publish(subject, newer))
        for arguments in (["cancel", "a"], ["runs"], ["reclaim"]):
            assert_asks_for_an_upgrade(*arguments)

    on_bus(relabel)
    assert_asks_for_an_upgrade("run", tiny, "--id", "b")
