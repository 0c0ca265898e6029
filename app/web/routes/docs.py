"""The OpenAPI document, and Swagger UI from this server's own files."""

import asyncio
from importlib.resources import files
from typing import Any, Literal

import msgspec
from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.openapi.utils import get_openapi
from fastapi.responses import FileResponse, HTMLResponse

from backtape.web.answers import TYPE_KEY, answer, answer_types
from backtape.web.guard import OPEN_PATHS
from backtape.web.problems import Problem

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Backtape API</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="/static/docs/swagger-ui.css">
<div id="docs"></div>
<script src="/static/docs/swagger-ui-bundle.js"></script>
<script src="/static/docs/start.js"></script>
</html>
"""
# Left to itself, Swagger UI sends the document's address to a validator on the internet.
_START = 'SwaggerUIBundle({url: "/openapi.json", dom_id: "#docs", deepLinking: true, validatorUrl: null});\n'

router = APIRouter(include_in_schema=False)


@router.get("/docs")
async def docs() -> Response:
    return HTMLResponse(_PAGE)


@router.get("/static/docs/{name}")
async def docs_asset(name: Literal["start.js", "swagger-ui.css", "swagger-ui-bundle.js"]) -> Response:
    if name == "start.js":
        return Response(_START, media_type="text/javascript")
    return FileResponse(str(files("fastapi_offline") / "static" / name))


@router.get("/openapi.json")
async def openapi(request: Request) -> Response:
    app = request.app
    app.openapi_schema = app.openapi_schema or await asyncio.to_thread(openapi_document, app)
    return answer(app.openapi_schema)


def openapi_document(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(title=app.title, version=app.version, summary=app.summary, routes=app.routes)
    (*schemas, problem), components = msgspec.json.schema_components(
        [*answer_types, Problem], ref_template="#/components/schemas/{name}"
    )
    for path, operations in document["paths"].items():
        for operation in operations.values():
            operation["operationId"] = operation["summary"].lower().replace(" ", "_")
            operation["security"] = [] if path in OPEN_PATHS else [{"token": []}]
            responses = operation["responses"]
            responses.pop("422", None)
            for response in responses.values():
                content = response.get("content", {}).get("application/json", {})
                if TYPE_KEY in content.get("schema", {}):
                    content["schema"] = schemas[content["schema"][TYPE_KEY]]
            for status, description in (("4XX", "Refused"), ("503", "The bus is down")):
                refused = {"description": description, "content": {"application/json": {"schema": problem}}}
                responses.setdefault(status, refused)
    bodies = document.setdefault("components", {}).get("schemas", {})
    bodies = {name: schema for name, schema in bodies.items() if not name.endswith("ValidationError")}
    if shared := bodies.keys() & components.keys():
        raise TypeError(f"A request and an answer are both named {', '.join(shared)}.")
    document["components"] = {
        "schemas": bodies | components,
        "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
    }
    return document
