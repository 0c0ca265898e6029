"""The endpoint itself: on loopback, on the run's own event loop, and behind a key that lives as long as it does."""

import secrets
from typing import TYPE_CHECKING, Any

from aiohttp import web

from backtape.adapters.model.gateway.wire import RefusalError, body_for, read_request, stream_of
from backtape.engine.model.calling import UnknownModelError
from backtape.engine.model.gateway import GatewayCalls, NotDecidingError
from backtape.engine.model.json_values import json_text
from backtape.engine.recording import Abandoned
from backtape.events.calls import Api

if TYPE_CHECKING:
    from openai import AsyncOpenAI, OpenAI

_MAX_BODY_BYTES = 32 * 2**20
_ROUTES: dict[str, Api] = {"/v1/chat/completions": "chat", "/v1/responses": "responses"}
_NO_RETRY = {"x-should-retry": "false"}  # the run has made its retries already


class Endpoint:
    """What `ctx.gateway` is."""

    def __init__(self, base_url: str, api_key: str, model: str) -> None:
        self.base_url = base_url
        self.api_key = api_key
        self.model = model

    def client(self, **options: Any) -> "OpenAI":
        from openai import DefaultHttpxClient, OpenAI

        return OpenAI(**self._settings(DefaultHttpxClient) | options)

    def async_client(self, **options: Any) -> "AsyncOpenAI":
        from openai import AsyncOpenAI, DefaultAsyncHttpxClient

        return AsyncOpenAI(**self._settings(DefaultAsyncHttpxClient) | options)

    def __repr__(self) -> str:
        return "<gateway>"  # the port and the key differ in each replay

    def _settings(self, http_client: Any) -> dict[str, Any]:
        # The run times out and retries, and a proxy from the environment could not reach loopback.
        direct = http_client(trust_env=False, verify=False)  # plain HTTP, so no certificates need be loaded
        return {"base_url": self.base_url, "api_key": self.api_key, "max_retries": 0, "timeout": None} | {
            "http_client": direct
        }


class Server:
    def __init__(self, calls: GatewayCalls) -> None:
        self.is_open = False  # only while its own agent decides
        self._calls = calls
        self._key = f"sk-backtape-{secrets.token_urlsafe(24)}"
        self._runner: web.ServerRunner | None = None

    async def start(self, model: str) -> Endpoint:
        server = web.Server(self._handle, handler_cancellation=True, access_log=None)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        return Endpoint(f"http://127.0.0.1:{self._runner.addresses[0][1]}/v1", self._key, model)

    async def close(self) -> None:
        if self._runner:
            await self._runner.cleanup()

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        try:
            response = await self._respond(request)
        except RefusalError as refusal:
            response = web.json_response(refusal.body, status=refusal.status, headers=_NO_RETRY, dumps=json_text)
        # An agent may make a new event loop for each decision, and a connection kept from an old one would fail.
        response.force_close()
        return response

    async def _respond(self, request: web.BaseRequest) -> web.Response:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not secrets.compare_digest(given, f"Bearer {self._key}".encode()):
            raise RefusalError(401, "invalid_api_key", "Wrong key. Set the client's api_key to ctx.gateway.api_key.")
        if (request.method, request.path) == ("GET", "/v1/models"):
            listed = [{"id": name, "object": "model", "created": 0, "owned_by": "run"} for name in self._calls.names()]
            return web.json_response({"object": "list", "data": listed})
        if request.method != "POST" or (api := _ROUTES.get(request.path)) is None:
            raise RefusalError(
                404,
                "unknown_url",
                f"The gateway has no {request.method} {request.path[:200]!r}. It serves chat completions and "
                "responses: set the client's base_url to ctx.gateway.base_url. For anything else, such as "
                "embeddings, call the provider inside ctx.record.",
            )
        was_open = self.is_open
        try:
            asked = read_request(api, await request.clone(client_max_size=_MAX_BODY_BYTES).read())
            if not (was_open and self.is_open):
                raise NotDecidingError
            call = await self._calls.call(api, asked.model, asked.messages, asked.tools, asked.options)
        except web.HTTPRequestEntityTooLarge:
            raise RefusalError(413, "request_too_large", "A request may hold 32 MB. Send less.") from None
        except UnknownModelError as error:
            raise RefusalError(404, "model_not_found", str(error), "model") from None
        except NotDecidingError:
            message = "No decision is waiting for this call. Make it inside decide, and finish it before that returns."
            raise RefusalError(400, "outside_decision", message) from None
        except Abandoned:
            raise RefusalError(400, "run_stopped", "The run has stopped. Its status says why.") from None
        body = body_for(api, call)
        if asked.streams:
            return web.Response(body=stream_of(api, body), content_type="text/event-stream")
        return web.json_response(body, dumps=json_text)
