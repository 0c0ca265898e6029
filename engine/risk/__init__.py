"""The risk gate: what an action must pass to become an order."""
