"""HTTP and chat targets. No header value, query or credential appears in a description or an error."""

import os
import re
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit, urlunsplit

import aiohttp
import msgspec

from backtape.events.errors import InputError
from backtape.stress.driver import Call
from backtape.stress.reasons import RequestFailedError
from backtape.stress.schedule import Schedule
from backtape.stress.spec import Scenario, Target

_VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")
_TOKEN = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_PROMPT = "Reply with one word: ready."
_MAX_TOKENS = 16
_BYTES_PER_TOKEN = 4
_MAX_CHAT_REPLY_BYTES = 8 << 20
_KEEP_ALIVE_S = 1.0  # shorter than servers' own, so that a connection is not reused just as it is closed


@dataclass(frozen=True, repr=False)
class Request:
    description: str
    method: str
    url: str
    headers: dict[str, str]
    body: bytes | None
    statuses: Container[int] = range(200, 300)
    is_chat: bool = False


def http_request(target: Target) -> Request:
    method = (target.method or "GET").upper()
    if not _TOKEN.fullmatch(method):
        raise InputError('method is not an HTTP method. Write it like "GET" or "POST".')
    template, body = target.url or "", target.body
    url = _url(template, "url")
    defaults = {} if body is None else {"Content-Type": "text/plain" if isinstance(body, str) else "application/json"}
    return Request(
        f"{method} {_public(template)}",
        method,
        url,
        _headers(target, defaults, url),
        None if body is None else body.encode() if isinstance(body, str) else _json(body),
        target.statuses or Request.statuses,
    )


def chat_request(target: Target) -> Request:
    if not target.model:
        raise InputError('a chat target needs a model. Add it, like model = "gpt-5".')
    if not isinstance(target.body, dict | None):
        raise InputError("a chat target's body holds extra fields for the request. Write it as a table.")
    base = urlsplit(_url(target.chat or "", "chat"))
    url = urlunsplit(base._replace(path=base.path.rstrip("/").removesuffix("/chat/completions") + "/chat/completions"))
    defaults = {"Content-Type": "application/json"}
    if target.api_key_env is not None:
        # The name is not quoted: the usual mistake is to put the key itself here.
        if not (key := os.environ.get(target.api_key_env, "").strip()):
            raise InputError("api_key_env names no environment variable that is set. Export the key and name it here.")
        defaults["Authorization"] = f"Bearer {key}"
    # OpenAI's reasoning models refuse the older name, and other servers know no other.
    limit = "max_completion_tokens" if base.hostname == "api.openai.com" else "max_tokens"
    messages = [{"role": "user", "content": target.prompt or _PROMPT}]
    body = {"model": target.model, "messages": messages, limit: target.max_tokens or _MAX_TOKENS} | (target.body or {})
    description = f"{target.model} at {_public(target.chat or '')}"
    return Request(description, "POST", url, _headers(target, defaults, url), _json(body), is_chat=True)


def chat_cost_warning(scenario: Scenario, request: Request) -> str:
    from genai_prices import Usage, calc_price

    calls, sent = Schedule.of(scenario).requests, msgspec.json.decode(request.body or b"{}")  # extra fields included
    limits = [sent[key] for key in ("max_tokens", "max_completion_tokens") if isinstance(sent.get(key), int)]
    choices = sent["n"] if isinstance(sent.get("n"), int) else 1
    output_tokens = max([1, *limits]) * max(1, choices)
    usage = Usage(input_tokens=len(request.body or b"") // _BYTES_PER_TOKEN, output_tokens=output_tokens)
    try:
        cost_usd = float(calc_price(usage, model_ref=str(sent["model"])).total_price) * calls
        cost = f"At list prices they cost up to about ${max(cost_usd, 0.01):,.2f}."
    except LookupError:
        cost = "Its price is not known, so neither is the cost."
    return f"{scenario.id} makes {calls:,} real calls to {request.description}, and each may be billed. {cost}"


@asynccontextmanager
async def http_calls(request: Request) -> AsyncIterator[Call]:
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE_S),
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(),  # none: the driver times each request
    ) as session:
        session._retry_connection = False  # aiohttp would send a GET again after a hang-up, and hide the failure

        async def call() -> None:
            try:
                async with session.request(
                    request.method, request.url, headers=request.headers, data=request.body, allow_redirects=False
                ) as response:
                    reply = await _read(response.content, _MAX_CHAT_REPLY_BYTES if request.is_chat else 0)
            except Exception as error:
                # Only the kind of error is kept, since aiohttp's messages quote the URL and headers.
                cause = error.os_error if isinstance(error, aiohttp.ClientConnectorError) else error
                raise RequestFailedError(type(cause).__name__) from None
            if response.status not in request.statuses:
                raise RequestFailedError(f"HTTP {response.status}")
            if request.is_chat and not _is_completion(reply):
                raise RequestFailedError(f"HTTP {response.status} without a completion")

        yield call


async def _read(content: aiohttp.StreamReader, keep_bytes: int) -> bytearray:
    """Reads to the end, so that latency covers the whole reply, and keeps only its start."""
    kept = bytearray()
    while chunk := await content.readany():
        kept += chunk[: keep_bytes - len(kept)]
    return kept


def _is_completion(reply: bytearray) -> bool:
    try:
        document = msgspec.json.decode(reply)
    except (ValueError, RecursionError):
        return False
    return isinstance(document, dict) and bool(document.get("choices")) and not document.get("error")


def _json(body: Any) -> bytes:
    try:
        return msgspec.json.encode(body)
    except TypeError as error:
        raise InputError(f"body cannot be sent as JSON ({error}). Use text, numbers, lists and tables.") from None


def _filled(template: str, key: str) -> str:
    if missing := [name for name in _VARIABLE.findall(template) if not os.environ.get(name)]:
        raise InputError(f"{key} needs the environment variable {missing[0]}, which is not set. Export it.")
    return _VARIABLE.sub(lambda match: os.environ[match[1]].strip(), template)


def _url(template: str, key: str) -> str:
    url = _filled(template, key)
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and url.isprintable()
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f'{key} is not an HTTP URL. Write it like "http://127.0.0.1:8080/health".')
    return url


def _public(template: str) -> str:
    """The URL as written, so with variables unfilled, and without its credentials and query."""
    scheme, separator, rest = template.partition("://") if "://" in template else ("", "", template)
    address = re.split(r"[?#]", rest)[0]
    if "@" in rest[len(address) :]:  # either a query holds an @ or a password holds a ?, so no part is safe
        return f"{scheme}{separator}..."
    return scheme + separator + address.rpartition("@")[2]


def _headers(target: Target, defaults: dict[str, str], url: str) -> dict[str, str]:
    given = target.headers or {}
    if not all(map(_TOKEN.fullmatch, given)):
        raise InputError('a header\'s name is not valid. Write headers like { Authorization = "Bearer ${TOKEN}" }.')
    names = {name.lower() for name in given}
    headers = {name: value for name, value in defaults.items() if name.lower() not in names}
    headers |= {name: _filled(value, f"the header {name}") for name, value in given.items()}
    for name, value in headers.items():
        if not value.replace("\t", " ").isprintable():
            raise InputError(f"the header {name} holds a line break or another control character. Remove it.")
        if name.lower() == "authorization" and "@" in urlsplit(url).netloc:
            raise InputError("both the URL and an Authorization header carry credentials. Keep one.")
    return headers
