"""The openai SDK by itself, with one tool. Only the client's origin is Backtape's."""

import json

import backtape

SET_WEIGHT = {
    "type": "function",
    "function": {
        "name": "set_weight",
        "description": "Hold this share of the account, from 0 to 1.",
        "parameters": {"type": "object", "properties": {"weight": {"type": "number"}}, "required": ["weight"]},
    },
}


class Trader:
    uses_gateway = True

    def setup(self, ctx: backtape.Context) -> None:
        self.client = ctx.gateway.client()

    def decide(self, ctx: backtape.Context) -> None:
        closes = [bar.close for bar in ctx.bars(n=24)]
        prompt = f"Closes, oldest first: {closes}. Follow the trend. You hold {ctx.position().weight:.2f}."
        messages = [{"role": "user", "content": prompt}]
        reply = self.client.chat.completions.create(model=ctx.gateway.model, messages=messages, tools=[SET_WEIGHT])
        message = reply.choices[0].message
        for call in message.tool_calls or ():
            ctx.target(weight=json.loads(call.function.arguments)["weight"])
        ctx.note(message.content or "Set a weight.")
