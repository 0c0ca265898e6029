"""The engine's side of the gateway: what an agent is given, and how its client's requests become recorded calls."""

from typing import Any, Protocol

from msgspec.structs import replace

from backtape.engine.failures import DecisionError
from backtape.engine.market.view import MarketView
from backtape.engine.model.calling import UnknownModelError, call_side_by_side, request_to
from backtape.engine.model.decision_calls import calls_of
from backtape.engine.recording import Recorder
from backtape.events.calls import Api, Json, ModelCall
from backtape.events.rules import needs_a_new_run


class Gateway(Protocol):
    """An OpenAI-compatible endpoint on loopback, whose calls are recorded, priced and budgeted with the run's."""

    base_url: str
    api_key: str
    model: str  # the name of the spec's model

    def client(self, **options: Any) -> Any:
        """An `openai.OpenAI` that is pointed at it."""

    def async_client(self, **options: Any) -> Any:
        """An `openai.AsyncOpenAI` that is pointed at it."""


class GatewayContext:
    _view: MarketView

    @property
    def gateway(self) -> Gateway:
        """For an agent whose class sets `uses_gateway = True`."""
        if not self._view.market.rules.overlapping_calls:
            raise needs_a_new_run("ctx.gateway")
        raise DecisionError("ctx.gateway is for an agent whose class sets uses_gateway = True. Add that line to it.")


class NotDecidingError(Exception):
    """A request came while no decision could use its reply."""


class GatewayCalls:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def begin(self) -> bool:
        """At the start of a decision, before any thread can act. Returns whether it may call a model."""
        if not self._recorder.rehearsing:
            calls_of(self._recorder, is_threaded=True)
        return not self._recorder.rehearsing

    def names(self) -> list[str]:
        outside = self._recorder.outside
        model = outside and outside.configs[self._recorder.forks].model
        return [model.name, *model.named] if model else []

    async def call(self, api: Api, model: object, messages: list[Json], tools: list[Json], options: Json) -> ModelCall:
        if not self.names():
            raise UnknownModelError("The run has no model at this time. Add a [model] section to the spec.")
        whole = replace(request_to(self._recorder, model, messages, tools, options), api=api)
        try:
            return await call_side_by_side(self._recorder, whole)
        except DecisionError:
            raise NotDecidingError from None
