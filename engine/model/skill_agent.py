"""The agent that follows a skill: at each decision, a bounded loop of model replies and tool calls."""

from collections.abc import Sequence

from backtape.engine.context import Context, recorder_of
from backtape.engine.failures import DecisionError
from backtape.engine.model.calling import call_in_turn, equipment, whole_request
from backtape.engine.model.json_values import json_text, sorted_json, text_of
from backtape.engine.model.masks import BlindMask, Mask
from backtape.engine.model.parameters import offered, parse_arguments
from backtape.engine.model.ports import ToolServers
from backtape.engine.model.replies import Reply, ToolRequest, reply_of
from backtape.engine.model.scene import Scene
from backtape.engine.model.server_tools import ServerTool, server_tools
from backtape.engine.model.wording.first import FIRST
from backtape.engine.model.wording.form import Memory, Wording
from backtape.engine.model.wording.second import SECOND
from backtape.events.calls import Json, ToolCall
from backtape.events.config import RunConfig
from backtape.events.errors import InputError
from backtape.events.skill import Skill

MAX_CALLS_A_STEP = 200
MAX_RESULT_LENGTH = 50_000  # of what goes back to the model; the log keeps all of it
_SHOWN_REFUSALS = 5
_NOT_A_CALL = "That was text, not a tool call, so nothing was placed. Call the tool, or say in words that you hold."
_LAST_REPLY = "Your next reply is the last for this decision. Propose what you mean to now, or say why you hold."
_REPEATED = {
    "accepted": False,
    "rule": "repeat",
    "reason": "this reply made the same call already, and it was placed once; to trade more, give a larger size",
}
_RECALLED_LENGTH = 1_000


def wording_of(config: RunConfig) -> Wording:
    return SECOND if config.rules.skills_know_their_account else FIRST


class SkillAgent:
    """All that it remembers follows from the recorded replies, so resuming the run rebuilds it."""

    needs_rehearsal = False

    def __init__(self, skill: Skill) -> None:
        self._skill = skill
        self._mask: Mask | None = None
        self._memory = Memory()
        self._server_tools: dict[str, ServerTool] | None = None

    async def decide(self, ctx: Context) -> None:
        recorder = recorder_of(ctx)
        if (outside := recorder.outside) is None:
            raise DecisionError("A skill needs a model. Add a [model] section to the spec.")
        scene = self.scene(ctx, outside.configs[recorder.forks])
        if self._server_tools is None:
            self._server_tools = await server_tools(self._skill, recorder, outside.servers, scene.at)
        closing = await self._converse(scene, outside.servers)
        refusals = scene.refusals[-_SHOWN_REFUSALS:]
        self._memory = Memory(scene.notes, refusals or self._memory.refusals, _recalled(scene, closing, refusals))

    def scene(self, ctx: Context, config: RunConfig) -> Scene:
        """Once for each decision."""
        is_blind = bool(config.model and config.model.blind)
        if self._mask is None or isinstance(self._mask, BlindMask) != is_blind:
            # A fork can switch masks, and what was noted under one would mislead, or unmask, under the other.
            self._mask = BlindMask(ctx._view, config.agent.seed) if is_blind else Mask(ctx._view)
            self._memory = Memory()
        self._memory.happened += ctx._portfolio.since_last_decision()
        return Scene(ctx, config, self._mask, dict(self._memory.notes))

    def opening(self, scene: Scene) -> tuple[list[Json], list[Json]]:
        """The first request's messages and tools."""
        wording = wording_of(scene.config)
        own = wording.tools(self._skill, scene.config)
        messages = [
            {"role": "system", "content": wording.instructions(self._skill, scene.config, scene.mask, own)},
            {"role": "user", "content": wording.situation(self._skill, scene, self._memory)},
        ]
        tools = [offered(name, tool.description, tool.schema()) for name, tool in own.items()]
        return messages, tools + [tool.offer for tool in (self._server_tools or {}).values()]

    async def _converse(self, scene: Scene, servers: ToolServers) -> Reply:
        """Returns the last reply."""
        messages, tools = self.opening(scene)
        recorder, written_out_call = recorder_of(scene.ctx), wording_of(scene.config).written_out_call
        steps, has_proposed, forgives = self._skill.max_steps, False, scene.config.rules.skills_forgive_slips
        for step in range(1, steps + 1):
            call = await call_in_turn(recorder, whole_request(equipment(recorder)[1], list(messages), tools, {}))
            reply = reply_of(call, may_be_empty=forgives and has_proposed)
            messages.append(reply.message)
            if not reply.tool_calls and (has_proposed or not written_out_call.search(reply.text)):
                scene.ctx.note(reply.text.strip() or "The model said nothing after its calls.")
                return reply
            if len(reply.tool_calls) > MAX_CALLS_A_STEP:
                raise DecisionError(f"One reply called more than {MAX_CALLS_A_STEP} tools.", json_text(reply.raw))
            placed = set[bytes]()
            uses = [await self._use(scene, servers, request, placed) for request in reply.tool_calls]
            has_proposed |= any(use.name.startswith("propose_") and use.error is None for use in uses)
            # The warning rides on the last result: some providers refuse a user's turn straight after a tool's.
            warnings = [None] * (len(uses) - 1) + [_LAST_REPLY if step == steps - 1 else None]
            messages += map(_tool_message, reply.tool_calls, uses, warnings)
            if not uses:
                messages.append({"role": "user", "content": _NOT_A_CALL})
        # A last reply that only acts has decided. One that still asks, or errs, has not.
        if not uses or any(
            not use.name.startswith(("propose_", "save_note")) or use.outside or use.error for use in uses
        ):
            cause = next((f" Its last call failed: {use.error}." for use in uses if use.error), "")
            raise DecisionError(
                f"The model had not decided at the step limit (max_steps = {steps}).{cause}", json_text(reply.raw)
            )
        scene.ctx.note(reply.text.strip() or "The step limit ended the decision after these calls.")
        return reply

    async def _use(self, scene: Scene, servers: ToolServers, request: ToolRequest, placed: set[bytes]) -> ToolCall:
        """A mistake in the call is its result, so that the model can put it right. `placed` are this reply's orders."""
        recorder, outside_tools, name = recorder_of(scene.ctx), self._server_tools or {}, request.name
        arguments: Json | str = request.arguments
        own = wording_of(scene.config).tools(self._skill, scene.config)
        result = error = None
        try:
            if name not in (known := [*own, *outside_tools]):
                raise InputError(f"there is no such tool; the tools are: {', '.join(known)}")
            arguments = parse_arguments(request.arguments)
            if name in outside_tools:
                return await outside_tools[name].use(recorder, servers, scene.at, arguments)
            tool, forgives = own[name], scene.config.rules.skills_forgive_slips
            terms = tool.checked(tool.without_blanks(arguments) if forgives else arguments)
            proposal = sorted_json([name, terms | {"reason": None}])
            result = _REPEATED if proposal in placed else tool.use(scene, **terms)
            if forgives and name.startswith("propose_") and result["accepted"]:
                placed.add(proposal)
        except InputError as mistake:
            error = scene.mask.text(str(mistake))
        call = ToolCall(at=scene.at, name=name, arguments=arguments, result=result, error=error)
        recorder.log(call)
        return call


def _recalled(scene: Scene, closing: Reply, refusals: Sequence[Json]) -> Json:
    reasons = [reason[:_RECALLED_LENGTH] for reason in scene.reasons[-_SHOWN_REFUSALS:]]
    said = closing.text.strip()[:_RECALLED_LENGTH] or closing.reasoning.strip()[-_RECALLED_LENGTH:]
    refused = [{key: each[key] for key in ("proposal", "rule", "reason")} for each in refusals]
    parts = {"reasons": reasons, "refused": refused, "said": said}
    return {"at": scene.mask.time(scene.at)} | {name: part for name, part in parts.items() if part}


def _tool_message(request: ToolRequest, use: ToolCall, warning: str | None) -> Json:
    result = use.result if use.error is None else {"error": use.error}
    if warning:
        result = {"warning": warning} | (result if isinstance(result, dict) else {"result": result})
    content = text_of(result)
    if len(content) > MAX_RESULT_LENGTH:
        content = f"{content[:MAX_RESULT_LENGTH]}\n[cut here, of {len(content)} characters]"
    return {"role": "tool", "tool_call_id": request.id, "content": content}
