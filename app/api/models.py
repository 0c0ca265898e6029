"""Language models: what a run would cost, the daily budget, and stored skills."""

from backtape.adapters.specs import load_spec
from backtape.api.event_loop import in_session
from backtape.api.run import SpecSource
from backtape.events.control import LOCAL_USER
from backtape.service.lifecycle.estimate import Estimate, estimate_spec
from backtape.service.spend import budgets
from backtape.service.spend.budgets import Budget
from backtape.service.store.skills import SkillVersion, list_skills


def estimate(spec: SpecSource) -> Estimate:
    """Decisions, cost and duration, without calling the model. For several [[models]], `parts` has each one's."""
    loaded = load_spec(spec)
    return in_session(lambda session: estimate_spec(session.bus, loaded))


def budget(user: str = LOCAL_USER) -> Budget:
    """The user's daily limit on model costs, and what has been spent today, in UTC."""
    return in_session(lambda session: budgets.read_budget(session.bus, user))


def set_budget(usd: float | None, user: str = LOCAL_USER) -> Budget:
    """Sets the daily limit for all of the user's runs, those under way included. None turns it off."""
    return in_session(lambda session: budgets.set_budget(session.bus, user, usd))


def skills(name: str | None = None, user: str = LOCAL_USER) -> list[SkillVersion]:
    """Every version of every skill that has been run, or of one skill, oldest first."""
    return in_session(lambda session: list_skills(session.bus, user, name))
