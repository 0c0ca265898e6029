"""What a new run can be made from."""

from fastapi import APIRouter, Response

from backtape.service.session import Session
from backtape.web.answers import answer, documented, encoded
from backtape.web.catalog import Catalog, Listing
from backtape.web.server import TheServer
from backtape.web.workspace import Workspace

router = APIRouter(tags=["workspace"])


@router.get("/workspace", responses={200: documented(Listing)})
async def list_workspace(server: TheServer) -> Response:
    """The specs, data files, agents, skills and models that a request may name."""
    return answer(await server.reading(_listing, server.workspace))


async def _listing(session: Session, workspace: Workspace) -> bytes:
    return encoded(Catalog(workspace).listing())
