"""Work other than a single run, such as a comparison job: queued, claimed, heartbeaten and recovered like one.

A ticket says only that the work is owed. What the work is, and how far it has got, its kind keeps for itself.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Protocol, cast

import msgspec
from msgspec.structs import replace

from backtape.adapters.bus import Bus
from backtape.adapters.processes import is_gone, now_ms
from backtape.events.control import Owner
from backtape.events.names import checked_name
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.settings import stale_after_s

KINDS = {"job": "backtape.jobs.task"}  # each module is a `TaskKind`, imported when it is first needed
DRIVEN_BY = "driven_by"  # workers neither claim nor recover a run that has this label
_PREFIX = "task"


class TaskKind(Protocol):
    async def work(self, session: Session, task_id: str, worker_id: str, halt: Halt) -> None:
        """Carries on from wherever the work is. Returns when it is done, or soon after `halt.reason` is set."""

    async def give_up(self, session: Session, task_id: str, reason: str) -> None:
        """Records that the work has failed for good. May be called more than once."""

    async def is_cancelled(self, session: Session, task_id: str) -> bool: ...

    async def run_ids(self, session: Session, task_id: str) -> list[str]:
        """The runs that the work drives."""


class Ticket(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    kind: str
    id: str
    created_at: int
    at: int  # from an owner, its heartbeat
    owner: Owner | None = None  # None while it is queued
    deaths: int = 0
    again: bool = False  # queued anew while it was held, perhaps too late for its owner to notice

    @property
    def key(self) -> str:
        return f"{_PREFIX}.{self.kind}.{self.id}"

    @property
    def is_abandoned(self) -> bool:
        if (owner := self.owner) is None:
            return False
        return is_gone(owner.host, owner.pid, owner.process_started_at) or now_ms() - self.at > stale_after_s() * 1000


def kind_of(ticket: Ticket) -> TaskKind:
    return cast("TaskKind", import_module(KINDS[ticket.kind]))


async def queue_task(bus: Bus, kind: str, task_id: str) -> None:
    """Safe to repeat. Call `wake` afterwards."""
    fresh = Ticket(kind=kind, id=checked_name(task_id, f"{kind} id"), created_at=now_ms(), at=now_ms())

    def change(value: bytes | None) -> bytes | None:
        ticket = fresh if value is None else _decoded(value)
        return msgspec.json.encode(replace(ticket, again=ticket.owner is not None))

    await bus.state.update(fresh.key, change)


async def has_ticket(bus: Bus, kind: str, task_id: str) -> bool:
    return await bus.state.get(Ticket(kind=kind, id=task_id, created_at=0, at=0).key) is not None


async def read_tickets(bus: Bus) -> list[Ticket]:
    """Oldest first."""
    tickets = [_decoded(value) for value, _ in (await bus.state.items(_PREFIX)).values()]
    return sorted(tickets, key=lambda ticket: ticket.created_at)


async def change_ticket(bus: Bus, seen: Ticket, change: Callable[[Ticket], Ticket | None]) -> Ticket | None:
    """The changed ticket. None if `change` declined, or the ticket has changed hands since it was seen."""

    def if_same_owner(value: bytes | None) -> bytes | None:
        ticket = None if value is None else _decoded(value)
        changed = change(ticket) if ticket and ticket.owner == seen.owner else None
        return None if changed is None else msgspec.json.encode(changed)

    written = await bus.state.update(seen.key, if_same_owner)
    return None if written is None else _decoded(written)


def handed_back(ticket: Ticket, deaths: int = 0) -> Ticket:
    return replace(ticket, owner=None, at=now_ms(), again=False, deaths=ticket.deaths + deaths)


async def close_ticket(bus: Bus, seen: Ticket) -> None:
    while (found := await bus.state.get(seen.key)) and (ticket := _decoded(found[0])).owner == seen.owner:
        if ticket.again:
            await change_ticket(bus, seen, lambda ticket: replace(handed_back(ticket), deaths=0))
        else:
            await bus.state.delete(seen.key, found[1])


def _decoded(value: bytes) -> Ticket:
    return msgspec.json.decode(value, type=Ticket)
