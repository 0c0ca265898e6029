"""A scripted chat endpoint on loopback. Its replies end up in digests, so it shares no code with the product's."""

import json
import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from unittest import mock

MODEL = {"name": "scripted", "usd_per_million_input": 1, "usd_per_million_output": 2, "knowledge_cutoff": "2020-01-01"}


def says(text):
    return {"content": text}


def calls(*requests):
    """Each request is a tool's name and its arguments."""
    functions = ({"name": name, "arguments": json.dumps(arguments)} for name, arguments in requests)
    return {
        "tool_calls": [
            {"id": f"call_{index}", "type": "function", "function": each} for index, each in enumerate(functions)
        ]
    }


def in_turn(replies):
    return lambda _request, number: replies[number] if number < len(replies) else says("Holding.")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        reply = self.server.script(request, next(self.server.numbers))
        if isinstance(reply, tuple):
            status, body = reply
        else:
            message = {"role": "assistant", "content": None, **reply}
            choice = {
                "index": 0,
                "message": message,
                "finish_reason": "tool_calls" if "tool_calls" in reply else "stop",
            }
            status, body = 200, {"choices": [choice], "usage": {"prompt_tokens": 1_000, "completion_tokens": 100}}
        payload = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(payload)))
        self.end_headers()
        self.wfile.write(payload)

    def log_message(self, *_):
        pass


@contextmanager
def answering(script):
    """`script(request, number)` gives the assistant's message, or a status and a whole body. None serves nothing.

    The address is set in the environment, so that no run stores it.
    """
    if script is None:
        yield
        return
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.script, server.numbers = script, count()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/v1"
        try:
            with mock.patch.dict(os.environ, OPENAI_BASE_URL=address, OPENAI_API_KEY="unused"):
                yield
        finally:
            server.shutdown()
