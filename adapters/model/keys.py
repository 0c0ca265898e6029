"""Where a model is reached, and with which key. Keys are read from the environment here and kept nowhere."""

import os
from collections.abc import Iterable
from urllib.parse import urlsplit

from backtape.events.errors import InputError
from backtape.events.model import ModelSpec, NamedModelSpec

_OPENAI_URL = "https://api.openai.com/v1"
_OPENAI_KEY = "OPENAI_API_KEY"
_SHORTEST_SECRET = 8  # a shorter value is a placeholder, and hiding it would garble replies


def base_url(model: NamedModelSpec) -> str:
    return model.base_url or os.environ.get("OPENAI_BASE_URL") or _OPENAI_URL


def is_openai(model: NamedModelSpec) -> bool:
    host = urlsplit(base_url(model)).hostname or ""
    return host == "api.openai.com" or host.endswith((".api.openai.com", ".openai.azure.com"))


def key_variable(model: NamedModelSpec) -> str | None:
    """OpenAI's key goes to another `base_url` only when the spec says so."""
    is_openais = model.base_url is None or urlsplit(model.base_url).hostname == urlsplit(_OPENAI_URL).hostname
    return model.api_key_env or (_OPENAI_KEY if is_openais else None)


def key_variables(model: ModelSpec) -> list[str]:
    """All that a process needs in its environment to reach the model and its MCP servers."""
    of_servers = [name for server in model.mcp.values() for name in (server.token_env, *server.env)]
    return list(dict.fromkeys(name for name in (*map(key_variable, model.each), *of_servers) if name))


def read_key(variable: str, purpose: str) -> str:
    key = os.environ.get(variable, "").strip()
    if not key:
        raise InputError(f"The environment variable {variable} is not set. Put {purpose} in it.")
    if not key.isascii() or not key.isprintable():
        raise InputError(f"The environment variable {variable} holds a character that no key has. Set it again.")
    return key


def model_key(model: NamedModelSpec) -> str | None:
    variable = key_variable(model)
    return None if variable is None else read_key(variable, f"the key for the model {model.title}")


def check_keys(model: ModelSpec) -> None:
    for each in model.each:
        model_key(each)


def scrubbed(text: str, secrets: Iterable[str | None]) -> str:
    for secret in secrets:
        if secret and len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "<secret>").replace(secret.replace("/", "\\/"), "<secret>")
    return text
