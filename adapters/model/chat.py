"""Chat completions on any OpenAI-compatible endpoint. The SDK's retries are off, so that each attempt is recorded."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from backtape.adapters.faults import InjectedFaultError, call_with_fault, draw_fault
from backtape.adapters.logs import get_logger
from backtape.adapters.model.attempts import Attempt, judged, wait_s
from backtape.adapters.model.keys import base_url, is_openai, key_variable, model_key, scrubbed
from backtape.adapters.model.prices import bill_of
from backtape.engine.model.json_values import parse_json
from backtape.engine.money import ZERO
from backtape.events.calls import TIMED_OUT, Json, ModelCall
from backtape.events.errors import BacktapeError, InputError
from backtape.events.faults import FaultKind
from backtape.events.model import ModelSpec

if TYPE_CHECKING:
    from openai import AsyncOpenAI

_LONGEST_PATIENCE_S = 600
_LIMIT_NAMES = ("max_tokens", "max_completion_tokens")
_UNREACHABLE = "The endpoint could not be reached, or it hung up. Check model.base_url."


class EndpointError(BacktapeError):
    """No call can succeed until someone acts, as when the key is wrong."""


class Chat:
    """Raises `EndpointError` for what no retry can mend. Any other failure is returned as the call's `error`."""

    def __init__(self, model: ModelSpec) -> None:
        self._model = model
        self._client: AsyncOpenAI | None = None
        self._key: str | None = None
        self._has_answered = False
        # OpenAI's reasoning models refuse the old name, and Ollama ignores the new one.
        self._limit_name = _LIMIT_NAMES[is_openai(model)]

    def open(self) -> "AsyncOpenAI":
        if self._client is None:
            try:
                self._key = model_key(self._model)
            except InputError as error:
                raise EndpointError(str(error)) from None
            from openai import AsyncOpenAI

            # Given no key at all, the SDK would send OPENAI_API_KEY to whatever the address is.
            self._client = AsyncOpenAI(
                base_url=base_url(self._model), api_key=self._key or "none", max_retries=0, timeout=None
            )
        return self._client

    async def close(self) -> None:
        if self._client is not None:
            await self._client.close()

    async def complete(
        self, question: ModelCall, body: Json, number: int, pay_again: Callable[[], Awaitable[None]] | None = None
    ) -> ModelCall:
        """`number` counts the run's calls, and with `model.fault` decides which of them meet one.

        `pay_again` is awaited after each attempt that may have been billed and is not the last. It raises to stop.
        """
        self.open()
        model, retries = self._model, list[str]()
        fault = draw_fault(model.fault, number) if model.fault else None
        while (attempt := await self._attempt(body, fault)).course == "retry" and len(retries) < model.retries:
            if pay_again and attempt.error == TIMED_OUT:
                await pay_again()
            if (pause_s := wait_s(attempt, len(retries))) > _LONGEST_PATIENCE_S:
                raise EndpointError(f"The model {model.title} asks for a wait of {pause_s:,.0f} s ({attempt.error}).")
            get_logger().info("model_call_retried", model=model.title, error=attempt.error, wait_s=round(pause_s, 2))
            retries.append(str(attempt.error))
            await asyncio.sleep(pause_s)
        self._stop_if_hopeless(attempt)
        sent, written, cost_usd = bill_of(model, attempt.body)
        return replace(
            question,
            reply=attempt.body,
            error=attempt.error,
            retries=tuple(retries),
            fault=fault,
            input_tokens=sent,
            output_tokens=written,
            cost_usd=ZERO if cost_usd is None and sent is None and attempt.course != "accept" else cost_usd,
        )

    async def _attempt(self, body: Json, fault: FaultKind | None) -> Attempt:
        import openai

        made: list[Attempt] = []

        async def send() -> None:
            made.append(await self._send(body))

        try:
            async with asyncio.timeout(self._model.timeout):
                await (call_with_fault(self._model.fault, fault, send) if self._model.fault else send())
        except InjectedFaultError as injected:
            # A dropped reply was still billed, and a real failure behind it is still real.
            attempt = made[0] if made else Attempt("give_up")
            return attempt if attempt.error else attempt._replace(error=f"The call failed by an {injected}.")
        except (TimeoutError, openai.APITimeoutError):
            return Attempt("retry", TIMED_OUT)
        except openai.APIConnectionError:
            return Attempt("retry", _UNREACHABLE)
        return made[0]

    async def _send(self, body: Json) -> Attempt:
        attempt = await self._post(body)
        if attempt.course == "give_up" and self._limit_name in str(attempt.error):
            refused, other = self._limit_name, _LIMIT_NAMES[self._limit_name == _LIMIT_NAMES[0]]
            self._limit_name = other
            if (second := await self._post(body)).course != "give_up":
                return second
            self._limit_name = refused  # the trouble was the limit's value, not its name
        return attempt

    async def _post(self, body: Json) -> Attempt:
        import openai

        named = {self._limit_name if name == "max_tokens" else name: value for name, value in body.items()}
        try:
            # The typed `create` would walk the whole conversation at each step, and drop fields that it does not know.
            content = await self.open().post("/chat/completions", body=named, cast_to=bytes)
        except openai.APIStatusError as refusal:
            return self._judged(refusal.status_code, refusal.response.content, refusal.response.headers)
        return self._judged(200, content, {})

    def _judged(self, status: int, content: bytes, headers: Mapping[str, str]) -> Attempt:
        self._has_answered = True
        body: Any = scrubbed(content.decode(errors="replace"), [self._key])
        with suppress(ValueError):
            body = parse_json(body)
        return judged(status, body, headers)

    def _stop_if_hopeless(self, attempt: Attempt) -> None:
        model, variable = self._model, key_variable(self._model)
        if attempt.error == _UNREACHABLE and not self._has_answered:
            # A wrong address, or a server not yet started, says nothing of the strategy: no decision should fail by it.
            raise EndpointError(
                f"The endpoint of the model {model.title} cannot be reached. Start it, or correct model.base_url."
            )
        if attempt.course == "bad_key":
            # The provider's own words are left out: they often quote part of the key.
            status = str(attempt.error).partition(":")[0]
            remedy = f"Put a valid one in {variable}." if variable else "Name its variable in model.api_key_env."
            raise EndpointError(f"The endpoint of the model {model.title} refused the key ({status}). {remedy}")
        if attempt.course == "no_credit":
            raise EndpointError(
                f"The account behind the model {model.title} has no credit ({attempt.error}). Add some."
            )
        if attempt.course == "not_found":
            raise EndpointError(
                f"The endpoint does not know the model {model.name} ({attempt.error}). "
                "If model.name is right, check that model.base_url ends as its provider says, usually in /v1."
            )
