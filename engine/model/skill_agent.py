"""The agent that follows a skill: at each decision, a bounded loop of model replies and tool calls."""

import re

from backtape.engine.context import Context, recorder_of
from backtape.engine.failures import DecisionError
from backtape.engine.model.calling import call_model
from backtape.engine.model.json_values import json_text, text_of
from backtape.engine.model.masks import BlindMask, Mask
from backtape.engine.model.parameters import offered, parse_arguments
from backtape.engine.model.ports import ToolServers
from backtape.engine.model.prompts import instructions, shows_news, situation
from backtape.engine.model.replies import ToolRequest
from backtape.engine.model.scene import Scene
from backtape.engine.model.server_tools import ServerTool, server_tools
from backtape.engine.model.tools import ACTING_TOOLS, TOOLS
from backtape.events.calls import Json, ToolCall
from backtape.events.config import RunConfig
from backtape.events.errors import InputError
from backtape.events.skill import Skill

MAX_CALLS_A_STEP = 200
MAX_RESULT_LENGTH = 50_000  # of what goes back to the model; the log keeps all of it
_SHOWN_REFUSALS = 5
_WRITTEN_OUT_CALL = re.compile(
    r"""<tool_call>|<function=|propose_(order|signal)["']?\s*[({,]|["']action["']\s*:\s*["'](buy|sell|close)["']""",
    re.IGNORECASE,
)
_NOT_A_CALL = "That was text, not a tool call, so nothing was placed. Call the tool, or say in words that you hold."
_LAST_REPLY = "Your next reply is the last for this decision. Propose what you mean to now, or say why you hold."


class SkillAgent:
    """All that it remembers follows from the recorded replies, so resuming the run rebuilds it."""

    needs_rehearsal = False

    def __init__(self, skill: Skill) -> None:
        self._skill = skill
        self._mask: Mask | None = None
        self._notes: dict[str, str] = {}
        self._refusals: list[Json] = []
        self._server_tools: dict[str, ServerTool] | None = None

    async def decide(self, ctx: Context) -> None:
        recorder = recorder_of(ctx)
        if (outside := recorder.outside) is None:
            raise DecisionError("A skill needs a model. Add a [model] section to the spec.")
        scene = self.scene(ctx, outside.configs[recorder.forks])
        if self._server_tools is None:
            self._server_tools = await server_tools(self._skill, recorder, outside.servers, scene.at)
        await self._converse(scene, outside.servers)
        self._notes, self._refusals = scene.notes, scene.refusals[-_SHOWN_REFUSALS:] or self._refusals

    def scene(self, ctx: Context, config: RunConfig) -> Scene:
        is_blind = bool(config.model and config.model.blind)
        if self._mask is None or isinstance(self._mask, BlindMask) != is_blind:
            # A fork can switch masks, and what was noted under one would mislead, or unmask, under the other.
            self._mask = BlindMask(ctx._view, config.agent.seed) if is_blind else Mask(ctx._view)
            self._notes, self._refusals = {}, []
        return Scene(ctx, config, self._mask, dict(self._notes))

    def opening(self, scene: Scene) -> tuple[list[Json], list[Json]]:
        """The first request's messages and tools."""
        names = self._allowed(scene.config)
        messages = [
            {"role": "system", "content": instructions(self._skill, scene.config, scene.mask, names)},
            {"role": "user", "content": situation(self._skill, scene, self._refusals)},
        ]
        tools = [offered(name, TOOLS[name].description, TOOLS[name].schema()) for name in names]
        return messages, tools + [tool.offer for tool in (self._server_tools or {}).values()]

    def _allowed(self, config: RunConfig) -> list[str]:
        return [name for name in self._skill.tools if name != "search_news" or shows_news(config)]

    async def _converse(self, scene: Scene, servers: ToolServers) -> None:
        messages, tools = self.opening(scene)
        steps, has_proposed = self._skill.max_steps, False
        for step in range(1, steps + 1):
            reply = await call_model(recorder_of(scene.ctx), scene.at, messages, tools, {})
            messages.append(reply.message)
            if not reply.tool_calls and (has_proposed or not _WRITTEN_OUT_CALL.search(reply.text)):
                scene.ctx.note(reply.text.strip())
                return
            if len(reply.tool_calls) > MAX_CALLS_A_STEP:
                raise DecisionError(f"One reply called more than {MAX_CALLS_A_STEP} tools.", json_text(reply.raw))
            uses = [await self._use(scene, servers, request) for request in reply.tool_calls]
            has_proposed |= any(use.name.startswith("propose_") and use.error is None for use in uses)
            # The warning rides on the last result: some providers refuse a user's turn straight after a tool's.
            warnings = [None] * (len(uses) - 1) + [_LAST_REPLY if step == steps - 1 else None]
            messages += map(_tool_message, reply.tool_calls, uses, warnings)
            if not uses:
                messages.append({"role": "user", "content": _NOT_A_CALL})
        # A last reply that only acts has decided. One that still asks, or errs, has not.
        if not uses or any(use.name not in ACTING_TOOLS or use.error for use in uses):
            cause = next((f" Its last call failed: {use.error}." for use in uses if use.error), "")
            raise DecisionError(
                f"The model had not decided at the step limit (max_steps = {steps}).{cause}", json_text(reply.raw)
            )
        scene.ctx.note(reply.text.strip() or "The step limit ended the decision after these calls.")

    async def _use(self, scene: Scene, servers: ToolServers, request: ToolRequest) -> ToolCall:
        """A mistake in the call is its result, so that the model can put it right."""
        recorder, outside_tools, name = recorder_of(scene.ctx), self._server_tools or {}, request.name
        arguments: Json | str = request.arguments
        result = error = None
        try:
            if name not in (known := [*self._allowed(scene.config), *outside_tools]):
                raise InputError(f"there is no such tool; the tools are: {', '.join(known)}")
            arguments = parse_arguments(request.arguments)
            if name in outside_tools:
                return await outside_tools[name].use(recorder, servers, scene.at, arguments)
            result = TOOLS[name].use(scene, **TOOLS[name].checked(arguments))
        except InputError as mistake:
            error = scene.mask.text(str(mistake))
        call = ToolCall(at=scene.at, name=name, arguments=arguments, result=result, error=error)
        recorder.log(call)
        return call


def _tool_message(request: ToolRequest, use: ToolCall, warning: str | None) -> Json:
    result = use.result if use.error is None else {"error": use.error}
    if warning:
        result = {"warning": warning} | (result if isinstance(result, dict) else {"result": result})
    content = text_of(result)
    if len(content) > MAX_RESULT_LENGTH:
        content = f"{content[:MAX_RESULT_LENGTH]}\n[cut here, of {len(content)} characters]"
    return {"role": "tool", "tool_call_id": request.id, "content": content}
