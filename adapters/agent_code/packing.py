"""An agent, named by its file or passed from Python, as the bytes that a run stores."""

import os
from dataclasses import dataclass
from pathlib import Path

from backtape.adapters.agent_code.building import agent_name
from backtape.adapters.agent_code.bundle import MAX_BUNDLE_BYTES, Bundle
from backtape.adapters.agent_code.capture import capture
from backtape.adapters.agent_code.source_files import local_sources, too_large
from backtape.adapters.agent_code.state import NotCapturedError
from backtape.events.errors import InputError


@dataclass(frozen=True)
class PackedAgent:
    name: str
    data: bytes | None  # None when a live agent cannot be captured faithfully
    folder: str | None = None  # where its source lies on this machine; no part of `data`
    why_not: str | None = None


def pack_agent(agent: object) -> PackedAgent:
    """`agent` is "path/file.py:Class", or a class, function or object."""
    if isinstance(agent, str | os.PathLike):
        return _pack_file(os.fspath(agent))
    try:
        bundle, folder = capture(agent)
    except NotCapturedError as error:
        return PackedAgent(agent_name(agent), None, why_not=str(error))
    return PackedAgent(agent_name(agent), bundle.encode(), folder)


def _pack_file(reference: str) -> PackedAgent:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f'{reference!r} does not name an agent. Give a file and a class, like "agent.py:MyAgent".')
    path = Path(file).absolute()
    data = Bundle(path.name, name, local_sources(path)).encode()
    if len(data) > MAX_BUNDLE_BYTES:
        raise too_large(path)
    return PackedAgent(name, data, str(path.parent))
