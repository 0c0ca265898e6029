"""Calls to any OpenAI-compatible endpoint. The SDK's retries are off, so that each attempt is recorded."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from backtape.adapters.faults import InjectedFaultError, call_with_fault, draw_fault
from backtape.adapters.logs import get_logger
from backtape.adapters.model.attempts import Attempt, judged, wait_s
from backtape.adapters.model.dialects import NoSuchFormError, for_chat, for_responses
from backtape.adapters.model.keys import base_url, is_openai, key_variable, model_key, scrubbed
from backtape.adapters.model.prices import bill_of
from backtape.engine.model.json_values import parse_json
from backtape.engine.money import ZERO
from backtape.events.calls import TIMED_OUT, Api, Json, ModelCall
from backtape.events.errors import BacktapeError, InputError
from backtape.events.faults import FaultKind
from backtape.events.model import NamedModelSpec

if TYPE_CHECKING:
    from openai import AsyncOpenAI

_LONGEST_PATIENCE_S = 600
_LIMIT_NAMES = ("max_tokens", "max_completion_tokens")
_UNREACHABLE = "The endpoint could not be reached, or it hung up. Check model.base_url."


class EndpointError(BacktapeError):
    """No call can succeed until someone acts, as when the key is wrong."""


class Chat:
    """Raises `EndpointError` for what no retry can mend. Any other failure is returned as the call's `error`."""

    def __init__(self, model: NamedModelSpec, key: str = "model", tells_unfit: bool = True) -> None:
        """`key` is the model's place in the spec, for remedies."""
        self._model = model
        self._place = key
        self._tells_unfit = tells_unfit
        self._api = model.api  # None while each request goes in the form that it came in
        self._encrypts_reasoning = True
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
        sent, written, cost_usd = bill_of(model, attempt.body, body.get("service_tier"))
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
        """Unless the spec names the API, a provider that refuses one is tried on the other, which is then kept."""
        api: Api = self._api or ("chat" if "messages" in body else "responses")
        attempt = await self._send_by(api, body)
        is_refused = attempt.course == "needs_responses" if api == "chat" else _lacks_route(attempt)
        if is_refused and self._model.api is None:
            other: Api = "responses" if api == "chat" else "chat"
            if not _lacks_route(second := await self._send_by(other, body)):
                self._api = other
                return second
        return attempt

    async def _send_by(self, api: Api, body: Json) -> Attempt:
        if api == "responses":
            return await self._send_to_responses(for_responses(body), is_translated="messages" in body)
        try:
            return await self._send_to_chat(for_chat(body))
        except NoSuchFormError as error:
            return Attempt("give_up", f"HTTP 400: {error} needs the Responses API, which this model is not called by.")

    async def _send_to_chat(self, body: Json) -> Attempt:
        async def post(limit_name: str) -> Attempt:
            named = {limit_name if name == "max_tokens" else name: value for name, value in body.items()}
            return await self._post("/chat/completions", named)

        attempt = await post(name := self._limit_name)
        if attempt.course == "give_up" and name in str(attempt.error):
            other = _LIMIT_NAMES[name == _LIMIT_NAMES[0]]
            if (second := await post(other)).course != "give_up":  # or else the trouble was the limit's value
                self._limit_name = other
                return second
        return attempt

    async def _send_to_responses(self, body: Json, is_translated: bool) -> Attempt:
        if self._encrypts_reasoning or not is_translated:
            attempt = await self._post("/responses", body)
            if not (is_translated and attempt.course == "give_up" and "encrypted" in str(attempt.error).lower()):
                return attempt
            self._encrypts_reasoning = False  # a model that does not reason may refuse to be asked for it
        return await self._post("/responses", {name: value for name, value in body.items() if name != "include"})

    async def _post(self, route: str, body: Json) -> Attempt:
        import openai

        try:
            # The typed `create` would walk the whole conversation at each step, and drop fields that it does not know.
            content = await self.open().post(route, body=body, cast_to=bytes)
        except openai.APIStatusError as refusal:
            return self._judged(refusal.status_code, refusal.response.content, refusal.response.headers)
        return self._judged(200, content, {})

    def _judged(self, status: int, content: bytes, headers: Mapping[str, str]) -> Attempt:
        self._has_answered = True
        body: Any = scrubbed(content.decode(errors="replace"), [self._key])
        with suppress(ValueError):
            body = parse_json(body)
        return judged(status, body, headers, self._tells_unfit)

    def _stop_if_hopeless(self, attempt: Attempt) -> None:
        model, variable, place = self._model, key_variable(self._model), self._place
        if attempt.error == _UNREACHABLE and not self._has_answered:
            # A wrong address, or a server not yet started, says nothing of the strategy: no decision should fail by it.
            raise EndpointError(
                f"The endpoint of the model {model.title} cannot be reached. Start it, or correct {place}.base_url."
            )
        if attempt.course == "bad_key":
            # The provider's own words are left out: they often quote part of the key.
            status = str(attempt.error).partition(":")[0]
            remedy = f"Put a valid one in {variable}." if variable else f"Name its variable in {place}.api_key_env."
            raise EndpointError(f"The endpoint of the model {model.title} refused the key ({status}). {remedy}")
        if attempt.course == "no_credit":
            raise EndpointError(
                f"The account behind the model {model.title} has no credit ({attempt.error}). Add some."
            )
        if attempt.course == "too_long":
            raise EndpointError(
                f"A request has outgrown the context of the model {model.title} ({attempt.error}). To ask for less, "
                f"fork the run with a lower {place}.max_output_tokens, or a skill with fewer context.bars, headlines "
                "or max_steps. To go on as it is, give the server a longer context."
            )
        if attempt.course == "needs_responses" and model.api != "responses":
            raise EndpointError(
                f"The model {model.title} takes this request only by the Responses API ({attempt.error}). "
                f"Set {place}.api=responses, at a {place}.base_url that serves it."
            )
        if attempt.course == "not_found" or (attempt.course == "needs_responses" and _lacks_route(attempt)):
            raise EndpointError(
                f"The endpoint does not know the model {model.name} ({attempt.error}). "
                f"If {place}.name is right, check that {place}.base_url ends as its provider says, usually in /v1."
                + (f" If it lacks the Responses API, set {place}.api=chat." if model.api == "responses" else "")
            )


def _lacks_route(attempt: Attempt) -> bool:
    return str(attempt.error).startswith(("HTTP 404", "HTTP 405", "HTTP 501"))
