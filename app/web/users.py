"""Users, their tokens and their browser sessions. The bus holds hashes of these secrets, never the secrets."""

import hashlib
import secrets
from contextlib import suppress

import msgspec
from msgspec import Struct

from backtape.adapters.bus import Bus
from backtape.adapters.processes import now_ms
from backtape.events.control import LOCAL_USER
from backtape.events.errors import ConflictError, InputError, NotFoundError
from backtape.events.names import checked_name
from backtape.events.times import WEEK_MS

SESSION_MS = WEEK_MS
MAX_SESSIONS = 50  # of one user; signing in again ends the oldest


class User(Struct, frozen=True, kw_only=True):
    name: str
    token_hash: str
    created_at: int


def new_secret(user: str) -> str:
    """It begins with the user's name, so that checking it takes one read."""
    return f"{user}.{secrets.token_urlsafe(32)}"


def hashed(secret: str) -> str:
    """A slow hash would add nothing: the secrets that are stored have 256 random bits."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


async def add_user(bus: Bus, name: str, replace: bool = False) -> str:
    """Returns the token, which cannot be read again."""
    token = new_secret(checked_name(name, "user name"))
    record = msgspec.json.encode(User(name=name, token_hash=hashed(token), created_at=now_ms()))
    if await bus.state.put(f"users.{name}", record, None if replace else 0) is None:
        raise ConflictError(f"There is a user {name!r} already. Add --replace to give them a new token.")
    return token


async def list_users(bus: Bus) -> list[User]:
    records = await bus.state.items("users")
    return [msgspec.json.decode(records[key][0], type=User) for key in sorted(records)]


async def remove_user(bus: Bus, name: str) -> None:
    if not await bus.state.delete(f"users.{checked_name(name, 'user name')}"):
        raise NotFoundError(f"There is no user {name!r}. `backtape users list` shows them.")
    for key in await bus.state.items(f"sessions.{name}"):
        await bus.state.delete(key)


class Credentials:
    """Tells whose a token or a cookie is. The owner's token is known to this server alone."""

    def __init__(self, bus: Bus, owner_token: str) -> None:
        self._bus = bus
        self.owner = User(name=LOCAL_USER, token_hash=hashed(owner_token), created_at=now_ms())

    async def of_token(self, token: str) -> User | None:
        users = [*await self._stored(token), self.owner]
        return next((user for user in users if secrets.compare_digest(user.token_hash, hashed(token))), None)

    async def of_cookie(self, cookie: str) -> User | None:
        for user in [*await self._stored(cookie), self.owner]:
            found = await self._bus.state.get(_session_key(user, cookie))
            if found and int(found[0]) > now_ms():
                return user
        return None

    async def sign_in(self, user: User) -> str:
        """Returns the cookie's value."""
        sessions = await self._bus.state.items(f"sessions.{user.name}")
        newest_first = sorted(((int(value), key) for key, (value, _) in sessions.items()), reverse=True)
        for rank, (expires_at, key) in enumerate(newest_first, start=1):
            if expires_at <= now_ms() or rank >= MAX_SESSIONS:
                await self._bus.state.delete(key)
        cookie = new_secret(user.name)
        await self._bus.state.put(_session_key(user, cookie), b"%d" % (now_ms() + SESSION_MS))
        return cookie

    async def sign_out(self, cookie: str) -> None:
        if user := await self.of_cookie(cookie):
            await self._bus.state.delete(_session_key(user, cookie))

    async def _stored(self, secret: str) -> list[User]:
        name = LOCAL_USER  # the bus is asked in any case, so that a request learns at once when it is down
        with suppress(InputError):
            name = checked_name(secret.partition(".")[0])
        found = await self._bus.state.get(f"users.{name}")
        return [msgspec.json.decode(found[0], type=User)] if found else []


def _session_key(user: User, cookie: str) -> str:
    """Made from the token's hash too, so that replacing a token ends its sessions."""
    return f"sessions.{user.name}.{hashed(cookie + user.token_hash)}"
