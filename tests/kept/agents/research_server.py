"""An MCP server on stdio, written without the SDK so that its schemas and results never change."""

import json
import sys

TEXT = {"type": "text", "text": "See the filing."}
FILING = {"type": "resource", "resource": {"uri": "filing://a", "mimeType": "text/plain", "text": "Sales rose."}}
RESULTS = {
    "embedded": {"content": [TEXT, FILING]},
    "linked": {"content": [{"type": "resource_link", "uri": "filing://a", "name": "a"}]},
    "pictured": {"content": [{"type": "image", "data": "AAAA", "mimeType": "image/png"}]},
    "structured": {"content": [], "structuredContent": {"mood": 0.5}},
    "summed_up": {"content": [TEXT], "structuredContent": {"mood": 0.5}},
    "empty": {"content": []},
    "failing": {"content": [TEXT], "isError": True},
}


def answer(method, params):
    if method == "initialize":
        about = {"capabilities": {"tools": {}}, "serverInfo": {"name": "research", "version": "1"}}
        return {"result": {"protocolVersion": params["protocolVersion"], **about}}
    if method == "tools/list":
        tools = [{"name": name, "description": "Research.", "inputSchema": {"type": "object"}} for name in RESULTS]
        return {"result": {"tools": tools}}
    if method == "tools/call":
        return {"result": RESULTS[params["name"]]}
    return {"error": {"code": -32601, "message": "Method not found"}}


if __name__ == "__main__":
    for request in map(json.loads, sys.stdin):
        if "id" in request:
            reply = answer(request["method"], request.get("params"))
            print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **reply}), flush=True)
