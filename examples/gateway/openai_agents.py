"""An agent on openai-agents, with a tool that reads the market and one that trades."""

from agents import Agent, OpenAIResponsesModel, RunConfig, Runner, function_tool

import backtape


class Trader:
    uses_gateway = True

    def setup(self, ctx: backtape.Context) -> None:
        @function_tool
        def closes() -> list[float]:
            """The last 24 closes, oldest first."""
            return [bar.close for bar in ctx.bars(n=24)]

        @function_tool
        def set_weight(weight: float) -> str:
            """Hold this share of the account, from 0 to 1."""
            return str(ctx.target(weight=weight))

        model = OpenAIResponsesModel(ctx.gateway.model, ctx.gateway.async_client())
        self.agent = Agent("trader", instructions="Follow the trend.", model=model, tools=[closes, set_weight])

    async def decide(self, ctx: backtape.Context) -> None:
        prompt = f"The price is {ctx.bar().close}, and you hold {ctx.position().weight:.2f}."
        # Tracing would send each run to OpenAI, replays included.
        result = await Runner.run(self.agent, prompt, run_config=RunConfig(tracing_disabled=True))
        ctx.note(result.final_output)
