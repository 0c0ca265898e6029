"""Bars, funding, news and corporate actions that anyone publishes on `backtape.feed.<name>`."""
