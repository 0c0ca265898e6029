"""Requests that a provider refuses for their size or their API."""

from kept.recipes.skills import hourly, skilled


def refusal(message):
    return 400, {"error": {"message": message}}


REFUSALS = [refusal("The maximum context length is 4096 tokens."), refusal("Use /v1/responses for tools.")]
RECIPES = {"skill-unfit-requests": skilled(hourly, REFUSALS)}
