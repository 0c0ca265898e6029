"""Each user's daily budget for model calls. It is on the bus, so it holds across runs, processes and machines."""

from collections.abc import Callable
from decimal import Decimal

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.processes import now_ms
from backtape.engine.money import ZERO, decimal_of, exact
from backtape.events.control import LOCAL_USER
from backtape.events.errors import ConflictError, InputError
from backtape.events.times import to_datetime
from backtape.service.store.skills import key_part

DEFAULT_DAILY_USD = Decimal(5)  # for every user but the owner


class BudgetSpentError(ConflictError):
    """The user's daily budget leaves too little."""


class Budget(Struct, frozen=True, kw_only=True):
    user: str
    day: str  # in UTC
    limit_usd: float | None  # None is off
    spent_usd: float  # with what is reserved for calls in flight
    remaining_usd: float | None


class Reservation(Struct, frozen=True):
    user: str
    day: str
    usd: Decimal


class _Account(Struct, frozen=True):
    day: str
    limit: Decimal | None
    spent: Decimal = ZERO


def dollars(usd: float | Decimal) -> str:
    """With cents, and with more places for a sum that would otherwise show as nothing."""
    return f"${usd:,.2f}" if usd == 0 or usd >= 0.1 else f"${usd:.4f}" if usd >= 0.001 else f"${usd:.6f}"


async def read_budget(bus: Bus, user: str = LOCAL_USER) -> Budget:
    found = await bus.state.get(_key(user))
    return _shown(user, _today(user, found[0] if found else None))


async def set_budget(bus: Bus, user: str, usd: float | None) -> Budget:
    """None turns the limit off. What was spent today still counts."""
    if usd is not None and (isinstance(usd, bool) or not isinstance(usd, int | float) or not 0 <= usd <= 1e15):
        raise InputError(f"A daily budget is a number of dollars, zero or more, not {usd!r}.")
    limit = None if usd is None else decimal_of(float(usd))
    return _shown(user, await _change(bus, user, lambda account: replace(account, limit=limit)))


async def require_budget(bus: Bus, user: str) -> None:
    budget = await read_budget(bus, user)
    if budget.remaining_usd == 0:
        raise BudgetSpentError(f"{_standing(budget)}. {_remedy(user)}")


async def reserve(bus: Bus, user: str, usd: Decimal | None) -> Reservation | None:
    """Counts `usd` as spent until it is settled. None is a call of unknown price, which needs something to be left.

    Returns None when the user has no limit. What a killed process reserved stays spent: it may have been billed.
    """
    taken: list[Reservation | None] = [None]

    def take(account: _Account) -> _Account | None:
        taken[0] = None if account.limit is None else Reservation(user, account.day, usd or ZERO)
        if account.limit is None or usd == 0:
            return None
        if account.spent >= account.limit or account.spent + (usd or ZERO) > account.limit:
            need = "" if usd is None else f", and the next call could cost {dollars(usd)}"
            raise BudgetSpentError(f"{_standing(_shown(user, account))}{need}. {_remedy(user)}")
        return replace(account, spent=account.spent + (usd or ZERO))

    await _change(bus, user, take)
    return taken[0]


async def settle(bus: Bus, user: str, reservation: Reservation | None, usd: Decimal) -> None:
    """Puts a call's real cost in the place of what was reserved for it."""

    def correct(account: _Account) -> _Account | None:
        change = usd - (reservation.usd if reservation and reservation.day == account.day else ZERO)
        return replace(account, spent=account.spent + change) if change else None

    await _change(bus, user, correct)


async def refund(bus: Bus, user: str, usd: float) -> None:
    """For calls that nobody billed, as the demo's are."""
    await _change(bus, user, lambda account: replace(account, spent=max(account.spent - decimal_of(usd), ZERO)))


async def _change(bus: Bus, user: str, change: Callable[[_Account], _Account | None]) -> _Account:
    @exact
    def changed(value: bytes | None) -> bytes | None:
        account = change(_today(user, value))
        return None if account is None else msgspec.json.encode(account)

    return _today(user, await bus.state.update(_key(user), changed))


def _key(user: str) -> str:
    return f"budget.{key_part(user)}"


def _today(user: str, value: bytes | None) -> _Account:
    day = to_datetime(now_ms()).date().isoformat()
    if value is None:
        return _Account(day, None if user == LOCAL_USER else DEFAULT_DAILY_USD)
    account = msgspec.json.decode(value, type=_Account)
    # A machine whose clock is behind must not turn the day back, and so wipe out what was spent.
    return account if account.day >= day else _Account(day, account.limit)


@exact
def _shown(user: str, account: _Account) -> Budget:
    limit = account.limit
    return Budget(
        user=user,
        day=account.day,
        limit_usd=None if limit is None else float(limit),
        spent_usd=float(account.spent),
        remaining_usd=None if limit is None else float(max(limit - account.spent, ZERO)),
    )


def _standing(budget: Budget) -> str:
    return f"{budget.user} has spent {dollars(budget.spent_usd)} of a daily budget of {dollars(budget.limit_usd or 0)}"


def _remedy(user: str) -> str:
    if user == LOCAL_USER:
        return "Raise it with `backtape budget --set USD`, or wait until midnight UTC."
    return f"Wait until midnight UTC, or have the owner raise it with `backtape budget --user {user} --set USD`."
