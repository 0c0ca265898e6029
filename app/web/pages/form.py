"""What the form for a new backtest offers, and the value that each field has when it is left empty."""

from contextlib import suppress
from typing import Any

from msgspec.json import encode

from backtape.events.errors import BacktapeError
from backtape.events.spec import MarketSpec, Spec
from backtape.service.session import Session
from backtape.service.store.skills import list_skills
from backtape.web.catalog import Catalog
from backtape.web.workspace import Workspace


async def form_choices(session: Session, workspace: Workspace, user: str) -> bytes:
    """`defaults` is by a spec's path, with "" for no spec."""
    listing, defaults = Catalog(workspace).listing(), {"": _shown_settings(Spec(market=MarketSpec()))}
    for entry in listing.specs:
        with suppress(BacktapeError):  # its entry says what is wrong with it
            defaults[entry.path] = _shown_settings(workspace.spec(entry.path))
    saved = {each.name: each.number for each in await list_skills(session.bus, user)}
    return encode({"workspace": listing, "defaults": defaults, "saved_skills": sorted(saved.items())})


def _shown_settings(spec: Spec) -> dict[str, Any]:
    return {
        "market.start": spec.market.start,
        "market.end": spec.market.end,
        "broker.cash": spec.broker.cash,
        "broker.leverage": spec.broker.leverage,
        "broker.taker_bps": spec.broker.taker_bps,
        "agent.every": spec.agent.every,
        "agent.params": spec.agent.params,
    }
