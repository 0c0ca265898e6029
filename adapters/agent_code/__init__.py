"""An agent's code as bytes. A run stores them and runs from them, so it replays with the files gone."""

from backtape.adapters.agent_code.building import build_agent, instantiate
from backtape.adapters.agent_code.bundle import bundle_files
from backtape.adapters.agent_code.packing import PackedAgent, pack_agent

__all__ = ["PackedAgent", "build_agent", "bundle_files", "instantiate", "pack_agent"]
