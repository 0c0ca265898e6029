"""What every request passes before it meets a route: the checks of its host, origin, credentials and body."""

import asyncio
import ipaddress
import time
from collections.abc import Collection
from contextlib import suppress
from urllib.parse import urlsplit

import msgspec
import structlog
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from backtape.adapters.logs import get_logger
from backtape.web.helper_processes import drop_work_once_gone
from backtape.web.problems import RefusalError, bus_unavailable, invalid, refusal_of, refuse
from backtape.web.server import Server
from backtape.web.users import Credentials, User

MAX_BODY_BYTES = 1 << 20
OPEN_PATHS = ("/", "/health", "/session", "/favicon.ico")
OPEN_PREFIX = "/static/"
_BODY_WAIT_S = 30
_BUS_WAIT_S = 10
_MAX_NESTING = 32
_HEADERS = {
    # Plotly and Swagger UI write inline styles. Nothing needs an inline script or eval.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
}


class Guard:
    """It refuses by default, so that a new route cannot be left open by mistake."""

    def __init__(self, app: ASGIApp, hosts: Collection[str], any_address: bool) -> None:
        self._app = app
        self._hosts = {"localhost", *(host.lower() for host in hosts)}
        self._any_address = any_address

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, began, status = Request(scope, receive), time.perf_counter(), 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers.setdefault("Cache-Control", "no-cache" if scope["path"].startswith(OPEN_PREFIX) else "no-store")
            await send(message)

        structlog.contextvars.clear_contextvars()
        try:
            self._check_host(request)
            _check_origin(request)
            await _authenticate(request)
            if request.method == "GET":
                drop_work_once_gone(request)
            await self._app(scope, _replaying(await _read_body(request), receive), send_with_headers)
        except ClientDisconnect:
            return None
        except Exception as error:
            response = refuse(refusal_of(error))
            if not status:
                await response(scope, receive, send_with_headers)
        is_routine = request.method == "GET" and status < 400
        log = get_logger().debug if is_routine else get_logger().info
        took_ms = round((time.perf_counter() - began) * 1000, 1)
        log("request", method=request.method, path=scope["path"][:200], status=status, duration_ms=took_ms)
        return None

    def _check_host(self, request: Request) -> None:
        """Another site can point a name of its own at this address, but it cannot do that with a bare address."""
        host = ""
        with suppress(ValueError):
            given = request.headers.get("host", "")
            host = (urlsplit(f"//{given}").hostname or "") if not set(given) & set("@/?#\\") else ""
            if ipaddress.ip_address(host).is_loopback or self._any_address:
                return
        if host not in self._hosts:
            detail = "This server does not answer to that Host. Its owner can add a name with --allow-host."
            raise RefusalError(403, "foreign_host", detail, "Host")


def cookie_name(request: Request) -> str:
    """Browsers share cookies between ports, so two servers on one machine would sign each other out."""
    port = request.headers.get("host", "").rpartition(":")[2]
    return f"backtape_{port}" if port.isascii() and port.isdigit() else "backtape"


def _check_origin(request: Request) -> None:
    headers = request.headers
    host, origin = headers["host"].lower(), headers.get("origin")
    is_link = request.method == "GET" and headers.get("sec-fetch-mode") == "navigate" and request.scope["path"] == "/"
    is_foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_link
    if is_foreign or (origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")):
        raise RefusalError(403, "foreign_origin", "Requests from the pages of other sites are refused.", "Origin")


async def user_of_token(request: Request, token: str) -> User | None:
    server: Server = request.app.state.server
    address = request.client.host if request.client else ""
    user = await server.credentials.of_token(token.strip())
    if user is None:
        server.wrong_tokens.note_wrong(address)
    elif user is server.credentials.owner:
        server.wrong_tokens.note_guessable(address)
    return user


async def identify(request: Request) -> str | None:
    """The name of the user whose token or cookie the request carries."""
    credentials: Credentials = request.app.state.server.credentials
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    cookie = request.cookies.get(cookie_name(request))
    try:
        async with asyncio.timeout(_BUS_WAIT_S):
            if scheme.lower() == "bearer":
                user = await user_of_token(request, token)
            else:
                user = await credentials.of_cookie(cookie) if cookie else None
    except TimeoutError:
        raise bus_unavailable() from None
    return user.name if user else None


async def _authenticate(request: Request) -> None:
    path = request.scope["path"]
    if path in OPEN_PATHS or path.startswith(OPEN_PREFIX):
        return
    user = await identify(request)
    if user is None:
        detail = "This needs a valid token. Send it as `Authorization: Bearer TOKEN`, or sign in at /."
        raise RefusalError(401, "unauthorized", detail, "Authorization")
    request.state.user = user
    structlog.contextvars.bind_contextvars(user=user)


async def _read_body(request: Request) -> bytes:
    too_large = RefusalError(413, "too_large", f"The body is over the limit of {MAX_BODY_BYTES:,} bytes.", "body")
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_WAIT_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    raise too_large
    except TimeoutError:
        raise RefusalError(408, "timeout", f"The body did not arrive within {_BODY_WAIT_S} s.", "body") from None
    if body:
        _check_json(bytes(body), request.headers.get("content-type", ""))
    return bytes(body)


def _check_json(body: bytes, content_type: str) -> None:
    """Python's own parser lets through NaN and lone surrogates, which nothing could store."""
    if content_type.partition(";")[0].strip().lower() != "application/json":
        raise RefusalError(415, "not_json", "Send the body as Content-Type: application/json.", "Content-Type")
    try:
        level = [msgspec.json.decode(body)]
    except (ValueError, RecursionError) as error:
        raise invalid("body", f"The body is not valid JSON: {error}.") from None
    for _ in range(_MAX_NESTING):
        inner = (each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list))
        level = [value for values in inner for value in values]
    if level:
        raise invalid("body", f"The body is nested more than {_MAX_NESTING} levels deep.")


def _replaying(body: bytes, receive: Receive) -> Receive:
    unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay
