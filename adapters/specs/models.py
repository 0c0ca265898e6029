"""A model's section, checked and in normal form. No message here repeats a value: it might be a pasted key."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from msgspec.structs import replace

from backtape.adapters.specs.paths import absolute_path
from backtape.adapters.specs.skills import SERVER_NAME
from backtape.adapters.specs.values import json_data
from backtape.events.model import RESERVED_OPTIONS, McpServer, ModelSpec, NamedModelSpec

_VARIABLE = re.compile(r"[A-Z_][A-Z0-9_]{0,127}|[A-Za-z_][A-Za-z0-9_]{0,29}")  # keys are long, and of mixed case


def normal_model(model: ModelSpec, folder: Path, key: str) -> ModelSpec:
    servers = {
        name: replace(server, cwd=absolute_path(server.cwd or ".", folder, f"{key}.mcp.{name}.cwd"))
        if server.command
        else server
        for name, server in model.mcp.items()
    }
    named = {
        name: replace(each, options=json_data(each.options, f"{key}.named.{name}.options"))
        for name, each in model.named.items()
    }
    return replace(model, options=json_data(model.options, f"{key}.options"), mcp=servers, named=named)


def broken_model_rules(model: ModelSpec, key: str) -> Iterator[str]:
    yield from _one_model(model, key)
    if model.blind_news != "withheld" and not model.blind:
        yield f"{key}.blind_news has no effect unless {key}.blind is true. Set that, or remove it."
    for name, each in model.named.items():
        if not SERVER_NAME.fullmatch(name):
            yield f"{key}.named: a model's key has up to 32 letters, digits, '-' and '_'. Rename it."
        elif name == model.name:
            yield f"{key}.named.{name} has the name of the main model, so neither could be told apart. Rename it."
        else:
            yield from _one_model(each, f"{key}.named.{name}")
    for name, server in model.mcp.items():
        if not SERVER_NAME.fullmatch(name):
            yield f"{key}.mcp: a server's name has up to 32 letters, digits, '-' and '_'. Rename it."
        else:
            yield from _server(server, f"{key}.mcp.{name}")


def _one_model(model: NamedModelSpec, key: str) -> Iterator[str]:
    yield from _url(model.base_url, f"{key}.base_url", "api_key_env")
    yield from _variable(model.api_key_env, f"{key}.api_key_env")
    if (model.usd_per_million_input is None) != (model.usd_per_million_output is None):
        yield f"{key} has only one of usd_per_million_input and usd_per_million_output. Give both, or neither."
    for name in RESERVED_OPTIONS:
        if name in model.options:
            remedy = f"Set {key}.max_output_tokens instead." if name.startswith("max_") else "Remove it."
            yield f"{key}.options.{name} is not yours to set. {remedy}"


def _server(server: McpServer, key: str) -> Iterator[str]:
    if (server.url is None) == (not server.command):
        yield f'{key} needs either url = "https://..." or command = ["program", "argument"]. Give exactly one.'
    elif (server.token_env and server.command) or (server.env and server.url):
        yield f"{key}: token_env goes with url, and env with command. Remove the other."
    yield from _url(server.url, f"{key}.url", "token_env")
    for name in (server.token_env, *server.env):
        yield from _variable(name, f"{key}.{'token_env' if name is server.token_env else 'env'}")


def _url(url: str | None, key: str, secret_key: str) -> Iterator[str]:
    if url is None:
        return
    try:
        parts = urlsplit(url)
        is_url = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_url = False
    if not is_url or not url.isprintable() or " " in url:
        yield f'{key} is not a URL. Write it like "http://127.0.0.1:11434/v1".'
    elif "@" in parts.netloc or re.search("key|token|secret|password", parts.query, re.IGNORECASE):
        yield f"{key} holds a credential, which would be stored. Put it in a variable, and name that in {secret_key}."


def _variable(name: str | None, key: str) -> Iterator[str]:
    if name is not None and not _VARIABLE.fullmatch(name):
        yield f'{key} is the name of an environment variable, like "OPENAI_API_KEY", and never the secret itself.'
