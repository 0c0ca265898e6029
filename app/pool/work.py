"""A piece of work that a worker has claimed: how it is done, and how it is tidied up if it could not end by itself."""

from contextlib import suppress
from dataclasses import dataclass

from backtape.adapters.bus import Bus
from backtape.adapters.logs import get_logger
from backtape.events.control import RunState
from backtape.events.errors import BusError, FencedError
from backtape.live import live_source
from backtape.pool.recovery import recover_run, recover_task
from backtape.pool.tasks import Ticket, change_ticket, close_ticket, handed_back, kind_of
from backtape.service.runner.attempt import RunOptions
from backtape.service.runner.execute import execute
from backtape.service.runner.halt import Halt
from backtape.service.session import Session
from backtape.service.store.registry import update_as_owner


@dataclass(frozen=True)
class RunWork:
    claimed: RunState

    @property
    def deaths(self) -> int:
        return self.claimed.deaths

    async def do(self, session: Session, halt: Halt) -> None:
        log = get_logger().bind(run_id=self.claimed.run_id)
        log.info("run_claimed")
        try:
            outcome = await execute(session, self.claimed, RunOptions(halt=halt, cache_curve=False, live=live_source))
        except FencedError:
            log.info("run_lost")
        else:
            log.info("run_ended", status=outcome.state.status, error=outcome.state.error)

    async def should_end(self, session: Session) -> bool:
        found = await session.bus.control.get(self.claimed.run_id)
        return found is None or found[0].owner != self.claimed.owner or found[0].status == "cancel_requested"

    async def after_kill(self, session: Session) -> None:
        await _hand_back(session.bus, self.claimed)

    async def after_death(self, session: Session) -> None:
        while (found := await session.bus.control.get(self.claimed.run_id)) and found[0].owner == self.claimed.owner:
            await recover_run(session.bus, *found)


@dataclass(frozen=True)
class TaskWork:
    ticket: Ticket
    worker_id: str

    @property
    def deaths(self) -> int:
        return self.ticket.deaths

    async def do(self, session: Session, halt: Halt) -> None:
        ticket = self.ticket
        try:
            await kind_of(ticket).work(session, ticket.id, self.worker_id, halt)
        except FencedError:
            halt.request("fenced")
        except BusError:
            raise
        except Exception as error:
            get_logger().exception("task_crashed", kind=ticket.kind, id=ticket.id)
            if halt.reason is None:
                reason = f"Backtape itself failed, with {type(error).__name__}: {error}"
                await kind_of(ticket).give_up(session, ticket.id, reason)
        if halt.reason in ("queued", "fenced"):
            await change_ticket(session.bus, ticket, handed_back)
        else:
            await close_ticket(session.bus, ticket)

    async def should_end(self, session: Session) -> bool:
        """One cancelled run counts too: if it does not end, its agent is holding up all the others."""
        if await kind_of(self.ticket).is_cancelled(session, self.ticket.id):
            return True
        return any(state.status == "cancel_requested" for state in await self._held_runs(session))

    async def after_kill(self, session: Session) -> None:
        await self._hand_back_runs(session)
        await change_ticket(session.bus, self.ticket, handed_back)

    async def after_death(self, session: Session) -> None:
        await self._hand_back_runs(session)
        await recover_task(session, self.ticket, is_certain=True)

    async def _hand_back_runs(self, session: Session) -> None:
        for state in await self._held_runs(session):
            await _hand_back(session.bus, state)

    async def _held_runs(self, session: Session) -> list[RunState]:
        run_ids = await kind_of(self.ticket).run_ids(session, self.ticket.id)
        states = [found[0] for run_id in run_ids if (found := await session.bus.control.get(run_id))]
        return [state for state in states if state.owner and state.owner.worker == self.worker_id]


Work = RunWork | TaskWork


async def _hand_back(bus: Bus, held: RunState) -> None:
    """A run that was being cancelled is then cancelled, and any other is queued."""
    assert held.owner is not None
    with suppress(FencedError):
        await update_as_owner(bus, held.run_id, held.owner, status="queued")
