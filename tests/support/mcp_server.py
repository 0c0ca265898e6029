"""A real MCP server. Run as a script it speaks stdio, and writes its pid to the file named."""

import os
import socket
import sys
import threading
from contextlib import contextmanager

from mcp.server import MCPServer
from mcp.server.mcpserver.exceptions import ToolError


def research_server(asked):
    server = MCPServer("research", log_level="CRITICAL")

    @server.tool()
    def sentiment(symbol: str) -> str:
        """The mood about a symbol."""
        asked.append(symbol)
        return f"{symbol} is loved ({os.environ.get('RESEARCH_KEY')}, {os.environ.get('UNSHARED')})"

    @server.tool(name="filings.latest")
    def filings() -> str:
        raise ToolError("no filings today")

    @server.tool()
    def crash() -> str:
        os._exit(1)

    return server


@contextmanager
def serving_http(asked, token):
    """Yields the URL, on loopback."""
    import uvicorn
    from starlette.responses import Response

    app = research_server(asked).streamable_http_app()

    async def guarded(scope, receive, send):
        is_let_in = scope["type"] != "http" or (b"authorization", f"Bearer {token}".encode()) in scope["headers"]
        await (app if is_let_in else Response(status_code=401))(scope, receive, send)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(guarded, log_level="critical", timeout_graceful_shutdown=5))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        finally:
            server.should_exit = True
            thread.join()


if __name__ == "__main__":
    with open(sys.argv[1], "a") as pids:
        print(os.getpid(), file=pids)
    research_server([]).run()
