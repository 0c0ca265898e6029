"""Signing a browser in and out."""

from typing import Annotated

from fastapi import APIRouter, Request, Response
from msgspec import Struct
from pydantic import Field

from backtape.web.answers import answer, documented
from backtape.web.bodies import Body
from backtape.web.guard import cookie_name, identify, user_of_token
from backtape.web.problems import RefusalError
from backtape.web.server import TheServer
from backtape.web.users import SESSION_MS

router = APIRouter(tags=["session"])


class SignIn(Body):
    token: Annotated[str, Field(max_length=1_000)]


class SignedIn(Struct, frozen=True):
    user: str | None


@router.post("/session", responses={200: documented(SignedIn)})
async def sign_in(body: SignIn, request: Request, server: TheServer) -> Response:
    """Exchanges a token for a cookie that scripts cannot read and that other sites cannot send."""
    user = await user_of_token(request, body.token)
    if user is None:
        raise RefusalError(401, "unauthorized", "That token is not valid on this server.", "token")
    response = answer(SignedIn(user.name))
    response.set_cookie(
        cookie_name(request),
        await server.credentials.sign_in(user),
        max_age=SESSION_MS // 1000,
        httponly=True,
        samesite="strict",
        secure=request.scope["scheme"] == "https" or request.headers.get("origin", "").startswith("https:"),
    )
    return response


@router.get("/session", responses={200: documented(SignedIn)})
async def who_am_i(request: Request) -> Response:
    """The user whose token or cookie was sent, or null."""
    return answer(SignedIn(await identify(request)))


@router.delete("/session", responses={200: documented(SignedIn)})
async def sign_out(request: Request, server: TheServer) -> Response:
    """Ends the session on the server too, so that a copy of the cookie is of no use."""
    if cookie := request.cookies.get(cookie_name(request)):
        await server.credentials.sign_out(cookie)
    response = answer(SignedIn(None))
    response.delete_cookie(cookie_name(request), httponly=True, samesite="strict")
    return response
