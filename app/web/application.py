"""The ASGI application: the routes behind the guard."""

import importlib
import pkgutil
from collections.abc import Collection
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from backtape.events.errors import BacktapeError
from backtape.web import routes
from backtape.web.guard import Guard
from backtape.web.problems import RefusalError, refusal_of, refuse
from backtape.web.server import Server


def create_app(server: Server, hosts: Collection[str] = (), any_address: bool = False) -> FastAPI:
    """`hosts` are the names that it answers to besides loopback's. `any_address` adds every bare IP address."""
    app = FastAPI(
        title="Backtape",
        version=version("backtape"),
        summary="Backtests of trading agents, on a log that replays bit for bit.",
        openapi_url=None,  # routes/docs.py serves these, from this server alone
        redirect_slashes=False,
    )
    app.state.server = server
    app.add_middleware(Guard, hosts=hosts, any_address=any_address)
    for kind in (BacktapeError, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    modules = [
        importlib.import_module(f"{routes.__name__}.{each.name}") for each in pkgutil.iter_modules(routes.__path__)
    ]
    for module in modules:
        app.include_router(module.router)
    app.state.metric_sources = [module.metric_families for module in modules if hasattr(module, "metric_families")]
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    refusal = refusal_of(error)
    detail = request.app.state.server.workspace.relative(refusal.detail)
    headers = {"Allow": _methods_of(request)} if refusal.status == 405 else None
    return refuse(RefusalError(refusal.status, refusal.code, detail, refusal.field), headers)


def _methods_of(request: Request) -> str:
    """Starlette would name only those of the first route with this path."""

    def is_served(method: str) -> bool:
        return any(route.matches({**request.scope, "method": method})[0] is Match.FULL for route in request.app.routes)

    return ", ".join(filter(is_served, ("GET", "POST", "DELETE")))
