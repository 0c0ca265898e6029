"""A scripted chat endpoint on loopback, for the demo, tests and benchmarks. No model is behind it."""

import json
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from backtape.adapters.model.dialects import for_chat
from backtape.adapters.model.scripts import momentum
from backtape.engine.model.replies import content_text
from backtape.engine.model.responses_api import response_of
from backtape.events.calls import Json
from backtape.events.model import ModelSpec

NAME = "scripted-stand-in"
CHAT, RESPONSES = "/v1/chat/completions", "/v1/responses"
_BYTES_A_TOKEN = 3


@dataclass(frozen=True)
class Failure:
    """A whole HTTP response, where a script would otherwise give the assistant's message. Status 0 hangs up."""

    status: int
    body: Json | str | None = None
    headers: dict[str, str] = field(default_factory=dict)
    delay_s: float = 0.0


Script = Callable[[Json], Json | Failure]


def completion(request: Json, message: Json) -> Json:
    """The same for the same request, so that a run on the stand-in always has one digest."""
    sent, written = (len(json.dumps(part)) // _BYTES_A_TOKEN for part in (request, message))
    choice = {"index": 0, "message": message, "finish_reason": "tool_calls" if message.get("tool_calls") else "stop"}
    return {
        "id": "scripted",
        "object": "chat.completion",
        "created": 0,
        "model": request.get("model"),
        "choices": [choice],
        "usage": {"prompt_tokens": sent, "completion_tokens": written, "total_tokens": sent + written},
    }


class StandIn:
    """Serves while it is entered. `failures` answer the first requests in turn, and None there leaves one alone.

    A script reads and writes chat messages, whichever route a request came by.
    """

    def __init__(
        self,
        script: Script = momentum,
        delay_s: float = 0.0,
        failures: Iterable[Failure | None] = (),
        port: int = 0,
        keep_requests: bool = True,
        routes: Iterable[str] = (CHAT, RESPONSES),
    ) -> None:
        self.script = script
        self.delay_s = delay_s
        self.failures = deque(failures)
        self.requests: list[Json] = []
        self.keys: set[str] = set()  # those that requests came with
        self._routes = tuple(routes)
        self._keep_requests = keep_requests
        self._closed = threading.Event()
        self._server = _Server(port, self._answer)
        self.url = f"http://127.0.0.1:{self._server.server_port}/v1"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()

    def model(self, **settings: Any) -> ModelSpec:
        """At made-up prices, unless the settings say otherwise."""
        usual: Json = {"name": NAME, "base_url": self.url, "usd_per_million_input": 0.1, "usd_per_million_output": 0.4}
        return ModelSpec(**usual | settings)

    def _answer(self, route: str, request: Json, key: str) -> Failure:
        if route not in self._routes:
            return Failure(404)
        if self._keep_requests:
            self.requests.append(request)
            self.keys.add(key)
        answer: Json | Failure | None = None
        with suppress(IndexError):
            answer = self.failures.popleft()
        answer = answer or self.script(request if route == CHAT else for_chat(request))
        if isinstance(answer, Failure):
            response = answer
        else:
            body = completion(request, answer)
            text = content_text(answer.get("content"))
            response = Failure(200, body if route == CHAT else response_of(body, answer, text))
        return Failure(0) if self._closed.wait(self.delay_s + response.delay_s) else response


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, port: int, answer: Callable[[str, Json, str], Failure]) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.answer = answer


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def handle(self) -> None:
        with suppress(ConnectionError):  # the client timed out, or was killed
            super().handle()

    def do_POST(self) -> None:
        length = int(self.headers.get("Content-Length", 0))
        if len(content := self.rfile.read(length)) < length:
            raise ConnectionError
        key = self.headers.get("Authorization", "").removeprefix("Bearer ")
        response = self.server.answer(self.path, json.loads(content), key)
        if not response.status:
            raise ConnectionError
        body = {"error": {"message": "scripted failure"}} if response.body is None else response.body
        payload = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.send_response(response.status)
        headers = {"Content-Type": "application/json", "Content-Length": str(len(payload))} | response.headers
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(payload)

    def log_message(self, format: str, *args: Any) -> None:
        """Keeps the terminal clean."""
